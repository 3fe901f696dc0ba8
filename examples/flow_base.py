"""A normalising flow as the base takes the sampler into the mouth of Neal's funnel."""

import warnings

import lightning
import pyro.distributions as dist
import torch
from pyro.nn import AutoRegressiveNN

import torch_hsmc as hsmc

SIZE = 10


def log_funnel(x):
    """The first component is the log-variance of the others. The mass is 1, so log Z is 0."""
    others = dist.Normal(0.0, (x[..., :1] / 2).exp()).log_prob(x[..., 1:]).sum(-1)
    return dist.Normal(0.0, 3.0).log_prob(x[..., 0]) + others


class Flow(torch.nn.Module):
    """A masked autoregressive flow, which starts as the standard normal."""

    def __init__(self, size):
        super().__init__()
        network = AutoRegressiveNN(
            size,
            [4 * size],
            permutation=torch.arange(size),
            skip_connections=True,
            nonlinearity=torch.nn.Tanh(),
        )
        for weights in (*network.layers[-1].parameters(), *network.skip_layer.parameters()):
            torch.nn.init.zeros_(weights)
        self.transform = dist.transforms.AffineAutoregressive(network, -10.0, 10.0)
        self.register_buffer("origin", torch.zeros(size))

    def forward(self):
        # A sampler scores far more often than it draws, and the inverse scores in one pass.
        noise = dist.Normal(self.origin, 1.0).to_event(1)
        return dist.TransformedDistribution(noise, [self.transform.inv])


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


def main(steps=300, runs=10, num_particles=2000):
    torch.manual_seed(0)
    flow = Flow(SIZE)
    before = report(
        "standard normal", dist.Normal(flow.origin, 1.0).to_event(1), runs, num_particles
    )
    path = hsmc.TemperedPath(flow, log_target=log_funnel)
    module = hsmc.training.ScheduleModule(
        hsmc.HomotopySampler(path, 1024, schedule=hsmc.schedules.Linear(2)),
        lr=0.02,
        learn_base=True,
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
    return before, report("trained flow", flow, runs, num_particles)


if __name__ == "__main__":
    main()
