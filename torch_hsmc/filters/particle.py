"""The particle filter."""

from typing import Any

import torch
from torch import Tensor

from ..core import arguments
from ..core.population import Population
from ..core.tree import Tree, tree_map
from ..core.weights import normalise, score, uniform_like
from ..data.series import Series
from ..gradients import Kernel, Marginal, OptimalTransport, Pathwise, as_estimator
from ..laws.parts import Law, complete, draw, plus
from ..models.base import StateSpaceModel, absorbs_observations
from ..moves.base import Move
from ..proposals.base import Proposal
from ..proposals.weighting import Guided
from . import guidance
from .base import Filter
from .lookahead import LOOKAHEADS, look_ahead
from .recording import Wanted
from .rejuvenation import as_rejuvenation, bind_move, rejuvenate
from .selection import Selection
from .state import FilterState
from .step import Step, method_name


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
        resampler: ``"systematic"``, ``"stratified"``, ``"residual"``, ``"multinomial"``, or a
            function from normalised log-weights ``(N, *batch)`` to ancestors.
        ess_threshold: Resample a series when ``criterion`` is below this. 0 never resamples,
            which is sequential importance sampling; 1 always does.
        criterion: ``"ess"`` is ESS / N, ``"cv"`` is 1 / (1 + CV), ``"entropy"`` is 2^H / N. Or a
            function from normalised log-weights to ``(*batch)``.
        gradient: ``"pathwise"``, ``"stop-gradient"``, ``"marginal"``, ``"soft"``,
            ``"optimal-transport"``, ``"kernel"``, ``"discounted"``, or an object; see
            :mod:`torch_hsmc.gradients`.
        lookahead: The auxiliary filter: resample by W·η, and divide η out again. ``"centre"``
            suits any model. ``"predictive"`` is exact for a linear Gaussian observation, and with
            ``proposals.Optimal`` gives full adaptation. Or your own ``log_eta(x, y, ctx)``.
        move: What follows each resampling; see :mod:`torch_hsmc.moves`. An MCMC move has no
            pathwise derivative, so with one ``"pathwise"`` means ``"stop-gradient"``.
        checkpoint: Keep one cloud for this many steps and recompute the rest in ``backward``.
        compile: Compile the time loop, or the step when a gradient is needed.
        validate: Check the data, and report NaN and extinct series. Without it nothing is read
            back from the device.

    Example:
        >>> model = hsmc.models.StochasticVolatility()
        >>> _, y = model.simulate(100)
        >>> result = hsmc.ParticleFilter(model, num_particles=500)(y)
        >>> result.log_evidence.backward()
    """

    _inclusive = False
    """Whether the proposal's gradient is that of the inclusive KL divergence, for training."""

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        *,
        proposal: Proposal | None = None,
        resampler: Any = "systematic",
        ess_threshold: float = 0.5,
        criterion: Any = "ess",
        gradient: Any = "pathwise",
        lookahead: Any = None,
        move: Any = None,
        checkpoint: int | None = None,
        compile: bool = False,
        validate: bool = True,
    ) -> None:
        super().__init__(
            model, num_particles, compile=compile, validate=validate, checkpoint=checkpoint
        )
        self.proposal = guidance.require_proposal(proposal)
        self.lookahead = lookahead and arguments.choose("lookahead", lookahead, LOOKAHEADS)
        self.move = as_rejuvenation(move)
        self._looks_back = isinstance(self.move, Move)
        if self._looks_back and type(as_estimator(gradient)) is Pathwise:
            gradient = "stop-gradient"
        self.selection = Selection(resampler, ess_threshold, criterion, gradient)
        blends = isinstance(self.selection.estimator, Kernel | OptimalTransport)
        self._light = proposal is None and move is None and not lookahead and not blends
        self._lineage = move is None and not blends
        if (lookahead or move is not None) and ess_threshold == 0:
            raise ValueError("lookahead= and move= act at resampling. Raise ess_threshold above 0.")
        if ((lookahead or move is not None) and blends) or (
            move is not None and isinstance(self.selection.estimator, Marginal)
        ):
            raise ValueError(
                f"gradient={gradient!r} does not go with lookahead= or move=, which follow single "
                'ancestors. Use gradient="stop-gradient".'
            )

    def _bind(self, series: Series, state: FilterState, wanted: Wanted) -> Series:
        self.selection.estimator.check(series.layout, absorbs_observations(self.model))
        if self.move is not None:
            series = bind_move(self.move, self.model, series)
        if self.proposal is None:
            return series
        return guidance.bind_proposal(self.proposal, self.model, series, state)

    def _select(self, population: Population | None, step: Step) -> tuple[Population, Any]:
        """The parents of this step's particles, and their ancestors."""
        if population is None:
            nobody = {"state": None, "memory": None}
            return Population(nobody, uniform_like(step.frame.zeros())), None
        log_eta = look_ahead(self.lookahead, population, step) if self.lookahead else None
        parents, ancestors, due = self.selection.apply_to(population, step, log_eta)
        if self.move is not None:
            parents = rejuvenate(self.move, parents, due, step)
        return parents, ancestors

    def _advance(
        self, population: Population | None, step: Step
    ) -> tuple[Population, Tensor, Tensor | None]:
        parents, ancestors = self._select(population, step)
        prior = step.prior(parents.particles["state"])
        state, memory, log_ratio, guided = self._propose(parents.particles, prior, step)
        if self._by_density(step) and torch.is_grad_enabled():
            state, log_prior = complete(prior, tree_map(Tensor.detach, state), step.frame)
            log_ratio = plus(tree_map(Tensor.detach, log_ratio), score(log_prior))
        log_weights = plus(parents.log_weights, log_ratio)
        if torch.is_grad_enabled():
            state, log_weights = self.selection.estimator.attach(
                population, state, log_weights, step
            )
        log_likelihood = step.log_likelihood(state)
        step.watch_density("the log-density from model.observation", log_likelihood)
        log_terms = log_weights + log_likelihood
        log_weights, log_factor = normalise(log_terms)
        if guided is not None and torch.is_grad_enabled():
            log_factor = self._credit(log_factor, log_terms, guided.log_fixed)
        particles = {"state": step.absorb(state), "memory": memory}
        if self._looks_back:
            particles["parent"] = (
                particles["state"] if population is None else parents.particles["state"]
            )
        return Population(particles, log_weights), log_factor, ancestors

    def _by_density(self, step: Step) -> bool:
        """Whether the gradient must ride on the weight: a move or a bound would cut the draw's."""
        return self._looks_back or step.layout.bounded_by_state

    def _credit(self, log_factor: Tensor, log_terms: Tensor, log_fixed: Tensor | None) -> Tensor:
        """``log_factor``, with a gradient for the proposal where its draws carry none."""
        if log_fixed is None:
            return log_factor
        term = guidance.inclusive_term if self._inclusive else guidance.discrete_term
        return log_factor + term(log_terms, log_fixed)

    def _propose(
        self, parents: Tree, prior: Law, step: Step
    ) -> tuple[Tree, Tree, Any, Guided | None]:
        """New states, the proposal's memory, log f − log r, and the details of a guided draw."""
        method = method_name(parents["state"])
        if self.proposal is None:
            state, score_term = draw(prior, step.frame)
            step.watch_state(f"the state drawn from model.{method}", state)
            if score_term is not None:
                step.watch_density(f"a parameter of the law from model.{method}", score_term)
            return state, None, score_term, None
        law, ctx, usable = guidance.consult(
            self.proposal, parents["state"], parents["memory"], prior, step
        )
        guided = Guided(
            prior, law, step.frame, usable, method, self._inclusive or self._by_density(step)
        )
        source = f"proposal.{method} (or from model.{method}, on which it rests)"
        step.watch_state(f"the state drawn from {source}", guided.state)
        if guided.log_prior is not None:
            step.watch_density(f"the log-density from model.{method}", guided.log_prior)
            step.watch_density(f"the log-density from proposal.{method}", -guided.log_proposal)
        memory = guidance.remember(self.proposal, guided.state, ctx, step)
        return guided.state, memory, guided.log_ratio, guided
