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
_TENSORS = len(Job._fields)


class _Desk:
    """The job of one step, and the memory that it points to."""

    def __init__(self, launcher: Launcher, tables: Tables) -> None:
        self.job, self._kept = launcher.job(tables, 1)
        self.job.extend([0] * 2 * len(launcher.slots))
        with torch.inference_mode(False):  # It is written in later calls, whatever their mode.
            self.seed = torch.empty(1, dtype=torch.long, device="cpu")
        self.timed, self._faults = array.array("d", tables.timed[0].tolist()), array.array("Q", [0])
        self.record = array.array("f" if launcher.dtype is torch.float32 else "d")
        self.record.extend([0.0] * launcher.fields)
        for place, each in ((_TIMED, self.timed), (_RECORDS, self.record), (_FAULTS, self._faults)):
            self.job[place] = each.buffer_info()[0]
        self.job[_SEEDS], self.address = self.seed.data_ptr(), self.job.buffer_info()[0]


class Stepper:
    """Takes the steps of a ``launcher`` that :meth:`suits`, for which ``tables`` were one's."""

    def __init__(self, launcher: Launcher, tables: Tables) -> None:
        self._launcher, self._tables = launcher, tables
        self._run, self._numbers = launcher.program.kernel.run, launcher.program.replay.numbers
        self._desks: list[_Desk] = []  # Those that are free. Threads may step at the same time.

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
    ) -> tuple[list[Tensor], float | None, Tensor | None]:
        """The leaves of the next population, and the log-factor.

        If the step has something to report, that is ``None``, and its seed comes last.
        """
        try:
            desk = self._desks.pop()
        except IndexError:
            desk = _Desk(self._launcher, self._tables)
        for place, number in enumerate(self._numbers(row)):
            desk.timed[place] = number
        given, job = [*map(Tensor.contiguous, before)], desk.job
        after = [*map(torch.empty_like, given)]
        for place, address in enumerate(map(Tensor.data_ptr, after + given), _TENSORS):
            job[place] = address
        desk.seed.random_()
        if not self._run(desk.address) or job[REMARKABLE]:
            return after, None, desk.seed  # The desk holds this step's faults, and is not reused.
        log_factor = desk.record[0]
        self._desks.append(desk)
        return after, log_factor, None
