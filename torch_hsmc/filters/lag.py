"""Fixed-lag smoothing: each particle keeps its last ``lag + 1`` states, and no more."""

import torch
from torch import Tensor

from ..core.tree import Tree, align, tree_map


def extend(trail: Tree, state: Tree, axis: int, lag: int) -> Tree:
    """The trails ``(N, *batch, lag + 1, *event)``, oldest first, after one more step.

    ``trail`` is that of each particle's parent, and ``axis`` the rank of ``(N, *batch)``.
    """
    if trail is None:
        return tree_map(lambda now: torch.stack([now] * (lag + 1), axis), state)
    return tree_map(
        lambda old, now: torch.cat([old.narrow(axis, 1, lag), now.unsqueeze(axis)], axis),
        trail,
        state,
    )


def lagged_means(oldest: Tree, last: Tree, lengths: Tensor, lag: int) -> Tree:
    """E[x_t | y_{≤t+lag}] as ``(T, *batch, *event)``.

    Args:
        oldest: The mean of the trails' oldest entry at each step, ``(T, *batch, *event)``.
        last: The mean of the whole trails at the last step, ``(*batch, lag + 1, *event)``.
        lengths: ``(*batch)``.
    """

    def of_leaf(early: Tensor, late: Tensor) -> Tensor:
        steps = early.shape[0]
        t = align(torch.arange(steps, device=early.device), lengths.unsqueeze(0))
        slot = (t - lengths + lag + 1).clamp(max=lag)
        index = torch.where(slot < 0, t + lag, steps + slot)
        pooled = torch.cat([early, late.movedim(lengths.dim(), 0)])
        return pooled.gather(0, align(index, early).expand(early.shape))

    return tree_map(of_leaf, oldest, last)
