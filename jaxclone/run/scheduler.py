"""The one thread pool, and the scheduler that deals turns to it.

A task is a generator that yields before each compiled call. Calls are short, so the caller's
thread stays free for Ctrl-C, and a task that gets no further turn has stopped.
"""

import collections
import concurrent.futures as futures
import heapq
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, TypeVar

from jaxclone._core import settings

T = TypeVar("T")
Task = Generator[Any, None, T]
#: Gets a task's number and what it yielded or returned. It may say how far the task has come.
Watcher = Callable[[int, Any], float | None]


def schedule(
    tasks: Sequence[Task[T]], threads: int, resident: int = 256, watch: Watcher | None = None
) -> list[T]:
    """What the tasks return. Only ``resident`` are under way at once, and the hindmost goes next.

    ``watch`` is called in this thread after every turn. Tasks that it does not rank go in order.
    """
    waiting, turn = collections.deque(range(len(tasks))), settings.carried(_turn)
    ready = [(0.0, waiting.popleft()) for _ in range(min(resident, len(tasks), 256))]
    running: dict[futures.Future[Any], int] = {}
    results: list[Any] = [None] * len(tasks)
    pool = futures.ThreadPoolExecutor(threads)
    try:
        while ready or running:
            while ready and len(running) < threads:
                number = heapq.heappop(ready)[1]
                running[pool.submit(turn, tasks[number])] = number
            for done in futures.wait(running, 0.5, futures.FIRST_COMPLETED).done:
                number = running.pop(done)
                ended, results[number] = done.result()
                rank = watch(number, results[number]) if watch else None
                if not ended:
                    heapq.heappush(ready, (rank or 0.0, number))
                elif waiting:
                    heapq.heappush(ready, (0.0, waiting.popleft()))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return results


def _turn(task: Task[Any]) -> tuple[bool, Any]:
    try:
        return False, next(task)
    except StopIteration as ended:
        return True, ended.value


def in_one_turn(function: Callable[..., T], *arguments: object) -> Task[T]:
    yield from ()
    return function(*arguments)


def in_threads(
    function: Callable[[Any], T], items: Iterable[Any], threads: int, watch: Watcher | None = None
) -> list[T]:
    """Map the function over the items, as tasks of one turn each."""
    return schedule([in_one_turn(function, item) for item in items], threads, watch=watch)
