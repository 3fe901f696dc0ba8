"""What filters return."""

import dataclasses
from typing import NamedTuple

from torch import Tensor

from ..core.printing import describe
from ..core.tree import Tree
from ..models.series import Series
from .state import FilterState


class History(NamedTuple):
    """Every step's weighted particles.

    Attributes:
        particles: ``(N, *batch, T, *event)``.
        log_weights: Normalised, ``(N, *batch, T)``.
        ancestors: ``(N, *batch, T)``: the index at step t − 1 of each particle's parent.
    """

    particles: Tree
    log_weights: Tensor
    ancestors: Tensor


class Forecast(NamedTuple):
    """Weighted paths of the future.

    Attributes:
        states: ``(N, *batch, steps, *event)``.
        observations: ``(N, *batch, steps, *event)``.
        log_weights: Normalised, ``(N, *batch)``.
    """

    states: Tree
    observations: Tensor
    log_weights: Tensor


@dataclasses.dataclass(frozen=True, repr=False)
class FilterResult:
    """The estimates of one run. Past the end of a short series they keep their last value.

    Attributes:
        log_evidence: The estimate of log p(y), ``(*batch)``.
        log_factors: Its terms log p(y_t | y_{<t}), ``(*batch, T)``; 0 past the end.
        mean: E[x_t | y_{≤t}], ``(*batch, T, *event)``, in the structure of the state.
        variance: The variance of each component, shaped like ``mean``.
        ess: The effective sample size before resampling, ``(*batch, T)``.
        state: The filter after the last step, to continue or forecast from.
        expectations: The mean of each requested function, ``(*batch, T, ...)``, by name.
        quantiles: ``(Q, *batch, T, *event)``, if requested.
        lagged_mean: E[x_t | y_{≤t+lag}], shaped like ``mean``, if ``lag`` was given.
        history: Every step's particles, if requested.
        diagnostics: What the kind of filter adds for each step, ``(*batch, T)``, by name.
    """

    log_evidence: Tensor
    log_factors: Tensor
    mean: Tree
    variance: Tree
    ess: Tensor
    state: FilterState
    expectations: dict[str, Tree] | None
    quantiles: Tree
    lagged_mean: Tree
    history: History | None
    diagnostics: dict[str, Tensor]
    _series: Series | None
    _lineage: bool = True

    @property
    def particles(self) -> Tree:
        """The last step's particles ``(N, *batch, *event)``."""
        return self.state.particles

    @property
    def log_weights(self) -> Tensor:
        """Their normalised log-weights ``(N, *batch)``."""
        return self.state.log_weights

    def __repr__(self) -> str:
        shown = ("log_evidence", "mean", "variance", "ess", "expectations", "quantiles")
        return describe(self, (*shown, "lagged_mean"))


def require_history(result: FilterResult, user: str) -> tuple[History, Series]:
    """The particles and the data of a run that kept them."""
    history, series = getattr(result, "history", None), getattr(result, "_series", None)
    if history is None or series is None:
        raise ValueError(f"{user} needs every step's particles. Run the filter with history=True.")
    return history, series
