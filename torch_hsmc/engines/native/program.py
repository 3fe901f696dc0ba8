"""From a recipe to built code and the numbers that it reads."""

import ctypes
import functools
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
from .lowering import Lowered, lower
from .recipe import Faults, Measures, Recipe
from .shared import Shared, Tables
from .trace import Level, Unsupported
from .tracer import Tracer

STAGES = ("mutate", "measure", "tilt", "second_tilt")
_PREAMBLE = '#include "stage.h"\nusing namespace hsmc;\n'
_SIZES = (5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47)
_BY_POSITION = "it treats its particles differently, or uses their number"


class Kernel(NamedTuple):
    """Built code.

    Attributes:
        stages: The address of each of ``STAGES``, or ``None``.
        columns: ``(series, ·)``, where each series finds the shared numbers in their pools.
        twins: For each level, two arrays of places whose numbers must be equal.
        cost: About how many operations a particle's step takes, outside its loop and inside.
    """

    run: Callable[[int], bool]
    stages: tuple[int | None, ...]
    columns: np.ndarray
    twins: list[tuple[Level, Codes, Codes]]
    cost: tuple[int, int]
    room: int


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
    """

    kernel: Kernel
    shared: Shared
    fixed: Tensor
    particles: Tree
    measures: Measures
    faults: dict[str, int]

    def tables(self, rows: Tree) -> Tables:
        """The shared numbers of the steps in ``rows``."""
        tables = self.shared.replay(leaves(rows))
        if not self._is_shared(tables):
            raise Unsupported(_BY_POSITION)
        return tables

    def table(self, row: list[Tensor]) -> Tables | None:
        """Those of one step, from the leaves of its data; or ``None`` if anything is amiss."""
        try:
            tables = self.shared.replay_step(row)
        except (IndexError, RuntimeError):
            return None
        holds = not self.shared.assumptions or tables.holds.all()
        return tables if holds and self._is_shared(tables) else None

    def _is_shared(self, tables: Tables) -> bool:
        pools = (self.fixed, tables.timed, tables.substepped)
        for level, first, second in self.kernel.twins:
            values = pools[level].numpy()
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
    trace = functools.partial(_trace, recipe, particles, rows, batch, dtype)
    traced = trace(size)
    # Equal entries are not enough: in another model, a shared number may count the particles.
    code = (tuple(traced.tracer.entries), frozenset(traced.tracer.authors))
    key = (code, size, batch, dtype, build.compiler())
    if key not in _KERNELS:
        if len(_KERNELS) >= _KEPT:
            _KERNELS.clear()
        _require_steady(traced.tracer.shared, rows)
        try:
            _KERNELS[key] = _build(traced.tracer, trace(other, traced.tracer).tracer, rows, dtype)
        except Unsupported as cause:
            _KERNELS[key] = str(cause)
    kernel, shared = _KERNELS[key], traced.tracer.shared
    if isinstance(kernel, str):
        raise Unsupported(kernel)
    return Program(kernel, shared, shared.fixed(), *traced[1:], traced.tracer.faults)


_KERNELS: dict[object, Kernel | str] = {}
_KEPT, _CHANGES = 256, 8


def _require_steady(shared: Shared, rows: Tree) -> None:
    """Refuse, before anything is built, a step that would have to be traced again and again."""
    if shared.assumptions:
        holds = shared.replay([leaf[: 4 * _CHANGES] for leaf in leaves(rows)]).holds
        changes = (holds[1:] != holds[:-1]).sum(0)
        if changes.max() > _CHANGES:
            raise changing(shared, int(changes.argmax()))


def changing(shared: Shared, assumption: int) -> Unsupported:
    """The error for a value that Python reads, and that keeps changing."""
    place = shared.assumptions[assumption].place
    return Unsupported(f"it reads the time or the data in Python, and they change (at {place})")


def _trace(
    recipe: Recipe,
    particles: Tree,
    rows: Tree,
    batch: tuple[int, ...],
    dtype: torch.dtype,
    size: int,
    earlier: Tracer | None = None,
) -> Traced:
    frame = (size, *batch)
    tracer = Tracer(frame, recipe.trusts_checks, earlier)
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
    return Traced(tracer, new, tracer.trace_stage("measure", measure, new))


def _build(tracer: Tracer, other: Tracer, rows: Tree, dtype: torch.dtype) -> Kernel:
    """``other`` is the same trace on another number of particles, and must come to the same."""
    series = math.prod(tracer.frame[1:])
    second = lower(other.entries, other.frame[0], series, other.places)
    first = lower(tracer.entries, tracer.frame[0], series, ())
    values = [_numbers(*pair, rows) for pair in ((first, tracer.shared), (second, other.shared))]
    if first.stages != second.stages or not np.allclose(
        values[0], values[1], 1e-5, 0, equal_nan=True
    ):
        raise Unsupported(_BY_POSITION)
    runtime, library = build.libraries(build.runtime_source(number_type(dtype)), _PREAMBLE + "".join(code.text for code in first.stages.values()))
    runtime.run_filter.restype, runtime.run_filter.argtypes = ctypes.c_bool, [ctypes.c_void_p]
    stages = [ctypes.cast(getattr(library, name, 0), ctypes.c_void_p).value for name in STAGES]
    places = [indices for _, indices in first.columns.places]
    twins = [
        (level, *map(np.concatenate, zip(*pairs, strict=True)))
        for level in Level
        if (pairs := [twin[1:] for twin in first.columns.twins if twin[0] is level])
    ]
    columns = np.array(places, np.int32).reshape(-1, series).T.copy()
    return Kernel(runtime.run_filter, tuple(stages), columns, twins, first.stages["mutate"].cost, max(code.room for code in first.stages.values()))  # type: ignore[arg-type]


def _numbers(lowered: Lowered, shared: Shared, rows: Tree) -> np.ndarray:
    """The shared numbers of the first step and substep, as the code reads them."""
    tables = shared.replay([leaf[:1] for leaf in leaves(rows)])
    pools = [pool.numpy() for pool in (shared.fixed(), tables.timed[0], tables.substepped[0, 0])]
    return np.array([pools[level][indices] for level, indices in lowered.columns.places])
