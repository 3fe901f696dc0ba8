"""Tables, odd arrays and ragged lists give the result of the clean tensor, or name the cause."""

import math

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from torch.nn.utils.rnn import pack_sequence
from torch.testing import assert_close
from zoo import Scalar, vector_model

import torch_hsmc as hsmc

DATES = pd.date_range("2020-01-29", periods=5)
V, U = np.array([0.3, -0.2, 0.9, 1.1, 2.5]), np.array([1.0, 0.0, -2.0, 0.5, 3.0])
WIDE, SHUFFLE = np.stack([V, 2 * V, -V]), [3, 0, 4, 1, 2]
SERIES, FORCE = pd.Series(V, DATES), pd.Series(U, DATES)
FRAME = pd.DataFrame(WIDE.T, DATES, ["a", "b", "c"])
LONG = FRAME.stack().rename_axis(["date", "id"]).rename("value")


class Forced(Scalar):
    def observation(self, x, ctx):
        force = 0.0 if ctx.inputs is None else ctx.inputs.reshape(*x.shape[1:], -1).sum(-1)
        return dist.Normal(x + force, 1.0)


def run(*data, model=None, **options):
    torch.manual_seed(0)
    result = hsmc.ParticleFilter(model or Forced(), 20)(*data, **options)
    return result.log_factors, result.mean


def padded(series):
    return np.stack([np.concatenate([s, np.zeros((5 - len(s), *s.shape[1:]))]) for s in series])


@pytest.mark.parametrize(
    "dates",
    [
        DATES,
        DATES.tz_localize("Asia/Tokyo"),
        DATES.to_period("D"),
        DATES - DATES[0],
        DATES.date,
        pd.CategoricalIndex(DATES),
        *map(DATES.strftime, ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y %I:%M %p", "%d %b %Y"]),
        pd.period_range("2020Q3", periods=5, freq="Q").astype(str),
    ],
)
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1), SHUFFLE])
def test_dates_order_the_rows(dates, order):
    clean = run(V)
    assert_close(run(pd.Series(V, dates).iloc[order]), clean)
    assert_close(run(pd.DataFrame({"when": dates, "value": V}).iloc[order]), clean)


@pytest.mark.parametrize(
    ("given", "clean"),
    [
        ((FRAME,), (WIDE,)),
        ((FRAME[::-1].reset_index(names="date"),), (WIDE,)),
        ((FRAME.reset_index(drop=True),), (WIDE,)),
        ((FRAME[::-1].T,), (WIDE,)),
        ((FRAME.reset_index(drop=True).T,), (WIDE,)),
        ((FRAME[:1],), (WIDE[:, :1], None, 1)),
        ((FRAME.astype("Float64").mask(FRAME > 2),), (np.where(WIDE > 2, math.nan, WIDE),)),
        ((FRAME, None, pd.Series({"c": 2, "a": 5, "b": 3})), (WIDE, None, [5, 3, 2])),
        ((FRAME, FORCE[::-1]), (WIDE, U)),
        ((FRAME, FRAME[["c", "a", "b"]] / 2), (WIDE, WIDE / 2)),
        ((FRAME[:3], FRAME[:3].add_prefix("u")), (WIDE[:, :3], WIDE[:, :3].sum(0))),
        ((SERIES[::-1], FORCE.iloc[SHUFFLE].reset_index()), (V, U)),
        ((SERIES[1:4], FORCE), (V[1:4], U[1:4])),
        ((pd.Series(V, SHUFFLE), U), (V, U)),
        ((LONG.loc[:, ["a"]][::-1],), (V,)),
        ((SERIES.astype("category"),), (V,)),
        (([SERIES[::-1], SERIES],), ([V, V],)),
        (([SERIES[::-1], SERIES[2:]], FORCE), (padded([V, V[2:]]), padded([U, U[2:]]), [5, 3])),
        ((V.astype(">f8"), U.astype(">f4"), np.array(4, ">u2")), (V, U, 4)),
        ((np.broadcast_to(V[::-1], (2, 5)),), ([V[::-1].tolist()] * 2,)),
        ((np.arange(5, dtype=np.uint64), np.arange(5, dtype=">u4")), (range(5), range(5))),
        ((V.astype(np.longdouble),), (V,)),
        ((V + 0j,), (V,)),
        (([np.ma.masked_greater(V, 2)],), ([[*V[:4], math.nan]],)),
        (([0.3, pd.NA, None],), ([0.3, math.nan, math.nan],)),
    ],
)
def test_a_form_gives_the_clean_result(given, clean):
    assert_close(run(*given), run(*clean))


def test_columns_are_the_components_of_a_vector():
    model, frame = vector_model(), FRAME[["a", "b"]]
    clean = model.kalman(WIDE[:2].T).log_evidence
    steps = pd.Series(list(WIDE[:2].T), DATES)
    for y in (frame[::-1], frame.reset_index(), frame.T, pd.DataFrame(WIDE[:2].T), steps[::-1]):
        assert_close(model.kalman(y).log_evidence, clean)
    both = model.kalman([frame, frame[["b", "a"]][:3]]).log_evidence
    assert_close(both, torch.stack([clean, model.kalman(frame[:3]).log_evidence]))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((LONG,), "MultiIndex.*unstack"),
        ((LONG.reset_index(),), r"\['id'\].*pivot"),
        ((LONG.reset_index().assign(id=[0, 1, 2] * 5),), "duplicate dates"),
        ((pd.concat([SERIES, SERIES]),), "duplicate dates"),
        ((pd.Series(V, [*DATES[:4], pd.NaT]),), "dates of y are missing"),
        ((pd.Series(V[:3], ["01/02/2020", "02/01/2020", "01/01/2020"]),), "day or the month"),
        ((pd.DataFrame({"year": range(1871, 1876), "flow": V}),), "set_index"),
        ((pd.Series(V, pd.Index(range(1875, 1870, -1), name="year")),), "sort_index"),
        ((pd.Series(V[:3], ["2020-01-03", None, "2020-01-01"]),), "dates of y are missing"),
        ((SERIES[::-1], U), "inputs has no dates"),
        ((V, FORCE[::-1]), "y has no dates"),
        ((SERIES, FORCE.shift(1, freq="D")), "do not match"),
        ((pd.Series(V), pd.Series(U)[::-1]), "another order"),
        ((SERIES, pd.DataFrame({"u": U, "gap": DATES - DATES[0]}, DATES)), "no unit"),
        ((pd.Series(list("abcab"), dtype="category"),), "codes"),
        ((V + 1j,), "complex"),
        (([V, V[:2]], [U, U[:3]]), r"lengths \[5, 3\].*\[5, 2\]"),
        (([V, V], [U, U[:3]]), "pass lengths="),
        (([V, V[:2]], [U, U[:2], U]), "2 series, but inputs has 3"),
        (([WIDE.T, WIDE.T[:2]],), r"shape \(3,\).*event shape \(\)"),
        (([WIDE.T, V[:2]],), "differ only in length"),
    ],
)
@pytest.mark.filterwarnings("ignore:y has duplicate dates")
def test_an_unclear_form_names_its_cause(given, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(*given)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (pd.DataFrame(WIDE), "each row is a series"),
        (pd.Series(V, DATES[[0, 1, 1, 2, 3]]), "duplicate dates"),
        (pd.Series(V, range(1875, 1870, -1)), "newest first"),
        (pd.Series(V[:2], ["Spring 2021", "Autumn 2020"]), "not oldest first"),
    ],
)
def test_a_doubtful_table_is_read_as_it_stands_with_a_warning(y, message):
    with pytest.warns(UserWarning, match=message):
        assert_close(run(y), run(y.to_numpy()))


def floats(series):
    return [torch.tensor(s, dtype=torch.float32) for s in series]


RAGGED = [
    list,
    floats,
    lambda series: [s.tolist() for s in series],
    lambda series: tuple(map(pd.DataFrame if series[0].ndim > 1 else pd.Series, series)),
    lambda series: pd.Series(series),
    lambda series: pack_sequence(floats(series), enforce_sorted=False),
    lambda series: torch.nested.nested_tensor(floats(series), layout=torch.jagged),
]


@pytest.mark.parametrize("form", RAGGED)
def test_series_of_unequal_length(form):
    y, u, lengths = [V[:2], V, V[:1]], [U[:2], U, U[:1]], [2, 5, 1]
    assert_close(run(form(y), form(u)), run(padded(y), padded(u), lengths))
    assert_close(run(padded(y), form(u), lengths), run(padded(y), padded(u), lengths))
    assert_close(run(form(y), U, [1, 4, 1]), run(padded(y), U, [1, 4, 1]))
    model, vectors = vector_model(), [WIDE[:2, :n].T for n in lengths]
    alone = [model.kalman(series).log_evidence for series in vectors]
    assert_close(model.kalman(form(vectors)).log_evidence, torch.stack(alone))


def test_ragged_covariates_keep_their_gradient_and_their_integers():
    class Indexed(Scalar):
        def observation(self, x, ctx):
            return dist.Normal(x.new_tensor([0.0, 1.0])[ctx.inputs["k"]] + ctx.inputs["u"], 1.0)

    u = [torch.zeros(n, requires_grad=True) for n in (2, 3)]
    k = [np.ones(n, np.uint8) for n in (2, 3)]
    run([V[:2], V[:3]], {"u": u, "k": k}, model=Indexed())[0].sum().backward()
    assert_close([own.grad for own in u], floats([V[:2] - 1, V[:3] - 1]))


def test_diffusions_read_tables_and_ragged_times():
    model, times = hsmc.multilevel.OrnsteinUhlenbeck(), np.array([0.5, 1, 2, 2.5, 4])

    def mean(*data):
        torch.manual_seed(0)
        return hsmc.MultilevelFilter(model, [20, 10])(*data).mean

    each = np.stack([times, 2 * times, 3 * times])
    assert_close(mean(FRAME[::-1], pd.Series(times, DATES)), mean(WIDE, times))
    assert_close(mean(FRAME, pd.DataFrame({"t": times}, DATES)), mean(WIDE, times))
    assert_close(mean(FRAME, pd.DataFrame(each.T, DATES, FRAME.columns)), mean(WIDE, each))
    y, ragged = [V[:2], V], [times[:2], 2 * times]
    assert_close(mean(y, ragged), mean(padded(y), padded(ragged), None, [2, 5]))
    assert model.simulate(ragged, level=1)[1].shape == (2, 5)
    with pytest.raises(TypeError, match="no unit"):
        mean(SERIES, DATES.tz_localize("UTC"))


def test_forecasts_and_simulations_sort_their_covariates():
    pf = hsmc.ParticleFilter(Forced(), 20)
    state, draws = pf(V, U).state, []
    for inputs in (U, FORCE[::-1]):
        torch.manual_seed(0)
        draws.append([pf.forecast(state, 5, inputs).observations, pf.model.simulate(5, (), inputs)])
    assert_close(*draws)


def test_parameter_samplers_read_tables_and_ragged_lists():
    def draws(*data):
        torch.manual_seed(0)
        parts = (lambda a: hsmc.ParticleFilter(Scalar(a), 10), dist.Beta(2.0, 2.0))
        chain = hsmc.parameters.PMMH(*parts)(*data, num_draws=4, warmup=0)
        return chain.draws, hsmc.parameters.SMC2(*parts, num_particles=8)(*data).log_evidence

    assert_close(draws(FRAME[::-1]), draws(WIDE))
    assert_close(draws([V[:2], V]), draws([V, V], None, [2, 5]))


def test_bands_draws_dated_data_in_the_order_of_the_filter():
    figure = pytest.importorskip("matplotlib.figure")
    y = pd.DataFrame({"date": pd.date_range("2020", periods=3)[::-1], "value": [3.0, 2.0, 1.0]})
    result = hsmc.ParticleFilter(hsmc.models.StochasticVolatility(0.9, 0.5), 10)(y)
    ax = hsmc.plot.bands(result, y, figure.Figure().subplots())
    assert ax.lines[1].get_ydata().tolist() == [1.0, 2.0, 3.0]
