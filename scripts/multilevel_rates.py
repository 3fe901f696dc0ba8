"""Fit and draw the variance rates and the cost-against-error slopes of the four diffusions.

Cost is counted in substeps, so nothing here depends on the clock.
"""

import argparse
import math

import multilevel_exact as exact
import numpy as np
import torch

import torch_hsmc as hsmc
from torch_hsmc import multilevel

# The model, the time between observations, and φ.
CASES = {
    "OU": (multilevel.OrnsteinUhlenbeck, 0.5, torch.clone),
    "GBM": (multilevel.GeometricBrownianMotion, 0.001, torch.clone),
    "Langevin": (multilevel.Langevin, 1.0, torch.exp),
    "NLM": (multilevel.NonlinearDiffusion, 0.5, torch.clone),
}
STYLES = {
    "single level": "ks:",
    "maximal": "C0o-",
    "sorted": "C1^-",
    "sorted, Milstein": "C2v-",
}


def slope(x, y):
    return np.polyfit(np.log2(x), np.log2(y), 1)[0]


def plot_rates(variances, ax, *, label, first=1, style="o-"):
    """Draw each level's variance, from level 1 on, with its rate fitted from level ``first``."""
    levels = np.arange(len(variances))
    rate = -slope(2.0 ** levels[first:], variances[first:])
    ax.semilogy(levels[1:], variances[1:], style, label=f"{label}: rate {rate:.2f}")
    ax.set(xlabel="level", ylabel="N × variance of the increment")
    ax.legend()
    return ax


def plot_costs(errors, costs, ax, *, label, style="o-"):
    """Draw cost against error, with the fitted slope."""
    ax.loglog(errors, costs, style, label=f"{label}: slope {slope(errors, costs):.2f}")
    ax.set(xlabel="root-mean-square error", ylabel="substeps an interval")
    ax.xaxis.set_minor_formatter("")
    ax.legend()
    return ax


def problem(name, steps):
    """A model, its data, φ, and the exact filtered mean of φ."""
    kind, delta, phi = CASES[name]
    model, times = kind(), delta * torch.arange(1, steps + 1, dtype=torch.float64)
    y = model.simulate(times)[1]
    kalman = {"OU": exact.ou, "GBM": exact.gbm}.get(name)
    truth = kalman(model, y, times).mean if kalman else exact.on_grid(model, y, times, phi)
    return model, y, times, {"phi": phi}, truth


def level_variances(model, y, times, phi, finest, runs, size=500, **options):
    """N × each increment's variance over repeated runs, and what single runs reported of it."""
    mlpf = hsmc.MultilevelFilter(model, [size] * (finest + 1), **options)
    increments, reported = mlpf(y.expand(runs, -1), times, expectations=phi).telescopes["phi"]
    return size * increments.var(1).mean(-1).numpy(), size * reported.mean((1, 2)).numpy()


def measured_error(estimates, truth):
    return (estimates.expectations["phi"] - truth).square().mean().sqrt().item()


def costs_and_errors(model, y, times, phi, truth, targets, runs):
    """For each method, its measured error and its cost at each target."""
    found = {"single level": [], "maximal": [], "sorted": []}
    data = y.expand(runs, -1)
    for target in targets:
        for coupling in ("maximal", "sorted"):
            mlpf = hsmc.MultilevelFilter.for_error(
                model, target, y, times, expectations=phi, coupling=coupling, coarsest=0
            )
            result = mlpf(data, times, expectations=phi)
            found[coupling].append((measured_error(result, truth), sum(result.costs)))
        # The same finest level, and as many particles as give the same variance.
        level = len(mlpf.num_particles) - 1
        variance = level_variances(model, y, times, phi, 0, 8 * runs, coarsest=level)[0][0]
        size = math.ceil(2 * variance / target**2)
        result = hsmc.ParticleFilter(model.at_level(level, times), size)(data, expectations=phi)
        found["single level"].append((measured_error(result, truth), size * 2**level))
    return {method: np.array(points).T for method, points in found.items()}


def standard_errors(steps, runs):
    """Where a run's own variance is weakest: slow dynamics, vague data, constant resampling."""
    model = multilevel.OrnsteinUhlenbeck(theta=0.2, tau=1.5)
    times = 0.1 * torch.arange(1, 4 * steps + 1)
    y, phi = model.simulate(times)[1], {"phi": torch.clone}
    for coupling in ("maximal", "sorted"):
        for threshold in (0.5, 1.0):
            options = {"coupling": coupling, "ess_threshold": threshold}
            true, reported = level_variances(model, y, times, phi, 2, runs, **options)
            print(f"slow OU, {options}: reported / true variance", (reported / true).round(2))


@torch.no_grad()
def main(output="multilevel_rates.png", finest=8, targets=5, steps=10, runs=8):
    from matplotlib.figure import Figure

    torch.manual_seed(0)
    figure = Figure(figsize=(16, 7.5), layout="constrained")
    first = max(1, finest - 5)
    for name, (top, bottom) in zip(CASES, figure.subplots(2, len(CASES)).T, strict=True):
        model, y, times, phi, truth = problem(name, steps)
        methods = {"maximal": {}, "sorted": {"coupling": "sorted"}}
        if name in ("GBM", "NLM"):
            methods["sorted, Milstein"] = {"coupling": "sorted", "scheme": "milstein"}
        for label, options in methods.items():
            # In float32, rounding would hide GBM's finest increments.
            given = (model, y.double(), times, phi, finest, 8 * runs)
            true, reported = level_variances(*given, **options)
            plot_rates(true, top, label=label, first=first, style=STYLES[label])
            ratios = (reported / true)[:5]
            print(
                f"{name}, {top.lines[-1].get_label()} over levels {first} to {finest}; reported / "
                f"true variance {ratios.min():.2f} to {ratios.max():.2f} up to level 4"
            )
        top.set_title(name)
        wanted = true[0] ** 0.5 / 2.0 ** np.arange(4, 4 + targets)
        found = costs_and_errors(model, y, times, phi, truth, wanted.tolist(), runs)
        for label, (errors, costs) in found.items():
            plot_costs(errors, costs, bottom, label=label, style=STYLES[label])
            print(
                f"{name}, {bottom.lines[-1].get_label()}; {costs[-1]:.3g} substeps at ε = "
                f"{wanted[-1]:.2g}; error / ε",
                (errors / wanted).round(2),
                flush=True,
            )
    standard_errors(steps, 8 * runs)
    figure.savefig(output, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", default="multilevel_rates.png")
    main(parser.parse_args().output)
