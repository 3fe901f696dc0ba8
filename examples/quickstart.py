"""Filter the Nile's annual flow, check the answer against Kalman, and train a proposal."""

import functools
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
def describe(label, pf, y, runs):
    estimates = pf(y.expand(runs, -1)).log_evidence
    print(f"{label}: mean {estimates.mean():.2f}, spread {estimates.std():.2f} over {runs} runs")
    return estimates.std().item()


def main(training_steps=100, runs=1000, compile=True):
    torch.manual_seed(0)
    model, y = local_level(), torch.tensor(NILE, dtype=torch.float32)

    estimate = hsmc.ParticleFilter(model, num_particles=100_000, compile=compile)(y).log_evidence
    exact = model.kalman(y).log_evidence
    print(f"log-evidence: {estimate:.2f} from 100,000 particles, {exact:.2f} from Kalman")

    pf = hsmc.ParticleFilter(model, num_particles=16, proposal=hsmc.proposals.Neural(model))
    before = describe("16 particles, before training", pf, y, runs)
    # Short simulated series teach the proposal all it needs, and the real one stays unseen.
    simulated = DataLoader(model.simulate(10, batch_shape=(6400,))[1], batch_size=64)
    trainer = lightning.Trainer(max_steps=training_steps, accelerator="cpu", barebones=True)
    decay = functools.partial(torch.optim.lr_scheduler.CosineAnnealingLR, T_max=training_steps)
    trainer.fit(hsmc.training.FilterModule(pf, lr=0.01, scheduler=decay), simulated)
    after = describe("16 particles, after training ", pf, y, runs)
    return estimate.item(), exact.item(), before, after


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    main()
