"""The immutable weighted population on which every algorithm works."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .tree import Tree, align, gather, select
from .weights import average, moments, normalise


class Population(NamedTuple):
    """Particles ``(N, *batch, *event)``, as a tree, and their log-weights ``(N, *batch)``.

    Whatever must stay with a particle (a network's memory, a cached density) is one more branch
    of the tree, and is resampled with it.
    """

    particles: Tree
    log_weights: Tensor

    def reweight(self, log_gains: Tensor) -> tuple["Population", Tensor]:
        """Multiply the weights by gains and normalise. Also give log Σ W·gain, ``(*batch)``."""
        log_weights, log_factor = normalise(self.log_weights + log_gains)
        return Population(self.particles, log_weights), log_factor

    def resample(self, ancestors: Tensor, due: Tensor | None = None) -> "Population":
        """Equally weighted copies of ``ancestors``, in the series where ``due`` ``(*batch)``."""
        ancestors = ancestors if due is None else ancestors_where(due, ancestors)
        equal = self.log_weights.new_full(ancestors.shape, -math.log(ancestors.shape[0]))
        log_weights = equal if due is None else torch.where(due, equal, self.log_weights)
        return Population(gather(self.particles, ancestors), log_weights)

    def move(self, particles: Tree) -> "Population":
        """The same weights on new particles."""
        return Population(particles, self.log_weights)

    def where(self, condition: Tensor, otherwise: "Population") -> "Population":
        """This population in the series where ``condition`` ``(*batch)``, else the other."""
        return select(condition.expand(self.log_weights.shape), self, otherwise)


class HasMoments:
    """Gives ``mean`` and ``variance`` to a class with ``particles`` and ``log_weights``."""

    @property
    def mean(self: Any) -> Tree:
        """The weighted mean of the particles, ``(*batch, *event)``."""
        return average(self.log_weights.exp(), self.particles)

    @property
    def variance(self: Any) -> Tree:
        """The weighted variance of each component, ``(*batch, *event)``."""
        return moments(self.log_weights.exp(), self.particles)[1]


def own_indices(like: Tensor) -> Tensor:
    """The ancestors ``(N, *batch)`` of particles that were not resampled."""
    return align(torch.arange(like.shape[0], device=like.device), like).expand(like.shape)


def ancestors_where(due: Tensor, ancestors: Tensor) -> Tensor:
    """``ancestors`` in the series where ``due``; elsewhere each particle is its own."""
    return torch.where(due, ancestors, own_indices(ancestors))
