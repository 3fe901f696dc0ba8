"""A conditionally linear Gaussian model with its linear part integrated out."""

from collections.abc import Callable

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.devices import full_precision, wide_dtype
from ..core.fields import fields, identical
from ..core.tree import Tree, select
from ..data.context import Context
from ..laws.densities import masked_covariance
from ..laws.parts import Law
from ..models import factored, kalman
from ..models.base import StateSpaceModel
from ..models.factored import Factored
from ..models.step import Step
from .model import (
    COVARIANCE,
    FACTORS,
    LINEAR,
    MEAN,
    Affine,
    ConditionallyLinearGaussian,
    gaussian_of,
    latent_of,
    latent_parts,
    motion_of,
    named,
    sensor_of,
    start_of,
)

_PREDICTIVE = (
    "the Kalman predictive log-density, for which no covariance from model.linear_* may have a "
    "negative eigenvalue and C·P·Cᵀ + R must not be singular,"
)


class Marginalised(StateSpaceModel):
    """The same law of u and y, with the Kalman filter of z as deterministic memory.

    ``transition`` is the Kalman prediction, ``observation`` the predictive law of y, and
    ``update`` the Kalman update, so a particle filter of this model is Rao–Blackwellised.
    Forecasts call these three, and the filters do the same work in a :class:`KalmanStep`.
    """

    def __init__(self, joint: object) -> None:
        super().__init__()
        if not isinstance(joint, ConditionallyLinearGaussian):
            raise TypeError(
                "model must be an instance of a conditional.ConditionallyLinearGaussian subclass, "
                f"not {joint!r}. For any other model, use ParticleFilter."
            )
        self.joint = joint

    def initial(self, ctx: Context) -> Law:
        def start(new: Tree) -> Tree:
            mean, covariance = start_of(self.joint, new, ctx)
            return _parts(_plain(mean, _checked(covariance)), mean.dtype)

        return {**named(self.joint.latent_initial(ctx)), **self._memory(start)}

    def transition(self, x: Tree, ctx: Context) -> Law:
        def predict(new: Tree) -> Tree:
            with full_precision(x[MEAN].device):
                return _parts(factored.compress(self.predict({**x, **new}, ctx)), x[MEAN].dtype)

        return {**named(self.joint.latent_transition(latent_of(x), ctx)), **self._memory(predict)}

    def observation(self, x: Tree, ctx: Context) -> Distribution:
        sensor = sensor_of(self.joint, x, x[MEAN], ctx)
        with full_precision(x[MEAN].device):
            covariance = factored.predict(_belief(x), *_widened(sensor)).covariance()
        return gaussian_of(self.joint, sensor.mean(x[MEAN]), covariance)

    def update(self, x: Tree, y: Tensor, ctx: Context) -> Tree:
        belief = _belief(x)
        return self.revised(_conditioned(x, belief, self.innovate(x, belief, y, ctx)), y, ctx)

    def revised(self, x: Tree, y: Tensor, ctx: Context) -> Tree:
        """``x`` after the model's own ``update``, which sees the latent parts alone."""
        try:
            return {**x, **self.joint.update(latent_parts(x), y, ctx)}
        except KeyError as error:
            if error.args != (LINEAR,):
                raise
            raise ValueError(
                "model.update uses the linear part, which this filter integrates out. Revise the "
                "latent parts alone, or use ParticleFilter."
            ) from None

    def predict(self, x: Tree, ctx: Context) -> Factored:
        """The Kalman prediction, where ``x`` has the new latent parts and the old Kalman ones."""
        belief, motion = _belief(x), motion_of(self.joint, x, x[MEAN], ctx)
        with full_precision(x[MEAN].device):
            return belief if motion is None else factored.predict(belief, *_widened(motion))

    def innovate(self, x: Tree, belief: Factored, y: Tensor, ctx: Context) -> factored.Innovation:
        """What ``y`` tells each particle, whose linear part has the law ``belief``."""
        sensor = sensor_of(self.joint, x, x[MEAN], ctx)
        if ctx.observed is not None:
            sensor = sensor._replace(covariance=masked_covariance(sensor.covariance, ctx.observed))
        matrix, noise, offset = _widened(sensor)
        y = y.to(noise) if offset is None else y - offset
        with full_precision(y.device):
            return factored.innovate(belief, matrix, noise, y, ctx.observed)

    def pending(self, x: Tree, ctx: Context) -> Law:
        """The transition of the latent parts alone, which leaves :meth:`predict` for later."""
        return {
            **named(self.joint.latent_transition(latent_of(x), ctx)),
            **self._memory(lambda _: x),
        }

    def _memory(self, compute: Callable[[Tree], Tree]) -> dict[str, Callable[[Tree], Distribution]]:
        """The Kalman filter's parts. They are resolved in order, and the first computes all."""
        found: dict[str, Tensor] = {}

        def part(name: str, dims: int) -> Callable[[Tree], Distribution]:
            def given(new: Tree) -> Distribution:
                if name == MEAN:
                    found.update(compute(new))
                return dist.Delta(found[name], event_dim=self.joint.block_dims + dims)

            return given

        return {MEAN: part(MEAN, 1), COVARIANCE: part(COVARIANCE, 2), FACTORS: part(FACTORS, 2)}


class KalmanStep(Step):
    """A step that predicts, scores y and updates in one go, and rounds to the run's dtype once.

    Until :meth:`absorb`, a state has its new latent parts and its parent's Kalman filter.
    """

    model: Marginalised

    def __init__(self, step: Step) -> None:
        for name, value in fields(step).items():
            setattr(self, name, value)

    def prior(self, parents: Tree) -> Law:
        self._first = parents is None
        return super().prior(None) if self._first else self.model.pending(parents, self.ctx)

    def log_likelihood(self, state: Tree) -> Tensor:
        self._score(state)
        terms = self._innovation.log_density
        for _ in range(self.model.joint.block_dims):
            terms = terms.sum(-1)
        terms = terms.to(self.frame.dtype)
        # A branching filter has more children than particles, and their worst stands for all.
        self.watch_density(_PREDICTIVE, terms.detach().amax(0))
        return terms

    def absorb(self, state: Tree) -> Tree:
        if not identical(state, self._scored):
            self._score(state)
        updated = _conditioned(state, self._belief, self._innovation)
        updated = self.model.revised(updated, self.y, self.ctx)
        self.watch_state("the Kalman mean or covariance", updated)
        return updated

    def _score(self, state: Tree) -> None:
        self._scored = state
        self._belief = _belief(state) if self._first else self.model.predict(state, self.ctx)
        self._innovation = self.model.innovate(state, self._belief, self.y, self.ctx)


def with_factors(x: Tree) -> Tree:
    """``x``, with factors read from its mean and covariance where it has none that agree."""
    mean, covariance = x[MEAN], x[COVARIANCE]
    plain = _parts(_plain(mean, covariance), mean.dtype)[FACTORS]
    if FACTORS not in x:
        return {**x, FACTORS: plain}
    held, rounding = _parts(_belief(x), mean.dtype), 8 * torch.finfo(mean.dtype).eps
    spread = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    scale = spread.unsqueeze(-1) * spread.unsqueeze(-2) + torch.finfo(mean.dtype).tiny
    agree = ((held[COVARIANCE] - covariance).abs() <= rounding * scale).all(-1)
    agree = agree & ((held[MEAN] - mean).abs() <= rounding * (mean.abs() + spread))
    return {**x, FACTORS: select(agree.all(-1), x[FACTORS], plain)}


def _conditioned(x: Tree, belief: Factored, innovation: factored.Innovation) -> Tree:
    with full_precision(x[MEAN].device):
        return {**x, **_parts(factored.condition(belief, innovation)[0], x[MEAN].dtype)}


def _widened(law: Affine) -> Affine:
    noise = _checked(law.covariance)
    return Affine(law.matrix.to(noise), noise, None if law.offset is None else law.offset.to(noise))


def _checked(covariance: Tensor) -> Tensor:
    """``covariance`` in the wide dtype, with NaN where it is indefinite."""
    wide = covariance.to(wide_dtype(covariance.device))
    return kalman.nan_where(kalman.is_indefinite(wide), (wide + wide.mT) / 2)


def _plain(mean: Tensor, covariance: Tensor) -> Factored:
    return Factored(kalman.identity_like(covariance), mean.to(covariance), covariance)


def _parts(belief: Factored, dtype: torch.dtype) -> dict[str, Tensor]:
    """A particle's parts, in ``dtype``.

    The factors are ``(..., 3·D + 2, D)``: the basis and the centre, then what rounding to ``dtype``
    took from these, then the core.
    """
    basis, centre, core = belief
    lead = torch.broadcast_shapes(basis.shape[:-2], centre.shape[:-1], core.shape[:-2])
    exact = torch.cat([basis.expand(*lead, -1, -1), centre.expand(*lead, -1).unsqueeze(-2)], -2)
    high = exact.to(dtype)
    low = (exact - high).detach().to(dtype)
    with full_precision(core.device):
        covariance = belief.covariance()
    return {
        MEAN: belief.mean().to(dtype).expand(*lead, -1),
        COVARIANCE: covariance.to(dtype).expand(*lead, -1, -1),
        FACTORS: torch.cat([high, low, core.to(dtype).expand(*lead, -1, -1)], -2),
    }


def _belief(x: Tree) -> Factored:
    factors = x[FACTORS].to(wide_dtype(x[MEAN].device))
    high, low, core = factors.split(factors.shape[-1] + 1, -2)
    exact = high + low
    return Factored(exact[..., :-1, :].detach(), exact[..., -1, :], core)
