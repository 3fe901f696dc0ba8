"""How far the sampler's error bar can be trusted, on targets whose evidence is known."""

import argparse
import warnings
from functools import partial
from pathlib import Path

import known_evidence as known
import torch

import torch_hsmc as hsmc

TARGETS = {
    "Gaussian, 10": known.gaussian,
    "Gaussian wider than its base, 3": partial(known.gaussian, size=3, width=3.0, scale=1.0),
    "correlated Gaussian, 30": known.correlated,
    "Poisson rates, 5": known.counts,
    "Cauchy prior, 5": known.cauchy_prior,
    "Student-t₃ from a normal base, 10": known.student,
    "Cauchy from a normal base, 2": partial(known.student, size=2, freedom=1.0, scale=3.0),
    "funnel, 10": known.funnel,
    "mild funnel, 5": partial(known.funnel, size=5, spread=1.5, scale=2.0),
    "banana, 8": known.banana,
    "Rosenbrock ridges, 4": known.rosenbrock,
    "Rosenbrock ridges from a narrower base, 4": partial(known.rosenbrock, scale=1.2),
    "thin shell, 3": known.shell,
    "many wells, 32": known.many_wells,
    "two separated modes, 10": known.modes,
    "25 modes, 2": known.lattice,
    "mode 2.5 times narrower than another, 10": partial(
        known.modes, widths=(0.4, 1.0), shares=(0.5, 0.5)
    ),
}
# The modes lie elsewhere in each run, and now and then beyond the reach of the search.
SCATTERED = {
    "three scattered modes, 6": partial(known.scattered, 6, (1.0, 0.5, 0.25), (0.2, 0.3, 0.5)),
    "four scattered, stretched modes, 8": partial(
        known.scattered, 8, (1.0, 0.7, 0.5, 0.4), (0.25,) * 4, stretch=4.0
    ),
    "two scattered modes, 10": partial(known.scattered, 10, (1.0, 0.4), (0.5, 0.5)),
    "two scattered modes, 20": partial(known.scattered, 20, (1.0, 0.65), (0.3, 0.7)),
}
HEADER = """\
| target, dimensions | stages | rounds a stage | mean error | spread | reported | warned | missed | missed silently |
|---|---|---|---|---|---|---|---|---|"""  # noqa: E501


@torch.no_grad()
def trial(path, log_z, num_particles):
    """One run with the defaults: its error, standard error, stages, rounds and any warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hsmc.InferenceWarning)
        result = hsmc.HomotopySampler(path, num_particles)()
    warned = any(issubclass(each.category, hsmc.InferenceWarning) for each in caught)
    error, rounds = result.log_evidence - log_z, result.rounds.float()
    return torch.tensor([error, result.standard_error, len(rounds), rounds.mean(), warned])


def study(name, target, runs, num_particles):
    """Print a row. Give the shares of runs that warned, and that missed with no warning."""
    torch.manual_seed(0)
    trials = torch.stack([trial(*target(), num_particles) for _ in range(runs)])
    error, reported, stages, rounds, warned = trials.T
    missed = (error.abs() > 2.5 * reported).float()
    silent = missed * (1 - warned)
    print(
        f"| {name} | {stages.mean():.0f} | {rounds.mean():.1f} | {error.mean():.2f} "
        f"| {error.std():.2f} | {reported.median():.2f} "
        f"| {warned.sum():.0f} | {missed.sum():.0f} | {silent.sum():.0f} |",
        flush=True,
    )
    return warned.mean().item(), silent.mean().item()


def main(pine=None, pima=None, runs=30, num_particles=1000, only=""):
    targets = {**TARGETS, **SCATTERED}
    if pine is not None:
        targets["radiata pine, 3"] = partial(known.pine, pine)
    if pima is not None:
        targets["Pima, 5"] = partial(known.pima, pima)
    print(HEADER)
    chosen = {name: target for name, target in targets.items() if only in name}
    return {name: study(name, target, runs, num_particles) for name, target in chosen.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pine", type=Path, help="CSV: strength and density")
    parser.add_argument("--pima", type=Path, help="CSV: diabetes and standardised covariates")
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--num-particles", type=int, default=1000)
    parser.add_argument("--only", default="", help="run the targets whose name has this in it")
    main(**vars(parser.parse_args()))
