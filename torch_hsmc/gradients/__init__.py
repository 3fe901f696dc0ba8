"""Gradient estimators, for ``gradient=``. Each has a name, and a class that takes its settings.

Your own is a subclass of :class:`Estimator`, or any
``function(population, resampler) -> (population, ancestors)`` whose new weights sum to 1 on
average.
"""

from ..core import arguments
from .base import Custom, Estimator
from .continuous import Kernel, OptimalTransport
from .copying import Discounted, Pathwise, Soft, StopGradient
from .marginal import Marginal
from .paris import Paris

__all__ = [
    "Discounted",
    "Estimator",
    "Kernel",
    "Marginal",
    "OptimalTransport",
    "Paris",
    "Pathwise",
    "Soft",
    "StopGradient",
]

ESTIMATORS: dict[str, Estimator] = {
    "pathwise": Pathwise(),
    "stop-gradient": StopGradient(),
    "marginal": Marginal(),
    "paris": Paris(),
    "soft": Soft(),
    "optimal-transport": OptimalTransport(),
    "kernel": Kernel(),
    "discounted": Discounted(),
}


def as_estimator(choice: object) -> Estimator:
    """The estimator that ``gradient=choice`` stands for."""
    if not isinstance(choice, Estimator):
        choice = arguments.choose("gradient", choice, ESTIMATORS)
    return choice if isinstance(choice, Estimator) else Custom(choice)
