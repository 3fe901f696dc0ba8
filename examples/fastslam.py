"""FastSLAM: sample a robot's path, and keep a Kalman filter for each of 50 landmarks."""

import math

import pyro.distributions as dist
import torch
from matplotlib.figure import Figure

from torch_hsmc import conditional

RADIUS, SIGHT, LAP = 8.0, 8.0, 60


def drive(pose, control):
    """The pose (east, north, heading) after a control (distance, turn)."""
    heading = pose[..., 2] + control[..., 1]
    east = pose[..., 0] + control[..., 0] * heading.cos()
    return torch.stack([east, pose[..., 1] + control[..., 0] * heading.sin(), heading], -1)


class Slam(conditional.ConditionallyLinearGaussian):
    """The robot measures where each landmark lies in its own frame, and knows which is which."""

    block_dims = 1

    def __init__(self, landmarks):
        super().__init__()
        self.landmarks = landmarks
        self.register_buffer("start", torch.tensor([RADIUS, 0.0, math.pi / 2]))
        self.register_buffer("slip", torch.tensor([0.05, 0.05, 0.02]))

    def latent_initial(self, ctx):
        return dist.Delta(self.start, event_dim=1)  # The start defines the map's frame.

    def latent_transition(self, pose, ctx):
        return dist.Normal(drive(pose, ctx.inputs), self.slip).to_event(1)

    def linear_initial(self, pose, ctx):
        return torch.zeros(self.landmarks, 2), 6.0**2 * torch.eye(2)

    def linear_transition(self, pose, ctx):
        return None  # Landmarks stay where they are.

    def linear_observation(self, pose, ctx):
        pose = pose[..., None, :]  # One pose serves every landmark.
        cos, sin = pose[..., 2].cos(), pose[..., 2].sin()
        rotation = torch.stack([cos, sin, -sin, cos], -1).unflatten(-1, (2, 2))
        offset = -(rotation @ pose[..., :2, None]).squeeze(-1)
        return conditional.Affine(rotation, 0.4**2 * torch.eye(2), offset)


def distance(estimate, truth):
    return (estimate - truth)[..., :2].square().sum(-1).mean().sqrt().item()


def main(picture="fastslam.png", num_particles=300, steps=2 * LAP, landmarks=50):
    """Root-mean-square distances from the truth: of the path, the map and dead reckoning."""
    torch.manual_seed(0)
    model = Slam(landmarks)
    controls = (2 * math.pi / LAP * torch.tensor([RADIUS, 1.0])).expand(steps, 2)
    truth, y = model.simulate(steps, inputs=controls)
    path, places = truth["latent"], truth["linear"][0]
    near = (places - path[:, None, :2]).norm(dim=-1) < SIGHT
    y[~near] = math.nan

    result = conditional.RaoBlackwellisedFilter(model, num_particles)(y, controls)

    reckoned = [model.start]
    for control in controls[1:]:
        reckoned.append(drive(reckoned[-1], control))
    reckoned, seen = torch.stack(reckoned), near.any(0)
    mapped = result.mean["linear"][-1, seen]
    figures = {
        "path": distance(result.mean["latent"], path),
        "map": distance(mapped, places[seen]),
        "dead reckoning": distance(reckoned, path),
    }
    print(f"{seen.sum()} of {landmarks} landmarks seen")
    print(", ".join(f"error of {name} {error:.2f} m" for name, error in figures.items()))

    figure = Figure(figsize=(7, 7), layout="constrained")
    axes = figure.subplots()
    axes.plot(*reckoned[:, :2].T, ":", color="0.5", label="dead reckoning")
    axes.plot(*path[:, :2].T, "k", label="true path")
    axes.plot(*result.mean["latent"][:, :2].T, "C1", label="filtered path")
    axes.plot(*places.T, "k+", label="true landmarks")
    axes.plot(*mapped.T, "C1o", fillstyle="none", label="mapped landmarks")
    axes.set(aspect="equal", xlabel="east (m)", ylabel="north (m)")
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(picture)
    return figures


if __name__ == "__main__":
    main()
