"""Recognising dates among a table's labels, without importing pandas."""

import contextlib
import datetime
import re
from typing import Any

import numpy as np

_SPELLINGS = ("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%Y %m %d", "%Y %m", "%m %Y")
_WORDED = ("%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%b %Y", "%B %Y", "%d %b %y")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")


def as_dates(labels: Any, name: str) -> np.ndarray | None:
    """``labels`` as ``datetime64`` or ``timedelta64``, if they are dates, periods or durations."""
    if (labels := varying_level(labels)) is None:
        return None
    if hasattr(labels, "asi8") and hasattr(labels, "to_timestamp"):
        labels = labels.to_timestamp()
    if getattr(labels, "tz", None) is not None:
        labels = labels.tz_convert(None)
    values = np.asarray(labels)
    if values.ndim != 1 or not len(values) or values.dtype.kind not in "MmOUT":
        return None
    if values.dtype.kind in "Mm":
        return values
    blank = np.array([is_blank(value) for value in values])
    if blank.any():
        known = as_dates(values[~blank], name)
        return None if known is None else np.insert(known, np.cumsum(~blank)[blank], "NaT")
    if all(isinstance(value, str) for value in values):
        return _parse([value.strip() for value in values], name)
    if not all(map(is_date, values)):
        return None
    return np.array([_moment(value) for value in values])


def varying_level(labels: Any) -> Any:
    """``labels``, or the one level of a MultiIndex that varies; ``None`` if several do."""
    if getattr(type(labels), "levels", None) is None:
        return labels
    levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
    varying = [level for level in levels if level.nunique() > 1] or levels[-1:]
    return varying[0] if len(varying) == 1 else None


def is_date(value: object) -> bool:
    """Whether ``value`` is one date, period or duration."""
    kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(value, kinds) or hasattr(value, "start_time")


def is_blank(value: object) -> bool:
    """Whether ``value`` is one of the ways in which a table leaves a cell empty."""
    if isinstance(value, str | float):
        return value == "" or value != value
    return value is None or type(value).__name__ == "NAType"


def _moment(value: Any) -> np.datetime64 | np.timedelta64:
    value = getattr(value, "start_time", value)
    if hasattr(value, "to_numpy"):
        return value.to_numpy()
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return np.timedelta64(value)
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value)


def _parse(texts: list[str], name: str) -> np.ndarray | None:
    """Of the ways to read the texts, take one in which they rise, or else the only order."""
    if all(re.fullmatch(r"\d{4}-?Q[1-4]", text) for text in texts):
        texts = [f"{text[:4]}-{3 * int(text[-1]) - 2}" for text in texts]
    with contextlib.suppress(ValueError):
        return np.array([_moment(datetime.datetime.fromisoformat(text)) for text in texts])
    words, readings = [re.sub(r"[-/., ]+", " ", text) for text in texts], []
    for spelling in (day + clock for day in _SPELLINGS + _WORDED for clock in _CLOCKS):
        with contextlib.suppress(ValueError):
            parsed = [datetime.datetime.strptime(word, spelling) for word in words]
            readings.append(np.array(parsed, dtype="datetime64[s]"))
    for dates in readings:
        if (dates[1:] >= dates[:-1]).all():
            return dates
    if len({tuple(dates.argsort()) for dates in readings}) > 1:
        raise ValueError(
            f"The dates of {name} are text, such as {texts[0]!r}, and their order depends on "
            "whether the day or the month comes first. Convert them with pandas.to_datetime."
        )
    return readings[0] if readings else None
