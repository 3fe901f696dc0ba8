"""Drawing whole trajectories from p(x_0, …, x_{T−1} | y), after a filter has run."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .core import arguments, faults
from .core.memory import require_memory
from .core.population import Population
from .core.tree import Tree, flip, gather, leaves, select, stack, tree_map, unbind
from .core.weights import normalise
from .data.layout import Layout
from .data.series import Row
from .engines.loop import collect
from .filters.recording import History
from .filters.results import FilterResult, require_history
from .laws.parts import complete
from .laws.switches import unvalidated
from .models.base import StateSpaceModel, require_model
from .models.step import Step
from .resampling import multinomial

_METHODS = ("mcmc", "exact", "ancestral")


class _Time(NamedTuple):
    cloud: History
    row: Row


class _Drawn(NamedTuple):
    state: Tree
    parents: Tensor
    row: Row


class _Found(NamedTuple):
    state: Tree
    worst: Tensor


@torch.no_grad()
def smooth(
    model: StateSpaceModel,
    result: FilterResult,
    num_paths: int,
    *,
    method: str | None = None,
    steps: int = 3,
) -> Tree:
    """Equally weighted trajectories ``(num_paths, *batch, T, *event)``.

    Each is drawn backward: given x_{t+1}, particle i at step t has the probability
    W_t^i·f(x_{t+1} | x_t^i). Past the end of a short series it keeps its last state. Reference:
    Dau and Chopin (2023), *On backward smoothing algorithms*.

    Args:
        model: The model that was filtered.
        result: A run with ``history=True``.
        num_paths: How many trajectories, for each series.
        method: ``"mcmc"``, the default, starts at the particle's own parent and takes ``steps``
            Metropolis steps, at a cost linear in N. ``"exact"`` weighs every particle, at
            O(N·num_paths), and is the default after a filter that moved particles away from
            their parents; if the state also has memory, each particle is weighed by the whole
            rest of the path, at O(T²). ``"ancestral"`` follows the parents: it needs no
            transition density, but the paths merge far back in time.
        steps: See ``method``.
    """
    history, (layout, rows) = require_history(result, "smooth")
    count, steps = arguments.count("num_paths", num_paths), arguments.count("steps", steps)
    method = method or ("mcmc" if result.keeps_lineage else "exact")
    require_model(model)
    _check(method, layout, result.keeps_lineage)
    axis, frame = len(layout.frame.shape), layout.frame.resized(count)
    numbers = math.prod(frame.shape) * len(rows.t) * layout.state_size
    require_memory(f"{num_paths=}", numbers, frame.device, frame.dtype)
    if method == "mcmc":
        require_memory(f"{steps=}", steps * math.prod(frame.shape), frame.device, torch.long)
    if method == "exact":
        other = '"mcmc"' if result.keeps_lineage else "fewer paths at a time"
        pairs = layout.pairs // layout.frame.shape[0] * count
        arguments.limit_pairs('method="exact"', pairs, other)
    clouds = tree_map(lambda leaf: leaf.movedim(axis, 0), history)

    def back(later: _Drawn | None, now: _Time) -> tuple[_Drawn, _Found]:
        (cloud, row), what = now, "the log-density from model.transition"
        population = Population({"state": cloud.particles}, cloud.log_weights)
        worst = torch.zeros_like(cloud.log_weights[0])
        if later is None:
            chosen = multinomial(cloud.log_weights, count)
        else:
            step, chosen = Step(model, layout, later.row, validate=True), later.parents
            if method == "exact":
                each = step.log_backward(population, later.state)
                worst = each.amax((0, 1))
                chosen = multinomial(normalise(each.movedim(1, 0))[0], 1)[0]
            elif method == "mcmc":
                chosen = step.sample_parents(population, later.state, chosen, steps)[-1]
                worst = leaves(step.watched[what])[0][0]
            if later.row.active is not None:
                chosen = chosen.where(later.row.active, later.parents)
                worst = worst.where(later.row.active, 0.0)
        state = gather(cloud.particles, chosen)
        return _Drawn(state, cloud.ancestors.gather(0, chosen), row), _Found(state, worst)

    with unvalidated():
        if method == "exact" and layout.memory:
            found = _with_memory(model, layout, clouds, rows, count)
        else:
            found = flip(collect(back, None, flip(_Time(clouds, rows))))
    if frame.device.type != "meta":
        watched = {"the log-density from model.transition": found.worst}
        faults.report(watched, torch.zeros_like(found.worst), first=1)
    return tree_map(lambda leaf: leaf.movedim(0, axis), found.state)


def _with_memory(
    model: StateSpaceModel, layout: Layout, clouds: History, rows: Row, count: int
) -> _Found:
    """Backward sampling where a particle's memory bears on every later step.

    Particle i has the probability W_t^i·Π_{s>t} f(x_s | ·)·g(y_s | ·), with the memory computed
    afresh from it along the path drawn so far. Reference: Lindsten and Schön (2013), *Backward
    simulation methods for Monte Carlo statistical inference*, chapter 4.
    """
    size, data = layout.frame.shape[0], list(unbind(rows))

    def follow(state: Tree, drawn: Tree, row: Row, copies: int) -> tuple[Tree, Tensor]:
        frame = layout.frame.resized(count * copies)
        step = Step(model, layout._replace(frame=frame), row)
        drawn = tree_map(lambda leaf: leaf.repeat_interleave(copies, 0), drawn)
        after, log_prior = complete(step.prior(state), drawn, frame)
        log_joint = (log_prior + step.log_likelihood(after)).expand(frame.shape)
        active = row.active
        if active is None:
            return after, log_joint
        return select(active.unsqueeze(0), after, state), torch.where(active, log_joint, 0.0)

    path: list[Tree] = []
    worst: list[Tensor] = []
    for t, cloud in reversed(list(enumerate(unbind(clouds)))):
        state, each = (
            tree_map(lambda leaf: leaf.expand(count, *leaf.shape).flatten(0, 1), part)
            for part in cloud[:2]
        )
        for drawn, row in zip(path, data[t + 1 :], strict=True):
            state, log_joint = follow(state, drawn, row, size)
            each = torch.where(each.isneginf(), each, each + log_joint)
        each = each.unflatten(0, (count, size)).transpose(0, 1)
        # A path that no particle can lead to is no draw at all.
        worst.insert(0, each.amax(0).abs().amax(0) if path else torch.zeros_like(each[0, 0]))
        path.insert(0, gather(cloud.particles, multinomial(normalise(each)[0], 1)[0]))
    for t in range(1, len(path)):
        path[t] = follow(path[t - 1], path[t], data[t], 1)[0]
    return _Found(stack(path), torch.stack(worst))


def _check(method: str, layout: Layout, keeps_lineage: bool) -> None:
    if method not in _METHODS:
        raise ValueError(f"method={method!r} is not known. Use one of {_METHODS}.")
    if layout.absorbs and not keeps_lineage:
        raise ValueError(
            "This run cannot be smoothed: model.update leaves no transition density to sample "
            "backward with, and the filter moved or blended the parents that a path would follow. "
            'Filter again with no move= and no gradient= that blends, and use method="ancestral".'
        )
    if method != "exact" and not keeps_lineage:
        raise ValueError(
            f"method={method!r} follows each particle's parent, and this filter moved or blended "
            'the parents. Use method="exact".'
        )
    if method != "ancestral" and keeps_lineage and (layout.memory or layout.absorbs):
        raise ValueError(
            "Backward sampling needs a transition density, which a state with deterministic "
            'memory lacks. Use method="ancestral", or the filter\'s lag=.'
        )
