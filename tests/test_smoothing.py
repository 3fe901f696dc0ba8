import math

import pyro.distributions as dist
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


class Changing(Scalar):
    """The transition depends on the time and on a covariate."""

    def transition(self, x, ctx):
        return dist.Normal(self.a * x + 2 * ctx.inputs + (-1.0) ** ctx.t, self.q)


@pytest.mark.parametrize("method", ["mcmc", "exact"])
def test_the_backward_step_has_the_context_of_the_later_state(method):
    model, inputs, shift = Changing(0.9, 0.6), torch.tensor([0.0, 1.0, -1.0, 0.5]), [0.0]
    for t in range(1, 4):
        shift.append(0.9 * shift[-1] + 2 * inputs[t].item() + (-1) ** t)
    shift, y = torch.tensor(shift), torch.tensor(Y[:4])
    result = replicate(model, y + model.c * shift, 500, 40, {"history": True, "inputs": inputs})
    paths, exact = (
        hsmc.smooth(model, result, 50, method=method),
        model.exact().kalman(y, smooth=True),
    )
    assert_mean(paths.mean(0), exact.mean + shift, within=0.1)


class Summed(Scalar):
    """`Scalar` with a = 1, written as steps and their remembered total."""

    def initial(self, ctx):
        return {"step": super().initial(ctx), "total": lambda new: dist.Delta(new["step"])}

    def transition(self, x, ctx):
        step = dist.Normal(0.0, self.q)
        return {"step": step, "total": lambda new: dist.Delta(x["total"] + new["step"])}

    def observation(self, x, ctx):
        return super().observation(x["total"], ctx)


def test_a_state_with_memory_is_smoothed_after_moves():
    model, y, lengths = Summed(1.0), torch.tensor([Y[:4], Y[2:]]), torch.tensor([4, 2])
    y[0, 1] = math.nan
    options = {"history": True, "lengths": lengths}
    result = replicate(model, y, 300, 40, options, move="random-walk", ess_threshold=1)
    paths, exact = hsmc.smooth(model, result, 30), model.exact().kalman(y, lengths, smooth=True)
    assert_mean(paths["total"].mean(0), exact.mean, within=0.15)
    assert_mean(paths["total"].var(0), exact.variance, within=0.25)
    torch.testing.assert_close(paths["step"][:, :, 0].cumsum(-1), paths["total"][:, :, 0])


@pytest.mark.parametrize("method", [None, "mcmc", "exact", "ancestral"])
def test_a_run_that_no_method_can_smooth_has_one_error(method):
    class Resets(Summed):
        def update(self, x, y, ctx):
            return {**x, "total": 0 * x["total"]}

    result = replicate(Resets(), Y, 8, 2, {"history": True}, move="random-walk")
    with pytest.raises(ValueError, match=r"cannot be smoothed.*no move="):
        hsmc.smooth(Resets(), result, 5, method=method)


def test_more_paths_than_memory_holds_are_refused():
    with pytest.raises(ValueError, match=r"num_paths=10000000000000 .* memory"):
        hsmc.smooth(Scalar(), replicate(Scalar(), Y, 8, 2, {"history": True}), 10**13)
