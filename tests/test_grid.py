"""Every algorithm against every kind of data, dtype, device and mode. docs/filters.md shows it."""

import copy
import functools
import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from zoo import Chain, Parts, Scalar, Y, vector_model

import torch_hsmc as hsmc
from torch_hsmc import moves, proposals, schedules


def particle(**options):
    return functools.partial(hsmc.ParticleFilter, **{"gradient": "stop-gradient", **options})


def guided(kind, **settings):
    return lambda model, n, **options: particle(proposal=kind(model, **settings))(
        model, n, **options
    )


def homotopy(**options):
    return lambda *given, **more: hsmc.HomotopyFilter(
        *given, schedule=[0, 0.5, 1], **options, **more
    )


FILTERS = {
    "bootstrap": particle(),
    "residual": particle(resampler="residual", criterion="entropy"),
    "paris": particle(gradient="paris"),
    "marginal": particle(gradient="marginal", resampler="multinomial"),
    "soft": particle(gradient="soft", resampler="stratified"),
    "discounted": particle(gradient="discounted"),
    "kernel": particle(gradient="kernel"),
    "transport": particle(gradient=hsmc.gradients.OptimalTransport(0.05, 8)),
    "neural": guided(proposals.Neural, hidden=4, recurrent=True, future=True),
    "optimal": guided(proposals.Optimal),
    "unscented": guided(proposals.Unscented),
    "laplace": guided(proposals.Laplace, df=5, iterations=1),
    "auxiliary": particle(lookahead="centre"),
    "adapted": particle(lookahead="predictive"),
    "resample-move": particle(move=[moves.Independent(1), moves.MALA(1)]),
    "regularised": particle(move=moves.Regularised()),
    "homotopy": homotopy(move=[moves.Independent(1), moves.MALA(1)]),
    "mixture": homotopy(move=moves.RandomWalk(1), mixture=True, widen=2.0),
}
BIASED_GRADIENT = {"soft", "discounted", "transport"}
each_filter = pytest.mark.parametrize("name", FILTERS)


class Scaled(Parts):
    """`Parts` with a trainable gain on the observation."""

    def __init__(self, *batch):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(batch))

    def observation(self, x, ctx):
        return dist.Normal(self.gain * x["v"], 0.8)

    def exact(self):
        model = super().exact().to(self.gain)
        model.observation_matrix = self.gain[..., None, None] * model.observation_matrix
        return model


def awkward(device=None):
    y = torch.tensor([[0.3, 1.2, 1.9], [math.nan, 1.5, 7.0]], device=device)
    return {"y": y, "lengths": torch.tensor([3, 2], device=device)}


@each_filter
def test_a_ragged_batch_of_dict_states_with_gaps_in_float64(name):
    model, data = Scaled(60, 2).double(), awkward()
    result = FILTERS[name](model, 64)(**data)
    exact = model.exact().kalman(data["y"][..., None], data["lengths"])
    ratio = (result.log_evidence - exact.log_evidence).exp().detach()
    assert_mean(ratio, 1.0, within=0.25)
    assert_mean(ratio * (result.mean["v"] - exact.mean[..., 1])[..., -1], 0.0, within=0.12)
    assert result.mean["u"].dtype == torch.float64
    if name not in BIASED_GRADIENT:
        found, right = (
            torch.autograd.grad(r.log_evidence.sum(), model.gain)[0] for r in (result, exact)
        )
        assert_mean(ratio * (found - right), 0.0, within=0.35)


@each_filter
@pytest.mark.parametrize(
    "build", [Scaled, lambda: vector_model().requires_grad_()], ids=["dict", "vector"]
)
def test_forward_and_backward_on_the_meta_device(name, build):
    """It refuses a read-back, and a tensor that was left on the CPU."""
    model, data = build(), awkward("meta")
    pf = FILTERS[name](model, 20, validate=False).to("meta")
    leaf = model.gain if isinstance(model, Scaled) else model.transition_matrix.requires_grad_()
    if not isinstance(model, Scaled):
        data["y"] = data["y"][..., None].expand(2, 3, 2)
    result = pf(**data, history=True, quantiles=[0.5])
    result.log_evidence.sum().backward()
    assert leaf.grad.is_meta and result.log_evidence.shape == (2,)
    assert hsmc.smooth(model, result, 3) is not None


def test_discrete_and_deep_models_on_the_meta_device():
    vrnn = hsmc.models.VRNN(2, 2, 4)
    for pf, y in [
        (hsmc.ParticleFilter(Chain(), 8, validate=False), torch.zeros(3)),
        (
            hsmc.ParticleFilter(vrnn, 8, proposal=proposals.VRNNGuide(vrnn), validate=False),
            torch.zeros(3, 2),
        ),
        (homotopy(move=moves.Discrete(1))(Chain(), 8, validate=False), torch.zeros(3)),
    ]:
        pf.to("meta")(y).log_evidence.backward()
        assert all(parameter.grad.is_meta for parameter in pf.parameters())


SAMPLERS = {
    "auto": {},
    "annealed importance": {"ess_threshold": 0, "move": moves.Unadjusted(0.1)},
    "waste-free": {"chain_length": 2, "move": moves.RandomWalk(1), "ess_threshold": 1},
}


def named_path():
    base = {
        "scale": dist.Uniform(0.5, 2.0),
        "shares": dist.LogNormal(torch.zeros(3), 1.0).to_event(1),
    }
    return hsmc.TemperedPath(base, log_likelihood=lambda x: -x["scale"] * x["shares"][..., 0])


@pytest.mark.parametrize("options", SAMPLERS.values(), ids=SAMPLERS)
def test_samplers_on_the_meta_device(options):
    sampler = hsmc.HomotopySampler(
        named_path(), 20, schedule=schedules.Learned(2), validate=False, **copy.deepcopy(options)
    )
    result = sampler.to("meta")()
    result.log_evidence.backward()
    assert sampler.schedule.growth.grad.is_meta and result.particles["shares"].shape == (20, 3)


class ReadBacks(TorchDispatchMode):
    """Counts what would stall an accelerator."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += function.overloadpacket.__name__ in (
            "_local_scalar_dense",
            "nonzero",
            "equal",
            "is_nonzero",
        )
        return function(*args, **(kwargs or {}))


def test_an_adaptive_schedule_reads_back_once_a_stage(monkeypatch):
    lists, tolist = [], torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: lists.append(1) or tolist(tensor))
    path = hsmc.TemperedPath(dist.Normal(0.0, 9.0), log_target=lambda x: -(x**2))
    with ReadBacks() as reads:
        result = hsmc.HomotopySampler(path, 100, validate=False)()
    assert reads.count + len(lists) == result.stage_ess.shape[-1] > 3


@each_filter
def test_every_step_traces_whole_and_computes_the_same(name, traced):
    runs = []
    for compile in (False, True):
        torch.manual_seed(0)
        model = Scaled()
        # Two steps are eager, and the next two are one compiled call.
        y, lengths = awkward()["y"].repeat(1, 2)[:, :4], [4, 3]
        log_z = FILTERS[name](model, 20, compile=compile)(y, lengths=lengths).log_evidence
        runs.append((log_z, torch.autograd.grad(log_z.sum(), model.gain)))
    assert traced
    assert_close(*runs, atol=1e-3, rtol=1e-3)


def test_a_sampler_s_stage_traces_whole_and_computes_the_same(traced):
    runs = []
    for compile in (False, True):
        torch.manual_seed(0)
        runs.append(hsmc.HomotopySampler(named_path(), 20, compile=compile)().particles)
    assert traced
    assert_close(*runs, atol=1e-3, rtol=1e-3)


def test_the_loop_for_accelerators_is_a_compiled_step_with_no_read_back(traced):
    runs = []
    for compile in (False, True):
        torch.manual_seed(0)
        with torch.no_grad():
            runs.append(
                hsmc.ParticleFilter(Scalar(), 20, compile=compile, validate=False)(Y * 30).mean
            )
    assert_close(*runs)
    assert len(traced) == 1 and "while_loop" not in traced[0].code and ".item" not in traced[0].code
