"""Laws: what a model's method returns, and how to draw from one and score against one.

A law is a distribution, or a dict of parts for a dict state. A part is a distribution, a
``Delta`` for deterministic memory, or a function from the parts before it to either of these.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import pyro.distributions as pyro
import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.devices import widest
from ..core.tree import Tree, from_the_right
from ..core.weights import score
from .counts import formula_for
from .densities import log_prob_of_state
from .drawing import Frame, sample
from .edges import log_atom
from .placement import place, tensors_of
from .supports import unwrapped

Law: TypeAlias = (
    Distribution | Mapping[str, Distribution | Callable[[dict[str, Tensor]], Distribution]]
)

WHOLE = ""
"""The name of the only part of a state that is a plain tensor."""

_UNBATCHED = (
    *(pyro.GaussianScaleMixture, pyro.MixtureOfDiagNormals, pyro.GroupedNormalNormal),
    *(pyro.MixtureOfDiagNormalsSharedCovariance, pyro.OneOneMatching, pyro.OneTwoMatching),
    pyro.SpanningTree,
)


class ShapeError(ValueError):
    """A batch shape does not broadcast to the particles'."""

    def __init__(
        self, source: str, batch: Sequence[int], event: Sequence[int], frame: Frame
    ) -> None:
        self.source, self.shape = source, tuple(batch)
        super().__init__(
            f"{source} gave batch shape {self.shape} and event shape {tuple(event)} for "
            f"particles with (N, *batch) = {frame.shape}. If its last dimension holds the "
            "components of one vector, add .to_event(1). Index components as x[..., i]."
        )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return ValueError, self.args


def require_fit(batch: Sequence[int], event: Sequence[int], frame: Frame, source: str) -> None:
    """Refuse a ``batch`` shape that does not broadcast to the particles' without growing them."""
    pairs = from_the_right(batch, frame.shape)
    if len(batch) > len(frame.shape) or any(size not in (1, wanted) for size, wanted in pairs):
        raise ShapeError(source, batch, event, frame)


def fit(part: Distribution, frame: Frame, source: str) -> Distribution:
    """``part``, if its batch shape passes :func:`require_fit`."""
    require_fit(part.batch_shape, part.event_shape, frame, source)
    return part


def parts_of(whole: Tree) -> Mapping[str, Tree]:
    """A law or a state as a dict; a plain one becomes the part named ``WHOLE``."""
    return whole if isinstance(whole, dict) else {WHOLE: whole}


def whole_of(parts: dict[str, Tree]) -> Tree:
    """The inverse of :func:`parts_of`."""
    return parts.get(WHOLE, parts)


def resolve(part: object, earlier: Mapping[str, Tensor], frame: Frame) -> Distribution:
    """The distribution of one part, given the values of the parts before it."""
    if not isinstance(part, Distribution) and callable(part):
        part = part(dict(earlier))
    if not isinstance(part, Distribution):
        raise TypeError(
            f"Expected a torch or Pyro distribution, or a dict of them, but got a "
            f"{type(part).__name__}. For a deterministic value, return "
            "pyro.distributions.Delta(tensor, event_dim=...)."
        )
    if isinstance(part, _UNBATCHED):
        part = _batched(part)
    return place(part, frame.device, frame.dtype)


def _batched(law: Distribution) -> Distribution:
    """The same law, for one of Pyro's that does not take a cloud of particles."""
    if isinstance(law, pyro.GaussianScaleMixture):
        loc, scale = law.coord_scale.new_zeros(()), law.component_scale[:, None] * law.coord_scale
    elif isinstance(law, pyro.MixtureOfDiagNormalsSharedCovariance):
        loc, scale = law.locs, law.coord_scale.unsqueeze(-2)
    elif isinstance(law, pyro.MixtureOfDiagNormals):
        loc, scale = law.locs, law.coord_scale
    else:
        raise ValueError(
            f"A {type(law).__name__} does not take a batch of particles. Build the law of simpler "
            "parts, or score it in a TemperedPath's log_likelihood."
        )
    components = pyro.Normal(loc, scale, validate_args=False).to_event(1)
    return pyro.MixtureSameFamily(law.categorical, components, validate_args=False)


def resolve_all(law: Law, state: Tree, frame: Frame) -> dict[str, Distribution]:
    """The distribution of every part of ``law``, where the parts take the values in ``state``."""
    return {name: resolve(part, parts_of(state), frame) for name, part in parts_of(law).items()}


class Simulated(pyro.TorchDistribution):
    """A law that can be drawn from, and has no density."""


def has_density(distribution: Distribution) -> bool:
    """Whether a part is random, and can be scored."""
    return not isinstance(unwrapped(distribution), (Simulated, pyro.Delta))


def is_deterministic(distribution: Distribution) -> bool:
    """Whether a part is memory: a point mass, which has no density."""
    return isinstance(unwrapped(distribution), pyro.Delta)


def draw(law: Law, frame: Frame) -> tuple[Tree, Tensor | None]:
    """Draw a state from ``law``, with the sum of its parts' :func:`draw_part` terms."""
    state: dict[str, Tensor] = {}
    total = None
    for name, part in parts_of(law).items():
        state[name], term = draw_part(resolve(part, state, frame), frame)
        total = plus(total, term)
    return whole_of(state), total


def draw_part(distribution: Distribution, frame: Frame) -> tuple[Tensor, Tensor | None]:
    """A draw, and a term ``(N, *batch)`` to add to the log-weights, or ``None`` if none is needed.

    The term is zero, with the gradient of the log-density of a draw that has no ``rsample``. It is
    NaN where a discrete law had an invalid parameter.
    """
    value, faulty = sample(distribution, frame)
    term = None if faulty is None else frame.zeros().masked_fill(faulty, math.nan)
    if not distribution.has_rsample and torch.is_grad_enabled() and _may_learn(distribution):
        term = plus(term, score(log_prob_of_state(distribution, value)))
    return value, term


def _may_learn(distribution: Distribution) -> bool:
    """False only for a family whose parameters are all in sight, and none needs a gradient."""
    known = formula_for(unwrapped(distribution)) is not None
    return not known or any(tensor.requires_grad for tensor in tensors_of(distribution))


def complete(law: Law, state: Tree, frame: Frame, *, drawn: bool = False) -> tuple[Tree, Tensor]:
    """Score the random parts of ``state`` under ``law``, and compute its memory afresh.

    ``state`` may leave the memory out. It may have leading dimensions that broadcast against the
    law's: ``(M, 1, *batch, *event)`` against N parents gives a log-density ``(M, N, *batch)``.
    ``drawn`` says that ``state`` is the law's own draw, with whatever gradient that has.
    """
    given = parts_of(state)
    full: dict[str, Tensor] = {}
    total = None
    for name, part in parts_of(law).items():
        distribution = resolve(part, full, frame)
        if is_deterministic(distribution):
            shape = torch.broadcast_shapes(frame.shape, distribution.batch_shape)
            full[name] = sample(distribution, frame._replace(shape=tuple(shape)))[0]
        else:
            full[name] = given[name]
            carrier = distribution if drawn and distribution.has_rsample else None
            total = plus(total, log_prob_of_state(distribution, given[name], carried_by=carrier))
    return whole_of(full), frame.zeros() if total is None else total


def log_density(law: Law, state: Tree, frame: Frame) -> Tensor:
    """The log-density of the random parts of ``state``; see :func:`complete`."""
    return complete(law, state, frame)[1]


def log_atoms(law: Law, state: Tree, frame: Frame) -> Tensor | None:
    """What :func:`log_density` adds to the families' own formulas for mass on an inner bound."""
    total = None
    for name, part in resolve_all(law, state, frame).items():
        terms = log_atom(unwrapped(part), parts_of(state)[name])
        total = plus(total, None if terms is None else terms.reshape(*frame.shape, -1).sum(-1))
    return total


def plus(first: Tensor | None, second: Tensor | None) -> Any:
    """A sum in which ``None`` is a zero that costs nothing."""
    if first is None or second is None:
        return second if first is None else first
    return first + second


def frame_of(law: Law) -> Frame:
    """One particle, with the batch shape, device and widest dtype of a law that stands alone."""
    parts = [part for part in parts_of(law).values() if isinstance(part, Distribution)]
    device, dtype = widest(tensor for part in parts for tensor in tensors_of(part))
    batch = torch.broadcast_shapes(*(part.batch_shape for part in parts))
    return Frame((1, *batch), device, dtype)
