"""Bias, spread and time of the gradient estimators, against the exact Kalman score."""

import argparse
import time

import torch

import torch_hsmc as hsmc

NAMES = [
    "pathwise",
    "stop-gradient",
    "paris",
    "marginal",
    "soft",
    "optimal-transport",
    "kernel",
    "discounted",
]


def autoregression(a):
    return hsmc.models.LinearGaussian(a, 0.36, 1.0, 1.0, 0.0, 1.0, scalar=True)


def main(num_particles=64, steps=50, runs=200, at_once=50, names=NAMES, at=0.7):
    torch.manual_seed(0)
    y, a = autoregression(0.9).simulate(steps)[1], torch.full((at_once,), at, requires_grad=True)
    exact = torch.autograd.grad(autoregression(a).kalman(y).log_evidence[0], a)[0][0]
    print(
        f"d log Z / da is {exact:.2f} at a = {at}. T = {steps}. N = {num_particles}, {runs} runs."
    )
    print(f"{'estimator':18} {'bias':>15} {'spread':>7} {'rms error':>10} {'time':>6}")
    errors, unit = {}, None
    for name in names:
        pf = hsmc.ParticleFilter(autoregression(a), num_particles, gradient=name)
        found, seconds = [], []
        for _ in range(runs // at_once):
            start = time.perf_counter()
            found.append(torch.autograd.grad(pf(y, moments=False).log_evidence.sum(), a)[0] - exact)
            seconds.append(time.perf_counter() - start)
        error = errors[name] = torch.cat(found)
        unit = unit or min(seconds)
        bias = f"{error.mean():.2f} ± {error.std() / len(error) ** 0.5:.2f}"
        rms = error.square().mean().sqrt()
        print(f"{name:18} {bias:>15} {error.std():7.2f} {rms:10.2f} {min(seconds) / unit:5.1f}×")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--num-particles", type=int, default=64)
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--at", type=float, default=0.7, help="the data have a = 0.9")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--at-once", type=int, default=50, help="runs in one batch")
    parser.add_argument("--names", nargs="+", default=NAMES, choices=NAMES)
    main(**vars(parser.parse_args()))
