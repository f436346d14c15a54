"""The one cache in memory, of compiled programs and of what else tracing finds."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")


class Cache:
    """A cache that forgets what was used longest ago once it has more than ``most`` entries."""

    def __init__(self, most: int):
        self._most, self._lock = most, threading.Lock()
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """What ``make`` gave for an equal key. Threads that want the same wait for the first."""
        with self._lock:
            own_lock, made = self._entries.setdefault(key, (threading.Lock(), []))
            self._entries.move_to_end(key)
            while len(self._entries) > self._most:
                self._entries.popitem(last=False)
        with own_lock:
            if not made:
                made.append(make())
            return made[0]

    def clear(self) -> None:
        with self._lock:
            self._entries.clear()


_of_the_process = Cache(1024)
cached, clear = _of_the_process.get, _of_the_process.clear
