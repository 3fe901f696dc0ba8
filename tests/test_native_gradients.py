"""The native backward pass: against eager autograd on the same noise, and against exact scores."""

import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean
from test_native_lowering import CELL, KINDS, MATRIX, TABLE, THETA, random_program
from test_simulators import REPORTS, TIMES, BirthDeath, enumerated
from torch import nn
from torch.nn.utils import parametrize
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from twinned import gradients, twinned
from zoo import SERIES, Chain, Pulled, Scalar, model_of, persistent, vector_model

import torch_hsmc as hsmc
from torch_hsmc.engines.native import program
from torch_hsmc.filters.native_gradient import LearningSteps
from torch_hsmc.filters.recording import Outputs, Recorder
from torch_hsmc.training import objectives

t = torch.tensor
slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def wide():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def native(model, size, **options):
    return hsmc.ParticleFilter(model, size, compile="native", **options)


def learned(**values):
    return nn.ParameterDict({name: nn.Parameter(t(value)) for name, value in values.items()})


def assert_same_gradient(model, y, size=21, inputs=None, call=None, extra=(), tol=1e-9, **options):
    def run(pf):
        result = pf(y, inputs, **(call or {}))
        fields = ("log_factors", "mean", "variance", "ess", "expectations", "lagged_mean")
        outputs = (*(getattr(result, name) for name in fields), result.particles)
        return result.log_evidence, gradients(outputs, [*pf.parameters(), *extra])

    found, expected = twinned(model, size, run, **options)
    assert all(slope.abs().max() > 0 for slope in expected[1])
    assert_close(found, expected, rtol=tol, atol=tol)


class Seasonal(hsmc.StateSpaceModel):
    """Regimes, an angle and a positive level, seen through counts, with parameters by series."""

    def __init__(self):
        super().__init__()
        self.p = learned(
            switches=[[1.0, 0.0], [-0.5, 0.7]],
            scales=[0.2, 0.5],
            turn=[0.3, -0.2, 0.1],
            weights=[0.4, -0.3],
            dispersion=4.0,
        )

    def initial(self, ctx):
        return {
            "regime": dist.Categorical(logits=self.p["switches"][0]),
            "angle": dist.VonMises(self.p["turn"], 2.0),
            "level": dist.LogNormal(0.0, 0.3),
        }

    def transition(self, x, ctx):
        return {
            "regime": dist.Categorical(logits=self.p["switches"][x["regime"]]),
            "angle": dist.VonMises(x["angle"] + self.p["turn"] * (ctx.t / 3).cos(), 5.0),
            "level": lambda new: dist.LogNormal(
                0.8 * x["level"].log(), self.p["scales"][new["regime"]]
            ),
        }

    def observation(self, x, ctx):
        mean = x["level"] * (x["angle"].cos() + ctx.inputs @ self.p["weights"]).exp()
        return dist.NegativeBinomial(
            self.p["dispersion"], logits=(mean / self.p["dispersion"]).log()
        )


class Regimes(Seasonal):
    """The same without the angle, whose sampler has no one draw that could be repeated."""

    def initial(self, ctx):
        return {**super().initial(ctx), "angle": dist.Normal(self.p["turn"], 0.7)}

    def transition(self, x, ctx):
        law = super().transition(x, ctx)
        return {**law, "angle": dist.StudentT(5.0, law["angle"].loc, 0.4)}


COUNTS = [[2.0, 0, 5, math.nan, 3, 1], [1, 4, 2, 7, 0, 0], [0, 0, 1, 3, 9, 2]]


@pytest.mark.parametrize("threshold", [0.0, 0.8, 1.0])
@pytest.mark.parametrize("gradient", ["pathwise", "stop-gradient", "discounted"])
def test_counts_and_regimes_with_covariates_gaps_and_ragged_lengths(gradient, threshold):
    inputs = torch.randn(3, 6, 2).requires_grad_()
    call = {"lengths": t([6, 3, 5]), "expectations": {"log": lambda x: x["level"].log()}}
    options = {"gradient": gradient, "ess_threshold": threshold}
    assert_same_gradient(Regimes(), t(COUNTS), 21, inputs, call, [inputs], **options)


@pytest.mark.parametrize("gradient", ["pathwise", "stop-gradient", "discounted"])
def test_a_look_ahead_a_lag_and_several_blocks(gradient):
    y = t(SERIES).nan_to_num(1.5).requires_grad_()
    options = {"gradient": gradient, "lookahead": "centre", "ess_threshold": 0.9}
    assert_same_gradient(Scalar(), y, 1100, None, {"lag": 2}, [y], **options)


class Networked(hsmc.StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.drift = nn.Sequential(nn.Linear(3, 21), nn.Tanh(), nn.Linear(21, 3))
        self.root = nn.Parameter(0.5 * torch.eye(3) + 0.1)

    def initial(self, ctx):
        return dist.Normal(torch.zeros(3), 1.0).to_event(1)

    def transition(self, x, ctx):
        return dist.MultivariateNormal(0.5 * x + self.drift(x), scale_tril=self.root.tril())

    def observation(self, x, ctx):
        return dist.Laplace(x[..., [2, 0]], 1.0).to_event(1)


class Recurrent(hsmc.proposals.Proposal):
    def __init__(self):
        super().__init__()
        self.reader, self.cell, self.head = nn.GRU(2, 4), nn.GRUCell(5, 9), nn.Linear(13, 6)

    def encode(self, y, observed, inputs):
        return self.reader(y.flip(0))[0].flip(0)

    def transition(self, x, y, ctx):
        seen = torch.cat([ctx.memory, ctx.features.expand(*x.shape[:-1], -1)], -1)
        shift, spread = self.head(seen).chunk(2, -1)
        return dist.Normal(0.5 * x + shift, nn.functional.softplus(spread)).to_event(1)

    def remember(self, x, y, ctx):
        seen = torch.cat([x, y.expand(*x.shape[:-1], -1)], -1).flatten(0, 1)
        memory = None if ctx.memory is None else ctx.memory.flatten(0, 1)
        return self.cell(seen, memory).unflatten(0, x.shape[:2])


def test_a_network_in_the_model_and_a_recurrent_proposal_that_reads_the_series():
    assert_same_gradient(Networked(), torch.randn(2, 5, 2), 70, proposal=Recurrent())


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"recurrent": True, "future": True}, marks=slow)]
)
def test_the_neural_proposal_in_float32(options):
    torch.set_default_dtype(torch.float32)
    model = vector_model(3)
    proposal = hsmc.proposals.Neural(model, **options)
    for parameter in proposal.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    assert_same_gradient(model, model.simulate(5, (2,))[1], 32, proposal=proposal, tol=2e-3)


class Tilted(hsmc.proposals.Proposal):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(3, 3)

    def transition(self, x, y, ctx):
        return dist.Categorical(logits=self.table(x) * y.sqrt().unsqueeze(-1))


def test_a_discrete_proposal_is_credited():
    call = {"lengths": t([6, 4])}
    assert_same_gradient(Chain(), t(COUNTS[1:]), call=call, proposal=Tilted())


def assert_same_through(functions, parameters, batch):
    """The gradients through a transition that is the sum of `functions` of the state."""

    def transition(x):
        if x.shape[1:-1] != batch:  # The model is being tried out.
            return dist.Normal(x, 1.0).to_event(1)
        parts = [f(x.clone()).reshape(*x.shape[:-1], -1).sum(-1, keepdim=True) for f in functions]
        return dist.Normal(x / 2 + sum(part.sin() for part in parts) / 3, 0.3).to_event(1)

    y, first = torch.randn(*batch, 3), torch.ones((), requires_grad=True)
    model = model_of(
        lambda: dist.Normal(torch.zeros(4), first).to_event(1),
        transition,
        lambda x: dist.Normal(x[..., 0], 1.0),
    )

    def run(pf):
        total = pf(y).log_factors.sum()
        return torch.autograd.grad(total, [first, *parameters], materialize_grads=True)

    slack = 1e-8 if y.dtype is torch.float64 else 2e-3
    assert_close(*twinned(model, 19, run, gradient="stop-gradient"), rtol=slack, atol=slack)


@pytest.mark.parametrize("seed", [2, *(pytest.param(seed, marks=slow) for seed in (0, 1, 3, 4, 5))])
def test_random_programs(seed):
    batch = [(), (3,), (2, 1), (5, 4)][seed % 4]
    theta = torch.randn(*batch, 12).requires_grad_()
    functions = [lambda x: torch.cat(list(random_program(x, theta, seed, 25).values()), -1)]
    assert_same_through(functions, [theta], batch)


@pytest.mark.parametrize(
    "kind", ["views", *(pytest.param(k, marks=slow) for k in list(KINDS)[1:-1])]
)
def test_each_kind_of_operation(kind, request):
    torch.set_default_dtype(torch.float32)
    parameters = [x.requires_grad_() for x in (THETA, TABLE, MATRIX, *CELL.parameters())]
    request.addfinalizer(lambda: [x.requires_grad_(False) for x in parameters])
    # These have no native derivative, an infinite sum, or no derivative in torch.
    lacking = ("solve", "solve a vector", "logsumexp", "overwritten")
    functions = [function for name, function in KINDS[kind].items() if name not in lacking]
    assert_same_through(functions, parameters, (2, 3))


class Doubled(torch.autograd.Function):
    """The identity, with twice its gradient."""

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, slope):
        return 2 * slope


def filled(theta):
    matrix = torch.eye(2)
    matrix[0, 1] = theta[0]
    matrix[1] *= theta[1]
    return matrix


def unseen(theta):
    with torch.no_grad():
        return theta.exp(), theta[:2]  # The view says that it needs a gradient, and passes none.


def test_the_gradient_is_autograds_wherever_that_is_cut_or_changed():
    theta = t([0.3, 0.8, 0.5], requires_grad=True)
    outside, part = theta.tanh(), theta[2]

    def transition(x):
        grown, view = unseen(theta)
        cut = theta.detach()[:2] * theta[:2] * grown[1:] + x.detach() * part
        cut = cut + (view * theta[1:] + x * view[0]).sin()
        return dist.Normal(Doubled.apply(x) @ filled(theta) / 2 + cut, outside[1]).to_event(1)

    initial = dist.Normal(torch.zeros(2), 1.0).to_event(1)
    model = model_of(lambda: initial, transition, lambda x: dist.Normal(x.sum(-1), 1.0))

    def run(pf):
        return torch.autograd.grad(pf(SERIES).log_evidence, [theta, part], retain_graph=True)

    assert_close(*twinned(model, 20, run))


def behind_its_back(theta):
    doubled = 2 * theta
    doubled.data.clamp_(max=1.0)
    return doubled


def hooked(theta):
    doubled = 2 * theta
    if doubled.requires_grad:
        doubled.register_hook(torch.neg)
    return doubled


class ThroughNumPy(Doubled):
    @staticmethod
    def backward(ctx, slope):
        return torch.from_numpy(2 * slope.numpy())


@pytest.mark.parametrize(
    ("mean", "cause"),
    [
        (lambda x, a: Doubled.apply(a) * x, "autograd.Function"),
        (lambda x, a: behind_its_back(a) * x, "behind autograd's back"),
        (lambda x, a: hooked(a) * x, "hooks"),
        (lambda x, a: (a * x).tanh().mul_(2), "changed in place"),
        (lambda x, a: ThroughNumPy.apply(a * x), "numpy"),
        (lambda x, a: x + dist.Gamma(a.expand_as(x), 1.0).rsample(), "gamma_grad"),
    ],
)
def test_a_gradient_that_a_trace_would_get_wrong_is_refused(mean, cause):
    model = Scalar()
    model.transition = lambda x, ctx: dist.Normal(mean(x, model.a), 1.0)
    with pytest.raises(ValueError, match=cause):
        native(model, 8)(SERIES)


def test_an_optimiser_step_needs_no_new_trace_and_is_never_stale(monkeypatch):
    model, traces, trace = Scalar(), [], program._trace
    model.a.register_hook(lambda slope: slope.clamp(-1e3, 1e3))
    monkeypatch.setattr(program, "_trace", lambda *given: traces.append(1) or trace(*given))
    pf = native(model, 50)

    def slope(pf):
        torch.manual_seed(1)
        return torch.autograd.grad(pf(SERIES).log_evidence, model.a)[0]

    first, count = slope(pf), len(traces)
    model.a.data.add_(0.1)
    second = slope(pf)
    assert len(traces) == count and second != first and second == slope(native(model, 50))
    model.q = 0.5
    assert second != slope(pf) == slope(native(model, 50))


@pytest.mark.parametrize("options", [{"gradient": "stop-gradient"}, {"gradient": "paris"}])
def test_it_is_the_kalman_score(options):
    model = persistent(400)
    native(model, 1000, **options)(SERIES).log_evidence.sum().backward()
    exact = persistent()
    expected = torch.autograd.grad(exact.exact().kalman(SERIES).log_evidence, exact.a)[0]
    assert_mean(model.a.grad, expected, within=0.15)


def test_a_plain_tensor_gets_the_gradient_that_enters_outside_the_mutation():
    a, model = torch.full((400,), 0.8, requires_grad=True), persistent().requires_grad_(False)
    model.transition, exact = lambda x, ctx: dist.Normal(a * x, model.q), persistent()
    native(model, 1000, gradient="paris")(SERIES).log_evidence.sum().backward()
    expected = torch.autograd.grad(exact.exact().kalman(SERIES).log_evidence, exact.a)[0]
    assert_mean(a.grad, expected, within=0.15)
    with pytest.raises(ValueError, match="Marginal"):
        native(model, 10, gradient="marginal")(SERIES)

    chain, proposal, table = Chain().requires_grad_(False), Tilted(), torch.eye(3).requires_grad_()
    del proposal.table
    proposal.table = lambda x: table[x]
    native(chain, 10, proposal=proposal)(t(COUNTS[1])).log_evidence.backward()
    assert table.grad.any()


def test_paris_with_regimes_and_counts():
    model, y = Chain(), t([1.0, 0, 4, 6, 2])
    expected = torch.autograd.grad(model.enumerate(y)[1].logsumexp(0), model.logits)[0]
    pf = native(model, 1000, gradient="paris")
    scores = [torch.autograd.grad(pf(y).log_evidence, model.logits)[0] for _ in range(30)]
    assert_mean(torch.stack(scores), expected, within=0.03)


def test_a_simulators_counts_have_the_score_of_enumeration():
    model, exact = BirthDeath(t([0.8, 0.6, 0.5]).repeat(300, 1)), BirthDeath()
    pf = native(model.at_times(TIMES), 1000, gradient="stop-gradient")
    pf(REPORTS).log_evidence.sum().backward()
    expected = torch.autograd.grad(enumerated(exact.rates, REPORTS, TIMES)[0], exact.rates)[0]
    assert_mean(model.rates.grad, expected, within=0.1)


class Forced(hsmc.SimulatorModel):
    """Its noise is a rejection sampler's, and its forcing changes within an interval."""

    max_step = 0.2

    def __init__(self):
        super().__init__()
        self.p = learned(pull=0.7, waves=[0.5, -0.3], noise=0.4)

    def initial(self, ctx):
        return {"x": dist.Normal(0.0, 1.0), "sum": dist.Delta(t(0.0)), "last": dist.Delta(t(0.0))}

    def step(self, x, ctx):
        forcing = torch.stack([ctx.time.sin(), ctx.time.cos()], -1) @ self.p["waves"]
        shock = self.p["noise"] * (ctx.sample(dist.Gamma(ctx.dt, 1.0)) - ctx.dt)
        moved = x["x"] + (forcing - self.p["pull"] * x["x"].tanh()) * ctx.dt + shock
        return {"x": moved, "sum": x["sum"] + moved * ctx.dt, "last": x["x"]}

    def observation(self, x, ctx):
        return dist.StudentT(4.0, x["sum"] + x["last"], 1.0)


def test_substeps_have_the_derivative_of_the_estimate_itself():
    model, y = Forced(), torch.randn(2, 4)
    pf = native(model.at_times([[0.3, 1.4, 1.5, 2.5], [0.1, 0.2, 1.0, 3.0]]), 300)

    def estimate():
        torch.manual_seed(1)
        result = pf(y)
        return result.log_evidence.sum() + result.mean["x"].sum()

    for parameter, slope in zip(
        model.parameters(), torch.autograd.grad(estimate(), [*model.parameters()]), strict=True
    ):
        direction = 1e-7 * torch.randn_like(parameter)
        parameter.data += direction
        above = estimate()
        parameter.data -= 2 * direction
        change = above - estimate()
        parameter.data += direction
        assert_close(change / 2, (slope * direction).sum(), rtol=1e-5, atol=0)


def test_checkpoints_pieces_and_threads_change_nothing():
    model, y = Scalar(), torch.randn(40)

    def slope(pieces=1, threads=1, **options):
        torch.manual_seed(1)
        torch.set_num_threads(threads)
        pf, state, kept = native(model, 20_000, gradient="stop-gradient", **options), None, []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: kept.append(x.numel()) or x, lambda x: x
        ):
            results = [state := pf(part, state=state and state.state) for part in y.chunk(pieces)]
        total = state.log_evidence + sum(result.mean.sum() for result in results)
        return torch.autograd.grad(total, model.a)[0], sum(kept)

    threads = torch.get_num_threads()
    try:
        (plain, whole), (checkpointed, little) = slope(), slope(checkpoint=8)
        assert slope(threads=2)[0] == plain
        assert_close([checkpointed, slope(pieces=3)[0]], [plain, plain])
        assert little < whole / 4
    finally:
        torch.set_num_threads(threads)


def test_an_extinct_series_passes_no_gradient_on():
    a = t([0.5, 0.5], requires_grad=True)
    model = model_of(
        lambda: dist.Normal(0.0, 1.0),
        lambda x: dist.Normal(a * x, 1.0),
        lambda x: dist.Poisson(x.exp()),
    )

    def run(pf):
        with pytest.warns(hsmc.InferenceWarning, match="zero weight"):
            result = pf(t([[1.0, 2, 0, 1], [1, 2, -1, 3]]))
        return torch.autograd.grad(result.log_factors.sum(), a)

    assert_close(*twinned(model, 20, run))


def seeded_score(pf, call=lambda pf: pf(SERIES).log_evidence):
    torch.manual_seed(1)
    return torch.autograd.grad(call(pf), list(pf.parameters()))


def test_a_cached_parametrization_is_never_stale():
    model = parametrize.register_parametrization(Scalar(), "a", nn.Tanh())
    pf = native(model, 20)

    def cached(pf):
        with parametrize.cached():
            return pf(SERIES).log_evidence

    seeded_score(pf, cached)
    model.parametrizations.a.original.data += 0.5
    assert_close(seeded_score(pf, cached), seeded_score(native(model, 20)))


def test_a_checkpoint_around_a_run_that_branches_on_the_time():
    class Changing(Scalar):
        def transition(self, x, ctx):
            return dist.Normal((self.a.tanh() if ctx.t < 3 else self.a.sin()) * x, self.q)

    def around(pf):
        return checkpoint(lambda: pf(SERIES).log_evidence, use_reentrant=False)

    found = seeded_score(native(Changing(), 20), around)
    assert_close(found, seeded_score(native(Changing(), 20, checkpoint=2)))


def test_autocast_stays_out_of_a_product_that_is_kept_from_it():
    torch.set_default_dtype(torch.float32)
    model = Scalar()

    def transition(x, ctx):
        with torch.autocast("cpu", enabled=False):
            return dist.Normal((model.a.view(1, 1) @ t([[1.013]]))[0, 0] * x, 1.0)

    def rounded(pf):
        with torch.autocast("cpu"):
            return pf(SERIES).log_evidence

    model.transition = transition
    assert_close(seeded_score(native(model, 20), rounded), seeded_score(native(model, 20)))


@pytest.mark.parametrize("logits", [lambda a, b: (a / b).log(), lambda a, b: -(b / a).log()])
def test_a_shared_mean_of_zero_has_a_finite_gradient(logits):
    model = model_of(lambda: dist.Poisson(2.0), None, lambda x: dist.Poisson(x + 1))
    p = model.p = learned(rate=1.5, size=3.0)
    model.transition = lambda x, ctx: dist.Bernoulli(
        logits=logits(p["rate"] * ctx.inputs, p["size"])
    )
    assert_same_gradient(model, t([1.0, 2, 0, 3]), inputs=t([1.0, 2, 0, 1]))


def test_a_filter_of_ones_own_stays_pathwise_where_the_support_moves():
    model = Scalar()
    model.observation = lambda x, ctx: dist.Pareto(1e-3 * x.sigmoid(), 2.0)
    pf = hsmc.Filter(model, 20, compile="native")
    recorder = Recorder(pf, pf.prepare([1.0, 2.0]).layout, Outputs())
    assert recorder.layout.bounded_by_state
    assert LearningSteps(recorder, 0).recipe().learning.inheritance.share == 0


@pytest.mark.parametrize("objective", ["iwae", "inclusive-kl"])
def test_an_objectives_variant_is_traced_once_and_follows_its_filter(objective, monkeypatch):
    pf = native(Scalar(), 20, proposal=Pulled())

    def variant():
        return objectives.filter_for(objective, pf, objective == "inclusive-kl")

    for each in (variant(), pf):
        each(SERIES)
    pf.model.a.data += 0.1
    monkeypatch.setattr(program, "_trace", None)
    assert variant()(SERIES).engine.name == pf(SERIES).engine.name == "native"
    pf.num_particles = 30
    assert variant().num_particles == 30


def test_gradients_that_autograd_has_not_written_out():
    model = Scalar()
    with torch.autograd.set_detect_anomaly(True):
        log_factors = native(model, 20)(SERIES).log_factors
    with pytest.raises(RuntimeError, match="one gradient at a time"):
        torch.autograd.grad(log_factors, model.a, torch.eye(6), True, is_grads_batched=True)
    assert torch.autograd.grad(log_factors.sgn().sum(), model.a)[0] == 0


def test_a_second_derivative_is_refused():
    model = Scalar()
    slope = torch.autograd.grad(native(model, 20)(SERIES).log_evidence, model.a, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        slope[0].backward()
