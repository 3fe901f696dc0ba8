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
from .job import Job, Plan, Slot, columns, pointer
from .program import Program, kinds
from .recipe import SCHEMES, Outcome, Past, Recipe
from .replay import Tables

# In operations on one particle: the least for which a thread is started, the least in a step for
# which a series is split, and the most that Ctrl-C has to wait for.
_THREADED, _SPLIT, _BRIEF = 2**21, 2**18, 2**33
_BLOCK = 512  # As in resampling.h.

# The entry to the OpenMP library that torch has loaded. Without one, a run takes a single thread.
_PROCESS = ctypes.CDLL(None) if os.name == "posix" else None
_PARALLEL = ctypes.cast(getattr(_PROCESS, "GOMP_parallel", 0), ctypes.c_void_p).value


class Results(NamedTuple):
    """What the runtime wrote. ``records`` and the bits of ``faults`` are ``(steps, *batch, ·)``."""

    population: Population
    records: Tensor
    faults: np.ndarray
    pasts: list[Tensor]
    seeds: Tensor
    resampled: np.ndarray | None
    log_factors: Tensor | None = None  # With their gradient.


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
        self.learns = kernel.way_back is not None
        self.takes = None if starts else kinds(program.particles)
        self.kept = None if recipe.keep is None else recipe.keep(program.particles)
        self.slots = [*self._slots(program.particles), Slot(self.pair, dtype)]
        drawn = [Slot(self.pair, dtype), Slot(self.pair, torch.int32)]
        self.tilts = int(kernel.stages[2] is not None)
        self.pasts = [*self._slots(self.kept), *drawn, *drawn[: self.tilts]]
        self.pasts = [] if recipe.keep is None else self.pasts
        counts = [sum(math.prod(s.event) for s in self._slots(kind)) for kind in program.measures]
        members, count = math.prod(self.pair), len(self.slots)
        self.fields = 2 * members + sum(counts) * (1 + self.has_families) + counts[0]
        self.work = size * (kernel.cost[0] + kernel.cost[1] * program.replay.substeps)
        # The job's tensors are the new particles, any history, and any old particles.
        self._arrays = arrays = [
            *_members(self.slots[:-1], self._slots(program.measures), members),
            columns([] if starts else self.slots, count + len(self.pasts), size, series),
            columns(self.slots, 0, size, series),
            columns(self.pasts, count, size, series, by_series=True),
        ]
        self.plan = Plan(
            *(size, series, members, self.has_families),
            *(SCHEMES.index(recipe.scheme), recipe.threshold, *kernel.stages),
            *(len(arrays[3]) - members, *counts, *map(pointer, arrays[:4])),
            *(len(arrays[4]) - 2 * members - self.tilts, pointer(arrays[4])),
            *(pointer(kernel.columns), kernel.columns.shape[1], kernel.room),
        )

    def _slots(self, tree: Tree) -> list[Slot]:
        return [Slot(x.shape[len(self.frame) :], _stored(x.dtype)) for x in leaves(tree)]

    def accepts(self, before: Population) -> bool:
        """Whether the code can take ``before``, whose memory it reads like its own results'."""
        weights = before.log_weights
        fits = weights.shape == self.frame + self.pair and weights.dtype is self.dtype
        learned = {*self.program.learned, len(self.slots) - 1} if self.learns else ()
        plain = all(
            x.is_cpu
            and len(x) == self.frame[0]
            and not (x.requires_grad and torch.is_grad_enabled() and k not in learned)
            for k, x in enumerate(leaves(before))
        )
        return fits and plain and kinds(before.particles) == self.takes

    def run(self, before: Population | None, tables: Tables, active: Tensor | None) -> Results:
        """Take the steps of ``tables``."""
        frame, series, steps = self.frame, self.plan.series, len(tables.timed)
        after = [torch.empty(frame + event, dtype=t, device="cpu") for event, t in self.slots]
        # Each series is written in one piece, which the particles' own layout would scatter.
        lead = (steps, series, frame[0])
        pasts = [torch.empty(lead + event, dtype=t, device="cpu") for event, t in self.pasts]
        records = torch.empty((steps, *frame[1:], self.fields), dtype=self.dtype, device="cpu")
        results = Results(
            Population(None, after[-1]),
            records,
            np.zeros((steps, *frame[1:]), np.uint64),
            pasts,
            # One seed for each step, so that a run in pieces repeats an unbroken one.
            torch.randint(2**62, (steps,), device="cpu"),
            np.empty(steps * series, np.bool_) if self.learns else None,
        )
        self._launch(results, [*after, *pasts, *self.stored(leaves(before))], tables, active, None)
        return results._replace(
            population=Population(_restored(self.program.particles, after), after[-1])
        )

    def stored(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The leaves of a population, as the runtime reads them."""
        return [(x.int() if x.dtype is torch.bool else x).contiguous() for x in tensors]

    def go_back(
        self,
        results: Results,
        tensors: Sequence[Tensor | None],
        tables: Tables,
        active: Tensor | None,
        way_back: int,
    ) -> None:
        """Reverse the run that gave ``results``. ``way_back`` is the address of a ``WayBack``."""
        self._launch(results, tensors, tables, active, way_back)

    def _launch(
        self,
        results: Results,
        tensors: Sequence[Tensor | None],
        tables: Tables,
        active: Tensor | None,
        way_back: int | None,
    ) -> None:
        size, series, (fixed, timed, substepped, _) = self.frame[0], self.plan.series, tables
        pointers = (ctypes.c_void_p * len(tensors))(
            *[0 if x is None else x.data_ptr() for x in tensors]
        )
        active = None if active is None else active.contiguous()
        narrow = fixed.detach().float()
        each = self.work * (1 if way_back is None else 3)
        work = each * series * len(timed)
        threads = torch.get_num_threads() if work >= _THREADED and _PARALLEL else 1
        splits = series < threads and size >= 2 * _BLOCK and each >= _SPLIT
        job = Job(
            *(ctypes.addressof(self.plan), len(timed)),
            *(min(threads, size // _BLOCK if splits else series), splits),
            *(_PARALLEL, ctypes.addressof(pointers)),
            *(table.data_ptr() for table in (fixed, timed, substepped, narrow)),
            *(timed.shape[1], substepped.shape[2], substepped.shape[1]),
            *(results.seeds.data_ptr(), None if active is None else active.data_ptr()),
            *(results.records.data_ptr(), self.fields, pointer(results.faults)),
            *(None if results.resampled is None else pointer(results.resampled), way_back, 0),
        )
        if not (self._call(job) if work < _BRIEF else self._interruptibly(job)):
            raise MemoryError(f"There is no memory for num_particles={size}. Use fewer.")

    def outcome(self, results: Results) -> Outcome:
        """``results``, in the structure of the recipe's own."""
        measures, (population, records, faults, pasts, *_) = self.program.measures, results
        likes = (measures, measures.spread, measures if self.has_families else None)
        events = [self.pair, self.pair, *(slot.event for slot in self._slots(likes))]
        pieces = records.split([math.prod(event) for event in events], -1)
        supply = (p.reshape(p.shape[:-1] + event) for p, event in zip(pieces, events, strict=True))
        log_factor, ess = next(supply), next(supply)
        log_factor = log_factor if results.log_factors is None else results.log_factors
        found: list[Tree] = [tree_map(lambda _: next(supply), like) for like in likes]
        means, variance, errors = found
        pasts = pasts[: len(pasts) - self.tilts]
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
        kernel = self.program.kernel
        run = kernel.way_back.run if kernel.way_back and job.way_back else kernel.run
        return run(ctypes.addressof(job))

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


def _members(
    carried: Sequence[Slot], measures: Sequence[Slot], members: int
) -> tuple[np.ndarray, np.ndarray]:
    """The member of each component and measure, and each measure's partner in the next member."""
    sizes = [math.prod(slot.event) for slot in (*carried, *measures)]
    member = [k * members // size for size in sizes for k in range(size)]
    gaps = [size // 2 for size in sizes[len(carried) :] for _ in range(size)]
    partner = [k + gap if members == 2 else -1 for k, gap in enumerate(gaps)]
    return np.array(member, np.int64), np.array(partner, np.int64)
