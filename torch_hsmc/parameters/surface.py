"""A last few Newton steps, on a quadratic that is fitted to fresh log-likelihoods."""

import math

import torch
from torch import Tensor

from .likelihood import Likelihood

_ROUNDS, _LEAST_PAIRS, _LEAST_RADIUS = 3, 32, 0.4
_MOST_COUPLED = 10
"""With more coordinates than this, the quadratic has no cross terms in the cloud's own axes."""


def polish(
    likelihood: Likelihood, point: Tensor, covariance: Tensor, noise: float
) -> tuple[Tensor, Tensor]:
    """The top of the quadratic near ``point`` ``(D,)``, and rough standard errors there.

    The walk of iterated filtering can pass for noise in the model, which biases its estimate, and
    the more so the fewer its particles. These runs have no walk. Each round scatters them around
    the last top, by up to one standard error; ``covariance`` is the first guess at that. Skew
    biases a wide fit, so they go only as far as ``noise``, the spread of one log Ẑ, demands.
    """
    size, top = len(point), point.cpu().double()
    rows, columns = torch.triu_indices(size, size, device="cpu")
    if size > _MOST_COUPLED:
        rows = columns = rows.unique()
    scale = covariance.to(top).diagonal().sqrt().clamp(min=1e-30)
    variances, axes = torch.linalg.eigh(covariance.to(top) / scale / scale.unsqueeze(-1))
    root, runs = scale.unsqueeze(-1) * axes * variances.clamp(min=1e-6).sqrt(), []
    radius = min(max(math.sqrt(noise), _LEAST_RADIUS), 1.0)
    for _ in range(_ROUNDS):
        half = (
            torch.randn(max(_LEAST_PAIRS, 2 * (size + len(rows))), size, device="cpu").to(top)
            @ root.T
        )
        tried = (
            (top + radius * torch.cat([half, -half]))
            .to(point)
            .clamp(likelihood.low, likelihood.high)
        )
        tried = torch.cat([point[None], tried])
        runs.append((tried.to(top), likelihood.estimate(tried, 1).log_likelihood.to(top)))
        points, heights = (torch.cat(column) for column in zip(*runs, strict=True))
        white = torch.linalg.solve(root, (points - top).T).T
        kept = _is_typical(heights, runs[-1][1])
        design = torch.cat([white[:, :1] ** 0, white, white[:, rows] * white[:, columns]], -1)[kept]
        if len(design) < 2 * design.shape[1]:
            root = root / 3
            continue
        weights = (-white[kept].square().sum(-1, keepdim=True) / (4 * radius) ** 2).exp()
        heights = heights[kept, None] - heights[kept].max()
        fit = torch.linalg.lstsq(weights * design, weights * heights, driver="gelsd").solution[:, 0]
        upper = torch.zeros_like(root).index_put((rows, columns), fit[1 + size :])
        curvatures, axes = torch.linalg.eigh(-upper - upper.T)
        # The fit says nothing of what lies far outside the cloud.
        curvatures = curvatures.clamp(min=0.4)
        top = top + root @ axes @ (fit[1 : 1 + size] @ axes / curvatures).clamp(-1.5, 1.5)
        root = root @ axes / curvatures.sqrt()
    return top.to(point).clamp(likelihood.low, likelihood.high), root.norm(dim=-1).to(point)


def _is_typical(heights: Tensor, latest: Tensor) -> Tensor:
    """Leave out the foot of a cliff, which no quadratic fits."""
    middle = latest.median()
    return heights.isfinite() & ~(heights < middle - 3 * (latest.max() - middle))
