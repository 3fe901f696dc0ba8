"""What a GPU demands, tested by the nearest means that the CPU has."""

import contextlib
import functools
import math
import pickle
import warnings

import accelerators
import pyro.distributions as dist
import pytest
import torch
from accelerators import TF32, Deterministic, DeviceAsserts, HostCopies, NoFloat64, RowScans
from families import FAMILIES
from test_families import plain_draws
from test_grid import FILTERS, Scaled, named_path
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._pytree import tree_map_only
from torch.utils.data import RandomSampler
from zoo import Scalar, Y, model_of, vector_model

import torch_hsmc as hsmc
from torch_hsmc import proposals, resampling, schedules
from torch_hsmc.core import devices, products
from torch_hsmc.data import rounding
from torch_hsmc.distributions import CompetingExits, MeanNegativeBinomial
from torch_hsmc.engines import compiling
from torch_hsmc.laws.drawing import Frame, sample
from torch_hsmc.laws.parts import resolve
from torch_hsmc.laws.switches import unvalidated

t = torch.tensor


@pytest.fixture(autouse=True)
def only_as_a_stand_in(request):
    if request.config.getoption("--device") != "cpu":
        pytest.skip("the rest of the suite tests a real device")


class Spoiling(TorchFunctionMode):
    """Puts `value` into the float tensors whose numbers are in `which`: one entry, or all."""

    def __init__(self, which, value, whole):
        super().__init__()
        self.which, self.value, self.whole, self.made = which, value, whole, 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        made = function(*args, **(kwargs or {}))
        if function is torch.tensor and made.is_floating_point():
            if self.made in self.which:
                made.view(-1)[: None if self.whole else 1] = self.value
            self.made += 1
        return made


LAWS = {
    **{name: family.build for name, family in FAMILIES.items() if "filter" not in family.refused},
    "Bernoulli by logits": lambda: dist.Bernoulli(logits=t([0.3, 1])).to_event(1),
    "Binomial by logits": lambda: dist.Binomial(t(5.0), logits=t(0.3)),
    "Categorical by logits": lambda: dist.Categorical(logits=t([0.3, 1])),
    "NegativeBinomial by logits": lambda: dist.NegativeBinomial(t(2.0), logits=t(0.3)),
    "CompetingExits": lambda: CompetingExits(t(9.0), t([0.5, 1]), t(0.3)),
    "MeanNegativeBinomial": lambda: MeanNegativeBinomial(t(2.0), t(3.0)),
}


SPOILED = [(v, whole) for v in (math.nan, math.inf, -math.inf, -1, 0, 7) for whole in (0, 1)]


@pytest.mark.parametrize("cases", [SPOILED[:3:2], pytest.param(SPOILED, marks=pytest.mark.slow)])
def test_no_invalid_parameter_reaches_a_discrete_sampler(cases):
    frame, faults, tried = Frame((3,), torch.device("cpu"), torch.float32), [], 0
    for name, build in LAWS.items():
        with unvalidated(), DeviceAsserts() as seen:
            with Spoiling((), 0, False) as counted:
                law = resolve(build(), {}, frame)
            sample(law, frame)
        if not {"bernoulli", "binomial", "poisson", "multinomial"} & set(seen.names):
            continue
        tried += 1
        for which in [*([n] for n in range(counted.made)), range(counted.made)]:
            for case in cases:
                with unvalidated():
                    try:
                        with Spoiling(which, *case):
                            law = build()
                    except (ValueError, RuntimeError, OverflowError):
                        continue  # The family's own constructor refuses it.
                    try:
                        with DeviceAsserts():
                            sample(resolve(law, {}, frame), frame)
                    except AssertionError as fault:
                        if name == "Rejector" and case[0] == 0:
                            continue  # A rate of 0 is valid, and its own test accepts no draw.
                        faults.append((name, which, case, str(fault)[:40]))
    assert tried > 20 and not faults, "\n".join(map(str, faults))


@pytest.mark.parametrize(
    "law",
    [
        lambda bad: dist.Poisson(bad.sqrt()),
        lambda bad: dist.Bernoulli(logits=bad.log()),
        lambda bad: dist.GammaPoisson(1 / (1 + bad), 1 / (1 + bad)),
        lambda bad: dist.OrderedLogistic(0 * bad, torch.stack([0 * bad, bad], -1)),
    ],
)
def test_such_a_parameter_is_a_numerical_error(law):
    model = model_of(lambda: law(t(1.0)), lambda x: law(0 * x - 1), lambda x: dist.Normal(x, 9.0))
    with DeviceAsserts(), pytest.raises(hsmc.NumericalError, match=r"step 1, .*model\.transition"):
        hsmc.ParticleFilter(model, 5)(torch.zeros(3))


def test_a_bernoulli_observation_names_a_nan_logit():
    model = model_of(
        lambda: dist.Delta(t(-1.0)), dist.Delta, lambda x: dist.Bernoulli(logits=x.log())
    )
    with pytest.raises(hsmc.NumericalError, match=r"model\.observation"):
        hsmc.ParticleFilter(model, 5)(torch.ones(2))


@pytest.mark.parametrize("name", resampling.RESAMPLERS)
def test_the_search_that_a_gpu_resamples_by_gives_the_counted_ancestors(name, monkeypatch):
    log_weights = (3 * torch.randn(9, 4, 5)).log_softmax(0)
    log_weights[:, 0, 0], log_weights[2:, 1, 1] = math.nan, -math.inf
    found = []
    for limit in (0, math.inf):
        monkeypatch.setattr(resampling, "_SEARCHED", limit)
        torch.manual_seed(0)
        found.append(resampling.RESAMPLERS[name](log_weights, 13).flatten(1))
        assert 0 <= found[-1].min() <= found[-1].max() < 9
    assert torch.equal(found[0][:, 1:], found[1][:, 1:])


class Deaths(hsmc.SimulatorModel):
    max_step = 0.5

    def initial(self, ctx):
        return dist.Poisson(50.0)

    def step(self, x, ctx):
        rate = ctx.sample(dist.Gamma(2.0, 9.0))
        return x - ctx.sample(CompetingExits(x, [rate, 0.1], 0.5)).sum(-1)

    def observation(self, x, ctx):
        return MeanNegativeBinomial(x, 5.0)


def test_a_step_beyond_the_clock_indexes_nothing_beyond_it():
    class Beyond(torch.Tensor):
        is_cpu = False

    model = Deaths().at_times([1.0, 3.0])
    spans = [model.at(model.clock.span, t(step).as_subclass(Beyond)) for step in (1, 2)]
    assert spans[0] == 2 and spans[1].isnan()


def rounding_allowed():
    """The CPU's counterpart of allowing TF32."""
    return accelerators.allowing(torch.backends.mkldnn, "bf16")


@pytest.fixture(params=["TF32", "autocast"])
def lowered(request, monkeypatch):
    """A context in which products are rounded. TF32 is allowed throughout, and done only there."""
    monkeypatch.setattr(rounding, "_reported", set())
    with rounding_allowed() if request.param == "TF32" else contextlib.nullcontext():
        yield TF32 if request.param == "TF32" else functools.partial(torch.autocast, "cpu")


def test_cuda_s_own_setting_is_read():
    assert not products.rounds_products("cuda")
    with accelerators.allowing(torch.backends.cuda, "tf32"):
        assert products.rounds_products("cuda") and not products.rounds_products("cpu")


MOTION, START = t([[1.0, 1], [0, 1]]), t([5000.3, 1])


def constant_velocity():
    noise = t([[1 / 3, 1 / 2], [1 / 2, 1]]) / 10
    motion = torch.nn.Parameter(MOTION.clone())
    return hsmc.models.LinearGaussian(motion, noise, [[1.0, 0]], [[0.5]], START, torch.eye(2))


FAR = {
    "kalman": lambda model: model.kalman,
    "ensemble": lambda model: hsmc.EnsembleKalmanFilter(model, 16),
    **{
        name: lambda model, name=name: FILTERS[name](model, 16)
        for name in ("bootstrap", "optimal", "unscented", "adapted", "kernel", "transport")
    },
    "regularised": lambda model: FILTERS["regularised"](model, 16),
}


@pytest.mark.parametrize("name", FAR)
def test_lowered_precision_leaves_a_state_near_5000_alone(name, lowered):
    model = constant_velocity()
    y, found = (5000.3 + torch.arange(4.0))[:, None], []
    for precision in (contextlib.nullcontext, lowered):
        torch.manual_seed(0)
        with precision():
            log_evidence = FAR[name](model)(y).log_evidence
        # Lightning leaves autocast before the backward pass, but TF32 stays on.
        with contextlib.nullcontext() if isinstance(precision, functools.partial) else precision():
            found.append(
                (log_evidence, *torch.autograd.grad(log_evidence, model.transition_matrix))
            )
    assert_close(found[0][0], found[1][0], atol=0.02, rtol=0)
    assert_close(found[0][1], found[1][1], atol=0.02 * found[0][1].abs().max().item(), rtol=0)


@pytest.mark.parametrize("name", ["MultivariateNormal", "LowRankMultivariateNormal", "Wishart"])
def test_lowered_precision_reaches_no_draw_or_density_of_a_vector(name, lowered):
    law, found = FAMILIES[name].build(), []
    pf = hsmc.ParticleFilter(model_of(lambda: law, lambda x: law, lambda x: law), 4)
    y = plain_draws(name, 2).float()
    for precision in (contextlib.nullcontext, lowered):
        torch.manual_seed(0)
        with precision():
            result = pf(y)
        found.append((result.particles, result.log_evidence))
    assert_close(*found, atol=1e-6, rtol=1e-6)
    assert_close(found[1][1], law.log_prob(y).sum())


def by_hand(move):
    return model_of(
        lambda: dist.Normal(START, 1.0).to_event(1),
        lambda x: dist.Normal(move(x), 0.3).to_event(1),
        lambda x: dist.Normal(x[..., 0], 1.0),
    )


@pytest.mark.parametrize(
    "move", [lambda x: x @ MOTION.T, lambda x: torch.nn.functional.linear(x, MOTION)]
)
def test_a_user_s_own_rounded_product_is_named_once(move, lowered):
    pf, y = hsmc.ParticleFilter(by_hand(move), 4), torch.full((3,), 5001.0)
    with lowered(), warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        pf(y), pf(y)
    (warning,) = said
    assert f"test_accelerators.py:{move.__code__.co_firstlineno} " in str(warning.message)


def test_so_is_a_target_s(lowered):
    base = dist.Normal(START, 1.0).to_event(1)
    with lowered(), pytest.warns(hsmc.InferenceWarning, match="rounds the matrix product"):
        hsmc.importance_sample(base, lambda x: base.log_prob(x) - (x @ MOTION)[..., 0] / 1e4, 4)


def test_networks_and_float64_are_not_warned_of(lowered):
    vrnn = hsmc.models.VRNN(2, 2, 4)
    with lowered():
        hsmc.ParticleFilter(vrnn, 4, proposal=proposals.VRNNGuide(vrnn))(torch.zeros(2, 2))
        wide = by_hand(lambda x: x.double() @ MOTION.double().T)
        hsmc.ParticleFilter(wide, 4)(torch.full((2,), 5001.0))


def test_compiled_code_reads_the_setting_too(traced):
    with rounding_allowed():
        compiling.Compiler("inductor")(products.product, MOTION, MOTION)
    assert "float64" in traced[0].code


def test_nothing_is_used_that_a_deterministic_gpu_refuses():
    with Deterministic():
        for name in ("neural", "paris", "residual", "homotopy"):
            FILTERS[name](Scaled(), 8)(Y[:2], quantiles=[0.5]).log_evidence.backward()
        move, schedule = hsmc.moves.Unadjusted(0.1), schedules.Learned(2)
        hsmc.HomotopySampler(
            named_path(), 8, schedule=schedule, move=move
        )().log_evidence.backward()
        schedule(5).sum().backward()
        hsmc.rejection_sample(named_path(), 8, 0.0)


@pytest.mark.parametrize("name", ["residual", "marginal", "soft"])
def test_scans_run_along_rows_and_need_no_float64(name, monkeypatch):
    monkeypatch.setattr(devices, "_WITHOUT_FLOAT64", ("meta",))
    with RowScans(), NoFloat64():
        pf = FILTERS[name](Scaled(), 8, validate=False).to("meta")
        pf(torch.zeros(3, 2, device="meta"), quantiles=[0.5]).log_evidence.sum().backward()


@pytest.mark.parametrize("law", [dist.Poisson, lambda x: MeanNegativeBinomial(x, 3.0)])
def test_counts_are_scored_where_there_is_no_float64(law, monkeypatch):
    pf = hsmc.ParticleFilter(model_of(lambda: dist.Delta(t(2.0)), dist.Delta, law), 2)
    exact = pf([1.0, 4]).log_evidence
    monkeypatch.setattr(devices, "_WITHOUT_FLOAT64", ("cpu",))
    assert_close(pf([1.0, 4]).log_evidence, exact)


def test_a_schedule_moves_to_a_device_with_no_float64(monkeypatch):
    monkeypatch.setattr(devices, "_WITHOUT_FLOAT64", ("meta",))
    stored = schedules.Power(4, 3.0).to("cpu").state_dict()
    assert list(stored) == ["values"] and stored["values"].dtype == torch.float64
    with NoFloat64():
        moved = schedules.Power(4, 3.0).to("meta")
        with torch.device("meta"):
            assert schedules.Linear(4)().dtype == moved().dtype == torch.float32
    moved.to_empty(device="cpu").load_state_dict(stored)
    assert_close(moved(), stored["values"].float())


def guided_vrnn(**options):
    model = hsmc.models.VRNN(88)
    return hsmc.ParticleFilter(model, 8, proposal=proposals.VRNNGuide(model), **options)


def bootstrap(build):
    return lambda **options: hsmc.ParticleFilter(build(), 4, **options)


READY_MADE = {
    "vrnn": (guided_vrnn, (88,)),
    "volatility": (bootstrap(hsmc.models.StochasticVolatility), ()),
    "growth": (bootstrap(hsmc.models.NonlinearGrowth), ()),
    "linear": (bootstrap(vector_model), (2,)),
    "simulator": (bootstrap(lambda: Deaths().at_times(torch.arange(1.0, 5))), ()),
}


@pytest.mark.parametrize("name", READY_MADE)
def test_an_eager_step_of_the_library_s_own_copies_nothing_from_the_host(name):
    (build, event), calls = READY_MADE[name], []
    pf = build(validate=False).to("meta")
    for steps in (2, 3):
        with HostCopies() as copies:
            pf(torch.zeros(2, steps, *event, device="meta"))
        calls.append(copies.calls)
    assert len(calls[0]) == len(calls[1]), calls[1]


COMPILED = {**READY_MADE, "numbers in its laws": (bootstrap(Scalar), ())}


@pytest.mark.parametrize(
    "name", ["numbers in its laws", *(pytest.param(n, marks=pytest.mark.slow) for n in READY_MADE)]
)
def test_a_compiled_step_stays_on_the_device_and_has_static_shapes(name, traced, monkeypatch):
    # torch cannot trace torch.tensor on `meta`. This puts a number on the same device.
    monkeypatch.setattr(
        torch, "tensor", lambda number, **options: torch.full((), number, **options)
    )
    build, event = COMPILED[name]
    pf = build(validate=False, compile="inductor").to("meta")
    pf(torch.zeros(2, 4, *event, device="meta"))
    (graph,) = traced
    made = accelerators.tensors_in([node.meta.get("example_value") for node in graph.graph.nodes])
    assert made and all(type(size) is int for x in made for size in x.shape)
    assert all(
        node.meta["example_value"].is_meta for node in graph.graph.find_nodes(op="placeholder")
    )
    # A law of numbers alone, such as Gamma(2.0, 9.0), is a constant for the compiler to move.
    assert all(x.is_meta or (name == "simulator" and x.numel() == 1) for x in made)


def test_a_step_of_the_vrnn_has_few_operations():
    pf, counts = guided_vrnn(), []
    for steps in (2, 3):
        with accelerators.Operations() as seen:
            pf(torch.zeros(16, steps, 88), moments=False).log_evidence.sum().backward()
        counts.append(len(seen.names))
        pf.zero_grad()
    assert counts[1] - counts[0] <= 260


def test_the_options_of_torch_compile_reach_it(monkeypatch):
    calls = []
    monkeypatch.setattr(
        torch,
        "compile",
        functools.wraps(torch.compile)(
            lambda function, **options: calls.append(options) or function
        ),
    )
    monkeypatch.setattr(compiling, "_compiled", compiling._compiled.__wrapped__)
    choice = {"mode": "reduce-overhead", "options": {"max-autotune": True}, "fullgraph": False}
    pf = pickle.loads(pickle.dumps(hsmc.ParticleFilter(Scalar(), 4, compile=choice)))
    with torch.no_grad():
        assert pf(Y).engine.name == "inductor"
    assert calls[0]["options"]["triton.cudagraphs"] and calls[0]["options"]["max_autotune"]
    assert not calls[0]["fullgraph"] and calls[0]["dynamic"] is False and "mode" not in calls[0]


def test_another_backend_gets_none_of_inductor_s_options():
    graphs = []
    choice = {"backend": lambda graph, inputs, **options: graphs.append(options) or graph}
    compiler = compiling.Compiler(choice)
    compiler.attempt(lambda x: x + 1, lambda f: f(START), pytest.fail, cpp_wrapper=True)
    assert graphs == [{}]


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"cudagraphs": True}, "does not take"),
        ({"mode": "fast"}, "reduce-overhead"),
        ({"options": {"graphs": True}}, "list_options"),
        ({"options": True}, "a dict"),
        ({"options": {"triton.cudagraphs": [1]}}, "hashable"),
        ("reduce-overhead", "as a dict"),
    ],
)
def test_wrong_options_are_refused_at_once(choice, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hsmc.ParticleFilter(Scalar(), 4, compile=choice)


def test_no_result_rests_on_what_a_replayed_graph_overwrites(monkeypatch):
    def replaying(function, *options):
        outputs = []

        def replay(*arguments):
            made = tree_map_only(torch.Tensor, torch.clone, function(*arguments))
            for old in outputs:
                old.zero_()
            outputs[:] = accelerators.tensors_in(made)
            return made

        return replay

    monkeypatch.setattr(compiling, "_compiled", replaying)
    found = []
    for choice in (False, {"mode": "reduce-overhead"}):
        torch.manual_seed(0)
        with torch.no_grad():
            found.append(hsmc.ParticleFilter(Scalar(), 4, compile=choice)(Y * 3).log_factors)
    assert_close(*found)


def test_the_suite_shuffles_under_another_default_device(monkeypatch):
    accelerators.adapt_tests(monkeypatch, "meta")
    with torch.device("meta"):
        assert sorted(RandomSampler(range(5))) == [0, 1, 2, 3, 4]
    assert torch.ones(2).numpy().sum() == 2
