"""Mass that lies nearer to a bound than floats can tell, and bounds that move with a parameter.

Nine in ten draws of Gamma(0.001, 0.001) are below 10⁻³⁰. All such values are rounded to one, the
*inner bound* c, which is then an atom. Where the density goes as d^(a − 1) at a distance d from the
bound, the atom's mass is p(c)·d / a. So the rounded law has the density p / a there, given that
coordinates spread the atom over a tail whose volume is d.
"""

import math
import warnings
from typing import Any

import pyro.distributions as pyro
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint

from ..core import calculus
from ..core.faults import InferenceWarning
from .supports import Angle, Bound, Range, ends_of, is_transformed, support_of, unwrapped

Exponents = tuple[Tensor | float, Tensor | float]

# Near a bound, the distance from it is exp(−rate·|u|) after each of these maps of u.
_SQUASHING_RATES = {td.ExpTransform: 1, td.SigmoidTransform: 1, td.TanhTransform: 2}


def least(dtype: torch.dtype) -> float:
    """The smallest distance from 0 that is kept. A draw may still be divided by a small rate."""
    return torch.finfo(dtype).tiny ** 0.8


def as_bound(bound: Tensor | float, like: Tensor) -> Tensor:
    """``bound`` on the device and in the dtype of ``like``."""
    return bound.to(like) if isinstance(bound, Tensor) else like.new_full((), bound)


def inner_bounds(support: Constraint, like: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest and the highest value that stand for themselves, in the dtype of ``like``."""
    small, eps = least(like.dtype), torch.finfo(like.dtype).eps

    def inner(bound: Bound, side: int) -> Tensor:
        if bound is None:
            return like.new_full((), side / small)
        end = as_bound(bound, like)
        return end - side * (4 * eps * end.detach().abs() + small)

    lower, upper = ends_of(support)
    return inner(lower, -1), inner(upper, 1)


def exponents(law: Distribution) -> Exponents | None:
    """a at the lower and at the upper end, for the families that can pile their mass there."""
    if isinstance(law, (td.Gamma, td.Weibull, td.Dirichlet)):
        return law.concentration, 1.0
    if isinstance(law, (td.Beta, td.Kumaraswamy, pyro.AffineBeta)):
        return law.concentration1, law.concentration0
    if isinstance(law, td.InverseGamma):
        return 2.0, law.concentration  # It vanishes at 0 faster than any power.
    if isinstance(law, td.Pareto):
        return 1.0, law.alpha
    if isinstance(law, td.FisherSnedecor):
        return law.df1 / 2, law.df2 / 2
    if type(law).rsample is td.RelaxedBernoulli.rsample and isinstance(law, td.RelaxedBernoulli):
        return law.temperature, law.temperature
    if isinstance(law, td.LogNormal):
        reach = math.log(least(law.loc.dtype))
        low, high = (_hazard((reach + side * law.loc) / law.scale) for side in (-1, 1))
        return low / law.scale, high / law.scale
    return _transformed_exponents(law) if is_transformed(law) else None


def _transformed_exponents(law: Any) -> Exponents | None:
    """Those of a squashed normal, or of a family above, under any affine maps."""
    base, maps = unwrapped(law.base_dist), law.transforms
    rate = _SQUASHING_RATES.get(type(maps[0])) if maps and isinstance(base, td.Normal) else None
    affine = all(isinstance(each, td.AffineTransform) for each in maps[1 if rate else 0 :])
    found = None if isinstance(base, td.Dirichlet) else exponents(base)
    if not affine or (rate is None and found is None) or isinstance(support_of(law), Range):
        return None
    sign: Any = 1
    for each in maps:
        sign = sign * each.sign
    if found is None:
        ends = inner_bounds(support_of(law), base.loc)  # type: ignore[attr-defined]
        for each in reversed(maps):
            ends = each.inv(ends[0]), each.inv(ends[1])
        low, high = (sign * (end - base.loc) / base.scale for end in ends)  # type: ignore[attr-defined]
        return _hazard(low) / (rate * base.scale), _hazard(-high) / (rate * base.scale)  # type: ignore[attr-defined,operator]
    if isinstance(sign, Tensor):
        first, last = found
        return torch.where(sign > 0, first, last), torch.where(sign > 0, last, first)
    return found if sign > 0 else found[::-1]


def _hazard(z: Tensor) -> Tensor:
    """φ(z) / Φ(z), which is the a that gives a normal tail its mass."""
    z = z.clamp(-8, 8)
    return math.sqrt(2 / math.pi) * (-z * z / 2).exp() / (-z / math.sqrt(2)).erfc()


def rounded(distribution: Distribution, value: Tensor) -> Tensor:
    """A draw, put on the inner bound if it lies beyond it."""
    law = unwrapped(distribution)
    inner = unwrapped(law.component_distribution) if isinstance(law, td.MixtureSameFamily) else law
    if exponents(inner) is None:
        return value
    if support_of(law) is constraints.simplex:
        return value.clamp(min=least(value.dtype))
    return value.clamp(*inner_bounds(support_of(law), value))


def log_atom(law: Distribution, value: Tensor) -> Tensor | None:
    """−log a at an inner bound, and 0 between them; ``None`` for a family with no such atoms."""
    found = exponents(law)
    if found is None:
        return None
    if isinstance(law, td.Dirichlet):
        return -torch.where(value <= least(value.dtype), found[0], 1.0).log().sum(-1)
    low, high = inner_bounds(support_of(law), value)
    terms = -torch.where(value <= low, found[0], torch.where(value >= high, found[1], 1.0)).log()
    return terms.flatten(-len(law.event_shape)).sum(-1) if law.event_shape else terms


def piles_up(distribution: Distribution, like: Tensor) -> Tensor | None:
    """Where, in its batch, an atom holds about 10⁻³ or more; ``None`` for a family with none."""
    law = unwrapped(distribution)
    found = exponents(law)
    if found is None:
        return None
    piled = like.new_zeros(distribution.batch_shape + distribution.event_shape, dtype=torch.bool)
    for power, end in zip(found, ends_of(support_of(law)), strict=True):
        coarse, fine = -math.log(4 * torch.finfo(like.dtype).eps), -math.log(least(like.dtype))
        span = fine if end is None else (end != 0) * (coarse - fine) + fine
        piled = piled | (power * span < math.log(1e3))
    return piled.reshape(*distribution.batch_shape, -1).any(-1)


def guard_moving_bounds(
    distribution: Distribution, log_density: Tensor, carried_by: Distribution | None, state: bool
) -> Tensor:
    """``log_density``, which objects in ``backward`` if the gradient would have to move a bound.

    For a ``state`` it raises, since another estimator can give the right gradient. Else it warns.

    ∇∫p = ∫∇p lacks the flux through a moving bound, unless the density vanishes there, or the
    value is a reparameterised draw of a law ``carried_by`` that has the same bound. Compiled steps
    add no check: the eager steps that begin a run have made it.
    """
    if torch.compiler.is_compiling() or not log_density.requires_grad or calculus.in_state():
        return log_density
    support = support_of(distribution)
    if support.is_discrete or isinstance(support, Angle):
        return log_density
    shared = (None, None) if carried_by is None else ends_of(support_of(carried_by))
    for side, (bound, other) in enumerate(zip(ends_of(support), shared, strict=True)):
        if isinstance(bound, Tensor) and bound.requires_grad:
            zero = 0 * bound.nan_to_num(0.0, 0.0, 0.0).sum()
            harmless = _vanishes(distribution, side) | bound.isinf()
            if other is not None:
                harmless = harmless | ((bound - other).abs() <= 1e-5 * bound.abs())
            name = type(unwrapped(distribution)).__name__
            zero.register_hook(lambda _, ok=harmless, name=name: _object_unless(ok, name, state))
            log_density = log_density + zero.to(log_density.dtype)
    return log_density


def _vanishes(distribution: Distribution, side: int) -> Tensor | bool:
    """Whether the density goes to 0 at the lower (0) or the upper (1) bound."""
    law = unwrapped(distribution)
    if is_transformed(law):  # Either end of the base may have become this one.
        ends = ends_of(support_of(law.base_dist))  # type: ignore[attr-defined]
        found = [_vanishes(law.base_dist, s) for s in (0, 1) if ends[s] is not None]  # type: ignore[attr-defined]
        return bool(found) and found[0] & found[-1]
    powers = exponents(law)
    return isinstance(law, td.LogNormal) or (powers is not None and powers[side] > 1)


def _object_unless(harmless: Tensor, name: str, state: bool) -> None:
    if harmless.is_meta or harmless.all():
        return
    cause = (
        f"The support of a {name} moves with a parameter, and this gradient is wrong: it misses "
        "the mass that crosses the bound. Detach the bound, or use a law whose density is 0 there."
    )
    if state:
        raise ValueError(
            f'{cause} The bootstrap ParticleFilter with gradient="stop-gradient" and no move= '
            "differentiates a state's draw itself, and is right."
        )
    warnings.warn(cause, InferenceWarning, stacklevel=1)
