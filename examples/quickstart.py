"""Filter the Nile's annual flow, check the answer against Kalman, and train a twisted filter."""

import importlib.util
import logging
import warnings

import lightning
import torch
from torch.utils.data import DataLoader

import torch_hsmc as hsmc

# The flow at Aswan from 1871 to 1970, in 10^8 cubic metres. Public domain: Cobb (1978), "The
# problem of the Nile", Biometrika 65, as distributed in statsmodels.datasets.nile.
NILE = [
    1120, 1160, 963, 1210, 1160, 1160, 813, 1230, 1370, 1140, 995, 935, 1110, 994, 1020, 960,
    1180, 799, 958, 1140, 1100, 1210, 1150, 1250, 1260, 1220, 1030, 1100, 774, 840, 874, 694, 940,
    833, 701, 916, 692, 1020, 1050, 969, 831, 726, 456, 824, 702, 1120, 1100, 832, 764, 821, 768,
    845, 864, 862, 698, 845, 744, 796, 1040, 759, 781, 865, 845, 944, 984, 897, 822, 1010, 771,
    676, 649, 846, 812, 742, 801, 1040, 860, 874, 848, 890, 744, 749, 838, 1050, 918, 986, 797,
    923, 975, 815, 1020, 906, 901, 1170, 912, 746, 919, 718, 714, 740,
]  # fmt: skip


def local_level(level_variance=1469.1, noise_variance=15099.0):
    """A level that drifts as a random walk, and is measured with noise."""
    return hsmc.models.LinearGaussian(
        1.0, level_variance, 1.0, noise_variance, 1000.0, 500.0**2, scalar=True
    )


@torch.no_grad()
def repeat(label, pf, y, runs):
    """The log-evidence of many independent runs, which are one batch."""
    estimates = pf(y.expand(runs, -1)).log_evidence
    print(f"{label}: mean {estimates.mean():.2f}, spread {estimates.std():.2g} over {runs} runs")
    return estimates


def draw(path, before, after, exact):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.5), layout="constrained")
    ax = figure.subplots(1, 1)
    for start, (label, estimates) in enumerate({"before": before, "after": after}.items()):
        runs = start * len(before) + torch.arange(len(estimates))
        ax.plot(runs, estimates, ".", ms=3, label=f"{label} training: spread {estimates.std():.2g}")
    ax.axhline(exact, color="black", linewidth=0.6, label="Kalman")
    ax.set(xlabel="run", ylabel="log-evidence", title="The Nile, with 16 particles")
    ax.legend(loc="lower right")
    figure.savefig(path, dpi=150)
    print(f"The picture is in {path}.")


def main(training_steps=50, runs=1000, compile=True, picture="quickstart.png"):
    torch.manual_seed(0)
    model, y = local_level(), torch.tensor(NILE, dtype=torch.float32)

    estimate = hsmc.ParticleFilter(model, num_particles=100_000, compile=compile)(y).log_evidence
    exact = model.kalman(y).log_evidence
    print(f"log-evidence: {estimate:.2f} from 100,000 particles, {exact:.2f} from Kalman")

    # A twisted filter looks at the rest of the series. Untrained, it is the bootstrap filter.
    pf = hsmc.ParticleFilter(model, num_particles=16, proposal=hsmc.proposals.Twisted(model))
    before = repeat("16 particles, before training", pf, y, runs)
    # It trains on short simulated series, and the real one stays unseen. On a linear model its own
    # regressions are exact, so all that it has to learn is to trust them.
    simulated = DataLoader(model.simulate(10, (32 * training_steps,))[1], batch_size=32)
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True)
    trainer.fit(hsmc.training.FilterModule(pf, lr=0.01), simulated)
    after = repeat("16 particles, after training ", pf, y, runs)

    if importlib.util.find_spec("matplotlib"):
        draw(picture, before, after, exact)
    return estimate.item(), exact.item(), before.std().item(), after.std().item()


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    main()
