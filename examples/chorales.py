"""Train a VRNN on Bach's chorales, and report the test bound in nats a step.

The data are those of Boulanger-Lewandowski et al. (2012), as JSON: "train", "valid" and "test"
hold chorales, a chorale is a list of steps, and a step is a list of MIDI notes from 21 to 108.
"""

import argparse
import json
import tempfile
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

import torch_hsmc as hsmc


def piano_roll(chorale):
    roll = torch.zeros(len(chorale), 88)
    for step, notes in enumerate(chorale):
        roll[step, [note - 21 for note in notes]] = 1
    return roll


def loader(rolls, batch_size, shuffle=False):
    """Chorales of like length share a batch, so that little of it is padding."""
    rolls = sorted(rolls, key=len)
    groups = [rolls[at : at + batch_size] for at in range(0, len(rolls), batch_size)]
    batches = [
        {
            "y": pad_sequence(group, batch_first=True),
            "lengths": torch.tensor([len(r) for r in group]),
        }
        for group in groups
    ]
    return DataLoader(batches, batch_size=None, shuffle=shuffle)


def main(path, objective="filtering", epochs=70, test_particles=128, progress=False):
    torch.manual_seed(0)
    rolls = {
        name: [piano_roll(c) for c in split]
        for name, split in json.loads(Path(path).read_text()).items()
    }
    model = hsmc.models.VRNN(88, data_mean=torch.cat(rolls["train"]).mean(0))
    guide, training = hsmc.proposals.VRNNGuide(model), loader(rolls["train"], 16, shuffle=True)
    module = hsmc.training.FilterModule(
        hsmc.ParticleFilter(model, 8, proposal=guide),
        objective=objective,
        optimizer=lambda parameters: torch.optim.AdamW(parameters, 1e-2, weight_decay=0.2),
        scheduler=lambda optimizer: torch.optim.lr_scheduler.CosineAnnealingLR(
            optimizer, epochs * len(training)
        ),
    )
    quiet = {"logger": False, "enable_progress_bar": progress, "enable_model_summary": False}
    with tempfile.TemporaryDirectory() as folder:
        best = ModelCheckpoint(folder, monitor="val/bound", mode="max")
        trainer = lightning.Trainer(
            max_epochs=epochs,
            check_val_every_n_epoch=min(5, epochs),
            gradient_clip_val=1.0,
            callbacks=[best],
            **quiet,
        )
        trainer.fit(module, training, loader(rolls["valid"], 40))
        module.load_state_dict(torch.load(best.best_model_path, weights_only=True)["state_dict"])

    bounds, judge = {}, hsmc.ParticleFilter(model, test_particles, proposal=guide)
    for bound in ("filtering", "iwae"):
        tester = hsmc.training.FilterModule(judge, objective=bound)
        trainer = lightning.Trainer(enable_checkpointing=False, **quiet)
        bounds[bound] = trainer.test(tester, loader(rolls["test"], 16), verbose=False)[0][
            "test/bound"
        ]
        print(f"trained on {objective}: test {bound} bound {bounds[bound]:.3f} nats a step")
    return bounds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("--objective", default="filtering", choices=["filtering", "iwae", "elbo"])
    parser.add_argument("--epochs", type=int, default=70)
    parser.add_argument("--progress", action="store_true")
    main(**vars(parser.parse_args()))
