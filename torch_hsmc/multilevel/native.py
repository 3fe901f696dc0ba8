"""A level on the native engine, to which a fine and a coarse particle are one."""

from typing import TYPE_CHECKING

from torch import Tensor

from ..core.population import Population
from ..core.tree import T, Tree, tree_map
from ..data.series import Row
from ..engines.native.recipe import Faults, Measures, Outcome, Recipe
from ..filters.native import NativeSteps, Programs
from ..filters.recording import Carry, History, Record
from .families import Families

if TYPE_CHECKING:
    from .level import LevelFilter


class PairedSteps(NativeSteps):
    """The filter has the members before the batch, and the engine has them after it."""

    owner: "LevelFilter"

    def _inward(self, tree: T) -> T:
        return tree_map(lambda leaf: leaf.movedim(1, len(self.layout.batch)), tree)

    def _outward(self, tree: T) -> T:
        return tree_map(lambda leaf: leaf.movedim(len(self.layout.batch), 1), tree)

    def frame(self) -> tuple[int, ...]:
        return (self.layout.frame.shape[0], *self.layout.batch[1:])

    def programs(self) -> Programs:
        return self.owner.settings.programs

    def recipe(self) -> Recipe:
        return super().recipe()._replace(pair=self.layout.batch[:1])

    def active(self, rows: Row) -> Tensor | None:
        return None if rows.active is None else rows.active[:, 0]

    def packed(self, particles: dict[str, Tree], trail: Tree) -> dict[str, Tree]:
        labels = {name: particles[name][:, 0] for name in Families._fields}
        return {"state": self._inward(particles["state"]), **labels}

    def unpacked(self, particles: dict[str, Tree]) -> tuple[dict[str, Tree], None]:
        state = self._outward(particles["state"])
        frame = state.shape[: len(self.layout.frame.shape)]
        labels = {name: particles[name].unsqueeze(1).expand(frame) for name in Families._fields}
        return {"state": state, **labels}, None

    def entering(self, carry: Carry) -> Population:
        particles, log_weights = super().entering(carry)
        return Population(particles, self._inward(log_weights))

    def leaving(self, population: Population) -> Carry:
        return super().leaving(Population(population[0], self._outward(population.log_weights)))

    def mutate(self, parents: Tree, row: Row, size: int) -> tuple[Tree, Tensor, Faults]:
        particles, log_gain, faults = super().mutate(parents, row, size)
        whole = log_gain.expand(size, *self.layout.batch)
        return particles, self._inward(whole), self._inward(dict(faults))

    def measure(self, particles: Tree, size: int) -> Measures:
        found = super().measure(particles, size)
        return self._inward(found)._replace(spread=particles["state"])

    def past(self, outcome: Outcome) -> History:
        members = len(self.layout.batch) + 1
        return tree_map(lambda leaf: leaf.movedim(members, 2), super().past(outcome))

    def record(self, outcome: Outcome, rows: Row) -> Record:
        assert outcome.errors is not None
        rank = len(self.layout.batch)
        errors = tree_map(lambda leaf: leaf.select(rank, 0).unsqueeze(1), outcome.errors)
        like = outcome.ess
        faults = tree_map(lambda flags: flags[..., None].expand_as(like), outcome.faults)
        turned = self._outward(outcome._replace(population=None, faults=faults, history=None))  # type: ignore[arg-type]
        record = super().record(turned, rows)
        assert record.summary is not None
        diagnostics = {"mean": errors.spread, "expectations": errors.averaged["expectations"] or {}}
        summary = record.summary
        summary = summary if self.outputs.moments else summary._replace(mean=None, variance=None)
        return record._replace(diagnostics=diagnostics, summary=summary)
