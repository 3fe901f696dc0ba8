"""Checking a model against data: simulations from it, and one-step predictive residuals."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from pyro.distributions import MaskedDistribution
from torch import Tensor
from torch.distributions import Distribution

from .core import arguments, faults, weights
from .core.memory import require_memory
from .core.printing import internal
from .core.tree import Tree, align, gather, tree_map
from .data.labels import Labels, as_levels, labels_of
from .data.series import Row, Series
from .data.tables import Data
from .engines.loop import collect
from .filters.base import Filter
from .filters.recording import History
from .filters.results import require_history
from .laws.drawing import Frame, sample
from .laws.ranks import randomised_pit
from .laws.supports import WRAPPERS, Angle, nearest_turn, support_of
from .laws.switches import unvalidated
from .models.base import StateSpaceModel, roll_out
from .models.step import Step
from .resampling import systematic

_FEWEST_DRAWS = 1000
_FEWEST_IN_TAIL = 5


@dataclasses.dataclass(frozen=True, repr=False)
class CheckResult:
    """The data, beside what the model expects of them. All is NaN past the end of a short series.

    Attributes:
        observed: The data, ``(*batch, T, *event)``, with NaN where they are missing or masked.
        mean: E[y_t | y_{<t}], shaped like ``observed``. For an angle it is the mean direction.
        quantiles: Of y_t given y_{<t}, ``(Q, *batch, T, *event)``.
        pit: The probability integral transform P(Y_t < y_t | y_{<t}) of each component, plus a
            random share of P(Y_t = y_t | y_{<t}). It is NaN where ``observed`` is.
        residuals: The standard normal quantiles of ``pit``. If the model is right, those of one
            component are independent and standard normal.
        simulations: Whole series from the model, which have seen the covariates and none of the
            data, ``(S, *batch, T, *event)``. If they overflow there is a warning, and S is 0.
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
        num_simulations: S, for each series. It may be 0.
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
    levels = as_levels(quantiles)
    paths = arguments.count("num_simulations", num_simulations, 0)
    draws = max(filter.num_particles, _FEWEST_DRAWS) if num_draws is None else num_draws
    draws = arguments.count("num_draws", draws)
    result = filter(y, inputs, lengths, history=True, moments=False)
    history, whole = require_history(result, "check_fit")
    (layout, rows), axis = whole.window(0, whole.longest()), len(whole.layout.batch)
    each = math.prod(layout.batch) * (layout.state_size + layout.filler.numel())
    require_memory(f"{num_simulations=}", paths * whole.steps * each, *layout.frame[1:])
    require_memory(f"num_draws={draws}", draws * each, *layout.frame[1:])

    clouds = tree_map(lambda leaf: leaf.movedim(axis + 1, 0)[: len(rows.t)], history)
    with unvalidated():
        found = _predict(model, Series(layout, rows).resized(draws), clouds, levels)
        found["simulations"] = _simulate(model, layout.frame.resized(paths), rows)
    if "period" in found:
        found = _in_range_of_data(found)
    seen = found["observed"]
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
        simulations=timed(found["simulations"].movedim(1, -1)).movedim(-1, 0),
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
    """Each observation, with its mean, quantiles, transform and any period. Time is first."""
    (layout, rows), frame = series, series.layout.frame
    count, wanted = frame.shape[0], rows.y.new_tensor(levels)
    equal = frame.zeros() + 1 / count

    def advance(before: History | None, now: _Time) -> tuple[History, dict[str, Tensor]]:
        step, parents = Step(model, layout, now.row), None
        if before is not None:
            parents = gather(before.particles, systematic(before.log_weights, count))
        law = step.observation(step.draw(parents)[0])
        draws, y = _draw(law, frame), step.y
        found = {"mean": draws.mean(0)}
        if isinstance(support := support_of(law), Angle):
            period = (torch.zeros_like(draws) + support.upper_bound - support.lower_bound)[0]
            turn, radians = Angle(0.0, period), draws * (math.tau / period)
            direction = torch.atan2(radians.sin().mean(0), radians.cos().mean(0))
            # On the turn of the datum, so that it can be compared with the quantiles as a number.
            mean = nearest_turn(direction * (period / math.tau), turn, y)
            found, draws = {"mean": mean, "period": period}, nearest_turn(draws, turn, mean)
        counted = _unmasked(law, draws)
        counted = counted if step.ctx.observed is None else counted & step.ctx.observed
        return now.cloud, found | {
            "observed": y.masked_fill(~counted, math.nan),
            "quantiles": weights.quantiles(equal, draws, wanted),
            "pit": _with_tails(randomised_pit(law, draws, y), law, draws, y),
            "failed": draws.isnan().any(0).reshape(*layout.batch, -1).any(-1),
        }

    found: Tree = collect(advance, None, _Time(clouds, rows))
    failed = found.pop("failed") & (True if rows.active is None else rows.active)
    zeros = torch.zeros_like(failed, dtype=frame.dtype)
    what = "a prediction from model.transition and model.observation"
    faults.report({what: zeros.masked_fill(failed, math.nan)}, zeros)
    if (outside := found["pit"].isnan() & ~found["observed"].isnan()).any():
        t, *place = outside.nonzero()[0].tolist()
        raise faults.NumericalError(
            f"At step {t}{faults.of_series(place[: len(layout.batch)])}, y is "
            f"{found['observed'][t, *place]:g}, which model.observation cannot give. Mark it as "
            "missing with NaN, or choose a family that allows it."
        )
    return found


def _draw(law: Distribution, frame: Frame) -> Tensor:
    """One observation for each particle. It is NaN where the parameters are invalid."""
    draws, faulty = sample(law, frame)
    draws = draws.to(frame.dtype)
    if faulty is None:
        return draws
    # A vague start can predict a count beyond 2⁶³, which torch's sampler wraps round.
    huge = draws < -(2.0**62)
    return draws.masked_fill(align(faulty.expand(frame.shape), draws), math.nan).masked_fill(
        huge, math.inf
    )


def _unmasked(law: Distribution, draws: Tensor) -> Tensor:
    """``(*batch, *event)``: False where the model's own ``.mask`` leaves the datum out."""
    kept = torch.ones_like(draws, dtype=torch.bool)
    while isinstance(law, WRAPPERS):
        if isinstance(law, MaskedDistribution):
            mask = torch.as_tensor(law._mask, device=kept.device)
            kept = kept & mask[(..., *[None] * len(law.event_shape))]
        law = law.base_dist
    return kept.any(0)


def _with_tails(pit: Tensor, law: Distribution, draws: Tensor, y: Tensor) -> Tensor:
    """``pit``, made no more extreme than the draws can show.

    If observations are precise, the mixture's tail beyond the last particle is that of the noise
    alone. About 2 in M data from the right model fall there, and would pass for gross outliers. So
    where the tail rests on a few particles, the residual is at most z·(y − median) / (extreme draw
    − median), with z the expected extreme of M standard normals (Blom, 1958).
    """
    lowest, highest = draws.amin(0), draws.amax(0)
    above, outside = y > highest, (y > highest) | (y < lowest)
    if not outside.any():
        return pit
    each = randomised_pit(law, draws[None], y.expand_as(draws))
    tails = torch.where(above, 1 - each, each)
    largest, rounding = tails.amax(0), torch.finfo(pit.dtype).eps
    unresolved = (_FEWEST_IN_TAIL * largest > tails.sum(0)) | (largest <= rounding)
    middle = weights.median(draws)
    ratio = (y - middle) / (torch.where(above, highest, lowest) - middle)
    extreme = torch.special.ndtri(pit.new_tensor(0.625 / (len(draws) + 0.25)))
    least = torch.special.ndtr(extreme * ratio.abs()).nan_to_num(0.0)
    return torch.where(outside & unresolved, pit.clamp(least, 1 - least), pit)


def _simulate(model: StateSpaceModel, frame: Frame, rows: Row) -> Tensor:
    """Whole series ``(T, S, *batch, *event)``. A model can follow data, yet explode without."""
    if frame.shape[0]:
        try:
            simulated = roll_out(model, frame, None, range(len(rows.t)), rows.inputs, True)[1]
            return simulated.movedim(len(frame.shape), 0).to(frame.dtype)
        except faults.NumericalError as error:
            warnings.warn(
                "The check has no simulations, because the model fails when it runs without the "
                "data, as a trend or a vague start under exp() will. The residuals are not "
                f"affected. Pass num_simulations=0 to ask for those alone. {error}",
                faults.InferenceWarning,
                stacklevel=4,
            )
    return rows.y.new_empty(len(rows.t), 0, *rows.y.shape[1:])


def _in_range_of_data(found: dict[str, Tensor]) -> dict[str, Tensor]:
    """Angles are drawn from −π to π. If the data run from 0 to 2π, so will all that is shown."""
    seen, mean, period = found["observed"], found["mean"], found["period"]
    if (seen < 0).any() or not (seen > period / 2).any():
        return found
    turns = torch.where(seen.isnan(), mean.remainder(period) - mean, 0.0)
    return found | {
        "mean": mean + turns,
        "quantiles": found["quantiles"] + turns.unsqueeze(1),
        "simulations": found["simulations"].remainder(period.unsqueeze(1)),
    }
