"""The picture of how quickly a multilevel filter's increments shrink."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..data.tables import as_numpy
from ..multilevel import MultilevelResult
from .choosing import require
from .drawing import axes_or_new


def rates(result: MultilevelResult, ax: Axes | None = None, *, label: str = "") -> Axes:
    """The variance of one pair's increment at each level, with the fitted rate β in 2^(−βℓ)."""
    require(result, MultilevelResult, "rates", "a MultilevelFilter")
    if result.mean is None:
        raise ValueError("rates needs the filtered means. Run the filter without moments=False.")
    ax = axes_or_new(ax)
    variances = as_numpy(result.increment_variances).reshape(len(result.increments), -1).mean(1)
    sizes = np.array([len(level.log_weights) for level in result.state.levels])
    if len(sizes) < 3:
        raise ValueError(
            "A rate needs two or more coupled levels. Give num_particles more entries."
        )
    levels, scaled = np.arange(1, len(sizes)), (sizes * variances)[1:]
    rate = -np.polyfit(levels, np.log2(scaled), 1)[0]
    ax.semilogy(levels, scaled, "o-", label=f"{label} β = {rate:.2f}".strip())
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="level", ylabel="N × variance of the increment")
    ax.legend()
    return ax
