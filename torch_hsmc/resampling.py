"""Resampling schemes, and the criteria that decide when a series is resampled.

A resampler maps normalised log-weights ``(N, *batch)`` to ancestors ``(N, *batch)``, so that
particle i has N·Wᵢ offspring on average. Any callable that does so can be passed as
``resampler=``. Reference: Douc, Cappé and Moulines (2005), *Comparison of resampling schemes for
particle filtering*.
"""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from .core.population import own_indices
from .core.runtime import wide_dtype
from .core.weights import cumulative, effective_size, entropy, invert

__all__ = ["multinomial", "residual", "stratified", "systematic"]

Resampler: TypeAlias = Callable[[Tensor], Tensor]


def multinomial(log_weights: Tensor, count: int | None = None) -> Tensor:
    """``count`` (by default N) independent draws from the weights, in random order."""
    cdf, count = _cdf(log_weights, count)
    return invert(cdf, _uniforms(cdf, count))


def stratified(log_weights: Tensor, count: int | None = None) -> Tensor:
    """Invert the weights' CDF at (j + Uⱼ) / count, with one uniform for each j. Sorted."""
    cdf, count = _cdf(log_weights, count)
    reach = cdf[:-1] * count
    stratum = reach.long().clamp(0, count - 1)
    ends = stratum + (_uniforms(cdf, count).gather(0, stratum) < reach - stratum)
    return _ancestors(ends, count)


def systematic(log_weights: Tensor, count: int | None = None) -> Tensor:
    """Invert the weights' CDF at (j + U) / count, with one uniform for all j. Sorted."""
    cdf, count = _cdf(log_weights, count)
    ends = torch.add(_uniforms(cdf, 1), cdf[:-1], alpha=count).long()
    return _ancestors(ends, count)


def residual(log_weights: Tensor, count: int | None = None) -> Tensor:
    """Keep ⌊count·Wᵢ⌋ copies of particle i, and draw the rest from the remainders. Sorted."""
    count = log_weights.shape[0] if count is None else count
    weights = log_weights.detach().to(wide_dtype(log_weights.device)).exp()
    expected = weights * (count / weights.sum(0))
    copies = expected.long()
    draws = invert(cumulative(expected - copies), _uniforms(weights, count))
    # The number of draws that are needed differs by series, so draw them all and use the first.
    needed = own_indices(draws) < count - copies.sum(0)
    return _ancestors(copies.scatter_add(0, draws, needed.long()).cumsum(0)[:-1], count)


RESAMPLERS: dict[str, Resampler] = {
    "multinomial": multinomial,
    "stratified": stratified,
    "systematic": systematic,
    "residual": residual,
}


def _ess_fraction(log_weights: Tensor) -> Tensor:
    return effective_size(log_weights) / log_weights.shape[0]


def _cv_fraction(log_weights: Tensor) -> Tensor:
    return 1 / (1 + (1 / _ess_fraction(log_weights) - 1).clamp(min=0).sqrt())


def _entropy_fraction(log_weights: Tensor) -> Tensor:
    return entropy(log_weights).exp2() / log_weights.shape[0]


# Each is 1 for equal weights and falls toward 0, so that one threshold serves them all:
# ESS / N, 1 / (1 + CV), and 2^entropy / N.
CRITERIA: dict[str, Callable[[Tensor], Tensor]] = {
    "ess": _ess_fraction,
    "cv": _cv_fraction,
    "entropy": _entropy_fraction,
}


def _cdf(log_weights: Tensor, count: int | None) -> tuple[Tensor, int]:
    return cumulative(log_weights.detach().exp()), log_weights.shape[0] if count is None else count


def _uniforms(like: Tensor, count: int) -> Tensor:
    return torch.rand((count, *like.shape[1:]), dtype=like.dtype, device=like.device)


def _ancestors(ends: Tensor, count: int) -> Tensor:
    """Sorted ancestors, from the running offspring totals of all particles but the last.

    Slot j descends from as many particles as have ended by j. Counting them takes O(N), where a
    search takes O(N log N). The clamp keeps the indices in range when a weight is NaN.
    """
    marks = ends.new_zeros((count + 1, *ends.shape[1:]))
    marks.scatter_add_(0, ends.clamp(0, count), ends.new_ones(()).expand(ends.shape))
    return marks[:-1].cumsum(0)
