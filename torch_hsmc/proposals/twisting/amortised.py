"""A twist that is trained once, and then serves any series."""

import torch
from torch import Tensor, nn

from ...core import arguments
from ...core.devices import anchor_of
from ...core.tree import Tree, align, leaves, tree_map
from ...data.layout import Layout
from ...data.series import Series
from ...models.base import StateSpaceModel, roll_out
from .. import features
from ..base import set_up_early
from .approximation import Approximation, approximate, warn_of_no_twist
from .base import Twisting
from .chain import Quadratic
from .reader import Reader, Scaling, up_to_last
from .space import Space
from .survey import seen_components, without_copies
from .twist import Reshaping, Twist

_MOST_REGRESSED = 12  # A regression takes about 2·D² calls of the model at each step.
_ROUNDS = 15
_CALIBRATION_PATHS = 256

# Adam moves the gate by about the learning rate a step; this gain opens it in tens of steps.
_SHUT, _GATE_GAIN, _GATE_SLOPE = 10.0, 100.0, 0.1
_CORRECTION_GAIN = 0.25
_FIRST_LOG_PRECISION = -4.0


class Twisted(Twisting):
    """An amortised twisted proposal, which brings its own look-ahead. Train it in ``FilterModule``.

    It draws from f·ψ_t and resamples by ∫f·ψ_{t+1}, where ψ_t is a Gaussian function of the
    unconstrained state that stands for p(y_t, …, y_T | x_t). Regressions on the model itself say
    what each observation tells of its state. A network that reads the series backward learns how
    far to believe them, and corrects them. They do most of the work, and on a linear Gaussian model
    all of it: training then only opens a gate. A Gaussian transition has closed forms. Any other
    keeps its shape and tails, and the network adjusts the Gaussian that stands for it in the
    look-ahead.

    It starts near the bootstrap filter, and reads the whole series, so it cannot be stepped online.
    The network is sized on construction; if the model needs covariates, on first use. Reference:
    Lawson, Raventós, Warrington and Linderman (2022), *SIXO: smoothing inference with twisted
    objectives*.

    Args:
        model: The model. It is consulted, but its parameters are not the proposal's.
        hidden: The width of the network.
        rounds: The most rounds of regression. They stop once the fit has settled. With 0 the
            network gives a diagonal ψ directly, which is quicker and far less exact. The default
            is 15, or 0 for a state of more than 12 coordinates.

    Example:
        >>> model = hsmc.models.StochasticVolatility()
        >>> pf = hsmc.ParticleFilter(model, 8, proposal=hsmc.proposals.Twisted(model))
        >>> module = hsmc.training.FilterModule(pf, learn="proposal")
    """

    def __init__(
        self, model: StateSpaceModel, *, hidden: int = 32, rounds: int | None = None
    ) -> None:
        super().__init__(model)
        self.rounds = None if rounds is None else arguments.count("rounds", rounds, 0)
        self.reader = Reader(arguments.count("hidden", hidden))
        self.gate = nn.Parameter(torch.zeros(()))
        self.data_units, self.state_units = Scaling(), Scaling()
        set_up_early(self, model)

    def set_up(self, model: StateSpaceModel, layout: Layout, inputs: Tree) -> None:
        super().set_up(model, layout, inputs)
        if hasattr(self, "space"):
            self.space.require_alike(layout)
            return
        limit = {None: _MOST_REGRESSED, 0: 0}.get(self.rounds, layout.state_size)
        space = Space(layout, limit)
        with torch.inference_mode(False), torch.no_grad():
            if space.is_large and self.reader.is_fresh:
                self._calibrate(model, layout, inputs, space)
            width = 3 * space.size + 4
            if space.is_large:
                width = self.data_units.size + layout.observation.event_shape.numel()
            self.reader.build(width, (3 if space.is_gaussian else 7) * space.size)
        self.space = space

    def twists(self, model: StateSpaceModel, series: Series, validate: bool = False) -> Twist:
        distinct = without_copies(model, series)
        if self.space.is_large:
            twist = self._from_data(distinct)
        else:
            fitted = approximate(model, distinct, self.space, self.rounds or _ROUNDS)
            if validate:
                warn_of_no_twist(fitted.is_abandoned(distinct))
            twist = self._corrected(fitted, distinct)
        lead = (series.steps, *series.layout.batch)
        return tree_map(lambda leaf: leaf.expand(*lead, *leaf.shape[len(lead) :]), twist)

    def _corrected(self, fitted: Approximation, series: Series) -> Twist:
        """The regressions' twist, as the network revises it. It sees no units of the data."""
        (slope, precision), reshaping = fitted.potentials, fitted.reshaping
        spread, seen = fitted.clouds.spread, seen_components(series).to(slope).mean(-1)
        first = align(series.rows.t == 0, seen).expand(seen.shape)
        summary = [
            slope * spread,
            precision.diagonal(dim1=-2, dim2=-1) * spread.square(),
            0 * slope if reshaping is None else (reshaping.stretch / reshaping.usual_stretch).log(),
            torch.stack([fitted.misfit.sqrt(), 3 / fitted.reach, seen, first.to(seen)], -1),
        ]
        output = self._read(torch.cat(summary, -1), series).to(slope)
        shut, output = _SHUT - self._opening(), 2 * (_CORRECTION_GAIN * output).tanh()
        # Corrections that were learned for a twist that is still weak would have to be unlearned.
        room = _power(shut.detach()) ** 4 * fitted.is_usable[..., None, None]
        if self.space.is_gaussian and self.space.is_whole:  # And an exact regression needs none.
            room = room * (10 * fitted.misfit.sqrt()).tanh()[..., None, None]
        push, sharpen, *others = (room * output[..., 1:, :]).unbind(-2)
        widths = (sharpen / 4).exp()
        slope = slope + push / 4 * precision.diagonal(dim1=-2, dim2=-1).clamp(min=0).sqrt()
        potentials = Quadratic(slope, widths.unsqueeze(-1) * precision * widths.unsqueeze(-2))
        fitted = fitted._replace(potentials=potentials, reshaping=_revised(reshaping, others))
        power = _power(shut + 2 * output[..., 0, :].mean(-1))
        return fitted.twist(series.layout.frame.dtype).weakened(power)

    def _from_data(self, series: Series) -> Twist:
        """A diagonal twist that the network gives directly, in the units of the simulations."""
        rows, seen = series.rows, seen_components(series)
        # A model that can do without its covariates was calibrated without them.
        inputs = rows.inputs if self.data_units.size > seen.shape[-1] else None
        # ψ's gradient is made for training, and would bias that of the data or of their encoder.
        data = self.data_units(_flat_data(rows.y, inputs, seen.dim() - 1).detach())
        present = nn.functional.pad(seen, (0, data.shape[-1] - seen.shape[-1]), value=True)
        output = self._read(torch.cat([data * present, ~seen], -1), series).to(rows.y.dtype)
        where, push, sharpen, *others = output.unbind(-2)
        location, scale = self.state_units.table.to(output)
        ahead = up_to_last(seen.any(-1))
        log_precision = _FIRST_LOG_PRECISION + self._opening() / 10 + 8 * (sharpen / 8).tanh()
        precision = ahead * log_precision.clamp(max=20).exp() / scale.square()
        plain = Reshaping(*(torch.full_like(where, value) for value in (0, 1, 0, 1)))
        reshaping = _revised(plain if others else None, [each.tanh() for each in others])
        return Twist(location + scale * where, ahead * push / scale, precision, reshaping)

    def _opening(self) -> Tensor:
        """How far the gate has opened.

        Its gradient shrinks by orders of magnitude as the twist grows, which would stall Adam half
        way. So only the sign is kept.
        """
        gate = self.gate.clone()
        if gate.requires_grad:
            gate.register_hook(lambda slope: None if slope is None else _GATE_SLOPE * slope.sign())
        return _GATE_GAIN * gate

    def _read(self, summary: Tensor, series: Series) -> Tensor:
        """The network's outputs ``(T, *batch, rows, D)``."""
        summary = 3 * (summary.nan_to_num(0.0) / 3).asinh()
        output = self.reader(summary.to(anchor_of(self)), seen_components(series).any(-1))
        return output.unflatten(-1, (-1, self.space.size))

    def _calibrate(
        self, model: StateSpaceModel, layout: Layout, inputs: Tree, space: Space
    ) -> None:
        steps = min([features.CALIBRATION_STEPS, *(len(leaf) for leaf in leaves(inputs))])
        frame = layout.frame.resized(max(4, _CALIBRATION_PATHS // torch.Size(layout.batch).numel()))
        inputs = tree_map(lambda leaf: leaf[:steps], inputs)
        states, y = roll_out(model, frame, None, range(steps), inputs, False)
        self.state_units.calibrate(space.coordinates.to_vector(states))
        y = y.movedim(len(frame.shape), 1).to(frame.dtype)
        inputs = tree_map(lambda leaf: leaf.expand(len(y), *leaf.shape), inputs)
        self.data_units.calibrate(_flat_data(y, inputs, len(frame.shape) + 1))


def _power(shut: Tensor) -> Tensor:
    """About 2·exp(−shut), and near 1 below 0, where it keeps a slope to come back by."""
    return 1 / ((shut + (shut.square() + 1).sqrt()) / 2).clamp(max=30).cosh()


def _flat_data(y: Tensor, inputs: Tree, dims: int) -> Tensor:
    columns = [leaf.reshape(*leaf.shape[:dims], -1).to(y) for leaf in (y, *leaves(inputs))]
    return torch.cat(columns, -1)


def _revised(reshaping: Reshaping | None, changes: list[Tensor]) -> Reshaping | None:
    if reshaping is None:
        return None
    offset, stretch, usual_offset, usual_stretch = reshaping
    return Reshaping(
        offset + changes[0] / 2,
        stretch * changes[1].exp(),
        usual_offset + changes[2] / 2,
        usual_stretch * changes[3].exp(),
    )
