"""The one loop over time. It cuts a series into blocks, and chooses the engine that runs each."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ..core.calculus import checkpointed
from ..core.faults import FactorisationsAsNaN
from ..core.tree import Tree, join, leaves, stack, tree_map, unbind
from ..laws.switches import unvalidated
from .compiling import Compiler, Engine
from .grouping import Advance, in_groups
from .native.trace import Unsupported, Untraceable

Native: TypeAlias = Callable[[Tree, Tree, int], tuple[Tree, Tree] | None]

_BLOCK = 128
"""Steps whose records are stacked together."""


def summarises_late(numbers: int, compiler: Compiler) -> bool:
    """Whether summing a cloud of ``numbers`` is so quick that a block should share the calls."""
    return numbers <= 2**12 and not compiler.enabled


class Records(list[Tree]):
    """Blocks of records, with leaves ``(steps, ...)``. ``digest`` revises each stacked block."""

    engine = Engine("eager", "")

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
    native: Native | None = None,
    checkpoint: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> Tree:
    """Run ``carry, record = advance(carry, inputs[t])`` over time, and return the last carry.

    Args:
        advance: A pure function of two trees of tensors.
        carry: What one step hands to the next, or ``None`` before the first.
        inputs: Leaves ``(T, ...)``.
        records: Receives blocks of records, with leaves ``(steps, ...)``, and the engine that ran.
            They are the caller's, so that it can look for the cause when a later step raises.
        compiler: Says which engines may be used.
        native: From the carry, the rows that are left and the number that are done, to the carry
            and the records after some of those rows, or to ``None`` if one step is to be eager.
        checkpoint: Keep one carry for this many steps, and recompute the rest in ``backward``.
        progress: Called with the number of steps that have just finished.
    """
    total, done = leaves(inputs)[0].shape[0], 0
    native = native if compiler.native and not torch.compiler.is_compiling() else None
    # One plain step gives the carry the gradients that it will keep, which saves a compilation.
    plain, refusal, ran_natively = int(carry is None) + compiler.enabled, None, False

    def rows(size: int) -> Tree:
        return inputs if size == total else tree_map(lambda leaf: leaf[done : done + size], inputs)

    while done < total:
        size, made = min(checkpoint or _BLOCK, total - done), None
        if native is not None:
            try:
                made = native(carry, rows(min(_BLOCK if progress else total, total - done)), done)
            except Unsupported as cause:
                native, refusal = None, cause
                if not isinstance(cause, Untraceable):
                    compiler.fall_back(cause)
                    continue
                # If the model is at fault, eager code raises its error without a long wait.
                size = total - done if compiler.insists else size
                carry = _stepwise(advance, carry, rows(size), records, _EAGER)
                compiler.fall_back(cause)
                done += size
                continue
        if made is not None:
            carry, size, ran_natively = made[0], len(leaves(made[1])[0]), True
            records.append(made[1])
        elif done < plain or native is not None:
            carry, size = _stepwise(advance, carry, rows(1), records, _EAGER), 1
        elif checkpoint and torch.is_grad_enabled():
            given = (advance, carry, rows(size), compiler, records.digest, *leaves(carry))
            carry, record = checkpointed(_segment, *given)
            records.append(record)
        else:
            carry = _stepwise(advance, carry, rows(size), records, compiler)
        done += size
        if progress is not None:
            progress(size)
    records.engine = compiler.engine(ran_natively, refusal, total > plain and native is None)
    return carry


_EAGER = Compiler(False)


def collect(advance: Advance, carry: Tree, inputs: Tree) -> Tree:
    """The records ``(T, ...)`` of an eager :func:`scan`."""
    blocks = Records()
    scan(advance, carry, inputs, blocks, compiler=_EAGER)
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
