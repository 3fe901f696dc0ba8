"""particles, which has only NumPy's float64 on the CPU, and takes one series at a time."""

import numpy as np
import particles
from particles import distributions, mcmc
from particles.collectors import Moments

from .works import HALF_LOG_TWO_PI, INITIAL_SCALE, PERSISTENCE, STEP_SCALE, Nile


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


def online(work, device):
    def run(seed):
        np.random.seed(seed)
        model = Volatility(work.y[0].astype(float), np.random.default_rng(seed))
        smc = particles.SMC(fk=model, N=work.num_particles, resampling="systematic", collect="off")
        for _ in work.y[0]:
            next(smc)
        return smc.logLt

    return run


class Level(particles.FeynmanKac):
    def __init__(self, ssm, data):
        super().__init__(len(data))
        self.y, self.step, self.noise = data, np.exp(ssm["level"] / 2), np.exp(ssm["noise"] / 2)

    def M0(self, N):
        return Nile.start + Nile.start_scale * np.random.standard_normal(N)

    def M(self, t, xp):
        return xp + self.step * np.random.standard_normal(len(xp))

    def logG(self, t, xp, x):
        return -0.5 * ((self.y[t] - x) / self.noise) ** 2 - np.log(self.noise) - HALF_LOG_TWO_PI


class OnePoint(distributions.StructDist):
    """NumPy no longer takes an array of one number for a number, as the library's PMMH expects."""

    def logpdf(self, theta):
        return super().logpdf(theta).item()


def pmmh(work, device):
    """It runs one chain at a time, so one chain stands for all."""
    laws = {name: distributions.Normal(mean, Nile.prior_scale) for name, mean in Nile.prior.items()}
    prior = OnePoint(laws)

    def run(seed):
        np.random.seed(seed)
        start = np.array([tuple(Nile.first[name] for name in prior.laws)], prior.dtype)
        chain = mcmc.PMMH(
            niter=Nile.draws,
            ssm_cls=dict,
            fk_cls=Level,
            prior=prior,
            data=work.y[0].astype(float),
            Nx=work.num_particles,
            theta0=start,
        )
        chain.run()
        last = chain.chain.theta[-1:]
        return (chain.chain.lpost[-1:] - prior.logpdf(last)).item()

    return run
