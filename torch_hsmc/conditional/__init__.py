"""Models that are linear and Gaussian given a latent process, and filters that exploit it."""

from .branching import FearnheadCliffordFilter, LookAheadFilter
from .filter import RaoBlackwellisedFilter
from .model import Affine, ConditionallyLinearGaussian
from .switching import SwitchingLinearGaussian

__all__ = [
    "Affine",
    "ConditionallyLinearGaussian",
    "FearnheadCliffordFilter",
    "LookAheadFilter",
    "RaoBlackwellisedFilter",
    "SwitchingLinearGaussian",
]
