"""PMMH and SMC² give zero likelihood to a θ at which the model overflows, and say how often."""

import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean
from test_parameters import PRIOR, assert_chains, assert_runs, exact, kalman, noisy
from zoo import Scalar, Y

import torch_hsmc as hsmc
from torch_hsmc.parameters import PMMH, SMC2

SHORT, LIMIT = Y[:3], 1.6


class Fragile(Scalar):
    """`Scalar`, which fails in one of several ways where r is above `LIMIT`."""

    def __init__(self, r, fault):
        super().__init__(r=r)
        self.bad, self.fault = r > LIMIT, fault
        if fault == "constructor" and self.bad.any():
            raise ValueError("r is too large")

    def transition(self, x, ctx):
        if self.fault == "state":
            x = torch.where(self.bad, math.inf, x)
        if self.fault == "factorisation":
            variance = 1 - 2.0 * (self.bad & (ctx.t == 2))
            x = x * torch.linalg.cholesky(variance[..., None, None])[..., 0, 0]
        return super().transition(x, ctx)

    def observation(self, x, ctx):
        if self.fault == "density":
            x = torch.where(self.bad & (ctx.t == 1), math.nan, x)
        return super().observation(x, ctx)


def fragile(fault):
    return lambda r: hsmc.ParticleFilter(Fragile(r, fault), 20)


def warned(run):
    with pytest.warns(hsmc.InferenceWarning, match="zero likelihood") as caught:
        result = run()
    assert len(caught) == 1 and str(caught[0].message).startswith(f"{result.num_overflows} of")
    return result


@pytest.mark.parametrize("fault", ["state", "density"])
def test_the_posterior_is_that_of_the_values_that_work(fault):
    log_z, moments = exact(lambda r: kalman(r, SHORT), high=LIMIT)
    chains = warned(lambda: PMMH(fragile(fault), PRIOR, 300)(SHORT, num_draws=30, warmup=40))
    assert_chains(chains.draws, moments, 0.06)
    sampler = SMC2(fragile(fault), PRIOR, 1000, ess_threshold=1)
    assert_runs([warned(lambda: sampler(SHORT)) for _ in range(10)], log_z, moments, 0.1)


@pytest.mark.parametrize("fault", ["constructor", "factorisation", "state", "density"])
def test_exactly_the_values_that_fail_are_dropped_and_counted(fault):
    def run(fault):
        torch.manual_seed(1)
        return SMC2(fragile(fault), PRIOR, 60, ess_threshold=0)(SHORT)

    bad, result = run(None).particles > LIMIT, warned(lambda: run(fault))
    assert torch.equal(result.log_weights.isneginf(), bad) and result.num_overflows == bad.sum()
    assert result.variance.isfinite()


@pytest.mark.parametrize("fault", ["constructor", "density"])
def test_one_chain_outlives_a_bad_start_and_bad_proposals(fault):
    sampler = PMMH(fragile(fault), dist.Uniform(1.0, 6.0), 1)
    assert warned(lambda: sampler(SHORT, num_draws=20, warmup=0)).draws.max() <= LIMIT


def test_a_prior_on_a_log_scale_beyond_the_range_of_floats():
    def build(log_scale):
        return noisy((2 * log_scale).exp() / log_scale.exp(), 20)

    prior = dist.Normal(0.0, 60.0)
    sampler = SMC2(build, prior, 12_000, ess_threshold=0)
    runs = [warned(lambda: sampler(SHORT)) for _ in range(10)]
    assert all(run.variance.isfinite() for run in runs)
    # So few particles cannot weigh a tiny noise, so only the mass at large ones is compared.
    large = [run.log_evidence + run.log_weights[run.particles > 0].logsumexp(0) for run in runs]
    log_z = exact(lambda s: kalman(s.exp(), SHORT), prior, 0.0, 20.0)[0]
    assert_mean((torch.stack(large) - log_z).exp(), 1.0, within=0.3)
    chains = warned(lambda: PMMH(build, prior, 30)(SHORT, num_draws=5, warmup=30))
    assert chains.log_likelihood.isfinite().all()


def test_a_persistence_that_rounds_to_one():
    def build(odds):
        return hsmc.ParticleFilter(hsmc.models.StochasticVolatility(odds.tanh(), 0.5), 20)

    result = warned(lambda: SMC2(build, dist.HalfNormal(5.0), 100)(Y))
    assert result.log_evidence.isfinite() and result.particles.tanh().max() < 1


@pytest.mark.parametrize("kind", [PMMH, SMC2])
@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        ("density", hsmc.NumericalError, r"step 1 .*model\.observation"),
        ("state", hsmc.NumericalError, r"step 1 .*model\.transition"),
        ("constructor", ValueError, "r is too large"),
    ],
)
def test_a_model_that_fails_at_every_value_raises_its_own_error(kind, fault, error, message):
    with pytest.raises(error, match=message):
        kind(fragile(fault), dist.Uniform(2.0, 3.0), 8)(Y)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: SMC2(noisy, PRIOR, 10**13)(Y), "num_particles=10000000000000"),
        (lambda: SMC2(lambda r: noisy(r, 10**10), PRIOR, 1000)(Y), "num_particles=10000000000"),
        (lambda: PMMH(noisy, PRIOR, 10**13)(Y), "num_chains=10000000000000"),
        (lambda: PMMH(noisy, PRIOR)(Y, num_draws=10**13), "num_draws=10000000000000"),
    ],
)
def test_sizes_beyond_memory_are_refused(call, name):
    with pytest.raises(ValueError, match=f"{name}.* memory"):
        call()


def test_counts_whose_rate_overflows():
    def build(growth):
        model = Scalar(r=growth)
        model.initial = lambda ctx: dist.Poisson(5 + 0 * growth)
        model.transition = lambda x, ctx: dist.Poisson((1 + x) * growth.exp())
        model.observation = lambda x, ctx: dist.Normal(x.log1p(), 1.0)
        return hsmc.ParticleFilter(model, 20)

    result = warned(lambda: SMC2(build, dist.Normal(0.0, 60.0), 400, ess_threshold=0)([1.5] * 3))
    assert result.log_evidence.isfinite() and result.mean < 1
