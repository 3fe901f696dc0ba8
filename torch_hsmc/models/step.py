"""One step's view of the model and the data."""

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..core.population import Population
from ..core.tree import Tree, gather, tree_map
from ..core.weights import log_sum
from ..data.context import Context
from ..data.layout import Layout
from ..data.series import Row
from ..laws.densities import log_prob
from ..laws.draws import Draws
from ..laws.parts import Law, draw, log_density, plus, resolve
from ..laws.supports import support_of
from ..resampling import multinomial
from .base import StateSpaceModel


class Step:
    """The model at one time, with that time's data. A filter's methods are passed one.

    Attributes:
        y: The observation ``(*batch, *event)``, with a stand-in where it is missing.
        ctx: What the model's methods are passed. ``ctx.observed`` says where ``y`` is missing.
        frame: The ``shape`` ``(N, *batch)``, ``device`` and ``dtype`` of the particles.
        diagnostics: Put a tensor ``(*batch)`` here, and ``result.diagnostics`` has it over time.
    """

    _has_stock_mutation = False  # Whether ParticleFilter's own mutate has taken this step.

    def __init__(
        self, model: StateSpaceModel, layout: Layout, row: Row, validate: bool = False
    ) -> None:
        self.model, self.layout, self.frame, self.row = model, layout, layout.frame, row
        self.y, self.ctx = row.y, Context(row.t, row.inputs, row.observed)
        self.validate = validate
        self.watched: dict[str, Tensor | dict[str, Tree]] = {}
        self.diagnostics: dict[str, Tree] = {}

    @property
    def is_real(self) -> bool:
        """Whether every part of the state may take any real value: no count, angle or bound."""
        parts = (*self.layout.initial.values(), *self.layout.transition.values())
        return all(support_of(part) is constraints.real for part in parts)

    def prior(self, parents: Tree) -> Law:
        """The model's law for this step's state. ``parents`` is ``None`` at the first step."""
        if parents is None:
            return self.model.initial(self.ctx)
        return self.model.transition(parents, self.ctx)

    def draw(self, parents: Tree) -> tuple[Tree, Tensor | None]:
        """A state for each particle from :meth:`prior`, and any term to add to its log-weight.

        The term is zero, and carries the gradient of the draws that have no ``rsample``.
        """
        draws, plain = Draws(self.frame), self.ctx
        self.ctx = Context(plain.t, plain.inputs, plain.observed, draws=draws)
        state, term = draw(self.prior(parents), self.frame)
        self.ctx, term = plain, plus(term, draws.term)
        method = self.model.method_names[0 if parents is None else 1]
        self.watch_state(f"the state drawn from model.{method}", state)
        if term is not None:
            self.watch_density(f"a parameter of the law from model.{method}", term)
        return state, term

    def observation(self, state: Tree) -> Distribution:
        """The distribution of this step's observation."""
        return resolve(self.model.observation(state, self.ctx), {}, self.frame)

    def log_likelihood(self, state: Tree) -> Tensor:
        """log g(y | state) of the observed components; it broadcasts to ``(N, *batch)``."""
        return log_prob(self.observation(state), self.y, self.ctx.observed)

    def log_backward(self, previous: Population, points: Tree) -> Tensor:
        """log Wⱼ·f(x | xⱼ), ``(K, N, *batch)``, for K ``points`` x and the N ``previous`` xⱼ."""
        pairs = tree_map(lambda leaf: leaf.unsqueeze(1), points)
        law = self.prior(previous.particles["state"])
        return previous.log_weights + log_density(law, pairs, self.frame)

    def log_predictive(self, previous: Population, points: Tree) -> Tensor:
        """log Σⱼ Wⱼ·f(x | xⱼ), ``(K, *batch)``."""
        return log_sum(self.log_backward(previous, points), 1)

    def sample_parents(
        self, previous: Population, state: Tree, start: Tensor, count: int
    ) -> list[Tensor]:
        """``count`` Metropolis steps on the parent of each ``state``, from the indices ``start``.

        They keep the backward kernel Wⱼ·f(x | xⱼ), at a cost that does not grow with N.
        """
        size = len(start)

        def density(indices: Tensor) -> Tensor:
            law = self.prior(gather(previous.particles["state"], indices))
            return log_density(law, state, self.frame.resized(size))

        visited, current = [start], density(start)
        for other in multinomial(previous.log_weights, count * size).split(size):
            proposed = density(other)
            self.watch_density(
                "the log-density from model.transition", (current + proposed).amax(0)
            )
            accepted = torch.rand_like(current).log() < proposed - current
            visited.append(other.where(accepted, visited[-1]))
            current = proposed.where(accepted, current)
        return visited[1:]

    def absorb(self, state: Tree) -> Tree:
        """The state after ``model.update`` has seen this step's observation."""
        updated = self.model.update(state, self.y, self.ctx)
        if updated is not state:
            self.watch_state("the state returned by model.update", updated)
        return updated

    def watch_state(self, what: str, state: Tree) -> None:
        """Have ``what`` named in an error after the run, if ``state`` is not finite."""
        if self.validate:
            self.watched[what] = {"state": state}

    def watch_density(self, what: str, log_density: Tensor) -> None:
        """Have ``what`` named in an error after the run, if ``log_density`` is NaN or +inf."""
        if self.validate:
            if log_density.shape != self.frame.shape:
                log_density = log_density.expand(self.frame.shape)
            self.watched[what] = log_density


def method_name(parents: Tree) -> str:
    """The method that gives the law of a state with these parents."""
    return "initial" if parents is None else "transition"
