"""Watching a user's own log-density, to which the library's careful formulas do not reach."""

import contextlib
import sys
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from ..core.faults import InferenceWarning

_DEPTH = 5  # Of the calls between a log_prob and one of its operations.


class LargeFactorials(TorchFunctionMode):
    """Warns of a float32 ``lgamma`` that is rounded by more than 0.01 for most of N particles.

    Attributes:
        is_at_risk: Whether it has seen one that has not been that large yet.
    """

    def __init__(self, num_particles: int) -> None:
        super().__init__()
        self._size, self._warned = num_particles, False
        self.is_at_risk = False

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        out = func(*args, **(kwargs or {}))
        if getattr(func, "__name__", "") in ("lgamma", "special_gammaln") and not self._warned:
            terms = torch.func.debug_unwrap(out).detach()
            if terms.dtype == torch.float32 and terms.numel() and not terms.is_meta:
                large = terms.nan_to_num(0.0, 0.0) > 2**18
                most = 2 * large.sum(0) > self._size if terms.shape[:1] == (self._size,) else large
                self._warned = bool(most.any())
                self.is_at_risk = not self._warned
            if self._warned:
                warnings.warn(
                    "The likelihood takes lgamma of large counts or shapes in float32, as torch's "
                    "own log_prob does, and is wrong by rounding. Compute it in float64, or use "
                    "TemperedPath.from_pyro, whose densities keep their digits.",
                    InferenceWarning,
                    stacklevel=1,
                )
        return out


class DataOutsideSupport(TorchFunctionMode):
    """Warns of a ``log_prob`` whose value lies outside the support for all of N particles.

    torch's own check would also refuse single particles, so a run has it off. Its formulas then
    take any number, and labels of ±1 give a Bernoulli a probability above 1.
    """

    def __init__(self, num_particles: int) -> None:
        super().__init__()
        self._size, self._seen = num_particles, dict[int, Distribution]()

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        frame: FrameType | None = sys._getframe(1)
        for _ in range(_DEPTH):
            if frame is None:
                break
            if frame.f_code.co_name == "log_prob":
                self._check(frame.f_locals.get("self"), frame.f_locals.get("value"))
            frame = frame.f_back
        return func(*args, **(kwargs or {}))

    def _check(self, law: object, value: object) -> None:
        if not isinstance(law, Distribution) or id(law) in self._seen:
            return
        self._seen[id(law)], found = law, False
        # A law may have no support to check, and a mapped or meta value cannot be read.
        with contextlib.suppress(NotImplementedError, RuntimeError, ValueError, AttributeError):
            if isinstance(value, Tensor) and not law.event_shape:
                outside = ~law.support.check(value) & ~value.isnan()  # type: ignore[union-attr]
                outside = outside.all(0) if outside.shape[:1] == (self._size,) else outside
                found = bool(outside.any())
        if found:
            warnings.warn(
                f"The target scores data that lie outside the support of a {type(law).__name__}, "
                f"{law.support}, where its log_prob is no density. Recode the data, as 0 and 1 "
                "for a Bernoulli, or choose a family that can give them.",
                InferenceWarning,
                stacklevel=1,
            )
