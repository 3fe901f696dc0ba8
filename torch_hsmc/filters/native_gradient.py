"""A filter's step on the native engine when its run needs a gradient."""

import torch
from torch import Tensor

from ..core import weights
from ..core.population import Population
from ..core.tree import Tree, leaves, stack, tree_map, unbind
from ..data.series import Row
from ..engines.native.recipe import Faults, Inheritance, Learning, Measures, Outcome, Recipe
from ..engines.native.runner import Programs
from ..engines.native.trace import NeedsGradient, Unsupported
from ..gradients import Discounted, Estimator, Paris, Pathwise, StopGradient
from ..gradients.copying import Inclusive
from ..laws.parts import log_density
from .native import NativeSteps
from .recording import Carry, Record
from .selection import Selection


def inheritance_of(estimator: Estimator, by_density: bool) -> Inheritance:
    """``estimator``, in the engine's terms. ``by_density`` draws have no pathwise gradient."""
    kind = type(estimator)
    if isinstance(estimator, Paris) and kind is Paris:
        return Inheritance(candidates=estimator.candidates)
    if isinstance(estimator, Discounted) and kind is Discounted:
        return Inheritance(estimator.alpha, centred=True)
    if kind not in (Pathwise, StopGradient, Inclusive):
        raise Unsupported(f"it has no backward pass for gradient={estimator}")
    return Inheritance(float(kind is StopGradient or (kind is Pathwise and by_density)))


class LearningSteps(NativeSteps):
    """The engine differentiates the clouds and the log-factors, and torch summarises the clouds."""

    def _estimator(self) -> Estimator:
        if (estimator := self.owner.policy().estimator) is None:
            raise Unsupported("its policy does not say how a gradient passes through resampling")
        return estimator

    def _has_selection(self) -> bool:
        """Only such a filter credits its proposal, and changes its estimator at a bound."""
        return isinstance(getattr(self.owner, "selection", None), Selection)

    def needs_gradient(self) -> bool:
        return False  # None beyond what these steps give.

    def programs(self) -> Programs:
        settings = (LearningSteps, self.outputs.lag, self.layout.is_complete)
        return self.owner.compiler.lasting_memo(self.owner)[1].setdefault(settings, {})

    def recipe(self) -> Recipe:
        recipe, owner = super().recipe(), self.owner
        learning = Learning(
            inheritance_of(
                self._estimator(), self.layout.bounded_by_state and self._has_selection()
            ),
            self._link,
            owner.compiler.lasting_memo(owner)[0].learned,
            self._summarise,
            owner.checkpoint,
        )
        return recipe._replace(keep=lambda particles: particles, learning=learning)

    def entering(self, carry: Carry) -> Population:
        particles, log_weights = super().entering(carry)
        return Population(self._with_proposal(particles, None, log_weights), log_weights)

    def _with_proposal(self, particles: Tree, log_proposal: Tensor | None, like: Tensor) -> Tree:
        """A guided filter also carries the log-density of its draws that have no gradient."""
        if getattr(self.owner, "proposal", None) is None or not self._has_selection():
            if log_proposal is not None:
                raise Unsupported(
                    "its mutation gives log_proposal, and it is no guided ParticleFilter"
                )
            return particles
        found = torch.zeros_like(like) if log_proposal is None else log_proposal
        return {**particles, "log_proposal": found.to(like.dtype).expand(like.shape)}

    def mutate(self, parents: Tree, row: Row, size: int) -> tuple[Tree, Tensor, Faults]:
        step = self.step(row, size)
        particles, made, faults = self.mutated(parents, step)
        if self._estimator().scores_transition:
            if self._has_selection() and not step._has_stock_mutation:
                raise Unsupported('gradient="paris" needs a mutate that builds on super().mutate')
            if any(leaf.requires_grad for leaf in leaves(particles["state"])):
                raise Unsupported('under gradient="paris", model.update gives the state a gradient')
        particles = self._with_proposal(particles, made.log_proposal, step.frame.zeros())
        return particles, made.log_gain, faults

    def _link(self, parents: Tree, children: Tree, row: Row, size: int) -> Tensor:
        step = self.step(row, size)
        return log_density(step.prior(parents["state"]), children["state"], step.frame)

    def measure(self, particles: Tree, size: int) -> Measures:
        return Measures(None, None, self.counts(particles["state"]))

    def _summarise(self, outcome: Outcome) -> Outcome:
        assert outcome.history is not None
        asked, history, rank = self.outputs, outcome.history, len(self.layout.frame.shape)
        last = tree_map(lambda leaf: leaf[-1].clone(), Population(*history[:2]))
        particles, log_weights, _ = tree_map(lambda leaf: leaf.transpose(0, 1), history)
        w, state, log_factor = log_weights.exp(), particles["state"], outcome.log_factor
        mean, variance = weights.moments(w, state) if asked.moments else (None, None)
        values = None
        if asked.expectations:  # The user's functions are given one step's cloud, as they expect.
            clouds = unbind(history.particles["state"])
            values = stack([asked.evaluate(cloud, w[:, 0]) for cloud in clouds], 1)
        oldest = tree_map(lambda trail: trail.select(rank + 1, 0), particles["trail"])
        averaged = weights.average(w, {"expectations": values, "lagged": oldest})
        credit, log_proposal = None, particles.get("log_proposal")
        if log_proposal is not None and log_proposal.requires_grad:
            credit = self._estimator().credit(log_weights + log_factor, log_proposal)
        return outcome._replace(
            population=last,
            ess=(w * w).sum(0).reciprocal(),
            measures=Measures(mean, {**averaged, "credit": credit}, outcome.measures.peaked),
            variance=variance,
            history=history._replace(particles=history.particles["state"])
            if asked.reads_clouds
            else None,
        )

    def record(self, outcome: Outcome, rows: Row) -> Record:
        record, credit = super().record(outcome, rows), outcome.measures.averaged["credit"]
        if credit is None:
            return record
        credit = credit if record.active is None else credit.where(record.active, 0.0)
        return record._replace(log_factor=record.log_factor + credit)


class EitherSteps:
    """``steps``, or if they are plain ones, :class:`LearningSteps` once a gradient is needed."""

    def __init__(self, steps: NativeSteps) -> None:
        self.steps = steps

    def __call__(self, carry: Carry | None, rows: Row, done: int) -> tuple[Carry, Record] | None:
        try:
            return self.steps(carry, rows, done)
        except NeedsGradient:
            if type(self.steps) is not NativeSteps:
                raise
        self.steps = LearningSteps(self.steps.recorder, self.steps.start)
        return self.steps(carry, rows, done)
