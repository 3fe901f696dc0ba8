"""One step's view of the model and the data."""

from torch import Tensor
from torch.distributions import Distribution

from ..core.tree import Tree
from ..data.context import Context
from ..data.layout import Layout
from ..laws.densities import log_prob
from ..laws.parts import Law, resolve
from ..models.base import StateSpaceModel


class Step:
    """The model bound to one row of a :class:`~torch_hsmc.data.series.Series`.

    Attributes:
        y: The observation ``(*batch, *event)``, with a stand-in where it is missing.
        ctx: What the model's methods are passed.
        features: This step's slice of the proposal's encoding of the series.
        earlier: The row before this one, for filters that ask for it.
        watched: The states, each under ``"state"``, and log-densities to check for faults.
        extras: Per-series tensors that a filter adds to the step's record.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        layout: Layout,
        row: dict[str, Tree],
        *,
        validate: bool = False,
        earlier: Tree = None,
    ) -> None:
        self.model, self.layout, self.frame = model, layout, layout.frame
        self.y, self.features, self.earlier = row["y"], row.get("features"), earlier
        self.ctx = Context(row["t"], row["inputs"], row["observed"])
        self.validate = validate
        self.watched: dict[str, Tree] = {}
        self.extras: dict[str, Tree] = {}

    def prior(self, parents: Tree) -> Law:
        """The model's law for this step's state. ``parents`` is ``None`` at the first step."""
        if parents is None:
            return self.model.initial(self.ctx)
        return self.model.transition(parents, self.ctx)

    def observation(self, state: Tree) -> Distribution:
        """The distribution of this step's observation."""
        return resolve(self.model.observation(state, self.ctx), {}, self.frame)

    def log_likelihood(self, state: Tree) -> Tensor:
        """log g(y | state) of the observed components; it broadcasts to ``(N, *batch)``."""
        return log_prob(self.observation(state), self.y, self.ctx.observed)

    def absorb(self, state: Tree) -> Tree:
        """The state after ``model.update`` has seen this step's observation."""
        updated = self.model.update(state, self.y, self.ctx)
        if updated is not state:
            self.watch_state("the state returned by model.update", updated)
        return updated

    def watch_state(self, what: str, state: Tree) -> None:
        """Have ``what`` named in an error after the run, if ``state`` is not finite."""
        if self.validate:
            self.watched[what] = {"state": state}

    def watch_density(self, what: str, log_density: Tensor) -> None:
        """Have ``what`` named in an error after the run, if ``log_density`` is NaN or +inf."""
        if self.validate:
            if log_density.shape != self.frame.shape:
                log_density = log_density.expand(self.frame.shape)
            self.watched[what] = log_density


def method_name(parents: Tree) -> str:
    """The method that gives the law of a state with these parents."""
    return "initial" if parents is None else "transition"
