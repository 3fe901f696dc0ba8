"""Checks of the arguments that many constructors share."""

import math
import numbers
from collections.abc import Mapping
from typing import cast

from .tree import T


def choose(argument: str, choice: object, named: Mapping[str, T]) -> T:
    """The entry of ``named`` for a string, or the user's own callable object as it is."""
    if isinstance(choice, str):
        if choice in named:
            return named[choice]
    elif callable(choice) and not isinstance(choice, type):
        return cast(T, choice)
    names = ", ".join(map(repr, named))
    raise ValueError(f"{argument}={choice!r} is not known. Use {names}, or an object of your own.")


def count(argument: str, value: object, least: int = 1) -> int:
    """``value`` as an int of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{argument} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def fraction(argument: str, value: object) -> float:
    """``value`` as a float from 0 to 1."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{argument} must be a fraction from 0 to 1, not {value!r}.")
    return float(value)


def positive(argument: str, value: object) -> float:
    """``value`` as a finite float above 0."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{argument} must be a number above 0, not {value!r}.")
    return float(value)


def limit_pairs(method: str, pairs: int, alternative: str, limit: int = 2**28) -> None:
    """Refuse an O(N²) method that would handle more than ``limit`` numbers in one step."""
    if pairs > limit:
        raise ValueError(
            f"{method} compares every pair of particles: {pairs:,} numbers a step here, and the "
            f"limit is {limit:,}. Use fewer particles or series, or {alternative}."
        )
