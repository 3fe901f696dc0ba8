"""What the multilevel filter returns, and its state between two observations."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.printing import describe, internal
from ..core.tree import Tree
from ..data.labels import Labels
from ..engines.compiling import Engine
from ..filters.collapse import lost_size, lost_weight
from ..filters.state import FilterState

FORMAT = "multilevel 1"
MORE_AT_EVERY_LEVEL = "Try more particles at every level."


class Telescope(NamedTuple):
    """An estimate as a sum over levels. Both fields are ``(L + 1, *batch, T, ...)``.

    Attributes:
        increments: The coarsest level's estimate, then each level's fine less coarse.
        variances: The estimated variance of each increment.
    """

    increments: Tensor
    variances: Tensor

    @property
    def value(self) -> Tensor:
        """The sum of the increments."""
        return self.increments.sum(0)

    @property
    def standard_error(self) -> Tensor:
        """The Monte Carlo error of ``value``. It leaves out the bias of the finest level."""
        return self.variances.sum(0).sqrt()


class SignedLog(NamedTuple):
    """The number ``sign · exp(log_abs)``, which may be negative or too small for a float."""

    sign: Tensor
    log_abs: Tensor


@dataclasses.dataclass(frozen=True, repr=False)
class MultilevelState:
    """All that a multilevel filter knows after ``t`` observations. Stepping never changes it.

    Attributes:
        time: The time of the last observation, 0-dimensional or ``(*batch)``.
    """

    time: Tensor | None = None
    levels: tuple[FilterState, ...] = internal(())

    @property
    def t(self) -> int:
        """The number of observations so far."""
        return self.levels[0].t if self.levels else 0

    @property
    def mean(self) -> Tensor:
        """The telescoped mean of the state, ``(*batch, *event)``."""
        return differences([level.mean for level in self._started()]).sum(0)

    @property
    def log_evidence(self) -> Tensor:
        """The log of Ẑ₀·Π(Ẑ_fine / Ẑ_coarse), which is positive but biased, ``(*batch)``."""
        return log_product(self._log_evidences()).to(self.levels[0].log_weights.dtype)

    @property
    def unbiased_evidence(self) -> SignedLog:
        """Ẑ₀ + Σ(Ẑ_fine − Ẑ_coarse), which is unbiased but may be negative, ``(*batch)``."""
        logs = self._log_evidences()
        peak = torch.cat(logs).detach().amax(0).nan_to_num(neginf=0.0)
        total = differences([(members - peak).exp() for members in logs]).sum(0)
        log_abs = torch.where(total == 0, 1.0, total.abs()).log() + peak
        dtype = self.levels[0].log_weights.dtype
        return SignedLog(
            total.sign().to(dtype), log_abs.masked_fill(total == 0, -math.inf).to(dtype)
        )

    def detach(self) -> "MultilevelState":
        """The same state with no gradient history, for truncated backpropagation."""
        return MultilevelState(self.time, tuple(level.detach() for level in self.levels))

    def to(self, device: torch.device | str) -> "MultilevelState":
        """The same state on another device."""
        time = None if self.time is None else self.time.to(device)
        return MultilevelState(time, tuple(level.to(device) for level in self.levels))

    def state_dict(self) -> dict[str, Tree]:
        """Plain tensors for ``torch.save``, which load with ``weights_only=True``."""
        levels = [level.state_dict() for level in self.levels]
        return {"format": FORMAT, "time": self.time, "levels": levels}

    @classmethod
    def from_state_dict(cls, stored: dict[str, Tree]) -> "MultilevelState":
        """The state that :meth:`state_dict` stored."""
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise ValueError(
                f"This is not a state of format {FORMAT!r}. Pass what MultilevelState.state_dict() "
                "returned."
            )
        return cls(stored["time"], tuple(map(FilterState.from_state_dict, stored["levels"])))

    def _started(self) -> tuple[FilterState, ...]:
        if not self.levels:
            raise ValueError("This state has seen no observation. Call step(state, y, time) first.")
        return self.levels

    def _log_evidences(self) -> list[Tensor]:
        """Each level's running totals, before they are rounded: their differences are small."""
        return [level.total for level in self._started() if level.total is not None]

    def __setstate__(self, pickled: dict[str, Tree]) -> None:
        vars(self).update(
            time=pickled["time"], levels=pickled.get("levels", pickled.get("_levels"))
        )

    def __repr__(self) -> str:
        return describe(self, ("t", "time", "log_evidence", "mean") if self.levels else ("t",))


@dataclasses.dataclass(frozen=True, repr=False)
class MultilevelResult:
    """The estimates of one run. Past the end of a short series they keep their last value.

    Attributes:
        log_evidence: The log of Ẑ₀·Π(Ẑ_fine / Ẑ_coarse), ``(*batch)``.
        log_factors: Its terms for each observation, ``(*batch, T)``; 0 past the end.
        unbiased_evidence: Ẑ₀ + Σ(Ẑ_fine − Ẑ_coarse), as a ``sign`` and a ``log_abs``.
        mean: E[X(times[t]) | y_{≤t}], ``(*batch, T, *event)``.
        variance: The telescoped variance of each component, at least 0, shaped like ``mean``.
        standard_error: The Monte Carlo error of ``mean``, without the finest level's bias.
        increments: The terms that sum to ``mean``, ``(L + 1, *batch, T, *event)``.
        increment_variances: The estimated variance of each, shaped like ``increments``.
        costs: Each level's substeps for one interval of one series, over all its particles.
        ess: The coarsest level's effective sample size, ``(*batch, T)``.
        expectations: The telescoped mean of each requested function, by name.
        telescopes: Their ``increments``, ``variances`` and ``standard_error``, by name.
        state: The filter after the last step, to continue from.
        engine: What ran the finest level; see :class:`~torch_hsmc.FilterResult`.
        log_evidence_error: The Monte Carlo error of ``log_evidence``, ``(*batch)``, after
            ``errors=True``.
    """

    log_evidence: Tensor
    log_factors: Tensor
    unbiased_evidence: SignedLog
    mean: Tensor
    variance: Tensor
    standard_error: Tensor
    increments: Tensor
    increment_variances: Tensor
    costs: tuple[int, ...]
    ess: Tensor
    expectations: dict[str, Tree] | None
    telescopes: dict[str, Tree] | None
    state: MultilevelState
    engine: Engine = dataclasses.field(default=Engine("eager", ""), kw_only=True)
    log_evidence_error: Tensor | None = dataclasses.field(default=None, kw_only=True)
    labels: Labels | None = internal(None)

    @property
    def mean_error(self) -> Tensor:
        """``standard_error``, by the name that it has in the results of other filters."""
        return self.standard_error

    @property
    def num_distinct(self) -> Tensor:
        """How many different states the coarsest level's last particles hold, ``(*batch)``."""
        return self.state.levels[0].num_distinct[0]

    @property
    def collapse(self) -> str | None:
        """If the coarsest level has collapsed, a line on where, and on what to try."""
        size, remedy = len(self.state.levels[0].log_weights), MORE_AT_EVERY_LEVEL
        return lost_weight(self.log_evidence, remedy) or lost_size(
            self.ess, size, self.state.t, remedy
        )

    def __repr__(self) -> str:
        shown = ("log_evidence", "log_evidence_error", "mean", "standard_error", "num_distinct")
        return describe(self, (*shown, "expectations", "costs"), self.collapse)


class MultilevelForecast(NamedTuple):
    """The future at some times.

    Attributes:
        mean, variance, standard_error: Of the state, telescoped as in :class:`MultilevelResult`.
        states, observations: Paths ``(N_L, *batch, steps, *event)`` of the finest level's filter.
        log_weights: Their normalised weights, ``(N_L, *batch)``.
    """

    mean: Tensor
    variance: Tensor
    standard_error: Tensor
    states: Tensor
    observations: Tensor
    log_weights: Tensor


def differences(levels: Sequence[Tensor]) -> Tensor:
    """``(L + 1, ...)``: from each level's ``(members, ...)``, the fine less any coarse."""
    return torch.stack([pair[0] if len(pair) == 1 else pair[0] - pair[1] for pair in levels])


def log_product(levels: Sequence[Tensor]) -> Tensor:
    """The sum of :func:`differences` of logs; −inf, never NaN or +inf, if any member is −inf."""
    extinct = torch.cat(list(levels)).isneginf().any(0)
    return differences(levels).sum(0).masked_fill(extinct, -math.inf)
