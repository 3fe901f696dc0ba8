"""Laws: what a model's method returns, and how to draw from one and score against one.

A law is a distribution, or a dict of parts for a dict state. A part is a distribution, a
``Delta`` for deterministic memory, or a function from the parts before it to either of these.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import torch
from pyro.distributions import Delta
from torch import Tensor
from torch.distributions import Distribution, Independent

from ..core.devices import full_precision, widest
from ..core.tree import Tree
from ..core.weights import score
from . import normal
from .densities import log_prob
from .placement import place, tensors_of

Law: TypeAlias = Distribution | Mapping[str, Distribution | Callable[[dict[str, Tensor]], Any]]

WHOLE = ""
"""The name of the only part of a state that is a plain tensor."""


class Frame(NamedTuple):
    """What all particles of a run share: ``shape`` is ``(N, *batch)``."""

    shape: tuple[int, ...]
    device: torch.device
    dtype: torch.dtype

    def zeros(self) -> Tensor:
        """Zeros ``(N, *batch)``."""
        return torch.zeros(self.shape, device=self.device, dtype=self.dtype)

    def resized(self, num_particles: int) -> "Frame":
        """The same frame for another number of particles."""
        return Frame((num_particles, *self.shape[1:]), self.device, self.dtype)


def parts_of(whole: Any) -> Mapping[str, Any]:
    """A law or a state as a dict; a plain one becomes the part named ``WHOLE``."""
    return whole if isinstance(whole, dict) else {WHOLE: whole}


def whole_of(parts: dict[str, Any]) -> Any:
    """The inverse of :func:`parts_of`."""
    return parts.get(WHOLE, parts)


def resolve(part: Any, earlier: Mapping[str, Tensor], frame: Frame) -> Distribution:
    """The distribution of one part, given the values of the parts before it."""
    if not isinstance(part, Distribution) and callable(part):
        part = part(dict(earlier))
    if not isinstance(part, Distribution):
        raise TypeError(
            f"Expected a torch or Pyro distribution, or a dict of them, but got a "
            f"{type(part).__name__}. For a deterministic value, return "
            "pyro.distributions.Delta(value, event_dim=...)."
        )
    return place(part, frame.device, frame.dtype)


def resolve_all(law: Law, state: Tree, frame: Frame) -> dict[str, Distribution]:
    """The distribution of every part of ``law``, where the parts take the values in ``state``."""
    return {name: resolve(part, parts_of(state), frame) for name, part in parts_of(law).items()}


def is_deterministic(distribution: Distribution) -> bool:
    """Whether a part is memory: a point mass, which has no density."""
    if isinstance(distribution, Independent):
        return is_deterministic(distribution.base_dist)
    return isinstance(distribution, Delta)


def sample(distribution: Distribution, frame: Frame) -> Tensor:
    """One draw a particle, ``(N, *batch, *event)``, reparameterised where that is possible."""
    base = distribution.base_dist if isinstance(distribution, Independent) else distribution
    if normal.is_normal(base) and distribution.has_rsample:
        value = normal.rsample(base, (*frame.shape, *distribution.event_shape))
        if value.shape[: len(frame.shape)] == frame.shape:
            return value
    own = tuple(distribution.batch_shape)
    leading = len(frame.shape) - len(own)
    if leading < 0 or own != frame.shape[leading:]:
        distribution, leading = distribution.expand(torch.Size(frame.shape)), 0
    sampler = distribution.rsample if distribution.has_rsample else distribution.sample
    with full_precision(frame.device):
        return sampler(torch.Size(frame.shape[:leading]))


def draw(law: Law, frame: Frame) -> tuple[Tree, Tensor | None]:
    """Draw a state from ``law``, with the score term of the parts that have no ``rsample``.

    The score term ``(N, *batch)`` is zero with the gradient of those parts' log-density. Added to
    the log-weights, it carries the gradient that the draw cannot. It is ``None`` if not needed.
    """
    state: dict[str, Tensor] = {}
    term = None
    for name, part in parts_of(law).items():
        distribution = resolve(part, state, frame)
        state[name] = sample(distribution, frame)
        if not distribution.has_rsample and torch.is_grad_enabled():
            term = plus(term, score(log_prob(distribution, state[name])))
    return whole_of(state), term


def complete(law: Law, state: Tree, frame: Frame) -> tuple[Tree, Tensor]:
    """Score the random parts of ``state`` under ``law``, and compute its memory afresh.

    ``state`` may leave the memory out. It may have leading dimensions that broadcast against the
    law's: ``(M, 1, *batch, *event)`` against N parents gives a log-density ``(M, N, *batch)``.
    """
    given = parts_of(state)
    full: dict[str, Tensor] = {}
    total = None
    for name, part in parts_of(law).items():
        distribution = resolve(part, full, frame)
        if is_deterministic(distribution):
            shape = torch.broadcast_shapes(frame.shape, distribution.batch_shape)
            full[name] = sample(distribution, frame._replace(shape=tuple(shape)))
        else:
            full[name] = given[name]
            total = plus(total, log_prob(distribution, given[name]))
    return whole_of(full), frame.zeros() if total is None else total


def log_density(law: Law, state: Tree, frame: Frame) -> Tensor:
    """The log-density of the random parts of ``state``; see :func:`complete`."""
    return complete(law, state, frame)[1]


def plus(first: Tensor | None, second: Tensor | None) -> Any:
    """A sum in which ``None`` is a zero that costs nothing."""
    if first is None or second is None:
        return second if first is None else first
    return first + second


def frame_of(law: Law) -> Frame:
    """One particle, with the batch shape, device and widest dtype of a law that stands alone."""
    parts = [part for part in parts_of(law).values() if isinstance(part, Distribution)]
    device, dtype = widest(tensor for part in parts for tensor in tensors_of(part))
    batch = torch.broadcast_shapes(*(part.batch_shape for part in parts))
    return Frame((1, *batch), device, dtype)
