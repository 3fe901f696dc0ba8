"""The one loop over time: eager, compiled a step at a time, compiled whole, or checkpointed."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor

from .compiling import Compiler
from .runtime import unvalidated
from .tree import Tree, leaves, rebuild, select, stack, tree_map

Advance = Callable[[Tree, Tree], tuple[Tree, Tree]]

_BLOCK = 128
"""Steps whose records are stacked together. A compiled block's trip count is a tensor, so T is
not a compiled shape."""

# The compiled loop copies its table of records at each turn, so it is kept for small records.
_FUSED_RECORD_LIMIT = 2**13

# On a tiny carry the loop's own bookkeeping costs more than a step, so several share it.
_TINY_CARRY, _TINY_UNROLL, _TINY_BLOCK = 512, 2, 512

# A call of compiled code costs as much as a step on a small carry, so several steps share one.
_GROUPED_CARRY, _GROUP = 2**15, 2

_CPU_OPTIONS = {"cpp_wrapper": True, "cpp.min_chunk_size": 2048, "cpp.use_decompose_tanh": True}


class Records(list[Tree]):
    """Blocks of records, with leaves ``(steps, ...)``. ``digest`` revises each stacked block."""

    def __init__(self, digest: Callable[[Tree], Tree] = lambda block: block) -> None:
        super().__init__()
        self.digest = digest


def scan(
    advance: Advance,
    carry: Tree,
    inputs: Tree,
    records: Records,
    *,
    compiler: Compiler,
    fuse: bool = False,
    light: bool = False,
    checkpoint: int | None = None,
    progress: Callable[[int], Any] | None = None,
) -> Tree:
    """Run ``carry, record = advance(carry, inputs[t])`` over time, and return the last carry.

    Args:
        advance: A pure function of two trees of tensors.
        carry: What one step hands to the next.
        inputs: Leaves ``(T, ...)``.
        records: Receives blocks of records, with leaves ``(steps, ...)``. They are the caller's,
            so that it can look for the cause when a later step raises.
        compiler: Compiles ``advance``, if it is enabled.
        fuse: Whether the loop itself may be compiled, if its first step needs no gradient.
        light: Whether ``advance`` is so short that compiling several copies of it is quick.
        checkpoint: Keep one carry for this many steps, and recompute the rest in ``backward``.
        progress: Called with the number of steps that have just finished.
    """
    total, done = leaves(inputs)[0].shape[0], 0
    fusing = fuse and compiler.enabled
    unroll = _TINY_UNROLL if fusing and light and _count(carry) <= _TINY_CARRY else 1
    while done < total:
        length = (_TINY_BLOCK if unroll > 1 else _BLOCK) if fusing else checkpoint or _BLOCK
        # One plain step shows what a record looks like, which the compiled loop must know. It also
        # gives the carry the gradients that it will keep, which saves a second compilation.
        plain = compiler.enabled and done == 0
        size = 1 if plain else min(length, total - done)
        block = tree_map(lambda leaf, at=done, size=size: leaf[at : at + size], inputs)
        if plain:
            carry = _stepwise(advance, carry, block, records, Compiler(False))
            tracked = any(leaf.requires_grad for leaf in leaves({0: carry, 1: records[-1]}))
            fusing = fusing and not tracked and _count(records[-1]) <= _FUSED_RECORD_LIMIT
        elif fusing:
            carry = _fused(advance, carry, block, records, compiler, length, unroll)
        elif checkpoint and torch.is_grad_enabled():
            carry, record = torch.utils.checkpoint.checkpoint(
                _segment,
                advance,
                carry,
                block,
                compiler,
                records.digest,
                *leaves(carry),
                use_reentrant=False,
            )
            records.append(record)
        else:
            carry = _stepwise(advance, carry, block, records, compiler)
        done += size
        if progress is not None:
            progress(size)
    return carry


def collect(advance: Advance, carry: Tree, inputs: Tree) -> Tree:
    """The records ``(T, ...)`` of an eager :func:`scan`."""
    blocks = Records()
    scan(advance, carry, inputs, blocks, compiler=Compiler(False))
    return tree_map(lambda *parts: torch.cat(parts), *blocks)


def _stepwise(
    advance: Advance, carry: Tree, block: Tree, records: Records, compiler: Compiler
) -> Tree:
    made: list[Tree] = []
    try:
        if compiler.enabled:
            carry, block = _grouped(advance, carry, block, made, compiler)
        for row in _rows(block):
            carry, record = advance(carry, row)
            made.append(record)
    finally:
        if made:
            records.append(records.digest(stack(made)))
    return carry


def _grouped(
    advance: Advance, carry: Tree, block: Tree, made: list[Tree], compiler: Compiler
) -> tuple[Tree, Tree]:
    """Run whole groups of steps compiled, and give back the rows that are left."""
    size, on_cpu = leaves(block)[0].shape[0], leaves(block)[0].device.type == "cpu"
    group = _GROUP if _count(carry) <= _GROUPED_CARRY else 1
    whole, options = size - size % group, _CPU_OPTIONS if on_cpu else {}
    groups = tree_map(lambda x: _dense(x[:whole]).unflatten(0, (whole // group, group)), block)
    carry = tree_map(_dense, carry)
    for rows in _rows(groups):
        arguments = (advance, carry, rows)
        eager = functools.partial(_several, *arguments)
        carry, found = compiler.attempt(_several, arguments, eager, **options)
        made += found
    return carry, tree_map(lambda leaf: leaf[whole:], block)


def _several(advance: Advance, carry: Tree, rows: Tree) -> tuple[Tree, list[Tree]]:
    found = []
    for offset in range(leaves(rows)[0].shape[0]):
        carry, record = advance(carry, tree_map(lambda leaf, k=offset: leaf[k], rows))
        found.append(record)
    return tree_map(Tensor.contiguous, carry), found


def _rows(block: Tree) -> Iterator[Tree]:
    if not isinstance(block, dict):
        return itertools.repeat(None) if block is None else iter(block.unbind(0))
    # Branches that are None repeat for ever, so the tensors set the length.
    return (
        dict(zip(block, row, strict=True)) for row in zip(*map(_rows, block.values()), strict=False)
    )


def _segment(
    advance: Advance, carry: Tree, block: Tree, compiler: Compiler, digest: Any, *_: Tensor
) -> tuple[Tree, Tree]:
    """A checkpointed block. The spare tensors tell torch whose random state to restore."""
    records = Records(digest)
    with unvalidated():  # The recomputation runs in backward, outside the caller's context.
        return _stepwise(advance, carry, block, records, compiler), records[0]


def _fused(
    advance: Advance,
    carry: Tree,
    block: Tree,
    records: Records,
    compiler: Compiler,
    length: int,
    unroll: int,
) -> Tree:
    size = leaves(block)[0].shape[0]

    def padded(leaf: Tensor) -> Tensor:
        return _dense(torch.cat([leaf, leaf[-1:].expand(length - size, *leaf.shape[1:])]))

    def eager() -> tuple[Tree, Tree]:
        return _segment(advance, carry, block, Compiler(False), records.digest)

    trips, template = torch.tensor(size, device="cpu"), records[-1]
    widths = [leaf[0].numel() for leaf in leaves(template)]
    table = torch.empty((length, sum(widths)), dtype=_table_dtype(template), device="cpu")
    arguments = (advance, tree_map(_dense, carry), tree_map(padded, block), table, trips, unroll)
    with torch.no_grad():
        last, filled = compiler.attempt(_while_loop, arguments, eager, **_CPU_OPTIONS)
    if isinstance(filled, Tensor):
        columns = zip(filled[:size].split(widths, 1), leaves(template), strict=True)
        shaped = [part.reshape(size, *like.shape[1:]).to(like.dtype) for part, like in columns]
        filled = rebuild(template, shaped)
    records.append(filled)
    return last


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


def _count(tree: Tree) -> int:
    return sum(leaf.numel() for leaf in leaves(tree))
