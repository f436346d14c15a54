"""The functions that advance a batch on a GPU, whose clones one kernel moves for a whole interval.

XLA runs the steps, as for the array program. The tables of the batch's loops are one more argument.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxclone._core.pytrees import Array, PyTree
from jaxclone._core.tracing.cache import Cache
from jaxclone.run.batch_programs import Inputs
from jaxclone.run.compiled_steps import Advanced
from jaxclone.run.native.steps import NativeSteps
from jaxclone.simulate.engines.population import Population
from jaxclone.simulate.native.gpu import kernels
from jaxclone.simulate.native.gpu.driver import DriverError
from jaxclone.simulate.native.handles import Loop
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.steps import FUSED_BLOCK
from jaxclone.simulate.support import warn_of_no_kernel


def _stacked(loops: list[Loop]) -> Loop:
    """One loop whose tables have a first axis over these loops.

    Lattices of one word may differ in their number of channels, as where a rate is 0. The code for
    the most serves all, since a row of zeros is a channel that never acts.
    """

    def together(*tables: np.ndarray) -> np.ndarray:
        longest = max(map(len, tables))
        found = np.zeros((len(tables), longest, *tables[0].shape[1:]), tables[0].dtype)
        for row, table in zip(found, tables, strict=True):
            row[: len(table)] = table
        return found

    code = max((loop.code for loop in loops), key=lambda code: sum(code.scratch_rows))
    return Loop(code, list(map(together, *(loop.tables for loop in loops))))


class FusedSteps(NativeSteps):
    steps_a_block = FUSED_BLOCK

    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        self._on_the_devices = Cache(self.placement.resident)
        self._loaded = True

    @property
    def loop(self) -> str:
        return "native" if self._loaded else "array"

    def _jobs(self, snapshots: bool) -> list[Callable[[], object]]:
        def steps() -> None:
            first = self.loops_of(self.problems, np.zeros(1, int))
            self.steps_with(first if self._loads(first) else None)

        return [steps]

    def loops_of(self, problems: Problems, points: np.ndarray) -> Loop:
        """The loop on the host, with a row of each table for each of the points."""
        return _stacked([self._loops.at(problems, point) for point in points.tolist()])

    def steps_with(self, loops: Loop | None) -> Callable[..., PyTree]:
        """The program of the steps, whose second argument is the pair of the populations and the
        loops.

        Without loops, the array program moves the clones.
        """
        if loops is None:
            return self._steps_around(None, None, True)
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), loops)
        key = loops.routine.number, loops.code.scratch_rows, *(x.shape for x in one.tables)
        return self._steps_around(one, self._specs_of(loops), self.table.beyond, key)

    def _specs_of(self, loops: Loop) -> Loop:
        return jax.tree.map(lambda _: self.placement.by_population, loops)

    def _loads(self, loops: Loop) -> bool:
        """Whether the driver takes their kernel."""
        try:
            kernels.load(loops.routine)
        except DriverError as error:
            self._loaded = False
            self.table.give_up()
            warn_of_no_kernel(str(error))
        return self._loaded

    def _call_steps(self, inputs: Inputs, populations: Population, controls: Array) -> Advanced:
        def place_loops() -> Loop | None:
            loops = self.loops_of(inputs.problems, inputs.points)
            return self._placed(loops, self._specs_of(loops)) if self._loads(loops) else None

        batch = inputs.problems, inputs.points.tobytes()
        loops = self._on_the_devices.get(batch, place_loops) if self._loaded else None
        return jax.block_until_ready(self.steps_with(loops)(inputs, (populations, loops), controls))
