"""Estimating the evidence along a tempered path."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor, nn

from ..core import arguments, faults
from ..core.devices import forked_random, wide_dtype
from ..core.memory import require_memory
from ..core.population import Population
from ..core.progress import progress_bar
from ..core.tree import Tree, count, shapes_of, stack
from ..core.weights import moments, normalise, score
from ..laws.drawing import Frame
from ..laws.switches import unvalidated
from ..moves import Unadjusted
from ..moves.walk import Target, in_chunks
from .annealing import Annealer, Bridge, Stage, bound_term
from .errors import ErrorTally
from .path import TemperedPath
from .results import HomotopyResult
from .sentinels import sentinel_level

ExactDraws = Callable[[Tensor, int], Tree]

# The trapezium rule is trusted on a stage while δ²·Var(L), and its own correction, are below these.
_WIDEST_STAGE, _LARGEST_CORRECTION = 1.0, 0.03


class PathBridge(Bridge):
    """A :class:`TemperedPath`, bound to the particles of one run."""

    def __init__(self, path: TemperedPath, frame: Frame, draw: ExactDraws | None = None) -> None:
        self.path, self.frame, self.draw = path, frame, draw
        self.floor: Tensor | None = None
        _require_room(path, frame)
        state = path._draw(frame)
        self.fixed = Target(self.evaluate, path._domain(state, frame), chunk_size=path.chunk_size)
        start = self.at(state)
        self.floor = sentinel_level(start["log_gain"])
        self.start = self._floored(start)
        if draw is None:
            self.fixed = self.fixed.probed(state)

    def evaluate(self, state: Tree) -> dict[str, Tree]:
        return self._floored(self.path._evaluate(state, self.frame))

    def at(self, state: Tree) -> dict[str, Tree]:
        return in_chunks(self.evaluate, state, self.path.chunk_size)

    def target(self, particles: Tree) -> Target:
        return self.fixed

    def exact(self, h: Tensor) -> Tree:
        if self.draw is None:
            return None
        state = self.draw(h.to(self.frame.dtype), self.frame.shape[0])
        shapes = shapes_of(state), shapes_of(self.start["state"])
        if shapes[0] != shapes[1]:
            raise ValueError(f"draw gave shape {shapes[0]}, but particles have shape {shapes[1]}.")
        return self.at(state)

    def _floored(self, point: dict[str, Tree]) -> dict[str, Tree]:
        if self.floor is None:
            return point
        log_gain = point["log_gain"]
        return {**point, "log_gain": log_gain.masked_fill(log_gain <= self.floor, -math.inf)}


def _require_room(path: TemperedPath, frame: Frame) -> None:
    """Refuse a cloud whose states, two densities and weights alone cannot be held."""
    with forked_random(frame.device):
        one = count(path._draw(frame.resized(1))) + 3 * math.prod(frame.shape[1:])
    size = frame.shape[0]
    require_memory(f"num_particles={size}", size * one, frame.device, frame.dtype)


class HomotopySampler(nn.Module):
    """log Z₁ = log Z₀ + Σ_m log mean exp((h_{m+1} − h_m)·L), over draws from each θ_h in turn.

    The draws come from resampling and MCMC moves, unless ``draw`` gives exact ones. The memory
    does not grow with the number of stages. The gradient of ``log_evidence`` in the target's
    parameters is Fisher's, E[∇ log q] over the final draws; in a learned schedule it is that of
    ``bound``. Reference: Del Moral, Doucet and Jasra (2006), *Sequential Monte Carlo samplers*.

    Args:
        path: The tempered path.
        num_particles: N, for each problem.
        schedule: One of :mod:`~torch_hsmc.schedules`, or a list of h. ``None`` is adaptive.
        move: See :mod:`~torch_hsmc.moves`.
        resampler: As for :class:`ParticleFilter`.
        ess_threshold: Resample below this fraction of N. 0 is annealed importance sampling.
        chain_length: Waste-free SMC (Dau and Chopin, 2022): resample N / ``chain_length``
            particles, and keep every state of a chain of that length from each.
        draw: Your own ``draw(h, N)``, which gives N exact draws from θ_h for ``h`` ``(*batch)``.
        compile: Compile a stage.
        validate: Report NaN and extinct problems. Without it, a fixed schedule reads nothing back
            from the device.

    Example:
        >>> path = hsmc.TemperedPath(dist.Normal(0.0, 3.0), log_target=lambda x: -(x**4))
        >>> result = hsmc.HomotopySampler(path, num_particles=1000)()
        >>> abs(result.log_evidence - 0.5949) < 5 * result.standard_error
        tensor(True)
    """

    _tunes_base = False
    """Whether ``bound`` has a gradient in the base's parameters, for training."""

    def __init__(
        self,
        path: TemperedPath,
        num_particles: int,
        *,
        schedule: Any = None,
        move: Any = "auto",
        resampler: Any = "systematic",
        ess_threshold: float = 1.0,
        chain_length: int | None = None,
        draw: ExactDraws | None = None,
        compile: bool = False,
        validate: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(path, TemperedPath):
            raise TypeError(f"path must be a TemperedPath(base, log_target=...), not {path!r}.")
        self.path, self.num_particles = path, arguments.count("num_particles", num_particles)
        self.annealer = Annealer(schedule, move, resampler, ess_threshold, compile, chain_length)
        self.draw, self.validate = draw, validate
        self._corrected = any(isinstance(part, Unadjusted) for part in self.annealer.modules())
        if draw is not None and (move != "auto" or chain_length is not None or ess_threshold != 1):
            raise ValueError("draw= replaces resampling and moves. Leave their options out.")
        if chain_length is not None:
            if num_particles % arguments.count("chain_length", chain_length, 2):
                raise ValueError(f"num_particles must be a multiple of {chain_length=}.")
            if ess_threshold != 1 or self._corrected:
                raise ValueError("chain_length= needs ess_threshold=1 and a Metropolis move.")

    @property
    def schedule(self) -> nn.Module:
        """The schedule."""
        return self.annealer.schedule

    def forward(self, *, progress: bool = False) -> HomotopyResult:
        """Run from the base to the target. ``progress`` shows a count of the stages."""
        with unvalidated(), progress_bar(progress, None, "stage") as advance_bar:
            frame = self.path._frame(self.num_particles)
            with torch.no_grad():
                bridge = PathBridge(self.path, frame, self.draw)
            if self.draw is None:
                self.annealer.move.check(bridge.fixed.domain)
            tally, records = ErrorTally(frame.zeros()), []
            for stage in self.annealer.stages(bridge, bridge.start):
                tally.add(stage, self._corrected)
                records.append(self._record(stage, frame))
                advance_bar(1)
            record, last = stack(records), stage.after
            if self.validate:
                faults.report(
                    {self.path._source: record["witness"]}, record["log_factor"], unit="stage"
                )
            fisher = self._fisher(bridge, last) if torch.is_grad_enabled() else 0.0
        return self._result(record, last, tally.standard_error(), fisher, frame)

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}"

    def _record(self, stage: Stage, frame: Frame) -> dict[str, Tensor]:
        particles, old = stage.before
        log_start = self.path._log_base(particles["state"], frame) if self._tunes_base else None
        squares = (2 * stage.log_weights - old.masked_fill(old.isneginf(), 0.0)).exp()
        return {
            "h": stage.next_h.detach(),
            "log_factor": stage.log_factor,
            "bound": bound_term(stage, log_start),
            "ess": frame.shape[0] / squares.sum(0),
            "acceptance": stage.acceptance,
            "lost": (old.exp() * (particles["log_gain"].isneginf() & (stage.next_h > 0))).sum(0),
            "witness": faults.worst(particles["log_gain"]),
            **_gain_moments(stage.before),
        }

    def _fisher(self, bridge: PathBridge, last: Population) -> Tensor:
        """Zero, with the gradient Σ W·∇ log q."""

        def log_target(state: Tree) -> Tensor:
            with unvalidated():
                point = bridge.evaluate(state)
            return (
                self.path.log_base_mass.to(bridge.frame.dtype)
                + point["log_base"]
                + point["log_gain"]
            )

        size = self.path.chunk_size
        recomputed = functools.partial(
            torch.utils.checkpoint.checkpoint, log_target, use_reentrant=False
        )
        values = in_chunks(
            log_target if size is None else recomputed, last.particles["state"], size
        )
        return (last.log_weights.exp() * score(values)).sum(0)

    def _result(
        self, record: Tree, last: Population, error: Tensor, fisher: Any, frame: Frame
    ) -> HomotopyResult:
        def from_zero(values: Tensor) -> Tensor:
            return torch.cat([torch.zeros_like(values[:1]), values])

        wide = wide_dtype(frame.device)
        log_mass = self.path.log_base_mass.detach().to(frame.device, wide)
        h = from_zero(record["h"])
        curve = log_mass + from_zero(record["log_factor"].cumsum(0, dtype=wide))
        bound = log_mass + record["bound"].sum(0, dtype=wide)
        ends = _gain_moments(last)
        mean, variance = (torch.cat([record[name], ends[name][None]]).to(wide) for name in ends)
        steps = h.diff(dim=0)
        correction = steps.square() * variance.diff(dim=0) / 12
        rule = record["bound"].detach() + steps * mean.diff(dim=0) / 2 - correction
        width = steps.square() * torch.maximum(variance[:-1], variance[1:])
        resolved = (width <= _WIDEST_STAGE) & (correction.abs() <= _LARGEST_CORRECTION)
        # A stage's factor is the exact integral of the mean of L as reweighting gives it.
        integral = log_mass + torch.where(resolved, rule, record["log_factor"]).sum(0)
        return HomotopyResult(
            log_evidence=(curve[-1] + score(bound) + fisher).to(frame.dtype),
            standard_error=error,
            particles=last.particles["state"],
            log_weights=last.log_weights,
            h=h.movedim(0, -1),
            log_masses=curve.movedim(0, -1).to(frame.dtype),
            thermodynamic=integral.to(frame.dtype),
            bound=bound.to(frame.dtype),
            stage_ess=record["ess"].movedim(0, -1),
            acceptance=record["acceptance"].movedim(0, -1),
            _lost=record["lost"].movedim(0, -1),
        )


def _gain_moments(population: Population) -> dict[str, Tensor]:
    """The mean and variance of L, where it is finite."""
    log_gain = population.particles["log_gain"]
    dead = log_gain.isneginf()
    weights = normalise(population.log_weights.masked_fill(dead, -torch.inf))[0].exp()
    mean, variance = moments(weights, log_gain.masked_fill(dead, 0.0).to(wide_dtype(dead.device)))
    return {"mean": mean, "variance": variance}
