"""A graph of one particle's scalars and rows of scalars, each with the C++ that computes it.

Every template and name in the source comes from this package. A model contributes only numbers.
"""

import enum
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch

from .trace import Unsupported

NUMBERS = {
    torch.float32: "float",
    torch.float64: "double",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.bool: "i32",  # All bits are set where it is true.
}

MAX_NODES = 5000
"""Beyond this, building takes too long."""

ROLLED = 8
"""From this many on, like operations on a particle's scalars are a loop over a row."""

CHAINED = 8
"""Up to this many candidates, comparing with each is quicker than a look-up."""

_MOST_CASES = 240  # Of a stage's operations, since each adds to the time that building takes.

_BRIEF = {
    "abs",
    "at_least",
    "at_most",
    "copysign",
    "multiply_add",
    "round",
    "floor",
    "trunc",
    "log_of_exp",
}

Value: TypeAlias = "Node | float"


class Role(enum.Enum):
    """Where a node is computed. The particles are taken a tile at a time, and a pack at a time."""

    STEADY = "once for all particles"
    UNIFORM = "before each loop over packs that needs it"
    LOADED = "within each loop over packs that needs it"
    PLAIN = "once for each pack"
    DRAWN = "the same, and even if nothing needs it, so that the later draws stay as they are"
    VARIABLE = "the same, into memory that the loop over substeps overwrites"
    PART = "nowhere, since it is some of a row's scalars"
    JOINED = "by copying its arguments into a row"
    WHOLE = "between the loops over packs, from memory to memory"


def number_type(dtype: torch.dtype) -> str:
    """The C++ type of one lane."""
    if dtype not in NUMBERS:
        raise Unsupported(f"it computes in {dtype}")
    return NUMBERS[dtype]


def _infix(symbol: str, flip: bool = False, compares: bool = False) -> Callable[..., "Node"]:
    def method(self: "Node", other: Value) -> "Node":
        second = "like({0}, {1})" if self.dtype is torch.bool else "{1}"
        pair = (self.coerce(other), self) if flip else (self, self.coerce(other))
        dtype = torch.bool if compares else self.dtype
        return self.graph.node(f"{{0}} {symbol} {second}", pair, dtype)

    return method


class Node:
    """One scalar of one particle, or a row of ``width``. Python's operators make new ones.

    In its ``template``, ``{0}`` is the first argument's value and ``{at[0]}`` its address, and
    ``{own}`` is the node's own address. Within a row, ``j`` counts the scalars.

    Attributes:
        dtype: ``None`` for a statement.
        value: A constant's.
        origin: If it is read from a numbered place, the template of such places and the number.
        cases: If it is a :meth:`Graph.choice` between steady values, the tests and those values.
        around: The statements before and after its loop over packs.
        cost: About how many of the processor's operations each of its scalars takes.
    """

    value: float | None = None
    origin: tuple[str, int] | None = None
    cases: tuple[tuple["Node", ...], Sequence["Node"]] | None = None
    around, offset, cost = ("", ""), 0, 1

    def __init__(
        self,
        graph: "Graph",
        template: str,
        arguments: Sequence["Node"],
        dtype: torch.dtype | None,
        role: Role,
        width: int,
    ) -> None:
        self.graph, self.template, self.arguments = graph, template, arguments
        self.dtype: torch.dtype = dtype  # type: ignore[assignment]
        self.index, self.role, self.width = len(graph.nodes), role, width

    __add__, __sub__, __mul__, __truediv__ = (_infix(symbol) for symbol in "+-*/")
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_infix(symbol, True) for symbol in "+-*/")
    __and__, __or__, __xor__ = (_infix(symbol) for symbol in "&|^")
    __lt__, __le__, __gt__, __ge__, equals, differs = (
        _infix(symbol, compares=True) for symbol in ("<", "<=", ">", ">=", "==", "!=")
    )

    def __neg__(self) -> "Node":
        return self.graph.node("-{0}", (self,), self.dtype)

    def __invert__(self) -> "Node":
        return self.graph.node("~{0}", (self,), self.dtype)

    def __bool__(self) -> bool:
        raise TypeError("A node has no value until its code runs. Use where.")

    def coerce(self, other: Value) -> "Node":
        """``other`` in this node's dtype."""
        if isinstance(other, Node):
            return other.to(self.dtype)
        return self.graph.constant(other, self.dtype)

    def call(self, function: str, *others: Value) -> "Node":
        """A function of ``elementary.h``."""
        arguments = (self, *map(self.coerce, others))
        places = ", ".join(f"{{{place}}}" for place in range(len(arguments)))
        node = self.graph.node(f"hsmc::{function}({places})", arguments, self.dtype)
        node.cost = 1 if function in _BRIEF or node.cases else 20
        return node

    def to(self, dtype: torch.dtype) -> "Node":
        """As ``Tensor.to``."""
        if dtype is self.dtype:
            return self
        if dtype is torch.bool:
            return self.differs(0)
        if self.dtype is torch.bool:
            return where(self, self.graph.constant(1, dtype), 0)
        return self.graph.node(f"convert<{number_type(dtype)}>({{0}})", (self,), dtype)

    def isnan(self) -> "Node":
        """As ``Tensor.isnan``."""
        return self.differs(self)


def where(condition: Node, chosen: Value, otherwise: Value) -> Node:
    """As ``torch.where``. One of the two values must be a node."""
    like = chosen if isinstance(chosen, Node) else otherwise
    assert isinstance(like, Node)
    last = "like({1}, {2})" if like.dtype is torch.bool else "{2}"
    arguments = (condition, like.coerce(chosen), like.coerce(otherwise))
    return like.graph.node(f"where({{0}}, {{1}}, {last})", arguments, like.dtype)


class Graph:
    """The nodes of one stage, in an order in which they can be computed. Equal nodes are merged.

    Attributes:
        reverses: Whether the stage repeats a mutation, and then goes back over it.
        turned: Whether it has begun to go back.
        drawing: The width of the draws that are made next.
        taped: How many variables the loop over substeps notes at each turn, for going back.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.reverses, self.turned, self.drawing, self.taped = False, False, 1, 0
        self._known: dict[tuple[object, ...], Node] = {}
        self._outside: dict[tuple[object, ...], Node] = {}
        self._members: dict[int, Sequence[Node]] = {}
        self._parts = self._cases = 0

    def node(
        self,
        template: str,
        arguments: Sequence[Node],
        dtype: torch.dtype | None,
        role: Role = Role.PLAIN,
        width: int | None = None,
    ) -> Node:
        """The value of a C++ expression, or with no ``dtype`` a statement."""
        key = (template, dtype, width, *[argument.index for argument in arguments])
        if key not in self._known:
            varying = [argument for argument in arguments if argument.role is not Role.STEADY]
            is_pure = bool(arguments) and dtype is not None and role is Role.PLAIN
            if is_pure and width is None and (tests := self._common_tests(varying)):
                each = [a.cases[1] if a.cases else [a] * (len(tests) + 1) for a in arguments]
                self._cases += len(tests) + 1
                values = [self.node(template, case, dtype) for case in zip(*each, strict=True)]
                self._known[key] = self.choice(tests, values)
            else:
                role = Role.STEADY if is_pure and not varying else role
                self._known[key] = self.unique(template, arguments, dtype, role, width)
        return self._known[key]

    def _common_tests(self, nodes: Sequence[Node]) -> tuple[Node, ...]:
        """The tests by which all of ``nodes`` choose, if there are such."""
        found = {node.cases[0] if node.cases else () for node in nodes}
        return found.pop() if len(found) == 1 and self._cases < _MOST_CASES else ()

    def choice(self, tests: Sequence[Node], values: Sequence[Node]) -> Node:
        """``values[n + 1]`` for the last n whose test holds, or else ``values[0]``.

        What follows from steady values alone, as from the row of a table that a regime picks, is
        then worked out once for each of them, and not for each particle.
        """
        is_open = len(values) > CHAINED or any(value.role is not Role.STEADY for value in values)
        if is_open or any(t.cases or t.role is Role.STEADY or t.width > 1 for t in tests):
            found = values[0]
            for test, value in zip(tests, values[1:], strict=True):
                found = where(test, value, found)
            return found
        if all(value is values[0] for value in values):
            return values[0]
        template, dtype = "{0}", values[0].dtype
        for n in range(1, len(values)):
            earlier = f"like({{{n}}}, {template})" if dtype is torch.bool else template
            template = f"where({{{len(tests) + n}}}, {{{n}}}, {earlier})"
        found = self.node(template, (*values, *tests), dtype, width=1)
        found.cases = tuple(tests), values
        return found

    def unique(
        self,
        template: str,
        arguments: Sequence[Node],
        dtype: torch.dtype | None,
        role: Role = Role.PLAIN,
        width: int | None = None,
    ) -> Node:
        """A node that is never merged."""
        self._parts += role in (Role.PART, Role.STEADY, Role.UNIFORM, Role.LOADED)
        if len(self.nodes) - self._parts >= MAX_NODES:
            raise Unsupported(f"one particle's step takes over {MAX_NODES} scalar operations")
        width = width or max((argument.width for argument in arguments), default=1)
        self.nodes.append(Node(self, template, arguments, dtype, role, width))
        return self.nodes[-1]

    def draw(self, template: str, arguments: Sequence[Node], dtype: torch.dtype) -> Node:
        """An expression that takes from ``stream``."""
        node = self.unique(template, arguments, dtype, Role.DRAWN, self.drawing)
        node.cost = 10 if "uniform" in template else 30
        return node

    def constant(self, value: float, dtype: torch.dtype) -> Node:
        """A number in the code."""
        if dtype is torch.bool:
            text = "-1" if value else "0"
        elif not dtype.is_floating_point:
            text = f"{int(value) % 2**64}ULL"
        elif math.isfinite(value):
            text = float(value).hex()
        else:
            text = "NOT_A_NUMBER" if math.isnan(value) else "INF" if value > 0 else "-INF"
        kind = number_type(dtype)
        node = self.node(f"Pack<{kind}>({kind}({text}))", (), dtype, Role.STEADY)
        node.value = value
        return node

    def shared(self, place: str, number: int, dtype: torch.dtype, steady: bool) -> Node:
        """The C++ number ``place % number``, in every lane."""
        kind, role = number_type(dtype), Role.STEADY if steady else Role.UNIFORM
        return self._numbered(f"Pack<{kind}>({kind}({place}))", number, dtype, role)

    def load(self, slot: int, dtype: torch.dtype) -> Node:
        """Input number ``slot``."""
        place = f"Pack<{number_type(dtype)}>::load(in[%s], tile + i)"
        stored = torch.int32 if dtype is torch.bool else dtype
        return self._numbered(place, slot, stored, Role.LOADED).to(dtype)

    def _numbered(self, place: str, number: int, dtype: torch.dtype, role: Role) -> Node:
        node = self.node(place % number, (), dtype, role)
        node.origin = place, number
        return node

    def store(self, slot: int, nodes: Sequence[Node]) -> None:
        """Make ``nodes``, which have one dtype, the outputs from number ``slot`` on."""
        for first, node in enumerate([self.row(nodes)] if len(nodes) >= ROLLED else nodes, slot):
            stored = node.to(torch.int32) if node.dtype is torch.bool else node
            place, width = (f"{first} + j", len(nodes)) if len(nodes) >= ROLLED else (first, 1)
            self.unique(f"{{0}}.store(out[{place}], tile + i);", (stored,), None, width=width)

    def flag(self, bit: int, condition: Node) -> None:
        """Set ``bit`` of the faults if ``condition`` holds for any particle."""
        if not self.reverses:  # The mutation has set them already.
            name = f"seen{bit}_{condition.index}"
            seen = self.node(f"{name} = {name} | (like(live, {{0}}) & live);", (condition,), None)
            seen.around = f"I32 {name} = 0;", f"if (any({name})) faults |= 1ULL << {bit};"

    def add_up(self, sums: str, node: Node, width: int) -> None:
        """Add the particles' totals of ``node`` to ``width`` numbers at the pointer ``sums``."""
        name = f"sum{len(self.nodes)}"
        template = f"{name} = {name} + where(live, {{0}}, 0);"
        start = f"Pack<{number_type(node.dtype)}> {name} = 0;"
        end = f"({sums})[{'j' if width > 1 else 0}] += total({name});"
        self.unique(template, (node,), None, width=width).around = start, end

    def row(self, nodes: Sequence[Node], stored: bool = False) -> Node:
        """``nodes`` as one, which unless it must be ``stored`` is a scalar if they are all that."""
        first = nodes[0]
        if not stored and all(node is first for node in nodes):
            return first
        place, number = first.origin or ("", 0)
        if not stored and all(n.origin == (place, number + k) for k, n in enumerate(nodes)):
            role = Role.PLAIN if first.role is Role.LOADED else Role.UNIFORM
            found = self.node(place % f"{number} + j", (), first.dtype, role, len(nodes))
        else:
            found, *others = runs = list(self._runs(nodes))
            if others or found.width == 1:
                found = self.node("", runs, first.dtype, Role.JOINED, len(nodes))
        self._members[found.index] = nodes
        return found

    def _runs(self, nodes: Sequence[Node]) -> list[Node]:
        """``nodes``, where neighbours in an earlier row are one node."""

        def track(numbered: tuple[int, Node]) -> tuple[int, int]:
            place, node = numbered
            whole = node.arguments[0].index if node.role is Role.PART else -1 - place
            return whole, node.offset - place

        runs = [[node for _, node in run] for _, run in itertools.groupby(enumerate(nodes), track)]
        return [
            self._part(run[0].arguments[0], run[0].offset, len(run)) if run[1:] else run[0]
            for run in runs
        ]

    def members(self, row: Node, width: int) -> Sequence[Node]:
        """The inverse of :meth:`row`."""
        if row.width == 1:
            return [row] * width
        return self._members.get(row.index) or [self._part(row, j, 1) for j in range(width)]

    def _part(self, row: Node, offset: int, width: int) -> Node:
        if width == row.width:
            return row
        part = self.node(str(offset), (row,), row.dtype, Role.PART, width)
        part.offset = offset
        return part

    def open_loop(self, count: str, starts: Sequence[Node]) -> list[Node]:
        """Begin the loop over substeps k, and give the variables that it carries."""
        variables = [self.unique("{0}", (start,), start.dtype, Role.VARIABLE) for start in starts]
        rising = f"i64 k = 0, last = i64({count}); k < last; ++k"
        turns = f"i64 k = i64({count}); k-- > 0;" if self.turned else rising
        if self.turned:  # The next tile's draws go on from the end of this one's.
            self.unique("const Stream onward = stream;", (), None, Role.WHOLE)
        self.unique(f"for ({turns}) {{{{", variables, None, Role.WHOLE, 1)
        self._outside = dict(self._known)
        if self.reverses and not self.turned:
            self.taped = len(variables)
            self.unique("tape.stream(k) = stream;", (), None, Role.WHOLE)
            for n, variable in enumerate(variables):
                self.unique(f"{{0}}.store(tape.at(k, {n}), i);", (variable,), None)
        return variables

    def recall(self, variables: Sequence[Node]) -> list[Node]:
        """What the first loop's ``variables`` were at this turn. The stream goes back there too."""
        self.unique("stream = tape.stream(k);", (), None, Role.WHOLE)
        return [
            self.node(
                f"Pack<{number_type(v.dtype)}>::load(tape.at(k, {n}), i)", (), v.dtype, Role.LOADED
            )
            for n, v in enumerate(variables)
        ]

    def close_loop(self, variables: Sequence[Node], ends: Sequence[Node]) -> None:
        """End the loop. An end that is another variable is copied first."""
        moved = [pair for pair in zip(variables, ends, strict=True) if pair[0] is not pair[1]]
        copies = [
            self.unique("{0}", (end,), end.dtype) if end.role is Role.VARIABLE else end
            for _, end in moved
        ]
        for (variable, _), copy in zip(moved, copies, strict=True):
            template = f"convert<{number_type(variable.dtype)}>({{1}}).store({{at[0]}}, i);"
            self.unique(template, (variable, copy.to(variable.dtype)), None)
        self.unique("}}", (), None, Role.WHOLE)
        if self.turned:
            self.unique("stream = onward;", (), None, Role.WHOLE)
        self._known = self._outside
