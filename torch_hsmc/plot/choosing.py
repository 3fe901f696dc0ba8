"""Picking the one curve that is drawn out of a result: its series, part and component."""

import warnings
from collections.abc import Hashable, Sequence
from types import UnionType
from typing import Any

import numpy as np
from torch import Tensor

from ..core.tree import Tree
from ..data.labels import labels_of
from ..data.tables import as_numpy

Index = int | tuple[int, ...]
Choice = Hashable  # A position in a batch, or a name.


def require(result: object, kind: type | UnionType, function: str, source: str) -> None:
    """Refuse a ``result`` that is not of the ``kind`` that ``source`` gives."""
    if not isinstance(result, kind):
        raise TypeError(
            f"plot.{function} cannot draw a {type(result).__name__}. Pass the result of {source}."
        )


def series_in(result: Any, series: Choice) -> tuple[int, ...]:
    """The place of ``series`` in the batch of ``result``."""
    return position(series, result.log_evidence.shape, labels_of(result).series, "series")


def position(
    choice: Choice, shape: Sequence[int], names: tuple[Hashable, ...], argument: str
) -> tuple[int, ...]:
    """The index that ``choice`` stands for. An integer is a position, unless none is so large."""
    if len(shape) == 1 and isinstance(choice, tuple) and choice in names:
        return (names.index(choice),)  # One name of a MultiIndex.
    index: list[Any] = list(choice) if isinstance(choice, tuple) else [choice]
    if not index and tuple(shape) == (1,):
        index = [0]
    known = f" Its names are {list(names)}." if names and shape else ""
    kind = "batch" if argument == "series" else "event"
    mend = f"Pick one {argument} with" if shape else "Leave out"
    fault = f"The result has {kind} shape {tuple(shape)}. {mend} {argument}=.{known}"
    if len(index) != len(shape):
        raise ValueError(fault)
    for dim, size in enumerate(shape):
        if not hasattr(index[dim], "__index__") or not -size <= index[dim] < size:
            if dim < len(shape) - 1 or index[dim] not in names:
                raise ValueError(f"There is no {argument} {choice!r}. {fault}")
            index[dim] = names.index(index[dim])
    if choice in names and names[index[-1]] != choice:
        warnings.warn(
            f"{argument}={choice} is read as a position, where the name is {names[index[-1]]}. "
            f"Pass {argument}=({choice},) for that one, or {argument}=({names.index(choice)},) for "
            f"the one that is named {choice}.",
            stacklevel=2,
        )
    return tuple(map(int, index))


def variable(tree: Tree, rank: int, part: str | None, component: Index) -> tuple[Tensor, str]:
    """One number of a state whose leaves have ``rank`` leading dimensions, and its name."""
    if isinstance(tree, dict) and part not in tree:
        raise ValueError(f"The state has the parts {list(tree)}. Pick one with part=.")
    if not isinstance(tree, dict) and part is not None:
        raise ValueError(f"The state is one tensor, and has no part {part!r}. Leave out part=.")
    values = tree[part] if isinstance(tree, dict) else tree
    picked = position(component, values.shape[rank:], (), "component")
    return values[(..., *picked)], f"{part or 'state'}{list(picked) or ''}"


def curve(values: Tensor) -> np.ndarray:
    """``values``, if they have one dimension."""
    if values.dim() != 1:
        raise ValueError(
            f"One curve is drawn at a time, and this has shape {tuple(values.shape)}. Pass the "
            "values of one series and one component."
        )
    return as_numpy(values)
