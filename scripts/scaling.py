"""How the engines scale: with N, T and B, in memory, beside a busy process, and with a network."""

import argparse
import itertools
import multiprocessing
import resource
import statistics
import subprocess
import sys
import time

import pyro.distributions as dist
import torch
from contenders.our_models import Switching
from contenders.ours import Volatility

import torch_hsmc as hsmc


def medians(calls, rounds=5):
    """Each call's median time. They take turns, so that a slow spell falls on all alike."""
    seconds = [[] for _ in calls]
    for _ in range(1 + rounds):
        for call, taken in zip(calls, seconds, strict=True):
            start = time.perf_counter()
            call().log_evidence.sum().item()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken[1:]) for taken in seconds]


def growth(device, size=10_000, steps=50, series=2):
    def call(size, steps, series, compile):
        pf = hsmc.ParticleFilter(Volatility(), size, ess_threshold=1, compile=compile).to(device)
        y = torch.randn(series, steps, device=device)
        return lambda: pf(y)

    sizes = [
        (size, steps, series),
        (10 * size, steps, series),
        (size, 10 * steps, series),
        (size, steps, 10 * series),
    ]
    for compile in (False, True):
        base, *larger = medians([call(*each, compile) for each in sizes])
        ratios = ", ".join(f"{seconds / base:.1f}" for seconds in larger)
        print(f"{compile=}: 10 times N, T and B take {ratios} times the time")


def peak_clouds(size, steps, device, compile):
    """The growth of peak memory, in clouds: one float32 state and one log-weight a particle."""

    def peak():
        if device != "cpu":
            return torch.accelerator.max_memory_allocated()
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )

    with torch.no_grad():
        hsmc.ParticleFilter(Volatility(), 100, compile=compile).to(device)(torch.randn(3))
        before = peak()
        hsmc.ParticleFilter(Volatility(), size, compile=compile).to(device)(torch.randn(steps))
    return (peak() - before) / (8 * size)


def memory(device, size=10**7):
    for compile, steps in itertools.product((False, True), (4, 16)):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            clouds = pool.apply(peak_clouds, (size, steps, device, compile))
        print(f"{compile=}, N = {size:,}, T = {steps}: the peak is {clouds:.1f} clouds")


def contention(device):
    cases = {
        "one large cloud": (Volatility(), 100_000, torch.randn(100)),
        "64 series": (Volatility(), 1000, torch.randn(64, 100)),
        "regimes": (Switching(), 5000, torch.poisson(torch.full((200,), 4.0))),
    }
    for name, (model, size, y) in cases.items():
        pf = hsmc.ParticleFilter(model, size, compile="native")
        (alone,) = medians([lambda pf=pf, y=y: pf(y)], 15)
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as rival:
            try:
                (beside,) = medians([lambda pf=pf, y=y: pf(y)], 15)
            finally:
                rival.kill()
        print(f"{name}: a busy process makes it {beside / alone:.1f} times as slow")


class Layered(hsmc.StateSpaceModel):
    def __init__(self, width):
        super().__init__()
        sizes = itertools.pairwise([8, width, width, 8])
        self.layers = torch.nn.ModuleList(torch.nn.Linear(*pair) for pair in sizes)

    def initial(self, ctx):
        return dist.Normal(torch.zeros(8), 1.0).to_event(1)

    def transition(self, x, ctx):
        for layer in self.layers:
            x = layer(x).tanh()
        return dist.Normal(x, 1.0).to_event(1)

    def observation(self, x, ctx):
        return dist.Normal(x, 1.0).to_event(1)


@torch.enable_grad()
def widths(device):
    def step(width, size, compile):
        pf = hsmc.ParticleFilter(Layered(width), size, compile=compile)

        def call():
            result = pf(y, moments=False)
            result.log_evidence.sum().backward()
            return result

        return call

    y = torch.randn(16, 24, 8)
    for width, size in itertools.product((64, 128, 256, 512), (4, 64)):
        eager, native = medians([step(width, size, each) for each in (False, "native")], 3)
        print(f"width {width}, N = {size}: native training is {eager / native:.1f} times eager's")


def gains(device):
    y, schedule = torch.randn(20, device=device), hsmc.schedules.Linear(10)
    path = hsmc.TemperedPath(
        dist.Normal(torch.zeros(8), 3.0).to_event(1), log_target=lambda x: -(x**4).sum(-1)
    )
    cases = {
        "sampler, N = 2,000 in 8 dimensions": (
            lambda **kw: hsmc.HomotopySampler(path, 2000, schedule=schedule, **kw),
            (),
        ),
        "homotopy filter, N = 1,000": (
            lambda **kw: hsmc.HomotopyFilter(
                Volatility(), 1000, schedule=schedule, move=hsmc.moves.MALA(1), **kw
            ),
            (y,),
        ),
    }
    for name, (build, data) in cases.items():
        modules = [build(compile=compile).to(device) for compile in (False, True)]
        start = time.perf_counter()
        modules[1](*data)
        first = time.perf_counter() - start
        eager, compiled = medians([lambda m=module, d=data: m(*d) for module in modules])
        print(f"{name}: compiled is {eager / compiled:.1f} times as fast, after {first:.0f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (growth, memory, contention, widths, gains)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    given = parser.parse_args()
    with torch.no_grad():
        for part in given.only:
            parts[part](given.device)
