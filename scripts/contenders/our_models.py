"""The benchmark's other models, written as a user writes them."""

import pyro.distributions as dist
import torch

import torch_hsmc as hsmc

from .works import Epidemic, Radar, Regimes


class Tracker(hsmc.StateSpaceModel):
    def __init__(self):
        super().__init__()
        for name in ("start", "start_covariance", "motion", "covariance", "noise"):
            self.register_buffer(name, torch.tensor(getattr(Radar, name), dtype=torch.float32))

    def initial(self, ctx):
        return dist.MultivariateNormal(self.start, self.start_covariance)

    def transition(self, x, ctx):
        return dist.MultivariateNormal(x @ self.motion.T, self.covariance)

    def observation(self, x, ctx):
        east, north = x[..., 0], x[..., 1]
        seen = torch.stack([(east**2 + north**2).sqrt(), torch.atan2(north, east)], -1)
        return dist.Normal(seen, self.noise).to_event(1)


class Outbreak(hsmc.StateSpaceModel):
    """The state is the susceptible, the infected and the new cases."""

    def initial(self, ctx):
        first = torch.tensor(Epidemic.first_cases)
        return {
            "new": dist.Delta(first),
            "recovered": dist.Delta(0 * first),
            "S": dist.Delta(Epidemic.population - first),
            "I": dist.Delta(first),
        }

    def transition(self, x, ctx):
        risk = -torch.expm1(-Epidemic.contact * x["I"] / Epidemic.population)
        return {
            "new": dist.Binomial(x["S"], risk),
            "recovered": dist.Binomial(x["I"], Epidemic.recovery),
            "S": lambda now: dist.Delta(x["S"] - now["new"]),
            "I": lambda now: dist.Delta(x["I"] + now["new"] - now["recovered"]),
        }

    def observation(self, x, ctx):
        mean = Epidemic.reporting * x["new"] + Epidemic.background
        return dist.NegativeBinomial(Epidemic.dispersion, logits=(mean / Epidemic.dispersion).log())


class Switching(hsmc.StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.register_buffer("switches", torch.tensor(Regimes.switches, dtype=torch.float32))
        self.register_buffer("scales", torch.tensor(Regimes.scales, dtype=torch.float32))

    def initial(self, ctx):
        return {
            "regime": dist.Categorical(torch.ones_like(self.scales)),
            "x": dist.Normal(0.0, 0.5),
        }

    def transition(self, x, ctx):
        return {
            "regime": dist.Categorical(self.switches[x["regime"]]),
            "x": lambda now: dist.Normal(Regimes.decay * x["x"], self.scales[now["regime"]]),
        }

    def observation(self, x, ctx):
        return dist.Poisson((Regimes.log_rate + x["x"]).exp())


# Each with the part of the filtered mean that is compared.
MODELS = {
    "radar": (Tracker, lambda mean: mean[..., 0]),
    "epidemic": (Outbreak, lambda mean: mean["I"]),
    "regimes": (Switching, lambda mean: mean["x"]),
}
