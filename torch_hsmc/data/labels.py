"""The user's dates and names, which a result keeps for its tables and its pictures."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..core import arguments
from .dates import as_dates, varying_level
from .panel import read_headings, series_of
from .series import Series
from .tables import Data


class Timeline(NamedTuple):
    """The labels of one series' steps.

    Attributes:
        given: The user's index or column, as it stood.
        dates: The dates that it holds, if it does, in the same order.
    """

    given: Any
    dates: np.ndarray | None

    @property
    def order(self) -> np.ndarray:
        """The row of ``given`` that each step read."""
        if self.dates is None:
            return np.arange(len(self.given))
        return self.dates.argsort(kind="stable")


class Labels(NamedTuple):
    """What the axes of a result stand for.

    Attributes:
        timelines: None, one for all series, or one for each along the last batch dimension.
        series: The names of the series along the last batch dimension.
        series_title: What those are names of, such as "city".
        observed: The name of a scalar observation, or of each component of a vector.
        active: ``(T, *batch)``, False past the end of a short series.
        levels: Those of the result's quantiles.
    """

    timelines: tuple[Timeline, ...] = ()
    series: tuple[Hashable, ...] = ()
    series_title: Hashable = None
    observed: tuple[Hashable, ...] = ()
    active: Tensor | None = None
    levels: tuple[float, ...] = ()

    def timeline(self, series: tuple[int, ...]) -> Timeline | None:
        """That of the series at this place in the batch."""
        if len(self.timelines) > 1:
            return self.timelines[series[-1]]
        return self.timelines[0] if self.timelines else None


def labels_of(result: object) -> Labels:
    """Those that ``result`` kept, which are empty after a plain run on tensors."""
    return getattr(result, "labels", None) or Labels()


def first_step(result: Any) -> int:
    """The number of the first step of ``result``, which is not 0 if it continued a state."""
    return result.state.t - result.log_factors.shape[-1] if hasattr(result, "state") else 0


def as_levels(quantiles: Any) -> tuple[float, ...]:
    """The levels that a user asked for with ``quantiles=``."""
    if isinstance(quantiles, float | int):
        raise TypeError(f"quantiles must be a list of levels, such as [{quantiles}].")
    return tuple(arguments.fraction("each of quantiles", float(level)) for level in quantiles)


def percent(level: float) -> str:
    """The name of a quantile, such as "2.5%", without the stray digits of a float32 ``level``."""
    if float(np.float32(level)) == level:
        level = float(str(np.float32(level)))
    return f"{100 * level:.10g}%"


def read_labels(y: Data, series: Series, levels: Sequence[float] = ()) -> Labels | None:
    """The labels of a run on ``series``, which was prepared from ``y``, if there are any."""
    found = names_in(y, len(series.layout.observation.event_shape))
    if found.timelines and max(len(own.given) for own in found.timelines) != series.steps:
        found = Labels()  # The labelled axis was not the one that the model took for time.
    if (len(found.series),) != series.layout.batch[-1:]:
        found = found._replace(series=(), series_title=None)  # The batch is the model's own.
    if not found.timelines and not found.series and series.rows.active is None and not levels:
        return None
    return found._replace(active=series.rows.active, levels=tuple(levels))


def names_in(y: Any, event_dims: int) -> Labels:
    """The dates and the names in data whose observations have ``event_dims`` dimensions."""
    is_collection = isinstance(y, list | tuple) or getattr(y, "dtype", None) == np.dtype(object)
    items = series_of(y) if is_collection and not hasattr(y, "batch_sizes") else None
    if items is None and is_collection and not event_dims and all(map(_is_column, y)):
        items = list(y)  # Equally long and undated, so the filter read them as an array.
    if not items:
        return _names_in_table(y, event_dims)
    each = [_names_in_table(item, event_dims) for item in items]
    timelines = tuple(timeline for own in each for timeline in own.timelines)
    found = Labels(timelines if len(timelines) == len(items) else ())
    names = tuple(name for own in each for name in own.observed)
    if hasattr(y, "iloc"):
        found = found._replace(series=tuple(y.index), series_title=y.index.name)
    elif not event_dims and len(names) == len(set(names)) == len(items):
        found = found._replace(series=names)
    else:
        found = _grouped(found)
    return found._replace(observed=each[0].observed if event_dims or len(set(names)) == 1 else ())


def _is_column(item: Any) -> bool:
    return hasattr(item, "iloc") and item.ndim == 1 and varying_level(item.index) is not None


def _grouped(found: Labels) -> Labels:
    """The groups of a long table are named by the level of its index that each holds fixed."""
    indexes = [timeline.given for timeline in found.timelines]
    if {getattr(index, "nlevels", 1) for index in indexes} != {2}:
        return found
    for level in range(2):
        keys = [index.unique(level) for index in indexes]
        if all(len(own) == 1 for own in keys) and len({own[0] for own in keys}) == len(keys):
            timelines = (own._replace(given=own.given.droplevel(level)) for own in found.timelines)
            return Labels(tuple(timelines), tuple(own[0] for own in keys), keys[0].name)
    return found


def _names_in_table(y: Any, event_dims: int) -> Labels:
    if hasattr(y, "dims") and getattr(y, "indexes", None):  # An array of xarray's.
        if y.ndim > 2:
            return _names_in_cube(y, event_dims)
        y = y.to_pandas()
    if not hasattr(y, "iloc") and not hasattr(y, "columns"):
        return Labels()
    table = read_headings(y, "y")
    # Unstacking a DataFrame leaves a level in the columns that is the same for all.
    given = varying_level(table.timeline) if table.across else table.timeline
    timelines = (Timeline(given, table.dates),)
    if table.columns is None:
        return Labels(timelines, observed=() if y.name is None else (y.name,))
    heads = table.index if table.across else varying_level(table.body.columns)
    names = tuple(table.columns if heads is None or table.across else heads)
    if event_dims or (len(names) == 1 and not table.across):
        return Labels(timelines, observed=names)
    if table.is_array:
        names = tuple(table.index)
        return Labels((Timeline(y.columns, None),), names, getattr(table.index, "name", None))
    return Labels(timelines, names, getattr(heads, "name", None))


def _names_in_cube(y: Any, event_dims: int) -> Labels:
    axis, indexes = y.ndim - 1 - event_dims, [y.indexes.get(dim) for dim in y.dims]
    time, names = indexes[axis], indexes[axis - 1] if axis else None
    return Labels(
        () if time is None else (Timeline(time, as_dates(time, "y")),),
        () if names is None else tuple(names),
        None if names is None else names.name,
        tuple(indexes[-1]) if event_dims == 1 and indexes[-1] is not None else (),
    )
