"""Fit a stochastic volatility model to daily returns, by gradient ascent on the log-evidence."""

import argparse
from pathlib import Path

import numpy as np
import torch

import torch_hsmc as hsmc


def main(path, steps=40, num_particles=500, compile=False):
    torch.manual_seed(0)
    returns = np.loadtxt(path, skiprows=1)
    returns = returns - returns.mean()
    model = hsmc.models.StochasticVolatility(phi=0.9, sigma=0.4, beta=1.0)
    # The pathwise gradient is biased, and would stop short of the maximum.
    pf = hsmc.ParticleFilter(model, num_particles, gradient="stop-gradient", compile=compile)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.15, betas=(0.6, 0.9))
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for step in range(steps):
        optimiser.zero_grad()
        log_evidence = pf(np.stack([returns] * 2)).log_evidence.mean()
        (-log_evidence).backward()
        optimiser.step()
        decay.step()
        if step % 10 == 9:
            print(f"{log_evidence:.2f} at φ {model.phi:.4f} σ {model.sigma:.4f} β {model.beta:.3f}")
    return model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="CSV: a header, then one return a line")
    main(parser.parse_args().path)
