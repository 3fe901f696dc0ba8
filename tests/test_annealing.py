"""What rests on the one annealer and its moves: SMC², look-aheads, and moves of one's own."""

import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from test_parameters import PRIOR, exact, kalman, noisy
from zoo import Scalar, Y, grid_filter, model_of

import torch_hsmc as hsmc
from torch_hsmc.parameters import SMC2

pytestmark = pytest.mark.usefixtures("no_grad")


def errors_of(runs, log_z):
    """The runs' errors, and their squares in units of the mean reported variance."""
    errors = torch.stack([run.log_evidence for run in runs]).double() - log_z
    return errors, errors.square() / torch.stack([r.standard_error for r in runs]).square().mean()


@pytest.mark.parametrize("threshold", [0.5, 1])
def test_smc2_tempers_an_observation_that_is_too_much(threshold):
    def idle(x=0.0):
        return dist.Normal(0 * x, 1.0)

    def build(mean):
        model = model_of(idle, idle, lambda x: dist.Normal(mean + 0 * x[..., None], 1).to_event(1))
        return hsmc.ParticleFilter(model, 1)

    y = torch.randn(30, 2, 3) + torch.tensor([1.0, -2, 3])
    law = dist.MultivariateNormal(torch.zeros(60).double(), 100 + torch.eye(60).double())
    prior = dist.Normal(torch.zeros(3), 10.0).to_event(1)
    runs = [SMC2(build, prior, 500, ess_threshold=threshold)(y) for _ in range(10)]
    errors, squares = errors_of(runs, law.log_prob(y.reshape(-1, 3).T.double()).sum())
    assert_unbiased(errors, 0.0, within=0.5)
    assert squares.max() < 4.5**2 and all(run.ess[0] < 10 < 100 < run.ess[1] for run in runs)
    assert_mean(torch.stack([run.mean for run in runs]), y.sum((0, 1)) / 60.01, within=0.03)


@pytest.mark.parametrize("threshold", [0.2, 0.5, 1])
def test_smc2_has_one_acceptance_for_each_low_ess_but_the_last(threshold):
    def build(q):
        model = model_of(
            lambda: dist.Normal(0.0, 1.0),
            lambda x: dist.Normal(x / 2, q),
            lambda x: dist.Normal(x, 0.7),
        )
        return hsmc.ParticleFilter(model, 50)

    y = torch.tensor([0.0, 0.1, 0.0, 0.0, 0.1, 0.0, 9.0, 0.0, 90.0])
    result = SMC2(build, dist.LogNormal(0.0, 2.0), 100, ess_threshold=threshold)(y)
    due = len(y) - 1 if threshold == 1 else (result.ess[:-1] < 100 * threshold).sum()
    assert result.acceptance.shape == (due,) and due > 0
    torch.testing.assert_close(result.ess[-1], 1 / (2 * result.log_weights).exp().sum())


def counts():
    """A rate with a vague prior, and counts that pin it down at once."""
    y, shape, rate = torch.tensor([40.0, 52.0, 47.0]), 1.0, 0.002

    def build(theta):
        def idle(x=0.0):
            return dist.Normal(0 * x, 1.0)

        return hsmc.ParticleFilter(model_of(idle, idle, lambda x: dist.Poisson(theta + 0 * x)), 1)

    after = shape + y.double().sum()
    log_z = math.log(rate) + after.lgamma() - after * math.log(rate + 3) - (y + 1).lgamma().sum()
    return SMC2(build, dist.Gamma(shape, rate), 200), y, log_z


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [counts, lambda: (SMC2(noisy, PRIOR, 200), Y, exact(kalman)[0])]
)
def test_the_standard_error_of_smc2_covers(problem):
    sampler, y, log_z = problem()
    runs = [sampler(y) for _ in range(100)]
    errors, squares = errors_of(runs, log_z)
    assert_unbiased(errors, 0.0, within=0.1)
    assert_mean(squares, 1.0, within=0.9)
    covered = errors.abs() < 2 * torch.stack([run.standard_error for run in runs])
    assert covered.float().mean() > 0.95 - 4.5 * math.sqrt(0.95 * 0.05 / 100)


def test_a_move_after_a_look_ahead_keeps_the_filter_fully_adapted():
    model = Scalar(a=0.9, q=0.2, c=1.0, r=0.1)
    y = model.simulate(10)[1]
    options = {"proposal": hsmc.proposals.Optimal(model), "lookahead": "predictive"}
    result = hsmc.ParticleFilter(model, 50, ess_threshold=1, move="auto", **options)(
        y.expand(600, -1)
    )
    assert_unbiased(result.log_evidence, model.exact().kalman(y).log_evidence, within=0.05)
    torch.testing.assert_close(result.ess, torch.full_like(result.ess, 50), atol=0.01, rtol=0)


class Leap(hsmc.moves.Move):
    """Steps that drift, so that they need the reverse density."""

    def step(self, chains):
        step = 0.5 + torch.randn_like(chains.free)
        chains.metropolis(chains.at(chains.free + step), -step.sum(-1))


def rates():
    return model_of(lambda: dist.Gamma(8.0, 1.0), lambda x: dist.Gamma(10.0, 10 / x), dist.Poisson)


@pytest.mark.parametrize(
    "make",
    [
        lambda: hsmc.HomotopyFilter(rates(), 50, schedule=[0, 0.3, 1], move=Leap(3)),
        lambda: hsmc.ParticleFilter(rates(), 50, move=Leap(3), lookahead="centre", ess_threshold=1),
        lambda: hsmc.ParticleFilter(
            rates(), 50, move=Leap(3), lookahead=lambda x, y, ctx: -0.2 * (x - y).abs()
        ),
    ],
)
def test_a_move_of_ones_own_in_the_filters(make):
    y = torch.tensor([7.0, 14.0, 4.0, 9.0])
    log_z, _ = grid_filter(rates(), y, 0.05, 50)
    assert_unbiased(make()(y.expand(2000, -1)).log_evidence, log_z, within=0.04)


@pytest.mark.parametrize("lookahead", ["centre", lambda x, y, ctx: -0.2 * (x - y).abs()])
def test_a_move_after_a_look_ahead_is_unbiased_with_three_particles(lookahead):
    y, move = torch.tensor([7.0, 14.0, 4.0, 9.0]), hsmc.moves.RandomWalk(2, step_size=0.4)
    pf = hsmc.ParticleFilter(rates(), 3, move=move, lookahead=lookahead, ess_threshold=1)
    log_z, _ = grid_filter(rates(), y, 0.05, 50)
    assert_unbiased(pf(y.expand(30000, -1)).log_evidence, log_z, within=0.06)


def test_a_move_of_ones_own_in_the_sampler():
    path = hsmc.TemperedPath(dist.Exponential(torch.ones(200)), log_likelihood=lambda x: -9 * x)
    result = hsmc.HomotopySampler(path, 200, schedule=[0, 0.1, 0.4, 1], move=Leap(3))()
    assert_unbiased(result.log_evidence, math.log(0.1), within=0.04)
    assert_mean(result.mean, 0.1, within=0.005)


def test_a_move_of_the_wrong_shape_is_refused():
    class Flat(hsmc.moves.Move):
        def step(self, chains):
            chains.at(chains.free[..., 0])

    path = hsmc.TemperedPath(dist.Normal(0.0, 1.0), log_likelihood=lambda x: -(x**2))
    with pytest.raises(ValueError, match=r"like chains\.free"):
        hsmc.HomotopySampler(path, 8, move=Flat())()
    with pytest.raises(NotImplementedError, match="must define step"):
        hsmc.HomotopySampler(path, 8, move=hsmc.moves.Move())()


def test_a_likelihood_that_is_lost_to_rounding_warns():
    y = torch.tensor(3e6)
    path = hsmc.TemperedPath(
        dist.Normal(3e6, 1e3), log_likelihood=lambda x: dist.Poisson(x).log_prob(y)
    )
    with pytest.warns(hsmc.InferenceWarning, match="lgamma of large counts"):
        hsmc.HomotopySampler(path, 50, schedule=[0, 1])()
    hsmc.HomotopySampler(path, 50, schedule=[0, 1], validate=False)()


@pytest.mark.parametrize(
    "base",
    [
        lambda: dist.Bernoulli(torch.tensor(1.5)),
        lambda: {"k": dist.Binomial(5, torch.tensor(-0.2)), "x": dist.Normal(0.0, 1.0)},
        lambda: dist.Poisson(torch.tensor(-1.0)),
    ],
)
def test_a_discrete_base_with_an_invalid_parameter_raises(base):
    path = hsmc.TemperedPath(base, log_likelihood=lambda x: torch.zeros(50))
    for run in (hsmc.HomotopySampler(path, 50), lambda: hsmc.rejection_sample(path, 50, 0.0)):
        with pytest.raises(hsmc.NumericalError, match="log-density of the base"):
            run()


def test_a_widened_start_refuses_a_state_that_piles_up_at_an_edge():
    def run(shape):
        model = model_of(
            lambda: dist.Beta(2.0, 2.0),
            lambda x: dist.Beta(shape + 0 * x, shape),
            lambda x: dist.Normal(x, 0.3),
        )
        return hsmc.HomotopyFilter(model, 20, widen=2.0)([0.1, 0.9])

    assert run(2.0).log_evidence.isfinite()
    with pytest.raises(ValueError, match=r"step 1.*at an edge.*widen="):
        run(0.05)


@pytest.mark.parametrize("lookahead", ["centre", lambda x, y, ctx: -(x - y).abs()])
def test_a_move_after_a_look_ahead_compiles(traced, lookahead):
    move = hsmc.moves.MALA(1)
    pf = hsmc.ParticleFilter(Scalar(), 8, move=move, lookahead=lookahead, compile=True)
    assert pf(Y).log_evidence.isfinite() and traced
