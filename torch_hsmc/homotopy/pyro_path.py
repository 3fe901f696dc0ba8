"""A tempered path from the prior to the posterior of an ordinary Pyro model."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution

from ..core.devices import forked_random, placement, widest
from ..core.tree import Tree, stack
from ..laws.coordinates import extent
from ..laws.densities import log_prob, support_of
from ..laws.parts import Frame
from ..laws.switches import unvalidated
from .path import TemperedPath


class PyroPath(TemperedPath):
    """The model is run under ``vmap``, so it need not be written to broadcast over particles."""

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: Any) -> None:
        super().__init__({}, log_likelihood=model)
        self.args, self.kwargs = args, kwargs
        with unvalidated(), torch.no_grad(), forked_random(torch.device("cpu")):
            first, second = self._sites({}), self._sites({})
        self.latent = [name for name, site in first.items() if not site["is_observed"]]
        if not self.latent or len(self.latent) == len(first):
            raise ValueError(
                "The Pyro model needs a latent site, and a site with obs= or a pyro.factor. Pass "
                "its data: TemperedPath.from_pyro(model, data)."
            )
        self.example = [site["value"] for site in first.values()]
        self.domain = {}
        for name in self.latent:
            one, other = (_whole(sites[name]) for sites in (first, second))
            fixed = extent(one, bounds_move=False), extent(other, bounds_move=False)
            self.domain[name] = extent(one, bounds_move=_bounds_differ(*fixed))

    def _sites(self, values: dict[str, Tensor]) -> dict[str, Any]:
        model = poutine.condition(self.log_likelihood, values)
        with poutine.block(hide_types=["sample", "observe"]):
            nodes = poutine.trace(model).get_trace(*self.args, **self.kwargs).nodes
        sites = {}
        for name, site in nodes.items():
            if site["type"] == "sample" and not site_is_subsample(site):
                sites[name] = site
            elif site["type"] == "sample" and len(site["value"]) < site["fn"].size:
                raise ValueError(f"The plate {name!r} subsamples. The evidence needs all the data.")
        return sites

    def _frame(self, num_particles: int) -> Frame:
        device, dtype = placement(self)
        anchor = torch.empty(0, device=device, dtype=dtype)
        return Frame((num_particles,), *widest([anchor, *self.example]))

    def _draw(self, frame: Frame) -> Tree:
        def once(_: Tensor) -> dict[str, Tensor]:
            sites = self._sites({})
            values = {name: sites[name]["value"] for name in self.latent}
            return {n: v.to(frame.dtype) if v.is_floating_point() else v for n, v in values.items()}

        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                return torch.func.vmap(once, randomness="different")(frame.zeros())
        except RuntimeError:
            # Some samplers, such as the Dirichlet's, have no rule under vmap.
            return stack([once(each) for each in frame.zeros()])

    def _domain(self, state: Tree, frame: Frame) -> dict[str, Distribution]:
        return self.domain

    def _evaluate(self, state: Tree, frame: Frame) -> dict[str, Tree]:
        def once(values: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
            totals: list[Any] = [0.0, 0.0]
            for name, site in self._sites(values).items():
                density = log_prob(site["fn"], site["value"])
                totals[name not in values] += scale_and_mask(
                    density, site["scale"], site["mask"]
                ).sum()
            return totals[0], totals[1]

        log_base, log_gain = (total.to(frame.dtype) for total in torch.func.vmap(once)(state))
        log_gain = log_gain.masked_fill(log_base.isneginf(), -math.inf)
        return {"state": state, "log_base": log_base, "log_gain": log_gain}


def _whole(site: Any) -> Distribution:
    """A site's distribution, with its plates as part of one event."""
    return torch.distributions.Independent(site["fn"], len(site["fn"].batch_shape))


def _bounds_differ(*parts: Distribution) -> bool:
    one, other = (vars(support_of(part)).values() for part in parts)
    pairs = zip(one, other, strict=True)
    return any(isinstance(a, Tensor) and not torch.equal(a, b) for a, b in pairs)
