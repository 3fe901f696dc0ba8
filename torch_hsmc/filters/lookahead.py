"""Look-aheads η(x_{t−1}) ≈ p(y_t | x_{t−1}), by which the auxiliary filter resamples.

Reference: Pitt and Shephard (1999), *Filtering via simulation: auxiliary particle filters*.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.population import Population
from ..core.weights import normalise, one_each
from ..laws import typical
from ..models.step import Step
from ..proposals.gaussian import condition, linearise
from ..proposals.standard import Standardised

_DEFENSIVE_SHARE = 0.2


def centre(population: Population, step: Step) -> Tensor:
    """g at the transition's centre, plus a share of its mean over the particles.

    g alone is sharper than p(y_t | x_{t−1}), so dividing by it could give huge weights.
    """
    state = typical.central_state(step.prior(population.particles["state"]), step.frame)[0]
    log_g = step.log_likelihood(state).expand(step.frame.shape)
    log_mean = normalise(population.log_weights + log_g)[1].nan_to_num(neginf=0.0)
    return torch.logaddexp(log_g, log_mean + math.log(_DEFENSIVE_SHARE))


def predictive(population: Population, step: Step) -> Tensor:
    """N(y; C·m, C·Q·Cᵀ + R) of the linearised model, which is exact for a linear Gaussian one."""
    prior = Standardised(step.prior(population.particles["state"]), step.frame, {})
    if not prior.size:
        raise ValueError('lookahead="predictive" needs a continuous state. Use "centre".')
    return condition(linearise(step.model, prior, step.y, step.ctx), step.y, step.ctx)[1]


LOOKAHEADS = {"centre": centre, "predictive": predictive}


@torch.no_grad()
def look_ahead(chosen: Callable[..., Tensor], population: Population, step: Step) -> Tensor:
    """log η ``(N, *batch)``, a constant to autograd, since it is divided out again."""
    if chosen is centre or chosen is predictive:
        log_eta = chosen(population, step)
    else:
        log_eta = chosen(population.particles["state"], step.y, step.ctx)
        log_eta = one_each("lookahead", log_eta, step.frame.shape)
        if step.ctx.observed is not None:
            whole = step.ctx.observed.reshape(*step.frame.shape[1:], -1).all(-1)
            log_eta = torch.where(whole, log_eta, 0.0)
    step.watch_density("the lookahead (or model.transition, on which it rests)", log_eta)
    return log_eta
