"""What both samplers work on: a prior, and a batch of filters that estimate the likelihood."""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.devices import Anchored, widest
from ..core.faults import InferenceWarning, NumericalError
from ..core.tree import Tree, gather, select, tree_map
from ..data.series import Series
from ..filters.base import Filter
from ..filters.recording import Wanted
from ..filters.state import FilterState
from ..laws.placement import tensors_of
from .prior import Prior, require_prior


class ParameterSampler(Anchored):
    """Holds ``build`` and the prior. θ follows the module's, the prior's and the data's device."""

    def __init__(self, build: Callable[[Tree], Filter], prior: Any) -> None:
        super().__init__()
        if isinstance(build, Filter) or not callable(build):
            raise TypeError(
                f"build must be a function from parameters to a filter, not a "
                f"{type(build).__name__}: lambda theta: ParticleFilter(Model(theta), 100)."
            )
        self.build, self._prior = build, require_prior(prior)

    def _place_prior(self, y: Any) -> Prior:
        data = [y] if isinstance(y, Tensor) else []
        held = map(tensors_of, self._prior.values())
        return Prior(self._prior, *widest(itertools.chain([self._anchor], data, *held)))


class Ensemble(NamedTuple):
    """M values of θ, each with the state of its filters.

    Attributes:
        points: ``(M, D)``, unconstrained.
        log_prior: Their log-density ``(M,)``.
        state: Of a filter with batch shape ``(M, *batch)``.
    """

    points: Tensor
    log_prior: Tensor
    state: FilterState

    @property
    def log_likelihood(self) -> Tensor:
        """The estimate of log p(y so far | θ), ``(M,)``. Series multiply."""
        return self.state._carry["log_evidence"].reshape(len(self.points), -1).sum(-1)

    def take(self, indices: Tensor) -> "Ensemble":
        """Copies of the members at ``indices`` ``(M,)``."""
        return self._with(gather(self._members(), indices))

    def where(self, condition: Tensor, otherwise: "Ensemble") -> "Ensemble":
        """These members where ``condition`` ``(M,)``, else the other's."""
        return self._with(select(condition, self._members(), otherwise._members()))

    def _members(self) -> Tree:
        """All that depends on θ, with M first. The rest of a filter's state is data."""
        carry = self.state._carry
        cloud = {name: carry[name] for name in ("particles", "log_weights")}
        return {
            "points": self.points,
            "log_prior": self.log_prior,
            "log_evidence": carry["log_evidence"],
            "cloud": tree_map(lambda leaf: leaf.transpose(0, 1), cloud),
        }

    def _with(self, members: Tree) -> "Ensemble":
        cloud = tree_map(lambda leaf: leaf.transpose(0, 1), members["cloud"])
        carry = {**self.state._carry, **cloud, "log_evidence": members["log_evidence"]}
        return Ensemble(members["points"], members["log_prior"], FilterState(self.state.t, carry))


class Posterior:
    """The posterior of θ given series that share it.

    Attributes:
        batch: The batch shape of the data.
        steps: Their length T.
        validate: Whether the filter, and so the sampler, may read values to check them.
    """

    def __init__(
        self, build: Callable[[Tree], Filter], prior: Prior, data: tuple[Any, ...], start: Tensor
    ) -> None:
        """``data`` is ``(y, inputs, lengths)``, and ``start`` the first points ``(M, D)``."""
        self.build, self.prior, self.data = build, prior, data
        if not start.is_meta and prior.log_prob(start).isneginf().any():
            raise ValueError(
                "Some starting values of the parameters lie outside the prior's support, on its "
                f"edge, or beyond the range of {start.dtype}. Use a less vague prior, call "
                ".double() on the sampler, or give PMMH initial= values inside the support."
            )
        # One value of θ, with no batch of its own, shows which dimensions of y are its batch.
        probe, series = self._prepare(prior.values(start[0]))
        self.batch, self.steps = series.layout.batch, len(series.rows["t"])
        self.validate, self._compiler = probe.validate, probe._compiler
        # theta[i] for theta[..., i] would pass unseen if M were the size of an event.
        taken = {*self.batch, *(size for part in prior.parts.values() for size in part.event_shape)}
        if len(start) in taken:
            self.filters(start[:1].expand(max(taken) + 1, -1))

    def filters(self, points: Tensor) -> Callable[[FilterState, int], FilterState]:
        """A function that runs the filters of ``points`` on, until they have seen ``stop``."""
        count, lead = len(points), (len(points), *(1,) * len(self.batch))
        pf, series = self._prepare(self.prior.values(points.reshape(*lead, -1)))
        # Shared, so that a model which fails to compile is tried once, not once a move.
        pf._compiler = self._compiler
        layout, rows = series
        if count == 1 and layout.batch == self.batch:
            # A batch of one looks like none to the model.
            layout, rows = series.repeated(1)
        if layout.batch != (count, *self.batch):
            raise ValueError(
                f"Given parameters with leading shape {lead}, build made a filter of batch shape "
                f"{layout.batch}, not {(count, *self.batch)}. The model must use the parameters, "
                "and keep their leading dimensions as its batch: index them as theta[..., i]."
            )

        def advance(state: FilterState, stop: int) -> FilterState:
            part = Series(layout, tree_map(lambda leaf: leaf[state.t : stop], rows))
            with warnings.catch_warnings():
                # A value of θ that cannot explain the data is no fault: it is just not kept.
                warnings.filterwarnings("ignore", "Every particle has zero", InferenceWarning)
                try:
                    return pf._run(part, state, Wanted(moments=False), False).state
                except NumericalError as error:
                    theta = self.prior.values(points)
                    error.add_note(f"The series' first index counts these parameters: {theta}")
                    raise

        return advance

    def evaluate(self, points: Tensor, stop: int) -> Ensemble:
        """``points``, with new filters that have seen the first ``stop`` steps."""
        state = self.filters(points)(FilterState(), stop)
        return Ensemble(points, self.prior.log_prob(points), state)

    def metropolis(
        self, current: Ensemble, points: Tensor, log_asymmetry: Tensor | float = 0.0
    ) -> tuple[Ensemble, Tensor]:
        """Accept or reject ``points``, and say which were accepted.

        ``log_asymmetry`` is log q(current | points) − log q(points | current). A member that stays
        keeps its old estimate of the likelihood, which is what makes the target exact.
        """
        allowed = self.prior.log_prob(points) > -math.inf
        # The model is never built from a value that the prior rules out.
        proposed = self.evaluate(select(allowed, points, current.points), current.state.t)
        log_ratio = proposed.log_likelihood - current.log_likelihood
        log_ratio = log_ratio + (proposed.log_prior - current.log_prior) + log_asymmetry
        accepted = allowed & (torch.rand_like(log_ratio).log() < log_ratio)
        return proposed.where(accepted, current), accepted

    def _prepare(self, theta: Tree) -> tuple[Filter, Series]:
        pf = self.build(theta)
        if not isinstance(pf, Filter):
            raise TypeError(
                f"build must return a filter whose evidence is unbiased, such as "
                f"ParticleFilter(model, 100), not a {type(pf).__name__}."
            )
        y, inputs, lengths = self.data
        return pf, pf._prepare(y, inputs, lengths, pf.start(), timed=True)


def walk_scale(size: int) -> float:
    """The best random-walk step for a Gaussian of ``size`` dimensions, in units of its spread."""
    return 2.38 / math.sqrt(size)
