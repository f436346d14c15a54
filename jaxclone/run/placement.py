"""Which devices and threads run which populations, and whether they fit."""

import dataclasses
import functools

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxclone._core.cores import cores
from jaxclone._core.devices import AXIS, agree, default_devices
from jaxclone._core.pytrees import Array, PyTree
from jaxclone._core.tracing.identity import cached_by_shape
from jaxclone.run import memory
from jaxclone.simulate.dynamics.thinned import thin
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.engines.population import Engine
from jaxclone.simulate.native.choice import trouble_with_llvm
from jaxclone.simulate.native.coverage import Coverage
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.support import choose_loop, dynamics_on, native_loops

_MOST_CLONES = 2**28
#: The memory for the tables of the native loops that are kept at once.
_TABLE_BYTES = 2**27
#: The same on a GPU, where one launch needs those of all its populations.
_FUSED_TABLE_BYTES = 2**31


@dataclasses.dataclass(frozen=True)
class Placement:
    """A compiled call advances one batch of ``batch_size`` populations."""

    devices: tuple[jax.Device, ...]
    layout: Layout
    batch_size: int
    batched: bool  # whether a device maps over its populations with vmap, or loops over them
    coverage: Coverage | None  # of the native loop, if that runs
    cores: int  # that native routines may use
    # The rest do not change what is compiled.
    threads: int = dataclasses.field(compare=False, repr=False)
    #: The batches that may be in memory at once, and the native loops whose tables may be.
    resident: int = dataclasses.field(compare=False, repr=False)
    kept_loops: int = dataclasses.field(compare=False, repr=False)

    @property
    def loop(self) -> str:
        return "array" if self.coverage is None else "native"

    @functools.cached_property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))

    def sharding(self, spec: PartitionSpec) -> NamedSharding:
        return NamedSharding(self.mesh, spec if len(self.devices) > 1 else PartitionSpec())

    @property
    def by_population(self) -> PartitionSpec:
        return PartitionSpec() if self.layout.devices > 1 else PartitionSpec(AXIS)

    def by_lane(self, axis: int) -> PartitionSpec:
        """How to share out an array that has its populations first and its lanes on ``axis``."""
        return PartitionSpec(*[None] * axis * (self.layout.devices > 1), AXIS)

    def abstract(self, array: np.ndarray, spec: PartitionSpec) -> jax.ShapeDtypeStruct:
        """What ``put`` would give."""
        return jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=self.sharding(spec))

    def put(self, array: np.ndarray, spec: PartitionSpec) -> Array:
        """Every process holds the whole host array, and places its own part."""
        array = np.asarray(array)
        if len(self.devices) == 1:
            return jax.device_put(array, self.sharding(spec))
        return jax.make_array_from_callback(array.shape, self.sharding(spec), array.__getitem__)


def _bytes_per_clone(problem: Problem, tiled: bool, engine: str) -> tuple[int | None, float]:
    """The tile width, and the memory that one clone needs."""
    width = []

    def shapes(problem: Problem, state: PyTree) -> PyTree:
        dynamics = dynamics_on(None, problem, engine)
        width.append((thin(dynamics) if engine == "uniformized" else dynamics).tile)
        stored = dynamics.begin(dynamics.pack(jax.tree.map(lambda leaf: leaf[None], state)))
        rates = problem.model.moves(state)[1] if problem.model.has_moves else ()
        return stored, (state, rates), problem.measure_flat(state)

    stored, working, measures = jax.eval_shape(shapes, problem, problem.state_shape())
    return width[0], _estimate(
        problem, stored, measures, (0.25 if tiled and width[0] else 3, working)
    )


def _native_bytes_per_clone(
    problem: Problem, covered: Coverage, engine: str
) -> tuple[int | None, float]:
    """The tile width and a clone's memory on a native loop, which take no trace to find."""
    dynamics, state = dynamics_on(covered, problem, engine), problem.state_shape()
    stored = dynamics.pack(np.zeros((1, *state.shape), state.dtype))
    return dynamics.tile, _estimate(problem, stored, problem.measure_shapes(), (0.75, state))


def _estimate(problem: Problem, stored: PyTree, measures: PyTree, working: PyTree) -> float:
    reals = 32 + 8 * len(problem.observables) ** 2
    return memory.estimate(reals, (6, stored), (10, measures), working)


def place(
    problem: Problem,
    populations: int,
    clones: int,
    *,
    engine: Engine,
    loop: str | None,
    batched: bool | None,
    shard_clones: bool | None,
    limit: float | None,
    recorded: float,
) -> Placement:
    """Choose the back end, the devices and the batches.

    ``limit`` is each device's memory, and ``recorded`` what the host needs for the series.
    """
    devices = default_devices()
    on_cpu = devices[0].platform == "cpu"
    batched = not on_cpu if batched is None else batched
    coverage = choose_loop(loop, problem, engine.name, batched, devices[0].platform, clones)
    # Asking for the array program by name gives all of it as an accelerator has it.
    native = on_cpu and not batched and loop != "array" and not trouble_with_llvm()
    shardable = not engine.by_events
    tiled = shardable and on_cpu and not batched
    loops = native_loops(problem)
    if coverage is None or loops is None:
        tile, per_clone = cached_by_shape(_bytes_per_clone, problem, tiled, engine.name)
        kept_loops = 2**30
    elif coverage.fused:
        # The array program may have to take over, so there must be room for either.
        tile, per_clone = cached_by_shape(_bytes_per_clone, problem, tiled, engine.name)
        own = _native_bytes_per_clone(problem, coverage, engine.name)[1]
        tables = loops.table_bytes(coverage)
        per_clone = max(per_clone, own + loops.scratch_bytes(coverage)) + tables / clones
        kept_loops = max(_FUSED_TABLE_BYTES // tables, 1)
    else:
        tile, per_clone = _native_bytes_per_clone(problem, coverage, engine.name)
        kept_loops = max(_TABLE_BYTES // loops.table_bytes(coverage), 1)
    local = jax.local_devices(backend=devices[0].platform)
    limit = (limit or agree(float(memory.usable(local[0])))) - on_cpu * recorded / len(local)
    if shard_clones and not shardable:
        raise ValueError("shard_clones=True rules out engine='event'; leave one of them out.")
    if shard_clones is None:
        shard_clones = shardable and per_clone * clones > limit
    shards = len(devices) if shard_clones else 1
    shared = memory.estimate(32)
    need = clones * ((per_clone - shared) / shards + shared)
    most = min(int(clones * limit / need), _MOST_CLONES)
    fix = f"pass at most clones={most}, and more replicas or time instead"
    memory.require(need, min(limit, need / clones * _MOST_CLONES), f"clones={clones} needs", fix)
    fit = int(min(limit / need, 2**30))
    spread = len(devices) if shards == 1 and (populations > 1 or jax.process_count() > 1) else 1
    devices = devices[: max(spread, shards)]
    all_cores = cores()
    threads = all_cores if on_cpu and len(devices) == 1 else 1
    share = -(-populations // spread)
    each = 1
    if shards == 1 and (batched or spread > 1):
        most = max(
            1, min(fit // threads, 2**14 // clones if on_cpu and batched else fit, 2048, kept_loops)
        )
        batches = max(-(-share // most), min(threads, share // 32))
        each = -(-share // batches)
    elif shards == 1 and clones <= 64 and populations >= 256:
        # Tiny populations share a call, or Python would take most of the time.
        each = max(1, min(128 if populations < 4096 else 512, fit // threads, kept_loops))
    layout = dataclasses.replace(
        Layout.plan(clones, tile if tiled else None, shards), native=native
    )
    resident = max(1, fit // each)
    at_once = min(threads, resident), resident, max(kept_loops, 2 * threads)
    return Placement(tuple(devices), layout, each * spread, batched, coverage, all_cores, *at_once)
