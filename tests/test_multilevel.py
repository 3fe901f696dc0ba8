"""The multilevel filter against exact Kalman filters."""

import math

import multilevel_exact as exact
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased

import torch_hsmc as hsmc
from torch_hsmc import multilevel

EVEN = torch.tensor([0.5, 1.0, 1.5, 2.0])
UNEVEN = torch.tensor([0.3, 1.2, 1.3, 2.0])
Y = torch.tensor([0.7, 0.1, -0.4, 0.5])
PLANE_Y = torch.tensor([[0.9, -0.2], [0.1, math.nan], [-0.3, 0.4], [0.4, 0.6]])
MATRIX = torch.tensor([[-1.0, 0.6], [-0.4, -0.5]])
NOISE = torch.tensor([[0.6, 0.0], [0.5, 0.3]])


def ou(**changes):
    return multilevel.OrnsteinUhlenbeck(**{"theta": 1.2, "mu": 0.2, "x0": 1.0, **changes})


def copies(y, runs=200):
    return y.expand(runs, *y.shape)


class Plane(hsmc.DiffusionModel):
    """A linear diffusion in the plane, whose noise is given by a function of x."""

    def __init__(self, noise=lambda x: NOISE):
        super().__init__()
        self.noise = noise

    def initial(self, ctx):
        return dist.Normal(torch.tensor([1.0, -0.5]), 0.3).to_event(1)

    def drift(self, x, time):
        return x @ MATRIX.T

    def diffusion(self, x, time):
        return self.noise(x)

    def observation(self, x, ctx):
        return dist.Normal(x, 0.6).to_event(1)


def plane_filter(noise, level, times=UNEVEN):
    options = {"tau": 0.6, "start": torch.tensor([1.0, -0.5]), "spread": 0.3, "level": level}
    return exact.linear(
        PLANE_Y, times, matrix=MATRIX, offset=lambda _: torch.zeros(2), noise=noise, **options
    )


class Forced(hsmc.DiffusionModel):
    """dX = (2·sin 3t − X)·dt + dW/2, with t counted from ``initial_time``."""

    def initial(self, ctx):
        return dist.Delta(torch.tensor(0.0))

    def drift(self, x, time):
        return 2 * torch.sin(3 * (time - self.initial_time)) - x

    def diffusion(self, x, time):
        return 0.5

    def observation(self, x, ctx):
        return dist.Normal(x if ctx.inputs is None else x + ctx.inputs, 0.8)


def forced_filter(y, times, level):
    return exact.scalar(y, times, -1.0, lambda t: 2 * math.sin(3 * t), 0.5, 0.8, 0.0, level=level)


def assert_agrees(result, truth, within=0.02):
    assert_mean(result.mean, truth.mean, within=within)
    assert_mean(result.variance, truth.variance, within=within)
    assert_mean(result.log_evidence, truth.log_evidence, within=3 * within)


@pytest.mark.parametrize(("coupling", "times"), [("maximal", UNEVEN), ("sorted", EVEN)])
@torch.no_grad()
def test_ou_agrees_with_the_kalman_filter_of_the_diffusion(coupling, times):
    sizes = [2000, 1000, 500, 250, 120, 60, 30, 30]
    result = hsmc.MultilevelFilter(ou(), sizes, coupling=coupling)(copies(Y, 60), times=times)
    assert_agrees(result, exact.ou(ou(), Y, times))
    assert torch.allclose(sum(result.increments), result.mean, atol=1e-6)
    assert torch.allclose(result.log_factors.sum(-1), result.log_evidence, atol=1e-5)
    assert result.ess.shape == (60, 4)
    assert result.costs[:3] == (2000, 3000, 3000)


@pytest.mark.parametrize(("times", "scheme"), [(EVEN, "euler"), (UNEVEN, "milstein")])
@torch.no_grad()
def test_gbm_agrees_with_its_kalman_filter(times, scheme):
    model, y = multilevel.GeometricBrownianMotion(0.4, 0.3, 0.3), Y / 2 + 0.3
    mlpf = hsmc.MultilevelFilter(model, [2000, 1000, 500, 250, 120, 60, 60], scheme=scheme)
    assert_agrees(mlpf(copies(y, 60), times), exact.gbm(model, y, times), within=0.03)


@torch.no_grad()
def test_correlated_noise_agrees_with_its_kalman_filter():
    mlpf = hsmc.MultilevelFilter(Plane(), [2000, 1000, 500, 250, 120, 60, 60])
    assert_agrees(mlpf(copies(PLANE_Y, 60), UNEVEN), plane_filter(NOISE, None), within=0.03)


@pytest.mark.parametrize("coupling", ["maximal", "sorted"])
@torch.no_grad()
def test_each_increment_is_the_difference_of_two_euler_filters(coupling):
    mlpf = hsmc.MultilevelFilter(ou(), [500] * 3, coupling=coupling, coarsest=1)
    result = mlpf(copies(Y), UNEVEN, expectations={"square": torch.square})
    levels = [exact.ou(ou(), Y, UNEVEN, level) for level in (1, 2, 3)]
    means = torch.stack([level.mean for level in levels])
    squares = torch.stack([level.mean**2 + level.variance for level in levels])
    square, zero = result.telescopes["square"], torch.zeros(1, 4)
    assert_mean(result.increments.transpose(0, 1), means.diff(dim=0, prepend=zero), within=0.01)
    assert_mean(square.increments.transpose(0, 1), squares.diff(dim=0, prepend=zero), within=0.01)
    assert torch.equal(result.expectations["square"], square.increments.sum(0))


@pytest.mark.parametrize("coupling", ["maximal", "sorted"])
@pytest.mark.parametrize("threshold", [0.0, 0.7, 1.0])
@torch.no_grad()
def test_the_signed_evidence_is_unbiased_with_few_particles(coupling, threshold):
    mlpf = hsmc.MultilevelFilter(ou(), [4, 3, 2], coupling=coupling, ess_threshold=threshold)
    result = mlpf(copies(Y, 20_000), UNEVEN)
    sign, log_abs = result.unbiased_evidence
    ratio = sign * (log_abs - exact.ou(ou(), Y, UNEVEN, 2).log_evidence).exp()
    assert_mean(ratio, 1.0, within=0.04)
    assert (sign < 0).any()
    assert result.log_evidence.isfinite().all()


@pytest.mark.parametrize(("coupling", "threshold"), [("maximal", 1.0), ("sorted", 0.5)])
@torch.no_grad()
def test_the_reported_variances_are_those_of_repeated_runs(coupling, threshold):
    model, times = ou(tau=0.8), 0.2 * torch.arange(1, 41)
    mlpf = hsmc.MultilevelFilter(model, [150] * 3, coupling=coupling, ess_threshold=threshold)
    result = mlpf(copies(model.simulate(times, level=3)[1]), times, expectations={"e": torch.exp})
    for terms, variances in [
        result.telescopes["e"],
        (result.increments, result.increment_variances),
    ]:
        ratio = variances.mean((1, 2)) / terms.var(1).mean(-1)
        assert ((ratio > 0.75) & (ratio < 1.33)).all(), ratio
    assert result.standard_error.square().mean() / result.mean.var(0).mean() == pytest.approx(
        1, 0.3
    )


@torch.no_grad()
def test_variances_fall_with_the_level_and_faster_when_sorted():
    def variances(coupling):
        mlpf = hsmc.MultilevelFilter(
            ou(), [100] * 5, coupling=coupling, coarsest=2, ess_threshold=1
        )
        return mlpf(copies(Y, 100), EVEN).increments.var(1).mean(-1)

    maximal, ordered = variances("maximal"), variances("sorted")
    assert 0.7 < (maximal[1] / maximal[4]).log2() / 3 < 1.5
    assert (ordered[1] / ordered[4]).log2() / 3 > 1.4
    assert ordered[4] < maximal[4] / 4


@torch.no_grad()
def test_a_pair_is_resampled_when_either_member_needs_it():
    seen = []

    def first_of_each(fine, coarse):
        seen.append(torch.stack([1 / p.log_weights.mul(2).exp().sum(0) for p in (fine, coarse)]))
        return (torch.zeros(fine.log_weights.shape, dtype=torch.long),) * 2

    mlpf = hsmc.MultilevelFilter(ou(), [2, 10], coupling=first_of_each, ess_threshold=0.6)
    state = mlpf(copies(torch.tensor([0.0, math.nan])), [0.5, 0.5001]).state
    collapsed = state.levels[1].particles.std(0) < 0.02
    low = seen[0] < 6
    assert (low[0] & ~low[1]).any() and (low[1] & ~low[0]).any() and not low.any(0).all()
    assert torch.equal(collapsed, low.any(0).expand(2, -1))


@pytest.mark.parametrize("origin", [0.0, 1e9])
@torch.no_grad()
def test_time_dependence_covariates_and_large_time_stamps(origin):
    model, times, shift = Forced(), [0.0, 0.5, 1.25, 2.0], torch.tensor([1.0, -2.0, 3.0, 0.0])
    model.initial_time, stamps = origin, [origin + time for time in times]
    truth, y = forced_filter(Y, times, 2), copies(Y + shift, 100)
    result = hsmc.MultilevelFilter(model, [1000] * 3)(y, stamps, shift)
    assert_agrees(result, truth)
    assert result.mean.dtype == torch.float32
    assert_agrees(hsmc.ParticleFilter(model.at_level(2, stamps).float(), 1000)(y, shift), truth)


@torch.no_grad()
def test_ragged_series_with_gaps_and_times_of_their_own_run_as_if_alone():
    nan = math.nan
    y = torch.tensor([[nan, 0.3, nan, 0.5], [0.2, 0.9, 99.0, nan]])
    times, lengths = torch.stack([UNEVEN, torch.tensor([0.6, 0.8, nan, nan])]), torch.tensor([4, 2])
    model = Forced()
    result = hsmc.MultilevelFilter(model, [1000] * 3)(copies(y, 60), times, lengths=lengths)
    single = hsmc.ParticleFilter(model.at_level(2, times), 1000)(copies(y, 60), lengths=lengths)
    for i, length in enumerate(lengths):
        truth = forced_filter(y[i, :length], times[i, :length], 2)
        for run in (result, single):
            assert_mean(run.mean[:, i, :length], truth.mean, within=0.02)
            assert_mean(run.log_evidence[:, i], truth.log_evidence, within=0.03)
    for field in (result.mean, result.standard_error):
        assert torch.allclose(field[:, 1, 1], field[:, 1, 3])
    assert (result.log_factors[:, 1, 2:] == 0).all()


@torch.no_grad()
def test_a_batch_of_parameters_filters_one_series_under_each():
    thetas = torch.tensor([0.3, 1.5])
    result = hsmc.MultilevelFilter(ou(theta=thetas.expand(60, 2)), [1000] * 2)(Y, UNEVEN)
    for i, theta in enumerate(thetas):
        assert_mean(result.mean[:, i], exact.ou(ou(theta=theta), Y, UNEVEN, 1).mean, within=0.02)


@torch.no_grad()
def test_stepping_online_through_a_stored_state(tmp_path):
    mlpf, y = hsmc.MultilevelFilter(Forced(), [500] * 3), copies(Y)
    state = mlpf.start()
    for t in range(2):
        state = mlpf.step(state, y[:, t], UNEVEN[t])
    torch.save(state.state_dict(), tmp_path / "state.pt")
    state = multilevel.MultilevelState.from_state_dict(torch.load(tmp_path / "state.pt"))
    truth = forced_filter(Y, UNEVEN, 2)
    assert state.t == 2
    assert_mean(state.mean, truth.mean[1], within=0.02)
    rest = mlpf(y[:, 2:], copies(UNEVEN[2:]), state=state.to("cpu").detach())
    assert_mean(rest.mean, truth.mean[2:], within=0.02)
    assert_mean(rest.log_evidence, truth.log_evidence, within=0.03)
    assert "log_evidence" in repr(rest) and "time" in repr(state)


@pytest.mark.parametrize(
    ("noise", "matrix"),
    [
        (lambda x: 0.4, 0.4 * torch.eye(2)),
        (lambda x: NOISE[1], NOISE[1].diag()),
        (lambda x: NOISE[1].expand_as(x), NOISE[1].diag()),
        (lambda x: NOISE, NOISE),
        (lambda x: NOISE.expand(2, 2, 2), NOISE),
        (lambda x: NOISE.expand(*x.shape, 2), NOISE),
        (lambda x: NOISE[:, :1], NOISE[:, :1]),
        (lambda x: NOISE.repeat(1, 2) * 0.5**0.5, NOISE),
    ],
)
@torch.no_grad()
def test_every_kind_of_noise_when_all_sizes_are_equal(noise, matrix):
    model, truth = Plane(noise), plane_filter(matrix, 1).log_evidence
    y = PLANE_Y.expand(4000, 2, 4, 2)
    sign, log_abs = hsmc.MultilevelFilter(model, [2, 2])(y, UNEVEN).unbiased_evidence
    assert_mean((sign * (log_abs - truth).exp()).flatten(), 1.0, within=0.1)
    single = hsmc.ParticleFilter(model.at_level(1, UNEVEN), 2)(y)
    assert_unbiased(single.log_evidence.flatten(), truth)


@pytest.mark.parametrize("coupling", ["maximal", "sorted"])
@torch.no_grad()
def test_an_error_target_is_met_and_not_overshot(coupling):
    model, times, error = ou(), 0.5 * torch.arange(1, 9), 0.01
    y = model.simulate(times, level=4)[1]
    truth, squares = exact.ou(model, y, times).mean, []
    for _ in range(3):
        mlpf = hsmc.MultilevelFilter.for_error(model, error, y, times, coupling=coupling)
        squares.append((mlpf(copies(y, 15), times).mean - truth).square().mean())
    assert 0.5 * error < torch.stack(squares).mean().sqrt() < 1.3 * error


@torch.no_grad()
def test_an_error_target_follows_the_expectations_and_ignores_padding():
    def sizes(y, times, error, **options):
        torch.manual_seed(0)
        return hsmc.MultilevelFilter.for_error(
            ou(), error, y, times, coarsest=1, **options
        ).num_particles

    scaled = sizes(Y, EVEN, 0.08, expectations={"x": lambda x: 8 * x})
    assert scaled == sizes(Y, EVEN, 0.01)
    padded = sizes(Y.repeat(5), 0.5 * torch.arange(1, 21), 0.01, lengths=4)
    assert padded[0] == pytest.approx(scaled[0], rel=0.5)
    assert len(padded) == len(scaled)


def test_the_textbook_allocation_meets_its_budgets():
    for rate in (0.5, 1.0, 2.0):
        sizes = multilevel.allocate(0.01, rate, variance=0.3, bias=0.2)
        assert 0.2 / 2 ** (len(sizes) - 1) <= 0.01 / 2**0.5 < 0.4 / 2 ** (len(sizes) - 1)
        variance = sum(0.3 * 2 ** (-rate * level) / n for level, n in enumerate(sizes))
        assert 0.95 < variance / (0.01**2 / 2) < 1 + 1e-9
        assert sizes[0] / sizes[2] == pytest.approx(2 ** (rate + 1), rel=0.01)
