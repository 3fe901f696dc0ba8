"""The runs of a filter on which the training objectives rest."""

import copy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..core.tree import Tree, align
from ..data.series import Series
from ..filters.particle import ParticleFilter
from ..filters.recording import Wanted
from ..filters.state import FilterState
from ..laws.parts import is_deterministic, parts_of
from ..laws.switches import unvalidated

OBJECTIVES = ("filtering", "iwae", "elbo", "inclusive-kl", "supervised")

AnyModule = TypeVar("AnyModule", bound=nn.Module)


def variant(module: AnyModule, **changes: Any) -> AnyModule:
    """A module that shares the parameters of ``module``, and differs in some settings."""
    twin = copy.copy(module)
    twin._modules = dict(module._modules)
    for name, value in changes.items():
        setattr(twin, name, value)
    return twin


def filter_for(objective: str, base: Any) -> Any:
    """The form of the filter ``base`` whose log-evidence is the objective's bound."""
    if objective in ("iwae", "elbo"):
        plain = variant(base, selection=variant(base.selection, threshold=0.0))
        return plain if objective == "iwae" else variant(plain, num_particles=1)
    return base


def check(objective: str, base: Any) -> None:
    """Refuse an objective that the filter cannot give."""
    if objective not in OBJECTIVES:
        raise ValueError(f"objective={objective!r} is not known. Use one of {OBJECTIVES}.")
    if objective in ("iwae", "elbo", "inclusive-kl") and not isinstance(base, ParticleFilter):
        raise ValueError(
            f"objective={objective!r} needs a ParticleFilter, not a {type(base).__name__}. Use "
            'objective="filtering".'
        )
    if objective == "inclusive-kl" and base.proposal is None:
        raise ValueError('objective="inclusive-kl" trains a proposal, and this filter has none.')


def for_elbo(series: Series, num_particles: int) -> Series:
    """The ELBO is the mean log-evidence of ``num_particles`` filters of one particle each."""
    layout = series.layout
    for part in (*layout.initial.values(), *layout.transition.values()):
        if not part.has_rsample and not is_deterministic(part):
            raise ValueError(
                f'objective="elbo" needs rsample, which {type(part).__name__} lacks. Use '
                '"filtering" or "inclusive-kl".'
            )
    return series.repeated(num_particles)


def prepared(base: Any, batch: dict[str, Any]) -> Series:
    """The batch as the filter's loop reads it."""
    with unvalidated():
        return base._prepare(
            batch["y"], batch.get("inputs"), batch.get("lengths"), FilterState(), timed=True
        )


def run_window(base: Any, series: Series, state: FilterState, moments: bool) -> Any:
    """Filter the rows of ``series``, from ``state``."""
    with unvalidated():
        return base._run(series, state, Wanted(moments=moments), False)


def squared_error(mean: Tree, states: Tree, active: Tensor) -> Tensor:
    """Σ |mean − state|² over the ``active`` steps ``(*batch, T)``; NaN states are unknown."""
    total = torch.zeros((), device=active.device)
    for name, truth in parts_of(states).items():
        estimate = parts_of(mean).get(name)
        if estimate is None or estimate.shape != truth.shape:
            found = None if estimate is None else tuple(estimate.shape)
            raise ValueError(
                f'"states" has shape {tuple(truth.shape)} where the filtered mean has {found}. '
                "Give them the shape (*batch, T, *event), and the names of the state's parts."
            )
        known = align(active, truth) & ~truth.isnan()
        total = total + torch.where(known, estimate - truth.nan_to_num(0), 0.0).square().sum()
    return total
