"""SMC²: a particle filter over parameters, each of which carries a particle filter over states."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core import arguments, faults, weights
from ..core.cloud import fit_cloud
from ..core.population import HasMoments
from ..core.printing import describe
from ..core.progress import progress_bar
from ..core.tree import Tree, select
from ..filters.base import Filter
from ..laws.switches import unvalidated
from ..resampling import RESAMPLERS
from .posterior import Ensemble, ParameterSampler, Posterior, walk_scale

_LEAST_ACCEPTANCE = 0.02


@dataclasses.dataclass(frozen=True, repr=False)
class SMC2Result(HasMoments):
    """The posterior of θ after the last observation, and the evidence.

    Attributes:
        particles: ``(M, *event)``, in the structure of the prior.
        log_weights: Normalised, ``(M,)``.
        log_evidence: The estimate of log p(y) = log ∫ p(y | θ)·p(θ) dθ.
        log_factors: Its terms log p(y_t | y_{<t}), ``(T,)``.
        ess: The effective number of values of θ after each observation, ``(T,)``.
        acceptance: The share of moves that were accepted after each resampling.
        num_overflows: How many values of θ were given zero likelihood because the model
            overflowed, gave NaN or refused them.
    """

    particles: Tree
    log_weights: Tensor
    log_evidence: Tensor
    log_factors: Tensor
    ess: Tensor
    acceptance: Tensor
    num_overflows: Tensor | int = 0

    def __repr__(self) -> str:
        return describe(self, ("log_evidence", "mean", "variance", "ess", "acceptance"))


class SMC2(ParameterSampler):
    """Follow p(θ | y_{≤t}) through time with M weighted values of θ, as one batch of filters.

    Each observation multiplies a weight by its filter's p̂(y_t | y_{<t}, θ), and the evidence by
    the weighted mean of these. When the weights have degenerated, the values are resampled and
    moved by particle marginal Metropolis–Hastings on the data so far. The moves are fitted to the
    particles, which biases the evidence by O(1/M). Reference: Chopin, Jacob and Papaspiliopoulos
    (2013), *SMC²: an efficient algorithm for sequential analysis of state space models*.

    Args:
        build: From θ to a filter, as for :class:`PMMH`.
        prior: A continuous distribution, or a dict of named ones.
        num_particles: M, the number of values of θ. Each has its filter's own particles.
        num_moves: Moves after each resampling. They take turns between a fresh draw from a
            Gaussian fitted in unconstrained space, and a random walk with its covariance.
        resampler: As for a filter.
        ess_threshold: Resample and move when ESS / M is below this. 0 never does, 1 always.

    Example:
        >>> def build(phi):
        ...     return hsmc.ParticleFilter(hsmc.models.StochasticVolatility(phi), 50)
        >>> _, y = hsmc.models.StochasticVolatility(0.9).simulate(10)
        >>> result = hsmc.parameters.SMC2(build, dist.Uniform(0.5, 0.99), num_particles=100)(y)
    """

    def __init__(
        self,
        build: Callable[[Tree], Filter],
        prior: Any,
        num_particles: int,
        *,
        num_moves: int = 3,
        resampler: Any = "systematic",
        ess_threshold: float = 0.5,
    ) -> None:
        super().__init__(build, prior)
        self.num_particles = arguments.count("num_particles", num_particles, 2)
        self.num_moves = arguments.count("num_moves", num_moves)
        self.resampler = arguments.choose("resampler", resampler, RESAMPLERS)
        self.ess_threshold = arguments.fraction("ess_threshold", ess_threshold)

    def forward(
        self, y: Any, inputs: Any = None, lengths: Any = None, *, progress: bool = False
    ) -> SMC2Result:
        """Estimate p(θ | y) and p(y), with no gradient. The ESS is read back once a step.

        Args:
            y, inputs, lengths: As for a filter. The series of a batch share θ.
            progress: Show a progress bar.
        """
        with torch.no_grad(), unvalidated():
            prior = self._place_prior(y, f"num_particles={self.num_particles}", self.num_particles)
            start = prior.sample(self.num_particles)
            posterior = Posterior(self.build, prior, (y, inputs, lengths), start)
            with progress_bar(progress, posterior.steps, "step") as advance_bar:
                result = self._follow(posterior, start, advance_bar)
        posterior.report()
        if posterior.validate:
            faults.report({}, result.log_factors)
            if result.log_evidence.isfinite() and (result.acceptance < _LEAST_ACCEPTANCE).any():
                warnings.warn(
                    f"Only {result.acceptance.min():.1%} of one round of moves were accepted, so "
                    "the parameters are mostly copies. Give the filter more particles.",
                    faults.InferenceWarning,
                    stacklevel=2,
                )
        return result

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}, num_moves={self.num_moves}"

    def _follow(
        self, posterior: Posterior, start: Tensor, advance_bar: Callable[[int], Any]
    ) -> SMC2Result:
        members = posterior.begin(start)
        log_weights = weights.uniform_like(members.log_prior)
        log_factors, sizes, rates = [], [], []
        for seen in range(1, posterior.steps + 1):
            before = members.log_likelihood if seen > 1 else 0.0
            members = posterior.advance(members, seen)
            # −inf − (−inf) is the gain of a member that has no weight to lose.
            log_gains = (members.log_likelihood - before).masked_fill(
                members.log_likelihood.isneginf(), -torch.inf
            )
            log_weights, log_factor = weights.normalise(log_weights + log_gains.to(log_weights))
            log_factors.append(log_factor)
            sizes.append(weights.effective_size(log_weights))
            if seen < posterior.steps and self._due(sizes[-1]):
                members, rate = self._rejuvenate(posterior, members, log_weights)
                log_weights = weights.uniform_like(log_weights)
                rates.append(rate)
            advance_bar(1)
        terms = torch.stack(log_factors)
        acceptance = torch.stack(rates) if rates else terms.new_empty(0)
        # The square of a huge θ overflows, and even with no weight it would spoil the variance.
        best = members.points.index_select(0, log_weights.argmax(0, keepdim=True))
        theta = posterior.prior.values(select(log_weights.exp() > 0, members.points, best))
        ess, overflows = torch.stack(sizes), posterior.num_overflows
        return SMC2Result(theta, log_weights, terms.sum(), terms, ess, acceptance, overflows)

    def _due(self, ess: Tensor) -> bool:
        if self.ess_threshold in (0, 1):
            return self.ess_threshold == 1
        return bool(ess < self.ess_threshold * self.num_particles)

    def _rejuvenate(
        self, posterior: Posterior, members: Ensemble, log_weights: Tensor
    ) -> tuple[Ensemble, Tensor]:
        """Resample and move. Also give the share of the moves that were accepted."""
        # If one member has all the weight, the others still show a scale on which to move.
        cloud = fit_cloud(members.points, log_weights, members.points.std(0) / 10)
        members, accepted = members.take(self.resampler(log_weights)), []
        for move in range(self.num_moves):
            noise = cloud.colour(torch.randn_like(members.points))
            if move % 2:
                proposed = members.points + walk_scale(noise.shape[-1]) * noise
                members, moved = posterior.metropolis(members, proposed)
            else:
                proposed = cloud.mean + noise
                log_asymmetry = cloud.log_prob(members.points) - cloud.log_prob(proposed)
                members, moved = posterior.metropolis(members, proposed, log_asymmetry)
            accepted.append(moved)
        return members, torch.stack(accepted).to(log_weights.dtype).mean()
