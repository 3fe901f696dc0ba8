"""Plain and self-normalised importance sampling."""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution

from .core import arguments, faults, weights
from .core.memory import require_memory
from .core.population import HasMoments
from .core.printing import describe
from .core.tree import Tree, tree_map
from .data.likelihoods import DataOutsideSupport, LargeFactorials
from .data.rounding import reporting_rounded_products
from .laws.parts import Law, complete, draw, frame_of, is_deterministic, parts_of, plus
from .laws.switches import unvalidated


@dataclasses.dataclass(frozen=True, repr=False)
class WeightedDraws(HasMoments):
    """Weighted draws from an unnormalised target q, and an estimate of its mass Z.

    Attributes:
        log_evidence: log Ẑ, ``(*batch)``.
        standard_error: The estimated standard deviation of log Ẑ, ``(*batch)``.
        particles: ``(N, *batch, *event)``, or a dict of such.
        log_weights: Normalised, ``(N, *batch)``.
    """

    log_evidence: Tensor
    standard_error: Tensor
    particles: Tree
    log_weights: Tensor

    @property
    def ess(self) -> Tensor:
        """The effective sample size of the weights."""
        return weights.effective_size(self.log_weights)

    def expectation(self, function: Callable[[Tree], Tree], *, normalise: bool = True) -> Tree:
        """∫ function·q / Z, self-normalised; or the unbiased plain estimate of ∫ function·q."""
        log_weights = self.log_weights if normalise else self.log_weights + self.log_evidence
        values = weights.per_particle("function", function(self.particles), log_weights)
        return weights.average(log_weights.exp(), values)

    def __repr__(self) -> str:
        return describe(self, ("log_evidence", "standard_error", "ess", "mean", "variance"))


def importance_sample(
    proposal: Law, log_target: Callable[[Tree], Tensor], num_particles: int
) -> WeightedDraws:
    """Draw from ``proposal`` r and weight by q / r, so that Ẑ = mean(q / r) is unbiased.

    Args:
        proposal: A distribution or a dict of them. Its batch shape is the batch of problems.
        log_target: log q, from ``(N, *batch, *event)`` to ``(N, *batch)``.
        num_particles: N.

    Example:
        >>> draws = hsmc.importance_sample(dist.Normal(0.0, 2.0), lambda x: -x**2 / 2, 1000)
        >>> second_moment = draws.expectation(torch.square)
    """
    size = arguments.count("num_particles", num_particles)
    with unvalidated():
        frame = frame_of(proposal).resized(size)
        laws = (part for part in parts_of(proposal).values() if isinstance(part, Distribution))
        each = 2 + sum(math.prod(law.event_shape) for law in laws if not is_deterministic(law))
        numbers = math.prod(frame.shape) * each
        require_memory(f"num_particles={size}", numbers, frame.device, frame.dtype)
        particles, score_term = draw(proposal, frame)
        with (
            reporting_rounded_products(frame.device),
            LargeFactorials(size),
            DataOutsideSupport(size),
        ):
            log_q = weights.one_each("log_target", log_target(particles), frame.shape)
        log_gains = plus(log_q - complete(proposal, particles, frame, drawn=True)[1], score_term)
    log_weights, log_total = weights.normalise(log_gains)
    if frame.device.type != "meta":
        worst = {"log_target": faults.worst(log_q)}
        faults.report(tree_map(lambda w: w[None], worst), log_total[None], unit="stage")
    variance = (1 / weights.effective_size(log_weights.detach()) - 1 / size).clamp(min=0)
    return WeightedDraws(log_total - math.log(size), torch.sqrt(variance), particles, log_weights)
