"""Models that are linear and Gaussian given a latent process, and filters that exploit it."""

from .branching import FearnheadCliffordFilter, LookaheadFilter
from .filter import RaoBlackwellisedFilter
from .model import Affine, ConditionallyLinearGaussian
from .switching import SwitchingLinearGaussian

__all__ = [
    "Affine",
    "ConditionallyLinearGaussian",
    "FearnheadCliffordFilter",
    "LookaheadFilter",
    "RaoBlackwellisedFilter",
    "SwitchingLinearGaussian",
]
