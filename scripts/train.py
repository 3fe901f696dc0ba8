"""Train from the command line: python scripts/train.py fit --config scripts/train.yaml"""

import lightning
import numpy as np
import torch
from lightning.pytorch.cli import LightningCLI
from torch.utils.data import DataLoader

import torch_hsmc as hsmc


class GuidedFilter(hsmc.training.FilterModule):
    """A particle filter with a neural proposal, from plain values that a config can hold."""

    def __init__(
        self,
        state_space: hsmc.StateSpaceModel,
        num_particles: int = 16,
        gradient: str = "pathwise",
        objective: str = "filtering",
        learn: str = "all",
        lr: float = 3e-3,
    ):
        proposal = hsmc.proposals.Neural(state_space)
        pf = hsmc.ParticleFilter(state_space, num_particles, proposal=proposal, gradient=gradient)
        super().__init__(pf, lr, learn=learn, objective=objective)


class SeriesData(lightning.LightningDataModule):
    """Series (count, T, *event) from a .npy file, or else simulated from a volatility model."""

    def __init__(self, path: str | None = None, batch_size: int = 32):
        super().__init__()
        if path is None:
            series = hsmc.models.StochasticVolatility(0.9, 0.5).simulate(20, (640,))[1]
        else:
            series = torch.as_tensor(np.load(path), dtype=torch.float32)
        held_out = max(1, len(series) // 10)
        self.training, self.validation = series[held_out:], series[:held_out]
        self.batch_size = batch_size

    def train_dataloader(self):
        return DataLoader(self.training, self.batch_size, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.validation, self.batch_size)

    test_dataloader = predict_dataloader = val_dataloader


def main(args=None):
    return LightningCLI(GuidedFilter, SeriesData, args=args)


if __name__ == "__main__":
    main()
