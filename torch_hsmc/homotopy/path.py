"""The tempered path from a base of known mass to an unnormalised target."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core import arguments, faults
from ..core.devices import Anchored, placement, widest
from ..core.memory import require_memory
from ..core.population import Population
from ..core.tree import Tree, count, leaves, shapes_of
from ..core.weights import one_each, uniform_like
from ..data.likelihoods import DataOutsideSupport, LargeFactorials
from ..data.probing import Probe
from ..data.rounding import reporting_rounded_products
from ..laws.coordinates import extent
from ..laws.drawing import Frame
from ..laws.parts import (
    Law,
    complete,
    draw,
    frame_of,
    is_deterministic,
    log_atoms,
    log_density,
    parts_of,
    plus,
    resolve_all,
)
from ..laws.switches import unvalidated
from ..moves.target import Point, Target
from .annealing import Bridge
from .pyro_path import PyroProgram
from .sentinels import sentinel_level

LogDensity = Callable[[Tree], Tensor]
ExactDraws = Callable[[Tensor, int], Tree]


class TemperedPath(Anchored):
    """The densities θ_h ∝ p·exp(h·L), with L = log q − log p, from a base p to a target q.

    Give exactly one of the two callables. Each maps ``(N, *batch, *event)``, or a dict of such,
    to ``(N, *batch)``; a module among them is trained and moved with the path. Reference:
    Restrepo and Ramírez (2021), *Homotopy sampling, with an application to particle filters*.

    Args:
        base: A distribution, a dict of named ones as for a model's state, or a function or module
            of no arguments that returns either. Its batch shape is the batch of problems, and its
            support must hold the target's.
        log_target: log q.
        log_likelihood: L itself, so that q is the prior ``base`` times the likelihood.
        log_base_mass: log Z₀, where p is Z₀ times the density of ``base``.
        chunk_size: Evaluate this many particles at a time, to bound the memory.

    Example:
        >>> path = hsmc.TemperedPath(dist.Normal(0.0, 3.0), log_target=lambda x: -(x**4))
    """

    log_base_mass: Tensor

    def __init__(
        self,
        base: Law | Callable[[], Law],
        *,
        log_target: LogDensity | None = None,
        log_likelihood: LogDensity | None = None,
        log_base_mass: float | Tensor = 0.0,
        chunk_size: int | None = None,
    ) -> None:
        super().__init__()
        if (log_target is None) == (log_likelihood is None):
            raise ValueError("Give exactly one of log_target= and log_likelihood=.")
        if not isinstance(base, (Distribution, dict)) and not callable(base):
            raise TypeError(f"base must be a distribution or a dict of them, not {base!r}.")
        self.base, self.log_target, self.log_likelihood = base, log_target, log_likelihood
        self.register_buffer("log_base_mass", torch.as_tensor(log_base_mass) + 0.0)
        self.chunk_size = None if chunk_size is None else arguments.count("chunk_size", chunk_size)

    @classmethod
    def from_likelihood(
        cls, likelihood: Law, prior: Law, log_mass: float | Tensor = 0.0, **options: Any
    ) -> "TemperedPath":
        """Temper the prior, from a likelihood that is exp(``log_mass``) times a density in x."""
        log_prior = _LawDensity(prior, likelihood)
        return cls(likelihood, log_likelihood=log_prior, log_base_mass=log_mass, **options)

    @classmethod
    def from_importance(
        cls, density: Law, prior: Law, log_likelihood: LogDensity, **options: Any
    ) -> "TemperedPath":
        """Go from any importance ``density``, such as a Laplace fit, to prior × likelihood."""
        return cls(density, log_target=_LawDensity(prior, density, log_likelihood), **options)

    @staticmethod
    def from_pyro(model: Callable[..., object], *args: object, **kwargs: object) -> "TemperedPath":
        """Go from the prior to the posterior of a Pyro model, called with these arguments.

        The particles are a dict of its latent sites. The model is written for one draw, with
        plates or without; it must not branch on a latent value, nor subsample.
        """
        return _PyroPath(PyroProgram(model, args, kwargs))

    def forward(self, x: Tree, h: float | Tensor = 1.0) -> Tensor:
        """log p(x) + h·L(x), the unnormalised log-density at ``x`` ``(N, *batch, *event)``."""
        with unvalidated():
            point = self._evaluate(x, self._frame(1))
        h = torch.as_tensor(h, device=point.log_gain.device)
        return self.log_base_mass + point.log_density(h)

    @property
    def _source(self) -> str:
        return "log_target" if self.log_likelihood is None else "log_likelihood"

    def _law(self) -> Law:
        return self.base if isinstance(self.base, (Distribution, dict)) else self.base()

    def _frame(self, num_particles: int) -> Frame:
        own = frame_of(self._law())
        device, dtype = placement(self)
        device = own.device if device.type == "cpu" else device
        return Frame((num_particles, *own.shape[1:]), device, torch.promote_types(dtype, own.dtype))

    def _draw(self, frame: Frame) -> Tree:
        return draw(self._law(), frame)[0]

    def _domain(self, state: Tree, frame: Frame) -> dict[str, Distribution]:
        law = self._law()
        return {
            name: extent(part, bounds_move=not isinstance(parts_of(law)[name], Distribution))
            for name, part in resolve_all(law, state, frame).items()
            if not is_deterministic(part)
        }

    def _evaluate(self, state: Tree, frame: Frame) -> Point:
        """The point at ``state``; its ``log_base`` is normalised."""
        frame = frame.resized(leaves(state)[0].shape[0])
        state, log_base = complete(self._law(), state, frame)
        function = getattr(self, self._source)
        log_gain = one_each(self._source, function(state), frame.shape).to(frame.dtype)
        if self.log_likelihood is None:
            # Further down, log p + L keeps no digit of log q, and a move would accept any point.
            lowest = -1 / torch.finfo(torch.promote_types(frame.dtype, torch.float32)).eps
            log_base = log_base.masked_fill(log_base < lowest, -math.inf)
            log_gain = log_gain - log_base - self.log_base_mass.to(frame.dtype)
            if not isinstance(function, _LawDensity):
                # A formula says nothing of the mass beyond an inner bound, so L is constant there.
                log_gain = plus(log_gain, log_atoms(self._law(), state, frame))
        return Point(state, log_base, log_gain.masked_fill(log_base.isneginf(), -math.inf))


class PathBridge(Bridge):
    """A :class:`TemperedPath`, bound to the particles of one run.

    Attributes:
        start: Draws of the base.
        source: The name of the argument that gives L.

    With ``validate``, a density that is NaN or +inf at ``start`` raises, and one that is lost to
    rounding warns.
    """

    def __init__(
        self,
        path: TemperedPath,
        size: int,
        draw: ExactDraws | None = None,
        *,
        validate: bool = True,
    ) -> None:
        self.path, self.draw, self.source = path, draw, path._source
        self.frame = frame = path._frame(size)
        with Probe():  # A state, two densities and a weight must have room.
            each = count(path._draw(frame.resized(1))) + 3 * math.prod(frame.shape[1:])
        require_memory(f"num_particles={size}", size * each, frame.device, frame.dtype)
        self._floor: Tensor | float = -math.inf
        state = path._draw(frame)
        self.fixed = Target(self._evaluate, path._domain(state, frame), chunk_size=path.chunk_size)
        self._factorials = LargeFactorials(size)
        with reporting_rounded_products(frame.device), contextlib.ExitStack() as watchers:
            for watcher in (self._factorials, DataOutsideSupport(size)) if validate else ():
                watchers.enter_context(watcher)
            start = self.fixed.at(state)
        if validate:
            densities = {"the log-density of the base": start.log_base, self.source: start.log_gain}
            watched = {name: faults.worst(values)[None] for name, values in densities.items()}
            faults.require_finite(watched, frame.zeros()[:1], 0, "stage")
        self._floor = sentinel_level(start.log_gain)
        self.start = self._floored(start)
        if draw is None:
            self.fixed = self.fixed._replace(differentiable=self.fixed.has_gradient(state))

    def review(self, state: Tree) -> None:
        """Warn if the particles have since climbed to where the target is lost to rounding."""
        if self._factorials.is_at_risk:
            with torch.no_grad(), self._factorials:
                self.fixed.at(state)

    def target(self, particles: Point) -> Target:
        return self.fixed

    def shortcut(self, weighted: Population, h: Tensor) -> Population | None:
        if self.draw is None:
            return None
        state = self.draw(h.to(self.frame.dtype), self.frame.shape[0])
        shapes = shapes_of(state), shapes_of(self.start.state)
        if shapes[0] != shapes[1]:
            raise ValueError(f"draw gave shape {shapes[0]}, but particles have shape {shapes[1]}.")
        return Population(self.fixed.at(state), uniform_like(weighted.log_weights))

    def _evaluate(self, state: Tree) -> Point:
        return self._floored(self.path._evaluate(state, self.frame))

    def _floored(self, point: Point) -> Point:
        log_gain = point.log_gain
        return point._replace(log_gain=log_gain.masked_fill(log_gain <= self._floor, -math.inf))


class _PyroPath(TemperedPath):
    """The path whose base and gain both come from one run of a Pyro model."""

    def __init__(self, program: PyroProgram) -> None:
        super().__init__({}, log_likelihood=program.model)
        self.program = program

    def _frame(self, num_particles: int) -> Frame:
        device, dtype = placement(self)
        anchor = torch.empty(0, device=device, dtype=dtype)
        return Frame((num_particles,), *widest([anchor, *self.program.example]))

    def _draw(self, frame: Frame) -> Tree:
        return self.program.draw(frame)

    def _domain(self, state: Tree, frame: Frame) -> dict[str, Distribution]:
        return self.program.domain(state)

    def _evaluate(self, state: Tree, frame: Frame) -> Point:
        return self.program.evaluate(state, frame.dtype)


class _LawDensity(torch.nn.Module):
    """A prior's log-density, −inf outside its support, plus a log-likelihood."""

    def __init__(self, prior: Law, base: Law, log_likelihood: LogDensity | None = None) -> None:
        super().__init__()
        self.prior, self.log_likelihood = prior, log_likelihood
        self.batch = frame_of(base).shape[1:]

    def forward(self, x: Tree) -> Tensor:
        frame = Frame((leaves(x)[0].shape[0], *self.batch), *widest(leaves(x)))
        log_prior = log_density(self.prior, x, frame)
        if self.log_likelihood is None:
            return log_prior
        log_joint = log_prior + one_each("log_likelihood", self.log_likelihood(x), frame.shape)
        return log_joint.masked_fill(log_prior.isneginf(), -math.inf)
