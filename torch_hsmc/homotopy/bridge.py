"""The path that the homotopy filter follows within one time step."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.cloud import Cloud, fit_cloud
from ..core.devices import calling_with
from ..core.population import Population, own_indices
from ..core.selection import Resampler
from ..core.tree import Tree, gather, select, tree_map
from ..core.weights import score
from ..data.layout import size_of
from ..filters import guidance
from ..laws import typical
from ..laws.coordinates import Coordinates, extent
from ..laws.edges import piles_up
from ..laws.parts import WHOLE, Law, complete, draw, is_deterministic, resolve_all
from ..models.step import Step, method_name
from ..moves.target import Point, Target, in_chunks
from ..proposals.base import Proposal
from ..proposals.weighting import Guided
from ..resampling import multinomial
from .annealing import Bridge

_PAIRS_AT_ONCE = 2**22
_PILED_SHARE = 0.01


class StepBridge(Bridge):
    """From a start s(x | a) to f(x | x_a)·g(y | x), jointly with an ancestor a drawn by W.

    A point's auxiliary value is its ancestor. In the mixture form f is
    Σ W_j f(x | x_j), and the ancestors serve only for the first draw.
    """

    def __init__(
        self,
        step: Step,
        previous: Population | None,
        proposal: Proposal | None,
        widen: float | None,
        mixture: bool,
    ) -> None:
        self.step, self.previous, self.proposal = step, previous, proposal
        self.mixed = previous if mixture else None
        parts = step.layout.initial if previous is None else step.layout.transition
        self.domain = {
            name: extent(part, bounds_move=True)
            for name, part in parts.items()
            if not is_deterministic(part)
        }
        self.coordinates, self.differentiable = Coordinates(self.domain), False
        self.widened: Cloud | None = None
        if widen is not None and previous is not None:
            self.widened = self._widen(previous, widen)

    def start(self, resampler: Resampler) -> Point:
        """Equally weighted draws of the start."""
        step, previous, coordinates = self.step, self.previous, self.coordinates
        ancestors = own_indices(step.frame.zeros())
        if previous is not None:
            ancestors = resampler(previous.log_weights)
        parents, memory = self._parents(ancestors)
        lost = None
        if self.widened is not None:
            white = torch.randn_like(self.widened.mean.expand(*ancestors.shape, -1))
            free = self.widened.mean + self.widened.colour(white)
            lost = (coordinates.wrapped(free, self.widened.mean) != free).any(-1)
            state = coordinates.from_vector(coordinates.wrapped(free))[0]
            if step.validate:
                _refuse_piles(step, parents, state)
        elif self.proposal is not None:
            guided = self._guide(parents, memory, step.prior(parents))(None)
            state, lost = guided.state, tree_map(Tensor.isneginf, guided.log_prior)
        else:
            state = draw(step.prior(parents), step.frame)[0]
        target = self._target(ancestors)
        state, log_base, log_gain, _ = target.at(state)
        if lost is not None:
            # A draw outside the model's support, or on a further turn, has a stand-in inside it.
            log_gain = log_gain.masked_fill(lost, -math.inf)
        self.differentiable = target.has_gradient(state)
        return Point(state, log_base, log_gain, ancestors)

    def target(self, particles: Point) -> Target:
        return self._target(particles.auxiliary)

    def refresh(self, particles: Point, h: Tensor) -> Point:
        """A Metropolis step on each ancestor, proposed from W."""
        if self.previous is None or self.mixed is not None:
            return particles
        ancestors = multinomial(self.previous.log_weights)
        parents, memory = self._parents(ancestors)
        other = self._given(parents, memory, self.step.prior(parents))(particles.state)
        log_ratio = other.log_density(h) - particles.log_density(h)
        accepted = torch.rand_like(log_ratio).log() < log_ratio
        return select(accepted, other._replace(auxiliary=ancestors), particles)

    def log_start(self, particles: Point) -> Tensor | None:
        """Any proposal's log-density at the particles, with its gradient in the proposal alone."""

        def density(parents: Tree, memory: Tree) -> Tensor | None:
            guide = self._guide(parents, memory, self.step.prior(parents))
            return guide(particles.state).log_proposal

        return self._for_proposal(density, particles.auxiliary)

    def joint(self, particles: Point) -> tuple[Tree, Tensor]:
        """The state, and log W_a·f·g at it, with the gradient that Fisher's identity needs."""
        step, state, ancestors = self.step, particles.state, particles.auxiliary
        if self.mixed is not None:
            log_prior = predictive(step, self.mixed, state)
        else:
            state, log_prior = complete(step.prior(self._parents(ancestors)[0]), state, step.frame)
            if self.previous is not None:
                log_prior = log_prior + self.previous.log_weights.gather(0, ancestors)
        return state, log_prior + step.log_likelihood(state)

    def remember(self, particles: Point) -> Tree:
        """Any proposal's memory after this step."""

        def remembered(parents: Tree, memory: Tree) -> Tree:
            assert self.proposal is not None
            ctx = guidance.context(memory, self.step.prior(parents), self.step)
            return guidance.remember(self.proposal, particles.state, ctx, self.step)

        return self._for_proposal(remembered, particles.auxiliary)

    def _target(self, ancestors: Tensor) -> Target:
        step, mixed, anchors = self.step, self.mixed, None
        if mixed is not None:

            def evaluate(state: Tree) -> Point:
                return self._point(state, step.log_predictive(mixed, state), None)

            return Target(evaluate, self.domain, self.differentiable, chunk_size(step))
        parents, memory = self._parents(ancestors)
        prior = step.prior(parents)
        if parents is not None and self.coordinates.size:
            anchors = self.coordinates.to_vector(typical.central_state(prior, step.frame)[0])
        given = self._given(parents, memory, prior)
        return Target(given, self.domain, self.differentiable, None, anchors)

    def _for_proposal(self, function: Callable[[Tree, Tree], Tree], ancestors: Tensor) -> Tree:
        """``function(parents, memory)``, with a gradient in the proposal's own parameters alone.

        The model's may be plain tensors or covariates, which cannot be listed. So the same value
        is computed with the proposal's held fixed, and the difference cancels all others.
        """
        if self.proposal is None:
            return None
        parents, memory = self._parents(ancestors)
        given = functools.partial(function, tree_map(Tensor.detach, parents))
        shared = {id(parameter) for parameter in self.step.model.parameters()}
        named = self.proposal.named_parameters()
        own = {n: p.detach() for n, p in named if p.requires_grad and id(p) not in shared}
        if not own or not torch.is_grad_enabled():
            with torch.no_grad():
                return given(memory)
        whole, row = given(memory), self.step.row
        self.step.row = row._replace(features=tree_map(Tensor.detach, row.features))
        rest = calling_with(self.proposal, own, lambda: given(tree_map(Tensor.detach, memory)))
        self.step.row = row
        return tree_map(
            lambda a, b: a.detach() + (score(a) - score(b)) if a.requires_grad else a, whole, rest
        )

    def _parents(self, ancestors: Tensor) -> tuple[Tree, Tree]:
        if self.previous is None:
            return None, None
        chosen = gather(self.previous.particles, ancestors)
        return chosen["state"], chosen["memory"]

    def _guide(self, parents: Tree, memory: Tree, prior: Law) -> Callable[[Tree], Guided]:
        """The function that weighs a state by the proposal, or draws one if given ``None``."""
        assert self.proposal is not None
        law, _, usable = guidance.consult(self.proposal, parents, memory, prior, self.step)
        method = method_name(parents)
        return lambda state: Guided(prior, law, self.step.frame, usable, method, given=state)

    def _given(self, parents: Tree, memory: Tree, prior: Law) -> Callable[[Tree], Point]:
        """The function from a state to its point, for these parents."""
        guide = None if self.proposal is None else self._guide(parents, memory, prior)

        def evaluate(state: Tree) -> Point:
            state, log_prior = complete(prior, state, self.step.frame)
            return self._point(state, log_prior, None if guide is None else guide(state).log_ratio)

        return evaluate

    def _point(self, state: Tree, log_prior: Tensor, log_ratio: Tensor | None) -> Point:
        log_base, log_gain = log_prior, self.step.log_likelihood(state).expand(log_prior.shape)
        if self.widened is not None:
            coordinates = self.coordinates
            free = coordinates.wrapped(coordinates.to_vector(state), self.widened.mean)
            log_ratio = log_prior - self.widened.log_prob(free) + coordinates.from_vector(free)[1]
        outside = log_prior.isneginf()
        if log_ratio is not None:
            log_base = (log_prior - log_ratio).masked_fill(outside, -math.inf)
            log_gain = log_gain + log_ratio
        return Point(state, log_base, log_gain.masked_fill(outside, -math.inf))

    def _widen(self, previous: Population, factor: float) -> Cloud:
        """The previous posterior's Gaussian in unconstrained space, ``factor`` times wider."""
        with torch.no_grad():
            free = self.coordinates.of_cloud(previous.particles["state"], previous.log_weights)
            cloud = fit_cloud(free, previous.log_weights, torch.ones_like(free[0]))
        return Cloud(cloud.mean, factor * cloud.root)


def _refuse_piles(step: Step, parents: Tree, state: Tree) -> None:
    """A Gaussian start gives no mass to the atom that floats make of a pile at an edge."""
    for name, part in resolve_all(step.prior(parents), state, step.frame).items():
        piled = piles_up(part, step.frame.zeros())
        if piled is not None and ((piled + step.frame.zeros()).mean(0) > _PILED_SHARE).any():
            what = "the state" if name == WHOLE else f"the part {name!r}"
            raise ValueError(
                f"At step {int(step.ctx.t)}, model.transition piles the mass of {what} at an edge "
                "of its support, which the Gaussian of widen= would miss. Leave widen= out."
            )


def chunk_size(step: Step) -> int:
    """How many points to compare with every parent at once."""
    # The compiler of torch 2.9 cannot read a named tuple's property, such as layout.pairs.
    numbers = math.prod(step.frame.shape) * size_of(step.layout.transition)
    return max(1, _PAIRS_AT_ONCE // numbers)


def predictive(step: Step, previous: Population, points: Tree) -> Tensor:
    """log Σ W_j f(x | x_j) at ``points`` ``(K, *batch, *event)``, a few points at a time."""
    return in_chunks(functools.partial(step.log_predictive, previous), points, chunk_size(step))
