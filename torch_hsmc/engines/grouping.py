"""Running a block of the time loop through Inductor, a few steps to a call."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ..core.tree import Tree, count, leaves, stack, tree_map, unbind
from .compiling import Compiler

Advance: TypeAlias = Callable[[Tree, Tree], tuple[Tree, Tree]]

# A call of compiled code costs as much as a step on a small carry, so several steps share one.
_GROUPED_CARRY, _GROUP = 2**15, 2

_CPU_OPTIONS = {"cpp_wrapper": True, "cpp.min_chunk_size": 2048, "cpp.use_decompose_tanh": True}


def in_groups(
    advance: Advance, carry: Tree, block: Tree, made: list[Tree], compiler: Compiler
) -> tuple[Tree, Tree]:
    """Run the whole groups of steps in ``block``, and give the carry and the rows that are left.

    ``made`` receives each group's records, with leaves ``(steps, ...)``.
    """
    size, on_cpu = leaves(block)[0].shape[0], leaves(block)[0].device.type == "cpu"
    group = _GROUP if count(carry) <= _GROUPED_CARRY else 1
    whole, options = size - size % group, _CPU_OPTIONS if on_cpu else {}
    groups = tree_map(lambda x: _dense(x[:whole]).unflatten(0, (whole // group, group)), block)

    def run(several: Callable[..., tuple[Tree, Tree]]) -> Tree:
        made.clear()  # A failure to compile starts the block again.
        now = tree_map(_dense, carry)
        for rows in unbind(groups):
            now, records = several(advance, now, rows)
            made.append(records)
        return now

    last = compiler.attempt(_several, run, lambda: run(_several), **options)
    return last, tree_map(lambda leaf: leaf[whole:], block)


def _several(advance: Advance, carry: Tree, rows: Tree) -> tuple[Tree, Tree]:
    found = []
    for offset in range(leaves(rows)[0].shape[0]):
        carry, record = advance(carry, tree_map(lambda leaf, k=offset: leaf[k], rows))
        found.append(record)
    return tree_map(Tensor.contiguous, carry), stack(found)


def _dense(leaf: Tensor) -> Tensor:
    """Compiled code is specialised on strides, so every call must bring the same ones."""
    return leaf.clone(memory_format=torch.contiguous_format)
