"""The profile likelihood of one number among the parameters, and its confidence interval."""

import dataclasses
import itertools
import math
import statistics
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.faults import InferenceWarning
from ..core.printing import describe
from ..core.tree import Tree, join
from ..laws.bijections import Bijection, Bounded
from ..laws.parts import WHOLE, parts_of
from ..laws.supports import Angle, ends_of
from .ascent import ascend
from .likelihood import Estimate, Likelihood

_LADDER = (0.5, 1.0, 2.0, 4.0, 12.0, 36.0, 108.0)
"""The distances at which the ends of the interval are sought, in guessed standard errors."""

_POINTS_A_SIDE, _NEIGHBOURS, _FINE = 12, 3, 1001
_EXTENSIONS, _POINTS_AN_EXTENSION = 3, 8
_SPANS, _LEAST_POINTS = (0.75, 0.5, 0.35, 0.2), 5
_WARMTH = 0.5
_MOST_MISSED = 0.2
"""The nats by which a grid that does not reach the maximum may fall short of it."""


@dataclasses.dataclass(frozen=True, repr=False)
class ProfileResult:
    """The log-likelihood, maximised over the other parameters, on a grid of G values of one.

    Attributes:
        name: That of the parameter, with any component.
        interval: The confidence interval ``(2,)``.
        found: Whether each end lies within the grid, ``(2,)``. One that does not is given as the
            end of the parameter's domain.
        best: Where the smoothed profile is highest.
        level: The interval's confidence.
        cutoff: How far the smoothed profile falls at its ends. Monte Carlo error adds to χ²/2.
        grid: ``(G,)``, rising.
        log_likelihood, standard_error: From fresh runs, ``(G,)``.
        estimates: The whole θ at each, ``(G, *event)``, in the structure of the prior.
        curve: Values of the parameter and the smoothed profile at them, ``(2, K)``.
    """

    name: str
    interval: Tensor
    found: Tensor
    best: Tensor
    level: float
    cutoff: float
    grid: Tensor
    log_likelihood: Tensor
    standard_error: Tensor
    estimates: Tree
    curve: Tensor

    def __repr__(self) -> str:
        return describe(self, ("name", "best", "interval", "found", "level", "cutoff"))


class Axis:
    """One number among the parameters, which has a free coordinate to itself.

    Attributes:
        index: That coordinate.
        ends: Those of its domain.
        reach: How far from the maximum a grid may go in it.
    """

    def __init__(
        self, likelihood: Likelihood, name: str | None, component: int | tuple[int, ...]
    ) -> None:
        coordinates, key = likelihood.prior.coordinates, WHOLE if name is None else name
        if key not in coordinates.maps:
            wanted = "None" if WHOLE in coordinates.maps else f"one of {list(coordinates.maps)}"
            raise ValueError(f"name must be {wanted}, as in the prior, not {name!r}.")
        self.map, event, label = coordinates.maps[key], coordinates.events[key], name or "θ"
        if type(self.map) not in (Bijection, Bounded):
            raise ValueError(
                f"The components of {label} constrain each other, so one cannot be held alone. "
                "Give that one a prior of its own, and compute the rest from it in build."
            )
        at = component if isinstance(component, tuple) else (component,)
        if len(at) != len(event) or any(not -n <= i < n for i, n in zip(at, event, strict=True)):
            raise ValueError(
                f"{label} has shape {tuple(event)}, and component={component} is not one number "
                "of it."
            )
        self.likelihood, self.key = likelihood, key
        self.at: tuple[int, ...] = at
        self.name = f"{label}{list(at)}" if at else label
        self.index = int(torch.tensor(likelihood.indices(key), device="cpu").reshape(event)[at])
        lower, upper = (
            float(torch.as_tensor(far if end is None else end).expand(event)[at])
            for end, far in zip(ends_of(self.map.support), (-math.inf, math.inf), strict=True)
        )
        self.is_angle = isinstance(self.map.support, Angle)
        self.ends, self.reach = (lower, upper), (upper - lower) / 2 if self.is_angle else math.inf

    def through(self, point: Tensor, free: Tensor) -> Tensor:
        """Copies of ``point`` ``(D,)`` whose own coordinate is ``free`` ``(G,)``."""
        points = point.repeat(len(free), 1)
        points[:, self.index] = free
        return points

    def values(self, point: Tensor, free: Tensor) -> Tensor:
        """The number at the coordinates ``free``. An angle is not cut."""
        theta = self.likelihood.prior.values(self.through(point, free))
        return parts_of(theta)[self.key][:, *self.at]

    def locate(self, point: Tensor, grid: Tensor) -> Tensor:
        """The rising coordinates of a user's ``grid``."""
        lower, upper = (-math.inf, math.inf) if self.is_angle else self.ends
        if grid.dim() != 1 or len(grid.unique()) < _LEAST_POINTS:
            raise ValueError(f"grid must be a list of at least {_LEAST_POINTS} different values.")
        if not ((lower < grid) & (grid < upper)).all():
            raise ValueError(f"grid must lie strictly between {lower} and {upper}, like the prior.")
        whole = parts_of(self.likelihood.prior.values(point.repeat(len(grid), 1)))[self.key].clone()
        whole.movedim(0, -1)[self.at] = grid.to(whole)
        return self.map.to_free(whole, False).movedim(0, -1)[self.at].sort().values


class Ridge(NamedTuple):
    """The maxima ``(G, D)`` with one coordinate held at rising values, and their likelihoods.

    ``summit`` is that of the maximum over all coordinates.
    """

    points: Tensor
    estimate: Estimate
    summit: Estimate


class Cut(NamedTuple):
    """The smoothed profile on a ``fine`` grid, and the interval's ``ends``, in free coordinates."""

    fine: Tensor
    curve: Tensor
    cutoff: float
    ends: Tensor
    found: list[bool]


class Profiler(NamedTuple):
    """What each batch of a profile needs: ``top`` ``(D,)`` is the maximum, and Q its walk."""

    axis: Axis
    top: Tensor
    covariance: Tensor
    runs: int
    level: float
    advance_bar: Callable[[int], object]

    def climb(self, starts: Tensor, passes: int) -> Ridge:
        """Maximise from ``starts`` ``(G, D)``, each of which learns its walk from those near it."""
        likelihood, points = self.axis.likelihood, starts
        taken = starts.new_tensor([likelihood.accepts(point) for point in starts]) > 0
        if len(self.top) == 1:
            self.advance_bar(passes)
        elif taken.any():
            place = torch.arange(int(taken.sum()), device=starts.device)
            near = (place - place.unsqueeze(-1)).abs() <= _NEIGHBOURS
            ascent = ascend(
                likelihood,
                starts[taken],
                self.covariance,
                lambda heights: near.to(heights),
                passes,
                warmth=_WARMTH,
                held=self.axis.index,
                advance_bar=self.advance_bar,
            )
            points = starts.index_put((taken,), ascent.settled.mean(0))
            points[:, self.axis.index] = starts[:, self.axis.index]
        # The maximum goes along, so that a batch in which all else fails is no fault of the model.
        height, error = likelihood.estimate(torch.cat([points, self.top[None]]), self.runs)
        return Ridge(points, Estimate(height[:-1], error[:-1]), Estimate(height[-1], error[-1]))

    def ladder(self, guess: float) -> Tensor:
        """Rising coordinates on both sides of the maximum, from a ``guess`` at a standard error."""
        axis, index = self.axis, self.axis.index
        rungs = (guess * self.top.new_tensor(_LADDER)).clamp(max=axis.reach)
        free = self.top[index] + torch.cat([-rungs.flip(0), rungs.new_zeros(1), rungs])
        return free.clamp(axis.likelihood.low[index], axis.likelihood.high[index])

    def scout(self, guess: float, passes: int) -> Tensor:
        """Starts on a grid that just covers the interval, by a short climb on the ladder."""
        axis, index, free = self.axis, self.axis.index, self.ladder(guess)
        points, (height, error), _ = self.climb(axis.through(self.top, free), passes)
        peak = int(height.argmax())
        # Beyond the cutoff by enough that noise does not leave the end off the grid.
        wanted = (math.sqrt(_half_chi_square(self.level)) + 0.6) ** 2 + 2 * float(error[peak])
        depth, centre, sides = (height[peak] - height).tolist(), len(_LADDER), []
        steps = torch.arange(1, _POINTS_A_SIDE + 1).to(free) / _POINTS_A_SIDE
        for outward in (range(min(peak, centre), -1, -1), range(max(peak, centre), len(free))):
            pairs = itertools.pairwise(outward)
            inner, outer = next(((i, j) for i, j in pairs if depth[j] > wanted), (outward[-1],) * 2)
            end = free[outer]
            if depth[inner] < wanted < depth[outer] < math.inf:
                low, aim, high = (math.sqrt(d) for d in (depth[inner], wanted, depth[outer]))
                end = free[inner].lerp(end, max((aim - low) / (high - low), 0.5))
            # A side that is far longer than expected is flat far out, and needs few points there.
            length = end - free[centre]
            bend = max(math.log(max(float(length.abs()) / guess, 1) / 2) / 2, 1)
            sides.append(free[centre] + length * steps**bend)
        grid = torch.cat([free[centre, None], *sides]).unique()
        usable = height.isfinite()
        starts = points[usable][(grid.unsqueeze(-1) - free[usable]).abs().argmin(-1)]
        starts[:, index] = grid
        return starts

    def extended(self, ridge: Ridge, guess: float, passes: int) -> Ridge:
        """``ridge``, with each side doubled until the profile has fallen there or the ladder ends.

        The scout's climbs are short and start far from the ridge, so it can see a fall too early.
        """
        index, limits = self.axis.index, self.ladder(guess)[[0, -1]]
        steps = torch.arange(1, _POINTS_AN_EXTENSION + 1).to(limits) / _POINTS_AN_EXTENSION
        for _ in range(_EXTENSIONS):
            starts = []
            for edge, found in zip(ridge.points[[0, -1]], self.cut(ridge).found, strict=True):
                end = (2 * edge[index] - self.top[index]).clamp(*limits)
                if not found and (end - edge[index]).abs() > guess / _POINTS_A_SIDE:
                    starts.append(self.axis.through(edge, edge[index].lerp(end, steps)))
            if not starts:
                break
            new = torch.cat(starts)
            more = self.climb(new[new[:, index].argsort()], passes)
            points = torch.cat([ridge.points, more.points])
            height, error = join([ridge.estimate, more.estimate])
            order = points[:, index].argsort()
            ridge = Ridge(points[order], Estimate(height[order], error[order]), ridge.summit)
        return ridge

    def require_centred(self, ridge: Ridge) -> Ridge:
        """``ridge``, unless a user's grid lies too far to one side of the maximum to be cut."""
        x, (height, error) = ridge.points[:, self.axis.index], ridge.estimate
        top, peak, kept = self.top[self.axis.index], height.argmax(), self._near_top(height)
        # The interval would be measured from the grid's highest point, and not from the maximum.
        noise = error[peak].hypot(ridge.summit.standard_error).nan_to_num(posinf=0.0)
        missed = ridge.summit.log_likelihood - height[peak] > _MOST_MISSED + 3 * noise
        lopsided = kept.sum() < _LEAST_POINTS and (kept[0] or kept[-1])
        if lopsided or (missed and not x[0] <= top <= x[-1]):
            first, best, last = self.axis.values(self.top, torch.stack([x[0], top, x[-1]]))
            raise ValueError(
                f"The grid runs from {first:.4g} to {last:.4g}, and lies too far to one side of "
                f"the maximum at {self.axis.name} = {best:.4g}. Move it so that it has several "
                "points close to that on both sides, or leave out grid=."
            )
        return ridge

    def _near_top(self, height: Tensor) -> Tensor:
        """The points that are smoothed. Those far down would bend the curve near its top."""
        return height > height.max() - 10 * _half_chi_square(self.level) - 5

    def cut(self, ridge: Ridge) -> Cut:
        """Smooth the profile, and cut it where Monte Carlo error and ``level`` say."""
        axis, free = self.axis, ridge.points[:, self.axis.index]
        x, y = (column.cpu().double() for column in (free, ridge.estimate.log_likelihood))
        kept = self._near_top(y)
        if kept.sum() < _LEAST_POINTS:
            raise ValueError(
                f"Fewer than {_LEAST_POINTS} points of the grid lie near its highest, at "
                f"{axis.name} = {axis.values(self.top, free[y.argmax(), None])[0]:g}. Give a "
                "finer grid there, or the filter more particles."
            )
        fine, curve, cutoff = adjusted_profile(x[kept], y[kept], self.level)
        inside = (curve >= curve.max() - cutoff).nonzero()[:, 0]
        ends, found = fine[inside[[0, -1]]], [bool(inside[0] > 0), bool(inside[-1] < _FINE - 1)]
        for side, beyond in enumerate((x[x < fine[0]][-1:], x[x > fine[-1]][:1])):
            if not found[side] and len(beyond):  # A cliff lies between two points of the grid.
                ends[side], found[side] = beyond[0], True
        return Cut(fine, curve, cutoff, ends, found)

    def conclude(self, ridge: Ridge) -> ProfileResult:
        """The interval, with a warning if it is open or mostly noise."""
        axis, (points, (height, error), _), doubts = self.axis, ridge, []
        fine, curve, cutoff, ends, found = self.cut(ridge)

        def values(free: Tensor) -> Tensor:
            return axis.values(self.top, free.to(self.top))

        interval, order = values(ends).sort(stable=True)
        closed = torch.tensor(found, device=order.device)[order]
        if not all(found):
            sides = " or ".join(s for s, c in zip(("below", "above"), closed, strict=True) if not c)
            doubts.append(
                f"The profile of {axis.name} does not fall by {cutoff:.3g} {sides} its highest "
                "point, as far as the grid goes, so the interval is given as reaching the end of "
                "the domain. The data may not bound it there; a wider grid= would show."
            )
        if cutoff > 2 * _half_chi_square(self.level):
            doubts.append(
                "Monte Carlo error has more than doubled the profile's cutoff. For a tighter "
                "interval, give the filter more particles."
            )
        if doubts:
            warnings.warn(" ".join(doubts), InferenceWarning, stacklevel=2)
        grid, rising = values(points[:, axis.index]).sort(stable=True)
        return ProfileResult(
            axis.name,
            torch.where(closed, interval, interval.new_tensor(axis.ends)),
            closed,
            values(fine[curve.argmax(), None])[0],
            self.level,
            cutoff,
            grid,
            height[rising],
            error[rising],
            axis.likelihood.values(points[rising]),
            torch.stack([values(fine), curve.to(self.top)]),
        )


def adjusted_profile(x: Tensor, y: Tensor, level: float) -> tuple[Tensor, Tensor, float]:
    """A fine grid over rising ``x``, the noisy profile ``y`` smoothed on it, and the cutoff.

    The smoother is a local quadratic with tricube weights. If that at the top is c + b·u − a·u²,
    noise moves the maximum with variance Var(b) / 4a², and the cutoff is χ²·(½ + Var(b) / 4a).
    The span is the widest whose residuals are not far above those of the narrowest.
    Reference: Ionides, Breto, Park, Smith and King (2017), *Monte Carlo profile confidence
    intervals for dynamic systems*.
    """
    # The fine grid and the weights go by rank, so that uneven spacing does no harm.
    ranks = torch.arange(len(x), dtype=x.dtype, device=x.device)
    places = torch.linspace(0, len(x) - 1, _FINE, dtype=x.dtype, device=x.device)
    below = places.long().clamp(max=len(x) - 2)
    fine = x[below].lerp(x[below + 1], places - below)

    def smoother(at: Tensor, centres: Tensor, span: float) -> Tensor:
        """``(K, 3, G)``, which takes y to the coefficients c, b and −a at each centre."""
        gaps, count = (ranks - at.unsqueeze(-1)).abs(), max(int(span * len(x)), _LEAST_POINTS)
        radius = gaps.kthvalue(count, keepdim=True).values + 0.5
        root = (1 - (gaps / radius) ** 3).clamp(min=0) ** 1.5
        u = (x - centres.unsqueeze(-1)) / (x[-1] - x[0])
        design = torch.stack([root, root * u, root * u * u], -1)
        return torch.linalg.pinv(design) * root.unsqueeze(-2)

    def scatter(span: float) -> Tensor:
        residual = torch.eye(len(x)).to(x) - smoother(ranks, x, span)[:, 0]
        return (residual @ centred).square().sum() / residual.square().sum()

    centred = y - y.max()
    noises = {span: scatter(span) for span in _SPANS}
    span = next(span for span in _SPANS if noises[span] <= 2 * noises[_SPANS[-1]])
    noise, local = noises[span], smoother(places, fine, span)
    curve = local[:, 0] @ centred
    _, slope, bend = local[curve.argmax()]
    # On a flat top the maximum wanders, but no choice of it costs more than the noise.
    loss = (noise * slope.square().sum() / (-4 * bend @ centred).clamp(min=0)).nan_to_num(0.0)
    loss = loss.minimum(noise.sqrt())
    return fine, curve + y.max(), _half_chi_square(level) * (1 + 2 * float(loss))


def _half_chi_square(level: float) -> float:
    return statistics.NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
