"""What each process does in test_distributed.py. The arguments are a task and a folder."""

import math
import os
import sys
import warnings
from pathlib import Path

import torch
from torch.utils.data import DataLoader
from zoo import Driven, Scalar, Y

import torch_hsmc as hsmc

DDP = {"strategy": "ddp", "devices": 2, "accelerator": "cpu"}


def watched(module, losses):
    step = module.training_step
    module.training_step = lambda *args: losses.append(loss := step(*args)) or loss
    return module


def work(rank):
    # These are slow to import, and the other task needs none of them.
    import sharded
    from gaussian_error import Gaussians
    from test_training import flat, guided, trainer

    nile, levels = sharded.main()
    found = {"log_evidences": nile.log_evidences, "increments": levels.increments}
    torch.manual_seed(0)
    pf = guided()
    pf.model.unused = torch.nn.Parameter(torch.zeros(()))
    y = torch.tensor([Y] * 8)
    y[5, 0] = math.inf  # Only rank 1 sees this series, in its third batch.
    sampler = hsmc.HomotopySampler(Gaussians().path(), 32, schedule=hsmc.schedules.Learned(2))
    modules = {
        "filter": (hsmc.training.FilterModule(pf), DataLoader(y, sampler=range(rank, 8, 2))),
        "schedule": (hsmc.training.ScheduleModule(sampler), None),
    }
    for name, (module, data) in modules.items():
        torch.manual_seed(0)
        losses, before = [], flat(module)
        options = {**DDP, "use_distributed_sampler": False}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            trainer(max_steps=4, **options).fit(watched(module, losses), data)
        skipped = sum(w.category is hsmc.InferenceWarning for w in caught)
        found[name] = {
            "loss": losses[0].item(),
            "change": flat(module) - before,
            "skipped": skipped,
        }
    return {**found, **plateaus(rank), **resumes()}


def plateaus(rank):
    """Rank 1 has only bad batches in the first epoch, and both have in the second."""
    from lightning.pytorch.callbacks import EarlyStopping
    from test_lightning import BAD, GOOD, Epochs, Losses, Plateau
    from test_training import batches, flat, guided, trainer

    own = (1 + 2 * rank) * GOOD
    data = Epochs([BAD if rank else own] * 2, [BAD] * 2, [own, BAD], [own] * 2, [own] * 2)
    losses, module = Losses(), hsmc.training.FilterModule(guided(), scheduler=Plateau)
    stoppers = [EarlyStopping("train/loss", patience=5), EarlyStopping("train/ess", patience=5)]
    runner = trainer(max_epochs=5, callbacks=[losses, *stoppers], **DDP)
    runner.fit(module, data)
    readings = runner.lr_scheduler_configs[0].scheduler.readings
    # A missing step adds exactly 0, so the ranks' three steps have a third of the first's bound.
    module = hsmc.training.FilterModule(hsmc.ParticleFilter(Scalar(), 20_000))
    series = torch.tensor([[math.nan] * 2] if rank else [Y[:1]])
    runner_alone = trainer(use_distributed_sampler=False, **DDP)
    return {
        "plateau": (losses.seen, readings, flat(runner.lightning_module)),
        "validated": runner_alone.validate(module, batches(series), verbose=False)[0]["val/bound"],
    }


def resumes():
    """A lazily sized proposal, with averaged weights and shuffled data."""
    from lightning.pytorch import callbacks as stock
    from lightning.pytorch.callbacks import ModelCheckpoint
    from test_lightning import SERIES
    from test_training import SAFELY, flat, guided, trainer

    folder, weights = Path(sys.argv[2]), []
    data = [{"y": y, "inputs": torch.ones(2, 2)} for y in SERIES]
    for seed, name in enumerate([None, "batch4.ckpt", "epoch3.ckpt"]):
        torch.manual_seed(seed)
        common = {"save_top_k": -1, "auto_insert_metric_name": False}
        savers = [
            ModelCheckpoint(folder, "batch{step}", every_n_train_steps=4, **common),
            ModelCheckpoint(folder, "epoch{step}", **common),
        ]
        module = hsmc.training.FilterModule(guided(Driven()))
        averaging = [stock.WeightAveraging()] if hasattr(stock, "WeightAveraging") else []
        callbacks = [*averaging, *([] if name else savers)]
        trainer(max_epochs=3, callbacks=callbacks, enable_checkpointing=not name, **DDP).fit(
            module,
            DataLoader(data, shuffle=True),
            DataLoader(data[:2]),
            ckpt_path=name and folder / name,
            **SAFELY,
        )
        weights.append(flat(module))
    unsized = hsmc.training.FilterModule(guided(Driven()))
    trainer(**DDP).validate(unsized, DataLoader(data[:2]), verbose=False)
    return {"resumed": torch.stack(weights), "sized": flat(unsized)}


def die(rank):
    class Dies(Scalar):
        def transition(self, x, ctx):
            if rank == 1:
                os._exit(3)
            return super().transition(x, ctx)

    return hsmc.distributed.replicate(hsmc.ParticleFilter(Dies(), 8), 4, Y)


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    own = torch.distributed.get_rank()
    torch.save({"work": work, "die": die}[sys.argv[1]](own), Path(sys.argv[2]) / f"{own}.pt")
