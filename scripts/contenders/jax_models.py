"""The same models for a hand-written JAX filter: how to start, how to move, and the likelihood.

A state is an array ``(N, D)``, whose first component's filtered mean is compared.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm

from .works import Epidemic, Radar, Regimes


def radar(size):
    first, root = (np.linalg.cholesky(c).T for c in (Radar.start_covariance, Radar.covariance))

    def start(key):
        return Radar.start + jax.random.normal(key, (size, 4)) @ first

    def move(key, x):
        return x @ Radar.motion.T + jax.random.normal(key, x.shape) @ root

    def log_likelihood(x, y):
        distance, bearing = jnp.sqrt(x[:, 0] ** 2 + x[:, 1] ** 2), jnp.arctan2(x[:, 1], x[:, 0])
        return norm.logpdf(y[0], distance, Radar.noise[0]) + norm.logpdf(
            y[1], bearing, Radar.noise[1]
        )

    return start, move, log_likelihood


def epidemic(size):
    def start(key):
        cases = Epidemic.first_cases
        return jnp.tile(jnp.array([cases, Epidemic.population - cases, cases]), (size, 1))

    def move(key, x):
        (infected, susceptible, _), keys = x.T, jax.random.split(key)
        risk = -jnp.expm1(-Epidemic.contact * infected / Epidemic.population)
        new = jax.random.binomial(keys[0], susceptible, risk)
        recovered = jax.random.binomial(keys[1], infected, Epidemic.recovery)
        return jnp.stack([infected + new - recovered, susceptible - new, new], 1)

    def log_likelihood(x, y):
        mean, k = Epidemic.reporting * x[:, 2] + Epidemic.background, Epidemic.dispersion
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return ways + y * jnp.log(mean / k) - (y + k) * jnp.log1p(mean / k)

    return start, move, log_likelihood


def regimes(size):
    reached, scales = jnp.array(Regimes.switches.cumsum(1)[:, :2]), jnp.array(Regimes.scales)

    def start(key):
        keys = jax.random.split(key)
        regime = jax.random.randint(keys[0], (size,), 0, 3)
        return jnp.stack([0.5 * jax.random.normal(keys[1], (size,)), regime], 1)

    def move(key, x):
        keys = jax.random.split(key)
        regime = (jax.random.uniform(keys[0], (size, 1)) > reached[x[:, 1].astype(int)]).sum(1)
        level = Regimes.decay * x[:, 0] + scales[regime] * jax.random.normal(keys[1], (size,))
        return jnp.stack([level, regime], 1)

    def log_likelihood(x, y):
        log_rate = Regimes.log_rate + x[:, 0]
        return y * log_rate - jnp.exp(log_rate) - gammaln(y + 1)

    return start, move, log_likelihood


MODELS = {"radar": radar, "epidemic": epidemic, "regimes": regimes}
