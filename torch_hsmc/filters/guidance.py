"""How a filter consults its proposal."""

from typing import Any

import torch
from torch import Tensor

from ..core.tree import Tree, leaves
from ..core.weights import log_sum, normalise, per_particle, score
from ..data.context import Context
from ..data.series import Series
from ..laws.parts import Law
from ..proposals.base import Proposal
from .state import FilterState
from .step import Step


def require_proposal(proposal: Any) -> Proposal | None:
    """``proposal``, if it is one or is ``None``."""
    if proposal is not None and not isinstance(proposal, Proposal):
        raise TypeError(
            f"proposal must be an instance of a torch_hsmc.proposals.Proposal, not {proposal!r}."
        )
    return proposal


def bind_proposal(proposal: Proposal, model: Any, series: Series, state: FilterState) -> Series:
    """Let the proposal size itself and read the whole series."""
    layout, rows = series
    proposal._prepare(model, layout, rows["inputs"])
    if type(proposal).encode is Proposal.encode:
        return series
    seen = rows["observed"]
    seen = torch.ones_like(rows["y"], dtype=torch.bool) if seen is None else seen
    features = proposal.encode(rows["y"], seen, rows["inputs"])
    if features is not None and state.t:
        raise ValueError(
            "This proposal reads the whole series, so it cannot continue from a state. Filter the "
            "series in one call, or use a proposal that does not look ahead."
        )
    expected = (len(rows["t"]), *layout.batch)
    for leaf in leaves(features):
        if leaf.shape[: len(expected)] != expected:
            raise ValueError(
                f"proposal.encode gave shape {tuple(leaf.shape)}, which does not start with "
                f"(T, *batch) = {expected}. Put time first."
            )
    return Series(layout, {**rows, "features": features})


def context(memory: Tree, prior: Law, step: Step) -> Context:
    """What a proposal's methods are passed."""
    t, inputs, observed = step.ctx.t, step.ctx.inputs, step.ctx.observed
    return Context(t, inputs, observed, prior, memory, step.features, step.frame)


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


def remember(proposal: Proposal, state: Tree, ctx: Context, step: Step) -> Tree:
    """The proposal's memory after this step."""
    memory = proposal.remember(state, step.y, ctx)
    return None if memory is None else per_particle("proposal.remember", memory, step.frame.zeros())


def discrete_term(log_terms: Tensor, log_discrete: Tensor) -> Tensor:
    """Zero, with the gradient of E[log Σ terms] in a proposal that has no ``rsample``.

    Each draw is credited with how much the step's log-factor owes to it, against the mean of the
    other draws (VIMCO, with an arithmetic mean). Effects on later steps are left out. Reference:
    Mnih and Rezende (2016), *Variational inference for Monte Carlo objectives*.
    """
    size = log_terms.shape[0]
    total = log_sum(log_terms.detach())
    share = (log_terms.detach() - total).exp().nan_to_num(0.0)
    if size == 1:
        credit = total.nan_to_num(neginf=0.0)
    else:
        others = (1 - share).clamp(min=torch.finfo(share.dtype).eps) * (size / (size - 1))
        credit = -others.log()
    return ((credit - share) * score(log_discrete)).sum(0)


def inclusive_term(log_terms: Tensor, log_proposal: Tensor) -> Tensor:
    """Zero, with the gradient of Σ W·log r: that of −KL(filter ‖ proposal), on fixed draws.

    Reference: Gu, Ghahramani and Turner (2015), *Neural adaptive sequential Monte Carlo*.
    """
    return (normalise(log_terms.detach())[0].exp() * score(log_proposal)).sum(0)
