"""The standard error of log Ẑ from one run, by the particles' genealogy."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.population import own_indices
from ..core.weights import group_sums
from .annealing import Stage


class ErrorTally(NamedTuple):
    """Adds up each stage's fluctuations by family, since relatives err together.

    To first order, log Ẑ − log Z is the sum over stages and particles of the change W′ − W in the
    normalised weights. Particles that descend from different first draws are nearly independent,
    so the variance is the sum of squares of the families' totals. When few families are left that
    runs low, and the same sum by stage and parent, which ignores older kinship, is its floor.
    Reference: Lee and Whiteley (2018), *Variance estimation in the particle filter*.
    """

    founders: Tensor
    parents: Tensor
    totals: Tensor
    floor: Tensor

    @staticmethod
    def fresh(like: Tensor) -> "ErrorTally":
        """The tally of independent draws, with log-weights ``like``."""
        own = own_indices(like)
        return ErrorTally(own, own, torch.zeros_like(like), torch.zeros_like(like[0]))

    def add(self, stage: Stage) -> "ErrorTally":
        """The tally after ``stage``."""
        tally = self._noted(stage.before.log_weights, stage.log_weights)
        tally = ErrorTally(self.founders.gather(0, stage.ancestors), stage.ancestors, *tally[2:])
        if stage.uncorrected is None:
            return tally
        return tally._noted(stage.uncorrected, stage.after.log_weights)

    def standard_error(self) -> Tensor:
        """``(*batch)``."""
        return torch.maximum(self.totals.square().sum(0), self.floor).sqrt()

    def _noted(self, old: Tensor, new: Tensor) -> "ErrorTally":
        change = new.exp() - old.exp()
        # The changes sum to zero, which hides a share Σ (family weight)² of their variance.
        hidden = group_sums(self.founders, old.exp()).square().sum(0).clamp(max=0.75)
        return self._replace(
            totals=self.totals + group_sums(self.founders, change) / (1 - hidden).sqrt(),
            floor=self.floor + group_sums(self.parents, change).square().sum(0),
        )
