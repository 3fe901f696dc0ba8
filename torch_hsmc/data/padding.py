"""What a model is shown past the end of a short series: only what some real step shows it."""

import copy

import torch
from torch import Tensor

from ..core.tree import align
from .tables import Covariate


def held(inputs: Tensor, lengths: Tensor, resumed: bool) -> Tensor:
    """Covariates ``(T, *batch, *event)`` whose padding repeats the last of each series.

    Step 0's need not suit a transition (a time gap of 0, say), so a series that has taken none
    borrows from the longest.
    """
    t = torch.arange(len(inputs), device=inputs.device)
    active = align(align(t, lengths.unsqueeze(0)) < lengths, inputs)
    index = align((lengths - 1).clamp(min=0).unsqueeze(0), inputs).expand(1, *inputs.shape[1:])
    own = torch.where(active, inputs, inputs.gather(0, index).nan_to_num(0))
    event = inputs.shape[1 + lengths.dim() :]
    longest = own.reshape(len(own), lengths.numel(), *event).index_select(1, lengths.argmax()[None])
    moved = align((lengths > (0 if resumed else 1)).unsqueeze(0), inputs)
    return torch.where(active | moved, own, longest.reshape(len(own), *[1] * lengths.dim(), *event))


def opening(covariate: Covariate, lengths: Tensor | None, resumed: bool) -> Covariate:
    """The first two steps of ``covariate``, which show a model's shapes, with no padding."""
    if lengths is None:
        return covariate
    try:
        lengths = lengths.expand(torch.broadcast_shapes(covariate.batch, lengths.shape))
    except RuntimeError:
        return covariate
    values, shown = covariate.values[:2], copy.copy(covariate)
    first, second = ((lengths > t).sum_to_size(covariate.batch) > 0 for t in (0, len(values) - 1))
    reached = first.long() + second.long() * (len(values) - 1)
    shown.values = held(values, reached.to(values.device), resumed)
    return shown
