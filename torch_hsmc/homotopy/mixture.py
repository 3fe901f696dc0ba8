"""One Gaussian for each mode of a target, and what tempering does to them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.cloud import Cloud, times
from ..core.devices import wide_dtype
from ..laws.coordinates import Coordinates


class Mixture(NamedTuple):
    """K Gaussians in unconstrained space. Each takes an angle on the turn around its own mean.

    Attributes:
        means: ``(K, *batch, D)``.
        roots: The Cholesky factors of the covariances, ``(K, *batch, D, D)``.
        log_masses: ``(K, *batch)``, which is −inf for a component that a problem does not have.
    """

    means: Tensor
    roots: Tensor
    log_masses: Tensor

    def gaussians(self) -> Iterator[Cloud]:
        return map(Cloud, self.means, self.roots)

    def log_density(self, free: Tensor, coordinates: Coordinates) -> Tensor:
        """At the points ``free`` ``(N, *batch, D)``."""
        parts = [each.log_prob(coordinates.wrapped(free, each.mean)) for each in self.gaussians()]
        return (torch.stack(parts, 1) + self.log_masses).logsumexp(1)

    def holds(self, free: Tensor, coordinates: Coordinates) -> Tensor:
        """Whether each component's :func:`bulk` holds each point, ``(N, K, *batch)``."""
        white = (each.whiten(coordinates.wrapped(free, each.mean)) for each in self.gaussians())
        return torch.stack([bulk(each) for each in white], 1)

    def tempered(self, base: Cloud, h: Tensor) -> "Mixture":
        """base^(1 − h)·component^h, which is Gaussian too, with masses that sum to 1."""
        wide = wide_dtype(self.means.device)
        power = h.to(wide)[..., None, None]
        own = power * torch.cholesky_inverse(self.roots.to(wide))
        pull = (1 - power) * torch.cholesky_inverse(base.root.to(wide))
        covariances = torch.linalg.inv_ex(own + pull).inverse
        shifts = times((covariances @ pull).to(self.means), (base.mean - self.means)[None])
        new = Cloud(self.means + shifts[0], root_of(covariances).to(self.roots))
        at, h = new.mean[None], h.to(self.log_masses)
        height = Cloud(self.means, self.roots).log_prob(at)[0] + self.log_masses
        log_masses = h * height + (1 - h) * base.log_prob(new.mean) - new.log_prob(at)[0]
        return Mixture(*new, log_masses.nan_to_num(-math.inf, -math.inf, -math.inf).log_softmax(0))


def bulk(white: Tensor) -> Tensor:
    """Whether whitened points ``(..., D)`` lie in the ball that holds about 99% of a Gaussian."""
    size = white.shape[-1]
    return white.square().sum(-1) < size + 3 * math.sqrt(2 * size)


def root_of(covariances: Tensor) -> Tensor:
    """The Cholesky factors. The identity stands for any that rounding has left without one."""
    roots, failed = torch.linalg.cholesky_ex(covariances)
    unit = torch.eye(roots.shape[-1], dtype=roots.dtype, device=roots.device)
    return torch.where((failed > 0)[..., None, None], unit, roots)
