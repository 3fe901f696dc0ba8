"""Where a module computes, and in what precision."""

import contextlib
import itertools
from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from .tree import T

_WITHOUT_FLOAT64 = ("mps",)


def wide_dtype(device: torch.device) -> torch.dtype:
    """The dtype of cumulative sums and running totals: float64 where the device has it."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


class Anchored(nn.Module):
    """A module that follows ``.to(...)`` and ``.double()`` even if it has no parameters."""

    _anchor: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("_anchor", torch.empty(0), persistent=False)


def anchor_of(module: Anchored) -> Tensor:
    """An empty tensor that has followed every ``.to(...)`` of ``module``."""
    return module._anchor


def placement(module: nn.Module) -> tuple[torch.device, torch.dtype]:
    """Where a module computes; see :func:`widest`."""
    return widest(itertools.chain(module.parameters(), module.buffers()))


def widest(tensors: Iterable[Tensor]) -> tuple[torch.device, torch.dtype]:
    """The accelerator of any of ``tensors``, and their widest dtype, which is at least float32."""
    device, dtype = torch.device("cpu"), torch.float32
    for tensor in tensors:
        if tensor.device.type != "cpu":
            device = tensor.device
        if tensor.is_floating_point():
            dtype = torch.promote_types(dtype, tensor.dtype)
    return device, dtype


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Suspend autocast, which must not reach log-weights or Cholesky factors."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def forked_random(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Put the random state of the CPU and of ``device`` back on leaving."""
    if device.type in ("cpu", "meta"):
        return torch.random.fork_rng([], device_type="cpu")
    return torch.random.fork_rng([device], device_type=device.type)


def calling_with(module: nn.Module, parameters: dict[str, Tensor], function: Callable[[], T]) -> T:
    """``function()``, while these ``parameters`` stand in for those of ``module``."""
    caller = nn.ModuleList([module])
    caller.forward = function  # type: ignore[method-assign]
    return torch.func.functional_call(caller, {f"0.{name}": p for name, p in parameters.items()})
