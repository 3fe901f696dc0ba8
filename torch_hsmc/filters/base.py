"""What all filters share: the call, online stepping, forecasts and the checks for faults."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core import arguments, faults, weights
from ..core.memory import require_memory
from ..core.population import Population, own_indices
from ..core.progress import progress_bar
from ..core.tree import Tree, count, join, tree_map
from ..data.layout import Layout, calling, hidden_gradient
from ..data.panel import read_inputs
from ..data.series import Series, prepare
from ..data.tables import Covariate, as_covariates
from ..engines.compiling import Compiler
from ..engines.loop import Records, scan
from ..laws.drawing import Frame
from ..laws.parts import is_deterministic
from ..laws.switches import unvalidated
from ..models.base import StateSpaceModel, require_model, roll_out
from .recording import Turn, Wanted
from .results import FilterResult, Forecast, assemble
from .state import FilterState
from .step import Step

# Elsewhere, a compiled loop would wait for its condition to come back at every step.
FUSING_DEVICES = ("cpu",)

# Summing a cloud this small costs less than the calls that do it, so many are summed at once.
_DEFERRED_NUMBERS = 2**12


class Filter(nn.Module):
    """A filter is one method, ``_advance``. This class runs it over time.

    A population's particles are a dict whose ``"state"`` is the model's state. Any other entry
    belongs to the filter, and is resampled with it.
    """

    _looks_back = False
    """Whether ``_advance`` reads ``step.earlier``."""

    _traceable = True
    """Whether ``_advance`` is a pure function of tensors, which can be compiled whole."""

    _light = False
    """Whether ``_advance`` does little besides calling the model once."""

    _lineage = True
    """Whether each particle descends from the recorded state of its ancestor, as it was."""

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        *,
        compile: bool,
        validate: bool,
        checkpoint: int | None,
    ) -> None:
        super().__init__()
        self.model = require_model(model)
        self.num_particles = arguments.count("num_particles", num_particles)
        self.validate = validate
        self.checkpoint = None if checkpoint is None else arguments.count("checkpoint", checkpoint)
        self._compiler = Compiler(compile)

    def forward(
        self,
        y: Any,
        inputs: Any = None,
        lengths: Any = None,
        history: bool = False,
        *,
        moments: bool = True,
        expectations: Mapping[str, Callable[[Tree], Tree]] | None = None,
        quantiles: Sequence[float] | None = None,
        lag: int | None = None,
        state: FilterState | None = None,
        progress: bool = False,
    ) -> FilterResult:
        """Filter a batch of series.

        Args:
            y: Observations ``(*batch, T, *event)``: a tensor, NumPy data, a table whose rows are
                time, or a list or ``PackedSequence`` of series of any lengths. NaN is missing.
            inputs: Covariates ``(*batch, T, *event)`` or ``(T, *event)``, or a dict of them.
            lengths: The number of steps in each series, ``(*batch)``. The rest is padding.
            history: Keep every step's particles, weights and ancestors.
            moments: Give ``mean`` and ``variance``. Training is quicker and leaner without them.
            expectations: Functions of the state whose filtered means are wanted, by name.
            quantiles: Levels from 0 to 1 at which each component's quantile is wanted.
            lag: Also estimate each state from the next ``lag`` observations.
            state: Continue from this state. The log-evidence then includes its observations.
            progress: Show a progress bar.
        """
        state = self.start() if state is None else state
        _require_state(state)
        if lag is not None and state.t:
            raise ValueError("lag= needs the whole series in one call. Leave out state=.")
        if lag is not None and not self._lineage:
            raise ValueError(
                "lag= follows each particle's parents, and this filter moves or blends them. Use "
                "history=True and smooth()."
            )
        if expectations is not None and not isinstance(expectations, Mapping):
            raise TypeError('expectations must name its functions: {"square": torch.square}.')
        with unvalidated():
            series = self._prepare(y, inputs, lengths, state, timed=True)
            levels = None
            if quantiles is not None:
                checked = [arguments.fraction("each of quantiles", float(q)) for q in quantiles]
                levels = series.rows["y"].new_tensor(checked)
            lag = None if lag is None else arguments.count("lag", lag, 0)
            wanted = Wanted(history, expectations, levels, lag, moments)
            return self._run(series, state, wanted, progress)

    def start(self) -> FilterState:
        """The state before any observation, for :meth:`step`."""
        return FilterState()

    def step(self, state: FilterState, y: Any, inputs: Any = None) -> FilterState:
        """The state after one more observation ``y`` ``(*batch, *event)``."""
        with unvalidated():
            series = self._prepare(y, inputs, None, state, timed=False)
            return self._run(series, state, Wanted(moments=False), False).state

    def forecast(self, state: FilterState, steps: int, inputs: Any = None) -> Forecast:
        """Continue each particle of ``state`` for ``steps`` steps, with their covariates."""
        _require_state(state)
        steps, log_weights = arguments.count("steps", steps), state.log_weights
        _refuse_ended(state._carry.get("ended"), None, self.validate)
        frame = Frame(tuple(log_weights.shape), log_weights.device, log_weights.dtype)
        numbers = steps * (count(state.particles) + log_weights.numel())
        require_memory(f"A forecast of steps={steps}", numbers, frame.device, frame.dtype)
        found = tree_map(
            lambda leaf: Covariate(leaf, frame.shape[1:], steps).spread(frame.shape[1:]),
            as_covariates(read_inputs(inputs), frame.device, frame.dtype),
        )
        times = range(state.t, state.t + steps)
        with (
            unvalidated(),
            calling(
                "transition or observation", frame, state.particles, tree_map(lambda u: u[0], found)
            ),
        ):
            paths = roll_out(self.model, frame, state.particles, times, found, self.validate)
        return Forecast(*paths, log_weights)

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}"

    def _advance(
        self, population: Population | None, step: Step
    ) -> tuple[Population, Tensor, Tensor | None]:
        """The next population, log p̂(y_t | y_{<t}), and the ancestors if it was resampled.

        ``population`` is ``None`` at the first step. The new weights are normalised.
        """
        raise NotImplementedError

    def _bind(self, series: Series, state: FilterState, wanted: Wanted) -> Series:
        """Refuse a model that this filter cannot run, and add to the rows, before the loop."""
        return series

    def _moments(self, w: Tensor, state: Tree) -> tuple[Tree, Tree]:
        return weights.moments(w, state)

    def _prepare(self, y: Any, inputs: Any, lengths: Any, state: Any, *, timed: bool) -> Series:
        _require_state(state)
        series = prepare(
            self.model,
            y,
            inputs,
            lengths,
            validate=self.validate,
            start=state.t,
            timed=timed,
            layout=state._layout,
        )
        frame = series.layout.frame.resized(self.num_particles)
        if state.t and (state.log_weights.shape != frame.shape):
            raise ValueError(
                f"The state has (N, *batch) = {tuple(state.log_weights.shape)}, but this filter "
                f"and y give {frame.shape}. Continue with the same filter and series."
            )
        return series._replace(layout=series.layout._replace(frame=frame))

    def _run(
        self, series: Series, state: FilterState, wanted: Wanted, progress: bool
    ) -> FilterResult:
        _require_room(series.layout, len(series.rows["t"]), wanted)
        layout, rows = series = self._bind(series, state, wanted)
        steps = total = len(rows["t"])
        if self.validate and rows["active"] is not None:
            # No series reaches the steps after these, so the model is not called there.
            steps = max(int(rows["active"].reshape(total, -1).any(1).sum()), 1)
            rows = tree_map(lambda leaf: leaf[:steps], rows)
        carry = None if state._carry is None else {**state._carry, "trail": None}
        if carry is not None:
            _refuse_ended(carry.pop("ended"), rows["active"], self.validate)
            del carry["log_evidence"]
        compiler = self._compiler if self._traceable else Compiler(False)
        fuse = layout.frame.device.type in FUSING_DEVICES
        few = math.prod(layout.frame.shape) * layout.state_size <= _DEFERRED_NUMBERS
        turn = Turn(self, layout, wanted, defers=few and not compiler.enabled)
        blocks = Records(turn.digest)
        try:
            with progress_bar(progress, steps, "step") as advance_bar:
                later = rows
                if carry is None:
                    first = tree_map(lambda leaf: leaf[:1], rows)
                    later = tree_map(lambda leaf: leaf[1:], rows)
                    carry = scan(turn, None, first, blocks, compiler=Compiler(False))
                    advance_bar(1)
                carry = scan(
                    turn,
                    carry,
                    later,
                    blocks,
                    compiler=compiler,
                    fuse=fuse,
                    light=self._light and layout.state_size == 1,
                    checkpoint=self.checkpoint,
                    progress=advance_bar,
                )
        except Exception:
            # torch's samplers raise on NaN, which would hide the step at which it arose.
            self._report(blocks, state.t)
            raise
        self._report(blocks, state.t)
        if self.validate:
            faults.report_rounding(join([block["largest"] for block in blocks]))
        hidden = hidden_gradient(self.model, layout, rows)
        if hidden is not None:
            for name in ("log_factors", "mean"):
                blocks[:] = [{**b, name: tree_map(hidden.add, b[name])} for b in blocks]
        if steps < total:
            blocks.append(_at_rest(blocks[-1], total - steps))
        return assemble(blocks, carry, series, state, wanted, self._lineage)

    def _report(self, blocks: list[Tree], first: int) -> None:
        if not self.validate or not blocks:
            return
        watched = {what: None for block in blocks[::-1] for what in block["witnesses"]}
        witnesses = {}
        # The first step watches other methods than the later ones do.
        for what in sorted(watched, key=lambda what: _rank(what, blocks)):
            found = [block["witnesses"].get(what) for block in blocks]
            witnesses[what] = torch.cat(
                [
                    torch.zeros_like(block["log_factors"]) if witness is None else witness
                    for witness, block in zip(found, blocks, strict=True)
                ]
            )
        faults.report(witnesses, torch.cat([block["log_factors"] for block in blocks]), first)


def _require_room(layout: Layout, steps: int, wanted: Wanted) -> None:
    """Count only what a run is sure to hold at once. Memory that is not copied may be a view."""
    (size, *batch), state = layout.frame.shape, layout.state_size
    drawn = sum(
        math.prod(p.event_shape) for p in layout.initial.values() if not is_deterministic(p)
    )
    needs = {"": drawn + 2}
    if wanted.lag is not None:
        needs[f"lag={wanted.lag} with "] = (wanted.lag + 1) * state
    if wanted.history:
        needs[f"history=True over {steps} steps with "] = steps * (state + 2)
    for option, each in needs.items():
        what = f"{option}num_particles={size} for a batch of shape {tuple(batch)}"
        require_memory(
            what, size * math.prod(batch) * each, layout.frame.device, layout.frame.dtype
        )


def _at_rest(block: Tree, steps: int) -> Tree:
    """The records of ``steps`` more steps after ``block``, in which nothing happens."""
    last = tree_map(lambda leaf: leaf[-1], block)
    last["log_factors"] = torch.zeros_like(last["log_factors"])
    if "history" in last:
        last["history"]["ancestors"] = own_indices(last["history"]["log_weights"])
    return tree_map(lambda leaf: leaf.expand(steps, *leaf.shape), last)


def _rank(what: str, blocks: list[Tree]) -> int:
    """How early in a step ``what`` is computed."""
    orders = (list(block["witnesses"]) for block in (blocks[-1], blocks[0]))
    return next(order.index(what) - len(order) for order in orders if what in order)


def _require_state(state: Any) -> None:
    if not isinstance(state, FilterState):
        raise TypeError(
            f"state must come from start(), step() or result.state, not {type(state).__name__}. "
            "Open a stored one with FilterState.from_state_dict."
        )


def _refuse_ended(ended: Tensor | None, active: Tensor | None, validate: bool) -> None:
    if validate and ended is not None and (ended if active is None else ended & active[0]).any():
        raise ValueError(
            "Some series of this state ended early, so they cannot go on from its time. Give them "
            "length 0, or mark their gap with NaN instead of lengths=."
        )
