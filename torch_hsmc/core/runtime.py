"""Devices, dtypes and the global switches of torch that an algorithm must hold while it runs."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pyro
import torch
from pyro.nn.module import _Context
from pyro.poutine.runtime import am_i_wrapped
from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.transforms import _InverseTransform

from .normal import is_normal


def wide_dtype(device: torch.device) -> torch.dtype:
    """The dtype of cumulative sums and running totals: float64 where the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


class Anchored(nn.Module):
    """A module that follows ``.to(...)`` and ``.double()`` even if it has no parameters."""

    _anchor: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("_anchor", torch.empty(0), persistent=False)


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


def tensors_of(distribution: Any) -> Iterator[Tensor]:
    """The parameters of a distribution, and of those that it wraps."""
    for field in getattr(distribution, "__dict__", {}).values():
        if isinstance(field, Tensor):
            yield field
        elif isinstance(field, Distribution):
            yield from tensors_of(field)


def place(value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """``value``, or a copy of it with every tensor on ``device`` and every float in ``dtype``.

    ``Normal(0.0, 1.0)`` is built on the CPU in the default dtype wherever its module lives, and a
    network under autocast gives half-precision parameters. Both are mended here.
    """
    if (
        is_normal(value)
        and value.loc.dtype is dtype is value.scale.dtype
        and value.loc.device == device == value.scale.device
    ):
        return value
    if isinstance(value, Tensor):
        if value.dtype != dtype and value.is_floating_point():
            return value.to(device, dtype)
        return value if value.device == device else value.to(device)
    if isinstance(value, list):
        items = [place(item, device, dtype) for item in value]
        return value if all(new is old for new, old in zip(items, value, strict=True)) else items
    if not isinstance(value, Distribution | Transform) or isinstance(value, nn.Module):
        return value
    moved: dict[str, Any] = {}
    for name, field in value.__dict__.items():
        # A transform and its inverse refer to each other, and only the inverse needs the link.
        if isinstance(field, _PLACEABLE) and (name != "_inv" or type(value) is _InverseTransform):
            # Two names for one tensor, as a Categorical has, must stay so.
            twins = [new for old, new in moved.items() if value.__dict__[old] is field]
            placed = twins[0] if twins else place(field, device, dtype)
            if placed is not field:
                moved[name] = placed
    if not moved:
        return value
    twin = copy.copy(value)
    for name, field in moved.items():
        setattr(twin, name, field)
    return twin


_PLACEABLE = (Tensor, Distribution, Transform, list)


@contextlib.contextmanager
def unvalidated() -> Iterator[None]:
    """Turn off the argument validation of distributions, and put it back as it was found.

    Validation raises outside the support, where a particle should get zero weight, and it reads
    values back from the device. Outside a Pyro program, each ``PyroModule`` also keeps its own
    parameters, which the global store would share between modules with the same names.
    """
    keep_heap_warm()
    before, local = Distribution._validate_args, pyro.settings.get("module_local_params")
    Distribution.set_default_validate_args(False)
    pyro.settings.set(module_local_params=local or not am_i_wrapped())
    # Modules that were built in global mode lack the store that local mode opens for them.
    outermost = "param_state" not in vars(_Context)
    _Context.param_state = None
    try:
        yield
    finally:
        if outermost:
            del _Context.param_state
        Distribution.set_default_validate_args(before)
        pyro.settings.set(module_local_params=local)


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Suspend autocast, which must not reach log-weights or Cholesky factors."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def forked_random(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Put the random state of the CPU and of ``device`` back on leaving."""
    if device.type in ("cpu", "meta"):
        return torch.random.fork_rng([], device_type="cpu")
    return torch.random.fork_rng([device], device_type=device.type)


@functools.cache
def keep_heap_warm() -> None:
    """Have the C library reuse the memory of freed clouds, which saves a quarter of a large step.

    glibc hands a large freed block back to the system, and the next step faults its pages in
    again, unless a larger block (up to 32 MB) has been freed before. This one is never touched.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


def holding_fixed(module: nn.Module, function: Callable[[], Any]) -> Any:
    """``function()``, with no gradient to the parameters and buffers of ``module``."""
    caller = nn.ModuleList([module])
    caller.forward = function  # type: ignore[method-assign]
    tensors = itertools.chain(caller.named_parameters(), caller.named_buffers())
    return torch.func.functional_call(
        caller, {n: t.detach() for n, t in tensors if t.requires_grad}
    )
