"""``errors=True``: following a run's :class:`Genealogy`, a step or a block of steps at a time."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..core.population import Population, own_indices
from ..core.selection import Resampler, Selected, ess_fraction
from ..core.tree import Tree, stack, tree_map, unbind
from ..core.weights import normalise
from ..data.layout import Layout
from ..data.series import Row
from ..models.step import Step
from ..moves.base import Move
from .genealogy import Choice, Genealogy
from .state import FilterState

if TYPE_CHECKING:
    from .base import Filter, Policy
    from .recording import History, Outputs

CHOICE = "choice of parents"
"""If a step's ``diagnostics`` have this key, its selection is to put its :class:`Choice` there."""


class ErrorRequest(NamedTuple):
    """What a run needs in order to give errors.

    Attributes:
        earlier: The genealogy of the state that it continues.
        reports_choice: Whether the filter's selection reports its :class:`Choice`. If not, it must
            resample by the weights, and only when they are uneven.
        paired: Whether it is a level of a multilevel filter, whose means have errors already.
    """

    earlier: Genealogy | None = None
    reports_choice: bool = True
    paired: bool = False


def request_errors(owner: "Filter", state: FilterState, bootstrap: type["Filter"]) -> ErrorRequest:
    """The request for a run from ``state``, if ``owner``, a kind of ``bootstrap``, can meet it."""
    kind = type(owner)
    plain = kind.select is bootstrap.select and kind.advance is bootstrap.advance
    # An MCMC move keeps the target whatever the other particles are, so it makes no new kinship.
    descends = owner.keeps_lineage or isinstance(getattr(owner, "move", None), Move)
    if not descends or not (plain or hasattr(owner, "selection")):
        raise _untraceable(owner)
    if owner.num_particles < 2:
        raise ValueError("errors=True compares particles. Give num_particles of at least 2.")
    return ErrorRequest(genealogy_of(state), reports_choice=not plain)


def genealogy_of(state: FilterState) -> Genealogy | None:
    """The genealogy from which a run continues, if ``state`` is able to give it."""
    if state.t and state.genealogy is None:
        raise ValueError(
            "errors=True needs the particles' kinship since the first observation, and this state "
            "has not kept it. Pass errors=True to every call that leads to it, in place of step()."
        )
    return state.genealogy


def _untraceable(owner: "Filter") -> ValueError:
    """The refusal of a filter whose error does not follow its particles' ancestry."""
    return ValueError(
        f"errors=True follows each particle's parents, and this {type(owner).__name__} blends its "
        "particles, or chooses them in a way of its own. Take the errors from independent runs: "
        "hsmc.distributed.replicate(filter, 16, y)."
    )


def witnessed(
    select: Callable[[Resampler], Selected], resampler: Resampler, before: Tensor, step: Step
) -> Selected:
    """``select(resampler)`` among log-weights ``before``, with its choice reported if asked for."""
    if CHOICE not in step.diagnostics:
        return select(resampler)
    given = []

    def watched(log_weights: Tensor) -> Tensor:
        given.append(log_weights)
        return resampler(log_weights)

    selected = select(watched)
    due = selected.due
    if due is None:
        due = torch.full_like(before[0], selected.ancestors is not None, dtype=torch.bool)
    step.diagnostics[CHOICE] = Choice(due.expand(before.shape[1:]), given[-1] if given else None)
    return selected


class Tracker:
    """Turns a step's weights and ancestors into the next genealogy, and the errors of its means."""

    def __init__(
        self, owner: "Filter", layout: Layout, outputs: "Outputs", request: ErrorRequest
    ) -> None:
        self.owner, self.layout, self.outputs, self.request = owner, layout, outputs, request

    def after_step(
        self,
        genealogy: Genealogy | None,
        before: Population | None,
        step: Step,
        after: "History",
    ) -> tuple[Genealogy, Tree]:
        """For a ``step`` that torch has taken, from ``before`` to the one cloud ``after``."""
        choice = step.diagnostics.pop(CHOICE)
        if before is None:
            return self._start(after)
        if choice is None and self.request.reports_choice:
            raise _untraceable(self.owner)
        if choice is None:
            choice = Choice(_are_shuffled(after.ancestors))
        elif choice.log_chances is before.log_weights:
            choice = Choice(choice.due)
        return self._extend(genealogy, before.log_weights, choice, after, step.row)

    def after_block(
        self, genealogy: Genealogy | None, before: Population | None, rows: Row, block: "History"
    ) -> tuple[Genealogy, Tree]:
        """For the first steps of ``rows``, which an engine took by the filter's ``policy``.

        ``block`` has their clouds, and the errors come back, with time first.
        """
        policy, errors = self.owner.policy(), []
        for row, after in zip(unbind(rows), unbind(block), strict=False):
            if before is None:
                genealogy, found = self._start(after)
            else:
                choice = self._replay(policy, before, row, after.ancestors)
                genealogy, found = self._extend(genealogy, before.log_weights, choice, after, row)
            before = Population({"state": after.particles}, after.log_weights)
            errors.append(found)
        assert genealogy is not None
        return genealogy, stack(errors)

    def _replay(self, policy: "Policy", before: Population, row: Row, ancestors: Tensor) -> Choice:
        """The choice that led to ``ancestors``. An engine keeps no look-ahead, so it is redone."""
        log_chances = log_weights = before.log_weights
        if policy.tilts:
            step, zeros = Step(self.owner.model, self.layout, row), torch.zeros_like(log_weights)
            log_eta, log_mean = zeros, zeros[0]
            for tilt in policy.tilts:
                log_eta = tilt(before.particles["state"], step, log_eta, log_mean)
                log_chances, log_mean = normalise(log_weights + log_eta)
        due = _are_shuffled(ancestors)
        if policy.threshold == 1:
            due = torch.ones_like(due)
        elif policy.threshold > 0.5:  # Such even weights may leave each particle in its place.
            due = due | (ess_fraction(log_chances) < 0.9999 * policy.threshold)
        due = due.any(0, keepdim=True).expand_as(due) if self.request.paired else due
        return Choice(due, log_chances if policy.tilts else None)

    def _start(self, after: "History") -> tuple[Genealogy, Tree]:
        genealogy = Genealogy.founded(after.log_weights, self.request.paired)
        return genealogy, self._errors(genealogy, after)

    def _extend(
        self,
        genealogy: Genealogy | None,
        before: Tensor,
        choice: Choice,
        after: "History",
        row: Row,
    ) -> tuple[Genealogy, Tree]:
        genealogy = self.request.earlier if genealogy is None else genealogy
        assert genealogy is not None
        if row.active is not None:
            choice = choice._replace(due=choice.due & row.active)
        genealogy = genealogy.extended(before, choice, after.ancestors, after.log_weights)
        return genealogy, self._errors(genealogy, after)

    @torch.no_grad()
    def _errors(self, genealogy: Genealogy, cloud: "History") -> dict[str, Tree]:
        state, log_weights, _ = cloud
        values: dict[str, Tree] = {"mean": None, "expectations": None}
        if self.outputs.moments and not self.request.paired:
            # What a filter averages is what it reports for a cloud of one particle.
            alone = tree_map(lambda leaf: leaf[None], state)
            values["mean"] = self.owner.moments(torch.ones_like(log_weights)[None], alone)[0]
        if not self.request.paired:
            values["expectations"] = self.outputs.evaluate(state, log_weights)
        return tree_map(lambda leaf: genealogy.mean_variance(log_weights, leaf).sqrt(), values)


def _are_shuffled(ancestors: Tensor) -> Tensor:
    return (ancestors != own_indices(ancestors)).any(0)
