"""A model's densities and laws at a cloud of points for every step of a series, all at once."""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from ...core.faults import FactorisationsAsNaN
from ...core.tree import Tree, join, leaves, stack, tree_map, unbind
from ...data.series import Row, Series
from ...laws import typical
from ...laws.parts import Law, draw, fit
from ...models.base import StateSpaceModel
from ...models.step import Step
from .space import Space

_NUMBERS_AT_ONCE = 2**21
_MOST_WITH_OWN_ROOTS = 3  # Beyond this size, a factorisation at each point would cost too much.


class Survey:
    """Calls ``model`` on points z ``(T, K, *batch, D)``, with each step's own time and data.

    The parts of the state that have no coordinates take values that the model draws for them.
    """

    def __init__(self, model: StateSpaceModel, series: Series, space: Space, count: int) -> None:
        self.model, self.space, self.rows = model, space, series.rows
        self.layout = series.resized(count).layout
        self.frame, self.rest, self._maps = self.layout.frame, None, True
        if space.is_whole:
            return
        rest = draw(self._step(self._row(0), count).prior(None), self.frame)[0]
        if series.steps > 1:
            rest = draw(self._step(self._row(1), count).prior(rest), self.frame)[0]
        # Opposite points share these values, or their effect would pass for a slope.
        self.rest = tree_map(lambda leaf: torch.cat([leaf[: count // 2]] * 2), rest)

    def log_likelihoods(self, points: Tensor, alike: bool = False) -> Tensor:
        """log g, ``(T, K, *batch)``. If ``alike``, all points share the rest of the state."""

        def at(z: Tensor, row: Row) -> dict[str, Tensor]:
            log_g = self._step(row, len(z)).log_likelihood(self._state(z, alike))
            return {"log_g": log_g.expand(z.shape[:-1])}

        return self._over_time(at, points, self.rows)["log_g"]

    def laws(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The means ``(T, K, *batch, D)`` and roots of each step's law, given the step before.

        A root ``(T, K, *batch, D, D)`` has size 1 for K if one serves every point.
        """

        def at(prior: Law, step: Step, _: Tree) -> dict[str, Tensor]:
            law, shape = self.space.stand_in(prior, step.frame)[0], step.frame.shape
            root = law.matrix()
            count = len(root) if root.dim() == len(shape) + 2 else 1
            root = root.expand(count, *shape[1:], *root.shape[-2:])
            root = root if self.space.size <= _MOST_WITH_OWN_ROOTS else root.mean(0, keepdim=True)
            return {"mean": law.mean.expand(*shape, -1), "root": root}

        first, later = self._over_laws(at, points, self.rows.t)
        if later is not None and later["root"].shape[1] != first["root"].shape[1]:
            for each in (first, later):
                each["root"] = each["root"].expand(-1, points.shape[1], *each["root"].shape[2:])
        found = first if later is None else join([first, later])
        return found["mean"], found["root"]

    def noise(self, centres: Tensor, radii: Tensor) -> tuple[Tensor, Tensor]:
        """:meth:`Space.fit_noise` after ``centres``, for ``radii``; all are ``(T, *batch, D)``."""

        def at(prior: Law, step: Step, radius: Tensor) -> dict[str, Tensor]:
            offset, stretch = self.space.fit_noise(prior, step.frame, radius)
            return {"offset": offset, "stretch": stretch}

        first, later = self._over_laws(at, centres.unsqueeze(1), radii.to(self.frame.dtype))
        found = first if later is None else join([first, later])
        return found["offset"], found["stretch"]

    def opening(self) -> tuple[Tensor, Tensor, Tensor]:
        """The first state's centre and spread, and the spread of one move; ``(*batch, D)`` each."""
        frame, step = self.frame.resized(1), self._step(self._row(0), 1)
        first = later = self.space.stand_in(step.prior(None), frame)[0]
        if len(self.rows.t) > 1:
            state = step.absorb(typical.central_state(step.prior(None), frame)[0])
            later = self.space.stand_in(self._step(self._row(1), 1).prior(state), frame)[0]
        found = (first.mean, first.matrix().norm(dim=-1), later.matrix().norm(dim=-1))
        centre, spread, move = (each.expand(*frame.shape, -1)[0] for each in found)
        return centre, spread, move

    def _over_laws(
        self, function: Callable[[Law, Step, Tree], Tree], points: Tensor, extra: Tensor
    ) -> tuple[Tree, Tree]:
        def at(z: Tensor, given: dict[str, Tree]) -> Tree:
            before, step = (self._step(given[name], len(z)) for name in ("before", "row"))
            return function(step.prior(before.absorb(self._state(z))), step, given["extra"])

        step = self._step(self._row(0), points.shape[1])
        first = stack([function(step.prior(None), step, extra[0])])
        if len(points) == 1:
            return first, None
        before, row = self._row(slice(-1)), self._row(slice(1, None))
        given = {"before": before, "row": row, "extra": extra[1:]}
        return first, self._over_time(at, points[:-1], given)

    def _over_time(self, function: Callable[[Tensor, Tree], Tree], z: Tensor, rows: Tree) -> Tree:
        z = z.to(self.frame.dtype)
        if self._maps:
            each = z[0].numel() * max(self.layout.observation.event_shape.numel(), z.shape[-1])
            dims = (0, tree_map(lambda _: 0, rows))
            mapped = torch.func.vmap(function, dims, chunk_size=max(_NUMBERS_AT_ONCE // each, 1))
            # A model that reads the time in Python cannot be mapped. A fault is raised again below.
            with contextlib.suppress(Exception):
                return mapped(z, rows)
            self._maps = False
        with FactorisationsAsNaN():
            return stack([function(*pair) for pair in zip(z, unbind(rows), strict=True)])

    def _row(self, t: int | slice) -> Row:
        return tree_map(lambda leaf: leaf[t], self.rows)

    def _step(self, row: Row, count: int) -> Step:
        return Step(self.model, self.layout._replace(frame=self.frame.resized(count)), row)

    def _state(self, z: Tensor, alike: bool = False) -> Tree:
        count = 1 if alike else len(z)
        rest = tree_map(lambda leaf: leaf[:count].expand(len(z), *leaf.shape[1:]), self.rest)
        return self.space.coordinates.from_vector(z, rest)[0]


def seen_components(series: Series) -> Tensor:
    """Which components ``(T, *batch, E)`` were observed."""
    rows, lead = series.rows, (series.steps, *series.layout.batch)
    seen = torch.ones_like(rows.y, dtype=torch.bool) if rows.observed is None else rows.observed
    return seen.reshape(*lead, -1)


def without_copies(model: StateSpaceModel, series: Series) -> Series:
    """``series``, with size 1 along each batch dimension in which it and the model only repeat."""
    layout, rows = series
    if layout.frame.device.type != "cpu":
        return series  # Comparing would read back.
    data = rows._replace(t=None, features=None, earlier=None)  # type: ignore[arg-type]
    for dim, size in enumerate(layout.batch, 1):
        first = tree_map(lambda leaf, dim=dim: leaf.narrow(dim, 0, 1), data)
        pairs = zip(leaves(data), leaves(first), strict=True)
        if size == 1 or not all(a.stride(dim) == 0 or bool((a == b).all()) for a, b in pairs):
            continue
        shape = (*layout.frame.shape[:dim], 1, *layout.frame.shape[dim + 1 :])
        fewer = layout._replace(frame=layout.frame._replace(shape=shape))
        if _takes(model, Series(fewer, first._replace(t=rows.t)).resized(1)):
            layout, data = fewer, first
    return Series(layout, data._replace(t=rows.t))


def _takes(model: StateSpaceModel, series: Series) -> bool:
    """Whether the model's own batch of parameters fits that of ``series``."""
    frame, state = series.layout.frame, None
    try:
        for row in unbind(series.window(0, 2).rows):
            step = Step(model, series.layout, row)
            state, laws = typical.central_state(step.prior(state), frame)
            for law in (*laws.values(), step.observation(state)):
                fit(law, frame, "the model")
            state = step.absorb(state)
            if any(leaf.shape[: len(frame.shape)] != frame.shape for leaf in leaves(state)):
                return False
    except (RuntimeError, ValueError, IndexError):
        return False
    return True
