"""Deep state-space models, for vectors of bits or of real numbers."""

import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..core import arguments
from ..core.devices import anchor_of
from ..data.context import Context
from ..laws.parts import Law
from . import recurrence
from .base import StateSpaceModel


def network(fan_in: int, hidden: int, fan_out: int) -> nn.Sequential:
    """A perceptron with one hidden layer."""
    return nn.Sequential(nn.Linear(fan_in, hidden), nn.ReLU(), nn.Linear(hidden, fan_out))


def diagonal_normal(loc: Tensor, raw_scale: Tensor) -> Distribution:
    """Independent normals, whose scale is a softplus with a floor."""
    return dist.Normal(loc, nn.functional.softplus(raw_scale) + 1e-3).to_event(1)


class _Deep(StateSpaceModel):
    """The sizes, and the observation's side, of both models."""

    data_mean: Tensor

    def __init__(
        self,
        observation_size: int,
        latent: int,
        hidden: int,
        emission: str,
        data_mean: Tensor | None,
    ) -> None:
        super().__init__()
        if emission not in ("bernoulli", "normal"):
            raise ValueError(f'emission={emission!r} is not known. Use "bernoulli" or "normal".')
        self.observation_size = arguments.count("observation_size", observation_size)
        self.latent = arguments.count("latent", latent)
        self.hidden = arguments.count("hidden", hidden)
        self.binary = emission == "bernoulli"
        self.emitted = observation_size * (1 if self.binary else 2)
        usual = torch.full((observation_size,), 0.5 * self.binary)
        mean = usual if data_mean is None else data_mean
        if mean.shape != (observation_size,):
            raise ValueError(f"data_mean must be ({observation_size},), not {tuple(mean.shape)}.")
        self.register_buffer("data_mean", mean.to(anchor_of(self)))

    def centred(self, y: Tensor, observed: Tensor | None) -> Tensor:
        """``y`` as networks read it: less the data's mean, and 0 where it is missing."""
        return y - self.data_mean if observed is None else (y - self.data_mean) * observed

    def _emit(self, output: Tensor) -> Distribution:
        if self.binary:
            return dist.Bernoulli(logits=output + self.data_mean.logit(1e-4)).to_event(1)
        loc, raw_scale = output.chunk(2, -1)
        return diagonal_normal(loc + self.data_mean, raw_scale)


class DeepMarkov(_Deep):
    """A latent vector with a gated neural transition, and a neural emission.

    Filter it with :class:`~torch_hsmc.proposals.DeepMarkovGuide`. Reference: Krishnan, Shalit and
    Sontag (2017), *Structured inference networks for nonlinear state space models*.

    Args:
        observation_size: The length of each observation.
        latent: The length of the state.
        hidden: The width of the networks.
        emission: ``"bernoulli"`` or ``"normal"``.
        data_mean: The mean of the training data, at which the emission starts.
    """

    def __init__(
        self,
        observation_size: int,
        latent: int = 32,
        hidden: int = 64,
        *,
        emission: str = "bernoulli",
        data_mean: Tensor | None = None,
    ) -> None:
        super().__init__(observation_size, latent, hidden, emission, data_mean)
        self.start = nn.Parameter(torch.zeros(2, latent))
        self.dynamics = network(latent, hidden, 3 * latent)
        self.emitter = network(latent, hidden, self.emitted)

    def initial(self, ctx: Context) -> Distribution:
        return diagonal_normal(self.start[0], self.start[1])

    def transition(self, x: Tensor, ctx: Context) -> Distribution:
        gate, candidate, raw_scale = self.dynamics(x).chunk(3, -1)
        return diagonal_normal(x + gate.sigmoid() * (candidate - x), raw_scale)

    def observation(self, x: Tensor, ctx: Context) -> Distribution:
        return self._emit(self.emitter(x))


class VRNN(_Deep):
    """A GRU that reads each latent vector and observation, and sets the law of the next ones.

    The state is ``{"h": the GRU's memory, "z": the latent vector}``. The arguments are those of
    :class:`DeepMarkov`. Filter it with :class:`~torch_hsmc.proposals.VRNNGuide`. Reference: Chung
    et al. (2015), *A recurrent latent variable model for sequential data*.
    """

    def __init__(
        self,
        observation_size: int,
        latent: int = 32,
        hidden: int = 64,
        *,
        emission: str = "bernoulli",
        data_mean: Tensor | None = None,
    ) -> None:
        super().__init__(observation_size, latent, hidden, emission, data_mean)
        self.start = nn.Parameter(torch.zeros(hidden))
        self.prior = network(hidden, hidden, 2 * latent)
        self.emitter = network(hidden + latent, hidden, self.emitted)
        self.cell = nn.GRUCell(observation_size + latent, hidden)

    def initial(self, ctx: Context) -> Law:
        return self.transition({"h": self.start}, ctx)

    def transition(self, x: dict[str, Tensor], ctx: Context) -> Law:
        z = diagonal_normal(*self.prior(x["h"]).chunk(2, -1))
        return {"h": dist.Delta(x["h"], event_dim=1), "z": z}

    def observation(self, x: dict[str, Tensor], ctx: Context) -> Distribution:
        return self._emit(self.emitter(torch.cat([x["h"], x["z"]], -1)))

    def update(self, x: dict[str, Tensor], y: Tensor, ctx: Context) -> dict[str, Tensor]:
        seen = self.centred(y, ctx.observed).expand(*x["z"].shape[:-1], -1)
        h = recurrence.advance_cell(self.cell, torch.cat([seen, x["z"]], -1), x["h"])
        return {"h": h.to(x["h"].dtype), "z": x["z"]}
