"""Building C++ into libraries, which are kept in the user's cache."""

import atexit
import concurrent.futures
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from .trace import NoCompiler, Unsupported

SOURCES = Path(__file__).parent / "cpp"

FLAGS = (
    *("-std=c++17", "-O2", "-shared", "-fPIC", "-pthread", "-fvisibility=hidden", "-Wno-psabi"),
    # Arithmetic is IEEE's, and integers wrap as torch's do.
    *("-ffp-contract=off", "-fno-math-errno", "-fwrapv", "-fno-strict-aliasing", "-fno-exceptions"),
    "-march=native" if platform.machine() in ("x86_64", "AMD64") else "-mcpu=native",
)


def compiler() -> tuple[str, ...]:
    """The command in ``CXX``, or else the first compiler on the path."""
    return _find_compiler(os.environ.get("CXX", ""), os.environ.get("PATH", ""))


@functools.cache
def _find_compiler(chosen: str, path: str) -> tuple[str, ...]:
    for name, *options in [shlex.split(chosen)] if chosen.strip() else [["g++"], ["clang++"]]:
        if found := shutil.which(name, path=path):
            return (found, *options)
    raise NoCompiler("no C++ compiler was found; install g++ or clang++, or name one in CXX")


@functools.cache
def _toolchain(command: tuple[str, ...]) -> bytes:
    """All that a library depends on but its own source. The macros name compiler and processor."""
    macros = _run([*command, *FLAGS, "-dM", "-E", "-x", "c++", "-"], "")
    headers = [path.read_text(encoding="utf-8") for path in sorted(SOURCES.iterdir())]
    return hashlib.sha256("\0".join([*command, *FLAGS, macros, *headers]).encode()).digest()


def _run(command: list[str], source: str) -> str:
    try:
        done = subprocess.run(command, input=source, capture_output=True, text=True, check=False)
    except OSError as error:
        raise NoCompiler(f"the C++ compiler could not be started: {error}") from None
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        raise Unsupported(f"{command[0]} failed: {(errors or [done.stderr.strip()])[0][:300]}")
    return done.stdout


def cache() -> Path:
    """A folder that only this user can write to, since the libraries in it are run."""
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (root if root.is_absolute() else Path.home() / ".cache") / "torch_hsmc"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if (
            status.st_uid == os.getuid()
            and not status.st_mode & 0o022
            and os.access(folder, os.W_OK)
        ):
            return folder
    except (OSError, RuntimeError):
        pass
    return _temporary(os.getpid())


@functools.cache
def _temporary(process: int) -> Path:
    folder = tempfile.mkdtemp(prefix="torch_hsmc-")

    @atexit.register
    def remove() -> None:
        if os.getpid() == process:  # A forked child inherits this, and not the folder.
            shutil.rmtree(folder, ignore_errors=True)

    return Path(folder)


@functools.cache
def _library(source: str, command: tuple[str, ...]) -> ctypes.CDLL:
    folder = cache()
    path = folder / f"{hashlib.sha256(_toolchain(command) + source.encode()).hexdigest()[:40]}.so"
    # A library that was cut short would crash the process as it is loaded, so it ends in its hash.
    if not path.exists() or not _is_whole(path.read_bytes()):
        # Built aside and then renamed, so that another process finds all of it or none.
        with tempfile.TemporaryDirectory(dir=folder) as aside:
            made = Path(aside) / "library.so"
            _run([*command, *FLAGS, f"-I{SOURCES}", "-o", str(made), "-x", "c++", "-"], source)
            content = made.read_bytes()
            made.write_bytes(content + hashlib.sha256(content).digest())
            made.replace(path)
    return ctypes.CDLL(str(path))


def _is_whole(content: bytes) -> bool:
    return hashlib.sha256(content[:-32]).digest() == content[-32:]


def runtime_source(real: str, backward: bool = False) -> str:
    """The loop over time, for weights of the C++ type ``real``."""
    return f'#define HSMC_REAL {real}\n#include "{"backward" if backward else "runtime"}.cpp"\n'


def libraries(*sources: str) -> list[ctypes.CDLL]:
    """The libraries of ``sources``. Those that are not in the cache are built side by side."""
    if os.name != "posix":
        raise Unsupported("the native engine needs Linux or macOS")
    command = compiler()
    _toolchain(command)
    try:
        with concurrent.futures.ThreadPoolExecutor(len(sources)) as pool:
            return list(pool.map(_library, sources, [command] * len(sources)))
    except OSError as error:
        raise Unsupported(f"its code could not be stored or loaded: {error}") from None
