"""Calling the built runtime on torch's memory."""

import contextlib
import ctypes
import math
import os
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.population import Population
from ...core.tree import Tree, leaves, rebuild, tree_map
from .program import Program, kinds
from .recipe import SCHEMES, Outcome, Past, Recipe
from .shared import Tables

# In operations on one particle: the least for which a thread is started, the least in a step for
# which a series is split, and the most that Ctrl-C has to wait for.
_THREADED, _SPLIT, _BRIEF = 2**21, 2**18, 2**33
_BLOCK = 512  # As in resampling.h.

# The entry to the OpenMP library that torch has loaded. Without one, a run takes a single thread.
_PROCESS = ctypes.CDLL(None) if os.name == "posix" else None
_PARALLEL = ctypes.cast(getattr(_PROCESS, "GOMP_parallel", 0), ctypes.c_void_p).value


def _fields(*groups: tuple[type, str]) -> list[tuple[str, type]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class Plan(ctypes.Structure):
    """See ``cpp/job.h``."""

    _fields_ = _fields(
        (ctypes.c_int64, "particles series members has_families scheme"),
        (ctypes.c_double, "threshold"),
        (ctypes.c_void_p, "mutate measure tilt second_tilt"),
        (ctypes.c_int64, "carried spread averaged peaked"),
        (ctypes.c_void_p, "member partner before after"),
        (ctypes.c_int64, "kept"),
        (ctypes.c_void_p, "history fixed columns"),
        (ctypes.c_int64, "num_columns room"),
    )


class Job(ctypes.Structure):
    """See ``cpp/job.h``."""

    _fields_ = _fields(
        (ctypes.c_void_p, "plan"),
        (ctypes.c_int64, "steps threads shares_series"),
        (ctypes.c_void_p, "parallel tensors timed substepped"),
        (ctypes.c_int64, "timed_stride substep_stride substeps"),
        (ctypes.c_void_p, "seeds active records"),
        (ctypes.c_int64, "fields"),
        (ctypes.c_void_p, "faults"),
        (ctypes.c_int64, "stop"),
    )


class Results(NamedTuple):
    """What the runtime wrote. ``records`` and the bits of ``faults`` are ``(steps, *batch, ·)``."""

    population: Population
    records: Tensor
    faults: np.ndarray
    pasts: list[Tensor]


class _Slot(NamedTuple):
    """A tensor's shape after the particles' and the batch's, and the dtype that stores it."""

    event: tuple[int, ...]
    dtype: torch.dtype


class Launcher:
    """A program, laid out for particles ``frame`` with weights in ``dtype``."""

    def __init__(
        self,
        program: Program,
        recipe: Recipe,
        frame: tuple[int, ...],
        dtype: torch.dtype,
        starts: bool,
    ) -> None:
        self.program, self.frame, self.dtype = program, frame, dtype
        self.pair, self.has_families = recipe.pair, bool(recipe.pair)
        kernel, size, series = program.kernel, frame[0], math.prod(frame[1:])
        self.takes = None if starts else kinds(program.particles)
        self.kept = None if recipe.keep is None else recipe.keep(program.particles)
        self.slots = [*self._slots(program.particles), _Slot(self.pair, dtype)]
        self.pasts = [*self._slots(self.kept), _Slot((), dtype), _Slot((), torch.int32)]
        self.pasts = [] if recipe.keep is None else self.pasts
        counts = [sum(math.prod(s.event) for s in self._slots(kind)) for kind in program.measures]
        members, count = math.prod(self.pair), len(self.slots)
        self.fields = 2 * members + sum(counts) * (1 + self.has_families) + counts[0]
        self.work = size * (kernel.cost[0] + kernel.cost[1] * program.shared.substeps)
        # The job's tensors are the new particles, any history, and any old particles.
        self._arrays = arrays = [
            *_members(self.slots[:-1], self._slots(program.measures), members),
            _columns([] if starts else self.slots, count + len(self.pasts), size, series),
            _columns(self.slots, 0, size, series),
            _columns(self.pasts, count, size, series, by_series=True),
        ]
        self.plan = Plan(
            *(size, series, members, self.has_families),
            *(SCHEMES.index(recipe.scheme), recipe.threshold, *kernel.stages),
            *(len(arrays[3]) - members, *counts, *map(_pointer, arrays[:4])),
            *(len(arrays[4]) - 2, _pointer(arrays[4]), program.fixed.data_ptr()),
            *(_pointer(kernel.columns), kernel.columns.shape[1], kernel.room),
        )

    def _slots(self, tree: Tree) -> list[_Slot]:
        return [_Slot(x.shape[len(self.frame) :], _stored(x.dtype)) for x in leaves(tree)]

    def accepts(self, before: Population) -> bool:
        """Whether the code can take ``before``, whose memory it reads like its own results'."""
        weights = before.log_weights
        fits = weights.shape == self.frame + self.pair and weights.dtype is self.dtype
        plain = all(
            x.is_cpu
            and len(x) == self.frame[0]
            and not (x.requires_grad and torch.is_grad_enabled())
            for x in leaves(before)
        )
        return fits and plain and kinds(before.particles) == self.takes

    def run(self, before: Population | None, tables: Tables, active: Tensor | None) -> Results:
        """Take the steps of ``tables``."""
        frame, series, steps = self.frame, self.plan.series, len(tables.timed)
        after = [torch.empty(frame + event, dtype=t, device="cpu") for event, t in self.slots]
        # Each series is written in one piece, which the particles' own layout would scatter.
        lead = (steps, series, frame[0])
        pasts = [torch.empty(lead + event, dtype=t, device="cpu") for event, t in self.pasts]
        given = [(x.int() if x.dtype is torch.bool else x).contiguous() for x in leaves(before)]
        pointers = [tensor.data_ptr() for tensor in (*after, *pasts, *given)]
        tensors = (ctypes.c_void_p * len(pointers))(*pointers)
        records = torch.empty((steps, *frame[1:], self.fields), dtype=self.dtype, device="cpu")
        faults = (ctypes.c_uint64 * (steps * series))()
        # One seed for each step, so that a run in pieces repeats an unbroken one.
        seeds = torch.randint(2**62, (steps,), device="cpu")
        active = None if active is None else active.contiguous()

        work = self.work * series * steps
        threads = torch.get_num_threads() if work >= _THREADED and _PARALLEL else 1
        splits = series < threads and frame[0] >= 2 * _BLOCK and self.work >= _SPLIT
        job = Job(
            *(ctypes.addressof(self.plan), steps),
            *(min(threads, frame[0] // _BLOCK if splits else series), splits),
            *(
                _PARALLEL,
                ctypes.addressof(tensors),
                tables.timed.data_ptr(),
                tables.substepped.data_ptr(),
            ),
            *(tables.timed.shape[1], tables.substepped.shape[2], tables.substepped.shape[1]),
            *(seeds.data_ptr(), None if active is None else active.data_ptr()),
            *(records.data_ptr(), self.fields, ctypes.addressof(faults), 0),
        )
        if not (self._call(job) if work < _BRIEF else self._interruptibly(job)):
            raise MemoryError(f"There is no memory for num_particles={frame[0]}. Use fewer.")
        population = Population(_restored(self.program.particles, after), after[-1])
        bits = np.frombuffer(faults, np.uint64).reshape(steps, *frame[1:])
        return Results(population, records, bits, pasts)

    def outcome(self, results: Results) -> Outcome:
        """``results``, in the structure of the recipe's own."""
        measures, (population, records, faults, pasts) = self.program.measures, results
        likes = (measures, measures.spread, measures if self.has_families else None)
        events = [self.pair, self.pair, *(slot.event for slot in self._slots(likes))]
        pieces = records.split([math.prod(event) for event in events], -1)
        supply = (p.reshape(p.shape[:-1] + event) for p, event in zip(pieces, events, strict=True))
        log_factor, ess = next(supply), next(supply)
        found: list[Tree] = [tree_map(lambda _: next(supply), like) for like in likes]
        means, variance, errors = found
        pasts = [x.movedim(2, 1).reshape(len(x), *self.frame, *x.shape[3:]) for x in pasts]
        seen = {
            what: faults & np.uint64(1 << bit) != 0 for what, bit in self.program.faults.items()
        }
        return Outcome(
            *(population, log_factor, ess, means, variance, errors),
            {what: torch.from_numpy(flags) for what, flags in seen.items()},
            Past(_restored(self.kept, pasts), pasts[-2], pasts[-1].long()) if pasts else None,
        )

    def _call(self, job: Job) -> bool:
        return self.program.kernel.run(ctypes.addressof(job))

    def _interruptibly(self, job: Job) -> bool:
        """Run in another thread, since only the main one can be interrupted, and only in Python."""
        finished, results = threading.Event(), list[bool]()

        def work() -> None:
            results.append(self._call(job))
            finished.set()

        worker = threading.Thread(target=work)
        try:
            worker.start()
            while not finished.wait(0.1):
                pass
        finally:
            job.stop = 1
            while worker.is_alive():  # It is still writing to our tensors.
                with contextlib.suppress(KeyboardInterrupt):
                    worker.join()
        return results[0]


def _stored(dtype: torch.dtype) -> torch.dtype:
    return torch.int32 if dtype is torch.bool else dtype


def _restored(likes: Tree, stored: Sequence[Tensor]) -> Tree:
    pairs = zip(leaves(likes), stored, strict=False)
    return rebuild(likes, [x.bool() if like.dtype is torch.bool else x for like, x in pairs])


def _pointer(array: np.ndarray) -> int | None:
    return array.ctypes.data if array.size else None


def _columns(
    slots: Sequence[_Slot], first: int, size: int, series: int, by_series: bool = False
) -> np.ndarray:
    """A ``Column`` for each component of tensors ``(N, series, ·)``, or ``(T, series, N, ·)``."""
    found = []
    for number, (event, dtype) in enumerate(slots, first):
        width, each = dtype.itemsize, math.prod(event) * dtype.itemsize
        strides = (
            (each, size * each, series * size * each) if by_series else (series * each, each, 0)
        )
        found += [(number, offset, width, *strides) for offset in range(0, each, width)]
    return np.array(found, np.int64)


def _members(
    carried: Sequence[_Slot], measures: Sequence[_Slot], members: int
) -> tuple[np.ndarray, np.ndarray]:
    """The member of each component and measure, and each measure's partner in the next member."""
    sizes = [math.prod(slot.event) for slot in (*carried, *measures)]
    member = [k * members // size for size in sizes for k in range(size)]
    gaps = [size // 2 for size in sizes[len(carried) :] for _ in range(size)]
    partner = [k + gap if members == 2 else -1 for k, gap in enumerate(gaps)]
    return np.array(member, np.int64), np.array(partner, np.int64)
