"""The size and the cost of a run, for all the functions that choose their own.

Cost is counted in jumps, and a time step counts as one.
"""

from typing import NamedTuple

import numpy as np

from jaxclone._core import checks
from jaxclone._core.devices import lanes_to_fill
from jaxclone.processes.process import Process
from jaxclone.run import memory
from jaxclone.run.options import Options
from jaxclone.simulate.kinds.interface import kind_of

#: Intervals cost something even where nothing jumps, so a clone counts as at least this many jumps.
LEAST_JUMPS = 64
#: Numbers of clones go up in powers of this, which keeps the compilations few.
CLONES_FACTOR = 4
#: Clones so large that they fill this memory keep a device busy, however few they are.
_WIDE_START_BYTES = 2**32


class Size(NamedTuple):
    """How large a run is. Its ``length`` is its time, or its replicas if the time is fixed."""

    clones: int
    length: float
    unit_cost: float = 0.0  # of one clone, for each unit of length
    dt: float = 0.0  # 0 for a model with no time step

    @property
    def cost(self) -> float:
        return self.unit_cost * self.clones * self.length

    def affordable_length(self, budget: float) -> float:
        return budget / self.unit_cost / self.clones

    def within(self, budget: float) -> "Size":
        """The same clones, for no longer than the budget pays for."""
        return self._replace(length=min(self.length, self.affordable_length(budget)))

    def with_more_clones(self, factor: float, most: int) -> "Size":
        """The size with about that many times the clones. They do not grow beyond ``most``."""
        powers = np.ceil(np.log(factor) / np.log(CLONES_FACTOR) - 0.25)
        wanted = self.clones * CLONES_FACTOR**powers
        return self._replace(clones=int(min(wanted, max(most, self.clones))))

    def with_shorter_step(self, factor: float) -> "Size":
        return self._replace(dt=self.dt / factor, unit_cost=self.unit_cost * factor)


def read_budget(budget: float | None, model: Process) -> float:
    """The most jumps for one point."""
    if budget is None:
        return kind_of(model).budget(model)
    return float(checks.positive("budget", budget))


def free_lanes(model: Process, options: Options) -> int:
    """How many clones of the model a run may have without taking longer. It is 0 on a CPU."""
    if not (lanes := lanes_to_fill()):
        return 0
    room = checks.positive("memory", options.memory or _WIDE_START_BYTES)
    return int(min(lanes, min(room, _WIDE_START_BYTES) / memory.estimate(64 + 32 * model.size)))
