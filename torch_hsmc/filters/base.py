"""What all filters share: the call, online stepping, forecasts and the checks for faults."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np
from torch import Tensor, nn

from ..core import arguments
from ..core import weights as weighing
from ..core.memory import require_memory
from ..core.population import Population
from ..core.progress import progress_bar
from ..core.selection import resample_if_due
from ..core.tree import Tree, leaves
from ..data.continuity import last_dates, warn_of_gaps
from ..data.labels import Labels, read_labels
from ..data.layout import Layout, hidden_gradient
from ..data.series import ChecksData, Series, prepare
from ..data.tables import Data
from ..engines.compiling import CompileChoice, Compiler
from ..engines.loop import Records, scan
from ..gradients import Estimator, Pathwise
from ..laws.parts import is_deterministic, plus
from ..laws.switches import unvalidated
from ..models.base import StateSpaceModel, require_model
from ..models.continuous import Observed
from ..models.step import Step
from ..resampling import systematic
from .collapse import warn_of_doubt
from .errors import request_errors
from .lookahead import Tilt
from .native import NativeSteps
from .native_gradient import EitherSteps
from .online import Shortcut
from .recording import Carry, Outputs, Recorder
from .results import FilterResult, Forecast, assemble, continue_paths, doubt_of
from .state import FilterState, require_fit, require_state


class Mutation(NamedTuple):
    """What one step makes of each particle.

    Attributes:
        particles: A dict whose ``"state"`` is the new state, ``(N, *batch, *event)``.
        log_gain: The log of the factor on its weight, which broadcasts to ``(N, *batch)``.
        log_proposal: The log-density of a proposal's draws that carry no gradient, if any.
    """

    particles: dict[str, Tree]
    log_gain: Tensor
    log_proposal: Tensor | None = None


class Policy(NamedTuple):
    """What :meth:`Filter.select` does, in terms that the native engine knows.

    Attributes:
        scheme: The name of one of the four resamplers.
        threshold: A series is resampled when ESS / N is below it, and at 1 always.
        tilts: The stages of any look-ahead.
        estimator: How a gradient passes through it. Without one, a gradient needs another engine.
    """

    scheme: str
    threshold: float
    tilts: tuple[Tilt, ...] = ()
    estimator: Estimator | None = None


class Filter(nn.Module):
    """The base of every filter. It runs :meth:`advance` over time, and is the bootstrap filter.

    A subclass overrides :meth:`select`, :meth:`mutate` or all of :meth:`advance`. It inherits
    batches, missing data, ragged lengths, online use, gradients, compilation and training. These
    methods must not branch on a tensor's value. A population's particles are a dict whose
    ``"state"`` is the model's state; any other entry is the filter's, and is resampled with it.

    Args:
        model: The state-space model.
        num_particles: N, for each series.
        checkpoint: Keep one cloud for this many steps and recompute the rest in ``backward``.
        compile: Use the fastest engine that can run the filter: the native one, else Inductor.
            ``"native"`` or ``"inductor"`` asks for one. ``result.engine`` says which ran, and why.
            A dict of ``torch.compile``'s arguments asks for Inductor with those.
        validate: Check the data, and report NaN and extinct series. Without it nothing is read
            back from the device.

    Attributes:
        keeps_lineage: Whether each particle descends from its ancestor's state as it was recorded.
            ``lag=`` and the cheaper smoothers need that.
    """

    keeps_lineage = True
    native_steps = NativeSteps

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        *,
        checkpoint: int | None = None,
        compile: CompileChoice = False,
        validate: bool = True,
    ) -> None:
        super().__init__()
        self.model = require_model(model)
        self.num_particles = arguments.count("num_particles", num_particles)
        self.checkpoint = None if checkpoint is None else arguments.count("checkpoint", checkpoint)
        self.compiler, self.validate = Compiler(compile), validate

    def select(self, population: Population, step: Step) -> tuple[Population, Tensor | None]:
        """The first half of a step, on the whole cloud: the parents, and their ancestors."""
        return resample_if_due(population, systematic, 0.5)[:2]

    def policy(self) -> Policy:
        """The same selection, for the native engine. A filter that changes it runs on Inductor."""
        return Policy("systematic", 0.5, (), Pathwise())

    def mutate(self, parents: dict[str, Tree], step: Step) -> Mutation:
        """The second half, on each particle alone. At t = 0, ``parents["state"]`` is ``None``."""
        state, term = step.draw(parents["state"])
        log_likelihood = step.log_likelihood(state)
        step.watch_density("the log-density from model.observation", log_likelihood)
        return Mutation({"state": step.absorb(state)}, plus(log_likelihood, term))

    def advance(
        self, population: Population | None, step: Step
    ) -> tuple[Population, Tensor, Tensor | None]:
        """The next population, log p̂(y_t | y_{<t}) ``(*batch)``, and any ancestors.

        ``population`` is ``None`` at the first step. The new weights must be normalised.
        """
        parents, ancestors = founders(step) if population is None else self.select(population, step)
        mutation = self.mutate(parents.particles, step)
        return *parents.move(mutation.particles).reweight(mutation.log_gain), ancestors

    def bind(self, series: Series, state: FilterState) -> Series:
        """Called before the loop, to refuse a model or to add ``features`` to ``series.rows``."""
        return series

    def moments(self, weights: Tensor, state: Tree) -> tuple[Tree, Tree]:
        """The mean and variance to report, from normalised weights (not logs) and the state."""
        return weighing.moments(weights, state)

    def forward(
        self,
        y: Data,
        inputs: Data = None,
        lengths: Data = None,
        history: bool = False,
        *,
        moments: bool = True,
        expectations: Mapping[str, Callable[[Tree], Tree]] | None = None,
        quantiles: Sequence[float] | None = None,
        lag: int | None = None,
        state: FilterState | None = None,
        progress: bool = False,
        errors: bool = False,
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
            errors: Give ``standard_error`` and ``mean_error``, from the genealogy of this one run.
                A ``state`` must then come from such a run too.
        """
        state = self.start() if state is None else require_state(state)
        if lag is not None and state.t:
            raise ValueError("lag= needs the whole series in one call. Leave out state=.")
        if lag is not None and not self.keeps_lineage:
            raise ValueError(
                "lag= follows each particle's parents, and this filter moves or blends them. Use "
                "history=True and smooth()."
            )
        series, levels = self.prepare(y, inputs, lengths, state=state), None
        if quantiles is not None:
            checked = [arguments.fraction("each of quantiles", float(q)) for q in quantiles]
            levels = series.rows.y.new_tensor(checked)
        lag = None if lag is None else arguments.count("lag", lag, 0)
        request = request_errors(self, state, Filter) if errors else None
        outputs = Outputs(moments, history, expectations, levels, lag, progress, request)
        result = self.run(series, state, outputs)
        if errors and self.validate:
            warn_of_doubt(doubt_of(result))
        if type(y) is Tensor and levels is None and series.rows.active is None:
            return result
        labels = read_labels(y, series, () if quantiles is None else checked)
        if labels is None:
            return result
        after = dataclasses.replace(result.state, dates=last_dates(labels, state.dates))
        return dataclasses.replace(result, labels=labels, state=after)

    def start(self) -> FilterState:
        """The state before any observation, for :meth:`step`."""
        return FilterState()

    def step(self, state: FilterState, y: Data, inputs: Data = None) -> FilterState:
        """The state after one more observation ``y`` ``(*batch, *event)``."""
        state = require_state(state)
        known = self.compiler.memo(self) if self.compiler.native and state.t else {}
        if (shortcut := known.get(Shortcut)) and (after := shortcut.step(state, y, inputs)):
            return after
        series = self.prepare(y, inputs, state=state, timed=False)
        result = self.run(series, state, Outputs(moments=False))
        if result.engine.name == "native" and not result.log_evidence.requires_grad:
            known[Shortcut] = Shortcut.after(self, series, result.state)
        return result.state

    def forecast(self, state: FilterState, steps: int, inputs: Data = None) -> Forecast:
        """Continue each particle of ``state`` for ``steps`` steps, with their covariates."""
        return continue_paths(self.model, require_state(state), steps, inputs, self.validate)

    def prepare(
        self,
        y: Data,
        inputs: Data = None,
        lengths: Data = None,
        *,
        state: FilterState | None = None,
        timed: bool = True,
    ) -> Series:
        """The data, checked against the model. Without ``timed`` they are one step's."""
        t, layout = (0, None) if state is None else (state.t, state.layout)
        memo, key = {}, None
        if layout is None and self.compiler.native and _are_plain(y, inputs, lengths):
            # Trying the model out takes longer than a small native run.
            given = tuple(
                (x.shape, x.dtype, getattr(x, "device", None)) for x in leaves((y, inputs))
            )
            names = tuple(inputs) if isinstance(inputs, dict) else None
            memo, key = self.compiler.memo(self), (given, names, t > 0, timed)
            layout = memo.get(key)
        with unvalidated() if layout is None else contextlib.nullcontext():
            series = prepare(
                self.model,
                y,
                inputs,
                lengths,
                validate=self.validate,
                start=t,
                timed=timed,
                layout=layout,
            )
        if self.validate and isinstance(self.model, ChecksData):
            self.model.require_data(series.rows, series.layout.batch)
        if (
            self.validate
            and timed
            and type(y) is not Tensor
            and not isinstance(self.model, Observed)
        ):
            warn_of_gaps((read_labels(y, series) or Labels()).timelines, series.rows.inputs)
        memo[key] = series.layout
        return series.resized(self.num_particles)

    def run(self, series: Series, state: FilterState, outputs: Outputs) -> FilterResult:
        """Filter prepared data, or a window of them, from ``state``."""
        _require_room(series.layout, series.steps, outputs)
        require_fit(state, series.layout.frame.shape, series.rows.active, self.validate)
        with unvalidated():
            series = self.bind(series, state)
            # No series reaches the steps after the longest, so the model is not called there.
            reached = series.window(0, series.longest()) if self.validate else series
            recorder = Recorder(self, series.layout, outputs)
            records = Records(recorder.digest)
            try:
                with progress_bar(outputs.progress, reached.steps, "step") as progress:
                    carry = scan(
                        recorder,
                        None if state.population is None else Carry(state.population),
                        reached.rows,
                        records,
                        compiler=self.compiler,
                        native=EitherSteps(self.native_steps(recorder, state.t)),
                        checkpoint=self.checkpoint,
                        progress=progress if outputs.progress else None,
                    )
            except (AttributeError, TypeError) as error:
                if series.rows.inputs is None and "NoneType" in str(error):
                    error.add_note("This call has no inputs. Pass inputs= if the model reads them.")
                raise
            finally:
                # Also if a later step has raised: an earlier NaN is then the likely cause.
                recorder.report(records, state.t)
            hidden = hidden_gradient(self.model, series.layout, reached.rows.inputs)
        return assemble(records, carry, series, state, outputs, hidden, self.keeps_lineage)

    def variant(self, **settings: object) -> Self:
        """A filter that shares this one's model and parameters, and differs in ``settings``.

        Those may be ``num_particles``, ``checkpoint``, ``compile`` and ``validate``, and for a
        :class:`~torch_hsmc.ParticleFilter` also ``model`` and ``proposal``. A
        :class:`~torch_hsmc.HomotopyFilter` cannot change ``compile``.
        """
        twin = copy.copy(self)
        twin._modules = dict(self._modules)
        if "compile" in settings:
            settings["compiler"] = Compiler(cast(CompileChoice, settings.pop("compile")))
        for name, value in settings.items():
            setattr(twin, name, self._setting(name, value))
        return twin

    def _setting(self, name: str, value: Any) -> object:
        """``value``, if a variant can take it as the attribute ``name``."""
        if name == "num_particles" or (name == "checkpoint" and value is not None):
            return arguments.count(name, value)
        if name not in ("checkpoint", "compiler", "validate"):
            kind = type(self).__name__
            raise ValueError(f"variant() cannot change {name}= of a {kind}. Build a new {kind}.")
        return value

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}"


def founders(step: Step) -> tuple[Population, None]:
    """The equally weighted parents of the first step, which have no state and no ancestors."""
    return Population({"state": None}, weighing.uniform_like(step.frame.zeros())), None


def _are_plain(y: Data, inputs: Data, lengths: Data) -> bool:
    """Whether the data's shapes alone say how they are laid out."""
    given = inputs.values() if isinstance(inputs, dict) else () if inputs is None else [inputs]
    return lengths is None and all(isinstance(x, (Tensor, np.ndarray)) for x in (y, *given))


def _require_room(layout: Layout, steps: int, outputs: Outputs) -> None:
    """Count only what a run is sure to hold at once. Memory that is not copied may be a view."""
    (size, *batch), state = layout.frame.shape, layout.state_size
    drawn = (part for part in layout.initial.values() if not is_deterministic(part))
    needs = {"": sum(math.prod(part.event_shape) for part in drawn) + 2}
    if outputs.lag is not None:
        needs[f"lag={outputs.lag} with "] = (outputs.lag + 1) * state
    if outputs.history:
        needs[f"history=True over {steps} steps with "] = steps * (state + 2)
    for option, each in needs.items():
        what = f"{option}num_particles={size} for a batch of shape {tuple(batch)}"
        require_memory(what, size * math.prod(batch) * each, *layout.frame[1:])
