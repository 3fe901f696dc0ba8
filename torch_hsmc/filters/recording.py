"""One turn of the time loop: a filter's step, the padding mask, and the step's record."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core import weights
from ..core.faults import density_witness, largest, state_witness
from ..core.population import Population, ancestors_where, own_indices
from ..core.tree import Tree, select, tree_map
from ..data.layout import Layout
from . import lag as fixed_lag
from .step import Step


class Wanted(NamedTuple):
    """The optional results of a run."""

    history: bool = False
    expectations: Mapping[str, Callable[[Tree], Tree]] | None = None
    quantiles: Tensor | None = None
    lag: int | None = None
    moments: bool = True

    @property
    def anything(self) -> bool:
        asked = self.quantiles is not None or self.lag is not None
        return self.history or bool(self.expectations) or asked


class Turn:
    """``carry, record = turn(carry, row)``, as a pure function that ``scan`` can compile.

    The carry holds the population and, where they are needed, the previous row and the fixed-lag
    trails. It is ``None`` before the first observation.
    """

    def __init__(self, owner: Any, layout: Layout, wanted: Wanted, defers: bool) -> None:
        """With ``defers``, a record holds whole clouds until :meth:`digest` sums many at once."""
        self.owner, self.layout, self.wanted = owner, layout, wanted
        self.defers = defers

    def __call__(self, carry: Tree, row: Tree) -> tuple[Tree, Tree]:
        owner, lag = self.owner, self.wanted.lag
        before = None if carry is None else Population(carry["particles"], carry["log_weights"])
        earlier = None if carry is None else carry["earlier"]
        step = Step(owner.model, self.layout, row, validate=owner.validate, earlier=earlier)
        after, log_factor, ancestors = owner._advance(before, step)
        if ancestors is None and (self.wanted.history or lag is not None):
            ancestors = own_indices(after.log_weights)
        trail = None
        if lag is not None:
            older = None if carry is None else carry["trail"]
            trail = fixed_lag.extend(older, after.particles["state"], ancestors, lag)

        active = row["active"]
        if active is not None and before is not None:
            after = after.where(active, before)
            log_factor = torch.where(active, log_factor, 0.0)
            ancestors = None if ancestors is None else ancestors_where(active, ancestors)
            if trail is not None:
                trail = select(active.unsqueeze(0), trail, carry["trail"])

        carry = {
            "particles": after.particles,
            "log_weights": after.log_weights,
            "earlier": _remembered(row) if owner._looks_back else None,
            "trail": trail,
        }
        clouds = {
            "state": after.particles["state"],
            "log_weights": after.log_weights,
            "watched": step.watched,
        }
        record = {"log_factors": log_factor, "diagnostics": step.extras}
        if owner.validate:
            record["largest"] = largest(self.layout.counts(after.particles["state"]))
        if self.defers:
            record.update(clouds=clouds, active=active)
        else:
            record.update(self._summaries(clouds, active))
        if self.wanted.anything:
            record.update(self._optional(after, ancestors, trail))
        return carry, record

    def digest(self, block: Tree) -> Tree:
        """Summarise the deferred clouds of a block of records, with time as a batch dimension."""
        if not self.defers:
            return block
        clouds = tree_map(lambda leaf: leaf.transpose(0, 1), block.pop("clouds"))
        summaries = self._summaries(clouds, block.pop("active"))
        return {**block, **summaries}

    def _summaries(self, clouds: Tree, active: Tensor | None) -> dict[str, Tree]:
        w = clouds["log_weights"].exp()
        mean, variance = None, None
        if self.wanted.moments:
            mean, variance = self.owner._moments(w, clouds["state"])
        witnesses = {
            what: state_witness(seen, w.dim() - 1)
            if isinstance(seen, dict)
            else density_witness(seen)
            for what, seen in clouds["watched"].items()
        }
        if active is not None:
            witnesses = tree_map(lambda witness: torch.where(active, witness, 0.0), witnesses)
        ess = (w * w).sum(0).reciprocal()
        return {"mean": mean, "variance": variance, "ess": ess, "witnesses": witnesses}

    def _optional(self, population: Population, ancestors: Any, trail: Tree) -> dict[str, Tree]:
        wanted, state, w = self.wanted, population.particles["state"], population.log_weights.exp()
        record: dict[str, Tree] = {}
        if wanted.expectations:
            record["expectations"] = {
                name: weights.average(
                    w, weights.per_particle(f"expectations[{name!r}]", function(state), w)
                )
                for name, function in wanted.expectations.items()
            }
        if wanted.quantiles is not None:
            record["quantiles"] = weights.quantiles(w, state, wanted.quantiles)
        if trail is not None:
            record["oldest"] = weights.average(w, tree_map(lambda x: x.select(w.dim(), 0), trail))
        if wanted.history:
            record["history"] = {
                "particles": state,
                "log_weights": population.log_weights,
                "ancestors": ancestors,
            }
        return record


def _remembered(row: Tree) -> Tree:
    """A row whose structure is the same whether or not this run has missing values."""
    seen = torch.ones_like(row["y"], dtype=torch.bool)
    observed = seen if row["observed"] is None else row["observed"]
    return {"t": row["t"], "y": row["y"], "observed": observed, "inputs": row["inputs"]}
