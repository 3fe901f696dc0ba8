"""Differentiable particle filters, homotopy evidence and multilevel filtering in PyTorch."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import gradients, models, multilevel, proposals, resampling
from .core.faults import InferenceWarning, NumericalError
from .core.population import Population
from .filters.particle import ParticleFilter
from .filters.results import FilterResult
from .filters.state import FilterState
from .importance import importance_sample
from .models.base import StateSpaceModel
from .models.context import Context
from .multilevel import DiffusionModel, MultilevelFilter

if TYPE_CHECKING:
    from . import training

__version__ = "0.1.0"

__all__ = [
    "Context",
    "DiffusionModel",
    "FilterResult",
    "FilterState",
    "InferenceWarning",
    "MultilevelFilter",
    "NumericalError",
    "ParticleFilter",
    "Population",
    "StateSpaceModel",
    "gradients",
    "importance_sample",
    "models",
    "multilevel",
    "proposals",
    "resampling",
    "training",
]


def __getattr__(name: str) -> ModuleType:
    # Lightning and matplotlib take seconds to import, so they wait until they are used.
    if name in ("training",):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
