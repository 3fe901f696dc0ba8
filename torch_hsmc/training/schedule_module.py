"""Training a sampler's schedule, and its step sizes and base."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ..core.weights import temper, uniform_like
from ..homotopy.sampler import HomotopySampler, PathBridge
from ..laws.parts import plus
from ..laws.switches import unvalidated
from ..moves import Unadjusted
from ..moves.walk import Walk, fresh_tuning
from ..schedules import values_of
from .base import OptimizerFactory, SchedulerFactory, Trainable

_STEPS_AN_EPOCH = 100


class ScheduleModule(Trainable):
    """Maximises the sampler's annealed lower bound of log Z. It needs no data loader.

    It trains a :class:`~torch_hsmc.schedules.Learned` schedule, and the step sizes of a
    :class:`~torch_hsmc.moves.Unadjusted` move. With Metropolis moves the gradient has a score
    term for how the draws depend on h; with unadjusted ones it passes through the draws. It logs
    ``train/bound``, ``train/log_evidence`` and ``train/ess``. An epoch is 100 steps.

    Args:
        sampler: The sampler.
        lr: The learning rate of the default optimiser, Adam.
        learn_base: Also train the base, which must be a module that returns the distribution.
        optimizer: A function from parameters to an optimiser, in place of Adam.
        scheduler: A function from the optimiser to a scheduler, which is stepped with it.

    Example:
        >>> path = hsmc.TemperedPath(dist.Normal(0.0, 3.0), log_target=lambda x: -(x**4))
        >>> sampler = hsmc.HomotopySampler(path, 256, schedule=hsmc.schedules.Learned(8))
        >>> module = hsmc.training.ScheduleModule(sampler, lr=0.05)
    """

    def __init__(
        self,
        sampler: HomotopySampler,
        lr: float = 0.05,
        *,
        learn_base: bool = False,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
    ) -> None:
        super().__init__(lr, optimizer, scheduler)
        if not isinstance(sampler, HomotopySampler):
            raise TypeError(f"sampler must be a HomotopySampler, not {type(sampler).__name__}.")
        path = sampler.path
        if learn_base and (path.log_target is None or not isinstance(path.base, nn.Module)):
            raise ValueError(
                "learn_base=True needs a path with log_target=, so that the evidence does not "
                "depend on the base, and a base that is a module returning the distribution."
            )
        if sampler._corrected and not isinstance(sampler.annealer.move, Unadjusted):
            raise ValueError("An Unadjusted move has a gradient only alone. Leave out the others.")
        self.sampler, self.learn_base = sampler, learn_base

    def forward(self) -> Any:
        """Run the sampler."""
        return self.sampler()

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(range(_STEPS_AN_EPOCH * self.trainer.world_size))  # type: ignore[arg-type]

    def test_dataloader(self) -> DataLoader[Any]:
        return DataLoader(range(self.trainer.world_size))  # type: ignore[arg-type]

    predict_dataloader = test_dataloader

    def val_dataloader(self) -> DataLoader[Any]:
        return self.test_dataloader()

    def validation_step(self, batch: Any, batch_index: int = 0) -> None:
        self._run("val")

    def test_step(self, batch: Any, batch_index: int = 0) -> None:
        self._run("test")

    def predict_step(self, batch: Any, batch_index: int = 0) -> dict[str, Any]:
        result = self.sampler()
        names = ("log_evidence", "standard_error", "particles", "log_weights")
        return {name: getattr(result, name) for name in names}

    def _learned(self) -> list[nn.Parameter]:
        parts: list[Any] = [self.sampler.annealer, *[self.sampler.path.base] * self.learn_base]
        return [p for part in parts for p in part.parameters() if p.requires_grad]

    def _metric_names(self) -> list[str]:
        return ["bound", "log_evidence", *["ess"] * (not self.sampler._corrected)]

    def _rehearse(self, batch: Any) -> None:
        self.sampler()

    def _run(self, stage: str) -> Any:
        twin = copy.copy(self.sampler)
        twin._tunes_base = self.learn_base
        result = twin()
        shown = {
            "bound": result.bound,
            "log_evidence": result.log_evidence,
            "ess": result.stage_ess,
        }
        self._record(stage, {name: value.mean() for name, value in shown.items()})
        return result

    def _objective(self, batch: Any) -> Tensor:
        if self.sampler._corrected:
            log_weights = _unadjusted_log_weights(self.sampler)
            bound, estimate = (
                log_weights.mean(0),
                log_weights.logsumexp(0) - math.log(len(log_weights)),
            )
            self._record("train", {"bound": bound.mean(), "log_evidence": estimate.mean()})
        else:
            result = self._run("train")
            bound, estimate = result.bound, result.log_evidence
        # A poor first schedule has a gap, and a gradient, thousands of times the final ones. Adam
        # would remember that size and crawl, so the gradient is taken in units of the gap.
        gap = (estimate - bound).detach().clamp(min=0).mean()
        bound = bound.mean()
        return bound.detach() + (bound - bound.detach()) / (1 + gap)


def _unadjusted_log_weights(sampler: HomotopySampler) -> Tensor:
    """Annealed importance weights ``(N, *batch)``, differentiable through every draw."""
    with unvalidated():
        frame = sampler.path._frame(sampler.num_particles)
        bridge, h = PathBridge(sampler.path, frame), values_of(sampler.schedule, frame.device)
        point, total, equal = bridge.start, sampler.path.log_base_mass, uniform_like(frame.zeros())
        for index in range(1, len(h)):
            total = total + temper(h[index] - h[index - 1], point["log_gain"])
            progress = torch.full((), index / (len(h) - 1), device=frame.device)
            walk = Walk(bridge.fixed, h[index], point, equal, fresh_tuning(equal), progress)
            sampler.annealer.move(walk)
            point, total = walk.point, plus(total, walk.log_correction)
    return total
