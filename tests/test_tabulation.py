"""Results as tables and pictures that keep the user's dates and names."""

import pickle
import sys

import matplotlib
import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from matplotlib import dates, pyplot
from pandas.testing import assert_frame_equal, assert_index_equal
from zoo import Parts, Scalar, Y, model_of, vector_model

import torch_hsmc as hsmc

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")

DAYS = pd.date_range("2020-03-27", periods=6, name="day")
FLOW = pd.Series(Y, DAYS, name="flow")
CITIES = pd.DataFrame({"Rome": Y, "Oslo": Y[::-1]}, DAYS).rename_axis(columns="city")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def run(y, *more, model=None, **options):
    return hsmc.ParticleFilter(model or Scalar(), 16, validate=False)(y, *more, **options)


def same(column, tensor):
    np.testing.assert_allclose(column, tensor.detach().cpu(), rtol=1e-6)


def test_every_output_of_a_run_is_a_column():
    options = {"quantiles": [0.975, 0.025], "lag": 1, "expectations": {"square": torch.square}}
    result = run(FLOW, errors=True, **options)
    table = hsmc.to_pandas(pickle.loads(pickle.dumps(result)))
    expected = {
        "mean": result.mean,
        "std": result.variance.sqrt(),
        "97.5%": result.quantiles[0],
        "2.5%": result.quantiles[1],
        "mean_error": result.mean_error,
        "lagged_mean": result.lagged_mean,
        "square": result.expectations["square"],
        "square_error": result.expectation_errors["square"],
        "ess": result.ess,
        "log_factor": result.log_factors,
    }
    assert list(table) == list(expected) and table.index.freq == "D"
    for name, values in expected.items():
        same(table[name], values)
    assert list(hsmc.to_pandas(run(FLOW, moments=False))) == ["ess", "log_factor"]


@pytest.mark.parametrize(
    "index",
    [
        DAYS.tz_localize("Europe/Oslo"),
        pd.period_range("2020-01", periods=6, freq="M"),
        pd.to_timedelta(range(6), unit="h"),
        pd.Index([f"{day} Dec 2020" for day in range(7, 13)]),
    ],
    ids=["zoned", "periods", "durations", "text"],
)
def test_rows_keep_their_own_dates_in_time_order(index):
    y, exact = pd.Series(Y, index).iloc[[3, 0, 5, 1, 4, 2]], Scalar().exact()
    for data in (y, y.to_frame("flow"), y.rename_axis("when").reset_index(name="flow")):
        table = hsmc.to_pandas(exact.kalman(data))
        assert list(table.index) == list(index) and table.index.dtype == index.dtype
        same(table["mean"], exact.kalman(Y).mean)


def test_other_indexes_and_none():
    calendar = pd.MultiIndex.from_product([[2019, 2020], [1, 2, 3]], names=["year", "month"])
    for index in (pd.Index(range(1871, 1877), name="year"), calendar, pd.Index(list("fedcba"))):
        assert_index_equal(hsmc.to_pandas(run(pd.Series(Y, index))).index, index)
    assert hsmc.to_pandas(run(CITIES.set_axis(calendar))).index.names == ["city", "year", "month"]
    first = run(torch.tensor(Y[:4]))
    assert first.labels is None and run(np.array(Y)).labels is None
    assert list(hsmc.to_pandas(run(Y[4:], state=first.state)).index) == [4, 5]
    assert_index_equal(hsmc.to_pandas(first, index=DAYS[:4]).index, DAYS[:4])


def test_a_batch_has_the_names_of_its_series():
    exact = Scalar().exact()
    table = hsmc.to_pandas(exact.kalman(CITIES))
    assert table.index.names == ["city", "day"]
    for city in CITIES:
        alone = hsmc.to_pandas(exact.kalman(CITIES[city]))
        assert_frame_equal(table.loc[city], alone, check_freq=False)
    for form in (CITIES.T, xr.DataArray(CITIES), [CITIES["Rome"], CITIES["Oslo"]]):
        assert_frame_equal(hsmc.to_pandas(exact.kalman(form)), table, check_names=False)
    cube = hsmc.to_pandas(exact.kalman(xr.DataArray(CITIES.T).expand_dims(copy=3)))
    assert_frame_equal(cube.loc[2], table)
    # A batch of models is numbered, even where one column has a name.
    models = Scalar(torch.tensor([0.1, 0.9])).exact()
    assert list(hsmc.to_pandas(models.kalman(CITIES[["Rome"]])).index.levels[0]) == [0, 1]


def test_a_long_table_keeps_its_keys_when_it_is_unstacked_or_grouped():
    exact = Scalar().exact()
    for wide in (CITIES, CITIES.set_axis(pd.Index(range(1871, 1877), name="year"))):
        table, long = hsmc.to_pandas(exact.kalman(wide)), wide.unstack().rename("cases")
        groups = [group for _, group in long.groupby("city", sort=False)]
        for form in (long.to_frame().unstack("city"), groups):
            assert_frame_equal(hsmc.to_pandas(exact.kalman(form)).loc[list(wide)], table)
        listed = hsmc.to_pandas(exact.kalman([wide["Rome"], wide["Oslo"]]))
        assert_frame_equal(listed, table, check_names=False)
    table, long = hsmc.to_pandas(exact.kalman(CITIES)), CITIES.unstack()
    newest_first = [group[::-1] for _, group in long.groupby("city", sort=False)]
    for form in (newest_first, long.to_frame().unstack("day")):
        assert_frame_equal(hsmc.to_pandas(exact.kalman(form)).loc[list(CITIES)], table)


def test_tensors_serve_as_levels_and_as_an_index():
    result = run(Y, quantiles=torch.tensor([0.025, 0.95]))
    table = hsmc.to_pandas(result, index=torch.arange(6) / 2)
    assert list(table)[2:4] == ["2.5%", "95%"] and list(table.index) == [0, 0.5, 1, 1.5, 2, 2.5]


def test_short_series_keep_their_own_dates_and_have_no_padding():
    exact, parts = Scalar().exact(), [CITIES["Rome"][3:], CITIES["Oslo"][:5][::-1]]
    table = hsmc.to_pandas(exact.kalman(parts, smooth=True))
    for part in parts:
        alone = hsmc.to_pandas(exact.kalman(part, smooth=True))
        assert_frame_equal(table.loc[part.name], alone, check_freq=False)
    cut = hsmc.to_pandas(run(CITIES, None, pd.Series({"Oslo": 2, "Rome": 4})))
    assert cut.groupby("city").size().to_dict() == {"Oslo": 2, "Rome": 4}
    assert len(hsmc.to_pandas(run(torch.zeros(2, 6), None, [1, 3]))) == 4
    assert len(hsmc.to_pandas(run(FLOW, None, 2))) == 2


def test_parts_and_components_are_a_second_level():
    result = run(FLOW, model=Parts(), quantiles=[0.5])
    table = hsmc.to_pandas(result)
    assert list(table["mean"]) == ["u", "v"]
    same(table["50%", "v"], result.quantiles["v"][0])
    same(table["ess"], result.ess)
    result = run(CITIES, model=vector_model(3, 2))
    assert list(hsmc.to_pandas(result)["std"]) == ["x[0]", "x[1]", "x[2]"]
    same(hsmc.to_pandas(result, names=["a", "b", "c"])["mean", "b"], result.mean[:, 1])


def test_smoothed_paths_and_forecasts():
    pf = hsmc.ParticleFilter(Parts(), 16)
    result = pf(CITIES, history=True)
    paths = hsmc.smooth(Parts(), result, 11)
    table = hsmc.to_pandas(paths, like=result).loc["Oslo"]
    assert list(table.index) == list(DAYS)
    same(table["50%", "u"], paths["u"][:, 1].median(0).values)
    future, forecast = DAYS[:2] + pd.Timedelta(days=6), pf.forecast(result.state, 2)
    table = hsmc.to_pandas(forecast, like=result, index=future).loc["Oslo"]
    assert list(table["mean"]) == ["y", "u", "v"] and list(table.index) == list(future)
    mean = forecast.log_weights[:, 1].exp() @ forecast.observations[:, 1]
    np.testing.assert_allclose(table["mean", "y"], mean.detach().cpu(), atol=1e-5)
    assert list(hsmc.to_pandas(forecast, like=result).loc["Rome"].index) == [6, 7]


def test_a_check_has_the_columns_of_the_data():
    check = hsmc.check_fit(hsmc.ParticleFilter(vector_model(3, 2), 16), CITIES, num_draws=20)
    table = hsmc.to_pandas(check)
    assert_frame_equal(table["observed"], CITIES, check_dtype=False, check_names=False)
    same(table["residual"], check.residuals)
    grid = hsmc.plot.check(check, component="Oslo")
    assert grid[0, 0].get_ylabel() == "Oslo"
    assert legend(grid[1, 0]) == ["predicted mean", "90% interval", "50% interval", "data"]
    same(grid[2, 0].lines[0].get_ydata(), check.residuals[:, 1])
    with pytest.raises(ValueError, match=r"component=.*Rome"):
        hsmc.plot.check(check)


def test_a_multilevel_run_has_its_errors():
    mlpf = hsmc.MultilevelFilter(hsmc.multilevel.OrnsteinUhlenbeck(), [16, 8])
    result = mlpf(FLOW, torch.arange(1.0, 7), expectations={"square": torch.square})
    table = hsmc.to_pandas(result)
    same(table["mean_error"], result.mean_error)
    same(table["square_error"], result.telescopes["square"].standard_error)
    assert_index_equal(table.index, DAYS)
    assert len(hsmc.to_pandas(mlpf(CITIES, torch.arange(1.0, 7), None, [6, 2])).loc["Oslo"]) == 2
    forecast = mlpf.forecast(result.state, [7.0, 8.0])
    same(hsmc.to_pandas(forecast, like=result)["mean", "x"], forecast.mean)


def test_the_linear_part_of_a_rao_blackwellised_forecast_has_the_kalman_moments():
    from test_checking import Level

    rb, y = hsmc.conditional.RaoBlackwellisedFilter(Level(), 2000), CITIES[["Rome"]][:2]
    result = rb(y, history=True)
    table = hsmc.to_pandas(rb.forecast(result.state, 2), like=result)
    exact = hsmc.models.LinearGaussian(0.8, 1.0, 1.0, 1.0, 0.0, 1.0, scalar=True)
    exact = hsmc.to_pandas(exact.kalman([*Y[:2], np.nan, np.nan]))[2:]
    assert list(table["mean"]) == ["Rome", "latent", "linear[0]"]
    for statistic in ("mean", "std"):  # The standard error is at most 1.4 / √2000.
        np.testing.assert_allclose(table[statistic, "linear[0]"], exact[statistic], atol=0.14)
    paths = hsmc.smooth(Level(), result, 3, method="ancestral")
    assert list(hsmc.to_pandas(paths, like=result)["mean"]) == ["latent"]


def test_a_posterior_has_a_row_for_each_variable():
    centres = torch.tensor([[0.0, 1.0], [-1.0, 0.5]])
    base = dist.Normal(torch.zeros(2, 2), 2.0).to_event(1)
    draws = hsmc.importance_sample(base, lambda x: -(x - centres).square().sum(-1) / 2, 20_000)
    table = hsmc.to_pandas(draws, names=["a", "b"], quantiles=[0.8413])
    assert list(table.index) == [(0, "a"), (0, "b"), (1, "a"), (1, "b")]
    exact = torch.stack([centres.flatten(), torch.ones(4), centres.flatten() + 1], 1)
    np.testing.assert_allclose(table, exact.cpu(), atol=0.08)  # The ESS is about 7000.
    assert hsmc.to_pandas(draws, names=[("a", 1), ("a", 2)]).index[1] == (0, ("a", 2))

    chains = {"scale": torch.rand(7, 3), "slopes": torch.randn(7, 3, 2)}
    result = hsmc.parameters.PMMHResult(chains, torch.zeros(7, 3), torch.ones(3))
    table = hsmc.to_pandas(result)
    assert list(table.index) == ["scale", "slopes[0]", "slopes[1]"]
    same(table["50%"][1:], chains["slopes"].flatten(0, 1).median(0).values)
    same(table["r_hat"][1:], result.r_hat["slopes"])
    with pytest.raises(ValueError, match="names="):
        hsmc.to_pandas(result, index=DAYS)


def test_the_extreme_quantiles_are_draws_that_have_weight():
    draws = hsmc.importance_sample(dist.Normal(0.0, 1.0), lambda x: (x.abs() < 1).log(), 200)
    inside = draws.particles[draws.particles.abs() < 1]
    same(hsmc.to_pandas(draws, quantiles=[0, 1]).iloc[0, 2:], torch.stack(inside.aminmax()))


def test_a_table_that_would_mislead_is_refused(monkeypatch):
    result, vector = run(FLOW), run(CITIES, model=vector_model())
    for given, options, message in [
        (result, {"index": DAYS[:3]}, "one for each step"),
        (result, {"quantiles": [0.5]}, "run itself"),
        (result, {"names": {"u": ["a"]}}, "Give a list"),
        (vector, {"names": ["a"]}, "each component"),
        (vector, {"names": ["a", "a"]}, "Two columns"),
        (run(FLOW, expectations={"mean": torch.square}), {}, "Two columns"),
        (torch.zeros(3, 6), {}, "like="),
        (torch.zeros(3, 5), {"like": result}, "was smoothed"),
        (result.state, {}, "no table"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            hsmc.to_pandas(given, **options)
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pandas extra"):
        hsmc.to_pandas(result)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_bands_are_labelled_by_their_levels():
    result = run(FLOW[::-1], quantiles=[0.95, 0.25, 0.05, 0.5, 0.8])
    ax = hsmc.plot.bands(result, FLOW[::-1])
    assert legend(ax) == ["filtered mean", "90% interval", "25% to 80%", "flow"]
    assert ax.get_xlabel() == "day" and ax.lines[1].get_ydata().tolist() == Y
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights) == set(result.quantiles[[0, 2]].flatten().tolist())
    ax = hsmc.plot.bands(Scalar().exact().kalman(Y, smooth=True), FLOW)
    assert legend(ax) == ["smoothed mean", "± 2 standard deviations", "flow"]
    assert list(ax.lines[0].get_xdata()) == list(DAYS)


def test_plots_pick_a_series_by_name_and_stop_at_its_end():
    parts = [CITIES["Rome"], CITIES["Oslo"][2:].tz_localize("Europe/Oslo")]
    result = run(parts, history=True)
    ax = hsmc.plot.bands(result, parts, series="Oslo")
    assert ax.get_title() == "Oslo" and ax.lines[1].get_ydata().tolist() == Y[::-1][2:]
    moments = dates.date2num(parts[1].index.to_pydatetime())
    for line in (*ax.lines, *hsmc.plot.ess(result, series=1).lines):
        assert list(line.get_xdata(orig=False)) == list(moments)
    links = hsmc.plot.genealogy(result, series="Oslo").collections[0].get_segments()
    assert set(np.array(links)[..., 0].flat) == set(moments)
    with pytest.raises(ValueError, match=r"no series 'Bern'.*Rome"):
        hsmc.plot.ess(result, series="Bern")


def test_runs_of_different_sizes_share_a_picture_of_the_ess():
    ax = hsmc.plot.ess(hsmc.ParticleFilter(Scalar(), 100)(FLOW), label="many")
    hsmc.plot.ess(run(FLOW), ax, label="few")
    assert legend(ax) == ["many", "few"] and ax.get_ylim() == (0, 105)
    assert hsmc.plot.ess(run(FLOW)).get_legend() is None


def test_a_rounded_table_has_no_stray_digits():
    table = hsmc.to_pandas(torch.full((4, 6), 5618.7778), like=run(FLOW))
    assert (table.dtypes == "float64").all() and table.round(3)["mean"].tolist() == [5618.778] * 6


def ticks(ax):
    ax.figure.draw_without_rendering()
    return {tick.get_text(): tick.get_position()[0] for tick in ax.get_xticklabels()}


def test_time_runs_on_when_the_clocks_go_back():
    hours = pd.date_range("2020-10-25", periods=6, freq="h", tz="Europe/Oslo")
    ax = hsmc.plot.ess(run(pd.Series(Y, hours)))
    places = ax.lines[0].get_xdata(orig=False)
    np.testing.assert_allclose(np.diff(places), 1 / 24)
    assert ticks(ax)["04:00"] == pytest.approx(places[-1], abs=1e-6)
    assert ax.get_xlabel() == "date (Europe/Oslo)"


def test_the_axis_of_data_without_dates():
    def drawn(index):
        ax = hsmc.plot.ess(run(pd.Series(Y, index)))
        return ax, ax.get_xlabel(), list(ax.lines[0].get_xdata())

    years = pd.MultiIndex.from_product([["Nile"], range(1871, 1877)], names=["river", "year"])
    assert drawn(years)[1:] == ("year", list(range(1871, 1877)))
    assert drawn(pd.to_timedelta(range(6), unit="h"))[1:] == ("time (hours)", list(range(6)))
    assert ticks(drawn(list("fedcba"))[0])["d"] == 2
    ax = hsmc.plot.bands(run(Y[4:], state=run(Y[:4]).state), Y)
    assert [list(line.get_xdata()) for line in ax.lines] == [[4, 5], list(range(6))]


def test_data_are_matched_to_a_result_by_name_and_by_time():
    result = run(CITIES)
    for y in (CITIES[["Oslo", "Rome"]], CITIES.assign(Bern=0.0)):
        assert hsmc.plot.bands(result, y, series="Rome").lines[1].get_ydata().tolist() == Y
    with pytest.raises(ValueError, match="none called 'Rome'"):
        hsmc.plot.bands(result, CITIES.set_axis(["Bern", "Oslo"], axis=1), series="Rome")
    yearly = pd.Series(Y, range(1871, 1877))
    ax = hsmc.plot.bands(run(yearly[:3]), yearly[3:])
    assert list(ax.lines[1].get_xdata()) == [1874, 1875, 1876]
    numbered = run(CITIES.set_axis([1, 2], axis=1))
    assert hsmc.plot.ess(numbered, series=2).get_title() == "2"
    assert hsmc.plot.ess(numbered, series=(1,)).get_title() == "2"
    with pytest.warns(UserWarning, match=r"series=\(0,\) for the one that is named 1"):
        hsmc.plot.ess(numbered, series=1)


def test_a_vague_start_does_not_flatten_the_picture_of_a_check():
    model = model_of(
        lambda: dist.Normal(0.0, 100.0), lambda x: dist.Normal(x, 1.0), lambda x: dist.Normal(x, 1)
    )
    grid = hsmc.plot.check(hsmc.check_fit(hsmc.ParticleFilter(model, 2000), Y, num_simulations=0))
    low, high = grid[1, 0].get_ylim()
    assert -10 < low < min(Y) < max(Y) < high < 10 and legend(grid[0, 0]) == ["data"]


def test_a_picture_of_the_wrong_thing_is_refused():
    plot, result, exact = hsmc.plot, run(Y), Scalar().exact().kalman(Y)
    for name in set(plot.__all__) - {"bands", "density"}:
        with pytest.raises(TypeError, match=f"plot.{name} cannot draw a KalmanResult"):
            getattr(plot, name)(exact)
    for option in ({"part": "u"}, {"component": 1}):
        with pytest.raises(ValueError, match=f"Leave out {next(iter(option))}="):
            plot.bands(result, **option)
    assert not pyplot.get_fignums()
