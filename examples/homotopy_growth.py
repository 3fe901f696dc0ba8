"""The homotopy filter with 5 and 10 particles on the growth model, beside the bootstrap filter."""

import math

import torch

import torch_hsmc as hsmc

STAGES, MOVES = 10, 3
# Each stage scores every particle once for its ancestor and once for each move.
EVALUATIONS = 1 + STAGES * (1 + MOVES)
# Below this log Z_t, no particle was anywhere near explaining the observation.
LOST = -6


def quadrature_ratios(hf, result, steps):
    """Ẑ_t over the quadrature value of the same integral: 1 over the density's own mass."""
    grid = torch.linspace(-35, 35, 701)
    masses = [torch.trapezoid(hf.log_posterior(result, grid, t).exp(), grid, dim=0) for t in steps]
    return 1 / torch.stack(masses)


@torch.no_grad()
def main(series=400, steps=30):
    torch.manual_seed(0)
    model = hsmc.models.NonlinearGrowth(state_variance=1.0)
    states, y = model.simulate(steps + 1, (series,))
    y[:, 0] = math.nan

    def error(result):
        return (result.mean - states)[:, 1:].square().mean(-1).sqrt().mean().item()

    figures = {}
    for size in (5, 10):
        move = hsmc.moves.RandomWalk(MOVES, step_size=1.0)
        hf = hsmc.HomotopyFilter(model, size, schedule=hsmc.schedules.Power(STAGES, 2), move=move)
        result = hf(y, history=True)
        ratios = quadrature_ratios(hf, result, range(1, steps + 1))
        quartiles = ratios.quantile(torch.tensor([0.25, 0.5, 0.75])).tolist()
        lost = result.log_factors[:, 1:].T - ratios.log() < LOST
        same, costly = (error(hsmc.ParticleFilter(model, n)(y)) for n in (size, size * EVALUATIONS))
        figures[size] = {
            "ratios": ratios,
            "homotopy": error(result),
            "same": same,
            "costly": costly,
        }
        print(f"N = {size}: Ẑ_t / quadrature: mean {ratios.mean():.2f}, sd {ratios.std():.2f}")
        print("  and quartiles {:.2f}, {:.2f}, {:.2f}".format(*quartiles))
        print(f"  sd {ratios[~lost].std():.2f} without the {lost.float().mean():.0%} of lost steps")
        print(f"  error of the mean: homotopy {error(result):.2f}, bootstrap {same:.2f} at equal N")
        print(f"  and {costly:.2f} at equal cost (N = {size * EVALUATIONS})")
    return figures


if __name__ == "__main__":
    main()
