"""Rules for reading and writing at indices that depend on a particle."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch

from . import algebra
from .calls import Call, Rule, along, choose
from .cells import Cells, Codes, Nodes
from .elementwise import OUT_OF_RANGE, scaled
from .graph import CHAINED, Node, where
from .trace import Pooled, Unsupported


def index_put(
    call: Call, x: Cells, indices: Sequence[Cells | None], value: Cells, accumulate: bool = False
) -> list[Codes]:
    mask = indices[0]
    if (
        len(indices) > 1
        or mask is None
        or mask.dtype is not torch.bool
        or value.codes.size > 1
        or accumulate
    ):
        raise Unsupported("it writes at indices that differ between particles")
    spare = (1,) * (x.codes.ndim - mask.codes.ndim)
    mask = mask.arranged(lambda codes: codes.reshape(codes.shape + spare))
    return choose(call, mask, value.arranged(lambda codes: codes.reshape(())), x)


def _checked(index: Node, size: int, wraps: bool) -> Node:
    """``index``, made safe. One that is out of range is a fault."""
    index = index.to(torch.int64)
    index = where(index < 0, index + size, index) if wraps else index
    outside = (index < 0) | (index >= size)
    index.graph.flag(OUT_OF_RANGE, outside)
    return where(outside, 0, index)


def _pick(
    call: Call, source: Cells, axes: Sequence[int], indices: Sequence[Cells], wraps: bool
) -> Codes:
    """The entries at ``indices`` of ``source``: the first argument, with its ``axes`` last."""
    whole, sizes = call.entry.arguments[0], source.codes.shape[-len(axes) :]
    if any(index.dtype is torch.bool for index in indices):
        raise Unsupported("it indexes by a mask, which gives a shape that depends on the values")

    def offset(places: Sequence[Node], strides: Sequence[int]) -> Node:
        terms = zip(places, sizes, strides, strict=True)
        return algebra.total([scaled(_checked(p, size, wraps), step) for p, size, step in terms])

    def looked_up(start: Node, *places: Node) -> Node:
        address = start + offset(places, [whole.strides[axis] for axis in axes])
        return call.memory.look_up(whole.level, address, call.dtype)

    def chained(candidates: Nodes, *places: Node) -> Node:
        place = offset(places, [math.prod(sizes[k + 1 :]) for k in range(len(sizes))])
        tests = [place.to(torch.int32).equals(number) for number in range(1, candidates.size)]
        return place.graph.choice(tests, list(candidates.ravel()))

    if isinstance(whole, Pooled) and math.prod(sizes) > CHAINED:
        first = Cells(
            source.codes.reshape(*source.codes.shape[: -len(axes)], -1)[..., 0],
            torch.int64,
            address=True,
        )
        try:
            return call.memory.apply(looked_up, first, *indices)[0]
        except Unsupported:
            pass  # Each particle has a copy of the table.
    return call.memory.apply(chained, source._replace(core=len(axes)), *indices)[0]


def take(call: Call, x: Cells, indices: Sequence[Cells | None], wraps: bool = True) -> list[Codes]:
    axes = [axis for axis, index in enumerate(indices) if index is not None]
    rank, spare = x.codes.ndim, (1,) * (x.codes.ndim - len(axes))
    source = x.arranged(lambda codes: np.moveaxis(codes, axes, range(rank - len(axes), rank)))
    places = [i.arranged(lambda c: c.reshape(c.shape + spare)) for i in indices if i is not None]
    found = _pick(call, source, axes, places, wraps)
    if axes[-1] - axes[0] >= len(axes):
        return [found]
    count = found.ndim - len(spare)  # Adjacent indices leave their dimensions in place.
    return [np.moveaxis(found, range(count), range(axes[0], axes[0] + count))]


def index_select(call: Call, x: Cells, dim: int, index: Cells) -> list[Codes]:
    places = [None] * (dim % x.codes.ndim) + [index.arranged(np.ravel)]
    return take(call, x, places, wraps=False)


def gather(call: Call, x: Cells, dim: int, index: Cells, **_: object) -> list[Codes]:
    axis = dim % x.codes.ndim
    used = tuple(slice(None if k == axis else n) for k, n in enumerate(index.codes.shape))
    source = x.arranged(lambda codes: np.expand_dims(np.moveaxis(codes[used], axis, -1), axis))
    return [_pick(call, source, [axis], [index], wraps=False)]


def scatter(combine: Callable[[Node, Node], Node]) -> Rule:
    def rule(
        call: Call, x: Cells, dim: int, index: Cells, values: Cells | float, **options: object
    ) -> list[Codes]:
        lead = [np.delete(each.codes.shape, dim).tolist() for each in (x, index)]
        if options or lead[0] != lead[1]:
            raise Unsupported("it scatters with a reduction, or into part of a tensor")

        def scattered(row: Nodes, places: Nodes, news: Nodes) -> list[Node]:
            found = list(row)
            for place, new in zip(places, news, strict=True):
                at = _checked(place, len(row), wraps=False)
                found = [where(at.equals(k), combine(old, new), old) for k, old in enumerate(found)]
            return found

        if isinstance(values, Cells) and values.codes.ndim:
            values = values.arranged(lambda codes: codes[tuple(map(slice, index.codes.shape))])
        filled = call.each(lambda _, new: new, call.dtype, (index, values), {})[0]
        operands = (along(each, dim) for each in (x, index, Cells(filled, call.dtype)))
        return [np.moveaxis(call.memory.apply(scattered, *operands)[0], -1, dim)]

    return rule


def bucketize(
    call: Call, x: Cells, bounds: Cells, out_int32: bool = False, right: bool = False
) -> list[Codes]:
    def count(value: Node, row: Nodes) -> Node:
        value = value.to(torch.promote_types(x.dtype, bounds.dtype))
        passed = [~(value < bound) if right else ~(value <= bound) for bound in row]
        return algebra.total([flag.to(call.dtype) for flag in passed])

    return call.memory.apply(count, x, bounds._replace(core=1))


def searchsorted(
    call: Call, bounds: Cells, x: Cells, side: str = "", sorter: object = None, **options: bool
) -> list[Codes]:
    if sorter is not None:
        raise Unsupported("it searches with a sorter")
    bounds = bounds if bounds.codes.ndim == 1 else bounds.arranged(lambda c: c[..., None, :])
    return bucketize(call, x, bounds, right=side == "right" or options.get("right", False))
