"""Diffusions that are observed at discrete times, and their discretisations."""

from collections.abc import Callable, Sequence

import torch
from pyro.distributions import Delta
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint

from ..core.devices import placement
from ..data.context import Context
from ..data.panel import read_times
from ..data.tables import Data
from ..laws.drawing import Frame
from ..laws.parts import Simulated, frame_of, resolve
from ..laws.placement import tensors_of
from ..models.base import StateSpaceModel
from ..models.clock import Clock
from ..models.continuous import Observed, Process, clock_for, emptied
from .inspection import inspect
from .solver import as_level, is_milstein


class DiffusionModel(Process):
    """dX = a(X, t)·dt + b(X, t)·dW, observed with noise at discrete times.

    Subclasses write four methods. They see ``x`` as ``(N, *batch, *event)``, where ``event`` is
    that of ``initial``. ``time`` is 0-dimensional if all series share their times, and otherwise
    broadcasts with ``x``; it is float64 unless both the times and ``x`` are float32.

    Attributes:
        support: Where the state lives, such as ``constraints.positive``. A substep that leaves it
            is put back just inside the bound.
        initial_time: The time at which the state has the law ``initial``.
        accumulators: The indices of components that are set to 0 after each observation time,
            whether or not that observation is missing.

    Example:
        >>> class Spring(hsmc.DiffusionModel):
        ...     def initial(self, ctx):
        ...         return dist.Normal(0.0, 1.0)
        ...     def drift(self, x, time):
        ...         return time.sin() - x
        ...     def diffusion(self, x, time):
        ...         return 0.5
        ...     def observation(self, x, ctx):
        ...         return dist.Normal(x, 0.3)
        >>> states, y = Spring().simulate([0.5, 0.8, 2.0])
    """

    support: Constraint = constraints.real

    def initial(self, ctx: Context) -> Distribution:
        """The law of the state at ``initial_time``. A ``Delta`` is a known start."""
        raise NotImplementedError(f"{type(self).__name__} must define initial(self, ctx).")

    def drift(self, x: Tensor, time: Tensor) -> Tensor:
        """a(x, t), which broadcasts to ``x``."""
        raise NotImplementedError(f"{type(self).__name__} must define drift(self, x, time).")

    def diffusion(self, x: Tensor, time: Tensor) -> Tensor:
        """b(x, t). Shaped like ``x``, a number or ``(D,)``, it is diagonal noise.

        For a vector state, ``(*x.shape, M)`` is a matrix that mixes M Brownian motions, and so is
        a ``(D, M)`` or ``(*batch, D, M)`` that does not depend on ``x``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define diffusion(self, x, time).")

    def at_level(self, level: int, times: Data, *, scheme: str = "euler") -> StateSpaceModel:
        """The state-space model that takes 2^level substeps up to each of ``times``.

        It shares this model's parameters. Its transition can be drawn from, but has no density.

        Args:
            level: From 0 to 20.
            times: ``(T,)`` or ``(*batch, T)``, rising from ``initial_time``. They may go on past
                the data, for forecasts. A short series is padded with NaN, where no time passes.
            scheme: ``"euler"``, or ``"milstein"`` for scalar or diagonal noise.
        """
        return Discretised(
            self, as_level("level", level), clock_for(self, times), is_milstein(scheme)
        )

    def simulate(
        self, times: Data, batch_shape: Sequence[int] = (), inputs: Data = None, *, level: int = 8
    ) -> tuple[Tensor, Tensor]:
        """Draw states and observations ``(*batch, T, *event)`` at ``times``, on a fine grid."""
        times = read_times(times)
        return self.at_level(level, times).simulate(times.shape[-1], batch_shape, inputs)


class Discretised(Observed):
    """What :meth:`DiffusionModel.at_level` gives. Its x₀ is the state at the first time."""

    model: DiffusionModel

    def __init__(self, model: DiffusionModel, level: int, clock: Clock, milstein: bool) -> None:
        super().__init__(model, clock)
        self.level, self.milstein = level, milstein
        self.update = model.update  # type: ignore[method-assign]

    def initial(self, ctx: Context) -> Distribution:
        law = start_law(self.model, ctx)
        device, dtype = placement(self)
        frame = Frame((1,), device, torch.promote_types(dtype, frame_of(law).dtype))
        law = resolve(law, {}, frame)
        batch = _with_times(tuple(law.batch_shape), self.clock)
        x = frame.zeros().new_ones((1, *batch, *law.event_shape))
        return self._solution(law, x, ctx, spare=1)

    def transition(self, x: Tensor, ctx: Context) -> Distribution:
        start = self.model.initial(ctx._replace(t=torch.zeros_like(ctx.t)))
        dims = len(start.event_shape)
        origin = Delta(emptied(self.model, x, dims), event_dim=dims)
        return self._solution(origin, x, ctx, spare=0)

    def observation(self, x: Tensor, ctx: Context) -> Distribution:
        return self.model.observation(x, ctx)

    def extra_repr(self) -> str:
        return f"level={self.level}"

    def _solution(self, origin: Distribution, x: Tensor, ctx: Context, spare: int) -> Distribution:
        """``x`` stands for draws from ``origin``, and has ``spare`` more leading dimensions."""
        clock = Clock(*(self.at(table, ctx.t) for table in self.clock))
        dims = len(origin.event_shape)
        solver, shape = inspect(self.model, x, clock.start, dims, self.milstein)

        def solve(drawn: Tensor) -> Tensor:
            if spare and drawn.dim() >= x.dim():  # One stand-in particle hides some wrong shapes.
                inspect(self.model, drawn, clock.start, dims, self.milstein)
            return solver.solve((drawn,), clock, self.level)[0]

        first = spare if len(shape) == x.dim() and shape[0] == 1 else 0
        return Solution(origin, shape[first : len(shape) - dims], solve)


class Solution(Simulated):
    """The law of ``solve(x)``, for x drawn from ``origin``."""

    arg_constraints: dict[str, Constraint] = {}  # noqa: RUF012
    has_rsample = True

    def __init__(
        self, origin: Distribution, batch_shape: Sequence[int], solve: Callable[[Tensor], Tensor]
    ) -> None:
        self.origin, self.solve = origin, solve
        super().__init__(torch.Size(batch_shape), origin.event_shape, validate_args=False)

    @property
    def support(self) -> Constraint | None:
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "Solution":
        return Solution(self.origin, batch_shape, self.solve)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        origin = self.origin.expand(self.batch_shape)
        draw = origin.rsample if origin.has_rsample else origin.sample
        x = draw(torch.Size(sample_shape))
        return self.solve(x if x.is_floating_point() else x.to(frame_of(origin).dtype))

    def log_prob(self, value: Tensor) -> Tensor:
        raise NotImplementedError(
            "A discretised diffusion can be simulated, but has no transition density. Filter it "
            'with the bootstrap ParticleFilter: no proposal, smoother or gradient="marginal".'
        )


def start_law(model: DiffusionModel, ctx: Context) -> Distribution:
    """``model.initial``, if a diffusion can start from it."""
    law = model.initial(ctx)
    if not isinstance(law, Distribution):
        raise TypeError(
            f"model.initial of a DiffusionModel must return one distribution, not a "
            f"{type(law).__name__}. For a known start, return pyro.distributions.Delta(value); "
            "for several components, use one vector."
        )
    learned = torch.is_grad_enabled() and any(t.requires_grad for t in tensors_of(law))
    if learned and not law.has_rsample:
        raise ValueError(
            f"model.initial gives a {type(law).__name__}, which has no rsample, so its parameters "
            "would get no gradient. Detach them, or use a distribution with rsample."
        )
    return law


def _with_times(batch: tuple[int, ...], clock: Clock) -> torch.Size:
    try:
        return torch.broadcast_shapes(batch, clock.span.shape[1:])
    except RuntimeError:
        raise ValueError(
            f"times has batch shape {tuple(clock.span.shape[1:])}, but model.initial has {batch}. "
            "Give times the shape (T,) or (*batch, T)."
        ) from None
