"""Share replicates and levels: torchrun --nproc-per-node 2 examples/sharded.py"""

import os

import torch
from quickstart import NILE, local_level

import torch_hsmc as hsmc


def main():
    torch.manual_seed(0)
    nile = hsmc.distributed.replicate(hsmc.ParticleFilter(local_level(), 1000), 12, NILE)
    diffusion, times = hsmc.multilevel.OrnsteinUhlenbeck(), torch.arange(1, 6) / 2
    mlpf = hsmc.MultilevelFilter(diffusion, [4000, 2000, 1000, 500])
    return nile, hsmc.distributed.shard_levels(mlpf, diffusion.simulate(times)[1], times)


if __name__ == "__main__":
    if "RANK" in os.environ:
        torch.distributed.init_process_group("gloo")
    results = main()
    if os.environ.get("RANK", "0") == "0":
        print(*results, sep="\n")
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
