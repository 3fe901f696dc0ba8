"""Learn h(s) for a Gaussian, for the Pima regression and inside the homotopy filter."""

import argparse
import logging
import warnings
from pathlib import Path

import bayes_factors
import lightning
import torch
from gaussian_error import Gaussians
from torch.utils.data import DataLoader

import torch_hsmc as hsmc
from torch_hsmc.schedules import Learned, Linear, predicted_variance


def fit(module, steps, data=None):
    lightning.Trainer(max_steps=steps, accelerator="cpu", barebones=True).fit(module, data)


def gaussian(steps=500):
    """N·Var of independent draws on the learned schedule. The least possible is 8.48."""
    problem, schedule = Gaussians(10.0, 0.1, 4), Learned(16)
    fit(
        hsmc.training.ScheduleModule(hsmc.HomotopySampler(problem.path(), 256, schedule=schedule)),
        steps,
    )
    return [predicted_variance(problem.log_mass, each).item() for each in (Linear(16), schedule)]


def pima(path, steps=100, runs=20):
    """The root-mean-square error of log Ẑ, with 24 stages of 256 particles."""
    data, schedule = (
        bayes_factors.pima(bayes_factors.read(path), bayes_factors.PIMA_COVARIATES),
        Learned(24),
    )
    sampler = hsmc.HomotopySampler(
        bayes_factors.logistic(*data), 256, schedule=schedule, move="independent"
    )
    fit(hsmc.training.ScheduleModule(sampler, lr=0.1), steps)
    many = bayes_factors.logistic(*data, batch=(runs,))
    with torch.no_grad():
        # The linear schedule is known to be poor, and need not warn of it.
        results = [
            hsmc.HomotopySampler(many, 256, schedule=each, move="independent", validate=False)()
            for each in (Linear(24), schedule)
        ]
    return [(result.log_evidence + 257.23).square().mean().sqrt().item() for result in results]


def in_a_filter(steps=60):
    """The same error over 5 steps of sharp observations in 4 dimensions, with 12 stages each."""
    eye = torch.eye(4)
    model = hsmc.models.LinearGaussian(eye / 2, eye, eye, 0.05**2 * eye, torch.zeros(4), eye)
    filters = [hsmc.HomotopyFilter(model, 128, schedule=each) for each in (Linear(12), Learned(12))]
    fit(
        hsmc.training.FilterModule(filters[1], lr=0.1),
        steps,
        DataLoader(model.simulate(2, (240,))[1], 4),
    )
    y = model.simulate(5, (40,))[1]
    with torch.no_grad():
        gaps = [each(y).log_evidence - model.kalman(y).log_evidence for each in filters]
    return [gap.square().mean().sqrt().item() for gap in gaps]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pima", type=Path, help="CSV: diabetes and standardised covariates")
    given = parser.parse_args()
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    torch.manual_seed(0)
    print("Gaussian, N·Var: linear {:.0f}, learned {:.2f}".format(*gaussian()))
    print("Pima, error: linear {:.2f}, learned {:.2f}".format(*pima(given.pima)))
    print("Homotopy filter, error: linear {:.2f}, learned {:.2f}".format(*in_a_filter()))
