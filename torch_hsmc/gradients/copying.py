"""Estimators that resample by copying, and differ in the weights that the copies get."""

import math

import torch
from torch import Tensor

from ..core import arguments
from ..core.population import Population
from ..core.selection import Resampler
from ..core.tree import gather
from ..core.weights import normalise, score
from ..models.step import Step
from .base import Estimator


class Pathwise(Estimator):
    """Differentiate the draws and weights, and ignore how the choice of ancestors changes.

    The gradient is biased but has the lowest variance, and is the usual one for training
    proposals. Reference: Maddison et al. (2017), *Filtering variational objectives*.
    """


class Inclusive(Estimator):
    """Give a proposal the gradient of Σ W·log r: that of −KL(filter ‖ proposal), on fixed draws.

    Reference: Gu, Ghahramani and Turner (2015), *Neural adaptive sequential Monte Carlo*.
    """

    holds_proposal = True

    def credit(self, log_terms: Tensor, log_proposal: Tensor) -> Tensor:
        return (normalise(log_terms.detach())[0].exp() * score(log_proposal)).sum(0)


class StopGradient(Estimator):
    """Give each copy the weight W_a / stop(W_a) / N: the same value, and a consistent gradient.

    Reference: Ścibior and Wood (2021), *Differentiable particle filtering without modifying the
    forward pass*.
    """

    def resample(
        self, population: Population, resampler: Resampler, step: Step
    ) -> tuple[Population, Tensor]:
        copies, ancestors = super().resample(population, resampler, step)
        if not population.log_weights.requires_grad:
            return copies, ancestors
        inherited = score(population.log_weights.gather(0, ancestors))
        return Population(copies.particles, self._weigh(copies.log_weights, inherited)), ancestors

    def _weigh(self, equal: Tensor, inherited: Tensor) -> Tensor:
        return equal + inherited


class Discounted(StopGradient):
    """MOP-α: the stop-gradient term, multiplied by ``alpha`` at each resampling.

    ``alpha`` = 0 is the pathwise gradient and 1 is consistent; between them bias trades against
    variance. Reference: Tan, Hooker and Ionides (2024), *Accelerated inference for partially
    observed Markov processes using automatic differentiation*.
    """

    def __init__(self, alpha: float = 0.9) -> None:
        self.alpha = arguments.fraction("alpha", alpha)

    def _weigh(self, equal: Tensor, inherited: Tensor) -> Tensor:
        return normalise(self.alpha * inherited)[0]


class Soft(Estimator):
    """Resample from Q = alpha·W + (1 − alpha) / N, and give each copy the weight W_a / (N·Q_a).

    The evidence stays unbiased; the gradient is biased. Reference: Karkus, Hsu and Lee (2018),
    *Particle filter networks with application to visual localization*.
    """

    def __init__(self, alpha: float = 0.7) -> None:
        self.alpha = arguments.fraction("alpha", alpha)

    def resample(
        self, population: Population, resampler: Resampler, step: Step
    ) -> tuple[Population, Tensor]:
        log_weights, size = population.log_weights, population.log_weights.shape[0]
        mixed = self.alpha * log_weights.exp() + (1 - self.alpha) / size
        log_mixed = mixed.clamp(min=torch.finfo(mixed.dtype).tiny).log()
        ancestors = resampler(log_mixed)
        corrected = (log_weights - log_mixed).gather(0, ancestors) - math.log(size)
        return Population(gather(population.particles, ancestors), corrected), ancestors
