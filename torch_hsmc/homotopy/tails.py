"""The tail index k of importance weights. Their variance is infinite from k = 1/2."""

import math

import torch
from torch import Tensor

_GRID = 20


def tail_size(num_particles: int) -> int:
    """How many of the largest weights make the tail."""
    return int(min(num_particles / 5, 3 * math.sqrt(num_particles)))


def upper_tail(log_weights: Tensor) -> Tensor:
    """The tail's log-weights ``(tail_size, ...)``, falling, less the largest one below them."""
    top = log_weights.topk(tail_size(len(log_weights)) + 1, 0).values
    return top[:-1] - top[-1]


def hill_index(tail: Tensor) -> Tensor:
    """Hill's estimate from an :func:`upper_tail`. It is steady, but overlooks a few outliers."""
    return tail.mean(0).nan_to_num(0.0, 0.0)


def pareto_index(tail: Tensor) -> Tensor:
    """The shape of a generalised Pareto law fitted to an :func:`upper_tail`.

    It is 0 where ties or zero weights leave no tail to fit. A shape says nothing of size, so it is
    capped by the log of the tail's range: weights that are nearly equal have no heavy tail.
    Reference: Zhang and Stephens (2009), *A new and efficient estimation method for the
    generalized Pareto distribution*.
    """
    size, span = len(tail), tail[0]
    excess = (tail - span).exp() * -(-tail).expm1()
    quartile = excess[3 * size // 4].clamp(min=1e-30)

    def shape(rate: Tensor) -> Tensor:
        return (-rate * excess).log1p().mean(0)

    # The estimate of −shape / scale is its posterior mean over a grid.
    steps = (1 - math.sqrt(_GRID / (point + 0.5)) for point in range(_GRID))
    rates = torch.stack([1 / excess[0] + step / (3 * quartile) for step in steps])
    shapes = torch.stack([shape(rate) for rate in rates])
    log_likelihood = size * ((-rates / shapes).log() - shapes)
    weights = log_likelihood.nan_to_num(-math.inf).softmax(0)
    index = shape((weights * rates).sum(0)).minimum(span).nan_to_num(0.0, 0.0, 0.0)
    return index.masked_fill(tail[3 * size // 4] == 0, 0.0)
