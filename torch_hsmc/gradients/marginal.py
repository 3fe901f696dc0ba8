"""The O(N²) estimator that averages over every possible parent."""

import torch
from torch import Tensor

from ..core import arguments
from ..core.population import Population
from ..core.tree import Tree
from ..core.weights import score
from ..data.layout import Layout
from ..models.step import Step
from .base import Estimator


class Marginal(Estimator):
    """Hold each draw fixed, and give its weight the gradient of log Σⱼ Wⱼ f(x | xⱼ).

    It is consistent, and its variance grows linearly with T where that of ``StopGradient`` grows
    quadratically. It costs O(N²), and is a gradient for the model alone: a proposal gets none.
    Reference: Poyiadjis, Doucet and Singh (2011), *Particle approximations of the score and
    observed information matrix in state space models*.
    """

    scores_transition = True

    def check(self, layout: Layout) -> None:
        layout.require_density('gradient="marginal"', 'Use gradient="stop-gradient".')
        if torch.is_grad_enabled():
            arguments.limit_pairs('gradient="marginal"', layout.pairs, 'gradient="stop-gradient"')

    def reweigh(
        self, previous: Population, log_weights: Tensor, ancestors: Tensor, state: Tree, step: Step
    ) -> Tensor:
        return log_weights.detach() + score(step.log_predictive(previous, state))
