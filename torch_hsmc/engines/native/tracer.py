"""Running a step on a few particles, and noting what torch does that depends on them."""

import contextlib
import functools
import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import CodeType
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ...core import internals, tracing
from ...core.tree import T, Tree, leaves, tree_map
from .derived import Derivations
from .draws import DRAWS
from .escapes import Escapes
from .replay import tensors_in
from .rules import REARRANGEMENTS, RULES
from .shared import VIEWS, Shared, address
from .trace import (
    Entry,
    Literal,
    NeedsGradient,
    Operand,
    OpOverload,
    Unsupported,
    View,
    running_code,
    whereabouts,
)

_SHAPED_LIKE = {
    *("empty_like", "zeros_like", "ones_like", "full_like"),
    *("new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"),
}
_INDEX_ARGUMENT = {"index": 1, "index_put": 1, "index_select": 2, "gather": 2}
_CHECKS = {torch.ops.aten.all.default: True, torch.ops.aten.any.default: False}
_LITERAL_INDICES, _MAX_FAULTS = 256, 60

# torch notes in one global that a dispatch mode is on. Modes that overlap in two threads leave it
# set, and torch 2.9 then silently compiles nothing more.
_TURN = threading.RLock()

if TYPE_CHECKING:
    from torch.utils._python_dispatch import TorchDispatchMode
else:
    TorchDispatchMode = internals.find("torch.utils._python_dispatch:TorchDispatchMode", object)


class _Traits(NamedTuple):
    name: str
    draws: bool
    writes: bool
    is_view: bool
    is_composite: bool
    is_pointwise: bool
    is_shaped_like: bool
    has_rule: bool


@functools.cache
def _traits(operation: OpOverload) -> _Traits:
    name, tags = operation.__name__.partition(".")[0], operation.tags
    plain, draws = name.removesuffix("_"), torch.Tag.nondeterministic_seeded in tags
    known = name in DRAWS if draws else plain in RULES or plain in REARRANGEMENTS
    writes_out = any(argument.is_out for argument in operation._schema.arguments)
    return _Traits(
        plain,
        draws,
        operation._schema.is_mutable,
        operation.is_view or name in VIEWS or torch.Tag.inplace_view in tags,
        operation._can_decompose(),
        torch.Tag.pointwise in tags,
        plain in _SHAPED_LIKE or plain.startswith("empty"),
        known and operation.namespace == "aten" and not writes_out,
    )


class Tracer(TorchDispatchMode):
    """The trace of a step's stages, on particles of shape ``frame``.

    The operations do run, which shows their shapes and which tensors share memory. Draws do not, so
    that torch's generator is left alone. ``authors`` are the functions that made the entries. An
    ``earlier`` trace of the same step shows up a model that remembers what it was given, and with
    one ``places`` has each entry's line.
    """

    def __init__(
        self, frame: tuple[int, ...], trusts_checks: bool, earlier: "Tracer | None" = None
    ) -> None:
        super().__init__()
        self.frame, self.shared, self._earlier = frame, Shared(), earlier
        self.entries, self.places = list[Entry](), list[str]()
        self.trusts_checks, self.authors = trusts_checks, set[CodeType]()
        self.faults: dict[str, int] = {}
        self.refusal: Unsupported | None = None
        self._storages: dict[int, int] = {}
        self._alive: list[object] = []  # An address must not be used twice.
        # A write to any other memory would be made once, where eager code makes it again and again.
        self._writable: set[int] = set()
        self._looped = self._quiet = False
        self._derivations = Derivations(frame, self._describe, self.note)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # It would import the compiler, which takes seconds.

    def stand_in(self, row: T) -> T:
        """A copy of one step's data, which the trace takes to change with time."""
        copy = tree_map(lambda leaf: leaf.clone(memory_format=torch.contiguous_format), row)
        for leaf in leaves(copy):
            self.shared.add_row(leaf)
        self._alive.append(copy)
        return copy

    def trace_stage(
        self,
        name: str,
        function: Callable[..., tuple[T, Mapping[str, Tree]]],
        *inputs: Tree,
    ) -> T:
        """Trace ``function(*inputs)``, whose inputs and results are ``(*frame, *event)``.

        It also gives flags by description, which are True at a fault.
        """
        results = self.run_stage(name, function, [tree_map(self.fresh, x) for x in inputs])
        if torch.is_grad_enabled() and any(leaf.requires_grad for leaf in leaves(results)):
            raise NeedsGradient
        return results

    def run_stage(
        self,
        name: str,
        function: Callable[..., tuple[T, Mapping[str, Tree]]],
        given: Sequence[Tree],
    ) -> T:
        """The same, for inputs that are copies of their own."""
        inputs = leaves(tuple(given))
        self.note(Entry("begin", tuple(map(self.view, inputs))))
        with self.recording(inputs if name == "mutate" else ()):
            results, faults = function(*given)
        flags = tuple(
            (self.faults.setdefault(what, len(self.faults)), self.operands(found))
            for what, found in faults.items()
            if leaves(found)
        )
        if len(self.faults) > _MAX_FAULTS:
            raise Unsupported(f"it watches for over {_MAX_FAULTS} faults")
        self.note(Entry("finish", (name, self.operands(results), flags)))
        return results

    @contextlib.contextmanager
    def recording(self, writable: Sequence[Tensor]) -> Iterator[None]:
        """Note torch's operations. They may write into what they make, and into ``writable``."""
        self._writable, token = {0, *map(address, writable)}, tracing.ACTIVE.set(self)
        try:
            with _TURN, self, Escapes(self._changes, self.owns, self.refuse, self._freeze):
                yield
        finally:
            tracing.ACTIVE.reset(token)
        if self.refusal is not None:  # The model may have caught it.
            raise self.refusal

    def enter_loop(self, carry: T) -> T:
        """What stands for ``carry`` within the loop of substeps."""
        return tree_map(self.fresh, carry)

    def leave_loop(self, ends: T) -> T:
        """What stands for the last turn's ``ends`` after it."""
        return tree_map(self.fresh, ends)

    def repeat(self, body: Callable[[T, Tensor], T], carry: T, counts: Tensor, most: int) -> T:
        """See :class:`~torch_hsmc.core.tracing.Tracing`."""
        if self._looped:
            raise self.refuse("it has two loops of substeps")
        self._looped, counts = True, counts.expand(self.frame)
        with self.quietly():
            inside, counter = self.enter_loop(carry), torch.tensor(0, device="cpu")
            self.shared.add_counter(counter, most)
            self._alive.append(counter)
            given = (self.shared.pool(counts), self.operands(carry), self.operands(inside, True))
            self.note(Entry("open_loop", given))
        outside, self._writable = self._writable, {0, *map(address, leaves(inside))}
        ends = tree_map(lambda _, end: end, carry, body(inside, counter))
        self._writable |= outside
        with self.quietly():
            after = self.leave_loop(ends)
            self.note(Entry("close_loop", (self.operands(ends), self.operands(after, True))))
        return after

    def von_mises(self, concentration: Tensor) -> Tensor:
        """See :class:`~torch_hsmc.core.tracing.Tracing`."""
        with self.quietly():
            angle = torch.zeros_like(concentration, memory_format=torch.contiguous_format)
            self.note(Entry("von_mises", (self._operand(concentration),), (), (self.view(angle),)))
        return angle

    def owns(self, tensor: Tensor) -> bool:
        """Whether ``tensor`` depends on the particles."""
        return address(tensor) in self._storages

    def _changes(self, tensor: Tensor) -> bool:
        return not self._quiet and (self.owns(tensor) or self.shared.varies(tensor))

    def _freeze(self, tensor: Tensor) -> None:
        self._writable -= {address(torch.func.debug_unwrap(tensor))} - {0}

    @contextlib.contextmanager
    def quietly(self) -> Iterator[None]:
        """The tracer's own operations are no part of the trace."""
        before, self._quiet = self._quiet, True
        try:
            yield
        finally:
            self._quiet = before

    def refuse(self, why: str) -> Unsupported:
        """The error for what the model is doing now."""
        self.refusal = Unsupported(f"{why} (at {whereabouts()})")
        return self.refusal

    def __torch_dispatch__(
        self, func: OpOverload, types: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        options, traits = kwargs or {}, _traits(func)
        tensors = list(tensors_in((*args, *options.values())))
        if (earlier := self._earlier) is not None and any(
            earlier._changes(x) and not earlier.shared.is_source(x) for x in tensors
        ):
            raise self.refuse("it keeps a tensor from one step for the next; put it in the state")
        writes = traits.writes and not traits.is_view and not self._quiet
        if writes and not self._writable.issuperset(map(address, _written(func, args, options))):
            raise self.refuse("it writes in place into a tensor that it did not make; clone it")
        is_own = traits.draws or (any(map(self.owns, tensors)) and not traits.is_shaped_like)
        out = func(*args, **options) if self._quiet else self.dispatch(func, args, options, is_own)
        given = () if traits.name == "lift_fresh" else map(address, tensors)
        self._writable |= {*map(address, tensors_in([out]))}.difference(given)
        return out

    def dispatch(self, func: OpOverload, args: tuple, options: dict, is_own: bool) -> object:
        """Run an operation, and note it if its result ``is_own`` to the particles or changes."""
        traits, tensors = _traits(func), list(tensors_in((*args, *options.values())))
        if traits.is_shaped_like:
            out = func(*args, **options)
            return out.zero_() if "empty" in traits.name else out
        varies = any(map(self.shared.varies, tensors))
        # Below autograd, the pieces of an operation would not show that they need a gradient.
        learns = self.shared.learns and any(tensor.requires_grad for tensor in tensors)
        if traits.is_composite and (is_own or (varies and not learns)):
            with self:
                return func.decompose(*args, **options)
        if not is_own:
            if traits.writes:
                self.shared.forget()
                self._derivations.forget()
            if not varies:
                return func(*args, **options)
            self._alive.append(out := self.shared.call(func, args, options))
            if not (
                traits.writes or self.shared.learns or any(map(self.shared.is_substepped, tensors))
            ):
                self._derivations.offer(func, args, options, out)
            return out
        if traits.is_view and func is not torch.ops.aten.view.dtype:
            return func(*args, **options)
        if traits.name == "_linalg_check_errors":
            return None  # A failed factorisation gives NaN.
        if self.trusts_checks and func in _CHECKS and args[0].dtype is torch.bool:
            passed = func(*args)
            if passed == _CHECKS[func]:
                self.note(Entry("check", (self._operand(args[0]), _CHECKS[func])))
                return passed
        if not traits.has_rule:
            return self._decompose(func, args, options)
        return self._operate(func, traits, args, options)

    def _decompose(self, func: OpOverload, args: tuple, options: dict) -> object:
        from torch._decomp import decomposition_table

        if func is torch.ops.aten._local_scalar_dense.default:
            raise self.refuse("it reads or branches on a particle's value in Python")
        if func in decomposition_table and func.namespace == "aten":
            try:
                with self:
                    return decomposition_table[func](*args, **options)
            except (Unsupported, RecursionError):
                pass
        raise self.refuse(f"it has no native code for {func}")

    def _operate(self, func: OpOverload, traits: _Traits, args: tuple, options: dict) -> object:
        if options.get("generator") is not None or any(
            isinstance(a, torch.Generator) for a in args
        ):
            raise self.refuse("it draws from a generator of its own")
        if traits.name == "bernoulli" and not traits.writes and len(args) > 1:
            with self:
                return torch.empty_like(args[0]).bernoulli_(args[1])
        if traits.name in ("index", "index_put"):
            args = (
                args[0],
                [each for index in args[1] for each in self._unmasked(index)],
                *args[2:],
            )
        given = [self._describe(item, traits.is_pointwise) for item in args]
        place = _INDEX_ARGUMENT.get(traits.name)
        if place is not None and self._are_literal(list(tensors_in([args[place]]))):
            given[place] = _literal(args[place])
        named = tuple((k, self._describe(v, traits.is_pointwise)) for k, v in options.items())
        if traits.writes and not self.owns(args[0]):
            self._derivations.forget()
            self._adopt(args[0])
        out = self._instead(func, traits, args, options) if traits.draws else func(*args, **options)
        results = tuple(self.view(tensor) for tensor in tensors_in([out]) if tensor.numel())
        if results:
            self.note(Entry(func, tuple(given), named, results))
        return out

    def _adopt(self, target: Tensor) -> None:
        """A shared tensor is about to be given particles' own numbers."""
        whole = target if target._base is None else target._base
        size = whole.untyped_storage().nbytes() // whole.itemsize
        if whole.numel() != size:
            raise self.refuse("it writes into a view of a tensor that it did not make")
        if target.numel() < size:
            before = self.shared.pool(whole)
            self.note(Entry("adopt", (self.view(whole), before)))

    def _instead(self, func: OpOverload, traits: _Traits, args: tuple, options: dict) -> Tensor:
        """A tensor like a draw, with a value that is safe, and that differs between sizes."""
        tensors, safe = list(tensors_in(args)), 1 / self.frame[0]
        if traits.name == "multinomial":
            return tensors[0].new_zeros((*tensors[0].shape[:-1], args[1]), dtype=torch.long)
        if traits.name.startswith("randint"):
            safe = [0, *[item for item in args if isinstance(item, int)]][-2]
        elif traits.name in ("bernoulli", "poisson", "binomial"):
            safe = 0
        if traits.writes:
            return args[0].fill_(safe)
        dtype = options.get("dtype") or (tensors[0].dtype if tensors else None)
        dtype = dtype or (torch.long if traits.name == "randint" else None)
        sizes = [item for item in args if isinstance(item, list)]
        sizes = sizes or [list(tensor.shape) for tensor in tensors]
        return torch.full(torch.broadcast_shapes(*sizes), safe, dtype=dtype, device="cpu")

    def _unmasked(self, index: Tensor | None) -> Sequence[Tensor | None]:
        """A small mask that never changes is as good as the indices at which it is True."""
        if index is None or index.dtype is not torch.bool or self._changes(index):
            return [index]
        small = index.dim() and 0 < index.sum() <= _LITERAL_INDICES
        return index.nonzero(as_tuple=True) if small else [index]

    def _are_literal(self, indices: Sequence[Tensor]) -> bool:
        return all(
            index.numel() <= _LITERAL_INDICES
            and index.dtype is torch.long
            and not (self.owns(index) or self.shared.varies(index))
            for index in indices
        )

    def _describe(self, item: object, is_pointwise: bool) -> object:
        if isinstance(item, Tensor):
            return self._operand(item)
        if isinstance(item, list | tuple):
            return tuple(self._describe(each, False) for each in item)
        if isinstance(item, float) and not math.isfinite(item):
            return math.nan if math.isnan(item) else item  # Only the same NaN is equal in a tuple.
        # Any but the commonest numbers may well be another in the next call.
        is_number = isinstance(item, float) or (isinstance(item, int) and is_pointwise)
        if is_number and not _is_common(item):  # type: ignore[arg-type]
            return self.shared.pool_number(item)  # type: ignore[arg-type]
        return item

    def _operand(self, tensor: Tensor) -> Operand:
        if not tensor.is_cpu or tensor.is_complex():
            raise self.refuse(f"it uses a {tensor.dtype} tensor on {tensor.device}")
        self._alive.append(tensor)
        if self.owns(tensor):
            return self.view(tensor)
        return self._derivations.operand(tensor) or self.shared.pool(tensor)

    def operands(self, tree: Tree, fresh: bool = False) -> tuple[Operand, ...]:
        """How the trace names the leaves of ``tree``. ``fresh`` ones belong to the particles."""
        found = leaves(tree)
        if any(leaf.shape[: len(self.frame)] != self.frame for leaf in found):
            raise Unsupported("a tensor that it carries has no value for each particle")
        return tuple(map(self.view if fresh else self._operand, found))

    def fresh(self, tensor: Tensor) -> Tensor:
        """A copy in memory of its own."""
        return tensor.clone(memory_format=torch.contiguous_format)

    def view(self, tensor: Tensor) -> View:
        """How the trace names ``tensor``, which from now on belongs to the particles."""
        self._alive.append(tensor)
        storage = tensor.untyped_storage()
        number = self._storages.setdefault(storage.data_ptr() or -1, len(self._storages))
        layout = tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset())
        return View(number, storage.nbytes() // tensor.itemsize, *layout, tensor.dtype)

    def repeat_entries(self, span: slice) -> None:
        """Add some earlier entries again."""
        self.entries += self.entries[span]
        self.places += self.places[span]

    def note(self, entry: Entry) -> None:
        """Add an entry."""
        self.entries.append(entry)
        self.authors.update(running_code())
        if self._earlier is not None:
            self.places.append(whereabouts())


def _written(operation: OpOverload, args: tuple, options: dict) -> Iterator[Tensor]:
    for place, argument in enumerate(operation._schema.arguments):
        if argument.alias_info is not None and argument.alias_info.is_write:
            yield from tensors_in(
                [args[place] if place < len(args) else options.get(argument.name)]
            )


def _is_common(number: float) -> bool:
    """Not −0.0, since a trace with it would equal one with 0.0."""
    return abs(number) <= 4 and number % 0.5 == 0 and (number != 0 or math.copysign(1, number) > 0)


def _literal(item: object) -> object:
    if isinstance(item, Tensor):
        return Literal(tuple(item.flatten().tolist()), tuple(item.shape))
    return tuple(map(_literal, item)) if isinstance(item, list | tuple) else item
