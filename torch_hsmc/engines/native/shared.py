"""The numbers that all particles of a series share. torch computes them, so any operation will do.

What rests on parameters alone is computed as the step is traced. What rests on the time or the data
is recorded, and replayed by ``vmap`` for many steps at once. Each level's numbers go into one pool.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .trace import Level, Pooled, Unsupported, whereabouts

aten = torch.ops.aten
_EXACT = 2**53  # Pools are float64.
_ZERO, _TRUE = torch.zeros(1, dtype=torch.float64, device="cpu"), torch.tensor([True], device="cpu")
_NO_SUBSTEPS, _NO_ASSUMPTIONS = _ZERO[None], _TRUE[:0]
_NO_TABLES = _NO_SUBSTEPS[None], _NO_ASSUMPTIONS[None]


class Ref(NamedTuple):
    """A value that changes with time, by its number."""

    number: int
    level: Level


class Assumption(NamedTuple):
    """A value that Python read, as in ``if ctx.t < 50``. The trace holds for as long as it does."""

    ref: Ref
    value: float
    place: str


class Tables(NamedTuple):
    """The pools ``(steps, ·)`` and ``(steps, substeps, ·)``, and where each assumption holds."""

    timed: Tensor
    substepped: Tensor
    holds: Tensor


class _Layout(NamedTuple):
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype


def address(tensor: Tensor) -> int:
    """What the views of one piece of memory have in common, or 0 for an empty tensor."""
    has_memory = tensor.numel() and not tensor._is_zerotensor()  # Autograd makes such zeros.
    return tensor.untyped_storage().data_ptr() if has_memory else 0


def tensors_in(items: Sequence[object]) -> Iterator[Tensor]:
    """The tensors among an operation's arguments or results."""
    for item in items:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, list | tuple):
            yield from tensors_in(item)


def _layout(tensor: Tensor) -> _Layout:
    return _Layout(tensor.shape, tensor.stride(), int(tensor.storage_offset()), tensor.dtype)


def _places(layout: _Layout, size: int) -> Tensor:
    return torch.arange(size, device="cpu").as_strided(layout.shape, layout.strides, layout.offset)


def _compact(value: Tensor, shape: Sequence[int]) -> Tensor:
    """``value`` as pooled: cut back to ``shape`` where it is a mere broadcast, and flat."""
    return (value if value.shape == shape else value[tuple(map(slice, shape))]).reshape(-1)


def _flattened(value: Tensor, strides: Sequence[int]) -> Tensor:
    return value.permute(sorted(range(len(strides)), key=lambda d: -strides[d])).reshape(-1)


class Shared:
    """The record of one trace.

    Attributes:
        substeps: The most turns that the step's loop takes.
    """

    def __init__(self) -> None:
        self.substeps, self.assumptions = 0, list[Assumption]()
        self._steps: list[tuple[Callable, tuple, dict, list[Ref]]] = []
        self._rows: list[Ref] = []
        self._counter: Ref | None = None
        self._count = 0
        # The first layout that is known of a storage covers all of it.
        self._known: dict[int, dict[_Layout, Ref]] = {}
        self._pools: tuple[list, ...] = ([], [], [])
        self._pooled: dict[tuple[int, _Layout], tuple[Pooled, Tensor]] = {}
        self.sizes = [0, 0, 0]

    def varies(self, tensor: Tensor) -> bool:
        """Whether ``tensor`` changes with time."""
        return address(tensor) in self._known

    def add_row(self, tensor: Tensor) -> None:
        """Take ``tensor`` for the next leaf of a step's data."""
        self._rows.append(self._remember(tensor, self._new(Level.TIMED)))

    def add_counter(self, tensor: Tensor, most: int) -> None:
        """Take ``tensor`` for the number of the substep."""
        self._counter, self.substeps = self._remember(tensor, self._new(Level.SUBSTEPPED)), most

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
        level = max(_level_of((*arguments, *options.values())), Level.TIMED)
        self._steps.append((function, arguments, options, [self._new(level) for _ in range(count)]))
        return self._steps[-1][3]

    def _refer(self, item: object) -> object:
        if isinstance(item, list | tuple):
            return [self._refer(each) for each in item]
        if not isinstance(item, Tensor):
            return item
        if not self.varies(item):
            return item.detach().clone()  # It may be overwritten later in the step.
        layout, known = _layout(item), self._known[address(item)]
        if layout not in known:
            flat, size = self._whole(item)
            known[layout] = self._record(Tensor.__getitem__, (flat, _places(layout, size)), {})[0]
        return known[layout]

    def _whole(self, tensor: Tensor) -> tuple[Ref | Tensor, int]:
        """All of a tensor's storage, flat, and its size."""
        size = tensor.untyped_storage().nbytes() // tensor.itemsize
        if not self.varies(tensor):
            return tensor.detach().as_strided((size,), (1,), 0).clone(), size
        layout, ref = next(iter(self._known[address(tensor)].items()))
        if torch.Size(layout.shape).numel() != size or layout.dtype != tensor.dtype:
            raise Unsupported(f"it reinterprets the data's memory (at {whereabouts()})")
        return self._record(_flattened, (ref, layout.strides), {})[0], size

    def call(self, operation: torch._ops.OpOverload, arguments: tuple, options: dict) -> object:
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
        if torch.Tag.inplace_view in operation.tags:
            return operation(*arguments, **options)  # The new layout is looked up when it is used.
        given, named = (
            tuple(map(self._refer, arguments)),
            {k: self._refer(v) for k, v in options.items()},
        )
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
            for pair in zip(
                results, self._record(replayed, given, named, len(results)), strict=True
            ):
                self._remember(*pair)
        return out

    def _is_changing_mask(self, index: Tensor) -> bool:
        return index.dtype in (torch.bool, torch.uint8) and self.varies(index)

    def _assume(self, ref: Ref, value: float) -> None:
        self.assumptions.append(Assumption(ref, value, whereabouts()))

    def _overwrite(
        self,
        operation: torch._ops.OpOverload,
        arguments: tuple,
        options: dict,
        given: tuple,
        named: dict,
    ) -> object:
        target, (name, _, overload) = arguments[0], operation.__name__.partition(".")
        twin = getattr(getattr(aten, name.removesuffix("_"), None), overload, None)
        if name in ("copy_", "fill_"):
            twin = lambda old, new, *_: torch.as_tensor(new).expand(old.shape)  # noqa: E731
        if twin is None or twin is operation:
            raise Unsupported(f"it applies {operation} to the data (at {whereabouts()})")
        (new,), (flat, size) = self._record(twin, given, named), self._whole(target)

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
        value: Ref | Tensor
        if self.varies(tensor):
            (value,) = self._record(_compact, (self._refer(tensor), tuple(shape)), {})
        else:
            value = _compact(tensor.detach(), tuple(shape)).clone()
        level, strides, size = _level_of((value,)), list[int](), 1
        for length in reversed(shape):
            strides.insert(0, size if length > 1 else 0)
            size *= length
        found = Pooled(level, tuple(tensor.shape), tuple(strides), self.sizes[level], tensor.dtype)
        self._pools[level].append(value)
        self.sizes[level] += size
        self._pooled[key] = found, tensor  # Held, so that its address is not used again.
        return found

    def pool_number(self, number: float) -> Pooled:
        """Put a Python number in the pool, so that another value needs no other code."""
        dtype = torch.float64 if isinstance(number, float) else torch.int64
        if dtype is torch.int64 and abs(number) >= _EXACT:
            raise Unsupported(f"it uses integers beyond 2⁵³ (at {whereabouts()})")
        self._pools[0].append(torch.full((1,), number, dtype=torch.float64, device="cpu"))
        self.sizes[0] += 1
        return Pooled(Level.FIXED, (), (), self.sizes[0] - 1, dtype, weak=True)

    def fixed(self) -> Tensor:
        """The pool of what never changes."""
        return _joined(self._pools[0])

    def replay(self, rows: Sequence[Tensor]) -> Tables:
        """The tables of the steps whose data are ``rows``, each with time first."""
        if len(rows[0]) == 1:
            return self.replay_step([leaf[0] for leaf in rows])
        # What is merely repeated over time is worked out once. The first leaf is the time itself.
        dims = (0, *[0 if leaf.stride(0) else None for leaf in rows[1:]])
        given = [leaf if dim == 0 else leaf[0] for leaf, dim in zip(rows, dims, strict=True)]
        timed, substepped, holds = torch.vmap(self._replay, dims)(*given)
        return Tables(timed.contiguous(), substepped.contiguous(), holds)

    def replay_step(self, row: Sequence[Tensor]) -> Tables:
        """The same for one step, whose data have no time axis."""
        timed, substepped, holds = self._replay(*row)
        if self._counter is None and not self.assumptions:
            return Tables(timed[None], *_NO_TABLES)
        return Tables(timed[None], substepped[None].contiguous(), holds[None])

    def _replay(self, *row: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values = {ref.number: leaf for ref, leaf in zip(self._rows, row, strict=True)}
        timed, holds = self._run(Level.TIMED, values)
        if (counter := self._counter) is None:
            return timed, _NO_SUBSTEPS, holds
        substep = torch.vmap(lambda k: self._run(Level.SUBSTEPPED, {**values, counter.number: k}))
        substepped, inner = substep(torch.arange(max(self.substeps, 1), device="cpu"))
        return timed, substepped, holds & inner.all(0)

    def _run(self, level: Level, values: dict[int, Tensor]) -> tuple[Tensor, Tensor]:
        """The pool of ``level``, and whether each assumption holds."""

        def filled(item: object) -> object:
            if type(item) is Ref:
                return values[item.number]
            return [filled(each) for each in item] if type(item) is list else item

        for function, arguments, options, refs in self._steps:
            if refs[0].level is level:
                named = options and {key: filled(item) for key, item in options.items()}
                out = function(*map(filled, arguments), **named)
                if isinstance(out, Tensor):
                    values[refs[0].number] = out
                else:
                    values.update(zip([r.number for r in refs], tensors_in(out), strict=True))
        holds = [
            (values[ref.number] == value).reshape(1) if ref.level is level else _TRUE
            for ref, value, _ in self.assumptions
        ]
        pool = _joined([values[ref.number] for ref in self._pools[level]])
        return pool, torch.cat(holds) if holds else _NO_ASSUMPTIONS


def _for_vmap(operation: torch._ops.OpOverload, shape: torch.Size) -> Callable:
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
    levels = [
        item.level if isinstance(item, Ref) else _level_of(item) if type(item) is list else 0
        for item in items
    ]
    return Level(max(levels, default=0))


def _joined(pieces: Sequence[Tensor]) -> Tensor:
    return torch.cat([*pieces, _ZERO])  # Which also makes it float64.
