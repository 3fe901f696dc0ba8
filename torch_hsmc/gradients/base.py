"""The interface between a filter and its gradient estimator."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..core.population import Population
from ..core.tree import Tree
from ..data.layout import Layout
from ..resampling import Resampler


class Estimator:
    """How a gradient passes through resampling. ``step`` is the filter's view of the step."""

    moves_particles = False
    """Whether resampled particles are other than copies of their ancestors."""

    def check(self, layout: Layout, absorbs: bool) -> None:
        """Refuse a model that this estimator cannot serve. ``absorbs``: it has an ``update``."""

    def resample(
        self, population: Population, resampler: Resampler, step: Any
    ) -> tuple[Population, Tensor]:
        """The resampled population, whose weights sum to 1 on average, and its ancestors."""
        raise NotImplementedError

    def attach(
        self, previous: Population | None, state: Tree, log_weights: Tensor, step: Any
    ) -> tuple[Tree, Tensor]:
        """Revise the gradients of new draws and their weights, before they meet ``y``."""
        return state, log_weights

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"


class Custom(Estimator):
    """A user's ``function(population, resampler) -> (population, ancestors)``."""

    moves_particles = True

    def __init__(self, function: Callable[..., tuple[Population, Tensor]]) -> None:
        self.function = function

    def resample(
        self, population: Population, resampler: Resampler, step: Any
    ) -> tuple[Population, Tensor]:
        return self.function(population, resampler)
