"""Models whose transition is a simulation, in substeps between the observation times."""

import math
from collections.abc import Sequence

import torch
from pyro.distributions import Delta
from torch import Tensor
from torch.distributions import Distribution

from ..core.devices import wide_dtype
from ..core.tracing import tracing
from ..core.tree import Tree, align, leaves, select
from ..data.context import Context, draws_of
from ..data.panel import read_times
from ..data.series import ChecksData, Row
from ..data.tables import Data
from ..engines.substeps import in_stretches
from ..laws.parts import Law, parts_of, plus, whole_of
from .base import StateSpaceModel
from .clock import Clock
from .continuous import Observed, Process, accumulators_of, clock_for, emptied
from .rehearsal import rehearse

SUBSTEP_LIMIT = 2**24
_TRACED = 64  # A compiled step holds a copy of each substep.


class SimulatorModel(Process):
    """A process that is given by how to simulate a short step of it, and has no density.

    Subclasses write ``initial``, ``step`` and ``observation``. An interval of length Δ between two
    observations is cut into ⌈Δ / max_step⌉ equal substeps. The state is a tensor or a dict of
    them, ``(N, *batch, *event)``. In every method ``ctx.time`` is the time, in float64; it is
    ``(*batch)`` if the series have times of their own. Reference: King, Nguyen and Ionides (2016),
    *Statistical inference for partially observed Markov processes via the R package pomp*.

    Attributes:
        max_step: The longest substep. By default each interval is one.
        initial_time: The time at which the state has the law ``initial``.
        accumulators: What is set to 0 after each observation time, whether or not that
            observation is missing: parts of a dict state by name, or components of a vector by
            index. A part that ``initial`` leaves out starts as a scalar 0.

    Example:
        >>> class Deaths(hsmc.SimulatorModel):
        ...     max_step, accumulators = 0.25, ("dead",)
        ...     def initial(self, ctx):
        ...         return {"alive": dist.Poisson(50.0)}
        ...     def step(self, x, ctx):
        ...         dying = ctx.sample(dist.Binomial(x["alive"], -torch.expm1(-0.3 * ctx.dt)))
        ...         return {"alive": x["alive"] - dying, "dead": x["dead"] + dying}
        ...     def observation(self, x, ctx):
        ...         return dist.Poisson(x["dead"] + 0.1)
        >>> model = Deaths().at_times([1.0, 1.5, 4.0])
        >>> result = hsmc.ParticleFilter(model, 500)([12, 6, 18])
    """

    max_step: float = math.inf

    def initial(self, ctx: Context) -> Law:
        """The law of the state at ``initial_time``, as for a :class:`StateSpaceModel`."""
        raise NotImplementedError(f"{type(self).__name__} must define initial(self, ctx).")

    def step(self, x: Tree, ctx: Context) -> Tree:
        """The state at ``ctx.time + ctx.dt``, from ``x`` at ``ctx.time``. Draw by ``ctx.sample``.

        ``ctx.t`` and ``ctx.inputs`` are those of the next observation.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(self, x, ctx).")

    def at_times(self, times: Data) -> StateSpaceModel:
        """The state-space model that is observed at ``times``. It shares this one's parameters.

        Args:
            times: ``(T,)`` or ``(*batch, T)``, rising from ``initial_time``. They may go on past
                the data, for forecasts and online use. A short series is padded with NaN.
        """
        return Simulation(self, clock_for(self, times))

    def simulate(
        self, times: Data, batch_shape: Sequence[int] = (), inputs: Data = None
    ) -> tuple[Tree, Tensor]:
        """Draw states and observations ``(*batch, T, *event)`` at ``times``.

        What is drawn where a short series is padded has no meaning.
        """
        found = read_times(times)
        return self.at_times(found).simulate(found.shape[-1], batch_shape, inputs)


class Simulation(Observed, ChecksData):
    """What :meth:`SimulatorModel.at_times` gives. Each law is the point that was simulated."""

    model: SimulatorModel
    counts: Tensor
    method_names = ("initial or model.step", "step")

    def __init__(self, model: SimulatorModel, clock: Clock) -> None:
        super().__init__(model, clock)
        counts = _substeps(clock, model.max_step)
        self.register_buffer("counts", counts.to(self.clock.span.device), persistent=False)
        by_time = counts.reshape(len(counts), -1)
        self.most: list[int] = by_time.amax(1).tolist()
        self.fewest: list[int] = by_time.amin(1).tolist()

    def initial(self, ctx: Context) -> Law:
        draws = draws_of(ctx)
        start = self.at(self.clock.start, ctx.t).to(wide_dtype(ctx.t.device))
        x: dict[str, Tensor] = {}
        law = self.model.initial(ctx._replace(time=start))
        for name, part in parts_of(law).items():
            x[name] = draws.sample(
                part if isinstance(part, Distribution) or not callable(part) else part(dict(x))
            )
        named = accumulators_of(self.model) if isinstance(law, dict) else ()
        implied = [name for name in named if isinstance(name, str) and name not in x]
        x |= {name: draws.frame.zeros() for name in implied}
        return self._simulated(whole_of(x), ctx, self.most[:1], self.fewest[:1], implied)

    def transition(self, x: Tree, ctx: Context) -> Law:
        event_dims = leaves(x)[0].dim() - len(draws_of(ctx).frame.shape)
        return self._simulated(
            emptied(self.model, x, event_dims), ctx, self.most[1:], self.fewest[1:]
        )

    def observation(self, x: Tree, ctx: Context) -> Distribution:
        return self.model.observation(x, self._at_end(ctx))

    @property
    def update(self) -> Tree:  # type: ignore[override]
        """The model's own, which is told the time too."""
        own = self.model.update
        return own if hasattr(own, "is_identity") else self._update

    def _update(self, x: Tree, y: Tensor, ctx: Context) -> Tree:
        return self.model.update(x, y, self._at_end(ctx))

    @property
    def takes_any_data(self) -> bool:
        """Whether all its series share their times, so that none has padding."""
        return self.counts.dim() == 1

    def require_data(self, rows: Row, batch: Sequence[int]) -> None:
        """Refuse an observation where a series' times are padding. It reads back."""
        if rows.t.is_meta:
            return
        if not rows.t.is_cpu and int(rows.t[-1]) >= len(self.most):
            raise self.too_few_times(len(self.most))
        if not any(n == 0 for n in self.fewest[1:]):
            return
        observed = (
            torch.ones_like(rows.y, dtype=torch.bool) if rows.observed is None else rows.observed
        )
        for t, seen in zip(rows.t.tolist(), observed, strict=True):
            if 0 < t < len(self.fewest) and not self.fewest[t]:
                ended = (self.counts[t] == 0).to(seen.device).expand(batch)
                if (seen & align(ended, seen)).any():
                    raise ValueError(
                        f"y has a value at step {t} of a series whose times end before that. Give "
                        "a time for each observation, or pass lengths= to mark the padding."
                    )

    def _at_end(self, ctx: Context) -> Context:
        span = self.at(self.clock.span, ctx.t)
        return ctx._replace(time=self.at(self.clock.start, ctx.t) + span, dt=span)

    def _simulated(
        self, x: Tree, ctx: Context, most: list[int], fewest: list[int], implied: Sequence[str] = ()
    ) -> Law:
        """The law of ``x`` after interval ``ctx.t``, of ``fewest`` to ``most`` substeps."""
        draws = draws_of(ctx)
        frame, wide = draws.frame, wide_dtype(ctx.t.device)
        start, span, counts = (self.at(table, ctx.t) for table in (*self.clock, self.counts))
        longest, shortest = max(most, default=0), min(fewest, default=0)
        if torch.compiler.is_compiling() and longest > _TRACED:
            raise NotImplementedError(
                f"More than {_TRACED} substeps in an interval do not compile."
            )
        trace = tracing()
        if (
            longest > shortest
            and trace is None
            and not torch.compiler.is_compiling()
            and not ctx.t.is_meta
        ):
            t = min(int(ctx.t), len(self.most) - 1)
            longest, shortest = self.most[t], self.fewest[t]
        # A series that has finished its interval repeats its first substep, to no effect.
        dt = torch.where(counts > 0, span / counts.clamp(min=1), min(self.model.max_step, 1.0))
        start, narrow = start.to(wide), dt.to(frame.dtype)

        def run(carry: Tree, first: int, count: int) -> Tree:
            state, term = carry["state"], carry["term"]
            for index in range(first, first + count):
                own, moving = draws.afresh(), None if index < shortest else index < counts
                time = start + dt * (index if moving is None else index * moving)
                moved = self._substep(state, ctx._replace(time=time, dt=narrow, draws=own))
                if moving is not None:
                    moved = select(moving.expand(frame.shape), moved, state)
                    own.term = None if own.term is None else own.term.where(moving, 0.0)
                state, term = moved, plus(term, own.term)
            return {"state": state, "term": term}

        def turn(carry: Tree, index: Tensor) -> Tree:
            own, time = draws.afresh(), start + dt * (index * (index < counts))
            moved = self._substep(carry["state"], ctx._replace(time=time, dt=narrow, draws=own))
            return {"state": moved, "term": plus(carry["term"], own.term)}

        # A trial takes a substep even where none is due, since its parameters may be a batch.
        draws.require_fit(counts.shape, "at_times")
        if draws.trial:
            rehearse(self._substep, x, ctx._replace(time=start, dt=narrow), implied)
        if trace is not None:
            found = trace.repeat(turn, {"state": x, "term": frame.zeros()}, counts, longest)
        else:
            found = in_stretches(run, {"state": x, "term": None}, 0, 2 if draws.trial else longest)
        draws.add(found["term"])
        parts = parts_of(found["state"]).items()
        rank = len(frame.shape)
        return whole_of({name: Delta(part, event_dim=part.dim() - rank) for name, part in parts})

    def _substep(self, x: Tree, ctx: Context) -> Tree:
        """``model.step``, with each part in the shape and the dtype that it had."""
        # A copy, since a step that fills the dict in must not change a stored state.
        before, after = (
            parts_of(x),
            parts_of(self.model.step(dict(x) if isinstance(x, dict) else x, ctx)),
        )
        if set(after) != set(before) or not all(isinstance(p, Tensor) for p in after.values()):
            found = {name: type(part).__name__ for name, part in after.items()}
            raise TypeError(
                f"model.step must return tensors in the structure of x, with the parts "
                f"{list(before)} ('' is a plain tensor), but gave {found}. Return the new state "
                "itself, and draw from a distribution with ctx.sample."
            )
        draws, kept = draws_of(ctx), {}
        for name, old in before.items():
            new, events = after[name], old.dim() - len(draws.frame.shape)
            if new.shape != old.shape:
                source = f"model.step[{name!r}]" if name else "model.step"
                if name in accumulators_of(self.model):
                    source += ", an accumulator that is a scalar unless model.initial gives it,"
                draws.require_fit(new.shape[: max(new.dim() - events, 0)], source)
                new = new.expand(old.shape)
            if new.is_floating_point() and not old.is_floating_point():
                raise TypeError(
                    f"model.step turned the integers of {name or 'x'!r} into floats. Start them as "
                    "floats in model.initial, such as Delta(torch.tensor(10.0)), or call .long()."
                )
            kept[name] = new.to(old.dtype)
        return whole_of(kept)


def _substeps(clock: Clock, max_step: float) -> Tensor:
    """⌈span / max_step⌉ for each interval, on the CPU. The rounding of the times adds none."""
    if not max_step > 0:
        raise ValueError(f"model.max_step must be above 0, not {max_step}.")
    start, span = clock.start.cpu(), clock.span.cpu().double()
    ratio = span / max_step
    rounding = 2 * torch.finfo(start.dtype).eps * (start.abs().double() + span) / max_step
    counts = (ratio - (rounding + 1e-6 * ratio).clamp(max=0.25)).ceil().clamp(min=1) * (span > 0)
    if counts.max() > SUBSTEP_LIMIT:
        raise ValueError(
            f"An interval of {span.max():g} needs {counts.max():.3g} substeps of max_step="
            f"{max_step:g}. Raise max_step, or set initial_time near the first observation."
        )
    return counts.long()
