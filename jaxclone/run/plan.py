"""A plan: the checked settings of one run, with its placement and its compiled steps."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxclone._core import checks, streams
from jaxclone._core.devices import agree, default_devices, lanes_to_fill
from jaxclone._core.pytrees import Formula, Node, real_dtype
from jaxclone._core.storage import archive, writing
from jaxclone._core.tracing.user_functions import UserFunction
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.process import Process
from jaxclone.results.statistics.recording import Windows
from jaxclone.run import memory
from jaxclone.run.compiled_steps import CompiledSteps
from jaxclone.run.driving import periods_of
from jaxclone.run.placement import Placement, place
from jaxclone.run.problems import Problems
from jaxclone.simulate.stepper import choose_engine

#: Each stop cuts a diffusion's time step short.
_LEAST_STEPS_A_WINDOW = 32
_STEPS_A_PERIOD = 32
#: Clones so large that they fill this memory keep a device busy, however few they are.
_WIDE_START_BYTES = 2**32


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments that all cloning functions share, as the user gave them."""

    clones: Any = 1024
    time: Any = 100
    burn_in: Any = None
    key: Any = 0
    replicas: Any = 1
    selection: Any = None
    engine: Any = "lockstep"
    progress: bool | None = None
    batched: bool | None = None
    shard_clones: bool | None = None
    memory: float | None = None
    loop: str | None = None
    checkpoint: writing.Path | None = None
    keep_population: bool = False
    #: The populations of all the runs whose results will be merged, and so must share windows.
    merged_populations: int = 0
    #: Of the dependence on time, if that is known already; inf for none.
    period: float | None = None
    #: The populations of each batch, if they fit, so that runs of any number share a program.
    width: int = 0

    @staticmethod
    def read(**given: Any) -> "Options":
        """From the keywords that a public function passes on."""
        known = [field.name for field in dataclasses.fields(Options)]
        known = known[: known.index("checkpoint")]
        for name in given.keys() - known:
            raise TypeError(
                f"{name}={given[name]!r} is not an option here; they are {', '.join(known)}."
            )
        return Options(**given)


def read_budget(budget: Any, model: Process) -> float:
    """The most jumps for one point. A diffusion's steps are cheaper, for each coordinate."""
    if budget is not None:
        return float(checks.positive("budget", budget))
    return 2e10 / model.size if isinstance(model, Diffusion) else 2e9


def free_lanes(model: Process, options: Options) -> int:
    """How many clones of the model a run may have without taking longer. It is 0 on a CPU."""
    if not (lanes := lanes_to_fill()):
        return 0
    numbers = sum(leaf.size for leaf in jax.tree.leaves(model.state_shape()))
    room = checks.positive("memory", options.memory or _WIDE_START_BYTES)
    return int(min(lanes, min(room, _WIDE_START_BYTES) / memory.estimate(64 + 32 * numbers)))


def _read_times(time: Any, burn_in: Any, discrete: bool) -> tuple[Any, Any]:
    """With no ``burn_in``, the first fifth of the time is discarded."""
    read: Any = checks.integer if discrete else lambda *given: float(checks.number(*given))
    end = read("time", time, *((1, 2**31 - 1) if discrete else (1e-30, 1e30)))
    fifth = end // 5 if discrete else end / 5
    start = read("burn_in", fifth if burn_in is None else burn_in, 0)
    if start >= end:
        raise ValueError(
            f"burn_in={burn_in!r} leaves nothing of time={time!r}, which includes it; pass a "
            "burn_in below time."
        )
    return start, end


def find_periods(problems: Problems, options: Options) -> np.ndarray:
    """For each point; inf if it has none."""
    if not problems.problem(0).timed:
        return np.full(problems.count, np.inf)
    return periods_of(problems, *_read_times(options.time, options.burn_in, False))


def _steps_type(placement: Placement) -> type[CompiledSteps]:
    if placement.coverage is None:
        return CompiledSteps
    if placement.coverage.fused:
        from jaxclone.run.native.fused_steps import FusedSteps

        return FusedSteps
    from jaxclone.run.native.steps import NativeSteps

    return NativeSteps


class Plan:
    """What to run, where, and at which times to stop."""

    def __init__(self, problems: Problems, options: Options):
        self.problems, self.options = problems, options
        problem = problems.problem(0)
        self.discrete = isinstance(problem.model, MarkovChain)
        self.diffuses, self.timed = isinstance(problem.model, Diffusion), problem.timed
        self.dt = float(str(getattr(problem.model, "dt", 0)))
        self.clones = checks.integer("clones", options.clones, 2)
        self.replicas = checks.integer("replicas", options.replicas, 1)
        self.populations = problems.count * self.replicas
        #: The points whose populations may stop at a fault, with no error.
        self.excused = np.zeros(problems.count, bool)
        #: A population counts as exploded once its clones have made this many jumps each.
        self.most_jumps = np.inf
        self.needs_series = True
        self.period = np.inf
        self.set_times(options.burn_in)
        self.seed = np.asarray(streams.seed_of(options.key))
        self.engine, self.kernel = choose_engine(problem, options.engine, options.selection)
        for name in ("progress", "batched", "shard_clones"):
            checks.choice(name, getattr(options, name), (None, True, False))
        if isinstance(problem.model, Lattice):
            problem.model.check_levels()
        problems.vet()
        if self.timed:
            self.period = options.period or float(find_periods(problems, options)[0])
            self.set_times(options.burn_in)
        #: Whether short steps must help to average over a period.
        self.resolves_period = bool(problem.measures) or (
            not self.diffuses and any(x.time_dependent and x.per_time for x in problem.observables)
        )
        measures = problem.measure_shapes()
        self.measure_shapes = {name: measures[name].shape for name in sorted(measures)}
        self.measure_size = sum(shape.size for shape in measures.values())
        self.memory = None if options.memory is None else checks.positive("memory", options.memory)
        self.placement = place(
            problem,
            options.width or self.populations,
            self.clones,
            engine=self.engine.__name__,
            loop=options.loop,
            batched=options.batched,
            shard_clones=options.shard_clones,
            limit=self.memory,
            recorded=self.require_room_for_measures(),
        )
        self.compiled = _steps_type(self.placement)(
            problems, self.engine, self.kernel, self.placement
        )
        self.guided = problem.guide is not None
        self.model_name = type(problem.model).__name__

    def beside(self, points: np.ndarray, dt_factor: float = 1, **changes: Any) -> "Plan":
        """For a run that checks this one at some of its points. It may stop at a fault."""
        kept = {"burn_in": self.burn_in, "period": self.period}
        changes = kept | {"checkpoint": None, "keep_population": False} | changes
        problems = self.problems.part(points).with_longer_steps(dt_factor)
        plan = Plan(problems, dataclasses.replace(self.options, **changes))
        plan.excused[:] = True
        return plan

    def set_times(self, burn_in: Any) -> None:
        self.burn_in, self.time = _read_times(self.options.time, burn_in, self.discrete)
        populations = max(self.populations, self.options.merged_populations)
        self.windows = Windows.plan(self.burn_in, self.time, populations, self.discrete)
        self.stops = np.unique([self.burn_in, self.time]).astype(float)
        if self.period < np.inf:
            self.windows = self.windows.on_periods(self.period, _LEAST_STEPS_A_WINDOW * self.dt)
            # Totals between stops are interpolated, which would leave some of the drive in them.
            self.stops = np.union1d(self.stops, self.windows.edges[self.windows.first :])
        #: Ancestral sums look back at least this far.
        self.lag = max(self.burn_in, (self.time - self.burn_in) / 8)

    def require_room_for_measures(self, times: int = 0) -> float:
        """The bytes that the host needs for their series, and for their values at ``times``."""
        if not self.measure_size:
            return 0.0
        # Two averages in float64; the series is copied as it is joined and as it is summarised.
        copies = 2 * self.populations * (4 * self.windows.edges.size + 2 * times)
        need = memory.estimate(0, (copies, jax.ShapeDtypeStruct((self.measure_size,), np.float64)))
        if self.memory and default_devices()[0].platform == "cpu":
            available = self.memory * len(jax.local_devices(backend="cpu"))
        else:
            available = agree(float(memory.usable()))
        what = f"{self.measure_size:,} numbers, whose series in {self.populations} population(s)"
        fix = "measure fewer numbers, pass fewer k or replicas at a time, or raise memory"
        memory.require(need, available, f"measure gives {what} need", fix)
        return need

    def longest_step(self, stop: float) -> float:
        """Short enough that the measured time has a step for every fourth window of its series."""
        if self.discrete:
            return 1.0
        span = max(self.time - self.burn_in, stop if stop <= self.burn_in else 0)
        windows = self.windows.edges.size - 1 - self.windows.first
        longest = 4 * span / windows if self.needs_series or self.resolves_period else span
        return min(longest, self.period / _STEPS_A_PERIOD) if self.resolves_period else longest

    def settings(self) -> dict[str, Any]:
        """What a result records. Large arrays of parameters are left out."""
        named = zip(self.problems.names, self.problems.given, strict=True)
        parameters = {n: x.tolist() for n, x in named if n.startswith("model") and x.size <= 64}
        own: dict[str, Any] = {"dt": self.dt} if self.diffuses else {}
        if self.timed:
            own["period"] = self.period if self.period < np.inf else None
        return {
            "model": self.model_name,
            "parameters": parameters,
            "clones": self.clones,
            "time": self.time,
            "burn_in": self.burn_in,
            "replicas": self.replicas,
            "seed": self.seed.tolist(),
            "engine": self.options.engine,
            "selection": describe(self.kernel),
            "guided": self.guided,
            "precision": real_dtype().name,
            "backend": self.placement.devices[0].platform,
            "loop": self.compiled.loop,
            "libraries": archive.library_versions(),
            **own,
        }


def describe(value: Any) -> str:
    if isinstance(value, Formula | UserFunction):
        return getattr(value.function, "__name__", "function")
    if isinstance(value, Node):
        kept = (field for field in vars(value).values() if field is not None and field is not False)
        name, fields = type(value).__name__, ", ".join(map(describe, kept))
        return fields if name == "Level" else f"{name}({fields})"
    return "function" if callable(value) else str(value)
