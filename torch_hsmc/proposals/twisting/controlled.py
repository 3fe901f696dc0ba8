"""A twist that is fitted to given series, with no training."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from ...core import arguments
from ...core.devices import wide_dtype
from ...core.population import Population
from ...core.selection import resample_if_due
from ...core.tree import Tree, align, stack, tree_map
from ...core.weights import average, log_sum, uniform_like
from ...data.layout import Layout
from ...data.series import Row, Series, frame_for, prepare
from ...data.tables import Data
from ...engines.loop import collect
from ...laws.parts import plus
from ...laws.switches import unvalidated
from ...models.base import StateSpaceModel
from ...models.step import Step
from ...resampling import systematic
from ..weighting import Guided
from .approximation import Clouds, approximate, clouds_of
from .base import Twisting, log_look_ahead, twisted_law
from .space import Space
from .survey import without_copies
from .twist import Reshaping, Twist

_MOST_COORDINATES = 32
_POWERS = (1.0, 0.6, 0.2)
_TRIALS = 8
_MOST_MISFIT = 0.25  # In nats² at one step, for a fit that is used untried.
_STORED = ("y", "centre", "slope", "precision", "reshaping")


class Controlled(Twisting):
    """A twisted proposal, with its own look-ahead, that a few regressions fit to given series.

    log ψ_t is the quadratic nearest to log g_t + log ψ̃_t around the smoothed state, so Ẑ has no
    variance on a linear Gaussian model. Where a regression curves upward it is made flat. Unless
    the model proves linear and log-concave, trial filters then choose for each series among weaker
    twists and none. Reference: Heng, Bishop, Deligiannidis and Doucet (2020), *Controlled
    sequential Monte Carlo*.

    Args:
        model: The model. The fit also serves filters of the same model at nearby parameters.
        rounds: The most rounds of regression. They stop once the fit has settled.
        trial_particles: N for the trial filters. 0 runs none, and takes the fit as it is.

    Example:
        >>> model = hsmc.models.StochasticVolatility()
        >>> _, y = model.simulate(100)
        >>> proposal = hsmc.proposals.Controlled(model).fit(y)
        >>> result = hsmc.ParticleFilter(model, 16, proposal=proposal)(y)
    """

    y: Tensor
    centre: Tensor
    slope: Tensor
    precision: Tensor
    reshaping: Tensor

    def __init__(
        self, model: StateSpaceModel, *, rounds: int = 20, trial_particles: int = 32
    ) -> None:
        super().__init__(model)
        self.rounds = arguments.count("rounds", rounds)
        self.trial_particles = arguments.count("trial_particles", trial_particles, 0)
        for name in _STORED:
            self.register_buffer(name, torch.empty(0))

    def fit(self, y: Data, inputs: Data = None, lengths: Data = None) -> Self:
        """Fit a twist to each series, for the model as it now is. Data are as for a filter."""
        model = self.model
        with torch.inference_mode(False), torch.no_grad(), unvalidated():
            readable = frame_for(model, y).device.type != "meta"
            series = prepare(model, y, inputs, lengths, validate=readable)
            self.set_up(model, series.layout, series.rows.inputs)
            series = without_copies(model, series)
            fitted = approximate(model, series, self.space, self.rounds)
            twist = fitted.twist(series.layout.frame.dtype)
            plain = fitted.is_plain & (fitted.misfit < _MOST_MISFIT)
            sure = readable and self.space.is_whole and bool(plain.all())
            if self.trial_particles and not sure:
                twist = self._best(series, twist)
            self.y = _with_gaps(series.rows).clone()
            self.centre, self.slope, self.precision = (leaf.contiguous() for leaf in twist[:3])
            self.reshaping = torch.stack(twist.reshaping or [twist.centre[..., :0]], -2)
        return self

    def set_up(self, model: StateSpaceModel, layout: Layout, inputs: Tree) -> None:
        super().set_up(model, layout, inputs)
        if hasattr(self, "space"):
            return
        space = Space(layout, _MOST_COORDINATES)
        if space.size > _MOST_COORDINATES:
            raise ValueError(
                f"proposals.Controlled fits at most {_MOST_COORDINATES} coordinates, and this "
                f"state has {space.size}. Use proposals.Twisted."
            )
        self.space = space

    def twists(self, model: StateSpaceModel, series: Series) -> Twist:
        if not self.y.numel():
            raise ValueError(
                "This proposal has not been fitted. Pass proposals.Controlled(model).fit(y)."
            )
        (layout, rows), own = series, self.centre.shape[1:-1]
        # PMMH tries a model out on the first step alone.
        steps = 1 if series.steps == 1 else len(self.y)
        spare = len(layout.batch) - len(own)
        fits = spare >= 0 and all(
            a in (1, b) for a, b in zip(own, layout.batch[spare:], strict=True)
        )

        def spread(leaf: Tensor) -> Tensor:
            tail = leaf.shape[1 + len(own) :]
            leaf = leaf[:steps].to(layout.frame.device).reshape(steps, *(1,) * spare, *own, *tail)
            return leaf.expand(steps, *layout.batch, *tail)

        if not fits or spread(self.y).shape != rows.y.shape:
            raise ValueError(
                f"This proposal was fitted to {len(self.y)} steps with batch shape {tuple(own)}, "
                f"but y has {series.steps} with {layout.batch}. Call fit(y) on these series, or "
                "train a proposals.Twisted, which serves any."
            )
        given = _with_gaps(rows)
        if not given.is_meta and not given.allclose(spread(self.y).to(given), 1e-5, 0, True):
            raise ValueError(
                "This proposal was fitted to other values of y, or other lengths. Call fit(y) on "
                "these series, or train a proposals.Twisted, which serves any."
            )
        dtype = layout.frame.dtype
        reshaping = (
            Reshaping(*self.reshaping.to(dtype).unbind(-2)) if self.reshaping.numel() else None
        )
        own_dtype = dtype if self.space.size == 1 else wide_dtype(layout.frame.device)
        quadratic = (self.slope.to(own_dtype), self.precision.to(own_dtype))
        return tree_map(spread, Twist(self.centre.to(dtype), *quadratic, reshaping))

    def _best(self, series: Series, fitted: Twist) -> Twist:
        """For each series, the twist whose trial filters did best, which may be none."""
        model, space, count = self.model, self.space, self.trial_particles
        trials = series.repeated(_TRIALS)
        plain, clouds = _trial(model, trials.resized(8 * count), space)
        refitted = approximate(model, series, space, self.rounds, clouds).twist(fitted.centre.dtype)
        powers = fitted.centre.new_tensor(_POWERS)
        twists = [each.weakened(power) for each in (fitted, refitted) for power in powers]
        offered = stack([*twists, fitted.weakened(0 * powers[0])], 1)
        features = tree_map(lambda leaf: leaf.unsqueeze(2), offered)
        runs = trials.repeated(len(twists) + 1).with_features(features).resized(count)
        estimates = _trial(model, runs, space)[0].movedim(1, 0).nan_to_num(-1e30, -1e30, -1e30)
        # A twist that has lost a mode is steady, and wrong: its Ẑ falls short of another's.
        level, error = _log_mean(estimates)
        plain_level, plain_error = _log_mean(plain)
        floor = (level - 2 * error).amax(0).fmax(plain_level - 2 * plain_error)
        loss = estimates.var(0) + (floor - estimates.mean(0)).clamp(min=0).square()
        loss[:-1] += 1e3 * (floor - level - 3 * error)[:-1].clamp(min=0)
        chosen = loss.argmin(0)[None, None]
        return tree_map(lambda leaf: leaf.take_along_dim(align(chosen, leaf), 1)[:, 0], offered)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        for name in _STORED:  # Their shapes are those of the series.
            if prefix + name in state_dict:
                setattr(
                    self, name, torch.empty_like(state_dict[prefix + name], device=self.y.device)
                )
        super()._load_from_state_dict(state_dict, prefix, *others)


def _with_gaps(rows: Row) -> Tensor:
    return (
        rows.y.detach() if rows.observed is None else rows.y.detach().where(rows.observed, math.nan)
    )


def _log_mean(estimates: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the mean of Ẑ along dimension 0, and a cautious standard error for it."""
    count = len(estimates)
    return log_sum(estimates) - math.log(count), estimates.std(0) / math.sqrt(count)


def _trial(model: StateSpaceModel, series: Series, space: Space) -> tuple[Tensor, Clouds | None]:
    """A filter that any ``features`` twist: log Ẑ, and its clouds pooled over dimension 0."""
    layout, frame = series.layout, series.layout.frame

    def advance(before: Population | None, row: Row) -> tuple[Population, dict[str, Tensor]]:
        step, twist = Step(model, layout, row), row.features
        parents = Population(None, uniform_like(frame.zeros()))
        if before is not None:
            log_tilt = twist and log_look_ahead(space, step.prior(before.particles), twist, frame)
            parents = resample_if_due(before, systematic, 0.5, log_tilt=log_tilt).parents
        prior = step.prior(parents.particles)
        names = space.first if before is None else space.later
        law = prior if twist is None else twisted_law(space, prior, twist, frame, names)
        drawn = Guided(prior, law, frame, None, "transition")
        log_gain = plus(step.log_likelihood(drawn.state), drawn.log_ratio)
        after, log_factor = parents.move(step.absorb(drawn.state)).reweight(log_gain)
        if row.active is not None and before is not None:
            after, log_factor = after.where(row.active, before), log_factor.where(row.active, 0.0)
        if twist is not None:
            return after, {"log_factor": log_factor}
        z = space.coordinates.to_vector(drawn.state).flatten(0, 1).to(wide_dtype(frame.device))
        weights = after.log_weights.exp().flatten(0, 1) / frame.shape[1]
        mean = average(weights, z)
        covariance = average(weights, (z - mean).unsqueeze(-1) * (z - mean).unsqueeze(-2))
        return after, {"log_factor": log_factor, "mean": mean, "covariance": covariance}

    found = collect(advance, None, series.rows)
    log_evidence = found["log_factor"].sum(0, dtype=wide_dtype(frame.device))
    if "mean" not in found:
        return log_evidence, None
    mean, covariance = (found[name].nan_to_num(0.0, 0.0, 0.0) for name in ("mean", "covariance"))
    return log_evidence, clouds_of(mean, covariance, frame.dtype)
