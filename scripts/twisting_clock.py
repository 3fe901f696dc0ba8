"""Compare the twisted filters with the bootstrap filter at equal processor time, on one thread.

It prints the table of docs/twisting.md. All filters run natively, with compilation left out. A
gain is the variance of log Ẑ of a bootstrap filter that is given the same time, over the twisted
filter's. That variance is measured at a large N, and scaled as 1 / N.
"""

import argparse
import statistics
import time
import warnings

import numpy as np
import pyro.distributions as dist
import torch

import torch_hsmc as hsmc


class Counts(hsmc.StateSpaceModel):
    """Poisson counts of about a thousand, with an autoregressive log-rate."""

    def initial(self, ctx):
        return dist.Normal(7.0, 0.7)

    def transition(self, x, ctx):
        return dist.Normal(0.7 + 0.9 * x, 0.3)

    def observation(self, x, ctx):
        return dist.Poisson(x.exp())


class Jumps(hsmc.StateSpaceModel):
    """A level with Student-t steps, which no Gaussian twist fits exactly."""

    def initial(self, ctx):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dist.StudentT(3.0, 0.9 * x, 0.5)

    def observation(self, x, ctx):
        return dist.Normal(x, 0.7)


class Tracked(hsmc.StateSpaceModel):
    """Four coordinates that each pull on the next, seen through Student-t noise."""

    def initial(self, ctx):
        return dist.Normal(torch.zeros(4), 1.0).to_event(1)

    def transition(self, x, ctx):
        return dist.Normal(0.7 * x + 0.2 * x.roll(1, -1), 0.5).to_event(1)

    def observation(self, x, ctx):
        return dist.StudentT(10.0, x, 0.3).to_event(1)


def cases(pound_dollar, steps):
    volatility = hsmc.models.StochasticVolatility(0.9731, 0.1726, 0.6338)
    if pound_dollar is None:
        yield "volatility", volatility, volatility.simulate(945 * steps // 100)[1]
    else:
        y = torch.tensor(np.loadtxt(pound_dollar, skiprows=1)).float()
        yield "pound/dollar", volatility, y - y.mean()
    for name, model in {
        "large counts": Counts(),
        "4 coordinates": Tracked(),
        "Student-t steps": Jumps(),
        "nonlinear growth": hsmc.models.NonlinearGrowth(),
    }.items():
        yield name, model, model.simulate(steps)[1]


def timed(function, repeats=3):
    """The median processor time of `function()`, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return statistics.median(times)


@torch.no_grad()
def measure(model, proposal, y, size, runs):
    """The variance of log Ẑ, and the time of one run on one series."""
    pf = hsmc.ParticleFilter(model, size, proposal=proposal, compile="native")
    variance = pf(y.expand(runs, *y.shape), moments=False).log_evidence.var().item()
    pf(y, moments=False)
    return variance, timed(lambda: pf(y, moments=False))


def trained(model, steps):
    pf = hsmc.ParticleFilter(model, 8, proposal=hsmc.proposals.Twisted(model))
    module = hsmc.training.FilterModule(pf, lr=0.01, learn="proposal")
    optimiser = module.configure_optimizers()
    for batch in model.simulate(10, (steps, 16))[1]:
        optimiser.zero_grad()
        module.training_step(batch).backward()
        optimiser.step()
    return pf.proposal


def rows(name, model, y, size, large, runs, training_steps):
    """The table's rows for one series."""
    plain, least = measure(model, None, y, size, runs)
    variance, seconds = measure(model, None, y, large, runs)
    rate = (large - size) / max(seconds - least, 1e-6)  # More particles for each more second.
    controlled, start = hsmc.proposals.Controlled(model), time.process_time()
    amortised = trained(model, training_steps)
    training = time.process_time() - start
    fitting = timed(lambda: controlled.fit(y))
    for proposal, before in ((controlled, fitting), (amortised, training)):
        own, run = measure(model, proposal, y, size, runs)
        afforded = [size + rate * max(spent - least, 0) for spent in (run, run + before)]
        gains = [variance * large / count / own for count in afforded]
        yield [
            *(name, f"`{type(proposal).__name__}`", f"{plain**0.5:.2f}", f"{own**0.5:.3f}"),
            *(f"{1e3 * run:.1f}", f"{before:.2f}", *(f"{float(f'{g:.2g}'):g}" for g in gains)),
        ]


@torch.no_grad()
def filtered_errors(steps):
    """Print the error of the filtered mean, in the filter's own standard deviations."""
    model = hsmc.models.LinearGaussian(1.0, 0.1, 1.0, 1.0, 0.0, 10.0, scalar=True)
    y = model.simulate(steps)[1]
    exact, controlled = model.kalman(y), hsmc.proposals.Controlled(model).fit(y)
    for name, proposal in (("bootstrap", None), ("Controlled", controlled)):
        pf = hsmc.ParticleFilter(model, 1000, proposal=proposal, validate=False)
        result = pf(y.expand(20, -1), errors=True)
        gaps = result.mean - exact.mean
        squares = (gaps.square() / exact.variance).mean(0)
        overall, worst = squares.mean().sqrt(), squares.max().sqrt()
        print(f"{name}: the filtered mean is off by {overall:.2f}, and at worst by {worst:.2f}")
        covered = (gaps.abs() < 2 * result.mean_error).float().mean()
        ratio = (result.variance / exact.variance).mean()
        print(
            f"  two errors cover it {covered:.0%} of the time; variance is {ratio:.0%} of Kalman's"
        )


def main(pound_dollar=None, steps=100, size=128, large=16_384, runs=100, training_steps=40):
    torch.manual_seed(0)
    filtered_errors(steps)
    heads = ["series", "proposal", "bootstrap's spread", "its spread", "run, ms"]
    heads += ["fit or training, s", "gain, run alone", "gain, with the fit"]
    print("| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")
    for case in list(cases(pound_dollar, steps)):
        for row in rows(*case, size, large, runs, training_steps):
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pound_dollar", nargs="?", help="a CSV of returns; else they are simulated")
    parser.add_argument("--steps", type=int, default=100, help="the length of a simulated series")
    parser.add_argument("--large", type=int, default=16_384, help="the bootstrap filter's large N")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--training-steps", type=int, default=40)
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "No Gaussian twist")  # The growth model is there to show it.
    main(**vars(parser.parse_args()))
