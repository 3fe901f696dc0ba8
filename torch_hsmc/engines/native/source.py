"""The C++ function of a stage's graph.

It takes a tile of particles through one short loop after another. The operations of a single pack
mostly wait on each other, and a processor overlaps several packs only if the loop is short. A value
that a later loop needs is kept in the stage's room. A row of scalars is a loop too, so the code of
a network does not grow with its width.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from .graph import Graph, Node, Role, number_type

_SHORT = 40  # Operations, after which a loop takes on no costly one.
_TILE, _ROW_TILE = 128, 64
_TAPE_HEAD = 1024  # As in stage.h.
_REPEATED = (Role.STEADY, Role.UNIFORM, Role.LOADED, Role.PART)


class Code(NamedTuple):
    """A stage.

    Attributes:
        cost: About how many operations a particle takes, outside the loop over substeps and inside.
        room: The bytes that it works in.
        tape: The bytes that it needs besides for each substep.
        tile: How many particles it takes at a time. The order of its draws depends on that.
    """

    text: str
    cost: tuple[int, int]
    room: int
    tape: int
    tile: int


class _Loop:
    """One loop over the packs of a tile, and for rows another around it."""

    def __init__(self, width: int) -> None:
        self.width, self.cost, self.draws = width, 0, False
        self.before, self.after = list[str](), list[str]()
        self.body: dict[object, list[str]] = {}  # By node, so that a store can be put after it.

    def lines(self) -> list[str]:
        packs = ["for (i32 i = 0; i < count; i += LANES) {", _LIVE]
        packs += [line for lines in self.body.values() for line in lines]
        start = f"for (i32 j = 0; j < {self.width}; ++j) {{" if self.width > 1 else "{"
        return [start, *self.before, *packs, "}", *self.after, "}"]


class _Writer:
    def __init__(self, tile: int) -> None:
        self.tile, self.room, self.head = tile, 0, list[str]()
        self.pieces: list[_Loop | str] = []
        self._names: dict[int, str] = {}
        self._homes: dict[int, _Loop] = {}
        self._offsets: dict[int, int] = {}
        self._shown: set[tuple[int, _Loop | None]] = set()

    def add(self, node: Node) -> None:
        if node.role is Role.WHOLE:
            self.pieces.append(self._text(node, None))
        elif node.role is Role.JOINED:
            offset = 0
            for run in node.arguments:
                loop = self._loop_for(run.width, [run])
                stored = self._stored(run, loop, self._address(node, loop.width > 1, offset))
                loop.body[node.index, offset] = [stored]
                offset += run.width
        elif node.role not in _REPEATED:
            loop = self._loop_for(node.width, node.arguments, node)
            text = self._text(node, loop)
            loop.body[node.index] = [text if node.dtype is None else self._defined(node, text)]
            loop.cost, loop.draws = loop.cost + node.cost, loop.draws or node.role is Role.DRAWN
            loop.before += filter(None, node.around[:1])
            loop.after += filter(None, node.around[1:])
            self._homes[node.index] = loop
            self._shown.add((node.index, loop))

    def _loop_for(self, width: int, needs: Sequence[Node], node: Node | None = None) -> _Loop:
        """The last loop, or a new one.

        No loop has two draws, so their order is the same however a stage is cut into loops.
        """
        last = self.pieces[-1] if self.pieces else None
        if isinstance(last, _Loop) and last.width == width:
            rows = [part.arguments[0] for part in needs if part.role is Role.PART]
            waits = any(self._homes.get(row.index) is last for row in rows)
            waits = waits or any(need.role is Role.JOINED for need in (*needs, *rows))
            draws = node is not None and node.role is Role.DRAWN
            is_long = node is not None and node.cost > 1 and last.cost + node.cost > _SHORT
            if not (waits or (draws and last.draws) or is_long):
                return last
        self.pieces.append(loop := _Loop(width))
        return loop

    def _text(self, node: Node, loop: _Loop | None) -> str:
        template, arguments = node.template, list(enumerate(node.arguments))
        values = [self._value(a, loop) if f"{{{n}}}" in template else "" for n, a in arguments]
        places = [self._address(a) if f"{{at[{n}]}}" in template else "" for n, a in arguments]
        own = self._address(node) if "{own}" in template else ""
        return template.format(*values, at=places, own=own)

    def _defined(self, node: Node, text: str) -> str:
        return f"const auto {self._name(node)} = {text};"

    def _name(self, node: Node) -> str:
        return self._names.setdefault(node.index, f"v{len(self._names)}")

    def _value(self, node: Node, loop: _Loop | None) -> str:
        """The name of ``node`` within ``loop``."""
        scope = None if node.role is Role.STEADY else loop
        if (node.index, scope) not in self._shown:
            self._shown.add((node.index, scope))
            if node.role in (Role.STEADY, Role.UNIFORM, Role.LOADED):
                text = self._text(node, scope)
            else:
                address = self._address(node, node.width > 1)
                text = f"Pack<{number_type(node.dtype)}>::load({address}, i)"
            if scope is None or node.role is Role.UNIFORM:
                (self.head if scope is None else scope.before).append(self._defined(node, text))
            else:
                scope.body[node.index] = [self._defined(node, text)]
        return self._name(node)

    def _stored(self, node: Node, loop: _Loop, address: str) -> str:
        value = self._value(node, loop)
        value = f"convert<i32>({value})" if node.dtype is torch.bool else value
        return f"{value}.store({address}, i);"

    def _address(self, node: Node, in_row: bool = False, offset: int = 0) -> str:
        """Where ``node`` is kept. The first call sees to it that it is."""
        if node.role is Role.PART:
            return self._address(node.arguments[0], in_row, offset + node.offset)
        each = self.tile * max(node.dtype.itemsize, 4)
        if node.index not in self._offsets:
            self._offsets[node.index], self.room = self.room, self.room + each * node.width
            if (home := self._homes.get(node.index)) is not None:
                address = self._address(node, node.width > 1)
                home.body[node.index].append(self._stored(node, home, address))
        return f"room + {self._offsets[node.index] + offset * each}" + f" + j * {each}" * in_row


def write(graph: Graph, name: str, tile: int | None = None) -> Code:
    """The code of the nodes that some statement or draw needs."""
    needed: set[int] = set()
    for node in reversed(graph.nodes):
        if node.dtype is None or node.role is Role.DRAWN or node.index in needed:
            needed.update([node.index, *[argument.index for argument in node.arguments]])
    nodes = [graph.nodes[index] for index in sorted(needed)]
    tile = tile or (_ROW_TILE if any(node.width > 1 for node in nodes) else _TILE)
    writer, cost, inside = _Writer(tile), [0, 0], False
    for node in nodes:
        writer.add(node)
        inside ^= node.template.endswith(("{{", "}}"))
        cost[inside] += node.cost * node.width * (node.role not in _REPEATED)
    lines = [
        line
        for piece in writer.pieces
        for line in ([piece] if isinstance(piece, str) else piece.lines())
    ]
    sizes = {"tile": tile, "room": writer.room, "taped": graph.taped}
    text = _STAGE.format(name=name, head="\n".join(writer.head), body="\n".join(lines), **sizes)
    tape = graph.taped and _TAPE_HEAD + 8 * tile * graph.taped
    return Code(text, (cost[0], cost[1]), writer.room, tape, tile)


_LIVE = "[[maybe_unused]] const I32 live = lane_numbers() < count - i;"
_STAGE = """
extern "C" __attribute__((visibility("default"))) u64 stage_{name}(const Block& block) {{
[[maybe_unused]] const auto [in, out, size, shared, key, room, sums] = block;
[[maybe_unused]] Stream stream(key);
constexpr i32 TILE = {tile};
[[maybe_unused]] const Tape<TILE, {taped}> tape = {{room + {room}}};
u64 faults = 0;
{head}
for (i32 tile = 0; tile < size; tile += TILE) {{
const i32 count = size - tile < TILE ? size - tile : TILE;
{body}
}}
return faults;
}}
"""
