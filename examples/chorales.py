"""Train a VRNN on Bach's chorales, and report the test bound in nats a step.

The data are those of Boulanger-Lewandowski et al. (2012), as JSON: "train", "valid" and "test"
hold chorales, a chorale is a list of steps, and a step is a list of MIDI notes from 21 to 108.

A VRNN learns the 229 training chorales by heart within minutes. Transposition, dropout and weight
noise hold that off. Every setting was chosen on the validation set.
"""

import argparse
import json
import math
import tempfile
import time
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

import torch_hsmc as hsmc

BATCH_SIZE, EXCERPT, BAR = 32, 24, 4


class DropoutVRNN(hsmc.models.VRNN):
    """In training, its GRU misses some of the notes. All particles miss the same ones."""

    def update(self, x, y, ctx):
        return super().update(x, torch.nn.functional.dropout(y, 0.15, self.training), ctx)


class WeightNoise(lightning.Callback):
    """Takes each gradient at a random point near the weights (Graves, 2011)."""

    def __init__(self, weights, scale):
        self.weights, self.scale = weights, scale

    @torch.no_grad()
    def on_train_batch_start(self, *_):
        self.noise = [self.scale * torch.randn_like(weight) for weight in self.weights]
        for weight, noise in zip(self.weights, self.noise, strict=True):
            weight += noise

    @torch.no_grad()
    def on_after_backward(self, *_):
        for weight, noise in zip(self.weights, self.noise, strict=True):
            weight -= noise


def piano_roll(chorale):
    roll = torch.zeros(len(chorale), 88)
    for step, notes in enumerate(chorale):
        roll[step, [note - 21 for note in notes]] = 1
    return roll


def excerpts(rolls, length, steps, transposed):
    """Batches of random excerpts. They need no padding, and give many updates an epoch.

    The share `transposed` of them is moved to another key. The data are all in C, so that share
    falls toward the end.
    """
    pool = [r[at : at + length] for r in rolls for at in range(0, len(r) - length + 1, BAR)]
    pool += [end for roll in rolls for end in (roll[:length], roll[-length:])]
    for step in range(steps):
        share = transposed * min(1, 2.2 - 2 * step / steps)
        picks = torch.randint(len(pool), (BATCH_SIZE,))
        shifts = torch.randint_like(picks, -5, 7) * (torch.rand(BATCH_SIZE) < share)
        pairs = zip(picks.tolist(), shifts.tolist(), strict=True)
        yield torch.stack([pool[pick].roll(semitones, -1) for pick, semitones in pairs])


def loader(rolls, batch_size):
    """Whole chorales. Those of like length share a batch, so that little of it is padding."""
    rolls = sorted(rolls, key=len)
    groups = [rolls[at : at + batch_size] for at in range(0, len(rolls), batch_size)]
    batches = [
        {
            "y": pad_sequence(group, batch_first=True),
            "lengths": torch.tensor([len(r) for r in group]),
        }
        for group in groups
    ]
    return DataLoader(batches, batch_size=None)


def main(
    path, objective="filtering", epochs=240, test_particles=128, progress=False, transposed=0.7
):
    torch.manual_seed(0)
    rolls = {
        name: [piano_roll(c) for c in split]
        for name, split in json.loads(Path(path).read_text()).items()
    }
    notes, length = torch.cat(rolls["train"]), min(EXCERPT, *map(len, rolls["train"]))
    steps = epochs * math.ceil(len(notes) / (BATCH_SIZE * length))
    model = DropoutVRNN(88, latent=24, hidden=128, data_mean=notes.mean(0))
    guide = hsmc.proposals.VRNNGuide(model)
    module = hsmc.training.FilterModule(
        hsmc.ParticleFilter(model, 4, proposal=guide),
        objective=objective,
        optimizer=lambda parameters: torch.optim.AdamW(parameters, 8e-3, weight_decay=0.1),
        scheduler=lambda optimizer: torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps),
    )
    noise = WeightNoise([model.cell.weight_ih, model.cell.weight_hh, model.prior[0].weight], 0.07)
    quiet = {"logger": False, "enable_progress_bar": progress, "enable_model_summary": False}
    with tempfile.TemporaryDirectory() as folder:
        best = ModelCheckpoint(folder, monitor="val/bound", mode="max")
        trainer = lightning.Trainer(
            max_steps=steps,
            val_check_interval=max(steps // 10, 1),
            gradient_clip_val=1.0,
            callbacks=[noise, best],
            **quiet,
        )
        training = excerpts(rolls["train"], length, steps, transposed)
        trainer.fit(module, training, loader(rolls["valid"], 40))
        module.load_state_dict(torch.load(best.best_model_path, weights_only=True)["state_dict"])
    print(f"best validation bound {best.best_model_score:.3f}, with 4 particles")

    bounds, judge = {}, hsmc.ParticleFilter(model, test_particles, proposal=guide)
    for bound in ("filtering", "iwae"):
        tester = hsmc.training.FilterModule(judge, objective=bound)
        trainer = lightning.Trainer(enable_checkpointing=False, **quiet)
        bounds[bound] = trainer.test(tester, loader(rolls["test"], 16), verbose=False)[0][
            "test/bound"
        ]
        print(f"trained on {objective}: test {bound} bound {bounds[bound]:.3f} nats a step")
    print(f"{time.process_time() / 60:.1f} minutes of processor time")
    return bounds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--objective", default="filtering", choices=["filtering", "iwae", "elbo"])
    parser.add_argument("--epochs", type=int, default=240)
    parser.add_argument("--progress", action="store_true")
    main(**vars(parser.parse_args()))
