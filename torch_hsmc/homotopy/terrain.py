"""Where to look for a mode that the cloud has lost, and whether there is any sign of one.

Outside its own basin a narrow mode leaves no trace in the density, so only a point that falls in
the basin can find it. Many points are therefore ranked by their heights alone, which is cheap.
"""

import math

import torch
from torch import Tensor

from ..core.cloud import fit_cloud
from ..core.population import Population
from ..core.tree import gather, join
from ..core.weights import uniform_like
from ..moves.chains import Chains, Position, Tuning
from ..moves.target import Point, Target
from .mixture import Mixture

# The shares of the probes that lie on the cloud's line, on the diagonal, and along an axis.
_LINE, _DIAGONAL, _AXIS = 1 / 16, 1 / 32, 1 / 8
_NARROWEST, _FURTHEST_BACK = 0.3, 0.5
_SETTING_OUT, _PARTWAY = 0.02, 0.29  # Halfway between two modes of a lattice there may be a third.
_DEEP = 2.0


class Terrain:
    """The target in unconstrained space, as the base's draws and the final cloud show it.

    The target is always given N points, as in the run, from the box that holds those two sets.

    Attributes:
        cloud: The final cloud.
        fit: Its Gaussian.
        level: Its mean height ``(*batch)``. A height is a log-density of the target.
        draws: The coordinates of the base's draws.
    """

    def __init__(self, target: Target, start: Point, last: Population) -> None:
        self.target, self.weights = target, last.log_weights.exp()
        self.cloud = cloud = self.chains(last.particles)
        self.size, self.dimensions = len(cloud.free), cloud.coordinates.size
        self.draws = cloud.wrapped(self.chains(start).free)
        self.fit = fit_cloud(cloud.free, last.log_weights, self.draws.std(0))
        self._heights = self.heights(cloud.position)
        self.level = (self.weights * self._heights.nan_to_num(neginf=0.0)).sum(0)
        self._box = torch.cat([self.draws, cloud.free]).aminmax(dim=0)

    def chains(self, point: Point) -> Chains:
        """Chains at ``point``, which lend it their coordinates and keep its discrete parts."""
        equal = uniform_like(point.log_gain)
        h = torch.ones_like(equal[0])
        return Chains(self.target, h, Population(point, equal), Tuning.fresh(equal))

    def inside(self, free: Tensor) -> Tensor:
        return self.cloud.wrapped(free.nan_to_num(0.0)).clamp(*self._box)

    def heights(self, position: Position) -> Tensor:
        return self.cloud.log_density(position).nan_to_num(-math.inf, -math.inf, -math.inf)

    def toward(self, chains: Chains, ends: Tensor, share: float = _PARTWAY) -> Tensor:
        """The heights at ``share`` of the straight way from ``chains`` to ``ends``."""
        free = chains.free.lerp(chains.coordinates.wrapped(ends, chains.free), share)
        return self.heights(chains.at(self.inside(free)))

    def as_one_mode(self) -> Mixture:
        """The cloud's Gaussian, at the cloud's level."""
        log_mass = self.level - (self.weights * self.fit.log_prob(self.cloud.free)).sum(0)
        return Mixture(self.fit.mean[None], self.fit.root[None], log_mass[None])

    def probes(self, batches: int) -> list[Point]:
        """That many sets of N new points, where a second mode is likelier than under the base.

        A narrow mode's basin is widest on the side away from the cloud, and a base is usually
        wider than the modes are apart. So most are draws of the base, shrunk and pushed away from
        the cloud. The others look for the modes that symmetry gives: on the line from the cloud
        through the base's centre, at one quantile of every component, or along an axis from the
        cloud. The first is the cloud's centre, where a spike may stand.
        """
        count, ordered = batches * self.size, self.draws.sort(0).values

        def any_of(rows: Tensor) -> Tensor:
            return rows[torch.randint(len(rows), (count,), device=rows.device)]

        centre, draws = ordered[self.size // 2], any_of(self.draws)
        kind, first, second = torch.rand(3, *draws.shape[:-1], 1).to(draws)
        near = any_of(self.cloud.free).lerp(self.fit.mean, second)
        # The difference of two draws has the base's shape, and there are N² of them.
        spread = (draws - any_of(self.draws)) * _NARROWEST**first / math.sqrt(2)
        free = centre + spread - _FURTHEST_BACK * second * (near - centre)
        lots = torch.rand_like(draws)
        redrawn = lots <= lots.amin(-1, keepdim=True).clamp(min=1 / self.dimensions)
        free = torch.where(kind < _AXIS, torch.where(redrawn, draws, near), free)
        free = torch.where(kind > 1 - _LINE - _DIAGONAL, any_of(ordered), free)
        free = torch.where(kind > 1 - _LINE, near.lerp(centre, 3 * first), free)
        free[0] = self.fit.mean
        return [self.cloud.at(each).point for each in self.inside(free).split(self.size)]

    def shortlist(self, points: list[Point], known: Mixture) -> Point:
        """The N ``points`` that stand highest above the ``known`` modes, for their distance."""
        pool = self.chains(join(points))
        expected = known.log_density(pool.free, pool.coordinates)
        depth = (self.level - expected).clamp(min=0) + self.dimensions
        surprise = ((self.heights(pool.position) - expected) / depth).nan_to_num(-math.inf)
        return gather(pool.point, surprise.topk(self.size, 0).indices)

    def is_rugged(self, chains: Chains) -> bool:
        """Whether any of ``chains`` is slow to rise, or falls, on setting out for the cloud.

        A log-concave target rises at least as fast as the chord, so it never is.
        """
        heights, ends = self.heights(chains.position), self._heights.roll(1, 0)
        found = self.toward(chains, self.cloud.free.roll(1, 0), _SETTING_OUT)
        chord = _SETTING_OUT * (ends - heights).clamp(min=0)
        # Heavy tails are slow everywhere, so the measure is the usual pace.
        pace = ((found - heights) / chord).masked_fill(chord == 0, math.nan).nanmedian(0).values
        due = (pace / 3).nan_to_num(0.0).clamp(0, 2 / 3) * chord
        return self._stands_out(heights, heights.minimum(ends) + due, found)

    def is_parted(self, chains: Chains) -> bool:
        """Whether a deep valley lies between any of ``chains`` and the cloud."""
        heights, ends = self.heights(chains.position), self._heights.roll(1, 0)
        found = self.toward(chains, self.cloud.free.roll(1, 0))
        return self._stands_out(heights, heights.minimum(ends) - _DEEP, found)

    def _stands_out(self, heights: Tensor, least: Tensor, found: Tensor) -> bool:
        rounding = 100 * torch.finfo(least.dtype).eps * (1 + least.abs())
        # No log-concave density rises more than D above its mean height, as a spike does.
        spike = heights > self.level + self.dimensions + 1
        return bool((spike | (found < least - rounding)).any())
