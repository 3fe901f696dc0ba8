"""torch's recurrent layers, on tensors with any number of batch dimensions."""

import torch
from torch import Tensor, nn

from ..core.tree import align


def advance_cell(cell: nn.GRUCell, inputs: Tensor, hidden: Tensor | None) -> Tensor:
    """One step of ``cell`` on ``(..., F)`` and ``(..., H)``."""
    flat = None if hidden is None else hidden.flatten(0, -2)
    return cell(inputs.flatten(0, -2), flat).unflatten(0, inputs.shape[:-1])


def read_backward(rnn: nn.GRU, inputs: Tensor, seen: Tensor) -> Tensor:
    """A summary ``(T, *batch, H)`` of each step's future, from ``inputs`` ``(T, *batch, F)``.

    Each series is read from the last step that is ``seen`` ``(T, *batch)``, so that padding has
    no effect.
    """
    t = align(torch.arange(seen.shape[0], device=seen.device), seen)
    last = (t * seen).amax(0)
    mirror = (last - t).clamp(min=0).unsqueeze(-1)
    reversed_inputs = inputs.gather(0, mirror.expand(inputs.shape))
    summaries = rnn(reversed_inputs.reshape(seen.shape[0], -1, inputs.shape[-1]))[0]
    summaries = summaries.reshape(*seen.shape, -1)
    return summaries.gather(0, mirror.expand(summaries.shape)) * (t <= last).unsqueeze(-1)
