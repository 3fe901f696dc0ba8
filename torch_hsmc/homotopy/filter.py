"""The homotopy particle filter."""

import dataclasses
import math
from typing import cast

import torch
from torch import Tensor, nn

from ..core import arguments
from ..core.population import Population
from ..core.selection import Resampler
from ..core.tree import Tree, tree_map
from ..core.weights import effective_size, normalise, score
from ..data.series import Series
from ..data.tables import as_tensor
from ..engines.compiling import CompileChoice
from ..filters import guidance
from ..filters.base import Filter
from ..filters.recording import Outputs
from ..filters.results import FilterResult, require_history
from ..filters.state import FilterState
from ..laws.coordinates import is_continuous
from ..laws.parts import is_deterministic, log_density, parts_of, whole_of
from ..laws.supports import Angle, nearest_turn, support_of
from ..laws.switches import unvalidated
from ..models.base import StateSpaceModel
from ..models.step import Step, method_name
from ..moves.auto import MoveLike
from ..proposals.base import Proposal
from ..schedules import ScheduleLike
from .annealing import Annealer, bound_term
from .bridge import StepBridge, predictive

_MIXTURE_LIMIT = 2**32
_BY_ANCESTORS = "Use the weighted particles of the default, ancestor form."
_MORE_STAGES = "Try more stages, as schedule=None chooses them, or more particles."


class HomotopyFilter(Filter):
    """At each step, temper from the predictive p(x) = Σ W_i f(x | x_i) to p(x)·g(y | x).

    It pays where one observation rules out nearly all of the prediction, as in many dimensions.
    It is called like :class:`ParticleFilter`; ``log_factors`` are the log Z_t, ``ess`` is that of
    each step's worst stage, and ``diagnostics`` has its ``stages`` and ``acceptance``. The gradient
    of the evidence in the model's parameters is Fisher's; in a learned schedule or a proposal it is
    that of the annealed bound. Reference: Restrepo and Ramírez (2021), *Homotopy sampling, with an
    application to particle filters*.

    Args:
        model: A state-space model with a transition density.
        num_particles: N, for each series.
        schedule: As for :class:`HomotopySampler`. ``None`` is adaptive.
        move: See :mod:`~torch_hsmc.moves`.
        proposal: Start each path at this proposal, such as the dynamics with a steering drift.
        widen: Start each path at the Gaussian of the previous posterior, this many times wider.
        mixture: Evaluate the whole of p(x), at O(N²). By default each particle carries an
            ancestor, which a Metropolis step refreshes; that has the same marginal, at O(N).
        resampler: As for :class:`ParticleFilter`.
        ess_threshold: Between stages, resample below this fraction of N.
        checkpoint: As for :class:`ParticleFilter`.
        compile: Compile a stage.
        validate: As for :class:`ParticleFilter`. An adaptive schedule still reads back once a
            stage.

    Example:
        >>> model = hsmc.models.NonlinearGrowth()
        >>> result = hsmc.HomotopyFilter(model, num_particles=50)(model.simulate(5)[1])
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        *,
        schedule: ScheduleLike = None,
        move: MoveLike = "auto",
        proposal: Proposal | None = None,
        widen: float | None = None,
        mixture: bool = False,
        resampler: str | Resampler = "systematic",
        ess_threshold: float = 1.0,
        checkpoint: int | None = None,
        compile: CompileChoice = False,
        validate: bool = True,
    ) -> None:
        super().__init__(model, num_particles, validate=validate, checkpoint=checkpoint)
        if proposal is not None and (mixture or widen is not None):
            raise ValueError("proposal= starts from each ancestor. Leave out mixture= and widen=.")
        self.proposal, self.mixture = guidance.require_proposal(proposal), mixture
        self.widen = None if widen is None else arguments.positive("widen", widen)
        self.keeps_lineage = not mixture
        self.annealer = Annealer(schedule, move, resampler, ess_threshold, compile)

    @property
    def schedule(self) -> nn.Module:
        """The module that gives the values of h within each time step."""
        return self.annealer.schedule

    def _setting(self, name: str, value: Tree) -> object:
        # The annealer holds what compile= chose, so the base class is made to refuse it.
        return super()._setting("compile" if name == "compiler" else name, value)

    def log_posterior(self, result: FilterResult, x: Tree, t: int) -> Tensor:
        """The normalised log-density log p(x)·g(y_t | x) / Ẑ_t, ``(K, *batch)``.

        Args:
            result: A run from the first observation, with ``history=True``.
            x: Points ``(K, *batch, *event)``, or ``(K, *event)`` for all series alike.
            t: The step; negative counts from the end.
        """
        history, (layout, rows) = require_history(result, "log_posterior")
        layout.require_density("log_posterior", _BY_ANCESTORS)
        steps, frame = len(rows.t), layout.frame
        if not -steps <= t < steps or result.state.t != steps:
            raise ValueError(f"t={t} must index the {steps} steps of a run that began at t = 0.")
        t %= steps
        points = {}
        for name, part in layout.transition.items():
            value = as_tensor(parts_of(x)[name], "x").to(frame.device)
            if value.dim() == 1 + len(part.event_shape):
                value = value.reshape(len(value), *(1,) * len(layout.batch), *part.event_shape)
            value = value.to(frame.dtype) if value.is_floating_point() else value
            if isinstance(support_of(part), Angle):
                value = nearest_turn(value, support_of(part))
            points[name] = value.expand(len(value), *layout.batch, *part.event_shape)
        state = whole_of(points)
        step = Step(self.model, layout, tree_map(lambda leaf: leaf[t], rows))
        with unvalidated():
            if t == 0:
                log_prior = log_density(step.prior(None), state, frame.resized(len(value)))
            else:
                parents = tree_map(lambda x: x.select(len(frame.shape), t - 1), history.particles)
                previous = Population({"state": parents}, history.log_weights[..., t - 1])
                log_prior = predictive(step, previous, state)
            log_joint = log_prior + step.log_likelihood(state)
        return log_joint.masked_fill(log_prior.isneginf(), -math.inf) - result.log_factors[..., t]

    def bind(self, series: Series, state: FilterState) -> Series:
        layout = series.layout
        random = [part for part in layout.transition.values() if not is_deterministic(part)]
        if not random:
            raise ValueError("HomotopyFilter needs a transition density. Use ParticleFilter.")
        self.annealer.move.check({n: p for n, p in layout.transition.items() if p in random})
        if self.widen is not None and not all(map(is_continuous, random)):
            raise ValueError("widen= needs a continuous state. Leave it out.")
        if self.mixture:
            layout.require_density("mixture=True", _BY_ANCESTORS)
            arguments.limit_pairs("mixture=True", layout.pairs, "mixture=False", _MIXTURE_LIMIT)
        if self.proposal is None:
            return series
        # The encoding serves the proposal's objective alone, which must not reach the data.
        fixed = series._replace(rows=tree_map(Tensor.detach, series.rows))
        encoded = guidance.bind_proposal(self.proposal, self.model, fixed, state)
        return series.with_features(encoded.rows.features)

    def run(self, series: Series, state: FilterState, outputs: Outputs) -> FilterResult:
        result = super().run(series, state, outputs)
        # A step ends with equal weights, whatever its stages went through.
        diagnostics = dict(result.diagnostics)
        ess = diagnostics.pop("ess")
        if series.rows.active is not None:
            taken = series.rows.active.movedim(0, -1).cumsum(-1)
            ess = torch.where(taken > 0, ess.gather(-1, (taken - 1).clamp(min=0)), result.ess)
        return dataclasses.replace(result, ess=ess, diagnostics=diagnostics, remedy=_MORE_STAGES)

    def advance(
        self, population: Population | None, step: Step
    ) -> tuple[Population, Tensor, Tensor | None]:
        bridge = StepBridge(step, population, self.proposal, self.widen, self.mixture)
        tracking = torch.is_grad_enabled()
        with torch.no_grad():
            particles = bridge.start(self.annealer.resampler)
        method = method_name(population)
        source = "model" if self.proposal is None else f"proposal.{method} or model"
        step.watch_state(f"the state drawn from {source}.{method}", particles.state)
        step.watch_density(f"the log-density from model.{method}", particles.log_base)
        step.watch_density("the log-density from model.observation", particles.log_gain)
        log_factor = stages = accepted = torch.zeros_like(particles.log_gain[0])
        ess = torch.full_like(log_factor, self.num_particles)
        for stage in self.annealer.stages(bridge, particles):
            ess = ess.minimum(effective_size(stage.log_weights))
            moving = stage.h < 1
            log_factor = log_factor + stage.log_factor
            stages, accepted = stages + moving, accepted + moving * cast(Tensor, stage.acceptance)
            if tracking and (stage.next_h.requires_grad or self.proposal is not None):
                log_start = bridge.log_start(stage.before.particles)
                log_factor = log_factor + score(bound_term(stage, log_start))
        particles, log_weights = stage.after
        state, ess = particles.state, ess.minimum(effective_size(log_weights))
        if tracking:
            state, log_joint = bridge.joint(particles)
            log_weights, fisher = normalise(log_weights + score(log_joint))
            log_factor = log_factor + score(fisher)
        step.diagnostics.update(stages=stages, acceptance=accepted / stages, ess=ess)
        kept = {"state": step.absorb(state), "memory": bridge.remember(particles)}
        return Population(kept, log_weights), log_factor, particles.auxiliary
