"""The structures of ``cpp/job.h``, which must list the same fields."""

import ctypes
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch


def _fields(*groups: tuple[type, str]) -> list[tuple[str, type]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class Plan(ctypes.Structure):
    """What is the same at every call of one program."""

    _fields_ = _fields(
        (ctypes.c_int64, "particles series members has_families scheme"),
        (ctypes.c_double, "threshold"),
        (ctypes.c_void_p, "mutate measure tilt second_tilt"),
        (ctypes.c_int64, "carried spread averaged peaked"),
        (ctypes.c_void_p, "member partner before after"),
        (ctypes.c_int64, "kept"),
        (ctypes.c_void_p, "history columns"),
        (ctypes.c_int64, "num_columns room"),
    )


class WayBack(ctypes.Structure):
    """What going back over a job needs besides."""

    _fields_ = _fields(
        (ctypes.c_void_p, "mutate link reverse_link"),
        (ctypes.c_int64, "room"),
        (ctypes.c_double, "inherited"),
        (ctypes.c_int64, "centred candidates learned"),
        (ctypes.c_void_p, "given found of_factors"),
        (ctypes.c_int64, "fixed timed substepped"),
        (ctypes.c_void_p, "of_fixed of_changing"),
    )


class Job(NamedTuple):
    """One call. Each field is an integer or an address, and those of its tensors follow them."""

    stop: int
    remarkable: int
    plan: int
    steps: int
    threads: int
    shares_series: int
    parallel: int
    fixed: int
    timed: int
    substepped: int
    narrow: int
    timed_stride: int
    substep_stride: int
    substeps: int
    fields: int
    seeds: int = 0
    active: int = 0
    records: int = 0
    faults: int = 0
    resampled: int = 0
    way_back: int = 0


STOP, REMARKABLE, STEPS, WAY_BACK = map(
    Job._fields.index, ("stop", "remarkable", "steps", "way_back")
)


class Slot(NamedTuple):
    """A tensor's shape after the particles' and the batch's, and the dtype that stores it."""

    event: tuple[int, ...]
    dtype: torch.dtype


def pointer(array: np.ndarray) -> int | None:
    """The address of ``array``, or null if it is empty."""
    return array.ctypes.data if array.size else None


def columns(
    slots: Sequence[Slot], first: int, size: int, series: int, by_series: bool = False
) -> np.ndarray:
    """A ``Column`` for each component of tensors ``(N, series, ·)``, or ``(T, series, N, ·)``."""
    found = []
    for number, (event, dtype) in enumerate(slots, first):
        width, each = dtype.itemsize, math.prod(event) * dtype.itemsize
        strides = (
            (each, size * each, series * size * each) if by_series else (series * each, each, 0)
        )
        found += [(number, offset, width, *strides) for offset in range(0, each, width)]
    return np.array(found, np.int64)
