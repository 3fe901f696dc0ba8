"""Pictures of results. Each function draws on ``ax``, or on new axes, and returns them.

``series`` picks one series of a batch, by its position or its name, ``part`` one part of a dict
state, and ``component`` one component of a vector. Time is shown by the dates of the data, if they
had any. Needs the ``plot`` extra.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .checking import CheckResult, autocorrelation
from .core.tree import Tree
from .data.labels import Labels, labels_of, names_in
from .data.panel import read_panel
from .data.tables import Data, as_tensor
from .filters.results import FilterResult, require_history
from .homotopy.filter import HomotopyFilter
from .homotopy.results import HomotopyResult
from .laws.parts import parts_of
from .models.linear_gaussian import KalmanResult
from .multilevel import MultilevelResult
from .parameters import IF2Result, ProfileResult

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator
except ImportError:
    raise ImportError("torch_hsmc.plot needs matplotlib: install the plot extra.") from None

__all__ = [
    "bands",
    "check",
    "density",
    "ess",
    "genealogy",
    "log_masses",
    "profile",
    "rates",
    "schedule",
    "traces",
    "weights",
]

Index = int | tuple[int, ...]
Choice = Hashable  # A position in a batch, or a name.

_SHOWN_SIMULATIONS = 5
_LONGEST_LAG = 20


class _TimeAxis(NamedTuple):
    """Where each step of one series stands, up to its end, and what that axis is called."""

    places: np.ndarray
    title: str

    @property
    def is_dated(self) -> bool:
        return self.places.dtype.kind == "M"

    def label(self, ax: Axes) -> None:
        ax.set_xlabel(self.title)
        if self.is_dated:
            ax.xaxis.set_major_locator(locator := AutoDateLocator())
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def bands(
    result: FilterResult | MultilevelResult | KalmanResult,
    y: Data = None,
    ax: Axes | None = None,
    *,
    series: Choice = (),
    part: str | None = None,
    component: Index = (),
) -> Axes:
    """The filtered mean, with bands, over the data ``y`` of this series or of the whole batch.

    Each pair of the run's ``quantiles`` gives a band, from the outside in. Without them one band
    runs two standard deviations to each side.
    """
    if result.mean is None:
        raise ValueError("bands needs the filtered means. Run the filter without moments=False.")
    ax, chosen, labels = _axes(ax), _series(result, series), labels_of(result)
    steps = result.log_factors.shape[-1]
    time = _time_axis(labels, chosen, steps)
    data = None if y is None else _data(y, result, chosen)
    if data is not None and len(data) == steps and not labels.timelines:
        time = _time_axis(names_in(y, 0)._replace(active=labels.active), chosen, steps)
    at: Any = (*chosen, slice(len(time.places)), *_tuple(component))
    mean = _curve(_part(result.mean, part)[at])
    kind = "smoothed" if getattr(result, "smoothed", False) else "filtered"
    (line,) = ax.plot(time.places, mean, label=f"{kind} mean")
    quantiles = getattr(result, "quantiles", None)
    if len(set(labels.levels)) > 1 and (not isinstance(quantiles, dict) or part in quantiles):
        curves = _numpy(_part(quantiles, part)[(slice(None), *at)])
        _intervals(ax, time.places, curves, labels.levels, line.get_color())
    else:
        reach = 2 * np.sqrt(_curve(_part(result.variance, part)[at]))
        style = {"color": line.get_color(), "alpha": 0.2, "lw": 0}
        ax.fill_between(
            time.places, mean - reach, mean + reach, label="± 2 standard deviations", **style
        )
    if data is not None:
        _dots(ax, data, names_in(y, 0), chosen, time, steps)
    numbered = str(list(_tuple(component))) if component != () else ""
    ax.set_ylabel(f"{part or 'state'}{numbered}")
    _name_series(ax, labels, chosen)
    time.label(ax)
    ax.legend()
    return ax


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
    labels, shape = labels_of(result), result.pit.shape
    chosen = _position(series, shape[: result.batch_dims], labels.series, "series")
    picked = _position(component, shape[result.batch_dims + 1 :], labels.observed, "component")
    time = _time_axis(labels, chosen, shape[result.batch_dims])
    at: Any = (*chosen, slice(len(time.places)), *picked)
    data, residuals = _curve(result.observed[at]), result.residuals[at]
    if np.isnan(data).all():
        raise ValueError("Every observation of this series is missing. Pick another to check.")
    simulated, quantiles = (
        _numpy(draws[(slice(None), *at)]) for draws in (result.simulations, result.quantiles)
    )
    name = f"y{list(picked) or ''}"
    if labels.observed or (labels.series and not picked):
        names = labels.observed or labels.series
        name = str(names[(picked or chosen)[-1] if len(names) > 1 else 0])
    if axes is None:
        size, widths = (12, 8.5), (5, 2)
        axes = pyplot.subplots(3, 2, figsize=size, width_ratios=widths, layout="constrained")[1]
    grid = np.asarray(axes)
    if grid.shape != (3, 2):
        raise ValueError(f"axes has shape {grid.shape}. Pass those of pyplot.subplots(3, 2).")
    (free, values), (ahead, histogram), (errors, serial) = grid

    _intervals(free, time.places, np.quantile(simulated, (0.05, 0.95), 0), (0.05, 0.95), "C0")
    lines = free.plot(time.places, simulated[:_SHOWN_SIMULATIONS].T, color="C0", lw=0.6, alpha=0.6)
    lines[0].set_label("simulations")
    free.plot(time.places, data, ".-", color="0.1", lw=0.9, markersize=2, label="data")
    free.set(title="The data among simulations from the model", ylabel=name)
    ahead.plot(time.places, _curve(result.mean[at]), color="C0", lw=1, label="predicted mean")
    _intervals(ahead, time.places, quantiles, labels.levels, "C0")
    ahead.plot(time.places, data, ".", color="0.1", markersize=4, label="data")
    ahead.set(title="The data among predictions from one step before", ylabel=name)
    errors.plot(time.places, _numpy(residuals), ".", color="0.1", markersize=4)
    errors.axhspan(-1.96, 1.96, color="C0", alpha=0.15, lw=0, label="95% interval")
    errors.set_ylim(min(errors.get_ylim()[0], -3), max(errors.get_ylim()[1], 3))
    errors.set(title="Residuals, which should be standard normal", ylabel="residual")
    _distribution(values, data, simulated, name)
    _histogram(histogram, _curve(result.pit[at]))
    _correlogram(serial, residuals)
    for ax in grid[:, 0]:
        ax.set_xlim(free.get_xlim())
        time.label(ax)
    for ax in grid.flat:
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + 0.15 * (high - low))  # Room for the legend.
        ax.legend(loc="upper left", ncols=4, fontsize="small", frameon=False, columnspacing=1)
    return grid


def ess(
    result: FilterResult | MultilevelResult, ax: Axes | None = None, *, series: Choice = ()
) -> Axes:
    """The effective sample size at each step, out of N. A multilevel run has its coarsest's."""
    ax, chosen, labels = _axes(ax), _series(result, series), labels_of(result)
    time = _time_axis(labels, chosen, result.ess.shape[-1])
    state = result.state.levels[0] if isinstance(result, MultilevelResult) else result.state
    ax.plot(time.places, _curve(result.ess[chosen])[: len(time.places)])
    ax.set(ylabel="effective sample size", ylim=(0, 1.05 * len(state.log_weights)))
    _name_series(ax, labels, chosen)
    time.label(ax)
    return ax


def weights(result: Any, ax: Axes | None = None, *, series: Choice = ()) -> Axes:
    """How much of the final weight the heaviest particles hold. The diagonal is equal weights."""
    ax = _axes(ax)
    shares = np.sort(np.exp(_curve(result.log_weights[(slice(None), *_series(result, series))])))
    ax.plot(np.linspace(0, 1, len(shares) + 1), np.append(0, shares[::-1].cumsum()))
    ax.plot([0, 1], [0, 1], ":", color="0.5")
    ax.set(xlabel="share of particles, heaviest first", ylabel="share of weight")
    return ax


def genealogy(
    result: FilterResult,
    ax: Axes | None = None,
    *,
    series: Choice = (),
    part: str | None = None,
    component: Index = (),
) -> Axes:
    """Every particle joined to its parent, with the ancestors of the last ones picked out."""
    ax, history = _axes(ax), require_history(result, "plot.genealogy")[0]
    chosen, labels = _series(result, series), labels_of(result)
    time = _time_axis(labels, chosen, result.ess.shape[-1])
    ax.xaxis.update_units(time.places)
    x = ax.convert_xunits(time.places)
    at: Any = (slice(None), *chosen, slice(len(x)))
    values = _curve(_part(history.particles, part)[(*at, *_tuple(component))], dims=2)
    ancestors, alive = _numpy(history.ancestors[at]), np.arange(len(values))
    every, surviving = [], []
    for t in range(values.shape[1] - 1, 0, -1):
        links = [
            [(x[t - 1], values[a, t - 1]), (x[t], values[i, t])]
            for i, a in enumerate(ancestors[:, t])
        ]
        every += links
        surviving += [links[i] for i in alive]
        alive = np.unique(ancestors[alive, t])
    ax.add_collection(LineCollection(every, colors="0.8", linewidths=0.5, label="died out"))
    ax.add_collection(LineCollection(surviving, colors="C0", linewidths=1, label="survived"))
    ax.autoscale_view()
    ax.set_ylabel(part or "state")
    _name_series(ax, labels, chosen)
    time.label(ax)
    ax.legend()
    return ax


def density(
    filter: HomotopyFilter,
    result: FilterResult,
    grid: Sequence[float] | Tensor,
    ax: Axes | None = None,
    *,
    series: Choice = (),
) -> Axes:
    """The posterior density of a scalar state on ``grid``, over time, from a run with history."""
    ax, chosen, labels = _axes(ax), _series(result, series), labels_of(result)
    time = _time_axis(labels, chosen, result.ess.shape[-1])
    at: Any = (slice(None), *chosen)
    steps = len(time.places)
    with torch.no_grad():
        columns = [_curve(filter.log_posterior(result, grid, t)[at].exp()) for t in range(steps)]
    points = _curve(as_tensor(grid, "grid"))
    mesh = ax.pcolormesh(time.places, points, np.stack(columns, 1), cmap="Blues", vmin=0)
    ax.figure.colorbar(mesh, ax=ax, label="posterior density")
    ax.set_ylabel("state")
    _name_series(ax, labels, chosen)
    time.label(ax)
    return ax


def log_masses(result: HomotopyResult, ax: Axes | None = None, *, series: Index = ()) -> Axes:
    """The curve log Z(h), with a dot at each stage."""
    ax, at = _axes(ax), _series(result, series)
    h = _curve(result.h[at])
    ax.plot(h, _curve(result.log_masses[at]), ".-")
    ax.set(xlabel="h", ylabel="log Z(h)")
    _spread_small(h, ax.set_xscale)
    ax.set_xlim(0, 1)
    return ax


def schedule(source: Any, ax: Axes | None = None, *, series: Index = ()) -> Axes:
    """h against the stage, from a sampler's result or a fixed schedule."""
    ax = _axes(ax)
    h = _curve(source() if callable(source) else source.h[_series(source, series)])
    ax.plot(h, ".-")
    ax.set(xlabel="stage", ylabel="h")
    _spread_small(h, ax.set_yscale)
    ax.set_ylim(0, 1.05)
    return ax


def rates(result: MultilevelResult, ax: Axes | None = None, *, label: str = "") -> Axes:
    """The variance of one pair's increment at each level, with the fitted rate β in 2^(−βℓ)."""
    ax = _axes(ax)
    variances = _numpy(result.increment_variances).reshape(len(result.increments), -1).mean(1)
    sizes = np.array([len(level.log_weights) for level in result.state.levels])
    if len(sizes) < 3:
        raise ValueError(
            "A rate needs two or more coupled levels. Give num_particles more entries."
        )
    levels, scaled = np.arange(1, len(sizes)), (sizes * variances)[1:]
    rate = -np.polyfit(levels, np.log2(scaled), 1)[0]
    ax.semilogy(levels, scaled, "o-", label=f"{label} β = {rate:.2f}".strip())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="level", ylabel="N × variance of the increment")
    ax.legend()
    return ax


def traces(
    result: IF2Result, name: str | None = None, ax: Axes | None = None, *, component: Index = ()
) -> Axes:
    """Each start's path in the parameter ``name``, or by default its log-likelihood in each pass.

    Starts that ended below the rest are grey. For a prior that is no dict, ``name`` is ``""``.
    """
    ax = _axes(ax)
    if name is None:
        trace, best = result.trace_log_likelihood, result.best_log_likelihood
    elif name in parts_of(result.trace):
        trace, best = (
            parts_of(t)[name][..., *_tuple(component)] for t in (result.trace, result.best)
        )
    else:
        raise ValueError(f"name must be one of {list(parts_of(result.trace))}, not {name!r}.")
    paths, agrees = _curve(trace, dims=2), _numpy(result.agrees)
    passes = np.arange(1, len(paths) + 1)
    for chosen, colour, label in ((~agrees, "0.7", "ended lower"), (agrees, "C0", "starts")):
        for line in (
            ax.plot(passes, paths[:, chosen], color=colour, lw=1)[:1] if chosen.any() else ()
        ):
            line.set_label(label)
    ax.axhline(float(best), color="0.2", ls=":", label="best")
    if name is None:
        # The first passes can lie thousands of nats down.
        late = paths[len(paths) // 4 :, agrees]
        shown = np.append(late[np.isfinite(late)], float(best))
        ax.set_ylim(shown.min() - np.ptp(shown) - 1, shown.max() + np.ptp(shown) / 5 + 1)
    else:
        _spread_decades(paths, ax.set_yscale)
    ax.set(xlabel="pass", ylabel="log-likelihood, perturbed" if name is None else name or "θ")
    ax.legend()
    return ax


def profile(result: ProfileResult, ax: Axes | None = None) -> Axes:
    """A profile likelihood, with two standard errors, its smoothed curve and the interval."""
    ax, grid = _axes(ax), _numpy(result.grid)
    (values, curve), height = _numpy(result.curve), _numpy(result.log_likelihood)
    seen, reach = np.isfinite(height), 2 * _numpy(result.standard_error)
    ax.errorbar(grid[seen], height[seen], reach[seen], fmt=".", color="0.2", lw=0.8, label="runs")
    ax.plot(values, curve, label="smoothed")
    ax.axhline(curve.max() - result.cutoff, color="0.5", ls=":")
    label = f"{100 * result.level:g}% interval" + ("" if result.found.all() else ", off the grid")
    ends = _numpy(result.interval).clip(grid[0], grid[-1])
    ax.axvspan(*ends, color="C0", alpha=0.15, lw=0, label=label)
    _spread_decades(grid, ax.set_xscale)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], curve.max() - 5 * result.cutoff))
    ax.set_ylim(top=height.max() + result.cutoff / 2)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel=result.name, ylabel="profile log-likelihood")
    ax.legend()
    return ax


def _time_axis(labels: Labels, series: tuple[int, ...], steps: int) -> _TimeAxis:
    """Dates, durations or rising numbers place the steps. Other labels leave them numbered."""
    if labels.active is not None:
        steps = int(labels.active.sum(0)[series])
    numbered, timeline = _TimeAxis(np.arange(steps), "step"), labels.timeline(series)
    if timeline is None:
        return numbered
    given, places = timeline
    title = getattr(given, "name", None)
    if places is None:
        places = np.asarray(given)
        if places.dtype.kind not in "iuf" or not (places[1:] > places[:-1]).all():
            return numbered
        return _TimeAxis(places[:steps], str(title or "step"))
    if places.dtype.kind == "m":
        unit, word = ("D", "days") if np.ptp(places) > np.timedelta64(2, "D") else ("s", "seconds")
        places = places / np.timedelta64(1, unit)  # type: ignore[call-overload]
        return _TimeAxis(places[timeline.order][:steps], f"{title or 'time'} ({word})")
    zoned = getattr(given, "dt", given)
    if getattr(zoned, "tz", None) is not None:
        places = np.asarray(zoned.tz_localize(None))  # The user's clock, and not UTC.
    return _TimeAxis(places[timeline.order][:steps], str(title or "date"))


def _data(y: Data, result: Any, series: tuple[int, ...]) -> np.ndarray:
    """One series of ``y``, which holds that alone or the whole batch."""
    panel = read_panel(y, None, None).arranged(scalar=True)
    values, batch = panel.y, result.log_evidence.shape
    if values.dim() > 1 and values.shape[:-1] == batch[len(batch) + 1 - values.dim() :]:
        values = values[series[1 - values.dim() :]]
    return _curve(values)


def _dots(
    ax: Axes, data: np.ndarray, own: Labels, series: tuple[int, ...], time: _TimeAxis, steps: int
) -> None:
    """The data, at their ``own`` dates if the result has dates too, or else step by step."""
    places = _time_axis(own, series, len(data)).places
    if time.is_dated and places.dtype.kind == "M":
        places = places[: len(time.places)] if len(data) == steps else places
    elif len(data) in (steps, len(time.places)):
        places = time.places
    elif time.is_dated:
        raise ValueError(
            f"y has {len(data)} steps and no dates, but the result has {steps} dated steps. Pass "
            "the data that were filtered."
        )
    elif np.array_equal(time.places, np.arange(len(time.places))):
        places = np.arange(len(data))
    name = own.observed[0] if len(own.observed) == 1 else "data"
    ax.plot(places, data[: len(places)], ".", color="0.2", markersize=4, label=str(name))


def _intervals(
    ax: Axes, places: np.ndarray, quantiles: np.ndarray, levels: Sequence[float], colour: str
) -> None:
    """A band between each pair of ``quantiles`` ``(Q, T)``, from the outside in."""
    rising = sorted(set(levels))
    for depth in range(len(rising) // 2):
        low, high = rising[depth], rising[-1 - depth]
        label = f"{100 * low:g}% to {100 * high:g}%"
        if np.isclose(low + high, 1):
            label = f"{100 * (high - low):g}% interval"
        ends = (quantiles[levels.index(level)] for level in (low, high))
        shade = min(0.2 + 0.1 * depth, 0.5)
        ax.fill_between(places, *ends, color=colour, alpha=shade, lw=0, label=label)


def _distribution(ax: Axes, data: np.ndarray, simulated: np.ndarray, name: str) -> None:
    """The sorted data, among each simulation's sorted values at the same steps."""
    seen = ~np.isnan(data)
    shares = (np.arange(seen.sum()) + 0.5) / seen.sum()
    ends = np.quantile(np.sort(simulated[:, seen]), (0.05, 0.95), 0)
    _intervals(ax, shares, ends, (0.05, 0.95), "C0")
    ax.plot(shares, np.sort(data[seen]), color="0.1", label="data")
    ax.set(title="The distribution of the values", xlabel="share of the values", ylabel=name)


def _histogram(ax: Axes, pit: np.ndarray) -> None:
    pit = pit[~np.isnan(pit)]
    bins = int(np.clip(len(pit) // 10, 4, 10))
    ax.hist(pit, bins, range=(0, 1), color="0.6", edgecolor="white")
    expected = len(pit) / bins
    reach = 1.96 * np.sqrt(expected * (1 - 1 / bins))
    ends = max(expected - reach, 0), expected + reach
    ax.axhspan(*ends, color="C0", alpha=0.2, lw=0, label="95% interval")
    ax.set(title="The transform, which should be flat", xlabel="PIT", ylabel="count", xlim=(0, 1))


def _correlogram(ax: Axes, residuals: Tensor) -> None:
    seen, lags = ~residuals.isnan(), range(1, min(_LONGEST_LAG, max(len(residuals) // 4, 1)) + 1)
    pairs = np.array([max(int((seen[lag:] & seen[:-lag]).sum()), 1) for lag in lags])
    ax.bar(lags, [float(autocorrelation(residuals, lag)) for lag in lags], 0.5, color="0.4")
    edges, reach = np.arange(len(lags) + 1) + 0.5, 1.96 / np.sqrt(pairs)
    style: Any = {"color": "C0", "alpha": 0.2, "lw": 0, "label": "95% interval"}
    ax.stairs(reach, edges, baseline=-reach, fill=True, **style).sticky_edges.y.clear()
    ax.autoscale()
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, nbins=5))
    ax.set(title="Autocorrelation of the residuals", xlabel="lag in steps", ylabel="correlation")


def _name_series(ax: Axes, labels: Labels, series: tuple[int, ...]) -> None:
    if labels.series and not ax.get_title():
        ax.set_title(str(labels.series[series[-1]]))


def _spread_decades(values: np.ndarray, set_scale: Callable[[str], object]) -> None:
    if 0 < 30 * values.min() < values.max():
        set_scale("log")


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _tuple(index: Index) -> tuple[int, ...]:
    return index if isinstance(index, tuple) else (index,)


def _series(result: Any, series: Choice) -> tuple[int, ...]:
    return _position(series, result.log_evidence.shape, labels_of(result).series, "series")


def _position(
    choice: Choice, shape: Sequence[int], names: tuple[Hashable, ...], argument: str
) -> tuple[int, ...]:
    """The index that ``choice`` stands for. An integer is a position, unless none is so large."""
    if len(shape) == 1 and isinstance(choice, tuple) and choice in names:
        choice = names.index(choice)  # One name of a MultiIndex.
    index: list[Any] = list(choice) if isinstance(choice, tuple) else [choice]
    if not index and tuple(shape) == (1,):
        index = [0]
    known = f" Its names are {list(names)}." if names else ""
    kind = "batch" if argument == "series" else "event"
    fault = f"The result has {kind} shape {tuple(shape)}. Pick one {argument} with {argument}=."
    if len(index) != len(shape):
        raise ValueError(fault + known)
    for dim, size in enumerate(shape):
        if not hasattr(index[dim], "__index__") or not -size <= index[dim] < size:
            if dim < len(shape) - 1 or index[dim] not in names:
                raise ValueError(f"There is no {argument} {choice!r}. {fault}{known}")
            index[dim] = names.index(index[dim])
    return tuple(map(int, index))


def _part(tree: Tree, part: str | None) -> Tensor:
    if isinstance(tree, dict) and part not in tree:
        raise ValueError(f"The state has the parts {list(tree)}. Pick one with part=.")
    return tree[part] if isinstance(tree, dict) else tree


def _numpy(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def _curve(values: Tensor, dims: int = 1) -> np.ndarray:
    if values.dim() != dims:
        raise ValueError(
            f"One curve is drawn at a time, and this has shape {tuple(values.shape)}. Pick one "
            "with component=, and pass y for that series and component alone."
        )
    return _numpy(values)


def _spread_small(h: np.ndarray, set_scale: Callable[..., object]) -> None:
    """Most stages of a hard problem lie near 0, where a linear axis would hide them."""
    first = h[h > 0].min()
    if first < 1e-2:
        set_scale("symlog", linthresh=10 ** np.floor(np.log10(first)), linscale=0.5)
