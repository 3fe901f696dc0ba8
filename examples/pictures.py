"""Every function of torch_hsmc.plot, on one page."""

import matplotlib.pyplot as plt
import torch
from gaussian_error import Gaussians
from quickstart import NILE, local_level

import torch_hsmc as hsmc


@torch.no_grad()
def main(picture="pictures.png", banner=None):
    torch.manual_seed(0)
    figure, grid = plt.subplots(4, 2, figsize=(12, 13), layout="constrained")
    axes = grid.flat
    nile = hsmc.ParticleFilter(local_level(), 1000)(NILE, quantiles=[0.05, 0.95])
    hsmc.plot.bands(nile, NILE, axes[0]).set_title("The Nile's level")
    hsmc.plot.ess(nile, axes[1])
    hsmc.plot.weights(nile, axes[2])
    hsmc.plot.genealogy(hsmc.ParticleFilter(local_level(), 20)(NILE[:40], history=True), axes[3])

    growth = hsmc.models.NonlinearGrowth()
    states, y = growth.simulate(30)
    hf = hsmc.HomotopyFilter(growth, 200, schedule=hsmc.schedules.Power(4, 2))
    result, points = hf(y, history=True), torch.linspace(-25, 25, 300)
    hsmc.plot.density(hf, result, points, axes[4]).plot(states.cpu(), "C1.")

    evidence = hsmc.HomotopySampler(Gaussians(10.0, 0.1, 4).path(), 500)()
    hsmc.plot.log_masses(evidence, axes[5])
    hsmc.plot.schedule(evidence, axes[6])

    diffusion, times = hsmc.multilevel.OrnsteinUhlenbeck(), torch.arange(1, 11) / 2
    seen = diffusion.simulate(times)[1]
    for coupling in ("maximal", "sorted"):
        mlpf = hsmc.MultilevelFilter(diffusion, [4000] * 6, coupling=coupling)
        hsmc.plot.rates(mlpf(seen, times), axes[7], label=coupling)
    figure.savefig(picture, dpi=80)

    if banner is not None:
        figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.2), layout="constrained")
        hsmc.plot.bands(nile, NILE, left).set_title("The Nile's level, filtered")
        hsmc.plot.density(hf, result, points, right).plot(states.cpu(), "C1.")
        right.set_title("A two-peaked posterior, and the true states")
        figure.savefig(banner, dpi=90)
    plt.close("all")
    return grid


if __name__ == "__main__":
    main(banner="banner.png")
