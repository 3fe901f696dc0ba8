"""Metropolis–Hastings moves that need no gradient."""

import math

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..core.tree import align
from ..core.weights import moments
from ..laws.coordinates import is_continuous
from ..laws.parts import parts_of, whole_of
from ..laws.supports import ends_of, support_of
from .base import Move, Tuned
from .chains import Chains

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

    def step(self, chains: Chains) -> None:
        free, metric = chains.free, self.metric(chains)
        log_factor = chains.tuning.random_walk
        sizes = self.sizes(chains, log_factor, optimal_scale(free.shape[-1]))
        rate = chains.metropolis(chains.at(free + sizes * metric.colour(torch.randn_like(free))))
        log_factor = self.retuned(log_factor, rate - 0.35, most=1.0)
        chains.tuning = chains.tuning._replace(random_walk=log_factor)


def optimal_scale(size: int) -> float:
    """The best random-walk step for a Gaussian of ``size`` dimensions, in units of its spread."""
    return 2.38 / math.sqrt(size)


class Independent(Move):
    """Fresh draws from the Gaussian fitted to the cloud, of which a tenth are twice as wide.

    Where the target is close to Gaussian, one evaluation gives a nearly independent particle.
    """

    def __init__(self, steps: int = 2) -> None:
        super().__init__(steps)

    def step(self, chains: Chains) -> None:
        free, metric = chains.free, chains.metric()
        wide = torch.rand_like(free[..., :1]) < _WIDE_SHARE
        white = torch.randn_like(free) * torch.where(wide, _WIDE_SCALE, 1.0)
        log_reverse = _log_mixture(metric.whiten(free)) - _log_mixture(white)
        drawn = metric.unwhiten(white)
        if chains.coordinates.angles:  # On any other turn, the way back has another density.
            turned = (chains.wrapped(drawn) != drawn).any(-1)
            log_reverse = log_reverse.masked_fill(turned, -math.inf)
        rate = chains.metropolis(chains.at(drawn), log_reverse)
        chains.tuning = chains.tuning._replace(independent=rate)


def _log_mixture(white: Tensor) -> Tensor:
    energy = white.square().sum(-1) / 2
    log_wide = math.log(_WIDE_SHARE) - white.shape[-1] * math.log(_WIDE_SCALE)
    return torch.logaddexp(math.log(1 - _WIDE_SHARE) - energy, log_wide - energy / _WIDE_SCALE**2)


class Discrete(Move):
    """Symmetric jumps of a few components of the discrete parts: flips, or steps of a count.

    The number of components that jump is tuned toward 35% acceptance.
    """

    continuous = False

    def __init__(self, steps: int = 8) -> None:
        super().__init__(steps)

    def check(self, domain: dict[str, Distribution]) -> None:
        if all(map(is_continuous, domain.values())):
            raise ValueError("moves.Discrete needs a discrete state. Use moves.RandomWalk().")

    def forward(self, chains: Chains) -> None:
        if _discrete_parts(chains):
            super().forward(chains)

    def step(self, chains: Chains) -> None:
        parts = _discrete_parts(chains)
        size = sum(part.event_shape.numel() for part in parts.values())
        # Never every component at once: two-valued ones would then only alternate.
        rate = (chains.tuning.discrete.exp() / size).clamp(max=0.5)
        state = dict(parts_of(chains.state))
        for name, part in parts.items():
            state[name] = _jump(state[name], part, rate, chains.log_weights)
        candidate = chains.position._replace(point=chains.target.at(whole_of(state)))
        accepted = chains.metropolis(candidate)
        log_factor = (chains.tuning.discrete + accepted - 0.6).clamp(0, math.log(size))
        chains.tuning = chains.tuning._replace(discrete=log_factor)


def _discrete_parts(chains: Chains) -> dict[str, Distribution]:
    return {n: p for n, p in chains.target.domain.items() if support_of(p).is_discrete}


def _jump(value: Tensor, part: Distribution, rate: Tensor, log_weights: Tensor) -> Tensor:
    support = support_of(part)
    noise = torch.rand(value.shape, dtype=rate.dtype, device=value.device)
    if support.event_dim:
        # One-hot vectors and counts with a fixed total: move one unit between two places.
        source = torch.zeros_like(value).scatter(-1, noise.argmin(-1, keepdim=True), 1)
        sink = torch.zeros_like(value).scatter(-1, noise.argmax(-1, keepdim=True), 1)
        moved = value - source + sink
        return torch.where((moved >= 0).all(-1, keepdim=True), moved, value)
    normal = torch.randn_like(noise)
    lower, upper = ends_of(support)
    if support is constraints.boolean:
        moved = 1 - value
    else:
        reach = 1 + (normal.abs() * moments(log_weights.exp(), value)[1].sqrt()).floor()
        moved = value + (normal.sign() * reach).to(value.dtype)
        if isinstance(lower, float) and lower == -math.inf:
            lower = None
        if lower is not None and upper is not None:
            moved = (lower + (moved - lower) % (upper - lower + 1)).to(value.dtype)
        elif lower is not None:
            moved = torch.where(moved >= lower, moved, value)
    return torch.where(noise < align(rate.unsqueeze(0), value), moved, value)
