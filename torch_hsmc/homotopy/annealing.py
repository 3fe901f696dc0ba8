"""The stages of a homotopy: reweight, resample, move. Samplers and the filter share them."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..core import arguments
from ..core.faults import NumericalError
from ..core.population import Population, ancestors_where, own_indices
from ..core.tree import Tree, stack, tree_map
from ..core.weights import effective_size, normalise, score, temper, uniform_like
from ..engines.compiling import Compiler
from ..moves.auto import as_move
from ..moves.walk import Target, Walk, fresh_tuning
from ..resampling import RESAMPLERS
from ..schedules import Adaptive, as_schedule, values_of

_EASY_ACCEPTANCE = 0.7


class Bridge:
    """What the stages need to know of a path. Particles are dicts that hold a point's keys."""

    def target(self, particles: Tree) -> Target:
        """The densities that these particles must keep."""
        raise NotImplementedError

    def refresh(self, particles: Tree, h: Tensor) -> Tree:
        """Move whatever the particles hold besides their state."""
        return particles

    def exact(self, h: Tensor) -> Tree:
        """Fresh particles from the density at ``h``, or ``None`` if they must be moved there."""
        return None


class Stage(NamedTuple):
    """One step from ``h`` to ``next_h``, both ``(*batch)``.

    Attributes:
        before: The particles at ``h``.
        log_weights: Their normalised weights at ``next_h``.
        log_factor: The estimate of log Z(next_h) − log Z(h).
        after: The particles at ``next_h``, resampled and moved.
        ancestors: Their parents among ``before``.
        acceptance: The mean acceptance rate of the moves.
    """

    h: Tensor
    next_h: Tensor
    before: Population
    log_weights: Tensor
    log_factor: Tensor
    after: Population
    ancestors: Tensor
    acceptance: Tensor


class Annealer(nn.Module):
    """A schedule, a move and a way to resample."""

    def __init__(
        self,
        schedule: Any,
        move: Any,
        resampler: Any,
        ess_threshold: float,
        compile: bool,
        chain_length: int | None = None,
    ) -> None:
        super().__init__()
        self.schedule, self.move = as_schedule(schedule), as_move(move)
        self.resampler = arguments.choose("resampler", resampler, RESAMPLERS)
        self.threshold = arguments.fraction("ess_threshold", ess_threshold)
        self.chain_length, self._compiler = chain_length, Compiler(compile)

    def stages(self, bridge: Bridge, particles: Tree) -> Iterator[Stage]:
        """Go from equally weighted draws of the base to the target, holding one cloud at a time.

        Only a learned schedule's ``h`` and ``next_h`` carry a gradient.
        """
        population = Population(particles, uniform_like(particles["log_gain"]))
        tuning, like = fresh_tuning(population.log_weights), population.log_weights[0]
        adaptive = isinstance(self.schedule, Adaptive)
        fixed = values_of(_START if adaptive else self.schedule, like.device)
        limit: Any = self.schedule.max_stages if adaptive else len(fixed) - 1
        h, easy = fixed[0].expand(like.shape), False
        for index in range(1, limit + 1):
            next_h = None if adaptive else fixed[index].expand(like.shape)
            progress = None if adaptive else like.new_full((), index / limit)
            with torch.no_grad():
                levels = tree_map(_plain, {"h": h, "next_h": next_h})
                found, tuning = self._compiler(
                    self._stage, bridge, self._packed(population), levels, tuning, progress, easy
                )
            stage = found._replace(h=h, next_h=found.next_h if next_h is None else next_h)
            yield stage
            population, h = stage.after, stage.next_h
            if adaptive:
                flags = (h == 1).all(), (tuning["fit"] > _EASY_ACCEPTANCE).all()
                finished, easy = torch.stack(flags).tolist()
                if finished:
                    return
        if adaptive:
            raise NumericalError(
                f"The adaptive schedule reached only h = {h.min():.3g} in its limit of {limit} "
                "stages. Start from a base nearer the target, use float64, or pass "
                "schedules.Adaptive(ess=0.5, max_stages=...)."
            )

    def _packed(self, population: Population) -> Population:
        if not self._compiler.enabled:
            return population
        return Population(tree_map(_plain, population.particles), _plain(population.log_weights))

    def _stage(
        self,
        bridge: Bridge,
        before: Population,
        levels: Tree,
        tuning: dict[str, Tensor],
        progress: Tensor | None,
        easy: bool,
    ) -> tuple[Stage, dict[str, Tensor]]:
        h, next_h, log_gain = levels["h"], levels["next_h"], before.particles["log_gain"]
        if next_h is None:
            next_h = self.schedule(h, before.log_weights, log_gain)
        weighted, log_factor = before.reweight(temper(next_h - h, log_gain))
        fresh = bridge.exact(next_h)
        if fresh is not None:
            after = Population(fresh, uniform_like(log_gain))
            ancestors, acceptance = own_indices(log_gain), torch.ones_like(log_factor)
        else:
            parents, ancestors = self._resample(weighted)
            particles = bridge.refresh(parents.particles, next_h)
            target = bridge.target(particles)
            walk = Walk(target, next_h, particles, parents.log_weights, tuning, progress)
            if self.chain_length is None:
                self.move(walk, easy)
                after = parents.move({**particles, **_point(walk)})
            else:
                after, ancestors = self._chains(walk, weighted, ancestors, easy)
            if walk.log_correction is not None:
                after, log_correction = after.reweight(walk.log_correction)
                log_factor = log_factor + log_correction
            tuning, acceptance = walk.tuning, walk.acceptance
        found = (before, weighted.log_weights, log_factor, after, ancestors, acceptance)
        return Stage(h, next_h, *found), tuning

    def _resample(self, weighted: Population) -> tuple[Population, Tensor]:
        log_weights = weighted.log_weights
        if self.chain_length is not None:
            ancestors = self.resampler(log_weights, log_weights.shape[0] // self.chain_length)  # type: ignore[call-arg]
            return weighted.resample(ancestors), ancestors
        if self.threshold == 0:
            return weighted, own_indices(log_weights)
        ancestors = self.resampler(log_weights)
        if self.threshold == 1:
            return weighted.resample(ancestors), ancestors
        due = effective_size(log_weights) < self.threshold * log_weights.shape[0]
        return weighted.resample(ancestors, due), ancestors_where(due, ancestors)

    def _chains(
        self, walk: Walk, weighted: Population, starts: Tensor, easy: bool
    ) -> tuple[Population, Tensor]:
        """Waste-free SMC: every state of a few long chains is a particle."""
        walk.take_shape_from(weighted.particles["state"], weighted.log_weights)
        visited = [_point(walk)]
        for _ in range((self.chain_length or 1) - 1):
            self.move(walk, easy)
            visited.append(_point(walk))
        particles = tree_map(lambda leaf: leaf.flatten(0, 1), stack(visited, 1))
        ancestors = torch.stack([starts] * len(visited), 1).flatten(0, 1)
        return Population(particles, uniform_like(weighted.log_weights)), ancestors


_START = as_schedule([0.0, 1.0])


def _plain(leaf: Tensor) -> Tensor:
    return leaf.detach().clone(memory_format=torch.contiguous_format)


def _point(walk: Walk) -> dict[str, Tree]:
    return {name: walk.point[name] for name in ("state", "log_base", "log_gain")}


def bound_term(stage: Stage, log_start: Tensor | None = None) -> Tensor:
    """This stage's term δ·E_h[L] of the annealed lower bound of log Z, with the right gradient.

    The draws have no derivative, so their dependence on h enters as a score term in the weights:
    d/dh E_h[L] = Var_h(L). Without it every h would be dragged toward 0. ``log_start`` is the
    log-density of the base at ``stage.before``, if its parameters are to be tuned as well.
    """
    log_weights, log_gain = stage.before.log_weights, stage.before.particles["log_gain"]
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
