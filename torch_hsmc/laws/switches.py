"""The switches of torch and Pyro that a run holds."""

import contextlib
from collections.abc import Iterator

import pyro
from pyro.nn.module import _Context
from pyro.poutine.runtime import am_i_wrapped
from torch.distributions import Distribution

from ..core.devices import keep_heap_warm


@contextlib.contextmanager
def unvalidated() -> Iterator[None]:
    """Turn off the argument validation of distributions, and put it back as it was found.

    Validation raises outside the support, where a particle should get zero weight, and it reads
    values back from the device. Outside a Pyro program, each ``PyroModule`` also keeps its own
    parameters, which the global store would share between modules with the same names.
    """
    keep_heap_warm()
    before, local = Distribution._validate_args, pyro.settings.get("module_local_params")
    Distribution.set_default_validate_args(False)
    pyro.settings.set(module_local_params=local or not am_i_wrapped())
    # Modules that were built in global mode lack the store that local mode opens for them.
    outermost = "param_state" not in vars(_Context)
    _Context.param_state = None
    try:
        yield
    finally:
        if outermost:
            del _Context.param_state
        Distribution.set_default_validate_args(before)
        pyro.settings.set(module_local_params=local)
