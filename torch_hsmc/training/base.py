"""What both Lightning modules share: the optimiser, seeds across ranks, and skipped steps."""

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, callbacks
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from ..core import arguments
from ..core.devices import forked_random
from ..core.faults import InferenceWarning, NumericalError
from ..data.tables import Data
from . import hyperparameters, loaders
from .metrics import Tally
from .resumption import Resumption

OptimizerFactory = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]
SchedulerFactory = Callable[[torch.optim.Optimizer], torch.optim.lr_scheduler.LRScheduler]

FORMAT = 2
_SKIP_LIMIT = 25
_AVERAGING = [callbacks.StochasticWeightAveraging]
if hasattr(callbacks, "WeightAveraging"):  # From Lightning 2.6.
    _AVERAGING.append(callbacks.WeightAveraging)  # type: ignore[arg-type]


class Trainable(LightningModule):
    """Maximises an objective, and lets no non-finite gradient reach the weights.

    Only plain data are stored as hyperparameters, so that checkpoints load with
    ``weights_only=True``.
    """

    def __init__(
        self, lr: float, optimizer: OptimizerFactory | None, scheduler: SchedulerFactory | None
    ) -> None:
        super().__init__()
        self.lr = arguments.positive("lr", lr)
        self._make_optimizer, self._make_scheduler = optimizer, scheduler
        self._skipped, self._cause, self._bad_batch = 0, "", False
        self._tally = Tally()
        self._batch_metrics: dict[str, Tensor] = {}
        self._scaler_before_fault: dict[str, Any] | None = None
        hyperparameters.save_arguments(self)

    def _learned(self) -> list[nn.Parameter]:
        raise NotImplementedError

    def _objective(self, batch: Data) -> Tensor:
        raise NotImplementedError

    def _metric_names(self) -> list[str]:
        """What ``_objective`` records."""
        raise NotImplementedError

    def _rehearse(self, batch: Data) -> None:
        """Run once on ``batch``, which sizes any lazy layers."""
        raise NotImplementedError

    def configure_callbacks(self) -> list[Callback]:
        return [] if self._callbacks(Resumption) else [Resumption()]

    def setup(self, stage: str) -> None:
        averaging = []
        if stage == "fit":
            self._tally, self._bad_batch = Tally(), False
            averaging = self._callbacks(*_AVERAGING)
        lazy = any(map(nn.parameter.is_lazy, self.parameters()))
        if lazy and (averaging or self.trainer.world_size > 1):
            # Both copy the weights before the first batch.
            with torch.no_grad(), forked_random(self.device):
                for batch in itertools.islice(loaders.preview(self.trainer, stage), _SKIP_LIMIT):
                    with contextlib.suppress(NumericalError):
                        self._rehearse(batch)
                        break
            for callback in averaging:
                callback.setup(self.trainer, self, stage)

    def configure_optimizers(self) -> Any:
        learned = self._learned()
        if not learned:
            raise ValueError(
                "There is nothing to train. Give the filter a proposal such as proposals.Neural or "
                "the sampler schedules.Learned, or make the model's numbers nn.Parameters."
            )
        if self._make_optimizer is None:
            optimizer: torch.optim.Optimizer = torch.optim.Adam(learned, lr=self.lr)
        else:
            optimizer = self._make_optimizer(learned)
        if self._make_scheduler is None:
            return optimizer
        schedule = {"scheduler": self._make_scheduler(optimizer), "interval": "step"}
        if isinstance(schedule["scheduler"], ReduceLROnPlateau):
            schedule.update(interval="epoch", monitor="train/loss")
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def training_step(self, batch: Data, batch_index: int = 0) -> Tensor:
        self._batch_metrics = {}
        try:
            loss = -self._objective(batch)
        except NumericalError as error:
            loss, self._cause = torch.full((), math.nan, device=self.device), f" {error}"
        # DDP wants a gradient for every parameter on every rank. A bad batch makes them all NaN,
        # which reaches the other ranks too, so that all skip the same step and none waits.
        poison = torch.where(loss.isfinite(), 0.0, math.nan)
        trainable = (
            p for p in self.parameters() if p.requires_grad and not nn.parameter.is_lazy(p)
        )
        if self._trainer is not None:
            self._log_batch(loss.detach())
        return loss + poison * sum(parameter.sum() for parameter in trainable)

    def _log_batch(self, loss: Tensor) -> None:
        """Log the mean over the ranks whose batch was finite."""
        if self._tally.epoch not in (None, self.trainer.current_epoch):
            self._finish_epoch()  # A checkpoint may have come between its last batch and its end.
        names = ["loss", *self._metric_names()]
        finite = self._tally.add(self.trainer, names, {**self._batch_metrics, "loss": loss})
        self._bad_batch |= finite < self.trainer.world_size
        if not finite:
            self._show(self._tally.latest)
            if self.trainer.is_last_batch and not self._tally.count:
                # The epoch says nothing of progress, so it must use up no patience.
                for stopper in self._callbacks(callbacks.EarlyStopping):
                    stopper.wait_count -= stopper.monitor in [f"train/{name}" for name in names]
            return
        for name in names if self._may_log() else ():
            value = loss.new_tensor(self._tally.latest[name])
            self.log(f"train/{name}", value, batch_size=1, prog_bar=name == "bound")

    def _may_log(self) -> bool:
        """A barebones trainer keeps no metrics, and warns of each one that it is given."""
        return self._trainer is not None and not self.trainer.barebones

    def _show(self, values: dict[str, float]) -> None:
        """Give training metrics to callbacks, and not to loggers."""
        for name, value in values.items():
            self.trainer.callback_metrics[f"train/{name}"] = torch.tensor(value, device=self.device)

    def on_train_epoch_end(self) -> None:
        means = self._tally.means()
        self._show(means)
        if self._tally.count and self._may_log():
            self.log_dict({f"train/{name}_epoch": means[name] for name in means}, sync_dist=True)
        if self.trainer.is_last_batch:
            self._finish_epoch()

    def _finish_epoch(self) -> None:
        """Lightning steps a plateau after the checkpoint, and not at all in a resumed epoch."""
        if self._tally.count:
            for plateau in self._plateaus():
                plateau.step(self._tally.means()["loss"])
        self._tally.finish()

    def _plateaus(self) -> list[Any]:
        return [
            config.scheduler
            for config in self.trainer.lr_scheduler_configs
            if config.reduce_on_plateau
            and (config.monitor, config.interval, config.frequency) == ("train/loss", "epoch", 1)
        ]

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if self._tally.latest and scheduler in self._plateaus():
            self._finish_epoch()
        else:
            super().lr_scheduler_step(scheduler, metric)

    def _scaler(self) -> torch.amp.GradScaler | None:
        plugin = None if self._trainer is None else self.trainer.precision_plugin
        return getattr(plugin, "scaler", None)

    def loss_scale(self) -> float:
        """The factor that keeps float16 gradients from underflow."""
        scaler = self._scaler()
        return 1.0 if scaler is None else scaler.get_scale()

    def _unscale_fused(self, optimizer: torch.optim.Optimizer) -> bool:
        """Unscale the gradients if Lightning has left that to the optimiser, and say if so."""
        scaler = self._scaler()
        if scaler is None or not getattr(optimizer, "_step_supports_amp_scaling", False):
            return False
        scaler.unscale_(optimizer)
        return True

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        learned = {id(parameter) for parameter in self._learned()}
        for parameter in self.parameters():
            if id(parameter) not in learned:
                parameter.grad = None
        bad_batch, cause, self._bad_batch, self._cause = self._bad_batch, self._cause, False, ""
        finite = [p.grad.isfinite().all() for p in self.parameters() if p.grad is not None]
        if not finite or torch.stack(finite).all():
            self._skipped = 0
            return
        self._unscale_fused(optimizer)  # The scaler must see the gradients before they go.
        self.zero_grad(set_to_none=True)
        if (scaler := self._scaler()) is not None:
            if bad_batch:
                self._scaler_before_fault = scaler.state_dict()
            elif scaler.get_scale() > 1:
                return  # The scale is too large, and the scaler now lowers it.
        self._skipped += 1
        message = f"The objective or its gradient is not finite, so the step is skipped.{cause}"
        if self._skipped >= _SKIP_LIMIT:
            raise NumericalError(f"{message} This is the {_SKIP_LIMIT}th such step in a row.")
        warnings.warn(message, InferenceWarning, stacklevel=1)

    def configure_gradient_clipping(
        self,
        optimizer: torch.optim.Optimizer,
        gradient_clip_val: float | None = None,
        gradient_clip_algorithm: str | None = None,
    ) -> None:
        if not gradient_clip_val or all(p.grad is None for p in self.parameters()):
            return
        plugin = self.trainer.precision_plugin
        if not self._unscale_fused(optimizer):
            self.clip_gradients(optimizer, gradient_clip_val, gradient_clip_algorithm)
        elif gradient_clip_algorithm == "value":
            plugin.clip_grad_by_value(optimizer, gradient_clip_val)
        else:
            plugin.clip_grad_by_norm(optimizer, gradient_clip_val)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        # Were each bad batch to halve the scale, the gradients of the good ones would underflow.
        if self._scaler_before_fault is not None and (scaler := self._scaler()) is not None:
            scaler.load_state_dict(self._scaler_before_fault)
            self._scaler_before_fault = None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torch_hsmc_format"] = FORMAT
        checkpoint["torch_hsmc_tally"] = dataclasses.asdict(self._tally)
        checkpoint["torch_hsmc_skipped"] = self._skipped
        key = self.CHECKPOINT_HYPER_PARAMS_KEY
        if key in checkpoint:
            checkpoint[key] = hyperparameters.storable(checkpoint[key])

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None and self.trainer.state.fn == "fit":
            self._tally = Tally(**checkpoint.get("torch_hsmc_tally", {}))
            self._skipped = checkpoint.get("torch_hsmc_skipped", 0)

    def _callbacks(self, *kinds: type) -> list[Any]:
        return [c for c in self.trainer.callbacks if isinstance(c, kinds)]  # type: ignore[attr-defined]

    def _separate_ranks(self) -> None:
        """One seed would give every rank the same particles."""
        if self.trainer.world_size > 1:
            torch.manual_seed(int(torch.randint(2**62, (), device="cpu")) + self.global_rank)

    on_test_start = on_predict_start = _separate_ranks

    def on_validation_start(self) -> None:
        self._separate_ranks()
        if self.trainer.state.fn == "fit" and self.trainer.is_last_batch:
            self._show(self._tally.means())

    def on_train_start(self) -> None:
        if not any(callback.resumed for callback in self._callbacks(Resumption)):
            self._separate_ranks()

    def log_metrics(self, stage: str, values: dict[str, Tensor], weight: int = 1) -> None:
        values = {name: value.detach() for name, value in values.items()}
        if stage == "train":
            self._batch_metrics = values
        elif self._may_log():
            # Lightning averages the ranks' weights as integers, so their sum must divide.
            weight *= self.trainer.world_size
            for name, value in values.items():
                key, on_bar = f"{stage}/{name}", name == "bound"
                self.log(key, value, batch_size=weight, prog_bar=on_bar, sync_dist=True)


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor | None], *_: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(None if g is None else outer * g for g in ctx.gradients)


def with_gradient(
    value: Tensor, parameters: list[nn.Parameter], gradients: Iterable[Tensor | None]
) -> Tensor:
    """A tensor equal to ``value`` whose gradient in ``parameters`` is ``gradients``.

    It stays finite where they do not, which tells an overflow from a bad batch.
    """
    return _WithGradient.apply(value.detach(), list(gradients), *parameters)
