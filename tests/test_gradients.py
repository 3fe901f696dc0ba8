"""Gradients against exact ones."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from gaussian_error import Gaussians
from torch.testing import assert_close
from zoo import SERIES, Chain, Pulled, Scalar, Y, grid_filter, persistent

import torch_hsmc as hsmc
from torch_hsmc import gradients, schedules


def scores(size, runs, y=SERIES, **options):
    """Independent estimates of d log Z / da, and the exact value."""
    model = persistent(runs)
    result = hsmc.ParticleFilter(model, size, **options)(y)
    found, exact = (
        torch.autograd.grad(r.log_evidence.sum(), model.a)[0]
        for r in (result, model.exact().kalman(y))
    )
    return found, exact[0], result.log_evidence.detach()


@pytest.mark.parametrize("threshold", [0.5, 1])
@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("gradient", ["stop-gradient", "marginal"])
def test_consistent_estimators_match_the_kalman_score(gradient, guided, threshold):
    proposal = hsmc.proposals.Optimal(persistent()) if guided else None
    found, exact, log_z = scores(
        32, 4000, gradient=gradient, proposal=proposal, ess_threshold=threshold
    )
    # Ẑ·∇log Ẑ is unbiased for ∇Z at any N.
    ratio = (log_z - persistent().exact().kalman(SERIES).log_evidence.detach()).exp()
    assert_mean(ratio * (found - exact), 0.0, within=0.4)


def test_the_marginal_estimator_is_the_steadier_on_a_long_series():
    y = persistent().simulate(60)[1]
    spreads = [scores(32, 100, y, gradient=name)[0].std() for name in ("marginal", "stop-gradient")]
    assert spreads[0] < 0.7 * spreads[1]


def test_pathwise_is_exact_without_resampling_and_biased_with_it():
    found, exact, _ = scores(3000, 100, SERIES[:4], ess_threshold=0)
    assert_mean(found, exact, within=0.2)
    found, exact, _ = scores(500, 100, ess_threshold=1)
    assert (found.mean() - exact).abs() > 10 * found.std() / 10


def test_discounting_runs_from_pathwise_to_consistent():
    runs = []
    for gradient in ("pathwise", *map(gradients.Discounted, (0, 0.5, 1))):
        torch.manual_seed(0)
        found, exact, _ = scores(2000, 150, gradient=gradient, ess_threshold=1)
        runs.append(found)
    assert_close(runs[0], runs[1])
    assert_mean(runs[3], exact, within=0.2)
    assert (runs[2].mean() - exact).abs() < 0.8 * (runs[0].mean() - exact).abs()


@pytest.mark.parametrize("gradient", ["soft", "optimal-transport"])
def test_smooth_estimators_differentiate_their_own_estimate(gradient):
    def estimate(a):
        torch.manual_seed(0)
        model = Scalar(torch.tensor(a, dtype=torch.float64))
        return model.a, hsmc.ParticleFilter(model, 20, gradient=gradient, ess_threshold=1)(
            Y
        ).log_evidence

    a, value = estimate(0.69)
    difference = (estimate(0.69 + 1e-7)[1] - estimate(0.69 - 1e-7)[1]) / 2e-7
    assert_close(torch.autograd.grad(value, a)[0], difference.detach(), atol=1e-5, rtol=0)


def test_soft_resampling_keeps_the_evidence_unbiased():
    exact = persistent().exact().kalman(SERIES).log_evidence
    assert_unbiased(scores(32, 8000, gradient="soft", ess_threshold=1)[2], exact, within=0.08)


@pytest.mark.parametrize(
    "estimator", [gradients.Kernel(), gradients.OptimalTransport(0.05, 30)], ids=repr
)
def test_blending_estimators_are_near_the_score_of_a_gaussian_model(estimator):
    found, exact, log_z = scores(64, 100, SERIES[:4], gradient=estimator, ess_threshold=1)
    ratio = (log_z - log_z.mean()).softmax(0) * 100
    assert_mean(ratio * (found - exact), 0.0, within=1.2)


@pytest.mark.not_native
def test_an_estimator_of_one_s_own():
    def inherit(population, resampler):
        ancestors = resampler(population.log_weights)
        kept, copies = population.log_weights.gather(0, ancestors), population.resample(ancestors)
        return hsmc.Population(
            copies.particles, copies.log_weights + kept - kept.detach()
        ), ancestors

    runs = []
    for gradient in (inherit, "stop-gradient"):
        torch.manual_seed(0)
        runs.append(scores(16, 4, gradient=gradient, ess_threshold=1)[0])
    assert_close(*runs)


@pytest.mark.parametrize("gradient", ["stop-gradient", "marginal"])
def test_discrete_draws_get_a_score_term(gradient):
    model, y = Chain(), torch.tensor([0, 4, 6, 1])
    log_z, pf = (
        model.enumerate(y)[1].logsumexp(0),
        hsmc.ParticleFilter(model, 32, gradient=gradient),
    )
    (exact,) = torch.autograd.grad(log_z, model.logits)
    ratios = ((pf(y.expand(100, 4)).log_evidence - log_z.detach()).exp().mean() for _ in range(30))
    assert_mean(
        torch.stack([torch.autograd.grad(r, model.logits)[0] for r in ratios]), exact, within=0.1
    )


def test_a_discrete_proposal_gets_the_gradient_of_the_bound():
    class Guess(hsmc.proposals.Proposal):
        def initial(self, y, ctx):
            return dist.Categorical(logits=logits)

    logits, model, y = torch.zeros(40_000, 3, requires_grad=True), Chain(), torch.tensor([4])
    hsmc.ParticleFilter(model, 2, proposal=Guess())(
        y.expand(40_000, 1)
    ).log_evidence.sum().backward()
    log_r = logits[0].log_softmax(0)
    log_w = model.enumerate(y)[1].detach() - log_r
    bound = ((log_r + log_r[:, None]).exp() * torch.logaddexp(log_w, log_w[:, None])).sum()
    assert_mean(logits.grad, torch.autograd.grad(bound, logits)[0][0], within=0.05)


@pytest.mark.parametrize(
    "build",
    [
        lambda model, **kw: hsmc.ParticleFilter(
            model, 16, gradient="stop-gradient", proposal=Pulled(), **kw
        ),
        lambda model, **kw: hsmc.ParticleFilter(
            model, 16, proposal=hsmc.proposals.Laplace(model, iterations=1), **kw
        ),
        lambda model, **kw: hsmc.HomotopyFilter(model, 16, schedule=schedules.Linear(1), **kw),
    ],
)
def test_checkpointing_gives_the_same_gradient_and_saves_less(build):
    runs, saved = [], []
    for checkpoint in (None, 7):
        torch.manual_seed(0)
        model, sizes = Scalar(), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, s=sizes: s.append(x.numel()) or x, lambda x: x
        ):
            result = build(model, checkpoint=checkpoint)([Y * 5, SERIES * 5], lengths=[11, 30])
        runs.append(torch.autograd.grad(result.log_evidence.sum() + result.mean.sum(), model.a))
        saved.append(sum(sizes))
    assert_close(*runs)
    assert saved[1] < saved[0] / 5


@pytest.mark.parametrize("gradient", ["marginal", "kernel", "optimal-transport"])
def test_too_many_pairs_are_refused_at_once(gradient):
    with pytest.raises(ValueError, match=r"limit.*stop-gradient"):
        hsmc.ParticleFilter(Scalar(), 100_000, gradient=gradient)(Y)


@pytest.mark.parametrize("form", ["log_likelihood", "log_target"])
def test_the_sampler_s_gradient_serves_empirical_bayes(form):
    mean, noise = torch.zeros(100, requires_grad=True), torch.full((100,), 0.3, requires_grad=True)
    prior, y = dist.Normal(mean, 2.0), torch.tensor(3.0)

    def log_density(x):
        return dist.Normal(x, noise).log_prob(y) + (
            prior.log_prob(x) if form == "log_target" else 0
        )

    result = hsmc.HomotopySampler(hsmc.TemperedPath(prior, **{form: log_density}), 2000)()
    exact = dist.Normal(mean, (4 + noise**2).sqrt()).log_prob(y)
    found, right = (
        torch.autograd.grad(z.sum(), [mean, noise]) for z in (result.log_evidence, exact)
    )
    assert_mean(torch.stack(found, 1), torch.stack(right)[:, 0], within=0.06)


def test_the_schedule_s_gradient_is_that_of_the_exact_bound():
    problem, schedule = Gaussians(1.0, 0.3, 2), schedules.Learned(4)
    h = schedule()
    expected_gain = torch.autograd.grad(problem.log_mass(h).sum(), h, create_graph=True)[0]
    (exact,) = torch.autograd.grad((h.diff() * expected_gain[:-1]).sum(), schedule.log_steps)
    sampler = hsmc.HomotopySampler(problem.path(), 4000, schedule=schedule)
    runs = [torch.autograd.grad(sampler().log_evidence, schedule.log_steps)[0] for _ in range(20)]
    assert_mean(torch.stack(runs), exact, within=0.06)


@pytest.mark.slow
def test_gradient_ascent_on_pound_dollar_reaches_the_maximum(shared_data):
    import fit_volatility

    y = np.loadtxt(shared_data("gbp-usd-1981-1985.csv"), skiprows=1)
    fitted = fit_volatility.main(shared_data("gbp-usd-1981-1985.csv"))
    best = hsmc.models.StochasticVolatility(0.9743, 0.1697, 0.6318)
    reached, most = (
        grid_filter(m, torch.tensor(y - y.mean()), -5, 5, 200)[0] for m in (fitted, best)
    )
    print(f"# {reached:.3f} against {most:.3f}")
    assert reached > most - 0.5
