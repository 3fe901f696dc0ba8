"""The path that the homotopy filter follows within one time step."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.cloud import Cloud, fit_cloud
from ..core.devices import calling_with
from ..core.population import Population, own_indices
from ..core.tree import Tree, gather, select, tree_map
from ..core.weights import log_sum, score, temper
from ..filters import guidance
from ..laws import typical
from ..laws.coordinates import Coordinates, extent
from ..laws.parts import complete, draw, is_deterministic, log_density
from ..models.step import Step, method_name
from ..moves.walk import Target, in_chunks
from ..proposals.weighting import Guided
from ..resampling import multinomial
from .annealing import Bridge

_PAIRS_AT_ONCE = 2**22


class StepBridge(Bridge):
    """From a start s(x | a) to f(x | x_a)·g(y | x), jointly with an ancestor a drawn by W.

    Particles hold their ``ancestors`` beside a point's keys. In the mixture form f is
    Σ W_j f(x | x_j), and the ancestors serve only for the first draw.
    """

    def __init__(
        self,
        step: Step,
        previous: Population | None,
        proposal: Any,
        widen: float | None,
        mixture: bool,
    ) -> None:
        self.step, self.previous, self.proposal = step, previous, proposal
        self.mixture = mixture and previous is not None
        parts = step.layout.initial if previous is None else step.layout.transition
        self.domain = {
            name: extent(part, bounds_move=True)
            for name, part in parts.items()
            if not is_deterministic(part)
        }
        self.differentiable = False
        self.widened: Cloud | None = None
        if widen is not None and previous is not None:
            self.widened = self._widen(previous, widen)

    def start(self, resampler: Any) -> Tree:
        """Equally weighted draws of the start, as particles."""
        step, previous = self.step, self.previous
        ancestors = own_indices(step.frame.zeros())
        if previous is not None:
            ancestors = resampler(previous.log_weights)
        parents, memory = self._parents(ancestors)
        lost = None
        if self.widened is not None:
            coordinates = Coordinates(self.domain)
            white = torch.randn_like(self.widened.mean.expand(*ancestors.shape, -1))
            free = self.widened.mean + self.widened.colour(white)
            lost = (coordinates.wrapped(free, self.widened.mean) != free).any(-1)
            state = coordinates.from_vector(coordinates.wrapped(free))[0]
        elif self.proposal is not None:
            guided = self._guided(parents, memory, step.prior(parents), None)
            state, lost = guided.state, tree_map(Tensor.isneginf, guided.log_prior)
        else:
            state = draw(step.prior(parents), step.frame)[0]
        target = self.target({"ancestors": ancestors})
        point = in_chunks(target.evaluate, state, target.chunk_size)
        if lost is not None:
            # A draw outside the model's support, or on a further turn, has a stand-in inside it.
            point["log_gain"] = point["log_gain"].masked_fill(lost, -math.inf)
        self.differentiable = target.probed(point["state"]).differentiable
        return {**point, "ancestors": ancestors}

    def target(self, particles: Tree) -> Target:
        step, frame = self.step, self.step.frame
        if self.mixture:
            law = step.prior(self._whole()[0])
            size = chunk_size(step)
            return Target(lambda x: self._mixed(law, x), self.domain, self.differentiable, size)
        parents, memory = self._parents(particles["ancestors"])
        prior, coordinates, anchors = step.prior(parents), Coordinates(self.domain), None
        if parents is not None and coordinates.size:
            anchors = coordinates.to_vector(typical.central_state(prior, frame)[0])
        return Target(
            self._given(parents, memory, prior), self.domain, self.differentiable, None, anchors
        )

    def refresh(self, particles: Tree, h: Tensor) -> Tree:
        """A Metropolis step on each ancestor, proposed from W."""
        if self.previous is None or self.mixture:
            return particles
        ancestors = multinomial(self.previous.log_weights)
        parents, memory = self._parents(ancestors)
        other = self._given(parents, memory, self.step.prior(parents))(particles["state"])
        new, old = (p["log_base"] + temper(h, p["log_gain"]) for p in (other, particles))
        accepted = torch.rand_like(new).log() < new - old
        return select(accepted, {**other, "ancestors": ancestors}, particles)

    def log_start(self, particles: Tree) -> Tensor | None:
        """The proposal's log-density at the particles, with its gradient in the proposal alone."""
        parents, memory = self._parents(particles["ancestors"])
        parents, state = tree_map(Tensor.detach, parents), particles["state"]
        return self._for_proposal(
            lambda held: self._guided(parents, held, self.step.prior(parents), state).log_proposal,
            memory,
        )

    def joint(self, particles: Tree) -> tuple[Tree, Tensor]:
        """The state, and log W_a·f·g at it, with the gradient that Fisher's identity needs."""
        step, previous, state = self.step, self.previous, particles["state"]
        if self.mixture and previous is not None:
            log_prior = predictive(step, previous.particles["state"], previous.log_weights, state)
        else:
            parents = self._parents(particles["ancestors"])[0]
            state, log_prior = complete(step.prior(parents), state, step.frame)
            if previous is not None:
                log_prior = log_prior + previous.log_weights.gather(0, particles["ancestors"])
        return state, log_prior + step.log_likelihood(state)

    def remember(self, particles: Tree) -> Tree:
        """The proposal's memory after this step."""
        if self.proposal is None:
            return None
        parents, memory = self._parents(particles["ancestors"])
        parents = tree_map(Tensor.detach, parents)

        def remembered(held: Tree) -> Tree:
            ctx = guidance.context(held, self.step.prior(parents), self.step)
            return guidance.remember(self.proposal, particles["state"], ctx, self.step)

        return self._for_proposal(remembered, memory)

    def _for_proposal(self, function: Callable[[Tree], Tree], memory: Tree) -> Tree:
        """``function(memory)``, with a gradient in the proposal's own parameters alone.

        The model's may be plain tensors or covariates, which cannot be listed. So the same value
        is computed with the proposal's held fixed, and the difference cancels all others.
        """
        shared = {id(parameter) for parameter in self.step.model.parameters()}
        named = self.proposal.named_parameters()
        own = {n: p.detach() for n, p in named if p.requires_grad and id(p) not in shared}
        if not own or not torch.is_grad_enabled():
            with torch.no_grad():
                return function(memory)
        whole, row = function(memory), self.step.row
        self.step.row = row._replace(features=tree_map(Tensor.detach, row.features))
        rest = calling_with(self.proposal, own, lambda: function(tree_map(Tensor.detach, memory)))
        self.step.row = row
        return tree_map(
            lambda a, b: a.detach() + (score(a) - score(b)) if a.requires_grad else a, whole, rest
        )

    def _whole(self) -> tuple[Tree, Tensor]:
        assert self.previous is not None
        return self.previous.particles["state"], self.previous.log_weights

    def _parents(self, ancestors: Tensor) -> tuple[Tree, Tree]:
        if self.previous is None:
            return None, None
        chosen = gather(self.previous.particles, ancestors)
        return chosen["state"], chosen["memory"]

    def _guided(self, parents: Tree, memory: Tree, prior: Any, state: Tree) -> Guided:
        law, _, usable = guidance.consult(self.proposal, parents, memory, prior, self.step)
        return Guided(prior, law, self.step.frame, usable, method_name(parents), given=state)

    def _given(self, parents: Tree, memory: Tree, prior: Any) -> Any:
        """The function from a state to its point, for these parents."""
        step, frame, law, usable = self.step, self.step.frame, None, None
        if self.proposal is not None:
            law, _, usable = guidance.consult(self.proposal, parents, memory, prior, step)

        def evaluate(state: Tree) -> dict[str, Tree]:
            state, log_prior = complete(prior, state, frame)
            log_ratio = None
            if law is not None:
                log_ratio = Guided(
                    prior, law, frame, usable, method_name(parents), given=state
                ).log_ratio
            return self._point(state, log_prior, log_ratio)

        return evaluate

    def _mixed(self, law: Any, state: Tree) -> dict[str, Tree]:
        return self._point(state, _mixture(law, self._whole()[1], state, self.step), None)

    def _point(self, state: Tree, log_prior: Tensor, log_ratio: Any) -> dict[str, Tree]:
        log_base, log_gain = log_prior, self.step.log_likelihood(state).expand(log_prior.shape)
        if self.widened is not None:
            coordinates = Coordinates(self.domain)
            free = coordinates.wrapped(coordinates.to_vector(state), self.widened.mean)
            log_ratio = log_prior - self.widened.log_prob(free) + coordinates.from_vector(free)[1]
        outside = log_prior.isneginf()
        if log_ratio is not None:
            log_base = (log_prior - log_ratio).masked_fill(outside, -math.inf)
            log_gain = log_gain + log_ratio
        return {
            "state": state,
            "log_base": log_base,
            "log_gain": log_gain.masked_fill(outside, -math.inf),
        }

    def _widen(self, previous: Population, factor: float) -> Cloud:
        """The previous posterior's Gaussian in unconstrained space, ``factor`` times wider."""
        with torch.no_grad():
            free = Coordinates(self.domain).of_cloud(
                previous.particles["state"], previous.log_weights
            )
            cloud = fit_cloud(free, previous.log_weights, torch.ones_like(free[0]))
        return Cloud(cloud.mean, factor * cloud.root)


def chunk_size(step: Step) -> int:
    """How many points to compare with every parent at once."""
    return max(1, _PAIRS_AT_ONCE * step.frame.shape[0] // step.layout.pairs)


def predictive(step: Step, parents: Tree, log_weights: Tensor, points: Tree) -> Tensor:
    """log Σ W_j f(x | x_j) at ``points`` ``(K, *batch, *event)``, a few points at a time."""
    law = step.prior(parents)
    return in_chunks(lambda x: _mixture(law, log_weights, x, step), points, chunk_size(step))


def _mixture(law: Any, log_weights: Tensor, points: Tree, step: Step) -> Tensor:
    each = log_density(law, tree_map(lambda leaf: leaf.unsqueeze(1), points), step.frame)
    return log_sum(log_weights + each, 1)
