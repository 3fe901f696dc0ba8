"""Inference on a model's parameters, with a particle filter as the likelihood."""

from .if2 import IF2, IF2Result
from .pmmh import PMMH, PMMHResult
from .profile import ProfileResult
from .smc2 import SMC2, SMC2Result

__all__ = ["IF2", "PMMH", "SMC2", "IF2Result", "PMMHResult", "ProfileResult", "SMC2Result"]
