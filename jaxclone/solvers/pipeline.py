"""The one way from a request and its plan, through the run and its checks, to a result.

Every question takes it, so each has the same checks, checkpoints and handling of Ctrl-C. What a
check looks for is up to the kind of model; see ``simulate/kinds/interface.py``.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from jaxclone._core import checks
from jaxclone.diagnostics.domain import Domain, as_infinite, domain_of, near_edge
from jaxclone.diagnostics.longer_steps import LongerSteps
from jaxclone.diagnostics.self_check import SelfCheck, across_k, has_scgf
from jaxclone.results.scgf import Result
from jaxclone.results.statistics import flags
from jaxclone.results.statistics.summary import Run
from jaxclone.run.execution import Execution, execute, handing_back
from jaxclone.run.plan import Plan
from jaxclone.run.request import Request
from jaxclone.simulate.kinds.interface import BlownUpError, time_step_of

T = TypeVar("T")

#: How often a time step that blows up is cut to a quarter, before that is taken to be no cure.
_MOST_SHORTENINGS = 4


class Outcome(NamedTuple):
    plan: Plan  # as it was run, which a checkpoint may have changed
    run: Run
    result: Result
    jumps: np.ndarray  # at each point, with those of the runs that checked its time step


def run_to_the_end(plan: Plan) -> Run:
    """The bare record of a run, for a question that makes its own estimates from it."""
    execution = Execution(plan)
    execute([execution])
    return execution.collect()


def estimate(
    request: Request,
    plan: Plan,
    domain: Domain | None = None,
    step_bias: bool = False,
    meanwhile: Callable[[], object] | None = None,
) -> Outcome:
    """Run the plan and summarise it, with what is known of the ``domain`` of the SCGF."""
    execution = Execution(dataclasses.replace(plan, excused=domain.infinite) if domain else plan)
    plan = execution.plan
    longer = LongerSteps(plan) if step_bias and time_step_of(plan.problem.model) else None
    with handing_back(lambda _: request.summarise(plan, execution.collect())):
        execute([execution, *(longer.first if longer else ())], meanwhile)
    run = execution.collect()
    result, jumps = request.summarise(plan, run), run.jumps(plan.replicas)
    if domain:
        result = as_infinite(near_edge(request, result, domain.edge), domain.infinite)
    if longer:
        with handing_back(lambda _: result._with_causes(interrupted=True)):
            result, steps = longer.judge(result)
        jumps = jumps + steps
    return Outcome(plan, run, result, jumps)


def answer(
    request: Request, plan: Plan, self_check: bool = True, step_bias: bool = True
) -> Outcome:
    """The outcome of one run, with all the checks of each of its points unless they are refused."""
    if not checks.choice("self_check", self_check, (True, False)):
        return estimate(request, plan)
    domain, check = domain_of(plan.problems, plan.time), SelfCheck.of(plan, plan.time)
    outcome = estimate(request, plan, domain, step_bias, check.prepare if check else None)
    if check is None:
        return outcome
    plan, run, result, _ = outcome
    # A probe is compared with the estimate, so that must be sound for its own phase.
    sound = np.ravel(flags.without(result.causes, {"timestep"}) == "")
    with handing_back(lambda _: result._with_causes(interrupted=True)):
        found = check.examine(plan, range(sound.size), result, run.jumps(plan.replicas), sound)
    floors = np.array([each.floor for each in found])
    undecided = np.array([each.undecided or each.out_of_reach for each in found])
    return outcome._replace(result=result._with_evidence(floors, transition=undecided))


def concluded(result: Result, plan: Plan, self_check: bool = True) -> Result:
    """The result for the user: its points are checked against each other, and its flags warn."""
    result = across_k(result) if self_check and has_scgf(plan.problem) else result
    result._warn()
    return result


def with_a_stable_step(request: Request, solve: Callable[[Request], T]) -> T:
    """What ``solve`` gives, with the time step shortened for as long as it blows up."""
    for _ in range(_MOST_SHORTENINGS):
        with contextlib.suppress(BlownUpError):
            return solve(request)
        request = request.with_time_step(time_step_of(request.model) / 4)
    return solve(request)
