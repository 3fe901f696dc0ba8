"""The filter that iterated filtering repeats, in which each particle carries its own θ."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..conditional import RaoBlackwellisedFilter
from ..core.cloud import times
from ..core.population import Population
from ..core.tracing import tracing
from ..core.tree import Tree, align, select
from ..core.weights import average
from ..data.series import Row, Series
from ..engines.native.recipe import Measures, Outcome, Recipe
from ..engines.native.runner import Programs
from ..engines.native.trace import Unsupported
from ..filters.base import Filter, Mutation, Policy
from ..filters.native import NativeSteps, require_described
from ..filters.particle import ParticleFilter
from ..filters.recording import Carry, Record
from ..filters.state import FilterState
from ..models.step import Step
from .posterior import REFUSALS

T = TypeVar("T")

POINTS = "points"
"""The entry of a particle that holds its θ, in free coordinates."""

_HALVINGS = 5


class Walk(NamedTuple):
    """A Gaussian random walk in free coordinates, which stays in a box.

    Attributes:
        first: A root ``(*batch, D, D)`` of the covariance of the step before the first observation.
        later: The same for each later step.
        low, high: The box, ``(D,)``.
    """

    first: Tensor
    later: Tensor
    low: Tensor
    high: Tensor

    def move(self, points: Tensor, root: Tensor) -> Tensor:
        """``points`` ``(N, *batch, D)`` after a step whose covariance has this ``root``."""
        return (points + times(root, torch.randn_like(points))).clamp(self.low, self.high)


class Motion(NamedTuple):
    """How each particle's θ moves in one run.

    Attributes:
        first: Gives the points ``(N, *batch, D)`` of the first step.
        later: From the last points and ``given`` to the next.
        given: It reaches ``later`` as a covariate, so that one native program suits any value.
        programs: Shared by the runs whose ``later`` differs in ``given`` alone.
    """

    first: Callable[[], Tensor]
    later: Callable[[Tensor, Tensor], Tensor]
    given: Tensor
    programs: Programs


class SwarmSteps(NativeSteps):
    """On the native engine, a pass that the model refuses any θ of is taken again eagerly."""

    owner: "SwarmFilter"

    def __call__(self, carry: Carry | None, rows: Row, done: int) -> tuple[Carry, Record] | None:
        # The first step reads the whole swarm, which a trace of a few particles cannot.
        return None if carry is None else super().__call__(carry, rows, done)

    def recipe(self) -> Recipe:
        return super().recipe()._replace(trusts_checks=True)

    def programs(self) -> Programs:
        return self.owner.motion.programs

    def measure(self, particles: Tree, size: int) -> Measures:
        found = super().measure(particles, size)
        return found._replace(
            averaged={**found.averaged, "centre": self.unpacked(particles)[0][POINTS]}
        )

    def record(self, outcome: Outcome, rows: Row) -> Record:
        centre = outcome.measures.averaged["centre"]
        return super().record(outcome, rows)._replace(diagnostics={"centre": centre})


class SwarmFilter(Filter):
    """Select as ``template`` does, move each particle's θ, and mutate with the filter of that θ.

    A particle at which the model gives NaN or infinity gets no weight. ``diagnostics["centre"]``
    is the mean of θ at each step.

    Args:
        template: A filter that ``build`` made.
        build: From points ``(N, *batch, D)`` to the filter that has each particle's own θ.
        swarm: The points before the first step, which the model must take.
        motion: How the points move.
    """

    native_steps = SwarmSteps

    def __init__(
        self,
        template: Filter,
        build: Callable[[Tensor], Filter],
        swarm: Tensor,
        motion: Motion,
    ) -> None:
        super().__init__(template.model, len(swarm), validate=False)
        self.template, self.build, self.swarm, self.motion = template, build, swarm, motion

    def bind(self, series: Series, state: FilterState) -> Series:
        given = self.motion.given.expand(series.steps, *self.motion.given.shape)
        return series.with_features({"own": series.rows.features, "given": given})

    def select(self, population: Population, step: Step) -> tuple[Population, Tensor | None]:
        if getattr(self.template, "lookahead", None) is None:
            return self.template.select(population, _step_of(self.template, step))
        own = self.build(population.particles[POINTS])
        return own.select(population, _step_of(own, step))

    def policy(self) -> Policy:
        require_described(self.template)
        policy = self.template.policy()
        if policy.tilts:
            raise Unsupported("each particle's look-ahead needs its own parameters")
        return policy

    def mutate(self, parents: dict[str, Tensor], step: Step) -> Mutation:
        def mutated(points: Tensor) -> Mutation:
            # Building is far cheaper than mutating, and is where most refusals come from.
            points, own = with_retreat(self.build, points, before)
            particles, log_gain, _ = own.mutate(parents, _step_of(own, step))
            sound = log_gain.nan_to_num(-math.inf, -math.inf, -math.inf)
            return Mutation({**particles, POINTS: points}, sound)

        if POINTS in parents:
            before = parents[POINTS]
            moved = self.motion.later(before, step.row.features["given"])
        else:
            before, moved = self.swarm, self.motion.first()
        return with_retreat(mutated, moved, before)[1]

    def advance(
        self, population: Population | None, step: Step
    ) -> tuple[Population, Tensor, Tensor | None]:
        after, log_factor, ancestors = super().advance(population, step)
        step.diagnostics["centre"] = average(after.log_weights.exp(), after.particles[POINTS])
        return after, log_factor, ancestors


def _step_of(own: Filter, step: Step) -> Step:
    """A swarm's ``step``, with the model and the features of one of ``build``'s filters."""
    return Step(own.model, step.layout, step.row._replace(features=step.row.features["own"]))


def require_plain(template: Filter) -> Filter:
    """``template``, if its step is a selection of whole particles and then a mutation."""
    steps = (Filter.advance, ParticleFilter.advance, RaoBlackwellisedFilter.advance)
    if type(template).advance not in steps:
        raise TypeError(
            f"IF2 gives each particle its own parameters, and a {type(template).__name__} does not "
            "move each particle alone. Have build return a ParticleFilter or a "
            "RaoBlackwellisedFilter."
        )
    if not template.keeps_lineage:
        raise ValueError(
            "IF2 gives each particle its own parameters, which a filter's move=, or a gradient= "
            "that blends particles, would mix up. Leave that argument out in build."
        )
    return template


def with_retreat(attempt: Callable[[Tensor], T], new: Tensor, old: Tensor) -> tuple[Tensor, T]:
    """``new`` and ``attempt(new)``, where the particles that it refuses go back to ``old``.

    One value fails a whole batch, and to find each would take thousands of attempts. So a start
    that has any holds back as many of its outermost particles as it must.
    """
    try:
        return new, attempt(new)
    except torch.linalg.LinAlgError:
        raise  # The loop repeats the step, with NaN for the matrices that failed.
    except REFUSALS:
        if tracing():
            raise  # The native engine then leaves the pass to torch.
        attempt(old)
    scaled = (new - old.mean(0)) / new.std(0).clamp(min=torch.finfo(new.dtype).tiny)
    rank = scaled.square().sum(-1).argsort(0).argsort(0) / len(new)
    start = align(torch.arange(new.shape[1], device=new.device), rank[0])

    def passes(low: int, high: int, share: float) -> bool:
        try:
            attempt(select((low <= start) & (start < high) & (rank < share), new, old))
        except REFUSALS:
            return False
        return True

    def shares(low: int, high: int) -> list[float]:
        if passes(low, high, 1.0):
            return [1.0] * (high - low)
        if (middle := (low + high) // 2) > low:
            return shares(low, middle) + shares(middle, high)
        share = 0.0
        for halving in range(1, _HALVINGS + 1):
            share += 0.5**halving * passes(low, high, share + 0.5**halving)
        return [share]

    kept = select(rank < align(rank.new_tensor(shares(0, len(start))), start), new, old)
    return kept, attempt(kept)
