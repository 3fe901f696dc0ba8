"""The particle filter."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core import arguments
from ..core.faults import InferenceWarning
from ..core.population import Population, own_indices
from ..core.selection import Copier, Criterion, Resampler
from ..core.tree import Tree, tree_map
from ..core.weights import score
from ..data.context import Context
from ..data.series import Series
from ..engines.compiling import CompileChoice
from ..engines.native.trace import Unsupported
from ..gradients import Pathwise, as_estimator
from ..gradients.base import Custom, Estimator
from ..laws.parts import complete, plus
from ..models.base import StateSpaceModel, require_model
from ..models.step import Step
from ..moves.base import Move
from ..proposals.base import Proposal
from ..proposals.twisting.base import Twisting
from . import guidance
from .base import Filter, Mutation, Policy, founders
from .lookahead import LOOKAHEADS, OfTwist, as_tilts, look_ahead
from .recording import Outputs
from .rejuvenation import as_rejuvenation, bind_move, rejuvenate
from .results import FilterResult
from .selection import Selection
from .state import FilterState

_UNEVEN_BY_DESIGN = (
    "A twist's filtered weights can be that uneven while log Ẑ is precise. For filtered moments, "
    "use a one-step proposal."
)
_NARROW_ERRORS = (
    "The errors of a twisted filter's means are too small at any number of particles, since its "
    "cloud is narrower than the filtering distribution. Use a one-step proposal for filtered "
    "means. For standard_error alone, which is not affected, pass moments=False."
)


class ParticleFilter(Filter):
    """Sequential importance sampling with resampling, batched and differentiable.

    A particle drawn from the proposal r gains the weight f(x_t | x_{t−1})·g(y_t | x_t) / r, and
    the evidence gains the factor Σ W_{t−1}·gain. Ẑ is unbiased, so log Ẑ is a lower bound on
    average. Reference: Chopin and Papaspiliopoulos (2020), *An introduction to sequential Monte
    Carlo*, chapter 10.

    Args:
        model: The state-space model.
        num_particles: N, for each series.
        proposal: Where particles are drawn. By default the model's own law: the bootstrap filter.
            ``proposals.Twisted`` and ``proposals.Controlled`` bring their own look-ahead.
        resampler: ``"systematic"``, ``"stratified"``, ``"residual"``, ``"multinomial"``, or a
            function from normalised log-weights ``(N, *batch)`` to ancestors.
        ess_threshold: Resample a series when ``criterion`` is below this. 0 never resamples,
            which is sequential importance sampling; 1 always does.
        criterion: ``"ess"`` is ESS / N, ``"cv"`` is 1 / (1 + CV), ``"entropy"`` is 2^H / N. Or a
            function from normalised log-weights to ``(*batch)``.
        gradient: ``"pathwise"``, ``"stop-gradient"``, ``"paris"``, ``"marginal"``,
            ``"soft"``, ``"optimal-transport"``, ``"kernel"``, ``"discounted"``, or an object;
            see :mod:`torch_hsmc.gradients`.
        lookahead: The auxiliary filter: resample by W·η, and divide η out again. ``"centre"``
            suits any model. ``"predictive"`` is exact for a linear Gaussian observation, and with
            ``proposals.Optimal`` gives full adaptation. Or your own ``log_eta(x, y, ctx)``.
        move: What follows each resampling; see :mod:`torch_hsmc.moves`. An MCMC move has no
            pathwise derivative, so with one ``"pathwise"`` means ``"stop-gradient"``.

    The other arguments are those of :class:`Filter`.

    Example:
        >>> model = hsmc.models.StochasticVolatility()
        >>> _, y = model.simulate(100)
        >>> result = hsmc.ParticleFilter(model, num_particles=500)(y)
        >>> result.log_evidence.backward()
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        *,
        proposal: Proposal | None = None,
        resampler: str | Resampler = "systematic",
        ess_threshold: float = 0.5,
        criterion: str | Criterion = "ess",
        gradient: str | Estimator | Copier = "pathwise",
        lookahead: str | Callable[[Tree, Tensor, Context], Tensor] | None = None,
        move: object = None,
        checkpoint: int | None = None,
        compile: CompileChoice = False,
        validate: bool = True,
    ) -> None:
        super().__init__(
            model, num_particles, compile=compile, validate=validate, checkpoint=checkpoint
        )
        self.proposal = guidance.require_proposal(proposal)
        self.lookahead = lookahead and arguments.choose("lookahead", lookahead, LOOKAHEADS)
        self.move = as_rejuvenation(move)
        if isinstance(self.move, Move) and type(as_estimator(gradient)) is Pathwise:
            gradient = "stop-gradient"
        self.selection = Selection(resampler, ess_threshold, criterion, gradient)
        estimator, blends = self.selection.estimator, self._blends()
        self.keeps_lineage = move is None and not blends
        self._require_one_look_ahead(proposal)
        if (lookahead or move is not None) and ess_threshold == 0:
            raise ValueError("lookahead= and move= act at resampling. Raise ess_threshold above 0.")
        if (lookahead and blends) or (move is not None and (blends or estimator.scores_transition)):
            raise ValueError(
                f"gradient={gradient!r} does not go with lookahead= or move=, which follow single "
                'ancestors. Use gradient="stop-gradient".'
            )

    def _blends(self) -> bool:
        estimator = self.selection.estimator
        return estimator.moves_particles and not isinstance(estimator, Custom)

    def _require_one_look_ahead(self, proposal: Proposal | None) -> None:
        if isinstance(proposal, Twisting) and (self.lookahead or self._blends()):
            raise ValueError(
                f"proposals.{type(proposal).__name__} brings its own look-ahead, which follows "
                "single ancestors. Leave out lookahead=, and any gradient= that blends particles."
            )

    def _setting(self, name: str, value: Any) -> object:
        if name == "proposal":
            self._require_one_look_ahead(guidance.require_proposal(value))
        if name in ("proposal", "selection"):
            return value
        return require_model(value) if name == "model" else super()._setting(name, value)

    def bind(self, series: Series, state: FilterState) -> Series:
        self.selection.estimator.check(series.layout)
        if self.move is not None:
            series = bind_move(self.move, self.model, series, state)
        if self.proposal is None:
            return series
        return guidance.bind_proposal(self.proposal, self.model, series, state, self.validate)

    def run(self, series: Series, state: FilterState, outputs: Outputs) -> FilterResult:
        result = super().run(series, state, outputs)
        if not isinstance(self.proposal, Twisting):
            return result
        if self.validate and outputs.errors and (outputs.moments or outputs.expectations):
            warnings.warn(_NARROW_ERRORS, InferenceWarning, stacklevel=5)
        return dataclasses.replace(result, remedy=_UNEVEN_BY_DESIGN)

    def select(self, population: Population, step: Step) -> tuple[Population, Tensor | None]:
        log_eta, log_tilt = None, None
        if chosen := self._look_ahead():
            log_eta, log_tilt = look_ahead(chosen, population, step)
        parents, ancestors, due = self.selection(population, step, log_eta)
        if self.move is not None:
            parents = rejuvenate(self.move, parents, due, step, log_tilt)
        return parents, ancestors

    def policy(self) -> Policy:
        if self.move is not None:
            raise Unsupported("move= works on the whole cloud")
        tilts = as_tilts(chosen) if (chosen := self._look_ahead()) else ()
        selection = self.selection
        return Policy(selection.scheme(), selection.threshold, tilts, selection.estimator)

    def _look_ahead(self) -> Callable[..., Tensor] | None:
        if isinstance(self.proposal, Twisting) and self.selection.threshold:
            return OfTwist(self.proposal)
        return self.lookahead or None

    def mutate(self, parents: dict[str, Tree], step: Step) -> Mutation:
        step._has_stock_mutation = True
        before, estimator = parents["state"], self.selection.estimator
        # A move would replace the draw, and a bound would cut its gradient off.
        by_density = isinstance(self.move, Move) or step.layout.bounded_by_state
        memory = log_proposal = None
        if self.proposal is None:
            state, log_ratio = step.draw(before)
        else:
            held = by_density or estimator.holds_proposal
            guided, memory = guidance.propose(self.proposal, parents, step, held)
            state, log_ratio, log_proposal = guided.state, guided.log_ratio, guided.log_fixed
        if torch.is_grad_enabled() and (by_density or estimator.scores_transition):
            state, log_ratio = tree_map(Tensor.detach, state), tree_map(Tensor.detach, log_ratio)
            if before is None or not estimator.scores_transition:
                state, log_prior = complete(step.prior(before), state, step.frame)
                log_ratio = plus(log_ratio, score(log_prior))
        log_likelihood = step.log_likelihood(state)
        step.watch_density("the log-density from model.observation", log_likelihood)
        particles = {"state": step.absorb(state), "memory": memory}
        if isinstance(self.move, Move):
            particles["parent"] = particles["state"] if before is None else before
        return Mutation(particles, plus(log_likelihood, log_ratio), log_proposal)

    def advance(
        self, population: Population | None, step: Step
    ) -> tuple[Population, Tensor, Tensor | None]:
        parents, ancestors = founders(step) if population is None else self.select(population, step)
        particles, log_gain, log_proposal = self.mutate(parents.particles, step)
        self._require_stock_mutation(step)
        estimator, log_weights = self.selection.estimator, parents.log_weights
        if estimator.scores_transition and population is not None and torch.is_grad_enabled():
            own = own_indices(log_weights) if ancestors is None else ancestors
            log_weights = estimator.reweigh(population, log_weights, own, particles["state"], step)
        after, log_factor = Population(particles, log_weights).reweight(log_gain)
        if log_proposal is not None and torch.is_grad_enabled():
            log_factor = log_factor + estimator.credit(log_weights + log_gain, log_proposal)
        return after, log_factor, ancestors

    def _require_stock_mutation(self, step: Step) -> None:
        """Refuse an option that relies on :meth:`mutate`, if ``step`` was taken without it."""
        has_move = isinstance(self.move, Move)
        scores = self.selection.estimator.scores_transition and torch.is_grad_enabled()
        if (has_move or scores) and not step._has_stock_mutation:
            raise ValueError(
                f"{type(self).__name__}.mutate replaces that of ParticleFilter, which "
                f"{'move=' if has_move else 'this gradient='} relies on. Build on "
                "super().mutate(parents, step) at every step, or leave the option out; "
                'gradient="stop-gradient" suits any mutate.'
            )
