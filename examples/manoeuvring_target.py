"""Track a target that switches between flying straight and two turns, with four filters."""

import torch
from matplotlib.figure import Figure

import torch_hsmc as hsmc
from torch_hsmc import conditional

FILTERS = {
    "plain": hsmc.ParticleFilter,
    "Rao–Blackwellised": conditional.RaoBlackwellisedFilter,
    "look-ahead": conditional.LookaheadFilter,
    "Fearnhead–Clifford": conditional.FearnheadCliffordFilter,
}


def target():
    """The linear state is (east, its velocity, north, its velocity), all measured with noise."""
    glide = torch.tensor([[1.0, 1.0], [0.0, 1.0]])
    turn = torch.tensor([1.225, 0.35, -1.225, -0.35])
    return conditional.SwitchingLinearGaussian(
        regime_matrix=0.05 + 0.85 * torch.eye(3),
        transition_matrix=torch.block_diag(glide, glide),
        transition_covariance=0.1**2 * torch.eye(4),
        transition_offset=torch.stack([torch.zeros(4), turn, -turn]),
        observation_matrix=torch.eye(4),
        observation_covariance=3 * torch.tensor([20.0, 1.0, 20.0, 1.0]).square().diag(),
        initial_mean=torch.tensor([0.0, 5.0, 0.0, 5.0]),
        initial_covariance=torch.tensor([20.0, 1.0, 20.0, 1.0]).square().diag(),
    )


def main(picture="manoeuvring_target.png", num_particles=500, steps=100, tracks=40):
    """For each filter and track: the mean squared error of position, and that of sampling."""
    torch.manual_seed(0)
    model = target()
    truth, y = model.simulate(steps, (tracks,))
    position = truth["linear"][..., ::2]
    # Even the exact filter misses the truth. Ten times the particles stand in for it.
    best = conditional.RaoBlackwellisedFilter(model, 10 * num_particles)(y).mean["linear"][..., ::2]
    regime = {"regime": lambda x: torch.nn.functional.one_hot(x["latent"], 3)}
    figures = {}
    for name, kind in FILTERS.items():
        result = kind(model, num_particles)(y, expectations=regime)
        estimate = result.mean["linear"][..., ::2]
        error, gap = ((estimate - other).square().mean((1, 2)) for other in (position, best))
        figures[name] = {"error": error, "gap": gap}
        print(
            f"{name:20} {error.mean().sqrt():.2f} from the truth, "
            f"{gap.mean().sqrt():.2f} from the reference"
        )

    figure = Figure(figsize=(11, 4), layout="constrained")
    plane, regimes = figure.subplots(1, 2)
    plane.plot(*y[0, :, ::2].T, ".", color="0.7", label="readings")
    plane.plot(*position[0].T, "k", label="truth")
    plane.plot(*result.mean["linear"][0, :, ::2].T, "C1", label=name)
    plane.set(xlabel="east", ylabel="north", title="The first track")
    plane.legend()
    regimes.imshow(
        result.expectations["regime"][0].T.numpy(force=True), cmap="Oranges", aspect="auto", vmin=0
    )
    regimes.plot(truth["latent"][0], "k.")
    regimes.set_yticks(range(3), ["straight", "right", "left"])
    regimes.set(xlabel="step", title="Probability of each regime, and the true one")
    figure.savefig(picture)
    return figures


if __name__ == "__main__":
    main()
