"""Filter a particle in a double well, seen at uneven times, to a chosen accuracy."""

import argparse

import pyro.distributions as dist
import torch

import torch_hsmc as hsmc


class DoubleWell(hsmc.DiffusionModel):
    """dX = 2·(tanh 2X − X)·dt + 0.8·dW rests near ±1, and now and then changes sides."""

    def initial(self, ctx):
        return dist.Normal(0.0, 1.0)

    def drift(self, x, time):
        return 2 * (torch.tanh(2 * x) - x)

    def diffusion(self, x, time):
        return 0.8

    def observation(self, x, ctx):
        return dist.Normal(x, 0.7)


@torch.no_grad()
def main(error=0.003, steps=30):
    torch.manual_seed(0)
    model, times = DoubleWell(), (0.1 + 0.4 * torch.rand(steps)).cumsum(0)
    states, y = model.simulate(times)

    mlpf = hsmc.MultilevelFilter.for_error(model, error, y, times, coupling="sorted")
    result = mlpf(y, times, expectations={"right": lambda x: x > 0})

    print("level  particles   substeps  last increment")
    for i, (size, cost) in enumerate(zip(mlpf.num_particles, result.costs, strict=True)):
        term, spread = result.increments[i, -1], result.increment_variances[i, -1].sqrt()
        print(f"{mlpf.coarsest + i:5} {size:10,} {cost:10,}  {term:+.5f} ± {spread:.5f}")
    print(f"last state: {result.mean[-1]:.4f} ± {result.standard_error[-1]:.4f}")
    print(f"it was {states[-1]:.2f}; P(right well) = {result.expectations['right'][-1]:.3f}")
    print(f"log-evidence: {result.log_evidence:.3f}")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--error", type=float, default=0.003)
    main(parser.parse_args().error)
