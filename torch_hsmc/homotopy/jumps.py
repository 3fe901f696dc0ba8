"""Following the same path again, with jumps that keep every known mode supplied with particles.

The jumps are Metropolis–Hastings steps, so the Gaussians need only be roughly right. Reference:
Tjelmeland and Hegstad (2001), *Mode jumping proposals in MCMC*.
"""

import math

import torch
from torch import Tensor

from ..core.cloud import Cloud, fit_cloud
from ..core.tree import join, select
from ..core.weights import uniform_like
from ..moves.base import Move
from ..moves.chains import Chains
from ..schedules import Adaptive
from .annealing import Annealer
from .mixture import Mixture
from .scouts import Modes, remainder
from .terrain import Terrain

_GRID = (0.2, 0.4, 0.6, 0.8, 1.0)
# A mode that ends with this share starves if, on the way, it is due under a fifth of that and
# under 50 particles.
_NOTABLE, _FAMINE, _FEWEST_DUE = 0.05, 5.0, 50.0
_NEGLIGIBLE, _MOST_ADDED_STAGES = 0.002, 200
_LARGEST_RISE = 0.4  # Of a log-share. With more, the first few particles look like a heavy tail.


class Jump(Move):
    """Independence proposals from the ``mixture`` as it is at each stage, on the way from ``base``.

    Half of them choose a mode by its mass, and half choose evenly.
    """

    def __init__(self, mixture: Mixture, base: Cloud) -> None:
        super().__init__(steps=2)
        self.mixture, self.base = mixture, base

    def step(self, chains: Chains) -> None:
        mixture, coordinates = self.mixture.tempered(self.base, chains.h), chains.coordinates
        present = self.mixture.log_masses.isfinite()
        chances = (mixture.log_masses.exp() + present / present.sum(0)) / 2
        mixture = mixture._replace(log_masses=chances.log())
        lot, white = torch.rand_like(chains.log_weights), torch.randn_like(chains.free)
        drawn, turned = chains.free, torch.zeros_like(lot, dtype=torch.bool)
        for each, start in zip(mixture.gaussians(), chances.cumsum(0) - chances, strict=True):
            own = each.mean + each.colour(white)
            # On any other turn of an angle, the way back has another density.
            beyond = (coordinates.wrapped(own, each.mean) != own).any(-1)
            drawn, turned = select(lot >= start, own, drawn), select(lot >= start, beyond, turned)
        back, forth = (mixture.log_density(x, coordinates) for x in (chains.free, drawn))
        chains.metropolis(chains.at(drawn), (back - forth).masked_fill(turned, -math.inf))


class _Capped(Adaptive):
    """The steps of ``schedule``, but none above ``longest`` ``(*batch)``."""

    def __init__(self, schedule: Adaptive, longest: Tensor) -> None:
        super().__init__(schedule.ess, schedule.max_stages + _MOST_ADDED_STAGES)
        self.schedule, self.longest = schedule, longest

    def forward(self, h: Tensor, log_weights: Tensor, log_gain: Tensor) -> Tensor:
        return self.schedule(h, log_weights, log_gain).minimum(h + self.longest)


def is_starved(terrain: Terrain, modes: Modes, log_mass: Tensor) -> Tensor:
    """Whether tempering leaves a notable mode too few particles to weigh it by, ``(*batch)``.

    This does not ask how the run fared, so that lucky runs are not kept and unlucky ones replaced.
    """
    shares = _log_shares(modes.mixture, _base_of(terrain)).exp()
    least = shares.amin(0)
    notable = (modes.mixture.log_masses - log_mass).exp().minimum(shares[-1]) > _NOTABLE
    scarce = (least * _FAMINE < shares[-1]) & (least * terrain.size < _FEWEST_DUE)
    # Whatever the base's shape, Hölder's inequality lets no share grow by more than e^L / Z.
    possible = modes.summits.log_gain - log_mass > math.log(_FAMINE)
    return (notable & scarce & possible).any(0)


def with_jumps(annealer: Annealer, terrain: Terrain, modes: Modes) -> Annealer:
    """The adaptive ``annealer``, with jumps among the ``modes`` before each of its moves."""
    assert isinstance(annealer.schedule, Adaptive)
    mixture, base = join([modes.mixture, remainder(terrain, modes)]), _base_of(terrain)
    slight = ~(mixture.log_masses.softmax(0) > _NEGLIGIBLE)
    mixture = mixture._replace(log_masses=mixture.log_masses.masked_fill(slight, -math.inf))
    # The weights cannot show that a mode with no particles is growing. So that it gets some before
    # it matters, no step may raise a mode's share by much.
    rates = _log_shares(mixture, base).diff(dim=0).nan_to_num(0.0, 0.0, 0.0) * len(_GRID)
    longest = 1 / (rates.amax((0, 1)) / _LARGEST_RISE).clamp(1, _MOST_ADDED_STAGES)
    schedule, moves = _Capped(annealer.schedule, longest), [Jump(mixture, base), annealer.move]
    return Annealer(schedule, moves, annealer.resampler, annealer.threshold)


def _base_of(terrain: Terrain) -> Cloud:
    return fit_cloud(terrain.draws, uniform_like(terrain.weights))


def _log_shares(mixture: Mixture, base: Cloud) -> Tensor:
    """At each h of the grid, ``(G, K, *batch)``."""
    return torch.stack([mixture.tempered(base, base.mean.new_tensor(h)).log_masses for h in _GRID])
