"""Sharing the CPU's cores between the populations that are running."""

import contextlib
import os
import threading
from collections.abc import Iterator

import numpy as np

#: How many compiled calls are under way. The native code reads it, to take only its share of cores.
RUNNING = np.zeros(1, np.int64)

_lock = threading.Lock()


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def running(calls: int) -> Iterator[None]:
    with _lock:
        RUNNING[0] += calls
    try:
        yield
    finally:
        with _lock:
            RUNNING[0] -= calls
