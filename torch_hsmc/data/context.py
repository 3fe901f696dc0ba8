"""What the methods of models and proposals are told about the current step."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor
from torch.distributions import Distribution

from ..core.tree import Tree
from ..laws.draws import Draws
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
        time, dt: For simulators: the time, and the length of the substep that starts at it. In
            ``observation``, ``dt`` is the time since the last one.
        draws: What :meth:`sample` draws with. The library sets it.
    """

    t: Tensor
    inputs: Tree = None
    observed: Tensor | None = None
    prior: Any = None
    memory: Tree = None
    features: Tree = None
    frame: Any = None
    time: Tensor | None = None
    dt: Tensor | None = None
    draws: Draws | None = None

    def sample(self, distribution: Distribution) -> Tensor:
        """One draw for each particle, ``(N, *batch, *event)``, whose gradient is kept.

        It serves in ``initial``, ``transition`` and a simulator's ``step``. A draw with ``rsample``
        carries its own gradient, and any other adds its score to its particle's log-weight. A
        model that calls it has no transition density.
        """
        return draws_of(self).sample(distribution)


def draws_of(ctx: Context) -> Draws:
    """What ``ctx.sample`` draws with, where a draw is what is wanted."""
    if ctx.draws is None:
        raise ValueError(
            "ctx.sample was called where a density is needed. A model that draws with it has no "
            "transition density, so filter it with the bootstrap ParticleFilter: no proposal, "
            "built-in lookahead, MCMC move or backward smoother. An observation or a proposal "
            "must return a distribution, and draw nothing."
        )
    return ctx.draws


class Model(Protocol):
    """What the checking of data needs of a state-space model."""

    def initial(self, ctx: Context) -> Law: ...
    def transition(self, x: Tree, ctx: Context) -> Law: ...
    def observation(self, x: Tree, ctx: Context) -> Distribution: ...
    def update(self, x: Tree, y: Tensor, ctx: Context) -> Tree: ...
