"""A plan: the checked settings of one run, with its placement and its compiled steps."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxclone.base import checks, streams
from jaxclone.base.devices import agree, default_devices
from jaxclone.base.pytrees import Formula, Node, real_dtype
from jaxclone.engines.stepper import choose_engine
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.lattice import Lattice
from jaxclone.runtime import memory
from jaxclone.runtime.compiled_steps import CompiledSteps
from jaxclone.runtime.placement import place
from jaxclone.runtime.problems import Problems
from jaxclone.statistics.recording import Windows
from jaxclone.storage import archive, writing
from jaxclone.tracing.user_functions import UserFunction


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


class Plan:
    """What to run, where, and at which times to stop."""

    def __init__(self, problems: Problems, options: Options):
        self.problems, self.options = problems, options
        problem = problems.problem(0)
        self.discrete = isinstance(problem.model, MarkovChain)
        self.clones = checks.integer("clones", options.clones, 2)
        self.replicas = checks.integer("replicas", options.replicas, 1)
        self.populations = problems.count * self.replicas
        self.set_times(options.burn_in)
        self.seed = np.asarray(streams.seed_of(options.key))
        self.engine, self.kernel = choose_engine(problem, options.engine, options.selection)
        for name in ("progress", "batched", "shard_clones"):
            checks.choice(name, getattr(options, name), (None, True, False))
        if isinstance(problem.model, Lattice):
            problem.model.check_levels()
        self.code = problems.definition.digest
        measures = jax.eval_shape(lambda state: problem.measure(state), problem.state_shape())
        self.measure_shapes = {name: measures[name].shape for name in sorted(measures)}
        self.measure_size = sum(shape.size for shape in measures.values())
        self.memory = None if options.memory is None else checks.positive("memory", options.memory)
        self.placement = place(
            problem,
            self.populations,
            self.clones,
            engine=self.engine.__name__,
            loop=options.loop,
            batched=options.batched,
            shard_clones=options.shard_clones,
            limit=self.memory,
            recorded=self.require_room_for_measures(),
        )
        self.compiled = CompiledSteps(problems, self.engine, self.kernel, self.placement)
        self.guided = problem.guide is not None
        self.model_name = type(problem.model).__name__

    def set_times(self, burn_in: Any) -> None:
        """With no ``burn_in``, the first fifth of the time is discarded."""
        read: Any = checks.integer if self.discrete else lambda *given: float(checks.number(*given))
        span = (1, 2**31 - 1) if self.discrete else (1e-30, 1e30)
        self.time = read("time", self.options.time, *span)
        fifth = self.time // 5 if self.discrete else self.time / 5
        self.burn_in = read("burn_in", fifth if burn_in is None else burn_in, 0)
        if self.burn_in >= self.time:
            raise ValueError(
                f"burn_in={burn_in!r} leaves nothing of time={self.options.time!r}, which includes "
                "it; pass a burn_in below time."
            )
        populations = max(self.populations, self.options.merged_populations)
        self.windows = Windows.plan(self.burn_in, self.time, populations, self.discrete)
        self.stops = np.unique([self.burn_in, self.time]).astype(float)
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
        return 4 * span / (self.windows.edges.size - 1 - self.windows.first)

    def settings(self) -> dict[str, Any]:
        """What a result records. Large arrays of parameters are left out."""
        named = zip(self.problems.names, self.problems.given, strict=True)
        parameters = {n: x.tolist() for n, x in named if n.startswith("model") and x.size <= 64}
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
            "loop": self.placement.loop,
            "libraries": archive.library_versions(),
        }


def describe(value: Any) -> str:
    if isinstance(value, Formula | UserFunction):
        return getattr(value.function, "__name__", "function")
    if isinstance(value, Node):
        kept = (field for field in vars(value).values() if field is not None and field is not False)
        name, fields = type(value).__name__, ", ".join(map(describe, kept))
        return fields if name == "Level" else f"{name}({fields})"
    return "function" if callable(value) else str(value)
