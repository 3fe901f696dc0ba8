"""A graph of one particle's scalars, and the C++ that computes it for a pack of particles.

Every template and name in the source comes from this package. A model contributes only numbers.
"""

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
"""Beyond this, building takes too long, and Inductor's matrix products are quicker."""

Value: TypeAlias = "Node | float"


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
    """One scalar of one particle. Python's operators make new ones; ``value`` is a constant's."""

    __slots__ = ("arguments", "dtype", "graph", "hoisted", "index", "template", "value")

    def __init__(
        self, graph: "Graph", template: str, arguments: Sequence["Node"], dtype: torch.dtype | None
    ) -> None:
        self.graph, self.template, self.arguments = graph, template, arguments
        self.dtype: torch.dtype = dtype  # type: ignore[assignment]  # A statement has none.
        self.index, self.hoisted = len(graph.nodes), False
        self.value: float | None = None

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
        return self.graph.node(f"hsmc::{function}({places})", arguments, self.dtype)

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
    """The nodes of one stage, in an order in which they can be computed. Equal nodes are merged."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[tuple[object, ...], Node] = {}
        self._outside: dict[tuple[object, ...], Node] = {}

    def node(self, template: str, arguments: Sequence[Node], dtype: torch.dtype) -> Node:
        """The value of a C++ expression, in which ``{0}`` is the first argument."""
        key = (template, dtype, *[argument.index for argument in arguments])
        if key not in self._known:
            self._known[key] = self.unique(template, arguments, dtype)
        return self._known[key]

    def unique(self, template: str, arguments: Sequence[Node], dtype: torch.dtype | None) -> Node:
        """A node that is never merged: a draw, or with no ``dtype`` a statement."""
        if len(self.nodes) >= MAX_NODES:
            raise Unsupported(f"one particle's step takes over {MAX_NODES} scalar operations")
        self.nodes.append(Node(self, template, arguments, dtype))
        return self.nodes[-1]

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
        node = self.scalar(text, dtype)
        node.value = value
        return node

    def scalar(self, text: str, dtype: torch.dtype, hoisted: bool = True) -> Node:
        """One C++ number in every lane. If ``hoisted``, it is read before the particles' loop."""
        kind = number_type(dtype)
        node = self.node(f"Pack<{kind}>({kind}({text}))", (), dtype)
        node.hoisted = hoisted
        return node

    def load(self, slot: int, dtype: torch.dtype) -> Node:
        """Input number ``slot``."""
        stored = torch.int32 if dtype is torch.bool else dtype
        return self.node(f"Pack<{number_type(dtype)}>::load(in[{slot}], i)", (), stored).to(dtype)

    def store(self, slot: int, node: Node) -> None:
        """Make ``node`` output number ``slot``."""
        stored = node.to(torch.int32) if node.dtype is torch.bool else node
        self.unique(f"{{0}}.store(out[{slot}], i);", (stored,), None)

    def flag(self, bit: int, condition: Node) -> None:
        """Set ``bit`` of the faults if ``condition`` holds for any particle."""
        template = f"if (any({{0}} & like({{0}}, live))) faults |= 1ULL << {bit};"
        self.unique(template, (condition,), None)

    def open_loop(self, count: str, starts: Sequence[Node]) -> list[Node]:
        """Begin the loop over substeps k, and give the variables that it carries."""
        variables = [
            self.unique(f"convert<{number_type(start.dtype)}>({{0}})", (start,), start.dtype)
            for start in starts
        ]
        self.unique(f"for (i64 k = 0, last = i64({count}); k < last; ++k) {{{{", variables, None)
        self._outside = dict(self._known)
        return variables

    def close_loop(self, variables: Sequence[Node], ends: Sequence[Node]) -> None:
        """End the loop. All ``ends`` are copied first, since one may be another variable."""
        copies = [
            self.unique("like({0}, {1})", (variable, end.to(variable.dtype)), variable.dtype)
            for variable, end in zip(variables, ends, strict=True)
        ]
        for pair in zip(variables, copies, strict=True):
            self.unique("{0} = {1};", pair, None)
        self.unique("}}", (), None)
        self._known = self._outside

    def source(self, name: str) -> str:
        """The C++ function of this stage, without the nodes that no statement needs."""
        needed: set[int] = set()
        for node in reversed(self.nodes):
            if node.dtype is None or node.index in needed:
                needed.update([node.index, *[argument.index for argument in node.arguments]])
        names: dict[int, str] = {}
        before, inside = list[str](), list[str]()
        for node in (self.nodes[index] for index in sorted(needed)):
            text = node.template.format(*[names[argument.index] for argument in node.arguments])
            if node.dtype is not None:
                names[node.index] = f"v{len(names)}"
                text = f"auto {names[node.index]} = {text};"
            (before if node.hoisted else inside).append(text)
        return _STAGE.format(name=name, before="\n  ".join(before), inside="\n    ".join(inside))


_STAGE = """
extern "C" __attribute__((visibility("default"))) u64 {name}(const Block& block) {{
  [[maybe_unused]] const auto [in, out, size, shared, key] = block;
  [[maybe_unused]] Stream stream(key);
  u64 faults = 0;
  {before}
  for (i32 i = 0; i < size; i += LANES) {{
    [[maybe_unused]] const I32 live = lane_numbers() < size - i;
    {inside}
  }}
  return faults;
}}
"""
