"""pypomp, on its own copy of the Dhaka model and data."""

import jax
import numpy as np
import pypomp


def dhaka(work, device):
    model = pypomp.models.dhaka()

    def run(seed):
        model.pfilter(J=work.num_particles, key=jax.random.key(seed))
        return np.asarray(model.results_history[-1].logLiks).item()

    return run
