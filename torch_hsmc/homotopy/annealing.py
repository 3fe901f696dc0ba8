"""The one annealer: reweight, resample, move. The sampler, the homotopy filter and SMC² use it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..core import arguments
from ..core.devices import wide_dtype
from ..core.faults import NumericalError
from ..core.population import Population, own_indices
from ..core.selection import Resampler, resample_if_due
from ..core.tree import stack, tree_map
from ..core.weights import normalise, score, temper, uniform_like
from ..engines.compiling import CompileChoice, Compiler
from ..moves.auto import MoveLike, as_move
from ..moves.chains import Chains, Tuning
from ..moves.target import Point, Target
from ..resampling import RESAMPLERS
from ..schedules import Adaptive, ScheduleLike, as_schedule, values_of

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
    ) -> Iterator[Stage]:
        """Go from draws of the base, by default equally weighted, holding one cloud at a time.

        Only a learned schedule's ``h`` and ``next_h`` carry a gradient, unless it is ``pathwise``:
        it then passes through the draws, as unadjusted moves with no resampling allow.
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
        for index in range(1, limit + 1):
            next_h = None if fixed is None else fixed[index].expand(like.shape)
            progress = None if fixed is None else like.new_full((), index / limit)
            given = (population, h, next_h, tuning, progress)
            if pathwise:
                stage, tuning = self._stage(bridge, near_gaussian, *given)
            else:
                # A compiled stage must always be given the same layouts.
                plain = _packed if self._compiler.enabled else Tensor.detach
                with torch.no_grad():
                    stage, tuning = self._compiler(
                        self._stage, bridge, near_gaussian, *(tree_map(plain, x) for x in given)
                    )
            stage = stage._replace(h=h, next_h=stage.next_h if next_h is None else next_h)
            yield stage
            population, h = stage.after, stage.next_h
            if fixed is None:
                flags = (h == 1).all(), (tuning.independent > _GAUSSIAN_ACCEPTANCE).all()
                finished, near_gaussian = torch.stack(flags).tolist()
                if finished:
                    return
        if fixed is None:
            raise NumericalError(
                f"The adaptive schedule reached only h = {h.min():.3g} in its limit of {limit} "
                "stages. Start from a base nearer the target, use float64, or pass "
                "schedules.Adaptive(ess=0.5, max_stages=...)."
            )

    def _stage(
        self,
        bridge: Bridge,
        near_gaussian: bool,
        before: Population,
        h: Tensor,
        next_h: Tensor | None,
        tuning: Tuning,
        progress: Tensor | None,
    ) -> tuple[Stage, Tuning]:
        log_gain = before.particles.log_gain
        if next_h is None:
            next_h = self.schedule(h, before.log_weights, log_gain)
        weighted, log_factor = before.reweight(temper(next_h - h, log_gain))
        found = (h, next_h, before, weighted.log_weights)
        if (after := bridge.shortcut(weighted, next_h)) is not None:
            return Stage(*found, log_factor, after, own_indices(log_gain)), tuning
        parents, ancestors = self._resample(weighted)
        parents = parents.move(bridge.refresh(parents.particles, next_h))
        target = bridge.target(parents.particles)
        chains = Chains(target, next_h, parents, tuning, progress, near_gaussian)
        if self.chain_length is None:
            self.move(chains)
            after = parents.move(chains.point)
        else:
            after = self._waste_free(chains, weighted, self.chain_length)
            ancestors = ancestors.repeat_interleave(self.chain_length, 0)
        uncorrected = None
        if chains.log_correction is not None:
            uncorrected, (after, gained) = after.log_weights, after.reweight(chains.log_correction)
            log_factor = log_factor + gained
        stage = Stage(*found, log_factor, after, ancestors, chains.acceptance, uncorrected)
        return stage, chains.tuning

    def _resample(self, weighted: Population) -> tuple[Population, Tensor]:
        log_weights = weighted.log_weights
        if self.chain_length is not None:
            starts = self.resampler(log_weights, log_weights.shape[0] // self.chain_length)  # type: ignore[call-arg]
            return weighted.resample(starts), starts
        parents, ancestors, _ = resample_if_due(weighted, self.resampler, self.threshold)
        return parents, own_indices(log_weights) if ancestors is None else ancestors

    def _waste_free(self, chains: Chains, weighted: Population, length: int) -> Population:
        """Every state of a few long chains is a particle."""
        chains.take_shape_from(weighted.particles.state, weighted.log_weights)
        visited = [chains.point]
        for _ in range(length - 1):
            self.move(chains)
            visited.append(chains.point)
        particles = tree_map(lambda leaf: leaf.flatten(0, 1), stack(visited, 1))
        return Population(particles, uniform_like(weighted.log_weights))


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
