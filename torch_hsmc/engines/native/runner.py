"""One run of a filter on the native engine, a stretch of steps at a time."""

import contextlib
import math
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...core.faults import of_series
from ...core.population import Population
from ...core.tree import Tree, leaves, tree_map
from .elementwise import BAD_CHANCE, FAILED_CHECK, OUT_OF_RANGE, ZERO_DIVISOR
from .launch import Launcher, Results
from .program import changing, kinds, prepare
from .recipe import Outcome, Recipe
from .shared import Tables
from .trace import NeedsGradient, Unsupported, Untraceable

Programs: TypeAlias = dict[object, Launcher | str]
"""By :func:`key_of`, each program of a recipe, or why there can be none."""

_TABLE_NUMBERS, _MOST_TABLE_NUMBERS = 2**20, 2**26
_RETRACES = 8  # And one more for every 64 steps.

# Below this torch's sums take one thread, and its first step is about as quick as a native one.
_NATIVE_START = 2**14

_ERRORS = {
    OUT_OF_RANGE: (IndexError, "an index is out of range for the tensor that it indexes"),
    ZERO_DIVISOR: (ZeroDivisionError, "an integer is divided by 0"),
    BAD_CHANCE: (RuntimeError, "a draw was given probabilities that are NaN or out of range"),
}


class Runner:
    """Runs ``recipe`` on particles ``frame`` with weights in ``dtype``, from step ``start`` on.

    ``programs`` are those of earlier runs of the same recipe, and receives any new one.
    """

    def __init__(
        self,
        recipe: Recipe,
        frame: tuple[int, ...],
        dtype: torch.dtype,
        start: int,
        programs: Programs,
    ) -> None:
        self.recipe, self.frame, self.dtype, self.start = recipe, frame, dtype, start
        self.programs, self._traces = programs, 0
        self._error: Exception | None = None

    def advance(
        self, before: Population | None, rows: Tree, active: Tensor | None, done: int
    ) -> Outcome | None:
        """The outcome of the first few of ``rows``, or ``None`` if torch should take one step.

        Raises:
            Unsupported: The rest of the run needs another engine.
        """
        if self._error is not None:
            raise self._error
        starts = self.recipe.always_starts or math.prod(self.frame) >= _NATIVE_START
        if before is None and (self.recipe.pair or not starts):
            return None
        if torch.is_grad_enabled() and any(leaf.requires_grad for leaf in leaves((before, rows))):
            raise NeedsGradient
        try:
            with _outside_inference():
                found = self._ready(before, rows, done)
        except Unsupported as cause:
            if before is None and type(cause) in (Unsupported, Untraceable):
                return None
            raise
        if found is None:
            return None
        launcher, tables = found
        active = None if active is None else active[: len(tables.timed)]
        # The error waits for the next call, so that an earlier NaN is recorded and told first.
        results = launcher.run(before, tables, active)
        outcome, self._error = checked(launcher, results, self.start + done)
        return outcome

    def _prepare(self, parents: Tree, rows: Tree, key: object) -> Launcher:
        try:
            program = prepare(self.recipe, parents, rows, self.frame[1:], self.dtype)
        except Unsupported as cause:
            if type(cause) is Unsupported:
                self.programs[key] = str(cause)
            raise
        return Launcher(program, self.recipe, self.frame, self.dtype, parents is None)

    def _ready(
        self, before: Population | None, rows: Tree, done: int
    ) -> tuple[Launcher, Tables] | None:
        """The program of the next step, and the tables of as many steps as it holds for."""
        parents = None if before is None else before.particles
        key = key_of(self.frame, self.dtype, parents, rows)
        known = self.programs.get(key)
        if isinstance(known, str):
            raise Unsupported(known)
        try:
            launcher = known or self._prepare(parents, rows, key)
            if before is not None and not launcher.accepts(before):
                if done > 1:
                    raise Unsupported("the state's dtype or structure changes at every step")
                return None
            shared = launcher.program.shared
            each = 1 + shared.sizes[1] + shared.sizes[2] * shared.substeps
            if each > _MOST_TABLE_NUMBERS:
                raise Unsupported("the covariates of one interval's substeps are too many")
            steps = 1 if before is None else max(_TABLE_NUMBERS // each, 1)
            tables = launcher.program.tables(tree_map(lambda leaf: leaf[:steps], rows))
        except Unsupported:
            raise
        except Exception as error:
            raise Untraceable(f"tracing it raised {type(error).__name__}: {error}"[:300]) from None
        if tables.holds.all():
            self.programs[key] = launcher
            return launcher, tables
        step, assumption = (~tables.holds).nonzero()[0].tolist()
        self.programs.pop(key, None)
        self._traces += 1
        if self._traces > _RETRACES + done // 64 or (known is None and not step):
            raise changing(shared, assumption)
        if not step:
            return self._ready(before, rows, done)
        return launcher, Tables(*(table[:step] for table in tables))


def key_of(frame: tuple[int, ...], dtype: torch.dtype, parents: Tree, rows: Tree) -> object:
    """What tells the programs of one recipe apart."""
    return frame, dtype, kinds(parents), kinds(rows)


def checked(launcher: Launcher, results: Results, first: int) -> tuple[Outcome, Exception | None]:
    """The steps before any at which torch would have raised, and its error."""
    outcome, raised = launcher.outcome(results), results.faults >> np.uint64(FAILED_CHECK)
    if not raised.any():
        return outcome, None
    if (raised & np.uint64(1)).any():
        raise Unsupported("a particle failed one of the model's own checks")
    step, *series = np.argwhere(raised)[0].tolist()
    kind, what = _ERRORS[int(results.faults[(step, *series)]).bit_length() - 1]
    error = kind(f"At step {first + step}{of_series(series)}, {what}. compile=False shows where.")
    if not step:
        raise error
    earlier = tree_map(lambda leaf: leaf[:step], outcome)
    return earlier._replace(population=outcome.population), error


def _outside_inference() -> contextlib.ExitStack:
    """A trace follows views, of which inference mode keeps no account."""
    stack = contextlib.ExitStack()
    if torch.is_inference_mode_enabled():
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
    return stack
