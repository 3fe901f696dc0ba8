"""Slips that would give a plausible wrong answer, or an error that hides its cause."""

import math
import random

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from checks import assert_unbiased
from zoo import Scalar, Y, model_of

import torch_hsmc as hsmc

pytestmark = pytest.mark.usefixtures("no_grad")
DAYS = pd.date_range("2020-01-01", periods=20)
INDEXES = pytest.mark.parametrize("index", [DAYS, pd.RangeIndex(1990, 2010)], ids=["days", "years"])


class Pushed(hsmc.StateSpaceModel):
    """The state is the sum of the inputs so far."""

    def initial(self, ctx):
        return dist.Delta(torch.zeros(()))

    def transition(self, x, ctx):
        return dist.Delta(x if ctx.inputs is None else x + ctx.inputs)

    def observation(self, x, ctx):
        return dist.Normal(x, 100.0)


def series(index):
    return pd.Series(np.arange(len(index), dtype=float) ** 2, index)


@INDEXES
def test_absent_rows_warn_unless_the_model_is_told_of_the_time(index):
    pf, y = hsmc.ParticleFilter(Pushed(), 3), series(index).drop(index[5:9])
    with pytest.warns(hsmc.InferenceWarning, match="unevenly spaced.*asfreq"):
        pf(y, inputs=y)
    elapsed = np.diff(np.delete(np.arange(20.0), range(5, 9)), prepend=0)
    assert pf(y, inputs=elapsed).mean[-1] == pytest.approx(19)
    assert len(pf(y.reindex(index)).mean) == 20


def test_months_and_trading_days_are_even_enough():
    trading = pd.bdate_range("2021-12-01", periods=30).delete([17, 18, 22])
    for index in (trading, pd.date_range("2020-01-01", periods=30, freq="MS")):
        assert len(hsmc.ParticleFilter(Pushed(), 3)(series(index)).mean) == len(index)


def test_years_are_matched_like_dates():
    pf, inputs = hsmc.ParticleFilter(Pushed(), 3), series(pd.RangeIndex(1990, 2010))
    y = inputs.loc[1995:1997]
    assert pf(y, inputs).mean.tolist() == pytest.approx([0, 36, 36 + 49])
    with pytest.warns(hsmc.InferenceWarning, match="1996 to 1998.*paired by position"):
        pf(y, inputs.loc[1996:1998])


@INDEXES
def test_a_state_knows_which_rows_come_next(index):
    pf, y = hsmc.ParticleFilter(Pushed(), 3), series(index)
    state = pf(y.iloc[:3], y).state
    assert pf(y.iloc[3:5], y, state=state).mean.tolist() == pytest.approx([14, 30])
    assert pf.forecast(state, 2, y).states[0].tolist() == [14, 30]
    with pytest.warns(hsmc.InferenceWarning, match="counted twice"):
        pf(y.iloc[2:5], y, state=state.detach())
    with pytest.warns(hsmc.InferenceWarning, match="forecast begins after"):
        pf.forecast(state, 2, y.iloc[:2])
    with pytest.raises(ValueError, match="there are 17"):
        pf.forecast(state, 18, y)


def test_a_weekly_forecast_does_not_take_daily_inputs_for_its_steps():
    pf, daily = hsmc.ParticleFilter(Pushed(), 3), series(DAYS)
    state = pf(daily.iloc[[0, 7]], daily).state
    with pytest.raises(ValueError, match="rows between the dates"):
        pf.forecast(state, 1, daily)
    assert pf.forecast(state, 1, daily.iloc[[14]]).states[0, 0] == 7**2 + 14**2


def walk(noise):
    start, seen = lambda: dist.Normal(0.0, 1.0), lambda x: dist.Normal(x, 1.0)
    return hsmc.ParticleFilter(model_of(start, lambda x: dist.Delta(x + noise(x)), seen), 9)


@pytest.mark.parametrize(
    "noise", [lambda x: torch.randn(()), lambda x: np.random.normal(), lambda x: random.gauss(0, 1)]
)
def test_noise_that_the_particles_share_warns(noise):
    with pytest.warns(hsmc.InferenceWarning, match="all particles share.*ctx.sample"):
        walk(noise)(torch.zeros(4))


@pytest.mark.parametrize(
    "noise", [torch.randn_like, lambda x: x.new_tensor(np.random.normal(size=x.shape))]
)
def test_noise_of_each_particle_s_own_does_not(noise):
    assert walk(noise)(torch.zeros(4)).num_distinct == 9


@pytest.mark.parametrize("compile", [False, "native"])
def test_observations_of_two_families_with_either_missing(compile):
    def laws(x):
        return dist.Gamma(2.0, 2.0 / x.exp()), dist.VonMises(0.0, x.exp())

    def joined(x):
        return dist.MaskedMixture(torch.tensor([False, True]), *laws(x[..., None])).to_event(1)

    model = model_of(lambda: dist.Normal(0.0, 1.0), dist.Delta, joined)
    y = torch.tensor([[4.5, -0.4], [math.nan, -2.0], [0.7, math.nan]])
    x = torch.linspace(-7, 7, 2001)
    lengths, turns = laws(x[:, None])
    terms = lengths.log_prob(y[[0, 2], 0]).sum(-1) + turns.log_prob(y[:2, 1]).sum(-1)
    exact = (terms + dist.Normal(0.0, 1.0).log_prob(x)).logsumexp(0) + math.log(14 / 2000)
    found = hsmc.ParticleFilter(model, 200, compile=compile)(y.expand(200, 3, 2))
    assert_unbiased(found.log_evidence, exact, within=0.05)


@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
@pytest.mark.parametrize(
    ("method", "given", "mend"),
    [
        ("initial", lambda self, ctx: dist.Delta(0.0), r"Delta\(torch.tensor"),
        ("transition", lambda self, x, ctx: dist.Delta(x + ctx.inputs["rain"]), r"dict\(table\)"),
        ("observation", lambda self, x, ctx: (dist.Normal(x, 1.0),) * 2, "MaskedMixture"),
    ],
)
def test_a_newcomer_s_slip_names_its_mend(method, given, mend):
    model, y = type("Slip", (Pushed,), {method: given})(), series(DAYS)
    with pytest.raises((AttributeError, IndexError, TypeError), match=mend):
        hsmc.ParticleFilter(model, 3)(y, pd.DataFrame({"rain": y, "sun": y}))


def test_true_and_false_are_observations():
    model = model_of(lambda: dist.Normal(0.0, 1.0), dist.Delta, lambda x: dist.Bernoulli(0.2))
    found = hsmc.ParticleFilter(model, 3)(torch.tensor([True, False, True])).log_evidence
    assert found == pytest.approx(math.log(0.2 * 0.8 * 0.2))


def test_a_step_without_its_inputs_says_so():
    class Needy(Pushed):
        def transition(self, x, ctx):
            return dist.Delta(x + ctx.inputs.exp())

    pf = hsmc.ParticleFilter(Needy(), 3)
    with pytest.raises(AttributeError, match="Pass inputs="):
        pf.step(pf.step(pf.start(), 0.0, 1.0), 0.0)


@pytest.mark.parametrize("labels", [[-1.0, 1, 1], [1.0, 2, 2], [0.5, 1, 0]])
def test_the_sampler_warns_of_data_outside_the_support(labels):
    def run(y):
        path = hsmc.TemperedPath(
            dist.Normal(0.0, 1.0),
            log_likelihood=lambda x: dist.Bernoulli(logits=x[..., None]).log_prob(y).sum(-1),
        )
        return hsmc.HomotopySampler(path, 20, schedule=[0, 1])()

    with pytest.warns(hsmc.InferenceWarning, match="outside the support of a Bernoulli"):
        run(torch.tensor(labels))
    assert run(torch.tensor([0.0, 1, 1])).log_evidence < 0


def test_the_sampler_warns_when_it_has_climbed_to_where_float32_fails():
    """Few draws of the base have so large a shape, but the last particles do."""
    path = hsmc.TemperedPath(
        dist.Normal(0.0, 5.0), log_likelihood=lambda x: 0 * x.exp().lgamma() - 2 * (x - 12) ** 2
    )
    with pytest.warns(hsmc.InferenceWarning, match="lgamma of large counts or shapes"):
        hsmc.HomotopySampler(path, 90)()


def test_iterated_filtering_names_a_parameter_that_build_ignores():
    def build(theta):
        return hsmc.ParticleFilter(Scalar(r=theta["r"]), 50)

    search = hsmc.parameters.IF2(build, {"r": dist.LogNormal(0.0, 1.0), "s": dist.Normal(0.0, 1.0)})
    with pytest.raises(hsmc.InferenceWarning, match="'s' makes no difference"):
        search(Y)  # The tests turn a warning into an error, which spares the search.
