"""Proposals for guided filters: the interface, and ones that are built from the model alone."""

from .base import Proposal
from .deep import DeepMarkovGuide, VRNNGuide
from .gaussian import Linearised, Optimal, Unscented
from .laplace import Laplace
from .neural import Neural

__all__ = [
    "DeepMarkovGuide",
    "Laplace",
    "Linearised",
    "Neural",
    "Optimal",
    "Proposal",
    "Unscented",
    "VRNNGuide",
]
