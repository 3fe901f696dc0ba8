"""Awkward priors and likelihoods."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from gaussian_error import Gaussians
from test_evidence import quadrature, sample
from torch.testing import assert_close

import torch_hsmc as hsmc
from torch_hsmc import schedules


def test_each_adaptive_stage_reaches_its_target_from_a_cauchy_prior():
    def log_likelihood(x):
        return dist.Normal(x, 0.01).log_prob(torch.tensor(3.0))

    options = {"schedule": schedules.Adaptive(0.8)}
    result = sample(dist.Cauchy(0.0, 1.0), options=options, log_likelihood=log_likelihood)
    assert (result.stage_ess[result.h[:, 1:] < 1] / 500 - 0.8).abs().max() < 0.005
    assert_unbiased(result.log_evidence, -math.log(10 * math.pi), within=0.08)


def test_steps_below_a_trillionth_finish_or_stop_at_the_limit():
    problem = Gaussians(1.0, 1e-8)
    result = hsmc.HomotopySampler(problem.path(20), 300)()
    assert result.h[:, 1].max() < 1e-12
    assert_unbiased(result.log_evidence, math.log(math.sqrt(2 * math.pi) * 1e-8), within=0.3)
    with pytest.raises(hsmc.NumericalError, match="limit of 5 stages"):
        hsmc.HomotopySampler(problem.path(), 50, schedule=schedules.Adaptive(max_stages=5))()


@pytest.mark.parametrize("schedule", [None, [0, 0, 0.5, 0.5, 1]])
def test_a_likelihood_of_zero_on_most_of_the_prior(schedule):
    def log_likelihood(x):
        return torch.where(x > 1, -x, -math.inf)

    result = sample(
        dist.Normal(0.0, 1.0), options={"schedule": schedule}, log_likelihood=log_likelihood
    )
    exact = quadrature(lambda x: dist.Normal(0.0, 1.0).log_prob(x) - x, 1, 10)
    assert_unbiased(result.log_evidence, exact, within=0.08)
    assert_unbiased(result.thermodynamic, exact, within=0.08)


def test_a_uniform_prior_on_a_scale():
    def log_likelihood(scale):
        return dist.Normal(0.0, scale[..., None]).log_prob(torch.tensor([0.2, -0.4, 0.1])).sum(-1)

    options = {"schedule": schedules.Linear(8)}
    result = sample(dist.Uniform(0.0, 5.0), options=options, log_likelihood=log_likelihood)
    exact = quadrature(log_likelihood, 1e-3, 5)
    assert_unbiased(result.log_evidence, exact - math.log(5), within=0.04)
    mean = (quadrature(lambda s: log_likelihood(s) + s.log(), 1e-3, 5) - exact).exp()
    assert_mean(result.mean, mean, within=0.02)


def test_a_dirichlet_prior():
    counts, prior = torch.tensor([12.0, 3.0, 0.0]), torch.tensor([1.0, 2.0, 0.7])
    result = sample(
        dist.Dirichlet(prior), log_likelihood=lambda p: dist.Multinomial(15, p).log_prob(counts)
    )
    exact = dist.DirichletMultinomial(prior, 15).log_prob(counts)
    assert_unbiased(result.log_evidence, exact, within=0.06)
    assert_mean(result.mean, (prior + counts) / 18.7, within=0.005)


def test_a_constrained_event_of_one():
    prior = dist.Gamma(torch.tensor([2.0]), 1.0).to_event(1)
    result = sample(
        prior, log_likelihood=lambda x: dist.Poisson(x[..., 0]).log_prob(torch.tensor(9.0))
    )
    assert_unbiased(result.log_evidence, math.log(10 / 2**11), within=0.05)
    assert_mean(result.mean, 5.5, within=0.06)


def test_named_parts_that_depend_on_each_other_or_are_discrete():
    base = {
        "top": dist.Exponential(torch.ones(60)),
        "below": lambda earlier: dist.Uniform(0.0, earlier["top"]),
        "count": dist.Poisson(2.0),
        "kind": dist.Categorical(torch.tensor([0.5, 0.3, 0.2])),
        "hot": dist.OneHotCategorical(torch.tensor([0.5, 0.3, 0.2])),
    }

    def log_likelihood(x):
        return -3 * x["below"] + 0.5 * x["count"] + x["kind"] + x["hot"][..., 1]

    result = hsmc.HomotopySampler(hsmc.TemperedPath(base, log_likelihood=log_likelihood), 400)()
    factors = math.log(4) / 3 * (0.5 + 0.3 * math.e + 0.2 * math.e**2) * (0.7 + 0.3 * math.e)
    assert_unbiased(result.log_evidence, math.log(factors) + 2 * (math.exp(0.5) - 1), within=0.06)
    assert_mean(result.mean["count"], 2 * math.exp(0.5), within=0.08)


def test_collapsed_particles_and_fewer_than_the_dimension_still_move():
    for problem, size, schedule in [
        (Gaussians(1, 0.5, 20), 8, None),
        (Gaussians(10, 0.1, 4), 64, [0, 1] + [1] * 25),
    ]:
        result = hsmc.HomotopySampler(problem.path(20), size, schedule=schedule)()
        ratio = result.particles.square().mean() / problem.target**2
        assert 0.7 < ratio < 1.4 and result.acceptance[:, -1].mean() > 0.2


def test_problems_of_unequal_difficulty_share_one_shape():
    widths = torch.tensor([1.0, 0.001])
    result = hsmc.HomotopySampler(
        hsmc.TemperedPath(
            dist.Normal(torch.zeros(40, 2), 1.0), log_target=lambda x: -((x / widths) ** 2) / 2
        ),
        300,
    )()
    assert (result.h[:, 0, 1:] == 1).all() and (result.h[:, 1, 10] < 1).all()
    assert_unbiased(result.log_evidence, (math.sqrt(2 * math.pi) * widths).log(), within=0.12)


def test_chunks_bound_every_call_and_change_nothing():
    shift, sizes, results = torch.tensor(1.0, requires_grad=True), [], []

    def log_target(x):
        sizes.append(len(x))
        return -((x - shift) ** 2)

    for chunk_size in (None, 32):
        torch.manual_seed(0)
        sizes.clear()
        path = hsmc.TemperedPath(
            dist.Normal(0.0, 2.0), log_target=log_target, chunk_size=chunk_size
        )
        result = hsmc.HomotopySampler(path, 100, move="hmc", schedule=schedules.Linear(3))()
        results.append((result.log_evidence, *torch.autograd.grad(result.log_evidence, shift)))
    assert max(sizes) == 32
    assert_close(*results)


@pytest.mark.parametrize("move", ["auto", "mala"])
@pytest.mark.parametrize("detached", [False, True])
def test_a_likelihood_with_no_gradient(move, detached):
    def log_likelihood(x):
        values = (x.detach() if detached else x).cpu().numpy()
        return torch.as_tensor(-np.abs(values - 1) * 5)

    result = sample(dist.Normal(0.0, 1.0), options={"move": move}, log_likelihood=log_likelihood)
    exact = quadrature(lambda x: dist.Normal(0.0, 1.0).log_prob(x) + log_likelihood(x), -6, 6)
    assert_unbiased(result.log_evidence, exact, within=0.05)


def test_gradient_moves_are_the_same_in_every_grad_mode():
    results = []
    for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode):
        torch.manual_seed(0)
        with mode():
            data = torch.randn(5)
            path = hsmc.TemperedPath(
                dist.Normal(0.0, 2.0),
                log_likelihood=lambda x, y=data: -(x[:, None] * y - 1).square().sum(-1),
            )
            results.append(hsmc.HomotopySampler(path, 50, move="hmc")().particles)
    assert_close(results[0], results[1])
    assert_close(results[0], results[2])


def test_faults_are_named():
    base = dist.Normal(torch.zeros(2), 1.0)

    def run(log_target, **options):
        return hsmc.HomotopySampler(hsmc.TemperedPath(base, log_target=log_target), 20, **options)()

    with pytest.raises(hsmc.NumericalError, match="stage 0 of series 1, log_target"):
        run(lambda x: x * torch.tensor([1.0, math.nan]))
    with pytest.warns(hsmc.InferenceWarning, match="series 1"):
        result = run(lambda x: torch.tensor([0.0, -math.inf]) - x**2)
    assert result.log_evidence[0].isfinite() and result.log_evidence[1] == -math.inf
    with pytest.raises(ValueError, match=r"\(20,\).*\(20, 2\).*to_event"):
        run(lambda x: x.sum(-1))
    with pytest.raises(ValueError, match="exactly one"):
        hsmc.TemperedPath(base)
    with pytest.raises(ValueError, match="multiple"):
        run(torch.neg, chain_length=3)
    with pytest.raises(TypeError, match=r"schedules\.Function"):
        run(torch.neg, schedule=torch.square)


def test_a_pyro_model_with_plates_a_simplex_a_product_and_a_moving_bound():
    design, y, counts = torch.randn(6, 2), torch.randn(6), torch.tensor([3.0, 1.0])

    def model(y):
        with pyro.plate("weights", 2):
            w = pyro.sample("w", dist.Normal(0.0, 1.0))
        pyro.sample(
            "counts",
            dist.Multinomial(4, pyro.sample("p", dist.Dirichlet(torch.ones(2)))),
            obs=counts,
        )
        below = pyro.sample("below", dist.Uniform(0.0, pyro.sample("top", dist.Exponential(1.0))))
        pyro.factor("pull", -3 * pyro.deterministic("same", below))
        with pyro.plate("data", 6):
            pyro.sample("y", dist.Normal(design @ w, 1.0), obs=y)

    exact = dist.MultivariateNormal(torch.zeros(6), design @ design.T + torch.eye(6)).log_prob(y)
    result = hsmc.HomotopySampler(hsmc.TemperedPath.from_pyro(model, y), 2000)()
    gap = result.log_evidence - exact - math.log(math.log(4) / 3 / 5)
    assert gap.abs() < 4.5 * result.standard_error < 0.25
    assert set(result.particles) == {"w", "p", "top", "below"}
    with pytest.raises(ValueError, match="obs="):
        hsmc.TemperedPath.from_pyro(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)))


@pytest.mark.slow
def test_the_compiled_sampler():
    problem = Gaussians(3.0, 0.3, 2)
    sampler = hsmc.HomotopySampler(problem.path(100), 200, move=hsmc.moves.MALA(1), compile=True)
    assert_unbiased(sampler().log_evidence, problem.log_mass(torch.tensor(1.0)), within=0.1)


def test_unadjusted_moves_beside_a_region_of_zero_likelihood():
    options = {"schedule": schedules.Linear(4), "move": hsmc.moves.Unadjusted(0.8)}
    result = sample(
        dist.Normal(0.0, 1.0),
        options=options,
        log_likelihood=lambda x: torch.where(x > 0, 0 * x, -math.inf),
    )
    assert_unbiased(result.log_evidence.detach(), math.log(0.5), within=0.04)
