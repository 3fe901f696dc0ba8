"""Drawing whole trajectories from p(x_0, …, x_{T−1} | y), after a filter has run."""

import torch
from torch import Tensor

from .core import arguments, faults
from .core.tree import Tree, gather, tree_map
from .core.weights import normalise
from .engines.loop import collect
from .filters.results import FilterResult, require_history
from .filters.step import Step
from .laws.parts import log_density
from .laws.switches import unvalidated
from .models.base import StateSpaceModel, absorbs_observations, require_model
from .resampling import multinomial

_METHODS = ("mcmc", "exact", "ancestral")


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
            their parents. ``"ancestral"`` follows the parents: it needs no transition density,
            but the paths merge far back in time.
        steps: See ``method``.
    """
    history, (layout, rows) = require_history(result, "smooth")
    count, steps = arguments.count("num_paths", num_paths), arguments.count("steps", steps)
    method = method or ("mcmc" if result._lineage else "exact")
    _check(require_model(model), result, method)
    if method == "exact":
        arguments.limit_pairs(
            'method="exact"', layout.pairs // layout.frame.shape[0] * count, '"mcmc"'
        )
    axis, frame = len(layout.frame.shape), layout.frame.resized(count)
    clouds = tree_map(lambda leaf: leaf.movedim(axis, 0), history._asdict())

    def back(later: Tree, row: Tree) -> tuple[Tree, Tree]:
        particles, log_weights = row["cloud"]["particles"], row["cloud"]["log_weights"]
        worst = torch.zeros_like(log_weights[0])
        if later is None:
            chosen = multinomial(log_weights, count)
        else:
            step, chosen = Step(model, layout, later["data"]), later["parents"]
            if method == "exact":
                after = tree_map(lambda leaf: leaf.unsqueeze(1), later["state"])
                each = log_weights + log_density(step.prior(particles), after, layout.frame)
                worst = each.amax((0, 1))
                chosen = multinomial(normalise(each.movedim(1, 0))[0], 1)[0]
            elif method == "mcmc":

                def density(indices: Tensor) -> Tensor:
                    return log_density(
                        step.prior(gather(particles, indices)), later["state"], frame
                    )

                current = density(chosen)
                worst = current.amax(0)
                for other in multinomial(log_weights, steps * count).split(count):
                    proposed = density(other)
                    accepted = torch.rand_like(current).log() < proposed - current
                    chosen, current = (
                        other.where(accepted, chosen),
                        proposed.where(accepted, current),
                    )
            if later["data"]["active"] is not None:
                chosen = torch.where(later["data"]["active"], chosen, later["parents"])
                worst = torch.where(later["data"]["active"], worst, 0.0)
        state, parents = gather(particles, chosen), row["cloud"]["ancestors"].gather(0, chosen)
        return {"state": state, "parents": parents, "data": row["data"]}, {
            "x": state,
            "worst": worst,
        }

    with unvalidated():
        backward = tree_map(lambda leaf: leaf.flip(0), {"cloud": clouds, "data": rows})
        found = tree_map(lambda leaf: leaf.flip(0), collect(back, None, backward))
    if frame.device.type != "meta":
        witness = {"the log-density from model.transition": found["worst"]}
        faults.report(witness, torch.zeros_like(found["worst"]), first=1)
    return tree_map(lambda leaf: leaf.movedim(0, axis), found["x"])


def _check(model: StateSpaceModel, result: FilterResult, method: str) -> None:
    layout = require_history(result, "smooth")[1].layout
    if method not in _METHODS:
        raise ValueError(f"method={method!r} is not known. Use one of {_METHODS}.")
    if method != "exact" and not result._lineage:
        raise ValueError(
            f"method={method!r} follows each particle's parent, and this filter moved or blended "
            'the parents. Use method="exact".'
        )
    if method != "ancestral" and (layout.memory or absorbs_observations(model)):
        raise ValueError(
            "Backward sampling needs a transition density, which a state with deterministic "
            'memory lacks. Use method="ancestral", or the filter\'s lag=.'
        )
