"""Finding observations that two distant states explain alike, as y = x² + noise is.

One Gaussian would keep one of them and lose the other. Ẑ would then be steady and too low in all
but the rarest runs, which is worse than the bootstrap filter's noise.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tree import align
from ...core.weights import running_sum
from .clouds import Clouds
from .survey import Survey

_POINTS_ON_A_RAY = 12
_RADIUS = 3.0  # In spreads of the region in which the state starts.
_ZOOMS = 4
_LEAST_DEPTH = 1.0  # Of a valley in log g, in nats.
_MOST_SHORTFALL = 6.0  # Of the peak beyond it.
_FARTHEST = 6.0  # In spreads of a step's prediction.
_MOST_STEPS = 0.03  # If a larger share of its steps have rivals, a fork spoils the whole series.


class Rivals(NamedTuple):
    """What a search along the axes found.

    Attributes:
        forks: The steps ``(T, *batch)`` that a rival within the state's reach spoils.
        elsewhere: The centres, with each step's highest rival in its place.
        has_valley: The series ``(*batch)`` in which log g falls and rises again at some step.
        has_rival: Those in which it rises about as high as it was, however far away.
    """

    forks: Tensor
    elsewhere: Tensor
    has_valley: Tensor
    has_rival: Tensor


def find_rivals(
    survey: Survey, centres: Tensor, start: Clouds, offsets: Tensor, spreads: Tensor
) -> Rivals:
    """Where log g falls from ``centres``, and rises as high again, along an axis.

    Each step's prediction is ``offsets`` from its centre, and has ``spreads``, which say whether
    the state can get to a rival. The search crosses the region of the ``start``, reaches a centre's
    mirror image in it, and is at least as long as the offset.
    """
    gap = start.centre - centres
    reach = (_RADIUS * start.spread).maximum(1.3 * gap.abs()).maximum(offsets.abs())
    rays = torch.cat([(gap + reach).diag_embed(), (gap - reach).diag_embed()], -1).movedim(-1, 1)
    shape = (len(rays), _POINTS_ON_A_RAY, *rays.shape[1:-1])

    def along(shares: Tensor) -> Tensor:
        """log g ``(T, points, rays, *batch)`` at these shares of each ray."""
        points = centres[:, None, None] + shares.unsqueeze(-1) * rays.unsqueeze(1)
        log_g = survey.log_likelihoods(points.flatten(1, 2), alike=True)
        return log_g.reshape(shape).nan_to_num(-1e30, -1e30, -1e30)

    line = torch.linspace(0, 1, _POINTS_ON_A_RAY, dtype=rays.dtype, device=rays.device)
    shares = line = align(line[None], rays).expand(shape)
    log_g = along(line)
    before, after = log_g.cummax(1).values, log_g.flip(1).cummax(1).values.flip(1)
    rounding = 1e-4 * log_g.abs().clamp(max=1e20)
    valley = before.minimum(after) - log_g > _LEAST_DEPTH + rounding
    beyond = running_sum(valley.transpose(0, 1)).transpose(0, 1) > 0
    has_valley = beyond[:, -1].any(1).any(0)
    if log_g.is_cpu and not has_valley.any():
        return Rivals(has_valley.expand(centres.shape[:-1]), centres, has_valley, has_valley)
    # A sharp peak lies between the points.
    heights, width = log_g.masked_fill(~beyond, -torch.inf), 2 / (_POINTS_ON_A_RAY - 1)
    for _ in range(_ZOOMS):
        shares = shares.gather(1, heights.argmax(1, keepdim=True)) + width * (line - 0.5)
        heights, width = along(shares), width * 2 / (_POINTS_ON_A_RAY - 1)
    heights = heights.amax(1).masked_fill(~beyond[:, -1], -torch.inf)
    rivals = heights > log_g[:, 0] - _MOST_SHORTFALL
    leaps = (shares.mean(1) * rivals).unsqueeze(-1) * rays
    near = (leaps / spreads.unsqueeze(1)).nan_to_num(0.0).abs().amax(-1) < _FARTHEST
    highest = leaps.take_along_dim(heights.argmax(1, keepdim=True).unsqueeze(-1), 1)[:, 0]
    forks = (rivals & near).any(1)
    forks = forks | (forks.any(0) & are_common(survey, rivals.any(1)))
    return Rivals(forks, centres + highest, has_valley, rivals.any(1).any(0))


def are_common(survey: Survey, steps: Tensor) -> Tensor:
    """The series ``(*batch)`` that have too many of these ``steps`` to be twisted elsewhere."""
    active = survey.rows.active
    return steps.sum(0) > _MOST_STEPS * (len(steps) if active is None else active.sum(0))
