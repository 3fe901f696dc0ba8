"""The one resampling policy: when a series is resampled, and what its copies weigh."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import torch
from torch import Tensor

from .population import Population, ancestors_where
from .tree import select
from .weights import effective_size, entropy


class Resampler(Protocol):
    """From normalised log-weights ``(N, *batch)`` to int64 ancestors of the same shape.

    Particle i must have N·Wᵢ offspring on average.
    """

    def __call__(self, log_weights: Tensor, /) -> Tensor: ...


Criterion: TypeAlias = Callable[[Tensor], Tensor]
Copier: TypeAlias = Callable[[Population, Resampler], tuple[Population, Tensor]]


class Selected(NamedTuple):
    """The outcome of :func:`resample_if_due`.

    Attributes:
        parents: The population after it, whose weights sum to 1 on average.
        ancestors: ``(N, *batch)``, or ``None`` if no series can be resampled.
        due: The series ``(*batch)`` that were resampled, or ``None`` if that is all or none.
    """

    parents: Population
    ancestors: Tensor | None
    due: Tensor | None


def ess_fraction(log_weights: Tensor) -> Tensor:
    """ESS / N."""
    return effective_size(log_weights) / log_weights.shape[0]


# Each is 1 for equal weights and falls toward 0, so that one threshold serves them all.
CRITERIA: dict[str, Criterion] = {
    "ess": ess_fraction,
    "cv": lambda log_weights: 1 / (1 + (1 / ess_fraction(log_weights) - 1).clamp(min=0).sqrt()),
    "entropy": lambda log_weights: entropy(log_weights).exp2() / log_weights.shape[0],
}


def copy_equally(population: Population, resampler: Resampler) -> tuple[Population, Tensor]:
    """Equally weighted copies, and their ancestors."""
    ancestors = resampler(population.log_weights)
    return population.resample(ancestors), ancestors


def resample_if_due(
    population: Population,
    resampler: Resampler,
    threshold: float,
    criterion: Criterion = ess_fraction,
    *,
    copier: Copier = copy_equally,
    blends: bool = False,
    log_tilt: Tensor | None = None,
) -> Selected:
    """Resample each series whose ``criterion`` is below ``threshold``, with no branch on a value.

    Args:
        copier: Makes the copies and their weights, as a gradient estimator does.
        blends: Whether its particles may be other than copies of their ancestors.
        log_tilt: log η ``(N, *batch)``. Ancestors are drawn by W·η, and η is divided out again.
    """
    if threshold == 0:
        return Selected(population, None, None)
    tilted, log_mean = (population, 0.0) if log_tilt is None else population.reweight(log_tilt)
    due = None if threshold == 1 else criterion(tilted.log_weights.detach()) < threshold

    def choose(log_weights: Tensor) -> Tensor:
        ancestors = resampler(log_weights)
        if ancestors.shape != log_weights.shape or ancestors.dtype != torch.long:
            raise ValueError(
                f"The resampler gave {ancestors.dtype} of shape {tuple(ancestors.shape)}. It "
                f"must give int64 ancestors of shape (N, *batch) = {tuple(log_weights.shape)}."
            )
        return ancestors if due is None else ancestors_where(due, ancestors)

    (particles, log_weights), ancestors = copier(tilted, choose)
    if log_tilt is not None:
        chosen = log_tilt.gather(0, ancestors)
        log_weights = log_weights + log_mean - chosen.masked_fill(chosen.isneginf(), 0.0)
    if due is not None:
        log_weights = torch.where(due, log_weights, population.log_weights)
        if blends:
            particles = select(due.expand(log_weights.shape), particles, population.particles)
            ancestors = ancestors_where(due, ancestors)
    return Selected(Population(particles, log_weights), ancestors, due)
