"""What iterated filtering works on: the data, the domain of θ, and filters at given θ."""

import math
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import forked_random
from ..core.faults import InferenceWarning
from ..core.population import Population
from ..core.tree import Tree, leaves, tree_map
from ..core.weights import median
from ..data.series import Series
from ..data.tables import Data
from ..engines.native.runner import Programs
from ..filters.base import Filter
from ..filters.recording import Outputs
from ..filters.results import FilterResult
from ..filters.state import FilterState
from ..laws.bijections import Bounded
from .posterior import REFUSALS, Posterior
from .prior import Prior
from .swarm import POINTS, Motion, SwarmFilter, Walk, require_plain

_SURVEY, _PROBES, _GLANCE = 255, 32, 4
_PARTICLES_AT_ONCE = 2**18
_WIDENINGS, _FELT = (1.0, 4.0, 16.0, 64.0, 256.0, 1024.0, 4096.0), 1.0
_LOG_REACH = 3.0
"""A log or a logit has no units, so one length of walk suits all."""


class Estimate(NamedTuple):
    """The log of the mean of several runs' Ẑ at each of M points, and its standard error."""

    log_likelihood: Tensor
    standard_error: Tensor


class Likelihood:
    """The likelihood of θ given series that share it, in the free coordinates of a prior.

    Attributes:
        centre, spread: The prior's, ``(D,)``, by its quartiles.
        low, high: The box ``(D,)`` beyond which floats cannot tell values of θ apart.
        lengths: The number of steps in each series.
        early: The coordinates that move only at the start of a series.
    """

    def __init__(
        self,
        build: Callable[[Tree], Filter],
        prior: Prior,
        data: tuple[Data, Data, Data],
        candidates: Tensor,
        initial_parameters: Collection[str] | None,
    ) -> None:
        self.build, self.prior, self.data = build, prior, data
        self.posterior = Posterior(build, prior, data, candidates)
        self.low, self.high = _box(prior)
        draws = prior.sample(_SURVEY).clamp(self.low, self.high)
        lower, self.centre, upper = draws.nanquantile(draws.new_tensor([0.25, 0.5, 0.75]), 0)
        self.spread = (upper - lower) / 1.35
        self.template = require_plain(self.filter_at(self.posterior.sound))
        self.num_particles = self.template.num_particles
        self.series = self.template.prepare(*data)
        active, count = self.series.rows.active, math.prod(self.series.layout.batch)
        self.lengths = [self.series.steps] * count
        if active is not None:
            self.lengths = active.sum(0).flatten().tolist()
        self._units = self._split()
        # They last for one search, in which build is one function of θ, as it is for PMMH.
        self._programs: Programs = {}
        if initial_parameters is None:
            self.early = self._find_early(draws)
        else:
            self.early = {i for name in initial_parameters for i in self.indices(name)}

    def indices(self, name: str) -> range:
        """The coordinates of one parameter."""
        sizes = [shape.numel() for shape in self.prior.coordinates.shapes.values()]
        place = list(self.prior.parts).index(name)
        return range(sum(sizes[:place]), sum(sizes[: place + 1]))

    def values(self, points: Tensor) -> Tree:
        """θ at ``points`` ``(..., D)``, with each angle on its prior's turn."""
        return self.prior.values(self.prior.coordinates.wrapped(points))

    def filter_at(self, points: Tensor) -> Filter:
        """The filter that ``build`` makes of ``points`` ``(..., D)``."""
        return self.build(self.values(points))

    def accepts(self, point: Tensor) -> bool:
        """Whether ``build`` takes this point."""
        try:
            self.filter_at(point)
        except REFUSALS:
            return False
        return True

    def widen(self, point: Tensor) -> None:
        """Raise each :attr:`spread` until such a step from ``point`` changes the likelihood.

        Under a far narrower prior the walk would feel no slope, and seem to have converged.
        """
        rungs = self.spread * point.new_tensor(_WIDENINGS).unsqueeze(-1)
        tried = (point + rungs.diag_embed()).clamp(self.low, self.high).flatten(0, 1)
        heights = self.estimate(torch.cat([point[None], tried]), 1).log_likelihood
        felt = ~((heights[1:] - heights[0]).abs() < _FELT).reshape(rungs.shape)
        self.spread = rungs.gather(0, felt.int().argmax(0, keepdim=True))[0]

    def reach(self, centres: Tensor) -> Tensor:
        """The longest walk ``(D,)`` for a pass: the prior's spread, or more if the starts left."""
        away = self.prior.coordinates.wrapped(centres, self.centre) - self.centre
        reach = (2 * self.spread).maximum(3 * median(away).abs())
        return reach.masked_fill(self.low.isfinite(), _LOG_REACH)

    def redrawn(self, swarm: Tensor, where: Tensor) -> Tensor:
        """``swarm`` ``(N, M, D)``, with some of its values ``where`` ``(M, D)`` drawn afresh."""
        draws = self.prior.sample(len(swarm)).clamp(self.low, self.high).unsqueeze(1)
        draws = self.prior.coordinates.wrapped(draws.expand_as(swarm), swarm[0])
        chance = 0.5 * where / where.sum(-1, keepdim=True).clamp(min=1)
        chosen = (torch.rand_like(swarm) < chance) & draws.isfinite()
        return torch.where(chosen, draws, swarm)

    def estimate(self, points: Tensor, runs: int) -> Estimate:
        """From fresh runs of the unperturbed filter at ``points`` ``(M, D)``."""
        every = self.prior.coordinates.wrapped(points).repeat(runs, 1)
        size = max(_PARTICLES_AT_ONCE // (self.num_particles * len(self.lengths)), len(points))
        found = [self._evaluate(some) for some in every.split(size)]
        # Each series' Ẑ is averaged alone, since their product is far noisier.
        log_z = torch.cat(found).reshape(runs, len(points), -1)
        log_mean = log_z.logsumexp(0) - math.log(runs)
        variance = ((log_z - log_mean).exp() - 1).square().sum((0, 2)) / (runs * max(runs - 1, 1))
        error = variance.sqrt().nan_to_num(math.inf, math.inf)
        return Estimate(log_mean.sum(-1).to(points.dtype), error.to(points.dtype))

    def sweep(
        self, index: int, swarm: Tensor, walk: Walk, fallback: Tensor
    ) -> tuple[Population, Tensor, Tensor]:
        """Carry ``swarm`` ``(N, M, D)`` through one series.

        ``fallback`` has a point for each particle that the model is known to take.

        Returns:
            The weighted swarm, its mean ``(M, T, D)`` and the log-factors ``(M, T)``.
        """
        series, column = self._units[index]
        (size, count, _), batch = swarm.shape, series.layout.batch
        ones = (1,) * len(batch)
        first, later = (root.unflatten(0, (count, *ones)) for root in walk[:2])
        swarm, fallback = (
            points.unflatten(1, (count, *ones)).expand(size, count, *batch, -1)
            for points in (swarm, fallback)
        )
        motion = Motion(lambda: walk.move(swarm, first), walk.move, later, self._programs)
        result = self._run(series.repeated(count), fallback, motion, may_compile=True)
        assert result.state.population is not None
        particles, log_weights = result.state.population
        cloud = Population(particles[POINTS], log_weights)
        at: Tree = (slice(None), *column)
        cloud = tree_map(lambda leaf: leaf[(slice(None), *at)], cloud)
        return cloud, result.diagnostics["centre"][at], result.log_factors[at]

    def _run(
        self,
        series: Series,
        swarm: Tensor,
        motion: Motion,
        may_compile: bool = False,
    ) -> FilterResult:
        swarm_filter = SwarmFilter(self.template, self.filter_at, swarm, motion)
        if may_compile:
            swarm_filter = swarm_filter.variant(compiler=self.template.compiler.without_inductor())
        return swarm_filter.run(series.resized(len(swarm)), FilterState(), Outputs(moments=False))

    def _evaluate(self, points: Tensor) -> Tensor:
        """log Ẑ of each series, ``(M, *batch)``."""
        members = self.posterior.advance(self.posterior.begin(points), self.posterior.steps)
        assert members.state.total is not None
        return members.state.total

    def _split(self) -> list[tuple[Series, tuple[int, ...]]]:
        """Each series as a run's data, with its place in that run's batch.

        A model that holds constants of each series cannot be run on one alone. Then all are run,
        and one is read.
        """
        whole = self.template.bind(self.series, FilterState())
        (layout, rows), units = whole, []
        places = [tuple(i) for i in torch.ones(layout.batch, device="cpu").nonzero().tolist()]
        try:
            y, inputs = (tree_map(lambda x: x[:, *places[0]], x) for x in (rows.y, rows.inputs))
            alone = self.template.variant(validate=False).prepare(y, inputs).layout
        except (*REFUSALS, IndexError):
            alone = layout
        for place, length in zip(places, self.lengths, strict=True):
            if alone.batch:
                units.append((whole.window(0, length), place))
                continue
            own = rows._replace(t=rows.y, active=None)  # t has no batch to index.
            own = tree_map(lambda leaf, at=place: leaf[:, *at], own)._replace(t=rows.t)
            units.append((Series(alone, own).window(0, length), ()))
        return units

    def _find_early(self, draws: Tensor) -> set[int]:
        """The coordinates that make no difference if they change after the first step.

        Runs with the same noise are compared, since a derivative would miss a ``round``.
        """
        whole = self.template.bind(self.series, FilterState()).window(0, max(self.lengths))
        sound = self.posterior.sound
        usable = [point for point in draws[: 4 * _PROBES] if self.accepts(point)] or [sound]
        # Half the probes lie near the centre, for a vague prior's draws may all overflow.
        near = sound + (self.spread / 10).clamp(max=0.5) * torch.randn_like(draws[:_PROBES])
        points = torch.stack([*usable[:_PROBES], *filter(self.accepts, near)])
        lead = (len(points), 1, *(1,) * len(whole.layout.batch))
        swarm = points.reshape(*lead, -1).expand(-1, 1, *whole.layout.batch, -1)

        def outcome(changed: Collection[int], steps: int, always: bool = False) -> list[Tensor]:
            mask = swarm.new_tensor([i in changed for i in range(swarm.shape[-1])]) > 0
            # From the start on, rolled values might be the same cloud in another order.
            other = torch.where(mask, sound if always else swarm.roll(1, 0), swarm)
            motion = Motion(lambda: other if always else swarm, lambda _, given: given, other, {})
            with forked_random(swarm.device):
                result = self._run(
                    whole.window(0, steps).repeated(1), sound.expand_as(swarm), motion
                )
            seen = [result.log_factors, result.ess, *leaves(result.particles)]
            return [leaf.nan_to_num() for leaf in seen]

        early = set(range(swarm.shape[-1]))
        for steps in (_GLANCE, whole.steps):
            if early:
                plain = outcome((), steps)
                early = {i for i in early if all(map(torch.equal, plain, outcome([i], steps)))}
        idle = [
            name
            for name in (self.prior.parts if self.template.validate else ())
            if early >= set(own := self.indices(name))
            and all(map(torch.equal, plain, outcome(own, whole.steps, always=True)))
        ]
        # If none makes a difference, the model is on a plateau or at fault, as the search will say.
        if 0 < len(idle) < len(self.prior.parts):
            warnings.warn(
                f"The parameter {idle[0]!r} makes no difference to the filter at any value that "
                "was tried, so its estimate may mean nothing. Use it in build, or take it out of "
                "the prior.",
                InferenceWarning,
                stacklevel=2,
            )
        return early


def _box(prior: Prior) -> tuple[Tensor, Tensor]:
    coordinates, frame = prior.coordinates, prior.frame
    bounded = [
        isinstance(coordinates.maps[name], Bounded)
        for name, shape in coordinates.shapes.items()
        for _ in range(shape.numel())
    ]
    far = frame.zeros().new_tensor([[-math.inf], [math.inf]])
    mask = far.new_tensor(bounded) > 0
    ends = coordinates.to_vector(prior.values(torch.where(mask, far.nan_to_num(), 0.0)))
    low, high = torch.where(mask, ends, far)
    return low, high
