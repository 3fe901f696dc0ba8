"""A twist ψ, and the closed form of its product with a Gaussian."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.devices import full_precision, wide_dtype
from ...core.products import product, rounds_products
from ...core.tree import align
from ...models.kalman import identity_like

_MOST_UNROLLED = 4


class Reshaping(NamedTuple):
    """Gaussians ``(..., D)`` in the standard noise u of a law that is not Gaussian.

    Attributes:
        offset, stretch: The mean and scale that stand in for u at this step. They are wide where
            the series jumps.
        usual_offset, usual_stretch: Those that describe the law's own draws.
    """

    offset: Tensor
    stretch: Tensor
    usual_offset: Tensor
    usual_stretch: Tensor


class Twist(NamedTuple):
    """log ψ(z) = slope·δ − δᵀ·precision·δ / 2, with δ = z − centre, for z ``(..., D)``.

    ``precision`` is positive semidefinite: ``(..., D, D)``, or its diagonal ``(..., D)``.
    """

    centre: Tensor
    slope: Tensor
    precision: Tensor
    reshaping: Reshaping | None = None

    def weakened(self, power: Tensor) -> "Twist":
        """ψ to a ``power`` from 0 to 1, for each step and series. 0 gives the bootstrap filter."""
        reshaping, share = self.reshaping, align(power, self.centre).to(self.centre)
        if reshaping is not None:
            offset, stretch, usual_offset, usual_stretch = reshaping
            stretch = usual_stretch * (share * (stretch / usual_stretch).log()).exp()
            offset = usual_offset + share * (offset - usual_offset)
            reshaping = Reshaping(offset, stretch, usual_offset, usual_stretch)
        precision = align(share, self.precision) * self.precision
        return Twist(self.centre, share * self.slope, precision, reshaping)


class StandIn(NamedTuple):
    """A law as z = mean + root·u for standard noise u. ``root`` is ``(..., D)`` if ``diagonal``."""

    mean: Tensor
    root: Tensor
    diagonal: bool

    def matrix(self) -> Tensor:
        """The root as ``(..., D, D)``."""
        return self.root.diag_embed() if self.diagonal else self.root


class Tilted(NamedTuple):
    """The law of u once it is multiplied by ψ, with a lower triangular root, and log E[ψ]."""

    noise: StandIn
    log_mass: Tensor


def tilt(law: StandIn, twist: Twist) -> Tilted:
    """Multiply ``law`` by ``twist``: u gets the precision I + Lᵀ·Λ·L, for the root L."""
    if law.diagonal and twist.precision.dim() == twist.centre.dim():
        return _tilt_components(law, twist)
    with full_precision(law.mean.device):
        return _tilt_jointly(law, twist)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Matrices times vectors. Unlike ``@``, it does not copy a matrix for each particle."""
    if matrix.shape[-1] <= _MOST_UNROLLED:
        return (matrix * vector.unsqueeze(-2)).sum(-1)
    device = matrix.device
    dtype = wide_dtype(device) if rounds_products(device.type) else matrix.dtype
    with full_precision(device):
        return torch.einsum("...ij,...j->...i", matrix.to(dtype), vector.to(dtype)).to(matrix.dtype)


def _tilt_components(law: StandIn, twist: Twist) -> Tilted:
    (centre, slope, precision, reshaping), root = twist, law.root
    gap = law.mean - centre
    if reshaping is not None:
        gap, root = gap + root * reshaping.offset, root * reshaping.stretch
    sharpness = 1 + root * precision * root
    shift, scale = root * (slope - precision * gap) / sharpness, sharpness.rsqrt()
    # Taken at the mode, where no large terms cancel however sharp ψ is.
    mode = gap + root * shift
    log_mass = mode * (slope - precision * mode / 2) - shift * shift / 2 + scale.log()
    if reshaping is not None:
        shift, scale = reshaping.offset + reshaping.stretch * shift, reshaping.stretch * scale
    return Tilted(StandIn(shift, scale, True), log_mass.sum(-1))


def _tilt_jointly(law: StandIn, twist: Twist) -> Tilted:
    # Float32 would lose the identity beside a vague law's product with a sharp ψ.
    dtype, wide, reshaping = law.mean.dtype, wide_dtype(law.mean.device), twist.reshaping
    gap, root = (law.mean - twist.centre).to(wide), law.matrix().to(wide)
    slope, precision = twist.slope.to(wide), twist.precision.to(wide)
    if precision.dim() == slope.dim():
        precision = precision.diag_embed()
    if reshaping is not None:
        gap, root = gap + times(root, reshaping.offset), root * reshaping.stretch.unsqueeze(-2)
    identity = identity_like(root)
    sharpness = identity + product(product(root.mT, precision), root)
    # The factor of the reversed matrix gives the covariance a lower triangular root.
    factor, failed = torch.linalg.cholesky_ex(sharpness.flip(-2, -1))
    factor = torch.where((failed == 0)[..., None, None], factor, identity)
    scale = torch.linalg.solve_triangular(factor, identity, upper=False).flip(-2, -1).mT
    shift = times(product(scale, product(root, scale).mT), slope - times(precision, gap))
    mode = gap + times(root, shift)
    log_mass = mode * (slope - times(precision, mode) / 2) - shift * shift / 2
    log_mass = log_mass.sum(-1) + scale.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    if reshaping is not None:
        shift = reshaping.offset + reshaping.stretch * shift
        scale = reshaping.stretch.unsqueeze(-1) * scale
    return Tilted(StandIn(shift.to(dtype), scale.to(dtype), False), log_mass.to(dtype))
