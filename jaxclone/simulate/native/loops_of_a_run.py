"""The native loop for each point of a run, made when first needed and then kept for a while."""

from typing import Any

import numpy as np

from jaxclone._core.devices import on_the_host
from jaxclone._core.tracing.cache import Cache
from jaxclone.simulate.native.coverage import Coverage
from jaxclone.simulate.native.handles import Loop
from jaxclone.simulate.native.lattices.pattern_table import PatternTables
from jaxclone.simulate.problem import Buildable
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.support import dynamics_on


def _traced_loop(_: None, buildable: Buildable, *, coverage: Coverage) -> Loop:
    dynamics: Any = dynamics_on(coverage, buildable.build())
    return dynamics.loop()


class Loops:
    """The loops of a run's points.

    ``dynamics`` is that of any one point. At most ``most`` loops are kept.
    """

    def __init__(self, dynamics: Any, clones: int, tables: PatternTables, most: int):
        self._dynamics, self._clones, self._tables = dynamics, clones, tables
        self._loops, self._makers = Cache(most), Cache(2)

    def at(self, problems: Problems, point: int) -> Loop:
        """The loop of one of the run's points."""
        return self._loops.get((problems, point), lambda: self._make(problems, point))

    def _make(self, problems: Problems, point: int) -> Loop:
        dynamics, buildable = self._dynamics, problems.buildable(point)
        covered = dynamics.coverage
        if not hasattr(dynamics, "loop_maker"):
            with on_the_host():
                return self._tables.jitted.call(_traced_loop, buildable, coverage=covered)

        def maker() -> Any:
            table = self._tables.at(problems, point, covered.low, covered.base)
            return dynamics.loop_maker(table, self._clones)

        k = np.asarray(problems.tilts[point], float)
        guide = dynamics.problem.guide and buildable.build().guide
        with on_the_host():
            return self._makers.get(problems.model_key(point), maker)(k, guide)
