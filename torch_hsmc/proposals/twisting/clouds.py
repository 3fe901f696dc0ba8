"""Where the points of each step's regression lie, and how they move from round to round."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.devices import wide_dtype
from ...core.tree import align, select, tree_map
from ...models.kalman import identity_like
from .chain import product
from .survey import Survey
from .twist import times

_WIDEST_START = 5.0  # In spreads of one move.
_CLEARANCE = 1.5  # Spreads of each of two clouds.
_MOST_SHRINKAGE = 3.0  # In one round, for each spread that the fit reaches.


class Clouds(NamedTuple):
    """A ``centre`` ``(T, *batch, D)`` and a lower triangular ``root`` for each step's points."""

    centre: Tensor
    root: Tensor

    @property
    def spread(self) -> Tensor:
        """Each coordinate's standard deviation."""
        return self.root.norm(dim=-1)

    def whitener(self) -> Tensor:
        """The inverse of the root."""
        if self.root.shape[-1] == 1:
            return self.root.reciprocal()
        return torch.linalg.solve_triangular(self.root, identity_like(self.root), upper=False)

    def is_clear_of(self, other: "Clouds") -> Tensor:
        """The steps ``(T, *batch)`` at which the two hardly overlap."""
        gap = (self.centre - other.centre).abs()
        return (gap > _CLEARANCE * (self.spread + other.spread)).any(-1)

    def moved(
        self, shift: Tensor, covariance: Tensor, reach: Tensor, dtype: torch.dtype
    ) -> tuple["Clouds", Tensor]:
        """Clouds at most ``reach`` spreads along ``shift``, and how far ``(T, *batch)`` it led."""
        distance = times(self.whitener(), shift).norm(dim=-1)
        step = shift * (reach / distance).clamp(max=1).unsqueeze(-1)
        # A cloud that is held back grows, so that it can go further in the next round.
        growth = (distance > reach).unsqueeze(-1) * step / 2
        covariance = covariance + growth.unsqueeze(-1) * growth.unsqueeze(-2)
        # Nor may a poor fit shrink it to a point, from which it would crawl for many rounds.
        least = self.root / align(_MOST_SHRINKAGE * reach, self.root)
        covariance = covariance + product(least, least.mT)
        new = clouds_of(self.centre + step, covariance, dtype)
        new = select((new.centre.sum(-1) + new.root.sum((-2, -1))).isfinite(), new, self)
        return new, distance.maximum((new.spread / self.spread).log().abs().amax(-1))

    def stride_to(self, new: "Clouds") -> Tensor:
        """The change of each centre, in spreads, and of each log-spread; ``(T, *batch, 2·D)``."""
        shift = (new.centre - self.centre) / self.spread.hypot(new.spread)
        return torch.cat([shift, (new.spread / self.spread).log()], -1)

    def halfway_to(self, new: "Clouds", dtype: torch.dtype) -> "Clouds":
        """The mean of the two, at a centre that ``dtype`` holds exactly."""
        centre = ((self.centre + new.centre) / 2).to(dtype).to(self.centre)
        return Clouds(centre, (self.root + new.root) / 2)


def clouds_of(centre: Tensor, covariance: Tensor, dtype: torch.dtype) -> Clouds:
    """Clouds whose points ``dtype`` can tell apart, even along an axis that has no spread."""
    centre, variance = centre.to(dtype).to(covariance), covariance.diagonal(dim1=-2, dim2=-1).abs()
    floor = 1e-4 * variance + (32 * torch.finfo(dtype).eps * centre).square()
    floor = floor + (floor == 0) * 1e-12
    if centre.shape[-1] == 1:
        return Clouds(centre, (variance + floor).sqrt().unsqueeze(-1))
    root, failed = torch.linalg.cholesky_ex(covariance + floor.diag_embed())
    return Clouds(centre, select(failed == 0, root, (variance + floor).sqrt().diag_embed()))


def first_clouds(survey: Survey) -> Clouds:
    """The first state's law and one move, at every step. A vague one would overflow an exp."""
    wide = wide_dtype(survey.frame.device)
    centre, spread, move = (each.to(wide).nan_to_num(0.0, 0.0, 0.0) for each in survey.opening())
    spread = torch.where(move > 0, spread.minimum(_WIDEST_START * move), spread).hypot(move)
    spread = torch.where(spread > 0, spread, spread.amax(-1, keepdim=True))
    first = clouds_of(centre, spread.square().diag_embed(), survey.frame.dtype)
    return tree_map(lambda leaf: leaf.expand(len(survey.rows.t), *leaf.shape), first)
