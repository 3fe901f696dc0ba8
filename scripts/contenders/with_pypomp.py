"""pypomp, on its own copy of the Dhaka model and data."""

import jax
import numpy as np
import pypomp

from .works import DISCOUNT


def dhaka(work, device):
    model = pypomp.models.dhaka()

    def run(seed):
        model.pfilter(J=work.num_particles, key=jax.random.key(seed))
        return np.asarray(model.results_history[-1].logLiks).item()

    return run


def dhaka_gradient(work, device):
    model = pypomp.models.dhaka()
    struct, names = model.to_struct(), model.canonical_param_names
    natural = dict(zip(names, model.theta.to_jax_array(names)[0], strict=True))
    unconstrained = struct.par_trans.to_est(natural)
    theta = jax.numpy.array([unconstrained[name] for name in names])
    contacts = [names.index(f"bs{k}") for k in range(1, 7)]

    @jax.jit
    @jax.value_and_grad
    def log_evidence(theta, key):
        found = pypomp.functional.mop(struct, theta[None], work.num_particles, DISCOUNT, key[None])
        return -found[0]

    def run(seed):
        value, slopes = log_evidence(theta, jax.random.key(seed))
        return np.asarray(value), np.asarray(slopes)[contacts]

    return run
