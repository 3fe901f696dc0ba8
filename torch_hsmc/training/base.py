"""What both Lightning modules share: the optimiser, seeds across ranks, and skipped steps."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from ..core import arguments
from ..core.faults import InferenceWarning, NumericalError

OptimizerFactory = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]
SchedulerFactory = Callable[[torch.optim.Optimizer], torch.optim.lr_scheduler.LRScheduler]

FORMAT = 1
_SKIP_LIMIT = 25


class Trainable(LightningModule):
    """Maximises an objective, and lets no non-finite gradient reach the weights.

    Only plain numbers and strings are saved as hyperparameters, so that checkpoints load with
    ``weights_only=True``.
    """

    def __init__(
        self, lr: float, optimizer: OptimizerFactory | None, scheduler: SchedulerFactory | None
    ) -> None:
        super().__init__()
        self.lr = arguments.positive("lr", lr)
        self._make_optimizer, self._make_scheduler = optimizer, scheduler
        self._skipped, self._cause = 0, ""

    def _learned(self) -> list[nn.Parameter]:
        raise NotImplementedError

    def _objective(self, batch: Any) -> Tensor:
        raise NotImplementedError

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
        if isinstance(schedule["scheduler"], torch.optim.lr_scheduler.ReduceLROnPlateau):
            schedule.update(interval="epoch", monitor="train/loss")
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def training_step(self, batch: Any, batch_index: int = 0) -> Tensor:
        try:
            loss, self._cause = -self._objective(batch), ""
        except NumericalError as error:
            loss, self._cause = torch.full((), math.nan, device=self.device), f" {error}"
        # DDP wants a gradient for every parameter on every rank. A bad batch makes them all NaN,
        # which reaches the other ranks too, so that all skip the same step and none waits.
        poison = torch.where(loss.isfinite(), 0.0, math.nan)
        trainable = (
            p for p in self.parameters() if p.requires_grad and not nn.parameter.is_lazy(p)
        )
        if self._trainer is not None:
            self.log("train/loss", loss.detach(), batch_size=1)
        return loss + poison * sum(parameter.sum() for parameter in trainable)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        learned = {id(parameter) for parameter in self._learned()}
        for parameter in self.parameters():
            if id(parameter) not in learned:
                parameter.grad = None
        finite = [p.grad.isfinite().all() for p in self.parameters() if p.grad is not None]
        if not finite or torch.stack(finite).all():
            self._skipped = 0
            return
        self.zero_grad(set_to_none=True)
        self._skipped += 1
        message = (
            f"The objective or its gradient is not finite, so the step is skipped.{self._cause}"
        )
        if self._skipped >= _SKIP_LIMIT:
            raise NumericalError(f"{message} This is the {_SKIP_LIMIT}th such step in a row.")
        warnings.warn(message, InferenceWarning, stacklevel=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torch_hsmc_format"] = FORMAT

    def _separate_ranks(self) -> None:
        """One seed would give every rank the same particles."""
        if self.trainer.world_size > 1:
            torch.manual_seed(int(torch.randint(2**62, (), device="cpu")) + self.global_rank)

    on_train_start = on_validation_start = on_test_start = on_predict_start = _separate_ranks

    def _record(self, stage: str, values: dict[str, Tensor], weight: int = 1) -> None:
        if self._trainer is not None:
            for name, value in values.items():
                self.log(
                    f"{stage}/{name}",
                    value.detach(),
                    batch_size=weight,
                    prog_bar=name == "bound",
                    sync_dist=stage != "train",
                )


def with_gradient(
    value: Tensor, parameters: list[nn.Parameter], gradients: Iterable[Any]
) -> Tensor:
    """A tensor equal to ``value`` whose gradient in ``parameters`` is ``gradients``."""
    pairs = zip(parameters, gradients, strict=True)
    terms = (((p - p.detach()) * g).sum() for p, g in pairs if g is not None)
    return value.detach() + sum(terms)
