"""Turning what users pass as data into tensors, and finding the time axis of covariates."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.tree import Tree


def as_tensor(data: Any, name: str) -> Tensor:
    """A tensor from a tensor, a NumPy or pandas object or a list. Masked and NA become NaN."""
    if isinstance(data, Tensor):
        return data
    if isinstance(data, list | tuple) and data and isinstance(data[0], Tensor):
        if len({item.shape for item in data}) == 1:
            return torch.stack(list(data))
        raise ValueError(f"The items of {name} differ in shape. Pad them, and pass lengths=.")
    try:
        if hasattr(data, "to_numpy"):
            plain = data.to_numpy()
            data = data.to_numpy(float, na_value=math.nan) if plain.dtype == object else plain
        if isinstance(data, np.ma.MaskedArray):
            data = np.ma.filled(data.astype(float), math.nan)
        array = np.array(data, order="C")
        return torch.as_tensor(array.astype(float) if array.dtype == object else array)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of numbers ({error}). Drop any columns of text or "
            "dates; for series of unequal length, pad them and pass lengths=."
        ) from None


def as_covariates(inputs: Any, device: torch.device, dtype: torch.dtype) -> Tree:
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
