"""The functions that advance a batch whose clones a native loop moves.

In the usual case none of them is compiled for the model. Populations start on the host, and their
steps are one native routine, which finds the model's loop through a handle.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from jaxclone._core import streams
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import Array, PyTree, real_dtype
from jaxclone._core.tracing.cache import Cache
from jaxclone.processes import ranges
from jaxclone.run.batch_programs import Inputs
from jaxclone.run.compiled_steps import Advanced, CompiledSteps
from jaxclone.run.native import guide_weights
from jaxclone.run.native.starts import Started, Starts
from jaxclone.run.native.table_watch import TableWatch
from jaxclone.simulate.engines import lineage
from jaxclone.simulate.engines.lockstep import LOCKSTEP, most_ticks
from jaxclone.simulate.engines.native.lockstep import Given, run_steps
from jaxclone.simulate.engines.native.settling import Record
from jaxclone.simulate.engines.population import Fault, Population, unstarted
from jaxclone.simulate.native.compiler import bridge
from jaxclone.simulate.native.handles import Handle
from jaxclone.simulate.native.lattices.pattern_table import may_overflow
from jaxclone.simulate.native.loops_of_a_run import Loops
from jaxclone.simulate.stepper import FEW_CLONES, Snapshot, Stepper
from jaxclone.simulate.steps import take_steps
from jaxclone.simulate.support import dynamics_on, native_loops
from jaxclone.simulate.survey.definition import survey, table_for
from jaxclone.simulate.survey.point import Point


def _derived(seeds: np.ndarray, number: int) -> np.ndarray:
    """For each seed, that row of ``streams.derive``, as ``Stepper.init`` takes it."""
    return np.stack(streams.threefry(seeds.T, np.uint32(number), np.uint32(0)), axis=-1)


class NativeSteps(CompiledSteps):
    def __init__(self, *arguments: Any):
        super().__init__(*arguments)
        place, self.problem = self.placement, self.problems.problem(0)
        assert place.coverage is not None
        self.coverage, self.table = place.coverage, TableWatch(place.coverage)
        self.dynamics: Any = dynamics_on(self.coverage, self.problem, self.engine.name)
        lanes, loops = place.layout.lanes, native_loops(self.problem)
        #: Whether a table holds every pattern that a clone can have.
        self._has_all_patterns = bool(loops and loops.has_patterns and self.coverage.complete)
        self._loops = Loops(self.dynamics, lanes, self.pattern_tables, place.kept_loops)
        self._needs_watching = ranges.needs_watching(self.problem.subject)
        self._starts, self._sound_models = Cache(2), Cache(2**12)

    @property
    def table_range(self) -> tuple[int, int] | None:
        covered = self.coverage
        return None if covered.complete or self.table.beyond else (covered.low, covered.base)

    def _jobs(self, snapshots: bool) -> list[Callable[[], object]]:
        def loop() -> None:
            if self.coverage.base:
                self._loops.at(self.problems, 0).routine.address()

        return [lambda: self.steps, loop]

    def _stored_shape(self) -> PyTree:
        state = self.problem.state_shape()
        stored = self.dynamics.pack(np.zeros((1, *state.shape), state.dtype))
        return jax.ShapeDtypeStruct((self.placement.layout.lanes, stored.size), stored.dtype)

    def _placed(self, tree: PyTree, specs: PyTree) -> PyTree:
        """Place the arrays, unless there is just one CPU, which takes the host's as they are."""
        moves = len(self.placement.devices) > 1 or self.coverage.fused
        return super()._placed(tree, specs) if moves else tree

    def _first_clones(self, inputs: Inputs, seeds: np.ndarray, count: int) -> Started:
        problems, stored = inputs.problems, self.shapes[0].clones
        shape = len(seeds), count, stored.shape[1]
        found = Started(np.empty(shape, stored.dtype), np.empty(len(seeds), bool))
        for point in np.unique(inputs.points):
            rows, buildable = np.flatnonzero(inputs.points == point), problems.buildable(point)
            make = functools.partial(Starts, self.jitted, buildable, self.dynamics.pack)
            starts = self._starts.get(problems.model_key(point), make)
            found.clones[rows], found.admitted[rows] = starts.of(_derived(seeds[rows], 0), count)
        return found

    def start(self, inputs: Inputs, seeds: np.ndarray) -> Population:
        layout = self.placement.layout
        clones, admitted = self._first_clones(inputs, seeds, layout.clones)
        if idle := layout.lanes * layout.devices - layout.clones:
            clones = np.pad(clones, ((0, 0), (0, idle), (0, 0)), "edge")
        fault = np.where(admitted, Fault.NONE, Fault.BAD_START).astype(np.int32)
        one = unstarted(self.problem, layout.clones)[0]
        populations = jax.tree.map(lambda leaf: np.repeat(leaf[None], len(seeds), axis=0), one)
        populations = populations._replace(clones=clones, seed=_derived(seeds, 1), fault=fault)
        if self.problem.guide is not None and self.problem.selects:
            log_r = self._log_r(inputs, self._unpacked(clones[:, : layout.clones]))
            weights, populations.growth[:, 0] = guide_weights.reweighed(populations.weights, log_r)
            fault[~np.isfinite(populations.growth[:, 0])] = Fault.BAD_NUMBER
            populations = populations._replace(weights=weights)
        return self._placed(populations, self.population_specs)

    def _log_r(self, inputs: Inputs, states: PyTree) -> np.ndarray:
        problems = map(inputs.problems.problem, inputs.points)
        return np.stack(
            list(map(functools.partial(guide_weights.log_r, self.jitted), problems, states))
        )

    def _unpacked(self, clones: np.ndarray) -> np.ndarray:
        states = self.dynamics.unpack(clones.reshape(-1, clones.shape[-1]))
        return states.reshape(*clones.shape[:2], *states.shape[1:])

    def pack(self, inputs: Inputs, states: Any) -> PyTree:
        clones = self.dynamics.pack(states.reshape(-1, *states.shape[2:]))
        return self._placed(clones.reshape(*states.shape[:2], -1), self.population_specs.clones)

    def first_states(self, inputs: Inputs, seeds: np.ndarray) -> PyTree:
        return self._unpacked(self._first_clones(inputs, seeds, FEW_CLONES).clones)

    def look(
        self, inputs: Inputs, populations: Population, states: bool, potentials: bool
    ) -> Snapshot:
        if potentials or self.problem.measures:
            return super().look(inputs, populations, states, potentials)
        weights, zeros = fetch(populations.weights), np.zeros(len(inputs.points), real_dtype())
        guided, log_end_factor, none = self.problem.guide is not None, zeros, weights[:, :0]
        plain = self.states(inputs, populations) if states or guided else None
        if guided:
            weights, log_end_factor = guide_weights.reweighed(weights, -self._log_r(inputs, plain))
        seen = plain if states else None, weights, log_end_factor, np.zeros_like(weights)
        return Snapshot._make([*seen, none, none, zeros])

    def states(self, inputs: Inputs, populations: Population) -> PyTree:
        return self._unpacked(fetch(populations.clones)[:, : self.placement.layout.clones])

    def can_move(self, inputs: Inputs, populations: Population) -> np.ndarray:
        if not self._has_all_patterns:
            return super().can_move(inputs, populations)
        clones, weights = fetch((populations.clones, populations.weights))
        found, tables = [], Cache(1)
        for row, point in enumerate(inputs.points):
            buildable, model = inputs.problems.buildable(point), inputs.problems.model_key(point)
            make = functools.partial(table_for, self.pattern_tables, inputs.problems, point)
            table = tables.get(model, make)
            heaviest = np.argsort(-weights[row])[
                : min(ranges.STATES, np.sum(weights[row] > 0) or 1)
            ]
            states = self.dynamics.unpack(clones[row, heaviest])
            found.append(survey(Point(self.jitted, buildable, table), states).exit_rate.any())
        return np.array(found)

    def check_ranges(self, inputs: Inputs, populations: Population) -> None:
        """There is nothing to watch if a table has all the patterns, and none of them overflows."""
        problem, covered = self.problem, self.coverage
        if not self._needs_watching:
            return
        tabled = self._has_all_patterns and not problem.measures

        def is_sound(point: int) -> bool:
            asked = inputs.problems.buildable(point), covered.low, covered.base
            return not may_overflow(self.jitted, *asked)

        keyed = ((inputs.problems.model_key(x), x) for x in np.unique(inputs.points))
        verdicts = (self._sound_models.get(key, functools.partial(is_sound, x)) for key, x in keyed)
        if not (tabled and all(verdicts)):
            super().check_ranges(inputs, populations)

    def advance(self, inputs: Inputs, populations: Population, controls: Array) -> Advanced:
        while True:
            beyond, ended = self.table.beyond, super().advance(inputs, populations, controls)
            if self.table.accepts(ended[1].fault, beyond):
                return ended

    def _call_steps(self, inputs: Inputs, populations: Population, controls: Array) -> Advanced:
        place, steps = self.placement, self.steps
        # A row for each population, and a column for each device that has a share of it.
        addresses = np.zeros((place.batch_size, place.layout.devices), np.uint64)
        each, handles = addresses.size // len(place.devices), {}
        for number, (row, column) in enumerate(np.ndindex(addresses.shape)):
            device, point = place.devices[number // each], inputs.points[row]
            if self.coverage.base and device.process_index == jax.process_index():
                if (device, point) not in handles:
                    loop = self._loops.at(inputs.problems, point)
                    handles[device, point] = Handle(loop, place.layout.lanes, place.cores)
                addresses[row, column] = handles[device, point].address
        found = self._placed(bridge.wide(addresses), place.by_lane(1))
        return jax.block_until_ready(steps(inputs, (populations, found), controls))

    @property
    def steps(self) -> Callable[..., PyTree]:
        """The program of the steps, whose second argument is the pair of populations
        and handles."""
        layout, beyond = self.placement.layout, self.table.beyond
        plain = self.engine is LOCKSTEP and layout.devices == 1 and not self.problem.measures
        if plain and layout.selects_natively(self.kernel) and not (beyond or self.units):
            return self._whole_steps
        handle = jax.ShapeDtypeStruct((2,), np.uint32)
        return self._steps_around(handle, self.placement.by_lane(1), beyond)

    def _steps_around(
        self, handle: PyTree, specs: PyTree, beyond: bool, key: Hashable = None
    ) -> Callable[..., PyTree]:
        """XLA runs the steps. ``handle`` is the shape of what one population's dynamics ``use``.

        With None, the array program moves the clones from the start.
        """
        by_arrays = beyond and self.coverage.by_arrays
        sizes = self.most_steps, self.placement.batched

        def steps(stepper: Stepper, argument: tuple[Population, Any], controls: Array) -> Advanced:
            population, handle = argument
            if handle is not None:
                stepper.dynamics.use(handle, beyond and not by_arrays)
                if by_arrays:
                    stepper.dynamics.successor = dynamics_on(None, stepper.problem)
                    stepper.dynamics.compiles_fast = False
                return take_steps(stepper, population, controls, *sizes)
            other = Stepper(
                stepper.problem, self.engine, stepper.kernel, stepper.layout, None, self.units
            )
            population = other.adopt(population, stepper)
            count, ended, records = take_steps(other, population, controls, *sizes)
            return count, stepper.adopt(ended, other), records

        argument, specs = (self.shapes[0], handle), (self.population_specs, specs)
        return self._steps_program(steps, argument, specs, (beyond, key))

    @functools.cached_property
    def _whole_steps(self) -> Callable[..., PyTree]:
        """The program holds nothing but the call of a routine, and depends only on its shapes."""
        place, problem, most = self.placement, self.problem, self.most_steps
        timed = np.full(len(problem.observables), -1, np.int32)
        timed[problem.with_per_time] = np.arange(len(problem.with_per_time))
        settings = np.array([most_ticks(self.dynamics, place.layout), problem.selects], np.int32)
        fixed = settings, timed, lineage.sampled_clones(place.layout.clones)

        def steps(given: Given[Array], populations: Population) -> PyTree:
            return run_steps(given, populations, most)

        own, shared = place.by_population, PartitionSpec()
        specs = Given(own, own, *[shared] * 4), self.population_specs
        rows = (
            np.zeros((place.batch_size, 2), np.uint32),
            self.problems.tilts[[0] * place.batch_size],
        )
        given = jax.tree.map(place.abstract, Given(*rows, self._controls, *fixed), specs[0])
        arguments = given, self._abstract(self.shapes[0], specs[1])
        outputs = own, specs[1], Record(*[own] * len(Record._fields))
        key = run_steps, most, tuple((x.shape, x.dtype) for x in jax.tree.leaves(arguments))
        program = self._compile(key, steps, arguments, specs, outputs)
        fixed = self._placed(fixed, (shared,) * 3)

        def call(inputs: Inputs, argument: tuple[Population, Array], controls: Array) -> Any:
            k = self._placed(inputs.problems.tilts[inputs.points], own)
            taken, ended, records = program(Given(argument[1], k, controls, *fixed), argument[0])
            zeros = np.zeros(records.elapsed.shape, real_dtype())
            return taken, ended, records.info(zeros, zeros[..., None][..., :0])

        return call
