"""Tracing a stage's backward pass, by having autograd run it on the traced particles.

So every derivative is torch's own, or that of a user's ``autograd.Function``. The pass stops at the
border, where an operation on particles took a shared tensor. What would cross there is added up
over the particles, and autograd takes it on through the replay of the shared numbers.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge, Node

from ...core.devices import full_precision
from ...core.tree import T, Tree, leaves, rebuild, tree_map
from .replay import tensors_in
from .scattering import SCATTERS
from .shared import passes_gradient
from .trace import Entry, OpOverload, Pooled, Unsupported
from .tracer import Tracer

Gradients = list[Tensor | None]
_UNSEEN = "a gradient takes a way that a trace cannot follow, such as an autograd.Function of {}"


class _Stretch(NamedTuple):
    """A stage or a loop's body: its entries, its inputs, and the edge of each that learns."""

    entries: slice
    inputs: list[Tensor]
    roots: dict[int, GradientEdge]
    outputs: list[Tensor]


class _Loop(NamedTuple):
    counts: Pooled
    starts: list[Tensor]
    body: _Stretch
    after: dict[int, GradientEdge]


def _key(node: Node | None, number: int, tensor: Tensor | None = None) -> Hashable:
    """What tells autograd's edges apart. A leaf's node may not exist yet."""
    leaf = getattr(node, "variable", tensor if node is None else None)
    return (node, number) if leaf is None else id(leaf)


def _key_of(tensor: Tensor) -> Hashable:
    return _key(tensor.grad_fn, tensor.output_nr, tensor)


def _edge_of(tensor: Tensor) -> GradientEdge:
    if tensor.grad_fn is None:
        raise Unsupported(_UNSEEN.format("particles"))
    return GradientEdge(tensor.grad_fn, tensor.output_nr)


def _pack(tensor: Tensor) -> tuple[Tensor, int]:
    return tensor.detach(), tensor._version


def _unpack(saved: tuple[Tensor, int]) -> Tensor:
    """Autograd leaves this check to the hooks."""
    if saved[0]._version != saved[1]:
        raise RuntimeError("a tensor that the gradient needs has been changed in place")
    return saved[0]


def saving_plainly() -> torch.autograd.graph.saved_tensors_hooks:
    """Hide what autograd saves from a checkpoint around the run, which needs the same each time."""
    return torch.autograd.graph.saved_tensors_hooks(_pack, _unpack)


class LearningTracer(Tracer):
    """A :class:`Tracer` whose stages can be reversed.

    Args:
        sources: Tensors that need a gradient. Any others are found as they are used.
        learned: For ``"mutate"`` and ``"loop"``, the numbers of the carried leaves that need one.
            It gains those that this trace shows to need one too, and the trace is then of no use.
    """

    def __init__(
        self,
        frame: tuple[int, ...],
        earlier: Tracer | None,
        sources: Sequence[Tensor],
        learned: Mapping[str, set[int]],
    ) -> None:
        super().__init__(frame, False, earlier)
        self.shared.learns, self._learned = True, learned
        self._borders: dict[Hashable, Pooled] = {}
        self._ends: set[Hashable] = set()
        self._stages: dict[str, _Stretch] = {}
        self._loop: _Loop | None = None
        self._turned = False
        for source in sources:
            self._meet(source)

    def stand_in(self, row: T) -> T:
        copy = super().stand_in(tree_map(Tensor.detach, row))
        for own, leaf in zip(leaves(copy), leaves(row), strict=True):
            self._ends.add(id(own.requires_grad_(leaf.requires_grad)))
        return copy

    def _meet(self, tensor: Tensor) -> None:
        if self.shared.meet(tensor):
            self._ends.add(_key_of(tensor))

    def _border(self, tensor: Tensor) -> None:
        if tensor.numel() and not self.owns(tensor) and passes_gradient(tensor):
            self._borders[_key_of(tensor)] = self.shared.pool(tensor)

    def dispatch(self, func: OpOverload, args: tuple, options: dict, is_own: bool) -> object:
        tensors = [x for x in tensors_in((*args, *options.values())) if not self.owns(x)]
        if self._turned and is_own and func.overloadpacket in SCATTERS:
            with self:
                return SCATTERS[func.overloadpacket](self.owns, *args, **options)
        for tensor in () if self._turned else [x for x in tensors if x.requires_grad]:
            self._meet(tensor)
            if is_own and torch.is_grad_enabled():
                self._border(tensor)
                if func._schema.is_mutable and tensor._base is not None:
                    self._border(tensor._base)
        return super().dispatch(func, args, options, is_own)

    def _rooted(self, tree: T, learned: set[int]) -> tuple[T, dict[int, GradientEdge]]:
        """A copy with no history, and the edges of its ``learned`` leaves."""
        copies = [self.fresh(leaf.detach()) for leaf in leaves(tree)]
        chosen = [k for k, x in enumerate(copies) if k in learned and x.is_floating_point()]
        for k in chosen:  # No leaf itself, since a model may write into it.
            copies[k] = copies[k].requires_grad_().clone()
        return rebuild(tree, copies), {k: _edge_of(copies[k]) for k in chosen}

    def _reached(self, outputs: Tree, learned: set[int]) -> list[Tensor]:
        learned.update(k for k, leaf in enumerate(leaves(outputs)) if leaf.requires_grad)
        for leaf in leaves(outputs):
            self._border(leaf)
        return leaves(outputs)

    def trace_stage(
        self, name: str, function: Callable[..., tuple[T, Mapping[str, Tree]]], *inputs: Tree
    ) -> T:
        if name not in ("mutate", "link"):
            with torch.no_grad():
                return super().trace_stage(name, function, *inputs)
        learned, first = self._learned.get(name, set()), len(self.entries)
        numbered, roots = self._rooted(dict(enumerate(inputs)), learned)
        given = tuple(numbered.values())
        with saving_plainly():
            results = self.run_stage(name, function, given)
        *carried, last = leaves(results)  # The last is the log-gain, or the log-density.
        self._border(last)
        outputs = [*self._reached(tuple(carried), learned), last]
        self._stages[name] = _Stretch(
            slice(first + 1, len(self.entries) - 1), leaves(given), roots, outputs
        )
        return results

    def enter_loop(self, carry: T) -> T:
        starts = self._reached(carry, self._learned["loop"])
        inside, roots = self._rooted(carry, self._learned["loop"])
        self._opened = starts, _Stretch(slice(len(self.entries) + 1), leaves(inside), roots, [])
        return inside

    def leave_loop(self, ends: T) -> T:
        starts, body = self._opened
        outputs, first = self._reached(ends, self._learned["loop"]), body.entries.stop
        body = body._replace(entries=slice(first, len(self.entries)), outputs=outputs)
        after, edges = self._rooted(ends, set(body.roots))
        self._loop = _Loop(self.entries[first - 1].arguments[0], starts, body, edges)
        return after

    def trace_reversal(self, name: str) -> None:
        """Add the stage that repeats stage ``name`` and goes back over it.

        It takes that one's inputs, then the gradients in the learned outputs and in the last one.
        It gives the gradients in the learned inputs.
        """
        stage = self._stages[name]
        outputs = [stage.outputs[k] for k in stage.roots] + stage.outputs[-1:]
        given = self._likes(outputs)
        self.note(Entry("begin_again", tuple(map(self.view, [*stage.inputs, *given]))))
        self.repeat_entries(stage.entries)
        self.note(Entry("turn"))
        self._turned, roots = True, list(stage.roots.values())
        # Both switches belong to the forward pass. The run's own node is checked for anomalies.
        unchecked = torch.autograd.set_detect_anomaly(False)
        with unchecked, full_precision(torch.device("cpu")), self.recording(()):
            if name == "mutate" and self._loop is not None:
                found = self._pull_through(self._loop, outputs, given, roots)
            else:
                found = self._pull(outputs, given, roots)
        self._turned = False
        results = self._filled(found, [stage.inputs[k] for k in stage.roots])
        self.note(Entry("finish", (f"reverse_{name}", self.operands(tuple(results)), ())))

    def _likes(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        with self.quietly():
            return [torch.ones(x.shape, dtype=x.dtype, device="cpu") for x in tensors]

    def _filled(self, found: Gradients, likes: Sequence[Tensor]) -> list[Tensor]:
        with self.quietly():
            zeros = [torch.zeros((), dtype=x.dtype, device="cpu").expand(x.shape) for x in likes]
        return [zero if each is None else each for each, zero in zip(found, zeros, strict=True)]

    def _pull_through(
        self, loop: _Loop, outputs: list[Tensor], given: list[Tensor], roots: list[GradientEdge]
    ) -> Gradients:
        """:meth:`_pull` for a stage with a loop of substeps, whose turns are taken last first."""
        body, count = loop.body, len(roots)
        ends, starts = ([each[k] for k in body.roots] for each in (body.outputs, loop.starts))
        found = self._pull(outputs, given, [*roots, *loop.after.values()])
        inside, after = self._likes(ends), self._likes(ends)
        opening = tuple(self._filled(found[count:], ends))
        with self.quietly():
            operands = self.operands(opening), tuple(map(self.view, inside))
            self.note(Entry("open_loop", (loop.counts, *operands)))
            self.note(Entry("recall", tuple(map(self.view, body.inputs))))
        self.repeat_entries(body.entries)
        closing = tuple(self._filled(self._pull(ends, inside, list(body.roots.values())), ends))
        with self.quietly():
            self.note(Entry("close_loop", (self.operands(closing), tuple(map(self.view, after)))))
        pairs = zip(found[:count], self._pull(starts, after, roots), strict=True)
        return [b if a is None else a if b is None else a + b for a, b in pairs]

    def _pull(
        self, outputs: Sequence[Tensor], given: Sequence[Tensor], roots: list[GradientEdge]
    ) -> Gradients:
        """The gradients at ``roots`` from those ``given`` in ``outputs``, noting what crosses."""
        edges, slopes = list[GradientEdge](), list[Tensor]()
        for output, slope in zip(outputs, given, strict=True):
            if output.requires_grad and _key_of(output) in self._borders:
                self._require_seen(output.grad_fn, output.output_nr)
                self._cross(slope, _key_of(output))
            elif output.requires_grad:
                edges.append(_edge_of(output))
                slopes.append(slope)
        with contextlib.ExitStack() as hooks:
            crossed = self._guard_borders(edges, roots, hooks)
            if not edges or not (roots or crossed):
                return [None] * len(roots)
            # Given edges alone, autograd leaves the modes in force that guard the trace.
            found = torch.autograd.grad(
                edges, [*roots, *crossed], slopes, retain_graph=True, allow_unused=True
            )
        return list(found[: len(roots)])

    def _guard_borders(
        self, edges: list[GradientEdge], roots: list[GradientEdge], hooks: contextlib.ExitStack
    ) -> list[GradientEdge]:
        """Hook each node below ``edges`` that leads to a border, and give the borders' edges."""
        crossed: dict[Hashable, GradientEdge] = {}
        starts, ends = [edge.node for edge in edges], {root.node for root in roots}
        for node in _below(starts, lambda n, k: n in ends or _key(n, k) in self._borders, ends):
            if hasattr(node, "variable"):
                raise Unsupported(_UNSEEN.format("parameters and particles"))
            keys = [_key(*edge) if edge[0] else None for edge in node.next_functions]
            keys = [key if key in self._borders else None for key in keys]
            for key, (later, number) in zip(keys, node.next_functions, strict=True):
                if later is not None and key is not None and key not in crossed:
                    self._require_seen(later, number)
                    crossed[key] = GradientEdge(later, number)
            if any(key is not None for key in keys):
                hook = node.register_hook(lambda made, _, keys=keys: self._hold_back(made, keys))
                hooks.callback(hook.remove)
        return list(crossed.values())

    def _require_seen(self, start: Node | None, number: int) -> None:
        """Refuse a border if the replay would not have the derivatives that lie beyond it."""
        if start is None or _key(start, number) in self._ends:
            return
        for node in _below([start], lambda n, k: _key(n, k) in self._ends, set()):
            if hasattr(node, "variable") or isinstance(node, BackwardCFunction):
                raise Unsupported(_UNSEEN.format("parameters alone"))

    def _hold_back(self, made: Sequence[Tensor | None], keys: Sequence[Hashable]) -> tuple:
        passed = list(made)
        for place, (slope, key) in enumerate(zip(made, keys, strict=True)):
            if key is not None and slope is not None:
                self._cross(slope, key)
                # A user's hook on a parameter is called in any case, and expects a tensor.
                passed[place] = torch.zeros_like(slope) if key in self._ends else None
        return tuple(passed)

    def _cross(self, slope: Tensor, key: Hashable) -> None:
        with self.quietly():
            if self.owns(slope):
                self.shared.learn(self._borders[key])
                self.note(Entry("add_up", (self.view(slope), self._borders[key])))
            elif self.shared.varies(slope) or slope.any():
                raise self.refuse("a backward pass ignores the gradient that it is given")


def _below(
    starts: Sequence[Node], stops: Callable[[Node, int], bool], seen: set[Node]
) -> Iterator[Node]:
    """The nodes from ``starts`` on, short of the edges that ``stops`` and the nodes ``seen``."""
    waiting, seen = list(starts), set(seen)
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            yield node
            waiting += [n for n, k in node.next_functions if n is not None and not stops(n, k)]
