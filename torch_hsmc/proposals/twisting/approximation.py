"""Fitting a twist to a series by rounds of regression, at all of its steps at once.

Each round lays a cloud on every state, where the last round's twisted chain puts it. It regresses
log g + log ψ̃ on a quadratic there, and the transition's mean on a line. The linear Gaussian chain
that these make has exact backward messages, which are the next ψ. At the fixed point ψ_t is the
regression of log g_t + log ψ̃_t, as in controlled SMC, and no step has waited for another.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.devices import full_precision, wide_dtype
from ...core.faults import InferenceWarning
from ...core.tree import align, join, select, tree_map
from ...core.weights import running_sum
from ...data.series import Series
from ...models.base import StateSpaceModel
from . import chain, regression
from .chain import Kernel, Quadratic, product
from .clouds import Clouds, clouds_of, first_clouds
from .rivals import Rivals, are_common, find_rivals
from .running import likely_path
from .space import Space
from .survey import Survey, seen_components
from .twist import Reshaping, StandIn, Twist, tilt, times

GOOD_FIT = 0.25
"""The largest misfit of one step, in nats², that raises no doubt."""

_DECISIVE = 8.0  # Nats by which one path must beat another.
_TIE = 4.0  # Nats within which the lower of two paths still matters.
_TIE_A_STEP = 0.25  # And more, for each step at which they are apart.
_LEAST_GAIN = 1.0  # Nats. Two fits of one mode differ by less.
_SCOUTS = 256  # The particles of the bootstrap filter from which a doubted fit starts again.
_NARROWING = 5.0  # Of the first clouds, to about one move or less, so that they stay in its mode.
_PLAIN_ROUNDS = 2  # Until then ψ is too far off for its exact integral to be worth regressing.
_SETTLED = 0.3  # In units of a state's own spread.
_LEAST_REACH = 3.0  # How far a cloud may always move in a round, in its own units.
_FARTHEST = 100.0  # Spreads. Further on, rounding alone would condemn an exact fit.
_STRAIGHT = 1e3  # A transition is linear if a line leaves less than one part in this many.
_USUAL_RADIUS = 1.5  # At which a Gaussian is matched to the noise of a step that does not jump.
_SLIGHT = 1e-4  # The square of a slope or a curvature, in the units of a cloud.
_POOR_FIT = 10.0  # A misfit that leaves a hundredth of the trust.
_HOPELESS = 1e15  # A misfit that leaves no trust.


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

    @property
    def is_usable(self) -> Tensor:
        """The steps that get any twist. The others draw from the model itself."""
        return self.misfit < _HOPELESS

    def noisy_kernels(self) -> Kernel:
        """The whole law of each state given the one before."""
        (matrix, offset, covariance), roots = self.kernels, self.roots
        if self.reshaping is not None:
            offset = offset + times(roots, self.reshaping.offset)
            roots = roots * self.reshaping.stretch.unsqueeze(-2)
        return Kernel(matrix, offset, covariance + product(roots, roots.mT))

    def predicted_spreads(self) -> Tensor:
        """Each coordinate's standard deviation, one move after the cloud before."""
        matrix, _, covariance = self.noisy_kernels()
        carried = product(matrix, self.clouds.root.roll(1, 0)).square().sum(-1)
        return (carried + covariance.diagonal(dim1=-2, dim2=-1)).sqrt()

    def is_abandoned(self, series: Series) -> Tensor:
        """The series ``(*batch)`` in which the twist ignores most of the observations."""
        seen = seen_components(series).any(-1)
        return 2 * (seen & (self.misfit > _POOR_FIT)).sum(0) > seen.sum(0)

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
        twist = Twist(self.clouds.centre.to(dtype), slope, precision, reshaping)
        return twist.weakened(self.is_usable)


@torch.no_grad()
def approximate(
    model: StateSpaceModel, series: Series, space: Space, rounds: int, start: Clouds | None = None
) -> Approximation:
    """The chain after at most ``rounds`` rounds. On the CPU it stops once the clouds have settled.

    Its ``is_plain`` holds where it did in every round, and the step's cloud has settled. A fit
    that may be in a poor local mode is repeated from a bootstrap filter's path, unless ``start``
    gave the first clouds, and the higher of the two is kept.
    """
    device, dtype = series.layout.frame.device, series.layout.frame.dtype
    design = regression.standard_design(space.size)
    design = tree_map(lambda leaf: leaf.to(device, wide_dtype(device)), design)
    survey = Survey(model, series, space, len(design.points))
    with full_precision(device):
        first = first_clouds(survey)
        fitted, change = _settle(survey, design, start or first, rounds)
        rivals = _rivals(survey, fitted, first)
        doubted = rivals.has_valley | _is_strained(survey, fitted)
        tied = torch.zeros_like(rivals.forks)
        if start is None and (not doubted.is_cpu or doubted.any()):
            # Steps that are fitted all at once each go to the nearest peak of g, which may be whole
            # turns of an angle from the path. A filter follows the dynamics, and so keeps count.
            path = likely_path(model, series.resized(_SCOUTS), space).to(first.centre)
            narrow = product(first.root, first.root.mT) / _NARROWING**2
            refit, rest = _settle(survey, design, clouds_of(path, narrow, dtype), rounds)
            gain = _height(survey, refit) - _height(survey, fitted).nan_to_num(-torch.inf)
            tied = doubted & _ties(survey, fitted, refit, gain)
            better = (doubted & (gain > _LEAST_GAIN)).expand(change.shape)
            fitted, change = select(better, refit, fitted), rest.where(better, change)
            rivals = _rivals(survey, fitted, first)
        own, rival = fitted.clouds, rivals.forks
        if not rival.is_cpu or rival.any():
            # The other steps may rule the rivals out, and a fit that starts at them shows it.
            other = clouds_of(rivals.elsewhere, product(own.root, own.root.mT), dtype)
            second = _settle(survey, design, other, rounds)[0]
            apart = ((second.clouds.centre - own.centre).abs() > own.spread).any(-1).any(0)
            beaten = _height(survey, second) < _height(survey, fitted) - _DECISIVE
            rival = rival & apart & ~(beaten & (fitted.misfit + change < GOOD_FIT).all(0))
        # Where g has other peaks, a path that defies the dynamics has probably slipped onto one.
        rival = rival | tied | (rivals.has_rival & _is_strained(survey, fitted))
    # A cloud that has yet to go as far as its fit reaches was fitted in the wrong place, and what
    # a quadratic leaves out grows with that distance.
    misfit = fitted.misfit * change.nan_to_num(1.0).clamp(1, _FARTHEST) ** 4
    misfit = misfit + (2 * change / fitted.reach).square().nan_to_num(0.0)
    fitted = fitted._replace(misfit=misfit.masked_fill(rival, _HOPELESS).clamp(max=_HOPELESS))
    # Among many steps that went astray, one that fits well may do so in the wrong place.
    return fitted._replace(misfit=fitted.misfit.masked_fill(fitted.is_abandoned(series), _HOPELESS))


def warn_of_no_twist(abandoned: Tensor) -> None:
    """Warn if any series is ``abandoned``, in words that a loop over batches prints only once."""
    if not abandoned.is_meta and abandoned.any():
        warnings.warn(
            "No Gaussian twist suits at least one of these series, which gets little more than the "
            "bootstrap filter. Its posterior may have several modes, as when y = x² + noise. Ẑ is "
            "still unbiased; to make it steadier, use more particles or HomotopyFilter.",
            InferenceWarning,
            stacklevel=2,
        )


def _settle(
    survey: Survey, design: regression.Design, clouds: Clouds, rounds: int
) -> tuple[Approximation, Tensor]:
    """The last round's chain, and how far ``(T, *batch)`` each unsettled cloud had yet to go."""
    dtype, active = survey.frame.dtype, survey.rows.active
    noise, stride, twist = torch.zeros_like(clouds.centre), clouds.stride_to(clouds), None
    plain = torch.ones_like(noise[..., 0], dtype=torch.bool)
    for done in range(1, rounds + 1):
        fitted = _regress(survey, design, clouds, noise, twist)
        kernels = fitted.noisy_kernels()
        messages = chain.backward_messages(fitted.potentials, kernels)
        shift, covariance = chain.marginals(kernels, messages)
        moved, change = clouds.moved(shift, covariance, fitted.reach, dtype)
        plain, settled = plain & fitted.is_plain, change < _SETTLED
        if fitted.reshaping is not None:
            before, noise = noise, _mean_noise(fitted, messages, shift)
            settled = settled & ((noise - before).abs() < _SETTLED * (2 + noise.abs())).all(-1)
        settled = settled if active is None else settled | ~active
        if settled.is_cpu and settled.all():
            break
        before, stride = stride, clouds.stride_to(moved)
        if done > _PLAIN_ROUNDS:  # A cloud that swings back and forth goes half way.
            swings = (before * stride).sum(-1) < -0.5 * before.square().sum(-1)
            moved = select(swings, clouds.halfway_to(moved, dtype), moved)
            stride = select(swings, stride / 2, stride)
        if done >= _PLAIN_ROUNDS:
            twist = Twist(clouds.centre, *regression.finite_or_flat(messages))
        clouds = moved
    return fitted._replace(is_plain=plain & settled), change.masked_fill(settled, 0.0)


def _regress(
    survey: Survey, design: regression.Design, clouds: Clouds, noise: Tensor, twist: Twist | None
) -> Approximation:
    """One round. ``noise`` is the mean of each step's u, and ``twist`` the last round's ψ."""
    (centre, root), white = clouds, clouds.whitener()
    points = centre.unsqueeze(1) + torch.einsum("t...ij,kj->tk...i", root, design.points)
    values = survey.log_likelihoods(points).to(centre).movedim(1, -1)
    means, roots = (each.to(centre) for each in survey.laws(points))
    reshaping = None
    if not survey.space.is_gaussian:
        usual = torch.full_like(noise, _USUAL_RADIUS)
        found = (*survey.noise(centre, usual.hypot(noise)), *survey.noise(centre, usual))
        reshaping = Reshaping(*(each.to(centre) for each in found))

    rise, offset, scatter = regression.fit_line(design, means - centre.unsqueeze(1))
    kernels, mean_root = Kernel(product(rise, white.roll(1, 0)), offset, scatter), roots.mean(1)
    # Where the model overflows, or a series has ended, the chain is cut.
    sound = (scatter + mean_root).sum((-2, -1)).isfinite()
    sound = sound if survey.rows.active is None else sound & survey.rows.active
    cut = Kernel(torch.zeros_like(root), torch.zeros_like(centre), product(root, root.mT))
    kernels, mean_root = select(sound, kernels, cut), select(sound, mean_root, 0 * root)
    explained = rise.square().sum(-1) + mean_root.square().sum(-1)
    straightness = (explained / scatter.diagonal(dim1=-2, dim2=-1)).nan_to_num(torch.inf).amin(-1)
    straightness = straightness.where(sound, torch.inf)

    own, misfit = regression.fit_quadratic(design, values)
    # A log-density that is a sloping line here must turn somewhere, however well the line fits.
    level = own.slope.square().sum(-1) < _SLIGHT
    exactness = (own.precision.square().sum((-2, -1)) + _SLIGHT * level) / misfit
    exactness = exactness.nan_to_num(0.0, torch.inf)
    reach = _LEAST_REACH + 0.3 * exactness.minimum(straightness.roll(-1, 0)).sqrt()
    own, plain = regression.concave(own)
    plain = plain & (straightness > _STRAIGHT)
    fitted = Approximation(clouds, own, kernels, mean_root, reshaping, misfit, reach, plain)
    if twist is not None and len(centre) > 1:
        lost = _lost_by_lines(fitted, twist, StandIn(means, roots, False), points).movedim(1, -1)
        lost = lost.where((sound & lost.isfinite().all(-1)).unsqueeze(-1), 0.0)
        own, misfit = regression.fit_quadratic(design, values + lost.roll(-1, 0))
        own = regression.concave(own)[0]
    slope, precision = times(white.mT, own.slope), product(white.mT, product(own.precision, white))
    return fitted._replace(potentials=Quadratic(slope, precision), misfit=misfit)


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


def _rivals(survey: Survey, fitted: Approximation, first: Clouds) -> Rivals:
    offsets = fitted.noisy_kernels().offset
    return find_rivals(survey, fitted.clouds.centre, first, offsets, fitted.predicted_spreads())


def _ties(survey: Survey, fitted: Approximation, refit: Approximation, gain: Tensor) -> Tensor:
    """The steps ``(T, *batch)`` at which a twist along either path would lose the other's mass.

    ``refit`` is ``gain`` higher, and began at about a draw from the posterior. If that is somewhat
    lower, and no slip, then there are so many lower modes that together they matter.
    """
    apart = fitted.clouds.is_clear_of(refit.clouds)
    apart = apart if survey.rows.active is None else apart & survey.rows.active
    close = (gain < _TIE) & (-gain < _TIE + _TIE_A_STEP * apart.sum(0))
    tied = apart & close & ~_is_strained(survey, refit)
    return tied | are_common(survey, tied)


def _moves(survey: Survey, fitted: Approximation) -> tuple[Tensor, Tensor]:
    """The standardised moves between centres, and their laws' scales; ``(T, *batch, D)`` each."""
    _, offset, covariance = fitted.noisy_kernels()
    laws = clouds_of(fitted.clouds.centre, covariance, survey.frame.dtype)
    return -times(laws.whitener(), offset), laws.root.diagonal(0, -2, -1)


def _is_strained(survey: Survey, fitted: Approximation) -> Tensor:
    """The series ``(*batch)`` with a stretch of moves that the dynamics would hardly ever make.

    A standardised move u costs u²/2, which is ½ on average. This is a cumulative sum test of what
    the moves cost beyond twice that, with a limit that grows with the number of stretches.
    """
    excess = (_moves(survey, fitted)[0].square() / 2 - 1).sum(-1)
    if survey.rows.active is not None:
        excess = excess.where(survey.rows.active, 0.0)
    total = running_sum(excess)
    worst = (total - total.cummin(0).values.clamp(max=0)).amax(0)
    return worst > _DECISIVE + math.log(len(total))


def _height(survey: Survey, fitted: Approximation) -> Tensor:
    """The log-density ``(*batch)`` of the data and the path of centres, with Gaussian moves."""
    centre, (moves, scales) = fitted.clouds.centre, _moves(survey, fitted)
    log_f = -moves.square() / 2 - scales.log()
    terms = survey.log_likelihoods(centre.unsqueeze(1), alike=True)[:, 0] + log_f.sum(-1)
    return (terms if survey.rows.active is None else terms.where(survey.rows.active, 0.0)).sum(0)


def _mean_noise(fitted: Approximation, messages: Quadratic, shift: Tensor) -> Tensor:
    """E[u] at each step, by the disturbance smoother."""
    assert fitted.reshaping is not None
    pull = times(fitted.roots.mT, messages.slope - times(messages.precision, shift))
    noise = fitted.reshaping.offset + fitted.reshaping.stretch.square() * pull
    return noise.nan_to_num(0.0, 0.0, 0.0)
