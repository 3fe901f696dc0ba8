"""The interface of proposals."""

import contextlib

from torch import Tensor

from ..core.devices import Anchored, placement
from ..core.tree import Tree
from ..data.context import Context
from ..data.layout import Layout, discover
from ..laws.drawing import Frame
from ..laws.parts import Law
from ..laws.switches import unvalidated
from ..models.base import StateSpaceModel, require_model


class Proposal(Anchored):
    """Where a guided filter draws its particles: a model's methods, which also see ``y``.

    ``y`` is this step's observation ``(*batch, *event)``, and ``ctx.prior`` is the model's own law
    for the state. A method that is not overridden draws from that law, and so does any part of a
    dict state that is left out. The filter gives each particle the weight f·g / r.

    Attributes:
        handles_missing: Whether the proposal reads ``ctx.observed``. If it does not, the model's
            own law is used at steps where any component is missing.

    Example:
        >>> class Halfway(hsmc.proposals.Proposal):
        ...     def transition(self, x, y, ctx):
        ...         return dist.Normal((x + y) / 2, 0.3)
    """

    handles_missing = False

    def initial(self, y: Tensor, ctx: Context) -> Law:
        """The law from which x₀ is drawn."""
        return ctx.prior

    def transition(self, x: Tree, y: Tensor, ctx: Context) -> Law:
        """The law from which x_t is drawn, given x_{t−1} = ``x``."""
        return ctx.prior

    def remember(self, x: Tree, y: Tensor, ctx: Context) -> Tree:
        """Optional: memory ``(N, *batch, ...)`` for each particle, such as an RNN's hidden state.

        It is called after each draw with the new state ``x``, and with the previous memory in
        ``ctx.memory`` (``None`` at the first step). The result is resampled with its particle, and
        is ``ctx.memory`` at the next step.
        """
        return None

    def encode(self, y: Tensor, observed: Tensor, inputs: Tree) -> Tree:
        """Optional: features ``(T, *batch, ...)`` of the whole series, such as of its future.

        The arguments have time first too, and ``observed`` is False on padding. Each step's slice
        is ``ctx.features``. A proposal that encodes cannot be stepped online.
        """
        return None

    def set_up(self, model: StateSpaceModel, layout: Layout, inputs: Tree) -> None:
        """Called before each run, outside any compiled code. ``inputs`` has time first."""
        if layout.simulates:
            layout.require_density("A proposal", "Use the bootstrap filter.")


class ModelProposal(Proposal):
    """A proposal that consults a model without owning its parameters."""

    model: StateSpaceModel

    def __init__(self, model: StateSpaceModel) -> None:
        super().__init__()
        # Not a submodule: the filter owns the model, and a state dict should hold it once.
        self.__dict__["model"] = require_model(model)


def set_up_early(proposal: Proposal, model: StateSpaceModel) -> None:
    """Place ``proposal`` beside ``model``, and size it before any data are seen."""
    device, dtype = placement(model)
    proposal.to(device, dtype)
    layout = None
    # A model that needs covariates fails here, and a faulty one fails again in the filter.
    with unvalidated(), contextlib.suppress(Exception):
        layout = discover(model, Frame((1,), device, dtype), None, 1)
    if layout is not None:
        with unvalidated():
            proposal.set_up(model, layout, None)
