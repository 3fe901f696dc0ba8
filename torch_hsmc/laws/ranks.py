"""Where a value lies in a mixture of laws: its probability integral transform."""

import torch
import torch.distributions as td
from torch import Tensor
from torch.distributions import Distribution

from ..core.devices import wide_dtype
from .placement import place
from .supports import unwrapped

# Their distribution functions hold for every value that a filter lets through.
_CONTINUOUS = (td.Normal, td.LogNormal, td.Laplace, td.Cauchy, td.Exponential, td.Gamma)
_GAUSSIAN_VECTORS = (td.MultivariateNormal, td.LowRankMultivariateNormal)


def randomised_pit(law: Distribution, draws: Tensor, y: Tensor) -> Tensor:
    """P(Y < y) + V·P(Y = y) for each component of ``y``, with V uniform, in the wide dtype.

    Y is an equal mixture of the M laws in ``law``, and ``draws`` ``(M, *y.shape)`` has one draw
    from each. A family with no distribution function gives the rank of ``y`` among those draws,
    with ties broken at random. Either way the answer is uniform if ``y`` is a draw of Y, and is
    never 0 or 1. Reference: Dunn and Smyth (1996), *Randomized quantile residuals*.
    """
    wide = wide_dtype(y.device)
    share = torch.rand_like(y, dtype=wide)
    known = _distribution_function(unwrapped(law), y.to(wide))
    if known is None:
        below, ties = (draws < y).sum(0), (draws == y).sum(0)
        pit = (below + share * (ties + 1)) / (len(draws) + 1)
    else:
        below, at_most = (side.expand(draws.shape).mean(0) for side in known)
        pit = torch.lerp(below, at_most, share)
    least = torch.finfo(wide).eps / 2
    return pit.clamp(least, 1 - least)


def _distribution_function(law: Distribution, y: Tensor) -> tuple[Tensor, Tensor] | None:
    """P(Y < y) and P(Y ≤ y) of each component, if there is a formula."""
    # A user's subclass may censor or inflate its family, and still inherit that family's cdf.
    is_stock = type(law).__module__.startswith(("torch.distributions", "pyro.distributions"))
    if not is_stock or not isinstance(law, (td.Poisson, *_CONTINUOUS, *_GAUSSIAN_VECTORS)):
        return None
    if isinstance(law, td.Poisson):
        rate = law.rate.to(y)
        below = torch.where(y > 0, torch.special.gammaincc(y.clamp(min=1), rate), 0.0)
        return below, torch.special.gammaincc(y + 1, rate)
    if isinstance(law, _GAUSSIAN_VECTORS):
        law = td.Normal(law.mean, law.variance.sqrt(), validate_args=False)
    at_most = place(law, y.device, y.dtype).cdf(y)
    return at_most, at_most
