"""Filtering diffusions on several time grids at once."""

from .allocation import allocate
from .classic import GeometricBrownianMotion, Langevin, NonlinearDiffusion, OrnsteinUhlenbeck
from .coupling import maximal_coupling, sorted_coupling
from .filter import MultilevelFilter
from .model import DiffusionModel
from .results import MultilevelForecast, MultilevelResult, MultilevelState

__all__ = [
    "DiffusionModel",
    "GeometricBrownianMotion",
    "Langevin",
    "MultilevelFilter",
    "MultilevelForecast",
    "MultilevelResult",
    "MultilevelState",
    "NonlinearDiffusion",
    "OrnsteinUhlenbeck",
    "allocate",
    "maximal_coupling",
    "sorted_coupling",
]
