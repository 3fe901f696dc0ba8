"""State-space models that are linear and Gaussian once a latent process is known."""

from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.devices import anchor_of, widest
from ..core.tree import Tree
from ..data.context import Context
from ..laws.parts import Law
from ..models import kalman
from ..models.base import StateSpaceModel

LATENT, LINEAR, MEAN, COVARIANCE = "latent", "linear", "kalman_mean", "kalman_covariance"
FACTORS = "kalman_factors"
_LINEAR_PARTS = (LINEAR, MEAN, COVARIANCE, FACTORS)


class Affine(NamedTuple):
    """The law of ``matrix``·z + ``offset`` + N(0, ``covariance``), given z ``(..., D)``.

    Leading dimensions broadcast with ``(N, *batch, *blocks)``.

    Attributes:
        matrix: ``(..., E, D)``.
        covariance: ``(..., E, E)``.
        offset: ``(..., E)``, or ``None`` for zero.
    """

    matrix: Tensor
    covariance: Tensor
    offset: Tensor | None = None

    def mean(self, z: Tensor) -> Tensor:
        """matrix·z + offset."""
        moved = kalman.apply(self.matrix, z)
        return moved if self.offset is None else moved + self.offset


class ConditionallyLinearGaussian(StateSpaceModel):
    """A latent Markov process u, given which z and y form a linear Gaussian model.

    z_t = A(u_t)·z_{t−1} + b(u_t) + N(0, Q(u_t)) and y_t = C(u_t)·z_t + d(u_t) + N(0, R(u_t)).

    Subclasses write the five methods below. u may be anything that a state may be. The model runs
    under every filter, with the state ``{"latent": u, "linear": z}``; the parts of a dict u stand
    under their own names in place of ``"latent"``. The filters of this package sample only u.
    Reference: Chen and Liu (2000), *Mixture Kalman filters*.

    Attributes:
        block_dims: How many dimensions index independent blocks, such as landmarks. z is then
            ``(*blocks, D)`` and y is ``(*blocks, E)``, and the cost is linear in their number.

    Example:
        >>> class Bursts(hsmc.conditional.ConditionallyLinearGaussian):
        ...     def latent_initial(self, ctx):
        ...         return dist.Normal(0.0, 1.0)
        ...     def latent_transition(self, u, ctx):
        ...         return dist.Normal(0.9 * u, 0.4)
        ...     def linear_initial(self, u, ctx):
        ...         return torch.zeros(1), torch.eye(1)
        ...     def linear_transition(self, u, ctx):
        ...         return hsmc.conditional.Affine(torch.eye(1), u.exp()[..., None, None])
        ...     def linear_observation(self, u, ctx):
        ...         return hsmc.conditional.Affine(torch.eye(1), torch.eye(1))
        >>> states, y = Bursts().simulate(50)
    """

    block_dims = 0

    def latent_initial(self, ctx: Context) -> Law:
        """The law of u₀."""
        raise self._undefined("latent_initial(self, ctx)")

    def latent_transition(self, u: Tree, ctx: Context) -> Law:
        """The law of u_t, given u_{t−1} = ``u``."""
        raise self._undefined("latent_transition(self, u, ctx)")

    def linear_initial(self, u: Tree, ctx: Context) -> tuple[Tensor, Tensor]:
        """The mean ``(..., *blocks, D)`` and the covariance of z₀, given u₀ = ``u``."""
        raise self._undefined("linear_initial(self, u, ctx)")

    def linear_transition(self, u: Tree, ctx: Context) -> Affine | None:
        """A, Q and b, given u_t = ``u``; or ``None`` if z never changes. Q may be singular."""
        raise self._undefined("linear_transition(self, u, ctx)")

    def linear_observation(self, u: Tree, ctx: Context) -> Affine:
        """C, R and d, given u_t = ``u``. R may be singular if C·P·Cᵀ + R is not."""
        raise self._undefined("linear_observation(self, u, ctx)")

    def initial(self, ctx: Context) -> Law:
        def linear(new: Tree) -> Distribution:
            return gaussian_of(self, *start_of(self, new, ctx))

        return {**named(self.latent_initial(ctx)), LINEAR: linear}

    def transition(self, x: Tree, ctx: Context) -> Law:
        def linear(new: Tree) -> Distribution:
            motion = motion_of(self, new, x[LINEAR], ctx)
            if motion is None:
                return dist.Delta(x[LINEAR], event_dim=self.block_dims + 1)
            return gaussian_of(self, motion.mean(x[LINEAR]), motion.covariance)

        return {**named(self.latent_transition(latent_of(x), ctx)), LINEAR: linear}

    def observation(self, x: Tree, ctx: Context) -> Distribution:
        sensor = sensor_of(self, x, x[LINEAR], ctx)
        return gaussian_of(self, sensor.mean(x[LINEAR]), sensor.covariance)

    def _undefined(self, signature: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} must define {signature}.")


def start_of(model: ConditionallyLinearGaussian, state: Tree, ctx: Context) -> kalman.Gaussian:
    """The law of z₀, with its shapes checked."""
    given = model.linear_initial(latent_of(state), ctx)
    if not (isinstance(given, tuple) and [isinstance(g, Tensor) for g in given] == [True] * 2):
        raise TypeError(
            "model.linear_initial must return two tensors, the mean and the covariance, not "
            f"{given!r}."
        )
    mean, covariance = given
    if mean.dim() <= model.block_dims or covariance.shape[-2:] != (mean.shape[-1],) * 2:
        raise ValueError(
            f"model.linear_initial gave shapes {tuple(mean.shape)} and "
            f"{tuple(covariance.shape)}. With block_dims = {model.block_dims} they must be "
            "(..., *blocks, D) and (..., D, D); a scalar has D = 1."
        )
    lead = torch.broadcast_shapes(mean.shape[:-1], covariance.shape[:-2])
    # Constants that were built inside the method are on the CPU, in the default dtype.
    where = widest([anchor_of(model), mean, covariance])
    return kalman.Gaussian(
        mean.to(*where).expand(*lead, -1), covariance.to(*where).expand(*lead, -1, -1)
    )


def motion_of(
    model: ConditionallyLinearGaussian, state: Tree, z: Tensor, ctx: Context
) -> Affine | None:
    """``model.linear_transition``, checked against ``z``."""
    given = model.linear_transition(latent_of(state), ctx)
    return None if given is None else _checked("linear_transition", given, z, z.shape[-1])


def sensor_of(model: ConditionallyLinearGaussian, state: Tree, z: Tensor, ctx: Context) -> Affine:
    """``model.linear_observation``, checked against ``z``."""
    return _checked("linear_observation", model.linear_observation(latent_of(state), ctx), z)


def gaussian_of(
    model: ConditionallyLinearGaussian, mean: Tensor, covariance: Tensor
) -> Distribution:
    """A normal law whose event includes the model's blocks."""
    normal = kalman.as_distribution(kalman.Gaussian(mean, covariance))
    return dist.Independent(normal, model.block_dims) if model.block_dims else normal


def named(law: Law) -> dict[str, Tree]:
    """The latent process's law as parts of the whole state's."""
    if not isinstance(law, dict):
        return {LATENT: law}
    for name in (LATENT, *_LINEAR_PARTS):
        if name in law:
            raise ValueError(f"The name {name!r} is taken. Rename that part of the latent state.")
    return law


def latent_parts(state: Tree) -> dict[str, Tensor]:
    """``state`` without the linear part."""
    return {name: part for name, part in state.items() if name not in _LINEAR_PARTS}


def latent_of(state: Tree) -> Tree:
    """u, in the form that the model's methods gave it."""
    return state[LATENT] if LATENT in state else latent_parts(state)


def _checked(method: str, given: object, z: Tensor, rows: int | None = None) -> Affine:
    """``given`` on the device and in the dtype of ``z``, if its shapes agree."""
    if not isinstance(given, Affine) or not all(
        isinstance(field, Tensor) for field in given[: 2 if given.offset is None else 3]
    ):
        raise TypeError(f"model.{method} must return an Affine of tensors, not {given!r}.")
    matrix, covariance, offset = given
    if rows is None:
        rows = matrix.shape[-2] if matrix.dim() > 1 else 1
    endings = ((rows, z.shape[-1]), (rows, rows), (rows,))
    for name, field, ending in zip(Affine._fields, given, endings, strict=True):
        if field is not None and field.shape[-len(ending) :] != ending:
            raise ValueError(
                f"The {name} from model.{method} has shape {tuple(field.shape)}, but must end in "
                f"{ending}, since z has {z.shape[-1]} components. Index a number for each particle "
                "as u[..., None] in an offset, and as u[..., None, None] in a matrix."
            )
    return Affine(matrix.to(z), covariance.to(z), None if offset is None else offset.to(z))
