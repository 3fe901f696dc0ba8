"""Cholera deaths in Dhaka, 1891 to 1940: the published fit, whose log-likelihood is −3748.6.

The model and the data are those of King, Ionides, Pascual and Bouma (2008), *Inapparent infections
and cholera dynamics*.
"""

import argparse

import numpy as np
import pyro.distributions as dist
import torch

import torch_hsmc as hsmc


class Cholera(hsmc.SimulatorModel):
    """Time is in years. A particle whose compartment goes negative gets no weight that month."""

    max_step, initial_time, accumulators = 1 / 240, 1891.0, ("deaths", "failures")
    recovery, waning, mortality, turnover, trend = 20.8, 3 * 19.1, 0.06, 0.02, -0.00498
    noise, spread = 3.13, 0.23

    def __init__(self, times, table):
        super().__init__()
        self.table = hsmc.Covariates(times, table)  # The trend, P′, P, and six seasonal splines.
        contact = torch.tensor([0.747, 6.38, -3.44, 4.23, 3.33, 4.55])
        reservoir = torch.tensor([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]).log()
        self.seasons = torch.nn.Parameter(torch.stack([contact, reservoir]))

    def initial(self, ctx):
        shares = torch.tensor([0.621, 0.378, 0.000843, 0.000972, 1.16e-7])
        sizes = self.table(ctx.time)[2] * shares / shares.sum()
        return dict(zip(("S", "I", "R1", "R2", "R3"), map(dist.Delta, sizes), strict=True))

    def step(self, x, ctx):
        now = self.table(ctx.time)
        (years, growth, people), (contact, reservoir) = now[:3], self.seasons @ now[3:]
        shock = self.noise * ctx.sample(dist.Normal(0.0, ctx.dt.sqrt())) / ctx.dt
        force = reservoir.exp() + ((contact + self.trend * years).exp() + shock) * x["I"] / people
        new, lost = force * x["S"], self.waning + self.turnover
        change = {
            "S": growth + self.turnover * (people - x["S"]) - new + self.waning * x["R3"],
            "I": new - (self.mortality + self.turnover + self.recovery) * x["I"],
            "R1": self.recovery * x["I"] - lost * x["R1"],
            "R2": self.waning * x["R1"] - lost * x["R2"],
            "R3": self.waning * x["R2"] - lost * x["R3"],
            "deaths": self.mortality * x["I"],
        }
        moved = {name: x[name] + rate * ctx.dt for name, rate in change.items()}
        failures = x["failures"] + (moved["S"] < 0) + (moved["I"] < 0)
        return {**{name: size.relu() for name, size in moved.items()}, "failures": failures}

    def observation(self, x, ctx):
        deaths = x["deaths"] * (x["failures"] == 0)
        return dist.Normal(deaths, self.spread * deaths)


@torch.no_grad()
def filter_deaths(deaths_path, covariates_path, num_particles=5000, months=None):
    """The filter's result at the published parameters."""
    times, deaths = np.loadtxt(deaths_path, delimiter=",", skiprows=1)[:months].T
    table = np.loadtxt(covariates_path, delimiter=",", skiprows=1)
    model = Cholera(table[:, 0], table[:, 1:]).at_times(times)
    return hsmc.ParticleFilter(model, num_particles, ess_threshold=1)(deaths)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("deaths_path", help="dhaka-deaths.csv")
    parser.add_argument("covariates_path", help="dhaka-covariates.csv")
    parser.add_argument("--num-particles", type=int, default=5000)
    result = filter_deaths(**vars(parser.parse_args()))
    print(f"Log-likelihood: {result.log_evidence:.1f}. Published: −3748.6.")
