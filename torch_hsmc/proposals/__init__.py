"""Proposals for guided filters: the interface, and ones that are built from the model alone."""

from .base import Proposal
from .deep import DeepMarkovGuide, VRNNGuide
from .neural import Neural

__all__ = ["DeepMarkovGuide", "Neural", "Proposal", "VRNNGuide"]
