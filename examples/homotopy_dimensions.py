"""Where the homotopy filter pays: sharp observations of a state with many dimensions."""

import torch

import torch_hsmc as hsmc


@torch.no_grad()
def main(size=32, steps=20, runs=3):
    torch.manual_seed(0)
    eye = torch.eye(size)
    model = hsmc.models.LinearGaussian(eye / 2, eye, eye, 0.3**2 * eye, torch.zeros(size), eye)
    y, errors = model.simulate(steps, (runs,))[1], {}
    for name, each in {
        "homotopy, N = 500": hsmc.HomotopyFilter(model, 500),
        "bootstrap, N = 40,000": hsmc.ParticleFilter(model, 40_000),
    }.items():
        errors[name] = each(y).log_evidence - model.kalman(y).log_evidence
        print(f"{name}: log Ẑ less Kalman's is", ", ".join(f"{e:.2f}" for e in errors[name]))
    return list(errors.values())


if __name__ == "__main__":
    main()
