"""Bayesian inference on a model's parameters, with a particle filter as the likelihood."""

from .pmmh import PMMH, PMMHResult
from .smc2 import SMC2, SMC2Result

__all__ = ["PMMH", "SMC2", "PMMHResult", "SMC2Result"]
