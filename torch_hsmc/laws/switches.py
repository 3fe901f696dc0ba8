"""The switches of torch and Pyro that a run holds."""

import contextlib
from collections.abc import Iterator

import pyro
from pyro.nn.module import _Context
from pyro.poutine.runtime import am_i_wrapped
from torch.distributions import Distribution

from ..core.switches import shared


@contextlib.contextmanager
def unvalidated() -> Iterator[None]:
    """Turn off the argument validation of distributions, until the last such run has ended.

    Validation raises outside the support, where a particle should get zero weight, and it reads
    values back from the device; :mod:`.validity` does its work. Outside a Pyro program each
    ``PyroModule`` also keeps its own parameters, which the global store would share by name.
    """
    with _no_validation(), contextlib.nullcontext() if am_i_wrapped() else _local_parameters():
        yield


@shared
@contextlib.contextmanager
def _no_validation() -> Iterator[None]:
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


@shared
@contextlib.contextmanager
def _local_parameters() -> Iterator[None]:
    # Modules that were built in global mode lack the store that local mode opens for them.
    _Context.param_state = None
    try:
        with pyro.settings.context(module_local_params=True):
            yield
    finally:
        del _Context.param_state
