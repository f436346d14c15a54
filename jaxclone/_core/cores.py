"""Sharing the CPU's cores between the populations that are running."""

import contextlib
import math
import os
import threading
from collections.abc import Iterator

import numpy as np

from jaxclone._core import limits

#: How many compiled calls are under way. The native code reads it, to take only its share of cores.
RUNNING = np.zeros(1, np.int64)

_lock = threading.Lock()


def cores() -> int:
    """The cores that this process may use."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(count or 1, limits.cpu_quota()))


@contextlib.contextmanager
def running(calls: int) -> Iterator[None]:
    with _lock:
        RUNNING[0] += calls
    try:
        yield
    finally:
        with _lock:
            RUNNING[0] -= calls
