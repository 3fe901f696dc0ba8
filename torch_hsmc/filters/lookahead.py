"""Look-aheads η(x_{t−1}) ≈ p(y_t | x_{t−1}), by which the auxiliary filter resamples.

Reference: Pitt and Shephard (1999), *Filtering via simulation: auxiliary particle filters*.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from ..core.population import Population
from ..core.tree import Tree, tree_map
from ..core.weights import normalise, one_each
from ..laws import typical
from ..models.step import Step
from ..proposals.gaussian import condition, linearise
from ..proposals.standard import Standardised
from ..proposals.twisting.base import Twisting, log_look_ahead

LogTilt: TypeAlias = Callable[[Tree], Tensor]
Tilt: TypeAlias = Callable[[Tree, Step, Tensor, Tensor], Tensor]

_DEFENSIVE_SHARE = 0.2


def centre(state: Tree, step: Step) -> Tensor:
    """g at the transition's centre."""
    middle = typical.central_state(step.prior(state), step.frame)[0]
    return step.log_likelihood(middle).expand(step.frame.shape)


def predictive(state: Tree, step: Step) -> Tensor:
    """N(y; C·m, C·Q·Cᵀ + R) of the linearised model, which is exact for a linear Gaussian one."""
    prior = Standardised(step.prior(state), step.frame, {})
    if not prior.size:
        raise ValueError('lookahead="predictive" needs a continuous state. Use "centre".')
    return condition(linearise(step.model, prior, step.y, step.ctx), step.y, step.ctx)[1]


class OfTwist:
    """ψ̃, the look-ahead that a twisted proposal brings. It reads the whole rest of the series."""

    def __init__(self, proposal: Twisting) -> None:
        self.proposal = proposal

    def __call__(self, state: Tree, step: Step) -> Tensor:
        return log_look_ahead(self.proposal.space, step.prior(state), step.row.features, step.frame)


LOOKAHEADS = {"centre": centre, "predictive": predictive}


_WATCHED = "the lookahead (or model.transition, on which it rests)"


@torch.no_grad()
def _log_eta(chosen: Callable[..., Tensor], state: Tree, step: Step) -> Tensor:
    state = tree_map(Tensor.detach, state)
    if chosen is centre or chosen is predictive or isinstance(chosen, OfTwist):
        return chosen(state, step)
    found = one_each("lookahead", chosen(state, step.y, step.ctx), step.frame.shape)
    if step.ctx.observed is None:
        return found.detach()
    whole = step.ctx.observed.reshape(*step.frame.shape[1:], -1).all(-1)
    return torch.where(whole, found.detach(), 0.0)


def _defended(log_g: Tensor, log_mean: Tensor) -> Tensor:
    """g alone is sharper than p(y_t | x_{t−1}), so dividing by it could give huge weights."""
    return torch.logaddexp(log_g, log_mean.nan_to_num(neginf=0.0) + math.log(_DEFENSIVE_SHARE))


def look_ahead(
    chosen: Callable[..., Tensor], population: Population, step: Step
) -> tuple[Tensor, LogTilt | None]:
    """log η ``(N, *batch)`` at the particles, and as a function of the state, for a move.

    It is a constant to autograd, since it is divided out again. The centre's η depends on the
    whole cloud, so a move that kept it would bias Ẑ, and it gives no function.
    """
    values = _log_eta(chosen, population.particles["state"], step)
    if chosen is centre:
        values = _defended(values, normalise(population.log_weights.detach() + values)[1])
    step.watch_density(_WATCHED, values)
    return values, None if chosen is centre else lambda state: _log_eta(chosen, state, step)


def as_tilts(chosen: Callable[..., Tensor]) -> tuple[Tilt, ...]:
    """The same in stages that treat each particle alone. Each sees the last, and its log-mean."""

    def first(state: Tree, step: Step, *_: Tensor) -> Tensor:
        values = _log_eta(chosen, state, step)
        step.watch_density(_WATCHED, values)
        return values

    def second(state: Tree, step: Step, log_g: Tensor, log_mean: Tensor) -> Tensor:
        return _defended(log_g, log_mean)

    return (first, second) if chosen is centre else (first,)
