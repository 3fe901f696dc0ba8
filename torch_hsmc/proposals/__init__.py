"""Proposals for guided filters: the interface, and ones that are built from the model alone."""

from .base import Proposal
from .neural import Neural

__all__ = ["Neural", "Proposal"]
