"""A distribution moved and reshaped in unconstrained space, so that it keeps its support."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.distributions.constraints import Constraint

from ..laws import typical
from ..laws.bijections import Bijection
from ..laws.coordinates import Coordinates, flat
from ..laws.densities import log_prob_of_state
from ..laws.drawing import Frame, sample
from ..laws.parts import WHOLE
from ..laws.supports import support_of
from ..models.kalman import apply, identity_like


class Chart(NamedTuple):
    """The coordinates of one distribution, and its centre and spread in them, ``(..., D)``."""

    coordinates: Coordinates
    centre: Tensor
    spread: Tensor


def chart(distribution: Distribution, like: Tensor) -> Chart:
    """Carry the centre and the spread to unconstrained space by the delta method."""
    coordinates = Coordinates({WHOLE: distribution})
    shape = (*distribution.batch_shape, *distribution.event_shape)
    middle = typical.centre(distribution, like).expand(shape)
    width = typical.spread(distribution, like).expand(shape)
    free, support = coordinates.to_vector(middle), support_of(distribution)
    if support.event_dim:
        relative = (width / middle.abs().clamp(min=width)).reshape(*free.shape[:-1], -1)
        return Chart(coordinates, free, relative.mean(-1, keepdim=True).expand(free.shape))
    log_slope = coordinates.maps[WHOLE].from_free(free.reshape(shape))[1]
    width = width if log_slope is None else width / log_slope.exp()
    return Chart(coordinates, free, width.reshape(free.shape))


def reach(coordinates: Coordinates) -> constraints.Constraint | None:
    """The support of a law that is Gaussian in the coordinates of one part."""
    ((name, mapping),) = coordinates.maps.items()
    support = constraints.real if type(mapping) is Bijection else mapping.support
    return flat(support, coordinates.events[name]).support


class Warped(Distribution):
    """The law of c + σ·(shift + M·(scale·u)), where u = (z − c) / σ and z is drawn from ``base``.

    All of it is in unconstrained coordinates, with c and σ from the chart of ``base``. At zero
    shift, unit scale and M = I it is ``base`` itself, tails included.

    Args:
        shift, log_scale: ``(N, *batch, D)``.
        mixing: M, lower triangular with a unit diagonal, ``(..., D, D)``. ``None`` is I.
    """

    has_rsample = True
    arg_constraints: dict[str, Constraint] = {}  # noqa: RUF012

    def __init__(
        self,
        base: Distribution,
        where: Chart,
        shift: Tensor,
        log_scale: Tensor,
        mixing: Tensor | None,
    ) -> None:
        super().__init__(shift.shape[:-1], base.event_shape, validate_args=False)
        self.base = base if base.batch_shape == shift.shape[:-1] else base.expand(shift.shape[:-1])
        self.has_rsample = base.has_rsample
        self.where, self.shift, self.log_scale, self.mixing = where, shift, log_scale, mixing

    @property
    def support(self) -> Constraint | None:
        return reach(self.where.coordinates)

    def reaches_edges(self) -> bool:
        """It has the tails of its base."""
        return True

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        coordinates, centre, spread = self.where
        frame = Frame((*sample_shape, *self.batch_shape), centre.device, centre.dtype)
        standard = (coordinates.to_vector(sample(self.base, frame)[0]) - centre) / spread
        scaled = standard * self.log_scale.exp()
        moved = self.shift + (scaled if self.mixing is None else apply(self.mixing, scaled))
        return coordinates.from_vector(centre + spread * moved)[0]

    def log_prob(self, value: Tensor) -> Tensor:
        coordinates, centre, spread = self.where
        free = coordinates.to_vector(value)
        standard = (free - centre) / spread - self.shift
        if self.mixing is not None:
            identity = identity_like(self.mixing)
            inverse = torch.linalg.solve_triangular(self.mixing, identity, upper=False)
            standard = apply(inverse, standard)
        standard = standard / self.log_scale.exp()
        origin, log_jacobian = coordinates.from_vector(centre + spread * standard)
        log_stretch = coordinates.from_vector(free)[1] - log_jacobian + self.log_scale.sum(-1)
        return log_prob_of_state(self.base, origin, carried_by=self.base) - log_stretch
