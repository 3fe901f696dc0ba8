"""The variance of a level's increment, from one run.

Particles with no common ancestor since some step are nearly independent, so the variance of a
weighted mean is the sum of squares of its families' contributions. In time one family takes over,
so families are founded anew while about √N are left. A pair belongs to its fine member's family.
References: Chan and Lai (2013), *A general theory of particle filters in hidden Markov models and
some applications*; Olsson and Douc (2019), *Numerically stable online estimation of variance in
particle filters*.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.population import own_indices
from ..core.tree import align
from ..core.weights import group_sums


class Families(NamedTuple):
    """Each particle's ancestor ``(N, *batch)`` at two earlier steps. ``older`` is in use."""

    older: Tensor
    newer: Tensor

    def descend(self, ancestors: Tensor, weights: Tensor) -> "Families":
        """The families of the offspring of particles with these normalised ``weights``."""
        thin = _crowding(self.newer, weights) > 0.5 / math.sqrt(len(weights))
        older = torch.where(thin, self.newer, self.older)
        newer = torch.where(thin, own_indices(ancestors), self.newer)
        return Families(older.gather(0, ancestors), newer.gather(0, ancestors))

    def variance(self, weights: Tensor, values: Tensor) -> Tensor:
        """The variance of the fine mean less any coarse one, ``(*batch, *event)``.

        ``weights`` is ``(N, members, *batch)`` and ``values`` is ``(N, members, *batch, *event)``.
        It is infinite when one family has all the weight, since nothing can then be said.
        """
        w = align(weights, values)
        terms = w * (values - (w * values).sum(0))
        terms = terms[:, 0] if terms.shape[1] == 1 else terms[:, 0] - terms[:, 1]
        squares = group_sums(self.older, terms).square().sum(0)
        # Bessel's correction: the terms are centred on the families' own mean.
        spare = align(1 - _crowding(self.older, weights[:, 0]), squares)
        return torch.where(spare > 1e-5, squares / spare, math.inf)


def _crowding(labels: Tensor, weights: Tensor) -> Tensor:
    """One over the effective number of families."""
    return group_sums(labels, weights).square().sum(0)
