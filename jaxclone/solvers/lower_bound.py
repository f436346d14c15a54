"""The variational lower bound that a guide gives."""

import dataclasses
from typing import Any

from jaxclone._core.pytrees import ArrayLike
from jaxclone.guides.family import Function, Guiding
from jaxclone.guides.guide import GuideLike, flat
from jaxclone.processes.observable import Observed
from jaxclone.processes.process import Process
from jaxclone.results.lower_bound import LowerBound
from jaxclone.results.scgf import Result
from jaxclone.results.statistics import flags
from jaxclone.run.execution import Execution, execute, handing_back
from jaxclone.run.options import Options
from jaxclone.run.plan import Plan
from jaxclone.run.request import Request
from jaxclone.simulate.problems import Problems


def lower_bound(
    model: Process, observable: Observed, k: ArrayLike, guide: GuideLike | None, **options: Any
) -> LowerBound:
    """The variational bound on the SCGF that a guide's dynamics give, with its error.

    It is k times their mean of A/T, less their relative entropy rate, and equals their average of
    (L_k r) / r. There is no selection, so it has no population bias. It holds once the dynamics
    are stationary, so give it a ``burn_in`` that is long enough, or ``guide.warm_start()``.
    Where they are not, ``reliable`` is False.

    Args:
        model, observable, k, guide: as for ``scgf``; the model must have listed moves.
        options: as for ``scgf``: clones, time, burn_in, key, replicas, start, ...
    """
    request = Request.read(model, observable, k, guide, start=options.pop("start", None))
    if not model.has_moves or any(each.adapted for each in request.observables):
        raise TypeError(
            f"model is a {type(model).__name__} whose guided rates cannot be summed; pass a "
            "JumpProcess, or a MarkovChain with moves= and no adapted pair."
        )
    problem = request.problem().replace(selects=False)
    if problem.time_dependent:
        raise ValueError("time_dependent=True rules out a lower bound; use scgf.")
    if problem.guide is None:
        problem = problem.replace(guide=Guiding(Function(flat), None))
    execution = Execution(Plan.of(Problems(problem), Options.read(**options)))

    def summary(_: None = None) -> Result:
        # The clones' potential takes the observable's place, so its mean is the series to judge.
        record = execution.collect()
        record = dataclasses.replace(record, recording=record.recording.of_mean())
        return request.summarise(execution.plan, record)

    with handing_back(summary):
        execute([execution])
    run = summary()
    # There is no selection, and a bound may lie far below the SCGF.
    causes = flags.without(run.causes, {"bias", "trapped"})
    bound = LowerBound(run.k, run.value, run.stderr, run.settings, causes)
    flags.warn(bound.labels(), causes)
    return bound
