"""The way from the arguments of a call with ``tolerance=`` to its result."""

import dataclasses

import numpy as np

from jaxclone._core import checks
from jaxclone._core.progress import in_stages
from jaxclone._core.storage import writing
from jaxclone.diagnostics.domain import as_infinite, domain_of
from jaxclone.results.scgf import Result
from jaxclone.run.checkpoints.slots import journal_at
from jaxclone.run.execution import handing_back
from jaxclone.run.options import Options
from jaxclone.run.request import Request
from jaxclone.simulate.kinds.interface import time_step_of
from jaxclone.simulate.problems import Problems
from jaxclone.solvers.pipeline import with_a_stable_step
from jaxclone.solvers.tolerance.phases import side_by_side
from jaxclone.solvers.tolerance.searches import Searches, Wishes

#: In time steps, this stands for the length of the runs before that is known.
_USUAL_STEPS = 2**16


def read_wishes(
    tolerance: float | None,
    budget: float | None,
    clones: int | None,
    time: float | None,
    self_check: bool,
) -> Wishes | None:
    """None if the sizes of the run are fixed."""
    checks.choice("self_check", self_check, (True, False))
    if tolerance is not None:
        return Wishes(checks.positive("tolerance", tolerance), budget, clones, time, self_check)
    if budget is not None:
        raise ValueError(
            f"budget={budget!r} limits the search for a tolerance; pass tolerance too."
        )
    return None


def meet_tolerance(request: Request, options: Options, wishes: Wishes) -> Result:
    """The result, without warnings about it. The options' checkpoint must be a journal."""
    if options.burn_in:
        raise ValueError(
            f"burn_in={options.burn_in!r} needs one run with fixed settings, and tolerance makes "
            "several; leave one of them out."
        )
    if options.burn_in is not None:
        checks.warn("burn_in=0 is not used, since tolerance chooses each run's own; leave it out.")
    progress = checks.choice("progress", options.progress, (None, True, False))
    domain = domain_of(Problems(request.problem()), _USUAL_STEPS * time_step_of(request.model))
    # Where the SCGF is infinite, a search at k = 0 gives the result its form.
    finite = dataclasses.replace(request, tilts=request.tilts * ~domain.infinite[:, None])

    def restored(result: Result) -> Result:
        result = dataclasses.replace(result, k=request.tilts.reshape(np.shape(result.k))[()])
        unrun = "log_normalizer", "replica_values", "replica_stderr", "series"
        return as_infinite(result, domain.infinite, *unrun)

    def solve(asked: Request) -> Result:
        with in_stages(progress) as stages:
            shown = dataclasses.replace(options, stages=stages)
            searches = Searches(asked, shown, wishes, domain.edge & ~domain.infinite)
            with handing_back(lambda partial: restored(searches.so_far(partial))):
                searches.to_the_end()
            stages.end(searches.reached())
        return restored(searches.answer())

    return with_a_stable_step(finite, solve)


def meet_tolerance_for_each(
    requests: list[Request], options: Options, wishes: Wishes, checkpoint: writing.Path | None
) -> Result:
    """One model after another, in a result with a single axis. Each has a checkpoint of its own."""
    parts: list[Result] = []
    count = len(requests[0].tilts)

    def so_far(partial: Result | None) -> Result | None:
        if not (begun := parts if partial is None else [*parts, partial]):
            return None
        begun = [
            dataclasses.replace(x, population=None, weights=None, potentials=None) for x in begun
        ]
        waiting = [_not_begun(begun[0])] * (len(requests) - len(begun))
        return side_by_side(begun + waiting, (count * len(requests),))

    with handing_back(so_far):
        for number, request in enumerate(requests):
            flat, own = (
                request.part(list(range(count))),
                options.for_run(number) if number else options,
            )
            path = f"{checkpoint}.{number}" if checkpoint is not None and number else checkpoint
            with journal_at(path, "scgf", flat.problem(), own.key) as journal:
                parts.append(
                    meet_tolerance(flat, dataclasses.replace(own, checkpoint=journal), wishes)
                )
    return side_by_side(parts, (count * len(requests),))


def _not_begun(like: Result) -> Result:
    def unknown(array: np.ndarray) -> np.ndarray:
        return np.full_like(array, np.nan) if array.dtype.kind == "f" else np.zeros_like(array)

    settings = like.settings | {"budget_needed": None}
    blank = dataclasses.replace(like.map_points(unknown), k=like.k, jumps=0, settings=settings)
    return blank._with_causes(interrupted=np.ones(np.shape(like.value), bool))
