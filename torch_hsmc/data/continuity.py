"""Whether dated rows follow one another, and the rows that a filter has already seen."""

import warnings
from typing import Any

import numpy as np
import torch

from ..core.faults import InferenceWarning
from ..core.tree import Tree, leaves
from .labels import Labels, Timeline
from .panel import are_years, read_headings
from .tables import as_numpy

_UNEVEN = 1.5  # Times the usual gap. Months, and days on which the clocks change, stay below it.
_LONGEST_HOLIDAY = np.timedelta64(7, "D")


def warn_of_gaps(timelines: tuple[Timeline, ...], inputs: Tree) -> None:
    """Warn if rows are absent, unless ``inputs`` ``(T, ...)`` tell the model of the time."""
    for timeline in timelines:
        times = _times(timeline)
        if times is None or len(times) < 3 or _are_trading_days(times):
            continue
        gaps = np.diff(times)
        lengths = gaps.astype(float)
        wide = lengths > _UNEVEN * np.median(lengths)
        if wide.any() and not any(_tells_time(leaf, lengths) for leaf in leaves(inputs)):
            first = int(wide.argmax())
            warnings.warn(
                f"The rows of y are unevenly spaced, as from {times[first]} to {times[first + 1]}, "
                "but the model takes one step for each row. Put the absent rows in as NaN, with "
                "y.asfreq(...) or y.reindex(...), or pass the elapsed time in inputs. If each row "
                "is one step all the same, pass y.reset_index(drop=True).",
                InferenceWarning,
                stacklevel=2,
            )
            return


def last_dates(labels: Labels | None, before: Any) -> Any:
    """The last two dates of a run, if it has dates. It warns unless it began after ``before``."""
    if labels is None or len(labels.timelines) != 1:
        return None
    if (times := _times(labels.timelines[0])) is None:
        return None
    if _are_alike(times, before) and times[0] <= before[-1]:
        warnings.warn(
            f"y begins at {times[0]}, but state= has already seen the data up to {before[-1]}, so "
            "some observations are counted twice. Pass only the later rows.",
            InferenceWarning,
            stacklevel=2,
        )
    return times[-2:]


def upcoming(inputs: Any, seen: Any, steps: int) -> Any:
    """``inputs``, with each dated table cut to the first ``steps`` rows after those ``seen``."""
    if isinstance(inputs, dict):
        return {name: upcoming(each, seen, steps) for name, each in inputs.items()}
    if seen is None or not hasattr(inputs, "iloc"):
        return inputs
    table = read_headings(inputs, "inputs")
    times = np.asarray(table.index) if table.dates is None else table.dates
    if (
        table.across
        or not _are_alike(times, seen)
        or (table.dates is None and not are_years(times))
    ):
        return inputs
    order, after = times.argsort(kind="stable"), seen[-1]
    if len(times) > steps and ((times > seen[0]) & (times < after)).any():
        raise ValueError(
            "inputs has rows between the dates of the data, so it is not known which of them go "
            f"with the steps to come. Pass just the {steps} rows of the forecast."
        )
    later = order[times[order] > after]
    if len(later) >= steps:
        return inputs.iloc[later[:steps]]
    if len(times) != steps:
        raise ValueError(
            f"A forecast of {steps} steps needs as many rows of inputs after {after}, where the "
            f"data ended, and there are {len(later)}. Extend inputs, or forecast fewer steps."
        )
    warnings.warn(
        f"inputs begins at {times.min()}, but the forecast begins after {after}. Pass the rows of "
        "the steps to come, or inputs.to_numpy() to replay these.",
        InferenceWarning,
        stacklevel=2,
    )
    return inputs


def _times(timeline: Timeline) -> np.ndarray | None:
    """The dates in order, or else whole numbers that look like years."""
    if timeline.dates is not None:
        return np.sort(timeline.dates)
    labels = np.asarray(timeline.given)
    return labels if are_years(labels) else None


def _are_alike(times: np.ndarray, date: Any) -> bool:
    return date is not None and times.dtype.kind == date.dtype.kind


def _are_trading_days(times: np.ndarray) -> bool:
    """Weekdays alone, with no more than holidays missing. Markets take no step at a weekend."""
    if times.dtype.kind != "M":
        return False
    days = times.astype("datetime64[D]")
    gaps = np.diff(days)
    daily = np.median(gaps.astype(float)) == 1 and gaps.max() <= _LONGEST_HOLIDAY
    return bool(daily and np.is_busday(days).all())


def _tells_time(covariate: torch.Tensor, gaps: np.ndarray) -> bool:
    """Whether some column of ``covariate`` is the time, or the gap before or after each row."""
    if covariate.is_meta:
        return True
    columns = as_numpy(covariate)[: len(gaps) + 1].reshape(len(gaps) + 1, -1).astype(float)
    found = np.concatenate([columns[1:], columns[:-1], np.diff(columns, axis=0)], 1)
    found, gaps = found - found.mean(0), gaps - gaps.mean()
    return bool(
        (abs(gaps @ found) > 0.99 * np.linalg.norm(found, axis=0) * np.linalg.norm(gaps)).any()
    )
