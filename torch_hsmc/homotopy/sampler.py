"""Estimating the evidence along a tempered path."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.utils.checkpoint
from torch import Tensor, nn

from ..core import arguments, faults
from ..core.devices import forked_random, wide_dtype
from ..core.population import Population
from ..core.progress import progress_bar
from ..core.selection import Resampler
from ..core.tree import Tree, stack
from ..core.weights import moments, normalise, running_sum, score
from ..engines.compiling import CompileChoice
from ..laws.drawing import Frame
from ..laws.parts import plus
from ..laws.switches import unvalidated
from ..moves.auto import MoveLike
from ..moves.hamiltonian import is_unadjusted
from ..moves.target import Point, in_chunks
from ..schedules import Adaptive, ScheduleLike
from .annealing import Annealer, Stage, bound_term
from .arrival import (
    FEWEST_CHECKED,
    Findings,
    Symptoms,
    judge,
    symptoms_of,
    warn_if_suspect,
    warn_of_modes,
)
from .errors import ErrorTally
from .jumps import is_starved, with_jumps
from .path import ExactDraws, PathBridge, TemperedPath
from .results import HomotopyResult
from .scouts import EARLY_CLOUDS, can_search, find_modes, shortfalls
from .terrain import Terrain

# The trapezium rule is trusted on a stage while δ²·Var(L), and its own correction, are below these.
_WIDEST_STAGE, _LARGEST_CORRECTION = 1.0, 0.03
_MAX_ROUNDS = 20
_TOLERABLE_SHORTFALL = 0.5  # In standard errors.


class _Record(NamedTuple):
    """Of one stage. ``lost`` is the weight with no likelihood; the last three describe L."""

    h: Tensor
    log_factor: Tensor
    bound: Tensor
    ess: Tensor
    acceptance: Tensor
    rounds: Tensor
    lost: Tensor
    worst: Tensor
    mean: Tensor
    variance: Tensor


class _Run(NamedTuple):
    """One pass along the path. ``early`` has its first clouds, if modes are to be looked for."""

    bridge: PathBridge
    record: _Record
    last: Population
    error: Tensor
    symptoms: list[Symptoms]
    early: list[Point]

    @property
    def log_mass(self) -> Tensor:
        return self.record.log_factor.sum(0)

    def terrain(self) -> Terrain:
        return Terrain(self.bridge.fixed, self.bridge.start, self.last)


class HomotopySampler(nn.Module):
    """log Z₁ = log Z₀ + Σ_m log mean exp((h_{m+1} − h_m)·L), over draws from each θ_h in turn.

    The draws come from resampling and MCMC moves, unless ``draw`` gives exact ones. The memory
    does not grow with the number of stages. The gradient of ``log_evidence`` in the target's
    parameters is Fisher's, E[∇ log q] over the final draws; in a learned schedule it is that of
    ``bound``. Reference: Del Moral, Doucet and Jasra (2006), *Sequential Monte Carlo samplers*.

    With 100 particles or more, it checks that the cloud has reached each stage's target, and
    looks for a mode that it has lost. If it finds one, an adaptive schedule with the default move
    runs again, with jumps between the modes. It warns if the standard error cannot be trusted.

    Args:
        path: The tempered path.
        num_particles: N, for each problem.
        schedule: One of :mod:`~torch_hsmc.schedules`, or a list of h. ``None`` is adaptive.
        move: See :mod:`~torch_hsmc.moves`.
        max_rounds: Each stage repeats the move until the cloud has forgotten where it was, or has
            ceased to forget, up to this many times. By default that is 20 for ``move="auto"``, and
            1 for any other move, in training, and for a fixed schedule with ``validate=False``.
        resampler: As for :class:`ParticleFilter`.
        ess_threshold: Resample below this fraction of N. 0 is annealed importance sampling.
        chain_length: Waste-free SMC (Dau and Chopin, 2022): resample N / ``chain_length``
            particles, and keep every state of a chain of that length from each.
        draw: Your own ``draw(h, N)``, which gives N exact draws from θ_h for ``h`` ``(*batch)``.
        compile: Compile a stage.
        validate: Report NaN, extinct problems, suspect stages and lost modes. Without it, a fixed
            schedule reads nothing back from the device.

    Example:
        >>> path = hsmc.TemperedPath(dist.Normal(0.0, 3.0), log_target=lambda x: -(x**4))
        >>> result = hsmc.HomotopySampler(path, num_particles=1000)()
        >>> abs(result.log_evidence - 0.5949) < 5 * result.standard_error
        tensor(True)
    """

    def __init__(
        self,
        path: TemperedPath,
        num_particles: int,
        *,
        schedule: ScheduleLike = None,
        move: MoveLike = "auto",
        resampler: str | Resampler = "systematic",
        ess_threshold: float = 1.0,
        chain_length: int | None = None,
        draw: ExactDraws | None = None,
        compile: CompileChoice = False,
        validate: bool = True,
        max_rounds: int | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(path, TemperedPath):
            raise TypeError(f"path must be a TemperedPath(base, log_target=...), not {path!r}.")
        self.path, self.num_particles = path, arguments.count("num_particles", num_particles)
        self.annealer = Annealer(schedule, move, resampler, ess_threshold, compile, chain_length)
        self.draw, self.validate = draw, validate
        if draw is not None and (move != "auto" or chain_length is not None or ess_threshold != 1):
            raise ValueError("draw= replaces resampling and moves. Leave their options out.")
        if chain_length is not None:
            if num_particles % arguments.count("chain_length", chain_length, 2):
                raise ValueError(f"num_particles must be a multiple of {chain_length=}.")
            if ess_threshold != 1 or is_unadjusted(self.annealer.move):
                raise ValueError("chain_length= needs ess_threshold=1 and a Metropolis move.")
        repeatable = draw is None and chain_length is None and not is_unadjusted(self.annealer.move)
        if max_rounds is not None and not repeatable:
            raise ValueError(
                "max_rounds= repeats a Metropolis move. Leave it out with draw=, chain_length= or "
                "moves.Unadjusted."
            )
        self.max_rounds = None if max_rounds is None else arguments.count("max_rounds", max_rounds)
        self._repeats_by_default = repeatable and move == "auto"

    @property
    def schedule(self) -> nn.Module:
        """The schedule."""
        return self.annealer.schedule

    def forward(self, *, progress: bool = False) -> HomotopyResult:
        """Run from the base to the target. ``progress`` shows a count of the stages."""
        may_read_back = self.validate or isinstance(self.schedule, Adaptive)
        usual = _MAX_ROUNDS if self._repeats_by_default and may_read_back else None
        checked = self.num_particles >= FEWEST_CHECKED
        return self._run(self.max_rounds or usual, checked=checked, progress=progress)

    def extra_repr(self) -> str:
        return f"num_particles={self.num_particles}"

    def _run(
        self,
        max_rounds: int | None,
        *,
        checked: bool = False,
        progress: bool = False,
        learn_base: bool = False,
    ) -> HomotopyResult:
        if checked:  # The checks ask whether even a single round mixed the cloud.
            max_rounds = max_rounds or 1
        with unvalidated(), progress_bar(progress, None, "stage") as advance_bar:
            follow = functools.partial(self._follow, max_rounds, checked, learn_base, advance_bar)
            run, findings = follow(self.annealer), None
            if checked and self.validate:
                run, findings = self._searched(run, follow)
            fisher = self._fisher(run.bridge, run.last) if torch.is_grad_enabled() else 0.0
        result = self._result(run.record, run.last, run.error, fisher, run.bridge.frame)
        if not checked:
            return result
        return self._checked(result, stack(run.symptoms), run.record.h, findings)

    def _follow(
        self,
        max_rounds: int | None,
        checked: bool,
        learn_base: bool,
        advance_bar: Callable[[int], object],
        annealer: Annealer,
    ) -> _Run:
        with torch.no_grad():
            bridge = PathBridge(self.path, self.num_particles, self.draw, validate=self.validate)
        if self.draw is None:
            annealer.move.check(bridge.fixed.domain)
        searched = checked and self.validate and can_search(bridge.fixed, bridge.start)
        tally, records, symptoms = ErrorTally.fresh(bridge.frame.zeros()), [], []
        early: list[Point] = []
        for stage in annealer.stages(bridge, bridge.start, max_rounds=max_rounds):
            state = stage.before.particles.state
            log_start = bridge.fixed.at(state).log_base if learn_base else None
            tally = tally.add(stage)
            records.append(_record(stage, log_start))
            if checked:
                symptoms.append(symptoms_of(stage, list(bridge.fixed.domain)))
            if searched and len(early) < EARLY_CLOUDS:
                early.append(stage.before.particles)
            advance_bar(1)
        record = stack(records)
        if self.validate:
            faults.report({bridge.source: record.worst}, record.log_factor, unit="stage")
            bridge.review(stage.after.particles.state)
        return _Run(bridge, record, stage.after, tally.standard_error(), symptoms, early)

    def _searched(
        self, run: _Run, follow: Callable[[Annealer], _Run]
    ) -> tuple[_Run, Findings | None]:
        """Look for the target's modes, and follow the path again if the cloud did not keep them."""
        if not run.early:
            return run, None
        # A search that changes nothing leaves the random stream as a run without it would.
        with torch.no_grad(), forked_random(run.bridge.frame.device):
            terrain = run.terrain()
            modes = find_modes(terrain, run.early, len(run.record.h))
            if modes is None:
                return run, None
            first = shortfalls(terrain, modes, run.log_mass)
            # A schedule or a move that the user chose is followed to the letter.
            free = self._repeats_by_default and isinstance(self.schedule, Adaptive)
            # Among very many modes some small one is always short, and a second run is no better.
            lacking = first.sum(0) > _TOLERABLE_SHORTFALL * run.error
            if not free or not (lacking | is_starved(terrain, modes, run.log_mass)).any():
                return run, Findings(modes, first, torch.zeros_like(first, dtype=torch.bool))
            annealer = with_jumps(self.annealer, terrain, modes)
        run = follow(annealer)
        with torch.no_grad():
            return run, Findings(modes, shortfalls(run.terrain(), modes, run.log_mass), first > 0)

    def _checked(
        self, result: HomotopyResult, symptoms: Symptoms, h: Tensor, findings: Findings | None
    ) -> HomotopyResult:
        error = (result.standard_error.square() + symptoms.overlooked.sum(0)).sqrt()
        verdict = judge(symptoms, error)
        suspect = verdict.suspect
        if findings is not None:
            # A cloud that fell short of the only mode has a better warning in its weights.
            alone = findings.modes.mixture.log_masses.isfinite().sum(0) < 2
            doubted = warn_of_modes(
                findings, error.where(~(alone & verdict.heavy.any(0)), math.inf)
            )
            suspect = torch.cat([suspect[:-1], suspect[-1:] | doubted])
        if self.validate:
            warn_if_suspect(verdict, h, result.log_evidence)
        return dataclasses.replace(
            result,
            standard_error=error,
            tail_index=verdict.tail_index.movedim(0, -1),
            drift=verdict.drift.movedim(0, -1),
            suspect=suspect.movedim(0, -1),
        )

    def _fisher(self, bridge: PathBridge, last: Population) -> Tensor:
        """Zero, with the gradient Σ W·∇ log q."""

        def log_target(state: Tree) -> Tensor:
            with unvalidated():
                point = bridge.fixed.evaluate(state)
            return self.path.log_base_mass.to(bridge.frame.dtype) + point.log_base + point.log_gain

        size = self.path.chunk_size
        recomputed = functools.partial(
            torch.utils.checkpoint.checkpoint, log_target, use_reentrant=False
        )
        values = in_chunks(log_target if size is None else recomputed, last.particles.state, size)
        return (last.log_weights.exp() * score(values)).sum(0)

    def _result(
        self, record: _Record, last: Population, error: Tensor, fisher: Tensor | float, frame: Frame
    ) -> HomotopyResult:
        def from_zero(values: Tensor) -> Tensor:
            return torch.cat([torch.zeros_like(values[:1]), values])

        wide = wide_dtype(frame.device)
        log_mass = self.path.log_base_mass.detach().to(frame.device, wide)
        h = from_zero(record.h)
        curve = log_mass + from_zero(running_sum(record.log_factor, wide))
        bound = log_mass + record.bound.sum(0, dtype=wide)
        ends = zip((record.mean, record.variance), _gain_moments(last), strict=True)
        mean, variance = (torch.cat([earlier, end[None]]).to(wide) for earlier, end in ends)
        steps = h.diff(dim=0)
        correction = steps.square() * variance.diff(dim=0) / 12
        rule = record.bound.detach() + steps * mean.diff(dim=0) / 2 - correction
        width = steps.square() * torch.maximum(variance[:-1], variance[1:])
        resolved = (width <= _WIDEST_STAGE) & (correction.abs() <= _LARGEST_CORRECTION)
        # A stage's factor is the exact integral of the mean of L as reweighting gives it.
        integral = log_mass + torch.where(resolved, rule, record.log_factor).sum(0)
        return HomotopyResult(
            log_evidence=(curve[-1] + score(bound) + fisher).to(frame.dtype),
            standard_error=error,
            particles=last.particles.state,
            log_weights=last.log_weights,
            h=h.movedim(0, -1),
            log_masses=curve.movedim(0, -1).to(frame.dtype),
            thermodynamic=integral.to(frame.dtype),
            bound=bound.to(frame.dtype),
            stage_ess=record.ess.movedim(0, -1),
            acceptance=record.acceptance.movedim(0, -1),
            _lost=record.lost.movedim(0, -1),
            rounds=record.rounds.movedim(0, -1),
        )


def training_run(sampler: HomotopySampler, learn_base: bool) -> HomotopyResult:
    """A run for its ``bound``, which is not checked, since a schedule in training starts poor.

    With ``learn_base``, the bound has a gradient in the base's parameters.
    """
    return sampler._run(sampler.max_rounds, learn_base=learn_base)


def annealed_log_weights(sampler: HomotopySampler) -> Tensor:
    """The log-weights ``(N, *batch)`` with no resampling, differentiable through every draw."""
    annealer = Annealer(sampler.schedule, sampler.annealer.move, "systematic", ess_threshold=0)
    with unvalidated():
        bridge = PathBridge(sampler.path, sampler.num_particles, validate=False)
        log_total = sampler.path.log_base_mass + math.log(sampler.num_particles)
        for stage in annealer.stages(bridge, bridge.start, pathwise=True):
            log_total = log_total + stage.log_factor
    return log_total + stage.after.log_weights


def _record(stage: Stage, log_start: Tensor | None) -> _Record:
    log_gain, old = stage.before.particles.log_gain, stage.before.log_weights
    return _Record(
        stage.next_h.detach(),
        stage.log_factor,
        plus(bound_term(stage, log_start), _control_variate(stage, log_start)),
        len(old) * stage.kept,
        torch.ones_like(stage.log_factor) if stage.acceptance is None else stage.acceptance,
        torch.zeros_like(stage.ancestors[0]) if stage.rounds is None else stage.rounds,
        (old.exp() * (log_gain.isneginf() & (stage.next_h > 0))).sum(0),
        faults.worst(log_gain),
        *_gain_moments(stage.before),
    )


def _control_variate(stage: Stage, log_start: Tensor | None) -> Tensor | None:
    """Zero, with the gradient (1 − h)·E_h[∇ log p] − (1 − h′)·E_h′[∇ log p], both from one cloud.

    Over the stages this sums to E_0[∇ log p] = 0. It cancels the part of the noise in the bound's
    gradient that would remain when the base equals the target, and keep it from settling there.
    With one stage its mean is exactly zero. With more, normalised weights leave a bias of O(1/N).
    """
    if log_start is None:
        return None
    old, new = ((1 - h.detach()).to(log_start.dtype) for h in (stage.h, stage.next_h))
    change = old * stage.before.log_weights.exp() - new * stage.log_weights.exp()
    return (change * score(log_start)).sum(0)


def _gain_moments(population: Population) -> tuple[Tensor, Tensor]:
    """The mean and variance of L, where it is finite."""
    log_gain = population.particles.log_gain
    dead = log_gain.isneginf()
    weights = normalise(population.log_weights.masked_fill(dead, -torch.inf))[0].exp()
    return moments(weights, log_gain.masked_fill(dead, 0.0).to(wide_dtype(dead.device)))
