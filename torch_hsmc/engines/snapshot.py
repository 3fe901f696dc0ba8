"""Knowing that nothing a model can read has changed, so that its last trace still holds.

A snapshot follows attributes, containers, classes, closures and the globals that each function
names. It compares tensors and arrays by their bytes, since not every write leaves another mark.
Whatever it cannot see into, such as a file, a clock or a generator, makes it never hold. The model
is then traced at every call, which is slower and as right.
"""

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

_TRUSTED = {
    *("torch", "pyro", "torch_hsmc", "numpy", "math", "builtins"),
    *("abc", "collections", "functools", "itertools", "operator", "_operator", "types", "typing"),
}
# The ways in which those packages reach a state of their own.
_UNSEEN = {
    *("eval", "exec", "globals", "open", "input", "__import__", "__globals__"),
    *("random", "load", "loadtxt", "genfromtxt", "fromfile", "param", "get_param_store"),
}
_CONSTANTS = (
    *(type(None), type(...), int, float, complex, str, bytes, range, slice, enum.Enum),
    *(np.number, np.bool_, np.dtype, torch.dtype, torch.device),
    *(types.GetSetDescriptorType, types.MemberDescriptorType, types.MappingProxyType),
)
_MOST_OBJECTS, _MOST_BYTES = 5000, 2**22


class Opaque(Exception):
    """Something that the model can read cannot be compared."""


class Snapshot:
    """All that can be reached from ``root``, apart from instances of ``ignored``."""

    def __init__(self, root: object, ignored: type) -> None:
        self.root, self._ignored = root, ignored
        self._seen: dict[int, object] = {}
        self._views: list[object] = []  # Live iterables, whose items must stay the same objects.
        self._globals: list[tuple[dict[str, object], str]] = []
        self._attributes: list[tuple[object, str]] = []
        self._arrays: list[Tensor | np.ndarray] = []
        try:
            self._visit(root)
            self._then: tuple[list[object], list[object]] | None = self._now()
        except (Opaque, RuntimeError, TypeError, ValueError):
            self._then = None

    def holds(self) -> bool:
        """Whether all of it is as it was."""
        if self._then is None:
            return False
        try:
            objects, values = self._now()
        except (AttributeError, RuntimeError, TypeError, ValueError):
            return False
        before = self._then[0]
        same = len(objects) == len(before) and all(map(operator.is_, objects, before))
        return same and values == self._then[1]

    def _now(self) -> tuple[list[object], list[object]]:
        objects = [
            *itertools.chain.from_iterable(self._views),  # type: ignore[arg-type]
            *itertools.starmap(dict.get, self._globals),
            *itertools.starmap(getattr, self._attributes),
        ]
        return objects, [*map(len, self._views), *map(_contents, self._arrays)]  # type: ignore[arg-type]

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
            if item.nbytes > _MOST_BYTES or item.dtype == object:
                raise Opaque
            self._arrays.append(item)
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
        if isinstance(item, dict):
            self._views += [item.keys(), item.values()] if item else [item]
            yield from (*item.keys(), *item.values())
        elif isinstance(item, list | set | tuple | frozenset):
            self._views += [item] * isinstance(item, list | set)
            yield from item
        else:
            # A class that is written in C, or that has slots, holds more than its __dict__ shows.
            bases = type(item).__mro__[:-1]
            hidden = any(
                base.__flags__ & _IMMUTABLE or vars(base).get("__slots__") for base in bases
            )
            if not hasattr(item, "__dict__") or (
                hidden and type(item) is not types.SimpleNamespace
            ):
                raise Opaque
        if type(item).__module__ not in ("builtins", "collections"):
            self._attributes.append((item, "__class__"))
            yield type(item)
        if hasattr(item, "__dict__") and not isinstance(item, dict):
            self._attributes.append((item, "__dict__"))
            yield vars(item)

    def _of_class(self, cls: type) -> Iterator[object]:
        for base in cls.__mro__:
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
            return
        self._attributes += [(function, n) for n in ("__code__", "__defaults__", "__kwdefaults__")]
        yield from (function.__defaults__, function.__kwdefaults__, vars(function))
        names, loaded = _names(function.__code__)
        for name in loaded:
            self._globals.append((namespace, name))
            yield from self._named(namespace.get(name), names, set())

    def _named(self, item: object, names: frozenset[str], above: set[int]) -> Iterator[object]:
        """``item``, or of a user's module the attributes that a function ``names``."""
        if not isinstance(item, types.ModuleType) or _is_trusted(item):
            yield item
        elif "getattr" in names or "__getattr__" in vars(item):
            raise Opaque
        elif id(item) not in above:
            found = names & vars(item).keys()
            if not found:  # It is passed on whole.
                raise Opaque
            for name in found:
                self._globals.append((vars(item), name))
                yield from self._named(vars(item)[name], names, above | {id(item)})


_IMMUTABLE = 1 << 8  # Python's flag for a class that is written in C.
_BOOKKEEPING = {"__annotations__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl"}


@functools.lru_cache(4096)
def _names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """All names in ``code`` and the functions inside it, and those of them that are globals."""
    instructions = list(dis.get_instructions(code))
    if _UNSEEN & set(code.co_names) or any(i.opname == "IMPORT_NAME" for i in instructions):
        raise Opaque
    names = set(code.co_names)
    loaded = {i.argval for i in instructions if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            names, loaded = names | _names(inner)[0], loaded | _names(inner)[1]
    return frozenset(names), frozenset(loaded)


def _is_trusted(item: object) -> bool:
    owner = getattr(item, "__objclass__", item)
    name = item.__name__ if isinstance(item, types.ModuleType) else getattr(owner, "__module__", "")
    path = (name or "numpy" * isinstance(item, np.ufunc)).split(".")
    return path[0] in _TRUSTED and "random" not in path


def _require_trusted(item: object) -> None:
    if not _is_trusted(item):
        raise Opaque


def _contents(array: Tensor | np.ndarray) -> tuple[object, ...]:
    values = array if isinstance(array, np.ndarray) else array.numpy(force=True)
    return values.tobytes(), values.shape, values.dtype, getattr(array, "requires_grad", None)
