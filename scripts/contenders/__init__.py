"""The benchmark's contenders, one module each.

A module has a function for each kind of work that it enters. Given the work and a device, it
returns ``run(seed)``, which does the work once and returns NumPy arrays, so that the clock waits
for the device:

- ``filtering``: the log-evidence ``(B,)`` and the filtered means, ``B·T`` of them;
- ``training``: the mean log-evidence, and its gradient in each of the network's weights, by name;
- ``evidence``: the log-evidence.
"""

from typing import NamedTuple


class Contender(NamedTuple):
    module: str
    package: str
    kinds: tuple
    options: tuple = ()


CONTENDERS = {
    "compiled": Contender("ours", "torch", ("filtering", "training", "evidence"), (True,)),
    "eager": Contender("ours", "torch", ("filtering", "training", "evidence"), (False,)),
    "particles": Contender("with_particles", "particles", ("filtering",)),
    "pydpf": Contender("with_pydpf", "pydpf", ("filtering", "training")),
    "cuthbert": Contender("with_cuthbert", "cuthbert", ("filtering",)),
    "jax": Contender("with_jax", "jax", ("filtering", "training")),
    "blackjax": Contender("with_blackjax", "blackjax", ("evidence",)),
}
