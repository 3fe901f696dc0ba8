"""Resampling as a filter does it: the core's policy, through a gradient estimator."""

from torch import Tensor, nn

from ..core import arguments
from ..core.population import Population
from ..core.selection import CRITERIA, Copier, Criterion, Resampler, Selected, resample_if_due
from ..gradients import Estimator, Pathwise, StopGradient, as_estimator
from ..models.step import Step
from ..resampling import RESAMPLERS


class Selection(nn.Module):
    """The resampling settings of a filter. A user's module among them is trained with it."""

    def __init__(
        self,
        resampler: str | Resampler,
        threshold: float,
        criterion: str | Criterion,
        gradient: str | Estimator | Copier,
    ) -> None:
        super().__init__()
        self.resampler = arguments.choose("resampler", resampler, RESAMPLERS)
        self.threshold = arguments.fraction("ess_threshold", threshold)
        self.criterion = arguments.choose("criterion", criterion, CRITERIA)
        self.estimator = as_estimator(gradient)
        own = isinstance(gradient, nn.Module) and gradient is not self.estimator
        self.learned = gradient if own else None

    def forward(
        self, population: Population, step: Step, log_tilt: Tensor | None = None
    ) -> Selected:
        """The parents of the next step; see :func:`~torch_hsmc.core.selection.resample_if_due`."""
        estimator = self.estimator
        if step.layout.bounded_by_state and type(estimator) is Pathwise:
            estimator = StopGradient()  # The draws carry no gradient, and the weights all of it.
        return resample_if_due(
            population,
            self.resampler,
            self.threshold,
            self.criterion,
            copier=lambda tilted, resampler: estimator.resample(tilted, resampler, step),
            blends=estimator.moves_particles,
            log_tilt=log_tilt,
        )

    def extra_repr(self) -> str:
        name = getattr(self.resampler, "__name__", type(self.resampler).__name__)
        return f"{name}, below {self.threshold}, {self.estimator}"
