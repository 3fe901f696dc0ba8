"""Follow a red and yellow target through synthetic video, by its histogram of colours."""

import math

import pyro.distributions as dist
import torch
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import torch_hsmc as hsmc

WIDTH, HEIGHT, HALF = 96, 64, 5
RED, YELLOW, GREEN, BLUE = torch.tensor(
    [[0.85, 0.15, 0.15], [0.85, 0.85, 0.15], [0.15, 0.5, 0.15], [0.15, 0.15, 0.85]]
)


def wander(steps):
    """A smooth path (across, down) that stays inside the frame."""
    phase = (
        2 * math.pi * torch.rand(2) + (0.04 + 0.05 * torch.rand(2)) * torch.arange(steps)[:, None]
    )
    middle = torch.tensor([WIDTH, HEIGHT]) / 2
    return middle + (middle - 2 * HALF) * phase.sin()


def film(steps, clutter):
    """Frames ``(T, HEIGHT, WIDTH, 3)`` and the target's path. Some clutter shares its colours."""
    video = torch.full((steps, HEIGHT, WIDTH, 3), 0.5)
    pixels = torch.stack(
        torch.meshgrid(torch.arange(WIDTH), torch.arange(HEIGHT), indexing="xy"), -1
    )

    def paint(path, upper, lower):
        offset = pixels + 0.5 - path[:, None, None]
        inside = offset.abs().amax(-1) < HALF
        video[inside] = torch.where(offset[inside][:, 1:] < 0, upper, lower)

    for index in range(clutter):
        colour = (RED, YELLOW, GREEN, BLUE)[index % 4]
        paint(wander(steps), colour, BLUE if index % 3 else colour)
    path = wander(steps)
    paint(path, RED, YELLOW)
    video[:, :, WIDTH // 2 - 4 : WIDTH // 2 + 4] = 0.15  # A pillar hides what passes behind it.
    return (video + 0.1 * torch.randn_like(video)).clamp(0, 1), path


def integral_histograms(video):
    """Counts of 27 colours above and left of each corner, so that any box takes four look-ups."""
    bins = ((3 * video).long().clamp(max=2) * torch.tensor([9, 3, 1])).sum(-1)
    counts = torch.eye(27)[bins].cumsum(1).cumsum(2)
    return torch.nn.functional.pad(counts, (0, 0, 1, 0, 1, 0))


def histogram(table, centre):
    """The share of each colour in the box about ``centre``. Beyond the frame there is none."""
    corners = centre.round().long()[..., None] + torch.tensor([-HALF, HALF])
    left, right = corners[..., 0, :].clamp(0, WIDTH).unbind(-1)
    top, bottom = corners[..., 1, :].clamp(0, HEIGHT).unbind(-1)
    counts = table[bottom, right] - table[top, right] - table[bottom, left] + table[top, left]
    return counts / (2 * HALF) ** 2


class Tracker(hsmc.StateSpaceModel):
    """The frame is a covariate, and what is observed is a Bhattacharyya distance of 0."""

    def __init__(self, start, reference):
        super().__init__()
        self.register_buffer("start", start)
        self.register_buffer("reference", reference)

    def initial(self, ctx):
        return {
            "velocity": dist.Normal(torch.zeros(2), 2.0).to_event(1),
            "place": dist.Normal(self.start, 1.0).to_event(1),
        }

    def transition(self, x, ctx):
        return {
            "velocity": dist.Normal(x["velocity"], 0.3).to_event(1),
            "place": lambda new: dist.Normal(x["place"] + new["velocity"], 0.3).to_event(1),
        }

    def observation(self, x, ctx):
        overlap = (histogram(ctx.inputs, x["place"]) * self.reference).sqrt().sum(-1)
        return dist.Normal((1 - overlap).clamp(min=0).sqrt(), 0.2)


def main(picture="colour_tracking.png", num_particles=1000, steps=100, clutter=12):
    """The distance from the truth in each frame, in pixels: of the filter and of a search."""
    torch.manual_seed(0)
    video, path = film(steps, clutter)
    tables = integral_histograms(video)
    swatch = torch.stack([RED, YELLOW]).reshape(1, 1, 2, 3)
    model = Tracker(path[0], integral_histograms(swatch)[0, -1, -1] / 2)

    result = hsmc.ParticleFilter(model, num_particles)(torch.zeros(steps), tables, history=True)

    # With no model of motion, the best that can be done is each frame's best-matching box.
    boxes = torch.cartesian_prod(torch.arange(float(WIDTH)), torch.arange(float(HEIGHT)))
    matches = [(histogram(table, boxes) * model.reference).sqrt().sum(-1) for table in tables]
    estimates = {"filter": result.mean["place"], "search": boxes[torch.stack(matches).argmax(-1)]}
    figures = {name: (place - path).norm(dim=-1) for name, place in estimates.items()}
    for name, error in figures.items():
        print(
            f"{name}: error {error.square().mean().sqrt():.1f} pixels, at worst {error.max():.1f}"
        )

    figure = Figure(figsize=(12, 5.8), layout="constrained")
    frames = torch.linspace(0, steps - 1, 6).long().tolist()
    for axes, t in zip(figure.subplots(2, 3).flat, frames, strict=True):
        axes.imshow(video[t].numpy(), extent=(0, WIDTH, HEIGHT, 0))
        axes.plot(*estimates["filter"][: t + 1].T, "w", linewidth=1)
        axes.plot(*result.history.particles["place"][:100, t].T, "c.", markersize=1)
        corner = (estimates["filter"][t] - HALF).tolist()
        axes.add_patch(Rectangle(corner, 2 * HALF, 2 * HALF, fill=False, color="w", linewidth=2))
        axes.set(title=f"Frame {t}", xlim=(0, WIDTH), ylim=(HEIGHT, 0), xticks=[], yticks=[])
    figure.savefig(picture)
    return figures


if __name__ == "__main__":
    main()
