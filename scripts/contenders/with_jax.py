"""Particle filters written by hand for these models, each one ``scan``."""

import functools
import math

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from .jax_models import MODELS
from .jax_parts import jitted, log_return_density, over_series
from .works import DECAY, DIMENSIONS, DRIFT_SCALE, INITIAL_SCALE, PERSISTENCE, STEP_SCALE


def systematic(offset, weights):
    """Ancestors from the offspring counts, in O(N) and with no search."""
    size = len(weights)
    ends = jnp.floor(size * jnp.cumsum(weights[:-1]) + offset).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop"))


def run_filter(start, move, key, y):
    """The log-evidence and the means. ``start`` and ``move`` give particles and log-weights."""

    def weigh(x, log_weights):
        peak = jax.lax.stop_gradient(log_weights.max())
        weights = jnp.exp(log_weights - peak)
        total = weights.sum()
        weights = weights / total
        return (x, weights), (peak + jnp.log(total) - math.log(len(x)), weights @ x)

    def step(cloud, row):
        (x, weights), (key, offset, y) = cloud, row
        return weigh(*move(key, x[systematic(offset, jax.lax.stop_gradient(weights))], y))

    keys = jax.random.split(key, len(y) + 1)
    offsets = jax.random.uniform(keys[1], (len(y) - 1,))
    cloud, (log_factor, mean) = weigh(*start(keys[0], y[0]))
    _, (log_factors, means) = jax.lax.scan(step, cloud, (keys[2:], offsets, y[1:]))
    return log_factor + log_factors.sum(), jnp.concatenate([mean[None], means])


def filtering(work, device):
    def start(key, y):
        x = INITIAL_SCALE * jax.random.normal(key, (work.num_particles,))
        return x, log_return_density(y, x)

    def move(key, x, y):
        x = PERSISTENCE * x + STEP_SCALE * jax.random.normal(key, x.shape)
        return x, log_return_density(y, x)

    one_series = functools.partial(run_filter, start, move)
    return jitted(functools.partial(over_series, one_series), device, work.y)


def training(work, device):
    def start(key, y):
        x = jax.random.normal(key, (work.num_particles, DIMENSIONS))
        return x, norm.logpdf(y, x).sum(-1)

    def move(weights, key, x, y):
        features = jnp.concatenate([x, jnp.broadcast_to(y, x.shape)], -1)
        hidden = jnp.tanh(features @ weights["hidden"].T + weights["hidden_bias"])
        shift, log_stretch = jnp.split(hidden @ weights["output"].T + weights["output_bias"], 2, -1)
        noise = jax.random.normal(key, x.shape)
        innovation = shift + DRIFT_SCALE * jnp.exp(log_stretch) * noise
        log_ratio = log_stretch + 0.5 * (noise**2 - (innovation / DRIFT_SCALE) ** 2)
        x = DECAY * x + innovation
        return x, (log_ratio + norm.logpdf(y, x)).sum(-1)

    def objective(key, weights, y):
        one_series = functools.partial(run_filter, start, functools.partial(move, weights))
        return over_series(one_series, key, y)[0].mean()

    return jitted(jax.value_and_grad(objective, argnums=1), device, work.weights, work.y)


def models(work, device):
    size = work.num_particles
    start, move, log_likelihood = MODELS[work.model](size)

    def weigh(x, log_weights, y):
        log_weights = log_weights + log_likelihood(x, y)
        log_factor = jax.nn.logsumexp(log_weights)
        log_weights = log_weights - log_factor
        weights = jnp.exp(log_weights)
        return (x, log_weights, weights), (log_factor, weights @ x[:, 0])

    def step(cloud, row):
        (x, log_weights, weights), (key, offset, y) = cloud, row
        x, log_weights = jax.lax.cond(
            weights @ weights > 2 / size,
            lambda: (x[systematic(offset, weights)], jnp.full(size, -math.log(size))),
            lambda: (x, log_weights),
        )
        return weigh(move(key, x), log_weights, y)

    def whole(key, y):
        keys = jax.random.split(key, len(y) + 1)
        offsets = jax.random.uniform(keys[1], (len(y) - 1,))
        cloud, (log_factor, mean) = weigh(start(keys[0]), jnp.full(size, -math.log(size)), y[0])
        _, (log_factors, means) = jax.lax.scan(step, cloud, (keys[2:], offsets, y[1:]))
        return log_factor + log_factors.sum(), jnp.concatenate([mean[None], means])

    return jitted(whole, device, work.y[0])
