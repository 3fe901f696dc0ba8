"""A typical value and spread of any distribution, with no draw: where to linearise or look."""

import math

import torch
from pyro.distributions import SineSkewed
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution

from ..core.tree import Tree
from .drawing import Frame, sample
from .parts import Law, is_deterministic, parts_of, resolve, whole_of
from .supports import WRAPPERS, Angle, interior_point, nearest_turn, support_of


def centre(distribution: Distribution, like: Tensor) -> Tensor:
    """The mean where it exists, else a central point of the support."""
    if isinstance(distribution, (*WRAPPERS, SineSkewed)):
        return centre(distribution.base_dist, like)
    if isinstance(distribution, (td.StudentT, td.Cauchy)):
        return distribution.loc
    if isinstance(distribution, td.HalfCauchy):
        return distribution.scale
    if isinstance(distribution, td.Categorical):
        return distribution.logits.argmax(-1)
    if isinstance(distribution, td.TransformedDistribution) and not _has(distribution, "mean"):
        return _push(distribution, centre(distribution.base_dist, like))
    if not _has(distribution, "mean"):
        return interior_point(distribution, like)
    mean = distribution.mean
    if isinstance(distribution, (td.Normal, td.MultivariateNormal)):
        return mean
    return torch.where(mean.isfinite(), mean, interior_point(distribution, like))


def centre_near(distribution: Distribution, value: Tensor) -> Tensor:
    """:func:`centre`; for an angle, the turn of it that is nearest to ``value``."""
    middle = centre(distribution, value)
    support = support_of(distribution)
    return nearest_turn(middle, support, value) if isinstance(support, Angle) else middle


def spread(distribution: Distribution, like: Tensor) -> Tensor:
    """Each component's standard deviation where it exists, else a scale, else 1."""
    if isinstance(distribution, (*WRAPPERS, SineSkewed)):
        return spread(distribution.base_dist, like)
    if isinstance(distribution, (td.Normal, td.StudentT, td.Cauchy, td.HalfCauchy)):
        return distribution.scale
    if isinstance(distribution, td.VonMises):
        # Its own variance is the circular one. No angle is more spread than a uniform one.
        return distribution.concentration.rsqrt().clamp(max=math.pi / math.sqrt(3))
    if _has(distribution, "variance"):
        return distribution.variance.nan_to_num(1.0, 1.0).sqrt()
    if isinstance(distribution, td.TransformedDistribution):
        base = centre(distribution.base_dist, like)
        reach = _push(distribution, base + spread(distribution.base_dist, like))
        return (reach - _push(distribution, base)).abs()
    return like.new_ones(())


def central_state(law: Law, frame: Frame) -> tuple[Tree, dict[str, Distribution]]:
    """The state whose parts are each typical given the earlier ones, and their distributions."""
    state: dict[str, Tensor] = {}
    distributions: dict[str, Distribution] = {}
    like = torch.zeros((), dtype=frame.dtype, device=frame.device)
    for name, part in parts_of(law).items():
        distribution = distributions[name] = resolve(part, state, frame)
        if is_deterministic(distribution):
            state[name] = sample(distribution, frame)[0]
            continue
        value = centre(distribution, like)
        if support_of(distribution).is_discrete and value.is_floating_point():
            value = value.round()
        state[name] = value.expand(*frame.shape, *distribution.event_shape)
    return whole_of(state), distributions


def _has(distribution: Distribution, moment: str) -> bool:
    if isinstance(distribution, td.MixtureSameFamily):
        return _has(distribution.component_distribution, moment)
    return getattr(type(distribution), moment) is not getattr(Distribution, moment)


def _push(distribution: td.TransformedDistribution, value: Tensor) -> Tensor:
    for transform in distribution.transforms:
        value = transform(value)
    return value
