"""Finding observations that two distant states explain alike, as y = x² + noise is.

One Gaussian would keep one of them and lose the other. Ẑ would then be steady and too low in all
but the rarest runs, which is worse than the bootstrap filter's noise.
"""

import torch
from torch import Tensor

from ...core.tree import align
from .survey import Survey

_POINTS_ON_A_RAY = 12
_RADIUS = 3.0  # In spreads of the region in which the state starts.
_LEAST_DEPTH = 1.0  # Of a valley in log g, in nats.
_LEAST_RECOVERY = 0.7  # The share of the fall that the far side must regain.
_MOST_STEPS = 0.03  # Beyond this share of a series' steps, the rest are suspect too.


def has_rival(survey: Survey, centres: Tensor, middle: Tensor, axes: Tensor) -> Tensor:
    """Where ``(T, *batch)`` log g falls and rises again, from a centre to a plausible state.

    Args:
        centres: The fitted states, ``(T, *batch, D)``.
        middle, axes: The centre and the root of the region in which the state starts.
    """
    steps = _RADIUS * torch.cat([axes, -axes], -1).movedim(-1, 1)
    rays = (middle.unsqueeze(1) + steps - centres.unsqueeze(1)).unsqueeze(1)
    shares = torch.linspace(0, 1, _POINTS_ON_A_RAY, dtype=rays.dtype, device=rays.device)
    points = centres[:, None, None] + align(shares[None], rays) * rays
    log_g = survey.log_likelihoods(points.flatten(1, 2), alike=True).unflatten(1, points.shape[1:3])
    log_g = log_g.nan_to_num(-1e30, -1e30, -1e30)
    fall, rise = log_g.cummax(1).values - log_g, log_g.flip(1).cummax(1).values.flip(1) - log_g
    least = _LEAST_DEPTH + 1e-4 * log_g.abs().clamp(max=1e20)  # Rounding digs no valley.
    found = ((fall.minimum(rise) > least) & (rise > _LEAST_RECOVERY * fall)).any((1, 2))
    active = survey.rows.active
    return found | (found.sum(0) > _MOST_STEPS * (len(found) if active is None else active.sum(0)))
