"""Results as pandas tables, with the user's dates and names."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .checking import CheckResult
from .core import arguments, weights
from .core.tree import Tree, leaves, tree_map
from .data.labels import Labels, Timeline, labels_of
from .filters.results import FilterResult, Forecast
from .laws.parts import WHOLE
from .models.linear_gaussian import KalmanResult
from .multilevel.results import MultilevelForecast, MultilevelResult

if TYPE_CHECKING:
    import pandas

Run: TypeAlias = FilterResult | KalmanResult | MultilevelResult
Future: TypeAlias = Forecast | MultilevelForecast
Names: TypeAlias = Sequence[Hashable] | Mapping[str, Sequence[Hashable]] | None


class _Content(NamedTuple):
    """What a table holds. Every leaf is ``(*batch, T, ...)``.

    Attributes:
        shape: ``(*batch, T)``.
        statistics: Trees that have the structure of the state, or of an observation.
        others: The rest, whose components are numbered.
        stem: What to call a vector that has no name.
        first: The number of the first step.
    """

    shape: tuple[int, ...]
    statistics: list[tuple[str, Tree]]
    others: list[tuple[str, Tree]]
    labels: Labels
    stem: str = "x"
    first: int = 0


def to_pandas(
    result: Run | CheckResult | Future | Tensor | dict[str, Tensor],
    *,
    like: Run | None = None,
    index: Sequence[Hashable] | None = None,
    names: Names = None,
    quantiles: Sequence[float] | None = None,
) -> "pandas.DataFrame":
    """A ``DataFrame`` with a row for each step, under the dates of the data. Needs pandas.

    The columns are ``mean``, ``std``, quantiles such as ``5%``, and whatever else the run gave
    for each step. A dict or a vector state adds a second level, so ``table["mean"]`` has a column
    for each part and component. A batch adds outer levels to the rows, so ``table.loc[name]`` is
    one series. A short series has no rows past its end.

    Args:
        result: That of a filter, of ``kalman`` or of :func:`check_fit`, a forecast, or the
            trajectories from :func:`smooth`.
        like: The run that the trajectories or the forecast came from, for its dates and names.
        index: A label for each step, in place of the data's. A forecast's dates go here.
        names: Of the components of a vector, or a dict of them for the parts of a state.
        quantiles: The levels for trajectories and forecasts, by default 5%, 50% and 95%.

    Example:
        >>> pf = hsmc.ParticleFilter(hsmc.models.StochasticVolatility(), 100)
        >>> list(hsmc.to_pandas(pf([0.3, -1.2, 0.8], quantiles=[0.05, 0.95])))
        ['mean', 'std', '5%', '95%', 'ess', 'log_factor']
    """
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas: install the package's pandas extra.") from None
    content = _content(result, like, quantiles)
    if index is not None:
        if len(index) != content.shape[-1]:
            raise ValueError(
                f"index has {len(index)} labels, but the result has {content.shape[-1]} steps. "
                "Give one for each step."
            )
        labels = content.labels._replace(timelines=(Timeline(index, None),))
        content = content._replace(labels=labels)
    active = content.labels.active
    kept = np.ones(content.shape, bool) if active is None else _numpy(active.movedim(0, -1))
    columns = _columns(content, _component_names(content, names))
    values = {key: column[kept] for key, column in columns.items()}
    table = pandas.DataFrame(dict(enumerate(values.values())), _rows(content, kept))
    if all(variable == WHOLE for _, variable in columns):
        return table.set_axis([statistic for statistic, _ in columns], axis=1)
    # Levels in the order of the columns count as sorted, so pandas looks them up with no warning.
    levels = [list(dict.fromkeys(level)) for level in zip(*columns, strict=True)]
    codes = [[level.index(key[i]) for key in columns] for i, level in enumerate(levels)]
    return table.set_axis(pandas.MultiIndex(levels, codes), axis=1)


def _content(result: object, like: Run | None, levels: Sequence[float] | None) -> _Content:
    if isinstance(result, Run | CheckResult):
        if like is not None or levels is not None:
            raise ValueError(
                "like= and quantiles= are for trajectories and forecasts. Ask the run itself for "
                "its quantiles, and give it other dates with index=."
            )
        return _of_check(result) if isinstance(result, CheckResult) else _of_run(result)
    if not isinstance(result, Future | Tensor | dict):
        raise TypeError(
            f"A {type(result).__name__} has no table over time. Pass the result of a filter, of "
            "kalman or of check_fit, a forecast, or the trajectories from smooth. For "
            "posterior draws, use to_arviz."
        )
    levels = (0.05, 0.5, 0.95) if levels is None else levels
    levels = [arguments.fraction("each of quantiles", float(level)) for level in levels]
    if not isinstance(like, Run) and not (like is None and isinstance(result, Future)):
        raise TypeError(
            "like= must be the result of the filter that these paths came from, as in "
            "to_pandas(smooth(model, result, 100), like=result)."
        )
    if isinstance(result, Future):
        return _of_forecast(result, like, levels)
    assert like is not None
    shape = tuple(like.log_factors.shape)
    for leaf in leaves(result):
        if leaf.shape[1 : 1 + len(shape)] != shape:
            raise ValueError(
                f"The paths have shape {tuple(leaf.shape)}, but like= has (*batch, T) = {shape}. "
                "Pass the run that was smoothed, and paths (num_paths, *batch, T, *event)."
            )
    paths = leaves(result)[0]
    equal = like.log_factors.new_full(paths.shape[: len(shape) + 1], 1 / len(paths))
    return _Content(shape, _of_draws(equal, result, levels), [], labels_of(like), "x", _first(like))


def _of_run(run: Run) -> _Content:
    labels = labels_of(run)
    statistics = [
        ("mean", run.mean),
        ("std", tree_map(Tensor.sqrt, run.variance)),
        *_by_level(getattr(run, "quantiles", None), labels.levels),
        ("mean_error", None if run.mean is None else getattr(run, "mean_error", None)),
        ("lagged_mean", getattr(run, "lagged_mean", None)),
    ]
    errors = getattr(run, "expectation_errors", None) or {}
    if isinstance(run, MultilevelResult):
        errors = {name: _errors_of(sums) for name, sums in (run.telescopes or {}).items()}
    others = []
    for name, mean in (getattr(run, "expectations", None) or {}).items():
        others += [(name, mean), (f"{name}_error", errors.get(name))]
    others += [("ess", getattr(run, "ess", None)), ("log_factor", run.log_factors)]
    others += getattr(run, "diagnostics", {}).items()
    return _Content(tuple(run.log_factors.shape), statistics, others, labels, "x", _first(run))


def _of_check(check: CheckResult) -> _Content:
    labels = labels_of(check)
    statistics = [
        ("observed", check.observed),
        ("mean", check.mean),
        *_by_level(check.quantiles, labels.levels),
        ("pit", check.pit),
        ("residual", check.residuals),
    ]
    return _Content(tuple(check.pit.shape[: check.batch_dims + 1]), statistics, [], labels, "y")


def _of_forecast(forecast: Future, like: Run | None, levels: Sequence[float]) -> _Content:
    """The observations, as the part "y" or under the data's names, beside the state."""
    states, y, log_weights = forecast.states, forecast.observations, forecast.log_weights
    shape = tuple(y.shape[1 : log_weights.dim() + 1])
    if like is not None and like.log_factors.shape[:-1] != shape[:-1]:
        raise ValueError(
            f"The forecast has batch shape {shape[:-1]}, but like= has "
            f"{tuple(like.log_evidence.shape)}. Pass the run whose state was continued."
        )
    labels = labels_of(like)._replace(timelines=(), active=None)
    parts = dict(states) if isinstance(states, dict) else {"x": states}
    components = y.reshape(len(y), *shape, -1).unbind(-1)
    seen: dict[Tree, Tensor] = {"y": y}
    if len(set(labels.observed)) == len(components):
        seen = dict(zip(labels.observed, components, strict=True))
    paths = {f"observed {key}" if key in parts else key: leaf for key, leaf in seen.items()} | parts
    each = log_weights.exp().unsqueeze(-1).expand(len(y), *shape)
    first = 0 if like is None else _first(like) + like.log_factors.shape[-1]
    statistics = dict(_of_draws(each, paths, levels))
    if isinstance(forecast, MultilevelForecast):  # All levels know more than the finest alone.
        statistics["mean"]["x"], statistics["std"]["x"] = forecast.mean, forecast.variance.sqrt()
        statistics["mean_error"] = {"x": forecast.standard_error}
    return _Content(shape, list(statistics.items()), [], labels, "x", first)


def _of_draws(each: Tensor, draws: Tree, levels: Sequence[float]) -> list[tuple[str, Tree]]:
    """The statistics of ``draws`` ``(N, *batch, T, ...)``, whose weights are ``each``."""
    mean, variance = weights.moments(each, draws)
    quantiles = weights.quantiles(each, draws, each.new_tensor(levels))
    return [("mean", mean), ("std", tree_map(Tensor.sqrt, variance)), *_by_level(quantiles, levels)]


def _by_level(quantiles: Tree, levels: Sequence[float]) -> list[tuple[str, Tree]]:
    places = {f"{100 * level:.10g}%": place for place, level in enumerate(levels)}
    return [(name, tree_map(lambda q, i=i: q[i], quantiles)) for name, i in places.items()]


def _errors_of(sums: Tree) -> Tree:
    if isinstance(sums, dict):
        return {name: _errors_of(part) for name, part in sums.items()}
    return sums.standard_error


def _first(run: Run) -> int:
    return 0 if isinstance(run, KalmanResult) else run.state.t - run.log_factors.shape[-1]


def _parts(tree: Tree, name: Hashable = WHOLE) -> Iterator[tuple[Hashable, Tensor]]:
    """Each tensor of ``tree``, with the keys that lead to it."""
    if isinstance(tree, Tensor):
        yield name, tree
    elif tree is not None:
        for key, branch in (tree if isinstance(tree, dict) else tree._asdict()).items():
            yield from _parts(branch, key if name == WHOLE else f"{name}.{key}")


def _component_names(content: _Content, names: Names) -> dict[Hashable, Sequence[Hashable]]:
    """The names that were given for each part's components, if they fit it."""
    rank = len(content.shape)
    events = {
        part: leaf.shape[rank:] for _, tree in content.statistics for part, leaf in _parts(tree)
    }
    if names is None:
        observed = content.labels.observed
        fits = content.stem == "y" and events[WHOLE] == (len(set(observed)),)
        return {WHOLE: observed} if fits else {}
    given: Tree = names if isinstance(names, Mapping) else {WHOLE: names}
    for part, own in given.items():
        if part not in events:
            mend = "a list" if WHOLE in events else f"a dict with keys among {list(events)}"
            raise ValueError(f"names does not have the structure of the result. Give {mend}.")
        if isinstance(own, str) or len(own) != events[part].numel():
            raise ValueError(
                f"names gives {own!r} for {part or content.stem!r}, whose shape is "
                f"{tuple(events[part])}. Give a list with one name for each component."
            )
    return dict(given)


def _columns(
    content: _Content, names: Mapping[Hashable, Sequence[Hashable]]
) -> dict[tuple[str, Hashable], np.ndarray]:
    """Each column ``(*batch, T)``, by its statistic and its variable."""
    columns, rank = {}, len(content.shape)
    for group, known in ((content.statistics, names), (content.others, {})):
        for statistic, tree in group:
            stem = content.stem if group is content.statistics else statistic
            for part, leaf in _parts(tree):
                event = leaf.shape[rank:]
                numbered = (f"{part or stem}{list(at)}" if at else part for at in np.ndindex(event))
                values = _numpy(leaf).reshape(*content.shape, math.prod(event))
                for place, variable in enumerate(known.get(part, numbered)):
                    if (statistic, variable) in columns:
                        raise ValueError(
                            f"Two columns would be called {variable or statistic!r}. Give the "
                            "expectation, or the component, another name."
                        )
                    columns[statistic, variable] = values[..., place]
    return columns


def _rows(content: _Content, kept: np.ndarray) -> "pandas.Index":
    """The label of each step of each series that is ``kept`` ``(*batch, T)``."""
    import pandas

    labels, (*places, steps) = content.labels, kept.nonzero()
    each = []
    for timeline in labels.timelines:
        given, order = timeline.given, timeline.order
        own = given if isinstance(given, pandas.Index) else pandas.Index(given)
        each.append(own if (np.diff(order) > 0).all() else own[order])
    each = each or [pandas.RangeIndex(content.first, content.first + kept.shape[-1], name="step")]
    if not places:
        return each[0][: len(steps)]
    if len(each) > 1:
        steps = steps + np.cumsum([0, *map(len, each)])[places[-1]]
    times = each[0].append(each[1:])[steps]
    outer = [pandas.Index(place, name=f"batch_{dim}") for dim, place in enumerate(places)]
    names = pandas.Index(labels.series or range(kept.shape[-2]), tupleize_cols=False)
    title = "series" if labels.series_title is None else labels.series_title
    outer[-1] = names[places[-1]].rename(title)
    inner = [times.get_level_values(level) for level in range(times.nlevels)]
    return pandas.MultiIndex.from_arrays([*outer, *inner])


def _numpy(values: Tensor) -> np.ndarray:
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)
