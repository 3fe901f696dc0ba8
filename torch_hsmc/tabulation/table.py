"""Laying a result's statistics out in rows and columns."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from torch import Tensor

from ..checking import CheckResult
from ..core.tree import Tree
from ..data.labels import Timeline
from ..data.tables import as_numpy
from ..laws.parts import WHOLE
from .contents import Content, Future, Posterior, Run, content_of

if TYPE_CHECKING:
    import pandas

Names: TypeAlias = Sequence[Hashable] | Mapping[str, Sequence[Hashable]] | None


def to_pandas(
    result: Run | CheckResult | Future | Posterior | Tensor | dict[str, Tensor],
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
    one series. A short series has no rows past its end. A sampler's table has a row for each
    variable instead.

    Args:
        result: That of a filter, of ``kalman``, of :func:`check_fit` or of a sampler such as PMMH,
            a forecast, or the trajectories from :func:`smooth`.
        like: The run that the trajectories or the forecast came from, for its dates and names.
        index: A label for each step, in place of the data's. A forecast's dates go here.
        names: Of the components of a vector, or a dict of them for the parts of a state.
        quantiles: The levels for trajectories, forecasts and samplers, by default 5%, 50% and 95%.

    Example:
        >>> pf = hsmc.ParticleFilter(hsmc.models.StochasticVolatility(), 100)
        >>> list(hsmc.to_pandas(pf([0.3, -1.2, 0.8], quantiles=[0.05, 0.95])))
        ['mean', 'std', '5%', '95%', 'ess', 'log_factor']
    """
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas: install the package's pandas extra.") from None
    content = content_of(result, like, quantiles)
    columns = _columns(content, _component_names(content, names))
    if isinstance(result, Posterior):
        if index is not None:
            raise ValueError("The table of a sampler has no steps. Name its rows with names=.")
        return _by_variable(content, columns)
    if index is not None:
        if len(index) != content.shape[-1]:
            raise ValueError(
                f"index has {len(index)} labels, but the result has {content.shape[-1]} steps. "
                "Give one for each step."
            )
        given = as_numpy(index) if isinstance(index, Tensor) else index
        labels = content.labels._replace(timelines=(Timeline(given, None),))
        content = content._replace(labels=labels)
    active = content.labels.active
    kept = np.ones(content.shape, bool) if active is None else as_numpy(active.movedim(0, -1))
    values = {key: column[kept] for key, column in columns.items()}
    table = pandas.DataFrame(dict(enumerate(values.values())), _rows(content, kept))
    if all(variable == WHOLE for _, variable in columns):
        return table.set_axis([statistic for statistic, _ in columns], axis=1)
    # Levels in the order of the columns count as sorted, so pandas looks them up with no warning.
    levels = [list(dict.fromkeys(level)) for level in zip(*columns, strict=True)]
    codes = [[level.index(key[i]) for key in columns] for i, level in enumerate(levels)]
    return table.set_axis(pandas.MultiIndex(levels, codes), axis=1)


def _parts(tree: Tree, name: Hashable = WHOLE) -> Iterator[tuple[Hashable, Tensor]]:
    """Each tensor of ``tree``, with the keys that lead to it."""
    if isinstance(tree, Tensor):
        yield name, tree
    elif tree is not None:
        for key, branch in (tree if isinstance(tree, dict) else tree._asdict()).items():
            yield from _parts(branch, key if name == WHOLE else f"{name}.{key}")


def _component_names(content: Content, names: Names) -> dict[Hashable, Sequence[Hashable]]:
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
    content: Content, names: Mapping[Hashable, Sequence[Hashable]]
) -> dict[tuple[str, Hashable], np.ndarray]:
    """Each column ``(*batch, T)``, by its statistic and its variable."""
    columns, rank = {}, len(content.shape)
    for group, known in ((content.statistics, names), (content.others, {})):
        for statistic, tree in group:
            stem = content.stem if group is content.statistics else statistic
            for part, leaf in _parts(tree):
                event = leaf.shape[rank:]
                numbered = (f"{part or stem}{list(at)}" if at else part for at in np.ndindex(event))
                values = as_numpy(leaf).reshape((*content.shape, math.prod(event)))
                if values.dtype.kind == "f":  # pandas prints a rounded float32 with stray digits.
                    values = values.astype(np.float64)
                for place, variable in enumerate(known.get(part, numbered)):
                    if (statistic, variable) in columns:
                        raise ValueError(
                            f"Two columns would be called {variable or statistic!r}. Give the "
                            "expectation, or the component, another name."
                        )
                    columns[statistic, variable] = values[..., place]
    return columns


def _by_variable(
    content: Content, columns: dict[tuple[str, Hashable], np.ndarray]
) -> "pandas.DataFrame":
    """A row for each variable of each problem in the batch, and a column for each statistic."""
    import pandas

    statistics, variables = (list(dict.fromkeys(level)) for level in zip(*columns, strict=True))
    values = {
        statistic: np.stack([columns[statistic, variable] for variable in variables], -1).ravel()
        for statistic in statistics
    }
    called = [content.stem if variable == WHOLE else variable for variable in variables]
    rows = pandas.Index(called, name="variable", tupleize_cols=False)
    if content.shape:
        outer = [pandas.RangeIndex(n, name=f"batch_{dim}") for dim, n in enumerate(content.shape)]
        rows = pandas.MultiIndex.from_product([*outer, rows])
    return pandas.DataFrame(values, rows)


def _rows(content: Content, kept: np.ndarray) -> "pandas.Index":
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
