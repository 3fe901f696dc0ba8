"""Metropolis–Hastings moves that need no gradient."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..laws.coordinates import is_continuous
from ..laws.parts import parts_of, whole_of
from ..laws.supports import support_of
from .base import Continuous, Move, Tuned
from .walk import Walk, per_series

_WIDE_SHARE, _WIDE_SCALE = 0.1, 2.0


class RandomWalk(Tuned):
    """Gaussian steps with the cloud's covariance, scaled toward 35% acceptance.

    Args:
        steps: Metropolis steps at each stage.
        step_size: A fixed standard deviation in unconstrained space. Nothing is then taken from
            the particles, so with a fixed schedule Ẑ is exactly unbiased.
    """

    def __init__(self, steps: int = 5, step_size: float | None = None) -> None:
        super().__init__(steps, step_size)

    def _step(self, walk: Walk) -> None:
        free, metric = walk.point["free"], walk.metric(self.step_size is None)
        sizes = self._sizes(walk, "walk", 2.38 / math.sqrt(free.shape[-1]))
        rate = walk.consider(walk.at(free + sizes * metric.colour(torch.randn_like(free))), 0.0)
        self._tune(walk, "walk", rate - 0.35, most=1.0)


class Independent(Continuous):
    """Fresh draws from the Gaussian fitted to the cloud, of which a tenth are twice as wide.

    Where the target is close to Gaussian, one evaluation gives a nearly independent particle.
    """

    def __init__(self, steps: int = 2) -> None:
        super().__init__(steps)

    def _step(self, walk: Walk) -> None:
        free, metric = walk.point["free"], walk.metric()
        wide = torch.rand_like(free[..., :1]) < _WIDE_SHARE
        white = torch.randn_like(free) * torch.where(wide, _WIDE_SCALE, 1.0)
        log_reverse = _log_mixture(metric.whiten(free)) - _log_mixture(white)
        drawn = metric.unwhiten(white)
        if walk.coordinates.angles:  # On any other turn, the way back has another density.
            log_reverse = log_reverse.masked_fill((walk.wrapped(drawn) != drawn).any(-1), -math.inf)
        walk.tuning["fit"] = walk.consider(walk.at(drawn), log_reverse)


def _log_mixture(white: Tensor) -> Tensor:
    energy = white.square().sum(-1) / 2
    log_wide = math.log(_WIDE_SHARE) - white.shape[-1] * math.log(_WIDE_SCALE)
    return torch.logaddexp(math.log(1 - _WIDE_SHARE) - energy, log_wide - energy / _WIDE_SCALE**2)


class Discrete(Move):
    """Symmetric jumps of a few components of the discrete parts: flips, or steps of a count.

    The number of components that jump is tuned toward 35% acceptance.
    """

    def __init__(self, steps: int = 8) -> None:
        super().__init__(steps)

    def check(self, domain: dict[str, Distribution]) -> None:
        if all(map(is_continuous, domain.values())):
            raise ValueError("moves.Discrete needs a discrete state. Use moves.RandomWalk().")

    def _step(self, walk: Walk) -> None:
        parts = discrete_parts(walk)
        if not parts:
            return
        size = sum(part.event_shape.numel() for part in parts.values())
        # Never every component at once: two-valued ones would then only alternate.
        rate = (walk.tuning["discrete"].exp() / size).clamp(max=0.5)
        state = dict(parts_of(walk.point["state"]))
        for name, part in parts.items():
            state[name] = _jump(state[name], part, rate, walk)
        accepted = walk.consider(walk.with_discrete(whole_of(state)), 0.0)
        walk.tuning["discrete"] = (walk.tuning["discrete"] + accepted - 0.6).clamp(
            0, math.log(size)
        )


def discrete_parts(walk: Walk) -> dict[str, Distribution]:
    """The parts of the walk's state that are random and discrete."""
    return {name: p for name, p in walk.target.domain.items() if support_of(p).is_discrete}


def _jump(value: Tensor, part: Distribution, rate: Tensor, walk: Walk) -> Tensor:
    support = support_of(part)
    noise = torch.rand(value.shape, dtype=rate.dtype, device=value.device)
    if support.event_dim:
        # One-hot vectors and counts with a fixed total: move one unit between two places.
        source = torch.zeros_like(value).scatter(-1, noise.argmin(-1, keepdim=True), 1)
        moved = (
            value - source + torch.zeros_like(value).scatter(-1, noise.argmax(-1, keepdim=True), 1)
        )
        return torch.where((moved >= 0).all(-1, keepdim=True), moved, value)
    normal = torch.randn_like(noise)
    lower, upper = getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)
    if support is constraints.boolean:
        moved = 1 - value
    else:
        reach = 1 + (normal.abs() * walk.spread(value)).floor()
        moved = value + (normal.sign() * reach).to(value.dtype)
        if isinstance(lower, float) and lower == -math.inf:
            lower = None
        if lower is not None and upper is not None:
            moved = (lower + (moved - lower) % (upper - lower + 1)).to(value.dtype)
        elif lower is not None:
            moved = torch.where(moved >= lower, moved, value)
    return torch.where(noise < per_series(rate, value), moved, value)
