"""How a filter consults its proposal."""

import torch
from torch import Tensor

from ..core.tree import Tree, leaves
from ..core.weights import per_particle
from ..data.context import Context
from ..data.series import Series
from ..laws.parts import Law
from ..models.base import StateSpaceModel
from ..models.step import Step, method_name
from ..proposals.base import Proposal
from ..proposals.twisting.base import Twisting, through_draws
from ..proposals.weighting import Guided
from .state import FilterState

_READS_AHEAD = (
    "This proposal reads the whole series, so it cannot continue from a state. Filter the series "
    "in one call, or use a proposal that does not look ahead."
)


def require_proposal(proposal: object) -> Proposal | None:
    """``proposal``, if it is one or is ``None``."""
    if proposal is not None and not isinstance(proposal, Proposal):
        raise TypeError(
            f"proposal must be an instance of a torch_hsmc.proposals.Proposal, not {proposal!r}."
        )
    return proposal


def bind_proposal(
    proposal: Proposal,
    model: StateSpaceModel,
    series: Series,
    state: FilterState,
    validate: bool = False,
) -> Series:
    """Let the proposal size itself and read the whole series."""
    layout, rows = series
    proposal.set_up(model, layout, rows.inputs)
    if isinstance(proposal, Twisting):
        if state.t:
            raise ValueError(_READS_AHEAD)
        return series.with_features(proposal.twists(model, series, validate))
    if type(proposal).encode is Proposal.encode:
        return series
    seen = rows.observed
    seen = torch.ones_like(rows.y, dtype=torch.bool) if seen is None else seen
    features = proposal.encode(rows.y, seen, rows.inputs)
    if features is not None and state.t:
        raise ValueError(_READS_AHEAD)
    expected = (len(rows.t), *layout.batch)
    for leaf in leaves(features):
        if leaf.shape[: len(expected)] != expected:
            raise ValueError(
                f"proposal.encode gave shape {tuple(leaf.shape)}, which does not start with "
                f"(T, *batch) = {expected}. Put time first."
            )
    return series.with_features(features)


def context(memory: Tree, prior: Law, step: Step) -> Context:
    """What a proposal's methods are passed."""
    t, inputs, observed = step.ctx.t, step.ctx.inputs, step.ctx.observed
    return Context(t, inputs, observed, prior, memory, step.row.features, step.frame)


def consult(
    proposal: Proposal, parents: Tree, memory: Tree, prior: Law, step: Step
) -> tuple[Law, Context, Tensor | None]:
    """The proposal's law, its context, and the series ``(*batch)`` in which it may be used."""
    ctx, observed = context(memory, prior, step), step.ctx.observed
    if parents is None:
        law = proposal.initial(step.y, ctx)
    else:
        law = proposal.transition(parents, step.y, ctx)
    if observed is None or proposal.handles_missing:
        return law, ctx, None
    return law, ctx, observed.reshape(*step.frame.shape[1:], -1).all(-1)


def propose(
    proposal: Proposal, parents: dict[str, Tree], step: Step, held: bool
) -> tuple[Guided, Tree]:
    """A weighted draw for each particle, and the proposal's memory. ``held`` cuts its gradient."""
    prior, method = step.prior(parents["state"]), method_name(parents["state"])
    law, ctx, usable = consult(proposal, parents["state"], parents.get("memory"), prior, step)
    if isinstance(proposal, Twisting) and not held:
        law = through_draws(proposal.space, law, ctx, parents["state"] is None)
    guided = Guided(prior, law, step.frame, usable, method, held)
    source = f"proposal.{method} (or from model.{method}, on which it rests)"
    step.watch_state(f"the state drawn from {source}", guided.state)
    if guided.log_prior is not None:
        step.watch_density(f"the log-density from model.{method}", guided.log_prior)
        step.watch_density(f"the log-density from proposal.{method}", -guided.log_proposal)
    return guided, remember(proposal, guided.state, ctx, step)


def remember(proposal: Proposal, state: Tree, ctx: Context, step: Step) -> Tree:
    """The proposal's memory after this step."""
    memory = proposal.remember(state, step.y, ctx)
    return None if memory is None else per_particle("proposal.remember", memory, step.frame.zeros())
