"""The Laplace proposal."""

import torch
from torch import Tensor

from ..core import arguments, calculus
from ..data.context import Context
from ..laws.densities import log_prob
from ..laws.parts import resolve
from ..models.base import StateSpaceModel
from ..models.kalman import Gaussian, apply
from .gaussian import Automatic
from .standard import Standardised

_LEAST_CURVATURE = 0.2


class Laplace(Automatic):
    """A Gaussian or Student-t at the mode of f·g for each particle, scaled by its curvature.

    The mode is found in unconstrained space by Newton steps that never go downhill. Where f·g is
    not log-concave, or is far flatter than f, the transition's own scale is used.

    Args:
        model: The model.
        df: The degrees of freedom, such as 5, for tails that guard against a skewed or
            many-peaked f·g. ``None`` is Gaussian.
        iterations: Newton steps.
    """

    def __init__(
        self, model: StateSpaceModel, df: float | None = None, *, iterations: int = 4
    ) -> None:
        super().__init__(model)
        self.df = None if df is None else arguments.positive("df", df)
        self.iterations = arguments.count("iterations", iterations)

    def _fit(self, prior: Standardised, y: Tensor, ctx: Context) -> Gaussian:
        def log_joint(u: Tensor) -> Tensor:
            state, log_prior = prior.at(u)
            law = resolve(self.model.observation(state, ctx), {}, prior.frame)
            return log_prior + log_prob(law, y, ctx.observed)

        slope_at = torch.func.grad(lambda u: log_joint(u).sum())
        mode = prior.origin()
        height, reach = log_joint(mode), torch.ones_like(mode[..., :1])
        for _ in range(self.iterations):
            slope, hessian = calculus.jacobian(slope_at, mode)
            start, step, was = mode, reach * apply(_covariance(-hessian), slope), height
            for share in (1.0, 0.3, 0.05):
                trial = log_joint(start + share * step)
                higher = trial > height
                mode = torch.where(higher.unsqueeze(-1), start + share * step, mode)
                height = torch.where(higher, trial, height)
            reach = torch.where((height > was).unsqueeze(-1), 1.0, reach / 50)
        return Gaussian(mode, _covariance(-calculus.jacobian(slope_at, mode)[1]))


def _covariance(precision: Tensor) -> Tensor:
    identity = torch.eye(precision.shape[-1], dtype=precision.dtype, device=precision.device)
    curved = torch.linalg.cholesky_ex(precision - _LEAST_CURVATURE * identity).info == 0
    root = torch.linalg.cholesky_ex(torch.where(curved[..., None, None], precision, identity)).L
    inverse = torch.linalg.solve_triangular(root, identity, upper=False)
    return (inverse.unsqueeze(-1) * inverse.unsqueeze(-2)).sum(-3)
