"""Passes of iterated filtering, and the rule that sizes their random walk."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import wide_dtype
from ..core.products import product
from ..core.tree import gather
from ..core.weights import uniform_like
from ..resampling import systematic
from .likelihood import Likelihood
from .swarm import Walk

_COOLING_SHARE = 0.6
_LAST_RESTART, _RESTART_STEP = 0.3, 0.25


class Heat(NamedTuple):
    """How the covariance Q of a pass's whole walk follows the swarm.

    Q moves by the share ``rate`` toward ``spread``·P + ``travel``·ΔΔᵀ, where P is the swarm's
    covariance and Δ is how far its mean moved in the pass. With the first term alone, a pass would
    close the share ``spread`` / (1 + ``spread``) of the gap to a quadratic maximum, in any units.
    But resampling thins a swarm by chance too. That moves its mean by as much as it takes from its
    variance, so the second term puts the loss back. It also lengthens the steps on a slope.

    Attributes:
        own: The share of that target which is the start's own, and not its peers'.
        loosening: The share that is taken off its correlations, so that no direction dies out.
    """

    spread: float
    travel: float
    rate: float
    own: float
    loosening: float


_HOT = Heat(spread=4.0, travel=4.0, rate=0.9, own=0.5, loosening=0.2)
_COLD = Heat(spread=0.15, travel=1.15, rate=0.3, own=0.2, loosening=0.01)


class Ascent(NamedTuple):
    """What M starts did in each pass.

    Attributes:
        trace: The swarm's mean over the pass, ``(passes, M, D)``. Angles are not cut.
        log_likelihood: That of the perturbed model, ``(passes, M)``.
        covariance: The last Q, ``(M, D, D)``.
    """

    trace: Tensor
    log_likelihood: Tensor
    covariance: Tensor

    @property
    def settled(self) -> Tensor:
        """The part of ``trace`` that follows the cooling."""
        return self.trace[int(_COOLING_SHARE * len(self.trace)) :]


def ascend(
    likelihood: Likelihood,
    starts: Tensor,
    covariance: Tensor,
    peers: Callable[[Tensor], Tensor],
    passes: int,
    *,
    warmth: float = 1.0,
    held: int | None = None,
    advance_bar: Callable[[int], object],
) -> Ascent:
    """Climb from ``starts`` ``(M, D)``, all in one batch.

    Args:
        covariance: The first Q, ``(D, D)``.
        peers: From a pass's log-likelihoods ``(M,)`` to the weights ``(M, M)`` with which each
            start learns from the others. One pass of one swarm says too little about Q.
        warmth: Where the cooling begins, from 1 for far starts down to 0.
        held: A coordinate that keeps its starting value.
    """
    coordinates, wide = likelihood.prior.coordinates, wide_dtype(starts.device)
    swarm = fallback = starts.expand(likelihood.num_particles, -1, -1)
    centre = starts
    covariance, records = covariance.to(wide).expand(len(starts), -1, -1), []
    free = starts.new_tensor([i != held for i in range(starts.shape[-1])]) > 0
    for done in range(passes):
        walk, log_factors = _walk(likelihood, covariance, held), []
        mean = torch.zeros_like(starts, dtype=wide)
        for index in range(len(likelihood.lengths)):
            (swarm, log_weights), centres, factors = likelihood.sweep(index, swarm, walk, fallback)
            swarm = fallback = gather(swarm, systematic(log_weights))
            mean = mean + centres.to(wide).sum(1) / sum(likelihood.lengths)
            log_factors.append(factors)
        equal, factors = uniform_like(log_weights), torch.cat(log_factors, -1).to(wide)
        if (turn := coordinates.circular_mean(swarm, equal)) is not None:
            swarm = coordinates.wrapped(swarm, coordinates.wrapped(turn, centre))
        records.append((mean.to(starts.dtype), factors.sum(-1).to(starts.dtype)))

        moves = (swarm - centre).to(wide)
        shift = moves.mean(0)
        centre = centre + shift.to(centre.dtype)
        left = warmth * max(1 - done / (_COOLING_SHARE * passes), 0)
        heat = Heat(*(cold * (hot / cold) ** left for hot, cold in zip(_HOT, _COLD, strict=True)))
        # Of two starts that lost all their weight, the better is that which did so less often.
        weights = peers(factors.clamp(min=-1e6).sum(-1))
        covariance = _adapted(covariance, moves - shift, shift, weights, heat)
        excess = _variances(covariance).sqrt() / likelihood.reach(centre)
        if left > _LAST_RESTART:
            # A swarm on a plateau, such as where a variance is nearly 0, has no slope to follow.
            flat = (excess > 1) & free
            swarm = likelihood.redrawn(swarm, flat)
            centre = torch.where(flat, swarm.mean(0), centre)
            excess = torch.where(flat, excess / _RESTART_STEP, excess)
        factor = excess.clamp(min=1).reciprocal()
        covariance = covariance * factor.unsqueeze(-1) * factor.unsqueeze(-2)
        advance_bar(1)
    trace, log_likelihood = (torch.stack(column) for column in zip(*records, strict=True))
    return Ascent(trace, log_likelihood, covariance)


def leaders(log_likelihood: Tensor) -> Tensor:
    """Peers for starts that seek one maximum: all learn from the better half."""
    rank = log_likelihood.argsort(descending=True).argsort()
    return (2 * rank <= len(rank)).to(log_likelihood.dtype).expand(len(rank), -1)


def _adapted(before: Tensor, centred: Tensor, shift: Tensor, peers: Tensor, heat: Heat) -> Tensor:
    spread = product(centred.movedim(0, -1), centred.movedim(0, -2)) / len(centred)
    own = heat.spread * spread + heat.travel * shift.unsqueeze(-1) * shift.unsqueeze(-2)
    shared = product(peers / peers.sum(-1, keepdim=True), own.flatten(1)).view_as(own)
    target = shared.lerp(own, heat.own)
    target = target.lerp(_variances(target).diag_embed(), heat.loosening)
    return before.lerp(target, heat.rate)


def _walk(likelihood: Likelihood, covariance: Tensor, held: int | None) -> Walk:
    """Share Q among the steps of a pass.

    The held coordinate comes first in a Cholesky factor, and those of the initial state next. To
    drop their columns then leaves the others' covariance given them.
    """
    size, early = covariance.shape[-1], likelihood.early
    order = sorted(range(size), key=lambda i: (i != held, i not in early))
    back = [order.index(i) for i in range(size)]
    scale = _variances(covariance).sqrt().clamp(min=torch.finfo(covariance.dtype).tiny ** 0.25)
    correlation = covariance / scale.unsqueeze(-1) / scale.unsqueeze(-2)
    correlation = correlation + (1 + 1e-6 - _variances(correlation)).diag_embed()
    root = torch.linalg.cholesky_ex(correlation[:, order][..., order]).L[:, back][..., back]
    root = (scale.unsqueeze(-1) * root).to(likelihood.low.dtype)
    each, once = (math.sqrt(1 / n) for n in (sum(likelihood.lengths), len(likelihood.lengths)))
    later = [0.0 if i == held or i in early else each for i in range(size)]
    first = [once if i != held and i in early else later[i] for i in range(size)]
    return Walk(
        root * root.new_tensor(first),
        root * root.new_tensor(later),
        likelihood.low,
        likelihood.high,
    )


def _variances(covariance: Tensor) -> Tensor:
    return covariance.diagonal(dim1=-2, dim2=-1)
