"""Giving a sampler's filters the number of particles that a pilot suggests."""

from torch import Tensor

from ..core.tree import Tree
from ..filters.base import Filter
from ..filters.sizing import suggest_particles
from .posterior import Posterior


def sized(pilot: Posterior, point: Tensor, start: Tensor, spread: float) -> tuple[Posterior, int]:
    """``pilot`` with filters whose log Ẑ has this ``spread`` at ``point`` ``(D,)``, and their N.

    ``start`` are the points ``(M, D)`` from which it will go on.
    """
    y, inputs, lengths = pilot.data
    typical = pilot.build(pilot.prior.values(point))
    size = suggest_particles(typical, y, inputs, lengths, spread=spread)

    def build(theta: Tree) -> Filter:
        return pilot.build(theta).variant(num_particles=size)

    pilot.report()
    return Posterior(build, pilot.prior, pilot.data, start), size
