"""Pictures of the state over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from ..data.labels import labels_of, names_in
from ..data.panel import read_panel
from ..data.tables import Data, as_numpy, as_tensor
from ..filters.results import FilterResult
from ..homotopy.filter import HomotopyFilter
from ..models.linear_gaussian import KalmanResult
from ..multilevel import MultilevelResult
from .choosing import Choice, Index, curve, require, series_in, variable
from .drawing import axes_or_new, caption, intervals, name_series
from .time_axis import TimeAxis, axis_of, read_axis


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
    require(result, FilterResult | MultilevelResult | KalmanResult, "bands", "a filter or kalman")
    if result.mean is None:
        raise ValueError("bands needs the filtered means. Run the filter without moments=False.")
    chosen, labels = series_in(result, series), labels_of(result)
    rank, steps = result.log_factors.dim(), result.log_factors.shape[-1]
    time = axis_of(result, chosen, steps)
    at: Any = (*chosen, slice(len(time.places)))
    means, name = variable(result.mean, rank, part, component)
    if y is not None:
        data, own, data_name = _data(y, result, chosen)
        if len(data) in (steps, len(time.places)):
            data, own = data[: len(time.places)], own.first(len(time.places))
            if not labels.timelines and (own.unit != "steps" or own.ticks):
                time = own
        places = _places(own, time)

    ax, mean = axes_or_new(ax), as_numpy(means[at])
    kind = "smoothed" if getattr(result, "smoothed", False) else "filtered"
    colour = ax.plot(time.places, mean, label=f"{kind} mean")[0].get_color()
    quantiles = getattr(result, "quantiles", None)
    if len(set(labels.levels)) > 1 and (not isinstance(quantiles, dict) or part in quantiles):
        curves = variable(quantiles, rank + 1, part, component)[0][(slice(None), *at)]
        intervals(ax, time.places, as_numpy(curves), labels.levels, colour)
    else:
        reach = 2 * np.sqrt(as_numpy(variable(result.variance, rank, part, component)[0][at]))
        style = {"color": colour, "alpha": 0.2, "lw": 0, "label": "± 2 standard deviations"}
        ax.fill_between(time.places, mean - reach, mean + reach, **style)
    if y is not None:
        ax.plot(places, data, ".", color="0.2", markersize=4, label=data_name)
    ax.set_ylabel(name)
    name_series(ax, labels, chosen)
    time.label(ax)
    ax.legend(ncols=2, fontsize="small", columnspacing=1)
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
    if not isinstance(filter, HomotopyFilter):
        raise TypeError(
            f"plot.density needs a HomotopyFilter, not a {type(filter).__name__}. For any other "
            "filter, ask for quantiles= and use plot.bands."
        )
    require(result, FilterResult, "density", "that filter")
    chosen = series_in(result, series)
    time = axis_of(result, chosen, result.ess.shape[-1])
    at: Any = (slice(None), *chosen)
    steps = len(time.places)
    with torch.no_grad():
        columns = [curve(filter.log_posterior(result, grid, t)[at].exp()) for t in range(steps)]
    ax, points = axes_or_new(ax), curve(as_tensor(grid, "grid"))
    mesh = ax.pcolormesh(time.places, points, np.stack(columns, 1), cmap="Blues", vmin=0)
    ax.figure.colorbar(mesh, ax=ax, label="posterior density")
    ax.set_ylabel("state")
    name_series(ax, labels_of(result), chosen)
    time.label(ax)
    return ax


def _data(y: Data, result: Any, series: tuple[int, ...]) -> tuple[np.ndarray, TimeAxis, str]:
    """One series of ``y``, which holds that alone or the whole batch, with its axis and name."""
    panel, own = read_panel(y, None, None).arranged(scalar=True), names_in(y, 0)
    values, batch, names = panel.y, result.log_evidence.shape, labels_of(result).series
    at: tuple[int, ...] = ()
    if values.dim() == 2 and names and own.series and own.series != names:
        if names[series[-1]] not in own.series:
            raise ValueError(
                f"y has the series {list(own.series)}, and none called {names[series[-1]]!r}. "
                "Pass the data that were filtered, or the one column to draw."
            )
        at = (own.series.index(names[series[-1]]),)
    elif values.dim() > 1 and values.shape[:-1] == batch[len(batch) + 1 - values.dim() :]:
        at = series[1 - values.dim() :]
    data = curve(values[at])[: None if panel.lengths is None else int(panel.lengths[at])]
    name = caption(own.observed[0]) if len(own.observed) == 1 else "data"
    return data, read_axis(own.timeline(at), len(data)), name


def _places(own: TimeAxis, time: TimeAxis) -> np.ndarray:
    """Data stand at their ``own`` times if those are like the result's, or else step by step."""
    if own.unit == time.unit != "steps":
        return own.places
    if len(own.places) == len(time.places):
        return time.places
    if time.unit == "steps":
        return np.arange(len(own.places))
    if (own.unit, time.unit) == ("steps", "numbers") and np.isin(time.places, own.places).all():
        return own.places  # The result is of a slice of y, which kept its row numbers.
    raise ValueError(
        f"y has {len(own.places)} steps and the result has {len(time.places)}, and their indexes "
        "cannot be matched. Pass the data that were filtered."
    )
