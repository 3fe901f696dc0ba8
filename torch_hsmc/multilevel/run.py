"""The parts of a multilevel run: check the data, and combine the levels."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..core.devices import placement
from ..core.tree import Tree, align, join, leaves, tree_map
from ..data.panel import Panel
from ..data.series import Series, fit_panel
from ..data.tables import spread
from ..filters.results import FilterResult
from ..laws.drawing import Frame
from ..laws.parts import WHOLE
from ..laws.switches import unvalidated
from ..models.clock import Clock, as_times, intervals
from .allocation import substeps
from .inspection import inspect
from .model import DiffusionModel, Discretised
from .results import MultilevelResult, MultilevelState, Telescope, differences, log_product
from .solver import Solver


def at_rest(model: DiffusionModel, milstein: bool) -> Discretised:
    """``model`` over intervals of no length, which shows its shapes and gives its observation."""
    origin = as_times(
        torch.full((2,), model.initial_time, dtype=torch.float64, device="cpu"), placement(model)[0]
    )
    return Discretised(model, 0, Clock(origin, torch.zeros_like(origin)), milstein)


def prepare_timed(
    unstepped: Discretised,
    panel: Panel,
    frame: Frame,
    state: MultilevelState,
    validate: bool,
    timed: bool,
) -> Series:
    """The data, checked against the model. Their features are each interval's clock and end."""
    if panel.times is None:
        raise TypeError("times is None. Give the time of each observation.")
    layout = state.levels[0].layout if state.levels else None
    if layout is not None:
        alone = layout.frame._replace(shape=(1, *layout.batch[1:]))  # Without the members.
        layout = layout._replace(frame=alone, copied_dims=0)
    with unvalidated():
        series, panel = fit_panel(
            unstepped, panel, frame, layout, validate=validate, start=state.t, timed=timed
        )
    frame, before = series.layout.frame, state.time
    assert panel.times is not None
    times = time_first(
        as_times(panel.times, frame.device), series.steps, series.layout.batch, timed
    )
    if isinstance(before, Tensor) and before.dim() and before.shape != frame.shape[1:]:
        raise ValueError(
            f"y has batch shape {frame.shape[1:]}, but the state was started with "
            f"{tuple(before.shape)}. Pass the same series again."
        )
    clock, ends = intervals(
        times, unstepped.model.initial_time, before, series.rows.active, validate
    )
    return series.with_features({"clock": clock, "end": ends})


def solver_for(model: DiffusionModel, series: Series, milstein: bool) -> Solver:
    """The scheme for ``model``, if its coefficients keep the state's shape."""
    frame, event = series.layout.frame.resized(2), event_of(series)
    x = frame.zeros().new_ones((*frame.shape, *event))
    with torch.no_grad():
        start = series.rows.features["clock"].start[0]
        solver, shape = inspect(model, x, start, len(event), milstein)
    if shape != x.shape:
        raise ValueError(
            f"With a time for each series, model.drift and model.diffusion turn x of shape "
            f"{tuple(x.shape)} into {tuple(shape)}. time already broadcasts with x."
        )
    return solver


def pilot_estimates(run: FilterResult, series: Series) -> Tensor:
    """A level's K estimates on repeated data, ``(members, runs, T, K)``, with NaN on padding."""
    active, columns = series.rows.active, []
    for members in leaves(run.expectations or run.mean):
        values = members.movedim(1 + len(series.layout.batch), 1)
        if active is not None:
            values = values.masked_fill(~align(active.unsqueeze(0), values), math.nan)
        columns.append(values.reshape(*values.shape[:3], -1))
    return torch.cat(columns, -1).transpose(1, 2)


def combine(series: Series, levels: Sequence[FilterResult], coarsest: int) -> MultilevelResult:
    """The telescoping sums of each level's run on ``series``, in order."""
    state = MultilevelState(series.rows.features["end"][-1], tuple(run.state for run in levels))

    def increments(name: str) -> Tree:
        return tree_map(lambda *each: differences(each), *(getattr(run, name) for run in levels))

    def total(name: str) -> Tree:
        return tree_map(lambda terms: terms.sum(0), increments(name))

    noise, terms = join([run.diagnostics for run in levels]), increments("expectations")
    return MultilevelResult(
        log_evidence=state.log_evidence,
        log_factors=log_product([run.log_factors for run in levels]),
        unbiased_evidence=state.unbiased_evidence,
        mean=total("mean"),
        variance=tree_map(Tensor.relu, total("variance")),
        standard_error=noise["mean"].sum(0).sqrt(),
        increments=increments("mean"),
        increment_variances=noise["mean"],
        costs=tuple(
            len(run.log_weights) * substeps(coarsest + index, index > 0)
            for index, run in enumerate(levels)
        ),
        ess=levels[0].ess[0],
        expectations=total("expectations"),
        telescopes=tree_map(Telescope, terms, noise["expectations"]),
        state=state,
        engine=levels[-1].engine,
        log_evidence_error=_evidence_error(levels),
    )


def _evidence_error(levels: Sequence[FilterResult]) -> Tensor | None:
    """Levels are independent. Both members hold their pair's error, or infinity if extinct."""
    errors = [run.standard_error.amax(0) for run in levels if run.standard_error is not None]
    return torch.stack(errors).square().sum(0).sqrt() if errors else None


def event_of(series: Series) -> torch.Size:
    """The event shape of the state."""
    return series.layout.initial[WHOLE].event_shape


def time_first(times: Tensor, steps: int, batch: tuple[int, ...], timed: bool) -> Tensor:
    """``(T,)`` if all series share their times, or else ``(T, *batch)``."""
    given = tuple(times.shape)
    times = times if timed else times.unsqueeze(-1)
    own = tuple(times.shape[:-1])
    pairs = zip(own[::-1], batch[::-1], strict=False)
    fits = len(own) <= len(batch) and all(size in (1, wanted) for size, wanted in pairs)
    if not fits or times.shape[-1:] != (steps,):
        shapes = f"{(steps,)} or {(*batch, steps)}" if timed else f"() or {batch}"
        raise ValueError(
            f"{'times' if timed else 'time'} has shape {given}, but y holds {steps} observations "
            f"with batch shape {batch}. Give one time for each, in the shape {shapes}."
        )
    return spread(times.movedim(-1, 0), len(own), batch) if own else times
