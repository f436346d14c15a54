"""One run of a diffusion, with all its checks."""

import numpy as np

from jaxclone.diagnostics.domain import as_infinite, domain_of, near_edge
from jaxclone.diagnostics.step_size import LongerSteps, has_wall
from jaxclone.diagnostics.wells import better_wells, can_be_probed
from jaxclone.results.scgf import Result
from jaxclone.run.advance import Observer
from jaxclone.run.execution import Interrupted
from jaxclone.run.plan import Plan
from jaxclone.run.request import Request


def run_diffusion(
    request: Request, plan: Plan, observer: Observer | None = None, has_a_value: bool = True
) -> Result:
    """If the caller reports no SCGF, ``has_a_value`` spares the checks of that alone."""
    domain = domain_of(plan.problems, plan.time)
    plan.excused = domain.infinite
    longer = LongerSteps(request, plan)
    meanwhile = longer.run_first if has_a_value and longer.has_a_core else None
    try:
        result = request.run_and_count(plan, observer, meanwhile)[0]
    except BaseException:
        longer.cancel()
        raise
    result = as_infinite(near_edge(request, result, domain.edge), domain.infinite)
    if not has_a_value:
        return result
    try:
        result = longer.judge(result, has_wall(plan.problems))
        floors = np.full(plan.problems.count, -np.inf)
        for point, (floor, _) in better_wells(request, plan, result, can_be_probed(result)).items():
            floors[point] = floor
        return result._with_evidence(floors)
    except KeyboardInterrupt:
        raise Interrupted(result._with_causes(interrupted=True)) from None
