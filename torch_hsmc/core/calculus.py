"""Derivatives in the state, which work under ``no_grad``, inference mode and compilation."""

import contextlib
import contextvars
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import internals
from .faults import InferenceWarning
from .tree import T, Tree, leaves, rebuild, tree_map

_IN_STATE = contextvars.ContextVar("differentiating in the state", default=False)
_NO_CHECKPOINTS = internals.lacking(internals.CHECKPOINT)


def in_state() -> bool:
    """Whether this thread is taking a derivative in the state, which only steers a proposal."""
    return _IN_STATE.get()


class _MetaConstants(TorchFunctionMode):
    """On the meta device ``torch.tensor(0.5)``, as in ``Normal(x, 0.5)``, fails in torch.func."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.tensor and isinstance(args[0], (int, float)):
            return torch.full((), *args, **(kwargs or {}))
        return func(*args, **(kwargs or {}))


@contextlib.contextmanager
def _outside_inference() -> Iterator[None]:
    """In inference mode the transforms of torch 2.9 give a derivative of 0, and no error."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def _recording() -> contextlib.AbstractContextManager[None]:
    inferring = not torch.compiler.is_compiling() and torch.is_inference_mode_enabled()
    return _outside_inference() if inferring else contextlib.nullcontext()


@contextlib.contextmanager
def _differentiating(at: Tensor) -> Iterator[None]:
    """Set aside the hooks of activation checkpointing.

    ``torch.func`` refuses them, and autograd would replay the whole segment for each gradient.
    """
    aside, token = [], None if torch.compiler.is_compiling() else _IN_STATE.set(True)
    while not (torch.compiler.is_compiling() or _NO_CHECKPOINTS):
        hooks = torch._C._autograd._top_saved_tensors_default_hooks(True)
        if hooks is None:
            break
        aside.append(hooks)
        torch._C._autograd._pop_saved_tensors_default_hooks()
    try:
        with _MetaConstants() if at.is_meta else contextlib.nullcontext(), _recording():
            yield
    finally:
        if token is not None:
            _IN_STATE.reset(token)
        for hooks in aside[::-1]:
            torch._C._autograd._push_saved_tensors_default_hooks(*hooks)


def checkpointed(function: Callable[..., T], *arguments: object) -> T:
    """``function(*arguments)``, which may take these derivatives, and is run again in backward."""
    if _NO_CHECKPOINTS:
        warnings.warn(
            f"The gradient keeps the tensors of every step, since {_NO_CHECKPOINTS}. If memory "
            "runs out, install an earlier release.",
            InferenceWarning,
            stacklevel=2,
        )
        return function(*arguments)
    return torch.utils.checkpoint.checkpoint(function, *arguments, use_reentrant=False)


def gradient(function: Callable[[Tensor], tuple[Tensor, T]], at: Tensor) -> tuple[Tensor, T]:
    """The gradient of the sum of ``function(at)[0]``, and ``function(at)[1]``.

    Particles do not interact, so the sum gives each its own gradient. The results can be
    differentiated again only if gradients are enabled.
    """
    trees = []

    def total(point: Tensor) -> tuple[Tensor, list[Tensor]]:
        value, extra = function(point)
        trees.append(extra)  # torch.func refuses a tree with None in it.
        return value.sum(), leaves(extra)

    # Autograd is the quicker, but refuses to save data that were made in inference mode.
    if (
        torch.compiler.is_compiling()
        or torch.is_grad_enabled()
        or torch.is_inference_mode_enabled()
    ):
        with _differentiating(at):
            found, tensors = torch.func.grad(total, has_aux=True)(at)
        return found, rebuild(trees[0], tensors)
    with torch.enable_grad(), _differentiating(at):
        point = at.detach().requires_grad_()
        value = total(point)[0]
        found = (
            torch.autograd.grad(value, point, allow_unused=True)[0] if value.requires_grad else None
        )
    return torch.zeros_like(at) if found is None else found, tree_map(Tensor.detach, trees[0])


def is_differentiable(function: Callable[[Tensor], Tensor], at: Tensor) -> bool:
    """Whether autograd can follow ``function``, which NumPy code or a step function prevents."""
    followed = []

    def watched(point: Tensor) -> tuple[Tensor, Tree]:
        value = function(point)
        followed.append(value.requires_grad)
        return value, {}

    try:
        with torch.no_grad():
            gradient(watched, at)
    except (RuntimeError, TypeError):
        return False
    return followed[0]


def jacobian(function: Callable[[Tensor], Tensor], at: Tensor) -> tuple[Tensor, Tensor]:
    """``function(at)`` ``(..., E)``, and each particle's own Jacobian ``(..., E, D)``."""
    with _differentiating(at):
        value, pull_back = torch.func.vjp(function, at)[:2]
    basis = torch.eye(value.shape[-1], dtype=value.dtype, device=value.device)
    with _recording():
        rows = torch.func.vmap(lambda unit: pull_back(unit.expand(value.shape))[0])(basis)
    return value, rows.movedim(0, -2)
