"""A plan: the checked settings of one run, with its placement and its compiled steps."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxclone._core import checks, streams
from jaxclone._core.pytrees import Formula, Node, PyTree, real_dtype
from jaxclone._core.storage import archive
from jaxclone._core.storage.archive import Settings
from jaxclone._core.tracing.jitted import Jitted
from jaxclone._core.tracing.user_functions import UserFunction
from jaxclone.run import memory
from jaxclone.run.compiled_steps import CompiledSteps
from jaxclone.run.driving import with_a_true_period
from jaxclone.run.options import Options
from jaxclone.run.placement import Placement, place
from jaxclone.run.timetable import Timetable, find_periods, read_times
from jaxclone.simulate.kinds.interface import kind_of, time_step_of
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.support import choose_engine
from jaxclone.simulate.survey.point import Point

if TYPE_CHECKING:
    from jaxclone.run.batch import Batch


class Reader(NamedTuple):
    """What a question wants to know of each population on the way.

    At each of the ``times``, ``read`` gives a new *note* for each of a batch's populations, and may
    build on ``batch.notes``. Checkpoints hold the notes, so those are made of arrays and lists.
    """

    name: str  # It tells a checkpoint whether its notes are the ones that are wanted.
    times: np.ndarray  # in order, with no repeats
    read: Callable[["Batch"], list[PyTree]]
    #: Whether each clone's ``lineage.origin`` must be its ancestor at the previous reading.
    follows_lines: bool = False
    #: Whether one reading stands for all the rest, once every population of a batch has stopped.
    ends_early: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What to run, where, and at which times to stop. ``Plan.of`` makes one."""

    problems: Problems
    options: Options
    clones: int
    replicas: int
    seed: np.ndarray
    timetable: Timetable
    compiled: CompiledSteps
    #: For each point, whether its populations may stop at a fault with no error.
    excused: np.ndarray
    #: A population counts as exploded once its clones have made this many jumps each.
    most_jumps: float = np.inf
    #: States among which some points begin. Unlike ``start=``, they need no other program.
    starts: Mapping[int, PyTree] = dataclasses.field(default_factory=dict)
    reader: Reader | None = None

    @staticmethod
    def of(problems: Problems, options: Options) -> "Plan":
        problem = problems.problem(0)
        clones = checks.integer("clones", options.clones, 2)
        replicas = checks.integer("replicas", options.replicas, 1)
        memory.require_room_for_records(problems.count, replicas)
        time = read_times(problem, options)[1]
        seed, populations = np.asarray(streams.seed_of(options.key)), problems.count * replicas
        engine, kernel = choose_engine(problem, options.engine, options.selection)
        for name in ("progress", "batched", "shard_clones"):
            checks.choice(name, getattr(options, name), (None, True, False))
        problem.model.check_definition()
        problems.vet()
        kind_of(problem.model).checks.warn_of_slips(Point(Jitted(), problems.buildable(0)))
        problems = with_a_true_period(problems, time)
        problem = problems.problem(0)
        period = options.period or float(find_periods(problems, options)[0])
        timetable = Timetable.of(problem, options, populations, period)
        limit = None if options.memory is None else checks.positive("memory", options.memory)
        placement = place(
            problem,
            options.width or populations,
            clones,
            engine=engine,
            loop=options.loop,
            batched=options.batched,
            shard_clones=options.shard_clones,
            limit=limit,
            recorded=memory.for_measures(problem, populations, timetable.windows.edges.size, limit),
        )
        compiled = _steps_type(placement)(problems, engine, kernel, placement)
        excused = np.zeros(problems.count, bool)
        return Plan(problems, options, clones, replicas, seed, timetable, compiled, excused)

    @functools.cached_property
    def problem(self) -> Problem:
        """The first point's. All the others have its form."""
        return self.problems.problem(0)

    @functools.cached_property
    def measure_shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: each.shape for name, each in sorted(self.problem.measure_shapes().items())}

    @functools.cached_property
    def stops(self) -> np.ndarray:
        return np.union1d(self.timetable.stops, self.reader.times if self.reader else [])

    @property
    def time(self) -> float:
        return self.timetable.time

    @property
    def populations(self) -> int:
        return self.problems.count * self.replicas

    @property
    def placement(self) -> Placement:
        return self.compiled.placement

    @property
    def guided(self) -> bool:
        return self.problem.guide is not None

    @property
    def may_oscillate(self) -> bool:
        """Whether the growth may have a period that the windows do not follow."""
        problem = self.problem
        return self.timetable.period == np.inf if problem.timed else problem.model.timeline.discrete

    def with_burn_in(self, burn_in: float) -> "Plan":
        options = dataclasses.replace(self.options, burn_in=burn_in)
        timetable = Timetable.of(self.problem, options, self.populations, self.timetable.period)
        return dataclasses.replace(self, timetable=timetable)

    def with_longer_steps(self, factor: int, points: np.ndarray) -> "Plan":
        """An independent run of those points, to check this one. It may stop at a fault."""
        slot, timetable = self.options.checkpoint, self.timetable
        options = dataclasses.replace(
            self.options.for_run(factor, 2**32 - 2),
            burn_in=timetable.burn_in,
            period=timetable.period,
            checkpoint=slot and slot.beside(f"{factor}dt", replaceable=True),
            keep_population=False,
        )
        plan = Plan.of(self.problems.part(points).with_longer_steps(factor), options)
        starts = {row: self.starts[x] for row, x in enumerate(points) if x in self.starts}
        return dataclasses.replace(plan, excused=~plan.excused, starts=starts)

    def settings(self) -> Settings:
        """What a result records. Large arrays of parameters are left out."""
        named = zip(self.problems.names, self.problems.given, strict=True)
        parameters = {n: x.tolist() for n, x in named if n.startswith("model") and x.size <= 64}
        dt, period = time_step_of(self.problem.model), self.timetable.period
        own: Settings = {"dt": dt} if dt else {}
        if self.problem.timed:
            own["period"] = period if period < np.inf else None
        if unchecked := kind_of(self.problem.model).checks.unchecked(self.problem):
            own["unchecked"] = unchecked
        return {
            "model": type(self.problem.model).__name__,
            "parameters": parameters,
            "clones": self.clones,
            "time": self.time,
            "burn_in": self.timetable.burn_in,
            "replicas": self.replicas,
            "seed": self.seed.tolist(),
            "engine": self.options.engine,
            "selection": describe(self.compiled.kernel),
            "guided": self.guided,
            "precision": real_dtype().name,
            "backend": self.placement.devices[0].platform,
            "loop": self.compiled.loop,
            "libraries": archive.library_versions(),
            **own,
            **self.problem.model.order_of_the_state(),
        }


def _steps_type(placement: Placement) -> type[CompiledSteps]:
    if placement.coverage is None:
        return CompiledSteps
    if placement.coverage.fused:
        from jaxclone.run.native.fused_steps import FusedSteps

        return FusedSteps
    from jaxclone.run.native.steps import NativeSteps

    return NativeSteps


def describe(value: object) -> str:
    if isinstance(value, Formula | UserFunction):
        return getattr(value.function, "__name__", "function")
    if isinstance(value, Node):
        kept = (field for field in vars(value).values() if field is not None and field is not False)
        name, fields = type(value).__name__, ", ".join(map(describe, kept))
        return fields if name == "Level" else f"{name}({fields})"
    return "function" if callable(value) else str(value)
