"""Time the multilevel filter against the single-level filter on OU, at equal error.

The multilevel filter is sized by its own pilot. Its error is then its exact bias, from Kalman,
with its standard error. The single-level filter is given the level and the number of particles
that reach that error with the fewest substeps. Each one's distance from Kalman is shown as well.
"""

import argparse
import math
import time

import multilevel_exact as exact
import torch

import torch_hsmc as hsmc

ERRORS = (1.6e-2, 8e-3, 4e-3, 2e-3, 1e-3, 5e-4, 2.5e-4)


def timed(function, *arguments, **options):
    """The result, and the least seconds of as many calls as fit in half a second."""
    seconds = []
    while sum(seconds) < 0.5:
        start = time.perf_counter()
        result = function(*arguments, **options)
        seconds.append(time.perf_counter() - start)
    return result, min(seconds)


def rms(values):
    return values.square().mean().sqrt().item()


def compare(model, y, times, errors):
    truth = exact.ou(model, y, times).mean
    biases = [rms(exact.ou(model, y, times, level).mean - truth) for level in range(12)]
    repeated = hsmc.ParticleFilter(model.at_level(4, times), 500)(y.expand(400, -1))
    variance = 500 * repeated.mean.var(0).mean().item()
    print("target    error | levels  seconds  pilot  off by | level  particles  seconds  off by")
    ratios = {}
    for target in errors:
        plan = hsmc.MultilevelFilter.for_error
        mlpf, pilot = timed(plan, model, target, y, times, coupling="sorted")
        many, fast = timed(mlpf, y, times)
        finest = mlpf.coarsest + len(mlpf.num_particles) - 1
        error = math.hypot(biases[finest], rms(many.standard_error))
        sizes = {
            level: math.ceil(variance / (error**2 - bias**2))
            for level, bias in enumerate(biases)
            if bias < error
        }
        # The 8 stands for weighing and resampling, which make very coarse levels no cheaper.
        level = min(sizes, key=lambda level: sizes[level] * (2**level + 8))
        one, slow = timed(hsmc.ParticleFilter(model.at_level(level, times), sizes[level]), y)
        ratios[target] = slow / fast
        print(
            f"{target:.1e} {error:.1e} | {mlpf.coarsest} to {finest} {fast:8.3f} {pilot:6.2f} "
            f"{rms(many.mean - truth):.1e} | {level:5} {sizes[level]:10,} {slow:8.3f} "
            f"{rms(one.mean - truth):.1e} | {slow / fast:.2f} times faster, "
            f"{slow / (fast + pilot):.2f} with the pilot; "
            f"{sizes[level] * 2**level / sum(many.costs):.1f} times fewer substeps",
            flush=True,
        )
    behind = [target for target, ratio in ratios.items() if ratio < 1]
    ahead = [target for target in ratios if target < min(behind, default=math.inf)]
    if behind and ahead:
        print(f"They cross between the targets {min(behind):.1e} and {max(ahead):.1e}.")
    else:
        print("They do not cross in this range.")


def compilation(model, y, times, sizes):
    eager, compiled = (hsmc.MultilevelFilter(model, sizes, compile=flag) for flag in (False, True))
    start = time.perf_counter()
    compiled(y, times)
    first = time.perf_counter() - start
    slow, fast = timed(eager, y, times)[1], timed(compiled, y, times)[1]
    print(
        f"N = {sizes}: eager {slow:.3f} s, compiled {fast:.3f} s, {slow / fast:.1f} times faster; "
        f"first compiled call {first:.1f} s"
    )


@torch.no_grad()
def main(errors=ERRORS, finest=10, compile=True):
    torch.manual_seed(0)
    model, times = hsmc.multilevel.OrnsteinUhlenbeck(), 0.5 * torch.arange(1, 11)
    y = model.simulate(times)[1]
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
    compare(model, y, times, errors)
    if compile:
        compilation(model, y, times, [32 * 2 ** (finest - level) for level in range(finest + 1)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--errors", type=float, nargs="+", default=ERRORS)
    parser.add_argument("--finest", type=int, default=10, help="of the compiled comparison")
    parser.add_argument("--compile", action=argparse.BooleanOptionalAction, default=True)
    main(**vars(parser.parse_args()))
