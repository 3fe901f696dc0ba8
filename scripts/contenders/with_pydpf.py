"""PyDPF, with densities in plain tensor arithmetic. Its particles are ``(B, N, D)``."""

import math
import warnings

import torch

from .torch_parts import Network, reseed, to_numpy, value_and_gradients
from .works import DECAY, DRIFT_SCALE, HALF_LOG_TWO_PI, INITIAL_SCALE, PERSISTENCE, STEP_SCALE

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", ".*CUDA")
    import pydpf


def log_normal(residual, scale):
    constant = residual.shape[-1] * (math.log(scale) + HALF_LOG_TWO_PI)
    return residual.square().sum(-1) * (-0.5 / scale**2) - constant


class Start(pydpf.Module):
    def __init__(self, scale, y):
        super().__init__()
        self.scale, self.dimensions, self.device = scale, y.shape[-1], y.device

    def sample(self, batch_size, n_particles, **_):
        shape = (batch_size, n_particles, self.dimensions)
        return self.scale * torch.randn(shape, device=self.device)


class Autoregression(pydpf.Module):
    def __init__(self, coefficient, scale):
        super().__init__()
        self.coefficient, self.scale = coefficient, scale

    def sample(self, prev_state, **_):
        return torch.add(
            self.coefficient * prev_state, torch.randn_like(prev_state), alpha=self.scale
        )

    def log_density(self, state, prev_state, **_):
        return log_normal(state - self.coefficient * prev_state, self.scale)


class Returns(pydpf.Module):
    def fitness(self, state, observation, **_):
        x = state.squeeze(-1)
        return -0.5 * (x + observation.square() * (-x).exp()) - HALF_LOG_TWO_PI


class Readings(pydpf.Module):
    def fitness(self, state, observation, **_):
        return log_normal(state - observation[:, None], 1.0)


class Guide(pydpf.Module):
    """The filter asks for the density of the draw just made, so the network need run only once."""

    def __init__(self, network):
        super().__init__()
        self.network = network

    def sample(self, prev_state, observation, **_):
        location, scale = self.network(prev_state, observation[:, None])
        noise = torch.randn_like(location)
        self.last_log_density = log_normal(noise, 1.0) - scale.log().sum(-1)
        return location + scale * noise

    def log_density(self, **_):
        return self.last_log_density


def build_filter(device, **parts):
    generator = torch.Generator(device)
    resampler = pydpf.SystematicResampler(generator)
    particle_filter = pydpf.ParticleFilter(resampler, pydpf.FilteringModel(**parts)).to(device)

    def reseed_both(seed):
        reseed(seed, device)
        # The same seed would tie the resampler's offsets to the particles' noise.
        generator.manual_seed(seed + 2**30)

    return particle_filter, reseed_both


def filtering(work, device):
    y = torch.tensor(work.y, device=device).T[..., None].contiguous()
    particle_filter, reseed_both = build_filter(
        device,
        prior_model=Start(INITIAL_SCALE, y),
        dynamic_model=Autoregression(PERSISTENCE, STEP_SCALE),
        observation_model=Returns(),
    )
    outputs = {"factors": pydpf.LogLikelihoodFactors(), "means": pydpf.FilteringMean()}

    @torch.inference_mode()
    def run(seed):
        reseed_both(seed)
        found = particle_filter(work.num_particles, len(y) - 1, outputs, y)
        return to_numpy(found["factors"].sum(0).flatten()), to_numpy(found["means"])

    return run


def training(work, device):
    y = torch.tensor(work.y, device=device).transpose(0, 1).contiguous()
    network, output = Network(work.weights), pydpf.LogLikelihoodFactors()
    # pydpf.DPF would cut the gradient at every step, which is another estimator than ours.
    particle_filter, reseed_both = build_filter(
        device,
        prior_model=Start(1.0, y),
        dynamic_model=Autoregression(DECAY, DRIFT_SCALE),
        observation_model=Readings(),
        proposal_model=Guide(network),
    )

    def run(seed):
        reseed_both(seed)
        factors = particle_filter(work.num_particles, len(y) - 1, output, y)
        return value_and_gradients(factors.sum(0).mean(), network)

    return run
