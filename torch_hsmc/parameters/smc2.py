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
from ..core.selection import Resampler
from ..core.tree import Tree, join, select
from ..core.weights import effective_size, normalise, uniform_like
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
from .sizing import sized

_PILOT_VALUES = 64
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
        ess: The effective number of values of θ that each observation would leave with no
            resampling, ``(T,)``. The last is that of ``log_weights``.
        acceptance: The share of moves that were accepted, at each observation but the last whose
            ``ess`` called for resampling.
        num_overflows: How many values of θ were given zero likelihood because the model
            overflowed, gave NaN or refused them.
        standard_error: Of ``log_evidence``, from the genealogy of the values of θ.
        filter_particles: The number of particles in each filter, if ``spread`` chose it.
    """

    particles: Tree
    log_weights: Tensor
    log_evidence: Tensor
    log_factors: Tensor
    ess: Tensor
    acceptance: Tensor
    num_overflows: Tensor | int = 0
    standard_error: Tensor | None = None
    filter_particles: int | None = None

    def __repr__(self) -> str:
        shown = ("log_evidence", "standard_error", "mean", "variance", "ess", "acceptance")
        return describe(self, (*shown, "filter_particles"))


class _Carry(NamedTuple):
    members: Ensemble
    log_weights: Tensor
    tally: ErrorTally


class _Observation(Bridge):
    """From p(θ)·Ẑ_{t−1}(θ) to p(θ)·Ẑ_t(θ), jointly with the filters' random numbers.

    A point's state is θ in unconstrained space, and its filter is its auxiliary value.
    """

    def __init__(self, posterior: Posterior, members: Ensemble, tempers: bool, due: bool) -> None:
        self.posterior, self.members, self.tempers = posterior, members, tempers
        self.moves_at_end = due and members.state.t < posterior.steps

    def target(self, particles: Point) -> Target:
        domain = {WHOLE: flat(constraints.real, particles.state.shape[1:])}
        return Target(lambda x: _point(self.posterior.evaluate(x, self.members)), domain)

    def shortcut(self, weighted: Population, h: Tensor) -> Population | None:
        """A move filters the series again, so it waits for the weights to degenerate."""
        return None if self.moves_at_end or (self.tempers and h < 1) else weighted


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
    moved by particle marginal Metropolis–Hastings on the data so far. If one observation would
    cost over half of the ESS, that goes in stages, as in :class:`~torch_hsmc.HomotopySampler`.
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
        self,
        y: Data,
        inputs: Data = None,
        lengths: Data = None,
        *,
        progress: bool = False,
        spread: float | None = None,
    ) -> SMC2Result:
        """Estimate p(θ | y) and p(y), with no gradient. The ESS is read back at each stage.

        Args:
            y, inputs, lengths: As for a filter. The series of a batch share θ.
            progress: Show a progress bar.
            spread: Give the filters as many particles as leave log Ẑ this standard deviation, at a
                θ that a pilot with few values finds. About 1 is the most efficient.
        """
        spread, size = None if spread is None else arguments.positive("spread", spread), None
        with torch.no_grad(), unvalidated():
            prior = self._place_prior(y, f"num_particles={self.num_particles}", self.num_particles)
            start = prior.sample(self.num_particles)
            posterior = Posterior(self.build, prior, (y, inputs, lengths), start)
            if spread is not None:
                # Draws of its own, so that the choice of N cannot bias the evidence.
                few = prior.sample(min(self.num_particles, _PILOT_VALUES))
                last = self._follow(posterior, few, lambda _: None)[2]
                best = last.points[(last.log_likelihood + last.log_prior).argmax()]
                posterior, size = sized(posterior, best, start, spread)
            with progress_bar(progress, posterior.steps, "step") as advance_bar:
                result, rates, _ = self._follow(posterior, start, advance_bar)
        posterior.report()
        if posterior.validate:
            faults.report({}, result.log_factors)
            if result.log_evidence.isfinite() and (rates < _LEAST_ACCEPTANCE).any():
                warnings.warn(
                    f"Only {rates.min():.1%} of the moves at a step were accepted, so "
                    "the parameters are mostly copies. Give the filter more particles, as "
                    "spread=1.0 does.",
                    faults.InferenceWarning,
                    stacklevel=2,
                )
        return dataclasses.replace(result, filter_particles=size)

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}, num_moves={self.num_moves}"

    def _follow(
        self, posterior: Posterior, start: Tensor, advance_bar: Callable[[int], object]
    ) -> tuple[SMC2Result, Tensor, Ensemble]:
        """The result, its acceptance rates with any of the last observation, and its members."""
        members, records, threshold = posterior.begin(start), Records(), self.ess_threshold
        equal = uniform_like(members.log_prior)
        moves = [(RandomWalk if turn % 2 else Independent)(1) for turn in range(self.num_moves)]
        rates: dict[int, Tensor] = {}

        def absorb(carry: _Carry, _: Tensor) -> tuple[_Carry, Tree]:
            members, log_weights, tally = carry
            members = posterior.advance(members, members.state.t + 1)
            point = _point(members)
            ess = effective_size(normalise(log_weights + point.log_gain)[0])
            due = threshold == 1 or (threshold > 0 and bool(ess < threshold * len(start)))
            # A run that reads nothing back cannot choose stages.
            tempers = due and (threshold < 1 or posterior.validate)
            annealer = Annealer(Adaptive(_STAGE_ESS) if tempers else [0, 1], moves, self.resampler)
            bridge = _Observation(posterior, members, tempers, due)
            log_factor, accepted = torch.zeros_like(ess), []
            for stage in annealer.stages(bridge, point, log_weights):
                log_factor, tally = log_factor + stage.log_factor, tally.add(stage)
                accepted += [] if stage.acceptance is None else [stage.acceptance]
            if accepted:
                rates[members.state.t] = torch.stack(accepted).mean(0, keepdim=True)
            advance_bar(1)
            point, log_weights = stage.after
            carry = _Carry(members.with_members(point.auxiliary), log_weights, tally)
            return carry, {"log_factor": log_factor, "ess": ess}

        first, times = (
            _Carry(members, equal, ErrorTally.fresh(equal)),
            torch.arange(posterior.steps),
        )
        members, log_weights, tally = scan(absorb, first, times, records, compiler=Compiler(False))
        # The square of a huge θ overflows, and even with no weight it would spoil the variance.
        best = members.points.index_select(0, log_weights.argmax(0, keepdim=True))
        theta = posterior.prior.values(select(log_weights.exp() > 0, members.points, best))
        terms, ess = join(records).values()
        ess[-1], every = effective_size(log_weights), torch.cat([equal[:0], *rates.values()])
        acceptance = every[:-1] if posterior.steps in rates else every
        found = (theta, log_weights, terms.sum(), terms, ess, acceptance, posterior.num_overflows)
        return SMC2Result(*found, tally.standard_error()), every, members
