"""Whether the cloud reached each stage's target, as told by the cloud before and after its moves.

The thresholds were set on targets with known evidence; ``scripts/evidence_table.py`` tries them.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.faults import InferenceWarning, of_series
from ..core.tree import gather, tree_map
from ..core.weights import group_sums, temper
from .annealing import Stage
from .mixing import components
from .scouts import Modes
from .tails import hill_index, pareto_index, upper_tail

FEWEST_CHECKED = 100
"""Fewer particles have no tail to fit."""

_LARGEST_DRIFT = 5.0
# Of the correlation that one round leaves. Less of it harms where the weights of an ordinary step,
# which keeps most of the ESS, have a tail so long that their variance is barely finite.
_SLOW, _SLUGGISH, _ORDINARY_ESS, _VERY_LONG = 0.4, 0.2, 0.85, 0.45
# A fringe is the outermost particles of one component. It is stranded if most of them stay there.
_FRINGE_SHARE, _SMALLEST_FRINGE, _STAYING = 0.02, 10, 0.7
_FAR = 2.8  # In mean absolute deviations. A Gaussian's fringe begins at 2.6.
# A heavy-tailed prior strands particles early on, and a short step asks little of its moves.
_EARLY, _SHORT_STEP_ESS, _FEWEST_STRANDINGS = 0.2, 0.95, 3
# Above this, a cloud that does not mix descends from so few draws that its error runs low.
_LARGEST_UNMIXED_ERROR = 0.3
_FEWEST_FINDERS = 30


class Symptoms(NamedTuple):
    """What one stage shows; each is ``(*batch)`` but ``tails``, which is ``(K, 2, *batch)``.

    Attributes:
        tails: The upper tails of the step's weights, on the cloud before it and on the one after.
        drift: The shift that the moves gave to a bounded function of L, in standard errors.
        overlooked: The variance of log Ẑ that only the moved cloud shows.
        stranded: Whether the moves left the far fringe of some component in place.
        slow: Whether one round of moves left the cloud near where it was.
        sluggish: Whether it left some trace of that, after an ordinary step.
        unmixed: Whether all the rounds left it near where it was.
    """

    tails: Tensor
    drift: Tensor
    overlooked: Tensor
    stranded: Tensor
    slow: Tensor
    sluggish: Tensor
    unmixed: Tensor


def symptoms_of(stage: Stage, names: list[str]) -> Symptoms:
    """With w the step's weight, of mean 1, the identity E_next[w] = E[w²] compares the clouds.

    ``names`` are the parts of the state that moves can change.
    """
    step, log_factor = (stage.next_h - stage.h).detach(), stage.log_factor
    old, new = (
        temper(step, x.particles.log_gain) - log_factor for x in (stage.before, stage.after)
    )
    weights, again = stage.after.log_weights.exp(), stage.after.log_weights + new
    tails = upper_tail(torch.stack([stage.log_weights, again], 1))
    seen, found = (stage.log_weights + old).exp().sum(0), again.exp().sum(0)
    share = weights.square().sum(0)
    noise = (2 * share * (seen - 1).clamp(min=0)).sqrt()
    overlooked = (share * (found - seen - 2 * noise)).clamp(min=0).log1p().nan_to_num(0.0, 100.0)
    drift = torch.zeros_like(share)
    stranded = never = torch.zeros_like(share, dtype=torch.bool)
    if stage.rounds is not None and stage.uncorrected is None:
        old = old.gather(0, stage.ancestors)
        start = gather(components(stage.before.particles, names), stage.ancestors)
        stranded = _is_stranded(start, components(stage.after.particles, names))
        stranded = stranded & (stage.next_h > _EARLY) & (seen * _SHORT_STEP_ESS > 1)
        change = weights * ((new / 2).tanh() - (old / 2).tanh())
        variance = group_sums(stage.ancestors, change).square().sum(0)
        drift = (change.sum(0) / variance.sqrt()).nan_to_num(0.0, 0.0, 0.0)
    inertia = torch.zeros_like(share) if stage.inertia is None else stage.inertia
    sluggish = (inertia > _SLUGGISH) & (seen * _ORDINARY_ESS < 1)
    unmixed = never if stage.unmixed is None else stage.unmixed
    return Symptoms(tails, drift, overlooked, stranded, inertia > _SLOW, sluggish, unmixed)


def _is_stranded(start: Tensor, end: Tensor) -> Tensor:
    """A tail that particles cannot leave is one that they cannot enter, so it may be short of them.

    The arms of a curved ridge are such tails, and a cloud that lacks them shows nothing in L.
    """
    start, end = (torch.cat([x, -x], -1) for x in (start, end))
    size = max(_SMALLEST_FRINGE, int(_FRINGE_SHARE * len(start)))
    values, indices = start.topk(size + 1, 0)
    edge, centre = values[-1], start.mean(0)
    stays = (end.gather(0, indices[:-1]) > edge) & (values[:-1] > edge)
    # A fringe that is pressed against a bound has nothing beyond it to be missed.
    far = edge - centre > _FAR * (start - centre).abs().mean(0)
    return (far & (stays.sum(0) > _STAYING * size)).any(-1)


class Verdict(NamedTuple):
    """Each stage's statistics, and which of four checks it failed; all are ``(M, *batch)``."""

    tail_index: Tensor
    drift: Tensor
    heavy: Tensor
    unexplored: Tensor
    drifting: Tensor
    stuck: Tensor

    @property
    def suspect(self) -> Tensor:
        return self.heavy | self.unexplored | self.drifting | self.stuck


def judge(stages: Symptoms, error: Tensor) -> Verdict:
    """The verdict on the stacked symptoms of a run whose standard error is ``error``."""
    tails = stages.tails.movedim(1, 0)
    index, noise = pareto_index(tails).mean(1), 1 / math.sqrt(len(tails))
    # Particles that stay in the tail gain weight stage after stage, so a milder one then harms.
    # Both limits lie above what a Gaussian L gives under the default schedule.
    # Hill's estimate takes a tail for granted, so it counts only where the shape shows one.
    hill = hill_index(tails[:, :, 1]) * (index > 0.1)
    long = (hill > 0.2 + noise / 2) | (index > 0.1 + 2 * noise)
    lingering = (stages.slow & long) | (stages.sluggish & (hill > _VERY_LONG))
    stranded = stages.slow & stages.stranded
    return Verdict(
        index,
        stages.drift,
        heavy=index > 0.5 + 2.2 * noise,
        unexplored=lingering | (stranded & (stranded.sum(0) >= _FEWEST_STRANDINGS)),
        drifting=stages.drift.abs() > _LARGEST_DRIFT,
        stuck=stages.unmixed & (error > _LARGEST_UNMIXED_ERROR),
    )


def warn_if_suspect(verdict: Verdict, h: Tensor, log_evidence: Tensor) -> None:
    """Warn of the first suspect problem, at its worst stage. ``h`` ``(M, *batch)`` ends each."""
    suspect = verdict.suspect & log_evidence.isfinite()  # An extinction has its own warning.
    problems = suspect.any(0).nonzero().tolist()
    if not problems:
        return
    own = Verdict(*(values[(slice(None), *problems[0])] for values in verdict))
    base = (
        "Start from a base that is wider, has heavier tails or is nearer the target, such as a "
        "flow trained by ScheduleModule(learn_base=True), or reparameterise the target"
    )
    moves = "Raise max_rounds= or num_particles, or use a better move"
    if own.heavy.any():
        stage = int(own.tail_index.masked_fill(~own.heavy, -math.inf).argmax())
        cause = f"its weights have a tail index of {own.tail_index[stage]:.2f}, where 0.5 is safe"
        mend = f"{base}. If the schedule is fixed, shorten this step"
    elif own.drifting.any():
        stage = int(own.drift.abs().argmax())
        cause = f"the moves shifted L by {own.drift[stage]:.1f} standard errors"
        mend = f"Take shorter steps in h. {moves}"
    elif own.stuck.any():
        stage = int(own.stuck.long().argmax())
        cause = "the moves ended before it had forgotten where it was, and few families are left"
        mend = moves
    else:
        stage = int(own.tail_index.masked_fill(~own.unexplored, -math.inf).argmax())
        cause = "it has a long tail, which the moves are slow to explore"
        mend = f"{base}. More particles help too"
    others = f" So may that of {len(problems) - 1} more series." if len(problems) > 1 else ""
    warnings.warn(
        f"The cloud may not have reached the target of stage {stage}{of_series(problems[0])} "
        f"(h = {h[(stage, *problems[0])]:.3g}): {cause}. The log-evidence may be too low by more "
        f"than its standard error says.{others} {mend}. "
        "result.suspect marks the stages.",
        InferenceWarning,
        stacklevel=2,
    )


class Findings(NamedTuple):
    """The target's K modes, and how the cloud fared in each, ``(K, *batch)``.

    Attributes:
        modes: What the search found.
        shortfalls: About how much each that the cloud lacks would add to log Ẑ, or 0.
        regained: Whether a first run had lacked it.
    """

    modes: Modes
    shortfalls: Tensor
    regained: Tensor


def warn_of_modes(findings: Findings, error: Tensor) -> Tensor:
    """Warn of the first problem that may lack a mode, and tell which ``(*batch)`` do."""
    modes, shortfalls, regained = findings
    total = shortfalls.expm1().sum(0).log1p().clamp(max=shortfalls.sum(0))
    # Where one mode was all but overlooked, another may well have been.
    rare = regained & (modes.finders < _FEWEST_FINDERS)
    lost = total > error
    doubted = lost | rare.any(0)
    if not doubted.any():
        return doubted
    first = tuple((lost if lost.any() else doubted).nonzero()[0].tolist())
    index = (shortfalls if lost.any() else rare.long()).argmax(0)[first]

    def shown(leaf: Tensor) -> str:
        values = leaf[(index, *first)].flatten().tolist()
        return f"[{', '.join(f'{x:.3g}' for x in values[:6])}{', ...' * (len(values) > 6)}]"

    place = str(tree_map(shown, modes.summits.state)).replace("'", "")
    if lost.any():
        cause = (
            f"it has too few particles in a mode near {place}. The log-evidence is too low by "
            f"about {total[first]:.2g}, or more."
        )
    else:
        cause = (
            f"it had lost a mode near {place}. The result now includes that mode, but it was so "
            "hard to find that there may be others, and the log-evidence would then be too low."
        )
    others = int(doubted.sum()) - 1
    more = f" So may that of {others} more series." if others else ""
    warnings.warn(
        f"The cloud may not have reached the target of the last stage{of_series(list(first))}: "
        f"{cause}{more} Tempering starves a mode that is narrower than the others. Start from a "
        "mixture with a component at each mode, or use many more particles.",
        InferenceWarning,
        stacklevel=2,
    )
    return doubted
