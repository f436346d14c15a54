"""Turning a function of one population into a program for a whole batch, on all its devices."""

import functools
import operator
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import PartitionSpec

from jaxclone._core import settings
from jaxclone._core.batching import map_rows
from jaxclone._core.pytrees import Array, PyTree, flatten, shapes_of
from jaxclone._core.tracing import programs
from jaxclone._core.tracing.cache import cached
from jaxclone._core.tracing.jitted import Jitted
from jaxclone._core.tracing.programs import Unshared
from jaxclone._core.tracing.user_functions import is_ours
from jaxclone.run.placement import Placement
from jaxclone.run.scheduler import in_threads
from jaxclone.selection.audit import audited
from jaxclone.selection.kernel import Kernel
from jaxclone.simulate.engines.population import Engine, Info, Population, unstarted
from jaxclone.simulate.kinds.interface import kind_of
from jaxclone.simulate.native.lattices.pattern_table import PatternTables
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.stepper import Stepper


class Inputs(NamedTuple):
    """The numbers of a batch's problems."""

    problems: Problems
    points: np.ndarray  # the one that each population runs
    arrays: PyTree  # their leaves and the kernel's, on the devices


class _ForBatch(programs.Program):
    """A program whose first argument is a batch's ``Inputs``."""

    def __call__(self, *arguments: PyTree) -> PyTree:
        return super().__call__(arguments[0].arrays, *arguments[1:])


class BatchPrograms:
    """The shapes and places of a batch's arrays, and the programs that are compiled for them."""

    def __init__(self, problems: Problems, engine: Engine, kernel: Kernel, placement: Placement):
        self.problems, self.placement = problems, placement
        self.engine, self.kernel = engine, kernel
        self.units = () if problems.problem(0).keeps_totals else problems.units
        method = "rate" if engine.by_events else "ancestors"
        self._selection = audited(kernel, method, placement.layout.clones)
        self._built: dict[Hashable, Callable[..., PyTree]] = {}
        #: This compiles the small programs of this run, and of its checks.
        self.jitted = Jitted()
        self.pattern_tables = PatternTables(self.jitted)

    @property
    def _settings(self) -> Hashable:
        kind = kind_of(self.problems.problem(0).model)
        # No digest covers the code of a kind from elsewhere, so it counts as an object, and its
        # programs are not kept on disk.
        foreign = None if is_ours(type(kind)) else Unshared(kind)
        return self.engine, self._selection, self.placement, foreign, self.units

    def inputs(self, points: np.ndarray, problems: Problems | None = None) -> Inputs:
        """Other ``problems`` must have the structure of this run's own."""
        problems = problems or self.problems
        arrays = problems.select(points), self._kernel_leaves
        return Inputs(problems, points, self._placed(arrays, self._input_specs))

    def _placed(self, tree: PyTree, specs: PyTree) -> PyTree:
        return jax.tree.map(self.placement.put, tree, specs)

    def _stepper(self, arrays: PyTree) -> Stepper:
        (leaves, kernel), place = arrays, self.placement
        kernel = jax.tree.unflatten(jax.tree.structure(self.kernel), kernel)
        problem = self.problems.build(leaves)
        return Stepper(problem, self.engine, kernel, place.layout, place.coverage, self.units)

    @property
    def _kernel_leaves(self) -> list[np.ndarray]:
        leaves = map(np.asarray, jax.tree.leaves(self.kernel))
        return [leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)) for leaf in leaves]

    @property
    def _input_specs(self) -> PyTree:
        shared, own = PartitionSpec(), self.placement.by_population
        kernel = [shared for _ in jax.tree.leaves(self.kernel)]
        return [own if varies else shared for varies in self.problems.varies], kernel

    @functools.cached_property
    def shapes(self) -> tuple[Population, Info, PyTree]:
        """The shapes of one population on one device, of a step's record, and of its
        plain states."""
        problem, layout = self.problems.problem(0), self.placement.layout
        population, info = shapes_of(unstarted(problem, layout.clones))
        return population._replace(clones=self._stored_shape()), info, self._state_shapes()

    def _state_shapes(self) -> PyTree:
        lanes, state = self.placement.layout.lanes, self.problems.problem(0).state_shape()
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((lanes, *x.shape), x.dtype), state)

    def _stored_shape(self) -> PyTree:
        def traced() -> PyTree:
            arrays, states = (self.problems.select(0), self._kernel_leaves), self._state_shapes()
            return jax.eval_shape(lambda own, x: self._stepper(own).pack(x), arrays, states)

        return cached(("stored", self.problems.identity, self._settings), traced)

    @functools.cached_property
    def population_specs(self) -> Population:
        place, shapes = self.placement, self.shapes[0]
        specs = jax.tree.map(lambda _: place.by_population, shapes)
        first = place.loop == "native"
        lanes = jax.tree.map(lambda leaf: place.by_lane(1 if first else leaf.ndim), shapes.clones)
        return specs._replace(clones=lanes)

    @property
    def _state_specs(self) -> PyTree:
        return jax.tree.map(lambda _: self.placement.by_lane(1), self.shapes[2])

    def _abstract(self, shapes: PyTree, specs: PyTree) -> PyTree:
        """A batch's arrays, from one population's."""

        def one(leaf: jax.ShapeDtypeStruct, spec: PartitionSpec) -> PyTree:
            shape = [self.placement.batch_size, *leaf.shape]
            if len(spec) > 1:
                shape[len(spec) - 1] *= self.placement.layout.devices
            sharding = self.placement.sharding(spec)
            return jax.ShapeDtypeStruct(tuple(shape), leaf.dtype, sharding=sharding)

        return jax.tree.map(one, shapes, specs)

    def _compile(
        self,
        key: Hashable,
        function: Callable[..., PyTree],
        arguments: PyTree,
        specs: PyTree,
        outputs: PyTree,
    ) -> programs.Program:
        """Compile ``function(*arguments)`` for each device's share.

        ``outputs`` are the results' specs.
        """
        place = self.placement

        @settings.full_precision()
        def lower() -> jax.stages.Lowered:
            whole = function
            if len(place.devices) > 1:
                spread = {"mesh": place.mesh, "in_specs": specs, "out_specs": outputs}
                whole = jax.shard_map(function, **spread, check_vma=False)
            return programs.on_leaves(whole, *arguments).lower()

        make = _with_routines if place.layout.native or place.coverage else _without_routines
        key = key, settings.of_a_trace()
        compiled = programs.kept(key, place.devices, functools.partial(make, lower))
        if compiled.routines:
            from jaxclone.simulate.native.compiler.routines import install

            for number, code in compiled.routines.items():
                install(number, code)
        return programs.Program(compiled.executable, flatten(outputs)[1])

    def _program(
        self,
        function: Callable[..., PyTree],
        argument: PyTree,
        specs: PyTree,
        outputs: PyTree,
        shared: tuple[jax.ShapeDtypeStruct, ...] = (),
        key: Hashable = None,
    ) -> Callable[..., PyTree]:
        """Compile ``function(stepper, argument, *shared)`` for a whole batch, once.

        ``key`` is what it depends on beside the problems; by default, all of this run's settings.
        """
        place, varies, name = self.placement, self.problems.varies, (function.__name__, key)

        def for_batch(arrays: PyTree, arguments: PyTree, *shared: Array) -> PyTree:
            def one(own: list[Array], argument: PyTree) -> PyTree:
                leaves = [a if v else b for a, b, v in zip(own, arrays[0], varies, strict=True)]
                return function(self._stepper((leaves, arrays[1])), argument, *shared)

            mapped = [x if v else None for x, v in zip(arrays[0], varies, strict=True)], arguments
            return map_rows(lambda row: one(*row), mapped, place.batched)

        if name not in self._built:
            arrays = self.problems.select(np.zeros(place.batch_size, int)), self._kernel_leaves
            arrays = jax.tree.map(place.abstract, arrays, self._input_specs)
            arguments = arrays, self._abstract(argument, specs), *shared
            all_specs = self._input_specs, specs, *[PartitionSpec()] * len(shared)
            key = function.__name__, self.problems.identity, key or self._settings
            program = self._compile(key, for_batch, arguments, all_specs, outputs)
            self._built[name] = _ForBatch(program.executable, program.results)
        return self._built[name]


def _without_routines(lower: Callable[[], jax.stages.Lowered]) -> programs.Compiled:
    return programs.Compiled(lower().compile(), {})


def _with_routines(lower: Callable[[], jax.stages.Lowered]) -> programs.Compiled:
    from jaxclone.simulate.native.compiler import bridge

    with bridge.collecting() as routines:
        lowered = lower()
    # XLA and LLVM work side by side.
    jobs = [lowered.compile, lambda: {each.number: each.code() for each in routines}]
    return programs.Compiled(*in_threads(operator.call, jobs, 2))
