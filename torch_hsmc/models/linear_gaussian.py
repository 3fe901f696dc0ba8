"""The linear Gaussian model, with its exact filter and smoother."""

import dataclasses
import math

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..core import faults
from ..core.devices import full_precision, wide_dtype
from ..core.printing import describe, internal
from ..core.tree import Tree, flip, select, tree_map
from ..data.context import Context
from ..data.labels import Labels, read_labels
from ..data.series import prepare
from ..data.tables import Data, Numbers
from ..engines.loop import collect
from ..laws.switches import unvalidated
from . import factored, kalman
from .base import StateSpaceModel
from .factored import Factored
from .parameters import as_float, hold

_COVARIANCES = ("initial_covariance", "observation_covariance", "transition_covariance")


@dataclasses.dataclass(frozen=True, repr=False)
class KalmanResult:
    """Exact answers, shaped like a filter's. A scalar model's covariances are its variances.

    Attributes:
        log_evidence: log p(y), ``(*batch)``.
        log_factors: log p(y_t | y_{<t}), ``(*batch, T)``.
        mean: E[x_t | y_{≤t}], or E[x_t | y] if smoothed, ``(*batch, T, D)``.
        variance: The diagonal of ``covariance``.
        covariance: ``(*batch, T, D, D)``.
    """

    log_evidence: Tensor
    log_factors: Tensor
    mean: Tensor
    variance: Tensor
    covariance: Tensor
    smoothed: bool = internal(False)
    labels: Labels | None = internal(None)

    def __repr__(self) -> str:
        return describe(self, ("log_evidence", "mean", "variance"))


class LinearGaussian(StateSpaceModel):
    """x₀ ~ N(m₀, P₀), x_t = A·x_{t−1} + N(0, Q) and y_t = C·x_t + N(0, R).

    Each argument may have leading batch dimensions. Those given as ``nn.Parameter`` are trained.
    The covariances may be singular. Such a law can be drawn from, but has no density, and a filter
    that needs one raises :class:`~torch_hsmc.NumericalError`.

    Args:
        transition_matrix: A, ``(D, D)``.
        transition_covariance: Q, ``(D, D)``.
        observation_matrix: C, ``(E, D)``.
        observation_covariance: R, ``(E, E)``.
        initial_mean: m₀, ``(D,)``.
        initial_covariance: P₀, ``(D, D)``.
        scalar: The state and the observation are scalars, and so is every argument.
    """

    transition_matrix: Tensor
    transition_covariance: Tensor
    observation_matrix: Tensor
    observation_covariance: Tensor
    initial_mean: Tensor
    initial_covariance: Tensor

    def __init__(
        self,
        transition_matrix: Numbers,
        transition_covariance: Numbers,
        observation_matrix: Numbers,
        observation_covariance: Numbers,
        initial_mean: Numbers,
        initial_covariance: Numbers,
        *,
        scalar: bool = False,
    ) -> None:
        super().__init__()
        self.scalar = scalar
        given = {
            "observation_matrix": (observation_matrix, "ED"),
            "transition_matrix": (transition_matrix, "DD"),
            "transition_covariance": (transition_covariance, "DD"),
            "observation_covariance": (observation_covariance, "EE"),
            "initial_mean": (initial_mean, "D"),
            "initial_covariance": (initial_covariance, "DD"),
        }
        sizes: dict[str, int] = {}
        for name, (value, axes) in given.items():
            hold(self, name, as_float(name, value))
            if not scalar:
                kalman.check_shape(name, getattr(self, name), axes, sizes)
            if name.endswith("covariance"):
                check = kalman.check_variance if scalar else kalman.check_covariance
                check(name, getattr(self, name))
        variances = [getattr(self, name) for name in _COVARIANCES]
        self._noiseless = scalar and any(not v.is_meta and bool((v == 0).any()) for v in variances)

    def initial(self, ctx: Context) -> Distribution:
        return self._gaussian(self.initial_mean, self.initial_covariance)

    def transition(self, x: Tensor, ctx: Context) -> Distribution:
        return self._gaussian(self._times(self.transition_matrix, x), self.transition_covariance)

    def observation(self, x: Tensor, ctx: Context) -> Distribution:
        return self._gaussian(self._times(self.observation_matrix, x), self.observation_covariance)

    def kalman(self, y: Data, lengths: Data = None, *, smooth: bool = False) -> KalmanResult:
        """The Kalman filter, or the smoother. Data are as for a filter.

        The start may be vague and the noise singular, so long as the covariance C·P·Cᵀ + R of each
        observation is not. The arithmetic is in float64 where the device has it.

        Raises:
            NumericalError: At the step where C·P·Cᵀ + R is singular, a covariance that training has
                changed is indefinite, or a result overflows.
        """
        validate = not self.initial_mean.is_meta
        with unvalidated():
            layout, rows = series = prepare(self, y, None, lengths, validate=validate)
        frame, batch = layout.frame, layout.batch
        with full_precision(frame.device):
            record = self._passes(rows, batch, frame.device, smooth)
        total = record["log_factors"].sum(0).to(frame.dtype)
        record = tree_map(lambda leaf: leaf.to(frame.dtype), record)
        if validate:
            self._report(record, rows.active)
        log_factors, mean, covariance = (
            record[name].movedim(0, len(batch)) for name in ("log_factors", "mean", "covariance")
        )
        variance = covariance.diagonal(dim1=-2, dim2=-1)
        if self.scalar:
            mean, variance, covariance = mean[..., 0], variance[..., 0], variance[..., 0]
        labels = read_labels(y, series)
        return KalmanResult(total, log_factors, mean, variance, covariance, smooth, labels)

    def _passes(
        self, rows: Tree, batch: tuple[int, ...], device: torch.device, smooth: bool
    ) -> Tree:
        """The factors of the evidence and the moments, with time first, in the wide dtype."""
        where = device, wide_dtype(device)
        a, c = (
            self._matrix(matrix).to(*where)
            for matrix in (self.transition_matrix, self.observation_matrix)
        )
        p, r, q = (self._matrix(getattr(self, name)).to(*where) for name in _COVARIANCES)
        p, r, q = ((matrix + matrix.mT) / 2 for matrix in (p, r, q))
        identity, size = kalman.identity_like(a), a.shape[-1]
        start = Factored(identity, self._vector(self.initial_mean).to(p), p)
        noise = factored.block_diagonal(q, r)

        def moments(belief: Factored) -> Tree:
            return {
                "mean": belief.mean().expand(*batch, size),
                "covariance": belief.covariance().expand(*batch, size, size),
            }

        def forward(last: Factored | None, row: Tree) -> tuple[Factored, Tree]:
            # The first step and the padding stand still, so that all steps have the same shapes.
            moving = torch.full((), last is not None, device=device)
            if row.active is not None:
                moving = (moving & row.active)[..., None, None]
            motion = torch.where(moving, a, identity), torch.where(moving, q, 0.0)
            prior = factored.predict(start if last is None else last, *motion)
            y, observed = self._vector(row.y).to(c), tree_map(self._vector, row.observed)
            innovation = factored.innovate(prior, c, r, y, observed)
            belief, link = factored.condition(prior, innovation)
            record = {"log_factors": innovation.log_density.expand(batch), **moments(belief)}
            if smooth:
                white = innovation.value - innovation.law.mean()
                step = {"white": white, "seen": innovation.law.loading, "link": link}
                record["trace"] = {"belief": belief._asdict(), "step": step}
            return belief, record

        def backward(later: factored.Hindsight, row: Tree) -> tuple[factored.Hindsight, Tree]:
            filtered = Factored(**row["belief"])
            later = later.compressed(filtered)
            return later.step_back(**row["step"], noise=noise), moments(later.smooth(filtered))

        record = collect(forward, None, rows)
        if not smooth:
            return record
        zeros = torch.zeros_like(identity)
        nothing = factored.Hindsight(zeros[0], zeros, Factored(identity, zeros[0], zeros))
        smoothed = flip(collect(backward, nothing, flip(record.pop("trace"))))
        # A fault would spread back to step 0, so a series that has one keeps its filtered moments.
        sound = _worst(record).isfinite().all(0, keepdim=True)
        return {**record, **select(sound, smoothed, record)}

    def _report(self, record: Tree, active: Tensor | None) -> None:
        log_factors = record["log_factors"].detach()
        used = torch.ones_like(log_factors, dtype=torch.bool) if active is None else active
        later = torch.cat([torch.zeros_like(used[:1]), used[1:]])
        worst = {}
        for name, steps in zip(_COVARIANCES, (used, used, later), strict=True):
            failed = kalman.is_indefinite(self._matrix(getattr(self, name))).to(used.device)
            what = f"the root of {name}, which has a negative eigenvalue or NaN,"
            worst[what] = torch.where(steps & failed, math.nan, 0.0)
        what = "the log-density of y, whose covariance C·P·Cᵀ + R must not be singular,"
        worst[what] = log_factors.abs()
        worst["the Kalman mean or covariance"] = _worst(record)
        faults.report(worst, log_factors)

    def _gaussian(self, mean: Tensor, covariance: Tensor) -> Distribution:
        if self.scalar:
            return (_NormalOrPoint if self._noiseless else dist.Normal)(mean, covariance.sqrt())
        return kalman.as_distribution(kalman.Gaussian(mean, covariance))

    def _times(self, matrix: Tensor, x: Tensor) -> Tensor:
        return matrix * x if self.scalar else kalman.apply(matrix.to(x), x)

    def _matrix(self, value: Tensor) -> Tensor:
        return value[..., None, None] if self.scalar else value

    def _vector(self, value: Tensor) -> Tensor:
        return value[..., None] if self.scalar else value


class _NormalOrPoint(dist.Normal):
    """A normal law whose scale may be 0. There it can be drawn from, and its density is NaN."""

    arg_constraints = {"loc": constraints.real, "scale": constraints.nonnegative}  # noqa: RUF012


def _worst(record: Tree) -> Tensor:
    """``(T, *batch)``, and not finite where a mean or a covariance is not."""
    largest = record["mean"].detach().abs().amax(-1)
    return largest.maximum(record["covariance"].detach().abs().amax((-2, -1)))
