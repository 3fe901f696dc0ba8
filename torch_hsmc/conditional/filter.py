"""The Rao–Blackwellised particle filter."""

import dataclasses
from typing import Any

from torch import Tensor

from ..core.population import Population
from ..core.selection import Criterion, Resampler
from ..core.tree import Tree
from ..core.weights import average, moments
from ..data.series import Series
from ..data.tables import Data
from ..engines.compiling import CompileChoice
from ..filters.base import Filter
from ..filters.particle import ParticleFilter
from ..filters.recording import Outputs
from ..filters.results import FilterResult, Forecast
from ..filters.state import FilterState
from ..gradients import Estimator
from ..models.step import Step
from ..proposals.base import ModelProposal, Proposal
from .marginal import KalmanStep, Marginalised, with_factors
from .model import COVARIANCE, LINEAR, MEAN, ConditionallyLinearGaussian, latent_parts


class KalmanMixture(Filter):
    """A filter whose particles are Kalman filters, and which reports on their mixture."""

    def _setting(self, name: str, value: Tree) -> object:
        # The constructor wraps the model and the proposal, so they cannot be swapped.
        return value if name == "selection" else Filter._setting(self, name, value)

    def forecast(self, state: FilterState, steps: int, inputs: Data = None) -> Forecast:
        """Continue each particle of ``state`` for ``steps`` steps, with their covariates."""
        return super().forecast(_completed(state), steps, inputs)

    def moments(self, weights: Tensor, state: Tree) -> tuple[Tree, Tree]:
        mean, variance = moments(weights, {**latent_parts(state), LINEAR: state[MEAN]})
        within = average(weights, state[COVARIANCE].diagonal(dim1=-2, dim2=-1))
        return mean, {**variance, LINEAR: variance[LINEAR] + within}

    def run(self, series: Series, state: FilterState, outputs: Outputs) -> FilterResult:
        result = super().run(series, _completed(state), outputs)
        # Quantiles and lagged means of the Kalman means would pass for those of z, and are not.
        found = {name: getattr(result, name) for name in ("quantiles", "lagged_mean")}
        kept: Any = {name: latent_parts(tree) for name, tree in found.items() if tree is not None}
        return dataclasses.replace(result, **kept)


class RaoBlackwellisedFilter(KalmanMixture, ParticleFilter):
    """Sample the latent process, and keep a Kalman filter of the linear part in each particle.

    A particle gains the weight N(y_t; C·m + d, C·P·Cᵀ + R), where m and P are its predicted mean
    and covariance. Ẑ is unbiased. Reference: Doucet, de Freitas, Murphy and Russell (2000),
    *Rao-Blackwellised particle filtering for dynamic Bayesian networks*.

    ``result.mean`` and ``result.variance`` have the model's parts, and the variance of
    ``"linear"`` includes the Kalman covariance. A particle has ``"kalman_mean"``
    ``(N, *batch, *blocks, D)`` and ``"kalman_covariance"`` in place of ``"linear"``, and
    ``"kalman_factors"``, which holds that covariance without the rounding that would lose a vague
    start. Quantiles and lagged means are given for the latent process alone.

    Args:
        model: A :class:`ConditionallyLinearGaussian`.
        num_particles: N, for each series.
        proposal: Draws the latent parts, as a dict such as ``{"latent": distribution}``. By
            default they come from the model's own law.

    The other arguments are those of :class:`~torch_hsmc.ParticleFilter`.
    """

    def __init__(
        self,
        model: ConditionallyLinearGaussian,
        num_particles: int,
        *,
        proposal: Proposal | None = None,
        resampler: str | Resampler = "systematic",
        ess_threshold: float = 0.5,
        criterion: str | Criterion = "ess",
        gradient: str | Estimator = "pathwise",
        checkpoint: int | None = None,
        compile: CompileChoice = False,
        validate: bool = True,
    ) -> None:
        if isinstance(proposal, ModelProposal):
            raise ValueError(
                f"{type(proposal).__name__} was built for the model's whole state, but this filter "
                "draws only the latent process. Write a Proposal for that, or use ParticleFilter."
            )
        super().__init__(
            Marginalised(model),
            num_particles,
            proposal=proposal,
            resampler=resampler,
            ess_threshold=ess_threshold,
            criterion=criterion,
            gradient=gradient,
            checkpoint=checkpoint,
            compile=compile,
            validate=validate,
        )

    def advance(
        self, population: Population | None, step: Step
    ) -> tuple[Population, Tensor, Tensor | None]:
        return super().advance(population, KalmanStep(step))

    def select(self, population: Population, step: Step) -> tuple[Population, Tensor | None]:
        parents, ancestors = super().select(population, step)
        if not self.selection.estimator.moves_particles:
            return parents, ancestors
        # A blend of factors is not a factorisation of the blend.
        state = with_factors(parents.particles["state"])
        return parents.move({**parents.particles, "state": state}), ancestors


def _completed(state: FilterState) -> FilterState:
    """``state``, with factors if it was stored without them, or its moments were edited."""
    if not isinstance(state, FilterState) or state.population is None:
        return state
    particles = {**state.population.particles, "state": with_factors(state.particles)}
    return dataclasses.replace(state, population=state.population.move(particles))
