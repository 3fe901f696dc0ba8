"""One level: a plain filter at the coarsest, and a coupled pair of filters at each other."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.population import Population, own_indices
from ..core.selection import Resampler, Selected, ess_fraction, resample_if_due
from ..core.tracing import tracing
from ..core.tree import Tree, tree_map
from ..core.weights import per_particle
from ..data.context import Context
from ..engines.compiling import Compiler
from ..engines.native.runner import Programs
from ..filters.base import Filter, Mutation, Policy
from ..filters.errors import witnessed
from ..filters.selection import scheme_of
from ..gradients.base import Estimator
from ..laws.parts import draw
from ..models.base import StateSpaceModel
from ..models.continuous import emptied
from ..models.step import Step
from ..resampling import RESAMPLERS
from .coupling import COUPLINGS, Coupling
from .families import Families
from .model import DiffusionModel, start_law
from .native import PairedSteps
from .solver import Solver


class Settings(NamedTuple):
    """What the levels of one run share. ``programs`` are this level's on the native engine.

    Where that cannot be used, ``compiler`` compiles the substeps, once for all levels.
    """

    diffusion: DiffusionModel
    solver: Solver
    coupling: Coupling
    resampler: Resampler
    paired: bool
    threshold: float
    estimator: Estimator
    expectations: Mapping[str, Callable[[Tree], Tree]]
    compiler: Compiler
    programs: Programs


class LevelFilter(Filter):
    """A bootstrap filter whose first batch dimension holds its members: fine, then any coarse.

    The rows' ``features`` hold each interval's ``"clock"``. The diagnostics hold the estimated
    variance of the increment of the mean and of each expectation.
    """

    native_steps = PairedSteps

    def __init__(
        self, model: StateSpaceModel, num_particles: int, level: int, settings: Settings
    ) -> None:
        super().__init__(model, num_particles)
        self.level, self.settings = level, settings
        self.compiler = settings.compiler.without_inductor()

    def select(self, population: Population, step: Step) -> tuple[Population, Tensor | None]:
        """Resample both members where either needs it."""
        settings, x = self.settings, population.particles["state"]

        def select(resampler: Resampler) -> Selected:
            return resample_if_due(
                Population(x, population.log_weights),
                resampler,
                settings.threshold,
                lambda log_weights: ess_fraction(log_weights).amin(0),
                copier=lambda pairs, chooser: settings.estimator.resample(pairs, chooser, step),
                blends=settings.estimator.moves_particles,
            )

        def coupled(log_weights: Tensor) -> Tensor:
            return self._ancestors(x.detach(), log_weights.detach())

        (parents, log_weights), ancestors, _ = witnessed(
            select, coupled, population.log_weights, step
        )
        families = _families(population)
        if ancestors is not None:
            families = families.descend(
                ancestors[:, 0], population.log_weights.detach()[:, 0].exp()
            )
        return Population({"state": parents, **_labels(families, step)}, log_weights), ancestors

    def policy(self) -> Policy:
        settings = self.settings
        chosen = (
            (settings.coupling, COUPLINGS) if settings.paired else (settings.resampler, RESAMPLERS)
        )
        return Policy(scheme_of(chosen[0], chosen[1], settings.estimator), settings.threshold)

    def mutate(self, parents: dict[str, Tree], step: Step) -> Mutation:
        """Solve the diffusion for both members, along one Brownian path."""
        frame, solver, x = step.frame, self.settings.solver, parents["state"]
        size, members, *batch = frame.shape
        if x is None:
            ctx = Context(step.ctx.t, tree_map(lambda leaf: leaf[0], step.ctx.inputs))
            start, _ = draw(
                start_law(self.settings.diffusion, ctx), frame._replace(shape=(size, *batch))
            )
            clouds = (start.to(frame.dtype),) * members
            parents = _labels(Families(*[own_indices(frame.zeros()[:, 0])] * 2), step)
        else:
            x = emptied(self.settings.diffusion, x, solver.event_dims)
            clouds = tuple(member.contiguous() for member in x.unbind(1))
        # A known start carries no gradient, which would cost a compilation of its own.
        compiler = None if x is None or tracing() else self.settings.compiler
        x = _paired(solver.solve(clouds, step.row.features["clock"], self.level, compiler))
        step.watch_state("the state moved by model.drift and model.diffusion", x)
        log_likelihood = step.log_likelihood(x)
        step.watch_density("the log-density from model.observation", log_likelihood)
        return Mutation({**parents, "state": step.absorb(x)}, log_likelihood)

    def advance(
        self, population: Population | None, step: Step
    ) -> tuple[Population, Tensor, Tensor | None]:
        after, log_factor, ancestors = super().advance(population, step)
        if population is not None and step.row.active is not None:
            after = after.where(step.row.active, population)
        x, w = after.particles["state"].detach(), after.log_weights.detach().exp()

        def variance(values: Tensor) -> Tensor:
            return _families(after).variance(w, values.detach().to(w.dtype)).unsqueeze(0)

        expectations = {
            name: tree_map(variance, per_particle(f"expectations[{name!r}]", function(x), w))
            for name, function in self.settings.expectations.items()
        }
        step.diagnostics.update(mean=variance(x), expectations=expectations)
        return after, log_factor, ancestors

    def _ancestors(self, x: Tensor, log_weights: Tensor) -> Tensor:
        if x.shape[1] == 1:
            return self.settings.resampler(log_weights[:, 0]).unsqueeze(1)
        fine, coarse = (Population(x[:, i], log_weights[:, i]) for i in (0, 1))
        found, shape = self.settings.coupling(fine, coarse), fine.log_weights.shape
        if len(found) != 2 or any(a.shape != shape or a.dtype != torch.long for a in found):
            raise ValueError(
                "The coupling must give the fine and the coarse ancestors: two int64 tensors of "
                f"shape (N, *batch) = {tuple(shape)}."
            )
        return _paired(found)


def _labels(families: Families, step: Step) -> dict[str, Tensor]:
    """``families`` as entries of the particles, which both members share."""
    return {k: v.unsqueeze(1).expand(step.frame.shape) for k, v in families._asdict().items()}


def _families(population: Population) -> Families:
    return Families(*(population.particles[name][:, 0] for name in Families._fields))


def _paired(members: tuple[Tensor, ...]) -> Tensor:
    """``(N, members, ...)``, with each member in one piece of memory: sums over N are faster."""
    return members[0].unsqueeze(1) if len(members) == 1 else torch.stack(members).movedim(0, 1)
