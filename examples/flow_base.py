"""A normalising flow as the base takes the sampler into the mouth of Neal's funnel."""

import warnings

import lightning
import pyro.distributions as dist
import torch
from pyro.nn import AutoRegressiveNN

import torch_hsmc as hsmc

SIZE = 10
LIMIT = 10.0  # Of the flow's log-scales.


def log_funnel(x):
    """The first component is the log-variance of the others. The mass is 1, so log Z is 0."""
    others = dist.Normal(0.0, (x[..., :1] / 2).exp()).log_prob(x[..., 1:]).sum(-1)
    return dist.Normal(0.0, 3.0).log_prob(x[..., 0]) + others


class Conditioner(AutoRegressiveNN):
    """Gives each shift in units of its scale, so that narrow and wide regions train alike."""

    def forward(self, noise):
        shift, log_scale = super().forward(noise)
        return shift * log_scale.clamp(-LIMIT, LIMIT).exp(), log_scale


class Flow(torch.nn.Module):
    """An inverse autoregressive flow, which starts as the standard normal.

    Its network reads the noise, which is always of order 1. A masked autoregressive flow's reads
    the point itself, which is in the hundreds in the funnel's mouth, and there it trains badly.
    """

    def __init__(self, size):
        super().__init__()
        network = Conditioner(
            size,
            [4 * size],
            permutation=torch.arange(size),
            skip_connections=True,
            nonlinearity=torch.nn.Tanh(),
        )
        for weights in (*network.layers[-1].parameters(), *network.skip_layer.parameters()):
            torch.nn.init.zeros_(weights)
        self.transform = dist.transforms.AffineAutoregressive(network, -LIMIT, LIMIT)
        self.register_buffer("origin", torch.zeros(size))
        self.spread = 1.0

    def forward(self):
        noise = dist.Normal(self.origin, self.spread).to_event(1)
        return dist.TransformedDistribution(noise, [self.transform])


def report(name, base, runs, num_particles):
    sampler = hsmc.HomotopySampler(hsmc.TemperedPath(base, log_target=log_funnel), num_particles)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", hsmc.InferenceWarning)  # They are counted below.
        results = [sampler() for _ in range(runs)]
    found = torch.stack([result.log_evidence for result in results])
    error = torch.stack([result.standard_error for result in results]).median()
    warned = sum(bool(result.suspect.any()) for result in results)
    print(
        f"{name}: log Z from {found.min():.3f} to {found.max():.3f}, reported error {error:.3f}; "
        f"{warned} of {runs} runs warn"
    )
    return found


def train(steps):
    flow = Flow(SIZE)
    # With one stage the bound rests on the flow's own draws alone, so the cheapest move will do.
    path = hsmc.TemperedPath(flow, log_target=log_funnel)
    sampler = hsmc.HomotopySampler(path, 256, schedule=[0, 1], move=hsmc.moves.Independent(1))
    module = hsmc.training.ScheduleModule(
        sampler,
        learn_base=True,
        # The gradient shrinks as the flow nears the target, and Adam must forget its first size.
        optimizer=lambda parameters: torch.optim.Adam(parameters, 0.02, betas=(0.9, 0.9)),
        scheduler=lambda optimizer: torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps),
    )
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        max_steps=steps,
        limit_val_batches=0,
        gradient_clip_val=1.0,
        enable_model_summary=False,
        **quiet,
    )
    trainer.fit(module)
    # Training on a lower bound leaves a base a little too narrow, and it is safer too wide.
    flow.spread = 1.1
    return flow


def main(steps=300, runs=4, num_particles=2000, seed=0):
    torch.manual_seed(seed)
    flow = train(steps)
    plain = dist.Normal(torch.zeros(SIZE), 1.0).to_event(1)
    before = report("standard normal", plain, runs, num_particles)
    return before, report("trained flow", flow, runs, num_particles)


if __name__ == "__main__":
    main()
