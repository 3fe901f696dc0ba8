"""Least squares on one fixed cloud of points, which is moved and scaled to each step."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from ...models.kalman import identity_like
from .chain import Quadratic, product
from .twist import times

_STEEPEST_CONVEX_SLOPE = 2.0


class Design(NamedTuple):
    """K points ``(K, D)`` of mean 0 and covariance I, and the quadratics on them.

    Attributes:
        basis: Each monomial at each point, ``(K, P)``: 1, the components, and their products.
        solver: From values at the points to coefficients, ``(P, K)``.
    """

    points: Tensor
    basis: Tensor
    solver: Tensor


@functools.cache
def standard_design(size: int) -> Design:
    """Pairs of opposite points that are spread like a standard normal, on the CPU in float64."""
    with torch.device("cpu"), torch.inference_mode(False):
        pairs = size * (size + 1) + 2
        if size == 1:
            levels = (torch.arange(pairs, dtype=torch.float64)[:, None] + 0.5) / (2 * pairs)
        else:
            engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=0)
            levels = engine.draw(pairs, dtype=torch.float64)
        points = torch.special.ndtri(levels)
        points = torch.cat([points, -points])
        root = torch.linalg.cholesky(product(points.mT, points) / len(points))
        points = torch.linalg.solve_triangular(root, points.mT, upper=False).mT
        rows, columns = torch.tril_indices(size, size)
        ones = torch.ones_like(points[:, :1])
        basis = torch.cat([ones, points, points[:, rows] * points[:, columns]], -1)
        return Design(points, basis, torch.linalg.pinv(basis))


def fit_quadratic(design: Design, values: Tensor) -> tuple[Quadratic, Tensor]:
    """The quadratic nearest ``values`` ``(..., K)``, and the mean square of what is left.

    A point whose value is not finite counts as somewhat worse than the worst of the others.
    """
    finite = values.isfinite()
    values = values - values.where(finite, -torch.inf).amax(-1, keepdim=True)
    worst = values.where(finite, 0.0).amin(-1, keepdim=True)
    values = values.where(finite, 2 * worst - 4).clamp(min=-1e30)
    coefficients, size = product(values, design.solver.mT), design.points.shape[-1]
    misfit = (values - product(coefficients, design.basis.mT)).square().mean(-1)
    index = torch.arange(size, device=values.device)
    high, low = index.maximum(index[:, None]), index.minimum(index[:, None])
    precision = -coefficients[..., 1 + size + high * (high + 1) // 2 + low]
    precision = precision * (1 + identity_like(precision))
    return Quadratic(coefficients[..., 1 : 1 + size], precision), misfit


def fit_line(design: Design, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The matrix and offset of the line nearest ``values`` ``(T, K, *batch, D)``.

    The third result is the covariance of what is left.
    """
    points, offset = design.points, values.mean(1)
    matrix = torch.einsum("tk...i,kj->t...ij", values, points) / len(points)
    rest = values - offset.unsqueeze(1) - torch.einsum("t...ij,kj->tk...i", matrix, points)
    return matrix, offset, torch.einsum("tk...i,tk...j->t...ij", rest, rest) / len(points)


def concave(fitted: Quadratic) -> tuple[Quadratic, Tensor]:
    """``fitted``, made flat and gentle along any axis where it curves upward; and where none did.

    Such a ψ could have no integral, or would drive the particles away from all that was seen.
    """
    slope, precision = finite_or_flat(fitted)
    if precision.shape[-1] == 1:
        values, axes = precision[..., 0], torch.ones_like(precision)
    else:
        values, axes = torch.linalg.eigh(precision)
    along, limit = times(axes.mT, slope), _STEEPEST_CONVEX_SLOPE
    upward = values < -0.01 - 0.05 * values[..., -1:].clamp(min=0)
    slope = times(axes, torch.where(upward, along.clamp(-limit, limit), along))
    precision = product(axes * values.clamp(min=0).unsqueeze(-2), axes.mT)
    return Quadratic(slope, precision), ~upward.any(-1)


def finite_or_flat(fitted: Quadratic) -> Quadratic:
    """``fitted``, or no information at all where any of it is not finite."""
    sound = (fitted.slope.sum(-1) + fitted.precision.sum((-2, -1))).isfinite().unsqueeze(-1)
    return Quadratic(fitted.slope.where(sound, 0.0), fitted.precision.where(sound[..., None], 0.0))
