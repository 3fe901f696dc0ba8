"""Knowing that nothing a model can read has changed, so that its last trace still holds.

A snapshot follows attributes, containers, classes, closures and the globals that each function
names. It compares tensors and arrays by their bytes, since not every write leaves another mark.
Whatever it cannot see into, such as a file, a clock or a generator, makes it never hold. The model
is then traced at every call, which is slower and as right.
"""

import collections
import dis
import enum
import functools
import itertools
import operator
import types
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..core import internals

_TRUSTED = {
    *("torch", "pyro", "torch_hsmc", "numpy", "math", "builtins"),
    *("abc", "collections", "functools", "itertools", "operator", "_operator", "types", "typing"),
}
# The ways in which those packages reach a state of their own.
_UNSEEN = {
    *("eval", "exec", "globals", "open", "input", "__import__", "__globals__"),
    *("random", "load", "loadtxt", "genfromtxt", "fromfile", "param", "get_param_store"),
    "_version",  # Of a tensor, which an optimiser changes.
}
_CONSTANTS = (
    *(type(None), type(...), int, float, complex, str, bytes, range, slice, enum.Enum),
    *(np.number, np.bool_, np.dtype, torch.dtype, torch.device),
    *(types.GetSetDescriptorType, types.MemberDescriptorType),
)
_HOOKS_OF_ALL_MODULES = (
    internals.find("torch.nn.modules.module:_global_forward_pre_hooks"),
    internals.find("torch.nn.modules.module:_global_forward_hooks"),
)
_MOST_OBJECTS, _MOST_BYTES = 5000, 2**22


class Opaque(Exception):
    """Something that the model can read cannot be compared."""


class Snapshot:
    """All that can be reached from ``root``, apart from instances of ``ignored``.

    Attributes:
        learned: The tensors among it that need a gradient. An optimiser keeps changing them.
        updates: How often their values have been found changed.
    """

    def __init__(self, root: object, ignored: type) -> None:
        self.root, self._ignored = root, ignored
        self._seen: dict[int, object] = {}
        self._views: list[object] = []  # Live iterables, whose items must stay the same objects.
        self._names: list[object] = []  # The keys of dicts that have strings alone.
        self._empty: list[object] = []
        self._globals: list[tuple[dict[str, object], str]] = []
        self._attributes: list[tuple[object, str]] = []
        self._arrays: list[tuple[Tensor | np.ndarray, np.ndarray]] = []
        self._learned: list[tuple[Tensor | np.ndarray, np.ndarray]] = []
        self.learned, self.updates = list[Tensor](), 0
        try:
            for start in (root, *_HOOKS_OF_ALL_MODULES):
                self._visit(start)
            self._then: tuple[list[object], list[object]] | None = self._now()
            self._values = list(itertools.starmap(_contents, self._learned))
        except (Opaque, RuntimeError, TypeError, ValueError):
            self._then = None

    def holds(self) -> bool:
        """Whether all of it is as it was, but for the values of ``learned``."""
        if self._then is None or any(self._empty):
            return False
        try:
            (objects, values), learned = self._now(), [*itertools.starmap(_contents, self._learned)]
        except (AttributeError, RuntimeError, TypeError, ValueError):
            return False
        before = self._then[0]
        same = len(objects) == len(before) and all(map(operator.is_, objects, before))
        if learned != self._values:
            kinds = [[each[1:] for each in contents] for contents in (learned, self._values)]
            same, self.updates = same and kinds[0] == kinds[1], self.updates + 1
            self._values = learned if same else self._values
        return same and values == self._then[1]

    def _now(self) -> tuple[list[object], list[object]]:
        objects = [
            *itertools.chain.from_iterable(self._views),  # type: ignore[arg-type]
            *itertools.starmap(dict.get, self._globals),
            *itertools.starmap(getattr, self._attributes),
        ]
        return objects, [
            *map(tuple, self._names),  # type: ignore[arg-type]
            *map(len, self._views),  # type: ignore[arg-type]
            *itertools.starmap(_contents, self._arrays),
        ]

    def _visit(self, item: object) -> None:
        if (
            isinstance(item, _CONSTANTS)
            or id(item) in self._seen
            or isinstance(item, self._ignored)
        ):
            return
        self._seen[id(item)] = item
        if len(self._seen) > _MOST_OBJECTS:
            raise Opaque
        for part in self._parts(item):
            self._visit(part)

    def _parts(self, item: object) -> Iterator[object]:
        if isinstance(item, Tensor | np.ndarray):
            if isinstance(item, Tensor) and not item.is_cpu:
                raise Opaque  # Comparing it would read it back from its device at every call.
            if item.nbytes > _MOST_BYTES or item.dtype == object:
                raise Opaque
            if type(item) not in (Tensor, torch.nn.Parameter, np.ndarray):
                raise Opaque  # A subclass, such as a masked array, may hold more than its bytes.
            view = item if isinstance(item, np.ndarray) else item.detach().numpy()
            if isinstance(item, Tensor) and item.requires_grad:
                self.learned.append(item)
                self._learned.append((item, view))
            else:
                self._arrays.append((item, view))
        elif isinstance(item, types.FunctionType):
            yield from self._of_function(item)
        elif isinstance(item, type):
            yield from self._of_class(item)
        elif isinstance(item, types.MethodType):
            yield from (item.__self__, item.__func__)
        elif isinstance(item, types.BuiltinFunctionType):
            if item.__self__ is None:
                _require_trusted(item)
            yield item.__self__
        elif isinstance(item, types.ModuleType | types.MethodDescriptorType | np.ufunc):
            _require_trusted(item)
        elif isinstance(item, staticmethod | classmethod):
            yield item.__func__
        elif isinstance(item, property):
            yield item.fget
        elif isinstance(item, functools.partial):
            yield from (item.func, item.args, item.keywords)
        else:
            yield from self._of_instance(item)

    def _of_instance(self, item: object) -> Iterator[object]:
        if isinstance(item, dict | types.MappingProxyType):
            if item:
                are_names = all(type(key) is str for key in item)
                (self._names if are_names else self._views).append(item.keys())
            (self._views if item else self._empty).append(item.values() if item else item)
            yield from (*item.keys(), *item.values())
        elif isinstance(item, list | set | tuple | frozenset):
            (self._views if item else self._empty).extend([item] * isinstance(item, list | set))
            yield from item
        else:
            # A class that is written in C, or that has slots, holds more than its __dict__ shows.
            bases = type(item).__mro__[:-1]
            hidden = any(map(_hides_state, bases))
            if not hasattr(item, "__dict__") or (
                hidden and type(item) is not types.SimpleNamespace
            ):
                raise Opaque
        if type(item).__module__ not in ("builtins", "collections"):
            self._attributes.append((item, "__class__"))
            yield type(item)
        # Every module has a dozen ordered dicts of hooks, and nothing sets attributes on those.
        if hasattr(item, "__dict__") and type(item) is not collections.OrderedDict:
            self._attributes.append((item, "__dict__"))
            yield vars(item)

    def _of_class(self, cls: type) -> Iterator[object]:
        for base in cls.__mro__:
            if base is not cls and id(base) in self._seen:
                continue
            self._seen[id(base)] = base
            package = base.__module__.partition(".")[0]
            if package == "torch_hsmc" or package not in _TRUSTED:
                self._views.append(vars(base).values())
            if package not in _TRUSTED:
                if base.__flags__ & _IMMUTABLE:
                    raise Opaque
                yield from (part for name, part in vars(base).items() if name not in _BOOKKEEPING)

    def _of_function(self, function: types.FunctionType) -> Iterator[object]:
        for cell in function.__closure__ or ():
            self._attributes.append((cell, "cell_contents"))
            yield cell.cell_contents
        namespace = function.__globals__
        if str(namespace.get("__name__")).partition(".")[0] in _TRUSTED:
            if function.__name__ in _UNSEEN:  # It has been given another name.
                raise Opaque
            return
        self._attributes += [(function, n) for n in ("__code__", "__defaults__", "__kwdefaults__")]
        yield from (function.__defaults__, function.__kwdefaults__, vars(function))
        for path in _paths(function.__code__):
            yield self._named(namespace, path)

    def _named(self, namespace: dict[str, object], path: tuple[str, ...]) -> object:
        """The global at the head of ``path``, or of a user's module the attribute that follows."""
        self._globals.append((namespace, path[0]))
        item = namespace.get(path[0])
        if not isinstance(item, types.ModuleType) or _is_trusted(item):
            return item
        if len(path) == 1 or path[1] not in vars(item) or path[1] == "__dict__":
            raise Opaque  # It is passed on whole, or works its attributes out.
        return self._named(vars(item), path[1:])


_IMMUTABLE = 1 << 8  # Python's flag for a class that is written in C.
_BOOKKEEPING = {"__annotations__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl"}


_PLAIN_SIZE = type("Plain", (), {}).__basicsize__


def _hides_state(cls: type) -> bool:
    written_in_c = cls.__flags__ & _IMMUTABLE or cls.__basicsize__ > _PLAIN_SIZE
    return bool(written_in_c or vars(cls).get("__slots__"))


@functools.lru_cache(4096)
def _paths(code: types.CodeType) -> frozenset[tuple[str, ...]]:
    """Each global that ``code`` or a function inside it loads, with the attributes that follow."""
    instructions = [i for i in dis.get_instructions(code) if i.opname != "EXTENDED_ARG"]
    if _UNSEEN & set(code.co_names) or any(i.opname == "IMPORT_NAME" for i in instructions):
        raise Opaque
    paths = set[tuple[str, ...]]()
    for place, first in enumerate(instructions):
        if first.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            rest = itertools.takewhile(
                lambda i: i.opname in ("LOAD_ATTR", "LOAD_METHOD"), instructions[place + 1 :]
            )
            paths.add((first.argval, *[i.argval for i in rest]))
    inner = [_paths(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    return frozenset(paths.union(*inner))


def _is_trusted(item: object) -> bool:
    owner = getattr(item, "__objclass__", item)
    name = item.__name__ if isinstance(item, types.ModuleType) else getattr(owner, "__module__", "")
    path = (name or "numpy" * isinstance(item, np.ufunc)).split(".")
    return path[0] in _TRUSTED and "random" not in path


def _require_trusted(item: object) -> None:
    if not _is_trusted(item):
        raise Opaque


def _contents(array: Tensor | np.ndarray, view: np.ndarray) -> tuple[object, ...]:
    """The bytes, and then their form. ``view`` was of a tensor's memory when it was first seen."""
    if array is view:
        return view.tobytes(), view.shape, view.dtype
    assert isinstance(array, Tensor)
    form = array.data_ptr(), array.shape, array.stride(), array.dtype, array.requires_grad
    return view.tobytes(), form
