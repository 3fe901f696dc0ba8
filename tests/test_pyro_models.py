"""The evidence of Pyro models with moving bounds, masks, scales and parameters."""

import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import integrate, stats
from torch import tensor

import torch_hsmc as hsmc


def run(model, size=2000, **options):
    return hsmc.HomotopySampler(hsmc.TemperedPath.from_pyro(model), size, **options)()


def assert_evidence(model, exact, size=2000, **options):
    result = run(model, size, **options)
    assert (result.log_evidence - exact).abs() < 4.5 * result.standard_error < 0.4
    return result


def observe(x, y, noise=0.5):
    pyro.sample("y", dist.Normal(x, noise), obs=tensor(y))


def jointly_normal(y, shared, own):
    y = tensor(y)
    return dist.MultivariateNormal(0 * y, shared + own * torch.eye(len(y))).log_prob(y)


BOUNDED = {
    "uniform": (lambda k: dist.Uniform(0.0, 1 + 4 * k), lambda k: stats.uniform(0, 1 + 4 * k)),
    "pareto": (lambda k: dist.Pareto(5 - 3 * k, 2.0), lambda k: stats.pareto(2, scale=5 - 3 * k)),
    "shifted": (
        lambda k: dist.TransformedDistribution(
            dist.Exponential(1.0), dist.transforms.AffineTransform(5 - 3 * k, 1.0)
        ),
        lambda k: stats.expon(5 - 3 * k),
    ),
    "count": (lambda k: dist.Binomial(1 + 5 * k, 0.5), lambda k: stats.binom(1 + 5 * k, 0.5)),
}


@pytest.mark.parametrize(("law", "reference"), BOUNDED.values(), ids=BOUNDED)
def test_a_bound_that_seldom_moves(law, reference):
    def model():
        observe(pyro.sample("x", law(pyro.sample("k", dist.Bernoulli(0.05)))), 3.0)

    def given(k):
        prior, likelihood = reference(k), stats.norm(3, 0.5).pdf
        if hasattr(prior, "pmf"):
            return prior.pmf(range(7)) @ likelihood(range(7))
        low, high = prior.support()
        return integrate.quad(lambda x: prior.pdf(x) * likelihood(x), low, min(high, 9))[0]

    total = 0.95 * given(0) + 0.05 * given(1)
    result = assert_evidence(model, math.log(total), 5000, max_rounds=1)
    assert result.mean["k"].item() == pytest.approx(0.05 * given(1) / total, abs=0.04)
    assert len(result.particles["x"].unique()) > (3 if hasattr(reference(0), "pmf") else 1000)


@pytest.mark.parametrize("form", ["handler", "method", "event", "obs_mask"])
def test_padding_is_integrated_out(form):
    y, seen = tensor([1.0, 2, 0.5, math.nan, math.nan]), torch.arange(5) < 3

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 3.0))
        prior = dist.Normal(mean, 1.0).expand([5])
        if form == "event":
            z = pyro.sample("z", prior.mask(seen).to_event(1))
            return pyro.sample("y", dist.Normal(z, 0.5).mask(seen).to_event(1), obs=y)
        with pyro.plate("data", 5), poutine.mask(mask=seen if form == "handler" else True):
            if form == "obs_mask":
                return pyro.sample("y", dist.Normal(mean, 1.25**0.5), obs=y, obs_mask=seen)
            mask = seen if form == "method" else True
            z = pyro.sample("z", prior.mask(mask))
            return pyro.sample("y", dist.Normal(z, 0.5).mask(mask), obs=y)

    assert_evidence(model, jointly_normal([1.0, 2, 0.5], 9, 1.25))


def test_a_mask_that_is_itself_latent():
    def model():
        k = pyro.sample("k", dist.Bernoulli(0.3))
        observe(k * pyro.sample("slope", dist.Normal(0.0, 2.0).mask(k == 1)), 1.2)

    exact = 0.7 * stats.norm(0, 0.5).pdf(1.2) + 0.3 * stats.norm(0, 4.25**0.5).pdf(1.2)
    assert_evidence(model, math.log(exact))


@pytest.mark.parametrize("scale", [0.4, 3.0])
def test_a_scaled_site_is_a_power_of_its_density(scale):
    def model():
        with poutine.scale(scale=scale):
            observe(pyro.sample("x", dist.Gamma(3.0, 1.0)), 4.0)

    def joint(x):
        return (stats.gamma(3).pdf(x) * stats.norm(x, 0.5).pdf(4)) ** scale

    assert_evidence(model, math.log(integrate.quad(joint, 0, 12)[0]))


def test_computed_sites_follow_the_moved_ones():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.deterministic("unused", x.log())
        observe(pyro.sample("twice", dist.Delta(2 * x, log_density=tensor(0.5))), 3.0)

    result = assert_evidence(model, stats.norm(0, 4.25**0.5).logpdf(3) + 0.5)
    assert torch.equal(result.particles["twice"], 2 * result.particles["x"])
    assert len(result.particles["x"].unique()) > 1000


def test_the_gradient_in_a_pyro_param():
    def model():
        spread = pyro.param("spread", 1 + 0 * torch.rand(()), dist.constraints.positive)
        observe(pyro.sample("x", dist.Normal(0.0, spread)), 2.0)

    with pyro.get_param_store().scope():
        result = assert_evidence(model, stats.norm(0, 1.25**0.5).logpdf(2))
        (slope,) = torch.autograd.grad(result.log_evidence, pyro.param("spread").unconstrained())
    # The score x² − 1 has a standard deviation of 1.5 under the posterior.
    assert slope.item() == pytest.approx(4 / 1.25**2 - 1 / 1.25, abs=4.5 * 1.5 / 1000**0.5)


def normal(name="x"):
    return pyro.sample(name, dist.Normal(0.0, 1.0))


TURNS = itertools.count()


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda: pyro.sample("x", dist.Normal(0.0, 1.0).mask(False)), "'x' is masked"),
        (
            lambda: pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ())),
            "'x' is an ImproperUniform",
        ),
        (lambda: normal("rare") if normal() > 9 else 0.0, "branches on a latent"),
        (lambda: normal().item(), "branches on a latent"),
        (lambda: normal() + (normal("odd") if next(TURNS) % 2 else 0), r"\['odd'\] exist in only"),
        (lambda: normal() + torch.randn(()), r"outside pyro\.sample"),
        (lambda: normal() + normal(), "two sites named 'x'"),
    ],
)
def test_models_with_no_evidence_are_refused(mean, message):
    with pytest.raises(ValueError, match=message):
        run(lambda: observe(mean(), 1.0), 50)


def test_a_correlation_matrix():
    def model():
        root = pyro.sample("root", dist.LKJCholesky(2, 1.0))
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), scale_tril=root), obs=tensor(y))

    def likelihood(rho):
        return stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).pdf(y)

    y = [1.5, 1.9]
    assert_evidence(model, math.log(integrate.quad(likelihood, -1, 1)[0] / 2), 500)


def test_a_precision_matrix():
    def model():
        precision = pyro.sample("precision", dist.Wishart(tensor(5.0), torch.eye(2)))
        law = dist.MultivariateNormal(torch.zeros(2), precision_matrix=precision)
        pyro.sample("y", law, obs=tensor([1.0, -0.5]))

    exact = stats.multivariate_t([0, 0], [[0.25, 0], [0, 0.25]], df=4).logpdf([1.0, -0.5])
    assert_evidence(model, exact, 500)
