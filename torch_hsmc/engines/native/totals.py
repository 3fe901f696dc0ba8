"""Sums over particles in a backward pass. They are the gradients in the shared numbers.

No particle holds such a sum, so it is kept as its terms until the trace says which shared tensor it
belongs to. Then each term is added to a slot of its own, and torch gathers the slots after the run.
"""

import math
from typing import NamedTuple

import numpy as np

from . import dense
from .cells import Cells, Codes, Memory, over, place_of
from .graph import ROLLED
from .trace import Entry, Level, Pooled, Unsupported, View

_SUMS = ("sums.fixed", "sums.timed", "sums.substepped + k * sums.substep_stride")
_MOVES = ("clone", "_to_copy", "neg", "tril", "triu")


class Slots:
    """For each level, arrays ``(series, ·)`` of the place in its pool that each slot adds to.

    −1 is no place.
    """

    def __init__(self) -> None:
        self.places: tuple[list[Codes], ...] = ([], [], [])

    def take(self, level: Level, places: Codes) -> str:
        """The C++ pointer to the first of some new slots."""
        first = sum(each.shape[1] for each in self.places[level])
        self.places[level].append(places.reshape(len(places), -1))
        return f"{_SUMS[level]} + {first}"


class _Term(NamedTuple):
    """``sign`` times the cells of one factor, or the outer products of two factors' rows.

    ``targets`` broadcasts with those, and is 1 + where each goes in the sum's storage, or 0.
    """

    factors: tuple[Cells, ...]
    targets: Codes
    sign: int = 1


def _offsets(view: View) -> Codes:
    return over(np.arange(1, view.size + 1), view).copy()


class Totals:
    """The sums of one stage, by their storages."""

    def __init__(self, memory: Memory, slots: Slots) -> None:
        self.memory, self.slots, self._terms = memory, slots, dict[int, _Term]()

    def take(self, entry: Entry) -> None:
        """Keep the result of an operation that mixes particles, if it is such a sum."""
        name = getattr(entry.operation, "__name__", "").partition(".")[0]
        first, result = next(iter(entry.arguments), None), entry.results[0]
        targets, known = _offsets(result), self._terms.get(getattr(first, "storage", -1))
        self._terms.pop(result.storage, None)  # It may be a sum that is being overwritten.
        if not isinstance(first, View | Pooled):
            return
        if name == "sum":
            dims = (entry.arguments[1:] and entry.arguments[1]) or range(len(first.shape))
            summed = {dim % len(first.shape) for dim in dims}
            targets = targets.reshape([1 if k in summed else n for k, n in enumerate(first.shape)])
        if known is not None and isinstance(first, View) and name in ("sum", *_MOVES):
            if name in ("tril", "triu"):
                targets = getattr(np, name)(targets, *entry.arguments[1:])
            term = _sent(known, first, targets)
            self._terms[result.storage] = term._replace(sign=-term.sign) if name == "neg" else term
        elif name == "sum":
            self._terms[result.storage] = _Term((self.memory.read(first),), targets)
        elif name in ("mm", "bmm", "mv", "dot"):
            a, b = map(self.memory.read, entry.arguments)
            left = a.arranged(lambda codes: np.atleast_2d(codes).swapaxes(-1, -2), 1)
            right = b.arranged(lambda codes: codes if codes.ndim > 1 else codes[:, None], 1)
            shape = (*left.codes.shape[:-2], 1, left.codes.shape[-1], right.codes.shape[-1])
            self._terms[result.storage] = _Term((left, right), targets.reshape(shape))

    def add_up(self, slope: View, shared: Pooled) -> None:
        """Add ``slope``, a sum or each particle's own tensor, to the gradient in ``shared``."""
        places = place_of(self.memory.read(shared).codes) + 1
        if slope.storage in self._terms:
            factors, targets, sign = _sent(self._terms[slope.storage], slope, places)
        else:
            factors, targets, sign = (self.memory.read(slope),), places, 1
        graph, series = self.memory.graph, self.memory.frame[1]
        shape, order, nodes = self.memory.by_lane(factors)
        cores = tuple(factor.codes.shape[-1] for factor in factors if factor.core)
        # Where each particle has a copy of a shared number, the code reads the first one's.
        spread = np.broadcast_to(targets, (shape or (1,)) + cores)
        chosen = spread[np.unravel_index(order[:series], shape or (1,))] - 1
        if sign < 0:
            nodes[0] = -nodes[0]

        def slots(places: Codes) -> str:
            return self.slots.take(shared.level, places)

        if cores and math.prod(cores) >= dense.LEAST:
            for j, (left, right) in enumerate(zip(*nodes, strict=True)):
                dense.add_outer(left, right, chosen[:, j], slots)
            return
        terms = (nodes[0][:, :, None] * nodes[1][:, None, :] if cores else nodes[0]).ravel()
        chosen = chosen.reshape(series, -1)
        kept = [k for k, x in enumerate(terms) if x.value != 0 and chosen[:, k].max() >= 0]
        for run in [kept] if len(kept) >= ROLLED else [[k] for k in kept]:
            graph.add_up(slots(chosen[:, run]), graph.row(list(terms[run])), len(run))


def _sent(term: _Term, source: View, targets: Codes) -> _Term:
    """``term``, once each element of ``source``, which views its sum, has gone to ``targets``."""
    offsets, mapping = _offsets(source), np.zeros(source.size + 1, np.int64)
    if np.unique(offsets).size < offsets.size:
        raise Unsupported("a sum over its particles is used more than once in a derivative")
    mapping[offsets] = targets
    return term._replace(targets=mapping[term.targets])
