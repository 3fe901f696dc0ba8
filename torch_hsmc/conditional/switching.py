"""The switching linear Gaussian model."""

import pyro.distributions as dist
import torch
from torch import Tensor

from ..core.tree import Tree, align
from ..data.context import Context
from ..data.tables import Numbers
from ..models import kalman
from ..models.parameters import as_float, hold
from .model import Affine, ConditionallyLinearGaussian

_AXES = {
    "regime_matrix": "K",
    "observation_matrix": "ED",
    "transition_matrix": "DD",
    "transition_covariance": "DD",
    "observation_covariance": "EE",
    "initial_mean": "D",
    "initial_covariance": "DD",
    "transition_offset": "D",
    "observation_offset": "E",
    "initial_regime": "",
}
"""What one regime's entry of each argument looks like."""


class SwitchingLinearGaussian(ConditionallyLinearGaussian):
    """A linear Gaussian model whose numbers are chosen by a Markov chain of K regimes.

    In regime k, z_t = Aₖ·z_{t−1} + bₖ + N(0, Qₖ) and y_t = Cₖ·z_t + dₖ + N(0, Rₖ). The state is
    ``{"latent": k, "linear": z}``.

    An argument in the shape given below is shared by the regimes. Any leading dimensions are
    ``(*batch, K)``, or ``(*batch, 1)`` for a batch that the regimes share. Those given as
    ``nn.Parameter`` are trained, with no constraint.

    Args:
        regime_matrix: ``(*batch, K, K)``. Row j holds the probabilities of the regime after j.
        transition_matrix: A, ``(D, D)``.
        transition_covariance: Q, ``(D, D)``. It may be singular.
        observation_matrix: C, ``(E, D)``.
        observation_covariance: R, ``(E, E)``.
        initial_mean: The mean of z₀, ``(D,)``.
        initial_covariance: Its covariance, ``(D, D)``. It may be singular.
        transition_offset: b, ``(D,)``; zero by default.
        observation_offset: d, ``(E,)``; zero by default.
        initial_regime: The probabilities of the first regime, ``(*batch, K)``; equal by default.
    """

    regime_matrix: Tensor
    initial_regime: Tensor

    def __init__(
        self,
        regime_matrix: Numbers,
        transition_matrix: Numbers,
        transition_covariance: Numbers,
        observation_matrix: Numbers,
        observation_covariance: Numbers,
        initial_mean: Numbers,
        initial_covariance: Numbers,
        *,
        transition_offset: Numbers | None = None,
        observation_offset: Numbers | None = None,
        initial_regime: Numbers | None = None,
    ) -> None:
        super().__init__()
        regimes = torch.atleast_1d(as_float("regime_matrix", regime_matrix))
        count = regimes.shape[-1]
        if initial_regime is None:
            initial_regime = regimes.new_full((count,), 1 / count)
        given: dict[str, Tree] = {
            "regime_matrix": regimes,
            "observation_matrix": observation_matrix,
            "transition_matrix": transition_matrix,
            "transition_covariance": transition_covariance,
            "observation_covariance": observation_covariance,
            "initial_mean": initial_mean,
            "initial_covariance": initial_covariance,
            "transition_offset": transition_offset,
            "observation_offset": observation_offset,
            "initial_regime": initial_regime,
        }
        sizes = {"K": count}
        for name, value in given.items():
            if value is None and name.endswith("offset"):
                self.register_buffer(name, None)
                continue
            hold(self, name, as_float(name, value))
            _check_shape(name, getattr(self, name), sizes)
            _check_values(name, getattr(self, name).detach())

    def latent_initial(self, ctx: Context) -> dist.Categorical:
        return dist.Categorical(self.initial_regime)

    def latent_transition(self, u: Tensor, ctx: Context) -> dist.Categorical:
        return dist.Categorical(self._in_regime(u, "regime_matrix"))

    def linear_initial(self, u: Tensor, ctx: Context) -> tuple[Tensor, Tensor]:
        return self._in_regime(u, "initial_mean"), self._in_regime(u, "initial_covariance")

    def linear_transition(self, u: Tensor, ctx: Context) -> Affine:
        return Affine(*[self._in_regime(u, f"transition_{field}") for field in Affine._fields])

    def linear_observation(self, u: Tensor, ctx: Context) -> Affine:
        return Affine(*[self._in_regime(u, f"observation_{field}") for field in Affine._fields])

    def _in_regime(self, regime: Tensor, name: str) -> Tree:
        """Each particle's entry of an argument. What the regimes share is not copied."""
        table, dims = getattr(self, name), len(_AXES[name])
        if table is None or table.dim() == dims:
            return table
        axis = -1 - dims
        if table.shape[axis] == 1:
            return table.squeeze(axis)
        if table.dim() == dims + 1:
            return table[regime]
        lead = torch.broadcast_shapes(regime.shape, table.shape[:axis])
        table = table.expand(*lead, *table.shape[axis:])
        index = align(regime.expand(lead), table).expand(*lead, 1, *table.shape[-dims:])
        return table.gather(axis, index).squeeze(axis)


def _check_shape(name: str, value: Tensor, sizes: dict[str, int]) -> None:
    axes = _AXES[name]
    lead, own = value.shape[: value.dim() - len(axes)], value.shape[value.dim() - len(axes) :]
    allowed = [(sizes["K"],)] if "regime" in name else [(), (1,), (sizes["K"],)]
    pairs = zip(axes, own, strict=False)
    fits = value.dim() >= len(axes) and all(sizes.setdefault(a, n) == n for a, n in pairs)
    if not fits or lead[-1:] not in allowed:
        shared = "" if "regime" in name else f", or ({', '.join(axes)}) if the regimes share it"
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but must be "
            f"({', '.join(['*batch', 'K', *axes])}){shared}, with {sizes}."
        )


def _check_values(name: str, value: Tensor) -> None:
    if value.is_meta:
        return
    if "regime" in name and ((value < 0).any() or ((value.sum(-1) - 1).abs() > 1e-4).any()):
        raise ValueError(
            f"{name} must hold probabilities that sum to 1 over its last dimension, not {value}."
        )
    if name.endswith("covariance"):
        kalman.check_covariance(name, value)
    if name == "observation_covariance" and torch.linalg.cholesky_ex(value).info.any():
        raise ValueError(
            f"{name} must be positive definite. Add to its diagonal, or, for a sensor with no "
            "noise, subclass ConditionallyLinearGaussian."
        )
