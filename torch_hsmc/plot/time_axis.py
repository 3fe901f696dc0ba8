"""The horizontal axis of a picture over time, from the user's dates or other labels."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import FuncFormatter, MaxNLocator

from ..data.dates import varying_level
from ..data.labels import Timeline, first_step, labels_of
from .drawing import caption

_UNITS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


class TimeAxis(NamedTuple):
    """Where each step of one series stands.

    Attributes:
        places: Numbers, or dates. Dates with a time zone are in UTC, as matplotlib has them.
        unit: "steps", "numbers", "dates" or that of durations. Places of one unit can be compared.
        zone: The time zone in which dates are shown.
        ticks: A label for each step, if the user's are neither dates nor numbers.
    """

    places: np.ndarray
    title: str = "step"
    unit: str = "steps"
    zone: datetime.tzinfo | None = None
    ticks: tuple[str, ...] = ()

    def first(self, steps: int) -> "TimeAxis":
        """The axis of the first ``steps`` steps."""
        return self._replace(places=self.places[:steps], ticks=self.ticks[:steps])

    def label(self, ax: Axes) -> None:
        """Give ``ax`` the title and the ticks of this axis."""
        ax.set_xlabel(self.title)
        if self.unit == "dates":
            ax.xaxis.set_major_locator(locator := AutoDateLocator(self.zone, 4, 9))
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, self.zone))
        elif self.ticks:
            at = dict(enumerate(self.ticks))
            ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            ax.xaxis.set_major_formatter(FuncFormatter(lambda place, _: at.get(place, "")))
        elif self.places.dtype.kind in "iu":
            ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def axis_of(result: Any, series: tuple[int, ...], steps: int) -> TimeAxis:
    """That of one series of a ``result`` of so many ``steps``, up to the end of that series."""
    labels = labels_of(result)
    axis = read_axis(labels.timeline(series), steps, first_step(result))
    return axis if labels.active is None else axis.first(int(labels.active.sum(0)[series]))


def read_axis(timeline: Timeline | None, steps: int, first: int = 0) -> TimeAxis:
    """Dates, durations or rising numbers place the steps. Other labels are evenly spaced."""
    if timeline is None:
        return TimeAxis(np.arange(first, first + steps))
    given = varying_level(timeline.given)
    if given is None:
        title = caption(tuple(name for name in timeline.given.names if name is not None))
        return _evenly(timeline.given, title)
    name = getattr(given, "name", None)
    title = "" if name is None else caption(name)
    if timeline.dates is None:
        places = np.asarray(given)
        if places.dtype.kind not in "iuf" or not (places[1:] > places[:-1]).all():
            return _evenly(given, title)
        counts = not title and np.array_equal(places, np.arange(len(places)))
        return TimeAxis(places, title or "step", "steps" if counts else "numbers")
    places = timeline.dates[timeline.order]
    if places.dtype.kind == "m":
        seconds = places / np.timedelta64(1, "s")
        unit = next((u for u, size in _UNITS.items() if np.ptp(seconds) > 2 * size), "seconds")
        return TimeAxis(seconds / _UNITS[unit], f"{title or 'time'} ({unit})", unit)
    zone = getattr(getattr(given, "dtype", None), "tz", None)
    return TimeAxis(places, (title or "date") + (f" ({zone})" if zone else ""), "dates", zone)


def _evenly(labels: Any, title: str) -> TimeAxis:
    return TimeAxis(np.arange(len(labels)), title or "step", ticks=tuple(map(caption, labels)))
