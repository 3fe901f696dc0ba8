"""An online step on the native engine, without the work that the step before has already done."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..core.population import Population
from ..core.tree import Tree, leaves, rebuild
from ..data.layout import Layout
from ..data.series import ChecksData, Row, Series
from ..engines.native.launch import Launcher
from ..engines.native.program import kinds
from ..engines.native.stepper import Stepper
from .native import NativeSteps, takes_data_as_given
from .recording import Outputs, Recorder
from .state import FilterState

if TYPE_CHECKING:
    from .base import Filter

_EXACT_COUNTS = 2**24


class Shortcut(NamedTuple):
    """The program of a step whose data were complete, and the kinds of tensors that it takes."""

    native: NativeSteps
    launcher: Launcher
    layout: Layout
    kinds: object
    stepper: Stepper | None

    @staticmethod
    def after(owner: "Filter", series: Series, state: FilterState) -> "Shortcut | None":
        """The shortcut for steps like that of ``series``, which has just led to ``state``."""
        (layout, rows), outputs = series, Outputs(moments=False)
        if state.population is None or rows.observed is not None or not layout.is_complete:
            return None
        if not takes_data_as_given(owner):
            return None
        if isinstance(owner.model, ChecksData) and not owner.model.takes_any_data:
            return None
        native = owner.native_steps(Recorder(owner, layout, outputs), 0)
        launcher = native.known(state.population.particles, rows)
        particles = state.population.particles
        if launcher is None or next(iter(particles)) != "state":
            return None
        tables = launcher.program.table([leaf[0] for leaf in leaves(rows)])
        stepper = Stepper(launcher, tables) if tables and Stepper.suits(launcher) else None
        return Shortcut(native, launcher, layout, kinds((rows.y, rows.inputs, particles)), stepper)

    def step(self, state: FilterState, y: Tree, inputs: Tree) -> FilterState | None:
        """The next state, or ``None`` if these data need the filter's own checks."""
        (native, launcher, layout, expected, stepper), before, total = (
            self,
            state.population,
            state.total,
        )
        if type(y) is not Tensor and isinstance(y, (float, int)) and abs(y) < _EXACT_COUNTS:
            y = torch.full((), y, dtype=layout.frame.dtype, device="cpu")
        data = [y, *(inputs.values() if isinstance(inputs, dict) else leaves(inputs))]
        if before is None or total is None or state.ended is not None:
            return None
        if not all(map(_is_plain, data)):
            return None
        given = [*leaves(before.particles), before.log_weights]
        found = kinds(y, 0), kinds(inputs, 0), kinds(before.particles)
        if found != expected or not launcher.fits(given):
            return None
        # Few models read the time, and a tensor of it takes a tenth of a small step to make.
        t = torch.full((), state.t, device="cpu") if launcher.program.replay.reads_time else y
        log_factor: Tensor | float | None = None
        after, log_factor, seed = stepper(given, [t, *data]) if stepper else (given, None, None)
        if log_factor is None:
            if (tables := launcher.program.table([t, *data])) is None:
                return None
            results = launcher.run(given, tables, None, seed)
            if results.remarkable:
                native.report(launcher, results, Row(t, y, None, None, inputs), state.t)
            after, log_factor = results.after, results.records[0, ..., 0]
        if type(before.particles["state"]) is Tensor and len(after) == 2:
            population = Population({**before.particles, "state": after[0]}, after[1])
        else:
            population = Population(rebuild(before.particles, after), after[-1])
        return FilterState(state.t + 1, population, total.add(log_factor), layout=state.layout)


def _is_plain(item: Tree) -> bool:
    """Whether it is a tensor with nothing missing, which needs no gradient."""
    if type(item) is not Tensor or not item.is_cpu or item.requires_grad:
        return False
    return math.isfinite((item.sum() if item.dim() else item).item())
