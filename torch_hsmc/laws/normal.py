"""The normal distribution in few operations, since most models spend their time on it."""

import math

import pyro.distributions
import torch
from torch import Tensor
from torch.distributions import Distribution

_EXACT_TYPES = (torch.distributions.Normal, pyro.distributions.Normal)
_LOG_PEAK = -math.log(2 * math.pi) / 2
_LEAST_LOG = -1e4  # Below the log of any positive float.
_HASHING_DEVICES = ("cpu",)


def is_normal(distribution: object) -> bool:
    """Whether this is a plain ``Normal``. A subclass may mean something else by its methods."""
    return type(distribution) in _EXACT_TYPES


def log_prob(normal: Distribution, value: Tensor, rules_out: bool = False) -> Tensor:
    """``normal.log_prob(value)``. With ``rules_out``, a scale of 0 gives −inf off the mean."""
    z = (value - normal.mean) / normal.stddev
    log_scale = normal.stddev.log().clamp_min(_LEAST_LOG) if rules_out else normal.stddev.log()
    return torch.addcmul(_LOG_PEAK - log_scale, z, z, value=-0.5)


def rsample(normal: Distribution, shape: tuple[int, ...]) -> Tensor:
    """A reparameterised draw of ``shape``, to which the parameters broadcast.

    A negative scale gives NaN.
    """
    scale = normal.stddev
    if not scale.requires_grad and scale.numel() and not any(scale.stride()):
        scale = scale[
            (0,) * scale.dim()
        ]  # One number, which need not be checked for each particle.
    scale = scale.masked_fill(scale < 0, math.nan)
    return torch.addcmul(normal.mean, scale, noise(shape, normal.mean))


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
