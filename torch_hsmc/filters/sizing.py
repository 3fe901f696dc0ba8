"""Choosing the number of particles from pilot runs."""

import math

import torch

from ..core import arguments
from ..core.faults import NumericalError
from ..data.series import Series
from ..data.tables import Data
from .base import Filter
from .recording import Outputs
from .state import FilterState

_SCOUTS, _PARTICLES_AT_ONCE = 12, 2**20
_FEWEST, _LONGEST_LEAP, _TRUSTED_LEAP, _ROUNDS = 8, 8.0, 2.0, 16


@torch.no_grad()
def suggest_particles(
    filter: Filter,
    y: Data,
    inputs: Data = None,
    lengths: Data = None,
    *,
    spread: float = 1.0,
    runs: int = 100,
    max_particles: int = 100_000,
) -> int:
    """The number of particles, at least 8, with which log Ẑ has the standard deviation ``spread``.

    The variance of log Ẑ falls as 1/N once N is large enough. Small pilots follow that law from the
    filter's own N until it settles, and ``runs`` independent filters then measure the variance.
    About 1 suits particle MCMC. Reference: Doucet, Pitt, Deligiannidis and Kohn (2015), *Efficient
    implementation of Markov chain Monte Carlo when using an unbiased likelihood estimator*.

    Args:
        filter: Any filter with one number of particles. It is not changed.
        y, inputs, lengths: As for the filter. For a batch, log Ẑ is the sum over its series.
        spread: The standard deviation that is wanted.
        runs: The size of the last pilot. The spread is met to within about 1 / √(2·runs).
        max_particles: Refuse to try or to suggest more than this.

    Example:
        >>> pf = hsmc.ParticleFilter(hsmc.models.StochasticVolatility(), 50)
        >>> _, y = pf.model.simulate(20)
        >>> pf = pf.variant(num_particles=hsmc.suggest_particles(pf, y, spread=0.5))
    """
    if not isinstance(filter, Filter) or not isinstance(filter.num_particles, int):
        raise TypeError(
            f"filter must be one such as ParticleFilter(model, 100), not a {type(filter).__name__}."
            " For a multilevel filter, use MultilevelFilter.for_error."
        )
    spread, runs = arguments.positive("spread", spread), arguments.count("runs", runs, 2)
    most = arguments.count("max_particles", max_particles, _FEWEST)
    series = filter.prepare(y, inputs, lengths)
    size, count = min(max(filter.num_particles, _FEWEST), most), min(_SCOUTS, runs)
    for left in reversed(range(_ROUNDS)):
        variance = _variance(filter, series, size, count)
        leap = variance / spread**2
        if size == most and leap > (1 if count == runs else 2 * _TRUSTED_LEAP):
            raise ValueError(
                f"With max_particles={most}, log Ẑ still has a standard deviation of "
                f"{variance**0.5:.3g}, not {spread}. Raise max_particles or spread, or use a "
                "proposal that sees y. If it is infinite, check that the model can explain y."
            )
        # The law fails for a filter that has collapsed, so it is not followed far.
        wanted = math.ceil(size * min(max(leap, 1 / _LONGEST_LEAP), _LONGEST_LEAP))
        wanted = max(wanted, _FEWEST)
        if size / _TRUSTED_LEAP <= wanted <= size * _TRUSTED_LEAP or left < _ROUNDS // 4:
            if count == runs and wanted <= most and leap <= _TRUSTED_LEAP:
                return wanted
            count = runs
        size = min(wanted, most)
    raise ValueError(
        f"The variance of log Ẑ does not fall as 1/N near N = {size}, since some runs fail badly. "
        "Ask for a smaller spread, or use a proposal that sees y."
    )


def _variance(filter: Filter, series: Series, size: int, runs: int) -> float:
    """That of the batch's total log Ẑ with ``size`` particles; infinite if a run dies out."""
    # A pilot that is too small may well die out, which is no cause for a warning.
    pilot, series = filter.variant(num_particles=size, validate=False), series.resized(size)
    numbers = math.prod(series.layout.frame.shape) * series.layout.state_size
    each, totals = max(_PARTICLES_AT_ONCE // numbers, 1), []
    for done in range(0, runs, each):
        copies = series.repeated(min(each, runs - done))
        total = pilot.run(copies, FilterState(), Outputs(moments=False)).state.total
        assert total is not None
        if not (total < math.inf).all():
            pilot.variant(validate=True).run(copies, FilterState(), Outputs(moments=False))
            raise NumericalError("A pilot run met NaN. Call the filter itself to see where.")
        totals.append(total)
    return torch.cat(totals).var(0).sum().nan_to_num(math.inf, math.inf).item()
