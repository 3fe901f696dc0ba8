"""A native run as one node of autograd's graph; see ``cpp/reversal.h``."""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from .job import WayBack, columns, pointer
from .launch import Launcher, Results
from .recipe import Inheritance
from .replay import Tables


class Reversal:
    """Goes back over the runs of a ``launcher`` that keeps all its particles."""

    def __init__(self, launcher: Launcher, inheritance: Inheritance) -> None:
        self.launcher, program = launcher, launcher.program
        assert program.kernel.way_back is not None
        self.code, count = program.kernel.way_back, len(launcher.slots)
        self.learned = [*sorted(program.learned), count - 1]  # The last is the log-weights.
        # After the tensors of the job come the gradients that are given, and then those found.
        slots, first = [launcher.slots[k] for k in self.learned], 2 * count + len(launcher.pasts)
        sizes = launcher.frame[0], launcher.plan.series
        given = columns(slots, first, *sizes, by_series=True)
        self._columns = given, columns(slots, first + len(slots), *sizes)
        self._fields = (
            *(*self.code.stages, self.code.room + self.code.tape * program.replay.substeps),
            *(*inheritance, len(given) - 1, *map(pointer, self._columns)),
        )

    def run(self, before: Sequence[Tensor], tables: Tables, active: Tensor | None) -> Results:
        """The launcher's results, of which the log-factors and the history have gradients."""
        with torch.no_grad():
            results = self.launcher.run(before, tables, active)
        given = (*tables[:3], *before)
        log_factors, *learned = _Run.apply(_Kept(self, results, active), *given)
        pasts = list(results.pasts)
        for number, past in zip(self.learned, learned, strict=True):
            pasts[number] = past
        return results._replace(pasts=pasts, log_factors=log_factors)

    def go_back(
        self, kept: "_Kept", saved: Sequence[Tensor], slopes: Sequence[Tensor | None]
    ) -> list[Tensor | None]:
        """The gradients in the three pools and the parents, from those in ``_Run``'s results."""
        launcher, count = self.launcher, len(self.launcher.slots)
        (fixed, timed, substepped), before, pasts = (
            saved[:3],
            saved[3 : 3 + count],
            saved[3 + count :],
        )
        steps, substeps, series = len(timed), substepped.shape[1], launcher.plan.series
        of_factors, *given = map(_in_memory, slopes)
        if of_factors is None:
            of_factors = torch.zeros(steps, series, dtype=launcher.dtype, device="cpu")
        found = [
            torch.empty(before[k].shape, dtype=before[k].dtype, device="cpu") for k in self.learned
        ]
        sizes = [places.shape[1] for places in self.code.places]
        of_fixed = fixed.new_zeros((series, sizes[0]))
        of_changing = fixed.new_zeros((steps, series, sizes[1] + substeps * sizes[2]))
        sums = of_fixed.data_ptr(), of_changing.data_ptr()
        way = WayBack(*self._fields, of_factors.data_ptr(), *sizes, *sums)
        tensors = [*[None] * count, *pasts, *launcher.stored(before), *given, *found]
        tables = Tables(fixed, timed, substepped, timed)
        launcher.launch(kept.results, tensors, tables, kept.active, ctypes.addressof(way))

        of_timed, of_substepped = of_changing.split([sizes[1], substeps * sizes[2]], -1)
        of_substepped = of_substepped.reshape(steps, series, substeps, sizes[2]).transpose(1, 2)
        parts = zip((of_fixed, of_timed, of_substepped), self.code.places, saved, strict=False)
        parents = dict(zip(self.learned, found, strict=True))
        return [*(_gathered(*part) for part in parts), *map(parents.get, range(count))]


def _in_memory(slope: Tensor | None) -> Tensor | None:
    """``slope`` as the runtime reads it. Autograd has zeros and negations that it never writes."""
    if slope is None or slope._is_zerotensor():
        return None
    if not torch._C._has_storage(slope):
        raise RuntimeError(
            "A compiled filter takes one gradient at a time. Leave out vectorize=True or "
            "is_grads_batched=True, or pass compile=False to the filter."
        )
    return slope.resolve_neg().contiguous()


def _gathered(sums: Tensor, places: Tensor, pool: Tensor) -> Tensor | None:
    """The gradient in ``pool``, from ``sums`` ``(..., series, slots)`` that add to ``places``."""
    if not places.numel():
        return None
    sums = sums.sum(-2, keepdim=True) if len(places) == 1 else sums
    # A pool ends in a spare number, which takes the slots that have no place.
    index = places.reshape(-1) % pool.shape[-1]
    return torch.zeros_like(pool).index_add_(-1, index, sums.flatten(-2))


class _Kept(NamedTuple):
    reversal: Reversal
    results: Results
    active: Tensor | None


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: FunctionCtx, kept: _Kept, *inputs: Tensor) -> tuple[Tensor, ...]:
        results = kept.results
        # All that is large is saved through autograd, so that a checkpoint can let go of it.
        ctx.kept = kept._replace(results=results._replace(after=[], pasts=[]))  # type: ignore[attr-defined]
        ctx.save_for_backward(*inputs, *results.pasts)
        ctx.set_materialize_grads(False)
        return results.records[..., 0].clone(), *(results.pasts[k] for k in kept.reversal.learned)

    @staticmethod
    def backward(ctx: FunctionCtx, *slopes: Tensor | None) -> tuple[Tensor | None, ...]:
        kept, saved = ctx.kept, ctx.saved_tensors  # type: ignore[attr-defined]
        with torch.no_grad():
            found = kept.reversal.go_back(kept, saved, slopes)
        if torch.is_grad_enabled():
            sources = [x for x in (*saved, *slopes) if x is not None and x.requires_grad]
            found = [None if x is None else _Final.apply(x, *sources) for x in found]
        return None, *found


class _Final(torch.autograd.Function):
    """A gradient that rests on ``sources``, and says so if it is differentiated."""

    @staticmethod
    def forward(ctx: FunctionCtx, gradient: Tensor, *sources: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: FunctionCtx, *_: Tensor) -> None:
        raise RuntimeError(
            "A compiled filter has no second derivative. Pass compile=False to the filter."
        )
