"""Holding a process-wide switch from several threads."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import TypeAlias

Switch: TypeAlias = Callable[[], AbstractContextManager[object]]


def shared(switch: Switch) -> Switch:
    """``switch``, which the first of overlapping users enters and the last one leaves.

    If each saved and restored it, one would restore what another had only borrowed.
    """
    lock, held, users = threading.Lock(), contextlib.ExitStack(), 0

    @contextlib.contextmanager
    def use() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                held.enter_context(switch())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    held.close()

    return use
