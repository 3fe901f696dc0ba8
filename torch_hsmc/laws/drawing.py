"""Draws from one distribution, which are right at extreme parameters and show invalid ones."""

import math
from typing import NamedTuple

import pyro.distributions as pyro
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution

from ..core.devices import full_precision, wide_dtype
from ..core.fields import fields
from ..core.tracing import tracing
from ..core.tree import align
from . import normal
from .edges import rounded
from .placement import is_rounded_by_products, place, unexpanded
from .substitutes import bartlett_root, with_exact_sampler
from .supports import bounds, support_of, unwrapped
from .validity import counts_trials, invalid, with_valid_parameters

# Their samplers work with 1 − p or with sums near n, which float32 rounds.
_DRAWN_WIDE = (td.Binomial, td.NegativeBinomial, td.Geometric, td.Kumaraswamy, pyro.BetaBinomial)


class Frame(NamedTuple):
    """What all particles of a run share: ``shape`` is ``(N, *batch)``."""

    shape: tuple[int, ...]
    device: torch.device
    dtype: torch.dtype

    def zeros(self) -> Tensor:
        """Zeros ``(N, *batch)``."""
        return torch.zeros(self.shape, device=self.device, dtype=self.dtype)

    def resized(self, num_particles: int) -> "Frame":
        """The same frame for another number of particles."""
        return Frame((num_particles, *self.shape[1:]), self.device, self.dtype)


def sample(distribution: Distribution, frame: Frame) -> tuple[Tensor, Tensor | None]:
    """One draw a particle, ``(N, *batch, *event)``, reparameterised where that is possible.

    Invalid parameters make a continuous draw NaN. A discrete one may serve as an index, so it
    stays in range, and the second result is True there. That is ``None`` for a continuous law.
    """
    law = unwrapped(distribution)
    if normal.is_normal(law) and distribution.has_rsample:
        value = normal.rsample(law, (*frame.shape, *distribution.event_shape))
        if value.shape[: len(frame.shape)] == frame.shape:
            return value, None
    faulty, support = _invalid_for_drawing(distribution), support_of(distribution)
    tosses = support.is_discrete or not distribution.has_rsample or isinstance(law, pyro.Rejector)
    if faulty is not None and tosses:
        distribution = with_valid_parameters(distribution)
    wide = isinstance(law, _DRAWN_WIDE) or is_rounded_by_products(law, frame.device)
    if wide:
        distribution = place(distribution, frame.device, wide_dtype(frame.device))
    own = tuple(distribution.batch_shape)
    leading = len(frame.shape) - len(own)
    # torch's mixture cannot draw while its weights lack the batch that its components have.
    if leading < 0 or own != frame.shape[leading:] or isinstance(law, td.MixtureSameFamily):
        distribution, leading = distribution.expand(torch.Size(frame.shape)), 0
    with full_precision(frame.device):
        value = _draw(distribution, torch.Size(frame.shape[:leading]))
    if wide:
        value = value.to(frame.dtype)
    if not support.is_discrete:
        value = rounded(law, value)
        if faulty is not None:
            value = value.masked_fill(align(faulty.expand(frame.shape), value), math.nan)
        return value, None
    lower, upper = bounds(law)
    if faulty is not None and lower is not None and upper is None:
        # A count beyond 2⁶³ comes back negative.
        faulty = faulty | (value < lower).reshape(*frame.shape, -1).any(-1)
    return value, faulty


def _invalid_for_drawing(distribution: Distribution) -> Tensor | None:
    faulty, law = invalid(distribution), unwrapped(distribution)
    if faulty is not None and counts_trials(law):
        # The density extends to a number of trials that is not whole, but the sampler does not.
        trials = unexpanded(vars(law)["total_count"], 0)
        broken = (trials % 1 != 0) | (trials < 0)
        spare = len(distribution.event_shape) - len(law.event_shape)
        faulty = faulty | (broken.flatten(-spare).any(-1) if spare else broken)
    return faulty


def _draw(distribution: Distribution, shape: torch.Size) -> Tensor:
    law = unwrapped(distribution)
    if isinstance(law, td.VonMises):
        concentration = law.concentration
        if (trace := tracing()) is not None:
            full = shape + distribution.batch_shape + distribution.event_shape
            turned = trace.von_mises(concentration.expand(full)) + law.loc.detach()
            return (turned + math.pi) % (2 * math.pi) - math.pi
        law = td.VonMises(law.loc, concentration, validate_args=False)
        return law.expand(distribution.batch_shape + distribution.event_shape).sample(shape)
    if type(law).rsample is td.Dirichlet.rsample or type(law).rsample is td.Beta.rsample:
        is_beta = isinstance(law, td.Beta)
        held = [field for field in fields(law).values() if isinstance(field, td.Dirichlet)]
        weights = (held[0] if is_beta else law).concentration  # type: ignore[attr-defined]
        full = shape + distribution.batch_shape + distribution.event_shape + (2,) * is_beta
        shares = _log_gamma(weights.expand(full)).softmax(-1)
        shares = shares if distribution.has_rsample else shares.detach()
        return shares[..., 0] if is_beta else shares
    if isinstance(law, td.Binomial) and law.total_count.is_meta:  # torch has no such kernel.
        return law.total_count.new_empty(
            shape + distribution.batch_shape + distribution.event_shape
        )
    if isinstance(law, td.Wishart):
        return _wishart(law, shape + distribution.batch_shape + distribution.event_shape)
    distribution = with_exact_sampler(distribution)
    try:
        return (distribution.rsample if distribution.has_rsample else distribution.sample)(shape)
    except NotImplementedError as error:
        if str(error):  # It has a sampler, which torch lacks on this device or in this dtype.
            raise
        raise NotImplementedError(
            f"A {type(law).__name__} cannot be drawn from, so it can only be observed. Give the "
            "state or the prior a law that has a sampler."
        ) from error


def _log_gamma(shape: Tensor) -> Tensor:
    """log of Gamma(a, 1) draws, as Gamma(a + 1)·U^(1/a), which cannot underflow.

    When all of a Dirichlet's gammas underflow, torch's sampler returns the centre of the simplex.
    """
    boosted = td.Gamma(shape + 1, torch.ones_like(shape), validate_args=False).rsample()
    log_uniform = (-torch.rand_like(shape)).log1p()
    return boosted.log() + log_uniform / shape.clamp(min=torch.finfo(shape.dtype).tiny ** 0.4)


def _wishart(law: td.Wishart, shape: torch.Size) -> Tensor:
    """Bartlett's construction. torch's own takes every sound draw for a singular one."""
    root = law.scale_tril @ bartlett_root(law.df, shape)
    return root @ root.mT
