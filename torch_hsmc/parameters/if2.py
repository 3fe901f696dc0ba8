"""Maximum likelihood by iterated filtering."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core import arguments
from ..core.faults import InferenceWarning
from ..core.printing import describe, internal
from ..core.progress import progress_bar
from ..core.tree import Tree
from ..data.tables import Data, as_tensor
from ..filters.base import Filter
from ..laws.switches import unvalidated
from .ascent import Ascent, ascend, leaders
from .likelihood import Estimate, Likelihood
from .posterior import ParameterSampler
from .profile import Axis, Profiler, ProfileResult
from .surface import polish

_DRAWS_A_START = 4
_TOLERANCE = 1.0
"""Log-likelihoods agree if they differ by less than this and three standard errors."""

_MOST_NOISE = 1.0
"""If one run's Ẑ varies by more than this share, a few particles decide where a swarm goes."""


class Summit(NamedTuple):
    """What a profile starts from: the data, the best point, its walk, and rough standard errors."""

    data: tuple[Data, Data, Data]
    point: Tensor
    covariance: Tensor
    spread: Tensor


@dataclasses.dataclass(frozen=True, repr=False)
class IF2Result:
    """Where the starts ended. Every θ has the structure of the prior.

    Attributes:
        best: The estimate ``(*event)``. The highest start is averaged with those that agree, and
            moved to the top of a quadratic fit. Fresh runs veto either step if it loses.
        best_log_likelihood, best_standard_error: The log-likelihood there, and its error.
        estimates: Each start's mean over the last 40% of the passes, ``(starts, *event)``.
        log_likelihood, standard_error: Those of ``estimates``, from fresh runs, ``(starts,)``.
        agrees: Whether each start is within 1 nat and three standard errors of the highest.
        converged: Whether a third of the starts agree, and they had stopped climbing.
        trace: The swarm's mean in each pass, ``(passes, starts, *event)``.
        trace_log_likelihood: That of the perturbed model in each pass, ``(passes, starts)``.
        initial_parameters: The names of those that moved only at the start of a series.
    """

    best: Tree
    best_log_likelihood: Tensor
    best_standard_error: Tensor
    estimates: Tree
    log_likelihood: Tensor
    standard_error: Tensor
    agrees: Tensor
    converged: bool
    trace: Tree
    trace_log_likelihood: Tensor
    initial_parameters: tuple[str, ...]
    summit: Summit | None = internal(None)

    def __repr__(self) -> str:
        shown = ("best", "best_log_likelihood", "best_standard_error", "log_likelihood")
        return describe(self, (*shown, "converged"))


class IF2(ParameterSampler):
    """Maximum likelihood with no gradient and no transition density, by iterated filtering.

    Each particle carries its own θ, which takes a random-walk step in free coordinates before every
    observation. The swarm that ends one pass starts the next. The steps begin at the prior's spread
    and then follow the swarm's, times a factor that shrinks geometrically. The last 40% of the
    passes are averaged. All starts run as one batch. Reference: Ionides, Nguyen, Atchadé, Stoev and
    King (2015), *Inference for dynamic and latent variable models via iterated, perturbed Bayes
    maps*.

    Args:
        build: From θ to a filter, whose particles and resampling are used. θ has the prior's
            structure, and leading dimensions that the model must broadcast with its state's.
        prior: A continuous distribution, or a dict of named ones. It gives the domain and the
            starts, and is no penalty.
        num_starts: How many searches to run.
        initial_parameters: The names of those that act only on the initial state, and so move only
            at the start of a series. By default they are found by changing each in turn.

    Example:
        >>> def build(beta):
        ...     return hsmc.ParticleFilter(hsmc.models.StochasticVolatility(beta=beta), 100)
        >>> _, y = hsmc.models.StochasticVolatility(beta=2.0).simulate(10)
        >>> beta = hsmc.parameters.IF2(build, dist.LogNormal(0.0, 2.0))(y, num_passes=20).best
    """

    def __init__(
        self,
        build: Callable[[Tree], Filter],
        prior: Distribution | Mapping[str, Distribution],
        num_starts: int = 8,
        *,
        initial_parameters: Collection[str] | None = None,
    ) -> None:
        super().__init__(build, prior)
        self.num_starts = arguments.count("num_starts", num_starts)
        names = [initial_parameters] if isinstance(initial_parameters, str) else initial_parameters
        if unknown := [name for name in names or () if name not in self._prior]:
            raise ValueError(f"initial_parameters has {unknown}, which the prior does not name.")
        self.initial_parameters = names

    def forward(
        self,
        y: Data,
        inputs: Data = None,
        lengths: Data = None,
        *,
        num_passes: int = 50,
        num_runs: int = 10,
        initial: Tree = None,
        progress: bool = False,
    ) -> IF2Result:
        """Find the θ that makes ``y`` likeliest. It carries no gradient.

        Args:
            y, inputs, lengths: As for a filter. The series of a batch share θ.
            num_passes: How often each start filters the data.
            num_runs: Fresh runs for each final log-likelihood.
            initial: The starts, ``(*event)`` or ``(starts, *event)``, in the structure of the
                prior. By default they are the likeliest quarter of some draws from it.
            progress: Show a progress bar.
        """
        passes = arguments.count("num_passes", num_passes, 3)
        runs, count = arguments.count("num_runs", num_runs, 2), self.num_starts
        with torch.no_grad(), unvalidated(), progress_bar(progress, passes, "pass") as bar:
            prior = self._place_prior(y, f"{num_passes=} with num_starts={count}", passes * count)
            if initial is None:
                starts = prior.sample(_DRAWS_A_START * max(count, 8))
            else:
                starts = prior.locate(initial, count)
                if not starts.isfinite().all():
                    raise ValueError("Some initial= values lie outside the prior's support.")
            data = y, inputs, lengths
            likelihood = Likelihood(self.build, prior, data, starts, self.initial_parameters)
            if initial is None:
                heights, order = likelihood.estimate(starts, 1).log_likelihood.sort(descending=True)
                usable = [*starts[order[heights.isfinite()]]] or [
                    *filter(likelihood.accepts, starts)
                ]
                starts = torch.stack((usable * count)[:count])
            elif not all(map(likelihood.accepts, starts)):
                raise ValueError("build refuses some initial= values. Give values that it takes.")
            likelihood.widen(starts[0])
            covariance = likelihood.spread.minimum(likelihood.reach(starts)).square().diag_embed()
            ascent = ascend(likelihood, starts, covariance, leaders, passes, advance_bar=bar)
            return _conclude(likelihood, ascent, runs)

    def profile(
        self,
        result: IF2Result,
        name: str | None = None,
        *,
        component: int | tuple[int, ...] = (),
        grid: Sequence[float] | Tensor | None = None,
        level: float = 0.95,
        num_passes: int = 30,
        num_runs: int = 10,
        progress: bool = False,
    ) -> ProfileResult:
        """Hold one parameter at each value of a grid, and maximise over the rest in one batch.

        The interval is that of the Monte Carlo adjusted profile (Ionides et al. 2017).

        Args:
            result: What a call returned. Its data are used, and the searches start at its best.
            name: The parameter, if the prior is a dict.
            component: The index of one number in a vector or matrix.
            grid: Its values, on both sides of the maximum. By default a shorter search first finds
                where the interval ends, and a side that proves too short is doubled, up to 3 times.
            level: The confidence of the interval.
            num_passes, num_runs, progress: As for a call.
        """
        if not isinstance(result, IF2Result):
            raise TypeError(f"result must come from calling IF2, not be a {type(result).__name__}.")
        if arguments.fraction("level", level) in (0, 1):
            raise ValueError(f"level must lie strictly between 0 and 1, not {level}.")
        passes = arguments.count("num_passes", num_passes, 3)
        runs, scouting = arguments.count("num_runs", num_runs, 2), passes // 2 + 2
        bar = progress_bar(progress, passes + scouting * (grid is None), "pass")
        with torch.no_grad(), unvalidated(), bar as advance_bar:
            assert result.summit is not None
            data, top, covariance, spread = result.summit
            prior = self._place_prior(data[0], f"{num_passes=}", passes)
            likelihood = Likelihood(self.build, prior, data, top[None], self.initial_parameters)
            axis = Axis(likelihood, name, component)
            profiler = Profiler(axis, top, covariance, runs, level, advance_bar)
            if grid is None:
                guess = float(spread[axis.index])
                ridge = profiler.climb(profiler.scout(guess, scouting), passes)
                ridge = profiler.extended(ridge, guess, passes)
            else:
                starts = axis.through(top, axis.locate(top, as_tensor(grid, "grid")))
                ridge = profiler.require_centred(profiler.climb(starts, passes))
            return profiler.conclude(ridge)

    def extra_repr(self) -> str:
        return f"num_starts={self.num_starts}"


def _conclude(likelihood: Likelihood, ascent: Ascent, runs: int) -> IF2Result:
    ends = ascent.settled.mean(0)
    found = likelihood.estimate(ends, runs)
    top = int(found.log_likelihood.argmax())
    highest = _each(found)[top]
    if highest.log_likelihood.isneginf():
        raise ValueError(
            "No start found parameters under which the filter gives the data any probability. "
            "Pass initial= values that can explain the data, or give the filter more particles."
        )
    agrees = ~_is_below(found, highest) & found.log_likelihood.isfinite()
    path = likelihood.prior.coordinates.wrapped(ascent.settled[:, agrees], ends[top]).mean(1)
    # The highest is run again, since it was picked for its luck too.
    points = torch.stack([ends[top], path.mean(0), *(half.mean(0) for half in path.chunk(2))])
    single, pooled, early, late = _each(likelihood.estimate(points, runs))
    # Each later point is made of more runs, so it is taken unless it is seen to be worse.
    point = points[0 if _is_below(pooled, single, 0.0, errors=1) else 1]
    covariance = ascent.covariance[agrees].mean(0)
    noise = float(single.standard_error) * math.sqrt(runs)
    polished, spread = polish(likelihood, point, 2 * covariance, noise)
    rough, smooth = _each(likelihood.estimate(torch.stack([point, polished]), 2 * runs))
    point, best = (point, rough) if _is_below(smooth, rough, 0.0, errors=1) else (polished, smooth)

    doubts = []
    if 3 * agrees.sum() < len(agrees):
        doubts.append(
            f"Only {agrees.sum()} of {len(agrees)} starts ended near the highest log-likelihood, "
            "so there may be a higher one. Raise num_starts or num_passes."
        )
    if _is_below(early, late):
        gain = late.log_likelihood - early.log_likelihood
        doubts.append(
            f"The log-likelihood rose by {gain:.3g} in the last passes, so the search has not "
            "converged. Raise num_passes, or go on with initial=result.estimates."
        )
    if doubts and noise > _MOST_NOISE:
        doubts.append(
            "But the filter's log-likelihood is noisy there, and such noise keeps the random walk "
            "from shrinking. So first give the filter more particles, and see with check_fit "
            "whether the model misses some of the data."
        )
    if doubts:
        warnings.warn(" ".join(doubts), InferenceWarning, stacklevel=2)
    return IF2Result(
        likelihood.values(point),
        *best,
        likelihood.values(ends),
        *found,
        agrees,
        not doubts,
        likelihood.values(ascent.trace),
        ascent.log_likelihood,
        tuple(n for n in likelihood.prior.parts if likelihood.early >= set(likelihood.indices(n))),
        Summit(likelihood.data, point, covariance, spread),
    )


def _each(batch: Estimate) -> list[Estimate]:
    return [Estimate(*pair) for pair in zip(*batch, strict=True)]


def _is_below(low: Estimate, high: Estimate, by: float = _TOLERANCE, errors: float = 3) -> Tensor:
    error = low.standard_error.hypot(high.standard_error).nan_to_num(posinf=0.0)
    return high.log_likelihood - low.log_likelihood > by + errors * error
