"""Telling a huge negative number that stands for −inf from a log-likelihood that is just low."""

import torch
from torch import Tensor

from ..core.weights import running_sum

# Depths are values of −L. No group shallower than the first is a sentinel.
_SHALLOWEST, _SURELY = 5e3, 1e9
_STEP, _CLIFF, _FLAT = 10.0, 1e3, 1e-4


def sentinel_level(log_gain: Tensor) -> Tensor:
    """The level ``(*batch)`` at or below which L stands for −inf, from its draws ``(N, *batch)``.

    Sorted by depth −L, sentinels are a plateau beyond a gap, or a minority beyond a far wider
    one. They lie thousands of nats below the best draw, so taking them for −inf leaves Z as it
    is, but keeps them out of the moments of L, the schedule and the moves. If the draws show none,
    the level is far below them all, for those that a move may yet find.
    """
    depth = (-log_gain).clamp(min=1).sort(0).values
    finite = depth.isfinite()
    deepest = depth.masked_fill(~finite, 1.0).amax(0)
    # Where every draw has one and the same absurd value, none of them is alive.
    all_alike = (depth[0] == deepest) & (deepest >= _SURELY) & (finite.sum(0) > 1)
    level = torch.where(all_alike, deepest / 2, (_CLIFF**2 * deepest).clamp(min=_SURELY))
    above, below = depth[:-1], depth[1:]
    further = torch.cat([depth[3:], torch.full_like(depth[:2], torch.inf)])[: len(below)]
    plateau = (below >= _STEP * above) & (further - below <= _FLAT * below)
    minority = (below >= _CLIFF * above) & (2 * running_sum(finite[:-1]) >= finite.sum(0))
    cuts = torch.where((plateau | minority) & (below >= _SHALLOWEST), below / 2, torch.inf)
    return -torch.cat([cuts, level[None]]).amin(0)
