"""The switches of torch and Pyro that a run holds."""

import contextlib
import threading
import types
from collections.abc import Callable, Iterator

import pyro
from pyro.poutine.runtime import am_i_wrapped
from torch.distributions import Distribution

from ..core import internals

Switch = Callable[[], contextlib.AbstractContextManager[object]]


@contextlib.contextmanager
def unvalidated() -> Iterator[None]:
    """Turn off the argument validation of distributions, until the last such run has ended.

    Validation raises outside the support, where a particle should get zero weight, and it reads
    values back from the device; :mod:`.validity` does its work. Outside a Pyro program each
    ``PyroModule`` also keeps its own parameters, which the global store would share by name.
    """
    with _no_validation(), contextlib.nullcontext() if am_i_wrapped() else _local_parameters():
        yield


def _shared(switch: Switch) -> Switch:
    """``switch``, which the first of overlapping users enters and the last one leaves.

    If each saved and restored it, one would restore what another had only borrowed.
    """
    lock, held, users = threading.Lock(), contextlib.ExitStack(), 0

    @contextlib.contextmanager
    def use() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                held.enter_context(switch())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    held.close()

    return use


@_shared
@contextlib.contextmanager
def _no_validation() -> Iterator[None]:
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


@_shared
@contextlib.contextmanager
def _local_parameters() -> Iterator[None]:
    # Modules that were built in global mode lack the store that local mode opens for them.
    context = internals.find("pyro.nn.module:_Context", types.SimpleNamespace())
    context.param_state = None
    try:
        with pyro.settings.context(module_local_params=True):
            yield
    finally:
        del context.param_state
