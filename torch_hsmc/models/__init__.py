"""Ready-made models."""

from .classic import NonlinearGrowth, StochasticVolatility
from .deep import VRNN, DeepMarkov
from .linear_gaussian import KalmanResult, LinearGaussian

__all__ = [
    "VRNN",
    "DeepMarkov",
    "KalmanResult",
    "LinearGaussian",
    "NonlinearGrowth",
    "StochasticVolatility",
]
