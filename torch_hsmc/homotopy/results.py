"""What the homotopy sampler returns, and planning a larger run from it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..core import arguments
from ..core.printing import describe
from ..importance import WeightedDraws
from ..schedules import Explicit

# At a fixed cost the error falls as stages shorten, but little past a conditional ESS of 0.9.
_STAGE_LENGTH = math.sqrt(-math.log(0.9))
_FEWEST_PARTICLES = 100


class Plan(NamedTuple):
    """Settings for :class:`~torch_hsmc.HomotopySampler`, and the error that they should give.

    Attributes:
        schedule, num_particles: The sampler's arguments.
        num_stages: The length M of that schedule.
        standard_error: The predicted standard deviation of log Ẑ.
    """

    schedule: Explicit
    num_stages: int
    num_particles: int
    standard_error: float


@dataclasses.dataclass(frozen=True, repr=False)
class HomotopyResult(WeightedDraws):
    """The evidence and weighted draws of the target, and the way there.

    Problems that need fewer than M stages wait at h = 1.

    Attributes:
        h: The schedule that was followed, ``(*batch, M + 1)``.
        log_masses: The curve log Z(h), ``(*batch, M + 1)``.
        thermodynamic: log Z₁ as the integral of E_h[L], by the trapezium rule with its
            correction from Var_h(L), ``(*batch)``. A stage too long for that rule gives its
            term of ``log_evidence`` instead.
        bound: log Z₀ + Σ δ·E_h[L], a lower bound of log Z₁ that schedules are trained on.
        stage_ess: The conditional ESS of each step, from 1 to N, ``(*batch, M)``.
        acceptance: The mean acceptance rate of each stage's moves, ``(*batch, M)``.
        rounds: How many times each stage applied the move, ``(*batch, M)``.
        tail_index: The Pareto shape of each step's weights, ``(*batch, M)``; 0.5 or less is safe.
        drift: How far each stage's moves shifted L, in standard errors, ``(*batch, M)``.
        suspect: Whether the cloud may have failed to reach each stage's target, ``(*batch, M)``.
            These last three are ``None`` with fewer than 100 particles, which are not checked.
    """

    h: Tensor
    log_masses: Tensor
    thermodynamic: Tensor
    bound: Tensor
    stage_ess: Tensor
    acceptance: Tensor
    _lost: Tensor | None = None
    rounds: Tensor | None = None
    tail_index: Tensor | None = None
    drift: Tensor | None = None
    suspect: Tensor | None = None

    def plan(self, *, error: float | None = None, budget: int | None = None) -> Plan:
        """Treat this run as a pilot, and plan for a standard ``error`` or a ``budget`` M·N.

        The stages are spaced so that each adds the same variance. How far this run's error
        exceeded that of independent draws is taken to carry over. A batch gets one plan, which
        serves its hardest problem.
        """
        if (error is None) == (budget is None):
            raise ValueError("Give exactly one of error= and budget=.")
        size, stages = self.log_weights.shape[0], self.stage_ess.shape[-1]
        h = self.h.detach().reshape(-1, stages + 1).double().cpu().numpy()
        ess, lost = (
            values.reshape(-1, stages).double().cpu().numpy()
            for values in (self.stage_ess, 0 * self.stage_ess if self._lost is None else self._lost)
        )
        # Particles with no likelihood leave at the first step, however short it is.
        excess = (size * (1 - lost) / ess - 1).clip(min=0)
        if not self.log_evidence.isfinite().all() or not excess.max() <= 10:
            raise ValueError("The pilot's steps are too long to plan from. Use an adaptive one.")
        measured = size * self.standard_error.double().square().sum().item()
        inflation = max(1.0, measured / max((size / ess - 1).sum(), 1e-12))
        grid = np.unique(h)
        lengths = np.pad(np.sqrt(np.log1p(excess)).cumsum(-1), ((0, 0), (1, 0)))
        curves = np.stack([np.interp(grid, *pair) for pair in zip(h, lengths, strict=True)])
        longest = curves[curves[:, -1].argmax()]
        shape = curves.max(0) + 1e-9 * grid
        count = max(1, math.ceil(longest[-1] / _STAGE_LENGTH))
        if budget is not None:
            count = max(1, min(count, arguments.count("budget", budget) // _FEWEST_PARTICLES))
        each = math.expm1(min((longest[-1] / count) ** 2, 700))
        variance = inflation * (count * each + (1 + each) * (lost / (1 - lost)).sum(-1).max())
        if budget is not None:
            particles = budget // count
        else:
            wanted = math.ceil(variance / arguments.positive("error", error) ** 2)
            particles = max(_FEWEST_PARTICLES, wanted)
        values = np.interp(np.linspace(0, shape[-1], count + 1), shape, grid)
        return Plan(Explicit(values.tolist()), count, particles, math.sqrt(variance / particles))

    def __repr__(self) -> str:
        shown = ("log_evidence", "standard_error", "thermodynamic", "stage_ess", "acceptance")
        text = describe(self, (*shown, "rounds", "mean"))
        if self.suspect is None or self.suspect.is_meta or not self.suspect.any():
            return text
        return f"{text}\n  The standard error may be too small: see .suspect for the stages."
