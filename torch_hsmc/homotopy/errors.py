"""The standard error of log Ẑ from one run, by the particles' genealogy."""

import torch
from torch import Tensor

from ..core.population import own_indices
from .annealing import Stage


class ErrorTally:
    """Adds up each stage's fluctuations by family, since relatives err together.

    To first order, log Ẑ − log Z is the sum over stages and particles of the change W′ − W in the
    normalised weights. Particles that descend from different first draws are nearly independent,
    so the variance is the sum of squares of the families' totals. When few families are left that
    runs low, and the same sum by stage and parent, which ignores older kinship, is its floor.
    Reference: Lee and Whiteley (2018), *Variance estimation in the particle filter*.
    """

    def __init__(self, like: Tensor) -> None:
        self.founders = self.parents = own_indices(like)
        self.totals, self.floor = torch.zeros_like(like), torch.zeros_like(like[0])

    def add(self, stage: Stage, corrected: bool) -> None:
        """``corrected``: the moves changed the weights too."""
        self._note(stage.before.log_weights, stage.log_weights)
        self.founders, self.parents = self.founders.gather(0, stage.ancestors), stage.ancestors
        if corrected:
            kept = (stage.ancestors == own_indices(stage.ancestors)).all(0)
            equal = torch.zeros_like(stage.log_weights).log_softmax(0)
            self._note(torch.where(kept, stage.log_weights, equal), stage.after.log_weights)

    def standard_error(self) -> Tensor:
        """``(*batch)``."""
        return torch.maximum(self.totals.square().sum(0), self.floor).sqrt()

    def _note(self, old: Tensor, new: Tensor) -> None:
        def by(groups: Tensor, values: Tensor) -> Tensor:
            return torch.zeros_like(values).scatter_add(0, groups, values)

        change = new.exp() - old.exp()
        # The changes sum to zero, which hides a share Σ (family weight)² of their variance.
        hidden = by(self.founders, old.exp()).square().sum(0).clamp(max=0.75)
        self.totals = self.totals + by(self.founders, change) / (1 - hidden).sqrt()
        self.floor = self.floor + by(self.parents, change).square().sum(0)
