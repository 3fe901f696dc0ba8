"""What every twisted proposal does for one particle: draw from f·ψ, and look ahead by ∫f·ψ."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from ...core.tree import Tree, tree_map
from ...data.context import Context
from ...data.series import Series
from ...laws.drawing import Frame
from ...laws.parts import WHOLE, Law, parts_of, resolve
from ...models.base import StateSpaceModel
from ..base import ModelProposal
from ..standard import Affine, Elliptical
from ..warped import Chart, Warped
from .space import Part, Space, is_gaussian
from .twist import StandIn, Twist, tilt, times


class Twisting(ModelProposal):
    """A proposal f·ψ_t / ψ̃_{t−1}, whose filter resamples by W·ψ̃.

    ψ_t(x) approximates p(y_t, …, y_T | x_t = x), and ψ̃_{t−1}(x) = ∫ f(x′ | x)·ψ_t(x′) dx′. The
    weights stay those of the filtering distribution, so Ẑ is unbiased for any ψ, and has no
    variance at the exact one. A subclass says where ψ comes from.
    """

    handles_missing = True
    space: Space

    def twists(self, model: StateSpaceModel, series: Series, validate: bool = False) -> Twist:
        """Every step's ψ, with leaves ``(T, *batch, ...)``, for a filter of ``model``.

        With ``validate`` it may read values back, to warn of a series that gets no twist.
        """
        raise NotImplementedError

    def initial(self, y: Tensor, ctx: Context) -> Law:
        return twisted_law(self.space, ctx.prior, ctx.features, ctx.frame, self.space.first)

    def transition(self, x: Tree, y: Tensor, ctx: Context) -> Law:
        return twisted_law(self.space, ctx.prior, ctx.features, ctx.frame, self.space.later)


def log_look_ahead(space: Space, prior: Law, twist: Twist, frame: Frame) -> Tensor:
    """log ψ̃ ``(N, *batch)``. It is finite, since a particle that it ruled out would bias Ẑ."""
    log_mass = tilt(space.stand_in(prior, frame)[0], twist).log_mass
    return log_mass.nan_to_num(0.0, 0.0, -1e30).expand(frame.shape)


def twisted_law(space: Space, prior: Law, twist: Twist, frame: Frame, names: list[str]) -> Law:
    """The law f·ψ / ψ̃ of the parts ``names``, each given those that were drawn before it."""

    def given(name: str, earlier: dict[str, Tensor]) -> Distribution:
        stand_in, parts = space.stand_in(prior, frame, earlier)
        if name not in parts:
            return resolve(parts_of(prior)[name], earlier, frame)
        span, (shift, root, diagonal) = space.spans[name], tilt(stand_in, twist).noise
        root = root[..., span] if diagonal else root[..., span, span]
        noise = StandIn(shift[..., span].expand(*frame.shape, -1), root, diagonal)
        if is_gaussian(parts[name].law):
            return _gaussian(parts[name], noise)
        if twist.reshaping is None:
            return _warped(parts[name], noise, root.new_zeros(1), root.new_ones(1))
        return _warped(parts[name], noise, *(own[..., span] for own in twist.reshaping[2:]))

    if WHOLE in names:
        return given(WHOLE, {})
    return {name: functools.partial(given, name) for name in names} or prior


def through_draws(space: Space, law: Law, ctx: Context, first: bool) -> Law:
    """The same ``law``, which gives ψ a gradient through its draws, and none by its density.

    That gradient follows the inclusive KL divergence, and has no noise at the exact ψ. The
    model's gradient is unchanged. Reference: Roeder, Wu and Duvenaud (2017), *Sticking the
    landing*.
    """
    names = space.first if first else space.later
    if not names or not ctx.features.slope.requires_grad:
        return law
    fixed = tree_map(Tensor.detach, ctx.features)
    return _scored_by(law, twisted_law(space, ctx.prior, fixed, ctx.frame, names))


def _scored_by(law: Law, twin: Law) -> Law:
    """``law``, whose reparameterised draws are scored by the equal law ``twin``."""

    def paired(name: str, earlier: dict[str, Tensor]) -> Distribution:
        own, other = (parts_of(each)[name] for each in (law, twin))
        own, other = (own, other) if name == WHOLE else (own(earlier), other(earlier))
        return _Scored(own, other) if own.has_rsample else own

    if isinstance(law, Distribution):
        return paired(WHOLE, {})
    return {name: functools.partial(paired, name) for name in law}


class _Scored(Distribution):
    has_rsample = True
    arg_constraints: dict[str, Constraint] = {}  # noqa: RUF012

    def __init__(self, drawn: Distribution, scored: Distribution) -> None:
        super().__init__(drawn.batch_shape, drawn.event_shape, validate_args=False)
        self.drawn, self.scored = drawn, scored
        if hasattr(drawn, "reaches_edges"):
            self.reaches_edges = drawn.reaches_edges

    @property
    def support(self) -> Constraint | None:
        return self.drawn.support

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.drawn.rsample(torch.Size(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.scored.log_prob(value)


def _gaussian(part: Part, noise: StandIn) -> Distribution:
    law, coordinates, own = part
    if own.diagonal and noise.diagonal:
        shape = (*noise.mean.shape[:-1], *law.event_shape)
        mean = (own.mean + own.root * noise.mean).reshape(shape)
        scale = (own.root * noise.root).expand(noise.mean.shape).reshape(shape)
        normal, dims = td.Normal(mean, scale, validate_args=False), len(law.event_shape)
        return td.Independent(normal, dims, validate_args=False) if dims else normal
    root = own.matrix()
    product = (root.unsqueeze(-1) * noise.matrix().unsqueeze(-3)).sum(-2)
    return Elliptical(law, Affine(coordinates, own.mean + times(root, noise.mean), product), None)


def _warped(part: Part, noise: StandIn, offset: Tensor, stretch: Tensor) -> Distribution:
    """The part's own shape and tails, moved from the Gaussian of its draws onto ``noise``."""
    law, coordinates, own = part
    if noise.diagonal:
        scale, mixing, moved = noise.root, None, noise.root * offset / stretch
    else:
        scale = noise.root.diagonal(dim1=-2, dim2=-1)
        mixing, moved = noise.root / scale.unsqueeze(-2), times(noise.root, offset / stretch)
    where = Chart(coordinates, own.mean, own.root)
    return Warped(law, where, noise.mean - moved, (scale / stretch).log(), mixing)
