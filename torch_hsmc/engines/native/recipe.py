"""What a filter gives the native engine, and what it gets back."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from torch import Tensor

from ...core.population import Population
from ...core.tree import Tree

SCHEMES = ("systematic", "stratified", "multinomial", "residual", "maximal", "sorted")

Faults: TypeAlias = Mapping[str, Tree]
"""By description, flags ``(N, *batch, ...)`` that are True at a fault."""


class Measures(NamedTuple):
    """Trees ``(N, *batch, ...)`` whose means and variances, means, and maxima are wanted."""

    spread: Tree
    averaged: Tree
    peaked: Tree


class Inheritance(NamedTuple):
    """How the gradient in a copy's log-weight passes to the log-weights before resampling.

    Attributes:
        share: The part that goes to its own parent: 0 is pathwise, and 1 is stop-gradient.
        centred: Whether the copies' mean is taken off first, as when they are normalised again.
        candidates: If not 0, it goes instead to its parent and this many others, by ``link``.
    """

    share: float = 0.0
    centred: bool = False
    candidates: int = 0


class Learning(NamedTuple):
    """What a recipe needs if its run is to have a gradient.

    Attributes:
        link: From parents, their children, a row and N to the log-density of the transition.
        sources: Tensors that need a gradient, whose values may change without a new trace.
        summarise: Revises an outcome whose history has all the particles. Of that outcome, only
            the history and the log-factors have gradients.
        checkpoint: Keep one cloud for this many steps, and run them again in ``backward``.
    """

    inheritance: Inheritance
    link: Callable[[Tree, Tree, Tree, int], Tensor]
    sources: Sequence[Tensor]
    summarise: Callable[["Outcome"], "Outcome"]
    checkpoint: int | None


class Recipe(NamedTuple):
    """A filter's step, as functions that treat each particle alone, for any number of them.

    Attributes:
        mutate: From the parents (``None`` at first), a row of data and N, to the new particles,
            their log-gains, and faults.
        measure: From particles to what is summed over them.
        tilts: Up to two functions from the particles, a row, the last tilt's log η and the log of
            its mean, to log η and faults. Ancestors are drawn by W·η, for the last η.
        scheme: One of ``SCHEMES``: a resampler, or for pairs a coupling.
        threshold: Resample where ESS / N is below it; at 1, always.
        keep: Picks the first branch of the particles, if that is kept for every step.
        pair: For a level of a multilevel filter, ``(members,)``. Weights, measures and the state
            then have that dimension after the batch, and the last two leaves are family labels.
        trusts_checks: Whether to assume that a check such as ``(scale > 0).all()`` passes, and to
            give the run up if it does not. Running it again is biased toward passing.
        learning: ``None`` if no gradient is needed. Otherwise ``keep`` must pick all branches.
        most_products: The multiplications in one particle's matrix products at which it is refused.
    """

    mutate: Callable[[Tree, Tree, int], tuple[Tree, Tensor, Faults]]
    measure: Callable[[Tree, int], Measures]
    tilts: tuple[Callable[[Tree, Tree, Tensor, Tensor], tuple[Tensor, Faults]], ...]
    scheme: str
    threshold: float
    keep: Callable[[Tree], Tree] | None
    pair: tuple[int, ...] = ()
    trusts_checks: bool = False
    learning: Learning | None = None
    most_products: float = math.inf


class Past(NamedTuple):
    """What is kept of each step, ``(steps, N, *batch, ...)``."""

    particles: Tree
    log_weights: Tensor
    ancestors: Tensor


class Outcome(NamedTuple):
    """The last population, and each step's results with time first.

    Attributes:
        measures: The weighted means and the maxima.
        variance: Of ``measures.spread``.
        errors: For a level, the variance of each first member's mean less its partner's.
        faults: By description, True ``(steps, *batch)`` where a particle showed it. ``None`` if
            there is no fault, every log-factor is finite, and every maximum is below 2²⁴.
    """

    population: Population
    log_factor: Tensor
    ess: Tensor
    measures: Measures
    variance: Tree
    errors: Measures | None
    faults: dict[str, Tensor] | None
    history: Past | None
