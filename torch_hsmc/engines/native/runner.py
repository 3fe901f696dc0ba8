"""One run of a filter on the native engine, a stretch of steps at a time."""

import contextlib
from typing import TypeAlias

import numpy as np
import torch
import torch.utils.checkpoint
from torch import Tensor

from ...core.faults import of_series
from ...core.population import Population
from ...core.tree import Tree, leaves, tree_map
from .backward import Reversal
from .elementwise import BAD_CHANCE, FAILED_CHECK, OUT_OF_RANGE, ZERO_DIVISOR
from .launch import Launcher, Results
from .learning import saving_plainly
from .program import changing, kinds, prepare
from .recipe import Outcome, Recipe
from .replay import Tables
from .trace import NeedsGradient, Unsettled, Unsupported, Untraceable

Programs: TypeAlias = dict[object, Launcher | str]
"""By :func:`key_of`, each program of a recipe, or why there can be none."""

_TABLE_NUMBERS, _MOST_TABLE_NUMBERS = 2**20, 2**26
_RETRACES = 8  # And one more for every 64 steps.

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
        self._passing: Programs = {}  # Those that hold for this run alone.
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
        learning = self.recipe.learning
        if before is None and (self.recipe.pair or learning):
            return None
        given = () if learning or not torch.is_grad_enabled() else leaves((before, rows))
        if any(leaf.requires_grad for leaf in given):
            raise NeedsGradient
        try:
            with _outside_inference():
                found = self._ready(before, rows, done)
        except Unsupported as cause:
            if before is None and type(cause) in (Unsupported, Untraceable):
                return None
            if isinstance(cause, Unsettled) and done <= 1:
                return None
            raise
        launcher, tables = found
        active = None if active is None else active[: len(tables.timed)]

        def launch() -> Outcome:
            if learning is None or before is None:
                results = launcher.run(leaves(before), tables, active)
            else:
                results = Reversal(launcher, learning.inheritance).run(
                    leaves(before), tables, active
                )
            # The error waits for the next call, so that an earlier NaN is recorded and told first.
            outcome, self._error = checked(launcher, results, self.start + done)
            return outcome if learning is None else learning.summarise(outcome)

        if learning is not None and learning.checkpoint:
            return torch.utils.checkpoint.checkpoint(launch, use_reentrant=False)
        return launch()

    def _prepare(self, parents: Tree, rows: Tree, key: object) -> Launcher:
        try:
            program = prepare(self.recipe, parents, rows, self.frame[1:], self.dtype)
        except Unsupported as cause:
            if type(cause) is Unsupported:
                self.programs[key] = str(cause)
            raise
        return Launcher(program, self.recipe, self.frame, self.dtype, parents is None)

    def _ready(self, before: Population | None, rows: Tree, done: int) -> tuple[Launcher, Tables]:
        """The program of the next step, and the tables of as many steps as it holds for."""
        parents = None if before is None else before.particles
        key = key_of(self.frame, self.dtype, parents, rows)
        known = self._passing.get(key) or self.programs.get(key)
        if isinstance(known, str):
            raise Unsupported(known)
        try:
            known = known if known and (before is None or known.accepts(before)) else None
            launcher = known or self._prepare(parents, rows, key)
            if known is None and before is not None and not launcher.accepts(before):
                raise Unsettled
            steps = 1 if before is None else self._stretch(launcher)
            given = [leaf[:steps] if leaf.shape[0] > steps else leaf for leaf in leaves(rows)]
            replay, learning = launcher.program.replay, self.recipe.learning
            # An earlier run's program may be tried in vain.
            with saving_plainly() if learning and replay.assumptions else contextlib.nullcontext():
                tables = launcher.program.tables(given)
        except Unsupported:
            raise
        except Exception as error:
            raise Untraceable(f"tracing it raised {type(error).__name__}: {error}"[:300]) from error
        if not replay.assumptions or tables.holds.all():
            if launcher is not known:
                # Any other source is from a cache of torch's or Pyro's, which no snapshot sees.
                lasts = learning is None or replay.reads_only(learning.sources)
                (self.programs if lasts else self._passing)[key] = launcher
            return launcher, tables
        step, assumption = (~tables.holds).nonzero()[0].tolist()
        self.programs.pop(key, None)
        self._passing.pop(key, None)
        self._traces += 1
        if self._traces > _RETRACES + done // 64 or (known is None and not step):
            raise changing(replay, assumption)
        if not step:
            return self._ready(before, rows, done)
        return launcher, tables.first(step)

    def _stretch(self, launcher: Launcher) -> int:
        """The most steps that one launch takes."""
        program, learning = launcher.program, self.recipe.learning
        sizes, substeps, way_back = (
            program.sizes[1:],
            program.replay.substeps,
            program.kernel.way_back,
        )
        if way_back is not None:
            slots = (launcher.plan.series * places.shape[1] for places in way_back.places[1:])
            sizes = list(map(max, sizes, slots))
        each = 1 + sizes[0] + sizes[1] * substeps
        if max(each, way_back.tape * substeps if way_back else 0) > _MOST_TABLE_NUMBERS:
            raise Unsupported("one interval has too many substeps")
        steps = max(_TABLE_NUMBERS // each, 1)
        return min(steps, learning.checkpoint or steps) if learning else steps


def key_of(frame: tuple[int, ...], dtype: torch.dtype, parents: Tree, rows: Tree) -> object:
    """What tells the programs of one recipe apart."""
    learned = torch.is_grad_enabled() and tuple(leaf.requires_grad for leaf in leaves(rows))
    return frame, dtype, kinds(parents), kinds(rows), learned


def checked(launcher: Launcher, results: Results, first: int) -> tuple[Outcome, Exception | None]:
    """The steps before any at which torch would have raised, and its error."""
    outcome = launcher.outcome(results)
    if not results.remarkable:
        return outcome, None
    bits = launcher.fault_bits(results)
    if not (raised := bits >> np.uint64(FAILED_CHECK)).any():
        return outcome, None
    if (raised & np.uint64(1)).any():
        raise Unsupported("a particle failed one of the model's own checks")
    step, *series = np.argwhere(raised)[0].tolist()
    kind, what = _ERRORS[int(bits[(step, *series)]).bit_length() - 1]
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
