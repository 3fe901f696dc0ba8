"""The benchmark's contenders, one module each.

A module has a function for each kind of work that it enters. Given the work and a device, it
returns ``run(seed)``, which does the work once and returns NumPy arrays, so that the clock waits
for the device:

- ``filtering``, ``models`` and ``multilevel``: the log-evidence ``(B,)`` and the filtered
  means, ``B·T`` of them;
- ``training``: the mean log-evidence, and its gradient in each of the network's weights, by name;
- ``neural``, ``score`` and ``dhaka_gradient``: the log-evidence, and some of its gradient;
- ``evidence``, ``dhaka`` and ``online``: the log-evidence;
- ``pmmh``: the log-likelihood at which a chain ends.
"""

from typing import NamedTuple


class Contender(NamedTuple):
    module: str
    package: str
    kinds: tuple
    options: tuple = ()


OURS = ("filtering", "models", "dhaka", "online", "pmmh", "multilevel", "training", "evidence")
OURS += ("neural", "score", "dhaka_gradient")

CONTENDERS = {
    "compiled": Contender("ours", "torch", OURS, (True,)),
    "eager": Contender("ours", "torch", OURS, (False,)),
    "particles": Contender("with_particles", "particles", ("filtering", "online", "pmmh")),
    "pydpf": Contender("with_pydpf", "pydpf", ("filtering", "training")),
    "cuthbert": Contender("with_cuthbert", "cuthbert", ("filtering",)),
    "jax": Contender("with_jax", "jax", ("filtering", "models", "training")),
    "pypomp": Contender("with_pypomp", "pypomp", ("dhaka", "dhaka_gradient")),
    "blackjax": Contender("with_blackjax", "blackjax", ("evidence",)),
}
