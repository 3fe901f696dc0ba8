"""An amortised proposal for any model with a continuous state."""

import functools
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..core import arguments
from ..core.devices import anchor_of
from ..core.tree import Tree, leaves
from ..data.context import Context
from ..data.layout import Layout
from ..laws.coordinates import Coordinates
from ..laws.drawing import Frame
from ..laws.parts import Law, parts_of, resolve, whole_of
from ..models import recurrence
from ..models.base import StateSpaceModel
from . import features
from .base import ModelProposal, set_up_early
from .warped import Chart, Warped, chart

_LOG_SCALE_LIMIT = 8.0

# Adam moves each weight by about the learning rate a step. With this gain on the few weights of
# the linear part, they cover the distance of order 1 that they must within hundreds of steps.
_LINEAR_GAIN = 4.0

# In mean absolute deviations. A Gaussian surprise is beyond it once in 6 × 10⁹ steps.
_LINEAR_RANGE = 8.0


class Neural(ModelProposal):
    """The model's own law, shifted, scaled and mixed by a network that has seen ``y``.

    The network works in unconstrained space and in units of that law's spread, so the proposal
    keeps the state's support and tails, and does not care about the scale of the data. It starts
    as the bootstrap proposal exactly. Discrete parts, and others with no ``rsample``, are left to
    the model. The network is sized on construction; if the model needs covariates, on first use.

    Args:
        model: The model. It is consulted, but its parameters are not the proposal's.
        hidden: The width of the network.
        recurrent: Give each particle a GRU's summary of its own past.
        future: Give each step a GRU's summary of the later observations. Such a proposal cannot
            be stepped online.
    """

    handles_missing = True

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        hidden: int = 64,
        recurrent: bool = False,
        future: bool = False,
    ) -> None:
        super().__init__(model)
        hidden = arguments.count("hidden", hidden)
        self.units: Any = nn.ModuleDict(
            {name: features.Units() for name in features.Evidence._fields}
        )
        self.body: Any = nn.Sequential(
            nn.LazyLinear(hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU()
        )
        self.head = nn.LazyLinear(0)
        self.gain: Any = nn.ModuleList(nn.LazyLinear(0) for _ in range(2))
        self.mixing: Any = nn.ModuleList(nn.LazyLinear(0, bias=False) for _ in range(2))
        self.past_input = nn.LazyLinear(hidden) if recurrent else None
        self.past = nn.GRUCell(hidden, hidden) if recurrent else None
        self.future_input = nn.LazyLinear(hidden) if future else None
        self.future = nn.GRU(hidden, hidden) if future else None
        self.sizes: dict[str, int] = {}
        set_up_early(self, model)

    def initial(self, y: Tensor, ctx: Context) -> Law:
        return self._propose(y, ctx, later=False)

    def transition(self, x: Tree, y: Tensor, ctx: Context) -> Law:
        return self._propose(y, ctx, later=True)

    def remember(self, x: Tree, y: Tensor, ctx: Context) -> Tensor | None:
        if self.past is None or self.past_input is None:
            return None
        later = ctx.memory is not None
        state = self.units["prior"](features.describe_state(x, ctx.prior, y, ctx.frame), later)
        value = self.units["y"](features.flat(y, self.observation_dims, ctx.frame), later)
        if ctx.observed is not None:
            value = value * features.flat(ctx.observed, self.observation_dims, ctx.frame)
        summary = self.past_input(_squash(torch.cat([state, value], -1)))
        return recurrence.advance_cell(self.past, summary, ctx.memory).to(y.dtype)

    def encode(self, y: Tensor, observed: Tensor, inputs: Tree) -> Tensor | None:
        if self.future is None or self.future_input is None:
            return None
        shape = (*y.shape[: y.dim() - self.observation_dims], -1)
        seen = observed.reshape(shape)
        values = _squash(self.units["y"](y.reshape(shape))) * seen
        summary = self.future_input(torch.cat([values, seen.to(y.dtype)], -1))
        return recurrence.read_backward(self.future, summary, seen.any(-1))

    def _standardised(
        self, y: Tensor, ctx: Context, later: bool
    ) -> tuple[list[Tensor], Tensor, dict[str, Chart]]:
        """The network's inputs, the surprise before it is squashed, and the charts."""
        frame = ctx.frame
        raw, charts = features.observe(self.model, ctx.prior, y, ctx, frame)
        prior, value, surprise = (self.units[name](x, later) for name, x in raw._asdict().items())
        missing = torch.zeros_like(value)
        if ctx.observed is not None:
            missing = features.flat(~ctx.observed, self.observation_dims, frame)
            value, surprise = value * (1 - missing), surprise * (1 - missing)
        squashed = _squash(torch.cat([prior, value, surprise], -1))
        return [squashed, missing, frame.zeros().unsqueeze(-1) + later], surprise, charts

    def _propose(self, y: Tensor, ctx: Context, later: bool) -> Law:
        frame = ctx.frame
        seen, surprise, charts = self._standardised(y, ctx, later)
        informed = 1 - seen[1].amin(-1, keepdim=True)
        if self.past is not None:
            empty = surprise.new_zeros((*frame.shape, self.past.hidden_size))
            seen.append(empty if ctx.memory is None else ctx.memory)
        if ctx.features is not None:
            seen.append(features.flat(ctx.features, 1, frame))
        output = self.head(self.body(torch.cat(seen, -1))).to(frame.dtype)
        output = output / self.head.weight.shape[1] ** 0.5
        # Only the shift is linear in the surprise; the scale takes the bias alone.
        gain, size = self.gain[int(later)], output.shape[-1] // 2
        pull = _tamed(surprise) @ gain.weight[:size].mT
        linear = nn.functional.pad(pull, (0, size)) + gain.bias
        output = output + _LINEAR_GAIN * linear.to(frame.dtype) * informed
        shift, log_scale = output.chunk(2, -1)
        log_scale = _LOG_SCALE_LIMIT * (log_scale / _LOG_SCALE_LIMIT).tanh()
        weight = self.mixing[int(later)].weight.to(frame.dtype)
        mixing = _LINEAR_GAIN * weight.tril(-1) + torch.eye(size, device=frame.device)
        law: dict[str, Tree] = {}
        start = 0
        for name, width in self.sizes.items():
            span, part = slice(start, start + width), parts_of(ctx.prior)[name]
            warp = (shift[..., span], log_scale[..., span], mixing[span, span])
            start += width
            if name not in charts:  # A known start, for one.
                continue
            if isinstance(part, Distribution):
                law[name] = Warped(resolve(part, {}, frame), charts[name], *warp)
            else:
                law[name] = functools.partial(_warp_given, part, warp, frame)
        return whole_of(law) if law else ctx.prior

    def set_up(self, model: StateSpaceModel, layout: Layout, inputs: Tree) -> None:
        super().set_up(model, layout, inputs)
        if self.sizes:
            return
        parts = {
            name: part for name, part in layout.transition.items() if features.is_proposed(part)
        }
        if not parts:
            raise ValueError(
                "proposals.Neural needs a state with a continuous part that has rsample. Use the "
                "bootstrap filter, or write a Proposal."
            )
        self.observation_dims = len(layout.observation.event_shape)
        with torch.inference_mode(False), torch.no_grad():
            self._build(model, layout, inputs, Coordinates(parts).size)
        self.sizes = {name: Coordinates({name: part}).size for name, part in parts.items()}

    def _build(self, model: StateSpaceModel, layout: Layout, inputs: Tree, size: int) -> None:
        fresh = self.units["y"].table.numel() == 0  # Otherwise a state dict has been loaded.
        if fresh:
            steps = min([features.CALIBRATION_STEPS, *(len(leaf) for leaf in leaves(inputs))])
            first, *later = features.simulate_evidence(model, layout, inputs, steps)
            for index, units in enumerate(self.units.values()):
                units.calibrate(first[index], torch.stack([e[index] for e in later or [first]]))
        prior, observed, _ = (units.table.shape[-1] for units in self.units.values())
        own = prior + 3 * observed + 1
        hidden = self.body[2].in_features
        recalled = hidden * ((self.past is not None) + (self.future is not None))
        layers: list[tuple[Any, int, int, bool]] = [
            (self.body[0], own + recalled, hidden, False),
            (self.past_input, prior + observed, hidden, False),
            (self.future_input, 2 * observed, hidden, False),
            (self.head, hidden, 2 * size, True),
            *((layer, observed, 2 * size, True) for layer in self.gain),
            *((layer, size, size, True) for layer in self.mixing),
        ]
        for layer, fan_in, fan_out, starts_at_zero in layers:
            if layer is not None:
                layer.out_features = fan_out
                layer(anchor_of(self).new_zeros(fan_in))
                for parameter in layer.parameters() if fresh and starts_at_zero else ():
                    parameter.zero_()


def _squash(values: Tensor) -> Tensor:
    """Nearly linear over the usual range, and logarithmic for outliers."""
    return 3 * (values / 3).asinh()


def _tamed(surprise: Tensor) -> Tensor:
    """Unchanged over the usual range, and logarithmic beyond it.

    Under a log link the surprise is exponential in the state. A shift in proportion to it would
    overshoot, and so make a still larger surprise at the next step, until the state overflowed.
    """
    usual = surprise.clamp(-_LINEAR_RANGE, _LINEAR_RANGE)
    return usual + (surprise - usual).asinh()


def _warp_given(
    part: object, warp: tuple[Tensor, Tensor, Tensor], frame: Frame, earlier: Tree
) -> Distribution:
    base = resolve(part, earlier, frame)
    return Warped(base, chart(base, warp[0]), *warp)
