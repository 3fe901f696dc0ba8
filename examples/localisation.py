"""Global localisation in a corridor that looks the same from both ends, but for one room."""

import math

import pyro.distributions as dist
import torch
from matplotlib.figure import Figure

import torch_hsmc as hsmc

LENGTH, WIDTH, CELL = 24.0, 6.0, 0.125
HEADINGS, BEAMS, REACH = 64, 8, 3.0
SLIP = torch.tensor([0.05, 0.05, 0.03])


def floor_plan():
    """The occupancy grid, indexed (east, north). True is wall."""
    walls = torch.ones(round(LENGTH / CELL), round(WIDTH / CELL), dtype=torch.bool)
    corridor, alcoves, room = [(1, 23, 2, 4)], [(4, 5, 4, 5), (19, 20, 1, 2)], [(13, 15, 4, 5.5)]
    for box in corridor + alcoves + room:
        west, east, south, north = (round(edge / CELL) for edge in box)
        walls[west:east, south:north] = False
    return walls


def cell_of(points, grid):
    index = (points / CELL).floor().long()
    return index[..., 0].clamp(0, grid.shape[0] - 1), index[..., 1].clamp(0, grid.shape[1] - 1)


def cast_rays(walls):
    """The distance to a wall from every cell along every heading, up to the sensor's reach."""
    centres = (torch.ones_like(walls).nonzero().reshape(*walls.shape, 1, 2) + 0.5) * CELL
    angles = torch.arange(HEADINGS) * (2 * math.pi / HEADINGS)
    directions = torch.stack([angles.cos(), angles.sin()], -1)
    ranges = torch.full((*walls.shape, HEADINGS), REACH)
    for reach in torch.arange(0, REACH, CELL).flip(0):
        ranges[walls[cell_of(centres + reach * directions, walls)]] = reach
    return ranges


class Robot(hsmc.StateSpaceModel):
    """The state is (east, north, heading), and the inputs are odometry (ahead, left, turn)."""

    def __init__(self, walls):
        super().__init__()
        self.register_buffer("ranges", cast_rays(walls))
        self.register_buffer("beams", torch.arange(0, HEADINGS, HEADINGS // BEAMS))

    def initial(self, ctx):
        # A particle inside a wall expects ranges of 0, so the first reading removes it.
        return dist.Uniform(0.0, torch.tensor([LENGTH, WIDTH, 2 * math.pi])).to_event(1)

    def transition(self, x, ctx):
        ahead, left, turn = ctx.inputs.unbind(-1)
        cos, sin = x[..., 2].cos(), x[..., 2].sin()
        move = [ahead * cos - left * sin, ahead * sin + left * cos, turn.expand_as(cos)]
        return dist.Normal(x + torch.stack(move, -1), SLIP).to_event(1)

    def observation(self, x, ctx):
        facing = (x[..., 2:] * (HEADINGS / (2 * math.pi))).round().long()
        cell = cell_of(x[..., None, :2], self.ranges)
        expected = self.ranges[(*cell, (facing + self.beams) % HEADINGS)]
        return dist.StudentT(4.0, expected, 0.5).to_event(1)


def main(picture="localisation.png", num_particles=100_000, steps=50):
    """At each step: the probability within 1 m of the truth and of its twin, and the error."""
    torch.manual_seed(0)
    walls = floor_plan()
    model = Robot(walls)
    east = torch.linspace(2.0, 15.0, steps)
    path = torch.stack([east, 3 + 0.3 * east.sin(), torch.zeros(steps)], -1)
    odometry = path.diff(dim=0, prepend=path[:1]) + SLIP * torch.randn(steps, 3)
    y = model.observation(path, None).sample()

    result = hsmc.ParticleFilter(model, num_particles)(y, odometry, history=True)

    places, weights = result.history.particles[..., :2], result.history.log_weights.exp()
    twin = torch.tensor([LENGTH, WIDTH]) - path[:, :2]
    figures = {
        name: (weights * ((places - centre).norm(dim=-1) < 1)).sum(0)
        for name, centre in (("truth", path[:, :2]), ("twin", twin))
    }
    figures["error"] = (result.mean - path)[:, :2].norm(dim=-1)

    figure = Figure(figsize=(9, 7.5), layout="constrained")
    for axes, t in zip(figure.subplots(3), (0, steps // 4, steps - 1), strict=True):
        title = (
            f"Step {t}: probability {figures['truth'][t]:.2f} at the truth, "
            f"{figures['twin'][t]:.2f} at its twin; the mean is {figures['error'][t]:.2f} m off"
        )
        print(title)
        shown = places[torch.multinomial(weights[:, t], 2000, replacement=True), t]
        axes.imshow(
            walls.T.numpy(), cmap="Greys", vmax=3, origin="lower", extent=(0, LENGTH, 0, WIDTH)
        )
        axes.plot(*shown.T, "C1.", markersize=2)
        axes.plot(*path[: t + 1, :2].T, "k", marker=">", markevery=[t], fillstyle="none")
        axes.set_title(title)
    figure.savefig(picture)
    return figures


if __name__ == "__main__":
    main()
