"""Pictures of the health of a cloud of particles."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..data.labels import labels_of
from ..data.tables import as_numpy
from ..filters.results import FilterResult, require_history
from ..multilevel import MultilevelResult
from .choosing import Choice, Index, curve, require, series_in, variable
from .drawing import axes_or_new, name_series
from .time_axis import axis_of


def ess(
    result: FilterResult | MultilevelResult,
    ax: Axes | None = None,
    *,
    series: Choice = (),
    label: str = "",
) -> Axes:
    """The effective sample size at each step, out of N. A multilevel run has its coarsest's.

    ``label`` names the curve in a legend, so that several runs can share ``ax``.
    """
    require(result, FilterResult | MultilevelResult, "ess", "a particle filter")
    chosen = series_in(result, series)
    ax, time = axes_or_new(ax), axis_of(result, chosen, result.ess.shape[-1])
    state = result.state.levels[0] if isinstance(result, MultilevelResult) else result.state
    # An earlier curve may be of more particles.
    top = max(1.05 * len(state.log_weights), ax.get_ylim()[1] if ax.lines else 0)
    ax.plot(time.places, curve(result.ess[chosen])[: len(time.places)], label=label or None)
    ax.set(ylabel="effective sample size", ylim=(0, top))
    if label:
        ax.legend()
    name_series(ax, labels_of(result), chosen)
    time.label(ax)
    return ax


def weights(result: Any, ax: Axes | None = None, *, series: Choice = ()) -> Axes:
    """How much of the final weight the heaviest particles hold. The diagonal is equal weights."""
    if not hasattr(result, "log_weights") or not hasattr(result, "log_evidence"):
        raise TypeError(
            f"plot.weights cannot draw a {type(result).__name__}. Pass the result of a filter or "
            "a sampler that has one cloud of weighted particles."
        )
    chosen = series_in(result, series)
    ax = axes_or_new(ax)
    shares = np.sort(np.exp(curve(result.log_weights[(slice(None), *chosen)])))
    ax.plot(np.linspace(0, 1, len(shares) + 1), np.append(0, shares[::-1].cumsum()))
    ax.plot([0, 1], [0, 1], ":", color="0.5")
    ax.set(xlabel="share of particles, heaviest first", ylabel="share of weight")
    name_series(ax, labels_of(result), chosen)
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
    require(result, FilterResult, "genealogy", "a particle filter with one cloud")
    history, chosen = require_history(result, "plot.genealogy")[0], series_in(result, series)
    particles, name = variable(history.particles, history.ancestors.dim(), part, component)
    ax, time = axes_or_new(ax), axis_of(result, chosen, result.ess.shape[-1])
    ax.xaxis.update_units(time.places)
    x = ax.convert_xunits(time.places)
    at: Any = (slice(None), *chosen, slice(len(x)))
    values, ancestors = as_numpy(particles[at]), as_numpy(history.ancestors[at])
    every, surviving, alive = [], [], np.arange(len(values))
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
    ax.set_ylabel(name)
    name_series(ax, labels_of(result), chosen)
    time.label(ax)
    ax.legend()
    return ax
