"""Pictures of a search for the maximum of a likelihood."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from ..data.tables import as_numpy
from ..laws.parts import parts_of
from ..parameters import IF2Result, ProfileResult
from .choosing import Index, require, variable
from .drawing import axes_or_new


def traces(
    result: IF2Result, name: str | None = None, ax: Axes | None = None, *, component: Index = ()
) -> Axes:
    """Each start's path in the parameter ``name``, or by default its log-likelihood in each pass.

    Starts that ended below the rest are grey. For a prior that is no dict, ``name`` is ``""``.
    """
    require(result, IF2Result, "traces", "IF2, or plot posterior draws through to_arviz")
    if name is None:
        trace, best = result.trace_log_likelihood, result.best_log_likelihood
    elif name in parts_of(result.trace):
        trace = variable(parts_of(result.trace), 2, name, component)[0]
        best = variable(parts_of(result.best), 0, name, component)[0]
    else:
        raise ValueError(f"name must be one of {list(parts_of(result.trace))}, not {name!r}.")
    ax, paths, agrees = axes_or_new(ax), as_numpy(trace), as_numpy(result.agrees)
    passes = np.arange(1, len(paths) + 1)
    for chosen, colour, label in ((~agrees, "0.7", "ended lower"), (agrees, "C0", "starts")):
        for line in (
            ax.plot(passes, paths[:, chosen], color=colour, lw=1)[:1] if chosen.any() else ()
        ):
            line.set_label(label)
    ax.axhline(float(best), color="0.2", ls=":", label="best")
    if name is None:
        # The first passes can lie thousands of nats down.
        late = paths[len(paths) // 4 :, agrees]
        shown = np.append(late[np.isfinite(late)], float(best))
        ax.set_ylim(shown.min() - np.ptp(shown) - 1, shown.max() + np.ptp(shown) / 5 + 1)
    else:
        _spread_decades(paths, ax.set_yscale)
    ax.set(xlabel="pass", ylabel="log-likelihood, perturbed" if name is None else name or "θ")
    ax.legend()
    return ax


def profile(result: ProfileResult, ax: Axes | None = None) -> Axes:
    """A profile likelihood, with two standard errors, its smoothed curve and the interval."""
    require(result, ProfileResult, "profile", "IF2.profile")
    ax, grid = axes_or_new(ax), as_numpy(result.grid)
    (values, curve), height = as_numpy(result.curve), as_numpy(result.log_likelihood)
    seen, reach = np.isfinite(height), 2 * as_numpy(result.standard_error)
    ax.errorbar(grid[seen], height[seen], reach[seen], fmt=".", color="0.2", lw=0.8, label="runs")
    ax.plot(values, curve, label="smoothed")
    ax.axhline(curve.max() - result.cutoff, color="0.5", ls=":")
    label = f"{100 * result.level:g}% interval" + ("" if result.found.all() else ", off the grid")
    ends = as_numpy(result.interval).clip(grid[0], grid[-1])
    ax.axvspan(*ends, color="C0", alpha=0.15, lw=0, label=label)
    _spread_decades(grid, ax.set_xscale)
    bottom = max(ax.get_ylim()[0], curve.max() - 5 * result.cutoff)
    top = max(curve.max(), (height + reach.clip(max=result.cutoff))[seen].max())
    # The legend gets a strip of its own, since the curve and the interval may fill all the rest.
    ax.set_ylim(bottom, top + (top - bottom) / 4)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel=result.name, ylabel="profile log-likelihood")
    ax.legend(loc="upper center", ncols=3, fontsize="small", handlelength=1.2, columnspacing=1)
    return ax


def _spread_decades(values: np.ndarray, set_scale: Callable[[str], object]) -> None:
    if 0 < 30 * values.min() < values.max():
        set_scale("log")
