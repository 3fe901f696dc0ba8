"""The native engine and its surroundings: the cache, compilers, signals, threads and the wheel."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from checks import assert_unbiased
from natively import natively
from test_native_numerics import UNARY, assert_near, numbers
from zoo import Scalar, Y

import torch_hsmc as hsmc
from torch_hsmc.engines.native import build, launch
from torch_hsmc.engines.native.job import STEPS

pytestmark = pytest.mark.usefixtures("no_grad")
ROOT = Path(__file__).resolve().parents[1]

PROGRAM = """
import torch, torch_hsmc as hsmc
torch.manual_seed(0)
with torch.no_grad():
    result = hsmc.ParticleFilter(hsmc.models.StochasticVolatility(), 50, compile=True)([1.0] * 9)
print(hsmc.__file__, result.engine.name, result.log_evidence.item())
"""


def test_processes_that_run_the_wheel_at_once_share_a_private_cache(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torch_hsmc", source / "torch_hsmc")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    making = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", making], cwd=source, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    settings = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path / "site")}

    def run(_):
        command, options = [sys.executable, "-c", PROGRAM], {"env": os.environ | settings}
        return subprocess.check_output(command, cwd=tmp_path, text=True, **options).split()

    first, second = ThreadPoolExecutor(2).map(run, range(2))
    assert first == second and first[1] == "native" and str(tmp_path / "site") in first[0]
    folder = tmp_path / "cache" / "torch_hsmc"
    assert folder.stat().st_mode & 0o777 == 0o700
    assert [path.suffix for path in folder.iterdir()] == [".so"] * 3  # The loop and two steps.


SOURCE = 'extern "C" __attribute__((visibility("default"))) int answer() { return %d; }'


def test_a_library_that_was_cut_short_is_built_again(tmp_path, monkeypatch):
    for place in ("whole", "cut"):
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / place))
        build._library.cache_clear()
        assert build.libraries(SOURCE % 7)[0].answer() == 7
        if place == "whole":
            shutil.copytree(tmp_path / "whole", tmp_path / "cut")
            (copy,) = (tmp_path / "cut" / "torch_hsmc").iterdir()
            copy.write_bytes(copy.read_bytes()[:3000])


def test_a_cache_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    (tmp_path / "torch_hsmc").mkdir()
    (tmp_path / "torch_hsmc").chmod(0o777)
    assert build.libraries(SOURCE % 8)[0].answer() == 8
    assert not any((tmp_path / "torch_hsmc").iterdir())


@pytest.mark.parametrize("command", ["clang++", "g++ -mno-avx512f", "g++ -mno-avx"])
def test_other_compilers_and_narrower_vectors(command, monkeypatch):
    if not shutil.which(command.split()[0]) or ("-m" in command and os.uname().machine != "x86_64"):
        pytest.skip(f"{command} is not available")
    monkeypatch.setenv("CXX", command)
    x, names = numbers(torch.float32, 500), ["exp", "log", "sin", "lgamma", "sqrt", "modulo 1"]
    found = natively(lambda x: {name: UNARY[name](x) for name in names}, x)
    for name in names:
        assert_near(name, found[name], UNARY[name](x.double()))
    result = hsmc.ParticleFilter(Scalar(), 21, compile="native")(torch.tensor(Y).expand(9000, -1))
    assert_unbiased(result.log_evidence, Scalar().exact().kalman(Y).log_evidence, within=0.05)


def test_ctrl_c_stops_a_run_that_would_take_hours(monkeypatch):
    """The signal is sent by a Python thread, which could not run if the engine held the GIL."""
    pf, call = hsmc.ParticleFilter(Scalar(), 1_000_000, compile="native"), launch.Launcher._call

    def interrupted(self, job):
        if job[STEPS] > 1000:
            threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        return call(self, job)

    monkeypatch.setattr(launch.Launcher, "_call", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            pf(torch.zeros(1_000_000))
    finally:
        signal.signal(signal.SIGINT, before)
    assert pf(Y).log_evidence.isfinite()


def test_threads_share_one_filter():
    pf, y = hsmc.ParticleFilter(Scalar(), 500, compile="native"), torch.tensor(Y * 9).expand(2, -1)
    exact, before = Scalar().exact().kalman(y).log_evidence, torch.get_num_threads()
    run = torch.no_grad()(lambda _: pf(y).log_evidence)
    torch.set_num_threads(2)
    try:
        found = torch.stack(list(ThreadPoolExecutor(4).map(run, range(200))))
    finally:
        torch.set_num_threads(before)
    assert_unbiased(found, exact, within=0.2)
