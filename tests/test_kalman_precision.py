"""Vague starts and singular noise, against the joint Gaussian in 120-digit arithmetic."""

import decimal
import functools
import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from torch.testing import assert_close
from zoo import vector_model

import torch_hsmc as hsmc
from torch_hsmc import conditional
from torch_hsmc.models import LinearGaussian

FILTERS = [
    conditional.RaoBlackwellisedFilter,
    conditional.LookaheadFilter,
    conditional.FearnheadCliffordFilter,
]
each_filter = pytest.mark.parametrize("kind", FILTERS)
TREND, ONE_SHOCK = [[1, 1], [0, 1]], [[1, 0.5], [0.5, 0.25]]
SEASONAL = [[1, 0, 0, 0], [0, -1, -1, -1], [0, 1, 0, 0], [0, 0, 1, 0]]
FULL = [[0.9, 0.3, -0.2], [0.1, 0.7, 0.4], [-0.3, 0.2, 0.8]]

# A, Q, C, R, and P₀ up to its scale.
MODELS = {
    "two sensors": ([[1]], [[0.1]], [[1], [0.7]], [[0.1, 0.02], [0.02, 0.2]], np.eye(1)),
    "trend": (TREND, np.diag([0, 0.01]), [[1, 0]], [[0.01]], np.eye(2)),
    "seasonal": (SEASONAL, np.diag([0.1, 0.02, 0, 0]), [[1, 1, 0, 0]], [[0.1]], np.eye(4)),
    "full": (FULL, 0.1 * np.eye(3), [[1, 0.3, -0.6], [0.2, 1, 0.5]], 0.1 * np.eye(2), np.eye(3)),
    "never seen": (np.eye(2), 0.1 * np.eye(2), [[0.3, 0.7]], [[0.1]], np.eye(2)),
    "arma": ([[0.6, 1], [0, 0]], ONE_SHOCK, [[1, 0]], [[0]], np.eye(2)),
    "exact sensor": (TREND, np.diag([0, 0.3]), [[1, 0], [1, 1]], np.diag([0, 0.5]), np.eye(2)),
    "known start": (TREND, np.diag([0, 0.25]), [[1, 0]], [[1]], np.zeros((2, 2))),
    "no noise": (TREND, np.zeros((2, 2)), [[1, 0.3]], [[0.2]], np.ones((2, 2))),
}


def case(name, scale, steps=7):
    """The model's six arguments in float32, and a series with gaps at its start."""
    a, q, c, r, p = (torch.tensor(np.array(given)).float() for given in MODELS[name])
    y = (
        torch.randn(
            steps, len(c), generator=torch.Generator(torch.get_default_device()).manual_seed(0)
        )
        + 2
    )
    y[0], y[2, 0] = math.nan, math.nan
    return [a, q, c, r, torch.linspace(0.5, 1, len(a)), scale * p], y


def decimals(tensor):
    return np.vectorize(decimal.Decimal, otypes=[object])(tensor.detach().double().numpy())


def joint(numbers, y):
    """log p(y), and each state's mean and covariance, from one large covariance."""
    a, q, c, r, mean, p = numbers
    steps, size, width = len(y), len(a), len(c)
    shocks = [p] + [q] * (steps - 1) + [r] * steps
    edges = np.cumsum([0, *map(len, shocks)])
    picks = np.split(np.eye(edges[-1], dtype=int).astype(object), edges[1:-1])
    states, means = [picks[0]], [mean]
    for t in range(1, steps):
        states, means = [*states, a @ states[-1] + picks[t]], [*means, a @ means[-1]]
    mix = np.concatenate(states + [c @ x + picks[steps + t] for t, x in enumerate(states)])
    mean = np.concatenate(means + [c @ m for m in means])
    blocks = np.split(mix, edges[1:-1], 1)
    covariance = np.concatenate([b @ s for b, s in zip(blocks, shocks, strict=True)], 1) @ mix.T
    log_z = 0
    for t, i in (~y.isnan()).nonzero().tolist():
        k = steps * size + t * width + i
        residual, variance = decimal.Decimal(y[t, i].item()) - mean[k], covariance[k, k]
        log_z -= (residual**2 / variance + (decimal.Decimal(math.tau) * variance).ln()) / 2
        gain = covariance[k] / variance
        mean, covariance = mean + gain * residual, covariance - np.outer(gain, covariance[k])
    own = [slice(t * size, (t + 1) * size) for t in range(steps)]
    return (
        np.array(log_z),
        np.stack([mean[s] for s in own]),
        np.stack([covariance[s, s] for s in own]),
    )


def exact(numbers, y, directions=None):
    """What `joint` gives, or its derivative along `directions`."""
    with decimal.localcontext(prec=120):
        numbers, step = [decimals(number) for number in numbers], decimal.Decimal("1e-60")
        found = joint(numbers, y)
        if directions is not None:
            moved = [n + step * decimals(d) for n, d in zip(numbers, directions, strict=True)]
            found = [(new - old) / step for new, old in zip(joint(moved, y), found, strict=True)]
    return [torch.tensor(np.array(part, dtype=float)) for part in found]


def check(found, wanted, tolerance=1e-5):
    assert_close(found.double(), wanted, rtol=tolerance, atol=tolerance)


def check_covariance(found, wanted):
    spread = (wanted.diagonal(dim1=-2, dim2=-1).abs() + 1e-4).sqrt()
    scale = spread[..., None] * spread[..., None, :]
    check(found / scale, wanted / scale)


class Held(conditional.ConditionallyLinearGaussian):
    """A linear Gaussian model, with regimes that change nothing."""

    def __init__(self, *numbers):
        super().__init__()
        self.a, self.q, self.c, self.r, self.m, self.p = numbers

    def latent_initial(self, ctx):
        return dist.Categorical(torch.tensor([0.3, 0.7]))

    def latent_transition(self, u, ctx):
        return self.latent_initial(ctx)

    def linear_initial(self, u, ctx):
        return self.m, self.p

    def linear_transition(self, u, ctx):
        return conditional.Affine(self.a, self.q)

    def linear_observation(self, u, ctx):
        return conditional.Affine(self.c, self.r)


@pytest.mark.parametrize("scale", [1, 1e12, 1e20])
@pytest.mark.parametrize("name", MODELS)
def test_evidence_and_moments(name, scale):
    numbers, y = case(name, scale)
    log_z, mean, covariance = exact(numbers, y)
    _, early_mean, early_covariance = exact(numbers, y[:2])
    model = LinearGaussian(*numbers)
    smoothed, filtered = model.kalman(y, smooth=True), model.kalman(y)
    assert smoothed.mean.dtype == smoothed.log_evidence.dtype == torch.float32
    check(smoothed.log_evidence, log_z)
    # A mean that stays vague is as sensitive to C as its spread is large.
    spread = 1 + covariance.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    check(smoothed.mean / spread, mean / spread)
    check_covariance(smoothed.covariance, covariance)
    check(filtered.mean[1], early_mean[1])
    check_covariance(filtered.covariance[1], early_covariance[1])
    for kind in FILTERS:
        result = kind(Held(*numbers), 3)(y)
        check(result.log_evidence, log_z)
        check(result.mean["linear"][-1] / spread[-1], mean[-1] / spread[-1])
        check_covariance(result.state.particles["kalman_covariance"][0], covariance[-1])


@pytest.mark.parametrize("scale", [1, 1e12])
@pytest.mark.parametrize("name", MODELS)
def test_gradients(name, scale):
    numbers, y = case(name, scale)
    directions = [torch.randn(number.shape) for number in numbers]
    for i in (1, 3, 5):
        directions[i] = directions[i] + directions[i].T
    if name in ("never seen", "no noise"):
        # A and C would turn the vague direction, and the derivative would be of its size.
        directions[0], directions[2] = 0 * directions[0], 0 * directions[2]
    slopes = exact(numbers, y, directions)
    step = torch.zeros((), requires_grad=True)
    moved = [number + step * d for number, d in zip(numbers, directions, strict=True)]
    slope = functools.partial(torch.autograd.grad, inputs=step, retain_graph=True)
    result = LinearGaussian(*moved).kalman(y, smooth=True)
    check(slope(result.log_evidence)[0], slopes[0], 1e-4)
    if name != "never seen" or scale == 1:
        check(slope(result.mean[1:].sum())[0], slopes[1][1:].sum(), 1e-3)
        check(slope(result.covariance[1:].sum())[0], slopes[2][1:].sum(), 1e-4)
    for kind in FILTERS:
        check(slope(kind(Held(*moved), 3)(y).log_evidence)[0], slopes[0], 1e-3)


def test_a_scalar_model_with_a_vague_start_and_one_with_no_noise():
    y = torch.tensor([math.nan, 1.0, 1.4, 0.7])
    for q, p in ((0.1, 1e30), (0.0, 1e12), (0.1, 0.0)):
        numbers = torch.tensor([1, q, 0.7, 0.1, 0.5, p])
        result = LinearGaussian(*numbers, scalar=True).kalman(y, smooth=True)
        shaped = [n.reshape((1,) if i == 4 else (1, 1)) for i, n in enumerate(numbers)]
        found = result.log_evidence, result.mean, result.variance
        for part, wanted in zip(found, exact(shaped, y[:, None]), strict=True):
            check(part, wanted.squeeze())


def test_a_long_arma_series_gives_back_its_shocks():
    """The predicted covariance turns singular, and a smoother that inverts it diverges."""
    numbers, _ = case("arma", 1e12)
    model = LinearGaussian(*numbers)
    states, y = LinearGaussian(*numbers[:5], torch.eye(2)).simulate(400)
    result = model.kalman(y, smooth=True)
    check(result.mean[30:], states[30:].double(), 1e-4)
    # Later observations say next to nothing about the first steps.
    _, mean, covariance = exact(numbers, y[:16])
    check(result.mean[:4], mean[:4], 1e-3)
    check_covariance(result.covariance[:4], covariance[:4])


@each_filter
def test_a_vague_start_survives_storing_the_state_at_each_step(kind):
    numbers, y = case("seasonal", 1e12)
    pf = kind(Held(*numbers), 3)
    state = pf.start()
    for row in y:
        state = hsmc.FilterState.from_state_dict(pf.step(state, row).state_dict())
        assert pf.forecast(state, 2).observations.isfinite().all()
    check(state.log_evidence, exact(numbers, y)[0])


@each_filter
def test_a_state_with_a_covariance_alone_continues(kind):
    numbers, y = case("full", 1)
    pf = kind(Held(*numbers), 3)
    stored = pf(y[:3]).state.state_dict()
    del stored["carry"]["particles"]["state"]["kalman_factors"]
    state = hsmc.FilterState.from_state_dict(stored)
    assert pf.forecast(state, 2).observations.isfinite().all()
    check(pf(y[3:], lengths=3, state=state).log_evidence, exact(numbers, y[:6])[0])


def test_an_edited_state_is_believed():
    numbers, y = case("full", 1)
    pf = FILTERS[0](Held(*numbers), 3)
    state = pf(y[:3]).state
    state.particles["kalman_mean"] = numbers[4].expand(3, 3)
    state.particles["kalman_covariance"] = numbers[5].expand(3, 3, 3)
    check(pf(y[1:], state=state).log_factors.sum(), exact(numbers, y)[0])


def test_blended_particles_keep_a_vague_start():
    numbers, y = case("trend", 1e12)
    model = Held(*numbers)
    model.latent_initial = lambda ctx: dist.Normal(0.0, 1.0)
    pf = FILTERS[0](model, 4, gradient="optimal-transport", ess_threshold=1)
    check(pf(y).log_evidence, exact(numbers, y)[0], 1e-3)


def test_autocast_does_not_reach_the_steps():
    numbers, y = case("full", 1e7)
    with torch.autocast("cpu", torch.bfloat16):
        found = LinearGaussian(*numbers).kalman(y), FILTERS[0](Held(*numbers), 3)(y)
    for result in found:
        check(result.log_evidence, exact(numbers, y)[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_singular_noise_is_drawn_in_its_subspace(dtype):
    shocks = torch.tensor([[0.3, 0.0], [0.7, 0.0], [0.0, 0.0], [0.1, -1.1]], dtype=dtype)
    noise, eye = shocks @ shocks.T, torch.eye(4, dtype=dtype)
    model = LinearGaussian(eye, noise, eye, 0 * eye, eye[0], 0 * eye)
    states, y = model.simulate(2, (10_000,))
    step = states[:, 1] - eye[0]
    assert (states[:, 0] == eye[0]).all() and (y == states).all() and (step[:, 2] == 0).all()
    assert (0.7 * step[:, 0] - 0.3 * step[:, 1]).abs().max() < 1e-5
    assert_mean(step[:, :, None] * step[:, None], noise, within=0.1)


@pytest.mark.parametrize("scalar", [False, True])
def test_the_bootstrap_filter_needs_no_density_of_the_noise(scalar):
    numbers, y = case("known start", 1, 4)
    if scalar:
        numbers, y = [0.9, 0.0, 1.0, 1.0, 0.5, 1.0], y[:, 0]
    model = LinearGaussian(*numbers, scalar=scalar)
    result = hsmc.ParticleFilter(model, 200)(y.expand(200, *y.shape))
    assert_unbiased(result.log_evidence, model.kalman(y).log_evidence)


@pytest.mark.parametrize("noise", [[[0, 0], [0, 0.25]], [[0.09, 0.21], [0.21, 0.49]]])
def test_what_needs_a_missing_density_fails(noise):
    numbers, y = case("trend", 1)
    model = LinearGaussian(numbers[0], noise, *numbers[2:])
    with pytest.raises(hsmc.NumericalError, match="step 1"):
        hsmc.ParticleFilter(model, 20, proposal=hsmc.proposals.Linearised(model))(y)
    result = hsmc.ParticleFilter(model, 20)(y, history=True)
    for method in ("exact", "mcmc"):
        with pytest.raises(hsmc.NumericalError, match=r"model\.transition"):
            hsmc.smooth(model, result, 5, method=method)
    with pytest.raises(hsmc.NumericalError, match="step 1"):
        hsmc.ParticleFilter(LinearGaussian(*case("arma", 1)[0]), 20)(y)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(
    ("name", "step"),
    [("initial_covariance", 0), ("observation_covariance", 0), ("transition_covariance", 1)],
)
def test_a_covariance_that_has_turned_indefinite_is_named(name, step, smooth):
    model = vector_model()
    y = model.simulate(4)[1]
    setattr(model, name, torch.stack([torch.eye(2), torch.tensor([1.0, -0.01]).diag()]))
    with pytest.raises(hsmc.NumericalError, match=f"step {step} of series 1, the root of {name}"):
        model.kalman(y, smooth=smooth)
    with pytest.raises(hsmc.NumericalError, match=f"step {step} of series 1"):
        hsmc.ParticleFilter(model, 5)(y)


def test_a_singular_innovation_is_named():
    numbers, y = case("full", 1)
    numbers[2], numbers[3] = numbers[2][:1] * torch.tensor([[1.0], [2.0]]), torch.zeros(2, 2)
    y[:3, 1] = math.nan
    runs = [functools.partial(LinearGaussian(*numbers).kalman, smooth=True)]
    for run in runs + [kind(Held(*numbers), 3) for kind in FILTERS]:
        with pytest.raises(hsmc.NumericalError, match=r"step 3, the .*log-density"):
            run(y)


@each_filter
def test_one_regime_s_indefinite_noise_is_reported_though_the_innovation_is_regular(kind):
    class Fails(Held):
        def linear_transition(self, u, ctx):
            sign = torch.where((ctx.t == 3) & (u == 0), -0.1, 1.0)
            return conditional.Affine(self.a, self.q * sign[..., None, None])

    numbers, y = case("full", 1)
    with pytest.raises(hsmc.NumericalError, match="step 3"):
        kind(Fails(*numbers), 50)(y)
