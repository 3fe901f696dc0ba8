"""Automatic proposals, look-aheads and rejuvenation."""

import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from test_filter import replicate
from torch.testing import assert_close
from zoo import SERIES, Chain, Parts, Pulled, Scalar, Y, grid_filter, persistent, vector_model

import torch_hsmc as hsmc
from torch_hsmc import moves
from torch_hsmc.proposals import Laplace, Linearised, Optimal, Unscented

AUTOMATIC = [Optimal, Linearised, Unscented, Laplace]


def gappy(model):
    y = model.simulate(4)[1]
    y[1], y[2, 0] = math.nan, math.nan
    return y


@pytest.mark.parametrize("kind", ["vector", "dict"])
@torch.no_grad()
def test_the_four_gaussian_proposals_agree_and_are_fully_adapted(kind):
    model = (vector_model(3, 2) if kind == "vector" else Parts()).double()
    y, results = gappy(model) if kind == "vector" else torch.tensor(Y), []
    for proposal in AUTOMATIC:
        torch.manual_seed(1)
        options = {"proposal": proposal(model), "lookahead": "predictive", "ess_threshold": 1}
        results.append(replicate(model, y, runs=2, **options))
        assert_close(results[-1].mean, results[0].mean)
        assert_close(results[-1].ess, torch.full_like(results[0].ess, 16))


@pytest.mark.parametrize("proposal", [*AUTOMATIC, lambda model: Laplace(model, df=5)])
@torch.no_grad()
def test_automatic_proposals_are_unbiased(proposal):
    model = vector_model()
    y = gappy(model)
    result = replicate(model, y, 8, 1000, proposal=proposal(model))
    assert_unbiased(result.log_evidence, model.kalman(y).log_evidence, within=0.08)


class Counts(hsmc.StateSpaceModel):
    def initial(self, ctx):
        return dist.Gamma(3.0, 1.0)

    def transition(self, x, ctx):
        return dist.LogNormal(x.log() / 2 + 0.5, 0.8)

    def observation(self, x, ctx):
        return dist.Poisson(3 * x)


@pytest.mark.parametrize("proposal", [Linearised, Unscented, Laplace])
@torch.no_grad()
def test_a_positive_state_with_counts(proposal):
    model, y = Counts(), torch.tensor([8.0, 12.0, 5.0])
    result = replicate(model, y, 50, 1500, proposal=proposal(model))
    assert_unbiased(result.log_evidence, grid_filter(model, y, 0.01, 15)[0], within=0.15)
    assert result.ess.mean() > 1.3 * replicate(model, y, 50, 500).ess.mean()


@torch.no_grad()
def test_laplace_where_the_posterior_is_not_log_concave():
    model, y = hsmc.models.NonlinearGrowth(), torch.tensor([1.5, 4.0, 0.3, 9.0])
    result = replicate(model, y, 300, 300, proposal=Laplace(model, df=3))
    assert_unbiased(result.log_evidence, grid_filter(model, y, -40, 40)[0], within=0.2)


def test_proposals_that_do_not_suit_the_model_are_refused():
    for model in (hsmc.models.NonlinearGrowth(), hsmc.models.StochasticVolatility(), Counts()):
        with pytest.raises(ValueError, match="Unscented or Laplace"):
            replicate(model, [1.0, 2.0], runs=2, proposal=Optimal(model))
    with pytest.raises(ValueError, match="continuous"):
        replicate(Chain(), [1, 2], runs=2, proposal=Laplace(Chain()))


UNBIASED = {
    "centre": {"lookahead": "centre"},
    "centre, always": {"lookahead": "centre", "ess_threshold": 1, "proposal": Pulled()},
    "predictive": {"lookahead": "predictive"},
    "own look-ahead": {"lookahead": lambda x, y, ctx: -0.3 * (x - y).abs()},
    "soft look-ahead": {"lookahead": "centre", "gradient": "soft"},
    "random walk": {"move": moves.RandomWalk(2, step_size=1.0), "ess_threshold": 1},
    "MALA": {"move": moves.MALA(1, step_size=0.7), "ess_threshold": 0.7, "proposal": Pulled()},
    "unadjusted": {"move": moves.Unadjusted(0.5), "ess_threshold": 1},
}


@pytest.mark.parametrize("options", UNBIASED.values(), ids=UNBIASED)
@torch.no_grad()
def test_look_aheads_and_fixed_moves_are_unbiased(options):
    y = torch.tensor([2.5, -1.2, math.nan, 1.9, 0.4])
    result = replicate(Scalar(), y, runs=12_000, **options)
    assert_unbiased(result.log_evidence, Scalar().exact().kalman(y).log_evidence, within=0.06)


@pytest.mark.parametrize("option", ["move", "lookahead", "laplace"])
def test_their_gradients_are_consistent(option):
    model = persistent(200)
    options = {"move": {"move": "auto"}, "lookahead": {"lookahead": "centre"}}.get(option)
    options = options or {"proposal": Laplace(model)}
    pf = hsmc.ParticleFilter(model, 600, ess_threshold=1, gradient="stop-gradient", **options)
    found, exact = (
        torch.autograd.grad(r.log_evidence.sum(), model.a)[0]
        for r in (pf(SERIES), model.exact().kalman(SERIES))
    )
    assert_mean(found, exact[0], within=0.5)


@pytest.mark.parametrize("move", ["auto", moves.Regularised()])
@torch.no_grad()
def test_rejuvenation_keeps_the_posterior_and_separates_the_particles(move):
    model = Scalar(q=1e-5, r=0.3) if isinstance(move, moves.Regularised) else Scalar(q=0.5)
    y = model.simulate(6)[1]
    result, exact = (
        replicate(model, y, 1000, 40, move=move, ess_threshold=1),
        model.exact().kalman(y),
    )
    assert_mean(result.mean, exact.mean, within=0.04)
    assert_mean(result.variance / exact.variance, 1.0, within=0.12)
    torch.manual_seed(1)
    plain = replicate(model, y, 1000, 40, ess_threshold=1)
    assert not torch.equal(plain.particles, result.particles)
    if isinstance(move, moves.Regularised):
        distinct = [len((r.particles[:, 0] / 2e-4).round().unique()) for r in (plain, result)]
        assert distinct[1] > 1.5 * distinct[0]


class UnknownRate(hsmc.StateSpaceModel):
    def initial(self, ctx):
        return {"rate": dist.Gamma(2.0, 1.0), "x": dist.Normal(0.0, 1.0)}

    def transition(self, x, ctx):
        return {"rate": dist.Delta(x["rate"]), "x": dist.Normal(0.5 * x["x"], 1.0)}

    def observation(self, x, ctx):
        return dist.Poisson(x["rate"])


@torch.no_grad()
def test_static_parameters():
    y = dist.Poisson(3.0).sample((40,))
    exact = dist.Gamma(2 + y.sum(), 41.0)
    kept, noisy = (
        replicate(UnknownRate(), y, 2000, 30, move=move, ess_threshold=1).state
        for move in (moves.LiuWest(), moves.ArtificialNoise(0.5))
    )
    assert_mean(kept.mean["rate"], exact.mean, within=0.05)
    assert_mean(kept.variance["rate"], exact.variance, within=0.015)
    assert len(kept.particles["rate"][:, 0].unique()) > 1990
    assert noisy.variance["rate"].mean() > 5 * exact.variance and noisy.particles["rate"].min() > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"move": "auto", "ess_threshold": 0}, "above 0"),
        ({"move": "auto", "gradient": "marginal"}, "stop-gradient"),
        ({"lookahead": "centre", "gradient": "kernel"}, "stop-gradient"),
        ({"move": [moves.LiuWest(), "hmc"]}, "only alone"),
    ],
)
def test_pieces_that_do_not_combine_are_refused_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        hsmc.ParticleFilter(Scalar(), 8, **options)


def test_liu_west_needs_a_static_part():
    with pytest.raises(ValueError, match="nothing to perturb"):
        replicate(Scalar(), Y, runs=2, move=moves.LiuWest())


@pytest.mark.parametrize("proposal", [Linearised, Unscented])
@torch.no_grad()
def test_an_angle_may_be_given_on_any_turn(proposal):
    model, runs = Scalar(1.0, 0.3, m0=3.0, s0=0.3), []
    model.observation = lambda x, ctx: dist.VonMises(torch.atan2(x.sin(), x.cos()), 400.0)
    y = torch.tensor([3.1, 3.3, 3.0])
    for turns in (0, -1):
        options = {"proposal": proposal(model), "lookahead": "predictive"}
        runs.append(replicate(model, y + turns * math.tau, 50, 200, **options))
        assert_unbiased(runs[-1].log_evidence, grid_filter(model, y, 1, 5)[0], within=0.05)
