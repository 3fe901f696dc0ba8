"""Proposals for guided filters: the interface, and ones that are built from the model alone."""

from .base import Proposal
from .deep import DeepMarkovGuide, VRNNGuide
from .gaussian import Linearised, Optimal, Unscented
from .laplace import Laplace
from .neural import Neural
from .twisting.amortised import Twisted
from .twisting.controlled import Controlled

__all__ = [
    "Controlled",
    "DeepMarkovGuide",
    "Laplace",
    "Linearised",
    "Neural",
    "Optimal",
    "Proposal",
    "Twisted",
    "Unscented",
    "VRNNGuide",
]
