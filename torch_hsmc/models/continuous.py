"""What simulators and diffusions share: a process in continuous time, observed at given times."""

import math
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.devices import Anchored, anchor_of, placement
from ..core.tree import Tree
from ..data.context import Context
from ..data.panel import read_times
from ..data.tables import Data
from .base import StateSpaceModel
from .clock import Clock, as_times, intervals


class Process(Anchored):
    """A Markov process that starts at ``initial_time``, and is observed now and then.

    Attributes:
        initial_time: The time at which the state has the law ``initial``.
        accumulators: What is set to 0 after each observation time, whether or not that
            observation is missing: parts of a dict state by name, or components of a vector by
            index. Results show them as they were observed.
    """

    initial_time: float = 0.0
    accumulators: Sequence[str | int] = ()

    def observation(self, x: Tree, ctx: Context) -> Distribution:
        """The distribution of observation number ``ctx.t``, given the state at its time."""
        raise NotImplementedError(f"{type(self).__name__} must define observation(self, x, ctx).")

    def update(self, x: Tree, y: Tensor, ctx: Context) -> Tree:
        """Optional: the state from which the process goes on once ``y`` has been observed.

        ``y`` broadcasts with ``(N, *batch, *event)``. See ``ctx.observed`` for missing values.
        """
        return x

    update.is_identity = True  # type: ignore[attr-defined]


class Observed(StateSpaceModel):
    """A process at the times of a ``clock``. Its x₀ is the state at the first of them."""

    def __init__(self, model: Process, clock: Clock) -> None:
        super().__init__()
        device = placement(model)[0]
        self.model, self.clock = model, Clock(*(as_times(leaf, device) for leaf in clock))
        if hasattr(model, "transition") and not isinstance(model, StateSpaceModel):
            warnings.warn(
                f"{type(model).__name__}.transition is never called: a simulator moves by step, "
                "and a diffusion by drift and diffusion. Put a jump at the observations in update, "
                "or subclass StateSpaceModel to use this transition.",
                stacklevel=4,
            )

    def at(self, table: Tensor, t: Tensor) -> Tensor:
        """Row ``t`` of a ``table`` that has one for each time."""
        table, index = table.to(t.device), t.reshape(1)
        if not t.is_cpu:
            # An index beyond the table would end the use of a GPU, and a check would wait for it.
            row = table.index_select(0, index.clamp(max=len(table) - 1))[0]
            return row.masked_fill(t >= len(table), math.nan) if row.is_floating_point() else row
        try:
            return table.index_select(0, index)[0]
        except (IndexError, RuntimeError):
            raise self.too_few_times(int(t)) from None

    def too_few_times(self, t: int) -> ValueError:
        """The error for a step ``t`` that lies beyond the clock."""
        return ValueError(
            f"The model was given {len(self.clock.span)} times, and step {t} needs more. Give it "
            "one time for each observation and each step of a forecast. If a proposal asked "
            "for this step, leave it out: this model has no transition density."
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # The clock follows the device alone: as a buffer, it would be rounded by .float().
        super()._apply(fn, recurse)
        self.clock = Clock(*(as_times(leaf, anchor_of(self).device) for leaf in self.clock))
        return self


def clock_for(model: Process, times: Data) -> Clock:
    """The intervals up to ``times`` ``(*batch, T)``. No time passes where a series is NaN."""
    found = read_times(times)
    found = as_times(found, found.device)
    if found.dim() == 0 or found.numel() == 0:
        raise ValueError(f"times has shape {tuple(found.shape)}, but must be (*batch, T).")
    active = (~found.isnan()).flip(-1).cumsum(-1).flip(-1) > 0
    found, active = found.movedim(-1, 0), active.movedim(-1, 0)
    return intervals(found, model.initial_time, None, active, not found.is_meta)[0]


def accumulators_of(model: Process) -> tuple[str | int, ...]:
    """``model.accumulators``, of which a single one need not be in a tuple."""
    named = model.accumulators
    return (named,) if isinstance(named, (str, int)) else tuple(named)


def emptied(model: Process, x: Tree, event_dims: int) -> Tree:
    """``x``, with its accumulators at 0. ``event_dims`` is that of a state that is one tensor."""
    named = accumulators_of(model)
    if not named:
        return x
    if isinstance(x, dict) and set(named) <= set(x):
        return {name: torch.zeros_like(part) if name in named else part for name, part in x.items()}
    size = 0 if isinstance(x, dict) or event_dims > 1 else x.shape[-1] if event_dims else 1
    indices = [int(i) for i in named if isinstance(i, numbers.Integral) and -size <= int(i) < size]
    if len(indices) < len(named):
        offered = f"the parts {list(x)}" if isinstance(x, dict) else f"{size} components"
        raise ValueError(
            f"model.accumulators is {named}, but the state has {offered}. Name parts of a dict "
            "state, or give the indices of a vector's components."
        )
    place, chosen = torch.arange(size, device=x.device), None
    for index in indices:
        chosen = place == index % size if chosen is None else chosen | (place == index % size)
    return x.masked_fill(chosen, 0)
