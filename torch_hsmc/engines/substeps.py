"""The loop over the substeps of one interval, in memory that does not grow with their number."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.calculus import checkpointed
from ..core.tree import T, leaves
from ..laws.switches import unvalidated

UNROLLED = 16
"""Substeps that are kept for ``backward`` in one piece."""

_PARTS = 8  # A longer stretch is checkpointed in this many parts, recursively.


def in_stretches(run: Callable[[T, int, int], T], carry: T, first: int, count: int) -> T:
    """``run(carry, first, count)``. Under gradients, long stretches are recomputed in ``backward``.

    ``run`` takes ``carry`` through ``count`` substeps from number ``first`` on.
    """
    if count <= UNROLLED or not torch.is_grad_enabled() or torch.compiler.is_compiling():
        return run(carry, first, count)

    def stretch(start: T, at: int, size: int, *_: Tensor) -> T:
        with unvalidated():  # The recomputation runs in backward, outside the caller's context.
            return in_stretches(run, start, at, size)

    size = max(math.ceil(count / _PARTS), UNROLLED)
    for at in range(first, first + count, size):
        # The spare tensors tell torch whose random state to restore.
        given = (carry, at, min(size, first + count - at), *leaves(carry))
        carry = checkpointed(stretch, *given)
    return carry
