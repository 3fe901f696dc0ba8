"""The particles of one stage as Markov chains, while they are being moved."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import calculus
from ..core.population import Population
from ..core.tree import Tree, select, tree_map
from ..laws.coordinates import MCMC_TAIL, Coordinates
from .metric import Metric, fit_metric
from .target import Point, Target, in_chunks


class Tuning(NamedTuple):
    """What moves carry from stage to stage; each is ``(*batch)``.

    The first three are the logs of factors on step sizes, and the last is an acceptance rate.
    """

    random_walk: Tensor
    hamiltonian: Tensor
    discrete: Tensor
    independent: Tensor

    @staticmethod
    def fresh(log_weights: Tensor) -> "Tuning":
        """The tuning before any move."""
        return Tuning(*(torch.zeros_like(log_weights[0]) for _ in range(4)))


class Position(NamedTuple):
    """A point, the coordinates ``free`` of its continuous parts, and log |∂state/∂free|."""

    point: Point
    free: Tensor
    log_jacobian: Tensor


class Chains:
    """One Markov chain for each particle, and the density that they must keep. A move gets one.

    Attributes:
        state: The particles ``(N, *batch, *event)``, or a dict of such.
        free: Their continuous parts in unconstrained space, ``(N, *batch, D)``.
        log_weights: Their normalised log-weights ``(N, *batch)``.
        h: The exponent of the tempered density, ``(*batch)``.
    """

    def __init__(
        self,
        target: Target,
        h: Tensor,
        population: Population,
        tuning: Tuning,
        progress: Tensor | None = None,
        near_gaussian: bool = False,
    ) -> None:
        """``progress`` runs from 0 to 1. ``near_gaussian`` is what the last stage showed."""
        point, self.log_weights = population
        self.target, self.h, self.tuning, self.near_gaussian = target, h, tuning, near_gaussian
        self.progress = h if progress is None else progress
        self.coordinates = Coordinates(target.domain, MCMC_TAIL)
        self._centre = None
        if self.coordinates.angles:
            points = self.coordinates.to_vector(point.state)
            self._centre = self.coordinates.circular_mean(points, self.log_weights)
        self.position, self._auxiliary = self._located(point), point.auxiliary
        self.log_correction: Tensor | None = None  # What unadjusted moves add to the log-weights.
        self._rates: list[Tensor] = []
        self._force: Tensor | None = None
        self._metric: Metric | None = None

    @property
    def state(self) -> Tree:
        return self.position.point.state

    @property
    def free(self) -> Tensor:
        return self.position.free

    @property
    def point(self) -> Point:
        # Auxiliary values that the target does not compute stay as they were.
        point = self.position.point
        return point._replace(auxiliary=self._auxiliary) if point.auxiliary is None else point

    @property
    def acceptance(self) -> Tensor:
        """The mean acceptance rate of the moves so far, ``(*batch)``; 1 if there were none."""
        if not self._rates:
            return torch.ones_like(self.log_weights[0])
        return torch.stack(self._rates).mean(0)

    def metric(self) -> Metric:
        """The cloud's Gaussian: ``.colour(white)`` gives white noise the cloud's covariance.

        Each half of the particles has the other's fit.
        """
        if self._metric is None:
            anchors = tree_map(self.wrapped, self.target.anchors)
            self._metric = fit_metric(self.free, self.log_weights, anchors)
        return self._metric

    def take_shape_from(self, state: Tree, log_weights: Tensor) -> None:
        # Waste-free SMC moves a few particles, and takes their metric from the whole cloud.
        if self.coordinates.size:
            points = self.wrapped(self.coordinates.to_vector(state, scatter=True))
            self._metric = fit_metric(points, log_weights, None)

    def wrapped(self, free: Tensor) -> Tensor:
        """``free``, with each angle on the turn that holds the cloud in one piece."""
        return self.coordinates.wrapped(free, self._centre)

    def log_density(self, position: Position | None = None) -> Tensor:
        """The log-density in unconstrained space of a candidate, or by default of the chains."""
        position = self.position if position is None else position
        return position.point.log_density(self.h) + position.log_jacobian

    def at(self, free: Tensor) -> Position:
        """The candidate at the coordinates ``free``, with the other parts as they are."""
        return in_chunks(self._evaluate, self._given(free), self.target.chunk_size)

    def with_force(self, free: Tensor, metric: Metric) -> tuple[Position, Tensor]:
        """The candidate at ``free``, and the gradient of its log-density.

        Any function of the position keeps a Metropolis step exact. So where the gradient is not
        finite it is zero, and where there is none it is that of the Gaussian of ``metric``.
        """
        if not self.target.differentiable:
            return self.at(free), metric.force(self.wrapped(free))

        def both(given: Position) -> _Forced:
            def density(free: Tensor) -> tuple[Tensor, Position]:
                position = self._evaluate(given._replace(free=free))
                return self.log_density(position), position

            force, position = calculus.gradient(density, given.free)
            return _Forced(position, force.nan_to_num(0.0, 0.0, 0.0))

        return in_chunks(both, self._given(free), self.target.chunk_size)

    def force(self, metric: Metric) -> Tensor:
        """The gradient of the log-density where the chains are; see :meth:`with_force`."""
        if not self.target.differentiable:
            return metric.force(self.free)
        if self._force is None:
            self._force = self.with_force(self.free, metric)[1]
        return self._force

    def metropolis(
        self, candidate: Position, log_reverse: Tensor | float = 0.0, force: Tensor | None = None
    ) -> Tensor:
        """Accept or reject each candidate, and give the mean acceptance probability ``(*batch)``.

        ``log_reverse`` is log q(old | new) − log q(new | old). A candidate whose density is NaN
        or +inf, as after an overflow, is rejected. Its ``force``, if given, is kept for reuse.
        """
        proposed = self.log_density(candidate).nan_to_num(-math.inf, -math.inf, -math.inf)
        log_ratio = proposed - self.log_density() + log_reverse
        chance = log_ratio.clamp(max=0).exp().nan_to_num(0.0).to(self.log_weights.dtype)
        accepted, kept = torch.rand_like(chance) < chance, self._force
        self.position = select(accepted, candidate, self.position)
        self._force = None if force is None or kept is None else select(accepted, force, kept)
        self._rates.append((self.log_weights.exp() * chance).sum(0))
        return self._rates[-1]

    def jump(self, to: Position | Point, force: Tensor | None = None) -> None:
        # No Metropolis step: the caller keeps the density, or corrects the weights.
        position = to if isinstance(to, Position) else self._located(to)
        changed = self.log_density(position) != self.log_density()
        self._rates.append((self.log_weights.exp() * changed).sum(0))
        self.position, self._force = position, force

    def _given(self, free: Tensor) -> Position:
        """New coordinates, with the old point, which holds the parts that have none."""
        if free.shape != self.free.shape:
            raise ValueError(
                f"A move must propose coordinates of shape (N, *batch, D) = "
                f"{tuple(self.free.shape)}, like chains.free, not {tuple(free.shape)}."
            )
        # A trajectory that diverged is rejected, but must not hand NaN to the user's code.
        return self.position._replace(free=self.wrapped(free.nan_to_num(0.0)))

    def _evaluate(self, given: Position) -> Position:
        free = self.coordinates.wrapped(given.free)
        state, log_jacobian = self.coordinates.from_vector(free, given.point.state)
        return Position(self.target.evaluate(state), given.free, log_jacobian)

    def _located(self, point: Point) -> Position:
        if not self.coordinates.size:
            zeros = torch.zeros_like(point.log_base)
            return Position(point, zeros.unsqueeze(-1)[..., :0], zeros)
        free = self.wrapped(self.coordinates.to_vector(point.state, scatter=True))
        return Position(point, free, self.coordinates.from_vector(free)[1])


class _Forced(NamedTuple):
    position: Position
    force: Tensor
