"""Resampling schemes.

A resampler maps normalised log-weights ``(N, *batch)`` to ancestors ``(N, *batch)``, so that
particle i has N·Wᵢ offspring on average. Any callable that does so can be passed as
``resampler=``. Reference: Douc, Cappé and Moulines (2005), *Comparison of resampling schemes for
particle filtering*.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .core.devices import wide_dtype
from .core.population import own_indices
from .core.selection import Resampler
from .core.weights import cumulative, invert, running_sum

__all__ = ["Resampler", "multinomial", "residual", "stratified", "systematic"]

_LONG_ROW, _PIECES = 2**15, 8
_SEARCHED = 2**9  # On the CPU, a search is the quicker way up to this many particles in all.


def multinomial(log_weights: Tensor, count: int | None = None) -> Tensor:
    """``count`` (by default N) independent draws from the weights, in random order."""
    cdf = cumulative(log_weights.detach().exp())
    return invert(cdf, _uniforms(cdf, log_weights.shape[0] if count is None else count))


def stratified(log_weights: Tensor, count: int | None = None) -> Tensor:
    """Invert the weights' CDF at (j + Uⱼ) / count, with one uniform for each j. Sorted."""
    cdf, count = _cdf_by_rows(log_weights, count)
    reach = cdf * count
    stratum = reach.long().clamp(0, count - 1)
    uniforms = torch.rand((*cdf.shape[:-1], count), dtype=cdf.dtype, device=cdf.device)
    return _ancestors(stratum + (uniforms.gather(-1, stratum) < reach - stratum), count)


def systematic(log_weights: Tensor, count: int | None = None) -> Tensor:
    """Invert the weights' CDF at (j + U) / count, with one uniform for all j. Sorted."""
    cdf, count = _cdf_by_rows(log_weights, count)
    uniform = torch.rand((*cdf.shape[:-1], 1), dtype=cdf.dtype, device=cdf.device)
    return _ancestors(torch.add(uniform, cdf, alpha=count), count)


def residual(log_weights: Tensor, count: int | None = None) -> Tensor:
    """Keep ⌊count·Wᵢ⌋ copies of particle i, and draw the rest from the remainders. Sorted."""
    count = log_weights.shape[0] if count is None else count
    weights = log_weights.detach().to(wide_dtype(log_weights.device)).exp()
    expected = weights * (count / weights.sum(0))
    copies = expected.long()
    draws = invert(cumulative(expected - copies), _uniforms(weights, count))
    # The number of draws that are needed differs by series, so draw them all and use the first.
    needed = own_indices(draws) < count - copies.sum(0)
    offspring = copies.scatter_add(0, draws, needed.long())
    return _ancestors(running_sum(offspring).transpose(0, -1), count)


RESAMPLERS: dict[str, Resampler] = {
    "multinomial": multinomial,
    "stratified": stratified,
    "systematic": systematic,
    "residual": residual,
}


def _cdf_by_rows(log_weights: Tensor, count: int | None) -> tuple[Tensor, int]:
    """The CDF with particles last, since scans along rows are far quicker. It ends at exactly 1."""
    rows = log_weights.detach().exp().transpose(0, -1)
    wide = rows.to(wide_dtype(rows.device), memory_format=torch.contiguous_format)
    totals, total = _running_totals(wide)
    return totals / total, log_weights.shape[0] if count is None else count


def _running_totals(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Cumulative sums along the last dimension, and their last column."""
    size = rows.shape[-1]
    pieces = math.gcd(size, _PIECES)
    # torch gives a row to one thread. Compiled, adding up the pieces of a cut row costs nothing.
    cut = size >= _LONG_ROW and rows.numel() < pieces * size and rows.is_cpu
    if not (cut and torch.compiler.is_compiling()):
        totals = rows.cumsum(-1, dtype=rows.dtype)
        return totals, totals[..., -1:]
    within = rows.unflatten(-1, (pieces, -1)).cumsum(-1, dtype=rows.dtype)
    before = pad(within[..., -1], (1, 0)).cumsum(-1, dtype=rows.dtype)
    return (within + before[..., :-1, None]).flatten(-2), before[..., -1:]


def _uniforms(like: Tensor, count: int) -> Tensor:
    return torch.rand((count, *like.shape[1:]), dtype=like.dtype, device=like.device)


def _ancestors(ends: Tensor, count: int) -> Tensor:
    """Sorted ancestors ``(count, *batch)``, from running offspring totals, particles last.

    Slot j descends from as many particles as have ended by j, where a fraction counts for nothing.
    The indices stay in range when a weight is NaN.
    """
    # Counting takes O(N), where a search takes O(N log N). But a search is one operation, and
    # needs no atomic additions, which a deterministic GPU replaces by a sort.
    if not ends.is_cpu or (ends.numel() <= _SEARCHED and not torch.compiler.is_compiling()):
        slots = torch.arange(1, count + 1, dtype=ends.dtype, device=ends.device)
        wanted = slots.expand(*ends.shape[:-1], count).contiguous()
        ancestors = torch.searchsorted(ends.contiguous(), wanted)
    else:
        ancestors = _count_ended(ends.int(), count)
    ancestors = ancestors.clamp_max_(ends.shape[-1] - 1).transpose(0, -1)
    return ancestors.to(torch.long, memory_format=torch.contiguous_format).contiguous()


def _count_ended(ends: Tensor, count: int) -> Tensor:
    marks = ends.new_zeros((*ends.shape[:-1], count + 1))
    slots, one = ends.clamp(0, count), marks.new_ones(())
    if torch.compiler.is_compiling() and ends.numel() == ends.shape[-1]:
        # scatter_add gives a row to one thread. This form is fused, and shared among them.
        marks.view(-1).index_put_((slots.flatten(),), one, accumulate=True)
    else:
        marks.scatter_add_(-1, slots.long(), one.expand(ends.shape))
    return _running_totals(marks[..., :-1])[0]
