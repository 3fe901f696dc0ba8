"""Short printed forms of results."""

import dataclasses
from collections.abc import Iterable

from torch import Tensor

from .tree import T


def internal(default: T) -> T:
    """A field of a result that is for the library's own use, and is no part of its reference."""
    return dataclasses.field(default=default, metadata={"internal": True})


def describe(result: object, fields: Iterable[str], collapse: str | None = None) -> str:
    """One line for each field that is set: small tensors by value, others by shape and range.

    A last line tells of any ``collapse``.
    """
    values = ((name, getattr(result, name)) for name in fields)
    lines = [f"  {name}: {_brief(value)}" for name, value in values if value is not None]
    lines += [] if collapse is None else [f"  The run has collapsed: {collapse}"]
    return "\n".join([type(result).__name__, *lines])


def _brief(value: object) -> str:
    if isinstance(value, dict):
        return "{" + "; ".join(f"{key}: {_brief(item)}" for key, item in value.items()) + "}"
    if not isinstance(value, Tensor):
        return str(value)
    if value.is_meta or value.numel() == 0:
        return f"shape {tuple(value.shape)}"
    numbers = value.detach()
    if numbers.dim() == 0:
        return f"{numbers.item():.6g}"
    if numbers.dim() == 1 and len(numbers) <= 4:
        return "[" + ", ".join(f"{number:.6g}" for number in numbers.tolist()) + "]"
    low, high = numbers.min().item(), numbers.max().item()
    return f"shape {tuple(numbers.shape)}, from {low:.6g} to {high:.6g}"
