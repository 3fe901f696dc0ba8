"""Where to look for a mode that the cloud has lost, and whether there is any sign of one.

Outside its own basin a narrow mode leaves no trace in the density, so only a point that falls in
the basin can find it. Many points are therefore ranked by their heights alone, which is cheap.
"""

import math

import torch
from torch import Tensor

from ..core.cloud import fit_cloud
from ..core.population import Population
from ..core.products import product
from ..core.tree import gather, join
from ..core.weights import uniform_like
from ..moves.chains import Chains, Position, Tuning
from ..moves.metric import Metric
from ..moves.target import Point, Target
from .mixture import Mixture

# The shares of the probes that lie on the cloud's line, on the diagonal, and along an axis.
_LINE, _DIAGONAL, _AXIS = 1 / 16, 1 / 32, 1 / 8
_NARROWEST, _FURTHEST_BACK = 0.3, 0.5
_PARTWAY = 0.29  # Halfway between two modes of a lattice there may be a third.
_DEEP, _SLOPE_ERROR, _WITNESSES = 2.0, 0.01, 2048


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

    def toward(self, chains: Chains, ends: Tensor) -> Tensor:
        """The heights partway along the straight line from ``chains`` to ``ends``."""
        free = chains.free.lerp(chains.coordinates.wrapped(ends, chains.free), _PARTWAY)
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

    def is_rugged(self, chains: Chains, leaders: slice) -> bool:
        """Whether a known point stands above the tangent plane at any of ``chains``.

        None does if the target is log-concave. In a narrow mode's basin the way to the cloud
        mostly leads uphill at first, but the plane is so steep that it passes under other points.
        Each chain is tried against one particle, and the few ``leaders`` against many points.
        """
        heights, slopes = self.heights(chains.position), chains.force(Metric(None))
        own, cloud = (self.cloud.wrapped(x.free) - self.fit.mean for x in (chains, self.cloud))
        rises = (slopes * (cloud.roll(1, 0) - own)).sum(-1)
        if self._has_spike(heights) or _is_above(self._heights.roll(1, 0), heights, rises):
            return True
        others = torch.cat([own[:_WITNESSES], cloud[:_WITNESSES]])
        levels = torch.cat([heights[:_WITNESSES], self._heights[:_WITNESSES]])
        slopes, own, heights = (x[leaders].movedim(0, -1) for x in (slopes, own, heights))
        rises = product(others.movedim(0, -2), slopes).movedim(-2, 0) - (slopes * own).sum(-2)
        return _is_above(levels.unsqueeze(-1), heights, rises)

    def is_parted(self, chains: Chains) -> bool:
        """Whether a deep valley lies between any of ``chains`` and the cloud."""
        heights, ends = self.heights(chains.position), self._heights.roll(1, 0)
        found, least = self.toward(chains, self.cloud.free.roll(1, 0)), heights.minimum(ends)
        return self._has_spike(heights) or bool((found < least - _DEEP - _rounding(least)).any())

    def _has_spike(self, heights: Tensor) -> bool:
        # No log-concave density rises more than D above its mean height.
        return bool((heights > self.level + self.dimensions + 1).any())


def _is_above(levels: Tensor, heights: Tensor, rises: Tensor) -> bool:
    """Whether any of ``levels`` is clearly above a plane that ``rises`` from finite ``heights``."""
    margin = 1 + _rounding(heights) + _SLOPE_ERROR * rises.abs()
    return bool((levels > heights + rises + margin).logical_and(heights.isfinite()).any())


def _rounding(heights: Tensor) -> Tensor:
    return 100 * torch.finfo(heights.dtype).eps * (1 + heights.abs())
