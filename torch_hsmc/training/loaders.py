"""Reading a trainer's data outside its loop, for which Lightning has no public call."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from lightning.pytorch.utilities.model_helpers import is_overridden

from ..core.tree import Tree, contents


def preview(trainer: Trainer, stage: str) -> Iterator[Tree]:
    """The batches of ``stage``, such as ``"fit"``, before its loop has asked for them."""
    loop = {
        "fit": trainer.fit_loop,
        "validate": trainer.validate_loop,
        "test": trainer.test_loop,
        "predict": trainer.predict_loop,
    }[stage]
    combined = loop._data_source.dataloader()  # type: ignore[attr-defined]
    if not isinstance(combined, CombinedLoader):
        combined = CombinedLoader(combined, "max_size_cycle" if stage == "fit" else "sequential")
    if any(isinstance(loader, Iterator) for loader in combined.flattened):
        raise ValueError(
            "The network is sized on first use, and these batches can be read only once. Call the "
            "filter on a batch first, or pass a DataLoader."
        )
    for batch, _, _ in combined:
        for hook in ("on_before_batch_transfer", "on_after_batch_transfer"):
            data = trainer.datamodule  # type: ignore[attr-defined]
            owner = data if is_overridden(hook, data) else trainer.lightning_module
            batch = getattr(owner, hook)(batch, 0)
        yield batch


def loaders(trainer: Trainer) -> list[Any]:
    """The training loaders, once the fit has set them up."""
    return contents(trainer.train_dataloader)


def generators(trainer: Trainer) -> list[torch.Generator]:
    """The generators that the training loaders and their samplers were given."""
    owners = [owner for loader in loaders(trainer) for owner in (loader, *_samplers(loader))]
    found = (getattr(owner, "generator", None) for owner in owners)
    return [generator for generator in found if isinstance(generator, torch.Generator)]


def lacks_validation(trainer: Trainer) -> bool:
    """Whether a fit is known to have been given no validation data."""
    source = getattr(trainer.fit_loop.epoch_loop.val_loop, "_data_source", None)
    return source is not None and not source.is_defined()


def is_restart_left_out(trainer: Trainer) -> bool:
    """Whether Lightning has just resumed, and so will not start the loaders on this epoch."""
    loop = trainer.fit_loop
    return getattr(loop, "is_resuming", loop.epoch_loop.restarting)  # Lightning 2.5.0 has no such.


def rewind(trainer: Trainer) -> None:
    """Start the loaders on the current epoch, as Lightning does unless it has just resumed."""
    for loader in loaders(trainer):
        for sampler in _samplers(loader):
            if hasattr(sampler, "set_epoch"):
                sampler.set_epoch(trainer.current_epoch)
    iter(_fetcher(trainer))


def skip(trainer: Trainer, count: int) -> None:
    """Pass over ``count`` batches that Lightning already counts as done."""
    fetcher = _fetcher(trainer)
    for _ in range(count):
        next(fetcher, None)
        fetcher.fetched -= 1


def _fetcher(trainer: Trainer) -> Any:
    return trainer.fit_loop._data_fetcher


def _samplers(loader: object) -> list[Any]:
    batches = getattr(loader, "batch_sampler", None)
    return [getattr(owner, "sampler", None) for owner in (loader, batches)]
