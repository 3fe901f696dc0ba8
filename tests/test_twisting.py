"""Twisted and controlled proposals, against Kalman and against quadrature."""

import contextlib
import copy
import json
import math

import accelerators
import numpy as np
import pyro.distributions as dist
import pytest
import torch
import twisting_chorales
import twisting_clock
from checks import assert_mean, assert_unbiased
from torch.testing import assert_close
from zoo import Chain, Driven, Parts, Scalar, Y, grid_filter, joint_gaussian, model_of, vector_model

import torch_hsmc as hsmc
from torch_hsmc.proposals import Controlled, Twisted
from torch_hsmc.proposals.twisting.approximation import approximate

NAN = math.nan


def opened(model, shake=0.0, **options):
    """A twist whose gate is open, as after training, with any error in its network."""
    proposal = Twisted(model, **options)
    with torch.no_grad():
        for parameter in proposal.parameters():
            if not torch.nn.parameter.is_lazy(parameter):
                parameter += shake * torch.randn_like(parameter)
        proposal.gate.fill_(0.3)
    return proposal


@torch.no_grad()
def replicates(model, proposal, y, runs=200, size=16, **options):
    pf = hsmc.ParticleFilter(model, size, proposal=proposal, **options)
    return pf(y.expand(runs, *y.shape)).log_evidence


def train(pf, batches, lr=3e-3, **options):
    module = hsmc.training.FilterModule(pf, lr, **options)
    optimiser = module.configure_optimizers()
    for batch in batches:
        optimiser.zero_grad()
        module.training_step(batch).backward()
        optimiser.step()


def counts():
    return model_of(
        lambda: dist.Normal(1.0, 1.0),
        lambda x: dist.Normal(0.1 + 0.9 * x, 0.4),
        lambda x: dist.Poisson(x.exp()),
    )


class Seasonal(hsmc.StateSpaceModel):
    """It reads the time in Python, so its steps cannot be evaluated at once."""

    def initial(self, ctx):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dist.Normal(x.tanh() + math.cos(int(ctx.t)), 0.3 + 0.1 * x.sigmoid())

    def observation(self, x, ctx):
        return dist.Normal(x, 0.3)


# A model, its data, and the range of its state.
ON_A_GRID = {
    "counts": (counts(), [2.0, 7.0, NAN, 12.0, 3.0, 0.0, 1.0, 4.0], (-6, 7)),
    "positive": (
        model_of(
            lambda: dist.Gamma(4.0, 1.0),
            lambda x: dist.Gamma(10.0, 10 / (1 + 0.8 * x)),
            lambda x: dist.Poisson(3 * x),
        ),
        [9.0, 20.0, NAN, 25.0, 11.0, 8.0],
        (0.01, 25),
    ),
    "bounded": (
        model_of(
            lambda: dist.Beta(2.0, 2.0),
            lambda x: dist.Beta(2 + 20 * x, 2 + 20 * (1 - x)),
            lambda x: dist.Binomial(30, x),
        ),
        [20.0, 25.0, NAN, 14.0, 9.0, 12.0],
        (0.001, 0.999),
    ),
    "jump": (
        model_of(
            lambda: dist.Normal(0.0, 1.0),
            lambda x: dist.StudentT(3.0, 0.9 * x, 0.5),
            lambda x: dist.Normal(x, 0.5),
        ),
        [0.3, -0.4, 0.1, 7.0, 6.1, 5.9],
        (-8, 14),
    ),
    "seasonal": (Seasonal(), [0.5, 1.6, NAN, -1.5, -1.2, 0.1], (-6, 6)),
}


@pytest.mark.parametrize("name", ON_A_GRID)
def test_both_are_unbiased_and_steadier_than_the_bootstrap(name):
    model, y, ends = ON_A_GRID[name]
    y = torch.tensor(y)
    exact, plain = grid_filter(model, y, *ends)[0], replicates(model, None, y).var()
    fitted = replicates(model, Controlled(model).fit(y), y, 500)
    assert_unbiased(fitted, exact, within=0.05)
    assert fitted.var() < plain / 10
    # Resampling at every step, by a look-ahead that is somewhat wrong.
    assert_unbiased(replicates(model, opened(model, 0.2), y, 5000, ess_threshold=1), exact)


@pytest.mark.parametrize("rounds", [0, 15])
def test_a_wrong_twist_is_unbiased_against_kalman_and_keeps_the_filtered_moments(rounds, no_grad):
    model = vector_model()
    y = model.simulate(6)[1]
    y[2, 0] = y[4] = NAN
    exact, proposal = model.kalman(y), opened(model, 0.05, rounds=rounds)
    proposal.gate.fill_(0.08)
    result = hsmc.ParticleFilter(model, 256, proposal=proposal)(y.expand(200, -1, -1))
    assert_unbiased(result.log_evidence, exact.log_evidence)
    # Weighted by Ẑ up to each step, a filtered mean is unbiased too.
    ratio = (result.log_factors.cumsum(-1) - exact.log_factors.cumsum(-1)).exp().unsqueeze(-1)
    assert_mean(ratio * (result.mean - exact.mean), 0.0, within=0.05)
    square = result.variance + (result.mean - exact.mean).square()
    assert_mean(ratio * (square - exact.variance), 0.0, within=0.06)


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize("size", [2, 5])
def test_a_linear_gaussian_model_has_no_variance(size, threshold):
    model = vector_model(size, 2, noise=0.1)
    y = model.simulate(11)[1]
    y[0] = y[3, 1] = y[10] = NAN
    found = replicates(model, Controlled(model).fit(y), y, 5, 3, ess_threshold=threshold)
    assert_close(found, joint_gaussian(model, y)[0].expand(5), atol=2e-3, rtol=0)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_any_scale_a_vague_start_and_data_far_from_it(scale):
    numbers = (1.0, scale**2, 1.0, (0.5 * scale) ** 2, 0.0, (1e3 * scale) ** 2)
    model = hsmc.models.LinearGaussian(*numbers, scalar=True)
    y = scale * (500 + torch.tensor(Y))
    for proposal in (Controlled(model).fit(y), opened(model)):
        found = replicates(model, proposal, y, 5, 4)
        assert_close(found, model.kalman(y).log_evidence.expand(5), atol=0.02, rtol=0)


def test_parts_that_depend_on_each_other_memory_and_logs_have_no_variance():
    y, noise = torch.tensor(Y), dist.Normal(0.0, 1.0)
    moving = model_of(
        lambda: {"v": noise, "p": noise},
        lambda x: {"v": dist.Normal(x["v"], 0.3), "p": lambda new: dist.Delta(x["p"] + new["v"])},
        lambda x: dist.Normal(x["p"], 0.5),
    )
    same = hsmc.models.LinearGaussian(
        [[1, 0], [1, 1]], [[0.09, 0.09], [0.09, 0.09]], [[0, 1]], [[0.25]], [0, 0], torch.eye(2)
    )
    logs = model_of(
        lambda: dist.LogNormal(0.5, 1.3),
        lambda x: dist.LogNormal(0.69 * x.log(), 1.12),
        lambda x: dist.Normal(0.89 * x.log(), 0.78),
    )
    for model, exact in [
        (Parts(), Parts().exact().kalman(y[:, None])),
        (moving, same.kalman(y[:, None])),
        (logs, Scalar().exact().kalman(y)),
    ]:
        found = replicates(model, Controlled(model).fit(y), y, 5, 4)
        assert_close(found, exact.log_evidence.detach().expand(5), atol=2e-3, rtol=0)


def test_covariates_ragged_series_and_a_batch_of_models(no_grad):
    model, inputs = Driven(torch.tensor([[0.3], [0.9]])), 5 * torch.randn(3, 7, 2)
    y, lengths = torch.randn(3, 7), torch.tensor([7, 1, 4])
    exact = model.exact().kalman(y, lengths).log_evidence
    y = y + inputs[..., 0] - 2 * inputs[..., 1]
    y[2, 4:] = inputs[2, 4:] = 1e30
    for proposal in (Controlled(model).fit(y, inputs, lengths), opened(model)):
        found = hsmc.ParticleFilter(model, 4, proposal=proposal)(y, inputs, lengths)
        assert_close(found.log_evidence, exact, atol=0.02, rtol=0)


def test_padding_does_not_reach_the_network(no_grad):
    model, y = counts(), torch.tensor([[2.0, 5.0, 1.0, 0.0, 0.0], [1.0, 0.0, 3.0, 9.0, 4.0]])
    for rounds in (0, 2):
        proposal = opened(model, 0.2, rounds=rounds)
        pf = hsmc.ParticleFilter(model, 4, proposal=proposal)
        both, alone = pf.prepare(y, lengths=[3, 5]), pf.prepare(y[0, :3])
        pairs = zip(
            proposal.twists(model, both)[:3], proposal.twists(model, alone)[:3], strict=True
        )
        for padded, own in pairs:
            assert_close(padded[:3, 0], own)


def test_regimes_angles_and_a_known_start_are_left_to_the_model():
    """Neither the regime nor the angle bears on y, so Kalman has the answer."""
    model = model_of(
        lambda: {"r": dist.Bernoulli(0.5), "a": dist.VonMises(0.0, 1.0), "x": dist.Delta(one)},
        lambda x: {
            "r": dist.Bernoulli(0.1 + 0.8 * x["r"]),
            "a": dist.VonMises(x["a"], 4.0),
            "x": lambda new: dist.Normal(0.69 * x["x"] + 0 * new["r"], 1.12),
        },
        lambda x: dist.Normal(0.89 * x["x"], 0.78),
    )
    one, y = torch.ones(()), torch.tensor(Y)
    exact = Scalar(m0=1.0, s0=0.0).exact().kalman(y).log_evidence.detach()
    assert_close(replicates(model, opened(model), y, 5, 4), exact.expand(5), atol=0.02, rtol=0)


def test_a_regression_that_is_not_concave_is_safe():
    model = model_of(
        lambda: dist.Normal(0.0, 1.0),
        lambda x: dist.Normal(0.9 * x, 0.5),
        lambda x: dist.Cauchy(x, 0.3),
    )
    y = torch.tensor([0.2, -0.3, 6.0, 0.4, 1.0, -40.0, 0.8])
    found = replicates(model, Controlled(model).fit(y), y, 500)
    assert_unbiased(found, grid_filter(model, y, -8, 10)[0])
    assert found.std() < replicates(model, None, y).std()


def test_an_observation_with_two_explanations_is_safe():
    model = model_of(
        lambda: dist.Normal(0.3, 1.0),
        lambda x: dist.Normal(0.8 * x, 1.0),
        lambda x: dist.Normal(x * x, 0.7),
    )
    y = torch.tensor([3.0, 4.5, 0.2, 2.5, 5.0, 3.0])
    exact, plain = grid_filter(model, y, -8, 8)[0], replicates(model, None, y, 500, 64)
    for make in (lambda: Controlled(model, trial_particles=0).fit(y), lambda: opened(model)):
        with pytest.warns(hsmc.InferenceWarning, match="No Gaussian twist"):
            found = replicates(model, make(), y, 500, 64)
        assert_unbiased(found, exact, within=0.15)
        assert found.std() < 1.25 * plain.std()


def test_a_series_with_no_twist_draws_from_the_model_itself(no_grad, monkeypatch):
    model = model_of(
        lambda: dist.Normal(0.3, 1.0),
        lambda x: dist.StudentT(3.0, 0.8 * x, 1.0),
        lambda x: dist.Normal(x * x, 0.7),
    )
    y, found = torch.tensor([3.0, 4.5, 0.2, 12.5, 5.0, 3.0]), []
    twisted = opened(model, 0.2)
    # The fit draws noise of its own, so it comes before the seed.
    twist = twisted.twists(model, hsmc.ParticleFilter(model, 16).prepare(y))
    monkeypatch.setattr(twisted, "twists", lambda *_: twist)
    for proposal in (None, twisted):
        pf = hsmc.ParticleFilter(model, 16, proposal=proposal, validate=False)
        pf(y)
        torch.manual_seed(0)
        found.append(pf(y).log_factors)
    assert_close(*found, atol=1e-3, rtol=1e-3)
    with pytest.warns(hsmc.InferenceWarning, match="No Gaussian twist"):
        Controlled(model).fit(y)


@pytest.mark.parametrize("noise", [dist.Laplace, dist.Gumbel])
def test_a_log_density_with_straight_sides_does_not_carry_the_fit_away(noise):
    model = model_of(
        lambda: dist.Normal(0.0, 1.0), lambda x: dist.Laplace(0.9 * x, 0.4), lambda x: noise(x, 0.2)
    )
    y = model.simulate(20, (48,))[1]
    plain, found = (replicates(model, proposal, y, 24, 32) for proposal in (None, opened(model)))
    assert (found.var(0) / plain.var(0)).median() < 1 / 5
    assert (found.median(0).values > plain.amin(0)).all()


def test_a_regime_does_not_pass_for_a_slope_of_the_transition():
    model = model_of(
        lambda: {"r": dist.Bernoulli(0.5), "x": dist.Normal(0.0, 1.0)},
        lambda x: {"r": dist.Bernoulli(0.5), "x": dist.Normal(0.7 * x["x"] + 2 * x["r"], 0.4)},
        lambda x: dist.Normal(x["x"], 0.3),
    )
    series = hsmc.ParticleFilter(model, 2).prepare(torch.randn(8, 3))
    slopes = approximate(model, series, Twisted(model).space, 1).kernels.matrix[1:]
    assert_close(slopes, torch.full_like(slopes, 0.7), atol=1e-4, rtol=0)


def radar(x):
    polar = torch.stack([x.norm(dim=-1), x[..., 1].atan2(x[..., 0])], -1)
    return dist.Normal(polar, torch.tensor([1.0, 0.1])).to_event(1)


def test_an_explanation_that_is_poor_or_out_of_reach_costs_nothing():
    passing = model_of(
        lambda: dist.Normal(torch.tensor([-100.0, 30.0]), 3.0).to_event(1),
        lambda x: dist.Normal(x + torch.tensor([20.0, 0.0]), 2.0).to_event(1),
        radar,
    )
    turning = PERIODIC["turning"][0]
    swinging = model_of(  # sin x is the same on either side of π / 2, but the dynamics are not.
        lambda: dist.Normal(1.5, 0.5),
        lambda x: dist.Normal(0.8 * x, 0.05),
        lambda x: dist.Normal(x.sin(), 0.05),
    )
    data = [model.simulate(11)[1] for model in (passing, turning)]
    data.append((2.3 * 0.8 ** torch.arange(11)).sin())
    for model, y in zip((passing, turning, swinging), data, strict=True):
        assert replicates(model, opened(model), y).var() < replicates(model, None, y).var() / 30


def drifting(drift, scale, observation):
    return model_of(
        lambda: dist.Normal(0.0, 0.5), lambda x: dist.Normal(x + drift, scale), observation
    )


def bearing(x):
    return dist.VonMises(x, 10.0)


def exact_evidence(model, y, low, high):
    """log p(y) of each series ``(B, T)`` of a model that does not read the time, by quadrature."""
    grid, ctx = torch.arange(low, high, 0.08, dtype=torch.float64), hsmc.Context(torch.tensor(0))
    moves = 0.08 * model.transition(grid[:, None], ctx).log_prob(grid).exp()
    mass, total = 0.08 * model.initial(ctx).log_prob(grid).exp(), 0.0
    for values in y.double().T:
        mass = mass * model.observation(grid, ctx).log_prob(values[:, None]).exp()
        total, mass = total + mass.sum(-1).log(), mass / mass.sum(-1, keepdim=True) @ moves
    return total


# A model, the length of its series, and the range of its state.
PERIODIC = {
    "turning": (drifting(0.5, 0.3, bearing), 40, (-4, 32)),
    "diffusing": (drifting(0.0, 0.4, bearing), 60, (-18, 18)),
    "a turn a step": (drifting(6.0, 0.3, bearing), 6, (-4, 36)),
    "sine": (drifting(0.5, 0.15, lambda x: dist.Normal(x.sin(), 0.2)), 30, (-4, 21)),
}


@pytest.mark.parametrize("name", PERIODIC)
def test_a_periodic_observation_does_not_lose_count_of_the_turns(name):
    """A path that slips by one turn is tens of nats lower, and its log Ẑ is as steady."""
    model, steps, ends = PERIODIC[name]
    y = model.simulate(steps, (24,))[1]
    exact = exact_evidence(model, y, *ends)
    for proposal in (opened(model), Controlled(model, trial_particles=0).fit(y)):
        gaps = replicates(model, proposal, y, 8) - exact
        assert gaps.mean(0).abs().max() < 2
        assert gaps.square().mean(0).sqrt().median() < 0.2


def test_a_wrong_path_that_fits_well_is_not_trusted():
    """sin x nearly fits a state that stays near 0, and no regression there curves upward."""
    model, steps, ends = PERIODIC["sine"]
    data = model.simulate(steps, (3,))[1]
    # One at a time, since a doubt about any series of a batch brings trials for all of them.
    for y, exact in zip(data, exact_evidence(model, data, *ends), strict=True):
        assert (replicates(model, Controlled(model).fit(y), y, 8).mean() - exact).abs() < 2


def test_ragged_series_keep_count_of_their_turns(no_grad):
    model, steps, ends = PERIODIC["turning"]
    y, lengths = model.simulate(steps, (3,))[1], [steps, 25, 1]
    exact = torch.cat([exact_evidence(model, y[k, None, :n], *ends) for k, n in enumerate(lengths)])
    found = hsmc.ParticleFilter(model, 64, proposal=opened(model))(y, lengths=lengths)
    assert_close(found.log_evidence.double(), exact, atol=0.2, rtol=0)


def test_a_path_that_defies_the_dynamics_is_dropped_only_if_it_could_have_slipped():
    y = 3.0 * (torch.arange(12) > 5)
    with pytest.warns(hsmc.InferenceWarning, match="No Gaussian twist"):
        model = drifting(0.0, 0.2, lambda x: dist.VonMises(x, 100.0))
        replicates(model, opened(model), y, 1)
    model = drifting(0.0, 0.2, lambda x: dist.Normal(x, 0.1))
    exact = exact_evidence(model, y[None], -4, 7).float()
    assert_close(replicates(model, opened(model), y, 3), exact.expand(3), atol=0.05, rtol=0)


def test_a_fit_with_one_mode_runs_no_filter():
    models = (vector_model(), hsmc.models.StochasticVolatility(), ON_A_GRID["jump"][0], counts())
    for model in models:
        proposal, y = Twisted(model), model.simulate(50, (8,))[1]
        series, before = hsmc.ParticleFilter(model, 2).prepare(y), torch.get_rng_state()
        approximate(model, series, proposal.space, 15)
        assert torch.get_rng_state().equal(before)


def test_trials_turn_down_a_twist_that_has_lost_a_mode():
    model = model_of(
        lambda: dist.Normal(0.0, 1.0),
        lambda x: dist.Normal(2 * (3 * x).tanh(), 0.3),
        lambda x: dist.Normal(x, 2.0),
    )
    y = torch.tensor([1.5, 1.0, -1.0, 0.5, -1.0, -0.5, 0.4, 0.0])  # Either well will do.
    exact = grid_filter(model, y, -6, 6)[0]
    untried = Controlled(model, trial_particles=0).fit(y)
    with pytest.warns(hsmc.InferenceWarning, match="No Gaussian twist"):
        tried = Controlled(model).fit(y)
    assert replicates(model, untried, y, 200, 64).median() < exact - 0.2
    assert_unbiased(replicates(model, tried, y, 200, 64), exact)


def test_the_pound_and_the_dollar(shared_data):
    y = torch.tensor(np.loadtxt(shared_data("gbp-usd-1981-1985.csv"), skiprows=1)).float()
    model, y = hsmc.models.StochasticVolatility(0.9731, 0.1726, 0.6338), y - y.mean()
    found = replicates(model, Controlled(model).fit(y), y, 100, 128, compile="native")
    assert_unbiased(found, -918.658477, within=0.05)
    assert found.var() < replicates(model, None, y, 100, 128, compile="native").var() / 100


@pytest.mark.parametrize(
    "model", [vector_model(), ON_A_GRID["positive"][0]], ids=["vector", "gamma"]
)
def test_the_native_engine_runs_the_twist_and_its_look_ahead(model):
    y = model.simulate(8)[1]
    y[3] = NAN
    linear = isinstance(model, hsmc.models.LinearGaussian)
    exact = model.kalman(y).log_evidence if linear else grid_filter(model, y, 0.01, 30)[0]
    found = replicates(model, opened(model), y, 500, ess_threshold=1, compile="native")
    assert_unbiased(found, exact, within=0.03)


def test_training_starts_at_the_bootstrap_and_serves_longer_series():
    model = hsmc.models.StochasticVolatility()
    y, pf = model.simulate(50)[1], hsmc.ParticleFilter(model, 8, proposal=Twisted(model))
    plain = replicates(model, None, y).std()
    assert 0.75 < replicates(model, pf.proposal, y).std() / plain < 1.33
    train(pf, model.simulate(6, (25, 16))[1], lr=0.01, learn="proposal")
    assert replicates(model, pf.proposal, y).var() < plain**2 / 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "gain"), [(vector_model(), 100), (hsmc.models.StochasticVolatility(), 10)]
)
def test_the_gain_after_400_steps(model, gain):
    pf = hsmc.ParticleFilter(model, 8, proposal=Twisted(model))
    train(pf, model.simulate(20, (400, 32))[1], learn="proposal")
    for y in model.simulate(100, (3,))[1]:
        assert replicates(model, pf.proposal, y).var() < replicates(model, None, y).var() / gain


@pytest.mark.parametrize("gradient", ["pathwise", "stop-gradient", "paris"])
def test_the_score_of_a_model(gradient):
    y, model, one = torch.tensor(Y), Scalar(torch.full((300,), 0.69)), Scalar()
    one.exact().kalman(y).log_evidence.backward()
    proposal = Controlled(one).fit(y) if gradient == "paris" else opened(model)
    pf = hsmc.ParticleFilter(model, 64, proposal=proposal, gradient=gradient)
    pf(y).log_evidence.sum().backward()
    assert_mean(model.a.grad, one.a.grad, within=0.1)


@pytest.mark.parametrize("rounds", [0, 15])
def test_the_training_gradient_does_not_reach_the_data(rounds):
    model, y, inputs = Driven(), torch.randn(5).requires_grad_(), torch.randn(5, 2).requires_grad_()
    pf = hsmc.ParticleFilter(model, 4, proposal=opened(model, rounds=rounds))
    twist = pf.bind(pf.prepare(y, inputs), pf.start()).rows.features
    sum(leaf.sum() for leaf in twist[:3]).backward()
    assert y.grad is None and inputs.grad is None


def test_the_errors_of_means_are_doubted_and_that_of_the_evidence_is_right(no_grad):
    model = hsmc.models.StochasticVolatility()
    y = model.simulate(30)[1]
    pf = hsmc.ParticleFilter(model, 64, proposal=Controlled(model).fit(y))
    with pytest.warns(hsmc.InferenceWarning, match="twisted filter's means"):
        pf(y, errors=True)
    result = pf(y.expand(300, -1), errors=True, moments=False)
    assert 0.75 < result.standard_error.square().mean().sqrt() / result.log_evidence.std() < 1.33


def test_ancestral_paths_are_independent_draws_of_the_smoother(no_grad):
    model = Scalar(0.9, q=0.4).exact()
    y = model.simulate(40)[1]
    result = hsmc.ParticleFilter(model, 1000, proposal=Controlled(model).fit(y))(y, history=True)
    paths = hsmc.smooth(model, result, 200, method="ancestral")
    assert_mean(paths, model.kalman(y, smooth=True).mean, within=0.2)
    assert len(paths[:, 0].unique()) > 160


def test_pmmh_with_two_particles():
    def build(a):
        model = Scalar(a)
        return hsmc.ParticleFilter(model, 2, proposal=Controlled(model).fit(y))

    y, grid = torch.tensor(Y), torch.linspace(-0.995, 0.995, 200)
    exact = Scalar(grid).exact().kalman(y).log_evidence.softmax(0) @ grid
    sampler = hsmc.parameters.PMMH(build, dist.Uniform(-1.0, 1.0), num_chains=300)
    result = sampler(y, num_draws=5, warmup=20)
    assert_mean(result.draws.mean(0), exact, within=0.12)
    theirs = Scalar(result.draws[-1]).exact().kalman(y).log_evidence
    assert_close(result.log_likelihood[-1], theirs.detach(), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("kind", "latent", "objective"),
    [
        (hsmc.models.DeepMarkov, 16, "filtering"),
        (hsmc.models.DeepMarkov, 2, "elbo"),
        (hsmc.models.VRNN, 2, "inclusive-kl"),
    ],
)
def test_a_deep_model_and_its_twist_both_get_gradients(kind, latent, objective):
    model = kind(3, latent, 16)
    pf, y = hsmc.ParticleFilter(model, 4, proposal=Twisted(model)), torch.rand(2, 4, 3).round()
    before = copy.deepcopy(pf.state_dict())
    train(pf, [{"y": y, "lengths": torch.tensor([4, 2])}] * 2, objective=objective)
    for name, value in pf.named_parameters():
        assert value.isfinite().all() and (value != before[name]).any(), name


@pytest.mark.parametrize("rounds", [0, 15])
def test_a_state_dict_restores_both(rounds, no_grad):
    model, y, inputs = Driven(), torch.randn(2, 5), torch.randn(2, 5, 2)

    def run(proposal):
        torch.manual_seed(1)
        return hsmc.ParticleFilter(model, 4, proposal=proposal)(y, inputs).log_evidence

    trained = opened(model, rounds=rounds)
    run(trained)
    trained.reader.head.weight += 0.1
    pairs = (
        (trained, Twisted(model, rounds=rounds)),
        (Controlled(model).fit(y, inputs), Controlled(model)),
    )
    for old, new in pairs:
        new.load_state_dict(old.state_dict())
        assert_close(run(new), run(old))
        assert_close(run(copy.deepcopy(old)), run(old))


def test_nothing_is_read_back_from_a_device():
    model, y = vector_model(), torch.empty(3, 4, 2, device="meta")
    amortised = Twisted(model, rounds=3).to("meta")
    for proposal in (amortised, Controlled(model.to("meta"), rounds=1).fit(y)):
        pf = hsmc.ParticleFilter(model, 4, proposal=proposal, validate=False)
        with accelerators.RowScans():
            assert pf(y).log_evidence.shape == (3,)


@pytest.mark.parametrize("lowered", [accelerators.TF32, lambda: torch.autocast("cpu")])
def test_rounded_products_do_not_reach_a_twist(lowered, no_grad):
    model, found = vector_model(5, 2), []
    y = model.simulate(3)[1]
    for precision in (contextlib.nullcontext, lowered):
        torch.manual_seed(0)
        with accelerators.allowing(torch.backends.mkldnn, "bf16"), precision():
            proposal = Controlled(model).fit(y)
            found.append(hsmc.ParticleFilter(model, 4, proposal=proposal)(y).particles)
    assert_close(*found, atol=1e-5, rtol=0)


@pytest.mark.slow
def test_inductor_traces_a_step_with_its_gradient(traced):
    model, y = Scalar(), torch.tensor(Y)
    pf = hsmc.ParticleFilter(model, 4, proposal=opened(model), compile=True)
    result = pf(y)
    result.log_evidence.backward()
    assert result.engine.name == "inductor" and pf.proposal.gate.grad is not None
    assert_close(result.log_evidence, model.exact().kalman(y).log_evidence, atol=0.01, rtol=0)


def test_resampling_follows_the_look_ahead(no_grad):
    """The filtered weights are uneven, and with an exact look-ahead they need no resampling."""
    model = Scalar(0.95, q=0.3)
    y = torch.tensor([0.0, 0.0, 0.0, 4.0, 4.0, 4.0])
    result = hsmc.ParticleFilter(model, 64, proposal=Controlled(model).fit(y))(y, history=True)
    assert result.ess.min() < 32 and result.ess[-1] > 63.9
    assert (result.history.ancestors == torch.arange(64)[:, None]).all()
    copies = hsmc.ParticleFilter(model, 64, proposal=Controlled(model).fit(y))(y.expand(50, -1))
    assert "while log Ẑ is precise" in copies.collapse


def test_a_move_keeps_the_look_ahead():
    model, y = Scalar(), torch.tensor(Y)
    move = hsmc.moves.RandomWalk(step_size=0.5)
    found = replicates(model, opened(model), y, move=move, ess_threshold=1)
    assert_unbiased(found, model.exact().kalman(y).log_evidence.detach(), within=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No Gaussian twist")
def test_the_scripts_run(tmp_path):
    twisting_clock.main(steps=5, size=8, large=64, runs=4, training_steps=1)
    scale = [[[60 + step % 3] for step in range(length)] for length in (4, 6)]
    (tmp_path / "a.json").write_text(json.dumps({"train": scale, "test": scale}))
    assert len(twisting_chorales.main(tmp_path / "a.json", seconds=0.1)) == 3


def test_misuse_is_named():
    model, y = Scalar(), torch.tensor(Y)
    fitted = hsmc.ParticleFilter(model, 4, proposal=Controlled(model).fit(y))
    amortised = hsmc.ParticleFilter(model, 4, proposal=Twisted(model))
    inputs, positive = torch.randn(6, 2), ON_A_GRID["positive"][0]
    driven = hsmc.ParticleFilter(Driven(), 4, proposal=Controlled(Driven()).fit(y, inputs))
    loaded = Controlled(vector_model(3, 2))
    loaded.load_state_dict(Controlled(vector_model()).fit(inputs).state_dict())
    for message, call in {
        "other inputs": lambda: driven(y, inputs + 1),
        "loaded with a fit to 2": lambda: hsmc.ParticleFilter(loaded.model, 4, proposal=loaded)(
            inputs
        ),
        r"is Real\[\], but .*\[2\]": lambda: fitted.variant(model=vector_model())(inputs),
        "made for a state": lambda: amortised.variant(model=positive)(torch.ones(3)),
        "has not been fitted": lambda: hsmc.ParticleFilter(model, 4, proposal=Controlled(model))(y),
        "fitted to 6 steps": lambda: fitted(y[:4]),
        "other values of y": lambda: fitted(y + 1),
        "reads the whole series": lambda: amortised(y, state=amortised(y).state),
        "its own look-ahead": lambda: hsmc.ParticleFilter(
            model, 4, proposal=amortised.proposal, lookahead="centre"
        ),
        "continuous part": lambda: Twisted(Chain()),
        "at most 32": lambda: Controlled(vector_model(33)).fit(torch.zeros(3, 2)),
        "rounds must be": lambda: Controlled(model, rounds=0),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
