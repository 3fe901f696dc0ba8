"""A score for long series, which averages over a few possible parents."""

import torch
from torch import Tensor

from ..core import arguments
from ..core.population import Population
from ..core.tree import Tree, gather, tree_map
from ..core.weights import log_sum, score
from ..data.layout import Layout
from ..laws.parts import log_density
from ..models.step import Step
from ..resampling import systematic
from .base import Estimator


class Paris(Estimator):
    """Hold each draw fixed, and average its gradient over a few draws of its parent (PaRIS).

    A particle's own parent is a draw of the backward kernel Wⱼ·f(x | xⱼ). Add candidates drawn from
    W, and choosing among all by f(x | xⱼ) is a Metropolis step that keeps the kernel; the average
    is over that choice. So the score is consistent, its cost is linear in N, and its variance
    grows linearly with T. It is a gradient for the model alone: a proposal gets none. Reference:
    Olsson and Westerborn (2017), *Efficient particle-based online smoothing in general hidden
    Markov models: the PaRIS algorithm*.

    Args:
        candidates: The other parents that each particle tries. Raise it if the transition is far
            narrower than the cloud, as in many dimensions, since few then fit.
    """

    scores_transition = True

    def __init__(self, candidates: int = 8) -> None:
        self.candidates = arguments.count("candidates", candidates)

    def check(self, layout: Layout) -> None:
        layout.require_density('gradient="paris"', 'Use gradient="stop-gradient" or "discounted".')

    def reweigh(
        self, previous: Population, log_weights: Tensor, ancestors: Tensor, state: Tree, step: Step
    ) -> Tensor:
        size, tries = len(ancestors), self.candidates + 1
        # A shuffled systematic sample is as good as independent draws, and far quicker to make.
        pool = systematic(previous.log_weights, self.candidates * size)
        tried = torch.cat([ancestors, pool[torch.randperm(len(pool), device=pool.device)]])
        law = step.prior(gather(previous.particles["state"], tried))
        copies = tree_map(lambda leaf: torch.cat([leaf] * tries), state)
        each = log_density(law, copies, step.frame.resized(tries * size))
        each = each + score(previous.log_weights.gather(0, tried))
        return log_weights.detach() + score(log_sum(each.unflatten(0, (tries, size))))
