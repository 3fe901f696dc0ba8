"""Training a sampler's schedule, and its step sizes and base."""

import math

from torch import Tensor, nn
from torch.utils.data import DataLoader

from ..core.tree import Tree, tree_map
from ..data.tables import Data
from ..homotopy.results import HomotopyResult
from ..homotopy.sampler import HomotopySampler, annealed_log_weights, training_run
from ..moves.hamiltonian import Unadjusted, is_unadjusted
from .base import OptimizerFactory, SchedulerFactory, Trainable

_STEPS_AN_EPOCH = 100


class ScheduleModule(Trainable):
    """Maximises the sampler's annealed lower bound of log Z. It needs no data loader.

    It trains a :class:`~torch_hsmc.schedules.Learned` schedule, and the step sizes of a
    :class:`~torch_hsmc.moves.Unadjusted` move. With Metropolis moves the gradient has a score
    term for how the draws depend on h; with unadjusted ones it passes through the draws. It logs
    ``train/bound``, ``train/log_evidence`` and ``train/ess``. An epoch is 100 steps. Training and
    validation move each stage once, unless the sampler has ``max_rounds``, and do not warn of
    suspect stages; testing and prediction run the sampler as it is.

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
        self.pathwise = is_unadjusted(sampler.annealer.move)
        if self.pathwise and not isinstance(sampler.annealer.move, Unadjusted):
            raise ValueError("An Unadjusted move has a gradient only alone. Leave out the others.")
        self.sampler, self.learn_base = sampler, learn_base

    def forward(self) -> HomotopyResult:
        """Run the sampler."""
        return self.sampler()

    def train_dataloader(self) -> DataLoader[int]:
        return DataLoader(range(_STEPS_AN_EPOCH * self.trainer.world_size))  # type: ignore[arg-type]

    def test_dataloader(self) -> DataLoader[int]:
        return DataLoader(range(self.trainer.world_size))  # type: ignore[arg-type]

    val_dataloader = predict_dataloader = test_dataloader

    def validation_step(self, batch: Data, batch_index: int = 0) -> None:
        self._run("val")

    def test_step(self, batch: Data, batch_index: int = 0) -> None:
        self._run("test")

    def predict_step(self, batch: Data, batch_index: int = 0) -> dict[str, Tree]:
        result = self.sampler()
        names = ("log_evidence", "standard_error", "particles", "log_weights")
        return {name: getattr(result, name) for name in names}

    def _learned(self) -> list[nn.Parameter]:
        parts: list[Tree] = [self.sampler.annealer, *[self.sampler.path.base] * self.learn_base]
        return [p for part in parts for p in part.parameters() if p.requires_grad]

    def _metric_names(self) -> list[str]:
        return ["bound", "log_evidence", *["ess"] * (not self.pathwise)]

    def _rehearse(self, batch: Data) -> None:
        training_run(self.sampler, self.learn_base)

    def _run(self, stage: str) -> HomotopyResult:
        result = self.sampler() if stage == "test" else training_run(self.sampler, self.learn_base)
        shown = {"bound": result.bound, "log_evidence": result.log_evidence}
        self.log_metrics(stage, tree_map(Tensor.mean, {**shown, "ess": result.stage_ess}))
        return result

    def _objective(self, batch: Data) -> Tensor:
        if self.pathwise:
            log_weights = annealed_log_weights(self.sampler)
            bound = log_weights.mean(0)
            estimate = log_weights.logsumexp(0) - math.log(len(log_weights))
            self.log_metrics("train", {"bound": bound.mean(), "log_evidence": estimate.mean()})
        else:
            result = self._run("train")
            bound, estimate = result.bound, result.log_evidence
        # A poor first schedule has a gap, and a gradient, thousands of times the final ones. Adam
        # would remember that size and crawl, so the gradient is taken in units of the gap.
        gap = (estimate - bound).detach().clamp(min=0).mean()
        bound = bound.mean()
        return bound.detach() + (bound - bound.detach()) / (1 + gap)
