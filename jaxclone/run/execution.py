"""One run of a plan: from its checkpoint or its start, through the scheduler, to its record."""

from collections.abc import Callable
from typing import Any

from jaxclone._core.progress import progress_bar
from jaxclone.results.statistics.summary import Run
from jaxclone.run.advance import Observer, ThroughTheStops, advance
from jaxclone.run.batch import Batch, joined
from jaxclone.run.checkpoint import Checkpoint
from jaxclone.run.plan import Plan
from jaxclone.run.scheduler import Task, schedule
from jaxclone.simulate.engines.population import Fault


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. ``result`` holds the work so far, marked as unreliable.

    A point that had not started is NaN there. After an uncaught one, an interactive session finds
    it as ``sys.last_value.result``.
    """

    def __init__(self, result: Any):
        super().__init__("the work so far is in this exception's .result")
        self.result = result


def execute(
    plan: Plan,
    finish: Callable[[Run], Any],
    observer: Observer | None = None,
    meanwhile: Callable[[], Any] | None = None,
) -> Any:
    """Run the plan, and return what ``finish`` makes of it. ``meanwhile`` runs alongside."""
    checkpoint = None if plan.options.checkpoint is None else Checkpoint(plan)
    batches = Batch.all_of(plan) if checkpoint is None else checkpoint.resume()
    try:
        _to_the_end(plan, batches, observer or (lambda batch, stop: batch), checkpoint, meanwhile)
    except KeyboardInterrupt:
        if checkpoint is not None:
            checkpoint.save_alone(batches)
        raise Interrupted(finish(collect(plan, batches))) from None
    if checkpoint is not None:
        checkpoint.save(batches)
    return finish(collect(plan, batches))


def _to_the_end(
    plan: Plan,
    batches: list[Batch],
    observer: Observer,
    checkpoint: Checkpoint | None,
    meanwhile: Callable[[], Any] | None,
) -> None:
    """``batches`` is kept up to date, so that an interrupted run has its work so far."""

    def task(batch: Batch) -> Task[Batch]:
        goal = ThroughTheStops(plan, observer)
        return (yield from advance(plan, observer(batch.loaded(plan), 0.0), goal)).ended(plan)

    def covered(batch: Batch) -> float:
        return batch.size * plan.time if batch.finished else batch.recording.now[: batch.size].sum()

    def side_task() -> Task[Any]:
        yield from ()
        return meanwhile and meanwhile()

    def watch(number: int, batch: Batch) -> float:
        if (number := number - 1) < 0:
            return 0.0
        before, batches[number] = batches[number], batch
        bar.update(min(covered(batch) - covered(before), getattr(bar, "total", 0) - bar.n))
        if checkpoint is not None and checkpoint.is_due():
            checkpoint.save(batches)
        return batch.recording.now.min()

    with progress_bar(plan.options.progress, plan.populations * plan.time, "cloning") as bar:
        ends_with_a_glance = plan.guided and not plan.options.keep_population
        place = plan.placement
        # Where no second thread may share the devices, it overlaps with the compilation instead.
        early, meanwhile = (None, meanwhile) if place.threads > 1 else (meanwhile, None)
        plan.compiled.prepare(checkpoint is not None or ends_with_a_glance, early)
        bar.update(sum(map(covered, batches)))
        schedule([side_task(), *map(task, batches)], place.threads, place.resident, watch)


def collect(plan: Plan, batches: list[Batch]) -> Run:
    parts = [(batch.recording, batch.log_normalizer, batch.fault, batch.quiet) for batch in batches]
    recording, log_normalizer, fault, quiet = joined(batches, parts)
    whole = all(batch.snapshot is not None for batch in batches)
    snapshot = joined(batches, [batch.snapshot for batch in batches]) if whole else None
    extinct = fault == Fault.EXTINCT
    return Run(
        recording, plan.windows, log_normalizer, extinct, quiet, plan.measure_shapes, snapshot
    )
