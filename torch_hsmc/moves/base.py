"""The interface of moves."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..core import arguments
from ..core.tree import Tree, shapes_of, tree_map
from ..laws.coordinates import is_continuous
from .chains import Chains
from .metric import Metric

Kernel: TypeAlias = Callable[[Tree, Callable[[Tree], Tensor]], Tree]


class Move(nn.Module):
    """The base of every MCMC move: ``steps`` applications of :meth:`step`.

    A subclass works in a sampler, in the homotopy filter and in a particle filter alike.

    Attributes:
        continuous: Whether it moves only the continuous parts. It then refuses a state that has
            none, and leaves out a step at which none is random, such as a known start.
    """

    continuous = True

    def __init__(self, steps: int = 1) -> None:
        super().__init__()
        self.steps = arguments.count("steps", steps)

    def check(self, domain: dict[str, Distribution]) -> None:
        """Refuse, before a run, a state that this move could never change.

        ``domain`` has the support and the event shape of each random part.
        """
        if self.continuous and not any(map(is_continuous, domain.values())):
            raise ValueError(
                f"moves.{type(self).__name__} needs a continuous state. Use moves.Discrete(), or a "
                "kernel of your own."
            )

    def step(self, chains: Chains) -> None:
        """Move the chains once, and keep their density. It must not branch on a tensor's value."""
        raise NotImplementedError(f"{type(self).__name__} must define step(self, chains).")

    def forward(self, chains: Chains) -> None:
        """Move ``chains`` in place, by ``steps`` calls of :meth:`step`."""
        for _ in range(self.steps if chains.coordinates.size or not self.continuous else 0):
            self.step(chains)

    def extra_repr(self) -> str:
        return f"steps={self.steps}"


class Tuned(Move):
    """A move in unconstrained space, with a step size that is fixed or follows the cloud."""

    def __init__(self, steps: int, step_size: float | None) -> None:
        super().__init__(steps)
        self.step_size = None if step_size is None else arguments.positive("step_size", step_size)

    def metric(self, chains: Chains) -> Metric:
        """The cloud's Gaussian, or the identity if the step size is fixed."""
        return chains.metric() if self.step_size is None else Metric(None)

    def sizes(self, chains: Chains, log_factor: Tensor, usual: float) -> Tensor | float:
        """A step size for each particle, ``(N, *batch, 1)``, in units of the metric."""
        if self.step_size is not None:
            return self.step_size
        # Most are near the tuned size. One in eight is up to 1,000 times smaller, for a narrow
        # mode or a cloud that misstates the target's scale.
        u = torch.rand_like(chains.log_weights)
        log_jitter = torch.where(u < 1 / 8, -55 * u, 0.6 * u - 0.4)
        return (usual * (log_factor + log_jitter).exp()).unsqueeze(-1)

    def retuned(self, log_factor: Tensor, excess: Tensor, most: float) -> Tensor:
        """The next ``log_factor``, after an acceptance rate that was ``excess`` above its aim."""
        fixed = self.step_size is not None
        return log_factor if fixed else (log_factor + 1.5 * excess).clamp(-12, most)


class Cycle(Move):
    """Several moves in turn."""

    continuous = False

    def __init__(self, moves: list[Move]) -> None:
        super().__init__()
        self.moves = nn.ModuleList(moves)

    def check(self, domain: dict[str, Distribution]) -> None:
        for move in self.moves:
            move.check(domain)  # type: ignore[operator]

    def step(self, chains: Chains) -> None:
        for move in self.moves:
            move(chains)


class Custom(Move):
    """A user's ``kernel(state, log_density) -> state``."""

    continuous = False

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = kernel

    def step(self, chains: Chains) -> None:
        def log_density(state: Tree) -> Tensor:
            return chains.target.at(state).log_density(chains.h)

        after = self.kernel(tree_map(torch.clone, chains.state), log_density)
        shapes = shapes_of(chains.state), shapes_of(after)
        if shapes[0] != shapes[1]:
            raise ValueError(f"The move must keep the state's shape {shapes[0]}, not {shapes[1]}.")
        chains.jump(chains.target.at(after))
