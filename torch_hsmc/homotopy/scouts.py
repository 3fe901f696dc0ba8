"""Looking for a mode that draws of the base were near, and that the cloud lost on its way.

Tempering leaves a narrow mode almost no mass beside a wide one, so its particles die out, and the
others show nothing amiss. A few of the base's draws therefore climb the target by Newton's method.
The mass around each summit is measured by importance sampling, and set beside the cloud's there.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.cloud import times
from ..core.population import Population
from ..core.tree import align, gather
from ..core.weights import moments, uniform_like
from ..moves.chains import Chains, Position, Tuning
from ..moves.metric import Metric
from ..moves.target import Point, Target

_SCOUTS, _FEWEST_COPIES, _NEWTON_STEPS, _MOST_DIMENSIONS = 8, 32, 6, 100
_PROBE, _DIFFERENCE = 0.02, 0.01  # Of the way to the cloud, and of its standard deviation.
_FLATTEST, _SHARPEST = 1e-4, 1e12
# A region is lost if the cloud has a tenth of its due there, where 20 particles or more are due.
_SHORTFALL, _FEWEST_DUE = 10.0, 20.0


class LostMode(NamedTuple):
    """The heaviest mode that the cloud lacks.

    Attributes:
        shortfall: About how much it would add to log Ẑ, ``(*batch)``; 0 if none was found.
        summit: Where it lies, with a leading dimension of 1.
    """

    shortfall: Tensor
    summit: Point


def find_lost_mode(
    target: Target, start: Point, last: Population, log_mass: Tensor
) -> LostMode | None:
    """From the base's draws ``start``, and the cloud ``last`` that gave log(Ẑ₁/Z₀) = ``log_mass``.

    A target with no valley and no spike to be seen costs one evaluation at N points.
    """
    if not target.differentiable or log_mass.is_meta:
        return None
    draws, cloud = _chains(target, start), _chains(target, last.particles)
    size, dimensions = len(draws.free), draws.coordinates.size
    count = min(_SCOUTS, size // max(dimensions + 1, _FEWEST_COPIES))
    if not count or dimensions > _MOST_DIMENSIONS:
        return None
    places, promise = _screen(draws, cloud)
    promise, chosen = promise.topk(count, 0)
    if not (promise > 0).any():
        return None
    party = _Party(target, start, chosen, places, cloud.free, last.log_weights)
    for _ in range(_NEWTON_STEPS):
        party.climb()
    log_due, held = party.survey()
    due = (log_due - log_mass).exp()
    lost = (promise > 0) & (held * _SHORTFALL < due.clamp(max=1)) & (due * size > _FEWEST_DUE)
    excess = torch.logaddexp(log_due - log_mass, (-held).log1p())
    shortfall, best = torch.where(lost & log_mass.isfinite(), excess, 0.0).max(0, keepdim=True)
    return LostMode(shortfall[0], gather(party.summits(), best))


def _chains(target: Target, point: Point) -> Chains:
    equal = uniform_like(point.log_gain)
    return Chains(target, torch.ones_like(equal[0]), Population(point, equal), Tuning.fresh(equal))


def _screen(draws: Chains, cloud: Chains) -> tuple[Tensor, Tensor]:
    """N places to start from, and a figure for each that is positive if it is worth a scout.

    For a draw, that is how far below both ends the target falls on setting out for a particle of
    the cloud. It never does if it is log-concave, and falls fastest out of a narrow mode. The first
    place is the cloud's centre, which a spike would raise further than a Gaussian's D/2.
    """
    centre, heights = draws.wrapped(cloud.free.mean(0, keepdim=True)), cloud.log_density()
    nearer = draws.free.lerp(draws.wrapped(cloud.free), _PROBE)
    found = draws.log_density(draws.at(torch.cat([centre, nearer[1:]])))
    ends = draws.log_density().minimum(heights)
    depths = ends - 100 * torch.finfo(ends.dtype).eps * (1 + ends.abs()) - found
    spike = found[:1] - heights.amax(0) - draws.coordinates.size / 2
    promise = torch.cat([spike, depths[1:]]).nan_to_num(0.0, 0.0, 0.0)
    return torch.cat([centre, draws.free[1:]]), promise


class _Party:
    """K scouts ``(K, *batch, D)``, which keep to the box that holds the draws and the cloud.

    The target is always given N points, as in the run, so each scout tries M = N // K at a time.
    """

    def __init__(
        self,
        target: Target,
        start: Point,
        chosen: Tensor,
        places: Tensor,
        cloud: Tensor,
        log_weights: Tensor,
    ) -> None:
        self.count, self.copies = len(chosen), len(places) // len(chosen)
        turns = torch.arange(len(places), device=chosen.device) % self.count
        self.chains = _chains(target, gather(start, chosen[turns]))
        places, self.cloud = self.chains.wrapped(places), self.chains.wrapped(cloud)
        self.places, self.weights = gather(places, chosen), log_weights.exp()
        self.scale = moments(self.weights, self.cloud)[1].sqrt().clamp(min=1e-15)
        self.box = torch.cat([places, self.cloud]).aminmax(dim=0)

    def climb(self) -> None:
        """One Newton step, of the best of M lengths."""
        slope, axes, curvatures = self._shape()
        step = self.scale * times(axes, times(axes.mT, slope[None]) / curvatures)
        lengths = 2 * torch.linspace(0, 1, self.copies).to(step) ** 3
        position, heights = self._visit(self.places + align(lengths, step) * step)
        best = heights.argmax(0, keepdim=True).unsqueeze(-1)
        self.places = self._by_scout(position.free).take_along_dim(best, 0)[0]

    def survey(self) -> tuple[Tensor, Tensor]:
        """The target's log-mass in an ellipsoid around each scout, and the cloud's weight in it."""
        _, axes, curvatures = self._shape()
        root, size = curvatures.sqrt(), self.places.shape[-1]
        radius = size + 3 * math.sqrt(2 * size)
        white = torch.randn_like(self.places.expand(self.copies, *self.places.shape))
        drawn = self.places + self.scale * times(axes, white / root)
        position, heights = self._visit(drawn)
        energy = white.square().sum(-1)
        inside = (energy < radius) & (self._by_scout(position.free) == drawn).all(-1)
        log_volume = (math.sqrt(math.tau) * self.scale / root).log().sum(-1)
        log_ratios = torch.where(inside, heights + energy / 2 + log_volume, -math.inf)
        # With the largest ratios capped, the estimate errs low, and raises no false alarm.
        cap = log_ratios.topk(self.copies // 10, 0).values[-1]
        held = []
        for place, turn, factor in zip(self.places, axes, root, strict=True):
            offsets = factor * times(turn.mT, (self.cloud - place) / self.scale)
            held.append((self.weights * (offsets.square().sum(-1) < radius)).sum(0))
        return log_ratios.minimum(cap).logsumexp(0) - math.log(self.copies), torch.stack(held)

    def summits(self) -> Point:
        """The scouts' points, and after them their copies."""
        return self._visit(self.places.expand(self.copies, *self.places.shape))[0].point

    def _shape(self) -> tuple[Tensor, Tensor, Tensor]:
        """In units of ``scale``: the gradient, the Hessian's axes, and its sizes along them."""
        size = self.places.shape[-1]
        shifts = torch.eye(self.copies, size).to(self.places)
        shifts = shifts.reshape(self.copies, *[1] * (self.places.dim() - 1), size)
        nearby = self._padded(self.places + _DIFFERENCE * self.scale * shifts)
        slopes = self.scale * self._by_scout(self.chains.with_force(nearby, Metric(None))[1])
        hessian = ((slopes[:size] - slopes[-1]) / _DIFFERENCE).movedim(0, -1)
        hessian = ((hessian + hessian.mT) / 2).nan_to_num(0.0).clamp(-_SHARPEST, _SHARPEST)
        values, axes = torch.linalg.eigh(hessian)
        return slopes[-1], axes, values.abs().clamp(min=_FLATTEST)

    def _visit(self, points: Tensor) -> tuple[Position, Tensor]:
        """The position at ``points`` ``(M, K, *batch, D)``, and its log-density ``(M, K, ...)``."""
        position = self.chains.at(self._padded(points.nan_to_num(0.0).clamp(*self.box)))
        heights = self.chains.log_density(position).nan_to_num(-math.inf, -math.inf, -math.inf)
        return position, self._by_scout(heights)

    def _padded(self, points: Tensor) -> Tensor:
        rows = points.flatten(0, 1)
        return torch.cat([rows, rows[: len(self.cloud) - len(rows)]])

    def _by_scout(self, rows: Tensor) -> Tensor:
        return rows[: self.copies * self.count].unflatten(0, (self.copies, self.count))
