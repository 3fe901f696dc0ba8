"""What filters return."""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import arguments, weights
from ..core.devices import wide_dtype
from ..core.memory import require_memory
from ..core.population import own_indices
from ..core.printing import describe, internal
from ..core.tree import T, Tree, count, join, tree_map
from ..core.weights import running_sum
from ..data.continuity import upcoming
from ..data.labels import Labels
from ..data.layout import calling
from ..data.panel import read_inputs
from ..data.series import Row, Series
from ..data.tables import Covariate, Data, as_covariates
from ..engines.compiling import Engine
from ..engines.loop import Records
from ..laws.drawing import Frame
from ..laws.switches import unvalidated
from ..models.base import StateSpaceModel, roll_out
from . import collapse
from .lag import lagged_means
from .recording import Carry, History, Outputs, Record
from .state import FilterState, require_fit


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
        engine: The ``name`` of the engine that ran, and the ``reason`` that no faster one did.
        standard_error: Of ``log_evidence``, ``(*batch)``, after ``errors=True``. The log is also
            too low, by about half the square of this.
        mean_error: The standard error of ``mean``, and shaped like it, after ``errors=True``.
        expectation_errors: Likewise, those of ``expectations``.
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
    engine: Engine = dataclasses.field(default=Engine("eager", ""), kw_only=True)
    standard_error: Tensor | None = dataclasses.field(default=None, kw_only=True)
    mean_error: Tree = dataclasses.field(default=None, kw_only=True)
    expectation_errors: dict[str, Tree] | None = dataclasses.field(default=None, kw_only=True)
    series: Series | None = internal(None)
    keeps_lineage: bool = internal(True)
    remedy: str | None = internal(collapse.MORE_GUIDANCE)  # For a low ESS, if that is a fault.
    labels: Labels | None = internal(None)

    @property
    def particles(self) -> Tree:
        """The last step's particles ``(N, *batch, *event)``."""
        return self.state.particles

    @property
    def log_weights(self) -> Tensor:
        """Their normalised log-weights ``(N, *batch)``."""
        return self.state.log_weights

    @property
    def num_distinct(self) -> Tensor:
        """How many different states the last particles with any weight hold, ``(*batch)``."""
        return self.state.num_distinct

    @property
    def collapse(self) -> str | None:
        """If the run has collapsed to a few particles, a line on where, and on what to try."""
        size, stop = len(self.log_weights), self.state.t
        return (
            collapse.lost_weight(self.log_evidence)
            or _lost_values(self)
            or (self.remedy and collapse.lost_size(self.ess, size, stop, self.remedy))
            or doubt_of(self)
        )

    def __repr__(self) -> str:
        shown = ("log_evidence", "standard_error", "mean", "mean_error", "variance", "ess")
        more = ("num_distinct", "expectations", "quantiles", "lagged_mean")
        return describe(self, (*shown, *more), self.collapse)


def doubt_of(result: FilterResult) -> str | None:
    """Why the errors of ``result``, if it has any, are likely too small."""
    state, log_weights = result.state, result.log_weights
    if state.genealogy is None:
        return None
    variance = None if result.mean_error is None else result.variance
    return (
        _lost_values(result)
        or collapse.lost_scale(state.genealogy.unseen_variance(log_weights))
        or collapse.lost_families(result.mean_error, variance, log_weights.dim() - 1)
    )


def _lost_values(result: FilterResult) -> str | None:
    remedy = result.remedy or collapse.MORE_GUIDANCE
    return collapse.lost_values(result.particles, result.log_weights, result.state.layout, remedy)


def require_history(result: FilterResult, user: str) -> tuple[History, Series]:
    """The particles and the data of a run that kept them."""
    history, series = getattr(result, "history", None), getattr(result, "series", None)
    if history is None or series is None:
        raise ValueError(f"{user} needs every step's particles. Run the filter with history=True.")
    return history, series


def assemble(
    blocks: Records,
    carry: Carry,
    series: Series,
    start: FilterState,
    outputs: Outputs,
    hidden: Tensor | None,
    keeps_lineage: bool,
) -> FilterResult:
    """The result of a run that began at ``start``. ``hidden`` is a zero to add to its estimates."""
    (layout, rows), t = series, start.t + series.steps
    # The first step watches other methods than the later ones do.
    reported = {"worst": None, "largest_count": None}
    found = join([b._replace(summary=b.summary and b.summary._replace(**reported)) for b in blocks])
    if len(found.log_factor) < series.steps:
        found = join([found, _at_rest(found, series.steps - len(found.log_factor))])
    assert found.summary is not None
    log_factors, mean = found.log_factor, found.summary.mean
    if hidden is not None:
        log_factors, mean = log_factors + hidden, tree_map(hidden.add, mean)
    lagged = None
    if outputs.lag is not None:
        lengths = torch.full(layout.batch, t, device=layout.frame.device)
        lengths = lengths if rows.active is None else rows.active.sum(0)
        last = weights.average(carry.population.log_weights.exp(), carry.trail)
        lagged = lagged_means(found.lagged, last, lengths, outputs.lag)

    batch_dims = len(layout.batch)

    def timed(tree: T, leading: int = 0) -> T:
        if tree is None or not (place := leading + batch_dims):
            return tree
        return tree_map(lambda leaf: leaf.movedim(0, place), tree)

    state = FilterState(
        t,
        carry.population,
        running_total(start, log_factors),
        None if rows.earlier is None else tree_map(lambda leaf: leaf[-1].clone(), recalled(rows)),
        None if rows.active is None else ~rows.active[-1],
        layout if layout.is_complete else None,
        carry.genealogy,
    )
    errors = timed(found.errors) if found.errors else {}
    return FilterResult(
        log_evidence=state.log_evidence,
        log_factors=timed(log_factors),
        mean=timed(mean),
        variance=timed(found.summary.variance),
        ess=timed(found.summary.ess),
        state=state,
        expectations=timed(found.expectations),
        quantiles=timed(found.quantiles, 1),
        lagged_mean=timed(lagged),
        history=timed(found.history, 1),
        diagnostics=timed(found.diagnostics),
        engine=blocks.engine,
        standard_error=None if outputs.errors is None else _standard_error(state),
        mean_error=errors.get("mean"),
        expectation_errors=errors.get("expectations"),
        series=series if outputs.history else None,
        keeps_lineage=keeps_lineage,
    )


def recalled(rows: Row) -> Row:
    """What a later step may look back at, in one structure whether or not anything is missing."""
    seen = torch.ones_like(rows.y, dtype=torch.bool) if rows.observed is None else rows.observed
    return Row(rows.t, rows.y, seen, None, rows.inputs)


def continue_paths(
    model: StateSpaceModel, state: FilterState, steps: int, inputs: Data, validate: bool
) -> Forecast:
    """See :meth:`Filter.forecast`."""
    steps, log_weights = arguments.count("steps", steps), state.log_weights
    frame = Frame(tuple(log_weights.shape), log_weights.device, log_weights.dtype)
    require_fit(state, frame.shape, None, validate)
    numbers = steps * (count(state.particles) + log_weights.numel())
    require_memory(f"A forecast of steps={steps}", numbers, frame.device, frame.dtype)
    found = tree_map(
        lambda leaf: Covariate(leaf, frame.shape[1:], steps).spread(frame.shape[1:]),
        as_covariates(read_inputs(upcoming(inputs, state.dates, steps)), frame.device, frame.dtype),
    )
    first, times = tree_map(lambda leaf: leaf[0], found), range(state.t, state.t + steps)
    with unvalidated(), calling("transition or observation", frame, state.particles, first):
        paths = roll_out(model, frame, state.particles, times, found, validate)
    return Forecast(*paths, log_weights)


def _at_rest(block: Record, steps: int) -> Record:
    """The records of ``steps`` more steps after ``block``, in which nothing happens."""
    last = tree_map(lambda leaf: leaf[-1], block)
    history = last.history and last.history._replace(ancestors=own_indices(last.history.ancestors))
    last = last._replace(log_factor=torch.zeros_like(last.log_factor), history=history)
    return tree_map(lambda leaf: leaf.expand(steps, *leaf.shape), last)


def _standard_error(state: FilterState) -> Tensor:
    assert state.genealogy is not None
    error = state.genealogy.evidence_variance(state.log_weights).sqrt()
    return error.masked_fill(state.log_evidence.isneginf(), math.inf)


def running_total(start: FilterState, log_factors: Tensor) -> Tensor:
    """The log-evidence after ``start`` and ``log_factors`` ``(T, *batch)``, in the wide dtype."""
    terms = log_factors.to(wide_dtype(log_factors.device))
    if start.total is not None:
        terms = torch.cat([start.total.unsqueeze(0), terms])
    # Added in order, so that a resumed run has the very digits of an unbroken one. The copy lets
    # go of the other totals.
    return running_sum(terms)[-1].clone()
