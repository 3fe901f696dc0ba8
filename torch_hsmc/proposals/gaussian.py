"""Proposals that treat the observation as linear and Gaussian in the state."""

import math

import torch
from torch import Tensor
from torch import distributions as td

from ..core import calculus
from ..core.tree import Tree, tree_map
from ..data.context import Context
from ..data.layout import Layout
from ..laws import typical
from ..laws.coordinates import is_continuous
from ..laws.densities import GAUSSIANS
from ..laws.parts import Law, is_deterministic, resolve
from ..models import kalman
from ..models.base import StateSpaceModel
from .base import ModelProposal
from .standard import Standardised, law_from


class Automatic(ModelProposal):
    """A proposal that fits a Gaussian to f·g for each particle, from the model alone."""

    handles_missing = True
    df: float | None = None

    def initial(self, y: Tensor, ctx: Context) -> Law:
        own = Context(ctx.t, ctx.inputs, ctx.observed)
        return law_from(lambda prior: self._fit(prior, y, own), ctx.prior, ctx.frame, self.df)

    def transition(self, x: Tree, y: Tensor, ctx: Context) -> Law:
        return self.initial(y, ctx)

    def set_up(self, model: StateSpaceModel, layout: Layout, inputs: Tree) -> None:
        super().set_up(model, layout, inputs)
        if layout.is_complete and not any(map(is_continuous, layout.transition.values())):
            raise ValueError("This proposal needs a continuous state. Use the bootstrap filter.")

    def _fit(self, prior: Standardised, y: Tensor, ctx: Context) -> kalman.Gaussian:
        raise NotImplementedError


class Linearised(Automatic):
    """The extended Kalman update of each particle's transition.

    The observation's mean is replaced by its Jacobian C at the transition's mean m, which gives
    the precision Q⁻¹ + CᵀR⁻¹C. Laws that are not Gaussian stand in by their mean and variance.
    Reference: Doucet, Godsill and Andrieu (2000), *On sequential Monte Carlo sampling methods for
    Bayesian filtering*.
    """

    def _fit(self, prior: Standardised, y: Tensor, ctx: Context) -> kalman.Gaussian:
        return condition(self._linear(prior, y, ctx), y, ctx)[0]

    def _linear(self, prior: Standardised, y: Tensor, ctx: Context) -> tuple[Tensor, ...]:
        return linearise(self.model, prior, y, ctx)


class Unscented(Linearised):
    """:class:`Linearised` with 2D + 1 sigma points in place of the Jacobian.

    It needs no derivative, and widens R by what the line fails to explain. Reference: van der
    Merwe et al. (2000), *The unscented particle filter*.
    """

    def _linear(self, prior: Standardised, y: Tensor, ctx: Context) -> tuple[Tensor, ...]:
        origin, size = prior.origin(), prior.size
        # At √3 the points match a Gaussian's fourth moment; √D keeps every weight positive.
        reach = math.sqrt(max(size, 3))
        axes = reach * torch.eye(size, dtype=origin.dtype, device=origin.device)
        points = torch.cat([axes, -axes, torch.zeros_like(axes[:1])])
        at_points = torch.func.vmap(lambda u: _moments(self.model, prior, origin + u, y, ctx))
        means, noises = at_points(points)

        def expected(values: Tensor) -> Tensor:
            return values[:-1].sum(0) / (2 * reach**2) + (1 - size / reach**2) * values[-1]

        mean = expected(means)
        rise = (means[:size] - means[size:-1]) / 2
        slope = (rise / reach).movedim(0, -1)
        misfit = means - mean - torch.cat([rise, -rise, 0 * means[-1:]])
        return mean, slope, expected(noises) + expected(misfit.unsqueeze(-1) * misfit.unsqueeze(-2))


class Optimal(Linearised):
    """p(x_t | x_{t−1}, y_t) itself, for a Gaussian transition and a linear Gaussian observation.

    The weight is then N(y; C·m, C·Q·Cᵀ + R), whatever is drawn. Other models are refused.
    """

    _checked = False

    def set_up(self, model: StateSpaceModel, layout: Layout, inputs: Tree) -> None:
        super().set_up(model, layout, inputs)
        frame = layout.frame.resized(2)
        if self._checked or not layout.is_complete or frame.device.type == "meta":
            return
        ctx = Context(torch.tensor(0, device=frame.device), tree_map(lambda u: u[:2][-1], inputs))
        parts = (*layout.initial.values(), *layout.transition.values(), layout.observation)
        suits = all(_is_gaussian(part) or is_deterministic(part) for part in parts)
        with torch.no_grad():
            start = typical.central_state(self.model.initial(ctx), frame)[0]
            prior = Standardised(self.model.transition(start, ctx), frame, {})
            if suits and prior.size:
                mean, slope, noise = linearise(self.model, prior, layout.filler, ctx)
                u = prior.origin() + torch.linspace(1.3, 0.4, prior.size, device=frame.device)
                there, noise_there = _moments(self.model, prior, u, layout.filler, ctx)
                scale = noise.diagonal(dim1=-2, dim2=-1).sqrt() + mean.abs() + there.abs()
                gap = (there - mean - kalman.apply(slope, u)).abs() / scale
                suits = bool(gap.max() < 1e-4) and torch.allclose(noise, noise_there, 1e-4, 0)
        if not suits:
            raise ValueError(
                "proposals.Optimal needs Gaussian laws, and an observation whose mean is linear in "
                "the state and whose noise does not depend on it. Use Unscented or Laplace."
            )
        self._checked = True


def linearise(
    model: StateSpaceModel, prior: Standardised, y: Tensor, ctx: Context
) -> tuple[Tensor, ...]:
    """The observation's mean, its Jacobian in u and its covariance, at u = 0."""
    origin = prior.origin()
    mean, slope = calculus.jacobian(lambda u: _moments(model, prior, u, y, ctx)[0], origin)
    return mean, slope, _moments(model, prior, origin, y, ctx)[1]


def condition(
    linear: tuple[Tensor, ...], y: Tensor, ctx: Context
) -> tuple[kalman.Gaussian, Tensor]:
    """The law of u given y, and log p(y), if y = mean + slope·u + noise."""
    mean, slope, noise = linear
    shape = (*mean.shape[1:-1], -1)
    observed = None if ctx.observed is None else ctx.observed.reshape(shape)
    return kalman.update(slope, noise, y.reshape(shape) - mean, observed)


def _moments(
    model: StateSpaceModel, prior: Standardised, u: Tensor, y: Tensor, ctx: Context
) -> tuple[Tensor, Tensor]:
    """The observation's mean ``(N, *batch, E)`` and covariance at ``u``."""
    frame = prior.frame
    law = resolve(model.observation(prior.at(u)[0], ctx), {}, frame)

    def flat(value: Tensor) -> Tensor:
        value = value.to(frame.dtype).expand(*frame.shape, *law.event_shape)
        return value.reshape(*frame.shape, -1)

    mean = flat(typical.centre_near(law, y))
    if isinstance(law, GAUSSIANS):
        return mean, law.covariance_matrix.expand(*mean.shape, -1)
    return mean, torch.diag_embed(flat(typical.spread(law, u)).square())


def _is_gaussian(part: td.Distribution) -> bool:
    if isinstance(part, td.Independent):
        return _is_gaussian(part.base_dist)
    return isinstance(part, (td.Normal, *GAUSSIANS))
