"""A model's law as a function of standard noise u, where automatic proposals do their work.

In these coordinates every prior is near N(0, I), whatever its support, scale and structure.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution
from torch.distributions.constraints import Constraint

from ..core.tree import Tree
from ..laws import typical
from ..laws.coordinates import Coordinates, is_continuous
from ..laws.densities import GAUSSIANS, log_prob
from ..laws.drawing import Frame
from ..laws.parts import WHOLE, Law, parts_of, resolve, whole_of
from ..laws.supports import Angle, support_of
from ..models.kalman import Gaussian, apply
from .warped import chart, reach


class Affine(NamedTuple):
    """One part as ``coordinates.from_vector(centre + root · u)``."""

    coordinates: Coordinates
    centre: Tensor
    root: Tensor

    def log_volume(self) -> Tensor:
        return self.root.diagonal(dim1=-2, dim2=-1).log().sum(-1)

    def whiten(self, free: Tensor) -> Tensor:
        return _solve(self.root, free - self.centre)

    def locate(self, value: Tensor, near: Tensor) -> Tensor:
        """The u of ``value``; for an angle, that of its turn which lies nearest u = ``near``."""
        free = self.coordinates.to_vector(value)
        return self.whiten(self.coordinates.wrapped(free, self.centre + apply(self.root, near)))


def affine(distribution: Distribution, like: Tensor) -> Affine:
    """The Gaussian that stands in for a part, in unconstrained space."""
    coordinates, centre, spread = chart(distribution, like)
    if isinstance(distribution, GAUSSIANS):
        return Affine(coordinates, centre, distribution.scale_tril)
    return Affine(coordinates, centre, torch.diag_embed(spread))


class Standardised:
    """The continuous parts of ``law`` as a function of u ``(N, *batch, size)``.

    Parts in ``known`` keep their values, and the other discrete ones take a typical value.
    """

    def __init__(self, law: Law, frame: Frame, known: dict[str, Tensor]) -> None:
        self.law, self.frame, self.known = law, frame, known
        parts = typical.central_state(law, frame)[1]
        self.sizes = {n: Coordinates({n: p}).size for n, p in parts.items() if is_continuous(p)}
        self.size = sum(self.sizes.values())

    def origin(self) -> Tensor:
        """u = 0."""
        return self.frame.zeros().unsqueeze(-1).repeat_interleave(self.size, -1)

    def at(self, u: Tensor) -> tuple[Tree, Tensor]:
        """The state at ``u``, and the log-density of ``u`` under the law."""
        state, log_density, start = dict(self.known), self.frame.zeros(), 0
        for name, part in parts_of(self.law).items():
            if name in self.known:
                continue
            distribution = resolve(part, state, self.frame)
            if name not in self.sizes:
                state[name] = typical.central_state(distribution, self.frame)[0]
                continue
            shape = affine(distribution, u)
            free = shape.centre + apply(shape.root, u[..., start : start + self.sizes[name]])
            state[name], log_jacobian = shape.coordinates.from_vector(free)
            own = log_prob(distribution, state[name], carried_by=distribution) + log_jacobian
            log_density, start = log_density + (own + shape.log_volume()), start + self.sizes[name]
        return whole_of(state), log_density


def law_from(
    fit: Callable[[Standardised], Gaussian], prior: Law, frame: Frame, df: float | None
) -> Law:
    """The law of the state when u has the Gaussian that ``fit`` gives, part by part.

    ``fit`` runs when the first continuous part is drawn, so it knows the parts before it. Its
    answer is a constant to autograd: the weights keep the gradient right for any proposal.
    """
    sizes = Standardised(prior, frame, {}).sizes
    if not sizes:
        return prior
    fitted: dict[str, Tensor] = {}

    def part_given(name: str) -> Callable[[dict[str, Tensor]], Distribution]:
        def given(earlier: dict[str, Tensor]) -> Distribution:
            before = list(sizes)[: list(sizes).index(name)]
            if not before:
                with torch.no_grad():
                    mean, covariance = fit(Standardised(prior, frame, earlier))
                    root, failed = torch.linalg.cholesky_ex(covariance)
                    # Where the fit has broken down, the prior's own Gaussian serves.
                    sound = mean.isfinite().all(-1, True) & (failed == 0).unsqueeze(-1)
                    identity = torch.eye(root.shape[-1], dtype=frame.dtype, device=frame.device)
                    fitted["mean"] = torch.where(sound, mean, 0.0)
                    fitted["root"] = torch.where(sound.unsqueeze(-1), root, identity)
            mean, root = fitted["mean"], fitted["root"]
            laws = {n: resolve(parts_of(prior)[n], earlier, frame) for n in (*before, name)}
            shapes = {n: affine(law, mean) for n, law in laws.items()}
            start = sum(sizes[n] for n in before)
            own, shape = slice(start, start + sizes[name]), shapes[name]
            centre = mean[..., own]
            if before:
                means = mean[..., :start].split([sizes[n] for n in before], -1)
                drawn = [
                    shapes[n].locate(earlier[n], u) for n, u in zip(before, means, strict=True)
                ]
                white = _solve(root[..., :start, :start], torch.cat(drawn, -1) - mean[..., :start])
                centre = centre + apply(root[..., own, :start], white)
            location = shape.centre + apply(shape.root, centre)
            scale = (shape.root.unsqueeze(-1) * root[..., own, own].unsqueeze(-3)).sum(-2)
            return Elliptical(laws[name], Affine(shape.coordinates, location, scale), df)

        return given

    law = {name: part_given(name) for name in sizes}
    return law[WHOLE]({}) if WHOLE in law else law


class Elliptical(Distribution):
    """A Gaussian, or a Student-t with ``df`` degrees of freedom, on the support of ``target``."""

    has_rsample = True
    arg_constraints: dict[str, Constraint] = {}  # noqa: RUF012

    def __init__(self, target: Distribution, shape: Affine, df: float | None) -> None:
        super().__init__(shape.centre.shape[:-1], target.event_shape, validate_args=False)
        self.shape, self.df = shape, df
        # A draw more than half a turn from the centre is dropped, and that cut has no derivative.
        self.has_rsample = not isinstance(support_of(target), Angle)

    @property
    def support(self) -> Constraint | None:
        return reach(self.shape.coordinates)

    @property
    def mean(self) -> Tensor:
        """The value at the centre of the coordinates."""
        return self.shape.coordinates.from_vector(self.shape.centre)[0]

    def reaches_edges(self) -> Tensor:
        """Where it spans orders of magnitude, as a fit to mass at an edge does."""
        return (self.shape.root.square().sum(-1) > 1).any(-1)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        coordinates, centre, root = self.shape
        white = torch.randn_like(centre.expand(*sample_shape, *centre.shape))
        if self.df is not None:
            half = torch.full_like(white[..., :1], self.df / 2)
            white = white * td.Gamma(half, half, validate_args=False).sample().rsqrt()
        return coordinates.from_vector(centre + apply(root, white))[0]

    def log_prob(self, value: Tensor) -> Tensor:
        free, df = self.shape.coordinates.to_vector(value), self.df
        distance, size = self.shape.whiten(free).square().sum(-1), free.shape[-1]
        if df is None:
            log_kernel = -distance / 2 - size * math.log(2 * math.pi) / 2
        else:
            constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2)
            constant -= size * math.log(df * math.pi) / 2
            log_kernel = constant - (df + size) / 2 * (distance / df).log1p()
        return log_kernel - self.shape.log_volume() - self.shape.coordinates.from_vector(free)[1]


def _solve(root: Tensor, vector: Tensor) -> Tensor:
    if root.shape[-1] == 1:
        return vector / root.squeeze(-1)
    return torch.linalg.solve_triangular(root, vector.unsqueeze(-1), upper=False).squeeze(-1)
