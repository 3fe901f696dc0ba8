"""One level: a plain filter at the coarsest, and a coupled pair of filters at each other."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.faults import NumericalError
from ..core.population import Population, ancestors_where, own_indices
from ..core.tree import Tree, tree_map
from ..core.weights import effective_size, normalise, per_particle, uniform_like
from ..engines.compiling import Compiler
from ..filters.base import Filter
from ..filters.step import Step
from ..gradients.base import Estimator
from ..gradients.copying import Pathwise, StopGradient
from ..laws.parts import draw
from ..models.base import StateSpaceModel
from ..resampling import systematic
from .clock import Clock
from .coupling import Coupling
from .families import Families
from .model import start_law
from .solver import Solver


class Settings(NamedTuple):
    """What the levels of one run share. ``model`` supplies the observation."""

    model: StateSpaceModel
    solver: Solver
    coupling: Coupling
    threshold: float
    estimator: Estimator
    expectations: Mapping[str, Callable[[Tree], Tree]]
    compiler: Compiler
    validate: bool
    checkpoint: int | None


class LevelFilter(Filter):
    """A bootstrap filter whose first batch dimension holds its members: fine, then any coarse.

    The rows' ``features`` hold each interval's ``start`` and ``span``, and the padding mask. The
    diagnostics hold the estimated variance of the increment of the mean and of each expectation.
    """

    def __init__(self, settings: Settings, level: int, num_particles: int) -> None:
        # The solver compiles the substeps itself, once for all levels.
        super().__init__(
            settings.model,
            num_particles,
            compile=False,
            validate=settings.validate,
            checkpoint=settings.checkpoint,
        )
        self.settings, self.level = settings, level

    def _advance(
        self, population: Population | None, step: Step
    ) -> tuple[Population, Tensor, Tensor | None]:
        frame, solver = step.frame, self.settings.solver
        row: Tree = step.features
        size, members, *batch = frame.shape
        if population is None:
            ctx = step.ctx._replace(inputs=tree_map(lambda leaf: leaf[0], step.ctx.inputs))
            alone = frame._replace(shape=(size, *batch))
            x, _ = draw(start_law(solver.model, ctx._replace(observed=None)), alone)
            clouds = (x.to(frame.dtype),) * members
            log_weights = uniform_like(frame.zeros())
            families = Families(*[own_indices(log_weights[:, 0])] * 2)
        else:
            (x, log_weights), families = self._select(population, step)
            clouds = tuple(member.contiguous() for member in x.unbind(1))
        clock = Clock(row["start"], row["span"])
        # A known start carries no gradient, which would cost a compilation of its own.
        compiler = None if population is None else self.settings.compiler
        x = _paired(solver.solve(clouds, clock, self.level, compiler))
        step.watch_state("the state moved by model.drift and model.diffusion", x)
        log_likelihood = step.log_likelihood(x)
        step.watch_density("the log-density from model.observation", log_likelihood)
        log_weights, log_factor = normalise(log_likelihood + log_weights)
        labels = {
            name: label.unsqueeze(1).expand(frame.shape)
            for name, label in zip(Families._fields, families, strict=True)
        }
        after = Population({"state": step.absorb(x), **labels}, log_weights)
        if population is not None and row["active"] is not None:
            after = after.where(row["active"], population)
        step.extras.update(self._variances(after))
        return after, log_factor, None

    def _select(self, population: Population, step: Step) -> tuple[Population, Families]:
        """Resample both members where either needs it."""
        settings, families = self.settings, _families(population)
        before = Population(population.particles["state"], population.log_weights)
        if settings.threshold == 0:
            return before, families
        x, log_weights = before.particles.detach(), before.log_weights.detach()
        due = None
        if settings.threshold < 1:
            due = effective_size(log_weights).amin(0) < settings.threshold * len(x)

        def resampler(log_weights: Tensor) -> Tensor:
            ancestors = self._ancestors(x, log_weights.detach())
            return ancestors if due is None else ancestors_where(due, ancestors)

        estimator = settings.estimator
        if type(estimator) is StopGradient and not before.log_weights.requires_grad:
            estimator = Pathwise()  # The same values, for less work.
        after, ancestors = estimator.resample(before, resampler, step)
        families = families.descend(ancestors[:, 0], log_weights[:, 0].exp())
        if due is None:
            return after, families
        if estimator.moves_particles:
            return after.where(due, before), families
        return after._replace(
            log_weights=after.log_weights.where(due, before.log_weights)
        ), families

    def _ancestors(self, x: Tensor, log_weights: Tensor) -> Tensor:
        if x.shape[1] == 1:
            return systematic(log_weights[:, 0]).unsqueeze(1)
        fine, coarse = (Population(x[:, i], log_weights[:, i]) for i in (0, 1))
        found, shape = self.settings.coupling(fine, coarse), fine.log_weights.shape
        if len(found) != 2 or any(a.shape != shape or a.dtype != torch.long for a in found):
            raise ValueError(
                "The coupling must give the fine and the coarse ancestors: two int64 tensors of "
                f"shape (N, *batch) = {tuple(shape)}."
            )
        return _paired(found)

    def _variances(self, population: Population) -> dict[str, Tree]:
        x, w = population.particles["state"].detach(), population.log_weights.detach().exp()
        families = _families(population)

        def variance(values: Tensor) -> Tensor:
            return families.variance(w, values.detach().to(w.dtype)).unsqueeze(0)

        expectations = {
            name: tree_map(variance, per_particle(f"expectations[{name!r}]", function(x), w))
            for name, function in self.settings.expectations.items()
        }
        return {"mean": variance(x), "expectations": expectations}

    def _report(self, blocks: list[Tree], first: int) -> None:
        # The members are merged, so that a message names the user's series.
        merged = [
            {
                "witnesses": tree_map(lambda witness: witness.amax(1), block["witnesses"]),
                "log_factors": block["log_factors"].sum(1),
            }
            for block in blocks
        ]
        try:
            super()._report(merged, first)
        except NumericalError as error:
            error.add_note(
                f"This was at level {self.level}. If a long substep leaves the state's domain, set "
                "model.support; if it is unstable, raise coarsest=."
            )
            raise


def _families(population: Population) -> Families:
    return Families(*(population.particles[name][:, 0] for name in Families._fields))


def _paired(members: tuple[Tensor, ...]) -> Tensor:
    """``(N, members, ...)``, with each member in one piece of memory: sums over N are faster."""
    return members[0].unsqueeze(1) if len(members) == 1 else torch.stack(members).movedim(0, 1)
