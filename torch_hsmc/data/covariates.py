"""A table of covariates, read at any time between its rows."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from ..core.devices import Anchored, anchor_of, wide_dtype
from ..core.tree import Tree, align
from .tables import Data, as_real


class Covariates(Anchored):
    """Known functions of time, given at the rows of a table. Call it with ``ctx.time``.

    The times and values are kept in float64 whatever the model's dtype, which only the result
    takes. A time outside the table is an error; in compiled code and on an accelerator it gives
    NaN, which the filter reports.

    Args:
        times: ``(K,)``, rising. Or a pandas table or series by itself, whose times are its
            column ``"time"`` if it has one, and else its index.
        values: ``(K, *event)``. A table's columns make a vector, and ``columns`` has their names.
            An ``nn.Parameter`` is trained.
        interpolation: ``"linear"``, or ``"constant"`` to hold each row's value until the next.

    Example:
        >>> contacts = hsmc.Covariates([0.0, 1.0, 3.0], [2.0, 4.0, 0.0])
        >>> contacts(2.5)
        tensor(1.)
    """

    def __init__(self, times: Data, values: Data = None, *, interpolation: str = "linear") -> None:
        super().__init__()
        if interpolation not in ("linear", "constant"):
            raise ValueError(f'interpolation={interpolation!r} is not "linear" or "constant".')
        times, values = _split(times) if values is None else (times, values)
        stamps, table = as_real(times, "times").detach(), as_real(values, "values")
        if stamps.dim() != 1 or len(stamps) < 2 or table.shape[:1] != stamps.shape:
            raise ValueError(
                f"times has shape {tuple(stamps.shape)} and values {tuple(table.shape)}. Give at "
                "least two times (K,), and values (K, *event) with time first."
            )
        if not (stamps.isfinite().all() and (stamps.diff() > 0).all()):
            raise ValueError("times must be finite and rise strictly. Sort the table by time.")
        if not table.isfinite().all():
            row = int((~table.isfinite()).nonzero()[0, 0])
            raise ValueError(f"values is not finite at time {stamps[row]:g}. Fill the table in.")
        self.interpolation, self.columns = interpolation, list(getattr(values, "columns", ()))
        # Not buffers, which .float() would round.
        self.times = stamps.to(table.device, wide_dtype(table.device))
        self.values = values if isinstance(values, nn.Parameter) else table.to(self.times)
        if isinstance(values, Tensor):
            self.to(
                device=values.device, dtype=values.dtype if values.is_floating_point() else None
            )
        self.ends = stamps[0].item(), stamps[-1].item()
        self._rounding, self._gap = _eps(stamps), stamps.double().diff().min().item()

    def forward(self, time: Tensor | float) -> Tensor:
        """The covariates ``(*time.shape, *event)``."""
        given = time if isinstance(time, Tensor) else torch.as_tensor(np.asarray(time, dtype=float))
        times, (first, last), t = self.times, self.ends, given.to(self.times)
        # A time that was meant to be a row's may have been rounded to either side of it.
        slack = min(4 * max(self._rounding, _eps(given)) * max(-first, last), self._gap / 4)
        outside = ~((t >= first - slack) & (t <= last + slack))
        if t.is_cpu and not torch.compiler.is_compiling() and outside.any():
            raise ValueError(
                f"The covariates run from time {first:.10g} to {last:.10g}, and were asked for "
                f"{t[outside][0]:.10g}. Extend the table over the whole simulation, from "
                "initial_time to the last observation or forecast."
            )
        row = (torch.searchsorted(times, t.reshape(-1) + slack, right=True) - 1).clamp(min=0)
        if self.interpolation == "constant":
            found = self.values[row]
        else:
            row = row.clamp(max=len(times) - 2)
            share = ((t.reshape(-1) - times[row]) / (times[row + 1] - times[row])).clamp(0, 1)
            before = self.values[row]
            found = torch.lerp(before, self.values[row + 1], align(share, before).to(before))
        found = found.reshape((*t.shape, *found.shape[1:]))
        return found.to(anchor_of(self).dtype).masked_fill(align(outside, found), math.nan)

    def extra_repr(self) -> str:
        return f"{len(self.times)} rows from {self.ends[0]:g} to {self.ends[1]:g}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        device = anchor_of(self).device
        self.times = self.times.to(device, wide_dtype(device))
        if not isinstance(self.values, nn.Parameter):
            self.values = self.values.to(self.times)
        return self


def _split(table: Tree) -> tuple[Data, Data]:
    """The times and the values of a pandas object."""
    if not hasattr(table, "iloc"):
        raise TypeError("Covariates needs times and values, or one pandas table.")
    if "time" in getattr(table, "columns", ()):
        return table["time"], table.drop(columns="time")
    return table.index, table


def _eps(times: Tensor) -> float:
    """The relative error that these times may carry. Text often keeps only 15 digits."""
    return max(torch.finfo(times.dtype).eps if times.is_floating_point() else 0.0, 1e-14)
