"""The interface between a filter and its gradient estimator."""

import torch
from torch import Tensor

from ..core.population import Population
from ..core.selection import Copier, Resampler, copy_equally
from ..core.tree import Tree
from ..core.weights import log_sum, score
from ..data.layout import Layout
from ..models.step import Step


class Estimator:
    """How a gradient passes through resampling. Subclass it, and pass one as ``gradient=``.

    Attributes:
        moves_particles: Whether resampled particles are other than copies of their ancestors.
        scores_transition: Whether new draws are held fixed, and :meth:`reweigh` supplies the
            gradient of their density.
        holds_proposal: Whether a proposal's draws are held fixed, and :meth:`credit` trains it.
    """

    moves_particles = False
    scores_transition = False
    holds_proposal = False

    def check(self, layout: Layout) -> None:
        """Refuse, before the run, a model that this estimator cannot serve."""

    def resample(
        self, population: Population, resampler: Resampler, step: Step
    ) -> tuple[Population, Tensor]:
        """The resampled population, whose weights sum to 1 on average, and its ancestors."""
        return copy_equally(population, resampler)

    def reweigh(
        self, previous: Population, log_weights: Tensor, ancestors: Tensor, state: Tree, step: Step
    ) -> Tensor:
        """The parents' ``log_weights``, with the gradient that their new ``state`` inherits.

        It is called only if ``scores_transition``, and must leave their values as they are.
        """
        raise NotImplementedError

    def credit(self, log_terms: Tensor, log_proposal: Tensor) -> Tensor:
        """Zero, with the gradient of E[log Σ terms] in a proposal whose draws carry none.

        Each draw is credited with how much the step's log-factor owes to it, against the mean of
        the other draws (VIMCO, with an arithmetic mean). Effects on later steps are left out.
        Reference: Mnih and Rezende (2016), *Variational inference for Monte Carlo objectives*.
        """
        size, total = log_terms.shape[0], log_sum(log_terms.detach())
        share = (log_terms.detach() - total).exp().nan_to_num(0.0)
        if size == 1:
            owed = total.nan_to_num(neginf=0.0)
        else:
            others = (1 - share).clamp(min=torch.finfo(share.dtype).eps) * (size / (size - 1))
            owed = -others.log()
        return ((owed - share) * score(log_proposal)).sum(0)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"


class Custom(Estimator):
    """A user's ``function(population, resampler) -> (population, ancestors)``."""

    moves_particles = True

    def __init__(self, function: Copier) -> None:
        self.function = function

    def resample(
        self, population: Population, resampler: Resampler, step: Step
    ) -> tuple[Population, Tensor]:
        return self.function(population, resampler)
