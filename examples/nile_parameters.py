"""The posterior of the Nile's two variances by PMMH and SMC², against quadrature."""

import math

import pyro.distributions as dist
import torch
from matplotlib.figure import Figure
from quickstart import NILE, local_level

import torch_hsmc as hsmc
from torch_hsmc import parameters

PRIOR = {
    "level": dist.LogNormal(math.log(1000.0), 1.5),
    "noise": dist.LogNormal(math.log(10_000.0), 1.5),
}


def quadrature(points=60):
    """A grid of the two log-variances, the posterior mass of each point, and the log-evidence."""
    axes = torch.linspace(1.0, 11.0, points).double(), torch.linspace(7.5, 11.0, points).double()
    grid = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    log_joint = local_level(*grid.exp().unbind(-1)).kalman(NILE).log_evidence
    for prior, axis, values in zip(PRIOR.values(), axes, grid.unbind(-1), strict=True):
        log_joint = log_joint + prior.base_dist.log_prob(values) + (axis[1] - axis[0]).log()
    log_evidence = log_joint.logsumexp((0, 1))
    return grid, (log_joint - log_evidence).exp(), log_evidence


def logs(theta):
    return torch.stack([theta["level"], theta["noise"]], -1).log()


def summarise(label, points, weights):
    mean = weights @ points
    spread = (weights @ (points - mean).square()).sqrt()
    print(
        f"{label:10}  log level {mean[0]:.3f} ± {spread[0]:.3f}, "
        f"log noise {mean[1]:.3f} ± {spread[1]:.3f}"
    )
    return torch.stack([mean, spread]).float()


def main(picture="nile_parameters.png", num_particles=200, num_draws=1000, num_values=2000):
    """The posterior mean and spread of the log-variances by each method, and the log-evidence."""
    torch.manual_seed(0)

    def build(theta):
        return hsmc.ParticleFilter(local_level(theta["level"], theta["noise"]), num_particles)

    chains = parameters.PMMH(build, PRIOR, 16)(NILE, num_draws=num_draws, warmup=num_draws // 5)
    cloud = parameters.SMC2(build, PRIOR, num_values)(NILE)

    grid, mass, log_evidence = quadrature()
    draws = logs(chains.draws).flatten(0, 1)
    samples = {
        "PMMH": (draws, torch.full((len(draws),), 1 / len(draws))),
        "SMC²": (logs(cloud.particles), cloud.log_weights.exp()),
    }
    figures = {"quadrature": summarise("quadrature", grid.flatten(0, 1), mass.flatten())}
    figures |= {label: summarise(label, *sample) for label, sample in samples.items()}
    figures["log_evidence"] = cloud.log_evidence.item(), log_evidence.item()
    print(f"log-evidence: {cloud.log_evidence:.3f} from SMC², {log_evidence:.3f} from quadrature")

    figure = Figure(figsize=(10, 4), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    for axes, (label, (points, weights)) in zip(panels, samples.items(), strict=True):
        axes.plot(*points[torch.multinomial(weights, 1500, True)].T, "C1.", markersize=3, zorder=0)
        axes.contour(*grid.unbind(-1), mass / mass.max(), [0.01, 0.1, 0.5], colors="k")
        axes.set(title=f"{label}, and the exact contours", xlim=(3.5, 10), ylim=(8.5, 10.5))
        axes.set(xlabel="log variance of the level", ylabel="log variance of the noise")
    figure.savefig(picture)
    return figures


if __name__ == "__main__":
    main()
