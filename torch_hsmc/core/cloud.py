"""Gaussian summaries of a weighted cloud of vectors ``(N, *batch, D)``."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .products import product


class Cloud(NamedTuple):
    """A Gaussian with ``mean`` ``(*batch, D)`` and a triangular ``root`` ``(*batch, D, D)``."""

    mean: Tensor
    root: Tensor

    def colour(self, white: Tensor) -> Tensor:
        """root · white, for vectors ``(N, *batch, D)``."""
        return times(self.root, white)

    def pull(self, force: Tensor) -> Tensor:
        """rootᵀ · force."""
        return times(self.root.mT, force)

    def push(self, white: Tensor) -> Tensor:
        """root⁻ᵀ · white."""
        columns = white.movedim(0, -1)
        return torch.linalg.solve_triangular(self.root.mT, columns, upper=True).movedim(-1, 0)

    def whiten(self, points: Tensor) -> Tensor:
        """root⁻¹ · (points − mean)."""
        columns = (points - self.mean).movedim(0, -1)
        return torch.linalg.solve_triangular(self.root, columns, upper=False).movedim(-1, 0)

    def log_prob(self, points: Tensor) -> Tensor:
        """The log-density at ``points``, ``(N, *batch)``."""
        log_volume = self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        constant = points.shape[-1] * math.log(2 * math.pi) / 2
        return -self.whiten(points).square().sum(-1) / 2 - log_volume - constant


def times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """``(*batch, D, D)`` times each of ``(N, *batch, D)``, without copying the matrix N times."""
    if matrix.shape[-1] == 1:
        return matrix.squeeze(-1) * vectors
    if vectors.dim() == matrix.dim() == 2:
        return product(vectors, matrix.mT)
    return product(vectors.movedim(0, -2), matrix.mT).movedim(-2, 0)


def fit_cloud(points: Tensor, log_weights: Tensor, fallback: Tensor | None = None) -> Cloud:
    """The weighted mean and covariance, kept positive definite.

    Correlations shrink by the share D / (D + ESS), so N may be below D. A component in which the
    cloud has collapsed takes its standard deviation from ``fallback`` ``(*batch, D)``.
    """
    mean, spread, scaled = standardised(points, log_weights, fallback)
    weights, size = log_weights.exp().unsqueeze(-1), points.shape[-1]
    if size == 1:
        return Cloud(mean, spread.unsqueeze(-1))
    correlation = product((weights * scaled).movedim(0, -1), scaled.movedim(0, -2))
    crowding = size * weights.detach().square().sum(0).unsqueeze(-1)
    keep = 1 - (crowding / (1 + crowding)).clamp(min=16 * size * torch.finfo(points.dtype).eps)
    diagonal = torch.eye(size, dtype=torch.bool, device=points.device)
    root = torch.linalg.cholesky_ex(torch.where(diagonal, 1.0, keep * correlation)).L
    return Cloud(mean, spread.unsqueeze(-1) * root)


def standardised(
    points: Tensor, log_weights: Tensor, fallback: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the standard deviation, and the points in those units; see :func:`fit_cloud`."""
    weights = log_weights.exp().unsqueeze(-1)
    mean = (weights * points).sum(0)
    centred = points - mean
    variance = (weights * centred.square()).sum(0)
    precision = torch.finfo(points.dtype)
    floor = (4 * precision.eps * mean.detach()).square() + precision.tiny**0.5
    collapsed = variance <= floor
    spread = torch.where(collapsed, floor if fallback is None else fallback.square(), variance)
    spread = spread.sqrt()
    return mean, spread, (centred / spread).masked_fill(collapsed, 0.0)


def silverman(num_particles: int, size: int) -> float:
    """The Gaussian kernel width, in units of the cloud's, that best estimates a Gaussian."""
    return min((4 / (num_particles * (size + 2))) ** (1 / (size + 4)), 1.0)


def kernel_centres(points: Tensor, cloud: Cloud, bandwidth: float) -> Tensor:
    """``points`` shrunk toward their mean, so that adding kernel noise keeps their variance."""
    return cloud.mean + math.sqrt(1 - bandwidth**2) * (points - cloud.mean)
