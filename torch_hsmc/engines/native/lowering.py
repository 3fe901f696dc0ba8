"""From a trace to the source of its stages."""

import contextlib
import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from .calls import Call
from .cells import Cells, Codes, Columns, Memory
from .derived import Derived
from .draws import DRAWS
from .elementwise import FAILED_CHECK
from .graph import Node
from .rules import REARRANGEMENTS, RULES
from .source import Code, write
from .totals import Slots, Totals
from .trace import Entry, Literal, Operand, Pooled, Unsupported, View


class Lowered(NamedTuple):
    """The C++ of a step, the shared numbers that it reads, and their gradients' slots."""

    stages: dict[str, Code]
    columns: Columns
    slots: Slots


class _Located(Unsupported):
    """A cause that already says where it arose."""


def lower(entries: Sequence[Entry], particles: int, series: int, places: Sequence[str]) -> Lowered:
    """``places`` has the line that made each entry, if it is known."""
    columns, slots, stages, stage = Columns(), Slots(), dict[str, Code](), None
    derived = Derived()
    for number, entry in enumerate(entries):
        stage = stage or _Stage(Memory((particles, series), columns, derived.node), slots)
        try:
            if entry.operation == "derive":
                derived.add(*entry.arguments)
            elif entry.operation == "finish":
                name, *results = entry.arguments
                stage.finish(*results)
                forward = stages.get(name.removeprefix("reverse_"))
                stages[name] = write(stage.graph, name, forward and forward.tile)
                stage = None
            elif entry.operation in _Stage.MARKS:
                getattr(stage, str(entry.operation))(*entry.arguments)
            else:
                stage.operate(entry)
        except Unsupported as cause:
            what = "its results" if entry.operation == "finish" else entry.operation
            where = f", at {places[number]}" if places else ""
            told = cause if isinstance(cause, _Located) else _Located(f"{cause} ({what}{where})")
            if not entry.results or stage is None or stage.adopted is not None:
                raise Unsupported(str(told)) from None
            if stage.graph.turned:
                with contextlib.suppress(Unsupported):
                    stage.totals.take(entry)
            # It does no harm unless it is used. A sum over the particles may only serve autograd.
            stage.memory.spoil(entry.results, told)
    return Lowered(stages, columns, slots)


class _Stage:
    MARKS = (
        *("begin", "adopt", "check", "open_loop", "close_loop"),
        *("begin_again", "turn", "recall", "add_up"),
    )

    def __init__(self, memory: Memory, slots: Slots) -> None:
        self.memory, self.graph, self.lanes = memory, memory.graph, math.prod(memory.frame)
        self.totals, self.variables, self.taped = Totals(memory, slots), list[Node](), list[Node]()
        self.adopted: View | None = None

    def _sizes(self, views: Sequence[View]) -> list[int]:
        return [math.prod(view.shape) // self.lanes for view in views]

    def _assign(self, views: Sequence[View], nodes: Sequence[Node]) -> None:
        supply = iter(nodes)
        for view, size in zip(views, self._sizes(views), strict=True):
            self.memory.assign(view, [next(supply) for _ in range(size)])

    def _components(self, operands: Sequence[Operand]) -> list[Node]:
        return [node for operand in operands for node in self.memory.components(operand)]

    def begin(self, *inputs: View) -> None:
        sizes = zip(inputs, self._sizes(inputs), strict=True)
        dtypes = [view.dtype for view, size in sizes for _ in range(size)]
        self._assign(inputs, [self.graph.load(*pair) for pair in enumerate(dtypes)])

    def begin_again(self, *inputs: View) -> None:
        self.graph.reverses = True
        self.begin(*inputs)

    def turn(self) -> None:
        self.graph.turned, self.taped = True, self.variables

    def recall(self, *views: View) -> None:
        self._assign(views, self.graph.recall(self.taped))

    def add_up(self, slope: View, shared: Pooled) -> None:
        self.totals.add_up(slope, shared)

    def finish(self, outputs: Sequence[Operand], faults: Sequence[tuple]) -> None:
        for bit, flags in faults:
            self.graph.flag(bit, functools.reduce(operator.or_, self._components(flags)))
        slot = 0
        for nodes in map(self.memory.components, outputs):
            self.graph.store(slot, nodes)
            slot += len(nodes)

    def adopt(self, whole: View, before: Pooled) -> None:
        """A shared tensor, into part of which the next entry writes particles' own numbers."""
        self.memory.write(whole, self.memory.read(before).codes)
        self.adopted = whole

    def check(self, flags: View, expected: bool) -> None:
        def flagged(flag: Node) -> Node:
            self.graph.flag(FAILED_CHECK, ~flag if expected else flag)
            return flag

        self.memory.apply(flagged, self.memory.read(flags))

    def open_loop(self, counts: Pooled, starts: Sequence[Operand], views: Sequence[View]) -> None:
        codes = self.memory.read(counts).codes.reshape(self.memory.frame)
        _, place, number = self.memory.columns.locate(codes)
        self.variables = self.graph.open_loop(place % number, self._components(starts))
        self._assign(views, self.variables)

    def close_loop(self, ends: Sequence[Operand], views: Sequence[View]) -> None:
        self.graph.close_loop(self.variables, self._components(ends))
        self._assign(views, self.variables)

    def operate(self, entry: Entry) -> None:
        name = getattr(entry.operation, "__name__", str(entry.operation)).partition(".")[0]
        plain, call = name.removesuffix("_"), Call(self.memory, entry)
        found: Sequence[Codes | None]
        if plain in REARRANGEMENTS or _has_literal(entry.arguments):
            found = self._rearrange(entry)
        else:
            options = {key: self._read(value) for key, value in entry.options}
            found = (DRAWS.get(name) or RULES[plain])(call, *self._read(entry.arguments), **options)
        for view, codes in zip(entry.results, found, strict=False):
            if codes is not None:
                self.memory.write(view, codes)
        if self.adopted is not None:
            self.memory.write(self.adopted, self._owned(self.memory.read(self.adopted)))
            self.adopted = None

    def _read(self, item: object) -> tuple:
        if isinstance(item, View | Pooled):
            return self.memory.read(item)
        return tuple(map(self._read, item)) if isinstance(item, tuple) else item  # type: ignore[return-value]

    def _owned(self, cells: Cells) -> Codes:
        """``cells``, with a node for each shared number among them."""
        return self.memory.apply(lambda node: node, cells)[0]

    def _rearrange(self, entry: Entry) -> list[Codes]:
        def tensor(item: object) -> object:
            if isinstance(item, Literal):
                return torch.tensor(item.values, device="cpu").reshape(item.shape)
            if isinstance(item, View | Pooled):
                return torch.from_numpy(np.array(self.memory.read(item).codes, order="C"))
            return [tensor(each) for each in item] if isinstance(item, tuple) else item

        name, given = str(entry.operation), entry.arguments
        if ("pad" in name and given[2:] not in ((), (0,))) or ("put" in name and any(given[3:])):
            raise Unsupported("it pads with other than 0, or accumulates at indices")
        moved = entry.operation(*map(tensor, given), **dict(entry.options))  # type: ignore[operator]
        return [self._owned(Cells(moved.numpy(), entry.results[0].dtype))]


def _has_literal(item: object) -> bool:
    return isinstance(item, Literal) or (type(item) is tuple and any(map(_has_literal, item)))
