"""A bare particle filter, with a given twist or none, for the use of a fit."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...core.devices import wide_dtype
from ...core.population import Population
from ...core.selection import resample_if_due
from ...core.tree import align, gather
from ...core.weights import uniform_like
from ...data.series import Row, Series
from ...engines.loop import collect
from ...laws.parts import plus
from ...models.base import StateSpaceModel
from ...models.step import Step
from ...resampling import systematic
from ..weighting import Guided
from .base import log_look_ahead, twisted_law
from .space import Space

Recorder = Callable[[Tensor, Tensor, Tensor], dict[str, Tensor]]
"""What to keep of a step's coordinates z, log-weights and ancestors, each ``(N, *batch, ...)``."""


def run(
    model: StateSpaceModel, series: Series, space: Space, record: Recorder | None = None
) -> tuple[Tensor, dict[str, Tensor]]:
    """log Ẑ under the twist in ``features``, if there is one, and the records ``(T, ...)``."""
    layout, frame = series.layout, series.layout.frame
    same = align(torch.arange(frame.shape[0], device=frame.device), frame.zeros())
    same = same.expand(frame.shape)

    def advance(before: Population | None, row: Row) -> tuple[Population, dict[str, Tensor]]:
        step, twist = Step(model, layout, row), row.features
        parents, ancestors = Population(None, uniform_like(frame.zeros())), same
        if before is not None:
            log_tilt = twist and log_look_ahead(space, step.prior(before.particles), twist, frame)
            parents, chosen, _ = resample_if_due(before, systematic, 0.5, log_tilt=log_tilt)
            ancestors = same if chosen is None else chosen
        prior = step.prior(parents.particles)
        names = space.first if before is None else space.later
        law = prior if twist is None else twisted_law(space, prior, twist, frame, names)
        drawn = Guided(prior, law, frame, None, "transition")
        log_gain = plus(step.log_likelihood(drawn.state), drawn.log_ratio)
        after, log_factor = parents.move(step.absorb(drawn.state)).reweight(log_gain)
        if row.active is not None and before is not None:
            after, log_factor = after.where(row.active, before), log_factor.where(row.active, 0.0)
            ancestors = ancestors.where(row.active, same)
        kept = {"log_factor": log_factor}
        if record is not None:
            kept |= record(space.coordinates.to_vector(drawn.state), after.log_weights, ancestors)
        return after, kept

    found = collect(advance, None, series.rows)
    return found["log_factor"].sum(0, dtype=wide_dtype(frame.device)), found


def likely_path(model: StateSpaceModel, series: Series, space: Space) -> Tensor:
    """The ancestral line ``(T, *batch, D)`` of a bootstrap filter's heaviest particle.

    It lies in one mode of the posterior, where the filtered means may lie between two.
    """

    def record(z: Tensor, log_weights: Tensor, ancestors: Tensor) -> dict[str, Tensor]:
        return {"z": z, "heaviest": log_weights.argmax(0, keepdim=True), "ancestors": ancestors}

    found = run(model, series, space, record)[1]
    index, path = found["heaviest"][-1], []
    for t in reversed(range(series.steps)):
        path.append(gather(found["z"][t], index))
        index = found["ancestors"][t].gather(0, index)
    return torch.cat(path[::-1]).nan_to_num(0.0, 0.0, 0.0)
