"""Rao–Blackwellised filters that try every regime in every particle before they choose."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical

from ..core.devices import wide_dtype
from ..core.population import Population, own_indices
from ..core.selection import Criterion, Resampler
from ..core.tree import Tree, align, gather, tree_map
from ..core.weights import normalise, running_sum, score, uniform_like
from ..data.series import Series
from ..engines.compiling import CompileChoice
from ..filters.recording import Outputs
from ..filters.results import FilterResult
from ..filters.selection import Selection
from ..filters.state import FilterState
from ..gradients import Estimator
from ..laws.parts import complete
from ..models.step import Step, method_name
from ..resampling import multinomial, systematic
from .filter import KalmanMixture
from .marginal import KalmanStep, Marginalised
from .model import LATENT, ConditionallyLinearGaussian


class _Branching(KalmanMixture):
    """Each of N parents has K children, one for each regime. Child k of parent i is i·K + k."""

    def __init__(
        self,
        model: ConditionallyLinearGaussian,
        num_particles: int,
        *,
        checkpoint: int | None = None,
        compile: CompileChoice = False,
        validate: bool = True,
    ) -> None:
        marginal = Marginalised(model)
        super().__init__(
            marginal, num_particles, compile=compile, validate=validate, checkpoint=checkpoint
        )

    def bind(self, series: Series, state: FilterState) -> Series:
        first, later = series.layout.initial.get(LATENT), series.layout.transition.get(LATENT)
        if not (isinstance(first, Categorical) and isinstance(later, Categorical)):
            raise ValueError(
                f"{type(self).__name__} tries every regime, so model.latent_initial and "
                "model.latent_transition must each return one Categorical. For any other latent "
                "process, use RaoBlackwellisedFilter."
            )
        if first.param_shape[-1] != later.param_shape[-1]:
            raise ValueError(
                f"model.latent_initial has {first.param_shape[-1]} regimes, but "
                f"model.latent_transition has {later.param_shape[-1]}. Pad with probability 0."
            )
        return series

    def _branch(self, population: Population | None, step: Step) -> tuple[Tree, Tensor]:
        """The children before they absorb y, and log f·g of each, ``(N, K, *batch)``."""
        regimes: Any = step.layout.transition[LATENT]
        size, count = self.num_particles, regimes.param_shape[-1]
        frame, parents = step.frame.resized(size * count), None
        if population is not None:
            parents = tree_map(
                lambda leaf: leaf.repeat_interleave(count, 0), population.particles["state"]
            )
        tried = own_indices(frame.zeros()) % count
        children, log_prior = complete(step.prior(parents), {LATENT: tried}, frame)
        log_prior = log_prior.unflatten(0, (size, count))
        source = f"the log-density from model.latent_{method_name(parents)}"
        step.watch_density(source, log_prior.amax(1))
        return children, log_prior + step.log_likelihood(children).unflatten(0, (size, count))

    def _keep(self, children: Tree, chosen: Tensor, log_weights: Tensor, step: Step) -> Population:
        # Only the N survivors need a Kalman update.
        return Population({"state": step.absorb(gather(children, chosen))}, log_weights)


class LookaheadFilter(_Branching):
    """Weight each particle by all K regimes, resample, and only then draw its regime.

    Particle i gains Σₖ f(k | uᵢ)·g(y_t | k, i), and its regime is drawn in proportion to the terms:
    the filter is fully adapted. Ẑ is unbiased. The latent process must be one ``Categorical``.
    Reference: de Freitas et al. (2004), *Diagnosis by a waiter and a Mars explorer*.

    The arguments and results are those of :class:`RaoBlackwellisedFilter`, but that there is no
    proposal, and that a step resamples before it reports, so ``ess`` is N where it has.
    """

    def __init__(
        self,
        model: ConditionallyLinearGaussian,
        num_particles: int,
        *,
        resampler: str | Resampler = "systematic",
        ess_threshold: float = 0.5,
        criterion: str | Criterion = "ess",
        gradient: str | Estimator = "pathwise",
        checkpoint: int | None = None,
        compile: CompileChoice = False,
        validate: bool = True,
    ) -> None:
        super().__init__(
            model, num_particles, checkpoint=checkpoint, compile=compile, validate=validate
        )
        self.selection = Selection(resampler, ess_threshold, criterion, gradient)
        if self.selection.estimator.moves_particles:
            raise ValueError(
                f"gradient={gradient!r} may move particles, and a regime can only be copied. Use "
                '"pathwise", "stop-gradient", "discounted" or "soft".'
            )

    def bind(self, series: Series, state: FilterState) -> Series:
        self.selection.estimator.check(series.layout)
        return super().bind(series, state)

    def advance(
        self, population: Population | None, step: Step
    ) -> tuple[Population, Tensor, Tensor | None]:
        step = KalmanStep(step)
        children, log_gains = self._branch(population, step)
        log_posterior, log_gain = normalise(log_gains.movedim(1, 0))
        before = uniform_like(log_gain) if population is None else population.log_weights
        parents, log_factor = Population(own_indices(before), before).reweight(log_gain)
        parents, ancestors, _ = self.selection(parents, step)
        log_posterior = log_posterior.gather(1, parents.particles.expand(log_posterior.shape))
        regime = multinomial(log_posterior, 1)
        # The score term carries the gradient that the draw of a regime cannot.
        parents, log_total = parents.reweight(score(log_posterior.gather(0, regime)[0]))
        chosen = parents.particles * log_gains.shape[1] + regime[0]
        after = self._keep(children, chosen, parents.log_weights, step)
        return after, log_factor + log_total, None if population is None else ancestors


class FearnheadCliffordFilter(_Branching):
    """Keep N of the N·K children, none of them twice.

    A child of weight W survives with probability min(W / τ, 1), where τ makes these sum to N, and
    then weighs max(W, τ). No other unbiased choice of N has a smaller squared error in the
    weights. The filter is exact while there are at most N possible regime paths. Ẑ and its gradient
    are unbiased. The latent process must be one ``Categorical``. Reference: Fearnhead and Clifford
    (2003), *On-line inference for hidden Markov models via particle filters*.

    The arguments and results are those of :class:`RaoBlackwellisedFilter`, but that there is no
    proposal and no resampling to set.
    """

    def run(self, series: Series, state: FilterState, outputs: Outputs) -> FilterResult:
        # No two particles are alike, so a low ESS says that the regimes are known, and is no fault.
        return dataclasses.replace(super().run(series, state, outputs), remedy=None)

    def advance(
        self, population: Population | None, step: Step
    ) -> tuple[Population, Tensor, Tensor | None]:
        step = KalmanStep(step)
        children, log_gains = self._branch(population, step)
        if population is None:
            # The first parents are all alike, so one stands for them all.
            zeros = step.frame.zeros()
            before = zeros.masked_fill(own_indices(zeros) > 0, -math.inf)
        else:
            before = population.log_weights
        log_weights, log_factor = normalise((before.unsqueeze(1) + log_gains).flatten(0, 1))
        chosen, log_weights = thin(log_weights, self.num_particles)
        log_weights, log_total = normalise(log_weights)
        ancestors = None if population is None else chosen // log_gains.shape[1]
        return self._keep(children, chosen, log_weights, step), log_factor + log_total, ancestors


def thin(log_weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """``count`` distinct indices into normalised ``(M, *batch)``, and their new log-weights."""
    weights = log_weights.detach().to(wide_dtype(log_weights.device)).exp()
    ordered, order = weights.sort(dim=0, descending=True)
    # If the j heaviest are certain, the rest share count − j places. The right j gives the least τ.
    rest = running_sum(ordered.flip(0)).flip(0)[:count]
    places = align(torch.arange(count, 0, -1, device=rest.device), rest)
    threshold = (rest / places).amin(0)
    # τ is 0 when fewer than count have any weight. Weightless ones then fill the spare places.
    heaviest = torch.zeros_like(weights).scatter(0, order[:count], 1.0)
    log_chance = torch.where(threshold > 0, (weights / threshold).clamp(max=1), heaviest).log()
    chosen = systematic(log_chance, count)
    return chosen, (log_weights.gather(0, chosen) - log_chance.gather(0, chosen)).to(log_weights)
