"""Faults are recorded in tensors while a run goes on, and read once when it has ended."""

import math
import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from .tree import Tree, leaves


class NumericalError(ValueError):
    """Data, a model, a proposal or a target gave NaN or infinity. The message says where."""


class InferenceWarning(UserWarning):
    """A run finished, but not as asked: a series lost all its weight, or compilation failed."""


def state_witness(state: Tree, batch_dims: int) -> Tensor | None:
    """A ``(*batch)`` tensor that is NaN or +inf where some particle is not finite."""
    witness = None
    for leaf in leaves(state):
        if leaf.is_floating_point():
            total = leaf.detach().sum((0, *range(1 + batch_dims, leaf.dim()))).abs()
            witness = total if witness is None else witness + total
    return witness


def density_witness(log_density: Tensor) -> Tensor:
    """A ``(*batch)`` tensor that is NaN or +inf where some particle's log-density is."""
    return log_density.detach().amax(0)


def report(
    witnesses: Mapping[str, Tensor], log_factors: Tensor, first: int = 0, unit: str = "step"
) -> None:
    """Raise for the earliest fault, or else warn of the series that lost all their weight.

    Args:
        witnesses: From what was watched, such as ``"the state drawn from model.transition"``, to
            its witnesses ``(T, *batch)``, in the order in which a step computes them.
        log_factors: The factors of the evidence, ``(T, *batch)``.
        first: The index of the first step.
        unit: What a step is called.
    """
    suspects = {**witnesses, "a log-weight": log_factors.detach()}
    broken = ~(torch.stack([w.expand(log_factors.shape) for w in suspects.values()], 1) < math.inf)
    extinct = log_factors.detach().isneginf()
    if not (broken.any() | extinct.any()):
        return
    if broken.any():
        step, suspect, *series = broken.nonzero()[0].tolist()
        raise NumericalError(
            f"At {unit} {first + step}{_of_series(series)}, {list(suspects)[suspect]} is NaN or "
            "infinite. Look there for the log or root of a negative number, an overflow, or a "
            "scale that is not above 0 (a part with no noise must be a Delta)."
        )
    ends = (extinct & (extinct.cumsum(0) == 1)).nonzero().tolist()
    places = "; ".join(f"{unit} {first + step}{_of_series(series)}" for step, *series in ends[:5])
    more = f", and in {len(ends) - 5} more series" if len(ends) > 5 else ""
    warnings.warn(
        f"Every particle has zero weight at {places}{more}. The log-evidence there is -inf, and "
        "later estimates mean nothing. Check that the data lie in the model's support, or use "
        "more particles or a better proposal.",
        InferenceWarning,
        stacklevel=2,
    )


def _of_series(index: list[int]) -> str:
    if not index:
        return ""
    return f" of series {index[0] if len(index) == 1 else tuple(index)}"
