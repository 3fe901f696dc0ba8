"""The O(N²) estimator that averages over every possible parent."""

from typing import Any

import torch
from torch import Tensor

from ..core import arguments
from ..core.population import Population
from ..core.tree import Tree, tree_map
from ..core.weights import log_sum, score
from ..data.layout import Layout
from ..laws.parts import complete, log_density
from .copying import Pathwise


class Marginal(Pathwise):
    """Hold each draw fixed, and give its weight the gradient of log Σⱼ Wⱼ f(x | xⱼ).

    It is consistent, and its variance grows linearly with T where that of ``StopGradient`` grows
    quadratically. It costs O(N²), and is a gradient for the model alone: a proposal gets none.
    Reference: Poyiadjis, Doucet and Singh (2011), *Particle approximations of the score and
    observed information matrix in state space models*.
    """

    def check(self, layout: Layout, absorbs: bool) -> None:
        if layout.memory or absorbs:
            raise ValueError(
                'gradient="marginal" needs a transition density, which a state with deterministic '
                'memory lacks. Use gradient="stop-gradient".'
            )
        if torch.is_grad_enabled():
            arguments.limit_pairs('gradient="marginal"', layout.pairs, 'gradient="stop-gradient"')

    def attach(
        self, previous: Population | None, state: Tree, log_weights: Tensor, step: Any
    ) -> tuple[Tree, Tensor]:
        state = tree_map(Tensor.detach, state)
        if previous is None:
            state, predictive = complete(step.prior(None), state, step.frame)
        else:
            law = step.prior(previous.particles["state"])
            each = log_density(law, tree_map(lambda leaf: leaf.unsqueeze(1), state), step.frame)
            predictive = log_sum(previous.log_weights + each, 1)
        return state, log_weights.detach() + score(predictive)
