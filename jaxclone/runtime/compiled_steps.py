"""The compiled functions that advance a batch of populations."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec

from jaxclone.base import compensated, cores, settings
from jaxclone.base.devices import AXIS, fetch
from jaxclone.base.pytrees import Array, PyTree, real, real_dtype, take
from jaxclone.engines.population import Engine, Fault, Population
from jaxclone.engines.stepper import Info, Snapshot, Stepper
from jaxclone.processes import ranges
from jaxclone.runtime.placement import Placement
from jaxclone.runtime.problems import Problems
from jaxclone.runtime.scheduler import in_threads
from jaxclone.runtime.table_watch import TableWatch
from jaxclone.selection.audit import audited
from jaxclone.selection.kernel import Kernel
from jaxclone.tracing.cache import cached


def _glance(stepper: Stepper, population: Population) -> Snapshot:
    return stepper.snapshot(population, with_potentials=False)


class CompiledSteps:
    """Each function takes the ``inputs`` of a batch first, and arrays with populations first."""

    def __init__(self, problems: Problems, engine: Engine, kernel: Kernel, placement: Placement):
        self.problems, self.placement = problems, placement
        self.engine, self.kernel = engine, kernel
        method = "rate" if engine.__name__ in ("event", "rejection") else "ancestors"
        selection = audited(kernel, method, placement.layout.clones)
        self._identity: Any = problems.identity, engine, selection, placement
        self._built: dict[str, Any] = {}
        self.table = TableWatch(placement.coverage)

    def _once(self, name: str, make: Callable[[], Any]) -> Any:
        if name not in self._built:
            self._built[name] = cached((name, self._identity), make)
        return self._built[name]

    def prepare(self, snapshots: bool, meanwhile: Callable[[], Any] | None = None) -> None:
        """Compile now, in threads: the programs overlap, and this one is free for Ctrl-C."""
        names = ["steps", "start", "out_of_range"] + ["glance"] * snapshots
        jobs: list[Any] = [functools.partial(getattr, self, name) for name in names]
        jobs += [meanwhile] if meanwhile else []
        in_threads(operator.call, jobs, max(self.placement.threads, 2))

    def inputs_for(self, problems: Problems) -> PyTree:
        """Those of other problems of the same structure, one for each population of a batch."""
        own = problems.select(np.arange(self.placement.batch_size)), self._host_inputs(0)[1]
        return jax.tree.map(self.placement.put, own, self._input_specs)

    def _stepper(self, inputs: PyTree) -> Stepper:
        leaves, kernel = inputs
        kernel = jax.tree.unflatten(jax.tree.structure(self.kernel), kernel)
        place = self.placement
        return Stepper(self.problems.build(leaves), self.engine, kernel, place.layout, place.loop)

    def _host_inputs(self, index: Any) -> PyTree:
        kernel = [np.asarray(leaf) for leaf in jax.tree.leaves(self.kernel)]
        narrow = [leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)) for leaf in kernel]
        return self.problems.select(index), narrow

    @property
    def _input_specs(self) -> PyTree:
        shared, own = PartitionSpec(), self.placement.by_population
        kernel = [shared for _ in jax.tree.leaves(self.kernel)]
        return [own if varies else shared for varies in self.problems.varies], kernel

    def inputs(self, points: np.ndarray) -> PyTree:
        return jax.tree.map(self.placement.put, self._host_inputs(points), self._input_specs)

    @property
    def shapes(self) -> tuple[Population, Info, Snapshot]:
        """Those of one population on one device."""

        def run(inputs: PyTree) -> Any:
            stepper = self._stepper(inputs)
            population = stepper.init(jnp.zeros(2, np.uint32))
            states = stepper.dynamics.unpack(population.clones)
            return population, stepper.blank_info(), Snapshot(states, *[real(0.0)] * 6)

        def traced() -> Any:
            axes = [(AXIS, self.placement.layout.devices)]
            return jax.make_jaxpr(run, axis_env=axes, return_shape=True)(self._host_inputs(0))[1]

        return self._once("shapes", traced)

    @functools.cached_property
    def population_specs(self) -> Population:
        place, shapes = self.placement, self.shapes[0]
        specs = jax.tree.map(lambda _: place.by_population, shapes)
        first = place.loop == "native"
        lanes = jax.tree.map(lambda leaf: place.by_lane(1 if first else leaf.ndim), shapes.clones)
        return specs._replace(clones=lanes)

    def _abstract(self, shapes: PyTree, specs: PyTree) -> PyTree:
        """A batch's arrays, from one population's."""

        def one(leaf: Any, spec: PartitionSpec) -> Any:
            shape = [self.placement.batch_size, *leaf.shape]
            if len(spec) > 1:
                shape[len(spec) - 1] *= self.placement.layout.devices
            sharding = self.placement.sharding(spec)
            return jax.ShapeDtypeStruct(tuple(shape), leaf.dtype, sharding=sharding)

        return jax.tree.map(one, shapes, specs)

    def _program(self, function: Callable[..., PyTree], *signature: PyTree) -> Any:
        """``_lower``, compiled once."""
        return self._once(function.__name__, lambda: self._lower(function, *signature).compile())

    @settings.full_precision()
    def _lower(
        self,
        function: Callable[..., PyTree],
        argument: PyTree,
        specs: PyTree,
        outputs: PyTree,
        *shared: Any,
    ) -> Any:
        """``function(stepper, argument, *shared)`` for a whole batch."""
        place, varies = self.placement, self.problems.varies

        def for_batch(inputs: PyTree, arguments: PyTree, *shared: Any) -> PyTree:
            def one(own: list[Any], argument: PyTree) -> PyTree:
                leaves = [a if v else b for a, b, v in zip(own, inputs[0], varies, strict=True)]
                return function(self._stepper((leaves, inputs[1])), argument, *shared)

            mapped = [x if v else None for x, v in zip(inputs[0], varies, strict=True)], arguments
            if jax.tree.leaves(arguments)[0].shape[0] == 1:
                return take(one(*take(mapped, 0)), None)
            return jax.vmap(one)(*mapped) if place.batched else lax.map(lambda a: one(*a), mapped)

        whole: Any = for_batch
        if len(place.devices) > 1:
            in_specs = self._input_specs, specs, *[PartitionSpec()] * len(shared)
            whole = jax.shard_map(
                whole, mesh=place.mesh, in_specs=in_specs, out_specs=outputs, check_vma=False
            )
        inputs = self._host_inputs(np.zeros(place.batch_size, int))
        inputs = jax.tree.map(place.abstract, inputs, self._input_specs)
        return jax.jit(whole).lower(inputs, self._abstract(argument, specs), *shared)

    @property
    def start(self) -> Any:
        """(inputs, seeds) -> populations"""
        seed, own = jax.ShapeDtypeStruct((2,), np.uint32), self.placement.by_population
        return self._program(Stepper.init, seed, own, self.population_specs)

    @property
    def most_steps(self) -> int:
        size = sum(leaf.size for leaf in jax.tree.leaves(self.shapes[1]))
        return int(np.clip(2**20 // (size * self.placement.batch_size), 16, 512))

    def controls(self, until: float, longest: float, lag: float, steps: int) -> Array:
        limits = np.minimum([longest, lag, steps], np.finfo(real_dtype()).max)
        values = np.append(compensated.split(until), limits).astype(real_dtype())
        return self.placement.put(values, PartitionSpec())

    def advance(self, inputs: PyTree, populations: Any, controls: Array) -> Any:
        """The steps taken, the populations, and a record of each step."""
        beyond, program = self.table.beyond, self.steps
        with cores.running(len(self.placement.mesh.local_devices)):
            ended = jax.block_until_ready(program(inputs, populations, controls))
        if not self.table.accepts(ended[1].fault, beyond):
            return self.advance(inputs, populations, controls)
        self.check_ranges(inputs, ended[1])
        return ended

    def _query(self, method: Callable[[Stepper, Population], Array]) -> Any:
        """(inputs, populations) -> one answer for each"""
        specs, own = self.population_specs, self.placement.by_population
        return self._program(method, self.shapes[0], specs, own)

    @functools.cached_property
    def out_of_range(self) -> Any:
        """None if there is nothing to watch."""
        if ranges.needs_watching(self.problems.problem(0).subject):
            with ranges.if_possible():
                return self._query(Stepper.out_of_range)
        return None

    def check_ranges(self, inputs: PyTree, populations: Population) -> None:
        if self.out_of_range is not None:
            ranges.refuse(fetch(self.out_of_range(inputs, populations)))

    def first_states(self, inputs: PyTree, populations: Any) -> PyTree:
        return fetch(self._query(Stepper.first_states)(inputs, populations))

    def can_move(self, inputs: PyTree, populations: Any) -> np.ndarray:
        return fetch(self._query(Stepper.can_move)(inputs, populations)) > 0

    @property
    def steps(self) -> Any:
        """(inputs, populations, controls) -> what ``advance`` returns"""
        covered, beyond = self.table.coverage, self.table.beyond

        def run(stepper: Stepper, population: Population, controls: Array) -> Any:
            if covered is None:
                return steps(stepper, population, controls)
            if not (beyond and covered.by_arrays):
                stepper.dynamics.prepare(covered, beyond)  # type: ignore[attr-defined]
                return steps(stepper, population, controls)
            plain = Stepper(stepper.problem, stepper.engine, stepper.kernel, stepper.layout)
            count, population, records = steps(plain, plain.adopt(population, stepper), controls)
            return count, stepper.adopt(population, plain), records

        def steps(stepper: Stepper, population: Population, controls: Array) -> Any:
            until, (longest, lag, budget) = controls[:2], controls[2:]

            def goes_on(carried: Any) -> Array:
                count, population, _ = carried
                left = compensated.difference(until, population.clock)
                return (count < budget) & (left > 0) & (population.fault == Fault.NONE)

            def step(carried: Any) -> Any:
                count, population, records = carried
                population, info = stepper.step(population, until, longest, lag)
                rows = (ravel_pytree(part)[0] for part in (info[:-1], info[-1]))
                put = functools.partial(lax.dynamic_update_index_in_dim, index=count, axis=0)
                return count + 1, population, tuple(map(put, records, rows))

            # A step writes one row of floats and one of integers, rather than a row of each field.
            *blank, counts = stepper.blank_info()
            floats, unravel = ravel_pytree(blank)
            records = tuple(jnp.zeros((self.most_steps, x.size), x.dtype) for x in (floats, counts))
            start = jnp.int32(0), population, records
            with jax.named_scope("steps"):
                count, population, (floats, counts) = lax.while_loop(goes_on, step, start)
            return count, population, Info._make([*jax.vmap(unravel)(floats), counts])

        def make() -> Any:
            specs, own = self.population_specs, self.placement.by_population
            controls = self.placement.abstract(np.zeros(5, real_dtype()), PartitionSpec())
            lowered = self._lower(run, self.shapes[0], specs, (own, specs, own), controls)
            if covered is None:
                return lowered.compile()
            from jaxclone.native.compiler.bridge import compile_loops

            # XLA and Numba each take seconds, so they overlap.
            return in_threads(operator.call, [lowered.compile, compile_loops], 2)[0]

        return self._once(f"steps {beyond}", make)

    def _snapshot(self, function: Callable[[Stepper, Population], Snapshot]) -> Any:
        own = self.placement.by_population
        outputs = Snapshot._make([self.placement.by_lane(1), *[own] * 6])
        return self._program(function, self.shapes[0], self.population_specs, outputs)

    @property
    def snapshot(self) -> Any:
        """(inputs, populations) -> snapshots"""
        return self._snapshot(Stepper.snapshot)

    @property
    def glance(self) -> Any:
        """The same, without potentials."""
        return self._snapshot(_glance)

    @property
    def _state_specs(self) -> PyTree:
        return jax.tree.map(lambda _: self.placement.by_lane(1), self.shapes[2].states)

    @property
    def pack(self) -> Any:
        """(inputs, plain states) -> clones"""
        outputs = self.population_specs.clones
        return self._program(Stepper.pack, self.shapes[2].states, self._state_specs, outputs)

    def restore(self, inputs: PyTree, populations: Population) -> Population:
        """Device populations from host ones whose ``clones`` are plain states."""
        place, specs = self.placement, self.population_specs
        layout = place.layout
        lanes = np.minimum(np.arange(layout.lanes * layout.devices), layout.clones - 1)
        spec = self._state_specs
        states = jax.tree.map(place.put, take(populations.clones, (slice(None), lanes)), spec)
        rest = jax.tree.map(place.put, populations._replace(clones=()), specs._replace(clones=()))
        return rest._replace(clones=self.pack(inputs, states))
