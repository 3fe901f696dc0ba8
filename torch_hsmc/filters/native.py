"""A filter's step as the native engine takes it, and that engine's results as records."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core import internals, weights
from ..core.population import Population
from ..core.tree import Tree, leaves, tree_map
from ..data.series import Row
from ..engines.native.launch import Launcher, Results
from ..engines.native.recipe import Faults, Measures, Outcome, Recipe
from ..engines.native.runner import Programs, Runner, checked, key_of
from ..engines.native.trace import NeedsGradient, Unsupported
from ..models.step import Step
from . import lag as fixed_lag
from .lookahead import Tilt
from .recording import Carry, History, Outputs, Record, Recorder, Summary

if TYPE_CHECKING:
    from .base import Filter, Mutation

# Quantiles and errors come from the clouds of as many steps as hold this many numbers.
_RANKED_NUMBERS = 2**22

# The engine takes a network through one series' particles at a time, and torch through all series'
# at once. scripts/scaling.py measures where that is the quicker.
_PRODUCTS_EACH, _MOST_PRODUCTS = 6000, 2**17


class NativeSteps:
    """``carry, records = native(carry, rows, done)``, for as many rows as it takes at once."""

    def __init__(self, recorder: Recorder, start: int) -> None:
        self.owner, self.layout, self.outputs = recorder.owner, recorder.layout, recorder.outputs
        self.recorder, self.start = recorder, start
        self.runner: Runner | None = None

    def __call__(self, carry: Carry | None, rows: Row, done: int) -> tuple[Carry, Record] | None:
        frame = self.layout.frame
        if self.runner is None:
            recipe, programs = self.recipe(), self.programs()
            self.runner = Runner(recipe, self.frame(), frame.dtype, self.start, programs)
        if self.outputs.quantiles is not None or self.outputs.errors:
            steps = _RANKED_NUMBERS // (math.prod(frame.shape) * self.layout.state_size)
            rows = tree_map(lambda leaf: leaf[: max(steps, 1)], rows)
        before = None if carry is None else self.entering(carry)
        outcome = self.runner.advance(before, rows, self.active(rows), done)
        if outcome is None:
            return None
        after, record = self.leaving(outcome.population), self.record(outcome, rows)
        if tracker := self.recorder.tracker:
            population, _, genealogy = carry or (None, None, None)
            genealogy, errors = tracker.after_block(genealogy, population, rows, self.past(outcome))
            return after._replace(genealogy=genealogy), record._replace(errors=errors)
        return after, record

    def past(self, outcome: Outcome) -> History:
        """The clouds of the steps that were taken, with time first."""
        assert outcome.history is not None
        return History(*outcome.history)

    def known(self, particles: dict[str, Tree], rows: Row) -> Launcher | None:
        """The program that an earlier run made for such particles and data, if it still holds."""
        key = key_of(self.frame(), self.layout.frame.dtype, self.packed(particles, None), rows)
        found = self.programs().get(key)
        return found if isinstance(found, Launcher) else None

    def report(self, launcher: Launcher, results: Results, row: Row, t: int) -> None:
        """Raise or warn for the faults of step ``t``, which was launched by itself."""
        self.recorder.report([self.record(checked(launcher, results, t)[0], row)], t)

    def frame(self) -> tuple[int, ...]:
        """``(N, *batch)``, as the engine sees it."""
        return self.layout.frame.shape

    def active(self, rows: Row) -> Tensor | None:
        """Where the engine's series have not ended."""
        return rows.active

    def programs(self) -> Programs:
        """Those of earlier runs that still hold."""
        return programs_of(self.owner, self.outputs, self.layout.is_complete)

    def packed(self, particles: dict[str, Tree], trail: Tree) -> dict[str, Tree]:
        """The engine's particles, of which the state comes first."""
        others = {name: branch for name, branch in particles.items() if name != "state"}
        return {"state": particles["state"], "others": others, "trail": trail}

    def unpacked(self, particles: dict[str, Tree]) -> tuple[dict[str, Tree], Tree]:
        """The inverse of :meth:`packed`."""
        return {"state": particles["state"], **particles["others"]}, particles["trail"]

    def entering(self, carry: Carry) -> Population:
        """The engine's population."""
        return carry.population.move(self.packed(carry.population.particles, carry.trail))

    def leaving(self, population: Population) -> Carry:
        """The inverse of :meth:`entering`."""
        particles, trail = self.unpacked(population.particles)
        return Carry(population.move(particles), trail)

    def recipe(self) -> Recipe:
        """The step, if the engine can take it."""
        owner, asked = self.owner, self.outputs
        if cause := internals.lacking(internals.NATIVE):
            raise Unsupported(cause)
        if self.layout.frame.device.type != "cpu":
            raise Unsupported("the native engine runs on the CPU alone")
        if self.layout.frame.dtype not in (torch.float32, torch.float64):
            raise Unsupported(f"it computes in {self.layout.frame.dtype}")
        if (
            torch.autograd.forward_ad._current_level >= 0
            or torch._C._are_functorch_transforms_active()
        ):
            raise Unsupported(
                "it runs under forward-mode gradients or one of torch.func's transforms"
            )
        require_described(owner)
        if self.needs_gradient():
            raise NeedsGradient
        scheme, threshold, tilts, _ = owner.policy()
        most = min(_PRODUCTS_EACH * self.layout.frame.shape[0], _MOST_PRODUCTS)
        return Recipe(
            self.mutate,
            self.measure,
            tuple(map(self._tilted, tilts)),
            scheme,
            threshold,
            (lambda particles: particles["state"]) if asked.reads_clouds else None,
            most_products=math.inf if owner.compiler.insists else most,
        )

    def needs_gradient(self) -> bool:
        """Whether that is known without a trace."""
        if not torch.is_grad_enabled():
            return False
        # Such a gradient enters outside the mutation, where a trace would not come upon it.
        by_density = getattr(self.owner.policy().estimator, "scores_transition", False)
        return by_density or any(p.requires_grad for p in self.owner.parameters())

    def step(self, row: Row, size: int) -> Step:
        """The step of ``row``, for ``size`` particles."""
        layout = self.layout._replace(frame=self.layout.frame.resized(size))
        return Step(self.owner.model, layout, row, self.owner.validate)

    def mutate(self, parents: Tree, row: Row, size: int) -> tuple[Tree, Tensor, Faults]:
        """See :class:`Recipe`."""
        particles, made, faults = self.mutated(parents, self.step(row, size))
        if made.log_proposal is not None and made.log_proposal.requires_grad:
            raise NeedsGradient
        return particles, made.log_gain, faults

    def mutated(self, parents: Tree, step: Step) -> tuple[Tree, "Mutation", Faults]:
        """The engine's new particles, the filter's own mutation, and the faults."""
        particles, trail = ({"state": None}, None) if parents is None else self.unpacked(parents)
        made = self.owner.mutate(particles, step)
        if step.diagnostics:
            raise Unsupported("the filter keeps diagnostics")
        if (lag := self.outputs.lag) is not None:
            trail = fixed_lag.extend(trail, made.particles["state"], len(step.frame.shape), lag)
        return self.packed(made.particles, trail), made, _faults(step)

    def _tilted(self, tilt: Tilt) -> Callable[[Tree, Row, Tensor, Tensor], tuple[Tensor, Faults]]:
        def stage(parents: Tree, row: Row, *earlier: Tensor) -> tuple[Tensor, Faults]:
            step = self.step(row, len(earlier[0]))
            return tilt(parents["state"], step, *earlier), _faults(step)

        return stage

    def measure(self, particles: Tree, size: int) -> Measures:
        """See :class:`Recipe`."""
        own, trail = self.unpacked(particles)
        state, frame = own["state"], self.layout.frame.resized(size)
        averaged = {
            "expectations": self.outputs.evaluate(state, frame.zeros()),
            "lagged": tree_map(lambda x: x.select(len(frame.shape), 0), trail),
        }
        return Measures(state if self.outputs.moments else None, averaged, self.counts(state))

    def counts(self, state: Tree) -> dict[int, Tensor]:
        """The sizes of the counts that float32 might round."""
        counts = self.layout.counts(state) if self.owner.validate else []
        return {k: leaf.abs() for k, leaf in enumerate(counts) if leaf.dtype == torch.float32}

    def record(self, outcome: Outcome, rows: Row) -> Record:
        """The records of the steps that were taken."""
        asked, (mean, averaged, peaks), like = self.outputs, outcome.measures, outcome.ess
        worst = largest = None
        if outcome.faults is not None:
            zeros = torch.zeros_like(like)
            worst = {what: zeros.masked_fill(at, math.nan) for what, at in outcome.faults.items()}
            sizes = [peak.reshape(*like.shape, -1).float() for peak in peaks.values()]
            largest = torch.cat(sizes, -1).amax(-1) if sizes else None
        history, quantiles = None if outcome.history is None else History(*outcome.history), None
        if history and asked.quantiles is not None:
            state, log_weights, _ = tree_map(lambda leaf: leaf.transpose(0, 1), history)
            found = weights.quantiles(log_weights.exp(), state, asked.quantiles)
            quantiles = tree_map(lambda leaf: leaf.transpose(0, 1), found)
        return Record(
            outcome.log_factor,
            {},
            None if rows.active is None else rows.active[: len(like)],
            None,
            Summary(mean, outcome.variance, outcome.ess, worst, largest),
            averaged["expectations"],
            quantiles,
            averaged["lagged"],
            history if asked.history else None,
        )


def programs_of(owner: "Filter", outputs: Outputs, *settings: object) -> Programs:
    """Where the programs of ``owner`` are kept, for as long as it does not change."""
    if outputs.expectations:  # Those functions are no part of the filter, and may have changed.
        return {}
    return owner.compiler.memo(owner).setdefault(
        (outputs.moments, outputs.lag, outputs.reads_clouds, *settings), {}
    )


def _faults(step: Step) -> Faults:
    def broken(seen: Tensor | dict[str, Tree]) -> Tree:
        if isinstance(seen, Tensor):
            return ~(seen < math.inf)
        floats = [leaf for leaf in leaves(seen) if leaf.is_floating_point()]
        return {k: ~(leaf.abs() < math.inf) for k, leaf in enumerate(floats)}

    return {what: broken(seen) for what, seen in step.watched.items()}


def takes_data_as_given(owner: "Filter") -> bool:
    """Whether no method of the user's stands between the data and the steps."""
    methods = (getattr(owner, name) for name in ("prepare", "bind", "run"))
    return all(getattr(each, "__module__", "").startswith("torch_hsmc.") for each in methods)


def require_described(owner: "Filter") -> None:
    """Refuse a filter that has changed what ``policy`` describes, since that was written."""
    for holder in (owner, *type(owner).__mro__):
        if "policy" in vars(holder):
            return
        for name in ("select", "advance", "moments"):
            if name in vars(holder):
                raise Unsupported(f"{type(owner).__name__}.{name} works on the whole cloud")
