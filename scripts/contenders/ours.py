"""torch_hsmc, on models written as a user writes them, with validation left on."""

import warnings

import pyro.distributions as dist
import torch

import torch_hsmc as hsmc

from .torch_parts import Network, to_numpy, value_and_gradients
from .works import (
    DECAY,
    DIMENSIONS,
    DRIFT_SCALE,
    INITIAL_SCALE,
    PERSISTENCE,
    PRIOR_SCALE,
    STEP_SCALE,
)

# A fall-back to eager code must not be timed as compiled code.
warnings.filterwarnings("error", ".*could not be compiled", hsmc.InferenceWarning)


class Volatility(hsmc.StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.phi = torch.nn.Parameter(torch.tensor(PERSISTENCE))

    def initial(self, ctx):
        return dist.Normal(0.0, INITIAL_SCALE)

    def transition(self, x, ctx):
        return dist.Normal(self.phi * x, STEP_SCALE)

    def observation(self, x, ctx):
        return dist.Normal(0.0, (x / 2).exp())


class Drift(hsmc.StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.register_buffer("origin", torch.zeros(DIMENSIONS))

    def initial(self, ctx):
        return dist.Normal(self.origin, 1.0).to_event(1)

    def transition(self, x, ctx):
        return dist.Normal(DECAY * x, DRIFT_SCALE).to_event(1)

    def observation(self, x, ctx):
        return dist.Normal(x, 1.0).to_event(1)


class Guide(hsmc.proposals.Proposal):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def transition(self, x, y, ctx):
        return dist.Normal(*self.network(x, y)).to_event(1)


def filtering(work, device, compile):
    y = torch.tensor(work.y, device=device)
    particle_filter = hsmc.ParticleFilter(
        Volatility(), work.num_particles, ess_threshold=1.0, compile=compile
    ).to(device)

    @torch.inference_mode()
    def run(seed):
        torch.manual_seed(seed)
        result = particle_filter(y)
        return to_numpy(result.log_evidence), to_numpy(result.mean)

    return run


def training(work, device, compile):
    y, network = torch.tensor(work.y, device=device), Network(work.weights)
    particle_filter = hsmc.ParticleFilter(
        Drift(), work.num_particles, proposal=Guide(network), ess_threshold=1.0, compile=compile
    ).to(device)

    def run(seed):
        torch.manual_seed(seed)
        result = particle_filter(y, moments=False)  # The peers are asked for none either.
        return value_and_gradients(result.log_evidence.mean(), network)

    return run


def evidence(work, device, compile):
    covariates, y = (torch.tensor(array, device=device) for array in (work.covariates, work.y))

    def log_likelihood(coefficients):
        return dist.Bernoulli(logits=coefficients @ covariates.T).log_prob(y).sum(-1)

    prior = dist.Normal(covariates.new_zeros(covariates.shape[1]), PRIOR_SCALE).to_event(1)
    path = hsmc.TemperedPath(prior, log_likelihood=log_likelihood)
    sampler = hsmc.HomotopySampler(path, work.num_particles, compile=compile).to(device)

    @torch.no_grad()
    def run(seed):
        torch.manual_seed(seed)
        return to_numpy(sampler().log_evidence)

    return run
