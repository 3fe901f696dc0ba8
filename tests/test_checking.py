"""One-step predictive residuals and simulations, against exact predictive laws."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean
from scipy import stats
from torch.testing import assert_close
from zoo import Chain, Driven, Pulled, Scalar, Y, model_of, vector_model

import torch_hsmc as hsmc

NAN, RUNS = math.nan, 24


def innovations(a, q, c, r, mean, covariance, y):
    """The textbook Kalman filter: each component's predicted mean and standard deviation."""
    a, q, c, r, covariance = (np.atleast_2d(m) for m in (a, q, c, r, covariance))
    mean, found = np.atleast_1d(mean), []
    for row in np.asarray(y).reshape(len(y), -1):
        total, seen = c @ covariance @ c.T + r, ~np.isnan(row)
        found.append([c @ mean, np.sqrt(total.diagonal())])
        gain = covariance @ c[seen].T @ np.linalg.inv(total[seen][:, seen])
        mean = a @ (mean + gain @ (row - c @ mean)[seen])
        covariance = a @ (covariance - gain @ c[seen] @ covariance) @ a.T + q
    return torch.tensor(np.array(found)).reshape(len(y), 2, *np.shape(y)[1:]).unbind(1)


def scalar_innovations(y):
    return innovations(0.69, 1.12**2, 0.89, 0.78**2, 0.5, 1.3**2, y)


def copies(y):
    return torch.as_tensor(y).expand(RUNS, *np.shape(y))


def assert_residuals(found, exact, within=0.05):
    assert torch.equal(found.isnan(), exact.isnan().expand(found.shape))
    assert_mean(found.nan_to_num(), exact.nan_to_num(), within=within)


@pytest.mark.parametrize(
    "build",
    [
        lambda model: hsmc.ParticleFilter(model, 1000),
        lambda model: hsmc.ParticleFilter(model, 1000, proposal=Pulled(), ess_threshold=0),
        lambda model: hsmc.ParticleFilter(model, 1000, proposal=Pulled(), lookahead="centre"),
        lambda model: hsmc.EnsembleKalmanFilter(model, 1000),
    ],
    ids=["bootstrap", "guided", "auxiliary", "ensemble"],
)
def test_residuals_are_the_kalman_innovations(build):
    y = [0.3, -1.2, NAN, 1.9, 0.4, -0.6]
    mean, spread = scalar_innovations(y)
    check = hsmc.check_fit(build(Scalar()), copies(y), quantiles=[0.1], num_simulations=1)
    assert_residuals(check.residuals, (torch.tensor(y) - mean) / spread)
    assert_mean(check.mean, mean, within=0.08)
    assert_mean(check.quantiles[0], mean - 1.28155 * spread, within=0.12)


def test_covariates_and_ragged_lengths():
    inputs = torch.randn(6, 2)
    shift, y = inputs[:, 0] - 2 * inputs[:, 1], torch.tensor(Y)
    mean, spread = scalar_innovations(Y)
    pf = hsmc.ParticleFilter(Driven(), 500)
    data = copies((y + shift).expand(2, 6))
    check = hsmc.check_fit(pf, data, inputs, [5, 2], num_simulations=100)
    exact = ((y - mean) / spread).repeat(2, 1)
    exact[0, 5:] = exact[1, 2:] = NAN
    assert_residuals(check.residuals, exact)
    for field in (check.observed, check.mean, check.quantiles, check.pit, check.simulations):
        assert torch.equal(field.isnan(), exact.isnan().expand(field.shape))
    # Simulations follow the covariates, and know nothing of the data.
    mean, spread = scalar_innovations([NAN] * 5)
    standard = (check.simulations[:, :, 0, :5].flatten(0, 1) - shift[:5] - mean) / spread
    assert_mean(standard, 0.0, within=0.1)
    assert_mean(standard.square(), 1.0, within=0.15)


def test_each_component_of_a_partly_missing_vector():
    model = vector_model()
    y = model.simulate(4)[1]
    y[1, 0] = NAN
    names = ("transition_matrix", "transition_covariance", "observation_matrix")
    names += ("observation_covariance", "initial_mean", "initial_covariance")
    mean, spread = innovations(*(getattr(model, name).cpu() for name in names), y.cpu())
    check = hsmc.check_fit(hsmc.ParticleFilter(model, 1000), copies(y), num_simulations=3)
    assert_residuals(check.residuals, (y - mean) / spread, within=0.08)
    assert check.simulations.shape == (3, RUNS, 4, 2) and check.quantiles.shape == (5, RUNS, 4, 2)


class Level(hsmc.conditional.ConditionallyLinearGaussian):
    def latent_initial(self, ctx):
        return dist.Normal(0.0, 1.0)

    def latent_transition(self, u, ctx):
        return dist.Normal(u, 1.0)

    def linear_initial(self, u, ctx):
        return torch.zeros(1), torch.eye(1)

    def linear_transition(self, u, ctx):
        return hsmc.conditional.Affine(0.8 * torch.eye(1), torch.eye(1))

    def linear_observation(self, u, ctx):
        return hsmc.conditional.Affine(torch.eye(1), torch.eye(1))


def test_a_rao_blackwellised_filter_has_exact_residuals_even_for_an_outlier():
    y = torch.tensor([[0.3], [NAN], [-1.0], [9.0]])
    mean, spread = innovations(0.8, 1.0, 1.0, 1.0, 0.0, 1.0, y.cpu())
    pf = hsmc.conditional.RaoBlackwellisedFilter(Level(), 4)
    check = hsmc.check_fit(pf, y, num_draws=10)
    assert_close(check.residuals, ((y - mean) / spread).float(), equal_nan=True)
    assert check.residuals[-1] > 5


class OwnPoisson(dist.Poisson):
    """A family of the user's, whose distribution function is not taken on trust."""


@pytest.mark.parametrize("family", [dist.Poisson, OwnPoisson])
def test_the_transform_of_a_count_is_uniform_between_the_exact_steps(family):
    model, y = Chain(), np.array([0, 4, 1, 2])
    model.observation = lambda x, ctx: family(model.rates[x])
    table, rates = model.logits.detach().softmax(-1).cpu().numpy(), model.rates.cpu().numpy()
    chances, ends = table[1], []
    for count in y:
        ends.append([chances @ stats.poisson.cdf(k, rates) for k in (count - 1, count)])
        chances = chances * stats.poisson.pmf(count, rates) @ table
        chances /= chances.sum()
    low, high = torch.tensor(np.array(ends)).T
    pf = hsmc.ParticleFilter(model, 500)
    pit = hsmc.check_fit(pf, np.tile(y, (100, 1)), num_simulations=1).pit
    assert_mean(pit, (low + high) / 2, within=0.05)
    assert_mean((pit - (low + high) / 2).square(), (high - low).square() / 12, within=0.01)


def counts(scale=1.0):
    return model_of(
        lambda: dist.Normal(0.0, 1.0),
        lambda x: dist.Normal(0.9 * x, 0.4),
        lambda x: dist.NegativeBinomial(5.0, logits=x - 1.5 + math.log(scale)),
    )


def angles(concentration=8.0):
    return model_of(
        lambda: dist.VonMises(3.0, 2.0),
        lambda x: dist.VonMises(x + 0.5, 10.0),
        lambda x: dist.VonMises(x, concentration),
    )


@pytest.mark.parametrize(("build", "wrong"), [(counts, 4.0), (angles, 1.0)])
def test_the_transform_is_uniform_and_independent_for_the_right_model_alone(build, wrong):
    y = build().simulate(10, (100,))[1]

    def pit(model):
        return hsmc.check_fit(hsmc.ParticleFilter(model, 200), y, num_simulations=1, num_draws=200)

    check = pit(build())
    assert stats.kstest(check.pit.flatten().cpu(), "uniform").pvalue > 1e-3
    assert_mean((check.residuals[:, 1:] * check.residuals[:, :-1]).flatten(), 0.0, within=0.2)
    assert stats.kstest(pit(build(wrong)).pit.flatten().cpu(), "uniform").pvalue < 1e-6


def test_an_angle_is_ranked_about_its_prediction_on_any_turn():
    y = torch.tensor([3.1, 3.55, 4.1, 4.5])
    check = hsmc.check_fit(hsmc.ParticleFilter(angles(), 500), y)
    assert check.residuals.abs().max() < 0.5
    assert ((check.quantiles[1] < y) & (y < check.quantiles[3])).all()
    assert 0 <= check.simulations.min() < math.pi < check.simulations.max()


def test_an_angle_in_degrees_is_the_same_angle():
    def in_units(unit):
        scaled = [dist.transforms.AffineTransform(0.0, unit)]
        model = model_of(
            lambda: dist.Normal(3.6, 0.2),
            lambda x: dist.Normal(x, 0.1),
            lambda x: dist.TransformedDistribution(dist.VonMises(x, 20.0), scaled),
        )
        y = unit * torch.tensor([3.5, NAN, 3.9])
        return hsmc.check_fit(hsmc.ParticleFilter(model, 200), copies(y), num_simulations=50)

    unit = 180 / math.pi
    radians, degrees = in_units(1.0), in_units(unit)
    assert_residuals(degrees.residuals - radians.residuals, torch.tensor([0, NAN, 0]), within=0.12)
    assert_mean(degrees.mean[:, 0], 3.6 * unit, within=1)
    # The missing one, too, is shown on the turn that the data use.
    assert_mean(degrees.mean / unit - radians.mean, 0.0, within=0.03)
    assert (degrees.quantiles[2] > 180).all()
    assert_mean(degrees.simulations[..., 0].flatten(), 3.6 * unit, within=3)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_precise_observation_beyond_every_particle_is_no_gross_outlier(side):
    exact = side * torch.tensor([4.0, 30.0])
    y = (0.89 * 0.5 + exact * math.hypot(0.89 * 1.3, 0.02)).expand(RUNS, 2).unsqueeze(-1)
    check = hsmc.check_fit(hsmc.ParticleFilter(Scalar(r=0.02), 2), y, None, 1, num_simulations=0)
    assert_mean(check.residuals[:, 0, 0], exact[0], within=0.6)
    assert (side * check.residuals[:, 1] > 8).all()


def test_what_the_model_masks_is_missing():
    class Masked(Scalar):
        def observation(self, x, ctx):
            pair = dist.Normal(self.c * x.unsqueeze(-1).expand(*x.shape, 2), self.r)
            return pair.mask(ctx.inputs > 0).to_event(1)

    y = torch.tensor([[0.3, -999.0], [-999.0, -999.0], [-999.0, 1.9]])
    check = hsmc.check_fit(hsmc.ParticleFilter(Masked(), 500), copies(y), copies(y > -999).float())
    mean, spread = scalar_innovations([0.3, NAN, 1.9])
    y = y.masked_fill(y == -999, NAN)
    assert_residuals(check.residuals, (y - mean[:, None]) / spread[:, None], within=0.06)
    assert_close(check.observed, copies(y), equal_nan=True)


def test_a_model_that_overflows_without_the_data_still_has_residuals():
    model = model_of(
        lambda: dist.Normal(0.0, 18.0),
        lambda x: dist.Normal(0.5 * x, 0.3),
        lambda x: dist.Poisson(x.clamp(max=80).exp()),
    )
    pf = hsmc.ParticleFilter(model, 2000)
    with pytest.warns(hsmc.InferenceWarning, match="num_simulations=0"):
        check = hsmc.check_fit(pf, [1, 2, 1], num_simulations=2000, quantiles=[0, 1])
    assert check.simulations.shape == (0, 3) and check.residuals.abs().max() < 2
    assert check.quantiles[:, 0].tolist() == [0, math.inf]


def test_a_simulator_with_times_of_its_own_for_each_series():
    class Arrivals(hsmc.SimulatorModel):
        max_step, accumulators = 0.5, ("new",)

        def initial(self, ctx):
            return {"rate": dist.Delta(torch.tensor(3.0))}

        def step(self, x, ctx):
            return {**x, "new": x["new"] + ctx.sample(dist.Poisson(x["rate"] * ctx.dt))}

        def observation(self, x, ctx):
            return dist.Poisson(x["new"] + 0.5)

    model = Arrivals().at_times([[1.0, 1.5, 3.5], [2.0]])
    check = hsmc.check_fit(hsmc.ParticleFilter(model, 50), [[3, 1, 7], [5]], num_simulations=999)
    exact = torch.tensor([[3.5, 2.0, 6.5], [6.5, NAN, NAN]])
    assert_residuals(check.simulations, exact, within=0.6)
    assert_close(check.mean, exact, atol=0.55, rtol=0, equal_nan=True)
    assert "CheckResult of 4 observations" in repr(check)


def test_what_cannot_be_checked_is_refused():
    with pytest.raises(TypeError, match=r"ParticleFilter\(model"):
        hsmc.check_fit(Scalar(), Y)
    with pytest.raises(TypeError, match=r"dict.*DataFrame"):
        hsmc.check_fit(hsmc.ParticleFilter(Scalar(), 8), {"u": Y, "v": Y})
    with pytest.warns(hsmc.InferenceWarning), pytest.raises(ValueError, match="step 1, y is -2"):
        hsmc.check_fit(hsmc.ParticleFilter(Chain(), 8), [1, -2])
    with pytest.raises(TypeError, match="at_level"):
        hsmc.check_fit(hsmc.MultilevelFilter(hsmc.multilevel.OrnsteinUhlenbeck(), [8, 4]), Y)
    for option in ({"quantiles": [5]}, {"num_simulations": -1}, {"num_draws": 0}):
        with pytest.raises(ValueError, match=next(iter(option))):
            hsmc.check_fit(hsmc.ParticleFilter(Scalar(), 8), Y, **option)
