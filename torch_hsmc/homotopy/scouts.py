"""Finding and weighing the modes of the target, among them any that the cloud lost on its way.

Tempering leaves a narrow mode almost no mass beside a wide one, so its particles die out, and the
others show nothing amiss. If the target looks rugged, N scouts therefore climb it at once. The mass
around each distinct summit is measured by importance sampling, and set beside the cloud's there.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.cloud import Cloud, times
from ..core.devices import wide_dtype
from ..core.tree import align, gather, join, select, tree_map
from ..laws.coordinates import Coordinates
from ..moves.chains import Chains, Position
from ..moves.metric import Metric
from ..moves.target import Point, Target
from .mixture import Mixture, bulk, root_of
from .terrain import Terrain

EARLY_CLOUDS = 8
"""The first clouds of a run are still spread as the base is, and their heights are known."""

_MOST_MODES, _FEWEST_COPIES, _MOST_DIMENSIONS = 16, 32, 100
# In evaluations of the target. The first look costs a few hundredths of the run.
_STAGES_A_BATCH, _MOST_BATCHES, _SECOND_LOOK = 8, 4, 6
_LEADERS, _LEGS, _STEPS_A_LEG, _NEWTON_STEPS = 64, 3, 4, 4
_DIFFERENCE = 0.01  # Of the cloud's standard deviation.
_FLATTEST, _SHARPEST = 1e-4, 1e12
# The cloud lacks a mode if it has under half of its due there, and chance cannot explain that. A
# count of related particles varies about three times as much as one of independent draws.
_SHORTFALL, _CHANCE, _KINSHIP = 2.0, 3.0, 3.0


class Modes(NamedTuple):
    """The K highest modes that were found.

    Attributes:
        mixture: Their Laplace approximations, with the target's mass in the bulk of each, over Z₀.
        summits: Their points ``(K, *batch, *event)``.
        finders: How many scouts reached each, ``(K, *batch)``.
    """

    mixture: Mixture
    summits: Point
    finders: Tensor


def can_search(target: Target, cloud: Point) -> bool:
    """Scouts need a gradient, and a Hessian from one evaluation at N points."""
    dimensions = Coordinates(target.domain).size
    room = len(cloud.log_gain) >= max(dimensions + 1, _FEWEST_COPIES)
    possible = target.differentiable and not cloud.log_gain.is_meta
    return possible and room and dimensions <= _MOST_DIMENSIONS


def find_modes(terrain: Terrain, seen: list[Point], stages: int) -> Modes | None:
    """The modes, or ``None`` if nothing suggests that there are two.

    ``seen`` are the early clouds of a run of that many ``stages``. A log-concave target costs one
    evaluation at N points for each 8 stages, up to four, and one with a gradient.
    """
    cloud, size = terrain.cloud.point, terrain.size
    batches = min(math.ceil(stages / _STAGES_A_BATCH), _MOST_BATCHES)
    best = terrain.shortlist([*seen, cloud, *terrain.probes(batches)], terrain.as_one_mode())
    own = tree_map(lambda leaf: leaf[:: _FEWEST_COPIES // 2], cloud)

    def party(*points: Point) -> Chains:
        return terrain.chains(tree_map(lambda leaf: leaf[:size], join(points)))

    scouts, leaders = party(own, best), slice(len(own.log_gain), len(own.log_gain) + _LEADERS)
    modes = _explore(terrain, scouts) if terrain.is_rugged(scouts, leaders) else None
    if modes is None:
        return None
    # The problem has proved not to be easy, so it is worth a longer look beyond what is now known.
    known = join([modes.mixture, remainder(terrain, modes)])
    best = terrain.shortlist([*seen, best], known)
    for _ in range(_SECOND_LOOK):
        best = terrain.shortlist([best, *terrain.probes(_MOST_BATCHES)], known)
    return _explore(terrain, party(modes.summits, own, best)) or modes


def shortfalls(terrain: Terrain, modes: Modes, log_mass: Tensor) -> Tensor:
    """About how much each mode that the cloud lacks would add to log Ẑ, or 0: ``(K, *batch)``.

    The cloud gave log(Ẑ₁/Z₀) = ``log_mass``.
    """
    held = (terrain.weights.unsqueeze(1) * _members(terrain, modes)).sum(0).clamp(max=1)
    log_due = modes.mixture.log_masses - log_mass
    excess = torch.logaddexp(log_due, (-held).log1p())
    share = (log_due - excess).exp()
    noise = (_KINSHIP * share * terrain.weights.square().sum(0)).sqrt()
    lacking = (log_due.exp() > _SHORTFALL * held) & (share - held > _CHANCE * noise)
    return torch.where(lacking & log_mass.isfinite(), excess, 0.0)


def remainder(terrain: Terrain, modes: Modes) -> Mixture:
    """The cloud's Gaussian, with the mass of the particles that are in none of the ``modes``."""
    whole, outside = terrain.as_one_mode(), ~_members(terrain, modes).any(1)
    return whole._replace(log_masses=whole.log_masses + (terrain.weights * outside).sum(0).log())


def _members(terrain: Terrain, modes: Modes) -> Tensor:
    inside = modes.mixture.holds(terrain.cloud.free, terrain.cloud.coordinates)
    return inside & modes.mixture.log_masses.isfinite()


def _explore(terrain: Terrain, scouts: Chains) -> Modes | None:
    """The modes above the ``scouts``, or ``None`` once all are plainly in the cloud's basin."""
    ascent = _Ascent(terrain, scouts)
    for _ in range(_LEGS):
        for _ in range(_STEPS_A_LEG):
            ascent.step()
        scouts = terrain.chains(ascent.position.point)
        if not terrain.is_parted(scouts):
            return None
    chosen, finders = _distinct(terrain, scouts)
    summits = _Summits(terrain, scouts, chosen)
    for _ in range(_NEWTON_STEPS):
        summits.climb()
    mixture = summits.survey()
    # Scouts that a bend in a ridge had parted may have met since.
    within = mixture.holds(mixture.means, scouts.coordinates)
    order = torch.arange(len(chosen), device=chosen.device)
    same = within & within.transpose(0, 1) & align(order[:, None] < order, within)
    log_masses = mixture.log_masses.masked_fill(same.any(0) | (finders == 0), -math.inf)
    return Modes(mixture._replace(log_masses=log_masses), summits.points(), finders)


class _Ascent:
    """Gradient ascent of N scouts in the cloud's metric, each with a step length of its own.

    Reference: Barzilai and Borwein (1988), *Two-point step size gradient methods*.
    """

    def __init__(self, terrain: Terrain, scouts: Chains) -> None:
        self.terrain, self.scouts = terrain, scouts
        self.position, self.slope = self._visit(scouts.free)
        # This reaches the summit of a mode of the cloud's height and shape, whatever its width.
        rise = (terrain.level - terrain.heights(self.position)).clamp(
            min=0
        ) + terrain.dimensions / 2
        self.length = (2 * rise / self.slope.square().sum(-1)).nan_to_num(0.0, 0.0)

    def step(self) -> None:
        terrain, old = self.terrain, self.slope
        way = terrain.fit.colour(self.length.unsqueeze(-1) * old)
        position, slope = self._visit(self.position.free + way)
        higher = terrain.heights(position) > terrain.heights(self.position)
        bend = 1 - (slope * old).sum(-1) / old.square().sum(-1)
        factor = 1 / bend.nan_to_num(1.0).clamp(1 / 4, 100)
        self.length = self.length * torch.where(higher, factor, factor.clamp(max=1 / 3))
        self.position = select(higher, position, self.position)
        self.slope = select(higher, slope, old)

    def _visit(self, free: Tensor) -> tuple[Position, Tensor]:
        position, force = self.scouts.with_force(self.terrain.inside(free), Metric(None))
        return position, self.terrain.fit.pull(force)


def _distinct(terrain: Terrain, scouts: Chains) -> tuple[Tensor, Tensor]:
    """The highest scout of each basin ``(K, *batch)``, and how many scouts each basin has."""
    heights, dimensions = terrain.heights(scouts.position), terrain.dimensions
    # A mode this low would have to be 20 times wider than the cloud, in every direction, to count.
    left = heights > terrain.level - 3 * dimensions - 20
    chosen, finders = [], []
    for _ in range(min(_MOST_MODES, terrain.size // max(dimensions + 1, _FEWEST_COPIES))):
        best = heights.masked_fill(~left, -math.inf).argmax(0, keepdim=True)
        joined = terrain.toward(scouts, gather(scouts.free, best)) > heights - 0.1
        joined = joined.scatter(0, best, True) & left
        chosen.append(best[0])
        finders.append(joined.sum(0))
        left = left & ~joined
        if not left.any():
            break
    return torch.stack(chosen), torch.stack(finders)


class _Summits:
    """K scouts ``(K, *batch, D)`` near their summits. Each tries M = N // K points at a time."""

    def __init__(self, terrain: Terrain, scouts: Chains, chosen: Tensor) -> None:
        self.terrain, self.count, self.copies = terrain, len(chosen), terrain.size // len(chosen)
        turns = torch.arange(terrain.size, device=chosen.device) % self.count
        self.chains = terrain.chains(gather(scouts.point, chosen[turns]))
        self.places, self.scale = gather(scouts.free, chosen), terrain.fit.root.norm(dim=-1)

    def climb(self) -> None:
        """One Newton step, of the best of M lengths."""
        slope, axes, curvatures = self._shape()
        step = self.scale * times(axes, times(axes.mT, slope[None]) / curvatures)
        lengths = 2 * torch.linspace(0, 1, self.copies).to(step) ** 3
        position, heights = self._visit(self.places + align(lengths, step) * step)
        best = heights.argmax(0, keepdim=True).unsqueeze(-1)
        self.places = self._by_scout(position.free).take_along_dim(best, 0)[0]

    def survey(self) -> Mixture:
        """The Laplace approximation at each scout, with the target's mass in its bulk."""
        _, axes, curvatures = self._shape()
        factor = (self.scale.unsqueeze(-1) * axes * curvatures.rsqrt().unsqueeze(-2)).to(
            wide_dtype(axes.device)
        )
        laplace = Cloud(self.places, root_of(factor @ factor.mT).to(axes))
        white = torch.randn_like(self.places.expand(self.copies, *self.places.shape))
        drawn = self.places + laplace.colour(white)
        reached = self.terrain.inside(drawn)
        reached = self.chains.coordinates.wrapped(reached, self.places)
        kept = bulk(white) & ((reached - drawn).abs() <= 1e-4 * self.scale).all(-1)
        log_ratios = torch.where(kept, self._visit(drawn)[1] - laplace.log_prob(drawn), -math.inf)
        # With the largest ratios capped, the estimate errs low, and raises no false alarm.
        cap = log_ratios.topk(self.copies // 10, 0).values[-1]
        log_masses = log_ratios.minimum(cap).logsumexp(0) - math.log(self.copies)
        return Mixture(*laplace, log_masses.nan_to_num(-math.inf, -math.inf, -math.inf))

    def points(self) -> Point:
        position = self._visit(self.places.expand(self.copies, *self.places.shape))[0]
        return tree_map(lambda leaf: leaf[: self.count], position.point)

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
        """The position at ``points`` ``(M, K, *batch, D)``, and its heights ``(M, K, *batch)``."""
        position = self.chains.at(self._padded(self.terrain.inside(points)))
        return position, self._by_scout(self.terrain.heights(position))

    def _padded(self, points: Tensor) -> Tensor:
        rows = points.flatten(0, 1)
        return torch.cat([rows, rows[: self.terrain.size - len(rows)]])

    def _by_scout(self, rows: Tensor) -> Tensor:
        return rows[: self.copies * self.count].unflatten(0, (self.copies, self.count))
