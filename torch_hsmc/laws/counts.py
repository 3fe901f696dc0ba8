"""Log-probabilities of the discrete families, exact at large counts and at their parameters' edges.

torch's own subtract terms of size n·log n in the parameters' dtype, clamp probabilities to ±eps of
0 and 1, and give NaN for a mean of 0. Each function takes a value inside the support.
"""

import math
from collections.abc import Callable

import pyro.distributions as pyro
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid

from ..core import calculus
from ..core.devices import wide_dtype
from ..core.fields import fields
from ..core.tracing import SHIELDED
from .placement import unexpanded

Trials = td.Bernoulli | td.Binomial | td.Geometric | td.NegativeBinomial
Gradients = tuple[Tensor | None, ...]

_SINGULAR = ("LogBackward", "Log1pBackward", "LogitBackward", "ReciprocalBackward", "DivBackward")
_SHIELDED_OPERATIONS = 4


def log_or_minus_inf(value: Tensor) -> Tensor:
    """log, with a zero gradient at 0."""
    if not value.requires_grad:
        return value.log()
    return torch.where(value == 0, -math.inf, value.masked_fill(value == 0, 1.0).log())


def times_log(count: Tensor, log_chance: Tensor) -> Tensor:
    """count·log_chance, with 0·(−inf) = 0 in value and gradient."""
    never = log_chance.isneginf()
    return (count * log_chance.masked_fill(never, 0.0)).masked_fill(never & (count != 0), -math.inf)


def _shielded(parameter: Tensor) -> Tensor:
    """``parameter``, whose making passes a gradient of 0 back as 0.

    A mean of 0 comes as ``(mean / k).log()`` or ``k / mean``, whose derivatives make that 0 / 0.
    """
    if parameter.requires_grad and not torch.compiler.is_compiling() and not calculus.in_state():
        nodes = [parameter.grad_fn]
        for _ in range(_SHIELDED_OPERATIONS):
            for node in filter(None, nodes):
                if node.name().startswith(_SINGULAR):
                    node.register_hook(_keep_zeros)
                    node.metadata[SHIELDED] = True  # type: ignore[index]
            nodes = [later for node in filter(None, nodes) for later, _ in node.next_functions]
    return parameter


def _keep_zeros(made: Gradients, given: Gradients) -> Gradients:
    # A gradient that was summed over particles cannot be told apart again, and stays NaN.
    (cause,) = given
    return tuple(
        each.masked_fill((cause == 0) & each.isnan(), 0.0)
        if each is not None and cause is not None and each.shape == cause.shape
        else each
        for each in made
    )


def _wide(*tensors: Tensor) -> list[Tensor]:
    """In float64; a constant that was merely broadcast is cut back, which saves its lgammas."""
    small = (t if t.requires_grad else unexpanded(t, 0) for t in tensors)
    return [tensor.to(wide_dtype(tensor.device)) for tensor in small]


def _given_probs(law: Trials | td.Categorical) -> bool:
    # Either name may have been cached since; a Geometric does not say which came first.
    return getattr(law, "_param", law.__dict__.get("probs")) is law.__dict__.get("probs", law)


def _log_chances(law: Trials) -> tuple[Tensor, Tensor]:
    """log p and log(1 − p), from whichever of ``probs`` and ``logits`` was given."""
    given = _given_probs(law)
    (value,) = _wide(law.probs if given else _shielded(law.logits))
    if not given:
        return logsigmoid(value), logsigmoid(-value)
    sure = value == 1
    failure = torch.where(sure, -math.inf, (-value.masked_fill(sure, 0.0)).log1p())
    return log_or_minus_inf(value), failure


def log_rising(start: Tensor, count: Tensor) -> Tensor:
    """log [Γ(start + count) / (Γ(start)·count!)], which at start = 0 is 0 or −inf."""
    empty = start == 0
    start = start.masked_fill(empty, 1.0)
    ways = (start + count).lgamma() - start.lgamma() - (count + 1).lgamma()
    return ways.masked_fill(empty & (count != 0), -math.inf)


def _poisson(law: td.Poisson, value: Tensor) -> Tensor:
    rate, k = _wide(law.rate, value)
    # With an infinite rate no count has any probability; the difference would be NaN.
    finite = rate.clamp(max=torch.finfo(rate.dtype).max)
    return times_log(k, log_or_minus_inf(finite)) - rate - (k + 1).lgamma()


def _bernoulli(law: td.Bernoulli, value: Tensor) -> Tensor:
    if _given_probs(law):
        return torch.where(value == 1, *_log_chances(law))
    return logsigmoid(_shielded(law.logits) * (2 * value - 1))


def _binomial(law: td.Binomial, value: Tensor) -> Tensor:
    (n, k), (success, failure) = _wide(law.total_count, value), _log_chances(law)
    ways = (n + 1).lgamma() - (k + 1).lgamma() - (n - k + 1).lgamma()
    return ways + times_log(k, success) + times_log(n - k, failure)


def _geometric(law: td.Geometric, value: Tensor) -> Tensor:
    success, failure = _log_chances(law)
    return times_log(value, failure) + success


def _negative_binomial(law: td.NegativeBinomial, value: Tensor) -> Tensor:
    (r, k), (success, failure) = _wide(law.total_count, value), _log_chances(law)
    return log_rising(r, k) + times_log(k, success) + times_log(r, failure)


def _gamma_poisson(law: pyro.GammaPoisson, value: Tensor) -> Tensor:
    r, rate, k = _wide(law.concentration, _shielded(law.rate), value)
    odds = log_or_minus_inf(rate)
    return log_rising(r, k) + times_log(k, logsigmoid(-odds)) + times_log(r, logsigmoid(odds))


def _beta_binomial(law: pyro.BetaBinomial, value: Tensor) -> Tensor:
    a, b, n, k = _wide(law.concentration1, law.concentration0, law.total_count, value)
    return log_rising(a, k) + log_rising(b, n - k) - log_rising(a + b, n)


def _table(law: td.Categorical) -> Tensor:
    return law.probs if _given_probs(law) else law.logits


def _wrapped(law: td.OneHotCategorical | td.Multinomial) -> td.Categorical:
    return next(field for field in fields(law).values() if isinstance(field, td.Categorical))


def _categorical(law: td.Categorical, value: Tensor) -> Tensor:
    index, table = torch.broadcast_tensors(value.long().unsqueeze(-1), _table(law))
    chosen = table.gather(-1, index[..., :1]).squeeze(-1)
    return log_or_minus_inf(chosen) if _given_probs(law) else chosen


def _one_hot(law: td.OneHotCategorical, value: Tensor) -> Tensor:
    return _categorical(_wrapped(law), value.argmax(-1))


def _multinomial(law: td.Multinomial, value: Tensor) -> Tensor:
    wide = wide_dtype(value.device)
    table, k = _table(_wrapped(law)).to(wide), value.to(wide)
    # Normalised again, since n times the rounding of float32 is not small.
    log_chances = log_or_minus_inf(table) if _given_probs(_wrapped(law)) else table
    terms = times_log(k, log_chances.log_softmax(-1)) - (k + 1).lgamma()
    return (k.sum(-1) + 1).lgamma() + terms.sum(-1)


def _dirichlet_multinomial(law: pyro.DirichletMultinomial, value: Tensor) -> Tensor:
    wide = wide_dtype(value.device)
    a, k = law.concentration.to(wide), value.to(wide)
    return log_rising(a, k).sum(-1) - log_rising(a.sum(-1), k.sum(-1))


Formula = Callable[..., Tensor]

_FORMULAS: tuple[tuple[tuple[type[Distribution], ...], Formula], ...] = (
    ((td.Poisson, pyro.Poisson), _poisson),
    ((td.Bernoulli,), _bernoulli),
    ((td.Categorical, pyro.Categorical), _categorical),
    ((td.Binomial, pyro.Binomial), _binomial),
    ((td.NegativeBinomial,), _negative_binomial),
    ((td.Geometric, pyro.Geometric), _geometric),
    ((td.OneHotCategorical,), _one_hot),
    ((td.Multinomial,), _multinomial),
    ((pyro.GammaPoisson,), _gamma_poisson),
    ((pyro.BetaBinomial,), _beta_binomial),
    ((pyro.DirichletMultinomial,), _dirichlet_multinomial),
)


def shows_faults(law: Distribution) -> bool:
    """Whether the formula is NaN at every invalid parameter, which then needs no check."""
    return isinstance(law, td.Bernoulli) and formula_for(law) is not None and not _given_probs(law)


def formula_for(law: Distribution) -> Formula | None:
    """The function for this family, unless a subclass has a ``log_prob`` of its own."""
    for families, formula in _FORMULAS:
        for family in families:
            if isinstance(law, family) and type(law).log_prob is family.log_prob:
                return formula
    return None
