"""Maximum likelihood by iterated filtering, on the Nile and on an outbreak, against exact answers."""

import numpy as np
import pyro.distributions as dist
import torch
from quickstart import NILE, local_level
from scipy import optimize, stats

import torch_hsmc as hsmc

NILE_PRIOR = {"level": dist.LogNormal(6.0, 3.0), "noise": dist.LogNormal(8.0, 3.0)}

PEOPLE, SEEDS = 60, 3
REPORTS = [5, 8, 9, 4, 1, 0, 0, 0]
OUTBREAK_PRIOR = {"contact": dist.LogNormal(0.0, 1.5), "share": dist.Uniform(0.05, 1.0)}


class Outbreak(hsmc.StateSpaceModel):
    """A chain-binomial epidemic, of whose cases 80% are reported."""

    def __init__(self, contact, share):
        super().__init__()
        self.contact, self.share = contact, share

    def initial(self, ctx):
        return self.infect((PEOPLE * self.share).round(), SEEDS)

    def transition(self, x, ctx):
        return self.infect(x["S"], x["I"])

    def observation(self, x, ctx):
        return dist.Poisson(0.8 * x["I"] + 0.05)

    def infect(self, susceptible, infectious):
        risk = -torch.expm1(-self.contact * infectious / PEOPLE)
        return {
            "I": dist.Binomial(susceptible, risk),
            "S": lambda new: dist.Delta(susceptible - new["I"]),
        }


def exact_outbreak(contact, share, reports=REPORTS):
    """The log-likelihood, by the forward algorithm over (S, I)."""
    counts, mass, total = np.arange(PEOPLE + 1), np.zeros((PEOPLE + 1, PEOPLE + 1)), 0.0
    mass[round(PEOPLE * float(share)), SEEDS] = 1
    risk = -np.expm1(-float(contact) * counts / PEOPLE)
    chance = stats.binom.pmf(counts, counts[:, None, None], risk[:, None])
    for reported in reports:
        new = np.einsum("si,sin->sn", mass, chance) * stats.poisson.pmf(reported, 0.8 * counts + 0.05)
        mass = np.stack([np.roll(new[:, n], -n) for n in counts], 1) / new.sum()
        total += np.log(new.sum())
    return total


def exact_nile(level, noise):
    level, noise = (torch.as_tensor(variance).double() for variance in (level, noise))
    return local_level(level, noise).kalman(NILE).log_evidence
