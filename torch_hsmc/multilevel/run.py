"""The parts of a multilevel run: check the data, run one level, combine the levels."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.tree import Tree, align, join, leaves, tree_map
from ..data.panel import read_panel
from ..data.series import Series, fit_panel, frame_for
from ..data.tables import spread
from ..engines.compiling import Compiler
from ..filters.recording import Wanted
from ..filters.results import FilterResult
from ..filters.state import FilterState
from ..laws.parts import WHOLE
from ..laws.switches import unvalidated
from .allocation import PILOT_PARTICLES, PILOT_RUNS, substeps
from .clock import Clock, as_times, intervals
from .inspection import inspect
from .level import LevelFilter, Settings
from .model import DiffusionModel, Discretised
from .results import MultilevelResult, MultilevelState, Telescope, differences, log_product
from .solver import Solver


class Job(NamedTuple):
    """Checked data, ready for any level. ``end`` is the time of the last observation."""

    settings: Settings
    series: Series
    clock: Clock
    end: Tensor
    coarsest: int


def bind(
    model: DiffusionModel,
    y: Any,
    times: Any,
    inputs: Any,
    lengths: Any,
    state: MultilevelState,
    *,
    milstein: bool,
    validate: bool,
    timed: bool,
) -> tuple[Discretised, Solver, Series, Clock, Tensor]:
    """Check the data and the times against the model.

    Returns:
        The model over intervals of no length, which shows its shapes; its solver; the data; their
        intervals; and the time of the last observation.
    """
    panel, frame = read_panel(y, inputs, lengths, times, timed), frame_for(model, y)
    if panel.times is None:
        raise TypeError("times is None. Give the time of each observation.")
    origin = as_times(panel.times, frame.device).new_full((2,), model.initial_time)
    still = Discretised(model, 0, Clock(origin, torch.zeros_like(origin)), milstein)
    layout = state._levels[0]._layout if state._levels else None
    if layout is not None:
        alone = layout.frame._replace(shape=(1, *layout.batch[1:]))  # Without the members.
        layout = layout._replace(frame=alone)
    with unvalidated():
        series, panel = fit_panel(
            still, panel, frame, layout, validate=validate, start=state.t, timed=timed
        )
    frame, active, before = series.layout.frame, series.rows["active"], state.time
    assert panel.times is not None
    times = _time_first(as_times(panel.times, frame.device), series, timed)
    if isinstance(before, Tensor) and before.dim() and before.shape != frame.shape[1:]:
        raise ValueError(
            f"y has batch shape {frame.shape[1:]}, but the state was started with "
            f"{tuple(before.shape)}. Pass the same series again."
        )
    clock, end = intervals(times, model.initial_time, before, active, validate)
    event = event_of(series)
    x = frame.zeros().new_ones((*frame.shape, *event))
    with torch.no_grad():
        solver, shape = inspect(model, x, clock.start[0], len(event), milstein)
    if shape != x.shape:
        raise ValueError(
            f"With a time for each series, model.drift and model.diffusion turn x of shape "
            f"{tuple(x.shape)} into {tuple(shape)}. time already broadcasts with x."
        )
    return still, solver, series, clock, end


def run_level(
    job: Job, index: int, num_particles: int, state: FilterState, progress: bool = False
) -> FilterResult:
    """Term ``index`` of the sum, on its own. Its first batch dimension is (fine, coarse)."""
    layout, rows = job.series.repeated(2 if index else 1)
    layout = layout._replace(frame=layout.frame.resized(num_particles))
    if state.t and state.log_weights.shape != layout.frame.shape:
        size, _, *batch = state.log_weights.shape
        raise ValueError(
            f"The state has (N, *batch) = {(size, *batch)} at index {index}, but this filter and y "
            f"give {(num_particles, *layout.batch[1:])}. Continue with the same filter and series."
        )
    rows = {**rows, "features": {**job.clock._asdict(), "active": rows["active"]}}
    level = LevelFilter(job.settings, job.coarsest + index, num_particles)
    wanted = Wanted(expectations=job.settings.expectations)
    with unvalidated():
        return level._run(Series(layout, rows), state, wanted, progress)


@torch.no_grad()
def run_pilot(job: Job, index: int) -> Tensor:
    """A level's K estimates in small runs, ``(members, runs, T, K)``, with NaN on padding."""
    settings = job.settings._replace(compiler=Compiler(False))
    job = job._replace(settings=settings, series=job.series.repeated(PILOT_RUNS))
    run = run_level(job, index, PILOT_PARTICLES, FilterState())
    active, columns = job.series.rows["active"], []
    for members in leaves(run.expectations or run.mean):
        values = members.movedim(1 + len(job.series.layout.batch), 1)
        if active is not None:
            values = values.masked_fill(~align(active.unsqueeze(0), values), math.nan)
        columns.append(values.reshape(*values.shape[:3], -1))
    return torch.cat(columns, -1).transpose(1, 2)


def combine(job: Job, levels: Sequence[FilterResult]) -> MultilevelResult:
    """The telescoping sums of what :func:`run_level` gave for each index, in order."""
    state = MultilevelState(job.end, tuple(level.state for level in levels))
    noise = join([level.diagnostics for level in levels])
    mean = Telescope(differences([level.mean for level in levels]), noise["mean"])
    telescopes: Tree = None
    if job.settings.expectations:
        telescopes = tree_map(
            lambda variances, *parts: Telescope(differences(parts), variances),
            noise["expectations"],
            *(level.expectations for level in levels),
        )
    return MultilevelResult(
        log_evidence=state.log_evidence,
        log_factors=log_product([level.log_factors for level in levels]),
        unbiased_evidence=state.unbiased_evidence,
        mean=mean.value,
        variance=differences([level.variance for level in levels]).sum(0).clamp(min=0),
        standard_error=mean.standard_error,
        increments=mean.increments,
        increment_variances=mean.variances,
        costs=tuple(
            len(level.log_weights) * substeps(job.coarsest + index, index > 0)
            for index, level in enumerate(levels)
        ),
        ess=levels[0].ess[0],
        expectations=telescopes
        and tree_map(
            lambda *parts: differences(parts).sum(0), *(level.expectations for level in levels)
        ),
        telescopes=telescopes,
        state=state,
    )


def event_of(series: Series) -> torch.Size:
    """The event shape of the state."""
    return series.layout.initial[WHOLE].event_shape


def _time_first(times: Tensor, series: Series, timed: bool) -> Tensor:
    """``(T,)`` if all series share their times, or else ``(T, *batch)``."""
    steps, batch = len(series.rows["t"]), series.layout.batch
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
