"""Storing the numbers of a ready-made model."""

import math

import torch
from torch import Tensor, nn

from ..data.tables import Numbers, as_tensor


def as_float(
    name: str, value: Numbers, above: float = -math.inf, below: float = math.inf
) -> Tensor:
    """``value``, checked. A float tensor is kept as it is; the rest take the default dtype."""
    if not (isinstance(value, Tensor) and value.is_floating_point()):
        value = as_tensor(value, name)
        if value.is_complex() and value.imag.any():
            raise ValueError(f"{name} must be real, not {value}.")
        # LightningCLI may read 0.8 as complex, which NumPy's ArrayLike allows.
        value = value.real.to(torch.get_default_dtype())
    if not value.is_meta and not ((value > above) & (value < below)).all():
        raise ValueError(f"{name} must lie strictly between {above} and {below}, not {value}.")
    return value


def hold(module: nn.Module, name: str, value: Tensor) -> None:
    """Keep ``value`` as a parameter if it is one, and otherwise as a buffer."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
    else:
        module.register_buffer(name, value)


def learn(module: nn.Module, name: str, value: Tensor) -> None:
    """Keep ``value`` as a parameter, unless its gradient belongs to whatever computed it."""
    hold(module, name, value if value.requires_grad else nn.Parameter(value.clone()))
