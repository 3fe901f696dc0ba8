import functools
import os
from pathlib import Path

import accelerators
import pytest
import torch

import torch_hsmc as hsmc
from torch_hsmc.engines import compiling
from torch_hsmc.engines.native.trace import Unsupported
from torch_hsmc.filters.native import NativeSteps
from torch_hsmc.laws import normal

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device on which tests make tensors")
    parser.addoption(
        "--native", action="store_true", help="run every filter natively where that can be done"
    )
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("pass --slow to run it")


def pytest_configure(config):
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)
    try:
        torch.distributions.Gamma(torch.ones(1, device="meta"), 1.0, validate_args=False).sample()
    except NotImplementedError:  # `meta` stands in for a GPU, and in torch 2.9 lacks this draw.
        torch.library.register_fake("aten::_standard_gamma")(lambda x, generator=None: x.clone())
    if config.getoption("--device") != "cpu":
        torch.set_default_device(config.getoption("--device"))
        accelerators.adapt_tests(pytest.MonkeyPatch(), config.getoption("--device"))


def pytest_ignore_collect(collection_path, config):
    """The native engine runs on the CPU alone."""
    elsewhere = config.getoption("--device") != "cpu"
    return (elsewhere and collection_path.name.startswith("test_native")) or None


@pytest.fixture(autouse=True)
def fresh_switches():
    torch.manual_seed(0)
    # The first torch.compile of a process turns this off, and some tests make that call themselves.
    torch.distributions.Distribution.set_default_validate_args(True)


@pytest.fixture(autouse=True)
def everywhere_native(request, monkeypatch):
    """With --native, a filter that was not asked to compile uses that engine, or else is eager."""
    if not request.config.getoption("--native") or request.node.get_closest_marker("not_native"):
        return
    build = hsmc.Filter.__init__

    @functools.wraps(build)
    def natively(self, *arguments, **options):
        build(self, *arguments, **options)
        self.compiler.native |= not self.compiler.enabled

    monkeypatch.setattr(hsmc.Filter, "__init__", natively)


@pytest.fixture
def shared_data():
    """The path of a public data file; the test is skipped where the file is absent."""

    def locate(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"{name} is not in ../shared/data")
        return SHARED_DATA / name

    return locate


@pytest.fixture
def no_grad():
    with torch.no_grad():
        yield


@pytest.fixture
def traced_beside_native(monkeypatch):
    """Inductor traces with fullgraph=True, and runs the graph without building kernels."""
    graphs = []

    def compiled(function, options, arguments):
        return torch.compile(
            function,
            fullgraph=True,
            dynamic=False,
            backend=lambda graph, _: graphs.append(graph) or graph,
        )

    monkeypatch.setattr(compiling, "_compiled", functools.cache(compiled))
    monkeypatch.setattr(normal, "_HASHING_DEVICES", ())
    return graphs


@pytest.fixture
def traced(traced_beside_native, monkeypatch):
    """The same, and compile=True means Inductor."""

    def refuse(self):
        raise Unsupported("this test is about Inductor")

    monkeypatch.setattr(NativeSteps, "recipe", refuse)
    return traced_beside_native
