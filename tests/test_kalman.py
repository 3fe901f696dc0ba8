import math

import pytest
import torch
from checks import assert_mean
from quickstart import NILE, local_level
from torch.testing import assert_close
from zoo import joint_gaussian, vector_model

import torch_hsmc as hsmc


def gappy_series(model):
    y = model.simulate(6)[1]
    y[0], y[3, 1] = math.nan, math.nan
    return y


def test_the_nile():
    result = local_level(*torch.tensor([1469.1, 15099.0], dtype=torch.float64)).kalman(NILE)
    assert result.log_evidence.item() == pytest.approx(-639.711715, abs=1e-5)
    assert result.mean[-1].item() == pytest.approx(798.3703, abs=1e-3)


def test_filter_smoother_and_gradient_match_the_joint_gaussian():
    model = vector_model(3, 2).double()
    y = gappy_series(model)
    model.transition_matrix.requires_grad_()
    log_z, mean, variance = joint_gaussian(model, y)
    smoothed = model.kalman(y, smooth=True)
    assert_close((smoothed.log_evidence, smoothed.mean, smoothed.variance), (log_z, mean, variance))
    assert_close(model.kalman(y).mean[3], joint_gaussian(model, y[:4])[1][-1])
    gradients = [
        torch.autograd.grad(z, model.transition_matrix) for z in (smoothed.log_evidence, log_z)
    ]
    assert_close(*gradients)


@pytest.mark.parametrize("smooth", [False, True])
def test_a_ragged_batch_is_as_if_each_ran_alone(smooth):
    model = vector_model()
    y = model.simulate(10, (2,))[1]
    both, alone = model.kalman(y, [3, 10], smooth=smooth), model.kalman(y[0, :3], smooth=smooth)
    assert_close(both.log_evidence[0], alone.log_evidence)
    assert_close(both.mean[0, :3], alone.mean)


def test_batched_parameters():
    variances = torch.tensor([500.0, 1469.1, 4000.0])
    each = [local_level(v).kalman(NILE).log_evidence for v in variances]
    assert_close(local_level(variances).kalman(NILE).log_evidence, torch.stack(each))


def test_simulations_have_the_model_s_moments():
    model = vector_model()
    states, y = model.simulate(4, (20_000,))
    prior = model.kalman(torch.full((4, 2), math.nan))
    assert_mean(states, prior.mean, within=0.06)
    assert_mean((states - prior.mean).square(), prior.variance, within=0.12)
    noise = y - states @ model.observation_matrix.T
    assert_mean(noise[..., 0] * noise[..., 1], model.observation_covariance[0, 1], within=0.03)


def test_bad_numbers_are_named():
    with pytest.raises(ValueError, match="scalar=True"):
        hsmc.models.LinearGaussian(0.9, 1.0, 1.0, 1.0, 0.0, 1.0)
    with pytest.raises(ValueError, match="transition_covariance must be symmetric and positive"):
        local_level(-1.0)
    with pytest.raises(ValueError, match="phi must lie"):
        hsmc.models.StochasticVolatility(phi=1.0)
