"""What code may ask of the native engine while its step is being traced."""

import contextvars
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from .tree import T


class Tracing(Protocol):
    """The two things that a trace of torch's operations cannot show: both are loops."""

    def repeat(self, body: Callable[[T, Tensor], T], carry: T, counts: Tensor, most: int) -> T:
        """``carry = body(carry, k)`` for k below each series' ``counts``, none above ``most``."""

    def von_mises(self, concentration: Tensor) -> Tensor:
        """An angle about 0 for each concentration ``(N, *batch, ...)``."""


ACTIVE: contextvars.ContextVar[Tracing | None] = contextvars.ContextVar("tracing", default=None)

SHIELDED = "torch_hsmc.shielded"
"""In the metadata of an autograd node, whose hook passes no gradient back from an infinite result.

A trace cannot see a node's hooks.
"""


def tracing() -> Tracing | None:
    """The trace that this thread is making, if any."""
    return None if torch.compiler.is_compiling() else ACTIVE.get()
