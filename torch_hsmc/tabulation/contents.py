"""Which statistics each kind of result puts in its table."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from torch import Tensor

from ..checking import CheckResult
from ..conditional.model import COVARIANCE, FACTORS, LINEAR, MEAN, latent_parts
from ..core import weights
from ..core.tree import Tree, leaves, tree_map
from ..data.labels import Labels, as_levels, first_step, labels_of, percent
from ..filters.results import FilterResult, Forecast
from ..importance import WeightedDraws
from ..models.linear_gaussian import KalmanResult
from ..multilevel.results import MultilevelForecast, MultilevelResult
from ..parameters import PMMHResult, SMC2Result

Run: TypeAlias = FilterResult | KalmanResult | MultilevelResult
Future: TypeAlias = Forecast | MultilevelForecast
Posterior: TypeAlias = WeightedDraws | PMMHResult | SMC2Result


class Content(NamedTuple):
    """What a table holds. Every leaf is ``(*batch, T, ...)``.

    Attributes:
        shape: ``(*batch, T)``, or ``(*batch)`` for a posterior, which has no time.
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


def content_of(result: object, like: Run | None, levels: Sequence[float] | None) -> Content:
    """The content of the table of ``result``; see :func:`~torch_hsmc.to_pandas`."""
    if isinstance(result, Run | CheckResult):
        if like is not None or levels is not None:
            raise ValueError(
                "like= and quantiles= are for draws, such as forecasts. Ask the run itself for "
                "its quantiles, and give it other dates with index=."
            )
        return _of_check(result) if isinstance(result, CheckResult) else _of_run(result)
    is_paths = isinstance(result, Tensor) or (
        isinstance(result, dict) and {type(part) for part in result.values()} == {Tensor}
    )
    if not is_paths and not isinstance(result, Future | Posterior):
        raise TypeError(
            f"A {type(result).__name__} has no table. Pass the result of a filter, of kalman, of "
            "check_fit or of a sampler, a forecast, or the trajectories from smooth."
        )
    levels = as_levels((0.05, 0.5, 0.95) if levels is None else levels)
    if isinstance(result, Posterior):
        if like is not None:
            raise ValueError("The table of a sampler has no dates. Leave out like=.")
        return _of_posterior(result, levels)
    if not isinstance(like, Run) and not (like is None and isinstance(result, Future)):
        raise TypeError(
            "like= must be the result of the filter that these paths came from, as in "
            "to_pandas(smooth(model, result, 100), like=result)."
        )
    if isinstance(result, Future):
        return _of_forecast(result, like, levels)
    assert like is not None
    return _of_paths(result, like, levels)


def _of_paths(result: Tree, like: Run, levels: Sequence[float]) -> Content:
    if _has_kalman_filters(result):  # Along a path they are still filtered, and not smoothed.
        result = latent_parts(result)
    shape = tuple(like.log_factors.shape)
    for leaf in leaves(result):
        if leaf.shape[1 : 1 + len(shape)] != shape:
            raise ValueError(
                f"The paths have shape {tuple(leaf.shape)}, but like= has (*batch, T) = {shape}. "
                "Pass the run that was smoothed, and paths (num_paths, *batch, T, *event)."
            )
    paths = leaves(result)[0]
    equal = like.log_factors.new_full(paths.shape[: len(shape) + 1], 1 / len(paths))
    return Content(
        shape, _of_draws(equal, result, levels), [], labels_of(like), "x", first_step(like)
    )


def _of_run(run: Run) -> Content:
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
    return Content(tuple(run.log_factors.shape), statistics, others, labels, "x", first_step(run))


def _of_check(check: CheckResult) -> Content:
    labels = labels_of(check)
    statistics = [
        ("observed", check.observed),
        ("mean", check.mean),
        *_by_level(check.quantiles, labels.levels),
        ("pit", check.pit),
        ("residual", check.residuals),
    ]
    return Content(tuple(check.pit.shape[: check.batch_dims + 1]), statistics, [], labels, "y")


def _of_forecast(forecast: Future, like: Run | None, levels: Sequence[float]) -> Content:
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
    if _has_kalman_filters(states):
        parts = latent_parts(parts)
    components = y.reshape(len(y), *shape, -1).unbind(-1)
    seen: dict[Tree, Tensor] = {"y": y}
    if len(set(labels.observed)) == len(components):
        seen = dict(zip(labels.observed, components, strict=True))
    paths = {f"observed {key}" if key in parts else key: leaf for key, leaf in seen.items()} | parts
    each = log_weights.exp().unsqueeze(-1).expand(len(y), *shape)
    first = 0 if like is None else first_step(like) + like.log_factors.shape[-1]
    statistics = dict(_of_draws(each, paths, levels))
    if _has_kalman_filters(states):  # The particles' Gaussians have no quantiles in common.
        filters: Tree = states
        mean, between = weights.moments(each, filters[MEAN])
        within = weights.average(each, filters[COVARIANCE].diagonal(dim1=-2, dim2=-1))
        statistics["mean"][LINEAR], statistics["std"][LINEAR] = mean, (between + within).sqrt()
    if isinstance(forecast, MultilevelForecast):  # All levels know more than the finest alone.
        statistics["mean"]["x"], statistics["std"]["x"] = forecast.mean, forecast.variance.sqrt()
        statistics["mean_error"] = {"x": forecast.standard_error}
    return Content(shape, list(statistics.items()), [], labels, "x", first)


def _of_posterior(result: Posterior, levels: Sequence[float]) -> Content:
    if not isinstance(result, PMMHResult):
        each = result.log_weights.exp()
        return Content(each.shape[1:], _of_draws(each, result.particles, levels), [], Labels())
    draws = tree_map(lambda leaf: leaf.flatten(0, 1), result.draws)
    count = result.log_likelihood.numel()
    statistics = _of_draws(result.log_likelihood.new_full((count,), 1 / count), draws, levels)
    return Content((), [*statistics, ("r_hat", result.r_hat)], [], Labels())


def _has_kalman_filters(state: Tree) -> bool:
    return isinstance(state, dict) and {MEAN, COVARIANCE, FACTORS} <= set(state)


def _of_draws(each: Tensor, draws: Tree, levels: Sequence[float]) -> list[tuple[str, Tree]]:
    """The statistics of ``draws`` ``(N, *batch, T, ...)``, whose weights are ``each``."""
    mean, variance = weights.moments(each, draws)
    quantiles = weights.quantiles(each, draws, each.new_tensor(levels))
    return [("mean", mean), ("std", tree_map(Tensor.sqrt, variance)), *_by_level(quantiles, levels)]


def _by_level(quantiles: Tree, levels: Sequence[float]) -> list[tuple[str, Tree]]:
    places = {percent(level): place for place, level in enumerate(levels)}
    return [(name, tree_map(lambda q, i=i: q[i], quantiles)) for name, i in places.items()]


def _errors_of(sums: Tree) -> Tree:
    if isinstance(sums, dict):
        return {name: _errors_of(part) for name, part in sums.items()}
    return sums.standard_error
