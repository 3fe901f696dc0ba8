"""Ways in which the native engine could give another answer than eager torch, and must not."""

import math
import types

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from natively import natively
from pyro.nn import PyroModule, PyroParam
from torch import linalg, nn
from torch.testing import assert_close
from zoo import Scalar

import torch_hsmc as hsmc
from torch_hsmc.parameters.rebuilding import Rebuilt

pytestmark = pytest.mark.usefixtures("no_grad")
t = torch.tensor
INPUTS = t([[1.0, 2], [3, -1], [2, 5], [-1, -2], [4, 4]])
TABLE = torch.arange(40.0).reshape(2, 20) ** 2


class Moved(hsmc.StateSpaceModel):
    """A state that `move` carries on from 1, with no noise."""

    def __init__(self, move):
        super().__init__()
        self.move = move

    def initial(self, ctx):
        return dist.Delta(t(1.0))

    def transition(self, x, ctx):
        return dist.Delta(self.move(x, ctx))

    def observation(self, x, ctx):
        return dist.Normal(x, 100.0)


def whole(pf):
    return pf(torch.zeros(5), INPUTS).mean[-1]


def online(pf):
    state = pf.start()
    for row in INPUTS:
        state = pf.step(state, 0.0, row)
    return state.mean


def filters(move):
    return [hsmc.ParticleFilter(Moved(move), 9, compile=c) for c in ("native", False)]


def through_a_view(x, ctx):
    slots = torch.zeros(6)
    slots[ctx.t].add_(2)
    return x + slots.sum()


REFUSED = {
    "writes in place": through_a_view,
    "splits": lambda x, ctx: x + TABLE[0].tensor_split(ctx.t[None])[0].sum(),
    "index_fill": lambda x, ctx: x + torch.zeros(3).index_fill(0, t([1]), ctx.t).sum(),
    "a class of tensors": lambda x, ctx: x + torch.Tensor([1, ctx.inputs[0]]).sum(),
    "list to new": lambda x, ctx: x + x.new([1, ctx.inputs[0]]).sum(),
    "indexes by a list": lambda x, ctx: x + TABLE[:, [ctx.t - 1, ctx.t]].sum(),
    "aten.index": lambda x, ctx: x + len(ctx.inputs[ctx.inputs > 0]),
    "integers beyond": lambda x, ctx: ((x.long() + (2**60 + 1)) % 7).float(),
}


@pytest.mark.parametrize("run", [whole, online])
@pytest.mark.parametrize("cause", REFUSED)
def test_what_a_trace_would_bake_in_is_refused(cause, run):
    with pytest.raises(ValueError, match=cause):
        run(filters(REFUSED[cause])[0])


@pytest.mark.parametrize("run", [whole, online])
def test_a_matrix_that_is_written_as_a_list_follows_the_data(run):
    def move(x, ctx):
        return x + torch.tensor([[1, ctx.inputs[0]], [ctx.t, 2.5]]).det()

    assert_close(*map(run, filters(move)))


def test_a_model_that_remembers_is_refused():
    """The first two steps have equal data, so that no two traces differ."""
    held = {"last": t(0.0), "buffer": t(0.0)}

    def by_name(x, ctx):
        before, held["last"] = held["last"], ctx.inputs
        return x + before

    def in_place(x, ctx):
        before = held["buffer"].clone()
        held["buffer"].copy_(ctx.inputs)
        return x + before

    for move, cause in ((by_name, "keeps a tensor"), (in_place, "writes in place")):
        with pytest.raises(ValueError, match=cause):
            filters(move)[0](torch.zeros(4), t([0.0, 0, 1, 2]))


def test_a_write_that_outlives_its_substep_is_refused():
    class Shrinking(hsmc.SimulatorModel):
        max_step = 0.4

        def initial(self, ctx):
            return dist.Delta(t(1.0))

        def step(self, x, ctx):
            return x + ctx.dt.mul_(0.5)

        def observation(self, x, ctx):
            return dist.Normal(x, 100.0)

    with pytest.raises(ValueError, match="writes in place"):
        hsmc.ParticleFilter(Shrinking().at_times([1, 2, 3]), 9, compile="native")(torch.zeros(3))


def test_a_table_that_a_draw_indexes_is_read_anew_at_each_substep():
    class Drawn(hsmc.SimulatorModel):
        max_step = 0.25

        def initial(self, ctx):
            return dist.Delta(t(1.0))

        def step(self, x, ctx):
            index = dist.Categorical(t([0.0, 1.0])).sample(x.shape)
            return x + (TABLE[1] * ctx.time)[index + 3] / 1000

        def observation(self, x, ctx):
            return dist.Normal(x, 100.0)

    model = Drawn().at_times([1, 2, 3])
    found = (hsmc.ParticleFilter(model, 9, compile=c)(torch.zeros(3)) for c in ("native", False))
    assert_close(*(result.mean for result in found))


def test_the_data_may_be_written_into_a_tensor_of_the_steps_own():
    def move(x, ctx):
        matrix = torch.eye(2)
        matrix[0, 1] = ctx.inputs[0]
        matrix[1] += TABLE.index_select(1, ctx.t).sum(0) + TABLE[0].index_select(0, ctx.t)[0]
        return x + matrix.sum()

    assert_close(*map(whole, filters(move)))


def test_what_the_code_works_out_from_the_data_is_what_torch_does():
    def derived(x, ctx):
        u, t = ctx.inputs, ctx.t
        first = torch.where(u > 0, (u + 1).lgamma(), u.abs().log() * 0.3).mT[..., 1, :]
        second = (t % 3 == 1) & ~(u[..., 0] < -0.5)
        kept = u.sin()
        before = x + kept[..., 0] + first + second * (2 * t - 1)
        kept[..., 0] *= t
        return before + first + kept[..., 1] * kept[..., 0].double()

    class Model(hsmc.StateSpaceModel):
        def initial(self, ctx):
            return dist.Delta(torch.zeros(3), event_dim=1)

        def transition(self, x, ctx):
            return dist.Delta(derived(x, ctx).float(), event_dim=1)

        def observation(self, x, ctx):
            return dist.Normal(x[..., 0], 50.0)

    y, inputs = torch.randn(2, 6), torch.randn(2, 6, 3, 2)
    found, expected = (
        hsmc.ParticleFilter(Model(), 5, compile=c)(y, inputs) for c in ("native", False)
    )
    torch.testing.assert_close(found.mean, expected.mean, rtol=1e-5, atol=1e-5)


def test_traces_that_look_equal_are_told_apart():
    for zero in (0.0, -0.0):
        assert_close(*map(whole, filters(lambda x, ctx, zero=zero: x.copysign(zero))))
    assert_close(*map(whole, filters(lambda x, ctx: x / 7)))
    with pytest.raises(ValueError, match="their number"):
        whole(filters(lambda x, ctx: x / len(x))[0])


def masked(x):
    x[..., t([True, False, True, False])] = 7.0
    return x[..., t([True, True, False, True])]


def square(x):
    return (x[..., :3, None] * x[..., None, 1:]).sin() + 4 * torch.eye(3).roll(1, 0) * x[
        ..., :1, None
    ].sign()


def test_more_operations():
    def found(x):
        x, gaps = x.clone(), x.round().where(x > -1, math.nan)
        return {
            "sort": dict(enumerate(gaps.nan_to_num().sort(dim=-1, stable=True))),
            "descending": dict(enumerate(gaps.sort(dim=-1, descending=True, stable=True)))[1],
            "spread": x.var(-1, keepdim=True) + square(x).std(-2, correction=0),
            "det": linalg.det(square(x)),
            "singular": linalg.det(square(x) * t([0.0, 1, 1])),
            "slogdet": dict(enumerate(linalg.slogdet(square(x)))),
            "log_ndtr": torch.special.log_ndtr(x * t([0.1, 3, 30, 1000])),
            "fmax": (gaps.fmax(gaps.flip(-1)) + 3 * gaps.fmin(gaps.roll(1, -1))).nan_to_num(9),
            "logical": (x.long() * 2).logical_and_(t(1)),
            "mask": masked(x),
        }

    x = torch.randn(200, 4, dtype=torch.float64)
    assert_close(natively(found, x), found(x), rtol=1e-8, atol=1e-12)


def test_a_binomial_of_a_fractional_count_stays_below_it():
    def draw(count):
        return {"k": torch.binomial(count, torch.full_like(count, 0.45))}

    found = natively(draw, torch.full((20_000,), 2.5))["k"]
    assert found.max() == 2
    assert_mean(found, 0.9, within=0.03)


class Settings(dict):
    """A dict with attributes that are not among its items."""


MODULE = types.ModuleType("settings")
MODULE.named = MODULE.unnamed = 0.0


def read_from(module):
    return module.unnamed


def by_attribute_of_a_dict():
    held = Settings()
    held.shift = 0.0
    return lambda x, ctx: x + held.shift, lambda: setattr(held, "shift", 1.0)


def by_proxy():
    held = {"shift": 0.0}
    proxy = types.MappingProxyType(held)
    return lambda x, ctx: x + proxy["shift"], lambda: held.update(shift=1.0)


def by_module_passed_on():
    MODULE.unnamed = 0.0
    return (
        lambda x, ctx: x + MODULE.named + read_from(MODULE),
        lambda: setattr(MODULE, "unnamed", 1.0),
    )


def by_mask():
    held = np.ma.array([1.0, 2.0], mask=[False, True], fill_value=2.0)
    return lambda x, ctx: x + float(held.sum()), lambda: held.mask.fill(False)


def by_renamed_store():
    read, store = pyro.param, pyro.get_param_store()
    store["shift"] = t(0.0)
    return lambda x, ctx: x + read("shift"), lambda: store.__setitem__("shift", t(1.0))


def by_pyro_module():
    class Stored(PyroModule):
        def __init__(self):
            super().__init__()
            self.shift = PyroParam(t(2.0), dist.constraints.positive)

        def forward(self, x, ctx):
            return x + self.shift

    held = Stored()
    return held, lambda: setattr(held, "shift", t(1.0))


def by_layer(change):
    def case():
        layer = nn.Sequential(nn.Linear(1, 1), nn.Dropout(1.0)).eval()
        return lambda x, ctx: x + layer(x[..., None])[..., 0], lambda: change(layer)

    return case


def doubled(module, given, out):
    return 2 * out if isinstance(module, nn.Linear) else None


CHANGES = {
    "attribute of a dict": by_attribute_of_a_dict,
    "proxy": by_proxy,
    "module passed on": by_module_passed_on,
    "masked array": by_mask,
    "renamed store": by_renamed_store,
    "PyroModule": by_pyro_module,
    "train": by_layer(nn.Module.train),
    "state dict": by_layer(lambda net: net[0].load_state_dict(nn.Linear(1, 1).state_dict())),
    "hook": by_layer(lambda net: net[0].register_forward_hook(doubled)),
    "hook of all": by_layer(lambda _: nn.modules.module.register_module_forward_hook(doubled)),
    "parametrisation": by_layer(
        lambda net: nn.utils.parametrize.register_parametrization(net[0], "bias", nn.Softplus())
    ),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_seen(name):
    with pyro.get_param_store().scope():
        move, change = CHANGES[name]()
        native, eager = filters(move)
        before = whole(native), online(native), whole(native)
        handle = change()
        try:
            assert not torch.allclose(whole(eager), before[0])
            assert_close([whole(native), online(native)], [whole(eager)] * 2)
        finally:
            if isinstance(handle, torch.utils.hooks.RemovableHandle):
                handle.remove()


def test_no_shortcut_passes_by_a_users_own_binding_of_the_data():
    class Doubling(hsmc.ParticleFilter):
        def bind(self, series, state):
            return series._replace(rows=series.rows._replace(inputs=2 * series.rows.inputs))

    model = Moved(lambda x, ctx: x + ctx.inputs[0])
    native, eager = (Doubling(model, 9, compile=c) for c in ("native", False))
    whole(native)
    native.step(native.step(native.start(), 0.0, INPUTS[0]), 0.0, INPUTS[0])
    assert_close(online(native), online(eager))
    assert Rebuilt.suits(hsmc.ParticleFilter(model, 9)) and not Rebuilt.suits(native)


@pytest.mark.parametrize("size", [1, 2, 17, 513])
def test_clouds_at_the_edges_of_packs_and_blocks(size):
    model, y = Scalar(), t([0.3, math.nan, 0.9])
    for resampler in ("systematic", "stratified", "multinomial", "residual"):
        options = {"resampler": resampler, "ess_threshold": 1.0, "compile": "native"}
        result = hsmc.ParticleFilter(model, size, **options)(y.expand(20_000 // size, -1))
        assert_unbiased(result.log_evidence, model.exact().kalman(y).log_evidence, within=0.1)
