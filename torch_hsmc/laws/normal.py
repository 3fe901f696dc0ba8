"""The normal distribution in few operations, since most models spend their time on it."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import pyro.distributions
import torch
from pyro.distributions.distribution import COERCIONS
from torch import Tensor

from ..core.constants import constant

_PYRO_NORMAL = pyro.distributions.Normal
_EXACT_TYPES = (torch.distributions.Normal, _PYRO_NORMAL)
_LOG_PEAK = -math.log(2 * math.pi) / 2
_HASHING_DEVICES = ("cpu",)


def is_normal(distribution: Any) -> bool:
    """Whether this is a plain ``Normal``. A subclass may mean something else by its methods."""
    return type(distribution) in _EXACT_TYPES


@contextlib.contextmanager
def building_quickly() -> Iterator[None]:
    """Within this, Pyro's ``Normal(tensor, 0.3)`` skips torch's general broadcasting.

    That is a large part of a small eager step, and copies the number to an accelerator.
    """
    if torch.compiler.is_compiling() or COERCIONS:
        yield
        return
    COERCIONS.append(_with_a_number)
    try:
        yield
    finally:
        COERCIONS.remove(_with_a_number)


def _with_a_number(kind: type, given: tuple[Any, ...], named: dict[str, Any]) -> Any:
    """Pyro asks this before it builds any distribution, and builds it itself on ``None``."""
    if torch.compiler.is_compiling() or kind is not _PYRO_NORMAL or named or len(given) != 2:
        return None
    loc, scale = given
    number, tensor = (scale, loc) if type(loc) is Tensor else (loc, scale)
    if type(tensor) is not Tensor or type(number) not in (float, int):
        return None
    # Made anew each time, since the model may change it in place.
    filled = torch.scalar_tensor(number, dtype=tensor.dtype, device=tensor.device).expand_as(tensor)
    normal: Any = object.__new__(_PYRO_NORMAL)
    normal.loc, normal.scale = (loc, filled) if tensor is loc else (filled, scale)
    torch.distributions.Distribution.__init__(normal, tensor.shape)
    return normal


def log_prob(normal: Any, value: Tensor) -> Tensor:
    """``normal.log_prob(value)``."""
    z = (value - normal.loc) / normal.scale
    log_peak = constant(z, torch.full, (), _LOG_PEAK) - normal.scale.log()
    return torch.addcmul(log_peak, z, z, value=-0.5)


def rsample(normal: Any, shape: tuple[int, ...]) -> Tensor:
    """A reparameterised draw of ``shape``, to which the parameters broadcast.

    A negative scale gives NaN.
    """
    scale = normal.scale.masked_fill(normal.scale < 0, math.nan)
    return torch.addcmul(normal.loc, scale, noise(shape, normal.loc))


def noise(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Standard normal draws, which follow ``torch.manual_seed``."""
    compiling = torch.compiler.is_compiling() and like.device.type in _HASHING_DEVICES
    if compiling and like.dtype == torch.float32:
        return hashed_noise(shape, torch.randint(2**62, (), device=like.device))
    return torch.randn(shape, dtype=like.dtype, device=like.device)


def hashed_noise(shape: tuple[int, ...], seed: Tensor) -> Tensor:
    """Normal draws as a function of their index, which a compiler can fuse and share among threads.

    torch's CPU generator makes one number at a time on one thread, and would take a third of a
    compiled step. This is SplitMix64 (Steele, Lea and Flood, 2014), then the Box–Muller transform.
    """

    def mixed(bits: Tensor, shift: int) -> Tensor:
        return bits ^ ((bits >> shift) & (2 ** (64 - shift) - 1))

    size = math.prod(shape)
    counter = seed + torch.arange((size + 1) // 2, device=seed.device)
    bits = mixed(counter * (0x9E3779B97F4A7C15 - 2**64), 30) * (0xBF58476D1CE4E5B9 - 2**64)
    bits = mixed(mixed(bits, 27) * (0x94D049BB133111EB - 2**64), 31)
    high, low = (((bits >> shift) & (2**31 - 1)).int().float() for shift in (32, 0))
    radius = (-2 * ((high + 0.5) / 2**31).log()).sqrt()
    angle = low * (2 * math.pi / 2**31)
    return torch.cat([radius * angle.cos(), radius * angle.sin()])[:size].reshape(shape)
