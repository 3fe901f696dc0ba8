"""Particle marginal Metropolis–Hastings."""

import dataclasses
import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..core import arguments
from ..core.cloud import Cloud, fit_cloud
from ..core.faults import InferenceWarning
from ..core.population import own_indices
from ..core.printing import describe
from ..core.progress import progress_bar
from ..core.tree import Tree, select, tree_map
from ..core.weights import uniform_like
from ..data.tables import Data
from ..filters.base import Filter
from ..laws.parts import Law
from ..laws.switches import unvalidated
from ..moves.metropolis import optimal_scale
from .posterior import REFUSALS, Ensemble, ParameterSampler, Posterior
from .prior import Prior
from .sizing import sized

_REFIT_EVERY = 10
_STUCK_AFTER = 50
_SPARE_STARTS = 128


@dataclasses.dataclass(frozen=True, repr=False)
class PMMHResult:
    """The chains after their warm-up.

    Attributes:
        draws: ``(draws, chains, *event)``, in the structure of the prior.
        log_likelihood: The filter's estimate at each draw, ``(draws, chains)``.
        acceptance: The share of proposals that each chain accepted, ``(chains,)``.
        num_overflows: How many values of θ, warm-up included, were given zero likelihood because
            the model overflowed, gave NaN or refused them.
        filter_particles: The number of particles in each filter, if ``spread`` chose it.
    """

    draws: Tree
    log_likelihood: Tensor
    acceptance: Tensor
    num_overflows: Tensor | int = 0
    filter_particles: int | None = None

    @property
    def mean(self) -> Tree:
        """The posterior mean ``(*event)``."""
        return tree_map(lambda leaf: leaf.mean((0, 1)), self.draws)

    @property
    def variance(self) -> Tree:
        """The posterior variance of each component ``(*event)``."""
        return tree_map(lambda leaf: leaf.var((0, 1), correction=0), self.draws)

    @property
    def r_hat(self) -> Tree:
        """Split R̂ ``(*event)``, which is near 1 if the chains agree; ``None`` below 4 draws."""
        return None if len(self.log_likelihood) < 4 else tree_map(_split_r_hat, self.draws)

    def __repr__(self) -> str:
        return describe(
            self, ("draws", "mean", "variance", "r_hat", "acceptance", "filter_particles")
        )


class PMMH(ParameterSampler):
    """Random-walk Metropolis on θ, with a filter's estimate Ẑ(θ) in place of the likelihood.

    A step to θ′ is accepted with probability min(1, p(θ′)·Ẑ(θ′) / (p(θ)·Ẑ(θ))). Since Ẑ is
    unbiased, the chain has the exact posterior for any number of particles. All chains run as one
    batch of filters. The walk is in unconstrained space; its covariance is learned in the warm-up
    and is fixed after it. Reference: Andrieu, Doucet and Holenstein (2010), *Particle Markov chain
    Monte Carlo methods*.

    Args:
        build: From θ to a filter. θ has the prior's structure, and leading dimensions that the
            model must keep as its batch.
        prior: A continuous distribution, or a dict of named ones.
        num_chains: How many chains to run.

    Example:
        >>> def build(phi):
        ...     return hsmc.ParticleFilter(hsmc.models.StochasticVolatility(phi), 50)
        >>> _, y = hsmc.models.StochasticVolatility(0.9).simulate(10)
        >>> result = hsmc.parameters.PMMH(build, dist.Uniform(0.5, 0.99))(y, num_draws=20)
    """

    def __init__(self, build: Callable[[Tree], Filter], prior: Law, num_chains: int = 8) -> None:
        super().__init__(build, prior)
        self.num_chains = arguments.count("num_chains", num_chains)

    def forward(
        self,
        y: Data,
        inputs: Data = None,
        lengths: Data = None,
        *,
        num_draws: int = 1000,
        warmup: int = 300,
        initial: Tree = None,
        progress: bool = False,
        spread: float | None = None,
    ) -> PMMHResult:
        """Draw from p(θ | y). The draws carry no gradient.

        Args:
            y, inputs, lengths: As for a filter. The series of a batch share θ.
            num_draws: Draws to keep from each chain.
            warmup: Steps before them, which tune the walk and are dropped.
            initial: Where the chains start, ``(*event)`` or ``(chains, *event)``, in the structure
                of the prior. By default they are drawn from it.
            progress: Show a progress bar.
            spread: Halfway through the warm-up, give the filters as many particles as leave log Ẑ
                this standard deviation at the best chain's θ. About 1 is the most efficient.
        """
        num_draws = arguments.count("num_draws", num_draws)
        warmup = arguments.count("warmup", warmup, 0)
        spread = None if spread is None else arguments.positive("spread", spread)
        bar = progress_bar(progress, warmup + num_draws, "draw")
        with torch.no_grad(), unvalidated(), bar as advance_bar:
            count = self.num_chains
            prior = self._place_prior(y, f"{num_draws=} with num_chains={count}", num_draws * count)
            start = prior.sample(count) if initial is None else prior.locate(initial, count)
            if initial is not None and not start.is_meta and prior.log_prob(start).isneginf().any():
                raise ValueError(
                    "Some initial= values lie outside the prior's support, on its edge, or beyond "
                    f"the range of {start.dtype}. Give values inside the support."
                )
            posterior = Posterior(self.build, prior, (y, inputs, lengths), start)
            chains = _first_chains(posterior, start, drawn=initial is None)
            shape, size, early = _prior_shape(prior), None, 0 if spread is None else warmup // 2
            if spread is not None:
                chains, shape = _warm_up(posterior, chains, shape, early, advance_bar)
                best = chains.points[(chains.log_likelihood + chains.log_prior).argmax()]
                posterior, size = sized(posterior, best, chains.points, spread)
                chains = _first_chains(posterior, chains.points, drawn=False)
            chains, shape = _warm_up(posterior, chains, shape, warmup - early, advance_bar)
            kept = []
            for _ in range(num_draws):
                chains, accepted = _metropolis(posterior, chains, shape)
                kept.append((chains.points, chains.log_likelihood, accepted))
                advance_bar(1)
            points, log_likelihood, moved = (
                torch.stack(column).to(start.dtype) for column in zip(*kept, strict=True)
            )
            theta = prior.values(points)
        result = PMMHResult(theta, log_likelihood, moved.mean(0), posterior.num_overflows, size)
        posterior.report()
        stuck = (result.acceptance == 0).sum()
        # Among very many chains, a few stay put for a while by chance.
        if posterior.validate and num_draws >= _STUCK_AFTER and stuck > count // 20:
            warnings.warn(
                f"{stuck} of {count} chains never moved. Give the filter more particles, as "
                "spread=1.0 does, or the chains a longer warmup or initial= values.",
                InferenceWarning,
                stacklevel=2,
            )
        return result

    def extra_repr(self) -> str:
        return f"num_chains={self.num_chains}"


def _metropolis(
    posterior: Posterior, chains: Ensemble, shape: Cloud, stretch: Tensor | float = 1.0
) -> tuple[Ensemble, Tensor]:
    """The chains after one step of the walk, and which of them moved.

    A chain that stays keeps its old estimate of the likelihood, which makes the target exact.
    """
    scale = stretch * optimal_scale(chains.points.shape[-1])
    points = chains.points + scale * shape.colour(torch.randn_like(chains.points))
    proposed = posterior.evaluate(posterior.prior.coordinates.wrapped(points), chains)
    log_ratio = proposed.log_likelihood - chains.log_likelihood
    log_ratio = log_ratio + (proposed.log_prior - chains.log_prior)
    accepted = torch.rand_like(log_ratio).log() < log_ratio
    # No filter is ever continued, so the particles need not be copied.
    new, old = (each.members(cloud=False) for each in (proposed, chains))
    return proposed.with_members(select(accepted, new, old)), accepted


def _first_chains(posterior: Posterior, start: Tensor, drawn: bool) -> Ensemble:
    """The chains at ``start``, or if it was ``drawn`` and all of it overflows, at other draws."""
    try:
        return posterior.advance(posterior.begin(start), posterior.steps)
    except REFUSALS:
        if not drawn or start.is_meta or len(start) >= _SPARE_STARTS:
            raise
    spare = posterior.begin(posterior.prior.sample(_SPARE_STARTS))
    spare = posterior.advance(spare, posterior.steps)
    best = spare.points[spare.log_likelihood.topk(len(start)).indices]
    return posterior.advance(posterior.begin(best), posterior.steps)


def _warm_up(
    posterior: Posterior,
    chains: Ensemble,
    shape: Cloud,
    steps: int,
    advance_bar: Callable[[int], object],
) -> tuple[Ensemble, Cloud]:
    """The chains after ``steps`` steps, and a Gaussian with the spread that they showed.

    The walk follows the chains' covariance, not a target rate of acceptance: a noisy likelihood
    caps that rate, and chasing it would shrink the steps to nothing.
    """
    start, visited = chains.points, []
    # At equilibrium the chains' log-posteriors span about 3√D, and the filter's noise adds to it.
    margin = 12 + 3 * math.sqrt(start.shape[-1])
    for done in range(1, steps + 1):
        # Lengths from 1/20 to 2 times the usual, so that some suit while the shape is still wrong.
        stretch = 2 * 40 ** -torch.rand_like(start[:, :1])
        chains, _ = _metropolis(posterior, chains, shape, stretch)
        visited.append(chains.points)
        if done % _REFIT_EVERY == 0:
            shape = _within_chains(torch.stack(visited[done // 2 :]), shape)
            if 2 * done <= steps:
                # Far from the mode Ẑ is at its noisiest, and one lucky estimate can hold a chain.
                chains = _rescue(posterior.evaluate(chains.points, chains), margin)
        advance_bar(1)
    chains = _rescue(chains, math.inf)
    if posterior.validate and chains.log_likelihood.isneginf().any():
        raise ValueError(
            "No chain found parameters under which the filter gives the data any probability. "
            "Pass initial= values that can explain the data, or give the filter more particles."
        )
    return chains, shape


def _prior_shape(prior: Prior) -> Cloud:
    """The prior's centre and spread, by medians, since it may have no moments."""
    draws = prior.sample(255)
    # Draws that floats cannot hold are sorted to the end, and left out.
    ordered = draws.nan_to_num(math.inf, math.inf, math.inf).sort(0).values
    held = draws.isfinite().sum(0, keepdim=True)
    low, middle, high = (ordered.gather(0, held * k // 4)[0] for k in (1, 2, 3))
    return Cloud(middle, ((high - low) / 1.35).diag_embed())


def _within_chains(visited: Tensor, before: Cloud) -> Cloud:
    """The covariance of ``(steps, chains, D)`` about each chain's own mean."""
    # Measured from the first visit, a chain that has not moved gives exact zeros.
    moves = visited - visited[0]
    centred = (moves - moves.mean(0)).flatten(0, 1)
    return fit_cloud(centred, uniform_like(centred[:, 0]), before.root.norm(dim=-1) / 10)


def _rescue(chains: Ensemble, margin: float) -> Ensemble:
    """Move to the best chain any whose log-posterior is ``margin`` or more below its."""
    height = chains.log_likelihood + chains.log_prior
    lost = height <= height.amax() - margin
    return chains.take(torch.where(lost, height.argmax(), own_indices(height)))


def _split_r_hat(draws: Tensor) -> Tensor:
    half = len(draws) // 2
    halves = torch.cat([draws[:half], draws[-half:]], 1)
    within, between = halves.var(0).mean(0), halves.mean(0).var(0)
    fixed = (halves == halves[0, 0]).flatten(0, 1).all(0)  # Such as a triangle's zeros.
    return ((half - 1) / half + between / within).sqrt().masked_fill(fixed, 1.0)
