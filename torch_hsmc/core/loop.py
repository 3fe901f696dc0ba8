"""The one loop over time: eager, compiled a step at a time, compiled whole, or checkpointed."""

from collections.abc import Callable
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor

from .compiling import Compiler
from .runtime import unvalidated
from .tree import Tree, leaves, rebuild, stack, tree_map

Advance = Callable[[Tree, Tree], tuple[Tree, Tree]]

CHUNK = 128
"""Steps in one compiled call. The trip count is a tensor, so T is not a compiled shape."""

# The compiled loop may copy its output buffers at each step, so it is kept for small records.
_FUSED_RECORD_LIMIT = 2**13


def scan(
    advance: Advance,
    carry: Tree,
    inputs: Tree,
    records: list[Tree],
    *,
    compiler: Compiler,
    fuse: bool = False,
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
        fuse: Whether the loop itself may be compiled. That gives no gradient, and would read the
            loop's condition back from an accelerator at each step.
        checkpoint: Keep one carry for this many steps, and recompute the rest in ``backward``.
        progress: Called with the number of steps that have just finished.
    """
    total, done = leaves(inputs)[0].shape[0], 0
    fusing = fuse and compiler.enabled
    while done < total:
        # One plain step shows what a record looks like, which the compiled loop must know.
        size = 1 if fusing and done == 0 else min(checkpoint or CHUNK, total - done)
        block = tree_map(lambda leaf, at=done, size=size: leaf[at : at + size], inputs)
        if fusing and done == 0:
            carry = _stepwise(advance, carry, block, records, Compiler(False))
            fusing = sum(leaf.numel() for leaf in leaves(records[-1])) <= _FUSED_RECORD_LIMIT
        elif fusing:
            carry = _fused(advance, carry, block, records, compiler)
        elif checkpoint and torch.is_grad_enabled():
            carry, record = torch.utils.checkpoint.checkpoint(
                _segment, advance, carry, block, compiler, *leaves(carry), use_reentrant=False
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
    blocks: list[Tree] = []
    scan(advance, carry, inputs, blocks, compiler=Compiler(False))
    return tree_map(lambda *parts: torch.cat(parts), *blocks)


def _stepwise(
    advance: Advance, carry: Tree, block: Tree, records: list[Tree], compiler: Compiler
) -> Tree:
    made = []
    if compiler.enabled:
        block, carry = tree_map(_dense, block), tree_map(_dense, carry)
    try:
        for row in zip(*(leaf.unbind(0) for leaf in leaves(block)), strict=True):
            carry, record = compiler(advance, carry, rebuild(block, row))
            made.append(record)
    finally:
        if made:
            records.append(stack(made))
    return carry


def _segment(
    advance: Advance, carry: Tree, block: Tree, compiler: Compiler, *_: Tensor
) -> tuple[Tree, Tree]:
    """A checkpointed block. The spare tensors tell torch whose random state to restore."""
    records: list[Tree] = []
    with unvalidated():  # The recomputation runs in backward, outside the caller's context.
        return _stepwise(advance, carry, block, records, compiler), records[0]


def _fused(
    advance: Advance, carry: Tree, block: Tree, records: list[Tree], compiler: Compiler
) -> Tree:
    size = leaves(block)[0].shape[0]

    def padded(leaf: Tensor) -> Tensor:
        full = leaf.new_empty((CHUNK, *leaf.shape[1:]))
        full[:size] = leaf
        return full

    def eager() -> tuple[Tree, Tree]:
        return _segment(advance, carry, block, Compiler(False))

    buffers = tree_map(lambda leaf: leaf.new_empty((CHUNK, *leaf.shape[1:])), records[-1])
    trips = torch.tensor(size, device="cpu")
    arguments = (advance, tree_map(_dense, carry), tree_map(padded, block), buffers, trips)
    with torch.no_grad():
        last, filled = compiler.attempt(_while_loop, arguments, eager, cpp_wrapper=True)
    records.append(tree_map(lambda leaf: leaf[:size], filled))
    return last


def _while_loop(
    advance: Advance, carry: Tree, block: Tree, buffers: Tree, trips: Tensor
) -> tuple[Tree, Tree]:
    split = len(leaves(carry))

    def unfinished(index: Tensor, *_: Tensor) -> Tensor:
        return index < trips

    def body(index: Tensor, *flat: Tensor) -> tuple[Tensor, ...]:
        at = index.reshape(1)
        row = tree_map(lambda leaf: leaf.index_select(0, at).squeeze(0), block)
        old = rebuild(carry, flat[:split])
        new, record = advance(old, row)
        # The loop's outputs must not alias its inputs or each other, and must keep their strides.
        fresh = tree_map(
            lambda _, leaf: leaf.clone(memory_format=torch.contiguous_format), old, new
        )
        written = tree_map(
            lambda buffer, leaf: buffer.index_copy(0, at, leaf.unsqueeze(0)),
            rebuild(buffers, flat[split:]),
            record,
        )
        return (index + 1, *leaves(fresh), *leaves(written))

    start = (torch.zeros_like(trips), *leaves(carry), *leaves(buffers))
    _, *flat = torch.while_loop(unfinished, body, start)
    return rebuild(carry, flat[:split]), rebuild(buffers, flat[split:])


def _dense(leaf: Tensor) -> Tensor:
    """Compiled code is specialised on strides, so every call must bring the same ones."""
    return leaf.clone(memory_format=torch.contiguous_format)
