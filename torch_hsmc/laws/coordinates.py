"""Unconstrained coordinates: the continuous parts of a state as one real vector."""

from collections.abc import Mapping

import torch
from pyro.distributions import ImproperUniform
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints

from ..core.tree import Tree
from .densities import support_of
from .parts import is_deterministic, parts_of, whole_of
from .placement import place


def is_continuous(distribution: Distribution) -> bool:
    """Whether a part is random and has a density on a continuous space."""
    return not is_deterministic(distribution) and not support_of(distribution).is_discrete


def bijection(distribution: Distribution) -> Transform | None:
    """The map from real space onto the support, over whole events; ``None`` for the identity."""
    if support_of(distribution) is constraints.real:
        return None
    return biject_to(distribution.support)


class Coordinates:
    """A bijection between the continuous parts of a state and vectors ``(N, *batch, size)``.

    Args:
        distributions: The resolved parts of a law, which give the supports and event shapes.
            Discrete and deterministic parts have no coordinates.
    """

    def __init__(self, distributions: Mapping[str, Distribution]) -> None:
        continuous = {name: part for name, part in distributions.items() if is_continuous(part)}
        self.transforms = {name: bijection(part) for name, part in continuous.items()}
        self.shapes = {name: part.event_shape for name, part in continuous.items()}
        for name, transform in self.transforms.items():
            if transform is not None and support_of(continuous[name]).event_dim:
                self.shapes[name] = torch.Size(transform.inverse_shape(self.shapes[name]))
        self.size = sum(shape.numel() for shape in self.shapes.values())

    def to_vector(self, state: Tree) -> Tensor:
        """The coordinates of ``state``."""
        pieces = []
        for name, transform in self.transforms.items():
            free = parts_of(state)[name]
            if transform is not None:
                free = place(transform, free.device, free.dtype).inv(free)
            lead = free.shape[: free.dim() - len(self.shapes[name])]
            pieces.append(free.reshape(*lead, self.shapes[name].numel()))
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)

    def from_vector(self, vector: Tensor, rest: Tree = None) -> tuple[Tree, Tensor]:
        """The state at ``vector``, and log |∂state/∂vector| ``(N, *batch)``.

        The parts that have no coordinates are taken from ``rest``.
        """
        state = {} if rest is None else dict(parts_of(rest))
        log_jacobian = vector.new_zeros(vector.shape[:-1])
        pieces = vector.split([shape.numel() for shape in self.shapes.values()], -1)
        for (name, transform), piece in zip(self.transforms.items(), pieces, strict=True):
            free = piece.reshape((*vector.shape[:-1], *self.shapes[name]))
            state[name] = free
            if transform is not None:
                transform = place(transform, vector.device, vector.dtype)
                state[name] = transform(free)
                log_jacobian = log_jacobian + transform.log_abs_det_jacobian(free, state[name])
        return whole_of(state), log_jacobian


def extent(distribution: Distribution, *, bounds_move: bool) -> Distribution:
    """A flat distribution over where a part can lie, whatever it is conditioned on.

    If its bounds are tensors and ``bounds_move`` with other values, that is the whole line, or
    all the counts.
    """
    support = support_of(distribution)
    if bounds_move and any(isinstance(bound, Tensor) for bound in vars(support).values()):
        support = constraints.nonnegative_integer if support.is_discrete else constraints.real
    spare = len(distribution.event_shape) - support.event_dim
    return ImproperUniform(constraints.independent(support, spare), (), distribution.event_shape)
