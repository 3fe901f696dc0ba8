"""Drawing from a proposal, and weighting the draw against the model's own law."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..core.tree import Tree, align, select
from ..core.weights import score
from ..data.layout import fit
from ..laws.densities import interior_point, log_prob, support_of
from ..laws.parts import (
    WHOLE,
    Frame,
    Law,
    is_deterministic,
    parts_of,
    plus,
    resolve,
    sample,
    whole_of,
)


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
            if name not in offered or proposed is prior or _is_same(offered[name], part):
                state[name] = sample(target, frame) if value is None else value
                if not target.has_rsample and torch.is_grad_enabled():
                    self.log_ratio = plus(self.log_ratio, score(log_prob(target, state[name])))
                continue
            source = f"proposal.{method}" + ("" if name == WHOLE else f"[{name!r}]")
            guide = fit(resolve(offered[name], state, frame), frame, source)
            _check_match(target, guide, source)
            if value is None:
                value = self._draw(target, guide, frame, usable)
            state[name] = self._weigh(value, target, guide, usable, given is not None)
        self.state: Tree = whole_of(state)

    def _draw(
        self, target: Distribution, guide: Distribution, frame: Frame, usable: Tensor | None
    ) -> Tensor:
        value = sample(guide, frame).detach() if self._fixed else sample(guide, frame)
        return (
            value if usable is None else select(usable.unsqueeze(0), value, sample(target, frame))
        )

    def _weigh(
        self,
        value: Tensor,
        target: Distribution,
        guide: Distribution,
        usable: Tensor | None,
        given: bool,
    ) -> Tensor:
        pathwise = given or (guide.has_rsample and not self._fixed)
        log_prior, log_proposal = log_prob(target, value), log_prob(guide, value)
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


def _is_same(offered: Any, own: Any) -> bool:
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
