"""An online step on the native engine, without the work that the step before has already done."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..core.tree import Tree, leaves
from ..data.layout import Layout
from ..data.series import Row, Series
from ..engines.native.launch import Launcher
from ..engines.native.program import kinds
from ..models.simulator import Simulation
from .native import NativeSteps, takes_data_as_given
from .recording import Outputs, Recorder
from .state import FilterState

if TYPE_CHECKING:
    from .base import Filter

_EXACT_COUNTS = 2**24


class Shortcut(NamedTuple):
    """The program of a step whose data were complete, and the kinds of data that it takes."""

    native: NativeSteps
    launcher: Launcher
    layout: Layout
    data: object

    @staticmethod
    def after(owner: "Filter", series: Series, state: FilterState) -> "Shortcut | None":
        """The shortcut for steps like that of ``series``, which has just led to ``state``."""
        (layout, rows), outputs = series, Outputs(moments=False)
        if state.population is None or rows.observed is not None or not layout.is_complete:
            return None
        if not takes_data_as_given(owner):
            return None
        if isinstance(owner.model, Simulation) and owner.model.counts.dim() > 1:
            return None  # Its series may have run out of times, which the filter checks.
        native = owner.native_steps(Recorder(owner, layout, outputs), 0)
        launcher = native.known(state.population.particles, rows)
        data = kinds((rows.y, rows.inputs))
        return None if launcher is None else Shortcut(native, launcher, layout, data)

    def step(self, state: FilterState, y: Tree, inputs: Tree) -> FilterState | None:
        """The next state, or ``None`` if these data need the filter's own checks."""
        native, launcher, layout, _ = self
        if isinstance(y, float | int) and abs(y) < _EXACT_COUNTS:
            y = torch.full((), y, dtype=layout.frame.dtype, device="cpu")
        given = [y, *(inputs.values() if isinstance(inputs, dict) else leaves(inputs))]
        if state.population is None or state.total is None or state.ended is not None:
            return None
        if not all(map(_is_plain, given)) or kinds((y, inputs), 0) != self.data:
            return None
        before = state.population.move(native.packed(state.population.particles, None))
        t = torch.full((), state.t, device="cpu")
        tables = launcher.accepts(before) and launcher.program.table([t, *given])
        if not tables:
            return None
        results = launcher.run(before, tables, None)
        log_factor = results.records[0, ..., 0]
        # A fault, an extinction or a large count is reported just as after any other run.
        values = results.records.numpy()
        if results.faults.any() or not abs(values).max() < _EXACT_COUNTS:
            native.report(launcher, results, Row(t, y, None, None, inputs), state.t)
        population = native.leaving(results.population).population
        return FilterState(state.t + 1, population, state.total + log_factor, layout=state.layout)


def _is_plain(item: Tree) -> bool:
    """Whether it is a tensor with nothing missing, which needs no gradient."""
    if type(item) is not Tensor or not item.is_cpu or item.requires_grad:
        return False
    return math.isfinite(item.sum() if item.dim() else item)
