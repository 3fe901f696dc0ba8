"""From a recipe to built code and the numbers that it reads."""

import ctypes
import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...core.tree import Tree, leaves, tree_map
from . import build
from .cells import Codes
from .graph import number_type
from .learning import LearningTracer
from .lowering import Lowered, lower
from .recipe import Faults, Measures, Recipe
from .replay import Replay, Tables
from .trace import POOLS, Level, Unsettled, Unsupported
from .tracer import Tracer

STAGES = ("mutate", "measure", "tilt", "second_tilt")
_REVERSALS = ("reverse_mutate", "link", "reverse_link")
_PREAMBLE = '#include "stage.h"\nusing namespace hsmc;\n'
_PRODUCTS = (torch.ops.aten.mm, torch.ops.aten.addmm, torch.ops.aten.bmm, torch.ops.aten.baddbmm)
_SIZES = (5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47)
_BY_POSITION = "it treats its particles differently, or uses their number"


class Backward(NamedTuple):
    """Built code that goes back over a run.

    Attributes:
        stages: The address of each of ``_REVERSALS``, or ``None``.
        room, tape: The bytes that a stage works in, and those besides for each substep.
        places: For each level, ``(series or 1, slots)``: where in its pool each slot's sum belongs.
    """

    run: Callable[[int], bool]
    stages: tuple[int | None, ...]
    room: int
    tape: int
    places: list[Tensor]


class Kernel(NamedTuple):
    """Built code.

    Attributes:
        stages: The address of each of ``STAGES``, or ``None``.
        columns: ``(series, ·)``, where each series finds the shared numbers in their pools.
        twins: For each level, two arrays of places whose numbers must be equal.
        cost: About how many operations a particle's step takes, outside its loop and inside.
        room: The bytes that a stage works in.
        has_layers: Whether it reads the fixed pool in float32.
    """

    run: Callable[[int], bool]
    stages: tuple[int | None, ...]
    columns: np.ndarray
    twins: list[tuple[Level, Codes, Codes]]
    cost: tuple[int, int]
    room: int
    has_layers: bool
    way_back: Backward | None


class Traced(NamedTuple):
    """A trace of all stages, and their results, which show their structure."""

    tracer: Tracer
    particles: Tree
    measures: Measures


class Program(NamedTuple):
    """A step that is ready to run, for as long as its model does not change.

    Attributes:
        particles, measures: Results on a few particles, which show their structure.
        faults: The bit of each fault, by description.
        sizes: Of the pools.
        learned: The numbers of the particles' leaves that have gradients.
    """

    kernel: Kernel
    replay: Replay
    particles: Tree
    measures: Measures
    faults: dict[str, int]
    sizes: list[int]
    learned: set[int]

    def tables(self, rows: list[Tensor]) -> Tables:
        """The shared numbers of some steps, from the leaves of their data."""
        tables = self.replay.tables(rows)
        if not self._is_shared(tables):
            raise Unsupported(_BY_POSITION)
        return tables

    def table(self, row: list[Tensor]) -> Tables | None:
        """Those of one step, from the leaves of its data; or ``None`` if anything is amiss."""
        try:
            tables = self.replay.table(row)
        except (IndexError, RuntimeError):
            return None
        holds = not self.replay.assumptions or tables.holds.all()
        return tables if holds and self._is_shared(tables) else None

    def _is_shared(self, tables: Tables) -> bool:
        for level, first, second in self.kernel.twins:
            values = tables[level].numpy(force=True)
            if values.take(first, -1).tobytes() != values.take(second, -1).tobytes():
                return False
        return True


def kinds(tree: Tree, skip: int = 1) -> object:
    """The structure, with its keys in order, and each leaf's dtype and shape past ``skip`` axes."""
    if isinstance(tree, dict):
        return (*tree, *[kinds(branch, skip) for branch in tree.values()])
    if isinstance(tree, tuple):
        return tuple([kinds(branch, skip) for branch in tree])
    return None if tree is None else (tree.dtype, tree.shape[skip:])


def prepare(
    recipe: Recipe, particles: Tree, rows: Tree, batch: tuple[int, ...], dtype: torch.dtype
) -> Program:
    """The program of the first of ``rows``, for parents like ``particles``."""
    taken = [math.prod(batch), *(n for leaf in leaves(particles) for n in leaf.shape[1:] if n)]
    size, other, *_ = (n for n in _SIZES if all(length % n for length in taken))
    carried = {k for k, leaf in enumerate(leaves(particles)) if leaf.requires_grad}
    learned = {"mutate": carried, "loop": set[int]()}
    trace = functools.partial(_trace, recipe, particles, rows, batch, dtype, learned)
    while (traced := trace(size)) is None:
        pass
    tracer, replay = traced.tracer, traced.tracer.shared.replay()
    if (products := _products(tracer)) > recipe.most_products:
        raise Unsupported(
            f"its network takes {products:,} multiplications a particle, at which torch's own "
            "matrix products are quicker"
        )
    # Equal entries are not enough: in another model, a shared number may count the particles.
    key = (tuple(tracer.entries), frozenset(tracer.authors), size, batch, dtype, build.compiler())
    if key not in _KERNELS:
        if len(_KERNELS) >= _KEPT:
            _KERNELS.clear()
        _require_steady(replay, rows)
        try:
            if (again := trace(other, tracer)) is None:
                raise Unsupported(_BY_POSITION)
            _KERNELS[key] = _build(tracer, again.tracer, rows, dtype)
        except Unsupported as cause:
            _KERNELS[key] = str(cause)
    if isinstance(kernel := _KERNELS[key], str):
        raise Unsupported(kernel)
    return Program(kernel, replay, *traced[1:], tracer.faults, tracer.shared.sizes, carried)


_KERNELS: dict[object, Kernel | str] = {}
_KEPT, _CHANGES = 256, 8


def _products(tracer: Tracer) -> int:
    """The multiplications in one particle's matrix products, going forward."""
    forward = itertools.takewhile(lambda entry: entry.operation != "begin_again", tracer.entries)
    found = [
        entry for entry in forward if getattr(entry.operation, "overloadpacket", 0) in _PRODUCTS
    ]
    counts = [math.prod(each.results[0].shape) * each.arguments[-1].shape[-2] for each in found]
    return sum(counts) // math.prod(tracer.frame)


@torch.no_grad()
def _require_steady(replay: Replay, rows: Tree) -> None:
    """Refuse, before anything is built, a step that would have to be traced again and again."""
    if replay.assumptions:
        holds = replay.tables([leaf[: 4 * _CHANGES] for leaf in leaves(rows)]).holds
        changes = (holds[1:] != holds[:-1]).sum(0)
        if changes.max() > _CHANGES:
            raise changing(replay, int(changes.argmax()))


def changing(replay: Replay, assumption: int) -> Unsupported:
    """The error for a value that Python reads, and that keeps changing."""
    place = replay.assumptions[assumption].place
    return Unsupported(f"it reads the time or the data in Python, and they change (at {place})")


def _trace(
    recipe: Recipe,
    particles: Tree,
    rows: Tree,
    batch: tuple[int, ...],
    dtype: torch.dtype,
    learned: dict[str, set[int]],
    size: int,
    earlier: Tracer | None = None,
) -> Traced | None:
    """The trace, or ``None`` if it has only shown that more must be ``learned``."""
    frame, learning, count = (size, *batch), recipe.learning, sum(map(len, learned.values()))
    if learning is None:
        tracer = Tracer(frame, recipe.trusts_checks, earlier)
    else:
        tracer = LearningTracer(frame, earlier, learning.sources, learned)
    row = tracer.stand_in(tree_map(lambda leaf: leaf[0], rows))
    few = tree_map(lambda leaf: leaf[:1].expand(size, *leaf.shape[1:]), particles)

    def mutate(parents: Tree) -> tuple[tuple[Tree, Tensor], Faults]:
        new, log_gain, faults = recipe.mutate(parents, row, size)
        return (new, log_gain.to(dtype).expand(frame + recipe.pair)), faults

    def measure(new: Tree) -> tuple[Measures, Faults]:
        return tree_map(lambda leaf: leaf.to(dtype), recipe.measure(new, size)), {}

    for name, tilt in zip(STAGES[2:], recipe.tilts if few is not None else (), strict=False):

        def tilted(parents: Tree, *earlier: Tensor, tilt: Tree = tilt) -> tuple[Tensor, Faults]:
            log_eta, faults = tilt(parents, row, *earlier)
            return log_eta.to(dtype).expand(frame), faults

        zeros = torch.zeros(frame, dtype=dtype, device="cpu")
        tracer.trace_stage(name, tilted, few, zeros, zeros)
    new = tracer.trace_stage("mutate", mutate, few)[0]
    if sum(map(len, learned.values())) > count:
        return None
    new = tree_map(Tensor.detach, new)
    if learning is not None and isinstance(tracer, LearningTracer):
        if kinds(new) != kinds(few):
            raise Unsettled
        tracer.trace_reversal("mutate")
        if learning.inheritance.candidates:

            def link(parents: Tree, children: Tree) -> tuple[Tensor, Faults]:
                return learning.link(parents, children, row, size).to(dtype).expand(frame), {}

            tracer.trace_stage("link", link, few, new)
            tracer.trace_reversal("link")
    return Traced(tracer, new, tracer.trace_stage("measure", measure, new))


def _build(tracer: Tracer, other: Tracer, rows: Tree, dtype: torch.dtype) -> Kernel:
    """``other`` is the same trace on another number of particles, and must come to the same."""
    series = math.prod(tracer.frame[1:])
    second = lower(other.entries, other.frame[0], series, other.places)
    first = lower(tracer.entries, tracer.frame[0], series, ())
    values = [_numbers(*pair, rows) for pair in ((first, tracer), (second, other))]
    if first.stages != second.stages or not np.allclose(values[0], values[1], 1e-5, 0, True):
        raise Unsupported(_BY_POSITION)
    stages, real = first.stages, number_type(dtype)
    groups = [[stages[n] for n in names if n in stages] for names in (STAGES, _REVERSALS)]
    sources = []
    for backward, codes in enumerate(filter(None, groups)):
        text = _PREAMBLE + "".join(code.text for code in codes)
        sources += [build.runtime_source(real, bool(backward)), text]
    runtime, library, *reverse = build.libraries(*sources)
    way_back = None
    if reverse:
        sizes = max(code.room for code in groups[1]), stages["reverse_mutate"].tape
        slots = [_joined(places, series) for places in first.slots.places]
        way_back = Backward(_entry(reverse[0]), _addresses(reverse[1], _REVERSALS), *sizes, slots)
    places = [indices for _, indices in first.columns.places]
    twins = [
        (level, *map(np.concatenate, zip(*pairs, strict=True)))
        for level in POOLS
        if (pairs := [twin[1:] for twin in first.columns.twins if twin[0] is level])
    ]
    return Kernel(
        *(_entry(runtime), _addresses(library, STAGES)),
        np.array(places, np.int32).reshape(-1, series).T.copy(),
        twins,  # type: ignore[arg-type]
        *(stages["mutate"].cost, max(code.room for code in groups[0])),
        any("shared.narrow" in code.text for code in stages.values()),
        way_back,
    )


def _entry(runtime: ctypes.CDLL) -> Callable[[int], bool]:
    runtime.run.restype, runtime.run.argtypes = ctypes.c_bool, [ctypes.c_void_p]
    return runtime.run


def _addresses(library: ctypes.CDLL, names: tuple[str, ...]) -> tuple[int | None, ...]:
    found = (getattr(library, f"stage_{name}", 0) for name in names)
    return tuple(ctypes.cast(function, ctypes.c_void_p).value for function in found)


def _joined(places: list[Codes], series: int) -> Tensor:
    found = np.concatenate([np.empty((series, 0), np.int64), *places], 1)
    return torch.from_numpy(found[:1].copy() if (found == found[0]).all() else found)


@torch.no_grad()
def _numbers(lowered: Lowered, tracer: Tracer, rows: Tree) -> np.ndarray:
    """The shared numbers of the first step and substep, as the code reads them."""
    fixed, timed, substepped, _ = tracer.shared.replay().table([leaf[0] for leaf in leaves(rows)])
    pools = [pool.flatten().numpy() for pool in (fixed, timed, substepped)]
    return np.array([pools[level][indices] for level, indices in lowered.columns.places])
