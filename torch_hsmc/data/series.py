"""From a user's observations, covariates and lengths to the rows that the time loop reads."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..core.devices import placement
from ..core.faults import NumericalError
from ..core.tree import Tree, align, leaves, shapes_of, tree_map
from ..laws.densities import has_marginals
from ..laws.parts import Frame
from .layout import Layout, confirm, discover
from .tables import Covariate, as_covariates, as_tensor, spread


class Series(NamedTuple):
    """Checked data, with time first.

    Attributes:
        layout: The model's shapes on this batch.
        rows: ``t`` ``(T,)``; ``y`` and ``observed`` ``(T, *batch, *event)``; ``active``
            ``(T, *batch)``, False on padding; and ``inputs``. A mask that would be all True is
            ``None``, and ``y`` holds a value from the support where it is not observed.
    """

    layout: Layout
    rows: dict[str, Tree]

    def repeated(self, copies: int) -> "Series":
        """The same data with a new leading batch dimension of ``copies``."""
        frame = self.layout.frame
        frame = frame._replace(shape=(frame.shape[0], copies, *frame.shape[1:]))
        rows = tree_map(
            lambda leaf: leaf.unsqueeze(1).expand(-1, copies, *leaf.shape[1:]), self.rows
        )
        return Series(self.layout._replace(frame=frame), {**rows, "t": self.rows["t"]})


def prepare(
    model: nn.Module,
    y: Any,
    inputs: Any,
    lengths: Any,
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
    device, dtype = placement(model)
    table = getattr(y, "columns", None) is not None
    if isinstance(y, Tensor):
        device = y.device if device.type == "cpu" else device
        dtype = torch.promote_types(dtype, y.dtype) if y.is_floating_point() else dtype
    y = as_tensor(y, "y")
    if y.numel() == 0 or (timed and y.dim() == 0):
        raise ValueError(f"y has shape {tuple(y.shape)}, but needs at least one step.")
    known = layout is not None
    if layout is None:
        layout = _discover(model, y, inputs, Frame((1,), device, dtype), timed)
    event = tuple(layout.observation.event_shape)
    if table and not event and y.shape[-1] == 1:
        y = y.squeeze(-1)
    axis = _time_axis(y, event, timed)
    if timed and not start and lengths is None:
        _refuse_column(y, layout)
    own, steps = tuple(y.shape[:axis]), y.shape[axis] if timed else None
    device, dtype = layout.frame.device, layout.frame.dtype
    found = tree_map(lambda leaf: Covariate(leaf, own, steps), as_covariates(inputs, device, dtype))
    batch = _batch(y, own, layout, known)
    if not known:
        layout = confirm(model, layout, batch, found, 0 if steps == 1 else 1)

    values = y.movedim(axis, 0) if timed else y.unsqueeze(0)
    if validate and not y.is_floating_point():
        _refuse_rounding(values, dtype)
    values = spread(values.to(device, dtype), len(own), batch)
    inputs = tree_map(lambda covariate: covariate.spread(batch), found)
    t = torch.arange(values.shape[0], device=device)
    observed: Tensor | None = ~values.isnan()
    active = None
    if lengths is not None:
        lengths = _lengths(lengths, batch, values.shape[0], 0 if start else 1, device, validate)
        active = align(t, lengths.unsqueeze(0)) < lengths
        observed = ~values.isnan() & align(active, values)
        # Padding may hold anything, and NaN would reach the gradient through a masked branch.
        inputs = tree_map(lambda leaf: _hold_last(leaf, active, lengths), inputs)
    if validate:
        observed = _check_values(values, observed, inputs, layout)
    if observed is not None:
        values = torch.where(observed, values, layout.filler)
    rows = {"t": t + start, "y": values, "observed": observed, "active": active, "inputs": inputs}
    return Series(layout, rows)


def _discover(model: nn.Module, y: Tensor, inputs: Any, frame: Frame, timed: bool) -> Layout:
    """Time's place in ``y`` follows from the model, which may first need a slice of the inputs."""
    t = 1 if not timed or y.numel() > 1 else 0
    if inputs is None:
        return discover(model, frame, None, t)
    inputs = as_covariates(inputs, frame.device, frame.dtype)

    def locate(axis: int) -> Tree:
        steps = y.shape[axis] if timed else None
        return tree_map(lambda leaf: Covariate(leaf, tuple(y.shape[:axis]), steps), inputs)

    failed, other = [], None
    for event_dims, axis in enumerate(range(y.dim() - timed, -1, -1)):
        try:
            found = locate(axis)
        except ValueError:
            continue
        try:
            other = discover(model, frame, found, t)
        except Exception as error:
            failed.append(error)
            continue
        if len(other.observation.event_shape) == event_dims:
            return other
    if other is None and failed:
        raise failed[-1]
    if other is None:
        raise ValueError(
            f"inputs has shape {shapes_of(inputs)} and y has {tuple(y.shape)}, so they have no "
            "time axis in common. Give inputs the shape (*batch, T, *event) or (T, *event)."
        )
    axis = _time_axis(y, tuple(other.observation.event_shape), timed)
    return discover(model, frame, locate(axis), t)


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
        batch = tuple(torch.broadcast_shapes(own, layout.batch))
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
    lengths: Any,
    batch: tuple[int, ...],
    steps: int,
    least: int,
    device: torch.device,
    validate: bool,
) -> Tensor:
    lengths = as_tensor(lengths, "lengths")
    if lengths.is_floating_point() or lengths.dtype == torch.bool:
        raise TypeError(f"lengths must hold integers, not {lengths.dtype}.")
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


def _hold_last(leaf: Tensor, active: Tensor, lengths: Tensor) -> Tensor:
    index = align((lengths - 1).clamp(min=0).unsqueeze(0), leaf).expand(1, *leaf.shape[1:])
    return torch.where(align(active, leaf), leaf, leaf.gather(0, index).nan_to_num(0))


def _refuse_rounding(counts: Tensor, dtype: torch.dtype) -> None:
    if (counts.to(dtype).to(counts.dtype) != counts).any():
        raise ValueError(f"y holds integers that {dtype} would round. Call model.double().")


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
