"""Proposals made for the deep models. Each corrects the model's own mean and scale."""

from typing import Any

import pyro.distributions as dist
from torch import Tensor, nn
from torch.distributions import Distribution

from ..core.devices import anchor_of
from ..core.tree import Tree
from ..data.context import Context
from ..laws.parts import Law
from ..models import recurrence
from ..models.deep import VRNN, DeepMarkov
from .base import ModelProposal


class _Correcting(ModelProposal):
    handles_missing = True
    model: Any

    def __init__(self, model: Any, kind: type, context: int) -> None:
        super().__init__(model)
        if not isinstance(model, kind):
            raise TypeError(f"This proposal is for a {kind.__name__}. Use proposals.Neural(model).")
        self.from_state = nn.Linear(context, self.model.hidden)
        self.head = nn.Linear(self.model.hidden, 2 * self.model.latent)

    def _correct(self, prior: Any, state: Tensor, summary: Tensor) -> Distribution:
        shift, log_scale = self.head((self.from_state(state) + summary).relu()).chunk(2, -1)
        normal = prior.base_dist
        scale = normal.scale * (4 * (log_scale / 4).tanh()).exp()
        return dist.Normal(normal.loc + shift, scale).to_event(1)


class VRNNGuide(_Correcting):
    """Draws a :class:`~torch_hsmc.models.VRNN`'s latent vector from its memory and y_t."""

    def __init__(self, model: VRNN) -> None:
        super().__init__(model, VRNN, getattr(model, "hidden", 0))
        self.from_data = nn.Linear(model.observation_size, model.hidden, bias=False)
        self.to(anchor_of(model))

    def initial(self, y: Tensor, ctx: Context) -> Law:
        return self.transition({"h": self.model.start}, y, ctx)

    def transition(self, x: Tree, y: Tensor, ctx: Context) -> Law:
        summary = self.from_data(self.model.centred(y, ctx.observed))
        return {"z": self._correct(ctx.prior["z"], x["h"], summary)}


class DeepMarkovGuide(_Correcting):
    """Draws a :class:`~torch_hsmc.models.DeepMarkov` state from its prediction and y_{≥t}."""

    def __init__(self, model: DeepMarkov) -> None:
        super().__init__(model, DeepMarkov, getattr(model, "latent", 0))
        self.reader = nn.GRU(model.observation_size, model.hidden)
        self.to(anchor_of(model))

    def encode(self, y: Tensor, observed: Tensor, inputs: Tree) -> Tensor:
        return recurrence.read_backward(
            self.reader, self.model.centred(y, observed), observed.any(-1)
        )

    def initial(self, y: Tensor, ctx: Context) -> Law:
        return self._correct(ctx.prior, ctx.prior.base_dist.loc, ctx.features)

    def transition(self, x: Tree, y: Tensor, ctx: Context) -> Law:
        return self.initial(y, ctx)
