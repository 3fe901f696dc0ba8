"""The runs of a filter on which the training objectives rest."""

import torch
from torch import Tensor

from ..core.tree import Tree, align
from ..data.series import Series
from ..filters.base import Filter
from ..filters.particle import ParticleFilter
from ..filters.selection import Selection
from ..gradients.copying import Inclusive
from ..laws.parts import is_deterministic, parts_of

OBJECTIVES = ("filtering", "iwae", "elbo", "inclusive-kl", "supervised")


def filter_for(objective: str, base: Filter, inclusive: bool) -> Filter:
    """The form of the filter ``base`` whose log-evidence is the objective's bound.

    With ``inclusive``, its proposal gets the gradient of the inclusive KL divergence.
    """
    if not isinstance(base, ParticleFilter) or not (inclusive or objective in ("iwae", "elbo")):
        return base
    # The native engine traces each new filter, so a variant is kept while its base is unchanged.
    kept = base.compiler.lasting_memo(base)[1] if base.compiler.native else {}
    if (key := (filter_for, objective, inclusive)) not in kept:
        own = base.selection
        threshold, estimator = (own.threshold, Inclusive()) if inclusive else (0.0, own.estimator)
        kept[key] = base.variant(
            selection=Selection(own.resampler, threshold, own.criterion, estimator),
            num_particles=1 if objective == "elbo" else base.num_particles,
        )
    return kept[key]


def check(objective: str, base: Filter) -> None:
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
    if layout.simulates:
        raise ValueError('objective="elbo" cannot see the draws of ctx.sample. Use "filtering".')
    for part in (*layout.initial.values(), *layout.transition.values()):
        if not part.has_rsample and not is_deterministic(part):
            raise ValueError(
                f'objective="elbo" needs rsample, which {type(part).__name__} lacks. Use '
                '"filtering" or "inclusive-kl".'
            )
    return series.repeated(num_particles)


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
