"""Refusing at once a request that cannot fit in memory."""

import functools
import math
from pathlib import Path

import torch

# Other systems grow their swap on demand, so only what no computer of theirs holds is refused.
_UNKNOWN_HOST = 2**41


def require_memory(what: str, numbers: int, device: torch.device, dtype: torch.dtype) -> None:
    """Refuse to hold ``numbers`` values of ``dtype`` if ``device`` has less memory in all.

    Args:
        what: The argument to blame, with its value, such as ``"num_particles=1000"``.
        numbers: A lower bound on what is held at one time, so that no run that fits is refused.
    """
    needed, present = numbers * dtype.itemsize, _capacity(device)
    if needed > present:
        owner = "this machine" if device.type == "cpu" else f"device {device}"
        raise ValueError(
            f"{what} needs at least {needed:,} bytes of memory, and {owner} has {present:,}. "
            "Ask for less, or run fewer series at a time."
        )


def _capacity(device: torch.device) -> float:
    """Bytes in all, or infinity where that is not known, as on ``meta``."""
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    return _host_capacity(Path("/")) if device.type == "cpu" else math.inf


@functools.cache
def _host_capacity(root: Path) -> float:
    """Memory and swap, within the limits of this process's control groups."""
    sizes = {row[0]: int(row[1]) << 10 for row in map(str.split, _lines(root / "proc/meminfo"))}
    if "MemTotal:" not in sizes:
        return _UNKNOWN_HOST
    limits, swap = [sizes["MemTotal:"]], sizes.get("SwapTotal:", 0)
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, name = line.split(":", 2)
        if controllers in ("", "memory"):
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for group in (Path(name.lstrip("/")), *Path(name.lstrip("/")).parents):
                found = _lines(root / "sys/fs/cgroup" / controllers / group / file)
                limits += [int(limit) for limit in found if limit.isdigit()]
    return min(limits) + swap


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except OSError:
        return []
