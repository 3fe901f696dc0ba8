"""The interface of moves."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..core import arguments
from ..core.tree import Tree, shapes_of, tree_map
from ..core.weights import temper
from ..laws.coordinates import is_continuous
from .walk import Walk


class Move(nn.Module):
    """``steps`` applications of a kernel that keeps the current tempered density."""

    def __init__(self, steps: int) -> None:
        super().__init__()
        self.steps = arguments.count("steps", steps)

    def check(self, domain: dict[str, Distribution]) -> None:
        """Refuse, before a run, a state that this move could never change."""

    def forward(self, walk: Walk, easy: bool = False) -> None:
        """Move the particles of ``walk``. ``easy``: the last cloud was close to Gaussian."""
        for _ in range(self.steps):
            self._step(walk)

    def _step(self, walk: Walk) -> None:
        raise NotImplementedError

    def extra_repr(self) -> str:
        return f"steps={self.steps}"


class Continuous(Move):
    """A move of the continuous parts. A step at which none is random, as a known start, is left."""

    def check(self, domain: dict[str, Distribution]) -> None:
        if not any(map(is_continuous, domain.values())):
            raise ValueError(
                f"moves.{type(self).__name__} needs a continuous state. Use moves.Discrete(), or a "
                "kernel of your own."
            )

    def forward(self, walk: Walk, easy: bool = False) -> None:
        if walk.coordinates.size:
            super().forward(walk, easy)


class Tuned(Continuous):
    """A move in unconstrained space, with a step size that is fixed or follows the cloud."""

    def __init__(self, steps: int, step_size: float | None) -> None:
        super().__init__(steps)
        self.step_size = None if step_size is None else arguments.positive("step_size", step_size)

    def _sizes(self, walk: Walk, kind: str, usual: float) -> Tensor | float:
        """A step size for each particle, ``(N, *batch, 1)``, in units of the metric."""
        if self.step_size is not None:
            return self.step_size
        # Most are near the tuned size. One in eight is up to 1,000 times smaller, for a narrow
        # mode or a cloud that misstates the target's scale.
        u = torch.rand_like(walk.log_weights)
        log_jitter = torch.where(u < 1 / 8, -55 * u, 0.6 * u - 0.4)
        return (usual * (walk.tuning[kind] + log_jitter).exp()).unsqueeze(-1)

    def _tune(self, walk: Walk, kind: str, excess: Tensor, most: float) -> None:
        if self.step_size is None:
            walk.tuning[kind] = (walk.tuning[kind] + 1.5 * excess).clamp(-12, most)


class Cycle(Move):
    """Several moves in turn."""

    def __init__(self, moves: list[Move]) -> None:
        super().__init__(1)
        self.moves: Any = nn.ModuleList(moves)

    def check(self, domain: dict[str, Distribution]) -> None:
        for move in self.moves:
            move.check(domain)

    def forward(self, walk: Walk, easy: bool = False) -> None:
        for move in self.moves:
            move(walk, easy)


class Custom(Move):
    """A user's ``kernel(state, log_density) -> state``."""

    def __init__(self, kernel: Callable[[Tree, Callable[[Tree], Tensor]], Tree]) -> None:
        super().__init__(1)
        self.kernel = kernel

    def _step(self, walk: Walk) -> None:
        def log_density(state: Tree) -> Tensor:
            point = walk.at_state(state)
            return point["log_base"] + temper(walk.h, point["log_gain"])

        before = walk.point["state"]
        after = self.kernel(tree_map(torch.clone, before), log_density)
        shapes = shapes_of(before), shapes_of(after)
        if shapes[0] != shapes[1]:
            raise ValueError(f"The move must keep the state's shape {shapes[0]}, not {shapes[1]}.")
        walk.jump(walk.at_state(after))
