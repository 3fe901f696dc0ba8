"""Pictures of results. Each function draws on ``ax``, or on new axes, and returns them.

``series`` picks one series of a batch, by its position or its name, ``part`` one part of a dict
state, and ``component`` one component of a vector. Time is shown by the dates of the data, if they
had any. Needs the ``plot`` extra.
"""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError:
    raise ImportError("torch_hsmc.plot needs matplotlib: install the plot extra.") from None

from .checks import check
from .estimates import bands, density
from .levels import rates
from .likelihoods import profile, traces
from .particles import ess, genealogy, weights
from .tempering import log_masses, schedule

__all__ = [
    "bands",
    "check",
    "density",
    "ess",
    "genealogy",
    "log_masses",
    "profile",
    "rates",
    "schedule",
    "traces",
    "weights",
]
