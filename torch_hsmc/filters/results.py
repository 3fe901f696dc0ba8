"""What filters return."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import weights
from ..core.devices import wide_dtype
from ..core.printing import describe
from ..core.tree import Tree, join, tree_map
from ..data.series import Series
from .lag import lagged_means
from .recording import Wanted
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
        variance: The variance of each component, shaped like ``mean``. Both are ``None`` after
            ``moments=False``.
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


def assemble(
    blocks: list[Tree],
    carry: Tree,
    series: Series,
    start: FilterState,
    wanted: Wanted,
    lineage: bool,
) -> FilterResult:
    """The result of a run that began at ``start``, from its records and last carry."""
    layout = series.layout
    axis, active = len(layout.batch), series.rows["active"]
    joined: Tree = join([{**block, "witnesses": None} for block in blocks])
    t = start.t + len(series.rows["t"])
    lagged = None
    if wanted.lag is not None:
        lengths = torch.full(layout.batch, t, device=layout.frame.device)
        last = weights.average(carry["log_weights"].exp(), carry["trail"])
        lengths = lengths if active is None else active.sum(0)
        lagged = lagged_means(joined["oldest"], last, lengths, wanted.lag)

    def timed(tree: Tree, leading: int = 0) -> Tree:
        return tree_map(lambda leaf: leaf.movedim(0, leading + axis), tree)

    ended = None if active is None else ~active[-1]
    log_evidence = _running_total(start, joined["log_factors"])
    carry = {**carry, "log_evidence": log_evidence, "trail": None, "ended": ended}
    state = FilterState(t, carry, layout if layout.is_complete else None)
    return FilterResult(
        log_evidence=state.log_evidence,
        log_factors=timed(joined["log_factors"]),
        mean=timed(joined["mean"]),
        variance=timed(joined["variance"]),
        ess=timed(joined["ess"]),
        state=state,
        expectations=timed(joined.get("expectations")),
        quantiles=timed(joined.get("quantiles"), 1),
        lagged_mean=timed(lagged),
        history=History(**timed(joined["history"], 1)) if wanted.history else None,
        diagnostics=timed(joined["diagnostics"]),
        _series=series if wanted.history else None,
        _lineage=lineage,
    )


def _running_total(start: FilterState, log_factors: Tensor) -> Tensor:
    terms = log_factors.to(wide_dtype(log_factors.device))
    if start.t:
        terms = torch.cat([start._carry["log_evidence"].unsqueeze(0), terms])
    # Added in order, so that a resumed run has the very digits of an unbroken one. The copy lets
    # go of the other totals.
    return terms.cumsum(0)[-1].clone()
