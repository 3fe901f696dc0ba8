"""Three textbook comparisons: linear Gaussian, nonlinear growth, and stochastic volatility."""

import matplotlib.pyplot as plt
import torch

import torch_hsmc as hsmc
from torch_hsmc.models import LinearGaussian, NonlinearGrowth, StochasticVolatility
from torch_hsmc.proposals import Laplace, Linearised, Optimal


def autoregression(a, state_scale, c, noise_scale):
    stationary = state_scale**2 / (1 - a**2)
    return LinearGaussian(a, state_scale**2, c, noise_scale**2, 0.0, stationary, scalar=True)


def cases():
    """Each case is a model, a number of particles, and the options of the filters to compare."""
    plain, faint = autoregression(0.69, 1.12, 0.89, 0.78), autoregression(0.9, 0.2, 0.1, 0.2)
    growth = NonlinearGrowth(10.0)
    wild, calm = StochasticVolatility(0.9, 1.0, 1.0, 0.1), StochasticVolatility(0.98, 0.14, 0.66)
    student = {"proposal": Laplace(calm, df=5), "ess_threshold": 0.4}
    return {
        "linear Gaussian": (plain, 500, {"bootstrap": {}, "optimal": {"proposal": Optimal(plain)}}),
        "faint signal": (faint, 500, {"bootstrap": {}, "optimal": {"proposal": Optimal(faint)}}),
        "growth": (growth, 200, {"bootstrap": {}, "linearised": {"proposal": Linearised(growth)}}),
        "volatility": (
            wild,
            500,
            {"below 0.3 N": {"ess_threshold": 0.3}, "never": {"ess_threshold": 0}},
        ),
        "calm volatility": (
            calm,
            1000,
            {"Student-t": student, "bootstrap": {"ess_threshold": 0.4}},
        ),
    }


@torch.no_grad()
def main(picture="proposals_compared.png", series=16, steps=100):
    torch.manual_seed(0)
    figure, rows = plt.subplots(5, 2, figsize=(15, 12), layout="constrained")
    errors = {}
    for (case, (model, size, filters)), (left, right) in zip(cases().items(), rows, strict=True):
        states, y = model.simulate(steps, (series,))
        errors[case] = {"no data": states.std().item()}
        if isinstance(model, LinearGaussian):
            errors[case]["Kalman"] = (model.kalman(y).mean - states).square().mean().sqrt().item()
        for name, options in filters.items():
            result = hsmc.ParticleFilter(model, size, **options)(y)
            errors[case][name] = (result.mean - states).square().mean().sqrt().item()
            hsmc.plot.ess(result, right, series=0).lines[-1].set_label(name)
            if not left.lines:
                hsmc.plot.bands(result, states[0], left, series=0).lines[-1].set_label("true state")
                left.set_title(f"{case}: {name}")
        for axes in (left, right):
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
        print(f"{case}:", ", ".join(f"{name} {error:.3f}" for name, error in errors[case].items()))
    figure.savefig(picture, dpi=80)
    plt.close(figure)
    return errors


if __name__ == "__main__":
    main()
