"""The ensemble Kalman filter, and what it inherits by being a Filter."""

import ast
import inspect
import math

import lorenz96
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean
from test_training import batches, trainer
from torch.testing import assert_close
from zoo import Chain, Parts, Scalar, Y, model_of, vector_model

import torch_hsmc as hsmc
from torch_hsmc import EnsembleKalmanFilter, ensemble


def test_it_is_written_with_public_names_alone():
    nodes = list(ast.walk(ast.parse(inspect.getsource(ensemble))))
    ours = [n for n in nodes if isinstance(n, ast.ImportFrom) and (n.level or "hsmc" in n.module)]
    assert [node.module for node in ours] == ["torch_hsmc"]
    assert {alias.name for alias in ours[0].names} <= set(hsmc.__all__)
    private = [n.attr for n in nodes if isinstance(n, ast.Attribute) and n.attr.startswith("_")]
    assert private == ["__init__"]


def test_it_matches_kalman_with_gaps_and_ragged_lengths(no_grad):
    model = vector_model(size=3, observed=2)
    y = model.simulate(6, (2,))[1]
    y[0, 1, 0] = y[1, 2] = math.nan
    lengths = torch.tensor([6, 4])
    exact = model.kalman(y, lengths)
    found = EnsembleKalmanFilter(model, 1500)(y.expand(40, -1, -1, -1), lengths=lengths)
    assert_mean(found.log_evidence, exact.log_evidence, within=0.15)
    assert_mean(found.mean, exact.mean, within=0.05)
    assert_mean(found.variance, exact.variance, within=0.06)


def test_a_dict_state(no_grad):
    exact = Parts().exact().kalman(torch.tensor(Y)[:, None])
    found = EnsembleKalmanFilter(Parts(), 1000)(torch.tensor(Y).expand(40, -1))
    assert_mean(found.mean["u"], exact.mean[:, 0], within=0.05)
    assert_mean(found.log_evidence, exact.log_evidence, within=0.1)


def test_counts_give_the_best_linear_update(no_grad):
    """With x ~ N(20, 9) and y ~ Poisson(x), the gain is 9 / (9 + 20)."""
    model = model_of(lambda: dist.Normal(20.0, 3.0), dist.Delta, dist.Poisson)
    found = EnsembleKalmanFilter(model, 1000)(torch.full((50, 1), 28.0), lengths=1)
    assert_mean(found.mean, 20 + 8 * 9 / 29, within=0.1)


def test_inflation_widens_the_forecast(no_grad):
    exact = Scalar(s0=1.3 * 1.5).exact().kalman([2.0])
    found = EnsembleKalmanFilter(Scalar(), 1000, inflation=1.5)(torch.full((50, 1), 2.0), lengths=1)
    assert_mean(found.log_evidence, exact.log_evidence, within=0.03)


def test_its_gradient_is_the_kalman_score():
    model, twin = Scalar(torch.full((40,), 0.69)), Scalar()
    (found,) = torch.autograd.grad(EnsembleKalmanFilter(model, 800)(Y).log_evidence.sum(), model.a)
    assert_mean(
        found, torch.autograd.grad(twin.exact().kalman(Y).log_evidence, twin.a)[0], within=0.15
    )


@pytest.mark.parametrize("compile", [False, True])
def test_online_steps_repeat_one_call(compile, no_grad, traced):
    enkf = EnsembleKalmanFilter(Scalar(), 20, compile=compile)
    torch.manual_seed(1)
    whole, state = enkf(Y), enkf.start()
    torch.manual_seed(1)
    for value in Y:
        state = hsmc.FilterState.from_state_dict(enkf.step(state, value).state_dict())
    assert_close((state.log_evidence, state.mean), (whole.log_evidence, whole.mean[-1]))
    assert bool(traced) == compile


def test_it_trains_in_the_lightning_module():
    y, model = Scalar(0.8).simulate(30, (32,))[1], Scalar(0.3)
    module = hsmc.training.FilterModule(EnsembleKalmanFilter(model, 30), lr=0.05, truncate=10)
    trainer(max_steps=25).fit(module, batches(y))
    assert model.a.item() == pytest.approx(0.8, abs=0.12)


@pytest.mark.parametrize("law", [dist.VonMises(0.0, 1.0), dist.Gamma(2.0, 1.0), None])
def test_a_state_that_cannot_be_shifted_is_refused(law):
    model = (
        Chain()
        if law is None
        else model_of(lambda: law, lambda x: law, lambda x: dist.Normal(x, 1.0))
    )
    with pytest.raises(ValueError, match="real and unbounded"):
        EnsembleKalmanFilter(model, 10)([1.0, 2.0])


@pytest.mark.parametrize(
    ("observation", "event"),
    [
        (lambda x: dist.VonMises(x, 10.0), ()),
        (lambda x: dist.Normal(x, 1.0).mask(False), ()),
        (
            lambda x: dist.TransformedDistribution(
                dist.Normal(x, 1.0), dist.transforms.ExpTransform()
            ),
            (),
        ),
        (lambda x: dist.Dirichlet(x[..., None].exp() + torch.ones(2)), (2,)),
    ],
)
def test_an_observation_whose_moments_would_mislead_is_refused(observation, event):
    model = model_of(lambda: dist.Normal(0.0, 1.0), lambda x: dist.Normal(x, 1.0), observation)
    with pytest.raises(ValueError, match="whole covariance"):
        EnsembleKalmanFilter(model, 10)(torch.ones(3, *event))


def test_it_tracks_lorenz_96():
    assert lorenz96.tracking_error(steps=600) <= 0.25
