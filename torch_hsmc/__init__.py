"""Differentiable particle filters, homotopy evidence and multilevel filtering in PyTorch."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import (
    conditional,
    distributed,
    distributions,
    gradients,
    models,
    moves,
    multilevel,
    parameters,
    proposals,
    resampling,
    schedules,
)
from .checking import CheckResult, check_fit
from .core.faults import InferenceWarning, NumericalError
from .core.population import Population
from .data.context import Context
from .data.covariates import Covariates
from .export import to_arviz
from .filters.base import Filter, Mutation
from .filters.particle import ParticleFilter
from .filters.results import FilterResult, Forecast
from .filters.sizing import suggest_particles
from .filters.state import FilterState
from .homotopy.filter import HomotopyFilter
from .homotopy.path import TemperedPath
from .homotopy.rejection import RejectionResult, rejection_sample
from .homotopy.results import HomotopyResult, Plan
from .homotopy.sampler import HomotopySampler
from .importance import WeightedDraws, importance_sample
from .models.base import StateSpaceModel
from .models.simulator import SimulatorModel
from .models.step import Step
from .multilevel import DiffusionModel, MultilevelFilter
from .smoothing import smooth
from .tabulation import to_pandas

# isort: split
from .ensemble import EnsembleKalmanFilter  # It is written against the names above.

if TYPE_CHECKING:
    from . import plot as plot
    from . import training

__version__ = "0.2.0"

# plot is public too, but needs an extra, which ``import *`` must not.
__all__ = [
    "CheckResult",
    "Context",
    "Covariates",
    "DiffusionModel",
    "EnsembleKalmanFilter",
    "Filter",
    "FilterResult",
    "FilterState",
    "Forecast",
    "HomotopyFilter",
    "HomotopyResult",
    "HomotopySampler",
    "InferenceWarning",
    "MultilevelFilter",
    "Mutation",
    "NumericalError",
    "ParticleFilter",
    "Plan",
    "Population",
    "RejectionResult",
    "SimulatorModel",
    "StateSpaceModel",
    "Step",
    "TemperedPath",
    "WeightedDraws",
    "check_fit",
    "conditional",
    "distributed",
    "distributions",
    "gradients",
    "importance_sample",
    "models",
    "moves",
    "multilevel",
    "parameters",
    "proposals",
    "rejection_sample",
    "resampling",
    "schedules",
    "smooth",
    "suggest_particles",
    "to_arviz",
    "to_pandas",
    "training",
]


def __getattr__(name: str) -> ModuleType:
    # Lightning and matplotlib take seconds to import, so they wait until they are used.
    if name in ("plot", "training"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
