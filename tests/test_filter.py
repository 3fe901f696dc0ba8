"""The particle filter against exact answers."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from torch.testing import assert_close
from zoo import Chain, Driven, Parts, Pulled, Scalar, Y, grid_filter, vector_model

import torch_hsmc as hsmc
from torch_hsmc.resampling import RESAMPLERS

pytestmark = pytest.mark.usefixtures("no_grad")
RUNS = 4000


def replicate(model, y, num_particles=16, runs=RUNS, call=None, **options):
    y = torch.as_tensor(y)
    pf = hsmc.ParticleFilter(model, num_particles, **options)
    return pf(y.expand(runs, *y.shape), **(call or {}))


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize("resampler", RESAMPLERS)
@pytest.mark.parametrize("guided", [False, True])
def test_the_evidence_is_unbiased(resampler, threshold, guided):
    model, proposal = Scalar(), Pulled() if guided else None
    result = replicate(
        model, Y, runs=8000, resampler=resampler, ess_threshold=threshold, proposal=proposal
    )
    assert_unbiased(result.log_evidence, model.exact().kalman(Y).log_evidence)


@pytest.mark.parametrize("resampler", RESAMPLERS)
def test_the_compiled_evidence_is_unbiased(resampler):
    model = Scalar()
    exact = model.exact().kalman(Y).log_evidence
    threshold = {"systematic": 0.5, "stratified": 1, "residual": 0.5, "multinomial": 1}[resampler]
    pf = hsmc.ParticleFilter(model, 16, resampler=resampler, ess_threshold=threshold, compile=True)
    runs = [pf(torch.tensor(Y).expand(500, -1)).log_evidence for _ in range(16)]
    assert_unbiased(torch.cat(runs), exact)


@pytest.mark.parametrize("criterion", ["cv", "entropy"])
def test_other_criteria_are_unbiased(criterion):
    result = replicate(Scalar(), Y, criterion=criterion)
    assert_unbiased(result.log_evidence, Scalar().exact().kalman(Y).log_evidence)


def test_every_summary_matches_kalman():
    model = vector_model()
    y = model.simulate(5)[1]
    call = {"expectations": {"product": lambda x: x.prod(-1)}, "quantiles": [0.1587, 0.5]}
    result, exact = replicate(model, y, 4000, 40, call), model.kalman(y)
    assert_mean(result.mean, exact.mean, within=0.05)
    assert_mean(result.variance, exact.variance, within=0.05)
    assert_mean(result.log_factors, exact.log_factors, within=0.1)
    product = exact.covariance[:, 0, 1] + exact.mean.prod(-1)
    assert_mean(result.expectations["product"], product, within=0.1)
    assert_mean(result.quantiles[0], exact.mean - exact.variance.sqrt(), within=0.08)
    assert_mean(result.quantiles[1], exact.mean, within=0.08)
    assert_close(result.log_factors.sum(-1), result.log_evidence)


def test_initial_is_the_state_that_the_first_observation_sees():
    model = Scalar(m0=100.0)
    result, exact = replicate(model, [89.5], 200, 500), model.exact().kalman([89.5])
    assert_unbiased(result.log_evidence, exact.log_evidence, within=0.02)
    assert_mean(result.mean, exact.mean, within=0.02)


def test_a_discrete_state_with_counts_matches_enumeration():
    model, y = Chain(), torch.tensor([0, 4, 6, 1, 2])
    assert_unbiased(replicate(model, y).log_evidence, model.enumerate(y)[1].logsumexp(0))


def test_a_dict_state_with_a_partial_proposal():
    class OnlyV(hsmc.proposals.Proposal):
        def transition(self, x, y, ctx):
            return {"v": lambda new: dist.Normal(0.2 * new["u"] + 0.6 * y, 0.8)}

    exact = Parts().exact().kalman(torch.tensor(Y)[:, None])
    for proposal in (None, OnlyV()):
        assert_unbiased(replicate(Parts(), Y, proposal=proposal).log_evidence, exact.log_evidence)
        mean = replicate(Parts(), Y, 3000, 30, proposal=proposal).mean
        assert_mean(torch.stack([mean["u"], mean["v"]], -1), exact.mean, within=0.05)


def test_deterministic_memory_is_resampled_with_its_particle():
    class SecondOrder(hsmc.StateSpaceModel):
        def initial(self, ctx):
            return {"now": dist.Normal(0.0, 1.0), "before": dist.Delta(torch.tensor(0.0))}

        def transition(self, x, ctx):
            now = dist.Normal(0.2 * x["now"] - 0.7 * x["before"], 1.0)
            return {"now": now, "before": dist.Delta(x["now"])}

        def observation(self, x, ctx):
            return dist.Normal(x["now"], 0.8)

    noise = [[1.0, 0.0], [0.0, 1e-9]]
    exact = hsmc.models.LinearGaussian(
        [[0.2, -0.7], [1.0, 0.0]], noise, [[1.0, 0.0]], [[0.64]], [0.0, 0.0], noise
    ).kalman(torch.tensor(Y)[:, None])
    assert_unbiased(replicate(SecondOrder(), Y, ess_threshold=1).log_evidence, exact.log_evidence)


def test_a_proposal_s_memory_is_resampled_with_its_particle():
    class Remembers(Pulled):
        def remember(self, x, y, ctx):
            return {"twice": 2 * x}

        def transition(self, x, y, ctx):
            checked.append(torch.equal(ctx.memory["twice"], 2 * x))
            return super().transition(x, y, ctx)

    checked = []
    replicate(Scalar(), Y, runs=3, proposal=Remembers(), ess_threshold=1)
    assert checked == [True] * 5


@pytest.mark.parametrize("shared", [False, True])
def test_covariates(shared):
    inputs, model = torch.randn(6, 2), Driven()
    exact = model.exact().kalman(Y).log_evidence
    y = torch.tensor(Y) + inputs[:, 0] - 2 * inputs[:, 1]
    call = {"inputs": inputs if shared else inputs.expand(RUNS, 6, 2)}
    assert_unbiased(replicate(model, y, call=call).log_evidence, exact)


def test_one_series_under_a_batch_of_parameters():
    a = torch.tensor([-0.8, 0.1, 0.9])
    result = hsmc.ParticleFilter(Scalar(a.expand(RUNS, 3).clone()), 16)(Y)
    assert_unbiased(result.log_evidence, Scalar(a).exact().kalman(Y).log_evidence, within=0.12)


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("validate", [False, True])
def test_missing_steps(guided, validate):
    y = torch.tensor([math.nan, math.nan, 1.9, math.nan, -0.6])
    result = replicate(Scalar(), y, proposal=Pulled() if guided else None, validate=validate)
    assert_unbiased(result.log_evidence, Scalar().exact().kalman(y).log_evidence, within=0.05)


@pytest.mark.parametrize("independent", [False, True])
def test_missing_components(independent):
    model = vector_model(2, 3)
    y = model.simulate(4)[1]
    y[0, 0], y[1], y[2, 1:] = math.nan, math.nan, math.nan
    if independent:
        model.observation_covariance = 0.5 * torch.eye(3)
        matrix = model.observation_matrix
        model.observation = lambda x, ctx: dist.Normal(x @ matrix.T, 0.5**0.5).to_event(1)
    assert_unbiased(replicate(model, y, 64).log_evidence, model.kalman(y).log_evidence)


def test_a_ragged_batch_is_as_if_each_ran_alone():
    model = Scalar()
    y = model.simulate(10, (2,))[1]
    exact = [model.exact().kalman(y[0, :3]), model.exact().kalman(y[1])]
    y[0, 3:] = math.inf
    result = replicate(model, y, 500, 200, {"lengths": torch.tensor([3, 10])})
    assert_unbiased(result.log_evidence, torch.stack([e.log_evidence for e in exact]))
    assert_mean(result.state.mean, torch.stack([e.mean[-1] for e in exact]), within=0.02)
    assert torch.equal(result.mean[:, 0, 2], result.mean[:, 0, -1])


def test_the_returned_particles_give_the_returned_mean():
    result = replicate(Scalar(), Y, runs=3, call={"history": True}, ess_threshold=1)
    assert_close((result.log_weights.exp() * result.particles).sum(0), result.mean[:, -1])
    history = result.history
    assert_close((history.log_weights.exp() * history.particles).sum(0), result.mean)
    assert_close(1 / history.log_weights.exp().square().sum(0), result.ess)


def test_ancestors_point_at_the_parents():
    history = replicate(Scalar(q=1e-6), Y, runs=3, call={"history": True}).history
    parents = history.particles[..., :-1].gather(0, history.ancestors[..., 1:])
    assert_close(0.69 * parents, history.particles[..., 1:], atol=1e-4, rtol=0)


def test_nonlinear_growth_matches_quadrature():
    model = hsmc.models.NonlinearGrowth()
    y = model.simulate(8)[1]
    y[0] = math.nan
    assert_unbiased(replicate(model, y, 300, 1000).log_evidence, grid_filter(model, y, -40, 40)[0])


@pytest.mark.parametrize("compile", [False, True])
def test_pound_dollar(shared_data, compile):
    y = np.loadtxt(shared_data("gbp-usd-1981-1985.csv"), skiprows=1)
    model = hsmc.models.StochasticVolatility(0.9731, 0.1726, 0.6338)
    result = replicate(model, (y - y.mean()).astype("float32"), 2000, 32, compile=compile)
    assert_unbiased(result.log_evidence, -918.658477, within=0.5)


def test_every_option_changes_the_result():
    options = [
        {},
        {"resampler": "multinomial"},
        {"resampler": "stratified"},
        {"resampler": "residual"},
        {"resampler": lambda log_weights: log_weights.argsort(0)},
        {"ess_threshold": 0},
        {"ess_threshold": 0.6},
        {"ess_threshold": 1},
        {"criterion": "cv", "ess_threshold": 0.6},  # At 0.5, CV = 1 is the same as ESS = N / 2.
        {"criterion": "entropy"},
        {"proposal": Pulled()},
    ]

    def seeded(chosen):
        torch.manual_seed(1)
        return replicate(Scalar(), Y, runs=20, **chosen).log_evidence.sum().item()

    assert len({seeded(chosen) for chosen in options}) == len(options)
    assert seeded({}) == seeded({})


def test_importance_sampling():
    proposal = dist.Normal(torch.zeros(2000), 2.0)
    draws = hsmc.importance_sample(proposal, lambda x: -((x - 1) ** 2) / 2, 500)
    mass = math.sqrt(2 * math.pi)
    assert_unbiased(draws.log_evidence, math.log(mass), within=0.01)
    assert_mean(draws.expectation(torch.square, normalise=False), 2 * mass, within=0.05)
    assert_mean(draws.expectation(torch.square), 2.0, within=0.02)
    assert draws.standard_error.mean() / draws.log_evidence.std() == pytest.approx(1, abs=0.07)
