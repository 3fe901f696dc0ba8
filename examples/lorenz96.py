"""Track the chaotic Lorenz-96 system in 40 dimensions with an ensemble of 40 members."""

import pyro.distributions as dist
import torch

import torch_hsmc as hsmc

SIZE, FORCING, STEP, SETTLING = 40, 8.0, 0.05, 200


def velocity(x):
    return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + FORCING


def runge_kutta(x):
    first = velocity(x)
    second = velocity(x + STEP / 2 * first)
    third = velocity(x + STEP / 2 * second)
    return x + STEP / 6 * (first + 2 * second + 2 * third + velocity(x + STEP * third))


class Lorenz96(hsmc.StateSpaceModel):
    """The dynamics have no noise, and every component is observed with unit noise."""

    def __init__(self):
        super().__init__()
        x = FORCING + torch.linspace(0, 1, SIZE)
        for _ in range(500):  # Onto the attractor.
            x = runge_kutta(x)
        self.register_buffer("start", x)

    def initial(self, ctx):
        return dist.Normal(self.start, 0.3).to_event(1)

    def transition(self, x, ctx):
        return dist.Delta(runge_kutta(x), event_dim=1)

    def observation(self, x, ctx):
        return dist.Normal(x, 1.0).to_event(1)


def tracking_error(steps=2000):
    """The root-mean-square error of the filtered mean, averaged over time once it has settled."""
    model = Lorenz96()
    truth, y = model.simulate(steps)
    result = hsmc.EnsembleKalmanFilter(model, num_particles=40, inflation=1.06)(y)
    return (result.mean - truth)[SETTLING:].square().mean(-1).sqrt().mean().item()


if __name__ == "__main__":
    print(f"Error of the mean: {tracking_error():.3f}. The observations alone are off by 1.")
