"""Pictures of a sampler's way from its base to its target."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..homotopy.results import HomotopyResult
from .choosing import Index, curve, require, series_in
from .drawing import axes_or_new


def log_masses(result: HomotopyResult, ax: Axes | None = None, *, series: Index = ()) -> Axes:
    """The curve log Z(h), with a dot at each stage."""
    require(result, HomotopyResult, "log_masses", "a HomotopySampler")
    ax, at = axes_or_new(ax), series_in(result, series)
    h = curve(result.h[at])
    ax.plot(h, curve(result.log_masses[at]), ".-")
    ax.set(xlabel="h", ylabel="log Z(h)")
    _spread_small(h, ax.set_xscale)
    ax.set_xlim(0, 1)
    return ax


def schedule(source: Any, ax: Axes | None = None, *, series: Index = ()) -> Axes:
    """h against the stage, from a sampler's result or a fixed schedule."""
    if not callable(source):
        require(source, HomotopyResult, "schedule", "a HomotopySampler, or a fixed schedule")
    ax = axes_or_new(ax)
    h = curve(source() if callable(source) else source.h[series_in(source, series)])
    ax.plot(h, ".-")
    ax.set(xlabel="stage", ylabel="h")
    _spread_small(h, ax.set_yscale)
    ax.set_ylim(0, 1.05)
    return ax


def _spread_small(h: np.ndarray, set_scale: Callable[..., object]) -> None:
    """Most stages of a hard problem lie near 0, where a linear axis would hide them."""
    first = h[h > 0].min()
    if first < 1e-2:
        set_scale("symlog", linthresh=10 ** np.floor(np.log10(first)), linscale=0.5)
