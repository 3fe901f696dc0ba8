"""From observation times to the intervals over which a process is simulated."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import wide_dtype


class Clock(NamedTuple):
    """The ``start`` and ``span`` of intervals: ``(T, *batch)``, or ``(T,)`` if all share them."""

    start: Tensor
    span: Tensor


def as_times(times: Tensor, device: torch.device) -> Tensor:
    """``times`` on ``device``. A float32 tensor stays one, and all else is kept exactly."""
    if times.dtype in (torch.float16, torch.bfloat16):
        raise TypeError(f"times is {times.dtype}, too coarse for time stamps. Pass float64.")
    return times.to(device, None if times.dtype == torch.float32 else wide_dtype(device))


def intervals(
    times: Tensor, first: float, before: Tensor | None, active: Tensor | None, validate: bool
) -> tuple[Clock, Tensor]:
    """The interval that ends at each of ``times``, empty on padding, and where each ends.

    Args:
        times: ``(T,)`` or ``(T, *batch)``.
        first: The model's initial time. Padding is put there, which every series has reached.
        before: The time of an earlier observation, if any; it broadcasts with ``times[0]``.
        active: ``(T, *batch)``, False on padding.
        validate: Whether to check that the times rise.
    """
    ends = times.to(wide_dtype(times.device))
    origin = torch.as_tensor(
        first if before is None else before, dtype=ends.dtype, device=ends.device
    )
    if ends.dim() == 1:
        ends = ends.reshape(-1, *[1] * origin.dim()).expand(-1, *origin.shape)
    edges = torch.cat([origin.expand(1, *ends.shape[1:]), ends])
    if active is not None:
        active = active if ends.dim() > 1 else active.reshape(len(active), -1).any(1)
        last = edges.gather(0, active.sum(0, keepdim=True))
        edges = torch.cat([edges[:1], torch.where(active, ends, last)])
    if validate:
        _check_order(edges, active, resumed=before is not None)
    starts = edges[:-1] if active is None else torch.where(active, edges[:-1], first)
    return Clock(starts.to(times.dtype), edges.diff(dim=0)), edges[1:]


def _check_order(edges: Tensor, active: Tensor | None, resumed: bool) -> None:
    rising = edges[1:] > edges[:-1]
    if not resumed:
        rising[0] = edges[1] >= edges[0]
    wrong = ~(rising & edges[1:].isfinite())
    wrong = wrong if active is None else wrong & active
    if wrong.any():
        step, *series = wrong.nonzero()[0].tolist()
        before, found = edges[(slice(step, step + 2), *series)].tolist()
        where = f" of series {tuple(series)}" if series else ""
        earlier = "the time before" if step or resumed else "model.initial_time"
        raise ValueError(
            f"times must be finite and rise strictly, but is {found} at step {step}{where}, and "
            f"{earlier} is {before}. Sort the data, pass lengths= for padding, and give large "
            "time stamps as float64."
        )
