"""Choosing the finest level and each level's particles for a root-mean-square error ε.

Half of ε² goes to the squared bias, which sets L, and half to the variance, for which
N_ℓ ∝ √(V_ℓ / C_ℓ) costs least. Reference: Giles (2015), *Multilevel Monte Carlo methods*.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import arguments
from .results import differences
from .solver import as_level

MAX_LEVEL = 12
MAX_MEMORY = 2**32

PILOT_RUNS, PILOT_PARTICLES = 32, 128

_LEAST_PARTICLES = 32  # With fewer, a filter's own bias of order 1/N would count.
_FIRST_PILOTS = 3  # Levels above the coarsest that are tried before the bias is judged.
# Weighing and resampling a particle, or a pair, takes about as long as this many substeps.
_OVERHEAD = {False: 16, True: 64}
# A step's peak, in bytes for each pair: indices and float64 sums, and copies of the state.
_FIXED_BYTES, _STATE_COPIES = 200, 24

Ladder = list[tuple[float, int]]
"""Each level's variance and cost for one particle or pair."""


class Limits(NamedTuple):
    """What a request may need, for a number of ``series`` whose state takes ``state_bytes``."""

    max_level: int
    max_memory: float
    series: int = 1
    state_bytes: int = 4

    def check_level(self, error: float, level: int) -> None:
        if level > as_level("max_level", self.max_level):
            raise ValueError(
                f"error={error:g} needs level {level}, and max_level is {self.max_level}. Ask for "
                "a larger error or raise max_level; if long substeps are unstable, raise coarsest."
            )

    def check_memory(self, error: float, sizes: Sequence[int]) -> None:
        each = _FIXED_BYTES + _STATE_COPIES * self.state_bytes
        needed = sum(sizes) * self.series * each
        if needed > arguments.positive("max_memory", self.max_memory):
            raise ValueError(
                f"error={error:g} needs {sum(sizes):,} particles for each of {self.series} series, "
                f"about {needed:.3g} bytes, and max_memory is {self.max_memory:.3g}. Ask for a "
                "larger error, filter fewer series at once, or raise max_memory."
            )


def substeps(level: int, paired: bool) -> int:
    """The substeps of one particle, or one pair, over one interval."""
    return 2**level + (2**level // 2 if paired else 0)


def allocate(
    error: float,
    rate: float = 1.0,
    *,
    variance: float = 1.0,
    bias: float = 1.0,
    max_level: int = MAX_LEVEL,
    max_memory: float = MAX_MEMORY,
) -> list[int]:
    """The textbook N₀ … N_L for an ``error``, from the rates alone.

    Level ℓ is taken to have bias ``bias``·2^−ℓ, variance ``variance``·2^(−rate·ℓ) / N_ℓ and
    cost 2^ℓ·N_ℓ. With maximal coupling ``rate`` is 1 for a constant diffusion and 0.5 otherwise;
    sorted coupling doubles it. ``max_memory`` is in bytes, for one series of a scalar state.

    Example:
        >>> hsmc.multilevel.allocate(0.1)
        [1000, 500, 250, 125, 63]
    """
    error, rate = arguments.positive("error", error), arguments.positive("rate", rate)
    variance, limits = arguments.positive("variance", variance), Limits(max_level, max_memory)
    finest = _finest(arguments.positive("bias", bias), error)
    limits.check_level(error, finest)
    ladder = [(variance * 2 ** (-rate * level), 2**level) for level in range(finest + 1)]
    sizes = _sizes(error, ladder, 2)
    limits.check_memory(error, sizes)
    return sizes


def plan(
    error: float, pilot: Callable[[int], Tensor], coarsest: int | None, limits: Limits
) -> tuple[int, list[int]]:
    """The coarsest level and N₀ … N_L, for the worst of K quantities, averaged over time.

    Args:
        pilot: From a level's index to its estimates ``(members, PILOT_RUNS, T, K)`` in independent
            runs of ``PILOT_PARTICLES`` particles, NaN on padding.
        coarsest: The level of index 0, or ``None`` to count from 0 and drop those that do not pay.
    """
    first = coarsest or 0
    limits.check_level(error, first)
    squares, spreads, alone = list[Tensor](), list[Tensor](), list[float]()
    while True:
        members = pilot(len(spreads)).double()
        increments = differences([members])[0]
        squares.append(increments.mean(0).square().nanmean(0))
        spreads.append(increments.var(0).nanmean(0))
        alone.append(PILOT_PARTICLES * members[0].var(0).nanmean(0).max().item())
        if len(spreads) <= _FIRST_PILOTS:
            continue
        bias = _bias(torch.stack(squares), torch.stack(spreads) / PILOT_RUNS)
        paired = [PILOT_PARTICLES * spread.max().item() for spread in spreads]
        if not math.isfinite(bias + sum(paired)):
            raise ValueError("The pilot run is not finite. Check the model, or raise coarsest.")
        finest = _finest(bias, error)
        limits.check_level(error, first + finest)
        known = min(finest + 1, len(paired))
        ladders = {
            first + skip: _ladder(first + skip, [alone[skip], *paired[skip + 1 : known]])
            for skip in range(known if coarsest is None else 1)
        }
        level = min(ladders, key=lambda level: _effort(ladders[level]))
        sizes = _sizes(error, ladders[level], _LEAST_PARTICLES)
        # Finer levels add few particles, so a refusal need not wait for their pilots.
        limits.check_memory(error, sizes)
        if known > finest:
            return level, sizes


def _ladder(coarsest: int, variances: list[float]) -> Ladder:
    return [(v, substeps(coarsest + i, i > 0) + _OVERHEAD[i > 0]) for i, v in enumerate(variances)]


def _bias(squares: Tensor, noise: Tensor) -> float:
    """c in the bias c·2^−ℓ, from the increments' squared means and their noise, ``(levels, K)``.

    At weak order 1, what lies beyond a level sums to that level's own increment. Each level thus
    bounds c from above, the fine ones loosely, as they drown in noise. The tightest bound is used
    unless one of the last two levels clearly exceeds it.
    """
    scale = 4.0 ** torch.arange(len(squares), device=squares.device).unsqueeze(-1)
    upper = (scale * (squares + noise))[1:].amin(0)
    lower = (scale * (squares - 9 * noise))[-2:].amax(0)
    return torch.maximum(upper, lower).max().sqrt().item()


def _finest(bias: float, error: float) -> int:
    return max(0, math.ceil(math.log2(bias * math.sqrt(2)) - math.log2(error))) if bias else 0


def _effort(ladder: Ladder) -> float:
    """Σ √(V·C): the least cost of a given variance is proportional to its square."""
    return sum(math.sqrt(variance * cost) for variance, cost in ladder)


def _sizes(error: float, ladder: Ladder, least: int) -> list[int]:
    scale = 2 * _effort(ladder) / error / error
    return [max(least, math.ceil(min(scale * math.sqrt(v / c), 1e30) - 1e-9)) for v, c in ladder]
