"""Densities and draws at large counts and shapes, at their parameters' edges, and beyond them."""

import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean
from scipy import stats
from torch.testing import assert_close
from zoo import model_of

import torch_hsmc as hsmc

t = torch.tensor
N, TINY = 2**24, 2.0**-30


def observing(law):
    """A model whose every particle is 0, and observes `law(0)`."""
    return model_of(lambda: dist.Delta(t(0.0)), dist.Delta, law)


def evidence(law, y):
    return hsmc.ParticleFilter(observing(law), 3)(t([y])).log_evidence


# Every number here is exact in float32.
LARGE = {
    "binomial, rare": (
        lambda x: dist.Binomial(N, 2.0**-18 + x),
        60,
        stats.binom(N, 2.0**-18).logpmf,
    ),
    "binomial, even": (
        lambda x: dist.Binomial(N, logits=x),
        N // 2 + 999,
        stats.binom(N, 0.5).logpmf,
    ),
    "binomial, below eps": (
        lambda x: dist.Binomial(2**32, TINY + x),
        5,
        stats.binom(2**32, TINY).logpmf,
    ),
    "bernoulli": (lambda x: dist.Bernoulli(TINY + x), 1, stats.bernoulli(TINY).logpmf),
    "categorical": (lambda x: dist.Categorical(t([1.0, TINY])), 1, stats.bernoulli(TINY).logpmf),
    "geometric": (lambda x: dist.Geometric(TINY + x), N, stats.geom(TINY, -1).logpmf),
    "poisson": (lambda x: dist.Poisson(8e6 + x), 8_001_000, stats.poisson(8e6).logpmf),
    "zero-inflated": (
        lambda x: dist.ZeroInflatedPoisson(8e6 + x, gate=t(0.5)),
        8_001_000,
        lambda y: stats.poisson(8e6).logpmf(y) - math.log(2),
    ),
    "negative binomial": (
        lambda x: dist.NegativeBinomial(1e6, 0.75 + x),
        3_001_000,
        stats.nbinom(1e6, 0.25).logpmf,
    ),
    "gamma-poisson": (
        lambda x: dist.GammaPoisson(N + x, N / 8),
        9,
        stats.nbinom(N, N / (N + 8)).logpmf,
    ),
    "beta-binomial": (
        lambda x: dist.BetaBinomial(4 + x, 1e6, N),
        70,
        stats.betabinom(N, 4, 1e6).logpmf,
    ),
    "multinomial": (
        lambda x: dist.Multinomial(3_000_000, logits=torch.zeros(3)),
        [1_000_500, 999_000, 1_000_500],
        stats.multinomial(3_000_000, [1 / 3] * 3).logpmf,
    ),
    "dirichlet-multinomial": (
        lambda x: dist.DirichletMultinomial(t([1e6, 2e6]), 3_000_000),
        [1_000_500, 1_999_500],
        stats.dirichlet_multinomial([1e6, 2e6], 3_000_000).logpmf,
    ),
    "gamma": (lambda x: dist.Gamma(1e7 + x, 1e7), 1 + 2**-12, stats.gamma(1e7, 0, 1e-7).logpdf),
    "inverse gamma": (
        lambda x: dist.InverseGamma(1e7 + x, 1e7),
        1 + 2**-12,
        stats.invgamma(1e7, 0, 1e7).logpdf,
    ),
    "chi-squared": (lambda x: dist.Chi2(1e7 + x), 1e7 + 900, stats.chi2(1e7).logpdf),
    "beta": (lambda x: dist.Beta(1e6 + x, 3e6), 0.25 + 2**-13, stats.beta(1e6, 3e6).logpdf),
    "dirichlet": (
        lambda x: dist.Dirichlet(t([1e6, 1e6, 2e6])),
        [0.25, 0.25 + 2**-13, 0.5 - 2**-13],
        stats.dirichlet([1e6, 1e6, 2e6]).logpdf,
    ),
    "student": (lambda x: dist.StudentT(1e8, x, 1.0), 0.5, stats.t(1e8).logpdf),
    "multivariate student": (
        lambda x: dist.MultivariateStudentT(1e8, torch.zeros(2), torch.eye(2)),
        [0.5, 1.0],
        stats.multivariate_t([0, 0], df=1e8).logpdf,
    ),
    "fisher": (lambda x: dist.FisherSnedecor(1e6 + x, 1e7), 1 + 2**-10, stats.f(1e6, 1e7).logpdf),
    "von mises": (lambda x: dist.VonMises(x, 1e7), 2**-11, stats.vonmises(1e7).logpdf),
    "wishart": (
        lambda x: dist.Wishart(t(2.0**20), torch.eye(2)),
        [[2.0**20, 900], [900, 2.0**20]],
        stats.wishart(2**20, [[1, 0], [0, 1]]).logpdf,
    ),
    "mixture": (
        lambda x: dist.MixtureSameFamily(
            dist.Categorical(t([0.5, 0.5])), dist.Poisson(t([3.0, 8e6]))
        ),
        8_001_000,
        lambda y: stats.poisson(8e6).logpmf(y) - math.log(2),
    ),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_density_keeps_its_digits_in_float32(name):
    law, y, exact = LARGE[name]
    found = evidence(law, y)
    assert found.dtype == torch.float32
    assert found.item() == pytest.approx(exact(y), abs=1e-4)


DRAWS = {
    "binomial": (lambda: dist.Binomial(2e9, 2e-8), stats.binom(2_000_000_000, 2e-8)),
    "binomial by logits": (
        lambda: dist.Binomial(1e7, logits=t(-16.0)),
        stats.binom(10**7, 1.1253516e-7),
    ),
    "negative binomial": (lambda: dist.NegativeBinomial(1e9, 4e-9), stats.poisson(4)),
    "beta": (lambda: dist.Beta(0.001, 0.003), stats.beta(0.001, 0.003)),
    "flat von mises": (lambda: dist.VonMises(1.0, 0.0), stats.uniform(-math.pi, math.tau)),
}


@pytest.mark.parametrize("name", DRAWS)
def test_draws_are_right_at_extreme_parameters(name):
    law, exact = DRAWS[name]
    x = model_of(law, lambda x: law(), lambda x: dist.Normal(x, 1.0)).simulate(1, (20_000,))[0][
        :, 0
    ]
    standard = (x.double() - exact.mean()) / exact.std()
    assert_mean(standard, 0.0, within=0.04)
    assert_mean(standard.square(), 1.0, within=0.07)


# Each has the mean m.
BY_MEAN = {
    "poisson": lambda m: dist.Poisson(m),
    "binomial": lambda m: dist.Binomial(4, m / 4),
    "binomial by logits": lambda m: dist.Binomial(4, logits=(m / 4).logit()),
    "bernoulli by logits": lambda m: dist.Bernoulli(logits=m.logit()),
    "negative binomial by logits": lambda m: dist.NegativeBinomial(10.0, logits=(m / 10).log()),
    "negative binomial by probs": lambda m: dist.NegativeBinomial(10.0, m / (m + 10)),
    "negative binomial by count": lambda m: dist.NegativeBinomial(m, 0.5),
    "gamma-poisson by rate": lambda m: dist.GammaPoisson(10.0, 10 / m),
    "gamma-poisson by shape": lambda m: dist.GammaPoisson(m, 1.0),
    "beta-binomial": lambda m: dist.BetaBinomial(m, 4 - m, 4),
    "geometric": lambda m: dist.Geometric(1 / (1 + m)),
    "zero-inflated": lambda m: dist.ZeroInflatedNegativeBinomial(
        t(10.0), logits=(m / 5).log(), gate=t(0.5)
    ),
}


@pytest.mark.parametrize("name", BY_MEAN)
def test_a_count_with_a_mean_of_zero_is_a_point_mass(name):
    law = BY_MEAN[name]
    assert evidence(law, 0).abs() < 1e-6
    with pytest.warns(hsmc.InferenceWarning, match="zero weight"):
        assert evidence(law, 1) == -math.inf
    assert observing(law).simulate(3, (50,))[1].abs().max() == 0


@pytest.mark.parametrize(
    "law",
    [
        dist.Poisson,
        BY_MEAN["binomial"],
        BY_MEAN["negative binomial by probs"],
        BY_MEAN["negative binomial by logits"],
        BY_MEAN["binomial by logits"],
        BY_MEAN["gamma-poisson by rate"],
        BY_MEAN["zero-inflated"],
        lambda m: dist.NegativeBinomial(10.0, logits=m.log() - math.log(10)),
        lambda m: dist.Normal(m, m / 2),
        lambda m: dist.StudentT(4.0, m, m),
    ],
)
def test_particles_at_an_edge_leave_the_others_their_evidence_and_gradient(law):
    mean = torch.full((200,), 1.5, requires_grad=True)
    model = model_of(lambda: dist.Bernoulli(0.5), dist.Delta, lambda x: law(mean * x))
    found = hsmc.ParticleFilter(model, 100)(t([2.0])).log_evidence
    exact = law(mean).log_prob(t(2.0)) - math.log(2)
    assert_mean((found - exact).exp(), 1.0, within=0.04)
    assert_close(*(torch.autograd.grad(value.sum(), mean) for value in (found, exact)))


# Each is invalid when b is −1, and valid when it is 1.
INVALID = {
    "normal": lambda b: dist.Normal(0.0, b),
    "laplace": lambda b: dist.Laplace(0.0, b),
    "student": lambda b: dist.StudentT(3.0, 0.0, b),
    "log-normal": lambda b: dist.LogNormal(0.0, b),
    "gamma rate": lambda b: dist.Gamma(2.0, b),
    "gamma shape": lambda b: dist.Gamma(b, 2.0),
    "beta": lambda b: dist.Beta(b, 2.0),
    "shifted beta": lambda b: dist.AffineBeta(2.0, 2.0, 0.0, b),
    "exponential": lambda b: dist.Exponential(b),
    "uniform": lambda b: dist.Uniform(0.0, b),
    "von mises": lambda b: dist.VonMises(0.0, b.sqrt()),
    "bernoulli": lambda b: dist.Bernoulli(0.9 - 0.3 * b),
    "binomial": lambda b: dist.Binomial(5, 0.9 - 0.3 * b),
    "binomial count": lambda b: dist.Binomial(3 * b, 0.5),
    "fractional count": lambda b: dist.Binomial(3.75 + b / 4, 0.5),
    "poisson": lambda b: dist.Poisson(b),
    "poisson overflow": lambda b: dist.Poisson((40 - 40 * b).exp()),
    "negative binomial": lambda b: dist.NegativeBinomial(3.0, logits=b.log()),
    "categorical": lambda b: dist.Categorical(torch.stack([b, 3 + 0 * b], -1)),
    "mixture": lambda b: dist.MixtureSameFamily(
        dist.Categorical(t([0.5, 0.5])), dist.Normal(0.0, torch.stack([b, b * b], -1))
    ),
    "vector": lambda b: dist.Laplace(0.0, torch.stack([b, b * b], -1)).to_event(1),
    "triangle": lambda b: dist.MultivariateNormal(
        torch.zeros(2), scale_tril=torch.eye(2) + (1 - b)[..., None, None] * t([[0.0, 1], [0, 0]])
    ),
    "covariance": lambda b: dist.MultivariateNormal(
        torch.zeros(2), b[..., None, None] * torch.eye(2)
    ),
}


class Spoiled(hsmc.StateSpaceModel):
    """Its law goes wrong at step `when` of series 1."""

    def __init__(self, law, when=3):
        super().__init__()
        self.law, self.when = law, when

    def initial(self, ctx):
        return self.law(torch.where((ctx.t == self.when) & t([False, True, False]), -1.0, 1.0))

    def transition(self, x, ctx):
        return self.initial(ctx)

    def observation(self, x, ctx):
        return dist.Normal(0.0, 1.0)


@pytest.mark.parametrize("name", INVALID)
def test_an_invalid_parameter_is_named_though_the_law_is_only_drawn_from(name):
    model = Spoiled(INVALID[name])
    with pytest.raises(hsmc.NumericalError, match=r"step 3 of series 1, .*model\.transition"):
        hsmc.ParticleFilter(model, 5)(torch.zeros(6))
    with pytest.raises(hsmc.NumericalError, match=r"step 3 of series 1, .*model\.transition"):
        model.simulate(6)
    with pytest.raises(hsmc.NumericalError, match=r"step 0 of series 1, .*model\.initial"):
        hsmc.ParticleFilter(Spoiled(INVALID[name], 0), 5)(torch.zeros(6))


@pytest.mark.parametrize(
    "law", [lambda x: dist.Bernoulli(1.2 + x), lambda x: dist.Binomial(3, x - 0.1)]
)
def test_a_probability_outside_its_range_is_not_clamped(law):
    with pytest.raises(hsmc.NumericalError, match=r"model\.observation"):
        evidence(law, 1)


@pytest.mark.parametrize(
    "transition",
    [lambda x: dist.Delta(x - 1), lambda x: dist.Binomial(x, 1 - 1e-7)],
    ids=["memory", "draw"],
)
def test_counts_that_float32_cannot_move_by_one_are_reported(transition):
    model = model_of(lambda: dist.Delta(t(2e7)), transition, lambda x: dist.Normal(0 * x, 1.0))
    with pytest.warns(hsmc.InferenceWarning, match="float64"):
        hsmc.ParticleFilter(model, 10)(torch.zeros(5))
    with pytest.warns(hsmc.InferenceWarning, match="float64"):
        model.simulate(5)
    assert hsmc.ParticleFilter(model.double(), 10)(torch.zeros(5)).particles.min() < 2e7


@pytest.mark.parametrize("law", [dist.Poisson, BY_MEAN["binomial"], BY_MEAN["geometric"]])
def test_counts_run_on_the_meta_device(law):
    model = model_of(lambda: law(t(1.0)), law, law).to("meta")
    y = torch.ones(3, 4, device="meta")
    assert hsmc.ParticleFilter(model, 5, validate=False)(y).mean.shape == (3, 4)


def test_a_target_that_takes_lgamma_of_large_counts_in_float32_is_warned_of():
    def evidence_of(count):
        prior = dist.Gamma(count, 1.0)
        return hsmc.importance_sample(prior, lambda x: dist.Poisson(x).log_prob(count), 100)

    with pytest.warns(hsmc.InferenceWarning, match="lgamma of large counts"):
        evidence_of(t(1e7))
    evidence_of(t(1e7).double())
    evidence_of(t(100.0))


def test_counts_given_as_float64_are_not_rounded():
    model = observing(lambda x: dist.Poisson(N + x))
    with pytest.raises(ValueError, match="would round"):
        hsmc.ParticleFilter(model, 3)(t([N + 1.0], dtype=torch.float64).numpy())
