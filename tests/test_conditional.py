import copy
import itertools
import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from zoo import Scalar, joint_gaussian, vector_model

import torch_hsmc as hsmc
from torch_hsmc import conditional
from torch_hsmc.conditional import (
    Affine,
    FearnheadCliffordFilter,
    LookaheadFilter,
    RaoBlackwellisedFilter,
)
from torch_hsmc.conditional.branching import thin

FILTERS = [RaoBlackwellisedFilter, LookaheadFilter, FearnheadCliffordFilter]
each_filter = pytest.mark.parametrize("kind", FILTERS)

Y = [[0.4, -0.9], [1.7, 0.2], [-0.8, 1.1], [0.3, 2.0], [-1.5, -0.4]]
GAPS = [[math.nan, math.nan], [1.7, math.nan], [-0.8, 1.1], [math.nan, 2.0], [-1.5, -0.4]]


def numbers():
    """Three regimes that differ in everything. One switch is impossible."""
    base, scale = vector_model(), torch.tensor([0.6, 1.0, 1.5])[:, None, None]
    shift = torch.tensor([[0.0, 0.3], [1.0, -0.5], [-0.8, 0.6]])
    return {
        "regime_matrix": torch.tensor([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3], [0.3, 0.1, 0.6]]),
        "transition_matrix": base.transition_matrix * scale,
        "transition_covariance": base.transition_covariance / scale,
        "observation_matrix": base.observation_matrix * scale.flip(0),
        "observation_covariance": base.observation_covariance * scale,
        "initial_mean": -shift,
        "initial_covariance": base.initial_covariance * scale,
        "transition_offset": shift,
        "observation_offset": shift.flip(0) / 2,
        "initial_regime": torch.tensor([0.5, 0.2, 0.3]),
    }


def switching(**changes):
    return conditional.SwitchingLinearGaussian(**{**numbers(), **changes})


def enumerate_paths(y, **changes):
    """log p(y), and the last step's mean, variance and regime probabilities.

    Each path of regimes makes all states and observations one Gaussian vector, which is
    conditioned at once: there is no Kalman recursion here.
    """
    p = {name: value.double() for name, value in {**numbers(), **changes}.items()}
    y = torch.tensor(y, dtype=torch.float64).flatten()
    steps, seen, found = len(y) // 2, ~y.isnan(), []
    for path in itertools.product(range(3), repeat=steps):
        first, later = path[0], list(path[1:])
        chance = p["initial_regime"][first] * p["regime_matrix"][list(path[:-1]), later].prod()
        if chance == 0:
            continue
        lagged = torch.block_diag(y.new_empty(2, 0), *p["transition_matrix"][later])
        mix = (torch.eye(len(y)) - torch.cat([lagged, y.new_zeros(len(y), 2)], 1)).inverse()
        mean = mix @ torch.cat([p["initial_mean"][first], *p["transition_offset"][later]])
        shocks = p["initial_covariance"][first], *p["transition_covariance"][later]
        covariance = mix @ torch.block_diag(*shocks) @ mix.T
        look = torch.block_diag(*p["observation_matrix"][list(path)])[seen]
        noise = torch.block_diag(*p["observation_covariance"][list(path)])[seen][:, seen]
        total = look @ covariance @ look.T + noise
        residual = (y - p["observation_offset"][list(path)].flatten())[seen] - look @ mean
        gain = covariance @ look.T @ total.inverse()
        log_z = -(residual @ total.inverse() @ residual + (2 * math.pi * total).logdet()) / 2
        variance = (covariance - gain @ look @ covariance).diagonal()
        last = torch.eye(3, dtype=torch.float64)[path[-1]]
        found.append((chance.log() + log_z, (mean + gain @ residual)[-2:], variance[-2:], last))
    log_joint, means, variances, regimes = map(torch.stack, zip(*found, strict=True))
    w = log_joint.softmax(0)
    spread = variances + (means - w @ means).square()
    return log_joint.logsumexp(0), w @ means, w @ spread, w @ regimes


def copies(y, count):
    return torch.tensor(y).expand(count, -1, -1)


REGIME = {"regime": lambda x: torch.nn.functional.one_hot(x["latent"], 3)}


@pytest.mark.parametrize("y", [Y, GAPS], ids=["whole", "gaps"])
@pytest.mark.parametrize("kind", [*FILTERS, hsmc.ParticleFilter])
def test_filters_match_the_enumeration_of_all_regime_paths(kind, y):
    log_z, mean, variance, regimes = enumerate_paths(y)
    size = 300 if kind is hsmc.ParticleFilter else 30
    result = kind(switching(), size)(copies(y, 1500), expectations=REGIME)
    assert_unbiased(result.log_evidence, log_z, within=0.08)
    # Weighted by Ẑ / Z, an estimate is unbiased however few the particles.
    ratio = (result.log_evidence - log_z).exp()[:, None]
    offset = result.mean["linear"][:, -1] - mean
    assert_mean(ratio * offset, 0.0, within=0.03)
    second = result.variance["linear"][:, -1] + offset.square()
    assert_mean(ratio * (second - variance), 0.0, within=0.03)
    assert_mean(ratio * (result.expectations["regime"][:, -1] - regimes), 0.0, within=0.03)


@pytest.mark.parametrize("y", [Y, GAPS, Y[:1]], ids=["whole", "gaps", "one step"])
def test_fearnhead_clifford_is_exact_while_it_has_room_for_every_path(y):
    result = FearnheadCliffordFilter(switching().double(), 3**5)(y, expectations=REGIME)
    found = result.mean["linear"], result.variance["linear"], result.expectations["regime"]
    torch.testing.assert_close(
        (result.log_evidence, *(series[-1] for series in found)), enumerate_paths(y)
    )


@pytest.mark.parametrize(
    "options",
    [{"ess_threshold": 0}, {"ess_threshold": 1}, {"ess_threshold": 1, "gradient": "soft"}],
)
@pytest.mark.parametrize("kind", FILTERS[:2])
def test_evidence_is_unbiased_however_it_resamples(kind, options):
    result = kind(switching(), 12, **options)(copies(Y, 1500))
    assert_unbiased(result.log_evidence, enumerate_paths(Y)[0])


def test_each_refinement_lowers_the_noise_of_the_evidence():
    kinds = [hsmc.ParticleFilter, *FILTERS]
    spreads = [kind(switching(), 20)(copies(Y, 400)).log_evidence.std() for kind in kinds]
    assert all(later < 0.8 * earlier for earlier, later in itertools.pairwise(spreads))


def test_thinning_is_unbiased_and_never_copies():
    weights = torch.tensor([0.05, 0.4, 0.0, 0.1, 0.25, 0.15, 0.05])
    chosen, log_weights = thin(weights.log()[:, None].expand(-1, 20_000), 4)
    assert (chosen.diff(dim=0) > 0).all() and (chosen != 2).all()
    # The two heaviest are certain, and the rest share 0.35 between two places.
    torch.testing.assert_close(log_weights.exp(), weights.clamp(min=0.175)[chosen])
    after = torch.zeros(7, 20_000).scatter(0, chosen, log_weights.exp())
    assert_mean(after.T, weights, within=0.003)


@each_filter
@pytest.mark.parametrize("name", ["regime_matrix", "transition_offset", "observation_matrix"])
def test_gradients_match_those_of_the_enumeration(kind, name):
    def constrained(free):
        return free.softmax(-1) if name == "regime_matrix" else free

    free = numbers()[name].requires_grad_()
    log_z = enumerate_paths(Y[:4], **{name: constrained(free)})[0]
    (exact,) = torch.autograd.grad(log_z, free)
    batch = free.detach().expand(1500, *free.shape).clone().requires_grad_()
    options = {"gradient": "stop-gradient", "ess_threshold": 1}
    options = {} if kind is FearnheadCliffordFilter else options
    result = kind(switching(**{name: constrained(batch)}), 6, **options)(Y[:4])
    (result.log_evidence - log_z.detach()).exp().sum().backward()
    assert_mean(batch.grad, exact, within=0.15)


class Drifting(conditional.ConditionallyLinearGaussian):
    """A continuous latent state of two parts that enters linearly, so that Kalman is exact."""

    def latent_initial(self, ctx):
        return {"u": dist.Normal(0.0, 1.0), "twice": lambda new: dist.Delta(2 * new["u"])}

    def latent_transition(self, u, ctx):
        return {"u": dist.Normal(0.8 * u["u"], 0.5), "twice": lambda new: dist.Delta(2 * new["u"])}

    def linear_initial(self, u, ctx):
        return torch.ones(1), torch.eye(1)

    def linear_transition(self, u, ctx):
        return Affine(0.5 * torch.eye(1), torch.eye(1), u["twice"][..., None])

    def linear_observation(self, u, ctx):
        return Affine(torch.eye(1), 0.5 * torch.eye(1))

    def exact(self):
        noise = [[0.25, 0.5], [0.5, 2.0]]
        return hsmc.models.LinearGaussian(
            [[0.8, 0.0], [1.6, 0.5]], noise, [[0.0, 1.0]], [[0.5]], [0.0, 1.0], torch.eye(2)
        )


class Wide(hsmc.proposals.Proposal):
    def transition(self, x, y, ctx):
        return {"u": dist.Normal(0.5 * x["u"] + 0.1 * y[..., 0], 0.7)}


@pytest.mark.parametrize("proposal", [None, Wide()])
def test_a_continuous_latent_process_matches_kalman(proposal):
    model, y = Drifting(), copies(Y, 400)[..., :1]
    exact = model.exact().kalman(y[0])
    result = RaoBlackwellisedFilter(model, 300, proposal=proposal)(y)
    assert_unbiased(result.log_evidence, exact.log_evidence, within=0.03)
    for found, wanted in ((result.mean, exact.mean), (result.variance, exact.variance)):
        assert_mean(torch.stack([found["u"], found["linear"][..., 0]], -1), wanted, within=0.03)


class Blocks(conditional.ConditionallyLinearGaussian):
    """Three copies of one linear model, with regimes that change nothing."""

    block_dims = 1

    def __init__(self, static=False):
        super().__init__()
        self.base, self.static = vector_model(), static

    def latent_initial(self, ctx):
        return dist.Categorical(torch.tensor([0.3, 0.7]))

    def latent_transition(self, u, ctx):
        return self.latent_initial(ctx)

    def linear_initial(self, u, ctx):
        return self.base.initial_mean.expand(3, 2), self.base.initial_covariance

    def linear_transition(self, u, ctx):
        moving = Affine(self.base.transition_matrix, self.base.transition_covariance)
        return None if self.static else moving

    def linear_observation(self, u, ctx):
        return Affine(self.base.observation_matrix, self.base.observation_covariance)


@each_filter
@pytest.mark.parametrize("static", [False, True])
def test_blocks_are_independent_kalman_filters(kind, static):
    model, base = Blocks(static), vector_model()
    if static:
        base.transition_matrix, base.transition_covariance = torch.eye(2), torch.zeros(2, 2)
    y = torch.stack([torch.tensor(series) for series in (Y, GAPS, Y[::-1])], 1)
    log_z, mean, variance = zip(*(joint_gaussian(base, y[:, i]) for i in range(3)), strict=True)
    result = kind(model, 3)(y.expand(3, -1, -1, -1))
    close = {"atol": 1e-3, "rtol": 1e-4}
    torch.testing.assert_close(result.log_evidence, sum(log_z).expand(3), **close)
    torch.testing.assert_close(result.mean["linear"][0, -1], torch.stack(mean)[:, -1], **close)
    found = result.variance["linear"][0, -1]
    torch.testing.assert_close(found, torch.stack(variance)[:, -1], **close)


def test_singular_noise_is_simulated_and_filtered():
    noise = torch.tensor([[1.0, 2.0], [2.0, 4.0]]).expand(3, 2, 2)
    still = {"transition_matrix": torch.eye(2), "transition_offset": None}
    states, _ = switching(transition_covariance=noise, **still).simulate(2, (4000,))
    step = states["linear"].diff(dim=1)[:, 0]
    assert_mean(step[:, :, None] * step[:, None], noise[0], within=0.5)
    assert (step[:, 1] - 2 * step[:, 0]).abs().max() < 0.02
    result = FearnheadCliffordFilter(switching(transition_covariance=noise), 27)(Y[:3])
    exact = enumerate_paths(Y[:3], transition_covariance=noise)[0]
    assert result.log_evidence.item() == pytest.approx(exact.item(), abs=1e-4)


@each_filter
def test_ragged_series_and_a_batch_of_models(kind):
    noise = numbers()["observation_covariance"][1] * torch.tensor([1.0, 3.0]).reshape(2, 1, 1, 1)
    result = kind(switching(observation_covariance=noise), 20)(
        copies(Y, 500)[:, None], lengths=[2, 4]
    )
    exact = [
        enumerate_paths(Y[:steps], observation_covariance=shared.expand(3, 2, 2))[0]
        for steps, shared in zip((2, 4), noise, strict=True)
    ]
    assert_unbiased(result.log_evidence, torch.stack(exact))


@each_filter
def test_stepping_online_repeats_the_whole_run(kind):
    pf = copy.deepcopy(kind(switching(), 10))
    torch.manual_seed(1)
    whole = pf(GAPS)
    torch.manual_seed(1)
    state = pf.start()
    for y in GAPS:
        state = hsmc.FilterState.from_state_dict(pf.step(state, y).state_dict())
    torch.testing.assert_close(state.log_evidence, whole.log_evidence)
    torch.testing.assert_close(state.particles, whole.particles)
    assert pf.forecast(state, 3).observations.shape == (10, 3, 2)


@each_filter
def test_ancestors_lead_to_the_parent_of_each_particle(kind):
    never_switching = switching(regime_matrix=torch.eye(3))
    options = {} if kind is FearnheadCliffordFilter else {"ess_threshold": 1}
    result = kind(never_switching, 8, **options)(
        copies(Y, 50), history=True, lag=2, quantiles=[0.5]
    )
    particles, log_weights, ancestors = result.history
    inherited = particles["latent"][..., :-1].gather(0, ancestors[..., 1:])
    assert (inherited == particles["latent"][..., 1:])[log_weights[..., 1:].isfinite()].all()
    assert set(result.quantiles) == set(result.lagged_mean) == {"latent"}


@each_filter
def test_forward_and_backward_on_the_meta_device(kind):
    model = switching(transition_offset=torch.nn.Parameter(torch.zeros(3, 2)))
    pf = kind(model, 7, validate=False, checkpoint=2).to("meta")
    result = pf(copies(GAPS[:3], 4).to("meta"), lengths=[1, 2, 3, 3])
    result.log_evidence.sum().backward()
    assert model.transition_offset.grad.is_meta and result.mean["linear"].shape == (4, 3, 2)


@each_filter
def test_the_step_traces_as_one_graph(kind, traced):
    model = switching(transition_offset=torch.nn.Parameter(numbers()["transition_offset"]))
    runs = []
    for compiled in (True, False):
        torch.manual_seed(1)
        # Two steps are eager, and the next two are one compiled call.
        runs.append(kind(model, 7, compile=compiled)(GAPS[:4]).log_evidence)
    assert traced
    torch.testing.assert_close(*runs)


@each_filter
def test_a_negative_variance_is_reported_with_its_step(kind):
    class Fails(Blocks):
        def linear_observation(self, u, ctx):
            return Affine(torch.eye(2), torch.eye(2) * torch.where(ctx.t == 2, -50.0, 1.0))

    with pytest.raises(hsmc.NumericalError, match=r"step 2, the .*log-density"):
        kind(Fails(), 5)(torch.zeros(4, 3, 2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"regime_matrix": torch.eye(3)[:2]}, r"regime_matrix has shape \(2, 3\)"),
        ({"regime_matrix": numbers()["regime_matrix"].T}, "sum to 1"),
        ({"initial_regime": [0.5, 0.5]}, r"initial_regime .* \(\*batch, K\)"),
        ({"transition_matrix": torch.eye(2).expand(4, 2, 2)}, r"\(\*batch, K, D, D\), or \(D, D\)"),
        ({"transition_offset": torch.zeros(3)}, "transition_offset has shape"),
        ({"observation_matrix": 1.0}, "observation_matrix has shape"),
        ({"transition_covariance": [[1.0, 2.0], [2.0, 1.0]]}, "no negative eigenvalue"),
        ({"observation_covariance": torch.zeros(2, 2)}, "positive definite"),
    ],
)
def test_bad_numbers_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        switching(**changes)


@pytest.mark.parametrize(
    ("method", "value", "message"),
    [
        ("linear_initial", dist.Normal(0.0, 1.0), "two tensors"),
        ("linear_initial", (torch.zeros(1), torch.ones(1)), r"\(\.\.\., D, D\)"),
        ("linear_transition", Affine(torch.eye(2), torch.eye(1)), r"matrix .* end in \(1, 1\)"),
        ("linear_observation", Affine(torch.eye(1), 0.5), "Affine of tensors"),
        ("linear_observation", Affine(torch.eye(1), torch.eye(1), torch.zeros(())), "offset"),
        ("latent_initial", {"linear": dist.Normal(0.0, 1.0)}, "Rename"),
    ],
)
def test_a_method_that_returns_the_wrong_thing_is_named(method, value, message):
    model = Drifting()
    setattr(model, method, lambda *_: value)
    with pytest.raises((TypeError, ValueError), match=message):
        RaoBlackwellisedFilter(model, 5)(torch.zeros(3, 1))


def test_pieces_that_do_not_combine_are_refused():
    with pytest.raises(TypeError, match="use ParticleFilter"):
        RaoBlackwellisedFilter(Scalar(), 5)
    with pytest.raises(ValueError, match="only the latent process"):
        RaoBlackwellisedFilter(Drifting(), 5, proposal=hsmc.proposals.Neural(Drifting()))
    with pytest.raises(ValueError, match="can only be copied"):
        LookaheadFilter(switching(), 5, gradient="kernel")
    for kind in FILTERS[:2]:
        with pytest.raises(ValueError, match="stop-gradient"):
            kind(switching(), 5, gradient="marginal")(Y)
    for kind in FILTERS[1:]:
        with pytest.raises(ValueError, match="one Categorical"):
            kind(Drifting(), 5)(torch.zeros(3, 1))


class Echo(conditional.ConditionallyLinearGaussian):
    """The latent part holds the last observation, and is the offset of the next."""

    def latent_initial(self, ctx):
        return dist.Delta(torch.tensor(0.0))

    def latent_transition(self, u, ctx):
        return dist.Delta(u)

    def linear_initial(self, u, ctx):
        return torch.zeros(1), torch.eye(1)

    def linear_transition(self, u, ctx):
        return Affine(torch.zeros(1, 1), torch.eye(1))

    def linear_observation(self, u, ctx):
        return Affine(torch.eye(1), torch.eye(1), u.unsqueeze(-1))

    def update(self, x, y, ctx):
        return {**x, "latent": y[..., 0].expand_as(x["latent"])}


def test_update_revises_the_latent_part():
    y = torch.tensor([[1.0], [3.0], [2.0]])
    exact = dist.Normal(torch.tensor([0.0, 1.0, 3.0]), 2**0.5).log_prob(y[:, 0]).sum()
    torch.testing.assert_close(RaoBlackwellisedFilter(Echo(), 4)(y).log_evidence, exact)


def test_an_update_that_reads_the_linear_part_is_refused():
    class Peeking(Echo):
        def update(self, x, y, ctx):
            return {**x, "latent": x["linear"][..., 0]}

    with pytest.raises(ValueError, match="uses the linear part"):
        RaoBlackwellisedFilter(Peeking(), 4)(torch.ones(3, 1))
