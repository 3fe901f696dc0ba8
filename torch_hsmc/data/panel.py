"""Reading labelled tables and series of unequal length: rows in time order, matched, padded."""

import itertools
import math
import numbers
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from ..core.faults import InferenceWarning
from ..core.tree import Tree
from .dates import as_dates
from .tables import as_lengths, as_real, as_tensor

# Names that mark a column or an index of plain numbers as time. The absolute ones never wrap.
_CALENDAR = {"year", "quarter", "month", "week", "day", "date", "hour", "minute", "second"}
_ABSOLUTE = {"year", "date", "t", "time", "times", "timestamp"}
_COUNTERS = _CALENDAR | _ABSOLUTE | {"step", "index", "unnamed: 0"}
_EARLIEST_YEAR, _YEARS = 1000, (1600, 2200)


class Table(NamedTuple):
    """One argument, or one series of it.

    Attributes:
        values: Its numbers. If it has ``dates`` or ``columns``, its rows are time.
        dates: Those of the rows, rising.
        labels: The index of the rows, if it is not one of dates.
        columns: The names of the columns.
        reordered: Whether the rows had to be sorted.
        across: Whether dates ran across the columns, and ``values`` is the transpose.
        unlabelled: Whether it is a table with no dates and no names, which is read as an array.
    """

    values: Tensor
    dates: np.ndarray | None = None
    labels: np.ndarray | None = None
    columns: list[Any] | None = None
    reordered: bool = False
    across: bool = False
    unlabelled: bool = False


class Headings(NamedTuple):
    """What a table says of its rows and columns, as they stand.

    Attributes:
        body: The table without any column of dates.
        index: The one level of its index that varies.
        timeline: The user's own labels of time: the index, a column, or the columns' names.
        dates, columns, across: As for :class:`Table`, but the dates are not yet sorted.
    """

    body: Any
    index: Any
    timeline: Any
    dates: np.ndarray | None
    columns: list[Any] | None
    across: bool

    @property
    def is_array(self) -> bool:
        """Whether numbered columns, and no dates, leave it to be read by position alone."""
        columns = self.columns or []
        if self.dates is not None or len(columns) < 2:
            return False
        labels = np.asarray(self.index)
        if all(isinstance(label, str) for label in labels):
            return all(isinstance(column, numbers.Real) for column in columns)
        untitled = getattr(self.index, "name", None) is None
        return untitled and columns == list(range(len(columns))) and labels.dtype.kind in "iu"


class Panel(NamedTuple):
    """The arguments of one run as rectangular arrays whose steps correspond.

    Attributes:
        sources: What was read from ``y``: one table, or one for each series of a list.
        listed: Whether ``y`` was a list of series, so that time must be its second axis.
        columns: For each leaf of ``inputs``, and for ``times``, the names of its columns.
    """

    y: Tensor
    inputs: Tree
    lengths: Tensor | None
    times: Tensor | None
    sources: tuple[Table, ...] = ()
    listed: bool = False
    columns: Tree = None

    def arranged(self, scalar: bool) -> "Panel":
        """For a model with ``scalar`` observations, the columns of a table are series."""
        names = self.sources[0].columns if self.sources else None
        if not scalar or names is None:
            return self
        if len(names) == 1 and not self.sources[0].across:
            return self._replace(y=self.y.squeeze(-1))
        if self.listed:
            return self

        def by_series(leaf: Any, own: list[Any] | None) -> Any:
            if own is None:
                return leaf
            if len(own) == len(names) and set(own) == set(names):
                return leaf.T if own == names else leaf.T[[own.index(name) for name in names]]
            return leaf[None]

        inputs = _each(by_series, self.inputs, self.columns["inputs"])
        times = _each(by_series, self.times, self.columns["times"])
        return self._replace(y=self.y.T, inputs=inputs, times=times)

    def check(self, event: tuple[int, ...]) -> None:
        """Refuse a reading that observations of shape ``event`` show to be wrong."""
        table = self.sources[0] if self.sources else Table(self.y)
        names = table.columns or []
        single = not event and len(names) == 1
        if self.listed and self.y.dim() - len(event) - single != 2:
            raise ValueError(
                f"y is a list of series whose steps have shape {tuple(self.y.shape[2:])}, but "
                f"model.observation has event shape {event}. Give each series the shape "
                "(T, *event), and mark a missing component with NaN."
            )
        if len(names) > 1 and event != (len(names),) and not table.across:
            _refuse_long_format(table, names)
        if not event and table.unlabelled and not self.listed:
            warnings.warn(
                "y is a table with no dates and no names, so it is read as an array: each row is "
                "a series. Name the columns if they are the series, or pass y.to_numpy().",
                stacklevel=2,
            )


def read_panel(y: Any, inputs: Any, lengths: Any, times: Any = None, timed: bool = True) -> Panel:
    """Put the rows of ``y`` in time order, match the others to them, and pad short series."""
    if not timed:
        return Panel(as_real(y, "y"), inputs, None, _each(_times, times))
    items = series_of(y)
    sources = [_read(item, "y") for item in ([y] if items is None else items)]
    first, sources = sources[0], [_as_named(own, sources[0]) for own in sources]
    values = as_real(first.values if items is None else _padded(sources, "y"), "y")
    if lengths is not None:
        names = first.columns or []
        if hasattr(lengths, "loc") and len(names) > 1 and set(lengths.index) == set(names):
            lengths = lengths.loc[names]
        lengths = as_lengths(lengths)
    sizes = [] if items is None else [len(own.values) for own in sources]
    ragged, cut = len(set(sizes)) > 1, lengths is not None
    if ragged and cut:
        _require_steps("y", sizes, lengths, exactly=False)
    elif ragged:
        lengths = torch.tensor(sizes)
    listed = items is not None and (ragged or first.dates is not None or bool(first.columns))
    panel = Panel(values, None, lengths, None, tuple(sources), listed)
    read = {
        "inputs": _each(lambda leaf: _beside(panel, leaf, "inputs", cut), inputs),
        "times": _each(lambda leaf: _beside(panel, leaf, "times", cut), times),
    }
    found, columns = (_each(lambda pair, i=i: pair[i], read) for i in (0, 1))
    times = _each(_times, found["times"])
    return panel._replace(inputs=found["inputs"], times=times, columns=columns)


def _beside(panel: Panel, data: Any, name: str, cut: bool) -> tuple[Any, list[Any] | None]:
    """``data`` with a row for each step of ``y``, and its columns. ``cut`` allows spare rows.

    What was not made of tensors comes back as NumPy, so that it takes the model's dtype.
    """
    sources, parts = panel.sources, series_of(data)
    if parts is None and not _is_table(data) and not any(own.reordered for own in sources):
        return data, None
    tables = [_read(part, name) for part in ([data] if parts is None else parts)]
    tables = [_as_named(table, tables[0]) for table in tables]
    if parts is None and (not panel.listed or tables[0].dates is None):
        table = [_matched(tables[0], own, name) for own in sources][-1]
        if table.across and (sources[0].columns is None or panel.listed):
            return table.values.T.numpy(force=True), None
        return table.values.numpy(force=True), table.columns
    if parts is not None and panel.listed and len(tables) != len(sources):
        raise ValueError(f"y has {len(sources)} series, but {name} has {len(tables)}.")
    tables = tables * len(sources) if parts is None else tables
    tables = [_matched(*pair, name) for pair in zip(tables, itertools.cycle(sources))]
    sizes, steps = [len(table.values) for table in tables], 0
    if len(set(sizes)) > 1:
        steps = len(panel.y) if sources[0].columns and not panel.listed else panel.y.shape[:2][-1]
        lengths = torch.tensor(steps) if panel.lengths is None else panel.lengths
        _require_steps(name, sizes, lengths, exactly=not cut)
    padded = _padded(tables, name, steps)
    from_tensors = padded.requires_grad or any(isinstance(part, Tensor) for part in parts or ())
    return padded if from_tensors else padded.numpy(force=True), None


def read_inputs(inputs: Any) -> Tree:
    """Covariates that no observations go with, with the rows of each table in time order."""
    tables = _each(lambda leaf: _read(leaf, "inputs") if _is_table(leaf) else None, inputs)
    found: list[Any] = _items(tables)
    if any(table.reordered for table in found) and len(found) < len(_items(inputs)):
        raise _unmatched("inputs", "another of the inputs")

    def ordered(leaf: Any, table: Table | None) -> Any:
        if table is None:
            return leaf
        table = _matched(table, found[0], "inputs")
        return (table.values.T if table.across else table.values).numpy(force=True)

    return _each(ordered, inputs, tables)


def read_times(times: Any) -> Tensor:
    """Times that no observations go with, as ``(*batch, T)``. A short series is padded with NaN."""
    parts = series_of(times)
    if parts is not None:
        tables = [_read(part, "times") for part in parts]
        tables = [
            own if own.values.is_floating_point() else Table(own.values.double()) for own in tables
        ]
        return _times(_padded(tables, "times", fill=math.nan))
    table = _read(times, "times")
    return _times(table.values if table.columns is None else table.values.T)


def _times(times: Any) -> Tensor:
    return as_real(times, "times")


def _is_table(data: Any) -> bool:
    return hasattr(data, "iloc") or hasattr(data, "columns") or bool(getattr(data, "indexes", None))


def series_of(data: Any) -> list[Any] | None:
    """The series of a collection that is not simply an array: tables, or of unequal length."""
    if isinstance(data, PackedSequence):
        padded, sizes = pad_packed_sequence(data, batch_first=True)
        return [series[:size] for series, size in zip(padded, sizes.tolist(), strict=True)]
    if isinstance(data, Tensor):
        return list(data.unbind()) if data.is_nested else None
    boxed = getattr(data, "dtype", None) == np.dtype(object) and data.ndim == 1
    if not (boxed or isinstance(data, list | tuple)):
        return None
    items = list(data)
    if not items or not all(isinstance(i, list | tuple) or getattr(i, "ndim", 0) for i in items):
        return None
    # A pandas Series with names for labels may be one row of a table, and so one step.
    dated = any(_is_table(item) and _has_time(item) for item in items)
    return items if dated or len(set(map(len, items))) > 1 else None


def _has_time(item: Any) -> bool:
    return hasattr(item, "columns") or as_dates(getattr(item, "index", ()), "a series") is not None


def _read(data: Any, name: str) -> Table:
    if hasattr(data, "indexes") and _is_table(data):  # An array of xarray's.
        if data.ndim <= 2:
            return _read(data.to_pandas(), name)
        for dim, index in data.indexes.items():
            if (dates := as_dates(index, name)) is not None and (dates[1:] < dates[:-1]).any():
                raise ValueError(f"{name} is not oldest first. Pass {name}.sortby({dim!r}).")
    if not hasattr(data, "iloc") and not hasattr(data, "columns"):
        return Table(as_tensor(data, name))
    data, index, _, dates, columns, across = headings = read_headings(data, name)
    values = as_tensor(data, name)
    values = values.T if across else values
    if name == "times" and len(columns or ()) == 1 and not across:
        values, columns = values[:, 0], None
    if headings.is_array:
        labels = np.asarray(index)
        return Table(values, None, labels, unlabelled=labels.dtype.kind in "iu")
    if dates is None:
        return _undated(values, index, columns, name)
    if np.isnat(dates).any():
        raise ValueError(f"Some dates of {name} are missing. Fill them in, or drop those rows.")
    order = dates.argsort(kind="stable")
    dates, reordered = dates[order], bool((np.diff(order) < 0).any())
    if (repeated := dates[1:][dates[1:] == dates[:-1]]).size:
        message = (
            f"{name} has duplicate dates, such as {repeated[0]}. Give each series a column of its "
            f"own, or pass {name}.to_numpy() if each row is a step and they are in order."
        )
        if reordered:
            raise ValueError(message)
        warnings.warn(message, stacklevel=2)
    return Table(values[order] if reordered else values, dates, None, columns, reordered, across)


def read_headings(data: Any, name: str) -> Headings:
    """Find where a series or a table of pandas or Polars keeps its time."""
    index = _single_index(data.index, name) if hasattr(data, "index") else np.arange(len(data))
    found = Headings(data, index, getattr(data, "index", index), as_dates(index, name), None, False)
    if not hasattr(data, "columns"):
        return found
    found = _without_dates(found, name)
    if found.dates is None and (dates := as_dates(found.body.columns, name)) is not None:
        return Headings(found.body, index, found.body.columns, dates, list(index), True)
    return found._replace(columns=list(found.body.columns))


def _undated(values: Tensor, index: Any, columns: list[Any] | None, name: str) -> Table:
    """Rows stay as they stand, since sorting a table by a column leaves its index in any order."""
    labels, title = np.asarray(index), getattr(index, "name", None)
    if labels.dtype.kind in "OUT":
        years = [re.findall(r"(?<!\d)(?:1[6-9]|20)\d\d(?!\d)", str(label)) for label in labels]
        if all(years) and years != sorted(years):
            warnings.warn(
                f"The index of {name} seems to hold dates that are not oldest first, in a form "
                f"that is not known, such as {labels[0]!r}. Convert it with pandas.to_datetime.",
                stacklevel=2,
            )
    if labels.dtype.kind in "iuf" and (drops := labels[1:] < labels[:-1]).any():
        mend = f"Pass {name}.sort_index(), or {name}.to_numpy() to take the rows as they stand."
        if str(title).lower() in (_COUNTERS if drops.all() else _ABSOLUTE):
            raise ValueError(f"The index {title!r} of {name} is not oldest first. {mend}")
        if drops.all() and (labels.dtype.kind == "f" or labels[-1] >= _EARLIEST_YEAR):
            warnings.warn(f"The index of {name} falls: is it newest first? {mend}", stacklevel=2)
    return Table(values, None, labels, columns)


def _refuse_long_format(table: Table, names: list[Any]) -> None:
    """Refuse to take keys for series."""
    if table.dates is not None and len(np.unique(table.dates)) < len(table.dates):
        raise ValueError(
            f"y has duplicate dates and the columns {names}, like a panel in long format. Pivot "
            "it, so that each series has a column."
        )
    for name, column in zip(names, table.values.real.T.double(), strict=True):
        steps = column.diff()
        counts = (steps > 0).all() or (steps < 0).all() or (column == column.round()).all()
        if str(name).lower() in _COUNTERS and counts:
            raise ValueError(
                f"The column {name!r} of y looks like a date or time, and would be filtered as "
                f"data. Pass y.set_index({name!r}), or rename the column."
            )


def _single_index(index: Any, name: str) -> Any:
    """The one level of a MultiIndex that varies. A calendar's levels count as one."""
    if index.nlevels == 1:
        return index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    varying = [level for level in levels if level.nunique() > 1] or levels[-1:]
    if len(varying) == 1:
        return varying[0]
    if all(str(level.name).lower() in _CALENDAR for level in varying):
        if index.is_monotonic_decreasing:
            raise ValueError(f"The dates of {name} are newest first. Pass {name}.sort_index().")
        return index.to_flat_index()
    raise ValueError(
        f"{name} has a MultiIndex {list(index.names)}, so it may be a panel in long format, whose "
        f"series would be run as one. Pass {name}.unstack(...), with one column for each series, "
        f"or a list of series; for a single series, pass {name}.to_numpy()."
    )


def _without_dates(table: Headings, name: str) -> Headings:
    """Take a column of dates as the index. Among covariates, durations are data."""
    data, timeline, dates = table.body, table.timeline, table.dates
    for column, dtype in zip(list(data.columns), list(data.dtypes), strict=True):
        found = None if getattr(dtype, "kind", "O") in "biufc" else as_dates(data[column], name)
        if found is None or len(data.columns) == 1 or (found.dtype.kind == "m" and name != "y"):
            continue
        if dates is not None and not _same(dates, found):
            raise ValueError(
                f"{name} has two sets of dates, one in the column {column!r}. Keep the one that "
                "orders the rows, and drop the other or turn it into numbers."
            )
        timeline = data[column] if dates is None else timeline
        data, dates = data[[other for other in data.columns if other != column]], found
    return table._replace(body=data, timeline=timeline, dates=dates)


def _same(dates: np.ndarray, others: np.ndarray) -> bool:
    return dates.dtype.kind == others.dtype.kind and np.array_equal(dates, others)


def _as_named(table: Table, first: Table) -> Table:
    """One series of a list, with its columns in the order of the first's."""
    own, names = table.columns or [], first.columns or []
    if own != names and len(own) == len(names) and set(own) == set(names):
        table = table._replace(values=table.values[:, list(map(own.index, names))], columns=names)
    return table


def _matched(table: Table, y: Table, name: str) -> Table:
    """The rows of ``table`` that go with those of ``y``."""
    if table.dates is not None and y.dates is not None:
        if _same(table.dates, y.dates):
            return table
        alike = table.dates.dtype.kind == y.dates.dtype.kind
        if alike and len(np.unique(table.dates)) == len(table.dates):
            rows = table.dates.searchsorted(y.dates).clip(max=len(table.dates) - 1)
            if _same(table.dates[rows], y.dates):
                return table._replace(values=table.values[rows], dates=y.dates)
        raise ValueError(
            f"The dates of {name} ({table.dates[0]} to {table.dates[-1]}) do not match those of "
            f"the series ({y.dates[0]} to {y.dates[-1]}). Give them the same index, or pass "
            f"{name}.to_numpy() to pair the rows by position. Dates in a time zone are compared, "
            "and shown here, in UTC."
        )
    if table.reordered or y.reordered:
        raise _unmatched(*(("y", name) if y.reordered else (name, "y")))
    if table.labels is not None and y.labels is not None:
        own, wanted = table.labels.tolist(), y.labels.tolist()
        if own != wanted and len(own) == len(wanted) and set(own) == set(wanted):
            raise ValueError(
                f"The index of {name} has the labels of the series' index in another order. Sort "
                f"both, or pass {name}.to_numpy() to pair the rows by position."
            )
        if own != wanted and are_years(table.labels) and are_years(y.labels):
            if len(own) > len(wanted) and set(own) >= set(wanted):
                rows = table.labels.searchsorted(y.labels)
                return table._replace(values=table.values[rows], labels=y.labels)
            warnings.warn(
                f"The index of {name} runs from {own[0]} to {own[-1]}, and that of the series from "
                f"{wanted[0]} to {wanted[-1]}, but their rows are paired by position. Give them "
                f"the same index, or pass {name}.to_numpy() if that is what you mean.",
                InferenceWarning,
                stacklevel=2,
            )
    return table


def are_years(labels: np.ndarray) -> bool:
    """Whether ``labels`` are rising whole numbers that could be the years of a record."""
    if labels.dtype.kind not in "iu" or labels.ndim != 1 or not len(labels):
        return False
    return bool(
        labels[0] >= _YEARS[0] and labels[-1] <= _YEARS[1] and (labels[1:] > labels[:-1]).all()
    )


def _unmatched(dated: str, undated: str) -> ValueError:
    return ValueError(
        f"The dates of {dated} are not oldest first, and {undated} has no dates to be sorted by. "
        "Sort both by date, or give them the same index."
    )


def _require_steps(name: str, sizes: list[int], lengths: Tensor, exactly: bool) -> None:
    wanted = lengths.flatten().tolist()
    wanted = wanted * len(sizes) if len(wanted) == 1 else wanted
    pairs = zip(sizes, wanted, strict=False)
    if len(wanted) != len(sizes) or any(n < m or (exactly and n > m) for n, m in pairs):
        raise ValueError(
            f"The series of {name} have lengths {sizes}, but y and lengths= ask for {wanted}. Give "
            f"{name} one row for each step of each series, and pass lengths= if y is padded."
        )


def _padded(tables: list[Table], name: str, steps: int = 0, fill: float = 0) -> Tensor:
    """``(B, T, ...)``, where T is ``steps`` or else the longest length."""
    series = [table.values for table in tables]
    events = {tuple(values.shape[1:]) for values in series if len(values)}
    if len(events) > 1:
        raise ValueError(
            f"The series of {name} may differ only in length, but their steps have the shapes "
            f"{sorted(events)}. Give each the shape (T, *event)."
        )
    steps, event = steps or max(map(len, series)), next(iter(events), ())
    cut = [values[:steps].reshape(min(len(values), steps), *event) for values in series]
    return torch.stack([torch.cat([v, v.new_full((steps - len(v), *event), fill)]) for v in cut])


def _each(function: Callable[..., object], data: Tree, *others: Tree) -> Tree:
    """``tree_map`` over dicts alone: a tuple of a user's is data, and no tree."""
    if isinstance(data, dict):
        return {key: _each(function, data[key], *[o[key] for o in others]) for key in data}
    return None if data is None else function(data, *others)


def _items(data: Tree) -> list[Tree]:
    found: list[Tree] = []
    _each(found.append, data)
    return found
