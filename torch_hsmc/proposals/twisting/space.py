"""The coordinates z in which a twist is quadratic, and a model's laws as Gaussians in them."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, constraints
from torch.nn.functional import pad

from ...core.tree import Tree
from ...data.layout import Layout
from ...laws import normal, typical
from ...laws.bijections import Bijection
from ...laws.coordinates import Coordinates, extent, flat
from ...laws.densities import GAUSSIANS, log_prob
from ...laws.drawing import Frame
from ...laws.parts import WHOLE, Law, is_deterministic, parts_of, resolve
from ...laws.placement import unexpanded
from ...laws.supports import Angle, ends_of, has_tensor_bounds, support_of, unwrapped
from ..features import is_proposed
from ..warped import chart
from .twist import StandIn, times

_SECANT = 0.2  # The relative distance between the two radii at which a density's fall is taken.


def is_gaussian(part: Distribution) -> bool:
    """Whether a part is one Gaussian, or independent normals."""
    return isinstance(part, GAUSSIANS) or normal.is_normal(unwrapped(part))


def is_twisted(part: Distribution) -> bool:
    """Whether a twist moves this part. No quadratic suits an angle."""
    if isinstance(unwrapped(part), td.MixtureSameFamily):
        return support_of(part) is constraints.real
    return is_proposed(part) and not isinstance(support_of(part), Angle)


class Part(NamedTuple):
    """One part's law, and the Gaussian that stands in for it in its own coordinates."""

    law: Distribution
    coordinates: Coordinates
    gaussian: StandIn


def part_of(law: Distribution, like: Tensor) -> Part:
    """The Gaussian is the law itself where it can be, and otherwise has its centre and spread."""
    if isinstance(law, GAUSSIANS):
        own = StandIn(law.mean, unexpanded(law.scale_tril, 2), False)
    elif is_gaussian(law):
        shape, base = (*law.batch_shape, law.event_shape.numel()), unwrapped(law)
        own = StandIn(base.mean.reshape(shape), unexpanded(base.stddev.reshape(shape), 1), True)
    else:
        coordinates, centre, spread = chart(law, like)
        return Part(law, coordinates, StandIn(centre, spread, True))
    return Part(law, Coordinates({WHOLE: law}), own)


class Space:
    """The unconstrained coordinates of the parts that a twist moves, and of any small memory.

    Args:
        layout: The model's shapes.
        limit: Memory is left out if it would make the size larger than this.

    Attributes:
        size: D.
        spans: Each part's place among the coordinates.
        first, later: The parts that are drawn from a twisted law, at the start and after it.
        is_large: Whether the size would be above ``limit`` with the memory.
        is_whole: Whether the coordinates are all of the state.
        is_gaussian: Whether all of those laws are Gaussian.
    """

    def __init__(self, layout: Layout, limit: int) -> None:
        laws = layout.transition
        self._kind = _kind_of(layout)
        self.later = [name for name, law in laws.items() if is_twisted(law)]
        if not self.later:
            raise ValueError(
                "A twist needs a state with a continuous part that has rsample and is not an "
                'angle. Use the bootstrap filter, with lookahead="centre" if need be.'
            )
        domain = {
            name: extent(law, bounds_move=True)
            if name in self.later
            else flat(constraints.real, law.event_shape)
            for name, law in laws.items()
            if name in self.later or (is_deterministic(law) and law.mean.is_floating_point())
        }
        self.is_large = Coordinates(domain).size > limit
        if self.is_large:
            domain = {name: domain[name] for name in self.later}
        self.first = [name for name in domain if is_twisted(layout.initial[name])]
        self.coordinates = Coordinates(domain)
        self.each = {name: Coordinates({WHOLE: law}) for name, law in domain.items()}
        self.size = self.coordinates.size
        self.spans, start = dict[str, slice](), 0
        for name, own in self.each.items():
            self.spans[name], start = slice(start, start + own.size), start + own.size
        self.is_whole = len(domain) == len(laws)
        drawn = [layout.initial[name] for name in self.first] + [laws[name] for name in self.later]
        self.is_gaussian = all(map(is_gaussian, drawn))

    def require_alike(self, layout: Layout) -> None:
        """Refuse a model whose state has other parts, shapes or kinds of support."""
        if (kind := _kind_of(layout)) != self._kind:
            raise ValueError(
                f"This proposal was made for a state that is {self._kind}, but that of the "
                f"filter's model is {kind}. Make the proposal from the filter's model."
            )

    def stand_in(
        self, law: Law, frame: Frame, known: Mapping[str, Tensor] | None = None
    ) -> tuple[StandIn, dict[str, Part]]:
        """``law`` as a Gaussian in z, and the parts whose noise it holds.

        Parts that are ``known`` keep their values, and those that no twist moves take typical ones.
        """
        known = known or {}
        state, parts = self._walk(law, frame, known)
        tied = any(not isinstance(part, Distribution) for part in parts_of(law).values())
        alike = all(_alike(part.coordinates, self.each[name]) for name, part in parts.items())
        if alike and (self.is_large or not tied):
            return self._side_by_side(state, parts), parts
        # A step along each axis of the noise shows what it does to all the later parts.
        mean = self._located(state, frame)
        axes = torch.eye(self.size, dtype=frame.dtype, device=frame.device)
        columns = [torch.zeros_like(mean)] * self.size
        for name in parts:
            for k in range(self.spans[name].start, self.spans[name].stop):
                columns[k] = self._located(self._walk(law, frame, known, axes[k])[0], frame) - mean
        root = torch.stack(columns, -1)
        return StandIn(mean, root[..., 0] if self.size == 1 else root, self.size == 1), parts

    def fit_noise(self, law: Law, frame: Frame, radius: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and scale ``(*batch, D)`` of Gaussians that fall as the noise's density does.

        They match it at u = ±``radius`` along each axis, so a heavy tail gives a scale that grows
        with the radius. ``frame`` has one particle.
        """
        offset, stretch = [torch.zeros_like(radius)], [torch.ones_like(radius)]
        for name, part in self._walk(law, frame, {})[1].items():
            if is_gaussian(part.law):
                continue
            span, (mean, root, _) = self.spans[name], part.gaussian
            reach = radius[..., span].movedim(-1, 0)
            axes = torch.eye(len(reach), dtype=frame.dtype, device=frame.device)
            steps = axes.reshape(len(reach), *(1,) * (reach.dim() - 1), -1) * reach.unsqueeze(-1)
            ratios = (1 - _SECANT, 1 + _SECANT, _SECANT - 1, -1 - _SECANT)
            free = mean + root * torch.stack([ratio * steps for ratio in ratios])
            value, log_jacobian = part.coordinates.from_vector(free)
            near, far, other_near, other_far = log_prob(part.law, value) + log_jacobian
            curvature = (near + other_near - far - other_far) / (4 * _SECANT * reach.square())
            variance = curvature.nan_to_num(1.0, 1.0, 1.0).clamp(1e-6, 25.0).reciprocal()
            slope = (near + far - other_near - other_far) / (4 * reach)
            shift = (variance * slope).nan_to_num(0.0, 0.0, 0.0).clamp(-2.0, 2.0)
            around = (span.start, self.size - span.stop)
            offset.append(pad(shift.movedim(0, -1), around))
            stretch.append(pad(variance.sqrt().movedim(0, -1), around, value=1.0))
        return torch.stack(offset).sum(0), torch.stack(stretch).prod(0)

    def _walk(
        self, law: Law, frame: Frame, known: Mapping[str, Tensor], noise: Tensor | None = None
    ) -> tuple[dict[str, Tensor], dict[str, Part]]:
        """The state at the standard ``noise`` ``(D,)``, which is 0 by default."""
        state = dict(known)
        parts: dict[str, Part] = {}
        like = torch.zeros((), dtype=frame.dtype, device=frame.device)
        for name, given in parts_of(law).items():
            if name in known:
                continue
            own = resolve(given, state, frame)
            part = part_of(own, like) if name in self.each and is_twisted(own) else None
            if part is None or part.coordinates.size != self.each[name].size:
                state[name] = typical.central_state(own, frame)[0]
                continue
            parts[name], free = part, part.gaussian.mean
            if noise is not None:
                free = free + times(part.gaussian.matrix(), noise[self.spans[name]])
            state[name] = part.coordinates.from_vector(free.expand(*frame.shape, -1))[0]
        return state, parts

    def _located(self, state: Tree, frame: Frame) -> Tensor:
        return self.coordinates.to_vector(state).to(frame.dtype)

    def _side_by_side(self, state: dict[str, Tensor], parts: dict[str, Part]) -> StandIn:
        if len(self.each) == len(parts) == 1:
            return next(iter(parts.values())).gaussian
        diagonal = all(part.gaussian.diagonal for part in parts.values())
        means = [
            parts[name].gaussian.mean if name in parts else own.to_vector(state[name])
            for name, own in self.each.items()
        ]
        lead = torch.broadcast_shapes(*(mean.shape[:-1] for mean in means))
        mean = torch.cat([mean.expand(*lead, -1) for mean in means], -1)
        root = mean.new_zeros((self.size,) if diagonal else (self.size, self.size))
        for name, (_, _, own) in parts.items():
            around = (self.spans[name].start, self.size - self.spans[name].stop)
            root = root + (pad(own.root, around) if diagonal else pad(own.matrix(), around * 2))
        return StandIn(mean, root, diagonal)


def _kind_of(layout: Layout) -> str:
    def described(name: str, law: Distribution) -> str:
        support = type(support_of(law)).__name__.lstrip("_")
        return f"{name} {support}{list(law.event_shape)}".lstrip()

    return ", ".join(described(*part) for part in layout.transition.items())


def _alike(first: Coordinates, second: Coordinates) -> bool:
    """Whether two charts of one part are surely the same map."""
    one, other = first.maps[WHOLE], second.maps[WHOLE]
    if type(one) is not type(other) or type(one) is Bijection:
        return type(one) is type(other)
    return not has_tensor_bounds(one.support) and ends_of(one.support) == ends_of(other.support)
