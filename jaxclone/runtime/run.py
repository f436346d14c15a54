"""The host loop: it deals short compiled calls to threads until every batch has finished."""

import collections
import concurrent.futures as futures
import heapq
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxclone.base.progress import progress_bar
from jaxclone.base.pytrees import float64, real_dtype
from jaxclone.engines.population import Fault
from jaxclone.runtime.batch import Batch, joined
from jaxclone.runtime.checkpoint import Checkpoint
from jaxclone.runtime.plan import Plan
from jaxclone.statistics.summary import Run

#: Called with each batch at time 0 and at each stop; it returns the batch to go on with.
Observer = Callable[[Batch, float], Batch]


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
    batches = Batch.all_of(plan) if checkpoint is None else checkpoint.resume()
    try:
        schedule(plan, batches, observer, checkpoint)
    except KeyboardInterrupt:
        if checkpoint is not None:
            checkpoint.save_alone(batches)
        raise Interrupted(finish(collect(plan, batches))) from None
    if checkpoint is not None:
        checkpoint.save(batches)
    return finish(collect(plan, batches))


def schedule(
    plan: Plan,
    batches: list[Batch],
    observer: Observer | None = None,
    checkpoint: Checkpoint | None = None,
) -> None:
    """Advance ``batches`` in place, the hindmost first, so that all end together."""
    compiled, double = plan.compiled, real_dtype() == np.float64
    threads, resident = compiled.placement.threads, compiled.placement.resident

    def submit(function: Callable[..., Any], *arguments: Any) -> futures.Future[Any]:
        def call() -> Any:
            with float64(double):  # JAX's precision is local to a thread.
                return function(*arguments)

        return pool.submit(call)

    def turn(batch: Batch) -> Batch:
        if batch.population is None:
            batch = batch.loaded(plan)
            if observer is not None:
                batch = observer(batch, 0.0)
        if (stop := batch.next_stop(plan)) is not None:
            batch = batch.advanced(plan, stop)
            if observer is not None and batch.next_stop(plan) != stop:
                batch = observer(batch, stop)
        return batch.ended(plan) if batch.next_stop(plan) is None else batch

    def covered(batch: Batch) -> float:
        return batch.size * plan.time if batch.finished else batch.recording.now[: batch.size].sum()

    waiting = collections.deque(range(len(batches)))
    ready = [(0.0, waiting.popleft()) for _ in range(min(resident, len(batches), 256))]
    running: dict[futures.Future[Any], int] = {}
    pool = futures.ThreadPoolExecutor(max(threads, 2))
    bar = progress_bar(plan.options.progress, plan.populations * plan.time, "cloning")
    try:
        # Compiling in threads overlaps the compiled, and leaves this one free for Ctrl-C.
        names = ["steps", "start", "out_of_range"] + ["snapshot"] * (checkpoint is not None)
        for compiling in [submit(getattr, compiled, name) for name in names]:
            compiling.result()
        bar.update(sum(map(covered, batches)))
        while ready or running:
            while ready and len(running) < threads:
                index = heapq.heappop(ready)[1]
                running[submit(turn, batches[index])] = index
            for done in futures.wait(running, 0.5, futures.FIRST_COMPLETED).done:
                index = running.pop(done)
                before, batches[index] = batches[index], done.result()
                bar.update(
                    min(covered(batches[index]) - covered(before), getattr(bar, "total", 0) - bar.n)
                )
                if not batches[index].finished:
                    heapq.heappush(ready, (batches[index].recording.now.min(), index))
                elif waiting:
                    heapq.heappush(ready, (0.0, waiting.popleft()))
                if checkpoint is not None and checkpoint.is_due():
                    checkpoint.save(batches)
    finally:
        bar.close()
        pool.shutdown(wait=False, cancel_futures=True)


def collect(plan: Plan, batches: list[Batch]) -> Run:
    parts = [(batch.recording, batch.log_normalizer, batch.fault, batch.quiet) for batch in batches]
    recording, log_normalizer, fault, quiet = joined(batches, parts)
    whole = all(batch.snapshot is not None for batch in batches)
    snapshot = joined(batches, [batch.snapshot for batch in batches]) if whole else None
    extinct = fault == Fault.EXTINCT
    return Run(
        recording, plan.windows, log_normalizer, extinct, quiet, plan.measure_shapes, snapshot
    )
