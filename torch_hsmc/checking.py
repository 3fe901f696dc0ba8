"""Checking a model against data: simulations from it, and one-step predictive residuals."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .core import arguments, faults, weights
from .core.memory import require_memory
from .core.printing import internal
from .core.tree import Tree, align, gather, tree_map
from .data.labels import Labels, labels_of
from .data.layout import Layout
from .data.series import Row, Series
from .data.tables import Data
from .engines.loop import collect
from .filters.base import Filter
from .filters.recording import History
from .filters.results import require_history
from .laws.drawing import sample
from .laws.ranks import randomised_pit
from .laws.supports import Angle, nearest_turn, support_of
from .laws.switches import unvalidated
from .models.base import StateSpaceModel, roll_out
from .models.step import Step
from .resampling import systematic

_FEWEST_DRAWS = 1000


@dataclasses.dataclass(frozen=True, repr=False)
class CheckResult:
    """The data, beside what the model expects of them. All is NaN past the end of a short series.

    Attributes:
        observed: The data, ``(*batch, T, *event)``, with NaN where they are missing.
        mean: E[y_t | y_{<t}], shaped like ``observed``. For an angle it is the mean direction.
        quantiles: Of y_t given y_{<t}, ``(Q, *batch, T, *event)``.
        pit: The probability integral transform P(Y_t < y_t | y_{<t}) of each component, plus a
            random share of P(Y_t = y_t | y_{<t}). It is NaN where ``observed`` is.
        residuals: The standard normal quantiles of ``pit``. If the model is right, those of one
            component are independent and standard normal.
        simulations: Whole series from the model, which have seen the covariates and none of the
            data, ``(S, *batch, T, *event)``.
        collapse: If the filter collapsed, a line on where. Later predictions are then rough.
    """

    observed: Tensor
    mean: Tensor
    quantiles: Tensor
    pit: Tensor
    residuals: Tensor
    simulations: Tensor
    collapse: str | None = None
    batch_dims: int = internal(0)
    labels: Labels | None = internal(None)

    def __repr__(self) -> str:
        seen = self.residuals[~self.residuals.isnan()]
        if len(seen) < 2:
            return f"CheckResult of {len(seen)} observations"
        inside = ((self.pit > 0.05) & (self.pit < 0.95)).sum() / len(seen)
        serial = autocorrelation(self.residuals.movedim(self.batch_dims, 0), 1)
        return (
            f"CheckResult of {len(seen)} observations\n"
            f"  mean of the residuals: {seen.mean():.2f} (0 if the model is right)\n"
            f"  their standard deviation: {seen.std():.2f} (1)\n"
            f"  their correlation at lag 1: {serial:.2f} (0)\n"
            f"  data within the 90% interval: {inside:.0%} (90%)"
        ) + ("" if self.collapse is None else f"\n  The run has collapsed: {self.collapse}")


class _Time(NamedTuple):
    cloud: History
    row: Row


@torch.no_grad()
def check_fit(
    filter: Filter,
    y: Data,
    inputs: Data = None,
    lengths: Data = None,
    *,
    quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
    num_simulations: int = 200,
    num_draws: int | None = None,
) -> CheckResult:
    """Compare the data with the model's prediction of each step, and with its simulations.

    The law of y_t given y_{<t} is found by moving the filter's weighted particles of step t − 1
    through the model's own transition and observation, so no proposal bears on it. For a linear
    Gaussian model the residuals are the standardised Kalman innovations. An angle is ranked from
    the direction opposite to its prediction. Reference: Smith (1985), *Diagnostic checks of
    non-standard time series models*.

    Args:
        filter: A filter of the fitted model. It is run once, with ``history=True``.
        y, inputs, lengths: As for the filter.
        quantiles: The levels of the predictive quantiles.
        num_simulations: S, for each series.
        num_draws: How many draws make each prediction. By default it is the number of particles,
            and at least 1000.

    Example:
        >>> model = hsmc.models.StochasticVolatility()
        >>> _, y = model.simulate(20)
        >>> check = hsmc.check_fit(hsmc.ParticleFilter(model, 500), y)
        >>> check.residuals.shape
        torch.Size([20])
    """
    model = _model_of(filter)
    levels = tuple(arguments.fraction("each of quantiles", float(q)) for q in quantiles)
    paths = arguments.count("num_simulations", num_simulations)
    draws = max(filter.num_particles, _FEWEST_DRAWS) if num_draws is None else num_draws
    draws = arguments.count("num_draws", draws)
    result = filter(y, inputs, lengths, history=True, moments=False)
    history, whole = require_history(result, "check_fit")
    (layout, rows), axis = whole.window(0, whole.longest()), len(whole.layout.batch)
    each = math.prod(layout.batch) * (layout.state_size + layout.filler.numel())
    require_memory(f"{num_simulations=}", paths * whole.steps * each, *layout.frame[1:])
    require_memory(f"num_draws={draws}", draws * each, *layout.frame[1:])

    clouds = tree_map(lambda leaf: leaf.movedim(axis + 1, 0)[: len(rows.t)], history)
    seen = rows.y if rows.observed is None else rows.y.masked_fill(~rows.observed, math.nan)
    with unvalidated():
        found = _predict(model, Series(layout, rows).resized(draws), clouds, levels)
        frame, times = layout.frame.resized(paths), range(len(rows.t))
        simulated = roll_out(model, frame, None, times, rows.inputs, filter.validate)[1]
    simulated = _in_range_of(seen, simulated.to(seen.dtype), layout)
    pit = found["pit"].masked_fill(seen.isnan(), math.nan)

    def timed(values: Tensor) -> Tensor:
        """From ``(T, *batch, ...)`` as far as any series goes, to ``(*batch, T, ...)``."""
        if rows.active is not None:
            values = values.masked_fill(~align(rows.active, values), math.nan)
        rest = values.new_full((whole.steps - len(values), *values.shape[1:]), math.nan)
        return torch.cat([values, rest]).movedim(0, axis).to(seen.dtype)

    return CheckResult(
        observed=timed(seen),
        mean=timed(found["mean"]),
        quantiles=timed(found["quantiles"].movedim(1, -1)).movedim(-1, 0),
        pit=timed(pit),
        residuals=timed(torch.special.ndtri(pit)),
        simulations=timed(simulated.movedim(0, -1).movedim(axis, 0)).movedim(-1, 0),
        collapse=result.collapse,
        batch_dims=axis,
        labels=labels_of(result)._replace(levels=levels),
    )


def autocorrelation(residuals: Tensor, lag: int) -> Tensor:
    """Of ``(T, ...)``, pooled over the other dimensions, from the pairs that hold no NaN."""
    centred = residuals - residuals.nanmean()
    return (centred[lag:] * centred[:-lag]).nanmean() / centred.square().nanmean()


def _model_of(filter: object) -> StateSpaceModel:
    if not isinstance(filter, Filter):
        raise TypeError(
            f"check_fit takes a filter, not a {type(filter).__name__}. Pass "
            "hsmc.ParticleFilter(model, 1000), and then the data."
        )
    if not isinstance(filter.model, StateSpaceModel):
        raise TypeError(
            f"check_fit needs one cloud of particles, which a {type(filter).__name__} lacks. "
            "Pass hsmc.ParticleFilter(model.at_level(level, times), 1000)."
        )
    return filter.model


def _predict(
    model: StateSpaceModel, series: Series, clouds: History, levels: tuple[float, ...]
) -> dict[str, Tensor]:
    """The mean, the quantiles and the transform of each observation, with time first."""
    (layout, rows), frame = series, series.layout.frame
    count, wanted = frame.shape[0], rows.y.new_tensor(levels)
    equal = frame.zeros() + 1 / count

    def advance(before: History | None, now: _Time) -> tuple[History, dict[str, Tensor]]:
        step, parents = Step(model, layout, now.row), None
        if before is not None:
            parents = gather(before.particles, systematic(before.log_weights, count))
        law = step.observation(step.draw(parents)[0])
        draws, y = sample(law, frame)[0].to(frame.dtype), step.y
        mean = draws.mean(0)
        if isinstance(support := support_of(law), Angle):
            # On the turn of the datum, so that it can be compared with the quantiles as a number.
            mean = nearest_turn(torch.atan2(draws.sin().mean(0), draws.cos().mean(0)), support, y)
            draws = nearest_turn(draws, support, mean)
        pit = randomised_pit(law, draws, y)
        worst = (draws.isnan().any(0) | pit.isnan()).reshape(*layout.batch, -1).any(-1)
        found = {"mean": mean, "quantiles": weights.quantiles(equal, draws, wanted), "pit": pit}
        return now.cloud, {**found, "failed": worst}

    found: Tree = collect(advance, None, _Time(clouds, rows))
    failed = found.pop("failed") & (True if rows.active is None else rows.active)
    zeros = torch.zeros_like(failed, dtype=frame.dtype)
    what = "a prediction from model.transition and model.observation"
    faults.report({what: zeros.masked_fill(failed, math.nan)}, zeros)
    return found


def _in_range_of(seen: Tensor, simulated: Tensor, layout: Layout) -> Tensor:
    """Angles are drawn from −π to π. If the data run from 0 to 2π, so will these."""
    support = support_of(layout.observation)
    if isinstance(support, Angle) and (seen > math.pi).any() and not (seen < 0).any():
        return simulated.remainder(math.tau)
    return simulated
