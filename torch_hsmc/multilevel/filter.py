"""The multilevel particle filter."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

from ..core import arguments
from ..core.memory import require_memory
from ..core.tree import Tree
from ..engines.compiling import Compiler
from ..filters.results import FilterResult
from ..filters.state import FilterState
from ..gradients import Marginal, as_estimator
from ..gradients.base import Custom
from ..gradients.copying import Pathwise, Soft, StopGradient
from . import allocation
from .coupling import COUPLINGS
from .level import Settings
from .model import DiffusionModel
from .results import MultilevelResult, MultilevelState
from .run import Job, bind, combine, event_of, run_level, run_pilot
from .solver import as_level, is_milstein

Expectations = Mapping[str, Callable[[Tree], Tree]] | None


class MultilevelFilter(nn.Module):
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
        scheme: ``"euler"``, or ``"milstein"`` for scalar or diagonal noise.
        coarsest: The level at which N₀ particles run; the others follow it.
        ess_threshold: Resample a pair of filters when either's ESS / N is below this.
        gradient: ``"stop-gradient"``, which is consistent, ``"pathwise"``, ``"discounted"``,
            ``"soft"``, or an object; see :mod:`torch_hsmc.gradients`.
        checkpoint: Keep one cloud for this many steps and recompute the rest in ``backward``.
        compile: Compile the substeps, once for all levels.
        validate: Check the data, and report NaN and extinct series. Without it nothing is read
            back from the device.

    Example:
        >>> model, times = hsmc.multilevel.OrnsteinUhlenbeck(), [0.5, 1.0, 1.2, 2.0]
        >>> _, y = model.simulate(times)
        >>> result = hsmc.MultilevelFilter(model, [4000, 1000, 500, 250])(y, times=times)
        >>> result.log_evidence.backward()
    """

    def __init__(
        self,
        model: DiffusionModel,
        num_particles: Sequence[int],
        *,
        coupling: Any = "maximal",
        scheme: str = "euler",
        coarsest: int = 0,
        ess_threshold: float = 0.5,
        gradient: Any = "stop-gradient",
        checkpoint: int | None = None,
        compile: bool = False,
        validate: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(model, DiffusionModel):
            raise TypeError(
                f"model must be an instance of a DiffusionModel subclass, not {model!r}. For a "
                "StateSpaceModel, use ParticleFilter."
            )
        sizes = num_particles.tolist() if hasattr(num_particles, "tolist") else num_particles
        if not isinstance(sizes, Sequence) or not sizes:
            raise ValueError(
                f"num_particles must list N_0 … N_L, such as [4000, 1000, 250], not {sizes!r}."
            )
        self.model = model
        self.num_particles = tuple(arguments.count("each of num_particles", n) for n in sizes)
        self.coarsest = as_level("coarsest", coarsest)
        as_level("The finest level of num_particles", coarsest + len(sizes) - 1)
        self.coupling = arguments.choose("coupling", coupling, COUPLINGS)
        self.ess_threshold = arguments.fraction("ess_threshold", ess_threshold)
        self.checkpoint = None if checkpoint is None else arguments.count("checkpoint", checkpoint)
        self.validate = validate
        self._milstein, self._compiler = is_milstein(scheme), Compiler(compile)
        self._estimator = as_estimator(gradient)
        self._learned = gradient if isinstance(gradient, nn.Module) else None
        copies = isinstance(self._estimator, Pathwise | StopGradient | Soft | Custom)
        if not copies or isinstance(self._estimator, Marginal):
            raise ValueError(
                f"gradient={gradient!r} needs a transition density or cannot keep pairs "
                'together. Use "stop-gradient", "pathwise", "discounted" or "soft".'
            )

    @classmethod
    def for_error(
        cls,
        model: DiffusionModel,
        error: float,
        y: Any,
        times: Any,
        inputs: Any = None,
        lengths: Any = None,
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
        job = mlpf._prepare(y, times, inputs, lengths, expectations, mlpf.start())
        frame, event = job.series.layout.frame, event_of(job.series)
        series, state_bytes = math.prod(frame.shape[1:]), event.numel() * frame.dtype.itemsize
        limits = allocation.Limits(max_level, max_memory, series, state_bytes)
        limits.check_memory(error, [allocation.PILOT_RUNS * allocation.PILOT_PARTICLES])
        pilot = functools.partial(run_pilot, job)
        options["coarsest"], sizes = allocation.plan(error, pilot, options.get("coarsest"), limits)
        return cls(model, sizes, **options)

    def forward(
        self,
        y: Any,
        times: Any,
        inputs: Any = None,
        lengths: Any = None,
        *,
        expectations: Expectations = None,
        state: MultilevelState | None = None,
        progress: bool = False,
    ) -> MultilevelResult:
        """Filter a batch of series.

        Args:
            y: Observations ``(*batch, T, *event)``. NaN is missing.
            times: When they were made, ``(T,)`` or ``(*batch, T)``. They rise strictly, from
                ``model.initial_time`` or later.
            inputs: Covariates, for ``ctx.inputs``: ``(*batch, T, *event)`` or ``(T, *event)``.
            lengths: The number of steps in each series, ``(*batch)``. The rest is padding.
            expectations: Functions φ of the state whose filtered means are wanted, by name.
            state: Continue from this state. The evidence then includes its observations.
            progress: Show a progress bar for each level.
        """
        state = self.start() if state is None else state
        job = self._prepare(y, times, inputs, lengths, expectations, state)
        indices = range(len(self.num_particles))
        return combine(job, [self._run_level(job, index, state, progress) for index in indices])

    def start(self) -> MultilevelState:
        """The state before any observation, for :meth:`step`."""
        return MultilevelState()

    def step(
        self, state: MultilevelState, y: Any, time: Any, inputs: Any = None
    ) -> MultilevelState:
        """The state after one more observation ``y`` ``(*batch, *event)``, made at ``time``."""
        job = self._prepare(y, time, inputs, None, None, state, timed=False)
        levels = (self._run_level(job, index, state) for index in range(len(self.num_particles)))
        return MultilevelState(job.end, tuple(level.state for level in levels))

    def extra_repr(self) -> str:
        return f"num_particles={list(self.num_particles)}, coarsest={self.coarsest}"

    def _run_level(
        self, job: Job, index: int, state: MultilevelState, progress: bool = False
    ) -> FilterResult:
        before = state._levels[index] if state._levels else FilterState()
        return run_level(job, index, self.num_particles[index], before, progress)

    def _prepare(
        self,
        y: Any,
        times: Any,
        inputs: Any,
        lengths: Any,
        expectations: Expectations,
        state: MultilevelState,
        timed: bool = True,
    ) -> Job:
        if not isinstance(state, MultilevelState):
            raise TypeError(
                f"state must be a MultilevelState, not a {type(state).__name__}. Take it from "
                "start(), step(), result.state or MultilevelState.from_state_dict."
            )
        if state.t and len(state._levels) != len(self.num_particles):
            raise ValueError(
                f"The state has {len(state._levels)} levels, and this filter has "
                f"{len(self.num_particles)}. Continue with the filter that made it."
            )
        if not isinstance(expectations, Mapping | None):
            raise TypeError('Give each of the expectations a name: {"square": torch.square}.')
        options = {"milstein": self._milstein, "validate": self.validate, "timed": timed}
        still, solver, series, clock, end = bind(
            self.model, y, times, inputs, lengths, state, **options
        )
        event, frame = event_of(series), series.layout.frame
        particles = 2 * sum(self.num_particles) - self.num_particles[0]
        numbers = particles * math.prod(frame.shape[1:]) * (event.numel() + 1)
        what = f"num_particles={list(self.num_particles)} for a batch of shape {frame.shape[1:]}"
        require_memory(what, numbers, frame.device, frame.dtype)
        if self.coupling is COUPLINGS["sorted"] and event.numel() > 1:
            raise ValueError(
                f'coupling="sorted" needs a scalar state, and this one has event shape '
                f'{tuple(event)}. Use coupling="maximal".'
            )
        settings = Settings(
            model=still,
            solver=solver,
            coupling=self.coupling,
            threshold=self.ess_threshold,
            estimator=self._estimator,
            expectations=expectations or {},
            compiler=self._compiler,
            validate=self.validate,
            checkpoint=self.checkpoint,
        )
        return Job(settings, series, clock, end, self.coarsest)
