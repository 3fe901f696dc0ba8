"""The default move, and what ``move=`` accepts."""

from collections.abc import Sequence
from typing import TypeAlias

from ..core import arguments
from .base import Custom, Cycle, Kernel, Move
from .chains import Chains
from .hamiltonian import HMC, MALA
from .metropolis import Discrete, Independent, RandomWalk
from .perturbations import Perturbation

MoveLike: TypeAlias = "str | Move | Kernel | Sequence[MoveLike]"


class Auto(Move):
    """A fitted independence step, then HMC, or a random walk if there is no gradient.

    Discrete parts get :class:`Discrete` jumps. Under an adaptive schedule, while the fitted
    Gaussian is accepted more than 70% of the time, a second such step replaces the costlier one.

    Args:
        steps: Rounds at each stage. In a :class:`~torch_hsmc.HomotopySampler`, ``move="auto"``
            instead takes as many as the stage needs; see its ``max_rounds``.
    """

    continuous = False

    def __init__(self, steps: int = 1) -> None:
        super().__init__(steps)
        self.fitted, self.discrete = Independent(1), Discrete(24)
        self.hamiltonian, self.blind = HMC(), RandomWalk()

    def step(self, chains: Chains) -> None:
        local = self.hamiltonian if chains.target.differentiable else self.blind
        self.discrete(chains)
        self.fitted(chains)
        (self.fitted if chains.near_gaussian else local)(chains)


_NAMED = {
    "auto": Auto,
    "random-walk": RandomWalk,
    "mala": MALA,
    "hmc": HMC,
    "independent": Independent,
    "discrete": Discrete,
}


def as_move(choice: object) -> Move:
    """The module that ``move=`` stands for: a name, a move, a kernel, or a list of them."""
    if isinstance(choice, Move):
        return choice
    if isinstance(choice, Perturbation):
        raise ValueError(
            f"{type(choice).__name__} does not keep the target, so it serves only alone, in a "
            "ParticleFilter. Use an MCMC move."
        )
    if isinstance(choice, (list, tuple)):
        return Cycle([as_move(each) for each in choice])
    chosen = arguments.choose("move", choice, _NAMED)
    return chosen() if isinstance(choice, str) else Custom(chosen)
