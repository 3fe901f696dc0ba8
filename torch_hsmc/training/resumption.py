"""Making a resumed fit repeat an unbroken one."""

import random
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from ..core.tree import Tree
from . import loaders

RandomState = dict[str, Tree]

_KEY = "torch_hsmc_random"


class Resumption(Callback):
    """Keeps each rank's random state in the checkpoint, and returns to its place in the data.

    Attributes:
        marks: The random state when the ``"loaders"`` were made and at the start of the
            ``"epoch"``, which decide the data; after the last batch, ``"now"``; and after the one
            ``"before"`` it, since a loader with no length is read one batch ahead.
        resumed: Whether this fit took its marks from a checkpoint.
    """

    def __init__(self) -> None:
        self._reset()

    def _reset(self) -> None:
        self.marks: dict[str, RandomState] = {}
        self.resumed = self._reloads_first = self._between_epochs = self._failed = False
        self._batches_done = 0

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "fit":
            self._reset()

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.resumed:
            _restore(trainer, self.marks["now" if self._reloads_first else "loaders"])
        else:
            self.marks["loaders"] = _capture(trainer)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.resumed or self._reloads_first:
            return
        own_place = any(
            isinstance(loader, Iterator) or hasattr(loader, "load_state_dict")
            for loader in loaders.loaders(trainer)
        )
        if self._batches_done and not own_place:
            _restore(trainer, self.marks["epoch"])
            if trainer.current_epoch:  # The first epoch's loaders start before the epoch does.
                loaders.rewind(trainer)
            loaders.skip(trainer, self._batches_done - 1)
            if self._batches_done > 1:
                _restore(trainer, self.marks["before"])
            loaders.skip(trainer, 1)
        _restore(trainer, self.marks["now"])

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if _reloads(trainer, trainer.current_epoch) and "now" in self.marks:
            self.marks["loaders"] = self.marks["now"]
        self.marks["epoch"] = self.marks["now"] = _capture(trainer)
        self._between_epochs = False
        read_once = any(isinstance(loader, Iterator) for loader in loaders.loaders(trainer))
        if self.resumed and loaders.is_restart_left_out(trainer) and not read_once:
            loaders.rewind(trainer)

    def on_train_batch_end(self, trainer: Trainer, *_: object, **__: object) -> None:
        now = _capture(trainer)
        self.marks.setdefault("epoch", now)
        self.marks.update(before=self.marks.get("now", now), now=now)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning leaves out a validation that was due at the checkpoint, so none may count.
        if trainer.state.fn == "fit" and not trainer.sanity_checking and "now" in self.marks:
            _restore(trainer, self.marks["now"])

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._between_epochs = trainer.is_last_batch
        self._catch_up(trainer)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._catch_up(trainer)
        self._between_epochs = False

    def _catch_up(self, trainer: Trainer) -> None:
        """Count the draws that other hooks have made since the epoch's last batch."""
        if self._between_epochs:
            self.marks["now"] = _capture(trainer)

    def on_exception(self, trainer: Trainer, *_: object, **__: object) -> None:
        self._failed = True

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Tree]
    ) -> None:
        self._catch_up(trainer)
        if "now" not in self.marks:
            return
        ranks = [dict(self.marks)] * trainer.world_size
        if trainer.world_size > 1:
            if self._failed or not torch.distributed.is_initialized():
                return  # The other ranks may never answer.
            torch.distributed.all_gather_object(ranks, self.marks)
        checkpoint[_KEY] = ranks

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Tree]
    ) -> None:
        if trainer.state.fn != "fit" or _KEY not in checkpoint:
            return
        ranks = checkpoint[_KEY]
        if len(ranks) != trainer.world_size:
            warnings.warn(
                f"The checkpoint is from {len(ranks)} processes and this fit has "
                f"{trainer.world_size}, so it goes on with fresh random numbers.",
                stacklevel=1,
            )
            return
        self.marks, self.resumed = dict(ranks[trainer.global_rank]), True
        self._batches_done = _settle(checkpoint["loops"]["fit_loop"])
        epochs = checkpoint["loops"]["fit_loop"]["epoch_progress"]["current"]
        between = epochs["processed"] == epochs["started"]
        self._reloads_first = between and _reloads(trainer, epochs["started"])


def _reloads(trainer: Trainer, epoch: int) -> bool:
    """Whether the loaders are made afresh before ``epoch``."""
    period = trainer.reload_dataloaders_every_n_epochs  # type: ignore[attr-defined]
    return period > 0 and epoch % period == 0


def _settle(loop: dict[str, Tree]) -> int:
    """Put a stored loop inside an epoch or between two, and give that epoch's batches so far.

    Lightning counts an epoch that ``max_steps`` cut short as whole, and with ``max_steps`` it adds
    a batch to one that was whole. After an unfinished batch it draws a seed for validation.
    """
    batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]
    current, started = batches["current"], epochs["current"]["started"]
    done = current["processed"]
    if not done:
        return 0
    whole = batches["is_last_batch"] and current["ready"] == done
    if whole and current["completed"] == done and epochs["current"]["processed"] < started:
        return 0  # Saved after validation: Lightning ends this epoch itself.
    for counts in (epochs["total"], epochs["current"]):
        ended = counts["started"] - (not whole)
        counts.update(ready=counts["started"], processed=ended, completed=ended)
    batches["is_last_batch"] = False
    loop["epoch_loop.state_dict"]["_batches_that_stepped"] += done - current["completed"]
    done = 0 if whole else done
    current.update(dict.fromkeys(current, done))
    batches["total"].update(dict.fromkeys(current, batches["total"]["processed"]))
    return done


def _capture(trainer: Trainer) -> RandomState:
    """The state of every generator, in types that load with ``weights_only=True``."""
    device, numpy = trainer.strategy.root_device, np.random.get_state(legacy=False)
    words = {name: np.asarray(value).tolist() for name, value in numpy["state"].items()}
    state = {
        "cpu": torch.get_rng_state(),
        "python": random.getstate(),
        "numpy": {**numpy, "state": words},
        "loaders": [generator.get_state() for generator in loaders.generators(trainer)],
    }
    if device.type != "cpu":
        state[device.type] = torch.get_device_module(device).get_rng_state(device)
    return state


def _restore(trainer: Trainer, state: RandomState) -> None:
    device = trainer.strategy.root_device
    torch.set_rng_state(state["cpu"].cpu())
    random.setstate(state["python"])
    np.random.set_state(state["numpy"])
    for generator, stored in zip(loaders.generators(trainer), state["loaders"], strict=False):
        generator.set_state(stored.cpu())
    if device.type != "cpu" and device.type in state:
        torch.get_device_module(device).set_rng_state(state[device.type].cpu(), device)
