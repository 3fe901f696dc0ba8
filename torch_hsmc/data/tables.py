"""Turning what users pass as data into tensors, and finding the time axis of covariates."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..core.tree import Tree
from .dates import is_blank, is_date

Numbers: TypeAlias = Tensor | ArrayLike
Data: TypeAlias = Numbers | Mapping[str, Numbers] | None
"""What a user may pass: a tensor, an array, a table, a list, or a dict of them."""


def as_tensor(data: Any, name: str) -> Tensor:
    """A tensor from a tensor, a NumPy or pandas object or a list. Masked and NA become NaN."""
    if isinstance(data, Tensor):
        data = data if data.layout == torch.strided else data.to_dense()
        return data.long() if data.dtype in (torch.uint16, torch.uint32, torch.uint64) else data
    if isinstance(data, list | tuple) and data and _holds_arrays(data):
        items = [as_tensor(item, name) for item in data]
        if len({item.shape for item in items}) == 1:
            return torch.stack(items)
        raise ValueError(f"The items of {name} differ in shape. Give each the same shape.")
    if isinstance(data, dict) and name == "y":
        raise TypeError(
            f"y is a dict, with the keys {list(data)}, but an observation is one tensor. Pass "
            "pandas.DataFrame(y): its columns are the components of a vector observation, or the "
            "series of a scalar one."
        )
    try:
        return torch.as_tensor(_as_array(data))
    except (TypeError, ValueError) as error:
        culprits = [own for own in getattr(data, "columns", ()) if not _is_numeric(data[own])]
        where = f", and its columns {culprits} are not" if culprits else ""
        raise TypeError(
            f"{name} must be a rectangular array of numbers{where} ({error}). Drop any text or "
            "give it codes, pivot a long table so that each series has a column, and put series of "
            "unequal length in one flat list, or pad them and pass lengths=."
        ) from None


def as_real(data: object, name: str) -> Tensor:
    """:func:`as_tensor`, for data whose imaginary part would be lost."""
    tensor = as_tensor(data, name)
    if tensor.is_complex() and (tensor.is_meta or tensor.imag.any()):
        raise TypeError(
            f"{name} is complex, and must be real. Pass its real part, or torch.view_as_real(...) "
            "for observations of two components."
        )
    return tensor.real


def as_lengths(lengths: Data) -> Tensor:
    """The numbers of steps in a batch of series, as int64."""
    found = as_tensor(lengths, "lengths")
    if found.is_floating_point() or found.is_complex() or found.dtype == torch.bool:
        raise TypeError(f"lengths must hold integers, not {found.dtype}.")
    return found.long()


def as_numpy(values: Tensor) -> np.ndarray:
    """The way back, from any device. NumPy has no bfloat16."""
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def _holds_arrays(data: object) -> bool:
    """Whether a nested list holds what NumPy would strip of its mask or gradient."""
    if not isinstance(data, list | tuple):
        return isinstance(data, Tensor | np.ma.MaskedArray)
    return any(_holds_arrays(item) for item in data if not isinstance(item, float | int))


def _as_array(data: Any) -> np.ndarray:
    """A fresh array, in a type and byte order that torch has."""
    data = data.to_numpy() if hasattr(data, "to_numpy") else data
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.result_type(data.dtype, float)), math.nan)
    array = np.asarray(data)
    kind = array.dtype.kind
    if kind in "Mm" or (kind == "O" and any(map(is_date, array.flat))):
        raise TypeError(
            "dates and durations have no unit; give them one, as in "
            "(dates - dates[0]) / np.timedelta64(1, 'D')"
        )
    if kind == "O" and array.ndim == 1 and len(array) and np.ndim(array[0]):
        return np.stack([_as_array(item) for item in array])
    if kind == "O":
        missing = np.array([is_blank(value) for value in array.flat], dtype=bool)
        return np.where(missing.reshape(array.shape), math.nan, array).astype(float, order="C")
    if kind == "u":  # torch has few operations on them, and a difference would wrap round.
        return array.astype(np.int64 if array.max(initial=0) < 2**63 else float, order="C")
    native = float if kind == "f" and array.itemsize > 8 else array.dtype.newbyteorder("=")
    return array.astype(native, order="C")


def _is_numeric(column: Any) -> bool:
    try:
        return _as_array(column).dtype.kind in "bifc"
    except (TypeError, ValueError):
        return False


def as_covariates(inputs: Data, device: torch.device, dtype: torch.dtype) -> Tree:
    """Covariates as a tree on ``device``. Integers stay integers, so that they can index.

    An entry of a dict that is a float64 tensor keeps its precision, for time stamps.
    """
    if inputs is None:
        return None
    if isinstance(inputs, dict):
        return {
            name: value.to(device)
            if isinstance(value, Tensor) and value.dtype == torch.float64
            else as_covariates(value, device, dtype)
            for name, value in inputs.items()
        }
    tensor = as_tensor(inputs, "inputs")
    return tensor.to(device, dtype if tensor.is_floating_point() else None)


class Covariate:
    """One tensor of covariates, with its time axis found.

    The axis is where it is in the observations, if it can be. Otherwise it is the latest earlier
    one of length T (covariates shared by series), or else the first later one.
    """

    def __init__(self, tensor: Tensor, batch: tuple[int, ...], steps: int | None) -> None:
        """``steps`` is ``None`` for the covariates of one step, which have no time axis."""
        later = range(len(batch) + 1, tensor.dim()) if steps is not None else ()
        for axis in (*range(min(len(batch), tensor.dim()), -1, -1), *later):
            pairs = zip(tensor.shape[:axis][::-1], batch[::-1], strict=False)
            fits = all(own == other or 1 in (own, other) for own, other in pairs)
            # One step's covariates of shape (1,) are one feature, not a batch of one.
            fits = fits and not (
                steps is None and axis == tensor.dim() > 0 and tensor.shape[-1] == 1 != batch[-1]
            )
            if fits and (steps is None or tensor.shape[axis : axis + 1] == (steps,)):
                self.batch = tuple(tensor.shape[:axis])
                self.values = tensor.unsqueeze(0) if steps is None else tensor.movedim(axis, 0)
                return
        raise ValueError(
            f"inputs has shape {tuple(tensor.shape)}, but the series have batch shape {batch} and "
            f"{steps} steps. Give inputs the shape (*batch, {steps}, *event) or ({steps}, *event)."
        )

    def spread(self, batch: tuple[int, ...]) -> Tensor:
        """The covariates as ``(T, *batch, *event)``."""
        return spread(self.values, len(self.batch), batch)


def spread(values: Tensor, batch_dims: int, batch: tuple[int, ...]) -> Tensor:
    """Broadcast the ``batch_dims`` dimensions after the first to ``batch``, without a copy."""
    steps, event = values.shape[0], values.shape[1 + batch_dims :]
    padding = (None,) * (len(batch) - batch_dims)
    return values[(slice(None), *padding)].expand(steps, *batch, *event)
