"""Sharing independent runs between the ranks of ``torch.distributed``.

Every rank makes the same call and gets the same answer, without gradients. Each run has its own
seed, taken from rank 0's random stream, so the answer does not depend on the number of ranks.
With no process group, all the work is done here. If a rank dies, the others raise.
"""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as ranks
from torch import Tensor, nn

from .core import arguments
from .core.devices import forked_random, placement
from .core.faults import InferenceWarning, of_series
from .core.printing import describe
from .core.tree import Tree, stack, tree_map
from .core.weights import average, normalise
from .data.tables import Data
from .filters.pooling import mean_error, pool_evidence, recent_weights
from .filters.recording import Outputs
from .filters.results import FilterResult
from .filters.state import FilterState
from .multilevel import MultilevelFilter, MultilevelResult
from .multilevel.filter import Expectations
from .multilevel.run import combine

__all__ = ["Replicates", "replicate", "shard_levels"]


@dataclasses.dataclass(frozen=True, repr=False)
class Replicates:
    """One estimate from R independent runs.

    Attributes:
        log_evidence: The log of the mean of their Ẑ, ``(*batch)``.
        standard_error: Its standard error, from their spread. Where that is so wide that the mean
            is far too low as a rule, the error includes this shortfall.
        mean: The mean of their means. Runs are weighted by their evidence, which removes the O(1/N)
            bias of each as R grows: a filter's by that of as many recent steps as leave the weights
            even. Multilevel runs count equally.
        mean_error: The standard error of ``mean``.
        log_evidences: Each run's own log Ẑ, ``(R, *batch)``.
    """

    log_evidence: Tensor
    standard_error: Tensor
    mean: Tree
    mean_error: Tree
    log_evidences: Tensor

    def __repr__(self) -> str:
        return describe(self, ("log_evidence", "standard_error", "mean", "mean_error"))


def replicate(module: nn.Module, replicates: int, *args: Any, **kwargs: Any) -> Replicates:
    """Call a filter or a sampler ``replicates`` times in all, with the other arguments.

    The errors are widened as Student's t asks, so that two of them cover about 95%. With 2 runs
    that makes them 6 times as wide. An ``InferenceWarning`` tells when one run's Ẑ outweighs all
    the others'.

    Example:
        >>> pf = hsmc.ParticleFilter(hsmc.models.StochasticVolatility(), 100)
        >>> pooled = hsmc.distributed.replicate(pf, 4, [0.3, -1.2, 0.8])
    """
    count, device = arguments.count("replicates", replicates, 2), placement(module)[0]

    def run(_: int) -> Tree:
        result = module(*args, **kwargs)
        credit = result.log_evidence
        if isinstance(result, MultilevelResult):
            credit = torch.zeros_like(credit)
        elif isinstance(result, FilterResult):
            credit = result.log_factors
        return {"log_evidence": result.log_evidence, "mean": result.mean, "credit": credit}

    runs = stack(_share(run, [1] * count, device))
    evidence, credit = pool_evidence(runs["log_evidence"]), runs["credit"]
    timed = credit.dim() > runs["log_evidence"].dim()
    weights = recent_weights(credit) if timed else normalise(credit)[0].exp()
    if getattr(module, "validate", True) and not credit.is_meta and evidence.dominated.any():
        series = evidence.dominated.nonzero()[0].tolist()
        warnings.warn(
            f"One of the {count} runs{of_series(series)} has most of the pooled evidence, so "
            "log_evidence is likely too low, and its error is rough. More runs barely help: give "
            "each more particles, as hsmc.suggest_particles advises for a filter.",
            InferenceWarning,
            stacklevel=2,
        )
    return Replicates(
        log_evidence=evidence.log_evidence,
        standard_error=evidence.standard_error,
        mean=average(weights, runs["mean"]),
        mean_error=tree_map(lambda means: mean_error(weights, means), runs["mean"]),
        log_evidences=runs["log_evidence"],
    )


def shard_levels(
    filter: MultilevelFilter,
    y: Data,
    times: Data,
    inputs: Data = None,
    lengths: Data = None,
    *,
    expectations: Expectations = None,
) -> MultilevelResult:
    """``filter(y, times, ...)``, with its levels shared between the ranks by their cost."""
    state, outputs = filter.start(), Outputs(expectations=expectations)
    with torch.no_grad():
        series = filter.prepare(y, times, inputs, lengths)

    def run(index: int) -> Tree:
        result = filter.run_level(index, series, state, outputs)
        return {**vars(result), "state": result.state.state_dict()}

    costs = [size * 2**index for index, size in enumerate(filter.num_particles)]
    levels = _share(run, costs, series.layout.frame.device)
    stored = [{**level, "state": FilterState.from_state_dict(level["state"])} for level in levels]
    return combine(series, [FilterResult(**level) for level in stored], filter.coarsest)


def _share(run: Callable[[int], Tree], costs: Sequence[int], device: torch.device) -> list[Tree]:
    """``run(i)`` for every i, each on the rank that has the least to do when its turn comes."""
    joined = ranks.is_available() and ranks.is_initialized()
    rank, size = (ranks.get_rank(), ranks.get_world_size()) if joined else (0, 1)
    seeds = torch.randint(2**62, (len(costs),), device="cpu").tolist()
    if joined:
        ranks.broadcast_object_list(seeds)
    loads, own = [0] * size, {}
    for index in sorted(range(len(costs)), key=lambda index: -costs[index]):
        idle = loads.index(min(loads))
        loads[idle] += costs[index]
        if idle == rank:
            with torch.no_grad(), forked_random(device):
                torch.manual_seed(seeds[index])
                own[index] = _moved(run(index), torch.device("cpu"))
    parts: list[Any] = [own] * size
    if joined:
        ranks.all_gather_object(parts, own)
    found = {index: result for part in parts for index, result in part.items()}
    return [_moved(found[index], device) for index in range(len(costs))]


def _moved(tree: Tree, device: torch.device) -> Tree:
    return tree_map(lambda leaf: leaf.to(device) if isinstance(leaf, Tensor) else leaf, tree)
