"""Ready-made models."""

from .classic import NonlinearGrowth, StochasticVolatility
from .deep import VRNN, DeepMarkov
from .linear_gaussian import LinearGaussian

__all__ = ["VRNN", "DeepMarkov", "LinearGaussian", "NonlinearGrowth", "StochasticVolatility"]
