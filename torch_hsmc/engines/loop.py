"""The one loop over time. It cuts a series into blocks, and chooses how to run each."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.faults import FactorisationsAsNaN
from ..core.tree import Tree, count, join, leaves, stack, tree_map, unbind
from ..laws.switches import unvalidated
from .compiled_blocks import Advance, in_groups, in_one_call
from .compiling import Compiler

_BLOCK = 128
"""Steps whose records are stacked together."""

# The compiled loop copies its table of records at each turn, so it is kept for small records.
_FUSED_RECORD_LIMIT = 2**13

# On a tiny carry the loop's own bookkeeping costs more than a step, so several share it, if they
# make so few calls that compiling them twice is quick.
_TINY_CARRY, _TINY_STEP, _TINY_UNROLL, _TINY_BLOCK = 512, 130, 2, 512

# Elsewhere, a compiled loop would wait for its condition to come back at every step.
FUSING_DEVICES = ("cpu",)


def summarises_late(numbers: int, compiler: Compiler) -> bool:
    """Whether summing a cloud of ``numbers`` is so quick that a block should share the calls."""
    return numbers <= 2**12 and not compiler.enabled


class _Calls(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += func.__name__ != "__get__"
        return func(*args, **(kwargs or {}))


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
    checkpoint: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> Tree:
    """Run ``carry, record = advance(carry, inputs[t])`` over time, and return the last carry.

    Args:
        advance: A pure function of two trees of tensors.
        carry: What one step hands to the next, or ``None`` before the first.
        inputs: Leaves ``(T, ...)``.
        records: Receives blocks of records, with leaves ``(steps, ...)``. They are the caller's,
            so that it can look for the cause when a later step raises.
        compiler: Compiles ``advance``, if it is enabled.
        checkpoint: Keep one carry for this many steps, and recompute the rest in ``backward``.
        progress: Called with the number of steps that have just finished.
    """
    total, done = leaves(inputs)[0].shape[0], 0
    fusing, unroll = compiler.enabled and leaves(inputs)[0].device.type in FUSING_DEVICES, 1
    # One plain step shows what a record looks like, which the compiled loop must know. It also
    # gives the carry the gradients that it will keep, which saves a second compilation.
    plain = int(carry is None) + compiler.enabled
    while done < total:
        length = (_TINY_BLOCK if unroll > 1 else _BLOCK) if fusing else checkpoint or _BLOCK
        size = 1 if done < plain else min(length, total - done)
        block = tree_map(lambda leaf, at=done, size=size: leaf[at : at + size], inputs)
        if done < plain:
            with _Calls() if fusing else contextlib.nullcontext() as calls:
                carry = _stepwise(advance, carry, block, records, Compiler(False))
            tracked = any(leaf.requires_grad for leaf in leaves((carry, records[-1])))
            fusing = fusing and not tracked and count(records[-1]) <= _FUSED_RECORD_LIMIT
            tiny = calls is not None and calls.count <= _TINY_STEP and count(carry) <= _TINY_CARRY
            unroll = _TINY_UNROLL if tiny else 1
        elif fusing:
            given = (advance, carry, block)
            eager = functools.partial(_segment, *given, Compiler(False), records.digest)
            carry, record = in_one_call(
                *given, records[-1], compiler, eager, length=length, unroll=unroll
            )
            records.append(record)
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
    return join(blocks)


def _stepwise(
    advance: Advance, carry: Tree, block: Tree, records: Records, compiler: Compiler
) -> Tree:
    groups: list[Tree] = []
    singles: list[Tree] = []
    try:
        if compiler.enabled:
            carry, block = in_groups(advance, carry, block, groups, compiler)
        for row in unbind(block):
            try:
                carry, record = advance(carry, row)
            except torch.linalg.LinAlgError:
                with FactorisationsAsNaN():
                    carry, record = advance(carry, row)
            singles.append(record)
    finally:
        if singles:
            groups.append(stack(singles))
        if groups:
            records.append(records.digest(join(groups) if len(groups) > 1 else groups[0]))
    return carry


def _segment(
    advance: Advance,
    carry: Tree,
    block: Tree,
    compiler: Compiler,
    digest: Callable[[Tree], Tree],
    *_: Tensor,
) -> tuple[Tree, Tree]:
    """A checkpointed block. The spare tensors tell torch whose random state to restore."""
    records = Records(digest)
    with unvalidated():  # The recomputation runs in backward, outside the caller's context.
        return _stepwise(advance, carry, block, records, compiler), records[0]
