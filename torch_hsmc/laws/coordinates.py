"""Unconstrained coordinates: the continuous parts of a state as one real vector."""

import math
from collections.abc import Mapping

import pyro.distributions as pyro
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint

from ..core.tree import Tree
from .bijections import Bijection, bijection
from .parts import is_deterministic, parts_of, whole_of
from .supports import (
    Angle,
    between,
    declared_support,
    ends_of,
    has_tensor_bounds,
    hull,
    innermost,
    is_transformed,
    nearest_turn,
    support_of,
    unwrapped,
)

MCMC_TAIL = 30.0
"""About half the span of log x in float32, so that a move can step on and off an edge's atom."""

# Their log_prob is not the density of their draws, or there is none to move by.
_WITHOUT_DENSITY = (
    *(pyro.Empirical, pyro.RelaxedBernoulliStraightThrough, pyro.CoalescentTimes),
    *(pyro.RelaxedOneHotCategoricalStraightThrough, pyro.TruncatedPolyaGamma),
)


def is_continuous(distribution: Distribution) -> bool:
    """Whether a part is random and has a density on a continuous space."""
    return not is_deterministic(distribution) and not support_of(distribution).is_discrete


class Coordinates:
    """A bijection between the continuous parts of a state and vectors ``(N, *batch, size)``.

    An angle's coordinate is the angle itself, on the whole line; see :meth:`wrapped`.

    Args:
        distributions: The resolved parts of a law, which give the supports and event shapes.
            Discrete and deterministic parts have no coordinates.
        tail: How far the coordinates spread the atom at an edge; see :mod:`.edges`.
    """

    def __init__(self, distributions: Mapping[str, Distribution], tail: float = 1.0) -> None:
        continuous = {name: part for name, part in distributions.items() if is_continuous(part)}
        self.maps = {name: bijection(support_of(part), tail) for name, part in continuous.items()}
        self.events = {name: torch.Size(part.event_shape) for name, part in continuous.items()}
        self.shapes = {name: self.maps[name].free_shape(e) for name, e in self.events.items()}
        self.size = sum(shape.numel() for shape in self.shapes.values())
        self.angles = [
            name
            for name, each in self.maps.items()
            if type(each) is Bijection and isinstance(each.support, Angle)
        ]

    def to_vector(self, state: Tree, *, scatter: bool = False) -> Tensor:
        """The coordinates of ``state``. ``scatter`` draws an atom's place along its tail."""
        pieces = []
        for name, each in self.maps.items():
            free = each.to_free(parts_of(state)[name], scatter)
            lead = free.shape[: free.dim() - len(self.shapes[name])]
            pieces.append(free.reshape(*lead, self.shapes[name].numel()))
        return _joined(pieces)

    def from_vector(self, vector: Tensor, rest: Tree = None) -> tuple[Tree, Tensor]:
        """The state at ``vector``, and log |∂state/∂vector| ``(N, *batch)``.

        The parts that have no coordinates are taken from ``rest``.
        """
        state, lead = {} if rest is None else dict(parts_of(rest)), vector.shape[:-1]
        log_jacobian = vector.new_zeros(lead)
        for name, piece in self._pieces(vector).items():
            state[name], terms = self.maps[name].from_free(
                piece.reshape((*lead, *self.shapes[name]))
            )
            if terms is not None:
                log_jacobian = log_jacobian + terms.reshape(*lead, -1).sum(-1)
        return whole_of(state), log_jacobian

    def wrapped(self, vector: Tensor, centre: Tensor | None = None) -> Tensor:
        """``vector``, with its angles on the turn around ``centre``, or on their laws' own."""
        if not self.angles:
            return vector
        pieces, middles = self._pieces(vector), {} if centre is None else self._pieces(centre)
        for name in self.angles:
            pieces[name] = nearest_turn(pieces[name], self.maps[name].support, middles.get(name))
        return _joined(list(pieces.values()))

    def circular_mean(self, points: Tensor, log_weights: Tensor) -> Tensor | None:
        """A ``centre`` ``(*batch, size)`` that puts the cut of each angle opposite the cloud."""
        if not self.angles:
            return None
        weights, means = log_weights.detach().exp().unsqueeze(-1), []
        for name, piece in self._pieces(points.detach()).items():
            lower, upper = ends_of(self.maps[name].support) if name in self.angles else (0, 1)
            rate = math.tau / (upper - lower)  # type: ignore[operator]
            sine, cosine = ((weights * f(rate * piece)).sum(0) for f in (torch.sin, torch.cos))
            means.append(torch.atan2(sine, cosine) / rate)
        return _joined(means)

    def of_cloud(self, state: Tree, log_weights: Tensor) -> Tensor:
        """The coordinates of a weighted cloud, in which no angle is cut in two."""
        points = self.to_vector(state)
        return self.wrapped(points, self.circular_mean(points, log_weights))

    def _pieces(self, vector: Tensor) -> dict[str, Tensor]:
        pieces = vector.split([shape.numel() for shape in self.shapes.values()], -1)
        return dict(zip(self.shapes, pieces, strict=True))


def _joined(pieces: list[Tensor]) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)


def extent(distribution: Distribution, *, bounds_move: bool) -> Distribution:
    """A flat distribution over where a part can lie, whatever it is conditioned on.

    If ``bounds_move`` with other values, those that are tensors are left to the density.
    """
    law, support = unwrapped(distribution), support_of(distribution)
    mixed = isinstance(law, pyro.ZeroInflatedDistribution) and not support.is_discrete
    if mixed or isinstance(law, _WITHOUT_DENSITY):
        raise ValueError(
            f"A {type(law).__name__} has no density on a space that moves can explore. Draw from "
            "it in the bootstrap ParticleFilter or importance_sample, or build it of simpler parts."
        )
    if bounds_move and has_tensor_bounds(support):
        fixed = ends_of(declared_support(law) if is_transformed(law) else support)
        lower, upper = (None if isinstance(end, Tensor) else end for end in fixed)
        support = between(lower, upper, support.is_discrete)
    return flat(support, distribution.event_shape)


def union(first: Distribution, second: Distribution) -> Distribution:
    """A flat distribution that covers two extents."""
    return flat(hull(innermost(first.support), innermost(second.support)), first.event_shape)  # type: ignore[arg-type]


def flat(support: Constraint, event: torch.Size) -> Distribution:
    """A flat distribution over events whose values lie in ``support``."""
    spare = len(event) - support.event_dim
    return pyro.ImproperUniform(constraints.independent(support, spare), (), event)
