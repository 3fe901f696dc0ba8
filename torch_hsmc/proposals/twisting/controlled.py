"""A twist that is fitted to given series, with no training."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from ...core import arguments
from ...core.tree import Tree, align, leaves, tree_map
from ...data.layout import Layout
from ...data.series import Row, Series, frame_for, prepare
from ...data.tables import Data
from ...laws.switches import unvalidated
from ...models.base import StateSpaceModel
from .approximation import GOOD_FIT, approximate, warn_of_no_twist
from .base import Twisting
from .space import Space
from .survey import without_copies
from .trials import best_twist
from .twist import Reshaping, Twist

_MOST_COORDINATES = 32
_STORED = ("y", "inputs", "centre", "slope", "precision", "reshaping")


class Controlled(Twisting):
    """A twisted proposal, with its own look-ahead, that a few regressions fit to given series.

    log ψ_t is the quadratic nearest to log g_t + log ψ̃_t around the smoothed state, so Ẑ has no
    variance on a linear Gaussian model. Where a regression curves upward it is made flat. Unless
    the model proves linear and log-concave, trial filters then choose for each series among weaker
    twists and none, and ``fit`` warns of a series that is left with none. Reference: Heng, Bishop,
    Deligiannidis and Doucet (2020), *Controlled sequential Monte Carlo*.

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
    inputs: Tensor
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
            plain = fitted.is_plain & (fitted.misfit < GOOD_FIT)
            sure = readable and self.space.is_whole and bool(plain.all())
            if self.trial_particles and not sure:
                twist, abandoned = best_twist(
                    model, series, self.space, fitted, self.rounds, self.trial_particles
                )
            else:
                twist = fitted.twist(series.layout.frame.dtype)
                abandoned = fitted.is_abandoned(series)
            self.y, self.inputs = _with_gaps(series.rows).clone(), _flat_inputs(series)
            self.centre, self.slope, self.precision = (leaf.contiguous() for leaf in twist[:3])
            self.reshaping = torch.stack(twist.reshaping or [twist.centre[..., :0]], -2)
        warn_of_no_twist(abandoned)
        return self

    def set_up(self, model: StateSpaceModel, layout: Layout, inputs: Tree) -> None:
        super().set_up(model, layout, inputs)
        if hasattr(self, "space"):
            self.space.require_alike(layout)
            return
        space = Space(layout, _MOST_COORDINATES)
        if space.size > _MOST_COORDINATES:
            raise ValueError(
                f"proposals.Controlled fits at most {_MOST_COORDINATES} coordinates, and this "
                f"state has {space.size}. Use proposals.Twisted."
            )
        self.space = space

    def twists(self, model: StateSpaceModel, series: Series, validate: bool = False) -> Twist:
        if not self.y.numel():
            raise ValueError(
                "This proposal has not been fitted. Pass proposals.Controlled(model).fit(y)."
            )
        if self.centre.shape[-1] != self.space.size:
            raise ValueError(
                f"This proposal was loaded with a fit to {self.centre.shape[-1]} coordinate(s), "
                f"but the model's state has {self.space.size}. Call fit(y)."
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
        for what, given, stored in (
            ("values of y, or other lengths", _with_gaps(rows), self.y),
            ("inputs", _flat_inputs(series), self.inputs),
        ):
            if not _are_close(given, spread(stored)):
                raise ValueError(
                    f"This proposal was fitted to other {what}. Call fit(y, inputs, lengths) on "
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


def _are_close(given: Tensor, stored: Tensor) -> bool:
    if given.shape != stored.shape:
        return False
    if given.is_meta or not given.numel():
        return True
    # Either may have been rounded to float32.
    return given.allclose(stored.to(given), 1e-5, 0, equal_nan=True)


def _flat_inputs(series: Series) -> Tensor:
    """All covariates side by side, ``(T, *batch, F)``, with 0 on padding."""
    rows, lead = series.rows, (series.steps, *series.layout.batch)
    inputs = dict(sorted(rows.inputs.items())) if isinstance(rows.inputs, dict) else rows.inputs
    empty = torch.empty(*lead, 0, dtype=series.layout.frame.dtype, device=rows.y.device)
    columns = [leaf.detach().reshape(*lead, -1).to(empty) for leaf in leaves(inputs)]
    flat = torch.cat([empty, *columns], -1)
    return flat if rows.active is None else flat.where(align(rows.active, flat), 0.0)


def _with_gaps(rows: Row) -> Tensor:
    return rows.y if rows.observed is None else rows.y.where(rows.observed, math.nan)
