"""What each process does in test_distributed.py. The arguments are a task and a folder."""

import math
import os
import sys
import warnings
from pathlib import Path

import torch
from torch.utils.data import DataLoader
from zoo import Scalar, Y

import torch_hsmc as hsmc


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
        options = {"strategy": "ddp", "devices": 2, "use_distributed_sampler": False}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            trainer(max_steps=4, accelerator="cpu", **options).fit(watched(module, losses), data)
        skipped = sum(w.category is hsmc.InferenceWarning for w in caught)
        found[name] = {
            "loss": losses[0].item(),
            "change": flat(module) - before,
            "skipped": skipped,
        }
    return found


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
