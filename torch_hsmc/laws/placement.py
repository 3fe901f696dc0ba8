"""Putting a distribution's tensors on the device, and in the dtype, of a run."""

from collections.abc import Iterator
from typing import Any

import torch
from pyro.distributions import MultivariateStudentT
from torch import Tensor, nn
from torch.distributions import (
    Distribution,
    ExpTransform,
    LowRankMultivariateNormal,
    MultivariateNormal,
    Transform,
    Wishart,
)
from torch.distributions.utils import lazy_property

from ..core.fields import copied, fields
from ..core.products import rounds_products
from .normal import is_normal

_MULTIPLYING = (MultivariateNormal, LowRankMultivariateNormal, MultivariateStudentT, Wishart)
_INVERSE = type(ExpTransform().inv)
_MATRICES = ("scale_tril", "covariance_matrix", "precision_matrix", "cov_factor")


def is_rounded_by_products(law: Distribution, device: torch.device) -> bool:
    """Whether TF32 would reach the matrix products of this family, unless it works in float64."""
    return isinstance(law, _MULTIPLYING) and rounds_products(device.type)


def tensors_of(distribution: object) -> Iterator[Tensor]:
    """The parameters of a distribution, and of those that it wraps."""
    for field in fields(distribution).values() if hasattr(distribution, "__dict__") else ():
        if isinstance(field, Tensor):
            yield field
        elif isinstance(field, Distribution):
            yield from tensors_of(field)


def unexpanded(tensor: Tensor, event_dims: int) -> Tensor:
    """``tensor`` with each batch dimension that is a mere broadcast cut back to size 1."""
    for dim in range(tensor.dim() - event_dims):
        if tensor.stride(dim) == 0 and tensor.shape[dim] > 1:
            tensor = tensor.narrow(dim, 0, 1)
    return tensor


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
        wanted = dtype if value.is_floating_point() else value.dtype
        stays = value.dtype == wanted and value.device == device
        return value if stays else _moved(value, device, wanted)
    if isinstance(value, list):
        items = [place(item, device, dtype) for item in value]
        return value if all(new is old for new, old in zip(items, value, strict=True)) else items
    if not isinstance(value, (Distribution, Transform)) or isinstance(value, nn.Module):
        return value
    moved: dict[str, object] = {}
    for name, field in fields(value).items():
        # A transform and its inverse refer to each other, and only the inverse needs the link.
        if (name != "_inv" or type(value) is _INVERSE) and isinstance(field, _PLACEABLE):
            # Two names for one tensor, as a Categorical has, must stay so.
            twins = [new for old, new in moved.items() if value.__dict__[old] is field]
            shared = name in _MATRICES and isinstance(value, _MULTIPLYING)
            placed = twins[0] if twins else (_place_once if shared else place)(field, device, dtype)
            if placed is not field:
                moved[name] = placed
    if not moved:
        return value
    twin = copied(value)
    for name, field in moved.items():
        setattr(twin, name, field)
        # What a sampler has cached, such as a von Mises's float64 constants, is made anew.
        if name[0] == "_" and isinstance(getattr(type(value), name, None), lazy_property):
            delattr(twin, name)
    return twin


def _place_once(matrices: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """A matrix that all particles share must not be copied for each."""
    if matrices.dtype == dtype and matrices.device == device:
        return matrices
    return unexpanded(matrices, 2).to(device, dtype).expand(matrices.shape)


def _moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    if tensor.is_cpu and device.type != "cpu" and not tensor.requires_grad:
        single = unexpanded(tensor, 0)
        if single.numel() == 1:
            # One number travels as a kernel's argument, where a copy would wait for the device.
            number = torch.empty((), dtype=dtype, device=device).fill_(single.reshape(()))
            return number.expand(tensor.shape)
    return tensor.to(device, dtype)


_PLACEABLE = (Tensor, Distribution, Transform, list)
