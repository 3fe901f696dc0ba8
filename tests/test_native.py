"""Filters on the native engine: exact answers, faults, changing models, threads and fall-backs."""

import copy
import math
import pickle
import sys
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from torch.testing import assert_close
from zoo import Chain, Driven, Parts, Pulled, Scalar, Y, model_of, vector_model

import torch_hsmc as hsmc
from torch_hsmc.engines import snapshot

pytestmark = pytest.mark.usefixtures("no_grad")
t, NAN = torch.tensor, math.nan


def native(model, size, **options):
    return hsmc.ParticleFilter(model, size, compile="native", **options)


def runs(y, count=2000):
    y = torch.as_tensor(y)
    return y.expand(count, *y.shape)


OPTIONS = {
    "systematic": {},
    "stratified": {"resampler": "stratified", "ess_threshold": 1.0},
    "multinomial": {"resampler": "multinomial", "ess_threshold": 1.0},
    "residual": {"resampler": "residual", "ess_threshold": 0.9},
    "never": {"ess_threshold": 0.0},
    "guided": {"proposal": Pulled()},
    "centre": {"lookahead": "centre", "ess_threshold": 0.8},
    "own look-ahead": {"lookahead": lambda x, y, ctx: -((y - x) ** 2) / 8, "ess_threshold": 1.0},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_a_small_cloud_is_unbiased_and_a_large_one_has_the_kalman_moments(name):
    model = Scalar()
    answer = model.exact().kalman(Y)
    small = native(model, 21, **OPTIONS[name])(runs(Y, 100_000 if name == "never" else 20_000))
    assert small.engine == ("native", "")
    assert_unbiased(small.log_evidence, answer.log_evidence, within=0.1)
    large = native(model, 5001, **OPTIONS[name])(runs(Y, 100))
    assert_mean(large.mean, answer.mean, within=0.03)
    assert_mean(large.variance, answer.variance, within=0.03)


@pytest.mark.parametrize("resampler", ["systematic", "stratified", "multinomial", "residual"])
def test_each_particle_has_its_share_of_offspring(resampler):
    """The weights span blocks and threads, and are 0 at the ends of blocks."""
    size, series = 1700, 3000
    log_weights = 1.5 * torch.randn(size)
    log_weights[:9] = log_weights[500:1030] = log_weights[-9:] = -math.inf
    expected = size * log_weights.double().softmax(0)
    model = model_of(lambda: dist.Normal(0.0, 1.0), dist.Delta, lambda x: dist.Normal(x, 1.0))
    pf = native(model, size, resampler=resampler, ess_threshold=1.0)
    stored = pf(torch.zeros(series, 1), lengths=1).state.state_dict()
    stored["carry"] |= {"log_weights": log_weights.log_softmax(0)[:, None].expand(-1, series)}
    stored["carry"]["ended"] = None
    state = hsmc.FilterState.from_state_dict(stored)
    ancestors = pf(torch.zeros(series, 1), history=True, state=state).history.ancestors[..., 0]
    counts = (
        torch.zeros(size, series)
        .double()
        .scatter_add(0, ancestors, torch.ones(size, series).double())
    )
    assert not counts[expected == 0].any()
    errors = counts - expected[:, None]
    scores = errors.mean(1) / (expected / series).sqrt()
    assert scores[expected > 0.02].abs().max() < 5
    if resampler == "multinomial":
        assert_mean((errors.square().sum(0)), (expected * (1 - expected / size)).sum(), within=30)
    elif resampler == "residual":
        assert (counts >= expected.floor()[:, None]).all()
    else:
        assert errors.cumsum(0).abs().max() < 1.001
        assert (errors.abs().max() < 1.001) == (resampler == "systematic")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", ["vector", "dict", "discrete"])
def test_other_states_with_gaps_and_ragged_lengths(kind, dtype):
    model = {"vector": vector_model, "dict": Parts, "discrete": Chain}[kind]().to(dtype)
    y = model.simulate(5)[1].to(dtype)
    if kind == "discrete":
        right = [model.enumerate(y[:k])[1].logsumexp(0) for k in (5, 3)]
    else:
        y.view(-1)[2] = NAN
        linear = model if kind == "vector" else model.exact()
        right = [linear.kalman(y[:k].reshape(k, -1)).log_evidence for k in (5, 3)]
    result = native(model, 100)(y.expand(800, 2, *y.shape), lengths=t([5, 3]))
    assert result.log_evidence.dtype == dtype
    assert_unbiased(result.log_evidence, torch.stack(right))
    assert not result.log_factors[:, 1, 3:].any()
    assert torch.equal(result.ess[:, 1, 2], result.ess[:, 1, 4])


class Wanderer(hsmc.StateSpaceModel):
    """An angle that a table of times pushes, and a branch on the time, behind counts."""

    pushes = t([0.0, 0.5, -1.0, 0.3, 2.0, 0.1, -0.4, 0.9])

    def initial(self, ctx):
        return dist.VonMises(0.0, 1.0)

    def transition(self, x, ctx):
        return dist.VonMises(x + self.pushes[ctx.t], 8.0 if ctx.t < 4 else 2.0)

    def observation(self, x, ctx):
        return dist.Poisson(3 + 2.5 * x.cos())


def test_an_angle_with_counts_in_a_model_that_changes_with_time():
    y = t([4.0, 6, 1, 2, 0, 3, 7, 5])
    result = native(Wanderer(), 200)(runs(y))
    grid, mass, log_z = (torch.arange(400) + 0.5) * math.pi / 200 - math.pi, None, 0
    for step, count in enumerate(y):
        ctx, model = hsmc.Context(t(step)), Wanderer()
        law = model.transition(grid, ctx) if step else model.initial(ctx)
        moves = law.log_prob(grid[:, None]).exp() * math.pi / 200
        mass = (moves @ mass if step else moves[:, 0]) * model.observation(grid, ctx).log_prob(
            count
        ).exp()
        mass, log_z = mass / mass.sum(), log_z + mass.sum().log()
    assert_unbiased(result.log_evidence, log_z, within=0.03)


def test_covariates_and_batched_parameters_that_are_views_of_one_tensor():
    theta, pushes = t([[0.3, 0.5], [0.9, 1.5]]), t([0.0, 2.0, -1.0, 0.5, 1.0, -2.0])

    class Pushed(Scalar):
        def transition(self, x, ctx):
            return dist.Normal(theta[:, 0] * x + ctx.inputs["push"], theta[:, 1])

    data = runs(t(Y[:6]).expand(2, -1), 400), {"push": pushes}
    results = [hsmc.ParticleFilter(Pushed(), 500, compile=c)(*data) for c in ("native", False)]
    assert_mean(results[0].log_evidence - results[1].log_evidence, 0.0, within=0.2)
    assert_mean(results[0].mean - results[1].mean, 0.0, within=0.08)


def test_every_summary_is_that_of_the_history():
    asked = {"expectations": {"square": lambda x: {"a": x.square()}}, "quantiles": [0.1, 0.5]}
    model = vector_model()
    y, lengths = model.simulate(7, (3,))[1], t([7, 4, 7])
    result = native(model, 1100)(y, None, lengths, True, lag=2, **asked)
    x, log_weights, ancestors = result.history
    w = log_weights.exp()[..., None]
    assert_close(w.sum(0), torch.ones(3, 7, 1))
    assert_close(result.ess, 1 / w[..., 0].square().sum(0))
    assert_close(result.mean, (w * x).sum(0))
    assert_close(result.variance, (w * (x - result.mean) ** 2).sum(0))
    assert_close(result.expectations["square"]["a"], (w * x**2).sum(0))
    assert ((w * (x <= result.quantiles[1])).sum(0) >= 0.5 - 1e-5).all()
    assert ((w * (x < result.quantiles[1])).sum(0) <= 0.5 + 1e-5).all()
    grandparents = ancestors[:, 0, 4].gather(0, ancestors[:, 0, 5])
    assert_close(result.lagged_mean[0, 3], (w[:, 0, 5] * x[grandparents, 0, 3]).sum(0))
    assert torch.equal(ancestors[:, 1, 4:], torch.arange(1100)[:, None].expand(-1, 3))
    assert torch.equal(result.particles, x[:, :, -1])


@pytest.mark.parametrize("given", [t, float, np.float64])
def test_steps_and_pieces_repeat_one_call_exactly(given):
    pf, y = native(Scalar(), 700), [*Y, NAN, *Y]
    torch.manual_seed(1)
    whole = pf(y).state
    torch.manual_seed(1)
    state = pf(y[3:5], state=pf(y[:3]).state).state
    for observation in y[5:]:
        state = pf.step(state, given(np.float32(observation).item()))
    assert state.t == whole.t and torch.equal(state.particles, whole.particles)
    assert_close(state.log_evidence, whole.log_evidence)


def test_an_online_step_reports_faults_and_follows_the_model():
    model = Driven()
    pf, push = native(model, 50), t([0.5, 0.0])
    state = pf.start()
    for _ in range(4):
        state = pf.step(state, t(0.3), push)
    assert pf.step(state, t(0.3), push + 9).log_evidence < state.log_evidence - 9
    with pytest.raises(hsmc.NumericalError, match="inputs is NaN"):
        pf.step(state, t(0.3), push * NAN)
    with pytest.warns(hsmc.InferenceWarning, match="zero weight at step 4"):
        pf.step(state, t(1e30), push)
    with pytest.raises(ValueError, match="Continue with the same filter"):
        pf.step(hsmc.ParticleFilter(model, 51)(Y, push.expand(len(Y), 2)).state, t(0.3), push)
    model.a.data.fill_(NAN)
    with pytest.raises(hsmc.NumericalError, match=r"step 4, .* model\.transition"):
        pf.step(state, t(0.3), push)


def test_online_steps_share_nothing_with_earlier_ones():
    """Neither a fault, nor inference mode, nor another thread leaves a mark."""
    pf = native(Scalar(), 50)
    with torch.inference_mode():
        state = pf.step(pf.step(pf.step(pf.start(), 0.1), 0.2), 0.3)

    def gain(y):
        with torch.no_grad():
            return (pf.step(state, y).log_evidence - state.log_evidence).item()

    gain(0.0), gain(0.0)
    with pytest.warns(hsmc.InferenceWarning, match="zero weight"):
        gain(1e30)
    data = [100.0 * k for k in range(1, 9)] * 20
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(gain, data))
    assert found == pytest.approx(list(map(gain, data)), rel=0.05)


@pytest.mark.parametrize(("size", "batch"), [(70_000, ()), (3000, (5,))])
def test_a_seed_repeats_for_any_number_of_threads(size, batch):
    pf, y, found = native(Scalar(), size), t(Y * 8).expand(*batch, -1), []
    before = torch.get_num_threads()
    try:
        for threads, seed in ((1, 1), (2, 1), (7, 1), (2, 2)):
            torch.set_num_threads(threads)
            torch.manual_seed(seed)
            result = pf(y)
            found.append(torch.cat([result.mean.flatten(), result.particles.flatten()]))
    finally:
        torch.set_num_threads(before)
    assert [torch.equal(found[0], other) for other in found[1:]] == [True, True, False]


class Fails(Scalar):
    def __init__(self, where):
        super().__init__()
        self.where = where

    def scale(self, method, ctx):
        return torch.where((ctx.t == 3) & (self.where == method) & t([False, True]), -1.0, 1.0)

    def transition(self, x, ctx):
        return dist.Normal(x, self.scale("transition", ctx))

    def observation(self, x, ctx):
        return dist.Laplace(x, self.scale("observation", ctx))


@pytest.mark.parametrize("method", ["transition", "observation"])
def test_a_fault_is_told_as_it_is_eagerly(method):
    messages = []
    for compile in (False, "native"):
        with pytest.raises(hsmc.NumericalError, match=f"step 3 of series 1, .*{method}") as caught:
            hsmc.ParticleFilter(Fails(method), 9, compile=compile)(Y)
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_an_extinct_series_spares_the_others():
    model = model_of(
        lambda: dist.Normal(0.0, 1.0),
        lambda x: dist.Normal(x, 1.0),
        lambda x: dist.Uniform(x - 9, x + 9),
    )
    with pytest.warns(hsmc.InferenceWarning, match="step 2 of series 0"):
        result = native(model, 30)(t([[0.0, 0, 99, 0], [0, 0, 0, 0]]))
    assert_close(result.log_evidence, t([-math.inf, -4 * math.log(18)]))
    assert result.mean.isfinite().all()


def test_a_time_outside_a_table_raises_as_it_does_eagerly():
    with pytest.raises(IndexError, match="out of bounds"):
        native(Wanderer(), 9)(torch.ones(9))


SETTINGS = types.ModuleType("settings")
SETTINGS.shift, SHIFT = 0.0, 0.0


def read_global():
    return SHIFT


class Shifted(hsmc.StateSpaceModel):
    """Each step adds up everything that a model might read."""

    by_class = 0.0

    def __init__(self, closure):
        super().__init__()
        self.parameter, self.plain = torch.nn.Parameter(t(0.0)), t(0.0)
        self.register_buffer("buffer", t(0.0))
        self.number, self.array, self.nested = 0.0, np.zeros(1), {"deep": [0.0]}
        self.closure, self.inner, self.branch = closure, types.SimpleNamespace(shift=0.0), False

    def initial(self, ctx):
        return dist.Delta(t(0.0))

    def transition(self, x, ctx):
        numbers = self.number + self.array[0] + self.nested["deep"][0] + self.inner.shift
        others = self.closure() + self.by_class + read_global() + SETTINGS.shift
        x = x + 1 if self.branch else x
        return dist.Delta(x + self.parameter + self.buffer + self.plain + numbers + others)

    def observation(self, x, ctx):
        return dist.Normal(x, 100.0)


def test_nothing_that_a_model_reads_is_ever_stale(monkeypatch):
    held = 0.0

    def change_closure():
        nonlocal held
        held = 1.0

    model = Shifted(lambda: held)
    changes = [
        lambda: model.parameter.add_(1),
        lambda: model.parameter.data.add_(1),
        lambda: model.buffer.numpy().__iadd__(1),
        lambda: setattr(model, "plain", t(1.0)),
        lambda: setattr(model, "number", 1.0),
        lambda: model.array.fill(1),
        lambda: model.nested["deep"].insert(0, 1.0),
        lambda: setattr(model.inner, "shift", 1.0),
        lambda: setattr(model, "branch", True),
        change_closure,
        lambda: monkeypatch.setattr(Shifted, "by_class", 1.0),
        lambda: monkeypatch.setitem(globals(), "SHIFT", 1.0),
        lambda: monkeypatch.setattr(SETTINGS, "shift", 1.0),
        lambda: monkeypatch.setattr(sys.modules[__name__], "read_global", lambda: 2.0),
    ]
    pf = native(model, 3)
    for number, change in enumerate(changes, 1):
        state = pf.step(pf.step(pf(torch.zeros(2)).state, 0.0), 0.0)
        assert pf.compiler.memo(pf), "an unchanged model keeps its trace"
        change()
        assert_close(pf.step(state, 0.0).mean - state.mean, t(float(number)))
        assert_close(pf(torch.zeros(2)).mean[1], t(float(number)))


def test_what_cannot_be_compared_is_read_at_every_call(tmp_path):
    path = tmp_path / "shift"
    pf = native(Shifted(lambda: float(path.read_text())), 3)
    for shift in (0.25, 7.25, 8.75):
        path.write_text(str(shift))
        assert_close(pf(torch.zeros(2)).mean[1], t(shift))


def test_a_filter_that_has_run_can_be_copied_and_pickled():
    pf = native(Scalar(), 20)
    pf(Y)
    for twin in (copy.deepcopy(pf), pickle.loads(pickle.dumps(pf))):
        twin.model.a.fill_(100)
        assert twin(Y, lengths=2).mean.abs().max() > 0
        assert twin(Y[:2]).engine.name == "native"


class Herd(Scalar):
    def transition(self, x, ctx):
        return dist.Normal(x - x.mean(0), 1.0)  # The line that a fall-back names.


def test_a_fall_back_names_the_operation_and_the_line(traced_beside_native):
    line = Herd.transition.__code__.co_firstlineno + 1
    engine = hsmc.ParticleFilter(Herd(), 10, compile=True)(Y).engine
    assert engine.name == "inductor" and traced_beside_native
    assert "see each other" in engine.reason and "aten.mean" in engine.reason
    assert f"test_native.py:{line}, in transition" in engine.reason
    with pytest.raises(ValueError, match=f"test_native.py:{line}"):
        native(Herd(), 10)(Y)


def test_each_engine_says_why_it_ran(traced_beside_native):
    class Choosy(hsmc.ParticleFilter):
        def select(self, population, step):
            return population, None

    def engine(kind=hsmc.ParticleFilter, compile=True, **options):
        return kind(Scalar(), 10, compile=compile, **options)(Y).engine

    assert engine(compile=False) == ("eager", "compile=False")
    assert engine(compile="inductor") == ("inductor", "compile='inductor'")
    assert "Choosy.select" in engine(Choosy).reason
    assert "Soft" in engine(gradient="soft").reason
    with pytest.raises(ValueError, match='"native" or "inductor"'):
        engine(compile="fast")


def test_a_large_network_is_left_to_inductor(traced_beside_native):
    model, layers = (
        Scalar(),
        torch.nn.Sequential(torch.nn.Linear(1, 9000), torch.nn.Linear(9000, 1)),
    )
    model.transition = lambda x, ctx: dist.Normal(layers(x[..., None])[..., 0], 1.0)
    name, reason = hsmc.ParticleFilter(model, 2, compile=True)(Y[:2]).engine
    assert name != "native" and "18,000 multiplications" in reason


def test_a_gradient_is_never_lost_to_the_native_engine(traced_beside_native):
    a, model = t(0.69, requires_grad=True), Scalar().requires_grad_(False)
    with torch.enable_grad():
        assert hsmc.ParticleFilter(model, 8, compile=True)(Y).engine.name == "native"
        model.transition = lambda x, ctx: dist.Normal(a * x, 1.0)
        result = hsmc.ParticleFilter(model, 8, compile=True)(Y)
    assert result.engine.name == "native" and torch.autograd.grad(result.log_evidence, a)[0] != 0


def test_without_a_compiler_it_warns_once_and_goes_on(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    pf = hsmc.ParticleFilter(Scalar(), 16, compile=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = [pf(runs(Y, 1000)) for _ in range(2)]
    assert len(caught) == 1 and "no C++ compiler" in str(caught[0].message)
    assert all(r.engine.name == "eager" and "compiler" in r.engine.reason for r in results)
    assert_unbiased(results[0].log_evidence, Scalar().exact().kalman(Y).log_evidence)


def test_a_snapshot_reads_nothing_back_from_a_device(monkeypatch):
    read = []
    monkeypatch.setattr(torch.Tensor, "numpy", lambda *given, **_: read.append(given))
    assert not snapshot.Snapshot([torch.zeros(3, device="meta")], ()).holds()
    assert not read
