"""The Kalman filter's steps, batched and differentiable. Vectors are ``(..., D)``."""

import math
from typing import NamedTuple

import torch
from pyro.distributions import MultivariateNormal
from torch import Tensor
from torch.distributions import constraints

from ..core.devices import full_precision
from ..laws.densities import masked_covariance


class Gaussian(NamedTuple):
    """A ``mean`` ``(..., D)`` and a ``covariance`` ``(..., D, D)``."""

    mean: Tensor
    covariance: Tensor


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """Batched matrices times batched vectors."""
    with full_precision(vector.device):
        if matrix.dim() == 2:
            return vector @ matrix.mT
        return (matrix @ vector.unsqueeze(-1)).squeeze(-1)


def predict(belief: Gaussian, matrix: Tensor, noise: Tensor) -> Gaussian:
    """The law of A·x + N(0, Q): N(A·m, A·P·Aᵀ + Q)."""
    with full_precision(matrix.device):
        return Gaussian(apply(matrix, belief.mean), matrix @ belief.covariance @ matrix.mT + noise)


def update(
    belief: Gaussian, matrix: Tensor, noise: Tensor, residual: Tensor, observed: Tensor | None
) -> tuple[Gaussian, Tensor]:
    """Condition on y = C·x + N(0, R), and give log p(y). The covariance is in Joseph's form.

    Args:
        belief: The law of x.
        matrix: C, ``(..., E, D)``.
        noise: R, ``(..., E, E)``.
        residual: y minus its predicted mean, ``(..., E)``.
        observed: False at the components of y that are missing, or ``None``.
    """
    count: Tensor | int = residual.shape[-1]
    if observed is not None:
        matrix = matrix * observed.unsqueeze(-1)
        noise, residual = masked_covariance(noise, observed), torch.where(observed, residual, 0.0)
        count = observed.sum(-1).to(residual.dtype)
    mean, covariance = belief
    with full_precision(mean.device):
        cross = matrix @ covariance
        root = torch.linalg.cholesky_ex(cross @ matrix.mT + noise).L
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        whiten = torch.linalg.solve_triangular(root, identity, upper=False)
        gain = (whiten @ cross).mT @ whiten
        keep = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device) - gain @ matrix
        covariance = keep @ covariance @ keep.mT + gain @ noise @ gain.mT
    log_volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1) + count * math.log(2 * math.pi) / 2
    log_density = -apply(whiten, residual).square().sum(-1) / 2 - log_volume
    return Gaussian(mean + apply(gain, residual), (covariance + covariance.mT) / 2), log_density


def smooth_back(
    filtered: Gaussian, predicted: Gaussian, later: Gaussian, matrix: Tensor
) -> Gaussian:
    """One Rauch–Tung–Striebel step, from the ``predicted`` and smoothed laws of the next state."""
    with full_precision(matrix.device):
        gain = torch.linalg.solve_ex(predicted.covariance, matrix @ filtered.covariance).result.mT
        return Gaussian(
            filtered.mean + apply(gain, later.mean - predicted.mean),
            filtered.covariance + gain @ (later.covariance - predicted.covariance) @ gain.mT,
        )


def as_distribution(belief: Gaussian) -> MultivariateNormal:
    """``belief`` as a distribution, with no read-back to check its Cholesky factor."""
    with full_precision(belief.mean.device):
        root = torch.linalg.cholesky_ex(belief.covariance).L
    return MultivariateNormal(belief.mean, scale_tril=root.to(belief.mean), validate_args=False)


def check_shape(name: str, value: Tensor, axes: str, sizes: dict[str, int]) -> None:
    """Check that ``value`` ends in ``axes``, such as ``"ED"``, and note their ``sizes``."""
    pairs = zip(axes, value.shape[-len(axes) :], strict=False)
    if value.dim() < len(axes) or any(sizes.setdefault(a, size) != size for a, size in pairs):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but must be (..., {', '.join(axes)}), with "
            f"{sizes}. For a model of plain numbers, pass scalar=True."
        )


def check_covariance(name: str, value: Tensor) -> None:
    """Check that ``value`` is symmetric and positive definite."""
    if not value.is_meta and not constraints.positive_definite.check(value.detach()).all():
        raise ValueError(f"{name} must be symmetric and positive definite. Add to its diagonal.")
