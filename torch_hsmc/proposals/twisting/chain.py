"""Exact messages in a linear Gaussian chain, in about 2·log₂ T rounds of batched arithmetic.

Reference: Särkkä and García-Fernández (2021), *Temporal parallelization of Bayesian smoothers*.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...core import products
from ...core.tree import T, flip, join, leaves, tree_map
from ...models.kalman import identity_like
from .twist import times


class Quadratic(NamedTuple):
    """exp(slope·δ − δᵀ·precision·δ / 2), with a vector ``(..., D)`` and a matrix."""

    slope: Tensor
    precision: Tensor


class Kernel(NamedTuple):
    """δ′ ~ N(matrix·δ + offset, covariance)."""

    matrix: Tensor
    offset: Tensor
    covariance: Tensor


class _Link(NamedTuple):
    """A stretch of the chain: what it says of its first state, and the law of the one after it."""

    potential: Quadratic
    kernel: Kernel


def accumulate(combine: Callable[[T, T], T], items: T) -> T:
    """Every running result of an associative ``combine(earlier, later)``, along dimension 0."""

    def some(tree: T, *where: int | None) -> T:
        return tree_map(lambda leaf: leaf[slice(*where)], tree)

    steps = len(leaves(items)[0])
    if steps == 1:
        return items
    odd = accumulate(combine, combine(some(items, 0, -1, 2), some(items, 1, None, 2)))
    even = some(items, 1)
    if steps > 2:
        even = join([even, combine(some(odd, (steps - 1) // 2), some(items, 2, None, 2))])

    def interleaved(first: Tensor, second: Tensor) -> Tensor:
        pairs = torch.stack([first[: len(second)], second], 1).flatten(0, 1)
        return torch.cat([pairs, first[-1:]]) if steps % 2 else pairs

    return tree_map(interleaved, even, odd)


def backward_messages(potentials: Quadratic, kernels: Kernel) -> Quadratic:
    """ψ_t = potential_t × ∫ kernel_{t+1}·ψ_{t+1}, for leaves with time first."""

    def combine(later: _Link, earlier: _Link) -> _Link:
        kernel = tilted(earlier.kernel, later.potential)
        carried = _carried(earlier.kernel, kernel, later.potential)
        return _Link(tree_map(torch.add, earlier.potential, carried), _then(kernel, later.kernel))

    leaving = tree_map(lambda leaf: leaf.roll(-1, 0), kernels)
    slope, precision = flip(accumulate(combine, flip(_Link(potentials, leaving))).potential)
    return Quadratic(slope, (precision + precision.mT) / 2)


def marginals(kernels: Kernel, messages: Quadratic) -> tuple[Tensor, Tensor]:
    """Each state's mean and covariance given all potentials. The first kernel's matrix is 0."""
    return accumulate(_then, tilted(kernels, messages))[1:]


def integrated(kernel: Kernel, message: Quadratic) -> Quadratic:
    """∫ kernel·message, as a function of the earlier state."""
    return _carried(kernel, tilted(kernel, message), message)


def tilted(kernel: Kernel, message: Quadratic) -> Kernel:
    """The kernel that is proportional to kernel × message."""
    matrix, offset, covariance = kernel
    growth = identity_like(covariance) + product(covariance, message.precision)
    shrink = growth.reciprocal() if growth.shape[-1] == 1 else torch.linalg.inv_ex(growth).inverse
    offset = times(shrink, offset + times(covariance, message.slope))
    return Kernel(product(shrink, matrix), offset, product(shrink, covariance))


def product(first: Tensor, second: Tensor) -> Tensor:
    """``first @ second``, which is slow on a batch of single numbers."""
    return first * second if first.shape[-1] == 1 else products.product(first, second)


def _carried(kernel: Kernel, after: Kernel, message: Quadratic) -> Quadratic:
    slope = times(after.matrix.mT, message.slope - times(message.precision, kernel.offset))
    return Quadratic(slope, product(after.matrix.mT, product(message.precision, kernel.matrix)))


def _then(first: Kernel, second: Kernel) -> Kernel:
    matrix = second.matrix
    covariance = product(product(matrix, first.covariance), matrix.mT) + second.covariance
    offset = times(matrix, first.offset) + second.offset
    return Kernel(product(matrix, first.matrix), offset, covariance)
