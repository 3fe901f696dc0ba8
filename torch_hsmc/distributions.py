"""Distributions that mechanistic models need, and that Pyro lacks."""

import math
from collections.abc import Sequence
from typing import ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Gamma, constraints
from torch.distributions.constraints import Constraint
from torch.distributions.utils import broadcast_all

from .core.devices import wide_dtype
from .laws.counts import log_or_minus_inf, log_rising, times_log

__all__ = ["CompetingExits", "MeanNegativeBinomial"]

_NEARLY_POISSON = 1e9  # Beyond this, lgamma's rounding outweighs the extra variance.


def _like(like: Tensor, value: Tensor | float) -> Tensor:
    """``value`` in the form of ``like``. To make a tensor of a number would wait for the device."""
    if isinstance(value, (int, float)):
        return like.new_full((), value)
    return torch.as_tensor(value, dtype=like.dtype, device=like.device)


def _broadcast(*values: Tensor | float) -> tuple[Tensor, ...]:
    floats = [value * 1.0 for value in values]
    tensors = [value for value in floats if isinstance(value, Tensor)]
    return broadcast_all(
        *[_like(tensors[0], v) if tensors and type(v) is float else v for v in floats]
    )


def _binomial(count: Tensor, chance: Tensor) -> Tensor:
    return torch.empty_like(count) if count.is_meta else torch.binomial(count, chance)


class CompetingExits(TorchDistribution):
    """How many of n individuals leave by each of K exits within ``dt``: the Euler-multinomial.

    With R = Σ rₖ, Binomial(n, 1 − exp(−R·dt)) leave, and are shared among the exits in proportion
    to their rates. A draw is ``(..., K)``. Reference: Bretó, He, Ionides and King (2009), *Time
    series analysis via mechanistic models*.

    Args:
        total_count: n.
        rates: Each individual's rate of leaving by each exit: ``(..., K)``, or a list of K that
            broadcast together. Any may be 0.
        dt: The length of time.

    Example:
        >>> exits = hsmc.distributions.CompetingExits(torch.tensor(90.0), [0.5, 0.02], 0.1)
        >>> recovered, dead = exits.sample().unbind(-1)
    """

    arg_constraints: ClassVar[dict[str, Constraint]] = {
        "total_count": constraints.nonnegative_integer,
        "rates": constraints.independent(constraints.nonnegative, 1),
        "dt": constraints.nonnegative,
    }
    support = constraints.independent(constraints.nonnegative_integer, 1)

    def __init__(
        self,
        total_count: Tensor | float,
        rates: Tensor | Sequence[Tensor | float],
        dt: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(rates, Tensor):
            rates = torch.stack(_broadcast(*rates), -1)
        rates = rates * 1.0 if not rates.is_floating_point() else rates
        if isinstance(total_count, Tensor):  # A float64 count may have more digits than the rates.
            rates = rates.to(torch.promote_types(rates.dtype, total_count.dtype))
        if not rates.dim():
            raise ValueError("rates must have a last dimension, with one rate for each exit.")
        count, span = _like(rates, total_count), _like(rates, dt)
        batch = torch.broadcast_shapes(count.shape, span.shape, rates.shape[:-1])
        self.total_count, self.dt = count.expand(batch), span.expand(batch)
        self.rates = rates.expand(*batch, -1)
        super().__init__(batch, rates.shape[-1:], validate_args=validate_args)

    @property
    def mean(self) -> Tensor:
        """n·pₖ, where pₖ is one individual's chance of leaving by exit k."""
        return self.total_count.unsqueeze(-1) * self._chances()[0].to(self.rates.dtype)

    @property
    def variance(self) -> Tensor:
        """n·pₖ·(1 − pₖ)."""
        return self.mean * (1 - self._chances()[0].to(self.rates.dtype))

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "CompetingExits":
        """The same law, with this batch shape."""
        return CompetingExits(self.total_count.expand(batch_shape), self.rates, self.dt, False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """The numbers that leave, ``(*sample_shape, *batch, K)``."""
        with torch.no_grad():  # Not a decorator, which torch.compile cannot follow.
            chances, hazard = self._chances()
            total = self.total_count.detach().to(hazard)
        shape = (*sample_shape, *self.batch_shape)
        left = _binomial(total.expand(shape), -(-hazard).expm1().expand(shape))
        later, counts = chances.flip(-1).cumsum(-1).flip(-1), []
        for share in (chances / later).nan_to_num(0.0).unbind(-1)[:-1]:
            counts.append(_binomial(left, share.expand(shape)))
            left = left - counts[-1]
        return torch.stack([*counts, left], -1).to(self.rates.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        """The multinomial log-probability, with those who stay as one more class."""
        if self._validate_args:
            self._validate_sample(value)
        chances, hazard = self._chances()
        n, k = self.total_count.to(hazard), value.to(hazard)
        staying = n - k.sum(-1)
        exits = (times_log(k, log_or_minus_inf(chances)) - (k + 1).lgamma()).sum(-1)
        rest = (n + 1).lgamma() - (staying.clamp(min=0) + 1).lgamma() - staying * hazard
        return (exits + rest).masked_fill(staying < 0, -math.inf).to(self.rates.dtype)

    def _chances(self) -> tuple[Tensor, Tensor]:
        """p, and R·dt, in float64 where the device has it."""
        wide = wide_dtype(self.rates.device)
        each = (self.rates.to(wide) * self.dt.to(wide).unsqueeze(-1)).clamp(max=1e30)
        hazard = each.sum(-1)
        small, safe = hazard < 1e-8, hazard.clamp(min=1e-8)
        return each * torch.where(small, 1 - hazard / 2, -(-safe).expm1() / safe).unsqueeze(
            -1
        ), hazard


class MeanNegativeBinomial(TorchDistribution):
    """Counts with mean μ and variance μ + μ² / k: a Poisson whose rate is Gamma(k, k / μ).

    At μ = 0 it is a point mass with a finite gradient, which logits of log(μ / k) cannot give.

    Args:
        mean: μ.
        dispersion: k, which R calls ``size``. At infinity the law is Poisson.
    """

    arg_constraints: ClassVar[dict[str, Constraint]] = {
        "rate": constraints.nonnegative,
        "dispersion": constraints.positive,
    }
    support = constraints.nonnegative_integer

    def __init__(
        self, mean: Tensor | float, dispersion: Tensor | float, validate_args: bool | None = None
    ) -> None:
        self.rate, self.dispersion = _broadcast(mean, dispersion)
        super().__init__(self.rate.shape, validate_args=validate_args)

    @property
    def mean(self) -> Tensor:
        """μ."""
        return self.rate

    @property
    def variance(self) -> Tensor:
        """μ + μ² / k."""
        return self.rate + self.rate.square() / self.dispersion

    def expand(
        self, batch_shape: Sequence[int], _instance: object = None
    ) -> "MeanNegativeBinomial":
        """The same law, with this batch shape."""
        return MeanNegativeBinomial(self.rate.expand(batch_shape), self.dispersion, False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Counts ``(*sample_shape, *batch)``."""
        mean, k = (parameter.detach() for parameter in self._wide())
        noise = Gamma(k, k, validate_args=False).sample(torch.Size(sample_shape))
        return torch.poisson(mean * noise).to(self.rate.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        """log [Γ(k + y) / (Γ(k)·y!)] + y·log(μ / k) − (k + y)·log(1 + μ / k)."""
        if self._validate_args:
            self._validate_sample(value)
        mean, k = self._wide()
        y, odds = value.to(mean), (mean / k).clamp(max=torch.finfo(mean.dtype).max / 1e8)
        terms = log_rising(k, y) + times_log(y, log_or_minus_inf(odds)) - (k + y) * odds.log1p()
        return terms.to(self.rate.dtype)

    def _wide(self) -> tuple[Tensor, Tensor]:
        wide = wide_dtype(self.rate.device)
        return self.rate.to(wide), self.dispersion.to(wide).clamp(1e-30, _NEARLY_POISSON)
