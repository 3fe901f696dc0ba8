"""Resampling as a filter does it: the core's policy, through a gradient estimator."""

from collections.abc import Mapping

from torch import Tensor, nn

from ..core import arguments
from ..core.population import Population
from ..core.selection import CRITERIA, Copier, Criterion, Resampler, Selected, resample_if_due
from ..engines.native.trace import Unsupported
from ..gradients import Discounted, Estimator, Marginal, Paris, Pathwise, StopGradient, as_estimator
from ..gradients.copying import Inclusive
from ..models.step import Step
from ..resampling import RESAMPLERS
from .errors import witnessed

_COPYING = (Pathwise, StopGradient, Discounted, Inclusive, Marginal, Paris)


def scheme_of(chosen: object, known: Mapping[str, object], estimator: Estimator) -> str:
    """The name of ``chosen``, if the native engine knows it, and ``estimator`` only copies."""
    if type(estimator) not in _COPYING:
        raise Unsupported(f"gradient={estimator} resamples in a way of its own")
    for name, function in known.items():
        if function is chosen:
            return name
    raise Unsupported("it has a resampler or a coupling of its own")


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

        def select(resampler: Resampler) -> Selected:
            return resample_if_due(
                population,
                resampler,
                self.threshold,
                self.criterion,
                copier=lambda tilted, chooser: estimator.resample(tilted, chooser, step),
                blends=estimator.moves_particles,
                log_tilt=log_tilt,
            )

        return witnessed(select, self.resampler, population.log_weights, step)

    def scheme(self) -> str:
        """The resampler's name, if these settings resample plainly where no gradient is needed."""
        if self.criterion is not CRITERIA["ess"]:
            raise Unsupported("its criterion is not the ESS")
        return scheme_of(self.resampler, RESAMPLERS, self.estimator)

    def extra_repr(self) -> str:
        name = getattr(self.resampler, "__name__", type(self.resampler).__name__)
        return f"{name}, below {self.threshold}, {self.estimator}"
