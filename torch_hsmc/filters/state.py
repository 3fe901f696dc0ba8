"""The explicit state of a filter between two observations, and its stored form."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..core.population import HasMoments
from ..core.printing import describe
from ..core.tree import Tree, tree_map
from ..core.weights import effective_size
from ..data.layout import Layout

FORMAT = 1


@dataclasses.dataclass(frozen=True, repr=False)
class FilterState(HasMoments):
    """All that a filter knows after ``t`` observations. Stepping never changes a state.

    Attributes:
        t: The number of observations so far, which is the index of the next one.
    """

    t: int = 0
    _carry: Tree = None
    _layout: Layout | None = None

    @property
    def particles(self) -> Tree:
        """The particles ``(N, *batch, *event)``."""
        return self._started()["particles"]["state"]

    @property
    def log_weights(self) -> Tensor:
        """Their normalised log-weights ``(N, *batch)``."""
        return self._started()["log_weights"]

    @property
    def log_evidence(self) -> Tensor:
        """The estimate of log p(y₀, …, y_{t−1}), ``(*batch)``."""
        return self._started()["log_evidence"].to(self.log_weights.dtype)

    @property
    def ess(self) -> Tensor:
        """The effective sample size, ``(*batch)``."""
        return effective_size(self.log_weights)

    def detach(self) -> "FilterState":
        """The same state with no gradient history, for truncated backpropagation."""
        return dataclasses.replace(self, _carry=tree_map(Tensor.detach, self._carry))

    def to(self, device: torch.device | str) -> "FilterState":
        """The same state on another device."""
        return FilterState(self.t, tree_map(lambda leaf: leaf.to(device), self._carry))

    def state_dict(self) -> dict[str, Any]:
        """Plain tensors for ``torch.save``, which load with ``weights_only=True``."""
        return {"format": FORMAT, "t": self.t, "carry": self.detach()._carry}

    @classmethod
    def from_state_dict(cls, stored: dict[str, Any]) -> "FilterState":
        """The state that :meth:`state_dict` stored."""
        found = stored.get("format") if isinstance(stored, dict) else None
        if found != FORMAT:
            raise ValueError(
                f"This is not a filter state of format {FORMAT}: its format is {found!r}. Pass "
                "what FilterState.state_dict() returned; a later format needs a later torch_hsmc."
            )
        return cls(stored["t"], stored["carry"])

    def _started(self) -> dict[str, Tree]:
        if self._carry is None:
            raise ValueError("This state has seen no observation yet. Call step(state, y) first.")
        return self._carry

    def __getstate__(self) -> dict[str, Any]:
        return {"t": self.t, "_carry": self._carry, "_layout": None}

    def __repr__(self) -> str:
        shown = ("t",) if self._carry is None else ("t", "log_evidence", "mean", "ess")
        return describe(self, shown)
