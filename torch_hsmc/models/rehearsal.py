"""Trying out a simulator's step, for the mistakes that would otherwise give a wrong answer."""

import contextlib
import math
from collections.abc import Callable, Collection

import torch
from torch import Tensor

from ..core.tree import Tree, align, leaves, shapes_of, tree_map
from ..data.context import Context, draws_of
from ..laws.parts import parts_of

Substep = Callable[[Tree, Context], Tree]

_PER_SERIES = (
    "With times for each series, ctx.time and ctx.dt are (*batch). Write ctx.dt[..., None] where "
    "it meets a vector."
)


def _was_written(copy: Tensor, original: Tensor) -> bool:
    if hasattr(Tensor, "_version"):  # It also counts a write that left the values as they were.
        return not copy.is_inference() and copy._version > 0
    return not copy.isclose(original, 0.0, 0.0, equal_nan=True).all()


def rehearse(step: Substep, x: Tree, ctx: Context, implied: Collection[str]) -> None:
    """Take one ``step`` from a copy of ``x``, and raise if it is written wrongly.

    ``implied`` names the accumulators that the initial law left out.
    """
    assert ctx.dt is not None
    given = tree_map(Tensor.clone, x)
    try:
        moved = step(given, ctx)
    except (RuntimeError, IndexError) as error:
        error.add_note(
            f"Raised by model.step, with x of shape {shapes_of(x)}. A draw of a vector needs "
            ".to_event(1)."
        )
        if ctx.dt.dim():
            error.add_note(_PER_SERIES)
        raise
    for name, part in parts_of(given).items():
        if _was_written(part, parts_of(x)[name]):
            own = f"x[{name!r}]" if name else "x"
            raise ValueError(
                f"model.step changes {own} in place, which would change the stored states too. "
                f"Write {own} = {own} + change, not {own} += change."
            )
    for name in implied:
        if moved[name] is given[name]:
            raise ValueError(
                f"model.accumulators has {name!r}, which model.initial does not give and "
                "model.step leaves as it is. Mend its spelling, or add it to model.initial."
            )
    frame = draws_of(ctx).frame
    has_vectors = any(part.dim() > len(frame.shape) for part in leaves(x))
    # With one particle, the batch shape is still being sought.
    may_mix = has_vectors and ctx.dt.numel() > 1 and frame.shape[0] > 1 and not ctx.dt.is_meta
    if may_mix and _mixes_series(step, x, ctx, moved):
        raise ValueError(f"model.step gives one series the ctx.dt of another. {_PER_SERIES}")


def _mixes_series(step: Substep, x: Tree, ctx: Context, moved: Tree) -> bool:
    """Whether NaN in the other series' ``dt`` reaches the first, as when B is a vector's size."""
    assert ctx.dt is not None
    is_first = torch.arange(ctx.dt.numel(), device=ctx.dt.device).reshape(ctx.dt.shape) == 0
    with contextlib.suppress(ValueError, RuntimeError, IndexError):
        marked = step(x, ctx._replace(dt=ctx.dt.where(is_first, math.nan)))
        is_first = is_first.expand(draws_of(ctx).frame.shape)
        pairs = zip(leaves(marked), leaves(moved), strict=True)
        return any((new.isnan() & ~old.isnan() & align(is_first, new)).any() for new, old in pairs)
    return False
