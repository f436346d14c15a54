"""The compiled functions that advance a batch of populations."""

import functools
import operator
from collections.abc import Callable, Hashable
from typing import TypeAlias

import jax
import numpy as np
from jax.sharding import PartitionSpec

from jaxclone._core import compensated, cores
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import Array, PyTree, real_dtype, take
from jaxclone.processes import ranges
from jaxclone.run.batch_programs import BatchPrograms, Inputs
from jaxclone.run.scheduler import in_threads
from jaxclone.simulate.engines.population import Info, Population
from jaxclone.simulate.stepper import Snapshot, SomeClones, Stepper
from jaxclone.simulate.steps import take_steps

#: The steps that each population took, the populations after them, and a record of each step.
Advanced: TypeAlias = tuple[Array, Population, Info]


def _glance(stepper: Stepper, population: Population) -> Snapshot:
    return stepper.snapshot(population, with_potentials=False)


class CompiledSteps(BatchPrograms):
    """The programs that start, advance and read the batches of one plan.

    Each function takes the ``Inputs`` of a batch first, and arrays with populations first.
    """

    #: A call that is given a multiple of this many steps has no idle ones.
    steps_a_block = 1

    @property
    def loop(self) -> str:
        """The back end that moves the clones."""
        return self.placement.loop

    @property
    def table_range(self) -> tuple[int, int] | None:
        """The lowest value and the number of values beyond which a lattice's clones would need
        another program, if there is such a limit."""
        return None

    def prepare(self, snapshots: bool, meanwhile: Callable[[], object] | None = None) -> None:
        """Compile now, in threads: the programs overlap, and this one is free for Ctrl-C."""
        jobs = self._jobs(snapshots) + ([meanwhile] if meanwhile else [])
        in_threads(operator.call, jobs, max(self.placement.threads, 2))

    def _jobs(self, snapshots: bool) -> list[Callable[[], object]]:
        jobs = [lambda: self.steps, lambda: self._start, lambda: self._out_of_range]
        return jobs + [lambda: self._snapshot(_glance)] * snapshots

    @property
    def _start(self) -> Callable[..., Population]:
        seed, own = jax.ShapeDtypeStruct((2,), np.uint32), self.placement.by_population
        return self._program(Stepper.init, seed, own, self.population_specs)

    def start(self, inputs: Inputs, seeds: np.ndarray) -> Population:
        return self._start(inputs, self.placement.put(seeds, self.placement.by_population))

    @functools.cached_property
    def most_steps(self) -> int:
        size = sum(leaf.size for leaf in jax.tree.leaves(self.shapes[1]))
        most = int(np.clip(2**20 // (size * self.placement.batch_size), 16, 512))
        return most - most % self.steps_a_block

    def controls(self, until: float, longest: float, lag: float, steps: int) -> Array:
        limits = np.minimum([longest, lag, steps], np.finfo(real_dtype()).max)
        values = np.append(compensated.split(until), limits).astype(real_dtype())
        return self._placed(values, PartitionSpec())

    @property
    def _controls(self) -> jax.ShapeDtypeStruct:
        return self.placement.abstract(np.zeros(5, real_dtype()), PartitionSpec())

    def _steps_program(
        self,
        steps: Callable[..., PyTree],
        argument: PyTree,
        specs: PyTree,
        variant: Hashable = None,
    ) -> Callable[..., PyTree]:
        own = self.placement.by_population
        outputs = own, self.population_specs, jax.tree.map(lambda _: own, self.shapes[1])
        return self._program(
            steps, argument, specs, outputs, (self._controls,), (self._settings, variant)
        )

    @property
    def steps(self) -> Callable[..., PyTree]:
        """The program from the inputs, the populations and the controls to what ``advance``
        returns.
        """

        def steps(stepper: Stepper, population: Population, controls: Array) -> Advanced:
            batched = self.placement.batched
            return take_steps(stepper, population, controls, self.most_steps, batched)

        return self._steps_program(steps, self.shapes[0], self.population_specs)

    def _call_steps(self, inputs: Inputs, populations: Population, controls: Array) -> Advanced:
        return jax.block_until_ready(self.steps(inputs, populations, controls))

    def advance(self, inputs: Inputs, populations: Population, controls: Array) -> Advanced:
        """The steps taken, the populations, and a record of each step."""
        with cores.running(len(self.placement.mesh.local_devices)):
            ended = self._call_steps(inputs, populations, controls)
        self.check_ranges(inputs, ended[1])
        return ended

    def _query(
        self, method: Callable[[Stepper, Population], PyTree], outputs: PyTree
    ) -> Callable[..., PyTree]:
        return self._program(method, self.shapes[0], self.population_specs, outputs)

    def _of_some_clones(
        self, method: Callable[[Stepper, SomeClones], Array]
    ) -> Callable[..., PyTree]:
        """A function of the inputs and the populations, which gives one answer for each.

        The program that has the model's functions is not compiled again for another number of
        clones or another engine.
        """
        place, shape = self.placement, jax.ShapeDtypeStruct
        states = jax.tree.map(
            lambda x: shape((ranges.STATES, *x.shape[1:]), x.dtype), self.shapes[2]
        )
        now = jax.dtypes.canonicalize_dtype(float if self.problems.problem(0).timed else int)
        some = SomeClones(shape((ranges.STATES, 2), np.uint32), states, shape((), now))
        specs = SomeClones(place.by_population, self._state_specs, place.by_population)
        choose = self._query(Stepper.some_clones, specs)
        unused = tuple((leaf.shape, leaf.dtype) for leaf in self._kernel_leaves)
        key = place.batch_size, place.batched, place.layout.devices, unused
        answer = self._program(method, some, specs, place.by_population, key=key)
        return lambda inputs, populations: fetch(answer(inputs, choose(inputs, populations)))

    @functools.cached_property
    def _out_of_range(self) -> Callable[[Inputs, Population], np.ndarray] | None:
        """The program that looks for overflow, or None if there is nothing to watch."""
        if ranges.needs_watching(self.problems.problem(0).subject):
            with ranges.if_possible():
                return self._of_some_clones(Stepper.out_of_range)
        return None

    def check_ranges(self, inputs: Inputs, populations: Population) -> None:
        if self._out_of_range is not None:
            ranges.refuse(self._out_of_range(inputs, populations))

    def first_states(self, inputs: Inputs, seeds: np.ndarray) -> PyTree:
        """A few starting states for each population, on the host."""
        outputs = jax.tree.map(lambda _: self.placement.by_population, self.shapes[2])
        return fetch(self._query(Stepper.first_states, outputs)(inputs, self.start(inputs, seeds)))

    def can_move(self, inputs: Inputs, populations: Population) -> np.ndarray:
        return self._of_some_clones(Stepper.can_move)(inputs, populations) > 0

    def _snapshot(
        self, function: Callable[[Stepper, Population], Snapshot]
    ) -> Callable[..., PyTree]:
        outputs = Snapshot._make([self._state_specs, *[self.placement.by_population] * 6])
        return self._query(function, outputs)

    def look(
        self, inputs: Inputs, populations: Population, states: bool, potentials: bool
    ) -> Snapshot:
        """The populations now, on the host. The potentials are 0 unless they are asked for."""
        snapshot = self._snapshot(Stepper.snapshot if potentials else _glance)(inputs, populations)
        snapshot = fetch(snapshot if states else snapshot._replace(states=None))
        return snapshot._replace(
            states=take(snapshot.states, np.s_[:, : snapshot.weights.shape[1]])
        )

    def states(self, inputs: Inputs, populations: Population) -> PyTree:
        """The clones as plain states, on the host."""
        return self.look(inputs, populations, True, False).states

    def pack(self, inputs: Inputs, states: PyTree) -> PyTree:
        """Clones on the devices, from the host's plain states for every lane."""
        specs, outputs = self._state_specs, self.population_specs.clones
        program = self._program(Stepper.pack, self.shapes[2], specs, outputs)
        return program(inputs, self._placed(states, specs))

    def restore(self, inputs: Inputs, populations: Population) -> Population:
        """Device populations from host ones whose ``clones`` are plain states."""
        layout, specs = self.placement.layout, self.population_specs
        lanes = np.minimum(np.arange(layout.lanes * layout.devices), layout.clones - 1)
        rest = self._placed(populations._replace(clones=()), specs._replace(clones=()))
        return rest._replace(clones=self.pack(inputs, take(populations.clones, np.s_[:, lanes])))
