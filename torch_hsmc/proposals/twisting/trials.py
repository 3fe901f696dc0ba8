"""Choosing among twists by short runs of the filters that they give."""

import math

import torch
from torch import Tensor

from ...core.devices import wide_dtype
from ...core.tree import align, stack, tree_map
from ...core.weights import average, log_sum
from ...data.series import Series
from ...models.base import StateSpaceModel
from .approximation import Approximation, approximate
from .clouds import Clouds, clouds_of
from .running import run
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
    plain, clouds = _bootstrap(model, trials.resized(8 * count), space)
    fits = (first, approximate(model, series, space, rounds, clouds))
    fitted, refitted = (each.twist(series.layout.frame.dtype) for each in fits)
    powers = fitted.centre.new_tensor(_POWERS)
    twists = [each.weakened(power) for each in (fitted, refitted) for power in powers]
    offered = stack([*twists, fitted.weakened(0 * powers[0])], 1)
    features = tree_map(lambda leaf: leaf.unsqueeze(2), offered)
    runs = trials.repeated(len(twists) + 1).with_features(features).resized(count)
    estimates = run(model, runs, space)[0].movedim(1, 0).nan_to_num(-1e30, -1e30, -1e30)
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


def _bootstrap(model: StateSpaceModel, trials: Series, space: Space) -> tuple[Tensor, Clouds]:
    """Each trial's log Ẑ with no twist, and the clouds of all their particles, pooled."""
    frame = trials.layout.frame

    def record(z: Tensor, log_weights: Tensor, _: Tensor) -> dict[str, Tensor]:
        z = z.flatten(0, 1).to(wide_dtype(frame.device))
        weights = log_weights.exp().flatten(0, 1) / frame.shape[1]
        mean = average(weights, z)
        covariance = average(weights, (z - mean).unsqueeze(-1) * (z - mean).unsqueeze(-2))
        return {"mean": mean, "covariance": covariance}

    log_evidence, found = run(model, trials, space, record)
    mean, covariance = (found[name].nan_to_num(0.0, 0.0, 0.0) for name in ("mean", "covariance"))
    return log_evidence, clouds_of(mean, covariance, frame.dtype)
