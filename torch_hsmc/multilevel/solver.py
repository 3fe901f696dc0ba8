"""Solving dX = a(X, t)·dt + b(X, t)·dW over one interval, alone or as a fine and coarse pair.

Reference: Kloeden and Platen (1992), *Numerical solution of stochastic differential equations*,
sections 10.2 (Euler–Maruyama) and 11.1 (Milstein without derivatives).
"""

from typing import NamedTuple, Protocol, cast

import torch
from torch import Tensor
from torch.distributions import constraints
from torch.distributions.constraints import Constraint

from ..core import arguments
from ..core.cloud import times as matrix_times
from ..core.tracing import tracing
from ..engines.compiling import Compiler
from ..engines.substeps import UNROLLED, in_stretches
from ..laws.supports import ends_of, innermost
from ..models.clock import Clock

LEVEL_LIMIT = 20
"""The finest level of any model or filter: about a million substeps an interval."""

_BLOCK = 8  # Substeps whose noise is drawn at once, and which are compiled as one.
_CACHED = 2**15  # For a larger cloud, a block of noise would no longer fit in the cache.

Clouds = tuple[Tensor, ...]


def as_level(argument: str, level: int) -> int:
    """``level`` as an int from 0 to ``LEVEL_LIMIT``."""
    if arguments.count(argument, level, 0) > LEVEL_LIMIT:
        raise ValueError(
            f"{argument} is {level}, which means 2^{level} substeps between two observations. The "
            f"limit is level {LEVEL_LIMIT}: use fewer levels."
        )
    return int(level)


def is_milstein(scheme: str) -> bool:
    """Whether ``scheme`` names Milstein's scheme rather than Euler–Maruyama."""
    if scheme not in ("euler", "milstein"):
        raise ValueError(f'scheme={scheme!r} is not known. Use "euler" or "milstein".')
    return scheme == "milstein"


def coefficient(value: Tensor | float, x: Tensor) -> Tensor:
    """What ``drift`` or ``diffusion`` returned, in the dtype of ``x``."""
    if isinstance(value, Tensor):
        return value if value.dtype == x.dtype else value.to(x.dtype)
    return x.new_full((), value)


def against(moment: Tensor, x: Tensor, event_dims: int) -> Tensor:
    """A ``(*batch)`` tensor with the rank of ``x``. One that all series share stays 0-d."""
    if not moment.dim():
        return moment
    leading = x.dim() - event_dims - moment.dim()
    return moment.reshape((1,) * leading + tuple(moment.shape) + (1,) * event_dims)


class Coefficients(Protocol):
    """What a scheme needs of a diffusion."""

    support: Constraint

    def drift(self, x: Tensor, time: Tensor) -> Tensor: ...
    def diffusion(self, x: Tensor, time: Tensor) -> Tensor: ...


class Solver(NamedTuple):
    """A scheme for one model.

    Attributes:
        sources: M, if the diffusion is a matrix ``(..., D, M)``; ``None`` for diagonal noise.
    """

    model: Coefficients
    event_dims: int
    sources: int | None
    milstein: bool

    def solve(
        self, clouds: Clouds, clock: Clock, level: int, compiler: Compiler | None = None
    ) -> Clouds:
        """Move ``clouds[0]`` by 2^level substeps, and any ``clouds[1]`` by half as many.

        Both are ``(N, *batch, *event)``, and they follow one Brownian path.
        """
        x, steps = clouds[0], 2**level
        start = against(clock.start, x, self.event_dims)
        start = start.to(torch.promote_types(start.dtype, x.dtype))
        h = (against(clock.span, x, self.event_dims) / steps).to(start.dtype)
        if (trace := tracing()) is not None and steps > 2:

            def turn(carry: dict[int, Tensor], k: Tensor) -> dict[int, Tensor]:
                times, noise = _grid(start, h, 2 * k, 2), self._noise(x, 2)
                return dict(enumerate(self._block(tuple(carry.values()), times, h, noise)))

            turns = torch.full((), steps // 2, device=x.device)
            return tuple(trace.repeat(turn, dict(enumerate(clouds)), turns, steps // 2).values())
        if torch.compiler.is_compiling() and steps > UNROLLED:
            return self._looped(clouds, start, h, steps)
        compiler = compiler if compiler is not None and compiler.enabled else None

        def run(carry: dict[int, Tensor], first: int, count: int) -> dict[int, Tensor]:
            return dict(enumerate(self._stretch(start, h, first, count, compiler, *carry.values())))

        return tuple(in_stretches(run, dict(enumerate(clouds)), 0, steps).values())

    def _stretch(
        self,
        start: Tensor,
        h: Tensor,
        first: int,
        steps: int,
        compiler: Compiler | None,
        *clouds: Tensor,
    ) -> Clouds:
        """Substeps ``first`` to ``first + steps``."""
        small = compiler is not None or clouds[0].numel() <= _CACHED
        size = _BLOCK if steps >= _BLOCK and small else min(steps, 2)
        for at in range(first, first + steps, size):
            noise, times = self._noise(clouds[0], size), _grid(start, h, at, size)
            if compiler is None or not compiler.is_usable():
                clouds = self._block(clouds, times, h, noise)
                continue
            # The levels differ only in N, so that one compilation serves them all.
            clouds = tuple(x.clone(memory_format=torch.contiguous_format) for x in clouds)
            for tensor, dim in ((noise, 1), *((x, 0) for x in clouds)):
                torch._dynamo.maybe_mark_dynamic(tensor, dim)
            clouds = compiler(self._block, clouds, times, h, noise)
        return clouds

    def _looped(self, clouds: Clouds, start: Tensor, h: Tensor, steps: int) -> Clouds:
        """The substeps as one traced loop, whose size does not depend on their number."""
        # The loop's backward runs its body again, and would draw other noise there.
        drawn = self._noise(clouds[0], steps) if torch.is_grad_enabled() else None

        def body(at: Tensor, *current: Tensor) -> tuple[Tensor, ...]:
            if drawn is None:
                noise = self._noise(current[0], 2)
            else:
                noise = drawn.index_select(0, at + torch.arange(2, device=drawn.device))
            moved = self._block(current, _grid(start, h, at, 2), h, noise)
            return (at + 2, *(x.contiguous() for x in moved))

        zero = torch.zeros((), dtype=torch.long, device="cpu")
        dense = (x.clone(memory_format=torch.contiguous_format) for x in clouds)
        return tuple(torch.while_loop(lambda at, *_: at < steps, body, (zero, *dense))[1:])

    def _noise(self, x: Tensor, steps: int) -> Tensor:
        shape = x.shape if self.sources is None else (*x.shape[:-1], self.sources)
        return torch.randn((steps, *shape), dtype=x.dtype, device=x.device)

    def _block(self, clouds: Clouds, times: Tensor, h: Tensor, noise: Tensor) -> Clouds:
        h = h.to(noise.dtype)
        increments = noise * h.sqrt()
        fine = self._walk(clouds[0], times, h, increments)
        if len(clouds) == 1:
            return (fine,)
        return fine, self._walk(clouds[1], times[::2], 2 * h, increments[::2] + increments[1::2])

    def _walk(self, x: Tensor, times: Tensor, h: Tensor, increments: Tensor) -> Tensor:
        drift, diffusion = self.model.drift, self.model.diffusion
        bounds = inner_bounds(self.model.support, x.dtype)
        for time, dw in zip(times.unbind(), increments.unbind(), strict=True):
            b = coefficient(diffusion(x, time), x)
            moved = torch.addcmul(x, coefficient(drift(x, time), x), h)
            if self.sources is None or self.sources == 1:
                moved = torch.addcmul(moved, self._column(b), dw)
            else:
                moved = moved + _apply(b, dw)
            if self.milstein:
                # b(x + b·√h) − b(x) stands for b·b′·√h, so the model needs no derivative.
                root = h.sqrt()
                ahead = _confine(torch.addcmul(x, self._column(b), root), *bounds)
                change = self._column(coefficient(diffusion(ahead, time), x) - b)
                width = 2 * torch.where(root > 0, root, 1.0)
                moved = torch.addcmul(moved, change, (dw * dw - h) / width)
            x = _confine(moved, *bounds)
        return x

    def _column(self, b: Tensor) -> Tensor:
        return b if self.sources is None else b.squeeze(-1)


def inner_bounds(support: Constraint, dtype: torch.dtype) -> tuple[float | None, float | None]:
    """The bounds of ``support``, moved inward so that a log or a root is finite on them."""
    support = innermost(support)
    lower, upper = cast("tuple[float | None, float | None]", ends_of(support))
    if lower is None and upper is None and support is not constraints.real:
        raise ValueError(
            f"model.support is {support}. Use constraints.real, or a constraint with bounds, such "
            "as constraints.positive or constraints.interval(a, b)."
        )
    eps, least = torch.finfo(dtype).eps, torch.finfo(dtype).tiny ** 0.5
    return (
        None if lower is None else lower + abs(lower) * eps + least,
        None if upper is None else upper - abs(upper) * eps - least,
    )


def _confine(x: Tensor, lower: float | None, upper: float | None) -> Tensor:
    x = x if lower is None else x.clamp(min=lower)
    return x if upper is None else x.clamp(max=upper)


def _apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    if matrix.dim() > vectors.dim():
        return (matrix * vectors.unsqueeze(-2)).sum(-1)
    return matrix_times(matrix, vectors)


def _grid(start: Tensor, h: Tensor, first: Tensor | int, steps: int) -> Tensor:
    """The times at which ``steps`` substeps begin, from number ``first`` on."""
    counts = torch.arange(steps, dtype=h.dtype, device=h.device) + first
    return torch.addcmul(start, counts.reshape(-1, *[1] * h.dim()), h)
