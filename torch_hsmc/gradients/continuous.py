"""O(N²) estimators that replace resampling with a smooth map of a continuous cloud."""

import math

import torch
from pyro.distributions import constraints
from torch import Tensor

from ..core import arguments
from ..core.cloud import fit_cloud, kernel_centres, silverman
from ..core.population import Population
from ..core.products import product
from ..core.selection import Resampler
from ..core.tree import gather, leaves, tree_map
from ..core.weights import log_sum, moments, score, uniform_like
from ..data.layout import Layout
from ..laws.coordinates import Coordinates, is_continuous
from ..laws.supports import support_of
from ..models.step import Step
from .base import Estimator

_NOT_CONVEX = (constraints.sphere, constraints.corr_cholesky)


class OptimalTransport(Estimator):
    """Move the weighted cloud onto an equally weighted one by entropic optimal transport.

    New particle i is N·Σⱼ Pᵢⱼ xⱼ, for the plan P of log-domain Sinkhorn iterations on the
    standardised cloud. The filter is then smooth in its parameters, but its evidence and gradient
    are biased. Reference: Corenflos et al. (2021), *Differentiable particle filtering via
    entropy-regularized optimal transport*.

    Args:
        epsilon: The entropic regularisation, per dimension. Larger values shrink the cloud more.
        iterations: A fixed count, so that nothing is read back. All of them are differentiated.
    """

    moves_particles = True

    def __init__(self, epsilon: float = 0.1, iterations: int = 20) -> None:
        self.epsilon = arguments.positive("epsilon", epsilon)
        self.iterations = arguments.count("iterations", iterations)

    def check(self, layout: Layout) -> None:
        _refuse_discrete("optimal-transport", layout)
        if any(support_of(part) in _NOT_CONVEX for part in layout.domain().values()):
            raise ValueError(
                'gradient="optimal-transport" averages particles, which takes them off a sphere or '
                'a correlation\'s Cholesky factor. Use gradient="kernel" or "stop-gradient".'
            )

    def resample(
        self, population: Population, resampler: Resampler, step: Step
    ) -> tuple[Population, Tensor]:
        log_weights, state = population.log_weights, population.particles["state"]
        domain = step.layout.domain()
        angles = Coordinates({name: domain[name] for name in Coordinates(domain).angles})
        if angles.size:  # The average of −3 and 3 is π, not 0.
            state = angles.from_vector(angles.of_cloud(state, log_weights), state)[0]
        flat = [x.reshape(*log_weights.shape, -1) for x in leaves(state)]
        points = torch.cat(flat, -1)
        equal = uniform_like(log_weights)
        mean, variance = moments(equal.exp(), points)
        points = (points - mean) / (variance + torch.finfo(points.dtype).tiny ** 0.5).sqrt()
        plan = self._plan(points.movedim(0, -2), log_weights.movedim(0, -1))

        def transport(leaf: Tensor) -> Tensor:
            moved = product(plan, leaf.reshape(*log_weights.shape, -1).movedim(0, -2))
            return moved.movedim(-2, 0).reshape(leaf.shape)

        particles = tree_map(transport, {**population.particles, "state": state})
        if angles.size:
            turned = angles.wrapped(angles.to_vector(particles["state"]))
            particles["state"] = angles.from_vector(turned, particles["state"])[0]
        return Population(particles, equal), plan.argmax(-1).movedim(-1, 0)

    def _plan(self, points: Tensor, log_weights: Tensor) -> Tensor:
        """``(*batch, N, N)``, with rows that sum to 1 and columns that sum to N·W."""
        gaps = points.unsqueeze(-2) - points.unsqueeze(-3)
        log_kernel = -gaps.square().mean(-1) / (2 * self.epsilon)
        columns = log_weights
        for _ in range(self.iterations):
            rows = -(log_kernel + columns.unsqueeze(-2)).logsumexp(-1)
            columns = log_weights - (log_kernel + rows.unsqueeze(-1)).logsumexp(-2)
        return (log_kernel + columns.unsqueeze(-2)).softmax(-1)


class Kernel(Estimator):
    """Draw from a Gaussian kernel mixture m of the cloud, with weights m(x) / stop(m(x)) / N.

    The mixture is in unconstrained space and has the cloud's mean and covariance. Its smoothing
    biases the evidence; the gradient is consistent for the smoothed filter. Reference: Younis and
    Sudderth (2023), *Differentiable and stable long-range tracking of multiple posterior modes*.

    Args:
        bandwidth: The kernel's width as a fraction of the cloud's. By default, Silverman's rule.
    """

    moves_particles = True

    def __init__(self, bandwidth: float | None = None) -> None:
        if bandwidth is not None:
            arguments.positive("bandwidth", arguments.fraction("bandwidth", bandwidth))
        self.bandwidth = bandwidth

    def check(self, layout: Layout) -> None:
        _refuse_discrete("kernel", layout)
        if layout.memory or layout.absorbs:
            raise ValueError(
                'gradient="kernel" cannot smooth a state with deterministic memory. Use '
                'gradient="stop-gradient" or "optimal-transport".'
            )

    def resample(
        self, population: Population, resampler: Resampler, step: Step
    ) -> tuple[Population, Tensor]:
        log_weights, coordinates = population.log_weights, Coordinates(step.layout.domain())
        points = coordinates.of_cloud(population.particles["state"], log_weights)
        width = self.bandwidth or silverman(log_weights.shape[0], coordinates.size)
        cloud = fit_cloud(points, log_weights)
        centres = kernel_centres(points, cloud, width)
        ancestors = resampler(log_weights)
        drawn = (
            gather(centres, ancestors) + width * cloud.colour(torch.randn_like(points))
        ).detach()
        log_new = uniform_like(log_weights)
        if torch.is_grad_enabled():
            gaps = cloud.whiten(drawn).unsqueeze(1) - cloud.whiten(centres)
            log_kernels = -gaps.square().sum(-1) / (2 * math.pow(width, 2))
            log_volume = cloud.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
            log_new = log_new + score(log_sum(log_weights + log_kernels, 1) - log_volume)
        particles = gather(population.particles, ancestors)
        state = coordinates.from_vector(coordinates.wrapped(drawn), particles["state"])[0]
        return Population({**particles, "state": state}, log_new), ancestors


def _refuse_discrete(name: str, layout: Layout) -> None:
    if not all(map(is_continuous, [*layout.domain().values(), *layout.sampled])):
        raise ValueError(
            f'gradient="{name}" blends particles, so the state must be continuous. Use '
            'gradient="stop-gradient" or "soft".'
        )
    arguments.limit_pairs(f'gradient="{name}"', layout.pairs, 'gradient="stop-gradient"')
