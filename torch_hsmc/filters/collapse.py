"""Telling when a run has collapsed. Nothing here is computed until it is asked for."""

import math
import warnings

import torch
from torch import Tensor

from ..core.faults import InferenceWarning, of_series
from ..core.tree import Tree, leaves
from ..data.layout import Layout
from ..laws.coordinates import is_continuous
from ..laws.parts import WHOLE, is_deterministic, parts_of

MORE_GUIDANCE = "Try more particles, a proposal that sees y, or HomotopyFilter."
_MORE_NOISE = "Try more particles or move=moves.LiuWest(); for a constant, parameters.SMC2."

# A cloud is judged against its own size too, since a few particles are a choice in training.
_LEAST_SHARE, _FEW_VALUES = 1 / 16, 10
_LEAST_WORTH, _MOST_UNSEEN = 12, 100.0
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_MIXERS = (-0x40A7B892E31B1A47, -0x6B2FB644ECCEEE15)  # SplitMix64's, as signed integers.


def count_distinct(particles: Tree, log_weights: Tensor) -> Tensor:
    """How many different particles have any weight, ``(*batch)``, by a 64-bit hash of each."""
    columns = [_bits(leaf).reshape(*log_weights.shape, -1) for leaf in leaves(particles)]
    words = torch.cat(columns, -1)
    keys = _mixed(words + _mixed(torch.arange(1, words.shape[-1] + 1, device=words.device))).sum(-1)
    heaviest = keys.gather(0, log_weights.argmax(0, keepdim=True))
    ordered = torch.where(log_weights > -math.inf, keys, heaviest).sort(0).values
    return 1 + (ordered[1:] != ordered[:-1]).sum(0)


def lost_weight(log_evidence: Tensor, remedy: str = MORE_GUIDANCE) -> str | None:
    """A line on the series in which no particle could explain an observation."""
    if (place := _first(log_evidence.isneginf())) is None:
        return None
    return f"every particle{place[1]} lost all its weight. {remedy}"


def lost_values(
    particles: Tree, log_weights: Tensor, layout: Layout | None, remedy: str
) -> str | None:
    """A line on a part of the state that began continuous, and is now copies of a few values.

    ``remedy`` is for a part that has noise.
    """
    if layout is None or layout.absorbs:  # An update may set a part to what was observed.
        return None
    size = len(log_weights)
    for name, later in layout.transition.items():
        if not is_continuous(layout.initial[name]):
            continue
        if not (is_continuous(later) or is_deterministic(later)):
            continue
        leaf = parts_of(particles)[name]
        count = count_distinct(leaf, log_weights)
        # A part that is zero throughout has been reset, or has died out.
        alive = (leaf != 0).reshape(*log_weights.shape, -1).any(-1).any(0)
        if place := _first(alive & (count < min(_FEW_VALUES, _LEAST_SHARE * size))):
            what = "the state" if name == WHOLE else f"the part {name!r}"
            return (
                f"{what}{place[1]} has {count[place[0]]} distinct value(s) among {size} particles. "
                + (_MORE_NOISE if is_deterministic(later) else remedy)
            )
    return None


def lost_size(ess: Tensor, size: int, stop: int, remedy: str) -> str | None:
    """A line on a step whose ``ess`` ``(*batch, T)`` fell to a particle or two of ``size``.

    ``stop`` is the index of the step after the last.
    """
    least, step = ess.detach().min(-1)
    if (place := _first(least < min(math.log10(size), _LEAST_SHARE * size))) is None:
        return None
    at, series = place
    when = stop - ess.shape[-1] + int(step[at])
    return f"the ESS{series} fell to {least[at]:.2g} of {size} at step {when}. {remedy}"


def lost_scale(unseen_variance: Tensor, remedy: str = MORE_GUIDANCE) -> str | None:
    """A line on a series whose weights were too uneven for their spread to be measured."""
    if (place := _first(unseen_variance > _MOST_UNSEEN)) is None:
        return None
    return f"one particle{place[1]} took all the weight, by a wide margin. {remedy}"


def lost_families(mean_error: Tree, variance: Tree, batch_dims: int) -> str | None:
    """A line on a series whose means were, on average over time, worth only a few draws."""
    for error, spread in zip(leaves(mean_error), leaves(variance), strict=True):
        shares = torch.where(spread > 0, error.square() / spread.detach(), 0.0).clamp(max=1)
        share = shares.mean(batch_dims).reshape(*shares.shape[:batch_dims], -1).amax(-1)
        if place := _first(share * _LEAST_WORTH > 1):
            return (
                f"the cloud{place[1]} was worth at most {1 / share[place[0]]:.2g} independent "
                "draws. Try more particles, or resample less often."
            )
    return None


def warn_of_doubt(doubt: str | None) -> None:
    """Warn the caller of a filter's ``forward`` of any ``doubt`` about its errors."""
    if doubt is not None:
        message = f"The errors may be far too small, since the run has collapsed: {doubt}"
        warnings.warn(message, InferenceWarning, stacklevel=5)


def _first(flags: Tensor) -> tuple[tuple[int, ...], str] | None:
    """The index of the first series that is flagged, and words that name it."""
    if flags.is_meta or not flags.any():
        return None
    first, *others = flags.nonzero().tolist()
    return tuple(first), of_series(first) + (f" (and of {len(others)} more)" if others else "")


def _bits(leaf: Tensor) -> Tensor:
    if not leaf.is_floating_point():
        return leaf.long()
    return (leaf.detach() + 0.0).view(_INTEGERS[leaf.dtype.itemsize]).long()  # −0 becomes 0.


def _mixed(words: Tensor) -> Tensor:
    for factor in _MIXERS:
        words = (words ^ ((words >> 31) & (2**33 - 1))) * factor
    return words ^ ((words >> 31) & (2**33 - 1))
