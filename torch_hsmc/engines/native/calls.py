"""An operation that is being lowered, and the steps that many rules share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch

from .cells import Cells, Codes, Memory
from .graph import Node, where
from .trace import Entry

Dims: TypeAlias = int | Sequence[int] | None
Rule: TypeAlias = Callable[..., Sequence[Codes | None]]


class Call(NamedTuple):
    """The operation that is being lowered."""

    memory: Memory
    entry: Entry

    @property
    def dtype(self) -> torch.dtype:
        """That of the first result."""
        return self.entry.results[0].dtype

    def each(
        self,
        formula: Callable[..., object],
        dtype: torch.dtype,
        arguments: Sequence[object],
        options: dict[str, object],
        noise: Sequence[int] | None = None,
    ) -> list[Codes]:
        """``formula`` on each element, with its tensors and numbers as nodes of ``dtype``."""
        given = [*arguments, *options.values()]

        def rule(*nodes: Node) -> object:
            supply, constant = iter(nodes), self.memory.graph.constant
            filled = [
                next(supply).to(dtype)
                if isinstance(item, Cells)
                else constant(item, dtype)
                if isinstance(item, int | float)
                else item
                for item in given
            ]
            named = dict(zip(options, filled[len(arguments) :], strict=True))
            return formula(*filled[: len(arguments)], **named)

        operands = [item for item in given if isinstance(item, Cells)]
        return self.memory.apply(rule, *operands, noise=noise, rolls=True)


def choose(call: Call, condition: Cells, *values: Cells | float) -> list[Codes]:
    def chosen(test: Node, *nodes: Node) -> Node:
        supply, constant = iter(nodes), call.memory.graph.constant
        pair = [
            next(supply).to(call.dtype) if isinstance(v, Cells) else constant(v, call.dtype)
            for v in values
        ]
        return where(test, *pair)

    operands = [value for value in values if isinstance(value, Cells)]
    return call.memory.apply(chosen, condition, *operands, rolls=True)


def overwrite(call: Call, target: Cells, value: Cells | float = 0, *_: object) -> list[Codes]:
    return call.each(lambda _, new: new, call.dtype, (target, value), {})


def along(x: Cells, dims: Dims) -> Cells:
    """``x`` with ``dims``, by default all, as its one core dimension."""
    rank = x.codes.ndim
    axes = [dims] if isinstance(dims, int) else list(dims or range(rank))
    moved = np.moveaxis(x.codes, axes, range(rank - len(axes), rank))
    return Cells(moved.reshape(*moved.shape[: rank - len(axes)], -1), x.dtype, 1)
