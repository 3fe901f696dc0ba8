"""Small constants that a step needs, made once: making one costs as much as using it."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def constant(like: Tensor, make: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """``make(*arguments)``, with the dtype and device of ``like``.

    It may be shared, so it must not be changed in place, nor be handed to a user.
    """
    if (
        not torch.compiler.is_compiling()
        and type(like) is Tensor
        and like.is_cpu
        # A tensor that is made inside torch.func must not outlive the transform.
        and not torch._C._are_functorch_transforms_active()
    ):
        return _kept(make, arguments, like.dtype)
    return make(*arguments, dtype=like.dtype, device=like.device)


@functools.lru_cache(maxsize=64)
def _kept(make: Callable[..., Tensor], arguments: tuple[Any, ...], dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return make(*arguments, dtype=dtype, device="cpu")
