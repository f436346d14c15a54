"""Meeting a tolerance for a diffusion, whose time step is chosen too."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np

from jaxclone._core.pytrees import concatenated, take
from jaxclone.diagnostics.domain import as_infinite, domain_of, near_edge
from jaxclone.diagnostics.step_size import LongerSteps, has_wall
from jaxclone.diagnostics.wells import better_wells, can_be_probed
from jaxclone.results.scgf import Result
from jaxclone.run.faults import BlownUpError
from jaxclone.run.plan import Options, Plan
from jaxclone.run.problems import Problems
from jaxclone.run.request import Request
from jaxclone.solvers.tolerance.search import Search
from jaxclone.solvers.tolerance.searches import Searches, meet_tolerance

#: How often a step that blows up is cut to a quarter, before that is taken to be no cure.
_MOST_SHORTENINGS = 4
#: Stands for the length of the runs, which is not yet known.
_USUAL_STEPS = 2**16
#: With more coordinates, a learned guide seldom pays for its training.
_MOST_GUIDED_COORDINATES = 16


def meet_tolerance_with_dt(
    request: Request, options: Options, tolerance: Any, budget: Any, self_check: bool
) -> Result:
    """Where the SCGF is infinite, a search at k = 0 gives the result its form."""
    model: Any = request.model
    domain = domain_of(Problems(request.problem()), _USUAL_STEPS * model.dt)
    kind = functools.partial(_DiffusionSearches, domain.edge & ~domain.infinite)
    tilts = request.tilts * ~domain.infinite[:, None]
    for shortened in range(_MOST_SHORTENINGS + 1):
        shorter = model.replace(dt=model.dt / 4**shortened)
        asked = dataclasses.replace(request, model=shorter, tilts=tilts)
        try:
            result = meet_tolerance(asked, options, tolerance, budget, self_check, kind)
            break
        except BlownUpError:
            if shortened == _MOST_SHORTENINGS:
                raise
    result = dataclasses.replace(result, k=request.tilts.reshape(np.shape(result.k))[()])
    unrun = "log_normalizer", "replica_values", "replica_stderr", "series"
    return as_infinite(result, domain.infinite, *unrun)


class _DiffusionSearches(Searches):
    def __init__(self, edge: np.ndarray, *arguments: Any):
        super().__init__(*arguments)
        model: Any = self.request.model
        self.edge, self.wall = edge, has_wall(Problems(self.problem))
        self.probes_wells, self.checks, self.solvable = self.checks, False, False
        small = model.size <= _MOST_GUIDED_COORDINATES
        self.may_learn = small and self.request.guide is None and not self.problem.timed
        for phases in self.all:
            phases.first.dt = float(model.dt)

    def _asked(self, members: list[Search]) -> Request:
        """The start goes into the request, so that the runs with longer steps share it."""
        asked, first = super()._asked(members), members[0]
        if first.start is not None:
            starts = concatenated(take(search.start, None) for search in members)
            asked = dataclasses.replace(asked, starts=starts)
        return dataclasses.replace(asked, model=asked.model.replace(dt=first.dt))

    def _review(
        self, members: list[Search], asked: Request, plan: Plan, result: Result, jumps: np.ndarray
    ) -> None:
        result = near_edge(asked, result, self.edge[[search.point for search in members]])
        longer = LongerSteps(asked, plan)
        result = longer.judge(result, self.wall)
        super()._review(members, asked, plan, result, jumps + longer.steps)
        for search in members:
            search.shorten_step(self.tolerance, self.wall)
        due = can_be_probed(result) & [self.probes_wells and not each.probed for each in members]
        for search in itertools.compress(members, due):
            search.probed = True
        for row, (_, states) in better_wells(asked, plan, result, due).items():
            members[row].start, members[row].comparable, members[row].met = states, False, False
