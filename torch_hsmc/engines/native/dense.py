"""Products with a matrix of parameters, as one call for a tile of particles; see ``dense.h``."""

from collections.abc import Callable

import numpy as np
import torch

from .cells import Cells, Codes, Memory, Nodes, level_of, place_of
from .graph import Node, Role, number_type
from .trace import Level, Unsupported

LEAST = 48
"""A smaller matrix is written out."""

_PADDING = 16  # The widest pack.


def apply(memory: Memory, rows: Cells, matrix: Cells) -> Codes | None:
    """``rows @ matrix``, if the matrix is large, never changes in a run, and is evenly laid out."""
    codes, (depth, width) = matrix.codes, matrix.codes.shape[-2:]
    if depth * width < LEAST or codes.max() >= 0 or (level_of(codes) != Level.FIXED).any():
        return None
    places = place_of(codes)
    starts, first = places[..., :1, :1], places.reshape(-1, depth, width)[0]
    down, across = (int(first[1 % depth, 0] - first[0, 0]), int(first[0, 1 % width] - first[0, 0]))
    grid = down * np.arange(depth)[:, None] + across * np.arange(width)
    if not matrix.dtype.is_floating_point or (places != starts + grid).any():
        return None
    pool = "shared.narrow" if matrix.dtype is torch.float32 else "shared.fixed"

    def product(row: Nodes, start: Node) -> list[Node]:
        assert start.origin is not None
        graph, weights = memory.graph, f"{pool} + shared.columns[{start.origin[1]}]"
        sizes = f"{{own}}, {width}, {{at[0]}}, {depth}"
        call = f"dense<TILE>({sizes}, {weights}, {across}, {down}, count);"
        made = graph.node(call, (graph.row(list(row), True),), matrix.dtype, Role.WHOLE, width)
        made.cost = depth
        return list(graph.members(made, width))

    start = Cells(codes[..., 0, :1], torch.int64, address=True)
    try:
        return memory.apply(product, rows._replace(core=1), start)[0]
    except Unsupported:
        return None  # Each particle has a copy of the matrix, or the product mixes them.


def add_outer(left: Nodes, right: Nodes, places: Codes, slots: Callable[[Codes], str]) -> None:
    """Add the outer products to new ``slots``, for ``places`` ``(series, left, right)``."""

    def cost(rows: int, columns: int) -> int:
        return columns + rows * -(-columns // _PADDING)  # The columns are transposed one by one.

    if cost(len(right), len(left)) < cost(len(left), len(right)):
        left, right, places = right, left, places.swapaxes(-1, -2)
    graph, dtype, spare = left[0].graph, left[0].dtype, -len(right) % _PADDING
    sums = slots(np.pad(places, [(0, 0), (0, 0), (0, spare)], constant_values=-1))
    room = graph.unique("", (), dtype, Role.JOINED, len(right) + spare)
    call = (
        f"add_outer<TILE, {number_type(dtype)}>({sums}, {{at[0]}}, {len(left)}, {{at[1]}}, "
        f"{len(right)}, {{at[2]}}, {room.width}, count);"
    )
    rows = [graph.row(list(each), True) for each in (left, right)]
    graph.unique(call, (*rows, room), None, Role.WHOLE, len(left)).cost = len(right)
