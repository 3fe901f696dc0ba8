"""The picture of a check of fit."""

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..checking import CheckResult, autocorrelation
from ..data.labels import Labels, labels_of
from ..data.tables import as_numpy
from .choosing import Choice, position, require
from .drawing import caption, intervals
from .time_axis import axis_of

_SHOWN_SIMULATIONS = 5
_LONGEST_LAG = 20
_LEVELS = (0.05, 0.95)
_REACH = 1.96  # Of a standard normal's 95% interval.
_BAND: dict[str, Any] = {"color": "C0", "alpha": 0.2, "lw": 0, "label": "95% interval"}


def check(
    result: CheckResult,
    axes: np.ndarray | None = None,
    *,
    series: Choice = (),
    component: Choice = (),
) -> np.ndarray:
    """Six pictures of :func:`~torch_hsmc.check_fit`, on ``axes`` of shape ``(3, 2)``.

    On the left, over time, are the data among simulations, the data among one-step predictions,
    and the residuals. On the right are the distribution of the values among the simulations', the
    histogram of the transform, which should be flat, and the residuals' autocorrelation.
    ``component`` may be the name of a column of the data.
    """
    require(result, CheckResult, "check", "check_fit(filter, y)")
    labels, shape = labels_of(result), result.pit.shape
    chosen = position(series, shape[: result.batch_dims], labels.series, "series")
    picked = position(component, shape[result.batch_dims + 1 :], labels.observed, "component")
    time = axis_of(result, chosen, shape[result.batch_dims])
    at: Any = (*chosen, slice(len(time.places)), *picked)
    data, name = as_numpy(result.observed[at]), _name(labels, chosen, picked)
    if np.isnan(data).all():
        raise ValueError("Every observation of this series is missing. Pick another to check.")
    simulated, quantiles = (
        as_numpy(draws[(slice(None), *at)]) for draws in (result.simulations, result.quantiles)
    )
    if axes is None:
        size, widths = (12, 8.5), (5, 2)
        axes = pyplot.subplots(3, 2, figsize=size, width_ratios=widths, layout="constrained")[1]
    grid = np.asarray(axes)
    if grid.shape != (3, 2):
        raise ValueError(f"axes has shape {grid.shape}. Pass those of pyplot.subplots(3, 2).")
    (free, values), (ahead, histogram), (errors, serial) = grid

    _simulations(free, time.places, data, simulated)
    _distribution(values, data, simulated)
    ahead.plot(time.places, as_numpy(result.mean[at]), color="C0", lw=1, label="predicted mean")
    intervals(ahead, time.places, quantiles, labels.levels, "C0")
    ahead.plot(time.places, data, ".", color="0.1", markersize=4, label="data")
    ahead.set_title("The data among predictions from one step before")
    _focus(ahead, data, quantiles)
    _histogram(histogram, as_numpy(result.pit[at]))
    _residuals(errors, time.places, as_numpy(result.residuals[at]))
    _correlogram(serial, result.residuals[at])
    for ax in (free, values, ahead):
        ax.set_ylabel(name)
    for ax in grid[:, 0]:
        ax.set_xlim(ahead.get_xlim())
        time.label(ax)
    for ax in grid.flat:
        _legend_above(ax)
    return grid


def _name(labels: Labels, series: tuple[int, ...], component: tuple[int, ...]) -> str:
    """Whatever the user called the series and the observation."""
    names = [labels.series[series[-1]]] if labels.series else []
    if labels.observed:
        names.append(labels.observed[component[-1] if component else 0])
    elif component or not names:
        names.append(f"y{list(component) or ''}")
    return ": ".join(map(caption, names))


def _simulations(ax: Axes, places: np.ndarray, data: np.ndarray, simulated: np.ndarray) -> None:
    if len(simulated):
        intervals(ax, places, np.quantile(simulated, _LEVELS, 0), _LEVELS, "C0")
        lines = ax.plot(places, simulated[:_SHOWN_SIMULATIONS].T, color="C0", lw=0.6, alpha=0.6)
        lines[0].set_label("simulations")
    ax.plot(places, data, ".-", color="0.1", lw=0.9, markersize=2, label="data")
    ax.set_title("The data " + ("among simulations from the model" if len(simulated) else "alone"))
    _spread_decades(ax, data)


def _distribution(ax: Axes, data: np.ndarray, simulated: np.ndarray) -> None:
    """The sorted data, among each simulation's sorted values at the same steps."""
    seen = ~np.isnan(data)
    shares = (np.arange(seen.sum()) + 0.5) / seen.sum()
    if len(simulated):
        intervals(ax, shares, np.quantile(np.sort(simulated[:, seen]), _LEVELS, 0), _LEVELS, "C0")
    ax.plot(shares, np.sort(data[seen]), color="0.1", label="data")
    ax.set(title="The values, sorted", xlabel="share of the values")
    _spread_decades(ax, data)


def _residuals(ax: Axes, places: np.ndarray, residuals: np.ndarray) -> None:
    ax.plot(places, residuals, ".", color="0.1", markersize=4)
    ax.axhspan(-_REACH, _REACH, **_BAND)
    ax.set_ylim(min(ax.get_ylim()[0], -3), max(ax.get_ylim()[1], 3))
    ax.set(title="Residuals, which should be standard normal", ylabel="residual")


def _histogram(ax: Axes, pit: np.ndarray) -> None:
    pit = pit[~np.isnan(pit)]
    bins = int(np.clip(len(pit) // 10, 4, 10))
    ax.hist(pit, bins, range=(0, 1), color="0.6", edgecolor="white")
    expected = len(pit) / bins
    reach = _REACH * np.sqrt(expected * (1 - 1 / bins))
    ax.axhspan(max(expected - reach, 0), expected + reach, **_BAND)
    ax.set(title="The PIT, which should be flat", xlabel="PIT", ylabel="count", xlim=(0, 1))


def _correlogram(ax: Axes, residuals: Tensor) -> None:
    seen, lags = ~residuals.isnan(), range(1, min(_LONGEST_LAG, max(len(residuals) // 4, 1)) + 1)
    pairs = np.array([max(int((seen[lag:] & seen[:-lag]).sum()), 1) for lag in lags])
    ax.bar(lags, [float(autocorrelation(residuals, lag)) for lag in lags], 0.5, color="0.4")
    edges, reach = np.arange(len(lags) + 1) + 0.5, _REACH / np.sqrt(pairs)
    ax.stairs(reach, edges, baseline=-reach, fill=True, **_BAND).sticky_edges.y.clear()
    ax.autoscale()
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=5))
    ax.set(title="Autocorrelation of the residuals", xlabel="lag in steps", ylabel="correlation")


def _focus(ax: Axes, data: np.ndarray, quantiles: np.ndarray) -> None:
    """The first predictions after a vague start can be so wide that they flatten all the rest."""
    usual = np.append(np.median(quantiles, 1), data)
    low, high = (extreme(usual[np.isfinite(usual)]) for extreme in (np.min, np.max))
    if high > low:
        bottom, top = ax.get_ylim()
        if top - bottom > 4 * (high - low):
            ax.set_ylim(low - (high - low) / 4, high + (high - low) / 4)
        if bottom < 0 <= min(low, quantiles.min(initial=0)):
            ax.set_ylim(bottom=max(ax.get_ylim()[0], -high / 20))


def _spread_decades(ax: Axes, data: np.ndarray) -> None:
    """Simulated counts can grow until the data would lie flat along a linear axis."""
    if ax.dataLim.ymin >= 0 and ax.dataLim.ymax > 30 * np.nanmax(data) > 0:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(data[data > 0].min())))
        ax.set_ylim(0, ax.dataLim.ymax)


def _legend_above(ax: Axes) -> None:
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    ax.set_ylim(*scale.inverted().transform(np.array([low, high + 0.15 * (high - low)])))
    ax.legend(loc="upper left", ncols=4, fontsize="small", edgecolor="none", columnspacing=1)
