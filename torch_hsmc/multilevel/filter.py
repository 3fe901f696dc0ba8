"""The multilevel particle filter."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..core import arguments
from ..core.faults import NumericalError
from ..core.memory import require_memory
from ..core.selection import Copier, Resampler
from ..core.tree import Tree, tree_map
from ..data.labels import read_labels
from ..data.panel import read_panel, read_times
from ..data.series import Series, frame_for
from ..data.tables import Data
from ..engines.compiling import CompileChoice
from ..filters.base import Filter
from ..filters.collapse import lost_scale, warn_of_doubt
from ..filters.errors import ErrorRequest, genealogy_of
from ..filters.native import programs_of
from ..filters.recording import Outputs
from ..filters.results import FilterResult, continue_paths
from ..filters.state import FilterState
from ..gradients import Estimator, as_estimator
from ..gradients.base import Custom
from ..models.clock import as_times, intervals
from ..resampling import RESAMPLERS
from . import allocation
from .coupling import COUPLINGS, Coupling
from .level import LevelFilter, Settings
from .model import DiffusionModel, Discretised
from .results import MORE_AT_EVERY_LEVEL, MultilevelForecast, MultilevelResult, MultilevelState
from .run import at_rest, combine, event_of, pilot_estimates, prepare_timed, solver_for, time_first
from .solver import as_level, is_milstein

Expectations = Mapping[str, Callable[[Tree], Tree]] | None


class MultilevelFilter(Filter):
    """A particle filter for diffusions that spends most of its particles on coarse grids.

    With η_ℓ the filter that takes 2^ℓ substeps between observations, η_L(φ) is estimated as
    η₀(φ) + Σ [η_ℓ(φ) − η_{ℓ−1}(φ)]. Each difference comes from N_ℓ pairs of particles that share
    a Brownian path and are resampled together, so it needs few. Reference: Jasra, Kamatani, Law
    and Zhou (2017), *Multilevel particle filters*.

    Args:
        model: The diffusion.
        num_particles: N₀ … N_L, for each series. See also :meth:`for_error`.
        coupling: ``"maximal"``, ``"sorted"`` for a scalar state, or a function from the fine and
            the coarse ``Population`` to their two tensors of ancestors.
        resampler: For the coarsest level, as for :class:`ParticleFilter`. Pairs use ``coupling``.
        scheme: ``"euler"``, or ``"milstein"`` for scalar or diagonal noise.
        coarsest: The level at which N₀ particles run; the others follow it.
        ess_threshold: Resample a pair of filters when either's ESS / N is below this.
        gradient: ``"stop-gradient"``, which is consistent, ``"pathwise"``, ``"discounted"``,
            ``"soft"``, or an object; see :mod:`torch_hsmc.gradients`.
        compile: Compile the substeps, once for all levels.

    The other arguments are those of :class:`Filter`.

    Example:
        >>> model, times = hsmc.multilevel.OrnsteinUhlenbeck(), [0.5, 1.0, 1.2, 2.0]
        >>> _, y = model.simulate(times)
        >>> result = hsmc.MultilevelFilter(model, [4000, 1000, 500, 250])(y, times=times)
        >>> result.log_evidence.backward()
    """

    model: DiffusionModel  # type: ignore[assignment]
    num_particles: tuple[int, ...]  # type: ignore[assignment]

    def __init__(
        self,
        model: DiffusionModel,
        num_particles: Sequence[int],
        *,
        coupling: str | Coupling = "maximal",
        scheme: str = "euler",
        coarsest: int = 0,
        ess_threshold: float = 0.5,
        gradient: str | Estimator | Copier = "stop-gradient",
        checkpoint: int | None = None,
        compile: CompileChoice = False,
        validate: bool = True,
        resampler: str | Resampler = "systematic",
    ) -> None:
        if not isinstance(model, DiffusionModel):
            raise TypeError(
                f"model must be an instance of a DiffusionModel subclass, not {model!r}. For a "
                "StateSpaceModel, use ParticleFilter."
            )
        self.milstein = is_milstein(scheme)
        super().__init__(
            at_rest(model, self.milstein),
            1,
            checkpoint=checkpoint,
            compile=compile,
            validate=validate,
        )
        self.model = model
        self.coarsest = as_level("coarsest", coarsest)
        self.num_particles = self._sizes(num_particles)
        self.coupling = arguments.choose("coupling", coupling, COUPLINGS)
        self.ess_threshold = arguments.fraction("ess_threshold", ess_threshold)
        self.resampler = arguments.choose("resampler", resampler, RESAMPLERS)
        self.estimator = as_estimator(gradient)
        self._learned = gradient if isinstance(gradient, nn.Module) else None
        blends = self.estimator.moves_particles and not isinstance(self.estimator, Custom)
        if blends or self.estimator.scores_transition:
            raise ValueError(
                f"gradient={gradient!r} needs a transition density or cannot keep pairs "
                'together. Use "stop-gradient", "pathwise", "discounted" or "soft".'
            )

    def _sizes(self, num_particles: Tree) -> tuple[int, ...]:
        sizes = num_particles.tolist() if hasattr(num_particles, "tolist") else num_particles
        if not isinstance(sizes, Sequence) or not sizes:
            raise ValueError(
                f"num_particles must list N_0 … N_L, such as [4000, 1000, 250], not {sizes!r}."
            )
        as_level("The finest level of num_particles", self.coarsest + len(sizes) - 1)
        return tuple(arguments.count("each of num_particles", n) for n in sizes)

    def _setting(self, name: str, value: Tree) -> object:
        return self._sizes(value) if name == "num_particles" else super()._setting(name, value)

    @classmethod
    def for_error(
        cls,
        model: DiffusionModel,
        error: float,
        y: Data,
        times: Data,
        inputs: Data = None,
        lengths: Data = None,
        *,
        expectations: Expectations = None,
        max_level: int = allocation.MAX_LEVEL,
        max_memory: float = allocation.MAX_MEMORY,
        **options: Any,
    ) -> "MultilevelFilter":
        """A filter whose levels and particles a pilot run on these data chose to reach ``error``.

        Args:
            error: ε, the root-mean-square error over time, bias included, of the worst component
                and series of ``mean``; or of ``expectations``, if they are given.
            max_level: Refuse a request that needs a finer level.
            max_memory: Refuse one that needs more bytes, without gradients.
            options: Passed to the constructor. Without ``coarsest``, the fastest one is chosen.
        """
        error, mlpf = arguments.positive("error", error), cls(model, [1], **options)
        series = mlpf.prepare(y, times, inputs, lengths)
        frame, repeated = series.layout.frame, series.repeated(allocation.PILOT_RUNS)
        state_bytes = event_of(series).numel() * frame.dtype.itemsize
        limits = allocation.Limits(max_level, max_memory, math.prod(frame.shape[1:]), state_bytes)
        limits.check_memory(error, [allocation.PILOT_RUNS * allocation.PILOT_PARTICLES])

        @torch.no_grad()
        def pilot(index: int) -> Tensor:
            sizes = (allocation.PILOT_PARTICLES,) * (index + 1)
            small = mlpf.variant(num_particles=sizes, compile=False)
            run = small.run_level(index, repeated, mlpf.start(), Outputs(expectations=expectations))
            return pilot_estimates(run, repeated)

        options["coarsest"], sizes = allocation.plan(error, pilot, options.get("coarsest"), limits)
        return cls(model, sizes, **options)

    def forward(  # type: ignore[override]
        self,
        y: Data,
        times: Data,
        inputs: Data = None,
        lengths: Data = None,
        *,
        expectations: Expectations = None,
        state: MultilevelState | None = None,
        progress: bool = False,
        moments: bool = True,
        errors: bool = False,
    ) -> MultilevelResult:
        """Filter a batch of series.

        Args:
            y: Observations ``(*batch, T, *event)``. NaN is missing.
            times: When they were made, ``(T,)`` or ``(*batch, T)``. They rise strictly, from
                ``model.initial_time`` or later.
            inputs: Covariates, for ``ctx.inputs``: ``(*batch, T, *event)`` or ``(T, *event)``.
            lengths: The number of steps in each series, ``(*batch)``. The rest is padding.
            moments: Give ``mean`` and ``variance``.
            expectations: Functions φ of the state whose filtered means are wanted, by name.
            state: Continue from this state. The evidence then includes its observations.
            progress: Show a progress bar for each level.
            errors: Give ``log_evidence_error``. A ``state`` must then come from such a run too.
        """
        state = self.start() if state is None else state
        series = self.prepare(y, times, inputs, lengths, state=state)
        request = ErrorRequest() if errors else None
        outputs = Outputs(moments, expectations=expectations, progress=progress, errors=request)
        result = self.run(series, state, outputs)
        if self.validate and errors:
            unseen = [
                level.genealogy.unseen_variance(level.log_weights)[0]
                for level in result.state.levels
                if level.genealogy is not None
            ]
            warn_of_doubt(lost_scale(torch.stack(unseen).sum(0), MORE_AT_EVERY_LEVEL))
        if type(y) is Tensor and series.rows.active is None:
            return result
        return dataclasses.replace(result, labels=read_labels(y, series))

    def start(self) -> MultilevelState:  # type: ignore[override]
        """The state before any observation, for :meth:`step`."""
        return MultilevelState()

    def step(  # type: ignore[override]
        self, state: MultilevelState, y: Data, time: Data, inputs: Data = None
    ) -> MultilevelState:
        """The state after one more observation ``y`` ``(*batch, *event)``, made at ``time``."""
        series = self.prepare(y, time, inputs, state=state, timed=False)
        return self.run(series, state, Outputs(moments=False)).state

    def forecast(  # type: ignore[override]
        self, state: MultilevelState, times: Data, inputs: Data = None
    ) -> MultilevelForecast:
        """Continue ``state`` to later ``times``, ``(steps,)`` or ``(*batch, steps)``."""
        self._require_state(state)
        batch, times, finest = state.log_evidence.shape, read_times(times), state.levels[-1]
        if times.dim() == 0:
            raise ValueError(f"forecast takes the future times, such as [6.0, 7.0], not {times}.")
        assert finest.population is not None
        fine = tree_map(lambda leaf: leaf[:, 0], finest.population)
        steps, device = times.shape[-1], fine.log_weights.device
        ahead = time_first(as_times(times, device), steps, batch, timed=True)
        clock, _ = intervals(ahead, self.model.initial_time, state.time, None, self.validate)
        # The model finds a step's interval by its index, so the past needs places too.
        clock = tree_map(
            lambda leaf: torch.cat([leaf[:1].expand(state.t, *leaf.shape[1:]), leaf]), clock
        )
        model = Discretised(self.model, self.coarsest + len(state.levels) - 1, clock, self.milstein)
        alone = FilterState(state.t, fine, state.log_evidence, ended=finest.ended)
        paths = continue_paths(model, alone, steps, inputs, self.validate)
        unseen = torch.full_like(paths.observations[0], math.nan, dtype=fine.log_weights.dtype)
        result = self.forward(unseen, times, inputs, state=state)
        return MultilevelForecast(result.mean, result.variance, result.standard_error, *paths)

    def prepare(  # type: ignore[override]
        self,
        y: Data,
        times: Data,
        inputs: Data = None,
        lengths: Data = None,
        *,
        state: MultilevelState | None = None,
        timed: bool = True,
    ) -> Series:
        """The data and their times, checked against the model."""
        state = self.start() if state is None else self._require_state(state)
        panel = read_panel(y, inputs, lengths, times, timed)
        unstepped, frame = at_rest(self.model, self.milstein), frame_for(self.model, y)
        series = prepare_timed(unstepped, panel, frame, state, self.validate, timed)
        event, (shape, *where) = event_of(series), series.layout.frame
        particles = 2 * sum(self.num_particles) - self.num_particles[0]
        what = f"num_particles={list(self.num_particles)} for a batch of shape {shape[1:]}"
        require_memory(what, particles * math.prod(shape[1:]) * (event.numel() + 1), *where)  # type: ignore[arg-type]
        if self.coupling is COUPLINGS["sorted"] and event.numel() > 1:
            raise ValueError(
                f'coupling="sorted" needs a scalar state, and this one has event shape '
                f'{tuple(event)}. Use coupling="maximal".'
            )
        return series

    def run(  # type: ignore[override]
        self, series: Series, state: MultilevelState, outputs: Outputs
    ) -> MultilevelResult:
        """Run every level on prepared data, or on a window of them, from ``state``."""
        levels = [self.run_level(i, series, state, outputs) for i in range(len(self.num_particles))]
        return combine(series, levels, self.coarsest)

    def run_level(
        self, index: int, series: Series, state: MultilevelState, outputs: Outputs
    ) -> FilterResult:
        """Term ``index`` of the sum, on its own. Its first batch dimension is (fine, coarse)."""
        size, level = self.num_particles[index], self.coarsest + index
        solver, wanted = solver_for(self.model, series, self.milstein), outputs.expectations or {}
        settings = Settings(
            self.model,
            solver,
            self.coupling,
            self.resampler,
            index > 0,
            self.ess_threshold,
            self.estimator,
            wanted,
            self.compiler,
            programs_of(self, outputs, index) if self.compiler.native else {},
        )
        alone = LevelFilter(at_rest(self.model, self.milstein), size, level, settings)
        alone = alone.variant(checkpoint=self.checkpoint, validate=self.validate)
        before = state.levels[index] if state.levels else FilterState()
        if outputs.errors is not None:
            outputs = outputs._replace(errors=ErrorRequest(genealogy_of(before), paired=True))
        try:
            return alone.run(series.repeated(2 if index else 1).resized(size), before, outputs)
        except NumericalError as error:
            error.add_note(
                f"This was at level {level}. If a long substep leaves the state's domain, set "
                "model.support; if it is unstable, raise coarsest=."
            )
            raise

    def extra_repr(self) -> str:
        return f"num_particles={list(self.num_particles)}, coarsest={self.coarsest}"

    def _require_state(self, state: object) -> MultilevelState:
        if not isinstance(state, MultilevelState):
            raise TypeError(
                f"state must be a MultilevelState, not a {type(state).__name__}. Take it from "
                "start(), step(), result.state or MultilevelState.from_state_dict."
            )
        if state.t and len(state.levels) != len(self.num_particles):
            raise ValueError(
                f"The state has {len(state.levels)} levels, and this filter has "
                f"{len(self.num_particles)}. Continue with the filter that made it."
            )
        return state
