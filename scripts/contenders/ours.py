"""torch_hsmc, on models written as a user writes them, with validation left on."""

import warnings

import pyro.distributions as dist
import torch

import torch_hsmc as hsmc

from .our_models import MODELS
from .torch_parts import Network, nudge, reseed, to_numpy, value_and_gradients
from .works import (
    DECAY,
    DIMENSIONS,
    DISCOUNT,
    DRIFT_SCALE,
    INITIAL_SCALE,
    LEVELS,
    PERSISTENCE,
    PRIOR_SCALE,
    STEP_SCALE,
    Nile,
    example,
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
    def __init__(self, dimensions=DIMENSIONS):
        super().__init__()
        self.register_buffer("origin", torch.zeros(dimensions))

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
        reseed(seed, device)
        result = particle_filter(y)
        return to_numpy(result.log_evidence), to_numpy(result.mean)

    return run


def training(work, device, compile):
    y, network = torch.tensor(work.y, device=device), Network(work.weights)
    particle_filter = hsmc.ParticleFilter(
        Drift(), work.num_particles, proposal=Guide(network), ess_threshold=1.0, compile=compile
    ).to(device)

    def run(seed):
        reseed(seed, device)
        nudge(network, seed)
        result = particle_filter(y, moments=False)  # The peers are asked for none either.
        return value_and_gradients(result.log_evidence.mean(), network)

    return run


def scoring(particle_filter, y, device, parameter):
    def run(seed):
        reseed(seed, device)
        nudge(particle_filter, seed)
        particle_filter.zero_grad()
        log_evidence = particle_filter(y, moments=False).log_evidence.mean()
        log_evidence.backward()
        return to_numpy(log_evidence), to_numpy(parameter.grad)

    return run


def neural(work, device, compile):
    torch.manual_seed(0)
    model = Drift(work.y.shape[-1])
    proposal = hsmc.proposals.Neural(model)
    particle_filter = hsmc.ParticleFilter(
        model, work.num_particles, proposal=proposal, compile=compile
    ).to(device)
    return scoring(particle_filter, torch.tensor(work.y, device=device), device, proposal.head.bias)


def score(work, device, compile):
    model = hsmc.models.StochasticVolatility()
    particle_filter = hsmc.ParticleFilter(
        model, work.num_particles, gradient="stop-gradient", compile=compile
    ).to(device)
    y = torch.tensor(work.y[0], device=device)
    return scoring(particle_filter, y, device, next(model.parameters()))


def dhaka_gradient(work, device, compile):
    model = example("cholera").Cholera(work.covariates[:, 0], work.covariates[:, 1:])
    for name in ("recovery", "waning", "mortality", "turnover", "trend", "noise", "spread"):
        vars(model)[name] = torch.tensor(getattr(model, name), device=device, requires_grad=True)
    particle_filter = hsmc.ParticleFilter(
        model.at_times(work.times),
        work.num_particles,
        ess_threshold=1.0,
        gradient=hsmc.gradients.Discounted(DISCOUNT),
        compile=compile,
    ).to(device)
    run = scoring(particle_filter, work.y[0], device, model.seasons)

    def contacts(seed):
        log_evidence, slopes = run(seed)
        return log_evidence, slopes[0]

    return contacts


def evidence(work, device, compile):
    covariates, y = (torch.tensor(array, device=device) for array in (work.covariates, work.y))

    def log_likelihood(coefficients):
        return dist.Bernoulli(logits=coefficients @ covariates.T).log_prob(y).sum(-1)

    prior = dist.Normal(covariates.new_zeros(covariates.shape[1]), PRIOR_SCALE).to_event(1)
    path = hsmc.TemperedPath(prior, log_likelihood=log_likelihood)
    sampler = hsmc.HomotopySampler(path, work.num_particles, compile=compile).to(device)

    @torch.no_grad()
    def run(seed):
        reseed(seed, device)
        return to_numpy(sampler().log_evidence)

    return run


def models(work, device, compile):
    y, (model, compared) = torch.tensor(work.y[0], device=device), MODELS[work.model]
    particle_filter = hsmc.ParticleFilter(model(), work.num_particles, compile=compile).to(device)

    @torch.inference_mode()
    def run(seed):
        reseed(seed, device)
        result = particle_filter(y)
        return to_numpy(result.log_evidence), to_numpy(compared(result.mean))

    return run


def dhaka(work, device, compile):
    model = example("cholera").Cholera(work.covariates[:, 0], work.covariates[:, 1:])
    particle_filter = hsmc.ParticleFilter(
        model.at_times(work.times), work.num_particles, ess_threshold=1.0, compile=compile
    ).to(device)

    @torch.inference_mode()
    def run(seed):
        reseed(seed, device)
        return to_numpy(particle_filter(work.y[0], moments=False).log_evidence)

    return run


def online(work, device, compile):
    y = torch.tensor(work.y[0], device=device).unbind()
    particle_filter = hsmc.ParticleFilter(
        Volatility(), work.num_particles, ess_threshold=1.0, compile=compile
    ).to(device)

    @torch.inference_mode()
    def run(seed):
        reseed(seed, device)
        state = particle_filter.start()
        for observation in y:
            state = particle_filter.step(state, observation)
        return to_numpy(state.log_evidence)

    return run


def pmmh(work, device, compile):
    def build(theta):
        level, noise = theta["level"].exp(), theta["noise"].exp()
        model = hsmc.models.LinearGaussian(
            1.0, level, 1.0, noise, Nile.start, Nile.start_scale**2, scalar=True
        )
        return hsmc.ParticleFilter(model, work.num_particles, compile=compile)

    prior = {name: dist.Normal(mean, Nile.prior_scale) for name, mean in Nile.prior.items()}
    sampler = hsmc.parameters.PMMH(build, prior, Nile.chains).to(device)
    first = {name: torch.tensor(value) for name, value in Nile.first.items()}
    # A short run from one point is all warm-up, in which a chain may well stay put.
    warnings.filterwarnings("ignore", ".*never moved", hsmc.InferenceWarning)

    def run(seed):
        reseed(seed, device)
        half = Nile.draws // 2
        result = sampler(work.y[0], num_draws=half, warmup=half, initial=first)
        return to_numpy(result.log_likelihood[-1, 0])

    return run


def multilevel(work, device, compile):
    sizes = [round(work.num_particles / 2.5**level) for level in range(LEVELS)]
    model = hsmc.multilevel.OrnsteinUhlenbeck()
    levels = hsmc.MultilevelFilter(model, sizes, compile=compile).to(device)

    @torch.inference_mode()
    def run(seed):
        reseed(seed, device)
        result = levels(work.y[0], work.times)
        return to_numpy(result.log_evidence), to_numpy(result.mean)

    return run
