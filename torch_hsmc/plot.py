"""Pictures of results. Each function draws on ``ax``, or on new axes, and returns them.

``series`` picks one series of a batch, ``part`` one part of a dict state, and ``component`` one
component of a vector. Needs the ``plot`` extra.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .core.tree import Tree
from .data.panel import read_panel
from .data.tables import Data, as_tensor
from .filters.results import FilterResult, require_history
from .homotopy.filter import HomotopyFilter
from .homotopy.results import HomotopyResult
from .laws.parts import parts_of
from .multilevel import MultilevelResult
from .parameters import IF2Result, ProfileResult

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator
except ImportError:
    raise ImportError("torch_hsmc.plot needs matplotlib: install the plot extra.") from None

__all__ = [
    "bands",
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

Index = int | tuple[int, ...]


def bands(
    result: FilterResult | MultilevelResult,
    y: Data = None,
    ax: Axes | None = None,
    *,
    series: Index = (),
    part: str | None = None,
    component: Index = (),
) -> Axes:
    """The filtered mean over the data ``y`` ``(T,)``, with a band.

    The band runs between the outer ``quantiles`` if the run has them, else two standard deviations
    to each side.
    """
    if result.mean is None:
        raise ValueError("bands needs the filtered means. Run the filter without moments=False.")
    ax = _axes(ax)
    at: Any = (*_series(result, series), slice(None), *_tuple(component))
    mean = _curve(_part(result.mean, part)[at])
    quantiles = getattr(result, "quantiles", None)
    if quantiles is not None and len(_part(quantiles, part)) > 1:
        levels = _numpy(_part(quantiles, part)[(slice(None), *at)])
        low, high, label = levels.min(0), levels.max(0), "outer quantiles"
    else:
        reach = 2 * np.sqrt(_curve(_part(result.variance, part)[at]))
        low, high, label = mean - reach, mean + reach, "± 2 standard deviations"
    (line,) = ax.plot(mean, label="filtered mean")
    ax.fill_between(
        range(len(mean)), low, high, color=line.get_color(), alpha=0.2, lw=0, label=label
    )
    if y is not None:
        data = read_panel(y, None, None).arranged(scalar=True).y
        ax.plot(_curve(data), ".", color="0.2", markersize=4, label="data")
    ax.set(xlabel="step", ylabel=part or "state")
    ax.legend()
    return ax


def ess(result: FilterResult, ax: Axes | None = None, *, series: Index = ()) -> Axes:
    """The effective sample size at each step, out of N."""
    ax = _axes(ax)
    ax.plot(_curve(result.ess[_series(result, series)]))
    ax.set(xlabel="step", ylabel="effective sample size", ylim=(0, 1.05 * len(result.log_weights)))
    return ax


def weights(result: Any, ax: Axes | None = None, *, series: Index = ()) -> Axes:
    """How much of the final weight the heaviest particles hold. The diagonal is equal weights."""
    ax = _axes(ax)
    shares = np.sort(np.exp(_curve(result.log_weights[(slice(None), *_series(result, series))])))
    ax.plot(np.linspace(0, 1, len(shares) + 1), np.append(0, shares[::-1].cumsum()))
    ax.plot([0, 1], [0, 1], ":", color="0.5")
    ax.set(xlabel="share of particles, heaviest first", ylabel="share of weight")
    return ax


def genealogy(
    result: FilterResult,
    ax: Axes | None = None,
    *,
    series: Index = (),
    part: str | None = None,
    component: Index = (),
) -> Axes:
    """Every particle joined to its parent, with the ancestors of the last ones picked out."""
    ax, history = _axes(ax), require_history(result, "plot.genealogy")[0]
    at: Any = (slice(None), *_series(result, series), slice(None))
    values = _curve(_part(history.particles, part)[(*at, *_tuple(component))], dims=2)
    ancestors, alive = _numpy(history.ancestors[at]), np.arange(len(values))
    every, surviving = [], []
    for t in range(values.shape[1] - 1, 0, -1):
        links = [
            [(t - 1, values[a, t - 1]), (t, values[i, t])] for i, a in enumerate(ancestors[:, t])
        ]
        every += links
        surviving += [links[i] for i in alive]
        alive = np.unique(ancestors[alive, t])
    ax.add_collection(LineCollection(every, colors="0.8", linewidths=0.5, label="died out"))
    ax.add_collection(LineCollection(surviving, colors="C0", linewidths=1, label="survived"))
    ax.autoscale_view()
    ax.set(xlabel="step", ylabel=part or "state")
    ax.legend()
    return ax


def density(
    filter: HomotopyFilter,
    result: FilterResult,
    grid: Sequence[float] | Tensor,
    ax: Axes | None = None,
    *,
    series: Index = (),
) -> Axes:
    """The posterior density of a scalar state on ``grid``, over time, from a run with history."""
    ax, steps = _axes(ax), result.ess.shape[-1]
    at: Any = (slice(None), *_series(result, series))
    with torch.no_grad():
        columns = [_curve(filter.log_posterior(result, grid, t)[at].exp()) for t in range(steps)]
    points = _curve(as_tensor(grid, "grid"))
    mesh = ax.pcolormesh(np.arange(steps), points, np.stack(columns, 1), cmap="Blues", vmin=0)
    ax.figure.colorbar(mesh, ax=ax, label="posterior density")
    ax.set(xlabel="step", ylabel="state")
    return ax


def log_masses(result: HomotopyResult, ax: Axes | None = None, *, series: Index = ()) -> Axes:
    """The curve log Z(h), with a dot at each stage."""
    ax, at = _axes(ax), _series(result, series)
    h = _curve(result.h[at])
    ax.plot(h, _curve(result.log_masses[at]), ".-")
    ax.set(xlabel="h", ylabel="log Z(h)")
    _spread_small(h, ax.set_xscale)
    ax.set_xlim(0, 1)
    return ax


def schedule(source: Any, ax: Axes | None = None, *, series: Index = ()) -> Axes:
    """h against the stage, from a sampler's result or a fixed schedule."""
    ax = _axes(ax)
    h = _curve(source() if callable(source) else source.h[_series(source, series)])
    ax.plot(h, ".-")
    ax.set(xlabel="stage", ylabel="h")
    _spread_small(h, ax.set_yscale)
    ax.set_ylim(0, 1.05)
    return ax


def rates(result: MultilevelResult, ax: Axes | None = None, *, label: str = "") -> Axes:
    """The variance of one pair's increment at each level, with the fitted rate β in 2^(−βℓ)."""
    ax = _axes(ax)
    variances = _numpy(result.increment_variances).reshape(len(result.increments), -1).mean(1)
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


def traces(
    result: IF2Result, name: str | None = None, ax: Axes | None = None, *, component: Index = ()
) -> Axes:
    """Each start's path in the parameter ``name``, or by default its log-likelihood in each pass.

    Starts that ended below the rest are grey. For a prior that is no dict, ``name`` is ``""``.
    """
    ax = _axes(ax)
    if name is None:
        trace, best = result.trace_log_likelihood, result.best_log_likelihood
    elif name in parts_of(result.trace):
        trace, best = (
            parts_of(t)[name][..., *_tuple(component)] for t in (result.trace, result.best)
        )
    else:
        raise ValueError(f"name must be one of {list(parts_of(result.trace))}, not {name!r}.")
    paths, agrees = _curve(trace, dims=2), _numpy(result.agrees)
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
    ax, grid = _axes(ax), _numpy(result.grid)
    (values, curve), height = _numpy(result.curve), _numpy(result.log_likelihood)
    seen, reach = np.isfinite(height), 2 * _numpy(result.standard_error)
    ax.errorbar(grid[seen], height[seen], reach[seen], fmt=".", color="0.2", lw=0.8, label="runs")
    ax.plot(values, curve, label="smoothed")
    ax.axhline(curve.max() - result.cutoff, color="0.5", ls=":")
    label = f"{100 * result.level:g}% interval" + ("" if result.found.all() else ", off the grid")
    ends = _numpy(result.interval).clip(grid[0], grid[-1])
    ax.axvspan(*ends, color="C0", alpha=0.15, lw=0, label=label)
    _spread_decades(grid, ax.set_xscale)
    ax.set_ylim(bottom=max(ax.get_ylim()[0], curve.max() - 5 * result.cutoff))
    ax.set_ylim(top=height.max() + result.cutoff / 2)
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set(xlabel=result.name, ylabel="profile log-likelihood")
    ax.legend()
    return ax


def _spread_decades(values: np.ndarray, set_scale: Callable[[str], object]) -> None:
    if 0 < 30 * values.min() < values.max():
        set_scale("log")


def _axes(ax: Axes | None) -> Axes:
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _tuple(index: Index) -> tuple[int, ...]:
    return index if isinstance(index, tuple) else (index,)


def _series(result: Any, series: Index) -> tuple[int, ...]:
    batch = tuple(result.log_evidence.shape)
    if len(_tuple(series)) != len(batch):
        raise ValueError(f"The result has batch shape {batch}. Pick one series with series=.")
    return _tuple(series)


def _part(tree: Tree, part: str | None) -> Tensor:
    if isinstance(tree, dict) and part not in tree:
        raise ValueError(f"The state has the parts {list(tree)}. Pick one with part=.")
    return tree[part] if isinstance(tree, dict) else tree


def _numpy(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def _curve(values: Tensor, dims: int = 1) -> np.ndarray:
    if values.dim() != dims:
        raise ValueError(
            f"One curve is drawn at a time, and this has shape {tuple(values.shape)}. Pick one "
            "with component=, and pass y for that series and component alone."
        )
    return _numpy(values)


def _spread_small(h: np.ndarray, set_scale: Callable[..., object]) -> None:
    """Most stages of a hard problem lie near 0, where a linear axis would hide them."""
    first = h[h > 0].min()
    if first < 1e-2:
        set_scale("symlog", linthresh=10 ** np.floor(np.log10(first)), linscale=0.5)
