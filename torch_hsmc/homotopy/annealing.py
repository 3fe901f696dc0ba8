"""The one annealer: reweight, resample, move. The sampler, the homotopy filter and SMC² use it."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..core import arguments
from ..core.devices import wide_dtype
from ..core.faults import NumericalError
from ..core.population import Population, own_indices
from ..core.selection import Resampler, resample_if_due
from ..core.tree import T, Tree, select, stack, tree_map
from ..core.weights import normalise, score, temper, uniform_like
from ..engines.compiling import CompileChoice, Compiler
from ..laws.parts import plus
from ..moves.auto import MoveLike, as_move
from ..moves.chains import Chains, Tuning
from ..moves.target import Point, Target
from ..resampling import RESAMPLERS
from ..schedules import Adaptive, ScheduleLike, as_schedule, values_of
from .mixing import inertia_of, memory_of, worth_moving

_GAUSSIAN_ACCEPTANCE = 0.7


class Bridge:
    """What the stages need to know of a path."""

    def target(self, particles: Point) -> Target:
        """The densities that these particles must keep."""
        raise NotImplementedError

    def refresh(self, particles: Point, h: Tensor) -> Point:
        """Move the particles' auxiliary values."""
        return particles

    def shortcut(self, weighted: Population, h: Tensor) -> Population | None:
        """A population for ``h`` that needs no resampling and no move, if there is one."""
        return None


class Stage(NamedTuple):
    """One step from ``h`` to ``next_h``, both ``(*batch)``. The particles are points.

    Attributes:
        before: The particles at ``h``.
        log_weights: Their normalised weights at ``next_h``.
        log_factor: The estimate of log Z(next_h) − log Z(h).
        after: The particles at ``next_h``, resampled and moved.
        ancestors: Their parents among ``before``.
        acceptance: The mean acceptance rate of the moves, or ``None`` after a shortcut.
        uncorrected: The log-weights of ``after`` before unadjusted moves changed them, if any did.
        rounds: How many times the move was applied, or ``None`` after a shortcut.
        inertia: With ``max_rounds``, the correlation that the first of them left in L.
        unmixed: Whether that limit ended them while the cloud was still forgetting.
    """

    h: Tensor
    next_h: Tensor
    before: Population
    log_weights: Tensor
    log_factor: Tensor
    after: Population
    ancestors: Tensor
    acceptance: Tensor | None = None
    uncorrected: Tensor | None = None
    rounds: Tensor | None = None
    inertia: Tensor | None = None
    unmixed: Tensor | None = None

    @property
    def kept(self) -> Tensor:
        """The step's conditional ESS, as a share of N."""
        old = self.before.log_weights
        return 1 / (2 * self.log_weights - old.masked_fill(old.isneginf(), 0.0)).exp().sum(0)


class _Round(NamedTuple):
    """What one application of the move gives. ``gained`` is the log-factor of unadjusted ones."""

    after: Population
    tuning: Tuning
    acceptance: Tensor
    uncorrected: Tensor | None = None
    gained: Tensor | None = None
    memory: Tensor | None = None


class _Rounds:
    """A stage while it is being moved. Each problem of a batch stops when it alone would."""

    def __init__(self, stage: Stage, tuning: Tuning, limit: int | None) -> None:
        self.stage, self.tuning, self.limit = stage, tuning, limit or 1
        self.start = None if limit is None else stage.after.particles
        self.moving = torch.zeros_like(stage.log_factor, dtype=torch.bool)
        self._memories: list[Tensor] = []

    @property
    def may_go_on(self) -> bool:
        return 0 < len(self._memories) < self.limit

    def add(self, new: _Round) -> None:
        stage, moving = self.stage, self.moving
        if stage.rounds is None or stage.acceptance is None:
            log_factor = plus(stage.log_factor, new.gained)
            stage = stage._replace(log_factor=log_factor, uncorrected=new.uncorrected)
            after, self.tuning, acceptance = new[:3]
            # A problem that waits at h = 1 has no later stage to prepare for.
            rounds, moving = torch.ones_like(moving, dtype=torch.long), stage.h < 1
        else:
            after, rounds = new.after.where(moving, stage.after), stage.rounds + moving
            acceptance = stage.acceptance + moving * (new.acceptance - stage.acceptance) / rounds
            self.tuning = select(moving, new.tuning, self.tuning)
        self.stage = stage._replace(after=after, acceptance=acceptance, rounds=rounds)
        if new.memory is not None:
            self._memories.append(new.memory)
            self.moving = moving & worth_moving(self._memories, after.log_weights, stage.kept)
            first = stage.inertia
            inertia = inertia_of(new.memory, after.log_weights) if first is None else first
            self.stage = self.stage._replace(inertia=inertia, unmixed=self.moving)


class Annealer(nn.Module):
    """A schedule, a move and a way to resample."""

    def __init__(
        self,
        schedule: ScheduleLike,
        move: MoveLike,
        resampler: str | Resampler,
        ess_threshold: float = 1.0,
        compile: CompileChoice = False,
        chain_length: int | None = None,
    ) -> None:
        super().__init__()
        self.schedule, self.move = as_schedule(schedule), as_move(move)
        self.resampler = arguments.choose("resampler", resampler, RESAMPLERS)
        self.threshold = arguments.fraction("ess_threshold", ess_threshold)
        self.chain_length, self._compiler = chain_length, Compiler(compile)

    def stages(
        self,
        bridge: Bridge,
        start: Point,
        log_weights: Tensor | None = None,
        *,
        pathwise: bool = False,
        max_rounds: int | None = None,
    ) -> Iterator[Stage]:
        """Go from draws of the base, by default equally weighted, holding one cloud at a time.

        Only a learned schedule's ``h`` and ``next_h`` carry a gradient, unless it is ``pathwise``:
        it then passes through the draws, as unadjusted moves with no resampling allow. With
        ``max_rounds``, a stage repeats the move until the cloud has forgotten where it was.
        """
        log_weights = uniform_like(start.log_gain) if log_weights is None else log_weights
        population, tuning = Population(start, log_weights), Tuning.fresh(log_weights)
        like, near_gaussian = log_weights[0], False
        h = torch.zeros_like(like, dtype=wide_dtype(like.device))
        if isinstance(self.schedule, Adaptive) and not pathwise:
            fixed, limit = None, self.schedule.max_stages
        else:
            fixed = values_of(self.schedule, like.device)
            limit = len(fixed) - 1
        call = _directly if pathwise else self._without_gradient
        for index in range(1, limit + 1):
            next_h = None if fixed is None else fixed[index].expand(like.shape)
            progress = None if fixed is None else like.new_full((), index / limit)
            stage, must_move = call(self._select, bridge, population, h, next_h)
            stage = stage._replace(h=h, next_h=stage.next_h if next_h is None else next_h)
            rounds, finished = _Rounds(stage, tuning, max_rounds), False
            whole = (
                Population(population.particles, stage.log_weights) if self.chain_length else None
            )
            while True:
                if must_move:
                    given = (rounds.stage.after, stage.next_h, rounds.tuning, progress)
                    rounds.add(call(self._move, bridge, near_gaussian, *given, whole, rounds.start))
                if fixed is not None and not rounds.may_go_on:
                    break
                # The only values that are read back from the device.
                fitting = rounds.tuning.independent > _GAUSSIAN_ACCEPTANCE
                flags = (stage.next_h == 1).all(), fitting.all(), rounds.moving.any()
                finished, fits, moving = torch.stack(flags).tolist()
                again = moving and rounds.may_go_on
                near_gaussian = fits and fixed is None and not again
                if not again:
                    break
            stage, tuning = rounds.stage, rounds.tuning
            yield stage
            population, h = stage.after, stage.next_h
            if finished and fixed is None:
                return
        if fixed is None:
            raise NumericalError(
                f"The adaptive schedule reached only h = {h.min():.3g} in its limit of {limit} "
                "stages. Start from a base nearer the target, use float64, or pass "
                "schedules.Adaptive(ess=0.5, max_stages=...)."
            )

    def _without_gradient(self, function: Callable[..., T], bridge: Bridge, *given: Tree) -> T:
        # A compiled function must always be given the same layouts.
        plain = _packed if self._compiler.enabled else Tensor.detach
        given = tuple(x if isinstance(x, bool) else tree_map(plain, x) for x in given)
        with torch.no_grad():
            return self._compiler(function, bridge, *given)

    def _select(
        self, bridge: Bridge, before: Population, h: Tensor, next_h: Tensor | None
    ) -> tuple[Stage, bool]:
        """The stage up to its moves, and whether it needs any."""
        log_gain = before.particles.log_gain
        if next_h is None:
            next_h = self.schedule(h, before.log_weights, log_gain)
        weighted, log_factor = before.reweight(temper(next_h - h, log_gain))
        found = (h, next_h, before, weighted.log_weights, log_factor)
        if (after := bridge.shortcut(weighted, next_h)) is not None:
            return Stage(*found, after, own_indices(log_gain)), False
        parents, ancestors = self._resample(weighted)
        return Stage(
            *found, parents.move(bridge.refresh(parents.particles, next_h)), ancestors
        ), True

    def _move(
        self,
        bridge: Bridge,
        near_gaussian: bool,
        parents: Population,
        h: Tensor,
        tuning: Tuning,
        progress: Tensor | None,
        whole: Population | None,
        start: Point | None,
    ) -> _Round:
        """``whole`` is the cloud of waste-free SMC, and ``start`` what is to be forgotten."""
        target = bridge.target(parents.particles)
        chains = Chains(target, h, parents, tuning, progress, near_gaussian)
        if whole is not None:
            return _Round(self._waste_free(chains, whole), chains.tuning, chains.acceptance)
        self.move(chains)
        moved = _Round(parents.move(chains.point), chains.tuning, chains.acceptance)
        if chains.log_correction is not None:
            after, gained = moved.after.reweight(chains.log_correction)
            return moved._replace(after=after, uncorrected=parents.log_weights, gained=gained)
        if start is None:
            return moved
        memory = memory_of(start, chains.point, parents.log_weights, list(target.domain))
        return moved._replace(memory=memory)

    def _resample(self, weighted: Population) -> tuple[Population, Tensor]:
        log_weights = weighted.log_weights
        if self.chain_length is not None:
            starts = self.resampler(log_weights, log_weights.shape[0] // self.chain_length)  # type: ignore[call-arg]
            return weighted.resample(starts), starts.repeat_interleave(self.chain_length, 0)
        parents, ancestors, _ = resample_if_due(weighted, self.resampler, self.threshold)
        return parents, own_indices(log_weights) if ancestors is None else ancestors

    def _waste_free(self, chains: Chains, weighted: Population) -> Population:
        """Every state of a few long chains is a particle."""
        chains.take_shape_from(weighted.particles.state, weighted.log_weights)
        visited = [chains.point]
        for _ in range(len(weighted.log_weights) // len(chains.log_weights) - 1):
            self.move(chains)
            visited.append(chains.point)
        particles = tree_map(lambda leaf: leaf.flatten(0, 1), stack(visited, 1))
        return Population(particles, uniform_like(weighted.log_weights))


def _directly(function: Callable[..., T], bridge: Bridge, *given: Tree) -> T:
    return function(bridge, *given)


def _packed(leaf: Tensor) -> Tensor:
    return leaf.detach().clone(memory_format=torch.contiguous_format)


def bound_term(stage: Stage, log_start: Tensor | None = None) -> Tensor:
    """This stage's term δ·E_h[L] of the annealed lower bound of log Z, with the right gradient.

    The draws have no derivative, so their dependence on h enters as a score term in the weights:
    d/dh E_h[L] = Var_h(L). Without it every h would be dragged toward 0. ``log_start`` is the
    log-density of the base at ``stage.before``, if its parameters are to be tuned as well.
    """
    log_weights, log_gain = stage.before.log_weights, stage.before.particles.log_gain
    dead = log_gain.isneginf()
    log_gain, h = log_gain.masked_fill(dead, 0.0), stage.h.to(log_gain.dtype)
    tilt = score(h) * log_gain
    if log_start is not None:
        tilt = tilt + (1 - h.detach()) * score(log_start)
        log_gain = log_gain - score(log_start)
    # Particles at −inf leave at the first step, whatever its size: they give a constant.
    log_weights, log_alive = normalise(log_weights.masked_fill(dead, -math.inf) + tilt)
    step = (stage.next_h - stage.h).to(log_gain.dtype)
    return step * (log_weights.exp() * log_gain).sum(0) + torch.where(
        step > 0, log_alive.detach(), 0.0
    )
