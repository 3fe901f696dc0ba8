"""The explicit state of a filter between two observations, and its stored form."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..core.population import HasMoments, Population
from ..core.printing import describe, internal
from ..core.tree import Tree, tree_map
from ..core.weights import effective_size
from ..data.layout import Layout
from ..data.series import Row
from .collapse import count_distinct
from .genealogy import Genealogy

FORMAT = 1
_STORED_ROW = ("t", "y", "observed", "inputs")


@dataclasses.dataclass(frozen=True, repr=False)
class FilterState(HasMoments):
    """All that a filter knows after ``t`` observations. Stepping never changes a state.

    Attributes:
        t: The number of observations so far, which is the index of the next one.
    """

    t: int = 0
    population: Population | None = internal(None)
    total: Tensor | None = internal(None)  # The log-evidence, before it is rounded.
    earlier: Row | None = internal(None)  # The last row, if the filter looks back at it.
    ended: Tensor | None = internal(None)  # The series that stopped before t.
    layout: Layout | None = internal(None)
    genealogy: Genealogy | None = internal(None)  # If every run so far gave errors.
    dates: Any = internal(None)  # The last two, to check the next ones. They are not stored.

    @property
    def particles(self) -> Tree:
        """The particles ``(N, *batch, *event)``."""
        return self._started()[0].particles["state"]

    @property
    def log_weights(self) -> Tensor:
        """Their normalised log-weights ``(N, *batch)``."""
        return self._started()[0].log_weights

    @property
    def log_evidence(self) -> Tensor:
        """The estimate of log p(y₀, …, y_{t−1}), ``(*batch)``."""
        return self._started()[1].to(self.log_weights.dtype)

    @property
    def ess(self) -> Tensor:
        """The effective sample size, ``(*batch)``."""
        return effective_size(self.log_weights)

    @property
    def num_distinct(self) -> Tensor:
        """How many different states the particles with any weight hold, ``(*batch)``."""
        return count_distinct(self.particles, self.log_weights)

    def detach(self) -> "FilterState":
        """The same state with no gradient history, for truncated backpropagation."""
        return self._mapped(Tensor.detach, self.layout)

    def to(self, device: torch.device | str) -> "FilterState":
        """The same state on another device."""
        return self._mapped(lambda leaf: leaf.to(device), None)

    def state_dict(self) -> dict[str, Tree]:
        """Plain tensors for ``torch.save``, which load with ``weights_only=True``."""
        return {"format": FORMAT, "t": self.t, "carry": self.detach().__getstate__()["_carry"]}

    @classmethod
    def from_state_dict(cls, stored: dict[str, Tree]) -> "FilterState":
        """The state that :meth:`state_dict` stored."""
        found = stored.get("format") if isinstance(stored, dict) else None
        if found != FORMAT:
            raise ValueError(
                f"This is not a filter state of format {FORMAT}: its format is {found!r}. Pass "
                "what FilterState.state_dict() returned; a later format needs a later torch_hsmc."
            )
        if (carry := stored["carry"]) is None:
            return cls(stored["t"])
        population = Population(carry["particles"], carry["log_weights"])
        earlier = carry["earlier"] and Row(**carry["earlier"], active=None)
        genealogy = Genealogy(**carry["genealogy"]) if "genealogy" in carry else None
        found = (population, carry["log_evidence"], earlier, carry["ended"])
        return cls(stored["t"], *found, genealogy=genealogy)

    def _mapped(self, function: Callable[[Tensor], Tensor], layout: Layout | None) -> "FilterState":
        names = ("population", "total", "earlier", "ended", "genealogy")
        mapped = {name: tree_map(function, getattr(self, name)) for name in names}
        return FilterState(self.t, layout=layout, dates=self.dates, **mapped)

    def _started(self) -> tuple[Population, Tensor]:
        if self.population is None or self.total is None:
            raise ValueError("This state has seen no observation yet. Call step(state, y) first.")
        return self.population, self.total

    def __getstate__(self) -> dict[str, Tree]:
        earlier = self.earlier and {name: getattr(self.earlier, name) for name in _STORED_ROW}
        rest: Tree = {
            "earlier": earlier,
            "trail": None,
            "log_evidence": self.total,
            "ended": self.ended,
        }
        if self.genealogy is not None:
            rest["genealogy"] = self.genealogy._asdict()
        return {"t": self.t, "_carry": self.population and {**self.population._asdict(), **rest}}

    def __setstate__(self, pickled: dict[str, Tree]) -> None:
        stored = {"format": FORMAT, "t": pickled["t"], "carry": pickled["_carry"]}
        vars(self).update(vars(self.from_state_dict(stored)))

    def __repr__(self) -> str:
        return describe(
            self, ("t", "log_evidence", "mean", "ess", "num_distinct") if self.t else ("t",)
        )


def require_state(state: object) -> FilterState:
    """``state``, if it is one."""
    if not isinstance(state, FilterState):
        raise TypeError(
            f"state must come from start(), step() or result.state, not {type(state).__name__}. "
            "Open a stored one with FilterState.from_state_dict."
        )
    return state


def require_fit(
    state: FilterState, shape: tuple[int, ...], active: Tensor | None, validate: bool
) -> None:
    """Refuse to continue ``state`` with other particles, or in a series that has ended."""
    if state.t and state.log_weights.shape != shape:
        raise ValueError(
            f"The state has (N, *batch) = {tuple(state.log_weights.shape)}, but this filter and y "
            f"give {shape}. Continue with the same filter and series."
        )
    ended = state.ended
    if validate and ended is not None and (ended if active is None else ended & active[0]).any():
        raise ValueError(
            "Some series of this state ended early, so they cannot go on from its time. Give them "
            "length 0, or mark their gap with NaN instead of lengths=."
        )
