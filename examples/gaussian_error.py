"""How the error of the homotopy estimate trades stages M against draws N, on two Gaussians."""

import math

import matplotlib.pyplot as plt
import pyro.distributions as dist
import torch

import torch_hsmc as hsmc


class Gaussians:
    """From p = N(0, base² I) to q = exp(−|x|² / (2·target²)), where everything is known."""

    def __init__(self, base=0.2, target=0.1, size=1):
        self.base, self.target, self.size = base, target, size

    def path(self, *batch):
        start = dist.Normal(torch.zeros(*batch, self.size), self.base).to_event(1)
        return hsmc.TemperedPath(
            start, log_target=lambda x: -(x / self.target).square().sum(-1) / 2
        )

    def precision(self, h):
        return (1 - h) / self.base**2 + h / self.target**2

    def log_mass(self, h):
        log_normaliser = math.log(math.sqrt(2 * math.pi) * self.base)
        return self.size * ((2 * math.pi / self.precision(h)).log() / 2 - (1 - h) * log_normaliser)

    def draw(self, h, count):
        return torch.randn(count, *h.shape, self.size) * self.precision(h).rsqrt().unsqueeze(-1)


def main(
    picture="gaussian_error.png", runs=1000, stages=(1, 2, 5, 10, 20), sizes=(10, 30, 100, 300)
):
    torch.manual_seed(0)
    problem, ratios = Gaussians(), []
    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    for count in stages:
        schedule = hsmc.schedules.Linear(count)
        formula = hsmc.schedules.predicted_variance(problem.log_mass, schedule).item()
        errors = []
        for size in sizes:
            sampler = hsmc.HomotopySampler(
                problem.path(runs), size, schedule=schedule, draw=problem.draw
            )
            errors.append(sampler().log_evidence.std().item())
        measured = sizes[-1] * errors[-1] ** 2
        ratios.append(measured / formula)
        print(f"M = {count:2}: N·Var is {measured:.4f}, and the formula gives {formula:.4f}")
        (line,) = axes.loglog(sizes, [math.sqrt(formula / n) for n in sizes], label=f"M = {count}")
        axes.loglog(sizes, errors, "o", color=line.get_color())
    axes.set(xlabel="draws a stage, N", ylabel="standard deviation of log Ẑ")
    axes.legend(title="line: formula\ndots: measured", loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(picture, dpi=120)
    plt.close(figure)
    return ratios


if __name__ == "__main__":
    main()
