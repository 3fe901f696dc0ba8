"""The base class of state-space models, and simulation from one."""

import math
from collections.abc import Sequence

import torch
from pyro.nn import PyroSample
from torch import Tensor
from torch.distributions import Distribution

from ..core import arguments, faults
from ..core.devices import Anchored, placement
from ..core.memory import require_memory
from ..core.tree import Tree, align, leaves, tree_map
from ..data.context import Context, Model
from ..data.layout import Layout, confirm, discover
from ..data.panel import read_inputs
from ..data.series import probe
from ..data.tables import Covariate, Data, as_covariates
from ..engines.loop import collect
from ..laws.drawing import Frame
from ..laws.draws import Draws
from ..laws.parts import Law, draw, plus
from ..laws.switches import unvalidated


class StateSpaceModel(Anchored):
    """A hidden Markov process x₀, x₁, … in which each x_t gives one observation y_t.

    Subclasses write three methods that return torch or Pyro distributions. They see the state as
    ``(N, *batch, *event)``, and a :class:`Context`. For a dict state, ``initial`` and
    ``transition`` return a dict whose values are distributions, ``Delta`` for deterministic
    memory, or functions from the parts before them to either.

    Example:
        >>> class RandomWalk(hsmc.StateSpaceModel):
        ...     def initial(self, ctx):
        ...         return dist.Normal(0.0, 1.0)
        ...     def transition(self, x, ctx):
        ...         return dist.Normal(x, 0.1)
        ...     def observation(self, x, ctx):
        ...         return dist.Normal(x, 0.5)
        >>> states, y = RandomWalk().simulate(50, batch_shape=(8,))
    """

    method_names = ("initial", "transition")  # What an error calls them.

    def initial(self, ctx: Context) -> Law:
        """The law of x₀, the state that y₀ observes."""
        raise NotImplementedError(f"{type(self).__name__} must define initial(self, ctx).")

    def transition(self, x: Tree, ctx: Context) -> Law:
        """The law of x_t, given x_{t−1} = ``x``."""
        raise NotImplementedError(f"{type(self).__name__} must define transition(self, x, ctx).")

    def observation(self, x: Tree, ctx: Context) -> Distribution:
        """The distribution of y_t, given x_t = ``x``."""
        raise NotImplementedError(f"{type(self).__name__} must define observation(self, x, ctx).")

    def update(self, x: Tree, y: Tensor, ctx: Context) -> Tree:
        """Optional: ``x`` with its deterministic memory revised by y_t, as in a Kalman update.

        ``y`` broadcasts with ``(N, *batch, *event)``. See ``ctx.observed`` for missing values.
        """
        return x

    update.is_identity = True  # type: ignore[attr-defined]

    def simulate(
        self, steps: int, batch_shape: Sequence[int] = (), inputs: Data = None
    ) -> tuple[Tree, Tensor]:
        """Draw states and observations, each ``(*batch, steps, *event)``, without gradients.

        ``batch`` is the broadcast of ``batch_shape`` with the model's and the covariates' own.
        """
        steps = arguments.count("steps", steps)
        batch = (batch_shape,) if isinstance(batch_shape, int) else tuple(batch_shape)
        device, dtype = placement(self)
        what = f"Simulating steps={steps} for batch_shape={batch}"
        require_memory(what, 2 * steps * math.prod(batch), device, dtype)
        inputs = as_covariates(read_inputs(inputs), device, dtype)
        found = tree_map(lambda leaf: Covariate(leaf, batch, steps), inputs)

        def visit(model: Model, covariates: Tree, t: int) -> Layout:
            layout = discover(model, Frame((1, *batch), device, dtype), covariates, t)
            return confirm(model, layout, layout.batch, covariates, t)

        with unvalidated(), torch.no_grad():
            layout = probe(visit, self, found, steps > 1, min(1, steps - 1))
            frame = layout.frame.resized(1)
            each = layout.state_size + layout.observation.event_shape.numel()
            require_memory(what, steps * math.prod(layout.batch) * each, device, dtype)
            inputs = tree_map(lambda covariate: covariate.spread(frame.shape[1:]), found)
            states, observations = roll_out(self, frame, None, range(steps), inputs, True)
        faults.report_rounding(faults.largest(layout.counts(states), 0))
        return tree_map(lambda leaf: leaf[0], states), observations[0]


def require_model(model: object) -> StateSpaceModel:
    """``model``, if it is a state-space model."""
    if not isinstance(model, StateSpaceModel):
        raise TypeError(
            f"model must be an instance of a StateSpaceModel subclass, not {model!r}. For a "
            "SimulatorModel, pass model.at_times(times). For a "
            "DiffusionModel, pass model.at_level(level) or use MultilevelFilter."
        )
    for module in model.modules():
        described = (v for kind in type(module).__mro__ for v in vars(kind).values())
        if getattr(module, "_pyro_samples", None) or any(
            isinstance(v, PyroSample) for v in described
        ):
            raise ValueError(
                "A PyroSample attribute would be drawn afresh at every time step. Draw it with "
                "pyro.sample before filtering, and pass the value to the model."
            )
    return model


def roll_out(
    model: StateSpaceModel, frame: Frame, state: Tree, times: range, inputs: Tree, validate: bool
) -> tuple[Tree, Tensor]:
    """Continue ``state`` over ``times``: states and observations ``(N, *batch, T, *event)``.

    ``state`` is ``None`` to start afresh, and ``inputs`` has time first.
    """

    def advance(previous: Tree, row: Tree) -> tuple[Tree, Tree]:
        ctx = Context(row["t"], row["inputs"])
        own = ctx._replace(draws=(draws := Draws(frame)))
        x, moving = draw(
            model.initial(own) if previous is None else model.transition(previous, own), frame
        )
        moving = plus(moving, draws.term)
        y, observing = draw(model.observation(x, ctx), frame)
        seen = [_where_nan(x, moving, frame), _where_nan(y, observing, frame)]
        x = model.update(x, y.to(frame.dtype), ctx)
        return x, {"x": x, "y": y, "worst": torch.stack(seen)}

    rows = {"t": torch.arange(times.start, times.stop, device=frame.device), "inputs": inputs}
    paths = collect(advance, state, rows)
    if validate and frame.device.type != "meta":
        moving, observing = paths["worst"].unbind(1)
        first = align(rows["t"] == 0, moving)
        worst = {
            f"the state drawn from model.{model.method_names[0]}": moving.masked_fill(~first, 0.0),
            f"the state drawn from model.{model.method_names[1]}": moving,
            "the draw from model.observation": observing,
        }
        faults.report(worst, torch.zeros_like(moving), times.start)
    x, y = (tree_map(lambda leaf: leaf.movedim(0, len(frame.shape)), paths[k]) for k in "xy")
    return x, y


def _where_nan(drawn: Tree, term: Tensor | None, frame: Frame) -> Tensor:
    """NaN in each series ``(*batch)`` whose law was invalid. A heavy tail may overflow."""
    found = (leaf.isnan().reshape(*frame.shape, -1).any(-1) for leaf in leaves({0: drawn, 1: term}))
    return frame.zeros()[0].masked_fill(torch.stack(list(found)).any((0, 1)), math.nan)
