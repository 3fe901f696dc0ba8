"""Training metrics that are finite, and the same on every rank."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from ..core.devices import wide_dtype

# What callbacks read until a batch has been finite: any real value is an improvement.
_WORST = {"loss": 1e30, "error": 1e30, "bound": -1e30, "log_evidence": -1e30, "ess": 0.0}


@dataclasses.dataclass
class Tally:
    """The finite batches of all ranks.

    Attributes:
        sums: Each metric's sum over this epoch's finite batches.
        count: The number of those batches.
        latest: Each metric's last finite value, of a step or of an epoch.
        epoch: The epoch of the sums, until its end has been acted on.
    """

    sums: dict[str, float] = dataclasses.field(default_factory=dict)
    count: int = 0
    latest: dict[str, float] = dataclasses.field(default_factory=dict)
    epoch: int | None = None

    def add(self, trainer: Trainer, names: Sequence[str], values: Mapping[str, Tensor]) -> int:
        """Pool one batch from each rank, and give the number that were finite.

        Every rank sends all of ``names``, whatever became of its batch, so that none waits.
        """
        own = [float(values.get(name, math.nan)) for name in names]
        row = [1.0, *own] if all(map(math.isfinite, own)) else [0.0] * (1 + len(own))
        device = trainer.strategy.root_device
        pooled = torch.tensor(row, device=device, dtype=wide_dtype(device))
        count, *sums = trainer.strategy.reduce(pooled, reduce_op="sum").tolist()
        for name, total in zip(names, sums, strict=True):
            self.sums[name] = self.sums.get(name, 0.0) + total
            self.latest[name] = total / count if count else self.latest.get(name, _WORST[name])
        self.count, self.epoch = self.count + int(count), trainer.current_epoch
        return int(count)

    def means(self) -> dict[str, float]:
        """This epoch's means, or the latest values if it has had no finite batch."""
        if not self.count:
            return self.latest
        return {name: total / self.count for name, total in self.sums.items()}

    def finish(self) -> None:
        """End the epoch."""
        self.latest, self.sums, self.count, self.epoch = self.means(), {}, 0, None
