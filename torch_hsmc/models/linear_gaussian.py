"""The linear Gaussian model, with its exact filter and smoother."""

import dataclasses
from typing import Any

import pyro.distributions as dist
from torch import Tensor
from torch.distributions import Distribution

from ..core.devices import wide_dtype
from ..core.printing import describe
from ..core.tree import Tree, select, tree_map
from ..data.context import Context
from ..data.series import prepare
from ..engines.loop import collect
from ..laws.switches import unvalidated
from . import kalman
from .base import StateSpaceModel
from .parameters import as_float, hold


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

    def __repr__(self) -> str:
        return describe(self, ("log_evidence", "mean", "variance"))


class LinearGaussian(StateSpaceModel):
    """x₀ ~ N(m₀, P₀), x_t = A·x_{t−1} + N(0, Q) and y_t = C·x_t + N(0, R).

    Each argument may have leading batch dimensions. Those given as ``nn.Parameter`` are trained.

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
        transition_matrix: Any,
        transition_covariance: Any,
        observation_matrix: Any,
        observation_covariance: Any,
        initial_mean: Any,
        initial_covariance: Any,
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
                kalman.check_covariance(name, self._matrix(getattr(self, name)))

    def initial(self, ctx: Context) -> Distribution:
        return self._gaussian(self.initial_mean, self.initial_covariance)

    def transition(self, x: Tensor, ctx: Context) -> Distribution:
        return self._gaussian(self._times(self.transition_matrix, x), self.transition_covariance)

    def observation(self, x: Tensor, ctx: Context) -> Distribution:
        return self._gaussian(self._times(self.observation_matrix, x), self.observation_covariance)

    def kalman(self, y: Any, lengths: Any = None, *, smooth: bool = False) -> KalmanResult:
        """The Kalman filter, or the Rauch–Tung–Striebel smoother. Data are as for a filter."""
        with unvalidated():
            layout, rows = prepare(self, y, None, lengths, validate=not self._anchor.is_meta)
        frame, batch = layout.frame, layout.batch
        a, q, c, r, p = (
            self._matrix(matrix).to(frame.device, frame.dtype)
            for matrix in (
                self.transition_matrix,
                self.transition_covariance,
                self.observation_matrix,
                self.observation_covariance,
                self.initial_covariance,
            )
        )
        size = a.shape[-1]

        def full(belief: kalman.Gaussian) -> Tree:
            return {
                "mean": belief.mean.expand(*batch, size),
                "covariance": belief.covariance.expand(*batch, size, size),
            }

        def forward(last: kalman.Gaussian | None, row: Tree) -> tuple[Any, Tree]:
            start = kalman.Gaussian(self._vector(self.initial_mean).to(p), p)
            prior = start if last is None else kalman.predict(last, a, q)
            residual = self._vector(row["y"]) - kalman.apply(c, prior.mean)
            observed = tree_map(self._vector, row["observed"])
            belief, log_factor = kalman.update(prior, c, r, residual, observed)
            if row["active"] is not None and last is not None:
                belief = kalman.Gaussian(**select(row["active"], full(belief), full(last)))
            return belief, {"belief": full(belief), "log_factors": log_factor.expand(batch)}

        def backward(later: Tree, row: Tree) -> tuple[Tree, Tree]:
            smoothed = row["belief"]
            if later is not None:
                now, then = kalman.Gaussian(**row["belief"]), kalman.Gaussian(**later["belief"])
                smoothed = full(kalman.smooth_back(now, kalman.predict(now, a, q), then, a))
                if row["active"] is not None:
                    smoothed = select(later["active"], smoothed, row["belief"])
            return {"belief": smoothed, "active": row["active"]}, smoothed

        record = collect(forward, None, rows)
        beliefs, log_factors = record["belief"], record["log_factors"]
        if smooth:
            reverse = _flip({"belief": beliefs, "active": rows["active"]})
            beliefs = _flip(collect(backward, None, reverse))
        mean, covariance = (leaf.movedim(0, len(batch)) for leaf in beliefs.values())
        variance = covariance.diagonal(dim1=-2, dim2=-1)
        if self.scalar:
            mean, variance, covariance = mean[..., 0], variance[..., 0], variance[..., 0]
        total = log_factors.sum(0, dtype=wide_dtype(frame.device)).to(frame.dtype)
        return KalmanResult(total, log_factors.movedim(0, -1), mean, variance, covariance)

    def _gaussian(self, mean: Tensor, covariance: Tensor) -> Distribution:
        if self.scalar:
            return dist.Normal(mean, covariance.sqrt())
        return kalman.as_distribution(kalman.Gaussian(mean, covariance))

    def _times(self, matrix: Tensor, x: Tensor) -> Tensor:
        return matrix * x if self.scalar else kalman.apply(matrix.to(x), x)

    def _matrix(self, value: Tensor) -> Tensor:
        return value[..., None, None] if self.scalar else value

    def _vector(self, value: Tensor) -> Tensor:
        return value[..., None] if self.scalar else value


def _flip(tree: Tree) -> Tree:
    return tree_map(lambda leaf: leaf.flip(0), tree)
