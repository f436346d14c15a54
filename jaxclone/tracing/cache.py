"""The one cache, of compiled programs and of what else tracing finds."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")

_MOST_ENTRIES = 512

_entries: collections.OrderedDict[Hashable, tuple[Any, list[Any]]] = collections.OrderedDict()
_lock = threading.Lock()


def cached(key: Hashable, make: Callable[[], T]) -> T:
    """What ``make`` gave for an equal key. Threads that want the same thing wait for the first."""
    with _lock:
        own_lock, made = _entries.setdefault(key, (threading.Lock(), []))
        _entries.move_to_end(key)
        while len(_entries) > _MOST_ENTRIES:
            _entries.popitem(last=False)
    with own_lock:
        if not made:
            made.append(make())
        return made[0]


def clear() -> None:
    with _lock:
        _entries.clear()
