"""Running plans: from their checkpoints or their starts, through the scheduler, to their ends."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from jaxclone._core.progress import progress_bar
from jaxclone.results.statistics.summary import Run
from jaxclone.run.advance import ThroughTheStops, advance
from jaxclone.run.batch import Batch, collect
from jaxclone.run.checkpoints.checkpoint import Checkpoint
from jaxclone.run.plan import Plan
from jaxclone.run.scheduler import Task, in_one_turn, schedule


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. ``result`` holds the work so far, marked as unreliable.

    A point that had not started is NaN there. From ``learn_guide`` it is the guide as far as it was
    trained, or None before that began. After an uncaught one, an interactive session finds it as
    ``sys.last_value.result``.
    """

    def __init__(self, result: Any):
        super().__init__("the work so far is in this exception's .result")
        self.result = result


@contextlib.contextmanager
def handing_back(work_so_far: Callable[[Any], object]) -> Iterator[None]:
    """Turn Ctrl-C into ``Interrupted``. The function gets what an inner one held, or None."""
    try:
        yield
    except KeyboardInterrupt as stopped:
        inner = stopped.result if isinstance(stopped, Interrupted) else None
        raise Interrupted(work_so_far(inner)) from None


class Execution:
    """One run. ``batches`` is kept up to date, so that an interrupted run has its work so far."""

    def __init__(self, plan: Plan):
        slot = plan.options.checkpoint
        self.checkpoint = slot and Checkpoint(plan, slot)
        self.batches = self.checkpoint.resume() if self.checkpoint else Batch.all_of(plan)
        #: A checkpoint may have changed its burn-in.
        self.plan = self.batches[0].plan

    def save(self) -> None:
        if self.checkpoint:
            self.checkpoint.save(self.batches)

    def collect(self) -> Run:
        return collect(self.batches)


def execute(runs: Sequence[Execution], meanwhile: Callable[[], object] | None = None) -> None:
    """Take the runs to their ends, side by side. ``meanwhile`` is called alongside them."""
    try:
        _to_the_end(runs, meanwhile)
    except KeyboardInterrupt:
        # Saving would wait for other processes, which may not have stopped.
        for run in runs if jax.process_count() == 1 else ():
            run.save()
        raise
    for run in runs:
        run.save()


def _to_the_end(runs: Sequence[Execution], meanwhile: Callable[[], object] | None) -> None:
    owners = [(run, number) for run in runs for number in range(len(run.batches))]
    plan, place = runs[0].plan, runs[0].plan.placement

    def task(batch: Batch) -> Task[Batch]:
        return (yield from advance(batch.loaded().with_readings(), ThroughTheStops())).ended()

    def covered(batch: Batch) -> float:
        return batch.size * plan.time if batch.finished else batch.recording.now[: batch.size].sum()

    def watch(number: int, batch: Batch) -> float:
        if not number:  # That is the task of ``meanwhile``.
            return 0.0
        run, row = owners[number - 1]
        before, run.batches[row] = run.batches[row], batch
        bar.update(min(covered(batch) - covered(before), getattr(bar, "total", 0) - bar.n))
        if run.checkpoint and run.checkpoint.slot.is_due():
            run.save()
        return batch.recording.now.min()

    total = sum(run.plan.populations * plan.time for run in runs)
    with progress_bar(plan.options.progress, total, "cloning", plan.options.stages) as bar:
        ends_with_a_glance = plan.guided and not plan.options.keep_population
        # Where no second thread may share the devices, it overlaps with the compilation instead.
        early, late = (None, meanwhile) if place.threads > 1 else (meanwhile, None)
        for run in runs:
            run.plan.compiled.prepare(bool(run.checkpoint) or ends_with_a_glance, early)
            early = None
        batches = [run.batches[number] for run, number in owners]
        bar.update(sum(map(covered, batches)))
        tasks = [in_one_turn(late or (lambda: None)), *map(task, batches)]
        schedule(tasks, place.threads, min(run.plan.placement.resident for run in runs), watch)
