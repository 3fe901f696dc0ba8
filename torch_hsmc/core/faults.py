"""Faults are recorded in tensors while a run goes on, and read once when it has ended."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .tree import Tree, align, leaves


class NumericalError(ValueError):
    """Data, a model, a proposal or a target gave NaN or infinity. The message says where."""


class InferenceWarning(UserWarning):
    """A run finished, but not as asked: a series lost all its weight, or compilation failed."""


class FactorisationsAsNaN(TorchFunctionMode):
    """A matrix that cannot be factorised gives NaN, so that the fault is traced to its series."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in _WITH_STATUS:
            return func(*args, **(kwargs or {}))
        found, status = _WITH_STATUS[func](*args, **(kwargs or {}))
        return found.masked_fill(align(status != 0, found), math.nan)


_WITH_STATUS = {
    torch.linalg.cholesky: torch.linalg.cholesky_ex,
    torch.linalg.inv: torch.linalg.inv_ex,
    torch.linalg.solve: torch.linalg.solve_ex,
}


def largest(counts: list[Tensor], batch_dims: int) -> Tensor | None:
    """The largest magnitude in each series ``(*batch)``, among the ``counts`` that are float32."""
    single = [leaf.detach().abs() for leaf in counts if leaf.dtype == torch.float32]
    sizes = [leaf.amax((0, *range(1 + batch_dims, leaf.dim()))) for leaf in single]
    return torch.stack(sizes).amax(0) if sizes else None


def report_rounding(size: Tensor | None) -> None:
    """Warn if a count of this ``size`` could not have moved by 1."""
    if size is not None and not size.is_meta and size.amax() > 2**24:
        warnings.warn(
            f"A count or a memory in the state reaches {size.amax():.4g}. Beyond 2²⁴ float32 "
            "cannot add 1, so small changes are lost. Use float64: call model.double().",
            InferenceWarning,
            stacklevel=2,
        )


def worst_state(state: Tree, like: Tensor) -> Tensor:
    """NaN or +inf in each series where a particle is not finite, for weights ``like``."""
    floats = [leaf.detach() for leaf in leaves(state) if leaf.is_floating_point()]
    totals = [leaf.sum((0, *range(like.dim(), leaf.dim()))) for leaf in floats]
    return sum(totals[1:], totals[0]).abs() if totals else torch.zeros_like(like[0])


def worst(log_density: Tensor) -> Tensor:
    """NaN or +inf in each series ``(*batch)`` where some particle's log-density is."""
    return log_density.detach().amax(0)


def report(
    watched: Mapping[str, Tensor], log_factors: Tensor, first: int = 0, unit: str = "step"
) -> None:
    """Raise for the earliest fault, or else warn of the series that lost all their weight.

    Args:
        watched: From a description, such as ``"the state drawn from model.transition"``, to its
            :func:`worst` values ``(T, *batch)``, in the order in which a step computes them.
        log_factors: The factors of the evidence, ``(T, *batch)``.
        first: The index of the first step.
        unit: What a step is called.
    """
    require_finite(watched, log_factors, first, unit)
    warn_of_extinction(log_factors, first, unit)


def require_finite(
    watched: Mapping[str, Tensor], log_factors: Tensor, first: int, unit: str = "step"
) -> None:
    """The first half of :func:`report`."""
    suspects = {**watched, "a log-weight": log_factors.detach()}
    broken = ~(torch.stack([w.expand(log_factors.shape) for w in suspects.values()], 1) < math.inf)
    if broken.any():
        step, suspect, *series = broken.nonzero()[0].tolist()
        raise NumericalError(
            f"At {unit} {first + step}{of_series(series)}, {list(suspects)[suspect]} is NaN or "
            "infinite, or out of range. Look there for the log or root of a negative number, a "
            "probability above 1, a number of trials that is not whole, or a scale that is not "
            "above 0 (a part with no noise must be a Delta). If a vague prior makes exp overflow, "
            "narrow the prior, or compute in float64."
        )


def warn_of_extinction(log_factors: Tensor, first: int, unit: str = "step") -> None:
    """The second half of :func:`report`."""
    extinct = log_factors.detach().isneginf()
    if not extinct.any():
        return
    ends = (extinct & (extinct.cumsum(0) == 1)).nonzero().tolist()
    places = "; ".join(f"{unit} {first + step}{of_series(series)}" for step, *series in ends[:5])
    more = f", and in {len(ends) - 5} more series" if len(ends) > 5 else ""
    warnings.warn(
        f"Every particle has zero weight at {places}{more}. The log-evidence there is -inf, and "
        "later estimates mean nothing. Check that the data lie in the model's support, or use "
        "more particles or a better proposal.",
        InferenceWarning,
        stacklevel=2,
    )


def of_series(index: list[int]) -> str:
    if not index:
        return ""
    return f" of series {index[0] if len(index) == 1 else tuple(index)}"
