"""The host loop: it deals short compiled calls to threads until every group has finished."""

import collections
import concurrent.futures as futures
import heapq
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxclone.base.trees import float64, real_dtype
from jaxclone.drivers.checkpoint import Checkpoint
from jaxclone.drivers.group import Group, joined
from jaxclone.drivers.plan import Plan
from jaxclone.drivers.progress import progress_bar
from jaxclone.engines.population import Fault
from jaxclone.results.summary import Run

#: Called with each group at time 0 and at each stop; it returns the group to go on with.
Observer = Callable[[Group, float], Group]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. ``result`` holds the work so far, marked as unreliable.

    A point that had not started is NaN there. After an uncaught one, an interactive session finds
    it as ``sys.last_value.result``.
    """

    def __init__(self, result: Any):
        super().__init__("the work so far is in this exception's .result")
        self.result = result


def execute(plan: Plan, finish: Callable[[Run], Any], observer: Observer | None = None) -> Any:
    """Run the plan, and return what ``finish`` makes of it."""
    checkpoint = None if plan.options.checkpoint is None else Checkpoint(plan)
    groups = Group.all_of(plan) if checkpoint is None else checkpoint.resume()
    try:
        schedule(plan, groups, observer, checkpoint)
    except KeyboardInterrupt:
        if checkpoint is not None:
            checkpoint.save_alone(groups)
        raise Interrupted(finish(collect(plan, groups))) from None
    if checkpoint is not None:
        checkpoint.save(groups)
    return finish(collect(plan, groups))


def schedule(
    plan: Plan,
    groups: list[Group],
    observer: Observer | None = None,
    checkpoint: Checkpoint | None = None,
) -> None:
    """Advance ``groups`` in place, the hindmost first, so that all end together."""
    programs, double = plan.programs, real_dtype() == np.float64
    threads, resident = programs.placement.threads, programs.placement.resident

    def submit(function: Callable[..., Any], *arguments: Any) -> futures.Future[Any]:
        def call() -> Any:
            with float64(double):  # JAX's precision is local to a thread.
                return function(*arguments)

        return pool.submit(call)

    def turn(group: Group) -> Group:
        if group.population is None:
            group = group.loaded(plan)
            if observer is not None:
                group = observer(group, 0.0)
        if (stop := group.next_stop(plan)) is not None:
            group = group.advanced(plan, stop)
            if observer is not None and group.next_stop(plan) != stop:
                group = observer(group, stop)
        return group.ended(plan) if group.next_stop(plan) is None else group

    def covered(group: Group) -> float:
        return group.size * plan.time if group.finished else group.recording.now[: group.size].sum()

    waiting = collections.deque(range(len(groups)))
    ready = [(0.0, waiting.popleft()) for _ in range(min(resident, len(groups), 256))]
    running: dict[futures.Future[Any], int] = {}
    pool = futures.ThreadPoolExecutor(max(threads, 2))
    bar = progress_bar(plan.options.progress, plan.populations * plan.time, "cloning")
    try:
        # Compiling in threads overlaps the programs, and leaves this one free for Ctrl-C.
        names = ["steps", "start", "out_of_range"] + ["snapshot"] * (checkpoint is not None)
        for compiling in [submit(getattr, programs, name) for name in names]:
            compiling.result()
        bar.update(sum(map(covered, groups)))
        while ready or running:
            while ready and len(running) < threads:
                index = heapq.heappop(ready)[1]
                running[submit(turn, groups[index])] = index
            for done in futures.wait(running, 0.5, futures.FIRST_COMPLETED).done:
                index = running.pop(done)
                before, groups[index] = groups[index], done.result()
                bar.update(
                    min(covered(groups[index]) - covered(before), getattr(bar, "total", 0) - bar.n)
                )
                if not groups[index].finished:
                    heapq.heappush(ready, (groups[index].recording.now.min(), index))
                elif waiting:
                    heapq.heappush(ready, (0.0, waiting.popleft()))
                if checkpoint is not None and checkpoint.is_due():
                    checkpoint.save(groups)
    finally:
        bar.close()
        pool.shutdown(wait=False, cancel_futures=True)


def collect(plan: Plan, groups: list[Group]) -> Run:
    parts = [(group.recording, group.log_normalizer, group.fault, group.quiet) for group in groups]
    recording, log_normalizer, fault, quiet = joined(groups, parts)
    whole = all(group.snapshot is not None for group in groups)
    snapshot = joined(groups, [group.snapshot for group in groups]) if whole else None
    extinct = fault == Fault.EXTINCT
    return Run(
        recording, plan.windows, log_normalizer, extinct, quiet, plan.measure_shapes, snapshot
    )
