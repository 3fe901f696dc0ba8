"""What the JAX contenders share."""

import jax
import jax.numpy as jnp

from .works import HALF_LOG_TWO_PI


def jitted(function, device, *data):
    """``run(seed)`` for ``function(key, *data)``. The data are arguments, not folded constants."""
    platform, _, index = device.partition(":")
    data = jax.device_put(data, jax.devices(platform)[int(index or 0)])
    compiled = jax.jit(lambda seed, data: function(jax.random.key(seed), *data))
    return lambda seed: jax.device_get(compiled(seed, data))


def over_series(function, key, y):
    """``function(key, series)`` for each series of ``y``, with a key of its own."""
    return jax.vmap(function)(jax.random.split(key, len(y)), y)


def log_return_density(y, x):
    return -0.5 * (x + y**2 * jnp.exp(-x)) - HALF_LOG_TWO_PI
