"""Train a deep Markov model on Bach's chorales with and without a twist, for equal processor time.

The data are as for examples/chorales.py. It prints the test bound in nats a step.
"""

import argparse
import json
import math
import random
import time
from pathlib import Path

import torch

import torch_hsmc as hsmc


class WithoutLookAhead(hsmc.ParticleFilter):
    """It draws from the twisted proposal, and resamples by the plain weights."""

    def select(self, population, step):
        return self.selection(population, step)[:2]


def twisted(model):
    return hsmc.proposals.Twisted(model, hidden=64)


FILTERS = {
    "`DeepMarkovGuide`": (hsmc.ParticleFilter, hsmc.proposals.DeepMarkovGuide),
    "`Twisted`, without its look-ahead": (WithoutLookAhead, twisted),
    "`Twisted`": (hsmc.ParticleFilter, twisted),
}
RATE = 0.01


def batches(chorales, size=16):
    """Piano rolls, in lists of like length."""
    rolls = [
        torch.tensor([[float(key in notes) for key in range(21, 109)] for notes in chorale])
        for chorale in sorted(chorales, key=len)
    ]
    return [rolls[at : at + size] for at in range(0, len(rolls), size)]


def train(pf, training, seconds):
    """The number of steps that fit into `seconds`, while the learning rate falls to 0."""
    module = hsmc.training.FilterModule(pf, RATE)
    optimiser, start, steps = module.configure_optimizers(), time.process_time(), 0
    while (spent := (time.process_time() - start) / seconds) < 1:
        optimiser.param_groups[0]["lr"] = RATE * (1 + math.cos(math.pi * spent)) / 2
        optimiser.zero_grad()
        module.training_step({"y": random.choice(training)}).backward()
        torch.nn.utils.clip_grad_norm_(pf.parameters(), 1.0)
        optimiser.step()
        steps += 1
    return steps


@torch.no_grad()
def bound(pf, test):
    total = sum(pf(batch, moments=False).log_evidence.sum() for batch in test)
    return total.item() / sum(len(roll) for batch in test for roll in batch)


def main(path, seconds=120.0):
    data = json.loads(Path(path).read_text())
    training, test, found = batches(data["train"]), batches(data["test"]), {}
    mean = torch.cat([roll for batch in training for roll in batch]).mean(0)
    print("| proposal | steps of training | test bound, N = 8 | N = 128 |\n|---|---|---|---|")
    for name, (kind, proposal) in FILTERS.items():
        torch.manual_seed(0)
        random.seed(0)
        model = hsmc.models.DeepMarkov(88, data_mean=mean)
        pf = kind(model, 8, proposal=proposal(model))
        steps = train(pf, training, seconds)
        few, many = found[name] = [bound(pf.variant(num_particles=n), test) for n in (8, 128)]
        print(f"| {name} | {steps} | {few:.2f} | {many:.2f} |", flush=True)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--seconds", type=float, default=120.0, help="of training, for each")
    torch.set_num_threads(1)
    main(**vars(parser.parse_args()))
