"""Choosing among twists by short runs of the filters that they give."""

import math

import torch
from torch import Tensor

from ...core.devices import wide_dtype
from ...core.population import Population
from ...core.selection import resample_if_due
from ...core.tree import align, stack, tree_map
from ...core.weights import average, log_sum, uniform_like
from ...data.series import Row, Series
from ...engines.loop import collect
from ...laws.parts import plus
from ...models.base import StateSpaceModel
from ...models.step import Step
from ...resampling import systematic
from ..weighting import Guided
from .approximation import Approximation, approximate
from .base import log_look_ahead, twisted_law
from .clouds import Clouds, clouds_of
from .space import Space
from .twist import Twist

_POWERS = (1.0, 0.6, 0.2)
_TRIALS = 8


def best_twist(
    model: StateSpaceModel,
    series: Series,
    space: Space,
    first: Approximation,
    rounds: int,
    count: int,
) -> tuple[Twist, Tensor]:
    """For each series, the twist whose trial filters of ``count`` particles did best.

    The candidates are powers of the ``first`` fit, powers of a fit that starts from the bootstrap
    filter's particles, and no twist at all. The second result is the series ``(*batch)`` that are
    left with next to none.
    """
    trials = series.repeated(_TRIALS)
    plain, clouds = _trial(model, trials.resized(8 * count), space)
    fits = (first, approximate(model, series, space, rounds, clouds))
    fitted, refitted = (each.twist(series.layout.frame.dtype) for each in fits)
    powers = fitted.centre.new_tensor(_POWERS)
    twists = [each.weakened(power) for each in (fitted, refitted) for power in powers]
    offered = stack([*twists, fitted.weakened(0 * powers[0])], 1)
    features = tree_map(lambda leaf: leaf.unsqueeze(2), offered)
    runs = trials.repeated(len(twists) + 1).with_features(features).resized(count)
    estimates = _trial(model, runs, space)[0].movedim(1, 0).nan_to_num(-1e30, -1e30, -1e30)
    # A twist that has lost a mode is steady, and wrong: its Ẑ falls short of another's.
    level, error = _log_mean(estimates)
    plain_level, plain_error = _log_mean(plain)
    floor = (level - 2 * error).amax(0).fmax(plain_level - 2 * plain_error)
    loss = estimates.var(0) + (floor - estimates.mean(0)).clamp(min=0).square()
    loss[:-1] += 1e3 * (floor - level - 3 * error)[:-1].clamp(min=0)
    chosen = loss.argmin(0)[None, None]
    best = tree_map(lambda leaf: leaf.take_along_dim(align(chosen, leaf), 1)[:, 0], offered)
    empty = [each.is_abandoned(series) for each in fits for _ in _POWERS]
    return best, torch.stack([*empty, torch.ones_like(empty[0])]).gather(0, chosen[0])[0]


def _log_mean(estimates: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the mean of Ẑ along dimension 0, and a standard error for it."""
    count = len(estimates)
    return log_sum(estimates) - math.log(count), estimates.std(0) / math.sqrt(count)


def _trial(model: StateSpaceModel, series: Series, space: Space) -> tuple[Tensor, Clouds | None]:
    """log Ẑ under the twist in ``features``. With none, also the clouds of all trials, pooled."""
    layout, frame = series.layout, series.layout.frame

    def advance(before: Population | None, row: Row) -> tuple[Population, dict[str, Tensor]]:
        step, twist = Step(model, layout, row), row.features
        parents = Population(None, uniform_like(frame.zeros()))
        if before is not None:
            log_tilt = twist and log_look_ahead(space, step.prior(before.particles), twist, frame)
            parents = resample_if_due(before, systematic, 0.5, log_tilt=log_tilt).parents
        prior = step.prior(parents.particles)
        names = space.first if before is None else space.later
        law = prior if twist is None else twisted_law(space, prior, twist, frame, names)
        drawn = Guided(prior, law, frame, None, "transition")
        log_gain = plus(step.log_likelihood(drawn.state), drawn.log_ratio)
        after, log_factor = parents.move(step.absorb(drawn.state)).reweight(log_gain)
        if row.active is not None and before is not None:
            after, log_factor = after.where(row.active, before), log_factor.where(row.active, 0.0)
        if twist is not None:
            return after, {"log_factor": log_factor}
        z = space.coordinates.to_vector(drawn.state).flatten(0, 1).to(wide_dtype(frame.device))
        weights = after.log_weights.exp().flatten(0, 1) / frame.shape[1]
        mean = average(weights, z)
        covariance = average(weights, (z - mean).unsqueeze(-1) * (z - mean).unsqueeze(-2))
        return after, {"log_factor": log_factor, "mean": mean, "covariance": covariance}

    found = collect(advance, None, series.rows)
    log_evidence = found["log_factor"].sum(0, dtype=wide_dtype(frame.device))
    if "mean" not in found:
        return log_evidence, None
    mean, covariance = (found[name].nan_to_num(0.0, 0.0, 0.0) for name in ("mean", "covariance"))
    return log_evidence, clouds_of(mean, covariance, frame.dtype)
