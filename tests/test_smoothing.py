import math

import pytest
import torch
from checks import assert_mean
from test_filter import replicate
from test_toolbox import UnknownRate
from zoo import Chain, Scalar, Y, vector_model

import torch_hsmc as hsmc

pytestmark = pytest.mark.usefixtures("no_grad")


@pytest.mark.parametrize("method", [None, "exact", "ancestral"])
def test_smoothers_match_kalman_on_a_ragged_batch_with_gaps(method):
    model, lengths = vector_model(), torch.tensor([3, 5])
    y = model.simulate(5, (2,))[1]
    y[1, 1], y[0, 0, 0] = math.nan, math.nan
    result = replicate(model, y, 1000, 30, {"lengths": lengths, "history": True})
    paths, exact = (
        hsmc.smooth(model, result, 40, method=method),
        model.kalman(y, lengths, smooth=True),
    )
    assert paths.shape == (40, 30, 2, 5, 2)
    assert_mean(paths.mean(0), exact.mean, within=0.2)
    assert_mean(paths.var(0), exact.variance, within=0.3)


def test_backward_sampling_reaches_the_start_of_a_long_series():
    model = Scalar(0.9, 0.5)
    y = model.simulate(300)[1]
    result, exact = (
        replicate(model, y, 300, 30, {"history": True}),
        model.exact().kalman(y, smooth=True),
    )
    start = hsmc.smooth(model, result, 200)[..., :3]
    assert_mean(start.mean(0), exact.mean[:3], within=0.08)
    assert_mean(start.var(0), exact.variance[:3], within=0.06)
    assert (
        hsmc.smooth(model, result, 200, method="ancestral")[..., 0].var(0).mean()
        < exact.variance[0] / 2
    )


def test_whole_discrete_paths_have_their_exact_probabilities():
    model, y = Chain(), torch.tensor([0, 3, 2])
    paths, log_joint = model.enumerate(y)
    drawn = hsmc.smooth(model, replicate(model, y, 1000, 100, {"history": True}), 300)
    assert_mean(
        (drawn[:, :, None] == paths).all(-1).float().mean(0)[:, log_joint > -11],
        log_joint.softmax(0)[log_joint > -11],
        within=0.02,
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda model: hsmc.HomotopyFilter(model, 200),
        lambda model: hsmc.HomotopyFilter(model, 100, mixture=True),
        lambda model: hsmc.ParticleFilter(model, 400, move="auto", ess_threshold=1),
        lambda model: hsmc.ParticleFilter(model, 400, lookahead="centre"),
    ],
)
def test_smoothing_after_other_filters(build):
    model = Scalar(0.95, 0.6)
    result = build(model)(torch.tensor(Y[:4]).expand(40, 4), history=True)
    exact = model.exact().kalman(Y[:4], smooth=True)
    assert_mean(hsmc.smooth(model, result, 200).mean(0), exact.mean, within=0.1)


@pytest.mark.parametrize("lag", [0, 2, 9])
def test_fixed_lag_means_see_exactly_that_far(lag):
    model, lengths = Scalar(0.95, 0.6), [4, 6]
    result = replicate(model, [Y, Y], 2000, 40, {"lag": lag, "lengths": lengths})
    for series, length in enumerate(lengths):
        exact = [
            model.exact().kalman(Y[: min(t + lag + 1, length)], smooth=True).mean[t]
            for t in range(length)
        ]
        assert_mean(result.lagged_mean[:, series, :length], torch.stack(exact), within=0.05)


def test_what_cannot_be_smoothed_is_refused():
    with pytest.raises(ValueError, match="history=True"):
        hsmc.smooth(Scalar(), replicate(Scalar(), Y, runs=2), 5)
    with pytest.raises(ValueError, match="ancestral"):
        hsmc.smooth(UnknownRate(), replicate(UnknownRate(), [1, 2], 8, 2, {"history": True}), 5)
    with pytest.raises(ValueError, match="exact"):
        hsmc.smooth(
            Scalar(),
            replicate(Scalar(), Y, 8, 2, {"history": True}, move="mala"),
            5,
            method="ancestral",
        )
    with pytest.raises(ValueError, match="smooth"):
        replicate(Scalar(), Y, 8, 2, {"lag": 1}, move="mala")


@pytest.mark.parametrize("method", ["mcmc", "exact"])
def test_a_transition_with_no_noise_is_named(method):
    model = Scalar(q=0.0)
    with pytest.raises(hsmc.NumericalError, match=r"step 1.*model\.transition.*Delta"):
        hsmc.smooth(model, replicate(model, Y, 8, 2, {"history": True}), 5, method=method)
