"""The tempered densities that moves keep, and their values at the particles."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor
from torch.distributions import Distribution

from ..core import calculus
from ..core.tree import T, Tree, join, leaves, tree_map
from ..core.weights import temper
from ..laws.coordinates import Coordinates


class Point(NamedTuple):
    """A state with its memory filled in, and its ``log_base`` and ``log_gain`` ``(N, *batch)``.

    ``auxiliary`` is whatever else stays with a particle, such as its ancestor or its filter.
    """

    state: Tree
    log_base: Tensor
    log_gain: Tensor
    auxiliary: Tree = None

    def log_density(self, h: Tensor) -> Tensor:
        """log base + h·log gain."""
        return self.log_base + temper(h, self.log_gain)


class Target(NamedTuple):
    """The densities base·gain^h of a tempered path.

    Attributes:
        evaluate: From a state to its point.
        domain: Where each random part of the state can lie.
        differentiable: Whether autograd can follow ``evaluate``.
        chunk_size: How many particles ``evaluate`` may be given at once.
        anchors: Where each particle's own base is centred, if it has one, ``(N, *batch, D)``.
    """

    evaluate: Callable[[Tree], Point]
    domain: dict[str, Distribution]
    differentiable: bool = False
    chunk_size: int | None = None
    anchors: Tensor | None = None

    def at(self, state: Tree) -> Point:
        """The point at ``state``, in bounded memory."""
        return in_chunks(self.evaluate, state, self.chunk_size)

    def has_gradient(self, state: Tree) -> bool:
        """Whether autograd can follow the gain, as tried at ``state``."""
        coordinates = Coordinates(self.domain)
        state = tree_map(lambda leaf: leaf[: self.chunk_size], state)

        def gain(free: Tensor) -> Tensor:
            return self.evaluate(coordinates.from_vector(free, state)[0]).log_gain

        size = coordinates.size
        return size > 0 and calculus.is_differentiable(gain, coordinates.to_vector(state))


def in_chunks(function: Callable[[Tree], T], particles: Tree, size: int | None) -> T:
    """``function(particles)``, computed for ``size`` particles at a time."""
    total = leaves(particles)[0].shape[0]
    if size is None or total <= size:
        return function(particles)
    pieces = [
        function(tree_map(lambda leaf, at=at: leaf[at : at + size], particles))
        for at in range(0, total, size)
    ]
    return join(pieces)
