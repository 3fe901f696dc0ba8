"""Reading, copying and comparing objects, in ways that the compiler of torch 2.9 can trace too."""

import copy
import dis
import functools
import inspect
from typing import Any

import torch

from .tree import T

_IS_OLDER = torch.__version__ < "2.13"


def _is_restricted() -> bool:
    return _IS_OLDER and torch.compiler.is_compiling()


def fields(item: object) -> dict[str, Any]:
    """``vars(item)``, to be read only.

    An older compiler can look a name up in it, but not go through it. There the names are those
    that the class defines, or that its constructors assign.
    """
    if not _is_restricted():
        return item.__dict__
    return {name: item.__dict__[name] for name in _names(type(item)) if name in item.__dict__}


def copied(item: T) -> T:
    """``copy.copy(item)``."""
    if not _is_restricted():
        return copy.copy(item)
    twin = object.__new__(type(item))
    for name, field in fields(item).items():
        setattr(twin, name, field)
    return twin


def identical(first: object, second: object) -> bool:
    """``first is second``.

    For an older compiler two dicts need only hold the same objects, and no functions, which it
    cannot compare.
    """
    if not (_is_restricted() and (isinstance(first, dict) or isinstance(second, dict))):
        return first is second
    if not (isinstance(first, dict) and isinstance(second, dict) and list(first) == list(second)):
        return False
    return not [k for k, part in first.items() if callable(part) or not identical(part, second[k])]


def _names(kind: type) -> tuple[str, ...]:
    names = []
    for base in kind.__mro__[:-1]:
        if inspect.isfunction(constructor := vars(base).get("__init__")):
            steps = dis.get_instructions(inspect.unwrap(constructor))
            names += [step.argval for step in steps if step.opname == "STORE_ATTR"]
        names += [name for name, part in vars(base).items() if isinstance(part, _CACHING)]
    return tuple(dict.fromkeys(names))


_CACHING = (torch.distributions.utils.lazy_property, functools.cached_property)
_names._dynamo_marked_constant = True  # type: ignore[attr-defined]
