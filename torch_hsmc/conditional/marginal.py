"""A conditionally linear Gaussian model with its linear part integrated out."""

from typing import Any

import pyro.distributions as dist
from torch import Tensor
from torch.distributions import Distribution

from ..core.tree import Tree
from ..data.context import Context
from ..laws.parts import Law
from ..models import kalman
from ..models.base import StateSpaceModel
from .model import COVARIANCE, MEAN, ConditionallyLinearGaussian, latent_of, named


class Marginalised(StateSpaceModel):
    """The same law of u and y, with the Kalman filter of z as deterministic memory.

    ``transition`` is the Kalman prediction, ``observation`` the predictive law of y, and
    ``update`` the Kalman update, so a particle filter of this model is Rao–Blackwellised.
    """

    def __init__(self, joint: Any) -> None:
        super().__init__()
        if not isinstance(joint, ConditionallyLinearGaussian):
            raise TypeError(
                "model must be an instance of a conditional.ConditionallyLinearGaussian subclass, "
                f"not {joint!r}. For any other model, use ParticleFilter."
            )
        self.joint = joint

    def initial(self, ctx: Context) -> Law:
        return {
            **named(self.joint.latent_initial(ctx)),
            MEAN: lambda new: self._memory(self.joint._start(new, ctx).mean, 1),
            COVARIANCE: lambda new: self._memory(self.joint._start(new, ctx).covariance, 2),
        }

    def transition(self, x: Tree, ctx: Context) -> Law:
        def mean(new: Tree) -> Distribution:
            motion = self.joint._motion(new, x[MEAN], ctx)
            return self._memory(x[MEAN] if motion is None else motion.mean(x[MEAN]), 1)

        def covariance(new: Tree) -> Distribution:
            belief, motion = _belief(x), self.joint._motion(new, x[MEAN], ctx)
            if motion is not None:
                belief = kalman.predict(belief, motion.matrix, motion.covariance)
            return self._memory(belief.covariance, 2)

        latent = named(self.joint.latent_transition(latent_of(x), ctx))
        return {**latent, MEAN: mean, COVARIANCE: covariance}

    def observation(self, x: Tree, ctx: Context) -> Distribution:
        sensor = self.joint._sensor(x, x[MEAN], ctx)
        mean, covariance = kalman.predict(_belief(x), sensor.matrix, sensor.covariance)
        return self.joint._gaussian(
            mean if sensor.offset is None else mean + sensor.offset, covariance
        )

    def update(self, x: Tree, y: Tensor, ctx: Context) -> Tree:
        sensor = self.joint._sensor(x, x[MEAN], ctx)
        residual = y - sensor.mean(x[MEAN])
        after, _ = kalman.update(
            _belief(x), sensor.matrix, sensor.covariance, residual, ctx.observed
        )
        return {**x, MEAN: after.mean, COVARIANCE: after.covariance}

    def _memory(self, value: Tensor, dims: int) -> Distribution:
        return dist.Delta(value, event_dim=self.joint.block_dims + dims)


def _belief(x: Tree) -> kalman.Gaussian:
    return kalman.Gaussian(x[MEAN], x[COVARIANCE])
