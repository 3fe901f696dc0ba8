"""The numbers that all particles of a series share. torch computes them, so any operation will do.

What rests on the time, the data or a tensor that needs a gradient is recorded, to be replayed. The
rest is computed as the step is traced. Each level's numbers go into one pool.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.tracing import SHIELDED
from .replay import Assumption, Operation, Ref, Replay, refs_in, tensors_in
from .trace import POOLS, Level, OpOverload, Pooled, Unsupported, whereabouts

aten = torch.ops.aten
VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes", "is_same_size"}
"""Operations that do not copy, although their schemas do not say so."""

_RAISING = {"index", "gather", "embedding"}
_EXACT = 2**53  # Pools are float64.


class _Layout(NamedTuple):
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype


def address(tensor: Tensor) -> int:
    """What the views of one piece of memory have in common, or 0 for an empty tensor."""
    has_memory = tensor.numel() and not tensor._is_zerotensor()  # Autograd makes such zeros.
    return tensor.untyped_storage().data_ptr() if has_memory else 0


def passes_gradient(tensor: Tensor) -> bool:
    """Whether autograd goes on from it. A view made under ``no_grad`` only claims that it does."""
    base = tensor._base
    if base is None or not (tensor.requires_grad and base.requires_grad):
        return tensor.requires_grad
    node = tensor.grad_fn
    while node is not None and node is not base.grad_fn and node.next_functions:
        node = node.next_functions[0][0]
    return node is not None


def _layout(tensor: Tensor) -> _Layout:
    return _Layout(tensor.shape, tensor.stride(), int(tensor.storage_offset()), tensor.dtype)


def _places(layout: _Layout, size: int) -> Tensor:
    return torch.arange(size, device="cpu").as_strided(layout.shape, layout.strides, layout.offset)


def _span(tensor: Tensor) -> range:
    last = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return range(int(tensor.storage_offset()), int(tensor.storage_offset()) + last + 1)


def _root(tensor: Tensor) -> Tensor:
    return tensor if tensor._base is None else tensor._base


def _compact(value: Tensor, shape: Sequence[int]) -> Tensor:
    """``value`` as pooled: cut back to ``shape`` where it is a mere broadcast, and flat."""
    return (value if value.shape == shape else value[tuple(map(slice, shape))]).reshape(-1)


def _flattened(value: Tensor, strides: Sequence[int]) -> Tensor:
    return value.permute(sorted(range(len(strides)), key=lambda d: -strides[d])).reshape(-1)


class Shared:
    """The record of one trace.

    Attributes:
        learns: Whether the replay is to have the derivatives that the step has.
        sizes: Of the pools.
    """

    def __init__(self) -> None:
        self.learns, self._substeps, self._assumptions = False, 0, list[Assumption]()
        self._steps: list[Operation] = []
        self._results: dict[int, Tensor] = {}  # By the number of the step that made each.
        self._sources: dict[int, Tensor] = {}
        self._differentiable: set[int] = set()
        self._learned: set[tuple[Level, int]] = set()
        self._rows: list[Ref] = []
        self._counter: Ref | None = None
        self._count = 0
        # The first layout that is known of a storage covers all of it.
        self._known: dict[int, dict[_Layout, Ref]] = {}
        self._pools: tuple[list[tuple[int, Ref | Tensor]], ...] = ([], [], [])
        self._pooled: dict[tuple[int, _Layout], tuple[Pooled, Tensor]] = {}
        self.sizes = [0, 0, 0]

    def varies(self, tensor: Tensor) -> bool:
        """Whether ``tensor`` changes with time, or with a source."""
        return address(tensor) in self._known

    def is_substepped(self, tensor: Tensor) -> bool:
        """Whether ``tensor`` changes from one substep to the next."""
        refs = self._known.get(address(tensor), {}).values()
        return any(ref.level is Level.SUBSTEPPED for ref in refs)

    def is_source(self, tensor: Tensor) -> bool:
        """Whether ``tensor`` is in the memory of one."""
        return address(tensor) in map(address, self._sources.values())

    def meet(self, tensor: Tensor) -> bool:
        """Whether ``tensor``, which needs a gradient, is a new source from outside the step."""
        self._differentiable.add(address(tensor))
        known = self._known.get(address(tensor))
        if not tensor.numel() or (
            known and (_layout(tensor) in known or not self.is_source(tensor))
        ):
            return False
        for other in self._sources.values() if known else ():
            if address(other) == address(tensor) and _root(other) is not _root(tensor):
                mine, its = _span(tensor), _span(other)
                if mine.start < its.stop and its.start < mine.stop:
                    raise Unsupported("two tensors that need gradients of their own share memory")
        self._sources[self._remember(tensor, self._new(Level.FIXED)).number] = tensor
        return True

    def learn(self, pooled: Pooled) -> None:
        """Let a gradient pass back from this part of a pool."""
        starts = (offset for offset, _ in self._pools[pooled.level] if offset <= pooled.offset)
        self._learned.add((pooled.level, max(starts)))

    def add_row(self, tensor: Tensor) -> None:
        """Take ``tensor`` for the next leaf of a step's data."""
        self._rows.append(self._remember(tensor, self._new(Level.TIMED)))

    def add_counter(self, tensor: Tensor, most: int) -> None:
        """Take ``tensor`` for the number of the substep."""
        self._counter, self._substeps = self._remember(tensor, self._new(Level.SUBSTEPPED)), most

    def _new(self, level: Level) -> Ref:
        self._count += 1
        return Ref(self._count, level)

    def _remember(self, tensor: Tensor, ref: Ref) -> Ref:
        if tensor.numel():
            self._known.setdefault(address(tensor), {}).setdefault(_layout(tensor), ref)
        return ref

    def _record(
        self, function: Callable, arguments: tuple, options: dict, count: int = 1
    ) -> list[Ref]:
        level = _level_of((*arguments, *options.values()))
        results = [self._new(level) for _ in range(count)]
        self._steps.append(Operation(function, arguments, options, results))
        return results

    def _refer(self, item: object, cuts: bool = True) -> object:
        """All views of one memory have its gradient, which is cut where a detached one is used."""
        if isinstance(item, list | tuple):
            return [self._refer(each, cuts) for each in item]
        if not isinstance(item, Tensor):
            return item
        if not self.varies(item):
            return item.detach().clone()  # It may be overwritten later in the step.
        layout, known = _layout(item), self._known[address(item)]
        if layout not in known:
            flat, size = self._whole(item)
            known[layout] = self._record(Tensor.__getitem__, (flat, _places(layout, size)), {})[0]
        is_cut = cuts and self.learns and item.is_floating_point() and not passes_gradient(item)
        return known[layout]._replace(cut=is_cut)

    def _whole(self, tensor: Tensor) -> tuple[Ref | Tensor, int]:
        """All of a tensor's storage, flat, and its size."""
        size = tensor.untyped_storage().nbytes() // tensor.itemsize
        if not self.varies(tensor):
            return tensor.detach().as_strided((size,), (1,), 0).clone(), size
        layout, ref = next(iter(self._known[address(tensor)].items()))
        if torch.Size(layout.shape).numel() != size or layout.dtype != tensor.dtype:
            raise Unsupported(f"it reinterprets the data's memory (at {whereabouts()})")
        return self._record(_flattened, (ref, layout.strides), {})[0], size

    def call(self, operation: OpOverload, arguments: tuple, options: dict) -> object:
        """Run an operation on tensors of which some change with time, and record it."""
        name = operation.__name__.partition(".")[0]
        if (
            name == "as_strided"
            or name.startswith("index_fill")  # vmap gives every step the last step's value.
            or "out" in options
            or (torch.Tag.dynamic_output_shape in operation.tags and name != "index")
            or (name == "index" and any(map(self._is_changing_mask, tensors_in(arguments[1:]))))
        ):
            raise Unsupported(f"it applies {operation} to the data (at {whereabouts()})")
        if torch.Tag.inplace_view in operation.tags or name == "detach":
            return operation(*arguments, **options)  # The new layout is looked up when it is used.
        cuts = not (operation.is_view or name in VIEWS)
        given = tuple(self._refer(item, cuts) for item in arguments)
        named = {key: self._refer(item, cuts) for key, item in options.items()}
        if operation._schema.is_mutable:
            return self._overwrite(operation, arguments, options, given, named)
        out = operation(*arguments, **options)
        if name == "_linalg_check_errors":
            self._assume(self._record(Tensor.any, given[:1], {})[0], False)
        elif isinstance(out, bool | int | float):
            if name != "_local_scalar_dense":
                raise Unsupported(f"it applies {operation} to the data (at {whereabouts()})")
            self._assume(given[0], out)  # type: ignore[arg-type]
        elif results := list(tensors_in([out])):
            replayed = _for_vmap(operation, results[0].shape)
            self._results[len(self._steps)] = results[0]
            for pair in zip(
                results, self._record(replayed, given, named, len(results)), strict=True
            ):
                self._remember(*pair)
        return out

    def _is_changing_mask(self, index: Tensor) -> bool:
        return index.dtype in (torch.bool, torch.uint8) and self.varies(index)

    def _assume(self, ref: Ref, value: float) -> None:
        self._assumptions.append(Assumption(ref, value, whereabouts()))

    def _overwrite(
        self,
        operation: OpOverload,
        arguments: tuple,
        options: dict,
        given: tuple,
        named: dict,
    ) -> object:
        target, (name, _, overload) = arguments[0], operation.__name__.partition(".")
        twin = getattr(getattr(aten, name.removesuffix("_"), None), overload, None)
        if name in ("copy_", "fill_"):
            twin = lambda old, new, *_: torch.as_tensor(new).expand(old.shape)  # noqa: E731
        followed = _root(target).requires_grad and torch.is_grad_enabled()
        if address(target) in self._differentiable and not followed:
            raise Unsupported(
                f"it writes into a tensor behind autograd's back (at {whereabouts()})"
            )
        if twin is None or twin is operation:
            raise Unsupported(f"it applies {operation} to the data (at {whereabouts()})")
        (new,), (flat, size) = self._record(twin, given, named), self._whole(target)
        flat = flat._replace(cut=self.learns and not followed) if type(flat) is Ref else flat

        def put(flat: Tensor, places: Tensor, new: Tensor) -> Tensor:
            return flat.index_put((places,), new.to(flat.dtype))

        (ref,) = self._record(put, (flat, _places(_layout(target), size), new), {})
        self._known[address(target)] = {_Layout((size,), (1,), 0, target.dtype): ref}
        return operation(*arguments, **options)

    def forget(self) -> None:
        """Some shared tensor has been overwritten, so what was pooled may be out of date."""
        self._pooled.clear()

    def pool(self, tensor: Tensor) -> Pooled:
        """Put ``tensor`` in its level's pool."""
        key = (address(tensor), _layout(tensor))
        if key in self._pooled:
            return self._pooled[key][0]
        shape = [
            n if step or not n else 1 for n, step in zip(tensor.shape, tensor.stride(), strict=True)
        ]
        if (
            tensor.dtype is torch.int64
            and tensor.numel()
            and not -_EXACT < tensor.min() <= tensor.max() < _EXACT
        ):
            raise Unsupported(f"it uses integers beyond 2⁵³ (at {whereabouts()})")
        ref = next(iter(self._known.get(address(tensor), {}).values()), None)
        if ref is not None and ref in self._rows:
            return self._pool_row(tensor, ref)
        value: Ref | Tensor
        if self.varies(tensor):
            (value,) = self._record(_compact, (self._refer(tensor, False), tuple(shape)), {})
        else:
            value = _compact(tensor.detach(), tuple(shape)).clone()
        level, strides, size = _level_of((value,)), list[int](), 1
        for length in reversed(shape):
            strides.insert(0, size if length > 1 else 0)
            size *= length
        found = Pooled(level, tuple(tensor.shape), tuple(strides), self.sizes[level], tensor.dtype)
        self._pools[level].append((found.offset, value))
        self.sizes[level] += size
        self._pooled[key] = found, tensor  # Held, so that its address is not used again.
        return found

    def _pool_row(self, view: Tensor, row: Ref) -> Pooled:
        """A leaf of the data is pooled whole, so that its views need no replay."""
        pool, level = self._pools[Level.TIMED], Level.TIMED
        start = next((offset for offset, piece in pool if piece is row), self.sizes[level])
        if start == self.sizes[level]:
            pool.append((start, row))
            self.sizes[level] += view.untyped_storage().nbytes() // view.itemsize
        offset = start + int(view.storage_offset())
        return Pooled(level, tuple(view.shape), view.stride(), offset, view.dtype)

    def pool_number(self, number: float) -> Pooled:
        """Put a Python number in the pool, so that another value needs no other code."""
        dtype = torch.float64 if isinstance(number, float) else torch.int64
        if dtype is torch.int64 and abs(number) >= _EXACT:
            raise Unsupported(f"it uses integers beyond 2⁵³ (at {whereabouts()})")
        value = torch.full((1,), number, dtype=torch.float64, device="cpu")
        self._pools[0].append((self.sizes[0], value))
        self.sizes[0] += 1
        return Pooled(Level.FIXED, (), (), self.sizes[0] - 1, dtype, weak=True)

    def replay(self) -> Replay:
        """The record, once the trace is complete."""
        pools = [
            [
                piece._replace(cut=self.learns and (level, offset) not in self._learned)
                if type(piece) is Ref
                else piece
                for offset, piece in self._pools[level]
            ]
            for level in POOLS
        ]
        inputs = self._sources, self._rows, self._counter, self._substeps
        wanted = [*(piece for pool in pools for piece in pool), *(a.ref for a in self._assumptions)]
        steps = list(self._steps)
        for number, result in self._results.items():
            if result.grad_fn is not None and SHIELDED in result.grad_fn.metadata:  # type: ignore[operator]
                steps[number] = steps[number]._replace(function=_shielded(steps[number].function))
        return Replay(_needed(steps, wanted), pools, self._assumptions, *inputs)


def _needed(operations: Sequence[Operation], wanted: Sequence[object]) -> list[Operation]:
    """Those that lead to ``wanted``, or that may raise, as an index out of range does."""
    numbers, kept = {ref.number for ref in refs_in(wanted)}, []
    for operation in reversed(operations):
        function, arguments, options, results = operation
        name = getattr(function, "__name__", "").partition(".")[0]
        if name in _RAISING or not numbers.isdisjoint(ref.number for ref in results):
            numbers.update(ref.number for ref in refs_in((*arguments, *options.values())))
            kept.append(operation)
    return kept[::-1]


def _shielded(function: Callable) -> Callable:
    """An elementwise ``function``, with no gradient where its result is infinite."""

    def shielded(*arguments: object, **options: object) -> Tensor:
        plain = function(*arguments, **options).detach()
        infinite = plain.isinf()
        safe = [torch.where(infinite, 0.5, x) if isinstance(x, Tensor) else x for x in arguments]
        return torch.where(infinite, plain, function(*safe, **options).to(plain.dtype))

    return shielded


def _for_vmap(operation: OpOverload, shape: torch.Size) -> Callable:
    """``operation``, whose first result has ``shape``, in a form that does the same under vmap."""
    name, _, overload = operation.__name__.partition(".")
    if name in ("view", "_unsafe_view") and overload != "dtype":
        return Tensor.reshape  # The memory may not allow the view that it does now.
    # vmap gives these two other shapes for a scalar.
    if name == "index_select":
        return lambda source, dim, index: operation(source, dim, index.reshape(-1)).reshape(shape)
    if name == "roll":
        return lambda *arguments: operation(*arguments).reshape(shape)
    return operation


def _level_of(items: Sequence[object]) -> Level:
    return max((ref.level for ref in refs_in(items)), default=Level.FIXED)
