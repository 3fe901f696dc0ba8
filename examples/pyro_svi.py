"""A particle filter as the likelihood inside a Pyro model, fitted by SVI."""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import torch_hsmc as hsmc


def autoregression(a):
    return hsmc.models.LinearGaussian(a, 1.0, 1.0, 0.5, 0.0, 1.0, scalar=True)


def model(y):
    a = pyro.sample("a", dist.Normal(0.0, 1.0))
    # The draws of `a` that Pyro vectorises are a batch of models to the filter.
    pf = hsmc.ParticleFilter(autoregression(a), num_particles=200, gradient="stop-gradient")
    pyro.factor("y", pf(y).log_evidence)


def main(steps=150, length=30):
    torch.manual_seed(0)
    pyro.clear_param_store()
    y = autoregression(0.7).simulate(length)[1]
    guide = AutoNormal(model)
    elbo = Trace_ELBO(num_particles=16, vectorize_particles=True, max_plate_nesting=0)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.02 ** (1 / steps)}), elbo)
    for _ in range(steps):
        svi.step(y)
    found = guide.locs.a.item(), guide.scales.a.item()

    grid = torch.linspace(-2, 2, 801)
    posterior = (autoregression(grid).kalman(y).log_evidence - grid**2 / 2).softmax(0)
    mean = (posterior @ grid).item()
    exact = mean, (posterior @ (grid - mean) ** 2).sqrt().item()
    print("SVI: a = {:.3f} ± {:.3f}. Exact: {:.3f} ± {:.3f}.".format(*found, *exact))
    return found, exact


if __name__ == "__main__":
    main()
