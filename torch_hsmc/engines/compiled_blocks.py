"""Two ways to run a block of the time loop compiled: a few steps to a call, or all in one."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ..core.tree import Tree, count, leaves, rebuild, select, stack, tree_map, unbind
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


def in_one_call(
    advance: Advance,
    carry: Tree,
    block: Tree,
    template: Tree,
    compiler: Compiler,
    eager: Callable[[], tuple[Tree, Tree]],
    *,
    length: int,
    unroll: int,
) -> tuple[Tree, Tree]:
    """The carry and the records after ``block``, with no gradient.

    Args:
        template: An earlier block of records, which shows their shapes.
        eager: Gives the same answer, if the loop cannot be compiled.
        length: The most steps in a block. The trip count is a tensor, so T is no compiled shape.
        unroll: The steps in one turn of the loop.
    """
    size = leaves(block)[0].shape[0]

    def padded(leaf: Tensor) -> Tensor:
        return _dense(torch.cat([leaf, leaf[-1:].expand(length - size, *leaf.shape[1:])]))

    trips = torch.tensor(size, device="cpu")
    widths = [leaf[0].numel() for leaf in leaves(template)]
    table = torch.empty((length, sum(widths)), dtype=_table_dtype(template), device="cpu")
    arguments = (advance, tree_map(_dense, carry), tree_map(padded, block), table, trips, unroll)

    def run(loop: Callable[..., tuple[Tree, Tree]]) -> tuple[Tree, Tree]:
        last, filled = loop(*arguments)
        columns = zip(filled[:size].split(widths, 1), leaves(template), strict=True)
        shaped = [part.reshape(size, *like.shape[1:]).to(like.dtype) for part, like in columns]
        return last, rebuild(template, shaped)

    with torch.no_grad():
        return compiler.attempt(_while_loop, run, eager, **_CPU_OPTIONS)


def _table_dtype(record: Tree) -> torch.dtype:
    """A float type that holds every entry of a record exactly."""
    single = all(leaf.dtype == torch.float32 for leaf in leaves(record))
    return torch.float32 if single else torch.float64


def _while_loop(
    advance: Advance, carry: Tree, block: Tree, table: Tensor, trips: Tensor, unroll: int
) -> tuple[Tree, Tensor]:
    """Each step's record is one row of ``table``, since the loop pays for every tensor it holds."""

    def unfinished(index: Tensor, *_: Tensor) -> Tensor:
        return index < trips

    def body(index: Tensor, table: Tensor, *flat: Tensor) -> tuple[Tensor, ...]:
        now, rows = rebuild(carry, flat), []
        at = index + torch.arange(unroll, device=index.device)
        given = tree_map(lambda leaf: leaf.index_select(0, at), block)
        for offset in range(unroll):
            new, record = advance(now, tree_map(lambda leaf, k=offset: leaf[k], given))
            rows += [leaf.reshape(-1).to(table.dtype) for leaf in leaves(record)]
            new = tree_map(lambda _, leaf: leaf, now, new)  # In the order of the old keys.
            now = select(index + offset < trips, new, now) if offset else new
        table = table.index_copy(0, at, torch.cat(rows).reshape(unroll, -1))
        # The loop's outputs must not alias its inputs or each other, and must keep their strides.
        return (index + unroll, table, *leaves(tree_map(_dense, now)))

    start = (torch.zeros_like(trips), table, *leaves(carry))
    _, table, *flat = torch.while_loop(unfinished, body, start)
    return rebuild(carry, flat), table


def _dense(leaf: Tensor) -> Tensor:
    """Compiled code is specialised on strides, so every call must bring the same ones."""
    return leaf.clone(memory_format=torch.contiguous_format)
