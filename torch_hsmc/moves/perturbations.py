"""Noise that keeps resampled particles apart, at the price of a bias. For ``ParticleFilter``."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..core import arguments
from ..core.cloud import fit_cloud, kernel_centres, silverman
from ..core.tree import Tree
from ..laws.coordinates import Coordinates, is_continuous


class Perturbation(nn.Module):
    """Adds noise, in unconstrained space, to continuous parts: by default the static ones."""

    static_only = True

    def __init__(self, parts: Sequence[str] | None) -> None:
        super().__init__()
        self.parts = None if parts is None else (parts,) if isinstance(parts, str) else tuple(parts)

    def coordinates(self, domain: dict[str, Distribution], memory: list[str]) -> Coordinates:
        """The coordinates of the parts to perturb."""
        offered = [name for name, part in domain.items() if is_continuous(part)]
        usual = [name for name in offered if name in memory or not self.static_only]
        names = usual if self.parts is None else self.parts
        if not offered:
            raise ValueError(f"{type(self).__name__} needs a continuous state. Use an MCMC move.")
        if not names or not set(names) <= set(offered):
            raise ValueError(
                f"{type(self).__name__} has nothing to perturb: it wants {list(names)}, and the "
                f"continuous parts are {offered}. A static parameter is a part that initial draws "
                "and transition keeps with Delta; name others with parts=."
            )
        return Coordinates({name: domain[name] for name in names})

    def forward(self, coordinates: Coordinates, state: Tree, log_weights: Tensor) -> Tree:
        """``state``, perturbed."""
        moved = self._perturb(coordinates.of_cloud(state, log_weights), log_weights)
        return coordinates.from_vector(coordinates.wrapped(moved), state)[0]

    def _perturb(self, points: Tensor, log_weights: Tensor) -> Tensor:
        raise NotImplementedError


class Regularised(Perturbation):
    """The regularised filter: resample from a Gaussian kernel density estimate of the cloud.

    Reference: Musso, Oudjane and Le Gland (2001), *Improving regularised particle filters*.

    Args:
        bandwidth: The kernel's width h as a fraction of the cloud's; by default Silverman's rule.
        shrink: Pull the particles toward their mean first. Otherwise the variance grows by 1 + h².
        parts: The parts of a dict state to perturb; by default every continuous one.
    """

    static_only = False

    def __init__(
        self,
        bandwidth: float | None = None,
        *,
        shrink: bool = True,
        parts: Sequence[str] | None = None,
    ) -> None:
        super().__init__(parts)
        self.bandwidth = None if bandwidth is None else arguments.fraction("bandwidth", bandwidth)
        self.shrink = shrink

    def _perturb(self, points: Tensor, log_weights: Tensor) -> Tensor:
        usual = silverman(points.shape[0], points.shape[-1])
        width = usual if self.bandwidth is None else self.bandwidth
        cloud = fit_cloud(points, log_weights)
        centres = kernel_centres(points, cloud, width) if self.shrink else points
        return centres + width * cloud.colour(torch.randn_like(points))


class LiuWest(Regularised):
    """Kernel noise on static parameters, after the shrinkage (3δ − 1) / 2δ that keeps their spread.

    Reference: Liu and West (2001), *Combined parameter and state estimation in simulation-based
    filtering*.

    Args:
        discount: δ, usually from 0.95 to 0.99.
        parts: By default, those that ``initial`` draws and ``transition`` keeps with ``Delta``.
    """

    static_only = True

    def __init__(self, discount: float = 0.98, *, parts: Sequence[str] | None = None) -> None:
        if not 1 / 3 <= arguments.fraction("discount", discount) < 1:
            raise ValueError(f"discount must be at least 1/3 and below 1, not {discount}.")
        super().__init__((1 - ((3 * discount - 1) / (2 * discount)) ** 2) ** 0.5, parts=parts)


class ArtificialNoise(Perturbation):
    """Gaussian noise of a fixed ``scale`` on static parameters, whose spread therefore grows.

    ``parts`` is as for :class:`LiuWest`.
    """

    def __init__(self, scale: float, *, parts: Sequence[str] | None = None) -> None:
        super().__init__(parts)
        self.scale = arguments.positive("scale", scale)

    def _perturb(self, points: Tensor, log_weights: Tensor) -> Tensor:
        return points + self.scale * torch.randn_like(points)
