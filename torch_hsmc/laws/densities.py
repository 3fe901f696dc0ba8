"""Log-densities that are −inf outside the support and that marginalise missing components."""

import math
from typing import Any

import pyro.distributions as pyro
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid

from ..core.devices import full_precision, wide_dtype
from ..core.fields import copied
from ..core.products import product
from ..core.weights import log_sum
from . import counts, edges, normal
from .placement import is_rounded_by_products, place, unexpanded
from .supports import WRAPPERS, Angle, contains, ends_of, interior_point, is_transformed, support_of
from .validity import invalid

GAUSSIANS = (td.MultivariateNormal, td.LowRankMultivariateNormal)
_LOCATION_SCALE = (td.Normal, td.StudentT, td.Laplace, td.Cauchy, td.Gumbel, pyro.Logistic)
_QUANTISED = (pyro.RelaxedBernoulliStraightThrough, pyro.RelaxedOneHotCategoricalStraightThrough)

# Their densities are small differences of terms that grow with a shape or a count.
_CANCELLING = (
    *(td.Gamma, td.Beta, td.Dirichlet, td.StudentT, td.FisherSnedecor, td.VonMises, td.Wishart),
    *(td.LKJCholesky, td.Weibull, td.Binomial, td.Poisson, td.NegativeBinomial, pyro.BetaBinomial),
    *(pyro.MultivariateStudentT, pyro.ProjectedNormal, pyro.VonMises3D, pyro.SineBivariateVonMises),
    *(pyro.LogNormalNegativeBinomial, td.ContinuousBernoulli),
)


def log_prob(
    distribution: Distribution,
    value: Tensor,
    observed: Tensor | None = None,
    *,
    carried_by: Distribution | None = None,
) -> Tensor:
    """``distribution.log_prob(value)``, safe in value and gradient for any finite ``value``.

    It is NaN where a parameter is invalid.

    Args:
        distribution: Any torch or Pyro distribution.
        value: ``(..., *event)``.
        observed: Broadcasts with ``value``, and is False at the components to integrate out. A
            partly observed event gives NaN unless :func:`has_marginals` holds.
        carried_by: The law of which ``value`` is a reparameterised draw, if it is one.
    """
    if observed is None and normal.is_normal(distribution):
        return _with_zero_scale(distribution, value)
    with full_precision(value.device):
        density = _log_prob(distribution, value, observed, False)
    return edges.guard_moving_bounds(distribution, density, carried_by, False)


def log_prob_of_state(
    distribution: Distribution, value: Tensor, *, carried_by: Distribution | None = None
) -> Tensor:
    """The log-density of the values that ``sample`` gives, which sums to 1 over them.

    Unlike :func:`log_prob` it covers one turn of an angle, ignores masks, and counts the mass
    that is rounded onto an inner bound.
    """
    if normal.is_normal(distribution):
        return normal.log_prob(distribution, value)
    with full_precision(value.device):
        density = _log_prob(distribution, value, None, True)
    return edges.guard_moving_bounds(distribution, density, carried_by, True)


def has_marginals(distribution: Distribution) -> bool:
    """Whether single components of an event can be integrated out exactly."""
    if isinstance(distribution, WRAPPERS):
        return has_marginals(distribution.base_dist)
    return isinstance(distribution, GAUSSIANS) or math.prod(distribution.event_shape) == 1


def masked_covariance(covariance: Tensor, observed: Tensor) -> Tensor:
    """``covariance`` ``(..., D, D)`` with the identity's rows and columns where not observed."""
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    return torch.where(observed.unsqueeze(-1) & observed.unsqueeze(-2), covariance, identity)


def _log_prob(law: Distribution, value: Tensor, observed: Tensor | None, state: bool) -> Tensor:
    dims = len(law.event_shape)
    if isinstance(law, WRAPPERS):
        terms = _log_prob(law.base_dist, value, observed, state)
        if isinstance(law, pyro.MaskedDistribution) and not state:
            if isinstance(law._mask, Tensor):
                return torch.where(law._mask, terms, 0.0)
            return terms if law._mask else torch.zeros_like(terms)
        spare = dims - len(law.base_dist.event_shape)
        return _whole(terms.sum(tuple(range(-spare, 0))) if spare else terms, law)
    if observed is None:
        return _supported(law, value, state)
    if isinstance(law, GAUSSIANS):
        return _gaussian_marginal(law, value, observed)
    # Masking the result alone would leave 0·NaN in the gradient.
    density = _supported(law, torch.where(observed, value, interior_point(law, value)), state)
    if not dims:
        return torch.where(observed, density, 0.0)
    flags = observed.flatten(-dims)
    partly = flags.any(-1) & ~flags.all(-1)
    return torch.where(flags.all(-1), density, 0.0).masked_fill(partly, math.nan)


def _supported(law: Distribution, value: Tensor, state: bool) -> Tensor:
    """The density of one family or mixture, at any value."""
    if normal.is_normal(law):
        return normal.log_prob(law, value) if state else _with_zero_scale(law, value)
    if isinstance(law, (td.MixtureSameFamily, pyro.MaskedMixture, pyro.ZeroInflatedDistribution)):
        return _mixture(law, value, state)
    if isinstance(law, _QUANTISED):
        raise ValueError(
            f"A {type(law).__name__} draws 0 or 1, and has the density of values between them. "
            "Use a Bernoulli or a OneHotCategorical."
        )
    support, dims, outside = support_of(law), len(law.event_shape), None
    if support is not constraints.real and (state or not isinstance(support, Angle)):
        inside = contains(support, value) | _all_last(value.isnan(), support.event_dim)
        for bound in ends_of(support):
            if isinstance(bound, Tensor) and not support.event_dim:
                inside = inside | bound.isnan()  # A NaN parameter is a fault, not a zero weight.
        outside = ~_all_last(inside, dims - support.event_dim)
        beyond = outside.reshape(outside.shape + (1,) * dims)
        value = torch.where(beyond, interior_point(law, value), value)
        if isinstance(law, (td.Multinomial, pyro.DirichletMultinomial)) and state:
            outside = outside | (value.sum(-1) != law.total_count)
    if isinstance(law, _LOCATION_SCALE) and not state:
        density = _with_zero_scale(law, value)
    else:
        density = _stable(law, value)
    atom = edges.log_atom(law, value) if state else None
    faulty = None if counts.shows_faults(law) else invalid(law)
    density = density if atom is None else density + atom
    density = density if faulty is None else torch.where(faulty, math.nan, density)
    return _whole(density if outside is None else torch.where(outside, -math.inf, density), law)


def _stable(law: Distribution, value: Tensor) -> Tensor:
    """The density at a value of the support, with every digit that the result's dtype holds."""
    if normal.is_normal(law):
        return normal.log_prob(law, value)
    formula = _kumaraswamy if isinstance(law, td.Kumaraswamy) else counts.formula_for(law)
    # A Gaussian with a triangular root solves for its residual, and multiplies no matrices.
    rounded = is_rounded_by_products(law, value.device) and not isinstance(law, GAUSSIANS[0])
    if formula is None and not _cancels(law) and not rounded:
        return law.log_prob(value)
    dtype, wide = _result_dtype(law, value), wide_dtype(value.device)
    if formula is not None:
        return formula(law, value).to(dtype)
    value = value.to(wide)
    if isinstance(law, td.Dirichlet):  # Σα times the rounding of its sum is not small.
        value = value / value.sum(-1, keepdim=True)
    return place(law, value.device, wide).log_prob(value).to(dtype)


def _cancels(law: Distribution) -> bool:
    base = getattr(law, "base_dist", None)
    learned = any(isinstance(step, torch.nn.Module) for step in getattr(law, "transforms", ()))
    if is_transformed(law) and edges.exponents(law) is not None:
        return True  # Undoing the transforms rounds the distance from a bound.
    return isinstance(law, _CANCELLING) or (base is not None and not learned and _cancels(base))


def _result_dtype(law: Distribution, value: Tensor) -> torch.dtype:
    if value.is_floating_point():
        return value.dtype
    chances = law.__dict__.get("probs", law.__dict__.get("logits"))
    return torch.get_default_dtype() if chances is None else chances.dtype


def _kumaraswamy(law: Any, value: Tensor) -> Tensor:
    """torch goes through 1 − (1 − xᵃ)ᵇ, which rounds to an end of its base."""
    a, b = law.concentration1, law.concentration0
    rest = -torch.xlogy(a, value).expm1()
    return (a * b).log() + torch.xlogy(a - 1, value) + torch.xlogy(b - 1, rest)


def _with_zero_scale(law: Distribution, value: Tensor) -> Tensor:
    """A particle whose noise has shrunk to nothing rules out every value but its own."""
    loc, scale = law.loc, law.scale  # type: ignore[attr-defined]
    if unexpanded(scale, 0).numel() == 1:
        return _stable(law, value)
    if normal.is_normal(law) and not any(x.requires_grad for x in (loc, scale, value)):
        return normal.log_prob(law, value, rules_out=True)  # Far quicker, but NaN in its gradient.
    twin, certain = copied(law), scale == 0
    twin.scale = scale + (certain & (value != loc))  # type: ignore[attr-defined]
    return _stable(twin, value).masked_fill(certain & (value != loc), -math.inf)


def _mixture(law: Distribution, value: Tensor, state: bool) -> Tensor:
    """Each component is scored on its own support."""
    dims = len(law.event_shape)
    if isinstance(law, pyro.MaskedMixture):
        first, second = (_log_prob(c, value, None, state) for c in (law.component0, law.component1))
        return torch.where(law.mask, second, first)
    if isinstance(law, td.MixtureSameFamily):
        each = _log_prob(law.component_distribution, value.unsqueeze(-1 - dims), None, state)
        choice = law.mixture_distribution
        shares = _log_prob(choice, _labels(each, len(choice.batch_shape)), None, state)
        return log_sum(each + shares.movedim(0, -1), -1)
    rest = _log_prob(law.base_dist, value, None, state)  # type: ignore[attr-defined]
    if "gate" in law.__dict__:
        gate = law.gate  # type: ignore[attr-defined]
        shut, passed = counts.log_or_minus_inf(gate), counts.log_or_minus_inf(1 - gate)
    else:
        shut, passed = logsigmoid(law.gate_logits), logsigmoid(-law.gate_logits)  # type: ignore[attr-defined]
    if not support_of(law).is_discrete:  # An atom outweighs any density.
        rest = rest.masked_fill(value == 0, -math.inf)
    terms = torch.broadcast_tensors(torch.where(value == 0, shut, -math.inf), passed + rest)
    return log_sum(torch.stack(terms))


def _labels(each: Tensor, batch_dims: int) -> Tensor:
    return torch.arange(each.shape[-1], device=each.device).reshape(-1, *(1,) * batch_dims)


def _gaussian_marginal(law: Distribution, value: Tensor, observed: Tensor) -> Tensor:
    root = unexpanded(law.scale_tril, 2)  # type: ignore[attr-defined]
    root, failed = torch.linalg.cholesky_ex(masked_covariance(product(root, root.mT), observed))
    residual = torch.where(observed, value - law.mean, 0.0)
    centred = td.MultivariateNormal(
        residual.new_zeros(residual.shape[-1]), scale_tril=root, validate_args=False
    )
    # Each missing component stands in as a standard normal at 0; take its constant out again.
    missing = (~observed).sum(-1).to(residual.dtype)
    density = centred.log_prob(residual) + missing * (math.log(2 * math.pi) / 2)
    return torch.where(failed != 0, math.nan, density)


def _whole(density: Tensor, law: Distribution) -> Tensor:
    """``density`` with every batch dimension of ``law``, which a sum over them must count."""
    if density.shape == law.batch_shape:
        return density
    return density.expand(torch.broadcast_shapes(density.shape, law.batch_shape))


def _all_last(flags: Tensor, dims: int) -> Tensor:
    return flags.flatten(-dims).all(-1) if dims > 0 else flags
