"""Log-densities that are −inf outside the support and that marginalise missing components."""

import copy
import math
from typing import Any

import torch
from pyro.distributions import Categorical, ZeroInflatedPoisson
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, constraints

from ..core.devices import full_precision
from . import normal

_GAUSSIANS = (td.MultivariateNormal, td.LowRankMultivariateNormal)


def log_prob(distribution: Distribution, value: Tensor, observed: Tensor | None = None) -> Tensor:
    """``distribution.log_prob(value)``, safe in value and gradient for any finite ``value``.

    Args:
        distribution: Any torch or Pyro distribution.
        value: ``(..., *event)``.
        observed: Broadcasts with ``value``, and is False at the components to integrate out. A
            partly observed event gives NaN unless :func:`has_marginals` holds.
    """
    if observed is None and normal.is_normal(distribution):
        return normal.log_prob(distribution, value)
    with full_precision(value.device):
        return _log_prob(distribution, value, observed)


def has_marginals(distribution: Distribution) -> bool:
    """Whether single components of an event can be integrated out exactly."""
    if isinstance(distribution, td.Independent):
        return has_marginals(distribution.base_dist)
    return isinstance(distribution, _GAUSSIANS) or distribution.event_shape.numel() == 1


def hides_an_edge(distribution: Any) -> bool:
    """Whether it is a bounded distribution shifted or scaled, which declares the whole line."""
    if isinstance(distribution, td.Independent):
        return hides_an_edge(distribution.base_dist)
    return (
        isinstance(distribution, td.TransformedDistribution)
        and all(isinstance(step, td.AffineTransform) for step in distribution.transforms)
        and support_of(distribution.base_dist) is not constraints.real
    )


def support_of(distribution: Distribution) -> Any:
    """The constraint on single values, unwrapped; the real line if none is declared."""
    try:
        support: Any = distribution.support
    except NotImplementedError:
        return constraints.real
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return constraints.real if support is None else support


def interior_point(distribution: Distribution, like: Tensor) -> Tensor:
    """A constant in the support, which broadcasts with values, in the dtype of ``like``."""
    support = support_of(distribution)
    lower: Any = getattr(support, "lower_bound", None)
    upper: Any = getattr(support, "upper_bound", None)
    point: Any
    if support is constraints.real or support is constraints.boolean:
        point = 0
    elif isinstance(distribution, td.Dirichlet):
        point = 1 / distribution.event_shape[-1]
    elif isinstance(distribution, td.OneHotCategorical | td.Multinomial):
        first = torch.arange(distribution.event_shape[-1], device=like.device) == 0
        point = first * getattr(distribution, "total_count", 1)
    elif support.event_dim or (lower is None and upper is None):
        point = distribution.sample()
    elif support.is_discrete:
        point = upper if lower is None else lower
    elif lower is not None and upper is not None:
        point = (lower + upper) / 2
    else:
        point = upper - 1 if lower is None else lower + 1
    return point.detach().to(like.dtype) if isinstance(point, Tensor) else like.new_full((), point)


def masked_covariance(covariance: Tensor, observed: Tensor) -> Tensor:
    """``covariance`` ``(..., D, D)`` with the identity's rows and columns where not observed."""
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    return torch.where(observed.unsqueeze(-1) & observed.unsqueeze(-2), covariance, identity)


def unexpanded(tensor: Tensor, event_dims: int) -> Tensor:
    """``tensor`` with each batch dimension that is a mere broadcast cut back to size 1."""
    for dim in range(tensor.dim() - event_dims):
        if tensor.stride(dim) == 0:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


def _log_prob(distribution: Distribution, value: Tensor, observed: Tensor | None) -> Tensor:
    if isinstance(distribution, td.Independent):
        terms = _log_prob(distribution.base_dist, value, observed)
        dims = distribution.reinterpreted_batch_ndims
        return terms.sum(tuple(range(-dims, 0))) if dims else terms
    if observed is None:
        return _supported_log_prob(distribution, value)
    if isinstance(distribution, _GAUSSIANS):
        return _gaussian_marginal(distribution, value, observed)
    # Masking the result alone would leave 0·NaN in the gradient.
    filled = torch.where(observed, value, interior_point(distribution, value))
    density = _supported_log_prob(distribution, filled)
    dims = len(distribution.event_shape)
    if not dims:
        return torch.where(observed, density, 0.0)
    flags = observed.flatten(-dims)
    return torch.where(flags.all(-1), density, 0.0).masked_fill(
        flags.any(-1) & ~flags.all(-1), math.nan
    )


def _supported_log_prob(distribution: Distribution, value: Tensor) -> Tensor:
    if normal.is_normal(distribution):
        return normal.log_prob(distribution, value)
    support, dims = support_of(distribution), len(distribution.event_shape)
    if support is constraints.real:
        if hides_an_edge(distribution):
            return _transformed_log_prob(distribution, value)
        return distribution.log_prob(value)
    inside = support.check(value) | _all_last(value.isnan(), support.event_dim)
    for bound in (getattr(support, "lower_bound", None), getattr(support, "upper_bound", None)):
        if isinstance(bound, Tensor) and not support.event_dim:
            inside = inside | bound.isnan()  # A NaN parameter is a fault, not a zero weight.
    inside = _all_last(inside, dims - support.event_dim)
    within = inside.reshape(inside.shape + (1,) * dims)
    value = torch.where(within, value, interior_point(distribution, value))
    impossible = _has_zero_probability(distribution, value)
    distribution = _with_positive_rate(distribution)
    outside = ~inside if impossible is None else ~inside | impossible
    return torch.where(outside, -math.inf, _own_log_prob(distribution, value))


def _own_log_prob(distribution: Any, value: Tensor) -> Tensor:
    """``log_prob``, written out for the two kinds whose own cannot be compiled or mapped."""
    if type(distribution) is Categorical:
        return td.Categorical.log_prob(distribution, value)
    if type(distribution).log_prob is td.Multinomial.log_prob:
        powers = torch.where(value == 0, 0.0, distribution.logits) * value
        return (value.sum(-1) + 1).lgamma() + (powers - (value + 1).lgamma()).sum(-1)
    return distribution.log_prob(value)


def _transformed_log_prob(distribution: Any, value: Tensor) -> Tensor:
    base = distribution.base_dist
    origin, point = value.detach(), interior_point(base, value)
    for transform in reversed(distribution.transforms):
        origin = transform.inv(origin)
    for transform in distribution.transforms:
        point = transform(point)
    outside = _log_prob(base, origin, None).isneginf()
    beyond = outside.reshape(outside.shape + (1,) * len(base.event_shape))
    density = distribution.log_prob(torch.where(beyond, point.detach(), value))
    return torch.where(outside, -math.inf, density)


def _has_zero_probability(distribution: Any, value: Tensor) -> Tensor | None:
    """torch clamps ``probs``, and so scores an impossible value near −16 instead of −inf."""
    if isinstance(distribution, td.Poisson | ZeroInflatedPoisson):
        return (distribution.rate == 0) & (value > 0)
    if isinstance(distribution, td.OneHotCategorical):
        return _has_zero_probability(distribution._categorical, value.argmax(-1))
    if not isinstance(distribution, td.Categorical | td.Bernoulli | td.Binomial):
        return None
    probs = distribution._param
    if probs is not distribution.__dict__.get("probs"):
        return None
    if isinstance(distribution, td.Categorical):
        index, probs = torch.broadcast_tensors(value.long().unsqueeze(-1), probs)
        return probs.gather(-1, index[..., :1]).squeeze(-1) == 0
    trials = distribution.total_count if isinstance(distribution, td.Binomial) else 1
    return ((probs == 0) & (value > 0)) | ((probs == 1) & (value < trials))


def _with_positive_rate(distribution: Any) -> Distribution:
    """At a rate of exactly 0, as when an epidemic has died out, the gradient would be 0 / 0."""
    if not isinstance(distribution, td.Poisson | ZeroInflatedPoisson):
        return distribution
    twin = copy.copy(distribution)
    if isinstance(twin, td.Poisson):
        twin.rate = twin.rate + torch.finfo(twin.rate.dtype).tiny
    else:
        twin.base_dist = _with_positive_rate(twin.base_dist)
    return twin


def _gaussian_marginal(distribution: Any, value: Tensor, observed: Tensor) -> Tensor:
    root = unexpanded(distribution.scale_tril, 2)
    root = torch.linalg.cholesky_ex(masked_covariance(root @ root.mT, observed)).L
    residual = torch.where(observed, value - distribution.loc, 0.0)
    centred = td.MultivariateNormal(
        residual.new_zeros(residual.shape[-1]), scale_tril=root, validate_args=False
    )
    # Each missing component stands in as a standard normal at 0; take its constant out again.
    missing = (~observed).sum(-1).to(residual.dtype)
    return centred.log_prob(residual) + missing * (math.log(2 * math.pi) / 2)


def _all_last(flags: Tensor, dims: int) -> Tensor:
    return flags.flatten(-dims).all(-1) if dims > 0 else flags
