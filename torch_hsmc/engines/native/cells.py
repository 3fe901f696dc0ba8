"""Tensors as arrays of scalar nodes, each known to belong to one particle of one series.

Each element of torch's memory gets a cell, so views and writes in place need no rules. A cell is an
integer. Above 0 it is a node and a lane, which numbers the traced particle and its series. Below 0
it is a place in a pool of shared numbers, and 0 is the number 0. An operation is lowered once for
all lanes, and only if each lane reads its own cells and does the same with them.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import torch
from numpy.typing import NDArray

from .graph import MAX_NODES, ROLLED, Graph, Node
from .trace import Level, Operand, Pooled, Unsupported, View

Codes: TypeAlias = NDArray[np.int64]
Nodes: TypeAlias = NDArray[np.object_]

_LANE_BITS, _LEVELS, _MAX_CELLS = 32, 4, 2**25
_POOLS = ("shared.fixed", "shared.timed", "(shared.substepped + k * shared.substep_stride)")
_MIXED = "its particles or its series see each other"


class Cells(NamedTuple):
    """An operand. ``core`` is how many trailing dimensions a rule takes whole.

    With ``address``, a rule is given the cell's place in its pool, and not its value.
    """

    codes: Codes
    dtype: torch.dtype
    core: int = 0
    address: bool = False

    def arranged(self, arrange: Callable[[Codes], Codes], core: int = 0) -> "Cells":
        """The same cells in another arrangement."""
        return Cells(arrange(self.codes), self.dtype, core)


def place_of(codes: Codes) -> Codes:
    """Where the cells of shared numbers are in their pools."""
    return (-1 - codes) // _LEVELS


def level_of(codes: Codes) -> Codes:
    """The levels of those pools."""
    return (-1 - codes) % _LEVELS


def over(storage: Codes, view: View) -> Codes:
    """``view`` of a flat array."""
    strides = [storage.itemsize * stride for stride in view.strides]
    return np.lib.stride_tricks.as_strided(storage[view.offset :], view.shape, strides)


class Columns:
    """The shared numbers that the code reads, and where each series finds them.

    Attributes:
        places: For each column, its level and its index ``(series,)`` in that level's pool.
        twins: Pairs of indices that hold one number for different particles, and must be equal.
    """

    def __init__(self) -> None:
        self.places: list[tuple[Level, Codes]] = []
        self.twins: list[tuple[Level, Codes, Codes]] = []
        self._numbers: dict[bytes, int] = {}

    def locate(self, codes: Codes, address: bool = False) -> tuple[Level, str, int]:
        """For the cells ``(particles, series)`` of a number: its level, C++ and column.

        The C++ has ``%s`` for the column.
        """
        indices, levels = place_of(codes), level_of(codes)
        level, varies = Level(int(levels.flat[0])), (indices != indices[0]).any()
        if (levels != level).any() or (address and varies) or level is Level.DERIVED:
            raise Unsupported(_MIXED)
        if varies:
            self.twins.append((level, np.tile(indices[0], len(indices) - 1), indices[1:].ravel()))
        number = self._numbers.setdefault(codes[0].tobytes(), len(self.places))
        if number == len(self.places):
            self.places.append((level, indices[0]))
        place = "shared.columns[%s]"
        return level, place if address else f"{_POOLS[level]}[{place}]", number


class Memory:
    """The cells of one stage's tensors, for a trace on a ``frame`` of particles and series.

    ``derive`` gives the node of cells that are in no pool.
    """

    def __init__(
        self,
        frame: tuple[int, int],
        columns: Columns,
        derive: Callable[["Memory", Codes], Node],
    ) -> None:
        self.graph, self.columns, self.frame, self._derive = Graph(), columns, frame, derive
        self._derived: dict[bytes, Node] = {}
        self._storages: dict[int, Codes] = {}
        self._spoilt: dict[int, Unsupported] = {}
        self._lanes = np.arange(math.prod(frame))

    def read(self, operand: Operand) -> Cells:
        """The cells of a tensor."""
        if isinstance(operand, Pooled):
            places = np.full(operand.shape, operand.offset, np.int64)
            grids = np.indices(operand.shape, sparse=True)
            for grid, stride in zip(grids, operand.strides, strict=True):
                places += grid * stride
            return Cells(np.asarray(-1 - (places * _LEVELS + operand.level)), operand.dtype)
        if operand.storage in self._spoilt:
            raise self._spoilt[operand.storage]
        if operand.storage not in self._storages:
            raise Unsupported("it uses a by-product of an operation, such as a matrix's pivots")
        return Cells(over(self._storages[operand.storage], operand).copy(), operand.dtype)

    def write(self, view: View, codes: Codes) -> None:
        """Set the cells of a tensor, and so of every view of it."""
        self._storages.setdefault(view.storage, np.zeros(view.size, np.int64))
        over(self._storages[view.storage], view)[...] = codes

    def spoil(self, views: Sequence[View], cause: Unsupported) -> None:
        """These tensors could not be lowered, so reading them raises ``cause``."""
        self._spoilt.update({view.storage: cause for view in views})

    def assign(self, view: View, nodes: Sequence[Node]) -> None:
        """Make ``nodes`` the components of a tensor ``(particles, *batch, *event)``."""
        indices = np.array([node.index + 1 for node in nodes], np.int64)
        self.write(view, (indices << _LANE_BITS | self._lanes[:, None]).reshape(view.shape))

    def components(self, operand: Operand) -> list[Node]:
        """The inverse of :meth:`assign`."""
        codes = self.read(operand).codes.reshape(len(self._lanes), -1)
        if ((codes > 0) & (codes % 2**_LANE_BITS != self._lanes[:, None])).any():
            raise Unsupported(_MIXED)
        return list(self._nodes(Cells(codes, operand.dtype)))

    def node_of(self, cells: Cells) -> Node:
        """The one node of ``cells`` ``(lanes,)``."""
        return self._nodes(cells).item()

    def in_lanes(self, cells: Cells) -> Cells:
        """Shared ``cells`` ``(lanes,)``, as each lane's own."""
        return Cells(self.node_of(cells).index + 1 << _LANE_BITS | self._lanes, cells.dtype)

    def look_up(self, level: Level, address: Node, dtype: torch.dtype) -> Node:
        """The shared number at an ``address`` that differs between particles."""
        template = f"look_up<double>({_POOLS[level]}, {{0}})"
        return self.graph.node(template, (address,), torch.float64).to(dtype)

    def apply(
        self,
        rule: Callable[..., object],
        *operands: Cells,
        noise: Sequence[int] | None = None,
        rolls: bool = False,
    ) -> list[Codes]:
        """The cells of each of ``rule``'s results, over the operands' leading dimensions.

        ``rule`` takes a node, or an array of them for an operand with a core, and gives the like,
        or a tuple of them. ``noise`` is the shape of a draw, which may rest on no particle. A
        rule that ``rolls`` may be given a row of scalars as one node.
        """
        shape, order, given = self.by_lane(operands, noise)
        count, graph = order.shape[1], self.graph
        if rolls and count >= ROLLED:
            graph.drawing = count
            try:
                row = cast(Node, rule(*[graph.row(list(nodes)) for nodes in given]))
                made: Sequence[object] = graph.members(row, count)
            finally:
                graph.drawing = 1
        else:
            made = [rule(*[nodes[j] for nodes in given]) for j in range(count)]
        found = []
        for results in zip(
            *[each if isinstance(each, tuple) else (each,) for each in made], strict=True
        ):
            indices = _INDICES(np.array(results, object)).astype(np.int64) + 1
            codes = np.empty((order.size, *indices.shape[1:]), np.int64)
            codes[order] = indices << _LANE_BITS | self._lanes.reshape(-1, *[1] * indices.ndim)
            found.append(codes.reshape(shape + indices.shape[1:]))
        return found

    def by_lane(
        self, operands: Sequence[Cells], noise: Sequence[int] | None = None
    ) -> tuple[tuple[int, ...], Codes, list[Nodes]]:
        """The operands' leading shape, each lane's flat places in it, and the nodes at those."""
        cuts = [operand.codes.ndim - operand.core for operand in operands]
        leads = [operand.codes.shape[:cut] for operand, cut in zip(operands, cuts, strict=True)]
        shape = np.broadcast_shapes(*leads, tuple(noise or ()))
        lanes = self._lanes_of(operands, shape, noise is not None)
        counts = np.bincount(lanes.ravel(), minlength=len(self._lanes))
        if (counts * len(self._lanes) != lanes.size).any():
            raise Unsupported(_MIXED)
        order, given = lanes.ravel().argsort(kind="stable").reshape(len(self._lanes), -1), []
        for operand, cut in zip(operands, cuts, strict=True):
            core = operand.codes.shape[cut:]
            if lanes.size * math.prod(core) > min(_MAX_CELLS, 4 * MAX_NODES * len(self._lanes)):
                raise Unsupported("one particle's step is too large")
            spread = np.broadcast_to(operand.codes, shape + core).reshape(lanes.size, *core)
            given.append(self._nodes(operand._replace(codes=spread[order])))
        return shape, order, given

    def _lanes_of(self, operands: Sequence[Cells], shape: tuple[int, ...], drawn: bool) -> Codes:
        """The lane of each element of a result."""
        lanes = np.full(shape, -1, np.int64)
        for codes, _, core, _ in operands:
            each = np.where(codes > 0, codes % 2**_LANE_BITS, -1)
            each = each.reshape(*codes.shape[: codes.ndim - core], -1)
            own = each.max(-1)
            mixed = ((each >= 0) & (each != own[..., None])).any()
            if mixed or ((own >= 0) & (lanes >= 0) & (own != lanes)).any():
                raise Unsupported(_MIXED)
            lanes = np.maximum(lanes, own)
        if drawn and lanes.max() < 0:
            return self._lanes_of_noise(shape)
        # A shared number that was joined to a particle's own belongs to that particle.
        for axis in reversed(range(len(shape)) if lanes.min() < 0 else ()):
            along = lanes.max(axis, keepdims=True)
            if ((lanes == along) | (lanes < 0)).all():
                lanes = np.broadcast_to(along, shape)
        if lanes.min() < 0:
            raise Unsupported(_MIXED)
        return np.asarray(lanes)

    def _lanes_of_noise(self, shape: tuple[int, ...]) -> Codes:
        """A guess from the sizes. Noise is exchangeable, and a wrong guess fails once used."""
        particles, size = self.frame[0], math.prod(shape)
        axes = [axis for axis, length in enumerate(shape) if length % particles == 0]
        if not axes or size % len(self._lanes):
            raise Unsupported("it makes a draw that particles or series share")
        before = math.prod(shape[: shape.index(particles) if particles in shape else axes[0]])
        lanes = np.repeat(self._lanes, size // len(self._lanes))
        if size // before == particles:  # The series come first.
            return lanes.reshape(particles, before).T.reshape(shape)
        return lanes.reshape(-1, before).T.reshape(shape)

    def _nodes(self, operand: Cells) -> Nodes:
        """The nodes ``(...)`` of cells ``(lanes, ...)``."""
        codes, graph = operand.codes.reshape(len(self._lanes), -1), self.graph
        kinds = np.where(codes > 0, codes >> _LANE_BITS, np.sign(codes))
        if (kinds != kinds[0]).any():
            raise Unsupported("it treats its particles or its series differently")
        nodes = np.empty(codes.shape[1], object)
        for place, kind in enumerate(kinds[0].tolist()):
            if kind > 0:
                nodes[place] = graph.nodes[kind - 1].to(operand.dtype)
            elif kind == 0:
                nodes[place] = graph.constant(0, operand.dtype)
            elif (level_of(codes[:, place]) == Level.DERIVED).all() and not operand.address:
                if (key := codes[:, place].tobytes()) not in self._derived:
                    self._derived[key] = self._derive(self, codes[:, place])
                nodes[place] = self._derived[key].to(operand.dtype)
            else:
                cells = codes[:, place].reshape(self.frame)
                level, text, number = self.columns.locate(cells, operand.address)
                text = f"{text} ? -1 : 0" if operand.dtype is torch.bool else text
                nodes[place] = graph.shared(text, number, operand.dtype, level < Level.SUBSTEPPED)
        return nodes.reshape(operand.codes.shape[1:])


_INDICES = np.frompyfunc(lambda node: node.index, 1, 1)
