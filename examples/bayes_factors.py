"""The evidence of two regressions on the radiata pine data, and of two on the Pima data."""

import argparse
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import torch_hsmc as hsmc

PIMA_COVARIATES = ["pregnancies", "glucose", "bmi", "pedigree"]


def read(path):
    table = np.genfromtxt(path, delimiter=",", names=True)
    return {name: torch.tensor(table[name], dtype=torch.float32) for name in table.dtype.names}


def pine(covariate, strength):
    """An ordinary Pyro model: strength is linear in one covariate (Williams, 1959)."""
    precision = pyro.sample("precision", dist.Gamma(3.0, 180_000.0))
    intercept = pyro.sample("intercept", dist.Normal(3000.0, (0.06 * precision).rsqrt()))
    slope = pyro.sample("slope", dist.Normal(185.0, (6 * precision).rsqrt()))
    with pyro.plate("specimens", len(strength)):
        mean = intercept + slope * (covariate - covariate.mean())
        pyro.sample("strength", dist.Normal(mean, precision.rsqrt()), obs=strength)


def logistic(covariates, outcomes, batch=()):
    """The path of a logistic regression with the prior N(0, 10²I), written by hand."""

    def log_likelihood(weights):
        return dist.Bernoulli(logits=weights @ covariates.T).log_prob(outcomes).sum(-1)

    prior = dist.Normal(covariates.new_zeros((*batch, covariates.shape[1])), 10.0).to_event(1)
    return hsmc.TemperedPath(prior, log_likelihood=log_likelihood)


def pima(table, names):
    """Diabetes against the named covariates and an intercept (Smith et al., 1988)."""
    columns = [torch.ones_like(table["diabetes"]), *(table[name] for name in names)]
    return torch.stack(columns, 1), table["diabetes"]


def main(pine_path, pima_path, num_particles=4000):
    torch.manual_seed(0)
    trees, patients = read(pine_path), read(pima_path)
    paths = {
        "pine, density": hsmc.TemperedPath.from_pyro(pine, trees["density"], trees["strength"]),
        "pine, adjusted": hsmc.TemperedPath.from_pyro(
            pine, trees["adjusted_density"], trees["strength"]
        ),
        "Pima": logistic(*pima(patients, PIMA_COVARIATES)),
        "Pima, with age": logistic(*pima(patients, [*PIMA_COVARIATES, "age"])),
    }
    found = []
    for name, path in paths.items():
        result = hsmc.HomotopySampler(path, num_particles)()
        found.append(result.log_evidence.item())
        stages = result.h.shape[-1] - 1
        print(f"{name:15} {found[-1]:.2f} ± {result.standard_error:.2f} in {stages} stages")
    print(f"log Bayes factors: adjusted {found[1] - found[0]:.2f}, age {found[3] - found[2]:.2f}")
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pine", type=Path, help="CSV: strength, density, adjusted_density")
    parser.add_argument("pima", type=Path, help="CSV: diabetes and standardised covariates")
    given = parser.parse_args()
    main(given.pine, given.pima)
