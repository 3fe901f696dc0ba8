"""Drawing from a proposal, and weighting the draw against the model's own law."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..core.fields import identical
from ..core.tree import Tree, align, select
from ..core.weights import score
from ..laws.densities import log_prob_of_state
from ..laws.drawing import Frame, sample
from ..laws.edges import piles_up
from ..laws.parts import (
    WHOLE,
    Law,
    draw_part,
    fit,
    is_deterministic,
    parts_of,
    plus,
    resolve,
    whole_of,
)
from ..laws.supports import Angle, interior_point, nearest_turn, support_of
from ..laws.typical import centre


class Guided:
    """A draw from a proposal's law, part by part.

    Attributes:
        state: The draw, with the model's deterministic parts filled in.
        log_prior: log f of the parts that the proposal drew, ``(N, *batch)``.
        log_proposal: log r of the same parts.
        log_ratio: log f − log r, with the score terms of draws that have no ``rsample``.
        log_fixed: log r of the proposal's draws that have no ``rsample``, or ``None``.
    """

    def __init__(
        self,
        prior: Law,
        proposed: Law,
        frame: Frame,
        usable: Tensor | None,
        method: str,
        fixed: bool = False,
        given: Tree = None,
    ) -> None:
        """``usable`` ``(*batch)`` is False in the series that must draw from ``prior`` instead.

        ``fixed`` treats every draw of the proposal as if it had no ``rsample``. A ``given``
        state is scored in place of a draw.
        """
        self._fixed = fixed
        self.log_prior: Any = None
        self.log_proposal: Any = None
        self.log_ratio: Any = None
        self.log_fixed: Tensor | None = None
        own, offered = parts_of(prior), parts_of(proposed)
        if not set(offered) <= set(own):
            raise ValueError(
                f"proposal.{method} gave the parts {list(offered)}, but the model's state has "
                f"{list(own)} ('' is a plain tensor). Return some or all of the model's parts; "
                "keep the proposal's own memory with remember()."
            )
        state: dict[str, Tensor] = {}
        for name, part in own.items():
            target = resolve(part, state, frame)
            value = None if given is None else parts_of(given)[name]
            if name not in offered or identical(proposed, prior) or _is_same(offered[name], part):
                state[name], term = draw_part(target, frame) if value is None else (value, None)
                self.log_ratio = plus(self.log_ratio, term)
                continue
            source = f"proposal.{method}" + ("" if name == WHOLE else f"[{name!r}]")
            guide = fit(resolve(offered[name], state, frame), frame, source)
            _check_match(target, guide, source)
            lost, used = None, _where_used(target, guide, frame, usable)
            if value is None:
                value, lost = self._draw(target, guide, frame, used)
            state[name] = self._weigh(value, target, guide, used, given is not None, lost)
        self.state: Tree = whole_of(state)

    def _draw(
        self, target: Distribution, guide: Distribution, frame: Frame, usable: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The value, and where it is an angle that must get no weight."""
        drawn, lost = sample(guide, frame)[0], None
        value = drawn.detach() if self._fixed else drawn
        if _turn_of(target, guide) is not None:
            value = _as_drawn_by(target, guide, value)
            lost = _differ(_as_drawn_by(guide, target, value), drawn, guide)
        if usable is None:
            return value, lost
        value = select(usable, value, sample(target, frame)[0])
        return value, None if lost is None else lost & usable

    def _weigh(
        self,
        value: Tensor,
        target: Distribution,
        guide: Distribution,
        usable: Tensor | None,
        given: bool,
        lost: Tensor | None,
    ) -> Tensor:
        pathwise = given or (guide.has_rsample and not self._fixed)
        log_prior = log_prob_of_state(target, value, carried_by=guide if pathwise else None)
        offered = value if _turn_of(target, guide) is None else _as_drawn_by(guide, target, value)
        log_proposal = log_prob_of_state(guide, offered, carried_by=guide)
        if lost is not None:
            log_prior = log_prior.masked_fill(lost, -math.inf)
        elif offered is not value:
            beyond = _differ(_as_drawn_by(target, guide, offered), value, guide)
            log_proposal = log_proposal.masked_fill(beyond, -math.inf)
        log_ratio = log_prior - (log_proposal if pathwise else log_proposal.detach())
        if usable is not None:
            own = 0.0 if target.has_rsample else score(log_prior)
            log_ratio = torch.where(usable, log_ratio, own)
            log_proposal = torch.where(usable, log_proposal, log_prior.detach())
        self.log_prior = plus(self.log_prior, log_prior)
        self.log_proposal = plus(self.log_proposal, log_proposal)
        self.log_ratio = plus(self.log_ratio, log_ratio)
        if not pathwise:
            self.log_fixed = plus(self.log_fixed, log_proposal)
        if support_of(target) is constraints.real:
            return value
        # A draw outside the model's support has zero weight, but the model must still accept it.
        return torch.where(align(log_prior.isneginf(), value), interior_point(target, value), value)


def _where_used(
    target: Distribution, guide: Distribution, frame: Frame, usable: Tensor | None
) -> Tensor | None:
    """Which particles ``(N, *batch)`` draw from ``guide``; ``None`` for all.

    A law that is made in coordinates does not know its own mass on an inner bound, and says where
    it ``reaches_edges``. There, a ``target`` with such mass is drawn from itself.
    """
    usable = None if usable is None else usable.unsqueeze(0)
    piled = piles_up(target, frame.zeros()) if hasattr(guide, "reaches_edges") else None
    if piled is None:
        return usable
    sound = ~(piled & guide.reaches_edges()).expand(frame.shape)  # type: ignore[attr-defined]
    return sound if usable is None else sound & usable


def _turn_of(*laws: Distribution) -> Angle | None:
    """The support of the first of ``laws`` that is periodic."""
    turns = [support for support in map(support_of, laws) if isinstance(support, Angle)]
    return turns[0] if turns else None


def _as_drawn_by(law: Distribution, other: Distribution, angle: Tensor) -> Tensor:
    """The turn of ``angle`` that ``law`` stands for: its own, or the one nearest its centre.

    A law on the line meets every direction many times, and only one of them may count.
    """
    own = _turn_of(law)
    if own is not None:
        return nearest_turn(angle, own)
    return nearest_turn(angle, support_of(other), centre(law, angle))


def _differ(first: Tensor, second: Tensor, law: Distribution) -> Tensor:
    """Whether two values of one direction are on different turns, ``(N, *batch)``."""
    apart, dims = (first - second).abs() > 1e-2, len(law.event_shape)
    return apart.flatten(-dims).any(-1) if dims else apart


def _is_same(offered: object, own: object) -> bool:
    # The compiler cannot compare two functions. Weighing a part against itself is only slower.
    comparable = isinstance(own, Distribution) or not torch.compiler.is_compiling()
    return comparable and type(offered) is type(own) and offered is own


def _check_match(target: Distribution, guide: Distribution, source: str) -> None:
    if is_deterministic(target) or is_deterministic(guide):
        raise ValueError(
            f"{source} or the model's law for it is a Delta, which has no density. Leave "
            "deterministic parts out of the proposal: the model computes them."
        )
    if guide.event_shape != target.event_shape:
        raise ValueError(
            f"{source} has event shape {tuple(guide.event_shape)}, but the model's state has "
            f"{tuple(target.event_shape)}. Is .to_event(1) missing?"
        )
