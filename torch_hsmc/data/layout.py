"""Finding a model's shapes by calling it on a few particles, so that none is ever guessed."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.utils import parametrize

from ..core.faults import FactorisationsAsNaN
from ..core.tree import Tree, leaves, shapes_of, tree_map
from ..laws.coordinates import extent, is_continuous, union
from ..laws.drawing import Frame, sample
from ..laws.draws import Draws
from ..laws.parts import (
    WHOLE,
    Law,
    ShapeError,
    fit,
    frame_of,
    has_density,
    is_deterministic,
    parts_of,
    resolve,
    whole_of,
)
from ..laws.placement import unexpanded
from ..laws.supports import Angle, ends_of, interior_point, support_of
from .context import Context, Model
from .probing import Probe, draws_alike, foreign_state, warn_of_shared_draw, warning_in_backward
from .rounding import reporting_rounded_products
from .tables import Covariate


class Layout(NamedTuple):
    """A model's shapes, as one pass through its methods showed them.

    Attributes:
        frame: The shape ``(N, *batch)``, device and dtype of the particles.
        initial, transition: The distributions of the state's parts, by name.
        observation: The distribution of the observation.
        filler: An observation ``(*event)`` in the support, to stand in for missing ones.
        conditional: The parts of ``initial`` that are functions of the parts before them.
        draws_inside: Whether the model's methods make draws of their own.
        bounded_by_state: Whether the observation's support moves with a state that has a density.
            The likelihood then jumps as a draw moves, so only that density can carry a gradient.
        absorbs: Whether the model has an ``update`` of its own.
        sampled: Examples of the laws that the model draws from with ``ctx.sample``.
        copied_dims: How many leading batch dimensions are the library's copies of the series.
        moving: What a filter's move works on: coordinates, or its target's domain and whether
            that is differentiable.
    """

    frame: Frame
    initial: dict[str, Distribution]
    transition: dict[str, Distribution]
    observation: Distribution
    filler: Tensor
    conditional: tuple[str, ...] = ()
    draws_inside: bool = False
    bounded_by_state: bool = False
    absorbs: bool = False
    sampled: tuple[Distribution, ...] = ()
    copied_dims: int = 0
    moving: Any = None

    @property
    def batch(self) -> tuple[int, ...]:
        return self.frame.shape[1:]

    @property
    def is_complete(self) -> bool:
        """False if the transition could not be tried yet, and the initial law stands in for it."""
        return self.transition is not self.initial

    @property
    def simulates(self) -> bool:
        """Whether the model draws with ``ctx.sample``, and so has no transition density."""
        return bool(self.sampled)

    @property
    def memory(self) -> list[str]:
        """The parts of the state that the transition sets deterministically."""
        return [name for name, part in self.transition.items() if is_deterministic(part)]

    def require_density(self, user: str, mend: str) -> None:
        """Refuse, in the name of ``user``, a state that has no transition density as a whole."""
        if self.absorbs or self.simulates or not all(map(has_density, self.transition.values())):
            raise ValueError(
                f"{user} needs a transition density. A simulated state has no transition density, "
                f"nor has one with deterministic memory. {mend}"
            )

    def counts(self, state: Tree) -> list[Tensor]:
        """The parts of ``state`` that may be counts: discrete, or memory that starts as one."""
        return [
            parts_of(state)[name]
            for name, later in self.transition.items()
            if len(later.event_shape) < 2
            and not is_continuous(later)
            and not is_continuous(self.initial[name])
        ]

    @property
    def pairs(self) -> int:
        """How many numbers it takes to compare every pair of particles."""
        return self.frame.shape[0] * math.prod(self.frame.shape) * self.state_size

    @property
    def state_size(self) -> int:
        """How many numbers one particle's state holds."""
        return size_of(self.transition)

    def domain(self, *, exact: bool = False) -> dict[str, Distribution]:
        """For each part that is ever random, a flat distribution over where it can lie.

        A part that the transition makes an angle is one at the start too, unless ``exact``.
        """
        domain = {}
        for name, later in self.transition.items():
            laws = ((later, True), (self.initial[name], name in self.conditional))
            found = [
                extent(law, bounds_move=moves) for law, moves in laws if not is_deterministic(law)
            ]
            if found:
                alone = not exact and isinstance(support_of(found[0]), Angle)
                domain[name] = found[0] if alone else union(found[0], found[-1])
        return domain


def size_of(parts: dict[str, Distribution]) -> int:
    """How many numbers one draw of each part holds in all."""
    return sum(math.prod(part.event_shape) for part in parts.values())


class _Trial(Draws):
    """The draws of a model that is being tried out. ``laws`` has each so far."""

    trial = True

    def __init__(self, frame: Frame, probe: Probe, method: str, laws: list[Distribution]) -> None:
        super().__init__(frame)
        self.probe, self.method, self.laws = probe, method, laws

    def draw(self, law: Distribution) -> tuple[Tensor, None]:
        self.laws.append(law)
        source = f"Draw {len(self.laws)} of model.{self.method}"
        with self.probe.aside():
            return sample(fit(law, self.frame, source), self.frame)[0], None

    def afresh(self) -> Draws:
        return self


def discover(model: Model, frame: Frame, covariates: Tree, t: int) -> Layout:
    """Widen the batch of ``frame`` until it holds the model's own, using one particle.

    Args:
        model: A state-space model.
        frame: Has the batch shape of the data.
        covariates: A tree of :class:`Covariate`.
        t: An index at which ``transition`` may be called.
    """
    batch = torch.broadcast_shapes(frame.shape[1:], *(c.batch for c in _found(covariates)))
    return _widen(model, frame._replace(shape=(1, *batch)), covariates, t, {})


def _widen(
    model: Model, frame: Frame, covariates: Tree, t: int, seen: dict[str, ShapeError]
) -> Layout:
    try:
        return _visit(model, frame, covariates, t)
    except ShapeError as misfit:
        # A batch of parameters fits once it is allowed for. A forgotten event keeps growing.
        if misfit.source in seen:
            raise seen[misfit.source] from None
        shape, seen = misfit.shape, {**seen, misfit.source: misfit}
        shape = shape[1:] if len(shape) == len(frame.shape) and shape[0] == 1 else shape
    except (RuntimeError, IndexError, ValueError) as error:
        for earlier in seen.values():
            error.add_note(f"Before that, this was taken for a batch of models: {earlier}")
        raise

    def attempt(batch: tuple[int, ...]) -> Layout:
        try:
            wider = frame._replace(shape=(1, *torch.broadcast_shapes(batch, frame.shape[1:])))
        except RuntimeError:
            raise list(seen.values())[-1] from None
        return _widen(model, wider, covariates, t, seen)

    # A draw need not declare its event, so its last dimensions may be no part of the batch.
    for dims in range(1, len(shape) if list(seen)[-1].startswith("Draw") else 0):
        with contextlib.suppress(RuntimeError, IndexError, ValueError):
            return attempt(shape[:dims])
    return attempt(shape)


def confirm(
    model: Model, layout: Layout, batch: tuple[int, ...], covariates: Tree, t: int
) -> Layout:
    """Check the model on ``batch``, with a number of particles that is no other size in it."""
    parts = (*layout.initial.values(), layout.observation)
    taken = {*batch, *(size for part in parts for size in part.event_shape)}
    distinct = next(size for size in itertools.count(2) if size not in taken)
    frame, probe = layout.frame._replace(shape=(distinct, *batch)), Probe()
    before = foreign_state()
    found = _visit(model, frame, covariates, t, probe)
    shared = any(size % distinct for size in probe.sizes)
    if foreign_state() != before:
        shared = shared or draws_alike(
            lambda size: _visit(model, frame.resized(size), covariates, t), distinct
        )
    if shared:
        warn_of_shared_draw()
    return found


def _found(covariates: Tree) -> list[Covariate]:
    return leaves(covariates)  # type: ignore[return-value]


def _fill_cache(model: Model) -> None:
    """Else ``parametrize.cached()`` would keep the trial's values, which have no gradient."""
    if getattr(parametrize, "_cache_enabled", True) and isinstance(model, torch.nn.Module):
        for module in filter(parametrize.is_parametrized, model.modules()):
            for name, _ in module.get_submodule("parametrizations").named_children():
                getattr(module, name)


def _visit(
    model: Model, frame: Frame, covariates: Tree, t: int, probe: Probe | None = None
) -> Layout:
    _fill_cache(model)
    # These draws leave the random stream alone, so a resumed run repeats an unbroken one.
    probe = probe or Probe(widening=frame.shape[0] == 1)
    with torch.no_grad(), reporting_rounded_products(frame.device), FactorisationsAsNaN(), probe:
        return _call_each(model, frame, covariates, t, probe)


def _call_each(model: Model, frame: Frame, covariates: Tree, t: int, probe: Probe) -> Layout:
    inputs = tree_map(lambda found: found.spread(frame.shape[1:])[0], covariates)
    first = Context(torch.zeros((), dtype=torch.long, device=frame.device), inputs)
    with calling("initial", frame, None, inputs):
        sampled: list[Distribution] = []
        law = model.initial(first._replace(draws=_Trial(frame, probe, "initial", sampled)))
        # A model may hold float64 tensors as plain attributes; they must not be rounded.
        frame = frame._replace(dtype=torch.promote_types(frame.dtype, frame_of(law).dtype))
        initial, state = _walk(law, frame, "model.initial", probe)
    conditional = tuple(
        n for n, part in parts_of(law).items() if not isinstance(part, Distribution)
    )
    with calling("observation", frame, state, inputs):
        law = model.observation(state, first)
        if isinstance(law, (dict, tuple, list)):
            raise TypeError(
                f"model.observation must return one distribution, not a {type(law).__name__}. "
                "Stack the measurements into a vector, with .to_event(1). For components of two "
                "families, use MaskedMixture(mask, first, second).to_event(1), where mask is True "
                "at the components that follow the second."
            )
        observation = fit(resolve(law, {}, frame), frame, "model.observation")
    event = observation.event_shape
    point = interior_point(observation, frame.zeros()).expand(*frame.shape, *event)
    filler = point[(0,) * len(frame.shape)]
    with calling("update", frame, state, inputs):
        updated = model.update(state, filler.expand((*frame.shape[1:], *event)), first)
    if tree_map(Tensor.size, updated) != tree_map(Tensor.size, state):
        raise ValueError(
            f"model.update must keep the state's shapes, {shapes_of(state)}, but gave "
            f"{shapes_of(updated)}. Return every part, each with its particle dimension."
        )
    rows = tree_map(lambda found: found.spread(frame.shape[1:])[:2], covariates)
    second = Context(first.t + t, tree_map(lambda leaf: leaf[-1], rows))
    with calling("transition", frame, state, second.inputs):
        second = second._replace(draws=_Trial(frame, probe, "transition", sampled))
        transition, _ = _walk(model.transition(updated, second), frame, "model.transition", probe)
    if _events(initial) != _events(transition):
        raise ValueError(
            f"model.initial gives event shape {_events(initial)}, but model.transition gives "
            f"{_events(transition)}. They must have the same parts and shapes: is .to_event(1), or "
            "a Delta's event_dim, missing from one?"
        )
    scored = not sampled and all(
        has_density(part) or is_deterministic(part) for part in transition.values()
    )
    traits = conditional, probe.model_drew, scored and _bounds_vary(observation, frame)
    # A base class's own update is the identity, and says so.
    absorbs = not getattr(model.update, "is_identity", False)
    return Layout(frame, initial, transition, observation, filler, *traits, absorbs, tuple(sampled))


def _bounds_vary(law: Distribution, frame: Frame) -> bool:
    """Whether a continuous law's bounds differ from one particle to the next."""
    support, rank = support_of(law), len(frame.shape) + len(law.event_shape)
    ends = [end for end in ends_of(support) if isinstance(end, Tensor) and end.dim() == rank]
    jumps = not support.is_discrete and not isinstance(support, Angle)
    return jumps and any(len(unexpanded(end, 0)) > 1 for end in ends)


def hidden_gradient(model: Model, layout: Layout, inputs: Tree) -> Tensor | None:
    """A zero that warns in ``backward`` if a draw inside the model cuts that gradient off."""
    if not layout.draws_inside or not torch.is_grad_enabled():
        return None
    frame, state, steps = layout.frame.resized(1), None, min([2, *map(len, leaves(inputs))])
    with Probe() as probe:
        # A parameter may reach a draw only through the state that the step before has made.
        for t in (0, 1, 1):
            now = tree_map(lambda leaf, t=t: leaf[min(t, steps - 1)], inputs)
            ctx = Context(
                torch.full((), t, device=frame.device), now, draws=_Trial(frame, probe, "", [])
            )
            law = model.initial(ctx) if state is None else model.transition(state, ctx)
            state = _walk(law, frame, "the model", probe)[1]
            model.observation(state, ctx)
            y = layout.filler.expand((*frame.shape[1:], *layout.filler.shape))
            state = model.update(state, y, ctx)
    return warning_in_backward(probe.hidden)


def _walk(
    law: Law, frame: Frame, method: str, probe: Probe
) -> tuple[dict[str, Distribution], Tree]:
    parts, state = dict[str, Distribution](), dict[str, Tensor]()
    for name, part in parts_of(law).items():
        source = method if name == WHOLE else f"{method}[{name!r}]"
        parts[name] = fit(resolve(part, state, frame), frame, source)
        with probe.aside():
            state[name] = sample(parts[name], frame)[0]
    return parts, whole_of(state)


def _events(parts: dict[str, Distribution]) -> Tree:
    return whole_of({name: tuple(part.event_shape) for name, part in parts.items()})


@contextlib.contextmanager
def calling(method: str, frame: Frame, state: Tree, inputs: Tree) -> Iterator[None]:
    """Add to any error what the model's ``method`` was given."""
    try:
        yield
    except Exception as error:
        given = "" if state is None else f"x of shape {shapes_of(state)}, "
        covariates = "no inputs" if inputs is None else f"ctx.inputs of shape {shapes_of(inputs)}"
        error.add_note(
            f"Raised by model.{method}, with {given}{covariates}, (N, *batch) = {frame.shape} and "
            f"{frame.dtype}."
        )
        if "dtype" in str(error) or "scalar type" in str(error):
            error.add_note("Give the model and the data one dtype: model.double(), or y.float().")
        if isinstance(error, AttributeError) and "has no attribute 'dim'" in str(error):
            error.add_note("Delta takes a tensor, and no plain number: Delta(torch.tensor(0.0)).")
        by_name = "too many indices" in str(error) or "type 'str'" in str(error)
        if by_name and isinstance(inputs, Tensor):
            error.add_note(
                "A table of inputs arrives as one tensor. To read ctx.inputs by the names of its "
                "columns, pass inputs=dict(table)."
            )
        raise
