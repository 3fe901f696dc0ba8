"""Moves that follow the gradient of the tempered density."""

import math

import torch
from torch import Tensor, nn

from ..core import arguments
from ..core.tree import select
from ..laws.parts import plus
from ..schedules import interpolate
from .base import Move, Tuned
from .chains import Chains, Position
from .metric import Metric


class HMC(Tuned):
    """Hamiltonian Monte Carlo with the cloud's covariance, tuned toward 75% acceptance.

    Reference: Neal (2011), *MCMC using Hamiltonian dynamics*.

    Args:
        steps: Trajectories at each stage.
        leapfrogs: Gradients in each. By default 1 + 1.5·D^¼, which is enough to cross a Gaussian.
        step_size: A fixed step in unconstrained space; see :class:`RandomWalk`.
    """

    def __init__(
        self, steps: int = 1, leapfrogs: int | None = None, step_size: float | None = None
    ) -> None:
        super().__init__(steps, step_size)
        self.leapfrogs = None if leapfrogs is None else arguments.count("leapfrogs", leapfrogs)

    def step(self, chains: Chains) -> None:
        size = chains.coordinates.size
        leapfrogs = self.leapfrogs or round(1 + 1.5 * size**0.25)
        usual = 1.2 / size ** (1 / 6 if leapfrogs == 1 else 1 / 4)
        # Past a quarter turn, a trajectory in a Gaussian comes back toward its first energy.
        longest = 1.8 / leapfrogs
        usual = min(usual, longest)
        log_factor, metric = chains.tuning.hamiltonian, self.metric(chains)
        sizes = self.sizes(chains, log_factor, usual)
        rate = chains.metropolis(*trajectory(chains, metric, sizes, leapfrogs))
        excess = rate - (0.62 if leapfrogs == 1 else 0.75)
        log_factor = self.retuned(log_factor, excess, most=math.log(longest / usual))
        chains.tuning = chains.tuning._replace(hamiltonian=log_factor)


class MALA(HMC):
    """Metropolis-adjusted Langevin steps: :class:`HMC` with one leapfrog."""

    def __init__(self, steps: int = 3, step_size: float | None = None) -> None:
        super().__init__(steps, 1, step_size)


class Unadjusted(Move):
    """Langevin or Hamiltonian steps that are always taken, and corrected in the weights.

    The backward kernel is the same step, so a particle gains the weight that a Metropolis step
    would have accepted it with, and Ẑ stays unbiased. Nothing is accepted or rejected, so the
    step sizes have a gradient, and :class:`~torch_hsmc.training.ScheduleModule` trains them.
    Reference: Thin et al. (2021), *Monte Carlo variational auto-encoders*.

    Args:
        step_size: The first value of the step, in unconstrained space. It is learned as a curve
            over the stages.
        steps: Trajectories at each stage.
        leapfrogs: Gradients in each; 1 is a Langevin step.
    """

    def __init__(self, step_size: float, steps: int = 1, leapfrogs: int = 1) -> None:
        super().__init__(steps)
        self.leapfrogs = arguments.count("leapfrogs", leapfrogs)
        log_size = math.log(arguments.positive("step_size", step_size))
        self.log_step_sizes = nn.Parameter(torch.full((8,), log_size))

    def step(self, chains: Chains) -> None:
        positions = chains.progress * (len(self.log_step_sizes) - 1)
        sizes = interpolate(self.log_step_sizes, positions).exp().to(chains.log_weights.dtype)
        metric = Metric(None)
        end, log_reverse, force = trajectory(chains, metric, sizes.unsqueeze(-1), self.leapfrogs)
        log_ratio = chains.log_density(end) - chains.log_density() + log_reverse
        # No particle would come back from outside the support, so none may step out.
        inside = log_ratio.isfinite()
        chains.log_correction = plus(chains.log_correction, torch.where(inside, log_ratio, 0.0))
        force = select(inside, force, chains.force(metric))
        chains.jump(select(inside, end, chains.position), force)


def is_unadjusted(move: nn.Module) -> bool:
    """Whether any part of ``move`` changes the weights."""
    return any(isinstance(part, Unadjusted) for part in move.modules())


def trajectory(
    chains: Chains, metric: Metric, sizes: Tensor | float, leapfrogs: int
) -> tuple[Position, Tensor, Tensor]:
    """Leapfrog from a fresh momentum: the end, the loss of kinetic energy, and the last force."""
    free, force = chains.free, chains.force(metric)
    start = torch.randn_like(free)
    momentum = start + sizes / 2 * metric.pull(force)
    for index in range(leapfrogs):
        free = free + sizes * metric.colour(momentum)
        end, force = chains.with_force(free, metric)
        momentum = momentum + (sizes / 2 if index == leapfrogs - 1 else sizes) * metric.pull(force)
    return end, (start.square() - momentum.square()).sum(-1) / 2, force
