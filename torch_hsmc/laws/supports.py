"""Where a distribution really lives, which is not always what it declares."""

import math
from typing import Any, TypeAlias

import pyro.distributions as pyro
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, Transform, constraints
from torch.distributions.constraints import Constraint

from ..core.devices import wide_dtype

Bound: TypeAlias = Tensor | float | None

WRAPPERS = (td.Independent, pyro.MaskedDistribution, pyro.torch_distribution.ExpandedDistribution)
_CIRCULAR = (td.VonMises, pyro.SineBivariateVonMises, pyro.SineSkewed)
_TOLERANCE = 1e-4  # On a sum or a length that must be 1; torch's own fails long float32 vectors.


class Angle(constraints.interval):
    """One turn of a periodic law: its draws lie here, and its density repeats beyond."""


class Range(constraints.interval):
    """An interval whose bounds are tensors, any entry of which may be infinite."""


def unwrapped(distribution: Distribution) -> Distribution:
    """``distribution`` without the wrappers that only reshape or mask it."""
    while isinstance(distribution, WRAPPERS):
        distribution = distribution.base_dist
    return distribution


def declared_support(distribution: Distribution) -> Constraint:
    """The constraint that it states for single values; the real line if there is none."""
    try:
        return innermost(distribution.support or constraints.real)
    except NotImplementedError:
        return constraints.real


def innermost(constraint: Constraint) -> Constraint:
    """``constraint`` without the wrappers that only group its values."""
    inner = getattr(constraint, "base_constraint", None)
    return constraint if inner is None else innermost(inner)


def support_of(distribution: Distribution) -> Constraint:
    """The true constraint on single values, through wrappers, mixtures and transforms."""
    law = unwrapped(distribution)
    if isinstance(law, _CIRCULAR):
        return Angle(-math.pi, math.pi)
    if isinstance(law, pyro.Rejector):
        return support_of(law.propose)
    if isinstance(law, td.GeneralizedPareto):
        return Range(*ends_of(law.support))
    if isinstance(law, pyro.MaskedMixture):
        return hull(support_of(law.component0), support_of(law.component1))
    if isinstance(law, td.MixtureSameFamily):
        return _over_components(support_of(law.component_distribution), 1 + len(law.event_shape))
    if is_transformed(law):
        support = support_of(law.base_dist)  # type: ignore[attr-defined]
        for transform in law.transforms:  # type: ignore[attr-defined]
            support = _image(support, transform)
        return support
    return declared_support(law)


def is_transformed(distribution: Distribution) -> bool:
    """Whether it is a base under transforms, and no named family with a support of its own."""
    return type(distribution).support is td.TransformedDistribution.support


def ends_of(support: Constraint | None) -> tuple[Bound, Bound]:
    """The lower and upper bound of a constraint on numbers; ``None`` where there is none."""
    return getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)


def bounds(distribution: Distribution) -> tuple[Bound, Bound]:
    """:func:`ends_of` the true support."""
    return ends_of(support_of(distribution))


def has_tensor_bounds(support: Constraint) -> bool:
    """Whether the bounds are parameters, and so may differ from one particle to the next."""
    return any(isinstance(bound, Tensor) for bound in ends_of(support))


def between(lower: Bound, upper: Bound, discrete: bool = False) -> Constraint:
    """The numbers, or the integers, from ``lower`` to ``upper``."""
    if discrete:
        if lower is None and upper is None:
            return pyro.constraints.integer
        low, high = -math.inf if lower is None else lower, math.inf if upper is None else upper
        if lower is not None and upper is None:
            return type(constraints.nonnegative_integer)(low)
        return constraints.integer_interval(low, high)
    if lower is None:
        return constraints.real if upper is None else constraints.less_than(upper)
    if upper is None:
        return constraints.greater_than_eq(lower)
    return constraints.interval(lower, upper)


def hull(first: Constraint, second: Constraint) -> Constraint:
    """A support that holds both."""
    if first.event_dim or second.event_dim:
        if type(first) is type(second):
            return first
        return between(None, None, first.is_discrete and second.is_discrete)
    if first is second:
        return first
    (low, high), (other_low, other_high) = (
        (0, 1) if support is constraints.boolean else ends_of(support)
        for support in (first, second)
    )
    lower, upper = _outer(low, other_low, -1), _outer(high, other_high, 1)
    if isinstance(first, Angle) and isinstance(second, Angle):
        return Angle(lower, upper)
    if isinstance(first, Range) or isinstance(second, Range):
        return Range(-math.inf if lower is None else lower, math.inf if upper is None else upper)
    return between(lower, upper, first.is_discrete and second.is_discrete)


def contains(support: Constraint, value: Tensor) -> Tensor:
    """``support.check(value)``, with no branch on a value, and with room for rounding."""
    if support is constraints.simplex:
        return (value >= 0).all(-1) & _is_one(value.sum(-1))
    if support is pyro.constraints.sphere:
        return _is_one(value.square().sum(-1))
    if support is constraints.corr_cholesky:
        triangular = (value.triu(1) == 0).all(-1) & (value.diagonal(dim1=-2, dim2=-1) > 0)
        return (triangular & _is_one(value.square().sum(-1))).all(-1)
    if support is constraints.positive_definite or support is pyro.constraints.corr_matrix:
        inside = (torch.linalg.cholesky_ex(value.detach()).info == 0) & ~is_skewed(value)
        if support is constraints.positive_definite:
            return inside
        return inside & _is_one(value.diagonal(dim1=-2, dim2=-1)).all(-1)
    return support.check(value)


def is_skewed(matrix: Tensor) -> Tensor:
    """Whether each of ``(..., D, D)`` is further from symmetric than rounding explains."""
    return (matrix - matrix.mT).abs().amax((-2, -1)) > _TOLERANCE * matrix.abs().amax((-2, -1))


def interior_point(distribution: Distribution, like: Tensor) -> Tensor:
    """A constant in the support, which broadcasts with values, in the dtype of ``like``."""
    law, support = unwrapped(distribution), support_of(distribution)
    lower, upper = ends_of(support)
    point: Any
    if isinstance(law, td.MixtureSameFamily) and has_tensor_bounds(support):
        inner, axis = law.component_distribution, -1 - len(law.event_shape)
        point = interior_point(inner, like).expand(inner.batch_shape + inner.event_shape)
        point = point.select(axis, 0)
    elif support.event_dim == 2:
        point = torch.eye(law.event_shape[-1], device=like.device)
    elif support is constraints.simplex:
        point = 1 / law.event_shape[-1]
    elif support.event_dim and (support.is_discrete or support is pyro.constraints.sphere):
        point = torch.arange(law.event_shape[-1], device=like.device) == 0
        total = getattr(law, "total_count", 1)
        point = point * (total.unsqueeze(-1) if isinstance(total, Tensor) else total)
    elif support.event_dim:
        point = law.sample()
    elif isinstance(support, Range):
        low, high = (like.new_zeros(()) + b for b in (support.lower_bound, support.upper_bound))
        point = torch.where(low.isinf(), high - 1, torch.minimum((low + high) / 2, low + 1))
    elif lower is None:
        point = 0 if upper is None else upper - 1
    elif support.is_discrete:
        point = lower if isinstance(lower, Tensor) or lower > -math.inf else upper
    else:
        point = lower + 1 if upper is None else (lower + upper) / 2
    return point.detach().to(like.dtype) if isinstance(point, Tensor) else like.new_full((), point)


def nearest_turn(angle: Tensor, support: Constraint, centre: Bound = None) -> Tensor:
    """``angle`` plus the whole turns that bring it nearest ``centre``, or into ``support``."""
    lower, upper = support.lower_bound, support.upper_bound  # type: ignore[attr-defined]
    middle, period = (lower + upper) / 2 if centre is None else centre, upper - lower
    turned = angle - period * ((angle - middle) / period).round().detach()
    return turned.clamp(min=lower).clamp(max=upper) if centre is None else turned


def _is_one(value: Tensor) -> Tensor:
    return (value - 1).abs() < _TOLERANCE


def _outer(first: Bound, second: Bound, side: int) -> Bound:
    if first is None or second is None:
        return None
    if isinstance(first, Tensor):
        return first.clamp(min=second) if side > 0 else first.clamp(max=second)  # type: ignore[arg-type]
    if isinstance(second, Tensor):
        return _outer(second, first, side)
    return max(first, second) if side > 0 else min(first, second)


def _over_components(support: Constraint, axis: int) -> Constraint:
    """The hull of a mixture's components, which lie along dimension −``axis`` of the bounds."""
    if not has_tensor_bounds(support):
        return support
    lower, upper = ends_of(support)
    if isinstance(lower, Tensor) and lower.dim() >= axis:
        lower = lower.amin(-axis)
    if isinstance(upper, Tensor) and upper.dim() >= axis:
        upper = upper.amax(-axis)
    if isinstance(support, (Angle, Range)):
        return type(support)(lower, upper)
    return between(lower, upper, support.is_discrete)


def _image(support: Constraint, transform: Transform) -> Constraint:
    """Where ``transform`` takes ``support``: exactly if it is monotone, else its codomain."""
    if isinstance(transform, td.ComposeTransform):
        for part in transform.parts:
            support = _image(support, part)
        return support
    codomain, affine = innermost(transform.codomain), isinstance(transform, td.AffineTransform)
    ends = (0, 1) if support is constraints.boolean else ends_of(support)
    if (ends[0] is None and ends[1] is None) or not (affine or _is_monotone(transform)):
        return codomain
    sign = transform.sign
    if not affine:
        ends = tuple(b if b is None else _widened(b) for b in ends)  # type: ignore[assignment]
    first, second = (None if end is None else transform(end) for end in ends)
    if isinstance(sign, Tensor):
        lowest, highest = (
            fill if end is None else end
            for end, fill in zip(ends_of(codomain), (-math.inf, math.inf), strict=True)
        )
        lower, upper = (
            torch.where(sign > 0, fill if a is None else a, fill if b is None else b)
            for a, b, fill in ((first, second, lowest), (second, first, highest))
        )
        if (first is None or second is None) and not support.is_discrete:
            return Range(lower, upper)
    else:
        lower, upper = (first, second) if sign > 0 else (second, first)
        lower = ends_of(codomain)[0] if lower is None else lower
        upper = ends_of(codomain)[1] if upper is None else upper
    if affine and isinstance(support, (Angle, Range)):
        return type(support)(lower, upper)
    return between(lower, upper, support.is_discrete and affine)


def _widened(bound: Tensor | float) -> Tensor:
    device = (bound if isinstance(bound, Tensor) else torch.empty(0)).device
    return torch.as_tensor(bound, dtype=wide_dtype(device), device=device)


def _is_monotone(transform: Transform) -> bool:
    monotone = (td.ExpTransform, td.PowerTransform, td.SigmoidTransform, td.SoftplusTransform)
    return isinstance(transform, (*monotone, td.TanhTransform))
