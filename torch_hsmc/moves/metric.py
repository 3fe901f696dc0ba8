"""The scale and shape that moves take from the cloud."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.cloud import Cloud, fit_cloud
from ..core.weights import normalise
from .low_rank import LowRankCloud, fit_low_rank

Gaussian = Cloud | LowRankCloud

# Below this, half a cloud says too little of its shape.
_SMALLEST_SPLIT = 16
# A full covariance is cheap up to this dimension, and mostly noise with fewer particles for each.
_ALWAYS_FULL, _PARTICLES_A_DIMENSION = 64, 4


class Metric:
    """A Gaussian for each particle, with covariance root·rootᵀ. ``None`` is the identity.

    A move that is fitted to the particle that it moves does not quite keep its target, and the
    error grows as D² / N. So each half of the particles uses the other half's Gaussian.
    """

    def __init__(self, clouds: list[Gaussian] | None, offsets: Tensor | float = 0.0) -> None:
        self.clouds, self.offsets = clouds, offsets

    def colour(self, white: Tensor) -> Tensor:
        """root · white."""
        return self._each(lambda cloud, part: cloud.colour(part), white)

    def pull(self, force: Tensor) -> Tensor:
        """rootᵀ · force: a gradient in whitened coordinates."""
        return self._each(lambda cloud, part: cloud.pull(part), force)

    def whiten(self, points: Tensor) -> Tensor:
        """root⁻¹ · (points − mean)."""
        return self._each(lambda cloud, part: cloud.whiten(part), points - self.offsets)

    def unwhiten(self, white: Tensor) -> Tensor:
        """mean + root · white."""
        return self._each(lambda cloud, part: cloud.mean + cloud.colour(part), white) + self.offsets

    def force(self, points: Tensor) -> Tensor:
        """The gradient of the Gaussian's log-density; zero if nothing was fitted."""
        if self.clouds is None:
            return torch.zeros_like(points)
        return -self._each(lambda cloud, part: cloud.push(part), self.whiten(points))

    def _each(self, function: Callable[[Gaussian, Tensor], Tensor], vectors: Tensor) -> Tensor:
        if self.clouds is None:
            return vectors
        parts = vectors.tensor_split(len(self.clouds))
        return torch.cat([function(*pair) for pair in zip(self.clouds, parts, strict=True)])


def fit_metric(points: Tensor, log_weights: Tensor, anchors: Tensor | None) -> Metric:
    """Fit ``points`` ``(N, *batch, D)``, less what their ``anchors`` explain of each component."""
    offsets: Tensor | float = 0.0
    if anchors is not None:
        w = log_weights.exp().unsqueeze(-1)
        centred = anchors - (w * anchors).sum(0)
        covariance = (w * centred * (points - (w * points).sum(0))).sum(0)
        slope = covariance / (w * centred.square()).sum(0)
        offsets = slope.nan_to_num(0.0).clamp(0, 1) * centred
    points = points - offsets
    # A collapsed cloud has no scale of its own. Moves try a wide range of sizes around this one.
    fallback = points[0].abs().clamp(min=1e-3)
    crowded = points.shape[-1] > max(_ALWAYS_FULL, len(points) / _PARTICLES_A_DIMENSION)
    fit = fit_low_rank if crowded else fit_cloud
    if points.shape[0] < _SMALLEST_SPLIT:
        return Metric([fit(points, log_weights, fallback)], offsets)
    halves = zip(points.tensor_split(2), log_weights.tensor_split(2), strict=True)
    clouds = [fit(half, normalise(weights)[0], fallback) for half, weights in halves]
    return Metric(clouds[::-1], offsets)
