"""MCMC moves, for ``move=``. They work in unconstrained space, and tune themselves.

``move=`` also takes a name (``"auto"``, ``"random-walk"``, ``"mala"``, ``"hmc"``,
``"independent"``, ``"discrete"``), a list to apply in turn, your own :class:`Move`, or a
``kernel(state, log_density) -> state``, which must keep the density that it is given.
``Regularised``, ``LiuWest`` and ``ArtificialNoise`` add noise instead, in a ``ParticleFilter``.
"""

from .auto import Auto
from .base import Move
from .chains import Chains
from .hamiltonian import HMC, MALA, Unadjusted
from .metropolis import Discrete, Independent, RandomWalk
from .perturbations import ArtificialNoise, LiuWest, Regularised

__all__ = [
    "HMC",
    "MALA",
    "ArtificialNoise",
    "Auto",
    "Chains",
    "Discrete",
    "Independent",
    "LiuWest",
    "Move",
    "RandomWalk",
    "Regularised",
    "Unadjusted",
]
