"""What several pictures share: new axes, labelled bands and titles."""

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from ..data.labels import Labels, percent


def axes_or_new(ax: Axes | None) -> Axes:
    """``ax``, or the axes of a new figure."""
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def intervals(
    ax: Axes, places: np.ndarray, quantiles: np.ndarray, levels: Sequence[float], colour: str
) -> None:
    """A band between each pair of ``quantiles`` ``(Q, T)``, from the outside in."""
    rising, alpha = sorted(set(levels)), 0.2
    for depth in range(len(rising) // 2):
        low, high = rising[depth], rising[-1 - depth]
        label = f"{percent(low)} to {percent(high)}"
        if np.isclose(low + high, 1):
            label = f"{100 * (high - low):.4g}% interval"
        ends = (quantiles[levels.index(level)] for level in (low, high))
        band = ax.fill_between(places, *ends, color=colour, alpha=alpha, lw=0)
        if depth:  # It lies on the outer bands, so its key in the legend needs their shade too.
            shade = 1 - (1 - alpha) ** (depth + 1)
            band = ax.fill_between(places[:0], [], color=colour, alpha=shade, lw=0)
        band.set_label(label)


def name_series(ax: Axes, labels: Labels, series: tuple[int, ...]) -> None:
    """Put the name of the series above ``ax``, unless that has a title."""
    if labels.series and not ax.get_title():
        ax.set_title(caption(labels.series[series[-1]]))


def caption(label: Hashable) -> str:
    """One of the user's labels as text. That of a MultiIndex is a tuple."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
