"""One estimate and its error from R independent runs, which come first in every tensor."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.tree import align
from ..core.weights import effective_size, normalise

_EVEN_SHARE, _RECENT_STEPS = 0.8, 4
# With 2 or 3 runs, Student's t has no variance. Two errors then span its central 95%.
_QUANTILES = {2: 12.706, 3: 4.303}


class PooledEvidence(NamedTuple):
    """The log of the mean Ẑ, its error, and where that rests on one run; each ``(*batch)``."""

    log_evidence: Tensor
    standard_error: Tensor
    dominated: Tensor


def pool_evidence(log_evidences: Tensor) -> PooledEvidence:
    """From each run's log Ẑ, ``(R, *batch)``.

    If those have a variance s² beyond about ¼·log R, the rare large runs that carry the mean of Ẑ
    are mostly missing, and the spread of the others says little. The error is then the distance to
    the log-normal estimate, mean(log Ẑ) + s²/2, together with the error of that.
    """
    count, (log_shares, log_total) = len(log_evidences), normalise(log_evidences)
    pooled, shares = log_total - math.log(count), log_shares.exp()
    variance = shares.var(0) * count
    # A run that is very low barely changes the mean of Ẑ, and must not pass for a wide spread.
    median = log_evidences.sort(0).values[(count - 1) // 2]
    reach = 3 * (log_evidences.amax(0) - median).clamp(min=math.log(count))
    logs = log_evidences.maximum(median - reach)
    spread = logs.var(0)
    gap = logs.mean(0) + spread / 2 - pooled
    wide = gap.square() + spread / count + spread.square() / (2 * (count - 1))
    uneven = (spread > math.log(count) / 4) & (effective_size(log_shares) < 3 * math.sqrt(count))
    variance = torch.where(uneven, wide.maximum(variance), variance)
    variance = variance.masked_fill(median.isneginf(), math.inf)
    dominated = (shares.amax(0) > 0.5) & (variance > 1)
    return PooledEvidence(pooled, (variance * _student(count)).sqrt(), dominated)


def recent_weights(log_factors: Tensor) -> Tensor:
    """Normalised weights ``(R, *batch, T)`` for the runs' means, from their ``log_factors``.

    Weighting a run by its evidence removes the O(1/N) bias of its mean, but on a long series leaves
    one run. The bias comes from recent steps, so each time takes the evidence of as many of those
    as leave the weights even. For the last few, they may be less even the more runs there are.
    """
    count, steps = len(log_factors), log_factors.shape[-1]
    dead = log_factors.isneginf().cumsum(-1) > 0
    sums = (log_factors - log_factors.amax(0)).masked_fill(dead, 0.0)
    best, width = normalise(sums.masked_fill(dead, -math.inf))[0], 1
    even = torch.ones_like(dead[0])
    while width < steps:
        sums = sums + torch.nn.functional.pad(sums, (width, 0))[..., :steps]
        log_weights, width = normalise(sums.masked_fill(dead, -math.inf))[0], 2 * width
        least = _EVEN_SHARE * count
        least = min(least, 2 * math.sqrt(count)) if width <= _RECENT_STEPS else least
        even = even & (effective_size(log_weights) >= least)
        best = torch.where(even, log_weights, best)
    # Past the end of a series every factor is 0, and the means must keep their last value.
    times = torch.arange(steps, device=best.device)
    last = (times * (log_factors != 0).any(0)).cummax(-1).values
    return best.gather(-1, last.expand_as(best)).exp()


def mean_error(weights: Tensor, means: Tensor) -> Tensor:
    """The jackknife's standard error of Σ weights·means."""
    count, weights = len(weights), align(weights, means)
    residuals = means - (weights * means).sum(0)
    shifts = weights * residuals / (1 - weights).clamp(min=1e-3)
    variance = shifts.square().sum(0) * (count - 1) / count
    # With all the weight, a run is as uncertain as any one of them.
    variance = torch.where(weights.amax(0) > 0.99, variance.maximum(means.var(0)), variance)
    return (variance * _student(count)).sqrt()


def _student(count: int) -> float:
    """The factor, from Student's t, by which a variance that so few runs gave is widened."""
    if count in _QUANTILES:
        return (_QUANTILES[count] / 2) ** 2
    return (count - 1) / (count - 3)
