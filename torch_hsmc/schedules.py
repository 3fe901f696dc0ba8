"""Schedules h(s), which say how fast a tempered path goes from its base (0) to its target (1)."""

import math
from collections.abc import Callable, Sequence
from typing import Self, TypeAlias

import torch
from torch import Tensor, nn

from .core import arguments
from .core.devices import Anchored, anchor_of, wide_dtype
from .core.weights import normalise

__all__ = ["Adaptive", "Explicit", "Function", "Learned", "Linear", "Power", "predicted_variance"]

ScheduleLike: TypeAlias = nn.Module | Sequence[float] | Tensor | None

_BISECTIONS = 14


class Explicit(Anchored):
    """The given values of h, which must rise from 0 to 1. Calling it gives them.

    The values are kept in float64 where the device has it, and in a state dict.
    """

    values: Tensor

    def __init__(self, values: Sequence[float] | Tensor) -> None:
        super().__init__()
        h = torch.as_tensor(values, dtype=torch.float64, device="cpu").detach().clone()
        if h.dim() != 1 or len(h) < 2 or h[0] != 0 or abs(h[-1] - 1) > 1e-6:
            raise ValueError(f"A schedule is a list of values from 0 to 1, not {values}.")
        if not (h.diff() >= 0).all():
            raise ValueError(f"A schedule must never fall, but this one does: {values}.")
        device = anchor_of(self).device
        self.register_buffer("values", (h / h[-1]).to(device, wide_dtype(device)))

    def forward(self) -> Tensor:
        """The M + 1 values of h."""
        return self.values.to(anchor_of(self).dtype)

    def extra_repr(self) -> str:
        return f"M={len(self.values) - 1}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A device with no float64 refuses the move itself, so the values are narrowed first.
        destination = fn(anchor_of(self).float()).device
        self.values = self.values.to(wide_dtype(destination))
        return super()._apply(fn, recurse)


class Function(Explicit):
    """h(m / M), for your own rising function of a tensor, with h(0) = 0 and h(1) = 1."""

    def __init__(self, M: int, h: Callable[[Tensor], Tensor]) -> None:
        stages = arguments.count("M", M)
        super().__init__(h(torch.linspace(0, 1, stages + 1, dtype=torch.float64, device="cpu")))


class Power(Function):
    """h = s^alpha in M stages. An ``alpha`` of 3 to 5 suits a target far narrower than its base."""

    def __init__(self, M: int, alpha: float) -> None:
        exponent = arguments.positive("alpha", alpha)
        super().__init__(M, lambda s: s**exponent)


class Linear(Power):
    """h = s in M equal stages."""

    def __init__(self, M: int) -> None:
        super().__init__(M, 1.0)


class Learned(nn.Module):
    """M steps that are a softmax of parameters, so h rises from 0 to 1 whatever they are.

    It starts linear. Train it with :class:`~torch_hsmc.training.ScheduleModule`, or inside a
    :class:`~torch_hsmc.HomotopyFilter`.
    """

    def __init__(self, M: int) -> None:
        super().__init__()
        self.log_steps = nn.Parameter(torch.zeros(arguments.count("M", M)))
        # Most paths want steps that grow geometrically. One parameter gets there quickly.
        self.growth = nn.Parameter(torch.zeros(()))

    def forward(self, M: int | None = None) -> Tensor:
        """The M + 1 values of h. Another ``M`` reads the same curve at more or fewer stages."""
        own = len(self.log_steps)
        stages = own if M is None else arguments.count("M", M)
        s = (torch.arange(stages, device=self.growth.device).to(self.growth.dtype) + 0.5) / stages
        log_steps = self.log_steps if stages == own else interpolate(self.log_steps, s * own - 0.5)
        totals = (log_steps + 4 * self.growth * s).softmax(0).cumsum(0)
        return nn.functional.pad(totals / totals[-1], (1, 0))

    def extra_repr(self) -> str:
        return f"M={len(self.log_steps)}"


class Adaptive(nn.Module):
    """Each step is the largest δ that keeps (Σ W·e^{δL})² / Σ W·e^{2δL} at ``ess``.

    That is the conditional ESS, as a fraction. Choosing steps from the particles biases Ẑ by
    O(1/N), and reads one value back from the device at each stage. Reference: Zhou, Johansen and
    Aston (2016), *Toward automatic model comparison*.

    Args:
        ess: Nearer 1 means more stages and a smaller error.
        max_stages: A run that needs more stages stops with an error.
    """

    def __init__(self, ess: float = 0.9, max_stages: int = 2000) -> None:
        super().__init__()
        if not 0 < arguments.fraction("ess", ess) < 1:
            raise ValueError(f"ess must lie strictly between 0 and 1, not {ess}.")
        self.ess, self.max_stages = float(ess), arguments.count("max_stages", max_stages)

    def forward(self, h: Tensor, log_weights: Tensor, log_gain: Tensor) -> Tensor:
        """The next h ``(*batch)``, from the normalised weights and L of the particles at ``h``."""
        # Any step at all removes the particles at −inf, so the ESS is that of the others.
        dead = log_gain.isneginf() | log_weights.isneginf()
        w = normalise(log_weights.masked_fill(dead, -math.inf))[0].exp()
        drop = (log_gain - log_gain.masked_fill(dead, -math.inf).amax(0)).masked_fill(dead, 0.0)

        def too_far(log_step: Tensor) -> Tensor:
            gain = (log_step.exp() * drop).exp()
            weighted = w * gain
            return weighted.sum(0).square() < self.ess * (weighted * gain).sum(0)

        # Bisect on the log scale, where a step of 1e-30 is as easy to find as one of 0.1. No
        # weight changes by more than a factor of ess at the lower end.
        high = whole = (1 - h).log().to(w.dtype)
        low = torch.minimum((math.log(self.ess) / drop.amin(0)).abs().log(), high)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            beyond = too_far(middle)
            low, high = torch.where(beyond, low, middle), torch.where(beyond, middle, high)
        return torch.where(too_far(whole), (h + low.to(h.dtype).exp()).clamp(max=1), 1.0)

    def extra_repr(self) -> str:
        return f"ess={self.ess}"


def predicted_variance(log_mass: Callable[[Tensor], Tensor], schedule: ScheduleLike) -> Tensor:
    """N·Var(log Ẑ) for independent exact draws: Σ Z(2h′ − h)·Z(h) / Z(h′)² − 1 over the stages.

    Args:
        log_mass: log Z(h), for a float64 tensor of h. It is called with values up to 2.
        schedule: A fixed schedule, or its values.
    """
    h = values_of(as_schedule(schedule))
    now, then = h[:-1], h[1:]
    return (log_mass(2 * then - now) + log_mass(now) - 2 * log_mass(then)).expm1().sum(-1)


def as_schedule(schedule: ScheduleLike) -> nn.Module:
    """The module that ``schedule=`` stands for."""
    if schedule is None:
        return Adaptive()
    if isinstance(schedule, nn.Module):
        return schedule
    if callable(schedule) or isinstance(schedule, (str, int)):
        raise TypeError(
            f"schedule={schedule!r} does not give the stages. Use schedules.Linear(M), or "
            "schedules.Function(M, h) for a function of s."
        )
    return Explicit(schedule)


def values_of(schedule: nn.Module, device: torch.device | None = None) -> Tensor:
    """The M + 1 values of a fixed schedule, at the full precision of ``device``."""
    if isinstance(schedule, Adaptive):
        raise ValueError("An adaptive schedule has no values in advance. Use a fixed one here.")
    h = schedule.values if isinstance(schedule, Explicit) else schedule()
    device = h.device if device is None else device
    return h.to(device, wide_dtype(device))


def interpolate(values: Tensor, positions: Tensor) -> Tensor:
    """``values`` at fractional indices, continued in a straight line past both ends."""
    left = positions.detach().floor().long().clamp(0, max(len(values) - 2, 0))
    right = (left + 1).clamp(max=len(values) - 1)
    # The gradient of take() has no deterministic form on a GPU.
    low, high = (values.index_select(0, at.flatten()).view(at.shape) for at in (left, right))
    return torch.lerp(low, high, (positions - left).to(values.dtype))
