"""How much a cloud remembers of where a stage's moves began, and whether more moves would help."""

import math

import torch
from torch import Tensor

from ..core.weights import effective_size, moments
from ..laws.parts import parts_of
from ..moves.target import Point

# Below these correlations, of L and of the slowest component, a further round lowers the variance
# of log Ẑ by less than it costs. They hold for a step that keeps 0.9 of the ESS, or less.
_FORGOTTEN_GAIN, _FORGOTTEN_COMPONENT, _USUAL_ESS = 0.5, 0.8, 0.9
# Diffusion raises 1 − correlation by over a half when the rounds double. Separate modes do not.
_LEAST_RISE, _LEAST_GAIN = 1.2, 0.005
_SCALE_DRAWS = 32


def _squashed(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """Two sets of values ``(N, ...)``, mapped into (−π/2, π/2) by the quartiles of the first.

    A mean or a correlation of these is not ruled by a few particles, as one of L often is.
    """
    few = start[:: max(1, len(start) // _SCALE_DRAWS)].sort(0).values
    lower, centre, upper = (few[quarter * len(few) // 4] for quarter in (1, 2, 3))
    scale = (2 * (upper - lower)).nan_to_num(0.0, 0.0).clamp(min=torch.finfo(few.dtype).tiny)
    first, second = (((values - centre) / scale).atan().nan_to_num(0.0) for values in (start, end))
    return first, second


def components(point: Point, names: list[str]) -> Tensor:
    """The parts ``names`` of the state, side by side: ``(N, *batch, D)``."""
    like, parts = point.log_gain, parts_of(point.state)
    columns = [parts[name].reshape(*like.shape, -1).to(like) for name in names]
    return torch.cat([like.unsqueeze(-1)[..., :0], *columns], -1)


def memory_of(start: Point, end: Point, log_weights: Tensor, names: list[str]) -> Tensor:
    """The correlation of ``end`` with ``start``, ``(3, *batch)``.

    It is given for L; for the upper tail of L, where the next stage's weight will lie, and which
    particles enter as seldom as they leave it; and for the slowest component of parts ``names``.
    """

    def watched(point: Point) -> Tensor:
        return torch.cat([point.log_gain.unsqueeze(-1), components(point, names)], -1)

    first, second = _squashed(watched(start), watched(end))
    first, second = (torch.cat([_upper_tail(x[..., :1]), x], -1) for x in (first, second))
    weights = log_weights.exp()
    before, after, change = (moments(weights, x)[1] for x in (first, second, second - first))
    # What is the same in every particle has nothing to forget.
    correlation = torch.where(before + after > 1e-8, 1 - change / (before + after), 0.0)
    # The largest of many estimates is high by chance, each having an error of (1 − ρ²) / √ESS.
    count = torch.full_like(weights[0], correlation.shape[-1])
    chance = (2 * count.log() * weights.square().sum(0)).sqrt()
    largest = correlation[..., 1:].amax(-1)
    slowest = largest - chance * (1 - largest.square())
    return torch.stack([correlation[..., 1], correlation[..., 0], slowest])


def _upper_tail(angles: Tensor) -> Tensor:
    return angles.clamp(0, 1.5).tan().square()


def inertia_of(memory: Tensor, log_weights: Tensor) -> Tensor:
    """The correlation ``(*batch)``, less its error, that ``memory`` shows in L or in its tail."""
    return memory[:2].amax(0) - effective_size(log_weights).rsqrt()


def worth_moving(memories: list[Tensor], log_weights: Tensor, kept: Tensor) -> Tensor:
    """Where ``(*batch)`` the cloud has neither forgotten its start nor ceased to forget it.

    ``memories`` has :func:`memory_of` after each round so far. ``kept`` is the share of the ESS
    that the step kept: several short steps need forget no more between them than one long one.
    """
    now = memories[-1]
    length = (kept.log() / math.log(_USUAL_ESS)).clamp(0, 1).sqrt()
    enough = [_FORGOTTEN_GAIN**length] * 2 + [_FORGOTTEN_COMPONENT**length]
    remembers = now - effective_size(log_weights).rsqrt() > torch.stack(enough)
    if len(memories) > 1:
        halfway = memories[len(memories) // 2 - 1]
        remembers = remembers & (1 - now > _LEAST_RISE * (1 - halfway) + _LEAST_GAIN)
    return remembers.any(0)
