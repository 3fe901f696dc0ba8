"""Resampling as a filter does it: by a criterion, series by series, through an estimator."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..core import arguments
from ..core.population import Population, ancestors_where
from ..core.tree import select
from ..gradients import Pathwise, StopGradient, as_estimator
from ..resampling import CRITERIA, RESAMPLERS
from .step import Step


class Selection(nn.Module):
    """The resampling settings of a filter. A user's module among them is trained with it."""

    def __init__(self, resampler: Any, threshold: float, criterion: Any, gradient: Any) -> None:
        super().__init__()
        self.resampler = arguments.choose("resampler", resampler, RESAMPLERS)
        self.threshold = arguments.fraction("ess_threshold", threshold)
        self.criterion: Callable[[Tensor], Tensor] = arguments.choose(
            "criterion", criterion, CRITERIA
        )
        self.estimator = as_estimator(gradient)
        self.learned = gradient if isinstance(gradient, nn.Module) else None

    def apply_to(
        self, population: Population, step: Step, log_lookahead: Tensor | None = None
    ) -> tuple[Population, Tensor | None, Tensor | None]:
        """The parents of the next step, their ancestors, and the series that were resampled.

        With a look-ahead η the ancestors are drawn by W·η, and η is divided out again. The
        ancestors are ``None`` if no series can be resampled, and the mask if every one is.
        """
        if self.threshold == 0:
            return population, None, None
        tilted, log_tilt = population, None
        if log_lookahead is not None:
            tilted, log_tilt = population.reweight(log_lookahead)
        due = None
        if self.threshold < 1:
            due = self.criterion(tilted.log_weights.detach()) < self.threshold

        def resampler(log_weights: Tensor) -> Tensor:
            ancestors = self.resampler(log_weights)
            if ancestors.shape != log_weights.shape or ancestors.dtype != torch.long:
                raise ValueError(
                    f"The resampler gave {ancestors.dtype} of shape {tuple(ancestors.shape)}. It "
                    f"must give int64 ancestors of shape (N, *batch) = {tuple(log_weights.shape)}."
                )
            return ancestors if due is None else ancestors_where(due, ancestors)

        estimator = self.estimator
        if step.layout.bounded_by_state and type(estimator) is Pathwise:
            estimator = StopGradient()  # The draws carry no gradient, and the weights all of it.
        (particles, log_weights), ancestors = estimator.resample(tilted, resampler, step)
        if log_lookahead is not None and log_tilt is not None:
            chosen = log_lookahead.gather(0, ancestors)
            log_weights = log_weights + log_tilt - chosen.masked_fill(chosen.isneginf(), 0.0)
        if due is not None:
            log_weights = torch.where(due, log_weights, population.log_weights)
            if self.estimator.moves_particles:
                particles = select(due.unsqueeze(0), particles, population.particles)
                ancestors = ancestors_where(due, ancestors)
        return Population(particles, log_weights), ancestors, due

    def extra_repr(self) -> str:
        name = getattr(self.resampler, "__name__", type(self.resampler).__name__)
        return f"{name}, below {self.threshold}, {self.estimator}"
