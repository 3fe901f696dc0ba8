"""cuthbert's particle filter, compiled whole and mapped over the series."""

import functools
import math

import jax
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import systematic

from .jax_parts import jitted, log_return_density, over_series
from .works import INITIAL_SCALE, PERSISTENCE, STEP_SCALE

# cuthbert starts one transition before the first observation. This gives x_0 the others' law.
EARLIER_SCALE = math.sqrt(INITIAL_SCALE**2 - STEP_SCALE**2) / PERSISTENCE


def filtering(work, device):
    particle_filter = build_filter(
        init_sample=lambda key: EARLIER_SCALE * jax.random.normal(key),
        propagate_sample=lambda key, x, y: PERSISTENCE * x + STEP_SCALE * jax.random.normal(key),
        log_potential=lambda previous, x, y: log_return_density(y, x),
        n_filter_particles=work.num_particles,
        resampling_fn=systematic.resampling,
    )

    # The online interface, because cuthbert.filter would store every cloud to give the means.
    def step(state, row):
        key, y = row
        state = particle_filter.filter_combine(state, particle_filter.filter_prepare(y, key=key))
        return state, jax.nn.softmax(state.log_weights) @ state.particles

    def one_series(key, y):
        keys = jax.random.split(key, len(y) + 2)
        # The state's key drives the next step, so it must not be the one that drew the cloud.
        state = particle_filter.init_prepare(key=keys[0])._replace(key=keys[1], model_inputs=y[0])
        state, means = jax.lax.scan(step, state, (keys[2:], y))
        return state.log_normalizing_constant, means

    return jitted(functools.partial(over_series, one_series), device, work.y)
