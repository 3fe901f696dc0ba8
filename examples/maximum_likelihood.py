"""Iterated filtering on the Nile and on an outbreak, against the exact maxima and intervals."""

import time

import numpy as np
import pyro.distributions as dist
import torch
from matplotlib.figure import Figure
from quickstart import NILE, local_level
from scipy import interpolate, optimize, stats

import torch_hsmc as hsmc
from torch_hsmc import parameters, plot

NILE_PRIOR = {"level": dist.LogNormal(6.0, 3.0), "noise": dist.LogNormal(8.0, 3.0)}

PEOPLE, SEEDS = 60, 3.0
REPORTS = [5, 8, 9, 4, 1, 0, 0, 0]
WEEKS = torch.arange(1.0, len(REPORTS) + 1)
OUTBREAK_PRIOR = {"contact": dist.LogNormal(0.0, 1.5), "share": dist.Uniform(0.05, 1.0)}


class Outbreak(hsmc.SimulatorModel):
    """A chain-binomial epidemic, of whose cases 80% are reported."""

    def __init__(self, contact, share):
        super().__init__()
        self.contact, self.share = contact, share

    def initial(self, ctx):
        return {
            "S": dist.Delta((PEOPLE * self.share).round()),
            "I": dist.Delta(torch.tensor(SEEDS)),
        }

    def step(self, x, ctx):
        risk = -torch.expm1(-self.contact * x["I"] / PEOPLE)
        new = ctx.sample(dist.Binomial(x["S"], risk))
        return {"S": x["S"] - new, "I": new}

    def observation(self, x, ctx):
        return dist.Poisson(0.8 * x["I"] + 0.05)


def exact_outbreak(contact, share, reports=REPORTS):
    """The log-likelihood, by the forward algorithm over (S, I)."""
    counts, mass, total = np.arange(PEOPLE + 1), np.zeros((PEOPLE + 1, PEOPLE + 1)), 0.0
    mass[round(PEOPLE * float(share)), int(SEEDS)] = 1
    risk = -np.expm1(-float(contact) * counts / PEOPLE)
    chance = stats.binom.pmf(counts, counts[:, None, None], risk[:, None])
    for reported in reports:
        new = np.einsum("si,sin->sn", mass, chance) * stats.poisson.pmf(
            reported, 0.8 * counts + 0.05
        )
        mass = np.stack([np.roll(new[:, n], -n) for n in counts], 1) / new.sum()
        total += np.log(new.sum())
    return total


def exact_nile(level, noise):
    level, noise = (torch.as_tensor(variance).double() for variance in (level, noise))
    return local_level(level, noise).kalman(NILE).log_evidence


def nile_answers():
    """The exact maximum, and the 95% profile interval of each variance, from a grid."""
    axes = torch.linspace(4.5, 9.5, 126).exp(), torch.linspace(8.8, 10.3, 76).exp()
    surface, intervals = exact_nile(axes[0][:, None], axes[1]).numpy(), {}
    for other, (name, values) in zip((1, 0), zip(NILE_PRIOR, axes, strict=True), strict=True):
        height = surface.max(other) - surface.max() + stats.chi2.ppf(0.95, 1) / 2
        intervals[name] = np.exp(interpolate.CubicSpline(values.log(), height).roots(False, False))
    return surface.max(), intervals


def outbreak_maximum():
    """The exact maximum, over every number of susceptibles that is near it."""

    def lowest(share):
        return optimize.minimize_scalar(lambda c: -exact_outbreak(c, share), bounds=(2, 6)).fun

    return -min(lowest(people / PEOPLE) for people in range(34, 46))


def nile_filter(theta):
    return hsmc.ParticleFilter(local_level(theta["level"], theta["noise"]), 300)


def outbreak_filter(theta):
    return hsmc.ParticleFilter(Outbreak(**theta).at_times(WEEKS), 300)


def main(picture="maximum_likelihood.png", seeds=5):
    top, intervals = nile_answers()
    problems = {
        "outbreak": (outbreak_filter, OUTBREAK_PRIOR, REPORTS, exact_outbreak, outbreak_maximum()),
        "Nile": (nile_filter, NILE_PRIOR, NILE, exact_nile, top),
    }
    for label, (build, prior, y, exact, highest) in problems.items():
        for seed in range(seeds):
            torch.manual_seed(seed)
            search, began = parameters.IF2(build, prior), time.process_time()
            result = search(y)
            seconds, gap = time.process_time() - began, highest - exact(**result.best)
            print(f"{label}, seed {seed}: {gap:.3f} nats below the maximum, in {seconds:.1f} s")
            profiles = [search.profile(result, name) for name in prior if label == "Nile"]
            for profile in profiles:
                found, known = profile.interval.numpy(), intervals[profile.name]
                print(f"    {profile.name}: {found.round()}; exact {known.round()}")

    figure = Figure(figsize=(10, 7), layout="constrained")
    above, below = figure.subplots(2, 2)
    plot.traces(result, ax=above[0])
    plot.traces(result, "level", above[1])
    for ax, profile in zip(below, profiles, strict=True):
        plot.profile(profile, ax)
    figure.savefig(picture)


if __name__ == "__main__":
    main()
