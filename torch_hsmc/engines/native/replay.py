"""Working the shared numbers out again, for other data or parameters, from a trace's record."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.devices import full_precision
from ...core.tree import Tree
from .trace import POOLS, Level

_ZERO, _TRUE = torch.zeros(1, dtype=torch.float64, device="cpu"), torch.tensor([True], device="cpu")
_NO_SUBSTEPS, _NO_ASSUMPTIONS = _ZERO[None], _TRUE[:0]
_CPU = torch.device("cpu")
_UNREAD = _ZERO[:0].view(0, 0, 0), _NO_ASSUMPTIONS[None]


class Ref(NamedTuple):
    """A value that changes, by its number. If it is ``cut``, no gradient passes."""

    number: int
    level: Level
    cut: bool = False


class Operation(NamedTuple):
    """A call of torch's, with refs among its arguments."""

    function: Callable
    arguments: tuple
    options: dict
    results: list[Ref]


class Assumption(NamedTuple):
    """A value that Python read, as in ``if ctx.t < 50``. The trace holds for as long as it does."""

    ref: Ref
    value: float
    place: str


class Tables(NamedTuple):
    """The pools ``(·)``, ``(steps, ·)`` and ``(steps, substeps, ·)``.

    ``holds`` ``(steps, ·)`` says where each assumption does, if there are any.
    """

    fixed: Tensor
    timed: Tensor
    substepped: Tensor
    holds: Tensor

    def first(self, steps: int) -> "Tables":
        """Those of fewer steps."""
        return Tables(self.fixed, *(table[:steps] for table in self[1:]))


def tensors_in(items: Sequence[object]) -> Iterator[Tensor]:
    """The tensors among an operation's arguments or results."""
    for item in items:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, list | tuple):
            yield from tensors_in(item)


def refs_in(items: Sequence[object]) -> Iterator[Ref]:
    """The refs among an operation's arguments."""
    for item in items:
        if type(item) is Ref:
            yield item
        elif type(item) is list:
            yield from refs_in(item)


class Replay:
    """Under gradients it is differentiable, so autograd takes the pools' gradients from there.

    Args:
        pools: For each level, its flat pieces.
        sources: The tensors that are read anew at every call, by their refs' numbers.
        rows: The refs of a step's data.
        counter: That of the number of the substep, of which there are at most ``substeps``.

    Attributes:
        is_bare: Whether there is nothing to replay, since the code reads the data as they are.
    """

    def __init__(
        self,
        operations: Sequence[Operation],
        pools: Sequence[Sequence[Ref | Tensor]],
        assumptions: Sequence[Assumption],
        sources: dict[int, Tensor],
        rows: Sequence[Ref],
        counter: Ref | None,
        substeps: int,
    ) -> None:
        self.assumptions, self.substeps = assumptions, substeps
        self._pools, self._sources, self._counter = pools, sources, counter
        self._rows = [ref.number for ref in rows]
        self._operations = [[o for o in operations if o.results[0].level is lv] for lv in POOLS]
        timed = [piece.number for piece in refs_in(pools[Level.TIMED])]
        # The leaves of the data that make up the timed pool, if nothing else does.
        is_raw = counter is None and set(timed) <= set(self._rows)
        self._raw = list(map(self._rows.index, timed)) if is_raw else None
        arguments = [item for o in operations for item in (*o.arguments, *o.options.values())]
        read = {ref.number for ref in refs_in(arguments + [each.ref for each in assumptions])}
        self._read = [place for place, number in enumerate(self._rows) if number in read]
        self.is_bare = is_raw and not (operations or assumptions or sources)
        self.reads_time = self._rows[0] in read or self._rows[0] in timed
        self._all_hold = _TRUE.expand(len(assumptions))
        self._steady = None if sources else self._run(Level.FIXED, {})

    def tables(self, rows: Sequence[Tensor]) -> Tables:
        """The tables of the steps whose data are ``rows``, each with time first."""
        if len(rows[0]) == 1:
            return self.table([leaf[0] for leaf in rows])
        values = dict(self._sources)
        fixed, holds = self._steady or self._run(Level.FIXED, values)
        # What is merely repeated over time is worked out once. The first leaf is the time itself.
        dims = (0, *[0 if leaf.stride(0) or leaf.requires_grad else None for leaf in rows[1:]])
        given = [leaf if dim == 0 else leaf[0] for leaf, dim in zip(rows, dims, strict=True)]
        if self._raw is not None and all(dims[place] is None for place in self._read):
            steps = len(rows[0])
            if self._read or self.assumptions:
                values.update({self._rows[place]: rows[place][0] for place in self._read})
                holds = self._both(holds, self._compute(Level.TIMED, values))
            columns = [rows[place].reshape(steps, -1) for place in self._raw]
            timed = torch.cat([*columns, _ZERO.expand(steps, 1)], 1)
            return Tables(fixed, timed, _UNREAD[0], holds.expand(steps, -1))
        if self._counter is None and not self.assumptions:
            timed = torch.vmap(lambda *row: self._step(values, row, True)[0], dims)(*given)
            return Tables(fixed, timed.contiguous(), *_UNREAD)
        step = torch.vmap(lambda *row: self._step(values, row, True), dims)
        timed, substepped, later = step(*given)
        holds = later & holds if self.assumptions else later
        return Tables(fixed, timed.contiguous(), substepped.contiguous(), holds)

    def table(self, row: Sequence[Tensor]) -> Tables:
        """The same for one step, whose data have no time axis."""
        values = dict(self._sources)
        fixed, holds = self._steady or self._run(Level.FIXED, values)
        timed, substepped, later = self._step(values, row)
        if self._counter is None and not self.assumptions:
            return Tables(fixed, timed[None], *_UNREAD)
        substepped = _UNREAD[0] if self._counter is None else substepped[None].contiguous()
        return Tables(fixed, timed[None], substepped, self._both(holds, later)[None])

    def reads_only(self, tensors: Sequence[Tensor]) -> bool:
        """Whether all its sources are among ``tensors``."""
        return {*map(id, self._sources.values())} <= {*map(id, tensors)}

    def numbers(self, row: Sequence[Tensor]) -> list[float]:
        """The timed pool of one step, if the replay ``is_bare``."""
        found: list[float] = []
        for place in self._raw or ():
            found += row[place].reshape(-1).tolist() if row[place].dim() else [row[place].item()]
        return found

    def _both(self, first: Tensor, second: Tensor) -> Tensor:
        return second if first is self._all_hold else first & second

    def _step(
        self, values: dict[int, Tensor], row: Sequence[Tensor], mapped: bool = False
    ) -> tuple[Tensor, ...]:
        values.update(zip(self._rows, row, strict=True))
        timed, holds = self._run(Level.TIMED, values, mapped)
        if (counter := self._counter) is None:
            return timed, _NO_SUBSTEPS, holds
        substep = torch.vmap(
            lambda k: self._run(Level.SUBSTEPPED, {**values, counter.number: k}, True)
        )
        substepped, inner = substep(torch.arange(max(self.substeps, 1), device="cpu"))
        return timed, substepped, holds & inner.all(0)

    def _run(
        self, level: Level, values: dict[int, Tensor], mapped: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The pool of ``level``, in float64, and whether each assumption holds."""
        holds = self._compute(level, values, mapped)
        pieces = _filled(values, list(self._pools[level]))
        return torch.cat([*[x if x.dim() == 1 else x.reshape(-1) for x in pieces], _ZERO]), holds

    def _compute(self, level: Level, values: dict[int, Tensor], mapped: bool = False) -> Tensor:
        """Add the results of ``level`` to ``values``, and say whether each assumption holds.

        Values that are ``mapped`` by ``vmap`` cannot be read. Reading others is the quicker way.
        """
        with full_precision(_CPU):  # Whatever autocast did to the step is in the record already.
            for function, arguments, options, refs in self._operations[level]:
                named = options and {key: _filled(values, item) for key, item in options.items()}
                out = function(*[_filled(values, item) for item in arguments], **named)
                if isinstance(out, Tensor):
                    values[refs[0].number] = out
                else:
                    values.update(zip([ref.number for ref in refs], tensors_in(out), strict=True))
        own = (each for each in self.assumptions if each.ref.level is level)
        if not mapped and all(values[ref.number].item() == value for ref, value, _ in own):
            return self._all_hold
        holds = [
            (values[ref.number] == value).reshape(1) if ref.level is level else _TRUE
            for ref, value, _ in self.assumptions
        ]
        return torch.cat(holds) if holds else _NO_ASSUMPTIONS


def _filled(values: dict[int, Tensor], item: object) -> Tree:
    if type(item) is Ref:
        return values[item.number].detach() if item.cut else values[item.number]
    return [_filled(values, each) for each in item] if type(item) is list else item
