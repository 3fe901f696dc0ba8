"""BlackJAX's adaptive tempering, with HMC scaled by the cloud's covariance, compiled whole."""

import blackjax
import jax
import jax.numpy as jnp
from blackjax.smc import extend_params, resampling
from jax.scipy.stats import norm

from .jax_parts import jitted
from .works import PRIOR_SCALE

# In whitened coordinates a trajectory of length near π/2 gives a nearly independent draw.
TARGET_ESS, MOVES, STEP_SIZE, LEAPFROG_STEPS = 0.8, 2, 0.5, 3


def evidence(work, device):
    def log_prior(coefficients):
        return norm.logpdf(coefficients, 0.0, PRIOR_SCALE).sum()

    def estimate(key, covariates, y):
        def log_likelihood(coefficients):
            logits = covariates @ coefficients
            return (y * logits - jax.nn.softplus(logits)).sum()

        def tempering(covariance):
            hmc = extend_params({"step_size": STEP_SIZE, "inverse_mass_matrix": covariance})
            kernel = blackjax.hmc.build_kernel()
            return blackjax.adaptive_tempered_smc(
                log_prior,
                log_likelihood,
                # A fixed count lets the integrator compile to a loop of known length.
                lambda *given, **tuned: kernel(
                    *given, **tuned, num_integration_steps=LEAPFROG_STEPS
                ),
                blackjax.hmc.init,
                hmc,
                resampling.systematic,
                target_ess=TARGET_ESS,
                num_mcmc_steps=MOVES,
            )

        def stage(carry):
            key, state, log_evidence = carry
            key, stage_key = jax.random.split(key)
            covariance = jnp.cov(state.particles.T, aweights=state.weights)
            state, info = tempering(covariance).step(stage_key, state)
            return key, state, log_evidence + info.log_likelihood_increment

        key, prior_key = jax.random.split(key)
        size = covariates.shape[1]
        cloud = PRIOR_SCALE * jax.random.normal(prior_key, (work.num_particles, size))
        start = key, tempering(jnp.eye(size)).init(cloud), 0.0
        return jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, stage, start)[2]

    return jitted(estimate, device, work.covariates, work.y)
