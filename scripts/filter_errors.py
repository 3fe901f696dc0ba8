"""How well errors=True is calibrated: python scripts/filter_errors.py [--runs 300]

Each row filters one simulated series of 1,000 steps many times. It sets the errors that single runs
report beside the spread over runs, and their means beside those of a grid filter.
"""

import argparse
import warnings

import pyro.distributions as dist
import torch

import torch_hsmc as hsmc

STEPS = 1000


class Autoregression(hsmc.StateSpaceModel):
    """A stationary state of variance 1, seen through Gaussian noise or, with none, as counts."""

    def __init__(self, persistence, noise=None):
        super().__init__()
        self.persistence, self.noise = persistence, noise

    def initial(self, ctx):
        return dist.Normal(0.0, 1.0)

    def transition(self, x, ctx):
        return dist.Normal(self.persistence * x, (1 - self.persistence**2) ** 0.5)

    def observation(self, x, ctx):
        return dist.Poisson((0.7 * x).exp()) if self.noise is None else dist.Normal(x, self.noise)


def exact_means(model, y):
    grid, ctx = torch.linspace(-6, 6, 601, dtype=torch.float64), hsmc.Context(torch.tensor(0))
    kernel = model.transition(grid, ctx).log_prob(grid[:, None]).exp()
    mass, means = model.initial(ctx).log_prob(grid).exp(), []
    for likelihood in model.observation(grid, ctx).log_prob(y[:, None].double()).exp():
        mass = mass * likelihood / (mass @ likelihood)
        means.append(mass @ grid)
        mass = kernel @ mass
    return torch.stack(means)


def rows():
    """A name, a model, N, and the filter's options."""
    for name, noise in [("Gaussian", 0.8), ("counts", None)]:
        for persistence, size in [(0.3, 300), (0.9, 100), (0.9, 1000), (0.995, 300)]:
            yield f"{name}, {persistence}", Autoregression(persistence, noise), size, {}
    always = {"resampler": "multinomial", "ess_threshold": 1}
    yield "counts, 0.9, multinomial at every step", Autoregression(0.9), 300, always
    yield "counts, 0.995, multinomial at every step", Autoregression(0.995), 300, always
    model = Autoregression(0.9, 0.3)
    adapted = {"proposal": hsmc.proposals.Optimal(model), "lookahead": "predictive"}
    yield "Gaussian, 0.9, fully adapted", model, 100, {**adapted, "ess_threshold": 1}


def calibration(pf, y, runs):
    """The spread of log Ẑ, each run's error over that, and the share of means within 2 errors."""
    spread = pf(y.expand(runs, -1), moments=False).log_evidence.std()
    result = pf(y.expand(runs // 12, -1), errors=True)
    covered = (result.mean - exact_means(pf.model, y)).abs() < 2 * result.mean_error
    return spread, result.standard_error / spread, covered.float().mean()


def multilevel_rows():
    """A name, the filter, and its data."""
    times = torch.arange(1, 201) / 2
    for model in (hsmc.multilevel.OrnsteinUhlenbeck(), hsmc.multilevel.NonlinearDiffusion()):
        y = model.simulate(times)[1]
        for coupling in ("maximal", "sorted"):
            mlpf = hsmc.MultilevelFilter(model, [1000, 200, 100], coupling=coupling, compile=True)
            yield f"{type(model).__name__}, {coupling}", mlpf, y, times


@torch.no_grad()
def main(runs):
    print(
        "| model, persistence | N | spread of log Ẑ | reported / spread | range | means covered |"
    )
    for name, model, size, options in rows():
        torch.manual_seed(0)
        pf = hsmc.ParticleFilter(model, size, compile=True, **options)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", hsmc.InferenceWarning)
            spread, ratios, covered = calibration(pf, model.simulate(STEPS)[1], runs)
        print(
            f"| {name} | {size} | {spread:.2f} | {ratios.mean():.2f} | {ratios.min():.2f} to "
            f"{ratios.max():.2f} | {covered:.1%} |{' warned' if caught else ''}"
        )
    print("\n| multilevel, 200 steps | spread of log Ẑ | reported / spread |")
    for name, mlpf, y, times in multilevel_rows():
        spread = mlpf(y.expand(runs, -1), times).log_evidence.std()
        errors = mlpf(y.expand(runs // 12, -1), times, errors=True).log_evidence_error
        print(f"| {name} | {spread:.2f} | {errors.mean() / spread:.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300, help="of which a twelfth give errors")
    main(parser.parse_args().runs)
