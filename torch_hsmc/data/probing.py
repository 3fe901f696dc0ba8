"""Watching torch's calls while a model is tried out: whose noise they use, and what they hide."""

import contextlib
import random
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.faults import InferenceWarning

_NO_DERIVATIVE = {"bernoulli", "bernoulli_", "poisson", "binomial", "multinomial", "normal"}
_RANDOM = _NO_DERIVATIVE | {
    *("rand", "randn", "randint", "randperm", "rand_like", "randn_like", "randint_like"),
    *("normal_", "uniform_", "exponential_", "cauchy_", "geometric_", "log_normal_", "random_"),
    *("_standard_gamma", "_sample_dirichlet"),
}
_COMPARISONS = {name for op in ("lt", "le", "gt", "ge") for name in (op, f"__{op}__")}


class Probe(TorchFunctionMode):
    """Gives every draw a generator of its own, so that trying a model out leaves no trace.

    Attributes:
        widening: Whether the batch shape is still sought. Tensors that are stacked then broadcast,
            since one may have met a batch of parameters that the particles do not have yet.
        model_drew: Whether the model drew anything outside :meth:`aside`.
        sizes: How many numbers each of those draws had.
        hidden: Tensors whose gradient such a draw has cut off.
    """

    def __init__(self, widening: bool = False) -> None:
        super().__init__()
        self.widening = widening
        self.model_drew, self._watching = False, True
        self.sizes: list[int] = []
        self._generators: dict[torch.device, torch.Generator] = {}
        self._noise: dict[int, Tensor] = {}
        self._cut: dict[int, tuple[Tensor, list[Tensor]]] = {}
        self._suspects: list[tuple[Tensor | None, list[Tensor]]] = []

    @property
    def hidden(self) -> list[Tensor]:
        # An autograd.Function draws under no_grad, and then gives the result its derivative.
        kept = (found for out, found in self._suspects if out is None or out.grad_fn is None)
        return [source for found in kept for source in found]

    @contextlib.contextmanager
    def aside(self) -> Iterator[None]:
        """The draws in here are the library's, which keeps their gradients."""
        before, self._watching = self._watching, False
        try:
            yield
        finally:
            self._watching = before

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        drawing = name in _RANDOM
        if self.widening and name in ("stack", "cat") and args:
            args = (_broadcast(name, *args, **kwargs), *args[1:])
        if not drawing and not (self._watching and (self._noise or not torch.is_grad_enabled())):
            return func(*args, **kwargs)
        given = [item for item in (*args, *kwargs.values()) if isinstance(item, Tensor)]
        if drawing and kwargs.get("generator") is None:
            device = kwargs.get("device") or (given[0].device if given else None)
            kwargs = {**kwargs, "generator": self._generator(torch.empty(0, device=device).device)}
        if drawing and name.endswith("_like"):
            out = _drawn_like(name, *args, **kwargs)
        else:
            out = func(*args, **kwargs)
        if self._watching and isinstance(out, Tensor):
            self.model_drew |= drawing
            self.sizes += [out.numel()] * drawing
            shape_only = name.endswith("_like") or name.startswith("new")
            self._follow(name, [] if shape_only else given, out)
        return out

    def _generator(self, device: torch.device) -> torch.Generator | None:
        if device.type != "meta" and device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(0)
        return self._generators.get(device)

    def _follow(self, name: str, given: list[Tensor], out: Tensor) -> None:
        noisy = name in _RANDOM or any(id(item) in self._noise for item in given)
        sources = [
            source
            for item in given
            for source in self._cut.get(id(item), (item, [item] * item.requires_grad))[1]
        ]
        if noisy and not sources:
            self._noise[id(out)] = out
        elif sources and not torch.is_grad_enabled():
            self._cut[id(out)] = (out, sources)
            if noisy:
                self._suspects.append((out, sources))
        elif noisy and name in _NO_DERIVATIVE | _COMPARISONS:
            self._suspects.append((None, sources))


def _drawn_like(name: str, input: Tensor, *bounds: int, **options: Any) -> Tensor:
    """``torch.rand_like`` or one of its kin, which in torch 2.9 take no generator."""
    options = {key: value for key, value in options.items() if value is not None}
    options = {"dtype": input.dtype, "device": input.device, **options}
    options.pop("memory_format", None)
    return getattr(torch, name.removesuffix("_like"))(*bounds, size=input.shape, **options)


def _broadcast(name: str, tensors: list[Tensor], dim: int = 0, **_: object) -> list[Tensor]:
    """``tensors`` with one shape, but for a trailing dimension along which they are joined."""
    if name == "stack":
        return list(torch.broadcast_tensors(*tensors))
    if dim >= 0:
        return tensors
    lead = torch.broadcast_shapes(*(tensor.shape[:dim] for tensor in tensors))
    return [tensor.expand(*lead, *tensor.shape[dim:]) for tensor in tensors]


def foreign_state() -> object:
    """Where the global generators of NumPy and Python stand."""
    _, words, *place = np.random.get_state()
    return np.asarray(words).tobytes(), place, random.getstate()


def draws_alike(visit: Callable[[int], object], size: int) -> bool:
    """Whether ``visit`` takes as much from those generators for ``size`` particles as for more."""
    numpy_start, python_start, ends = np.random.get_state(), random.getstate(), []
    for count in (size, 16 * size + 1):
        np.random.set_state(numpy_start)
        random.setstate(python_start)
        visit(count)
        ends.append(foreign_state())
    return ends[0] == ends[1]


def warn_of_shared_draw() -> None:
    """Warn that the model's own noise does not vary between the particles."""
    warnings.warn(
        "The model makes a random draw that all particles share, such as Normal(0, 1).sample() or "
        "numpy.random.normal(), so they do not explore that noise and the results are far off. "
        "Draw with ctx.sample(distribution), which gives each particle its own.",
        InferenceWarning,
        stacklevel=2,
    )


def warning_in_backward(hidden: list[Tensor]) -> Tensor | None:
    """A zero that warns when a gradient is asked for that would have passed through ``hidden``."""
    if not hidden:
        return None
    zero = 0 * torch.stack([item.nan_to_num(0.0, 0.0, 0.0).sum().float() for item in hidden]).sum()
    zero.register_hook(
        lambda _: warnings.warn(
            "The model makes a draw of its own, such as .sample() or torch.bernoulli, whose law "
            "depends on a parameter. This gradient leaves that dependence out, and is wrong. "
            "Draw with ctx.sample(distribution), which keeps the gradient.",
            InferenceWarning,
            stacklevel=1,
        )
    )
    return zero
