"""How time grows with N, T and B, the peak memory at N = 10⁷, and what compiling gains."""

import argparse
import multiprocessing
import resource
import statistics
import sys
import time

import pyro.distributions as dist
import torch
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
    def call(size, steps, series):
        pf = hsmc.ParticleFilter(Volatility(), size, ess_threshold=1).to(device)
        y = torch.randn(series, steps, device=device)
        return lambda: pf(y)

    sizes = [
        (size, steps, series),
        (10 * size, steps, series),
        (size, 10 * steps, series),
        (size, steps, 10 * series),
    ]
    base, *larger = medians([call(*each) for each in sizes])
    for name, seconds in zip("NTB", larger, strict=True):
        print(f"10 times {name}: {seconds / base:.1f} times the time")


def peak_clouds(size, steps, device):
    """The growth of peak memory, in clouds: one float32 state and one log-weight a particle."""

    def peak():
        if device != "cpu":
            return torch.accelerator.max_memory_allocated()
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )

    with torch.no_grad():
        hsmc.ParticleFilter(Volatility(), 100).to(device)(torch.randn(3))
        before = peak()
        hsmc.ParticleFilter(Volatility(), size).to(device)(torch.randn(steps))
    return (peak() - before) / (8 * size)


def memory(device, size=10**7):
    for steps in (4, 16):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            clouds = pool.apply(peak_clouds, (size, steps, device))
        print(f"N = {size:,}, T = {steps}: the peak is {clouds:.1f} clouds")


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
    parts = {"growth": growth, "memory": memory, "gains": gains}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    given = parser.parse_args()
    with torch.no_grad():
        for part in given.only:
            parts[part](given.device)
