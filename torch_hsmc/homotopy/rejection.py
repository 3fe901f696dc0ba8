"""Sequential importance–rejection: exact draws from every stage of a bounded path."""

import dataclasses
import math

import torch
from torch import Tensor

from ..core import arguments, faults
from ..core.memory import require_memory
from ..core.printing import describe
from ..core.tree import gather, select
from ..core.weights import median, normalise, temper
from ..importance import WeightedDraws
from ..laws.coordinates import Coordinates
from ..laws.switches import unvalidated
from ..schedules import Linear, ScheduleLike, as_schedule, values_of
from .path import PathBridge, TemperedPath

_CLIMBERS, _CLIMBS = 32, 100


@dataclasses.dataclass(frozen=True, repr=False)
class RejectionResult(WeightedDraws):
    """Survivors have equal weights, and the other draws have none.

    Attributes:
        alive: Which draws survived to each stage, and so are exact draws from it,
            ``(N, *batch, M + 1)``.
        survival: Their fraction, ``(*batch, M + 1)``. Its mean is Z(h) / (k^h·Z₀).
    """

    alive: Tensor
    survival: Tensor

    def __repr__(self) -> str:
        return describe(self, ("log_evidence", "standard_error", "survival", "mean"))


@torch.no_grad()
def rejection_sample(
    path: TemperedPath,
    num_particles: int,
    log_bound: float | Tensor,
    *,
    schedule: ScheduleLike = None,
) -> RejectionResult:
    """Keep each draw of the base, at each stage, with probability (q / (k·p))^(h′ − h).

    A bound that fails only where no draw fell would go unseen, so the best draws first climb
    q / p in search of a point that breaks it.

    Args:
        path: The tempered path.
        num_particles: How many draws to start with.
        log_bound: log k, for k ≥ sup q / p.
        schedule: A fixed schedule; one stage by default. It does not change how many survive.
    """
    with unvalidated():
        bridge = PathBridge(path, arguments.count("num_particles", num_particles))
        frame, log_gain = bridge.frame, bridge.start.log_gain
        h = values_of(Linear(1) if schedule is None else as_schedule(schedule), frame.device)
        chances = math.prod(frame.shape) * len(h)
        require_memory(f"{num_particles=}", chances, frame.device, frame.dtype)
        highest = _climb(bridge)
    log_bound = torch.as_tensor(log_bound, device=frame.device, dtype=frame.dtype)
    if not (highest <= log_bound + 1e-4 * (1 + log_bound.abs())).all():
        raise ValueError(
            f"log_bound={log_bound.tolist()} is broken: log q/p reaches {highest.max():.6g}. "
            "Raise it, or if q/p is unbounded, use a base with heavier tails or HomotopySampler."
        )
    # Surviving each step in turn is the same as one uniform passing under their product.
    log_chance = temper(h, (log_gain - log_bound).clamp(max=0).unsqueeze(-1))
    alive = torch.rand_like(log_gain).unsqueeze(-1) < log_chance.exp()
    survival = alive.to(frame.dtype).mean(0)
    faults.report({}, survival[..., 1:].log().movedim(-1, 0), unit="stage")
    last = survival[..., -1]
    return RejectionResult(
        log_evidence=path.log_base_mass.to(last) + log_bound + last.log(),
        standard_error=((1 - last) / (last * num_particles)).sqrt(),
        particles=bridge.start.state,
        log_weights=normalise(frame.zeros().masked_fill(~alive[..., -1], -math.inf))[0],
        alive=alive,
        survival=survival,
    )


def _climb(bridge: PathBridge) -> Tensor:
    """The highest L that a random search finds, with steps that double on success."""
    log_gain, coordinates = bridge.start.log_gain, Coordinates(bridge.fixed.domain)
    if not coordinates.size:
        return log_gain.amax(0)
    free = coordinates.to_vector(bridge.start.state)
    best = log_gain.topk(min(_CLIMBERS, len(log_gain)), 0).indices
    steps = median((free - median(free)).abs()).expand(*best.shape, -1)
    top, highest, rest = (gather(each, best) for each in (free, log_gain, bridge.start.state))
    for _ in range(_CLIMBS):
        free = top + steps * torch.randn_like(steps)
        point = bridge.fixed.at(coordinates.from_vector(free, rest)[0])
        # Far out, L is a difference of huge numbers, and its rounding error is no evidence.
        gain = point.log_gain - 8 * torch.finfo(free.dtype).eps * point.log_base.abs()
        better = gain > highest
        top, highest = select(better, free, top), select(better, gain, highest)
        steps = select(better, 2 * steps, 0.85 * steps)
    return highest.amax(0)
