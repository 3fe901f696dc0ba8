"""A cloud's Gaussian in more dimensions than its particles can fill."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.cloud import standardised
from ..core.devices import full_precision
from ..core.products import product

_RANK, _SWEEPS = 16, 2
# Resampling leaves relatives, so that a cloud holds fewer independent draws than its ESS says.
_KINSHIP = 1.5


class LowRankCloud(NamedTuple):
    """A Gaussian with the root diag(scale)·(I + axes·diag(stretch − 1)·axesᵀ).

    Attributes:
        mean, scale: ``(*batch, D)``.
        axes: Orthonormal columns, ``(*batch, D, R)``.
        stretch: ``(*batch, R)``. Where it is all 1, the covariance is diagonal.
    """

    mean: Tensor
    scale: Tensor
    axes: Tensor
    stretch: Tensor

    def colour(self, white: Tensor) -> Tensor:
        """root · white, for vectors ``(N, *batch, D)``."""
        return self.scale * self._stretched(white, self.stretch)

    def pull(self, force: Tensor) -> Tensor:
        """rootᵀ · force."""
        return self._stretched(self.scale * force, self.stretch)

    def whiten(self, points: Tensor) -> Tensor:
        """root⁻¹ · (points − mean)."""
        return self._stretched((points - self.mean) / self.scale, 1 / self.stretch)

    def push(self, white: Tensor) -> Tensor:
        """root⁻ᵀ · white."""
        return self._stretched(white, 1 / self.stretch) / self.scale

    def _stretched(self, vectors: Tensor, factors: Tensor) -> Tensor:
        # Rounding here would part whiten from colour, and a move would not keep its target.
        along = product(vectors.movedim(0, -2), self.axes) * (factors - 1).unsqueeze(-2)
        return vectors + product(along, self.axes.mT).movedim(-2, 0)


def fit_low_rank(points: Tensor, log_weights: Tensor, fallback: Tensor) -> LowRankCloud:
    """A factor model: each component's own variance, and the directions that stand out of noise.

    With γ = D / ESS, noise alone gives the correlation matrix eigenvalues up to (1 + √γ)², so only
    larger ones are kept. It costs O(N·D). The arguments are those of ``fit_cloud``. Reference:
    Paul (2007), *Asymptotics of sample eigenstructure for a large dimensional spiked covariance
    model*.
    """
    mean, spread, scaled = standardised(points, log_weights, fallback)
    weights, size = log_weights.exp().unsqueeze(-1), points.shape[-1]
    rank = max(1, min(_RANK, len(points) // 8))
    rows = (weights.sqrt() * scaled).movedim(0, -2).nan_to_num(0.0, 0.0, 0.0)
    with full_precision(points.device):
        # Subspace iteration, from particles that are far apart in the order of resampling.
        basis = rows[..., :: len(points) // rank, :][..., :rank, :].mT
        for _ in range(_SWEEPS):
            basis = torch.linalg.qr(product(rows.mT, product(rows, basis))).Q
        scores = product(rows, basis)
        values, turn = torch.linalg.eigh(product(scores.mT, scores))
        crowding = _KINSHIP * size * weights.square().sum(0)
        noise = ((size - values.sum(-1, keepdim=True)) / (size - rank)).clamp(min=1e-4)
        kept = values > noise * (1 + crowding.sqrt()).square()
        signal = torch.where(kept, values - noise * (1 + crowding), 0.0)
        loadings = product(basis, turn) * signal.sqrt().unsqueeze(-2)
        own = (1 - loadings.square().sum(-1)).maximum(noise / 10).sqrt()
        axes, lengths, _ = torch.linalg.svd(loadings / own.unsqueeze(-1), full_matrices=False)
    return LowRankCloud(mean, spread * own, axes, (1 + lengths.square()).sqrt())
