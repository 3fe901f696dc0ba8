"""SMC²: a particle filter over parameters, each of which carries a particle filter over states."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from ..core import arguments, faults
from ..core.population import HasMoments, Population
from ..core.printing import describe
from ..core.progress import progress_bar
from ..core.selection import Resampler, ess_fraction
from ..core.tree import Tree, join, select
from ..core.weights import effective_size, uniform_like
from ..data.tables import Data
from ..engines.compiling import Compiler
from ..engines.loop import Records, scan
from ..filters.base import Filter
from ..homotopy.annealing import Annealer, Bridge
from ..homotopy.errors import ErrorTally
from ..laws.coordinates import flat
from ..laws.parts import WHOLE, Law
from ..laws.switches import unvalidated
from ..moves import Independent, RandomWalk
from ..moves.target import Point, Target
from ..resampling import RESAMPLERS
from ..schedules import Adaptive
from .posterior import Ensemble, ParameterSampler, Posterior

_STAGE_ESS = 0.5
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
        acceptance: The share of moves that were accepted, at each observation that led to any.
        num_overflows: How many values of θ were given zero likelihood because the model
            overflowed, gave NaN or refused them.
        standard_error: Of ``log_evidence``, from the genealogy of the values of θ.
    """

    particles: Tree
    log_weights: Tensor
    log_evidence: Tensor
    log_factors: Tensor
    ess: Tensor
    acceptance: Tensor
    num_overflows: Tensor | int = 0
    standard_error: Tensor | None = None

    def __repr__(self) -> str:
        shown = ("log_evidence", "standard_error", "mean", "variance", "ess", "acceptance")
        return describe(self, shown)


class _Carry(NamedTuple):
    members: Ensemble
    log_weights: Tensor
    tally: ErrorTally
    acceptance: Tensor


class _Record(NamedTuple):
    log_factor: Tensor
    ess: Tensor


class _Observation(Bridge):
    """From p(θ)·Ẑ_{t−1}(θ) to p(θ)·Ẑ_t(θ), jointly with the filters' random numbers.

    A point's state is θ in unconstrained space, and its filter is its auxiliary value.
    """

    def __init__(
        self, posterior: Posterior, members: Ensemble, threshold: float, tempers: bool
    ) -> None:
        self.posterior, self.members = posterior, members
        self.threshold, self.tempers = threshold, tempers

    def target(self, particles: Point) -> Target:
        domain = {WHOLE: flat(constraints.real, particles.state.shape[1:])}
        return Target(lambda x: _point(self.posterior.evaluate(x, self.members)), domain)

    def shortcut(self, weighted: Population, h: Tensor) -> Population | None:
        """A move filters the series again, so it waits for the weights to degenerate."""
        if self.tempers and h < 1:
            return None
        if self.members.state.t == self.posterior.steps or self.threshold == 0:
            return weighted
        due = self.threshold == 1 or ess_fraction(weighted.log_weights) < self.threshold
        return None if due else weighted


def _point(members: Ensemble) -> Point:
    assert members.log_factor is not None
    log_likelihood = members.log_likelihood
    dead, last = log_likelihood.isneginf(), members.log_factor.to(members.points.dtype)
    log_base = (members.log_prior + (log_likelihood - last)).masked_fill(dead, -math.inf)
    return Point(members.points, log_base, last.masked_fill(dead, -math.inf), members.members())


class SMC2(ParameterSampler):
    """Follow p(θ | y_{≤t}) through time with M weighted values of θ, as one batch of filters.

    Each observation multiplies a weight by its filter's p̂(y_t | y_{<t}, θ), and the evidence by
    the weighted mean of these. When the weights have degenerated, the values are resampled and
    moved by particle marginal Metropolis–Hastings on the data so far. An observation that would
    cost over half of the ESS is tempered in stages, as in :class:`~torch_hsmc.HomotopySampler`.
    Stages and moves are fitted to the particles, which biases the evidence by O(1/M). References:
    Chopin, Jacob and Papaspiliopoulos (2013), *SMC²: an efficient algorithm for sequential analysis
    of state space models*; Duan and Fulop (2015), *Density-tempered marginalized sequential Monte
    Carlo samplers*.

    Args:
        build: From θ to a filter, as for :class:`PMMH`.
        prior: A continuous distribution, or a dict of named ones.
        num_particles: M, the number of values of θ. Each has its filter's own particles.
        num_moves: Moves after each resampling. They take turns between
            :class:`~torch_hsmc.moves.Independent` and :class:`~torch_hsmc.moves.RandomWalk`.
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
        prior: Law,
        num_particles: int,
        *,
        num_moves: int = 3,
        resampler: str | Resampler = "systematic",
        ess_threshold: float = 0.5,
    ) -> None:
        super().__init__(build, prior)
        self.num_particles = arguments.count("num_particles", num_particles, 2)
        self.num_moves = arguments.count("num_moves", num_moves)
        self.resampler = arguments.choose("resampler", resampler, RESAMPLERS)
        self.ess_threshold = arguments.fraction("ess_threshold", ess_threshold)

    def forward(
        self, y: Data, inputs: Data = None, lengths: Data = None, *, progress: bool = False
    ) -> SMC2Result:
        """Estimate p(θ | y) and p(y), with no gradient. The ESS is read back at each stage.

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
                    f"Only {result.acceptance.min():.1%} of the moves at a step were accepted, so "
                    "the parameters are mostly copies. Give the filter more particles.",
                    faults.InferenceWarning,
                    stacklevel=2,
                )
        return result

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}, num_moves={self.num_moves}"

    def _follow(
        self, posterior: Posterior, start: Tensor, advance_bar: Callable[[int], object]
    ) -> SMC2Result:
        members, records = posterior.begin(start), Records()
        equal = uniform_like(members.log_prior)
        # A run that never resamples has no use for stages, and one that reads nothing back
        # cannot choose them.
        tempers = self.ess_threshold > 0 and (self.ess_threshold < 1 or posterior.validate)
        moves = [(RandomWalk if turn % 2 else Independent)(1) for turn in range(self.num_moves)]
        annealer = Annealer(Adaptive(_STAGE_ESS) if tempers else [0, 1], moves, self.resampler)

        def absorb(carry: _Carry, _: Tensor) -> tuple[_Carry, _Record]:
            members, log_weights, tally, acceptance = carry
            members, log_factor, rates = (
                posterior.advance(members, members.state.t + 1),
                0 * equal[0],
                [],
            )
            bridge = _Observation(posterior, members, self.ess_threshold, tempers)
            for stage in annealer.stages(bridge, _point(members), log_weights):
                log_factor, tally = log_factor + stage.log_factor, tally.add(stage)
                if stage.acceptance is not None:
                    rates.append(stage.acceptance)
            if rates:
                acceptance = torch.cat([acceptance, torch.stack(rates).mean(0, keepdim=True)])
            advance_bar(1)
            point, log_weights = stage.after
            carry = _Carry(members.with_members(point.auxiliary), log_weights, tally, acceptance)
            return carry, _Record(log_factor, effective_size(stage.log_weights))

        first, times = (
            _Carry(members, equal, ErrorTally.fresh(equal), equal[:0]),
            torch.arange(posterior.steps),
        )
        members, log_weights, tally, acceptance = scan(
            absorb, first, times, records, compiler=Compiler(False)
        )
        # The square of a huge θ overflows, and even with no weight it would spoil the variance.
        best = members.points.index_select(0, log_weights.argmax(0, keepdim=True))
        theta = posterior.prior.values(select(log_weights.exp() > 0, members.points, best))
        (terms, ess), overflows = join(records), posterior.num_overflows
        return SMC2Result(
            theta,
            log_weights,
            terms.sum(),
            terms,
            ess,
            acceptance,
            overflows,
            tally.standard_error(),
        )
