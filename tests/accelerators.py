"""Stand-ins for a GPU's rules, and what the suite needs to run with `--device cuda`."""

import contextlib
import functools
import inspect
import math
from pathlib import Path

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.data import RandomSampler

ROOT = Path(__file__).resolve().parents[1]


def adapt_tests(monkeypatch, device):
    """Mend what torch, NumPy and Lightning get wrong when tests make their tensors on `device`."""
    from lightning import Trainer
    from lightning.pytorch.strategies import Strategy

    shuffle, numpy = RandomSampler.__iter__, torch.Tensor.numpy
    build, teardown = Trainer.__init__, Strategy.teardown

    def shuffle_beside_the_generator(self):
        with torch.device("cpu" if self.generator is None else self.generator.device):
            order = list(shuffle(self))
        yield from order

    def numpy_for_tests(self, **options):
        """SciPy and Matplotlib may read a test's tensors. The library must make its own copies."""
        files = (Path(frame.filename) for frame in inspect.stack(0)[1:])
        ours = (f for f in files if f.is_relative_to(ROOT) and "site-packages" not in f.parts)
        from_library = next(ours, ROOT).is_relative_to(ROOT / "torch_hsmc")
        return numpy(self if from_library else self.cpu(), **options)

    @functools.wraps(build)
    def build_on_the_device(self, **options):
        if options.get("accelerator") == "cpu" and "plugins" in options:
            pytest.skip("its plugin is for the CPU")
        build(self, **{**options, "accelerator": torch.device(device).type, "devices": 1})

    def leave_on_the_device(self):
        teardown(self)
        if self.lightning_module is not None:
            self.lightning_module.to(device)

    monkeypatch.setattr(RandomSampler, "__iter__", shuffle_beside_the_generator)
    monkeypatch.setattr(torch.Tensor, "numpy", numpy_for_tests)
    monkeypatch.setattr(Trainer, "__init__", build_on_the_device)
    monkeypatch.setattr(Strategy, "teardown", leave_on_the_device)


@contextlib.contextmanager
def allowing(backend, precision):
    """Let `backend` round the factors of float32 matrix products."""
    before, backend.matmul.fp32_precision = backend.matmul.fp32_precision, precision
    try:
        yield
    finally:
        backend.matmul.fp32_precision = before


def tensors_in(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, torch.Tensor)]


class Operations(TorchDispatchMode):
    """Lists the operations that are no mere views, and so launch a kernel on a GPU."""

    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.overloadpacket.__name__, kwargs or {}
        if not function.is_view and name not in ("_unsafe_view", "unsafe_split"):
            self.names.append(name)
        return self.run(name, function, args, kwargs)

    def run(self, name, function, args, kwargs):
        return function(*args, **kwargs)


class DeviceAsserts(Operations):
    """Fails where one of CUDA's samplers would assert, or never return."""

    def run(self, name, function, args, kwargs):
        assert len(self.names) < 1000, "it does not return"
        if name in ("bernoulli", "bernoulli_", "binomial"):
            chance = torch.as_tensor(args[-1])
            assert ((chance >= 0) & (chance <= 1)).all(), f"{name} got {chance}"
        if name in ("poisson", "binomial", "multinomial"):
            assert (args[0] >= 0).all(), f"{name} got {args[0]}"
        if name == "multinomial":
            assert args[0].isfinite().all() and (args[0].sum(-1) > 0).all(), f"it got {args[0]}"
        return function(*args, **kwargs)


class Deterministic(Operations):
    """Fails at what torch refuses on CUDA under `use_deterministic_algorithms(True)`."""

    def run(self, name, function, args, kwargs):
        indexed = name in ("median", "nanmedian") and len(args) > 1
        assert not indexed and name not in ("put", "put_", "histc", "bincount", "kthvalue"), name
        assert "prod" not in [each for each in args if isinstance(each, str)], name
        return function(*args, **kwargs)


class RowScans(Operations):
    """Fails at a long scan on `meta` that CUDA would give one thread a column."""

    def run(self, name, function, args, kwargs):
        if name in ("cumsum", "cumprod", "logcumsumexp") and args[0].is_meta and args[0].dim():
            length, *columns = args[0].shape[args[1] :]
            assert length < 4 or math.prod(columns) == 1, args[0].shape
        return function(*args, **kwargs)


class NoFloat64(Operations):
    """Fails at a float64 tensor on `meta`, as Apple's GPUs do."""

    def run(self, name, function, args, kwargs):
        made = function(*args, **kwargs)
        assert not any(x.is_meta and x.dtype == torch.float64 for x in tensors_in(made)), name
        return made


class TF32(Operations):
    """Rounds the factors of each float32 matrix product to 10 bits after the point."""

    def run(self, name, function, args, kwargs):
        if name in ("mm", "bmm", "addmm", "baddbmm") and args[-1].dtype == torch.float32:
            bits = [factor.contiguous().view(torch.int32) for factor in args[-2:]]
            args = (*args[:-2], *(((b + 0x1000) & ~0x1FFF).view(torch.float32) for b in bits))
        return function(*args, **kwargs)


class HostCopies(TorchFunctionMode):
    """Lists the calls that send data from the host to `meta`. Each would wait for a GPU."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        made, name = function(*args, **(kwargs or {})), getattr(function, "__name__", "")
        if name in ("tensor", "as_tensor", "to", "new_tensor", "copy_") and made.is_meta:
            source = args[name in ("new_tensor", "copy_")]
            if not getattr(source, "is_meta", False):
                self.calls.append([frame.function for frame in inspect.stack(0)[1:5]])
        return made
