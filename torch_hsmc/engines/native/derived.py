"""Small elementwise results of a step's data, which the native code works out for itself.

Any operation on the data can be replayed by torch, but a call of torch's takes longer than a small
cloud's whole step. So such a result has no pool. Its cells name the operation that makes them.
"""

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from . import elementwise
from .calls import Call
from .cells import Cells, Codes, Memory, over, place_of
from .graph import NUMBERS, Node
from .replay import tensors_in
from .rules import RULES
from .shared import address
from .trace import Entry, Level, OpOverload, Pooled, Unsupported, View

_MOST = 16  # For each particle.
_ANY_DTYPE = {
    *("add", "sub", "rsub", "mul", "neg", "where", "masked_fill", "_to_copy", "clone"),
    *elementwise.COMPARISONS,
    *(f"{kind}_{name}" for kind in ("bitwise", "logical") for name in elementwise.LOGIC),
}
_FLOATS = {*elementwise.ARITHMETIC} - {"round"}


def _name(operation: object) -> str:
    return getattr(operation, "__name__", "").partition(".")[0]


class _Pending(NamedTuple):
    operation: OpOverload
    arguments: tuple
    options: dict
    result: Tensor


class Derivations:
    """The tracer's side. It notes how each result was made, until the particles use it."""

    def __init__(
        self, frame: tuple[int, ...], describe: Callable[[object, bool], object], note: Callable
    ) -> None:
        self.frame, self._describe, self._note, self._size = frame, describe, note, 0
        self._known: dict[int, _Pending | int] = {}

    def offer(self, operation: OpOverload, arguments: tuple, options: dict, result: object) -> None:
        """Take note of an operation on the data, if it has native code that cannot fail."""
        if not isinstance(result, Tensor) or not result.numel():
            return
        name, tensors = _name(operation), tensors_in((result, *arguments, *options.values()))
        lanes = math.prod(self.frame[result.shape[:1] != self.frame[:1] :])
        has_code = name in _ANY_DTYPE or (name in _FLOATS and result.is_floating_point())
        if (
            has_code
            and result.numel() <= _MOST * lanes
            and all(x.dtype in NUMBERS for x in tensors)
        ):
            self._known[address(result)] = _Pending(operation, arguments, options, result)

    def forget(self) -> None:
        """Some shared tensor has been overwritten."""
        self._known.clear()

    def operand(self, tensor: Tensor) -> Pooled | None:
        """How the trace names ``tensor``, if it views such a result."""
        found = self._known.get(address(tensor))
        if isinstance(found, _Pending):
            operation, arguments, options, result = found
            given = tuple(self._describe(item, True) for item in arguments)
            named = tuple((key, self._describe(item, True)) for key, item in options.items())
            whole = View(-1, result.numel(), tuple(result.shape), result.stride(), 0, result.dtype)
            found, self._size = self._size, self._size + whole.size
            self._note(Entry("derive", (found, Entry(operation, given, named, (whole,)))))
            self._known[address(tensor)] = found
        if found is None:
            return None
        offset = found + int(tensor.storage_offset())
        return Pooled(Level.DERIVED, tuple(tensor.shape), tensor.stride(), offset, tensor.dtype)


class Derived:
    """The lowering's side."""

    def __init__(self) -> None:
        self._starts, self._entries = list[int](), list[Entry]()

    def add(self, start: int, entry: Entry) -> None:
        """The places from ``start`` on are the result of ``entry``."""
        self._starts.append(start)
        self._entries.append(entry)

    def node(self, memory: Memory, codes: Codes) -> Node:
        """The node of the cells ``(lanes,)``."""
        number = bisect.bisect(self._starts, place_of(codes).min()) - 1
        entry, places = self._entries[number], place_of(codes) - self._starts[number]
        whole = entry.results[0]
        if places.max() >= whole.size:
            raise Unsupported("it treats its particles or its series differently")

        def own(item: object) -> object:
            if not isinstance(item, Pooled):
                return item
            storage = np.empty(whole.size, np.int64)
            over(storage, whole)[...] = memory.read(item).codes
            return memory.in_lanes(Cells(storage[places], item.dtype))

        options = {key: own(item) for key, item in entry.options}
        rule = RULES[_name(entry.operation)]
        (found,) = rule(Call(memory, entry), *map(own, entry.arguments), **options)
        assert found is not None
        return memory.node_of(Cells(found, whole.dtype))
