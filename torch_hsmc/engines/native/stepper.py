"""One small step at a time, with nothing worked out that the last one has left ready.

Such a step takes microseconds, which is less than a few calls of torch's.
"""

import array
from collections.abc import Sequence

import torch
from torch import Tensor

from .job import REMARKABLE, Job
from .launch import Launcher
from .replay import Tables

_TIMED, _SEEDS, _RECORDS, _FAULTS = map(Job._fields.index, ("timed", "seeds", "records", "faults"))


class Stepper:
    """Takes the steps of a ``launcher`` that :meth:`suits`, for which ``tables`` were one's."""

    def __init__(self, launcher: Launcher, tables: Tables) -> None:
        self._launcher, self._run = launcher, launcher.program.kernel.run
        self._job, self._kept = launcher.job(tables, 1)
        self._seed, self._spare = (
            torch.empty(1, dtype=torch.long, device="cpu"),
            launcher.fields + 1,
        )
        self._code = "f" if launcher.dtype is torch.float32 else "d"

    @staticmethod
    def suits(launcher: Launcher) -> bool:
        """Whether it has one small series, and its code reads the data as they are."""
        program = launcher.program
        twins = any(level for level, *_ in program.kernel.twins)
        return (
            len(launcher.frame) == 1 and launcher.is_small and program.replay.is_bare and not twins
        )

    def __call__(
        self, before: Sequence[Tensor], row: Sequence[Tensor]
    ) -> tuple[list[Tensor], float | None, Tensor]:
        """The leaves of the next population, the log-factor, and the seed that was drawn.

        The log-factor is ``None`` if the step has something to report.
        """
        numbers = self._launcher.program.replay.numbers(row)
        buffer = array.array("d", numbers + [0.0] * self._spare)
        given = [leaf.contiguous() for leaf in before]
        after, seed = [torch.empty_like(x) for x in given], torch.empty_like(self._seed).random_()
        job, start = self._job[:], buffer.buffer_info()[0]
        job.extend([tensor.data_ptr() for tensor in after + given])
        job[_TIMED], job[_SEEDS] = start, seed.data_ptr()
        job[_FAULTS], job[_RECORDS] = start + 8 * len(numbers), start + 8 * len(numbers) + 8
        if not self._run(job.buffer_info()[0]) or job[REMARKABLE]:
            return after, None, seed
        return after, array.array(self._code, buffer[len(numbers) + 1 :].tobytes())[0], seed
