"""A ragged batch behaves as if each series ran alone, and a diffusion's update is applied."""

import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from torch.testing import assert_close

import torch_hsmc as hsmc


class Gaps(hsmc.StateSpaceModel):
    """A walk whose covariate is the time since the last step, and which knows of `steps` steps."""

    def __init__(self, steps):
        super().__init__()
        self.rate, self.scales = torch.nn.Parameter(torch.tensor(0.7)), torch.ones(steps)

    def initial(self, ctx):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        assert ctx.t > 0 and (ctx.inputs > 0).all()
        return dist.Normal(x, (self.rate * ctx.inputs).sqrt() * self.scales[ctx.t])

    def observation(self, x, ctx):
        return dist.Normal(x, self.scales[ctx.t])


def walk_density(y, times, rate=0.7, start=1.0):
    covariance = start + rate * torch.minimum(times, times[:, None]) + torch.eye(len(y))
    return dist.MultivariateNormal(torch.zeros(len(y)), covariance).log_prob(y)


@pytest.mark.parametrize("lengths", [[1, 3], [3, 2], [1, 1]])
@pytest.mark.parametrize("junk", [math.nan, -1.0])
def test_padding_shows_the_model_only_real_steps(lengths, junk):
    model, y = Gaps(max(lengths)), torch.tensor([0.5, 1.5, -0.5, 9.0])
    gaps = torch.tensor([0.0, 2.0, 0.5, 1.0])
    inputs = torch.where(torch.arange(4) < torch.tensor(lengths)[:, None], gaps, junk)
    pf = hsmc.ParticleFilter(model, 100, gradient="stop-gradient")
    result = pf(y.expand(300, 2, 4), inputs.expand(300, 2, 4), lengths, history=True, lag=1)
    exact = torch.stack([walk_density(y[:n], gaps[:n].cumsum(0), model.rate) for n in lengths])
    assert_unbiased(result.log_evidence, exact.detach())
    assert_close(result.mean[..., 3], result.mean[..., max(lengths) - 1])
    assert_close(result.lagged_mean[..., 3], result.mean[..., 3])
    assert (result.history.ancestors[..., 3] == torch.arange(100)[:, None, None]).all()
    if max(lengths) > 1:
        found = torch.autograd.grad(result.log_evidence.mean(0).sum(), model.rate)
        assert_close(found, torch.autograd.grad(exact.sum(), model.rate), atol=0.05, rtol=0)


def test_without_validation_the_step_index_stops_with_the_longest_series():
    pf = hsmc.ParticleFilter(Gaps(2), 10, validate=False)
    assert pf(torch.zeros(2, 4), torch.ones(2, 4), [2, 1]).log_evidence.isfinite().all()


def test_one_step_needs_no_transition():
    model, y, gap = Gaps(2), torch.tensor([0.5, 1.5]), torch.tensor([0.0, 2.0])
    pf = hsmc.ParticleFilter(model, 100)
    assert model.simulate(1, (), gap[:1])[1].shape == (1,)
    first = pf(y[:1].expand(300, 1), gap[:1], 1).state
    for state in (first, pf.step(pf.start(), y[0].expand(300), gap[0])):
        assert_unbiased(pf.step(state, y[1].expand(300), gap[1]).log_evidence, walk_density(y, gap))


class Pushed(hsmc.DiffusionModel):
    """Its drift is tabulated up to time 5."""

    def initial(self, ctx):
        return dist.Delta(torch.tensor(0.0))

    def drift(self, x, time):
        return torch.full((5,), 5.0)[time.long()] + 0 * x

    def diffusion(self, x, time):
        return 1.0

    def observation(self, x, ctx):
        return dist.Normal(x, 1.0)


@torch.no_grad()
def test_padding_stays_within_the_times_of_a_diffusion():
    times = torch.tensor([[1.0, 2, 5], [2, 5, math.nan]])
    y, lengths = (5 * times + 0.5).expand(200, 2, 3), [3, 2]
    exact = [
        walk_density(torch.full((n,), 0.5), t[:n], 1, 0)
        for t, n in zip(times, lengths, strict=True)
    ]
    mlpf = hsmc.MultilevelFilter(Pushed(), [100, 20])
    result = mlpf(y, times, lengths=lengths)
    assert_unbiased(result.log_evidence, torch.stack(exact))
    single = hsmc.ParticleFilter(Pushed().at_level(1, times), 100)(y, lengths=lengths)
    assert_unbiased(single.log_evidence, torch.stack(exact))
    start = mlpf(y[0, :, :1], [[1.0], [5.0]], lengths=1).state
    assert mlpf(y[0, :, 1:2], [[2.0], [6.0]], lengths=[1, 0], state=start).mean.isfinite().all()
    assert hsmc.ParticleFilter(Pushed().at_level(0, [1.0]), 9)(y[..., :1], lengths=1).ess.all()


class Counter(Pushed):
    def update(self, x, y, ctx):
        return 0 * x


@torch.no_grad()
def test_update_resets_a_diffusion():
    y, times = torch.tensor([5, 10, 2.5, 7.5]), torch.tensor([1, 3, 3.5, 5])
    gaps = times.diff(prepend=torch.zeros(1))
    exact = dist.Normal(5 * gaps, (gaps + 1).sqrt()).log_prob(y).sum()
    y, mlpf = y.expand(200, 4), hsmc.MultilevelFilter(Counter(), [100, 20])
    assert_unbiased(mlpf(y, times).log_evidence, exact)
    assert_unbiased(hsmc.ParticleFilter(Counter().at_level(1, times), 100)(y).log_evidence, exact)
    state = mlpf.start()
    for t in range(4):
        state = mlpf.step(state, y[:, t], times[t])
    assert_unbiased(state.log_evidence, exact)
    assert_mean(Counter().simulate(times, (2000,), level=1)[1], 5 * gaps, within=0.2)


class Decay(Pushed):
    def drift(self, x, time):
        return -x

    def update(self, x, y, ctx):
        return x / 2 + y


@torch.no_grad()
def test_an_update_that_reads_the_observation_reaches_both_members():
    y, mean, variance, exact = torch.tensor([1.0, 0.5, -1.0]), 0.0, 0.0, []
    for value in y:
        for _ in range(4):
            mean, variance = mean * (1 - 1 / 8), variance * (1 - 1 / 8) ** 2 + 1 / 8
        gain = variance / (variance + 1)
        mean, variance = (mean + gain * (value - mean)) / 2 + value, gain / 4
        exact.append(mean)
    result = hsmc.MultilevelFilter(Decay(), [400, 200, 200])(y.expand(100, 3), [0.5, 1, 1.5])
    assert_mean(result.mean, torch.stack(exact), within=0.02)


def test_the_transition_of_a_diffusion_is_not_ignored_in_silence():
    model = type("Jumps", (Pushed,), {"transition": lambda self, x, ctx: dist.Normal(x, 1.0)})()
    with pytest.warns(UserWarning, match="Jumps.transition is never called"):
        hsmc.MultilevelFilter(model, [10])([5.0], [1.0])
