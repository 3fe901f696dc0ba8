"""particles, which has only NumPy's float64 on the CPU, and takes one series at a time."""

import numpy as np
import particles
from particles.collectors import Moments

from .works import HALF_LOG_TWO_PI, INITIAL_SCALE, PERSISTENCE, STEP_SCALE


class Volatility(particles.FeynmanKac):
    """Written at this level because the library's distributions pay for SciPy's checks."""

    def __init__(self, y, rng):
        super().__init__(len(y))
        self.y, self.rng = y, rng

    def M0(self, N):
        return INITIAL_SCALE * self.rng.standard_normal(N)

    def M(self, t, xp):
        return PERSISTENCE * xp + STEP_SCALE * self.rng.standard_normal(len(xp))

    def logG(self, t, xp, x):
        return -0.5 * (x + self.y[t] ** 2 * np.exp(-x)) - HALF_LOG_TWO_PI

    def time_to_resample(self, smc):
        return True


def filtering(work, device):
    def run(seed):
        np.random.seed(seed)  # The resampler draws from the global generator.
        rng, log_evidence, means = np.random.default_rng(seed), [], []
        for y in work.y.astype(float):
            smc = particles.SMC(
                fk=Volatility(y, rng),
                N=work.num_particles,
                resampling="systematic",
                collect=[Moments(mom_func=np.dot)],
            )
            smc.run()
            log_evidence.append(smc.logLt)
            means.append(smc.summaries.moments)
        return np.array(log_evidence), np.array(means)

    return run
