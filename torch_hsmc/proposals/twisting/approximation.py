"""Fitting a twist to a series by rounds of regression, at all of its steps at once.

Each round lays a cloud on every state, where the last round's twisted chain puts it. It regresses
log g + log ψ̃ on a quadratic there, and the transition's mean on a line. The linear Gaussian chain
that these make has exact backward messages, which are the next ψ. At the fixed point ψ_t is the
regression of log g_t + log ψ̃_t, as in controlled SMC, and no step has waited for another.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...core.devices import full_precision, wide_dtype
from ...core.tree import align, join, select, tree_map
from ...data.series import Series
from ...models.base import StateSpaceModel
from ...models.kalman import identity_like
from . import chain, regression
from .chain import Kernel, Quadratic, product
from .rivals import has_rival
from .space import Space
from .survey import Survey
from .twist import Reshaping, StandIn, Twist, tilt, times

_PLAIN_ROUNDS = 2  # Until then ψ is too far off for its exact integral to be worth regressing.
_SETTLED = 0.3  # In units of a state's own spread.
_LEAST_REACH = 3.0  # How far a cloud may always move in a round, in its own units.
_USUAL_RADIUS = 1.5
_HOPELESS = 1e15  # A misfit that leaves no trust.


class Clouds(NamedTuple):
    """Where each step's points lie: a ``centre`` ``(T, *batch, D)`` and a lower ``root``."""

    centre: Tensor
    root: Tensor


class Approximation(NamedTuple):
    """A linear Gaussian chain in δ = z − centre, with leaves ``(T, *batch, ...)``.

    Attributes:
        potentials: What each observation says of its state.
        kernels: The law of each state given the one before, without the noise ``roots``·u.
        misfit: The variance, in nats², that each potential left unexplained.
        reach: How many spreads away the fits may be believed.
        is_plain: Where the observation was log-concave and the transition linear.
    """

    clouds: Clouds
    potentials: Quadratic
    kernels: Kernel
    roots: Tensor
    reshaping: Reshaping | None
    misfit: Tensor
    reach: Tensor
    is_plain: Tensor

    def noisy_kernels(self) -> Kernel:
        """The whole law of each state given the one before."""
        (matrix, offset, covariance), roots = self.kernels, self.roots
        if self.reshaping is not None:
            offset = offset + times(roots, self.reshaping.offset)
            roots = roots * self.reshaping.stretch.unsqueeze(-2)
        return Kernel(matrix, offset, covariance + product(roots, roots.mT))

    def twist(self, dtype: torch.dtype) -> Twist:
        """The chain's backward messages, for particles of ``dtype``. A poor fit counts little."""
        trust = 1 / (1 + self.misfit.square())
        potentials = tree_map(lambda leaf: align(trust, leaf) * leaf, self.potentials)
        with full_precision(self.roots.device):
            kernels = self.noisy_kernels()
            # Nor does it pass the future on: unstable dynamics would swell a slope without bound.
            matrix = align(trust.roll(1, 0), kernels.matrix) * kernels.matrix
            messages = chain.backward_messages(potentials, kernels._replace(matrix=matrix))
        slope, precision = regression.finite_or_flat(messages)
        if slope.shape[-1] == 1:
            slope, precision = slope.to(dtype), precision[..., 0].to(dtype)
        reshaping = tree_map(lambda leaf: leaf.to(dtype), self.reshaping)
        return Twist(self.clouds.centre.to(dtype), slope, precision, reshaping)


@torch.no_grad()
def approximate(
    model: StateSpaceModel, series: Series, space: Space, rounds: int, start: Clouds | None = None
) -> Approximation:
    """The chain after at most ``rounds`` rounds. On the CPU it stops once the clouds have settled.

    ``is_plain`` holds where it did in every round, and the step's cloud has settled.
    """
    device, dtype = series.layout.frame[1:]
    design = tree_map(
        lambda leaf: leaf.to(device, wide_dtype(device)), regression.standard_design(space.size)
    )
    survey = Survey(model, series, space, len(design.points))
    with full_precision(device):
        first = _first_clouds(survey, series.steps)
        clouds = start or first
        noise, twist = torch.zeros_like(clouds.centre), None
        plain = torch.ones_like(noise[..., 0], dtype=torch.bool)
        stride = _stride(clouds, clouds)
        for done in range(rounds):
            fitted = _regress(survey, design, clouds, noise, twist)
            kernels = fitted.noisy_kernels()
            messages = chain.backward_messages(fitted.potentials, kernels)
            shift, covariance = chain.marginals(kernels, messages)
            moved, change = _moved(fitted, shift, covariance, dtype)
            # A cloud that swings back and forth goes half way.
            before, stride = stride, _stride(clouds, moved)
            swings = (before * stride).sum(-1) < -0.5 * before.square().sum(-1)
            if done >= _PLAIN_ROUNDS:
                moved = select(swings, _halfway(clouds, moved, dtype), moved)
                stride = select(swings, stride / 2, stride)
            plain, settled = plain & fitted.is_plain, change < _SETTLED
            if fitted.reshaping is not None:
                before, noise = noise, _mean_noise(fitted, messages, shift)
                settled = settled & ((noise - before).abs() < _SETTLED * (2 + noise.abs())).all(-1)
            if series.rows.active is not None:
                settled = settled | ~series.rows.active
            if device.type == "cpu" and settled.all():
                break
            if done + 1 >= _PLAIN_ROUNDS:
                twist = Twist(clouds.centre, *regression.finite_or_flat(messages))
            clouds = moved
        rival = has_rival(survey, fitted.clouds.centre, *first)
    # A cloud that has yet to go as far as its fit reaches was fitted in the wrong place.
    misfit = fitted.misfit + (2 * change / fitted.reach).square().nan_to_num(0.0).where(
        ~settled, 0.0
    )
    return fitted._replace(
        misfit=misfit.masked_fill(rival, _HOPELESS).clamp(max=_HOPELESS), is_plain=plain & settled
    )


def clouds_of(centre: Tensor, covariance: Tensor, dtype: torch.dtype) -> Clouds:
    """Clouds whose points ``dtype`` can tell apart, even along an axis that has no spread."""
    centre, variance = centre.to(dtype).to(covariance), covariance.diagonal(dim1=-2, dim2=-1).abs()
    floor = 1e-4 * variance + (32 * torch.finfo(dtype).eps * centre).square()
    floor = floor + (floor == 0) * 1e-12
    if centre.shape[-1] == 1:
        return Clouds(centre, (variance + floor).sqrt().unsqueeze(-1))
    root, failed = torch.linalg.cholesky_ex(covariance + floor.diag_embed())
    return Clouds(centre, select(failed == 0, root, (variance + floor).sqrt().diag_embed()))


def _first_clouds(survey: Survey, steps: int) -> Clouds:
    """The first state's law, widened by a few moves. A vague one would overflow a link function."""
    wide = wide_dtype(survey.frame.device)
    centre, spread, move = (each.to(wide).nan_to_num(0.0, 0.0, 0.0) for each in survey.opening())
    spread = torch.where(move > 0, spread.minimum(5 * move).hypot(move), spread.hypot(move))
    spread = torch.where(spread > 0, spread, spread.amax(-1, keepdim=True))
    first = clouds_of(centre, spread.square().diag_embed(), survey.frame.dtype)
    return tree_map(lambda leaf: leaf.expand(steps, *leaf.shape), first)


def _regress(
    survey: Survey, design: regression.Design, clouds: Clouds, noise: Tensor, twist: Twist | None
) -> Approximation:
    """One round. ``noise`` is the mean of each step's u, and ``twist`` the last round's ψ."""
    centre, root = clouds
    white = _inverse(root)
    points = centre.unsqueeze(1) + torch.einsum("t...ij,kj->tk...i", root, design.points)
    values = survey.log_likelihoods(points).to(centre)
    means, roots = (each.to(centre) for each in survey.laws(points))
    reshaping = None
    if not survey.space.is_gaussian:
        usual = torch.full_like(noise, _USUAL_RADIUS)
        found = (*survey.noise(centre, usual.hypot(noise)), *survey.noise(centre, usual))
        reshaping = Reshaping(*(each.to(centre) for each in found))

    gaps = means - centre.unsqueeze(1)
    offset = gaps.mean(1)
    rise = torch.einsum("tk...i,kj->t...ij", gaps, design.points) / len(design.points)
    rest = gaps - offset.unsqueeze(1) - torch.einsum("t...ij,kj->tk...i", rise, design.points)
    scatter = torch.einsum("tk...i,tk...j->t...ij", rest, rest) / len(design.points)
    kernels, mean_root = Kernel(product(rise, white.roll(1, 0)), offset, scatter), roots.mean(1)
    # Where the model overflows, or a series has ended, the chain is cut.
    sound = (gaps.sum((1, -1)) + mean_root.sum((-2, -1))).isfinite()
    sound = sound if survey.rows.active is None else sound & survey.rows.active
    cut = Kernel(torch.zeros_like(root), torch.zeros_like(centre), product(root, root.mT))
    kernels, mean_root = select(sound, kernels, cut), select(sound, mean_root, 0 * root)
    bend, line = scatter.diagonal(dim1=-2, dim2=-1), rise.square().sum(-1)
    variance = mean_root.square().sum(-1)
    straightness = ((line + variance) / bend).nan_to_num(torch.inf).amin(-1).where(sound, 1e12)

    own, misfit = regression.fit_quadratic(design, values.movedim(1, -1))
    curved = (own.precision.square().sum((-2, -1)) + 1e-4) / misfit
    reach = _LEAST_REACH + 0.3 * curved.minimum(straightness.roll(-1, 0)).sqrt()
    own, plain = regression.concave(own)
    plain = plain & (straightness > 1e3)
    fitted = Approximation(clouds, own, kernels, mean_root, reshaping, misfit, reach, plain)
    if twist is not None and len(centre) > 1:
        lost = _lost_by_lines(fitted, twist, StandIn(means, roots, False), points)
        lost = lost.movedim(1, -1)
        lost = lost.where((sound & lost.isfinite().all(-1)).unsqueeze(-1), 0.0).roll(-1, 0)
        own, misfit = regression.fit_quadratic(design, values.movedim(1, -1) + lost)
        own = regression.concave(own)[0]
    potentials = Quadratic(
        times(white.mT, own.slope), product(white.mT, product(own.precision, white))
    )
    return fitted._replace(potentials=potentials, misfit=misfit)


def _lost_by_lines(fitted: Approximation, twist: Twist, laws: StandIn, points: Tensor) -> Tensor:
    """log ψ̃ under the model's own ``laws``, less that under the chain's, ``(T, K, *batch)``.

    Entry t is at the points of step t − 1, and the first is 0.
    """
    centre = fitted.clouds.centre
    slope = twist.slope - times(twist.precision, centre - twist.centre)
    twist = Twist(centre, slope, twist.precision, fitted.reshaping)
    if centre.shape[-1] == 1:
        laws = StandIn(laws.mean, laws.root[..., 0], True)
        exact = twist._replace(precision=twist.precision[..., 0])
    else:
        exact = twist
    log_mass = tilt(laws, tree_map(lambda leaf: leaf.unsqueeze(1), exact)).log_mass
    linear = chain.integrated(fitted.noisy_kernels(), Quadratic(slope, twist.precision))
    slope, precision = (leaf.unsqueeze(1) for leaf in linear)
    gaps = (points - centre.unsqueeze(1)).roll(1, 0)
    lost = log_mass - (gaps * (slope - times(precision, gaps) / 2)).sum(-1)
    return join([torch.zeros_like(lost[:1]), lost[1:]])


def _moved(
    fitted: Approximation, shift: Tensor, covariance: Tensor, dtype: torch.dtype
) -> tuple[Clouds, Tensor]:
    """The next clouds, and how far ``(T, *batch)`` the chain's marginals are from the last ones."""
    old = fitted.clouds
    distance = times(_inverse(old.root), shift).norm(dim=-1)
    step = shift * (fitted.reach / distance).clamp(max=1).unsqueeze(-1)
    # A cloud that is held back grows, so that it can go further in the next round.
    stride = (distance > fitted.reach).unsqueeze(-1) * step / 2
    covariance = covariance + stride.unsqueeze(-1) * stride.unsqueeze(-2)
    new = clouds_of(old.centre + step, covariance, dtype)
    new = select((new.centre.sum(-1) + new.root.sum((-2, -1))).isfinite(), new, old)
    growth = (new.root.norm(dim=-1) / old.root.norm(dim=-1)).log().abs().amax(-1)
    return new, distance.maximum(growth)


def _stride(old: Clouds, new: Clouds) -> Tensor:
    """The change of each centre, in spreads, and of each log-spread; ``(T, *batch, 2·D)``."""
    before, after = old.root.norm(dim=-1), new.root.norm(dim=-1)
    return torch.cat([(new.centre - old.centre) / before.hypot(after), (after / before).log()], -1)


def _halfway(old: Clouds, new: Clouds, dtype: torch.dtype) -> Clouds:
    return Clouds(
        ((old.centre + new.centre) / 2).to(dtype).to(old.centre), (old.root + new.root) / 2
    )


def _mean_noise(fitted: Approximation, messages: Quadratic, shift: Tensor) -> Tensor:
    """E[u] at each step, by the disturbance smoother."""
    assert fitted.reshaping is not None
    pull = times(fitted.roots.mT, messages.slope - times(messages.precision, shift))
    noise = fitted.reshaping.offset + fitted.reshaping.stretch.square() * pull
    return noise.nan_to_num(0.0, 0.0, 0.0)


def _inverse(root: Tensor) -> Tensor:
    if root.shape[-1] == 1:
        return root.reciprocal()
    return torch.linalg.solve_triangular(root, identity_like(root), upper=False)
