"""From a user's observations, covariates and lengths to the rows that the time loop reads."""

import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from ..core.devices import placement
from ..core.faults import NumericalError
from ..core.memory import require_memory
from ..core.tree import Tree, align, leaves, shapes_of, tree_map
from ..laws.densities import has_marginals
from ..laws.drawing import Frame
from ..laws.parts import ShapeError
from ..laws.supports import support_of
from .context import Model
from .layout import Layout, confirm, discover
from .padding import held, opening
from .panel import Panel, read_panel
from .tables import Covariate, Data, as_covariates, spread


class Row(NamedTuple):
    """One step's data, or with time first a whole series'. A mask that is all True is ``None``.

    Attributes:
        t: The step's index. Past the end of the longest series it keeps its last value.
        y: ``(*batch, *event)``, with a value from the support where it is not ``observed``.
        active: ``(*batch)``, False on padding.
        features: What a filter has worked out before the loop, such as a proposal's encoding.
        earlier: The row before this one, for a filter that asks for it.
    """

    t: Tensor
    y: Tensor
    observed: Tensor | None
    active: Tensor | None
    inputs: Tree
    features: Tree = None
    earlier: Tree = None


class ChecksData:
    """A model that has a check of its own for the data."""

    @property
    def takes_any_data(self) -> bool:
        """Whether the check cannot fail."""
        raise NotImplementedError

    def require_data(self, rows: Row, batch: Sequence[int]) -> None:
        """Refuse ``rows`` that the model cannot take."""
        raise NotImplementedError


class Series(NamedTuple):
    """Checked data: the model's shapes on this batch, and the rows, with time first."""

    layout: Layout
    rows: Row

    @property
    def steps(self) -> int:
        """T."""
        return len(self.rows.t)

    def longest(self) -> int:
        """The number of steps that any series reaches, and at least 1. It reads back."""
        active = self.rows.active
        return self.steps if active is None else max(int(active.sum(0).max()), 1)

    def window(self, start: int, stop: int) -> "Series":
        """The steps from ``start`` up to ``stop``."""
        if not start and stop >= self.steps:
            return self
        return Series(self.layout, tree_map(lambda leaf: leaf[start:stop], self.rows))

    def resized(self, num_particles: int) -> "Series":
        """The same data for another number of particles."""
        return Series(
            self.layout._replace(frame=self.layout.frame.resized(num_particles)), self.rows
        )

    def with_features(self, features: Tree) -> "Series":
        """The same data, with these ``features`` ``(T, ...)`` in its rows."""
        return Series(self.layout, self.rows._replace(features=features))

    def repeated(self, copies: int) -> "Series":
        """The same data with a new leading batch dimension of ``copies``."""
        frame, dims = self.layout.frame, self.layout.copied_dims + 1
        frame = frame._replace(shape=(frame.shape[0], copies, *frame.shape[1:]))
        rows = tree_map(
            lambda leaf: leaf.unsqueeze(1).expand(-1, copies, *leaf.shape[1:]), self.rows
        )
        rows = rows._replace(t=self.rows.t, features=self.rows.features)
        return Series(self.layout._replace(frame=frame, copied_dims=dims), rows)


def prepare(
    model: Model,
    y: Data,
    inputs: Data,
    lengths: Data,
    *,
    validate: bool,
    start: int = 0,
    timed: bool = True,
    layout: Layout | None = None,
) -> Series:
    """Check the data against the model, and put them in the form of :class:`Series`.

    Args:
        validate: Whether values may be read, to check them and to see if any are missing.
        start: The index of the first observation.
        timed: False for one step's data, which have no time axis.
        layout: What an earlier call on the same series found.
    """
    panel = read_panel(y, inputs, lengths, timed=timed)
    options = {"validate": validate, "timed": timed}
    return fit_panel(
        model, panel, frame_for(cast(nn.Module, model), y), layout, start=start, **options
    )[0]


def frame_for(model: nn.Module, y: Data) -> Frame:
    """Where a run computes: a tensor ``y`` may widen the model's dtype, and move it off the CPU."""
    device, dtype = placement(model)
    y = y.data if isinstance(y, PackedSequence) else y
    if isinstance(y, Tensor):
        device = y.device if device.type == "cpu" else device
        dtype = torch.promote_types(dtype, y.dtype) if y.is_floating_point() else dtype
    return Frame((1,), device, dtype)


def fit_panel(
    model: Model,
    panel: Panel,
    frame: Frame,
    layout: Layout | None,
    *,
    validate: bool,
    start: int,
    timed: bool,
) -> tuple[Series, Panel]:
    """:func:`prepare` for data that have been read. It also gives them as the model takes them."""
    y, lengths = panel.y, panel.lengths
    if y.numel() == 0 or (timed and y.dim() == 0):
        raise ValueError(f"y has shape {tuple(y.shape)}, but needs at least one step.")
    require_memory(f"y of shape {tuple(y.shape)}", y.numel(), frame.device, torch.bool)
    known = layout is not None
    unmoved = validate and lengths is not None and not (lengths > 1).any()

    def examine(visit: Callable[[Model, Tree, int], Layout], found: Tree, steps: Any) -> Layout:
        found = tree_map(lambda covariate: opening(covariate, lengths, start > 0), found)
        moves = start > 0 or (timed and steps > 1 and not unmoved)
        return probe(visit, model, found, moves, int(moves or not timed))

    if layout is None:
        layout = _discover(model, panel, frame, timed, examine)
    event = tuple(layout.observation.event_shape)
    panel.check(event)
    as_read, panel = y, panel.arranged(scalar=not event)
    y, inputs = panel.y, panel.inputs
    axis = _time_axis(y, event, timed)
    if timed and not start and lengths is None and y is as_read:
        _refuse_column(y, layout)
    own, steps = tuple(y.shape[:axis]), y.shape[axis] if timed else None
    device, dtype = layout.frame.device, layout.frame.dtype
    found = tree_map(lambda leaf: Covariate(leaf, own, steps), as_covariates(inputs, device, dtype))
    batch = _batch(y, own, layout, known)
    if lengths is not None:
        lengths = _lengths(lengths, batch, steps or 1, 0 if start else 1, device, validate)
    if not known:
        rough = layout
        layout = examine(lambda own, *rest: confirm(own, rough, batch, *rest), found, steps)

    values = y.movedim(axis, 0) if timed else y.unsqueeze(0)
    if validate and (not y.is_floating_point() or support_of(layout.observation).is_discrete):
        _refuse_rounding(values, dtype)
    values = spread(values.to(device, dtype), len(own), batch)
    inputs = tree_map(lambda covariate: covariate.spread(batch), found)
    t = torch.arange(values.shape[0], device=device)
    if validate and lengths is None and all(map(_is_finite, (values, *leaves(inputs)))):
        return Series(layout, Row(t + start if start else t, values, None, None, inputs)), panel
    observed: Tensor | None = ~values.isnan()
    active = None
    if lengths is not None:
        active = align(t, lengths.unsqueeze(0)) < lengths
        observed = ~values.isnan() & align(active, values)
        # Padding may hold anything, and NaN would reach the gradient through a masked branch.
        inputs = tree_map(lambda leaf: held(leaf, lengths, start > 0), inputs)
        t = torch.minimum(t, lengths.max() - 1)
    if validate:
        observed = _check_values(values, observed, inputs, layout)
    if observed is not None:
        values = torch.where(observed, values, layout.filler)
    return Series(layout, Row(t + start, values, observed, active, inputs)), panel


def probe(
    visit: Callable[[Model, Tree, int], Layout], model: Model, covariates: Tree, moves: bool, t: int
) -> Layout:
    """``visit(model, covariates, t)``, where the transition may fail unless the series ``moves``.

    It is tried even then, since its parameters may be a batch.
    """
    try:
        return visit(model, covariates, t)
    except Exception as error:
        if moves or isinstance(error, ShapeError):
            raise
    layout = visit(_without_transition(model), covariates, 0)
    return layout._replace(transition=layout.initial)


def _without_transition(model: Model) -> Model:
    methods = {name: getattr(model, name) for name in ("initial", "observation", "update")}
    return SimpleNamespace(**methods, transition=lambda x, ctx: model.initial(ctx))


def _discover(
    model: Model, panel: Panel, frame: Frame, timed: bool, examine: Callable[..., Layout]
) -> Layout:
    """Time's place in ``y`` follows from the model, which may first need a slice of the inputs."""

    def visit(own: Model, found: Tree, t: int) -> Layout:
        return discover(own, frame, found, t)

    def locate(event_dims: int) -> tuple[Tree, int | None]:
        y, inputs, *_ = panel.arranged(scalar=not event_dims)
        axis = y.dim() - timed - event_dims
        steps = y.shape[axis] if timed else None
        inputs = as_covariates(inputs, frame.device, frame.dtype)
        return tree_map(lambda leaf: Covariate(leaf, tuple(y.shape[:axis]), steps), inputs), steps

    failed, other = dict[int, Exception](), None
    if panel.inputs is None:
        if not timed or 1 not in panel.y.shape:
            return examine(visit, None, 2)
        other = visit(_without_transition(model), None, 0)
    for event_dims in range(panel.y.dim() + 1 - timed if other is None else 0):
        try:
            found = locate(event_dims)
        except ValueError:
            continue
        try:
            other = examine(visit, *found)
        except Exception as error:
            failed[event_dims] = error
            continue
        if len(other.observation.event_shape) == event_dims:
            return other
    if other is None and failed:
        # Only a list of series says where its time is.
        likely = failed.get(panel.y.dim() - 2 if panel.listed else -1, failed[max(failed)])
        for rival in (
            () if panel.listed else {str(each) for each in failed.values()} - {str(likely)}
        ):
            likely.add_note(f"With time on another axis of y, the error was: {rival}")
        raise likely
    if other is None:
        shapes = shapes_of(as_covariates(panel.inputs, frame.device, frame.dtype))
        raise ValueError(
            f"inputs has shape {shapes} and y has {tuple(panel.y.shape)}, so they have no "
            "time axis in common. Give inputs the shape (*batch, T, *event) or (T, *event)."
        )
    event = tuple(other.observation.event_shape)
    if event:
        panel.check(event)
    _time_axis(panel.y, event, timed)
    return examine(visit, *locate(len(event)))


def _time_axis(y: Tensor, event: tuple[int, ...], timed: bool) -> int:
    axis = y.dim() - len(event) - timed
    if axis < 0 or y.shape[y.dim() - len(event) :] != event:
        wanted = ", ".join(["*batch", *["T"] * timed, *map(str, event)])
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but model.observation has event shape {event}, so y "
            f"must be ({wanted}). Reshape y, or mend the model's .to_event(...)."
        )
    return axis


def _refuse_column(y: Tensor, layout: Layout) -> None:
    """``(T, 1)`` for a scalar model would pass for T series of one step each."""
    if layout.observation.event_shape or y.dim() < 2 or y.shape[-1] != 1 or y.shape[-2] == 1:
        return
    if y.stride(-2) != 0 and layout.batch[-1:] != (y.shape[-2],):
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but model.observation has event shape (), so this "
            "would be read as series of one step each. Pass y.squeeze(-1), or lengths=1 if that "
            "is what you mean."
        )


def _batch(y: Tensor, own: tuple[int, ...], layout: Layout, fixed: bool) -> tuple[int, ...]:
    try:
        batch = own if own == layout.batch else tuple(torch.broadcast_shapes(own, layout.batch))
    except RuntimeError:
        batch = None
    if fixed and batch != layout.batch:
        raise ValueError(
            f"y has batch shape {own}, but the state was started with {layout.batch}. Pass the "
            "same series again; step() takes y without a time axis."
        )
    if batch is None:
        raise ValueError(
            f"y has shape {tuple(y.shape)}, which gives batch shape {own}, but the model has batch "
            f"shape {layout.batch} and event shape {tuple(layout.observation.event_shape)}. If the "
            "last dimension of y holds the components of one observation, add .to_event(1) to "
            "the model's distributions."
        )
    return batch


def _lengths(
    lengths: Tensor,
    batch: tuple[int, ...],
    steps: int,
    least: int,
    device: torch.device,
    validate: bool,
) -> Tensor:
    if validate and ((lengths < least) | (lengths > steps)).any():
        raise ValueError(
            f"lengths must lie from {least} to {steps}, the number of steps in y, but range from "
            f"{int(lengths.min())} to {int(lengths.max())}."
        )
    try:
        return lengths.to(device, torch.long).expand(batch)
    except RuntimeError:
        raise ValueError(
            f"lengths has shape {tuple(lengths.shape)}, but the batch has shape {batch}. Give one "
            "length for each series."
        ) from None


def _refuse_rounding(counts: Tensor, dtype: torch.dtype) -> None:
    if counts.dtype in (dtype, torch.bool):
        return
    if ((counts.to(dtype).to(counts.dtype) - counts).to(torch.float32).abs() >= 1).any():
        raise ValueError(f"y holds integers that {dtype} would round. Call model.double().")


def _is_finite(values: Tensor) -> bool:
    return math.isfinite(values.detach().sum())


def _check_values(values: Tensor, observed: Any, inputs: Tree, layout: Layout) -> Tensor | None:
    """Check the values, and give back the mask, or ``None`` if everything is observed."""
    if (values.isinf() & observed).any():
        step = int((values.isinf() & observed).nonzero()[0, 0])
        raise NumericalError(f"y is infinite at step {step}. Use NaN for a missing value.")
    for leaf in leaves(inputs):
        if leaf.isnan().any():
            raise NumericalError(
                f"inputs is NaN at step {int(leaf.isnan().nonzero()[0, 0])}. Only y may be "
                "missing: fill the covariates in."
            )
    if observed.all():
        return None
    if not has_marginals(layout.observation):
        flags = observed.flatten(1 + len(layout.batch))
        if (flags.any(-1) & ~flags.all(-1)).any():
            raise ValueError(
                "Some observations are partly missing, and the components of a "
                f"{type(layout.observation).__name__} cannot be integrated out; independent and "
                "Gaussian ones can. Set the whole of such an observation to NaN."
            )
    return observed
