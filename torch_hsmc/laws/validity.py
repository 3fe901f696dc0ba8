"""Finding invalid parameters without reading them back, as torch's own validation must.

A parameter on its bound is valid: a scale of 0 can be drawn from, and a mean of 0 is a point mass.
"""

import math

import torch
from pyro.distributions import AffineBeta
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint

from ..core.fields import copied, fields
from ..core.tree import from_the_right
from .placement import unexpanded
from .supports import ends_of, innermost, is_skewed


def invalid(distribution: Distribution) -> Tensor | None:
    """True where a parameter is out of range; it broadcasts with the batch shape."""
    found = None
    flags = [(flag, distribution) for flag in _violations(distribution).values()]
    flags += [(invalid(inner), inner) for inner in _nested(distribution).values()]  # type: ignore[misc]
    if isinstance(distribution, AffineBeta):  # It keeps its scale in a transform.
        flags.append((~(torch.as_tensor(distribution.scale) >= 0), distribution))
    for flag, owner in flags:
        if flag is not None:
            rank = max(flag.dim(), len(owner.batch_shape))
            flag = _any_last(flag, min(flag.dim(), rank - len(distribution.batch_shape)))
            sizes = from_the_right(flag.shape, distribution.batch_shape)
            # A few of Pyro's families lay their parameters out in ways of their own.
            flag = flag if all(own in (1, size) for own, size in sizes) else flag.any()
            found = flag if found is None else found | flag
    return found


def with_valid_parameters(distribution: Distribution) -> Distribution:
    """A copy that is safe to draw from. Given NaN, torch's samplers raise or never return."""
    twin = copied(distribution)
    for name, inner in _nested(distribution).items():
        setattr(twin, name, with_valid_parameters(inner))
    ranges = _ranges(distribution)
    for name, flag in _violations(distribution).items():
        if innermost(ranges[name]).event_dim < 2:
            setattr(twin, name, torch.where(flag, 0.5, getattr(distribution, name)))
    if counts_trials(distribution):
        vars(twin)["total_count"] = vars(twin)["total_count"].nan_to_num(0, 0, 0).clamp(min=0)
    if isinstance(twin, td.VonMises):  # Its sampler never returns at 0 or at infinity.
        twin.concentration = twin.concentration.clamp(1e-12, 1e15)
    return twin


def counts_trials(distribution: Distribution) -> bool:
    """Whether it has a ``total_count`` that its sampler needs to be a whole number."""
    trials = _ranges(distribution).get("total_count")
    return trials is not None and trials.is_discrete


def _ranges(distribution: Distribution) -> dict[str, Constraint]:
    try:
        ranges = distribution.arg_constraints
    except NotImplementedError:
        return {}
    # A subclass may list only the arguments from which it makes the probabilities.
    inherits = isinstance(distribution, td.Categorical) and "probs" not in ranges
    return {**td.Categorical.arg_constraints, **ranges} if inherits else ranges


def _nested(distribution: Distribution) -> dict[str, Distribution]:
    # torch's Multinomial holds a Binomial that serves its entropy alone.
    return {
        name: field
        for name, field in fields(distribution).items()
        if isinstance(field, Distribution) and name != "_binomial"
    }


def _violations(distribution: Distribution) -> dict[str, Tensor]:
    """For each parameter that has a range, where it lies outside it."""
    found = {}
    for name, constraint in _ranges(distribution).items():
        value = distribution.__dict__.get(name)
        if isinstance(value, Tensor) and value.is_floating_point():
            flag = _outside(innermost(constraint), value.detach(), "logits" in name)
            if flag is not None:
                found[name] = flag
    if isinstance(distribution, (td.Gamma, td.NegativeBinomial)):
        # An infinite shape and an infinite rate would hand NaN to a Poisson sampler.
        for name in ("concentration", "total_count"):
            if name in found:
                found[name] = found[name] | (unexpanded(vars(distribution)[name], 0) == math.inf)
    return found


def _outside(constraint: Constraint, value: Tensor, is_logit: bool) -> Tensor | None:
    if constraint is constraints.positive_definite:
        return is_skewed(unexpanded(value, 2))[..., None, None]
    if constraint is constraints.lower_cholesky:
        root = unexpanded(value, 2)
        return (root.triu(1) != 0) | (root.diagonal(dim1=-2, dim2=-1) < 0).unsqueeze(-1)
    value = unexpanded(value, 0)
    if is_logit:  # Elsewhere a NaN shows in the draw.
        return value.isnan()
    lower, upper = (0, None) if constraint is constraints.simplex else ends_of(constraint)
    if lower is None:
        return None if upper is None else ~(value <= upper)
    return ~(value >= lower) if upper is None else ~((value >= lower) & (value <= upper))


def _any_last(flags: Tensor, dims: int) -> Tensor:
    return flags.flatten(-dims).any(-1) if dims > 0 else flags
