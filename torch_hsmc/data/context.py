"""What the methods of models and proposals are told about the current step."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor
from torch.distributions import Distribution

from ..core.tree import Tree
from ..laws.parts import Law


class Context(NamedTuple):
    """The ``ctx`` argument of every method of a model or a proposal.

    Attributes:
        t: The index of the state being drawn or observed, as a 0-dimensional integer tensor.
        inputs: This step's covariates ``(*batch, *event)``, or a dict of them.
        observed: ``(*batch, *event)``, False where ``y`` is missing and holds a stand-in. It is
            ``None`` when nothing is missing.
        prior: For proposals: the model's own law for the state being drawn.
        memory: For proposals: what ``remember`` returned for this particle.
        features: For proposals: this step's slice of what ``encode`` returned.
        frame: For proposals: the particles' ``shape`` ``(N, *batch)``, ``device`` and ``dtype``.
    """

    t: Tensor
    inputs: Tree = None
    observed: Tensor | None = None
    prior: Any = None
    memory: Tree = None
    features: Tree = None
    frame: Any = None


class Model(Protocol):
    """What the checking of data needs of a state-space model."""

    def initial(self, ctx: Context) -> Law: ...
    def transition(self, x: Tree, ctx: Context) -> Law: ...
    def observation(self, x: Tree, ctx: Context) -> Distribution: ...
    def update(self, x: Tree, y: Tensor, ctx: Context) -> Tree: ...
