"""One contender on one work, in a process of its own."""

import dataclasses
import importlib
import itertools
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from . import CONTENDERS, works

# Inductor keeps its precompiled headers under TMPDIR, wherever its cache is.
CACHE_VARIABLES = [
    "TMPDIR",
    "TORCHINDUCTOR_CACHE_DIR",
    "TRITON_CACHE_DIR",
    "NUMBA_CACHE_DIR",
    "XDG_CACHE_HOME",
]


@dataclasses.dataclass
class Record:
    first_call: float
    peak_bytes: int = 0
    seconds: list = dataclasses.field(default_factory=list)
    answers: list = dataclasses.field(default_factory=list)

    def sample(self, what):
        return np.array([answer[what] for answer in self.answers])


class Entrant:
    """The handle on a contender's process, which sleeps between its turns."""

    def __init__(self, name, keep_cache):
        self.name, self.record = name, None
        self.cache = None if keep_cache else tempfile.TemporaryDirectory()
        self.process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.shutdown()
        if self.cache:
            self.cache.cleanup()

    def start(self, work, device):
        cache = self.cache and self.cache.name
        self.record = self.process.submit(_start, self.name, work, device, cache).result()

    def take_turn(self, calls, seconds):
        """Time at least this many calls, and go on until this many seconds have passed."""
        self.record = self.process.submit(_take_turn, calls, seconds).result()


_running = {}


def _start(name, work, device, cache):
    if cache:
        os.environ.update(dict.fromkeys(CACHE_VARIABLES, cache))
        os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
        tempfile.tempdir = cache
    # Otherwise the first JAX process takes most of a GPU's memory from the others.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    contender = CONTENDERS[name]
    module = importlib.import_module(f"{__package__}.{contender.module}")
    run = getattr(module, work.kind)(work, device, *contender.options)
    # Contenders that share a generator must still make independent errors.
    seeds = itertools.count(1_000_000 * list(CONTENDERS).index(name))
    began = time.perf_counter()
    run(next(seeds))
    record = Record(first_call=time.perf_counter() - began)
    _running.update(work=work, run=run, seeds=seeds, record=record)
    return record


def _take_turn(calls, seconds):
    record, deadline = _running["record"], time.perf_counter() + seconds
    while calls > 0 or time.perf_counter() < deadline:
        seed, began = next(_running["seeds"]), time.perf_counter()
        output = _running["run"](seed)
        record.seconds.append(time.perf_counter() - began)
        record.answers.append(works.summarise(_running["work"], output))
        calls -= 1
    unit = 1 if sys.platform == "darwin" else 1024
    record.peak_bytes = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return record
