"""Coupled resampling: two clouds are resampled together, so that their pairs stay close.

A coupling maps a fine and a coarse :class:`~torch_hsmc.Population`, each with particles
``(N, *batch, *event)`` and normalised log-weights ``(N, *batch)``, to two tensors of ancestors
``(N, *batch)``. In each, particle i has N·Wᵢ offspring on average, as if it were resampled alone.
"""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ..core.devices import wide_dtype
from ..core.population import Population, own_indices
from ..core.weights import cumulative, invert

Coupling: TypeAlias = Callable[[Population, Population], tuple[Tensor, Tensor]]


def maximal_coupling(fine: Population, coarse: Population) -> tuple[Tensor, Tensor]:
    """Share an ancestor as often as the weights w and v allow. The particles are not read.

    With probability α = Σ min(wᵢ, vᵢ) a pair takes one index from min(w, v) / α. Otherwise its
    members draw independently from what remains of w and of v. Reference: Jasra, Kamatani, Law and
    Zhou (2017), *Multilevel particle filters*.
    """
    w, v = _weights(fine, coarse)
    common = torch.minimum(w, v)
    # One draw over both parts of w settles the branch and the index, with no division by α.
    index = invert(cumulative(torch.cat([common, w - common])), torch.rand_like(w))
    rest = v - common
    rest = torch.where(rest.sum(0) > 0, rest, v)  # At α = 1 only rounding can lead here.
    apart = invert(cumulative(rest), torch.rand_like(v))
    shared = index < len(w)
    return torch.where(shared, index, index - len(w)), torch.where(shared, index, apart)


def sorted_coupling(fine: Population, coarse: Population) -> tuple[Tensor, Tensor]:
    """Sort both clouds of a scalar state, and invert both CDFs at (j + U) / N with one U.

    This is the optimal transport between the clouds: a pair that cannot share an ancestor gets
    neighbours. Reference: Jasra and Yu (2020), *Central limit theorems for coupled particle
    filters*.
    """
    w, v = _weights(fine, coarse)
    levels = (own_indices(w) + torch.rand_like(w[:1])) / len(w)

    def quantiles(x: Tensor, weights: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or x.shape[: w.dim()] != w.shape or x.numel() != w.numel():
            found = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else "no single tensor"
            raise ValueError(
                f"Sorted coupling needs a scalar state, but the particles have {found} for "
                f'(N, *batch) = {tuple(w.shape)}. Use coupling="maximal".'
            )
        order = _order(x.detach().reshape(w.shape))
        return order.gather(0, invert(cumulative(weights.gather(0, order)), levels))

    return quantiles(fine.particles, w), quantiles(coarse.particles, v)


COUPLINGS: dict[str, Coupling] = {"maximal": maximal_coupling, "sorted": sorted_coupling}


def _order(x: Tensor) -> Tensor:
    if x.dtype != torch.float32 or x.numel() != len(x):
        return x.argsort(0)
    # torch sorts one long vector of integers by radix, several times faster than it sorts floats.
    # The bits of a float rise with its value, once those of a negative one are flipped.
    bits = x.flatten().view(torch.int32)
    return (bits ^ ((bits >> 31) & 0x7FFFFFFF)).argsort(stable=True).reshape(x.shape)


def _weights(fine: Population, coarse: Population) -> tuple[Tensor, Tensor]:
    if not isinstance(fine, Population) or not isinstance(coarse, Population):
        raise TypeError("A coupling takes two of torch_hsmc.Population(particles, log_weights).")
    first, second = fine.log_weights.detach(), coarse.log_weights.detach()
    if first.shape != second.shape:
        raise ValueError(
            f"The log-weights have shapes {tuple(first.shape)} and {tuple(second.shape)}. Give "
            "both clouds one shape (N, *batch)."
        )
    dtype = wide_dtype(first.device)
    return first.softmax(0, dtype=dtype), second.softmax(0, dtype=dtype)
