"""One Kalman update, and the checks and roots of covariances. Vectors are ``(..., D)``."""

import math
from typing import NamedTuple

import torch
from pyro.distributions import MultivariateNormal
from torch import Tensor

from ..core.devices import full_precision, wide_dtype
from ..core.products import product
from ..laws.densities import masked_covariance


class Gaussian(NamedTuple):
    """A ``mean`` ``(..., D)`` and a ``covariance`` ``(..., D, D)``."""

    mean: Tensor
    covariance: Tensor


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    """Batched matrices times batched vectors."""
    if matrix.dim() == 2:
        return product(vector, matrix.mT)
    return product(matrix, vector.unsqueeze(-1)).squeeze(-1)


def identity_like(matrix: Tensor) -> Tensor:
    """One identity matrix, as wide as ``matrix``."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def whitener(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ and log det L for the Cholesky factor L. Both are NaN where there is none."""
    root, status = torch.linalg.cholesky_ex(covariance)
    root = nan_where(status != 0, root)
    inverse = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
    return inverse, _diagonal(root).log().sum(-1)


def nan_where(failed: Tensor, matrix: Tensor) -> Tensor:
    """``matrix`` ``(..., D, D)``, with NaN where ``failed`` ``(...)``."""
    return matrix.masked_fill(failed[..., None, None], math.nan)


def update(
    matrix: Tensor, noise: Tensor, residual: Tensor, observed: Tensor | None
) -> tuple[Gaussian, Tensor]:
    """Condition x ~ N(0, I) on y = C·x + N(0, R), in Joseph's form, and give log p(y).

    All is NaN where C·Cᵀ + R is not positive definite. This is for one update in each particle;
    :mod:`.factored` has the steps that keep their digits through a series.

    Args:
        matrix: C, ``(..., E, D)``.
        noise: R, ``(..., E, E)``.
        residual: y minus its predicted mean, ``(..., E)``.
        observed: False at the components of y that are missing, or ``None``.
    """
    count: Tensor | int = residual.shape[-1]
    if observed is not None:
        matrix = matrix * observed.unsqueeze(-1)
        noise, residual = masked_covariance(noise, observed), torch.where(observed, residual, 0.0)
        count = observed.sum(-1).to(wide_dtype(residual.device))
    dtype, wide = residual.dtype, wide_dtype(residual.device)
    matrix, noise, residual = matrix.to(wide), noise.to(wide), residual.to(wide)
    with full_precision(residual.device):
        whiten, log_volume = whitener(matrix @ matrix.mT + noise)
        gain = (whiten @ matrix).mT @ whiten
        keep = identity_like(matrix) - gain @ matrix
        covariance = keep @ keep.mT + gain @ noise @ gain.mT
    distance = apply(whiten, residual).square().sum(-1)
    log_density = -(distance + count * math.log(2 * math.pi)) / 2 - log_volume
    mean, covariance = apply(gain, residual), (covariance + covariance.mT) / 2
    return Gaussian(mean.to(dtype), covariance.to(dtype)), log_density.to(dtype)


def is_indefinite(covariance: Tensor) -> Tensor:
    """Where ``(..., D, D)`` holds NaN, or has an eigenvalue below 0 by more than rounding."""
    covariance = covariance.detach().to(wide_dtype(covariance.device))
    lifted = (covariance + covariance.mT) / 2 + _slack(covariance).diag_embed()
    return torch.linalg.cholesky_ex(lifted).info != 0


def lower_root(covariance: Tensor) -> Tensor:
    """A lower triangular L with L·Lᵀ = ``covariance``, or NaN where that is indefinite.

    A component that those before it determine has a column of zeros, so that a singular law can be
    drawn from, and its density is NaN.
    """
    dtype = torch.promote_types(covariance.dtype, torch.float32)
    covariance = covariance.to(wide_dtype(covariance.device))
    fixed = covariance.detach()

    def pivots(lift: Tensor) -> tuple[Tensor, Tensor]:
        root, status = torch.linalg.cholesky_ex(fixed + lift.diag_embed())
        return _diagonal(root), (status == 0).unsqueeze(-1)

    # A pivot is 0 but for rounding if it grows in step with a small lift of the diagonal.
    rounding = max(fixed.shape[-1] * torch.finfo(dtype).eps, 1e-13)
    least = rounding * _diagonal(fixed) + torch.finfo(fixed.dtype).tiny
    (plain, lifted), (definite, nearly) = pivots(torch.stack([torch.zeros_like(least), least]))
    regular = definite & (lifted < 1.5 * plain).all(-1, keepdim=True)
    lift = torch.where(regular, 0.0, torch.where(nearly, least, _slack(fixed)))
    root, status = torch.linalg.cholesky_ex(covariance + lift.diag_embed())
    determined = pivots(2 * lift)[0] > 1.1 * _diagonal(root.detach())
    return nan_where(status != 0, root.masked_fill(determined.unsqueeze(-2), 0.0)).to(dtype)


def as_distribution(belief: Gaussian) -> MultivariateNormal:
    """``belief`` as a distribution, with no read-back; see :func:`lower_root`."""
    root = lower_root(belief.covariance).to(belief.mean)
    return MultivariateNormal(belief.mean, scale_tril=root, validate_args=False)


def check_shape(name: str, value: Tensor, axes: str, sizes: dict[str, int]) -> None:
    """Check that ``value`` ends in ``axes``, such as ``"ED"``, and note their ``sizes``."""
    pairs = zip(axes, value.shape[-len(axes) :], strict=False)
    if value.dim() < len(axes) or any(sizes.setdefault(a, size) != size for a, size in pairs):
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but must be (..., {', '.join(axes)}), with "
            f"{sizes}. For a model of plain numbers, pass scalar=True."
        )


def check_covariance(name: str, value: Tensor) -> None:
    """Check that ``value`` is symmetric and positive semidefinite, to rounding."""
    if value.is_meta:
        return
    value = value.detach()
    skew = (value - value.mT).abs().amax((-2, -1))
    if ((skew > 1e-6 + 1e-5 * value.abs().amax((-2, -1))) | is_indefinite(value)).any():
        raise ValueError(
            f"{name} must be symmetric and positive semidefinite, with no negative eigenvalue. "
            "Build it as B @ B.mT."
        )


def check_variance(name: str, value: Tensor) -> None:
    """The same for scalars, in the few operations that a sampler can afford at every move."""
    if not value.is_meta and not (value >= 0).all():
        check_covariance(name, value[..., None, None])


def _slack(covariance: Tensor) -> Tensor:
    """How far rounding may have lowered each variance. A vague one excuses no other."""
    variances = _diagonal(covariance).abs()
    shared = variances.amax(-1, keepdim=True).clamp(max=1)
    return 1e-5 * variances + 1e-7 * shared + torch.finfo(covariance.dtype).tiny


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)
