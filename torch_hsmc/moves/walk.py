"""The particles of one stage while they are being moved, and the density that they must keep."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core import calculus
from ..core.tree import Tree, align, join, leaves, select, tree_map
from ..core.weights import moments, temper
from ..laws.coordinates import MCMC_TAIL, Coordinates
from .metric import Metric, fit_metric


class Target(NamedTuple):
    """The densities base·exp(h·gain) of a tempered path.

    Attributes:
        evaluate: From a state to a point: a dict of the ``state`` with its memory filled in, and
            its ``log_base`` and ``log_gain``, both ``(N, *batch)``.
        domain: Where each random part of the state can lie.
        differentiable: Whether autograd can follow ``evaluate``.
        chunk_size: How many particles ``evaluate`` may be given at once.
        anchors: Where each particle's own base is centred, if it has one, ``(N, *batch, D)``.
    """

    evaluate: Callable[[Tree], dict[str, Tree]]
    domain: dict[str, Distribution]
    differentiable: bool = False
    chunk_size: int | None = None
    anchors: Tensor | None = None

    def probed(self, state: Tree) -> "Target":
        """This target, knowing whether its gain has a gradient."""
        coordinates = Coordinates(self.domain)
        if not coordinates.size:
            return self
        if self.chunk_size is not None:
            state = tree_map(lambda leaf: leaf[: self.chunk_size], state)

        def gain(free: Tensor) -> Tensor:
            return self.evaluate(coordinates.from_vector(free, state)[0])["log_gain"]

        found = calculus.is_differentiable(gain, coordinates.to_vector(state))
        return self._replace(differentiable=found)


def in_chunks(function: Callable[[Tree], Tree], particles: Tree, size: int | None) -> Tree:
    """``function(particles)``, computed for ``size`` particles at a time."""
    total = leaves(particles)[0].shape[0]
    if size is None or total <= size:
        return function(particles)
    pieces = [
        function(tree_map(lambda leaf, at=at: leaf[at : at + size], particles))
        for at in range(0, total, size)
    ]
    return join(pieces)


def fresh_tuning(like: Tensor) -> dict[str, Tensor]:
    """What moves carry from stage to stage, for log-weights ``like``; each is ``(*batch)``."""
    return {name: torch.zeros_like(like[0]) for name in ("walk", "gradient", "discrete", "fit")}


class Walk:
    """Scratch space for the moves of one stage. It is made and dropped inside a pure function.

    Attributes:
        point: The particles' state, ``log_base`` and ``log_gain``; and where there are continuous
            parts, their coordinates ``free`` and ``log_jacobian``.
        tuning: The log of a factor on each kind of step size, and the last acceptance rate of
            the fitted move.
        log_correction: What moves that are not exact add to the log-weights.
        progress: How far the run has come, from 0 to 1.
    """

    def __init__(
        self,
        target: Target,
        h: Tensor,
        point: dict[str, Tree],
        log_weights: Tensor,
        tuning: dict[str, Tensor],
        progress: Tensor | None = None,
    ) -> None:
        self.target, self.h, self.log_weights, self.tuning = target, h, log_weights, dict(tuning)
        self.progress = h if progress is None else progress
        self.coordinates = Coordinates(target.domain, MCMC_TAIL)
        self._centre = None
        if self.coordinates.angles:
            points = self.coordinates.to_vector(point["state"])
            self._centre = self.coordinates.circular_mean(points, log_weights)
        self.point = self._located(
            {name: point[name] for name in ("state", "log_base", "log_gain")}
        )
        self.log_correction: Tensor | None = None
        self._rates: list[Tensor] = []
        self._force: Tensor | None = None
        self._metric: Metric | None = None

    @property
    def acceptance(self) -> Tensor:
        """The mean acceptance rate of the moves so far, ``(*batch)``; 1 if there were none."""
        if not self._rates:
            return torch.ones_like(self.log_weights[0])
        return torch.stack(self._rates).mean(0)

    def metric(self, adapt: bool = True) -> Metric:
        """The shape of the cloud as the stage found it, or the identity."""
        if not adapt:
            return Metric(None)
        if self._metric is None:
            anchors = tree_map(self.wrapped, self.target.anchors)
            self._metric = fit_metric(self.point["free"], self.log_weights, anchors)
        return self._metric

    def take_shape_from(self, state: Tree, log_weights: Tensor) -> None:
        """Use the shape of a larger cloud than the one that is moved."""
        if self.coordinates.size:
            points = self.wrapped(self.coordinates.to_vector(state, scatter=True))
            self._metric = fit_metric(points, log_weights, None)

    def wrapped(self, free: Tensor) -> Tensor:
        """``free``, with each angle on the turn that holds the cloud in one piece."""
        return self.coordinates.wrapped(free, self._centre)

    def spread(self, values: Tensor) -> Tensor:
        """The cloud's standard deviation in each component of ``values``."""
        return moments(self.log_weights.exp(), values)[1].sqrt()

    def log_density(self, point: dict[str, Tree]) -> Tensor:
        """The tempered log-density of a point, in unconstrained coordinates."""
        return point["log_base"] + point["log_jacobian"] + temper(self.h, point["log_gain"])

    def at_state(self, state: Tree) -> dict[str, Tree]:
        """The point at a state."""
        return self._located(in_chunks(self.target.evaluate, state, self.target.chunk_size))

    def with_discrete(self, state: Tree) -> dict[str, Tree]:
        """The point at a state whose continuous parts are as they were."""
        return {**self.point, **in_chunks(self.target.evaluate, state, self.target.chunk_size)}

    def at(self, free: Tensor) -> dict[str, Tree]:
        """The point at coordinates ``free``, with the other parts as they are."""
        return in_chunks(self._evaluate, self._given(free), self.target.chunk_size)

    def with_force(self, free: Tensor, metric: Metric) -> tuple[dict[str, Tree], Tensor]:
        """The point at ``free``, and the gradient of its log-density.

        Any function of the position keeps a Metropolis step exact. So where the gradient is not
        finite it is zero, and where there is none it is that of the Gaussian of ``metric``.
        """
        if not self.target.differentiable:
            return self.at(free), metric.force(self.wrapped(free))

        def both(given: Tree) -> Tree:
            def density(position: Tensor) -> tuple[Tensor, Tree]:
                point = self._evaluate({**given, "free": position})
                return self.log_density(point), point

            force, point = calculus.gradient(density, given["free"])
            return {"point": point, "force": force.nan_to_num(0.0, 0.0, 0.0)}

        found = in_chunks(both, self._given(free), self.target.chunk_size)
        return found["point"], found["force"]

    def force(self, metric: Metric) -> Tensor:
        """The gradient at the current point."""
        if not self.target.differentiable:
            return metric.force(self.point["free"])
        if self._force is None:
            self._force = self.with_force(self.point["free"], metric)[1]
        return self._force

    def consider(
        self, candidate: dict[str, Tree], log_reverse: Tensor | float, force: Tensor | None = None
    ) -> Tensor:
        """A Metropolis–Hastings step; gives the mean acceptance probability ``(*batch)``.

        ``log_reverse`` is log q(old | new) − log q(new | old). A candidate whose density is NaN
        or +inf, as after an overflow, is rejected.
        """
        proposed = self.log_density(candidate).nan_to_num(-math.inf, -math.inf, -math.inf)
        log_ratio = proposed - self.log_density(self.point) + log_reverse
        chance = log_ratio.clamp(max=0).exp().nan_to_num(0.0)
        accepted = torch.rand_like(chance) < chance
        kept = self._force
        self.point = select(accepted, candidate, self.point)
        self._force = None if force is None or kept is None else select(accepted, force, kept)
        self._rates.append((self.log_weights.exp() * chance).sum(0))
        return self._rates[-1]

    def jump(self, point: dict[str, Tree], force: Tensor | None = None) -> None:
        """Take ``point`` with no Metropolis step."""
        changed = self.log_density(point) != self.log_density(self.point)
        self._rates.append((self.log_weights.exp() * changed).sum(0))
        self.point, self._force = point, force

    def _given(self, free: Tensor) -> Tree:
        # A trajectory that diverged is rejected, but must not hand NaN to the user's code.
        return {"free": self.wrapped(free.nan_to_num(0.0)), "rest": self.point["state"]}

    def _evaluate(self, given: Tree) -> dict[str, Tree]:
        state, log_jacobian = self.coordinates.from_vector(
            self.coordinates.wrapped(given["free"]), given["rest"]
        )
        return {**self.target.evaluate(state), "free": given["free"], "log_jacobian": log_jacobian}

    def _located(self, point: dict[str, Tree]) -> dict[str, Tree]:
        if not self.coordinates.size:
            return {**point, "log_jacobian": torch.zeros_like(point["log_base"])}
        free = self.wrapped(self.coordinates.to_vector(point["state"], scatter=True))
        return {**point, "free": free, "log_jacobian": self.coordinates.from_vector(free)[1]}


def per_series(value: Tensor, like: Tensor) -> Tensor:
    """``value`` ``(*batch)``, aligned with particles ``(N, *batch, ...)``."""
    return align(value.unsqueeze(0), like)
