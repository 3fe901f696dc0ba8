"""What both samplers work on: a prior, and a batch of filters that estimate the likelihood."""

import contextlib
import copy
import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from ..core.devices import Anchored, anchor_of, widest
from ..core.faults import InferenceWarning, NumericalError
from ..core.memory import require_memory
from ..core.population import Population, own_indices
from ..core.tree import Tree, align, gather, leaves, select, tree_map
from ..data.series import Series
from ..data.tables import Data
from ..filters.base import Filter
from ..filters.recording import Outputs
from ..filters.state import FilterState
from ..laws.parts import Law, whole_of
from ..laws.placement import tensors_of
from ..laws.typical import centre
from ..multilevel import MultilevelFilter
from .prior import Prior, require_prior
from .rebuilding import Rebuilt

REFUSALS = (ValueError, RuntimeError, ArithmeticError, AssertionError)
"""What a model, a factorisation or one of torch's samplers may raise at an extreme θ."""

_TRIES, _VAIN_TRIES = 64, 2
_SURVEY, _LEAST_HELD = 256, 0.04
_UNSTARTED = FilterState()


class ParameterSampler(Anchored):
    """Holds ``build`` and the prior. θ follows the module's, the prior's and the data's device."""

    def __init__(self, build: Callable[[Tree], Filter], prior: Law) -> None:
        super().__init__()
        if isinstance(build, Filter) or not callable(build):
            raise TypeError(
                f"build must be a function from parameters to a filter, not a "
                f"{type(build).__name__}: lambda theta: ParticleFilter(Model(theta), 100)."
            )
        self.build, self._prior = build, require_prior(prior)

    def _place_prior(self, y: Data, what: str, count: int) -> Prior:
        """The prior for ``y``, if there is room for the ``count`` points that ``what`` asks for."""
        data = [y] if isinstance(y, Tensor) else []
        held = map(tensors_of, self._prior.values())
        device, dtype = widest(itertools.chain([anchor_of(self)], data, *held))
        prior = Prior(self._prior, device, dtype)
        require_memory(what, count * (prior.coordinates.size + 1), device, dtype)
        return prior


class Members(NamedTuple):
    """All of an :class:`Ensemble` that depends on θ, with M first. The rest of it is data."""

    points: Tensor
    log_prior: Tensor
    log_evidence: Tensor | None
    log_factor: Tensor | None
    cloud: Population | None


class Ensemble(NamedTuple):
    """M values of θ, each with the state of its filters.

    Attributes:
        points: ``(M, D)``, unconstrained.
        log_prior: Their log-density ``(M,)``.
        state: Of a filter with batch shape ``(M, *batch)``.
        log_factor: The last observation's term of the log-likelihood, ``(M,)``.
    """

    points: Tensor
    log_prior: Tensor
    state: FilterState
    log_factor: Tensor | None = None

    @property
    def log_likelihood(self) -> Tensor:
        """The estimate of log p(y so far | θ), ``(M,)``. Series multiply."""
        assert self.state.total is not None
        return self.state.total.reshape(len(self.points), -1).sum(-1)

    @property
    def broken(self) -> Tensor:
        """Where the likelihood is NaN or +inf, or a state is not finite, ``(M,)``."""
        found = ~(self.log_likelihood < math.inf)
        for leaf in leaves(self.state.particles):
            if leaf.is_floating_point():
                found = found | ~leaf.sum(0).reshape(len(found), -1).isfinite().all(-1)
        return found

    def is_sound(self) -> bool:
        """A quick sign that no member is :attr:`broken`, or without probability."""
        found = (self.log_prior, self.state.total, *leaves(self.state.particles))
        return math.isfinite(sum(x.sum().item() for x in found if x is not None))

    def without_likelihood(self, condition: Tensor) -> "Ensemble":
        """These members, with zero likelihood from now on where ``condition`` ``(M,)``."""
        total = self.state.total
        assert total is not None
        total = total.masked_fill(align(condition, total), -math.inf)
        return self._replace(state=dataclasses.replace(self.state, total=total))

    def take(self, indices: Tensor) -> "Ensemble":
        """Copies of the members at ``indices`` ``(M,)``."""
        return self.with_members(gather(self.members(), indices))

    def members(self, *, cloud: bool = True) -> Members:
        """The tree that can be resampled, with or without the filters' particles."""
        kept = tree_map(lambda leaf: leaf.transpose(0, 1), self.state.population if cloud else None)
        return Members(self.points, self.log_prior, self.state.total, self.log_factor, kept)

    def with_members(self, members: Members) -> "Ensemble":
        """The inverse of :meth:`members`."""
        cloud = tree_map(lambda leaf: leaf.transpose(0, 1), members.cloud)
        state = dataclasses.replace(
            self.state, population=cloud, total=members.log_evidence, layout=None
        )
        return Ensemble(members.points, members.log_prior, state, members.log_factor)


class Posterior:
    """The posterior of θ given series that share it.

    A θ overflows if floats cannot hold it, if the model refuses it, or if its filter meets NaN or
    infinity. It then has zero likelihood, and a sound member's point and cloud stand in for its.

    Attributes:
        batch: The batch shape of the data.
        steps: Their length T.
        sound: A point ``(D,)`` that the model takes.
        validate: Whether the filter, and so the sampler, may read values to check them.
        num_overflows: How many values of θ have overflowed.
    """

    def __init__(
        self, build: Callable[[Tree], Filter], prior: Prior, data: tuple[Data, ...], start: Tensor
    ) -> None:
        """``data`` is ``(y, inputs, lengths)``, and ``start`` the first points ``(M, D)``."""
        self.build, self.prior, self.data = build, prior, data
        self.num_overflows = torch.zeros((), dtype=torch.long, device=start.device)
        self._tried, self._refusal = 0, ""
        self._rebuilt: dict[int, Rebuilt | None] = {}  # By the number of members.
        self._built: tuple[Tensor, Filter, Series] | None = None
        # One value of θ, with no batch of its own, shows which dimensions of y are its batch.
        self.sound, probe, series = self._probe(start)
        layout = series.layout
        self.batch, self.steps = layout.batch, len(series.rows.t)
        self.validate, self.compiler = probe.validate, probe.compiler
        require_memory(
            f"Running {len(start)} filters with num_particles={probe.num_particles}",
            len(start) * math.prod(layout.frame.shape) * (layout.state_size + 1),
            layout.frame.device,
            layout.frame.dtype,
        )
        # theta[i] for theta[..., i] would pass unseen if M were the size of an event.
        taken = {*self.batch, *(size for part in prior.parts.values() for size in part.event_shape)}
        if len(start) in taken:
            self._filter(self.sound.expand(max(taken) + 1, -1))

    def begin(self, points: Tensor) -> Ensemble:
        """Draws of the prior, with filters that have seen nothing."""
        log_prior = self.prior.log_prob(points)
        held = log_prior > -math.inf
        self.num_overflows = self.num_overflows + (~held).sum()
        return Ensemble(select(held, points, self.sound.expand_as(points)), log_prior, _UNSTARTED)

    def advance(self, members: Ensemble, stop: int, spare: Ensemble | None = None) -> Ensemble:
        """``members``, once their filters have seen the first ``stop`` steps.

        If no member outlives that, the model is at fault, and its error is raised. That is not so
        if there are ``spare`` members, at ``stop``, that show it to work.
        """
        fresh = not members.state.t
        self._tried += len(members.points) * fresh
        after = self._run_again(members, stop)
        if after is not None and self.validate and after.is_sound():
            return after
        dead = (members.log_prior if fresh else members.log_likelihood).isneginf()
        built, refused = members, torch.zeros_like(dead)
        try:
            if after is None:
                # Building is far cheaper than running, and is where most refusals come from.
                built, refused = self._sift(members, lambda some: self._filter(some.points))
                after, failed = self._sift(built, lambda some: self._run(some, stop), keep=True)
                refused = refused | failed
        except REFUSALS as error:
            if spare is None:
                raise
            self._run(spare._replace(state=_UNSTARTED), 1)  # Is it the values that were refused?
            self._refusal = self._refusal or str(error)
            self.num_overflows = self.num_overflows + (~dead).sum()
            return spare.without_likelihood(torch.ones_like(dead))
        broken = after.broken
        overflowed = (refused | broken) & ~dead
        self.num_overflows = self.num_overflows + overflowed.sum()
        if self.validate and (broken | overflowed).any():
            if spare is None and overflowed.any():
                self._require_working(built, stop, overflowed, dead)
            after = spare if broken.all() and spare else after.take(_stand_ins(broken))
        return after.without_likelihood(overflowed | dead)

    def evaluate(self, points: Tensor, spare: Ensemble) -> Ensemble:
        """``points``, with new filters that have seen as much as those of ``spare``."""
        log_prior = self.prior.log_prob(points)
        # The model is never built from a value that the prior rules out.
        points = select(log_prior > -math.inf, points, spare.points)
        return self.advance(Ensemble(points, log_prior, _UNSTARTED), spare.state.t, spare)

    def report(self) -> None:
        """Warn, once the sampler has finished, if any value of θ overflowed."""
        if self.validate and self.num_overflows:
            said = f" The first refusal was: {self._refusal[:200]}" if self._refusal else ""
            warnings.warn(
                f"{self.num_overflows} of the {self._tried} values of the parameters that were "
                "tried made the model overflow, give NaN or refuse them, and were given zero "
                "likelihood. That is harmless if they lie far from the posterior. Otherwise narrow "
                f"the prior, or call .double() on the sampler.{said}",
                InferenceWarning,
                stacklevel=3,
            )

    def _probe(self, start: Tensor) -> tuple[Tensor, Filter, Series]:
        """The first point from which a filter can be built, with that filter and its data."""

        def candidates() -> Iterator[Tensor]:
            yield from start[:1] if start.is_meta else self._held(start)[:_TRIES]
            yield from self._held(self.prior.sample(_TRIES))

        if not start.is_meta and not self.prior.is_inside(start).all():
            draws = self.prior.sample(_SURVEY)
            if self.prior.is_inside(draws).sum() < _LEAST_HELD * _SURVEY:
                raise ValueError(
                    "Nearly all draws of the prior lie on the edge of its support, or beyond the "
                    f"range of {start.dtype}. Use a less vague prior, or call .double() on the "
                    "sampler."
                )
        errors: list[Exception] = []
        for point in candidates():
            try:
                return point, *self._prepare(self.prior.values(point))
            except REFUSALS as error:
                errors = errors or [error]
        raise errors[0] if errors else ValueError("Use a less vague prior, or float64.")

    def _held(self, points: Tensor) -> Tensor:
        return points[self.prior.log_prob(points) > -math.inf]

    def _filter(self, points: Tensor) -> tuple[Filter, Series]:
        """The filter of ``points``, with its data. It reports no faults: they are single θ's."""
        if self._built is not None and self._built[0] is points:
            return self._built[1:]
        count, lead = len(points), (len(points), *(1,) * len(self.batch))
        pf, series = self._prepare(self._values(points))
        pf = copy.copy(pf)
        # Shared, so that a model which fails to compile is tried once, not once a move.
        pf.compiler, pf.validate = self.compiler, False
        if count == 1 and series.layout.batch == self.batch:
            # A batch of one looks like none to the model.
            series = series.repeated(1)
        if series.layout.batch != (count, *self.batch):
            raise ValueError(
                f"Given parameters with leading shape {lead}, build made a filter of batch shape "
                f"{series.layout.batch}, not {(count, *self.batch)}. The model must use the "
                "parameters, and keep their leading dimensions as its batch: index them as "
                "theta[..., i]."
            )
        self._built = points, pf, series
        return pf, series

    def _run(self, members: Ensemble, stop: int, *, validate: bool = False) -> Ensemble:
        pf, series = self._filter(members.points)
        if validate:
            pf = copy.copy(pf)
            pf.validate = True
        result = pf.run(series.window(members.state.t, stop), members.state, Outputs(moments=False))
        count = len(members.points)
        if result.engine.name == "native" and count not in self._rebuilt and Rebuilt.suits(pf):
            self._rebuilt[count] = Rebuilt(pf, series, lambda at: self.build(self._values(at)))
        return _continued(members, result.state, result.log_factors[..., -1])

    def _run_again(self, members: Ensemble, stop: int) -> Ensemble | None:
        """The same as ``_run``, if the native code of an earlier run can take these values too."""
        count = len(members.points)
        if (rebuilt := self._rebuilt.get(count)) is None:
            return None
        with contextlib.suppress(*REFUSALS):
            found = rebuilt.continued(members.points, members.state, stop)
            rebuilt.served += 1
            return _continued(members, *found)
        rebuilt.served -= 1
        if rebuilt.served < -_VAIN_TRIES:
            self._rebuilt[count] = None
        return None

    def _values(self, points: Tensor) -> Tree:
        return self.prior.values(points.reshape(len(points), *(1,) * len(self.batch), -1))

    def _sift(
        self, members: Ensemble, attempt: Callable[[Ensemble], Tree], *, keep: bool = False
    ) -> tuple[Ensemble, Tensor]:
        """Put a stand-in for each member for which ``attempt`` raises, and say which they are.

        With ``keep``, give what the attempt made of the members. One bad value fails a whole
        batch, so the bad ones are found by halving. Every trial keeps the batch's shape.
        """
        own = own_indices(members.log_prior)
        refused = torch.zeros_like(own, dtype=torch.bool)

        def passes(indices: Tensor) -> bool:
            try:
                attempt(members.take(indices))
            except REFUSALS:
                return False
            return True

        def search(low: int, high: int, good: int) -> list[int]:
            if passes(torch.where((low <= own) & (own < high), own, good)):
                return []
            middle = (low + high) // 2
            return (
                [low] if low == middle else search(low, middle, good) + search(middle, high, good)
            )

        while True:
            try:
                made = attempt(members)
                return made if keep else members, refused
            except REFUSALS as error:
                trials = range(0 if own.is_meta else min(len(own), _TRIES))
                good = next((i for i in trials if passes(torch.full_like(own, i))), None)
                bad = [] if good is None else search(0, len(own), good)
                if refused[bad].all():
                    raise
                refused[bad], self._refusal = True, self._refusal or str(error)
                members = members.take(_stand_ins(refused))

    def _require_working(
        self, members: Ensemble, stop: int, overflowed: Tensor, dead: Tensor
    ) -> None:
        """Raise the model's own error if it is at fault, and not some extreme values of θ."""
        if (overflowed | dead).all():
            self._raise_fault(members, stop)
        if members.state.t or 4 * overflowed.sum() <= len(overflowed):
            return
        # Nothing can have overflowed by the first step from numbers no larger than 1.
        like = members.points.new_zeros(())
        middle = {n: centre(p, like).expand(p.event_shape) for n, p in self.prior.parts.items()}
        points = self._held(self.prior.locate(whole_of(middle), len(overflowed)))
        if len(points) and all((value.abs() <= 1).all() for value in middle.values()):
            typical = Ensemble(points, members.log_prior, _UNSTARTED)
            if not self._run(typical, 1).log_likelihood.isfinite().any():
                self._raise_fault(members, stop)

    def _raise_fault(self, members: Ensemble, stop: int) -> NoReturn:
        """Run again with the filter's checks, which name the method and the step."""
        try:
            self._run(members, stop, validate=True)
            raise NumericalError(f"By step {stop - 1}, the filters had met NaN or infinity.")
        except NumericalError as error:
            theta = self.prior.values(members.points)
            error.add_note(f"The series' first index counts these parameters: {theta}")
            raise

    def _prepare(self, theta: Tree) -> tuple[Filter, Series]:
        pf = self.build(theta)
        if not isinstance(pf, Filter) or isinstance(pf, MultilevelFilter):
            raise TypeError(
                f"build must return a filter whose evidence is unbiased, such as "
                f"ParticleFilter(model, 100), not a {type(pf).__name__}."
            )
        y, inputs, lengths = self.data
        return pf, pf.prepare(y, inputs, lengths)


def _continued(members: Ensemble, state: FilterState, last_factors: Tensor) -> Ensemble:
    last = last_factors.reshape(len(members.points), -1).sum(-1)
    return members._replace(state=state, log_factor=last)


def _stand_ins(unsound: Tensor) -> Tensor:
    """Each member's own index, or where it is ``unsound`` that of each sound member in turn."""
    own, sound = own_indices(unsound), (~unsound).sum().clamp(min=1)
    return torch.where(unsound, unsound.int().argsort(stable=True)[own % sound], own)
