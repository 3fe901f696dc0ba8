"""Our own samplers, for the families whose draws in torch or Pyro do not follow their density."""

import pyro.distributions as pyro
import torch
from torch import Tensor
from torch import distributions as td

from ..core.fields import copied
from .supports import WRAPPERS
from .torus import SineModel


class _CorrelationRoot(td.LKJCholesky):
    """The rows of a Wishart's root with 2η + D − 1 degrees of freedom, each scaled to length 1.

    From three dimensions on, torch's onion method makes the later correlations too large.
    Reference: Lewandowski, Kurowicka and Joe (2009), *Generating random correlation matrices based
    on vines and extended onion method*.
    """

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:  # type: ignore[override]
        shape = torch.Size((*sample_shape, *self.batch_shape, *self.event_shape))
        root = bartlett_root(2 * self.concentration.detach(), shape, self.dim - 1)
        return root / root.square().sum(-1, keepdim=True).sqrt()


def bartlett_root(df: Tensor, shape: torch.Size, more: int = 0) -> Tensor:
    """Cholesky factors ``(..., D, D)`` of Wishart draws whose scale is the identity.

    They have ``df + more`` degrees of freedom. Given apart, a tiny ``df`` is not rounded away.
    """
    degrees = df.unsqueeze(-1) + (more - torch.arange(shape[-1], device=df.device))
    diagonal = td.Chi2(degrees.expand(shape[:-1]), validate_args=False).rsample().sqrt()
    noise = torch.randn(shape, dtype=diagonal.dtype, device=diagonal.device)
    return noise.tril(-1) + diagonal.diag_embed()


# By the faulty method, which a subclass may inherit.
_SUBSTITUTES = (
    (pyro.SineBivariateVonMises.sample, SineModel),
    (td.LKJCholesky.sample, _CorrelationRoot),
)
_WRAPPERS = {
    "base_dist": (*WRAPPERS, pyro.SineSkewed, td.TransformedDistribution),
    "_component_distribution": (td.MixtureSameFamily,),
    **dict.fromkeys(("component0", "component1"), (pyro.MaskedMixture,)),
}


def with_exact_sampler(law: td.Distribution) -> td.Distribution:
    """``law``, with our sampler for any such family that it is or that it wraps."""
    for faulty, substitute in _SUBSTITUTES:
        if type(law).sample is faulty:
            law = copied(law)
            law.__class__ = substitute
    for name, kinds in _WRAPPERS.items():
        if isinstance(law, kinds):
            inner = with_exact_sampler(getattr(law, name))
            if inner is not getattr(law, name):
                law = copied(law)
                setattr(law, name, inner)
    return law
