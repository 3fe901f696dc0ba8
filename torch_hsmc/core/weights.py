"""Arithmetic on log-weights of shape ``(N, *batch)``."""

import math

import torch
from torch import Tensor

from .devices import wide_dtype
from .tree import Tree, align, leaves, tree_map


def normalise(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Normalised log-weights ``(N, *batch)``, and the log of their former total ``(*batch)``.

    A series whose weights are all zero gets equal weights, a total of −inf and a zero gradient,
    where ``torch.logsumexp`` would give a NaN gradient to every series that shares a parameter.
    """
    peak = log_weights.detach().amax(0)
    extinct = peak.isneginf()
    if log_weights.requires_grad or torch.compiler.is_compiling():
        shifted = (log_weights - peak).masked_fill(extinct, 0.0)
    else:  # The same, since masking a whole cloud is several times slower than clamping it.
        floor = torch.full_like(peak, -math.inf).masked_fill(extinct, 0.0)
        shifted = (log_weights - peak.masked_fill(extinct, 0.0)).clamp_min(floor)
    log_total = shifted.exp().sum(0).log()
    return shifted - log_total, peak + log_total


def log_sum(log_terms: Tensor, dim: int = 0) -> Tensor:
    """``logsumexp`` with a zero gradient, not NaN, where every term is −inf."""
    return normalise(log_terms.movedim(dim, 0))[1]


def uniform_like(log_weights: Tensor) -> Tensor:
    """Equal normalised log-weights."""
    return torch.full_like(log_weights, -math.log(log_weights.shape[0]))


def effective_size(log_weights: Tensor) -> Tensor:
    """ESS = 1 / Σ W², from normalised log-weights."""
    weights = log_weights.exp()
    return (weights * weights).sum(0).reciprocal()


def entropy(log_weights: Tensor) -> Tensor:
    """−Σ W log₂ W in bits, from normalised log-weights."""
    finite = log_weights.masked_fill(log_weights.isneginf(), 0.0)
    return -(log_weights.exp() * finite).sum(0) / math.log(2)


def running_sum(terms: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """``terms.cumsum(0)``. A GPU gives each column of that to one thread, and shares out a row."""
    if terms.is_cpu:
        return terms.cumsum(0, dtype=dtype)
    return terms.movedim(0, -1).cumsum(-1, dtype=dtype).movedim(-1, 0)


def cumulative(weights: Tensor) -> Tensor:
    """The CDF of weights (not logs), in float64 where the device has it. It ends at exactly 1."""
    totals = running_sum(weights, wide_dtype(weights.device))
    return totals / totals[-1]


def invert(cdf: Tensor, levels: Tensor) -> Tensor:
    """Indices ``(M, *batch)`` at which ``cdf`` first exceeds ``levels`` ``(M, *batch)``."""
    # The last entry is left out because searchsorted answers NaN with the length. The fault is
    # reported after the run, which must get there.
    if cdf.dim() == 1:
        return torch.searchsorted(cdf[:-1], levels.contiguous(), right=True)
    rows, wanted = cdf[:-1].movedim(0, -1).contiguous(), levels.movedim(0, -1).contiguous()
    return torch.searchsorted(rows, wanted, right=True).movedim(-1, 0).contiguous()


def average(weights: Tensor, values: Tree) -> Tree:
    """Σ W·value for normalised weights (not logs): ``(N, *batch, *event) → (*batch, *event)``."""
    return tree_map(lambda leaf: (align(weights, leaf) * leaf).sum(0), values)


def moments(weights: Tensor, values: Tree) -> tuple[Tree, Tree]:
    """The weighted mean and variance of every component, for normalised weights (not logs)."""
    mean = average(weights, values)
    squares = tree_map(lambda leaf, centre: (leaf.to(centre.dtype) - centre).square(), values, mean)
    return mean, average(weights, squares)


def group_sums(groups: Tensor, terms: Tensor) -> Tensor:
    """Entry i is the sum of the ``terms`` whose particle has the label i in ``groups``."""
    return torch.zeros_like(terms).scatter_add(0, align(groups, terms).expand_as(terms), terms)


def quantiles(weights: Tensor, values: Tree, levels: Tensor) -> Tree:
    """Weighted quantiles ``(Q, *batch, *event)`` of every component, at ``levels`` ``(Q,)``."""

    def of_leaf(leaf: Tensor) -> Tensor:
        ordered, order = leaf.sort(0)
        cdf = cumulative(align(weights.detach(), leaf).expand(leaf.shape).gather(0, order))
        # The CDF never exceeds 1, and the largest value of all may have no weight.
        below_one = levels.to(cdf.dtype).clamp(max=1 - torch.finfo(cdf.dtype).eps / 2)
        wanted = align(below_one, leaf).expand(-1, *leaf.shape[1:])
        return ordered.gather(0, invert(cdf, wanted))

    return tree_map(of_leaf, values)


def median(values: Tensor) -> Tensor:
    """The lower median along the first dimension, which a deterministic GPU refuses to torch's."""
    return values.sort(0).values[(len(values) - 1) // 2]


def score(log_density: Tensor) -> Tensor:
    """Zero, with the gradient of ``log_density``; a plain zero where that is −inf."""
    finite = log_density.masked_fill(log_density.isneginf(), 0.0)
    return finite - finite.detach()


def per_particle(source: str, values: Tree, like: Tensor) -> Tree:
    """``values``, if every leaf starts with the shape ``(N, *batch)`` of ``like``."""
    for leaf in leaves(values):
        if leaf.shape[: like.dim()] != like.shape:
            raise ValueError(
                f"{source} gave shape {tuple(leaf.shape)}, which does not start with "
                f"(N, *batch) = {tuple(like.shape)}. Return one value for each particle."
            )
    return values


def one_each(source: str, log_density: Tensor, shape: tuple[int, ...]) -> Tensor:
    """``log_density``, if it is one number for each particle."""
    found = tuple(log_density.shape) if isinstance(log_density, Tensor) else type(log_density)
    if found != shape:
        raise ValueError(
            f"{source} gave {found}, but must give a tensor of shape (N, *batch) = {shape}. Sum "
            "over the data and the event, and check that the distribution from which particles "
            "are drawn has .to_event(1) for a vector and .expand(batch) for a batch of problems."
        )
    return log_density


def temper(h: Tensor, log_gain: Tensor) -> Tensor:
    """h·L, in the dtype of L, with 0·(−inf) = 0 in value and gradient."""
    dead = log_gain.isneginf()
    scaled = h.to(log_gain.dtype) * log_gain.masked_fill(dead, 0.0)
    return scaled.masked_fill(dead & (h > 0), -math.inf)
