"""A twist that is fitted to given series, with no training."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from ...core import arguments
from ...core.tree import Tree, tree_map
from ...data.layout import Layout
from ...data.series import Row, Series, frame_for, prepare
from ...data.tables import Data
from ...laws.switches import unvalidated
from ...models.base import StateSpaceModel
from .approximation import GOOD_FIT, approximate
from .base import Twisting
from .space import Space
from .survey import without_copies
from .trials import best_twist
from .twist import Reshaping, Twist

_MOST_COORDINATES = 32
_STORED = ("y", "centre", "slope", "precision", "reshaping")


class Controlled(Twisting):
    """A twisted proposal, with its own look-ahead, that a few regressions fit to given series.

    log ψ_t is the quadratic nearest to log g_t + log ψ̃_t around the smoothed state, so Ẑ has no
    variance on a linear Gaussian model. Where a regression curves upward it is made flat. Unless
    the model proves linear and log-concave, trial filters then choose for each series among weaker
    twists and none. Reference: Heng, Bishop, Deligiannidis and Doucet (2020), *Controlled
    sequential Monte Carlo*.

    Args:
        model: The model. The fit also serves filters of the same model at nearby parameters.
        rounds: The most rounds of regression. They stop once the fit has settled.
        trial_particles: N for the trial filters. 0 runs none, and takes the fit as it is.

    Example:
        >>> model = hsmc.models.StochasticVolatility()
        >>> _, y = model.simulate(100)
        >>> proposal = hsmc.proposals.Controlled(model).fit(y)
        >>> result = hsmc.ParticleFilter(model, 16, proposal=proposal)(y)
    """

    y: Tensor
    centre: Tensor
    slope: Tensor
    precision: Tensor
    reshaping: Tensor

    def __init__(
        self, model: StateSpaceModel, *, rounds: int = 20, trial_particles: int = 32
    ) -> None:
        super().__init__(model)
        self.rounds = arguments.count("rounds", rounds)
        self.trial_particles = arguments.count("trial_particles", trial_particles, 0)
        for name in _STORED:
            self.register_buffer(name, torch.empty(0))

    def fit(self, y: Data, inputs: Data = None, lengths: Data = None) -> Self:
        """Fit a twist to each series, for the model as it now is. Data are as for a filter."""
        model = self.model
        with torch.inference_mode(False), torch.no_grad(), unvalidated():
            readable = frame_for(model, y).device.type != "meta"
            series = prepare(model, y, inputs, lengths, validate=readable)
            self.set_up(model, series.layout, series.rows.inputs)
            series = without_copies(model, series)
            fitted = approximate(model, series, self.space, self.rounds)
            twist = fitted.twist(series.layout.frame.dtype)
            plain = fitted.is_plain & (fitted.misfit < GOOD_FIT)
            sure = readable and self.space.is_whole and bool(plain.all())
            if self.trial_particles and not sure:
                twist = best_twist(
                    model, series, self.space, twist, self.rounds, self.trial_particles
                )
            self.y = _with_gaps(series.rows).clone()
            self.centre, self.slope, self.precision = (leaf.contiguous() for leaf in twist[:3])
            self.reshaping = torch.stack(twist.reshaping or [twist.centre[..., :0]], -2)
        return self

    def set_up(self, model: StateSpaceModel, layout: Layout, inputs: Tree) -> None:
        super().set_up(model, layout, inputs)
        if hasattr(self, "space"):
            return
        space = Space(layout, _MOST_COORDINATES)
        if space.size > _MOST_COORDINATES:
            raise ValueError(
                f"proposals.Controlled fits at most {_MOST_COORDINATES} coordinates, and this "
                f"state has {space.size}. Use proposals.Twisted."
            )
        self.space = space

    def twists(self, model: StateSpaceModel, series: Series) -> Twist:
        if not self.y.numel():
            raise ValueError(
                "This proposal has not been fitted. Pass proposals.Controlled(model).fit(y)."
            )
        (layout, rows), own = series, self.centre.shape[1:-1]
        # PMMH tries a model out on the first step alone.
        steps = 1 if series.steps == 1 else len(self.y)
        spare = len(layout.batch) - len(own)
        pairs = zip(own[::-1], layout.batch[::-1], strict=False)
        fits = spare >= 0 and all(size in (1, wanted) for size, wanted in pairs)

        def spread(leaf: Tensor) -> Tensor:
            tail = leaf.shape[1 + len(own) :]
            leaf = leaf[:steps].to(layout.frame.device).reshape(steps, *(1,) * spare, *own, *tail)
            return leaf.expand(steps, *layout.batch, *tail)

        if not fits or spread(self.y).shape != rows.y.shape:
            raise ValueError(
                f"This proposal was fitted to {len(self.y)} steps with batch shape {tuple(own)}, "
                f"but y has {series.steps} with {layout.batch}. Call fit(y) on these series, or "
                "train a proposals.Twisted, which serves any."
            )
        given = _with_gaps(rows)
        if not given.is_meta and not given.allclose(spread(self.y).to(given), 1e-5, 0, True):
            raise ValueError(
                "This proposal was fitted to other values of y, or other lengths. Call fit(y) on "
                "these series, or train a proposals.Twisted, which serves any."
            )
        dtype, reshaping = layout.frame.dtype, None
        if self.reshaping.numel():
            reshaping = Reshaping(*self.reshaping.to(dtype).unbind(-2))
        quadratic = (self.slope, self.precision)
        if self.space.size == 1:  # Matrices stay wide.
            quadratic = (self.slope.to(dtype), self.precision.to(dtype))
        return tree_map(spread, Twist(self.centre.to(dtype), *quadratic, reshaping))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *others: Any) -> None:
        for name in _STORED:  # Their shapes are those of the series.
            if (stored := state_dict.get(prefix + name)) is not None:
                setattr(self, name, torch.empty_like(stored, device=self.y.device))
        super()._load_from_state_dict(state_dict, prefix, *others)


def _with_gaps(rows: Row) -> Tensor:
    return rows.y if rows.observed is None else rows.y.where(rows.observed, math.nan)
