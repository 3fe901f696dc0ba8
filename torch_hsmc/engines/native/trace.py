"""What a trace holds. It has no tensor's value in it, so equal traces share their compiled code."""

import enum
import os
import sys
from collections.abc import Iterator
from types import CodeType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import pyro
import torch

if TYPE_CHECKING:
    from torch._ops import OpOverload as OpOverload
else:
    OpOverload = object  # Only annotations use it, and its module is private.


class Unsupported(Exception):
    """The native engine cannot run this step. The message says why, for the user."""


class NeedsGradient(Unsupported):
    """A step that was taken to need no gradient needs one."""

    def __init__(self) -> None:
        super().__init__("it needs a gradient that the native engine cannot give")


class Unsettled(Unsupported):
    """A step's particles differ in kind from their parents, as the second step's may."""

    def __init__(self) -> None:
        super().__init__("the state's dtype or structure changes at every step")


class NoCompiler(Unsupported):
    """No C++ compiler was found. Inductor needs one too."""


class Untraceable(Unsupported):
    """The model raised. It may do so in any engine, and then eager code tells it best."""


class Level(enum.IntEnum):
    """How often a number that all particles share changes."""

    FIXED = 0
    TIMED = 1
    SUBSTEPPED = 2
    DERIVED = 3  # As often as TIMED, and in no pool; see derived.py.


POOLS = (Level.FIXED, Level.TIMED, Level.SUBSTEPPED)


class View(NamedTuple):
    """A tensor that depends on the particles, as torch lays it over storage number ``storage``."""

    storage: int
    size: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype


class Pooled(NamedTuple):
    """A tensor that does not, and its place in its level's pool. ``weak`` is a Python number."""

    level: Level
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int
    dtype: torch.dtype
    weak: bool = False


class Literal(NamedTuple):
    """A few indices that are part of the code."""

    values: tuple[int, ...]
    shape: tuple[int, ...]


Operand: TypeAlias = View | Pooled


class Entry(NamedTuple):
    """One of torch's operations, or a mark that :class:`.tracer.Tracer` names by a string."""

    operation: object
    arguments: tuple = ()
    options: tuple[tuple[str, object], ...] = ()
    results: tuple[View, ...] = ()


_STAGES = ("trace_stage", "trace_reversal")
_LIBRARIES = tuple(
    os.path.dirname(path or "") + os.sep
    for path in (torch.__file__, pyro.__file__, os.path.dirname(os.path.dirname(__file__)))
)


def running_code() -> Iterator[CodeType]:
    """The user's functions that are running within the stage that is being traced."""
    frame = sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_name not in _STAGES:
        if not frame.f_code.co_filename.startswith(_LIBRARIES):
            yield frame.f_code
        frame = frame.f_back


def whereabouts() -> str:
    """The line of the user's that is running, or else that of a model or law of a library's."""
    frame, nearest = sys._getframe(1), ""
    while frame.f_back is not None and frame.f_code.co_name not in _STAGES:
        path = frame.f_code.co_filename
        place = f"{path}:{frame.f_lineno}, in {frame.f_code.co_name}"
        if not path.startswith(_LIBRARIES) and "contextlib" not in path:
            return place
        plumbing = path.startswith(os.path.dirname(__file__)) or f"torch{os.sep}_" in path
        nearest, frame = nearest or ("" if plumbing else place), frame.f_back
    if frame.f_code.co_name == "trace_reversal":
        return "its backward pass"
    return nearest or "the filter's step"
