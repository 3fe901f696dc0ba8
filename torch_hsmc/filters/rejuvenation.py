"""What a particle filter does to its particles just after it has resampled them."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..core.population import Population
from ..core.tree import Tree, select, tree_map
from ..core.weights import normalise, score
from ..data.probing import Probe
from ..data.series import Series
from ..laws.parts import complete, draw, plus
from ..models.base import StateSpaceModel
from ..models.step import Step
from ..moves.auto import as_move
from ..moves.base import Move
from ..moves.chains import Chains, Tuning
from ..moves.perturbations import Perturbation
from ..moves.target import Point, Target
from .lookahead import LogTilt
from .results import recalled
from .state import FilterState


def as_rejuvenation(move: object) -> Move | Perturbation | None:
    """The module that a particle filter's ``move=`` stands for."""
    return move if move is None or isinstance(move, Perturbation) else as_move(move)


def bind_move(
    move: Move | Perturbation, model: StateSpaceModel, series: Series, state: FilterState
) -> Series:
    """Find, before the loop, what ``move`` works on."""
    layout = series.layout
    if isinstance(move, Move):
        rows = recalled(series.rows)
        first = tree_map(lambda leaf: leaf[0], rows) if state.earlier is None else state.earlier
        earlier = tree_map(lambda one, rest: torch.cat([one[None], rest[:-1]]), first, rows)
        series = Series(layout, series.rows._replace(earlier=earlier))
    if layout.moving is not None:
        return series
    if isinstance(move, Perturbation):
        moving: object = move.coordinates(layout.domain(), layout.memory)
    else:
        domain = {
            n: part for n, part in layout.domain(exact=True).items() if n not in layout.memory
        }
        if not domain:
            raise ValueError("An MCMC move needs a transition density. Use moves.Regularised().")
        move.check(domain)
        few = layout._replace(frame=layout.frame.resized(2))
        step, later = (
            Step(model, few, tree_map(lambda x, t=t: x[t], series.rows)) for t in (0, -1)
        )
        with torch.no_grad(), Probe():
            start = draw(step.prior(None), few.frame)[0]
            differentiable = Target(_density(step, later, start), domain).has_gradient(start)
        moving = domain, differentiable
    return series._replace(layout=layout._replace(moving=moving))


def rejuvenate(
    move: Move | Perturbation,
    parents: Population,
    due: Tensor | None,
    step: Step,
    log_tilt: LogTilt | None,
) -> Population:
    """Apply ``move`` to the resampled ``parents``, in the series where ``due``.

    ``log_tilt`` is the look-ahead by which they were chosen, if any.
    """
    if isinstance(move, Perturbation):
        log_weights = normalise(parents.log_weights)[0]
        state = move(step.layout.moving, parents.particles["state"], log_weights)
        moved = parents.move({**parents.particles, "state": state})
    else:
        moved = _resample_move(move, parents, step, log_tilt)
    return moved if due is None else moved.where(due, parents)


def _density(step: Step, later: Step, grandparents: Tree) -> Callable[[Tree], Point]:
    """f(x | its parent)·g(y | x) at the time of ``step``, which may be the first."""
    first = (step.ctx.t == 0).expand(step.frame.shape)
    # At the first step the transition is masked, but must still get a context that suits it.
    own, safe = ({"t": each.ctx.t, "inputs": each.ctx.inputs} for each in (step, later))
    ctx = step.ctx._replace(**select(step.ctx.t == 0, safe, own))
    laws = step.prior(None), step.model.transition(grandparents, ctx)

    def evaluate(state: Tree) -> Point:
        # The time is a tensor, so both laws are scored and one is picked.
        (early, log_early), (late, log_late) = (complete(law, state, step.frame) for law in laws)
        state = select(first, early, late)
        log_gain = step.log_likelihood(state).expand(step.frame.shape)
        return Point(state, torch.where(first, log_early, log_late), log_gain)

    return evaluate


def _resample_move(
    move: Move, parents: Population, step: Step, log_tilt: LogTilt | None
) -> Population:
    """MCMC on the last state, given the one before it (Gilks and Berzuini, 2001).

    Parents that a look-ahead η chose are draws of π·η with weights 1 / η. The move keeps π·η, and
    the weights follow it; keeping π would be valid too, but would undo the look-ahead.
    """
    particles, log_weights = parents
    earlier = Step(step.model, step.layout, step.row.earlier)
    density = _density(earlier, step, particles["parent"])

    def tilted(point: Point) -> Point:
        if log_tilt is None:
            return point
        log_eta = log_tilt(earlier.absorb(point.state))
        finite = log_eta.masked_fill(log_eta.isneginf(), 0.0)
        return Point(point.state, point.log_base, point.log_gain + log_eta, finite)

    start = density(particles["state"])
    with torch.no_grad():
        target, first = Target(lambda x: tilted(density(x)), *step.layout.moving), tilted(start)
        cloud = Population(first, normalise(plus(log_weights, first.auxiliary))[0])
        chains = Chains(target, torch.ones_like(log_weights[0]), cloud, Tuning.fresh(log_weights))
        move(chains)
    end = chains.point
    if log_tilt is not None:
        log_weights = log_weights + (first.auxiliary - end.auxiliary)
    if torch.is_grad_enabled():
        # Each draw is a constant, and its weight holds the gradient of its density.
        end = density(end.state)
        gained, lost = (score(point.log_base + point.log_gain) for point in (end, start))
        log_weights = log_weights + gained - lost
    state = earlier.absorb(end.state)
    return Population({**particles, "state": state}, plus(log_weights, chains.log_correction))
