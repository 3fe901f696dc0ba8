"""Maps from real space onto each kind of support, which keep their digits near its edges.

They are torch's own maps where it has one. Values beyond an inner bound (see :mod:`.edges`) are
put on it, and the Jacobian spreads that atom over an exponential tail of mean length ``tail``.
"""

import math

import pyro.distributions as pyro
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.distributions.constraints import Constraint
from torch.nn.functional import logsigmoid, pad

from ..core.products import product
from .edges import as_bound, inner_bounds, least
from .placement import place
from .supports import Angle, Range, ends_of, has_tensor_bounds


class Bijection:
    """The identity, and the interface of the others."""

    def __init__(self, support: Constraint, tail: float) -> None:
        self.support, self.tail = support, tail

    def free_shape(self, event: torch.Size) -> torch.Size:
        """The shape of the coordinates of one event."""
        return event

    def to_free(self, value: Tensor, scatter: bool) -> Tensor:
        """The coordinates of ``value``. An atom is at the start of its tail, or is scattered."""
        return value

    def from_free(self, free: Tensor) -> tuple[Tensor, Tensor | None]:
        """The value at ``free``, and terms that sum over the event to log |∂value/∂free|."""
        return free, None

    def _depth(self, like: Tensor) -> Tensor:
        return -self.tail * (-torch.rand_like(like)).log1p()

    def _log_tail(self, depth: Tensor) -> Tensor:
        return -depth / self.tail - (depth > 0) * math.log(self.tail)


class Bounded(Bijection):
    """The log of the distance from a single bound, or the logit between two."""

    def to_free(self, value: Tensor, scatter: bool) -> Tensor:
        low, high = inner_bounds(self.support, value)
        free = self._free(value.clamp(low, high))
        if not scatter:
            return free
        outward = (value >= high).to(free.dtype) - (value <= low).to(free.dtype)
        return free + (-1 if ends_of(self.support)[0] is None else 1) * outward * self._depth(free)

    def from_free(self, free: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self._ends(free)
        low, high = inner_bounds(self.support, free)
        first, last = (high, low) if lower is None else (low, high)
        start, stop = self._free(first), self._free(last)
        kept = free.clamp(start, stop)
        if lower is None or upper is None:
            value = upper - kept.exp() if lower is None else lower + kept.exp()  # type: ignore[operator]
        else:
            near = (upper - lower) * torch.where(kept < 0, kept, -kept).sigmoid()
            value = torch.where(kept < 0, lower + near, upper - near)
        value = torch.where(free <= start, first, torch.where(free >= stop, last, value))
        value = value.clamp(low, high)
        # Taken from the rounded value, as the density is, so that their errors cancel.
        log_slope = self._log_gaps(value, 1)
        if lower is not None and upper is not None:
            log_slope = log_slope - (upper - lower).log()
        return value, log_slope + self._log_tail((free - kept).abs())

    def _free(self, value: Tensor) -> Tensor:
        return self._log_gaps(value, -1)

    def _log_gaps(self, value: Tensor, sign: int) -> Tensor:
        lower, upper = self._ends(value)
        if lower is None or upper is None:
            return (upper - value if lower is None else value - lower).log()  # type: ignore[operator]
        return (value - lower).log() + sign * (upper - value).log()

    def _ends(self, like: Tensor) -> list[Tensor | None]:
        return [None if end is None else as_bound(end, like) for end in ends_of(self.support)]


class StickBreaking(Bijection):
    """The simplex, in logs, so that a tiny share is never a difference of large ones."""

    def free_shape(self, event: torch.Size) -> torch.Size:
        return torch.Size((*event[:-1], event[-1] - 1))

    def to_free(self, value: Tensor, scatter: bool) -> Tensor:
        smallest = least(value.dtype)
        logs = value.clamp(min=smallest).log()
        if scatter:
            logs = logs - (value <= smallest) * self._depth(logs)
        later = logs[..., 1:].flip(-1).logcumsumexp(-1).flip(-1)
        return logs[..., :-1] - later + self._offsets(later)

    def from_free(self, free: Tensor) -> tuple[Tensor, Tensor]:
        shifted, smallest = free - self._offsets(free), least(free.dtype)
        logs = pad(logsigmoid(shifted), (0, 1)) + pad(logsigmoid(-shifted).cumsum(-1), (1, 0))
        kept = logs.clamp(min=math.log(smallest))
        value = torch.where(logs < kept, smallest, kept.exp())
        return value, kept + self._log_tail(kept - logs)

    def _offsets(self, free: Tensor) -> Tensor:
        return torch.arange(free.shape[-1], 0, -1, dtype=free.dtype, device=free.device).log()


class Stereographic(Bijection):
    """The unit sphere, projected from the point (0, …, 0, −1)."""

    def free_shape(self, event: torch.Size) -> torch.Size:
        return torch.Size((*event[:-1], event[-1] - 1))

    def to_free(self, value: Tensor, scatter: bool) -> Tensor:
        rest, last = value[..., :-1], value[..., -1:]
        # 1 + last cancels near the pole, where this equal form does not.
        near_pole = rest.square().sum(-1, keepdim=True) / (1 + last.abs())
        return rest / torch.where(last < 0, near_pole, 1 + last).clamp(min=least(value.dtype))

    def from_free(self, free: Tensor) -> tuple[Tensor, Tensor]:
        stretch = 2 / (1 + free.square().sum(-1, keepdim=True))
        return torch.cat([stretch * free, stretch - 1], -1), free.shape[-1] * stretch.log()


class Registered(Bijection):
    """Whatever torch or Pyro has registered for the support."""

    def free_shape(self, event: torch.Size) -> torch.Size:
        return torch.Size(biject_to(self.support).inverse_shape(event))

    def to_free(self, value: Tensor, scatter: bool) -> Tensor:
        return place(biject_to(self.support), value.device, value.dtype).inv(value)

    def from_free(self, free: Tensor) -> tuple[Tensor, Tensor]:
        transform = place(biject_to(self.support), free.device, free.dtype)
        value = transform(free)
        return value, transform.log_abs_det_jacobian(free, value)


class Correlation(Registered):
    """Correlation matrices, through their Cholesky factors."""

    def __init__(self, support: Constraint, tail: float) -> None:
        super().__init__(constraints.corr_cholesky, tail)

    def to_free(self, value: Tensor, scatter: bool) -> Tensor:
        return super().to_free(torch.linalg.cholesky_ex(value).L, scatter)

    def from_free(self, free: Tensor) -> tuple[Tensor, Tensor]:
        root, log_jacobian = super().from_free(free)
        powers = torch.arange(root.shape[-1] - 1, -1, -1, device=root.device)
        logs = root.diagonal(dim1=-2, dim2=-1).log()
        return product(root, root.mT), log_jacobian + (powers * logs).sum(-1)


class Covariance(Bijection):
    """Positive definite matrices LLᵀ, by the log of L's diagonal and its rows' ratios to it."""

    def free_shape(self, event: torch.Size) -> torch.Size:
        return torch.Size((*event[:-2], event[-1] * (event[-1] + 1) // 2))

    def to_free(self, value: Tensor, scatter: bool) -> Tensor:
        root, size = torch.linalg.cholesky_ex(value).L, value.shape[-1]
        diagonal = root.diagonal(dim1=-2, dim2=-1)
        rows, columns = torch.tril_indices(size, size, -1, device=value.device)
        return torch.cat([diagonal.log(), root[..., rows, columns] / diagonal[..., rows]], -1)

    def from_free(self, free: Tensor) -> tuple[Tensor, Tensor]:
        size = math.isqrt(2 * free.shape[-1])
        logs, index = free[..., :size], torch.arange(size, device=free.device)
        place_of = (size + (index * (index - 1) // 2).unsqueeze(-1) + index).tril(-1)
        unit = free[..., place_of].tril(-1) + torch.eye(size, device=free.device)
        root = logs.exp().unsqueeze(-1) * unit
        return product(root, root.mT), (size + 1) * logs + math.log(2)


def bijection(support: Constraint, tail: float = 1.0) -> Bijection:
    """The map onto ``support``. The density itself must keep an angle or a ``Range`` in bounds."""
    turns = isinstance(support, Angle) and not has_tensor_bounds(support)
    if support is constraints.real or turns or isinstance(support, Range):
        return Bijection(support, tail)
    if any(end is not None for end in ends_of(support)):
        return Bounded(support, tail)
    if support is constraints.simplex:
        return StickBreaking(support, tail)
    if support is pyro.constraints.sphere:
        return Stereographic(support, tail)
    if support is pyro.constraints.corr_matrix:
        return Correlation(support, tail)
    if support is constraints.positive_definite:
        return Covariance(support, tail)
    return Registered(support, tail)
