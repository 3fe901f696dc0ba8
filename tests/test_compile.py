import itertools
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from checks import assert_mean, assert_unbiased
from zoo import Chain, Parts, Pulled, Scalar, Y, vector_model

import torch_hsmc as hsmc
from torch_hsmc.engines import compiling
from torch_hsmc.laws.normal import hashed_noise
from torch_hsmc.resampling import systematic


def test_the_step_is_compiled_once_for_every_length_and_follows_the_seed():
    model = Scalar()
    pf, y = (
        hsmc.ParticleFilter(model, 300, compile="inductor"),
        model.simulate(300)[1].expand(60, -1),
    )
    with torch.no_grad():
        pf(y[:, :6])
        model.a -= 0.3
        with torch.compiler.set_stance("fail_on_recompile"):
            results = []
            for seed in (1, 1, 2):
                torch.manual_seed(seed)
                results.append(pf(y))
        exact, eager = model.exact().kalman(y[0]), hsmc.ParticleFilter(model, 300)(y)
    assert torch.equal(results[0].mean, results[1].mean)
    assert not torch.equal(results[0].mean, results[2].mean)
    # Noise that repeated from step to step would not average out over time.
    errors = [result.mean - exact.mean for result in (results[0], eager)]
    assert_mean((errors[0] - errors[1]).mean(-1), 0.0, within=0.006)
    assert_mean((errors[0].square() - errors[1].square()).mean(-1), 0.0, within=0.002)
    assert torch.distributions.Distribution._validate_args


def test_the_compiled_step_has_the_exact_gradient_and_survives_an_optimiser_step():
    model = Scalar(torch.full((400,), 0.69))
    options = {"proposal": Pulled(), "gradient": "stop-gradient", "compile": "inductor"}
    pf, optimiser = hsmc.ParticleFilter(model, 200, **options), torch.optim.SGD([model.a], 0.01)
    pf(Y).log_evidence.sum().backward()
    (exact,) = torch.autograd.grad(model.exact().kalman(Y).log_evidence[0], model.a)
    assert_mean(model.a.grad, exact[0], within=0.1)
    optimiser.step()
    with torch.compiler.set_stance("fail_on_recompile"):
        pf(Y + Y).log_evidence.sum().backward()


@pytest.mark.parametrize("kind", ["vector", "dict", "discrete"])
@torch.no_grad()
def test_other_states_with_gaps_and_padding(kind, traced):
    model = {"vector": vector_model, "dict": Parts, "discrete": Chain}[kind]()
    y = model.simulate(5)[1].float()
    if kind == "discrete":
        exact = model.enumerate(y[:4])[1].logsumexp(0)
    else:
        y.view(-1)[2] = math.nan
        linear = model if kind == "vector" else model.exact()
        exact = linear.kalman(y[:4].reshape(4, -1)).log_evidence
    pf = hsmc.ParticleFilter(model, 100, compile=True)
    result = pf(y.expand(500, *y.shape), lengths=4)
    assert_unbiased(result.log_evidence, exact)


@torch.no_grad()
def test_compiled_faults_are_named(traced):
    class Fails(Scalar):
        def observation(self, x, ctx):
            return dist.Normal(x, 2.5 - ctx.t)

    with pytest.raises(hsmc.NumericalError, match=r"step 3, .*model\.observation"):
        hsmc.ParticleFilter(Fails(), 8, compile=True)(Y)


@pytest.mark.parametrize("gradients", [False, True])
def test_a_model_that_cannot_compile_runs_eagerly_with_one_warning(gradients):
    class Branches(Scalar):
        def transition(self, x, ctx):
            return super().transition(x if x.abs().max() < 1e6 else 0 * x, ctx)

    pf, y = hsmc.ParticleFilter(Branches(), 16, compile=True), torch.tensor(Y).expand(1000, -1)
    with warnings.catch_warnings(record=True) as caught, torch.set_grad_enabled(gradients):
        warnings.simplefilter("always")
        runs = torch.cat([pf(y).log_evidence for _ in range(2)])
    assert [w.category for w in caught].count(hsmc.InferenceWarning) == 1
    assert_unbiased(runs, Scalar().exact().kalman(Y).log_evidence)


def test_a_block_that_fails_to_compile_midway_records_each_step_once(monkeypatch):
    def fails_at_the_second_call(function, *options):
        calls = itertools.count()

        def compiled(*arguments):
            if next(calls):
                raise torch._dynamo.exc.TorchDynamoException("no second graph")
            return function(*arguments)

        return compiled

    monkeypatch.setattr(compiling, "_compiled", fails_at_the_second_call)
    model = Scalar()
    with pytest.warns(hsmc.InferenceWarning, match="no second graph"):
        result = hsmc.ParticleFilter(model, 16, compile="inductor")(
            torch.tensor(Y).expand(2000, -1)
        )
    assert result.log_factors.shape == (2000, len(Y))
    assert_unbiased(result.log_evidence, model.exact().kalman(Y).log_evidence)


def test_torch_still_compiles_after_threads_have_traced_at_once():
    run = torch.no_grad()(lambda _: hsmc.ParticleFilter(Scalar(), 8, compile="native")(Y))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(run, range(8)))
    graphs = []
    torch.compile(lambda x: x + 1, backend=lambda g, _: graphs.append(g) or g)(torch.ones(1))
    assert graphs


def test_a_gradient_held_in_a_closure_survives_compile(traced):
    a, model = torch.tensor(0.69, requires_grad=True), Scalar().requires_grad_(False)
    model.transition, runs = lambda x, ctx: dist.Normal(a * x, 1.0), []
    for compile in (False, True):
        torch.manual_seed(0)
        runs.append(
            torch.autograd.grad(hsmc.ParticleFilter(model, 8, compile=compile)(Y).log_evidence, a)
        )
    torch.testing.assert_close(*runs)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2**15 + 8,), (2**15 + 2, 3)])
def test_a_long_row_that_is_cut_for_threads_keeps_each_particle_s_share(shape):
    size, compiled = shape[0], compiling.Compiler(True)
    log_weights = 2 * torch.randn(shape)
    log_weights[:9] = log_weights[size // 2 - 9 : size // 2 + 9] = log_weights[-9:] = -math.inf
    expected = size * log_weights.double().softmax(0)
    ancestors = compiled(systematic, log_weights.log_softmax(0))
    counts = torch.zeros_like(expected).scatter_add(0, ancestors, torch.ones_like(expected))
    # Systematic resampling keeps every running count within 1 of its mean.
    assert (counts - expected).cumsum(0).abs().max() < 1.01
    assert not counts[expected == 0].any()
    broken = compiled(systematic, torch.full(shape, math.nan))
    assert broken.min() >= 0 and broken.max() < size


def test_compiled_noise_is_normal_and_independent():
    size, seeds = 200_001, [torch.tensor(seed) for seed in (2**61 + 5, 77)]
    compiled = torch.compile(hashed_noise, fullgraph=True, dynamic=False)
    first, second = (compiled((size,), seed) for seed in seeds)
    torch.testing.assert_close(first, hashed_noise((size,), seeds[0]), atol=1e-4, rtol=0)
    assert scipy.stats.kstest(first.cpu(), "norm").pvalue > 1e-4
    assert_mean(first**4, 3.0, within=0.11)
    for other in (second, first.roll(1), first.roll(2), first.roll(size // 2 + 1)):
        assert_mean(first * other, 0.0, within=0.011)
        assert_mean((first * other).square(), 1.0, within=0.03)


def test_checkpoints_keep_their_length_and_no_length_needs_a_new_graph(traced):
    model, runs = Scalar(), []
    for compile in (False, True):
        torch.manual_seed(0)
        pf, sizes = hsmc.ParticleFilter(model, 64, checkpoint=4, compile=compile), []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, s=sizes: s.append(x.numel()) or x, lambda x: x
        ):
            log_z = pf(Y * 7).log_evidence
        runs.append((torch.autograd.grad(log_z, model.a), sizes.count(64)))
    torch.testing.assert_close(runs[0][0], runs[1][0], atol=1e-3, rtol=0)
    assert runs[1][1] >= runs[0][1] >= 2 * 10  # Two tensors for each block of 4.
    graphs = len(traced)
    for steps in (2, 3, 7):
        pf((Y * 2)[:steps]).log_evidence.backward()
    assert len(traced) == graphs > 0


@torch.no_grad()
@pytest.mark.slow
def test_a_custom_op_with_other_strides_than_it_promised_runs_eagerly():
    @torch.library.custom_op("tests::by_columns", mutates_args=())
    def by_columns(x: torch.Tensor) -> torch.Tensor:
        return x.movedim(-1, 0).clone(memory_format=torch.contiguous_format).movedim(0, -1)

    by_columns.register_fake(torch.empty_like)
    model = vector_model()
    y, transition = model.simulate(6)[1], model.transition
    exact = model.kalman(y).log_evidence
    model.transition = lambda x, ctx: transition(by_columns(x), ctx)
    with pytest.warns(hsmc.InferenceWarning, match=r"custom op.*stride"):
        result = hsmc.ParticleFilter(model, 500, compile=True)(y.expand(50, -1, -1))
    assert_unbiased(result.log_evidence, exact, within=0.2)
