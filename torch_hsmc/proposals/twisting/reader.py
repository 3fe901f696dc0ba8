"""The network of an amortised twist, which reads a series backward."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from ...core.tree import flip
from ...core.weights import running_sum
from .chain import accumulate


def up_to_last(seen: Tensor) -> Tensor:
    """Which steps ``(T, *batch, 1)`` come no later than the last one that is ``seen``."""
    return (running_sum(seen.flip(0)).flip(0) > 0).unsqueeze(-1)


class Reader(nn.Module):
    """From features ``(T, *batch, F)`` to outputs that depend on each step and on all after it.

    Its memory is h_t = keep_t·h_{t+1} + (1 − keep_t)·value_t, whose gates see step t alone, so it
    needs no loop over time. Its outputs start at 0. Reference: Feng et al. (2024), *Were RNNs all
    we needed?*
    """

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.embed = nn.LazyLinear(hidden)
        self.gates = nn.Linear(hidden, 2 * hidden)
        self.mix = nn.Linear(2 * hidden, hidden)
        self.head = nn.LazyLinear(0)
        with torch.no_grad():  # Memories from under one step to about twenty.
            self.gates.bias[:hidden] = torch.linspace(-1, 3, hidden)

    @property
    def is_fresh(self) -> bool:
        """Whether it has been neither built nor loaded."""
        return nn.parameter.is_lazy(self.head.weight)

    def build(self, width: int, outputs: int) -> None:
        """Size it for ``width`` features."""
        fresh, like = self.is_fresh, self.mix.bias
        self.head.out_features = outputs
        self.embed(like.new_zeros(width))
        self.head(like)
        for parameter in self.head.parameters() if fresh else ():
            parameter.zero_()

    def forward(self, features: Tensor, seen: Tensor) -> Tensor:
        """Steps after the last that is ``seen`` ``(T, *batch)``, as padding is, have no effect."""
        own = silu(self.embed(features))
        keep, value = self.gates(own).chunk(2, -1)
        keep, counts = keep.sigmoid(), up_to_last(seen)

        def combine(later: dict[str, Tensor], earlier: dict[str, Tensor]) -> dict[str, Tensor]:
            memory = earlier["memory"] + earlier["keep"] * later["memory"]
            return {"keep": earlier["keep"] * later["keep"], "memory": memory}

        steps = {"keep": keep, "memory": (1 - keep) * value * counts}
        memory = accumulate(combine, flip(steps))["memory"].flip(0)
        future = torch.cat([memory[1:], torch.zeros_like(memory[:1])])
        return self.head(own + silu(self.mix(torch.cat([own, future], -1))))


class Scaling(nn.Module):
    """A location and a scale for each feature, as the two rows of ``table``."""

    table: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("table", torch.empty(2, 0))

    @property
    def size(self) -> int:
        """F."""
        return self.table.shape[-1]

    def calibrate(self, samples: Tensor) -> None:
        """Take the means and standard deviations of ``samples`` ``(..., F)``."""
        scale, location = torch.std_mean(samples.flatten(0, -2).nan_to_num(0.0, 0.0, 0.0), 0)
        scale = torch.where(scale > 1e-5 * location.abs(), scale, location.abs() + (location == 0))
        self.table = torch.stack([location, scale]).to(self.table)

    def forward(self, values: Tensor) -> Tensor:
        return (values - self.table[0]) / self.table[1]

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        if not self.size and prefix + "table" in state_dict:
            self.table = self.table.new_empty(state_dict[prefix + "table"].shape)
        super()._load_from_state_dict(state_dict, prefix, *others)
