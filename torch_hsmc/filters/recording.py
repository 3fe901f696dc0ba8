"""What the loop runs at each time: a filter's step, the padding mask, and the step's record."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..core import faults, weights
from ..core.population import Population, ancestors_where, own_indices
from ..core.tree import Tree, gather, select, tree_map
from ..data.layout import Layout
from ..data.series import Row
from ..engines.loop import summarises_late
from ..models.step import Step
from . import lag as fixed_lag
from .errors import CHOICE, ErrorRequest, Tracker
from .genealogy import Genealogy

if TYPE_CHECKING:
    from .base import Filter


class Outputs(NamedTuple):
    """The optional results of a run; see :meth:`Filter.forward`."""

    moments: bool = True
    history: bool = False
    expectations: Mapping[str, Callable[[Tree], Tree]] | None = None
    quantiles: Tensor | None = None
    lag: int | None = None
    progress: bool = False
    errors: ErrorRequest | None = None

    @property
    def reads_clouds(self) -> bool:
        """Whether they are made from whole clouds, which an engine must then hand back."""
        return self.history or self.quantiles is not None or self.errors is not None

    def evaluate(self, state: Tree, like: Tensor) -> dict[str, Tree] | None:
        """Each function of ``expectations`` at each particle, for weights ``like``."""
        return {
            name: weights.per_particle(f"expectations[{name!r}]", function(state), like)
            for name, function in (self.expectations or {}).items()
        } or None


class Carry(NamedTuple):
    """What one step hands to the next.

    Attributes:
        trail: Each particle's last states, for ``lag=``.
        genealogy: The particles' families, for ``errors=True``.
    """

    population: Population
    trail: Tree = None
    genealogy: Genealogy | None = None


class History(NamedTuple):
    """Every step's weighted particles.

    Attributes:
        particles: ``(N, *batch, T, *event)``.
        log_weights: Normalised, ``(N, *batch, T)``.
        ancestors: ``(N, *batch, T)``: the index at step t − 1 of each particle's parent.
    """

    particles: Tree
    log_weights: Tensor
    ancestors: Tensor


class Cloud(NamedTuple):
    """The tensors ``(N, *batch, ...)`` of one step that a :class:`Summary` reduces."""

    state: Tree
    log_weights: Tensor
    watched: dict[str, Tensor | dict[str, Tree]]


class Summary(NamedTuple):
    """A step's sums over particles.

    Attributes:
        worst: NaN or +inf where something watched was. ``None`` if an engine has found that there
            is nothing to report.
    """

    mean: Tree
    variance: Tree
    ess: Tensor
    worst: dict[str, Tensor] | None
    largest_count: Tensor | None


class Record(NamedTuple):
    """One step's results, or a block's with time first. Only the ``summary`` outlives ``cloud``."""

    log_factor: Tensor
    diagnostics: dict[str, Tree]
    active: Tensor | None
    cloud: Cloud | None
    summary: Summary | None
    expectations: dict[str, Tree] | None
    quantiles: Tree
    lagged: Tree
    history: History | None
    errors: dict[str, Tree] | None = None


class Recorder:
    """``carry, record = recorder(carry, row)``, as a pure function that an engine can compile."""

    def __init__(self, owner: "Filter", layout: Layout, outputs: Outputs) -> None:
        if not isinstance(outputs.expectations, (Mapping, type(None))):
            raise TypeError('expectations must name its functions: {"square": torch.square}.')
        self.owner, self.layout, self.outputs = owner, layout, outputs
        numbers = math.prod(layout.frame.shape) * layout.state_size
        self.defers = summarises_late(numbers, owner.compiler)
        self.tracker = outputs.errors and Tracker(owner, layout, outputs, outputs.errors)

    def __call__(self, carry: Carry | None, row: Row) -> tuple[Carry, Record]:
        asked, (before, older, genealogy) = self.outputs, carry or (None, None, None)
        step = Step(self.owner.model, self.layout, row, self.owner.validate)
        if self.tracker:
            step.diagnostics[CHOICE] = None
        after, log_factor, ancestors = self.owner.advance(before, step)
        if not isinstance(after.particles, dict) or "state" not in after.particles:
            name = type(self.owner).__name__
            raise TypeError(f'A step of {name} must give its particles as {{"state": ...}}.')
        trail = None
        if ancestors is None and (asked.history or asked.lag is not None or self.tracker):
            ancestors = own_indices(after.log_weights)
        if asked.lag is not None and ancestors is not None:
            trail = fixed_lag.extend(
                gather(older, ancestors), after.particles["state"], ancestors.dim(), asked.lag
            )
        if row.active is not None and before is not None:
            after = after.where(row.active, before)
            log_factor = torch.where(row.active, log_factor, 0.0)
            ancestors = None if ancestors is None else ancestors_where(row.active, ancestors)
            trail = select(row.active.unsqueeze(0), trail, older)

        state, log_weights = after.particles["state"], after.log_weights
        cloud = Cloud(state, log_weights, step.watched)
        errors = None
        if self.tracker and ancestors is not None:
            taken = History(state, log_weights, ancestors)
            genealogy, errors = self.tracker.after_step(genealogy, before, step, taken)
        return Carry(after, trail, genealogy), Record(
            log_factor,
            step.diagnostics,
            row.active,
            cloud if self.defers else None,
            None if self.defers else self._summary(cloud),
            *self._requested(state, log_weights, trail),
            History(state, log_weights, ancestors) if asked.history else None,  # type: ignore[arg-type]
            errors,
        )

    def digest(self, block: Record) -> Record:
        """Summarise the deferred clouds of a block, with time as a batch dimension."""
        if block.cloud is None:
            return block
        clouds = tree_map(lambda leaf: leaf.transpose(0, 1), block.cloud)
        return block._replace(cloud=None, summary=self._summary(clouds))

    def report(self, blocks: list[Record], first: int) -> None:
        """Raise for the earliest fault in ``blocks``, which begin at step ``first``, or warn."""
        if not self.owner.validate or all(b.summary and b.summary.worst is None for b in blocks):
            return
        # A message names the user's series, and not our copies of it.
        copies, start = tuple(range(1, 1 + self.layout.copied_dims)), first
        factors = [b.log_factor.sum(copies) if copies else b.log_factor for b in blocks]
        summaries = [block.summary for block in blocks if block.summary is not None]
        for block, summary, log_factors in zip(blocks, summaries, factors, strict=True):
            worst = summary.worst or {}
            if block.active is not None:
                worst = {what: value.where(block.active, 0.0) for what, value in worst.items()}
            worst = {what: value.amax(copies) for what, value in worst.items()} if copies else worst
            faults.require_finite(worst, log_factors, start)
            start += len(log_factors)
        faults.warn_of_extinction(torch.cat(factors), first)
        counts = [each.largest_count for each in summaries if each.largest_count is not None]
        faults.report_rounding(torch.cat(counts) if counts else None)

    def _summary(self, cloud: Cloud) -> Summary:
        w = cloud.log_weights.exp()
        mean, variance = self.owner.moments(w, cloud.state) if self.outputs.moments else (None,) * 2
        worst = {
            what: faults.worst_state(seen, w) if isinstance(seen, dict) else faults.worst(seen)
            for what, seen in cloud.watched.items()
        }
        counts = self.layout.counts(cloud.state) if self.owner.validate else []
        ess = (w * w).sum(0).reciprocal()
        return Summary(mean, variance, ess, worst, faults.largest(counts, w.dim() - 1))

    def _requested(self, state: Tree, log_weights: Tensor, trail: Tree) -> tuple[Tree, Tree, Tree]:
        """The expectations, the quantiles, and the mean of the trails' oldest entry."""
        functions, levels = self.outputs.expectations, self.outputs.quantiles
        if not functions and levels is None and trail is None:
            return None, None, None
        w = log_weights.exp()
        return (
            weights.average(w, self.outputs.evaluate(state, w)),
            None if levels is None else weights.quantiles(w, state, levels),
            weights.average(w, tree_map(lambda x: x.select(w.dim(), 0), trail)),
        )
