"""A request that cannot fit in memory is refused at once, by name."""

import pyro.distributions as dist
import pytest
import torch
from zoo import Scalar

import torch_hsmc as hsmc
from torch_hsmc.core import memory

HUGE, Y = 10**12, torch.zeros(3)
OU = hsmc.multilevel.OrnsteinUhlenbeck()


def pf(size):
    return hsmc.ParticleFilter(Scalar(), size)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: pf(HUGE)(Y), "num_particles"),
        (lambda: pf(HUGE).step(pf(1).start(), 0.0), "num_particles"),
        (lambda: pf(10**8)(Y.expand(10**4, 3)), r"batch of shape \(10000,\)"),
        (lambda: pf(1)(Y.expand(HUGE, 3)), "y of shape"),
        (lambda: pf(10**7)(torch.zeros(10**5), history=True), "history=True"),
        (lambda: pf(10)(Y, lag=HUGE), "lag="),
        (lambda: pf(10).forecast(pf(10)(Y).state, HUGE), "steps="),
        (lambda: Scalar().simulate(HUGE), "steps="),
        (lambda: OU.simulate([1.0], (HUGE,)), "batch_shape="),
        (lambda: hsmc.importance_sample(dist.Normal(0.0, 1.0), torch.neg, HUGE), "num_particles"),
        (lambda: hsmc.MultilevelFilter(OU, [10, HUGE])(Y, [1, 2, 3]), r"num_particles=\[10, "),
    ],
)
def test_a_hopeless_request_is_refused(call, name):
    with pytest.raises(ValueError, match=f"{name}.*bytes"):
        call()


def test_the_meta_device_has_no_limit():
    meta = hsmc.ParticleFilter(Scalar(), HUGE, validate=False).to("meta")
    assert meta(Y[:1].to("meta")).particles.shape == (HUGE,)


@pytest.mark.parametrize(
    ("group", "file"),
    [("0::/a/b", "a/memory.max"), ("4:memory:/a", "memory/memory.limit_in_bytes")],
)
def test_a_container_lowers_the_limit(tmp_path, group, file):
    files = {
        "proc/meminfo": "MemTotal: 1000 kB\nSwapTotal: 1 kB",
        "proc/self/cgroup": group,
        "sys/fs/cgroup/a/b/memory.max": "max",
        f"sys/fs/cgroup/{file}": "5000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert memory._host_capacity(tmp_path) == 5000 + 1024
