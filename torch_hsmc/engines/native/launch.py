"""Calling the built runtime on torch's memory."""

import array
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
from .job import REMARKABLE, STEPS, STOP, WAY_BACK, Job, Plan, Slot, columns, pointer
from .program import Program, kinds
from .recipe import SCHEMES, Outcome, Past, Recipe
from .replay import Tables

# In operations on one particle: the least for which a thread is started, the least in a step for
# which a series is split, and the most that Ctrl-C has to wait for.
_THREADED, _SPLIT, _BRIEF = 2**21, 2**18, 2**33
_CPU = torch.device("cpu")
_BLOCK = 512  # As in resampling.h.

# The entry to the OpenMP library that torch has loaded. Without one, a run takes a single thread.
_PROCESS = ctypes.CDLL(None) if os.name == "posix" else None
_PARALLEL = ctypes.cast(getattr(_PROCESS, "GOMP_parallel", 0), ctypes.c_void_p).value or 0


class Results(NamedTuple):
    """What the runtime wrote.

    Attributes:
        after: The leaves of the last population.
        records, faults, resampled: For each step and series: numbers, bits, and a flag.
        remarkable: False if no step has a fault, lost all its weight, or has a large maximum.
        log_factors: With their gradient, if they have one.
    """

    after: list[Tensor]
    records: Tensor
    faults: array.array
    pasts: list[Tensor]
    seeds: Tensor
    resampled: array.array | None
    remarkable: bool = False
    log_factors: Tensor | None = None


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
        self._shapes = [(frame + event, dtype) for event, dtype in self.slots]
        self._flags = [k for k, x in enumerate(leaves(program.particles)) if x.dtype is torch.bool]
        self._likes = (
            program.measures,
            program.measures.spread,
            program.measures if self.pair else None,
        )
        self._events = [self.pair, self.pair, *(slot.event for slot in self._slots(self._likes))]
        self.work = size * (kernel.cost[0] + kernel.cost[1] * program.replay.substeps)
        self.is_small = self.work * series < _THREADED and not self._flags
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
        return kinds(before.particles) == self.takes and self.fits(leaves(before))

    def fits(self, given: Sequence[Tensor]) -> bool:
        """The same, for the leaves of a population whose particles are of the right kinds."""
        learned = {*self.program.learned, len(given) - 1} if self.learns else ()
        for number, (leaf, (shape, _)) in enumerate(zip(given, self._shapes, strict=True)):
            loses = leaf.requires_grad and number not in learned and torch.is_grad_enabled()
            if loses or leaf.shape != shape or not leaf.is_cpu:
                return False
        return given[-1].dtype is self.dtype

    def run(
        self,
        before: Sequence[Tensor],
        tables: Tables,
        active: Tensor | None,
        seeds: Tensor | None = None,
    ) -> Results:
        """Take the steps of ``tables``, from the leaves of a population or from none."""
        frame, series, steps = self.frame, self.plan.series, tables.timed.shape[0]
        after = [torch.empty(shape, dtype=dtype, device=_CPU) for shape, dtype in self._shapes]
        # Each series is written in one piece, which the particles' own layout would scatter.
        lead = (steps, series, frame[0])
        pasts = [torch.empty(lead + event, dtype=t, device=_CPU) for event, t in self.pasts]
        written = (
            after,
            torch.empty((steps, *frame[1:], self.fields), dtype=self.dtype, device=_CPU),
            array.array("Q", bytes(8 * steps * series)),
            pasts,
            # One seed for each step, so that a run in pieces repeats an unbroken one.
            torch.empty(steps, dtype=torch.long, device=_CPU).random_() if seeds is None else seeds,
            array.array("B", bytes(steps * series)) if self.learns else None,
        )
        tensors = [*after, *pasts, *self.stored(before)]
        remarkable = self.launch(Results(*written), tensors, tables, active, 0)
        for number in self._flags:
            after[number] = after[number].bool()
        return Results(*written, remarkable)

    def stored(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The leaves of a population, as the runtime reads them."""
        return [(x.int() if x.dtype is torch.bool else x).contiguous() for x in tensors]

    def launch(
        self,
        results: Results,
        tensors: Sequence[Tensor | None],
        tables: Tables,
        active: Tensor | None,
        way_back: int,
    ) -> bool:
        """Call the runtime, and say if it found anything remarkable.

        ``way_back`` is 0, or the address of a ``WayBack`` to reverse the run that gave ``results``.
        """
        active = None if active is None else active.contiguous()
        job, _narrow = self.job(tables, 3 if way_back else 1)
        addresses = (
            results.seeds.data_ptr(),
            0 if active is None else active.data_ptr(),
            results.records.data_ptr(),
            results.faults.buffer_info()[0],
            0 if results.resampled is None else results.resampled.buffer_info()[0],
            way_back,
        )
        job[-len(addresses) :] = array.array("Q", addresses)
        job.extend([0 if tensor is None else tensor.data_ptr() for tensor in tensors])
        brief = self.work * self.plan.series * job[STEPS] < _BRIEF
        if not (self._call(job) if brief else self._interruptibly(job)):
            raise MemoryError(f"There is no memory for num_particles={self.frame[0]}. Use fewer.")
        return bool(job[REMARKABLE])

    def job(self, tables: Tables, passes: int) -> tuple[array.array, Tensor]:
        """A :class:`Job` short of its last six addresses, and a tensor that must outlive it.

        It takes as long as ``passes`` runs over ``tables``.
        """
        size, series, (fixed, timed, substepped, _) = self.frame[0], self.plan.series, tables
        (steps, timed_stride), (_, substeps, substep_stride) = timed.shape, substepped.shape
        narrow = fixed.detach().float() if self.program.kernel.has_layers else fixed
        each = self.work * passes
        threads = torch.get_num_threads() if each * series * steps >= _THREADED and _PARALLEL else 1
        blocks = (size + _BLOCK // 2) // _BLOCK
        splits = series < threads and blocks > 1 and each >= _SPLIT
        job = Job(
            *(0, 0, ctypes.addressof(self.plan), steps),
            *(min(threads, blocks if splits else series), splits, _PARALLEL),
            *(fixed.data_ptr(), timed.data_ptr(), substepped.data_ptr(), narrow.data_ptr()),
            *(timed_stride, substep_stride, substeps, self.fields),
        )
        return array.array("Q", job), narrow

    def fault_bits(self, results: Results) -> np.ndarray:
        """``(steps, *batch)``."""
        return np.frombuffer(results.faults, np.uint64).reshape(-1, *self.frame[1:])

    def outcome(self, results: Results) -> Outcome:
        """``results``, in the structure of the recipe's own."""
        records, pasts, faults = results.records, results.pasts, None
        if any(self._events):
            pieces = records.split([math.prod(event) for event in self._events], -1)
            pairs = zip(pieces, self._events, strict=True)
            supply = (piece.reshape(piece.shape[:-1] + event) for piece, event in pairs)
        else:
            supply = (piece for piece in records.unbind(-1))
        log_factor, ess = next(supply), next(supply)
        log_factor = log_factor if results.log_factors is None else results.log_factors
        found: list[Tree] = [tree_map(lambda _: next(supply), like) for like in self._likes]
        means, variance, errors = found
        pasts = pasts[: len(pasts) - self.tilts]
        pasts = [x.movedim(2, 1).reshape(len(x), *self.frame, *x.shape[3:]) for x in pasts]
        if results.remarkable:
            bits, named = self.fault_bits(results), self.program.faults.items()
            faults = {
                what: torch.from_numpy(bits & np.uint64(1 << bit) != 0) for what, bit in named
            }
        return Outcome(
            Population(rebuild(self.program.particles, results.after), results.after[-1]),
            *(log_factor, ess, means, variance, errors, faults),
            Past(_restored(self.kept, pasts), pasts[-2], pasts[-1].long()) if pasts else None,
        )

    def _call(self, job: array.array) -> bool:
        kernel = self.program.kernel
        run = kernel.way_back.run if kernel.way_back and job[WAY_BACK] else kernel.run
        return run(job.buffer_info()[0])

    def _interruptibly(self, job: array.array) -> bool:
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
            job[STOP] = 1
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
