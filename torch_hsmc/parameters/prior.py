"""A prior over parameters, in unconstrained coordinates."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.tree import Tree, leaves
from ..data.tables import as_tensor
from ..laws.coordinates import MCMC_TAIL, Coordinates, extent, is_continuous
from ..laws.densities import log_prob
from ..laws.drawing import Frame
from ..laws.parts import WHOLE, draw, log_density, parts_of, whole_of
from ..laws.placement import place
from ..laws.supports import Angle, support_of


def require_prior(prior: object) -> dict[str, Distribution]:
    """The parts of ``prior``, if each is one continuous distribution."""
    parts: Tree = dict(prior) if isinstance(prior, Mapping) else {WHOLE: prior}
    if not parts:
        raise ValueError("prior is empty. Give a distribution for at least one parameter.")
    for name, part in parts.items():
        label = _label("prior", name)
        if not isinstance(part, Distribution):
            raise TypeError(f"{label} must be a Pyro or torch distribution, not {part!r}.")
        if not is_continuous(part):
            raise ValueError(
                f"{label} must be continuous, and a {type(part).__name__} is not. Fix that "
                "parameter in build, and compare its values by their evidence."
            )
        if part.batch_shape:
            raise ValueError(
                f"{label} has batch shape {tuple(part.batch_shape)}. For one parameter of that "
                f"shape, add .to_event({len(part.batch_shape)})."
            )
    return parts


class Prior:
    """The law of points ``(M, D)`` of real space, each of which stands for one value of θ."""

    def __init__(
        self, parts: dict[str, Distribution], device: torch.device, dtype: torch.dtype
    ) -> None:
        self.parts = {name: place(part, device, dtype) for name, part in parts.items()}
        self.frame = Frame((1,), device, dtype)
        self.coordinates = Coordinates(
            {n: extent(p, bounds_move=False) for n, p in self.parts.items()}, MCMC_TAIL
        )

    def sample(self, count: int) -> Tensor:
        """``count`` independent points."""
        return self.coordinates.to_vector(
            draw(self.parts, self.frame.resized(count))[0], scatter=True
        )

    def values(self, points: Tensor) -> Tree:
        """θ ``(..., *event)`` at ``points`` ``(..., D)``, in the structure of the prior."""
        return self.coordinates.from_vector(points)[0]

    def log_prob(self, points: Tensor) -> Tensor:
        """log p(θ) + log |∂θ/∂point| ``(M,)``; −inf where θ overflows, or off an angle's turn."""
        theta, log_jacobian = self.coordinates.from_vector(points)
        total = log_density(self.parts, theta, self.frame.resized(len(points))) + log_jacobian
        found = (total, self.coordinates.to_vector(theta), *leaves(theta))
        largest = torch.cat([x.reshape(len(points), -1) for x in found], -1).abs().amax(-1)
        return torch.where(largest < math.inf, total, -math.inf)

    def is_inside(self, points: Tensor) -> Tensor:
        """Whether each of ``points`` has any density, and is not rounded onto an inner bound."""
        back = self.coordinates.to_vector(self.values(points))
        return ((points - back).abs() < 0.5).all(-1) & (self.log_prob(points) > -math.inf)

    def locate(self, initial: Tree, count: int) -> Tensor:
        """The points of a user's values of θ, each ``(*event)`` or ``(count, *event)``."""
        given, theta = parts_of(initial), {}
        if set(given) != set(self.parts):
            form = "one value" if WHOLE in self.parts else f"a dict of {list(self.parts)}"
            raise ValueError(f"initial must be {form}, like the prior, not {initial!r}.")
        for name, part in self.parts.items():
            value, event = as_tensor(given[name], "initial"), tuple(part.event_shape)
            if value.shape not in (event, (count, *event)):
                raise ValueError(
                    f"{_label('initial', name)} has shape {tuple(value.shape)}, but must be "
                    f"{event}, or {(count, *event)} for one value a chain."
                )
            theta[name] = value.to(self.frame.device, self.frame.dtype).expand((count, *event))
        points = self.coordinates.wrapped(self.coordinates.to_vector(whole_of(theta)))
        for name, part in self.parts.items():
            if not isinstance(support_of(part), Angle):
                # The coordinates would move such a value to the nearest that they can hold.
                outside = ~log_prob(part, theta[name]).isfinite()
                points = points.masked_fill(outside.unsqueeze(-1), math.nan)
        return points


def _label(argument: str, name: str) -> str:
    return argument if name == WHOLE else f"{argument}[{name!r}]"
