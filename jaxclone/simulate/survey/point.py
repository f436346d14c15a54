"""One k of one model, on which the search calls its compiled functions.

The searches run on the CPU, as single moves would starve an accelerator. They keep the run's own
precision, since a 64-bit trace is another model at a tie such as ``x > 0.1``.
"""

import functools
from collections.abc import Callable
from typing import Generic

from jaxclone._core.devices import on_the_host
from jaxclone._core.pytrees import Array, PyTree
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.processes import ranges
from jaxclone.processes.process import Model
from jaxclone.simulate.native.lattices.pattern_table import may_overflow
from jaxclone.simulate.problem import Buildable, Problem
from jaxclone.simulate.survey.site_table import SiteTable


class Point(Generic[Model]):
    """One k of one model, whose problem is ``buildable.build()``.

    Points of one form share ``jitted``.

    With a ``table``, which ``table_for`` makes, the search reads that and compiles nothing.
    """

    def __init__(self, jitted: Jitted, buildable: Buildable[Model], table: SiteTable | None = None):
        if isinstance(buildable, Problem):
            buildable = buildable.replace(guide=None, measures={})
        self.jitted, self.buildable, self.table = jitted, buildable, table
        self.problem: Problem[Model] = buildable.build()
        self.timeline = self.problem.model.timeline
        self.has_moves = self.problem.model.has_moves

    def call(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """Call ``function(problem, *arguments)`` on the CPU, which suits its many small steps."""
        with on_the_host():
            return self.jitted.call(_built, self.buildable, arguments, each=function)

    def overflows_in(self, *sets: PyTree) -> bool:
        """Whether the model's numbers go wrong in any of those sets of states."""
        if not ranges.needs_watching(self.problem.subject):
            return False
        table = self.table
        if table and not may_overflow(self.jitted, self.buildable, table.low, table.base):
            return False
        try:
            for states in sets:
                ranges.check_with(functools.partial(self.call, _range_flags), states)
        except ValueError:
            return True
        return False


def _range_flags(problem: Problem, states: PyTree) -> Array:
    return ranges.flags_for(problem.subject, states)


def _built(
    _: None, buildable: Buildable, arguments: PyTree, *, each: Callable[..., PyTree]
) -> PyTree:
    return each(buildable.build(), *arguments)
