"""The variational lower bound that a guide gives."""

import dataclasses
from typing import Any

from jaxclone.drivers.cloning import Question
from jaxclone.drivers.plan import Options, Plan
from jaxclone.drivers.points import Points
from jaxclone.guides.family import Function, Guiding
from jaxclone.guides.guide import flat
from jaxclone.processes.process import Process
from jaxclone.results.bound import LowerBound


def lower_bound(model: Process, observable: Any, k: Any, guide: Any, **options: Any) -> LowerBound:
    """The variational bound on the SCGF that a guide's dynamics give, with its error.

    It is k times their mean of A/T, less their relative entropy rate, and equals their average of
    (L_k r) / r. There is no selection, so it has no population bias. It holds once the dynamics
    are stationary, so give it a ``burn_in`` that is long enough, or ``guide.warm_start()``.

    Args:
        model, observable, k, guide: as for ``scgf``; the model must have listed moves.
        options: as for ``scgf``: clones, time, burn_in, key, replicas, ...
    """
    question = Question.read(model, observable, k, guide)
    if not model.has_moves or any(each.adapted for each in question.observables):
        raise TypeError(
            f"model is a {type(model).__name__} whose guided rates cannot be summed; pass a "
            "JumpProcess, or a MarkovChain with moves= and no adapted pair."
        )
    problem = question.problem().replace(selects=False)
    if problem.guide is None:
        problem = problem.replace(guide=Guiding(Function(flat), None))
    plan = Plan(Points(problem), Options.read(**options))
    # The clones' potential takes the observable's place, so its average comes out as the mean.
    run = dataclasses.replace(question, vector=True).run(plan)
    k = question.tilts.reshape(*question.shape, -1)
    return LowerBound(
        k if question.vector else k[..., 0][()],
        run.mean[..., 0][()],
        run.mean_stderr[..., 0][()],
        run.settings,
    )
