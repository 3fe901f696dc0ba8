"""Kalman steps that keep their digits under a vague start, and allow singular noise.

A state is held as W·ω, and W·Ω·Wᵀ is never summed, since 10¹² + 1 forgets the 1. After each step W
is a basis in which Ω is nearly diagonal, as in the UD filter of Bierman (1977), *Factorization
methods for discrete sequential estimation*. Any basis gives the same law, so it is a constant to
autograd and Ω is a full matrix. No noise is factorised, and gradients are exact where it is
singular too. Pass tensors in the device's wide dtype, with autocast suspended.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..laws.densities import masked_covariance
from .kalman import apply, identity_like, whitener


class Factored(NamedTuple):
    """The law of ``loading``·ω, with ω ~ N(``centre``, ``core``).

    The shapes are ``(..., D, K)``, ``(..., K)`` and ``(..., K, K)``.
    """

    loading: Tensor
    centre: Tensor
    core: Tensor

    def mean(self) -> Tensor:
        return apply(self.loading, self.centre)

    def covariance(self) -> Tensor:
        """W·Ω·Wᵀ, with no variance that rounding has left below 0."""
        product = self.loading @ self.core @ self.loading.mT
        deficit = product.detach().diagonal(dim1=-2, dim2=-1).clamp(max=0)
        return (product + product.mT) / 2 - deficit.diag_embed()


class Innovation(NamedTuple):
    """An observation as ``value`` ``(..., E)`` of ``law``, whose covariance is the identity.

    The law's ω is the belief's followed by the observation's noise.
    """

    law: Factored
    value: Tensor
    log_density: Tensor


def predict(
    belief: Factored, matrix: Tensor, noise: Tensor, offset: Tensor | None = None
) -> Factored:
    """The law of A·x + N(b, Q). The noise is appended to ω."""
    centre = belief.centre
    return Factored(
        _beside(_product(matrix, belief.loading), identity_like(noise)),
        pad(centre, (0, noise.shape[-1])) if offset is None else _beside(centre, offset),
        block_diagonal(belief.core, noise),
    )


def compress(belief: Factored) -> Factored:
    """The same law with K = D."""
    basis, inverse = _decorrelate(belief.loading, belief.core)
    rows = _product(inverse, belief.loading)
    return Factored(basis, apply(rows, belief.centre), rows @ belief.core @ rows.mT)


def innovate(
    belief: Factored, matrix: Tensor, noise: Tensor, y: Tensor, observed: Tensor | None
) -> Innovation:
    """Whiten y = C·x + N(0, R), and give log p(y), which is NaN if C·P·Cᵀ + R is not definite.

    ``observed`` is False at the components of ``y`` that are missing, or ``None``.
    """
    count: Tensor | int = y.shape[-1]
    if observed is not None:
        matrix = torch.where(observed.unsqueeze(-1), matrix, 0.0)
        noise, y = masked_covariance(noise, observed), torch.where(observed, y, 0.0)
        count = observed.sum(-1).to(y.dtype)
    loading, centre, core = predict(belief, matrix, noise)
    _, inverse = _decorrelate(loading, core)
    rows, value = _product(inverse, loading), apply(inverse, y)
    log_peak = -count * math.log(2 * math.pi) / 2
    # With several sensors, a second pass removes what rounding left in the first one's gradient.
    for _ in range(2 if rows.requires_grad and noise.shape[-1] > 1 else 1):
        whiten, log_volume = whitener(_product(rows, core) @ rows.mT)
        rows, value, log_peak = whiten @ rows, apply(whiten, value), log_peak - log_volume
    law = Factored(rows, centre, core)
    return Innovation(law, value, log_peak - (value - law.mean()).square().sum(-1) / 2)


def condition(belief: Factored, innovation: Innovation) -> tuple[Factored, Tensor]:
    """The law of x given y, with K = D, and the matrix from the innovation's ω to the new one.

    The new ω is what a regression on y leaves of x, which is Joseph's form of the update.
    """
    seen, centre, core = innovation.law
    loading, cross = pad(belief.loading, (0, seen.shape[-2])), core @ seen.mT
    with torch.no_grad():
        basis, inverse = _decorrelate(_difference(loading, loading @ cross @ seen), core)
    rows = _product(inverse, loading)
    gain = rows @ cross
    rows = _difference(rows, gain @ seen)
    # A second regression removes what rounding left of the first.
    leftover = rows @ cross
    rows = rows - leftover @ seen
    centre = apply(rows, centre) + apply(gain + leftover, innovation.value)
    return Factored(basis, centre, rows @ core @ rows.mT), rows


class Hindsight(NamedTuple):
    """The ``score`` λ of the later observations for a filtered ω.

    λ = ``information``·(ω − its mean) + η, where η has the law ``rest`` and is independent of ω.
    This is the smoother of Bryson and Frazier, which inverts no predicted covariance (Durbin and
    Koopman, 2012, *Time series analysis by state space methods*, section 4.4), with P − P·N·P
    written as a sum of squares.
    """

    score: Tensor
    information: Tensor
    rest: Factored

    def compressed(self, filtered: Factored) -> "Hindsight":
        """The same with K = D. The score of a vague component is tiny, and is scaled to count."""
        scale = filtered.core.detach().diagonal(dim1=-2, dim2=-1).clamp(min=1).unsqueeze(-1)
        rest = compress(self.rest._replace(loading=self.rest.loading * scale))
        return self._replace(rest=rest._replace(loading=rest.loading / scale))

    def smooth(self, filtered: Factored) -> Factored:
        """The law of the state given all observations."""
        basis, centre, core = filtered
        spread = core.detach().diagonal(dim1=-2, dim2=-1).sqrt().unsqueeze(-1)
        keep = identity_like(core) - core @ self.information
        keep = _denoised(keep, (spread / spread.mT).clamp(max=1))
        joint = _beside(keep, core @ self.rest.loading)
        covariance = joint @ block_diagonal(core, self.rest.core) @ joint.mT
        return Factored(basis, centre + apply(core, self.score), covariance)

    def step_back(self, white: Tensor, seen: Tensor, link: Tensor, noise: Tensor) -> "Hindsight":
        """The same for the step before.

        Args:
            white: This step's innovation, less its mean.
            seen: Its loading.
            link: The matrix from :func:`condition`.
            noise: Has Q and R on its diagonal.
        """
        size = link.shape[-2]
        from_white, from_later = seen[..., :size].mT, link[..., :size].mT
        slope = from_white @ seen + from_later @ self.information @ link
        loading = _beside(from_later @ self.rest.loading, slope[..., size:])
        core = block_diagonal(self.rest.core, noise)
        return Hindsight(
            apply(from_white, white) + apply(from_later, self.score),
            slope[..., :size],
            Factored(loading, core.new_zeros(core.shape[-1]), core),
        )


def block_diagonal(first: Tensor, second: Tensor) -> Tensor:
    """``torch.block_diag`` for batches of square matrices."""
    before, after = first.shape[-1], second.shape[-1]
    return pad(first, (0, after, 0, after)) + pad(second, (before, 0, before, 0))


def _beside(left: Tensor, right: Tensor) -> Tensor:
    if left.shape[:-1] != right.shape[:-1]:
        lead = torch.broadcast_tensors(left[..., 0], right[..., 0])[0].shape
        left, right = left.expand(*lead, -1), right.expand(*lead, -1)
    return torch.cat([left, right], -1)


def _decorrelate(loading: Tensor, core: Tensor) -> tuple[Tensor, Tensor]:
    """L and L⁻¹ such that L⁻¹·W·ω has uncorrelated components, by Gram–Schmidt; |det L| is 1.

    The largest variance goes first, so no entry of L exceeds 1, even if the law is singular.
    """
    size, width = loading.shape[-2:]
    identity = torch.eye(size, dtype=core.dtype, device=core.device)
    if size == 1:
        return identity, identity
    loading, core = loading.detach(), core.detach()
    table = _beside(torch.cat(torch.broadcast_tensors(loading, loading @ core), -1), identity)
    basis, waiting = identity, torch.ones_like(table[..., :1])
    for _ in range(size - 1):
        rows, weighted = table[..., :width], table[..., width : 2 * width]
        variances = (rows * weighted).sum(-1, keepdim=True)
        largest, index = torch.where(waiting > 0, variances, -math.inf).max(-2, keepdim=True)
        pivot = table.gather(-2, index.expand(*index.shape[:-1], table.shape[-1]))
        chosen = torch.zeros_like(waiting).scatter(-2, index, 1.0)
        waiting = waiting - chosen
        slopes = (weighted * pivot[..., :width]).sum(-1, keepdim=True) / largest
        slopes = slopes.nan_to_num(0.0).clamp(-1, 1) * waiting
        table = _difference(table, slopes * pivot)
        basis = torch.addcmul(basis, slopes, chosen.mT)
    return basis, table[..., 2 * width :]


def _product(left: Tensor, right: Tensor) -> Tensor:
    return _denoised(left @ right, left.detach().abs() @ right.detach().abs())


def _difference(left: Tensor, right: Tensor) -> Tensor:
    return _denoised(left - right, left.detach().abs())


def _denoised(total: Tensor, magnitude: Tensor) -> Tensor:
    """``total``, with 0 where its terms cancel to rounding, and with its gradient.

    What is left there would be multiplied by a vague variance, or pass for a small one.
    """
    rounding = 2**-44 if total.dtype == torch.float64 else 2**-22
    value = total.detach()
    return torch.addcmul(total, value, value.abs().lt_(rounding * magnitude), value=-1)
