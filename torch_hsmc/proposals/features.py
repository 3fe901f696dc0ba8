"""What the neural proposal sees, in units that the model's own simulations set."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, constraints

from ..core.tree import Tree, tree_map
from ..core.weights import median
from ..data.context import Context
from ..data.layout import Layout
from ..laws import typical
from ..laws.coordinates import is_continuous
from ..laws.drawing import Frame
from ..laws.parts import Law, parts_of, resolve, resolve_all
from ..laws.supports import Range, declared_support, support_of
from ..models.base import StateSpaceModel, roll_out
from .warped import Chart, chart

CALIBRATION_STEPS = 16
_CALIBRATION_PATHS = 256


class Evidence(NamedTuple):
    """Raw features ``(N, *batch, F)``: of the prior, of y, and y less its predicted value."""

    prior: Tensor
    y: Tensor
    surprise: Tensor


def is_proposed(distribution: Distribution) -> bool:
    """Whether a network can move this part of the state."""
    support = support_of(distribution)
    hidden = support is not constraints.real and declared_support(distribution) is constraints.real
    movable = distribution.has_rsample and not hidden and not isinstance(support, Range)
    return is_continuous(distribution) and movable


def flat(value: Tensor, event_dims: int, frame: Frame) -> Tensor:
    """``value`` ``(..., *event)`` as floats ``(N, *batch, size)``."""
    event = value.shape[value.dim() - event_dims :]
    return value.to(frame.dtype).expand(*frame.shape, *event).reshape(*frame.shape, -1)


def observe(
    model: StateSpaceModel, prior: Law, y: Tensor, ctx: Context, frame: Frame
) -> tuple[Evidence, dict[str, Chart]]:
    """The raw features of one step, and the chart of each part that is proposed."""
    state, distributions = typical.central_state(prior, frame)
    charts = {name: chart(part, y) for name, part in distributions.items() if is_proposed(part)}
    own = Context(ctx.t, ctx.inputs, ctx.observed)
    observation = resolve(model.observation(state, own), {}, frame)
    dims = len(observation.event_shape)
    surprise = flat(y - typical.centre_near(observation, y), dims, frame)
    return Evidence(_describe(state, charts, frame), flat(y, dims, frame), surprise), charts


def describe_state(state: Tree, prior: Law, like: Tensor, frame: Frame) -> Tensor:
    """A drawn state as features, in the form of ``Evidence.prior``."""
    parts = resolve_all(prior, state, frame)
    charts = {name: chart(part, like) for name, part in parts.items() if is_proposed(part)}
    return _describe(state, charts, frame)


def _describe(state: Tree, charts: dict[str, Chart], frame: Frame) -> Tensor:
    """Two features for every component, whether or not this step's law can be proposed."""
    pieces = []
    for name, value in parts_of(state).items():
        size = value.shape[len(frame.shape) :].numel()
        if name in charts:
            where = charts[name]
            own = [where.coordinates.to_vector(value), where.spread.log()]
        else:
            own = [flat(value, value.dim() - len(frame.shape), frame), frame.zeros().unsqueeze(-1)]
        for piece in own:
            pieces.append(nn.functional.pad(flat(piece, 1, frame), (0, size - piece.shape[-1])))
    return torch.cat(pieces, -1)


class Units(nn.Module):
    """A location and scale for one group of features: for the first step, and for later ones."""

    table: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("table", torch.empty(0))

    def calibrate(self, first: Tensor, later: Tensor) -> None:
        """Take the median and the mean absolute deviation of samples ``(..., F)``."""
        rows = []
        for samples in (first, later):
            samples = samples.flatten(0, -2).nan_to_num(0.0, 0.0, 0.0)
            location = median(samples)
            scale = (samples - location).abs().mean(0)
            constant = scale <= 1e-5 * location.abs()
            scale = torch.where(constant, location.abs() + (location == 0), scale)
            rows.append(torch.stack([location, scale]))
        self.table = torch.stack(rows).to(self.table)

    def forward(self, values: Tensor, later: bool = True) -> Tensor:
        location, scale = self.table[int(later)]
        return (values - location) / scale

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        if self.table.numel() == 0 and prefix + "table" in state_dict:
            self.table = self.table.new_empty(state_dict[prefix + "table"].shape)
        super()._load_from_state_dict(state_dict, prefix, *others)


def simulate_evidence(
    model: StateSpaceModel, layout: Layout, inputs: Tree, steps: int
) -> list[Evidence]:
    """The raw features of each of the first ``steps`` steps, on the model's own simulations."""
    frame = layout.frame.resized(max(4, _CALIBRATION_PATHS // torch.Size(layout.batch).numel()))
    inputs = tree_map(lambda leaf: leaf[:steps], inputs)
    states, observations = roll_out(model, frame, None, range(steps), inputs, False)
    axis, evidence = len(frame.shape), []
    for t in range(steps):
        ctx = Context(torch.tensor(t, device=frame.device), tree_map(lambda u, t=t: u[t], inputs))
        parents = tree_map(lambda leaf, t=t: leaf.select(axis, t - 1), states)
        prior = model.transition(parents, ctx) if t else model.initial(ctx)
        y = observations.select(axis, t).to(frame.dtype)
        evidence.append(observe(model, prior, y, ctx, frame)[0])
    return evidence
