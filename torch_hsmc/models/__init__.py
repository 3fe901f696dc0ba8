"""Ready-made models."""

from .classic import NonlinearGrowth, StochasticVolatility
from .linear_gaussian import LinearGaussian

__all__ = ["LinearGaussian", "NonlinearGrowth", "StochasticVolatility"]
