"""Telling the user when autocast or TF32 rounds the matrix products in a model's own code."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.faults import InferenceWarning
from ..core.products import rounds_products

_PRODUCTS = {
    *("matmul", "__matmul__", "__rmatmul__", "linalg_matmul", "linalg_multi_dot", "mm", "bmm"),
    *("addmm", "addbmm", "baddbmm", "einsum", "tensordot"),
}
_ACTIVATIONS = {
    *("relu", "relu_", "leaky_relu", "prelu", "elu", "selu", "celu", "gelu", "silu", "mish"),
    *("tanh", "sigmoid", "softplus", "gru", "gru_cell", "lstm", "lstm_cell", "rnn_tanh_cell"),
}
_LIBRARIES = ("torch", "pyro", "torch_hsmc")
_MENDS = {
    "Autocast": 'Put it under torch.autocast(x.device.type, enabled=False), or use "32-true"',
    "torch.set_float32_matmul_precision": 'Set that to "highest"',
}

_reported: set[tuple[str, str]] = set()


class _RoundedProducts(TorchFunctionMode):
    """Notes the cause and the line of the first rounded product, and of the first such layer."""

    def __init__(self) -> None:
        super().__init__()
        self.product: tuple[str, str] | None = None
        self.layer: tuple[str, str] | None = None
        self.has_network = False

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        out, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        self.has_network |= name in _ACTIVATIONS
        if name in _PRODUCTS and isinstance(out, Tensor):
            self.product = self.product or _rounding_of(out)
        elif name == "linear" and isinstance(out, Tensor):
            self.layer = self.layer or _rounding_of(out)
        return out


def _rounding_of(result: Tensor) -> tuple[str, str] | None:
    if result.dtype == torch.float64 or not result.is_floating_point():
        return None
    if result.dtype != torch.float32:
        return ("Autocast", _users_line()) if _autocasts(result.device) else None
    rounded = rounds_products(result.device.type)
    return ("torch.set_float32_matmul_precision", _users_line()) if rounded else None


def _autocasts(device: torch.device) -> bool:
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def _users_line() -> str:
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    return f"{frame.f_code.co_filename}:{frame.f_lineno}" if frame else "an unknown line"


@contextlib.contextmanager
def reporting_rounded_products(device: torch.device) -> Iterator[None]:
    """Warn of a product in here that loses precision, once for each line that has one.

    Networks are what the lower precision is for. So a linear layer counts only in a model that has
    no activation function, where it must be a plain matrix.
    """
    if not _autocasts(device) and not rounds_products(device.type):
        yield
        return
    with _RoundedProducts() as watch:
        yield
    found = watch.product or (None if watch.has_network else watch.layer)
    if found is not None and found not in _reported:
        cause, line = found
        warnings.warn(
            f"{cause} rounds the matrix product at {line} to about 3 digits. Unless it belongs to "
            "a network, that can ruin the evidence, most of all where the state is large beside "
            f"its noise. {_MENDS[cause]}, or compute the product in float64.",
            InferenceWarning,
            stacklevel=1,
        )
        _reported.add(found)
