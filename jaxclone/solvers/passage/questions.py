"""How likely it is that a rare set of states is reached, and how long that takes."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxclone._core import checks, streams
from jaxclone._core.devices import default_devices
from jaxclone._core.progress import in_stages
from jaxclone._core.pytrees import ArrayLike, PyTree, real_dtype
from jaxclone._core.storage import archive, writing
from jaxclone._core.streams import Key
from jaxclone.processes.goal import Goal, read_end
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process, require_model
from jaxclone.results.passage import FirstPassageTime, HittingProbability, Passage, Path
from jaxclone.results.statistics import flags
from jaxclone.run.checkpoints.slots import journal_at
from jaxclone.run.driving import with_a_true_period
from jaxclone.run.execution import handing_back
from jaxclone.run.options import Options
from jaxclone.run.request import Request
from jaxclone.run.sizing import read_budget
from jaxclone.simulate.kinds.interface import kind_of, time_step_of
from jaxclone.simulate.passage.legs import Legs, nothing
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.support import choose_engine
from jaxclone.solvers.passage.level import Level
from jaxclone.solvers.passage.paths import sample_paths
from jaxclone.solvers.passage.sizing import Answer, Runs, Sizes
from jaxclone.solvers.passage.walking import UnfollowedError, Walking, on_the_best_loop
from jaxclone.solvers.pipeline import with_a_stable_step

Found = TypeVar("Found", bound=Passage)

_TOLERANCE = 0.025
#: The default budget, in those of ``scgf``.
_BUDGETS = 4
_OPTIONS = ("selection", "progress", "loop", "batched", "memory")


def hitting_probability(
    model: Process,
    coordinate: Callable[[PyTree], ArrayLike],
    level: ArrayLike,
    *,
    time: float | None = None,
    before: Callable[[PyTree], ArrayLike] | None = None,
    key: Key = 0,
    tolerance: float | None = None,
    clones: int | None = None,
    replicas: int | None = None,
    budget: float | None = None,
    paths: int = 0,
    start: PyTree = None,
    checkpoint: writing.Path | None = None,
    **options: Any,
) -> HittingProbability:
    """The probability that coordinate(state) >= level by a time, or before the state is at home.

    It is found by multilevel splitting: clones that come nearer to the target are copied, and
    those that fall back are dropped, with weights that keep the estimate unbiased. Trial runs
    choose the levels on the way, and improve the coordinate. The error is the spread of replicas.

    Args:
        model, key, start: as for ``scgf``.
        coordinate: ``coordinate(state)`` gives a number that rises towards the target. For a
            target that lies below, negate it and the level.
        level: a number, or an array of them for a curve.
        time: the deadline, from the model's start; steps for a ``MarkovChain``.
        before: ``before(state)`` is true at home, where an attempt has failed. It is not tested at
            the start. Pass this, ``time`` or both.
        tolerance: the relative standard error to aim for. It chooses clones, replicas and a
            diffusion's dt. Default: 0.025, unless ``clones`` or ``replicas`` is given.
        clones, replicas: fixed sizes, by default 1,024 and 32; with ``tolerance``, the least.
        budget: about the most jumps for each level. Default: four times that of ``scgf``.
        paths: how many paths that reach the target to keep, as ``result.paths``.
        checkpoint: a file that holds all the runs, from which the same call resumes.
        options: as for ``scgf``: selection, progress, loop, batched and memory.

    Example:
        >>> import jaxclone as jc
        >>> counts = jc.models.reaction_network([[1], [-1]], rates=[1.0, 0.025], start=[40])
        >>> chance = jc.hitting_probability(counts, lambda n: n[0], 80, time=100, tolerance=0.1)
        >>> round(float(chance.log_value))
        -15
    """
    read_end(before, time)
    request = _request(model, coordinate, before, start)
    goal = Goal(model, coordinate, before, time)
    sizes = _sizes(model, tolerance, budget, clones, replicas)
    return _solve(
        HittingProbability, request, goal, level, sizes, paths, checkpoint, _options(key, options)
    )


def first_passage_time(
    model: Process,
    coordinate: Callable[[PyTree], ArrayLike],
    level: ArrayLike,
    *,
    key: Key = 0,
    tolerance: float | None = None,
    clones: int | None = None,
    replicas: int | None = None,
    budget: float | None = None,
    paths: int = 0,
    start: PyTree = None,
    checkpoint: writing.Path | None = None,
    **options: Any,
) -> FirstPassageTime:
    """The mean time from the model's start until coordinate(state) >= level, and its inverse.

    A short time is simulated plainly. A long one comes from Hill's relation: it is the mean length
    of a cycle that returns to the usual states, over the chance that a cycle hits first. That
    chance is found by splitting. The arguments are those of ``hitting_probability``.

    Example:
        >>> import jaxclone as jc
        >>> counts = jc.models.reaction_network([[1], [-1]], rates=[1.0, 0.025], start=[40])
        >>> wait = jc.first_passage_time(counts, lambda n: n[0], 80, tolerance=0.1)
        >>> f"{wait.value:.0e}"
        '1e+08'
    """
    request = _request(model, coordinate, None, start)
    goal, sizes = Goal(model, coordinate), _sizes(model, tolerance, budget, clones, replicas)
    return _solve(
        FirstPassageTime, request, goal, level, sizes, paths, checkpoint, _options(key, options)
    )


def _request(model: Process, coordinate: Any, before: Any, start: PyTree) -> Request:
    if kind_of(require_model(model)).legs is None:
        raise TypeError(f"model is a {type(model).__name__}, whose kind has no first passages.")
    model.check_definition()
    measure = {"coordinate": coordinate, "before": before or nothing}
    return Request.read(model, Observable(per_time=nothing), 0.0, None, measure, start)


def _sizes(
    model: Process,
    tolerance: float | None,
    budget: float | None,
    clones: int | None,
    replicas: int | None,
) -> Sizes:
    if tolerance is not None or (clones is None and replicas is None):
        wanted = _TOLERANCE if tolerance is None else tolerance
        tolerance = float(checks.number("tolerance", wanted, 0, 1, open=True))
    return Sizes(
        tolerance,
        read_budget(budget, model) * (_BUDGETS if budget is None else 1),
        None if clones is None else checks.integer("clones", clones, 2),
        None if replicas is None else checks.integer("replicas", replicas, 2),
    )


def _options(key: Key, given: dict[str, Any]) -> Options:
    for name in given.keys() - set(_OPTIONS):
        raise TypeError(
            f"{name}={given[name]!r} is not an option here; they are {', '.join(_OPTIONS)}."
        )
    for name in ("progress", "batched"):
        checks.choice(name, given.get(name), (None, True, False))
    return Options(key=streams.seed_of(key), **given)


def _solve(
    result_type: type[Found],
    request: Request,
    goal: Goal,
    level: ArrayLike,
    sizes: Sizes,
    paths: int,
    checkpoint: writing.Path | None,
    options: Options,
) -> Found:
    levels, paths = checks.finite_array("level", level), checks.integer("paths", paths)
    is_for_time, problems = result_type is FirstPassageTime, Problems(request.problem())
    problems.vet()
    choose_engine(problems.problem(0), "lockstep", options.selection)
    with_a_true_period(problems, goal.time or 0)
    begun: list[Level] = []
    answers: list[Answer] = []

    def result(kept: list[Path]) -> Found:
        unfinished = [x.runs.latest for x in begun[len(answers) :]]
        unfinished += [None] * (levels.size - len(begun))
        blank = Answer(np.nan, np.nan, frozenset())
        cut_short = [(x or blank)._replace(causes=frozenset({"interrupted"})) for x in unfinished]
        settings = {
            "time": goal.time,
            "before": goal.home is not None,
            "tolerance": sizes.tolerance,
            "budget": sizes.budget,
            "seed": np.asarray(options.key).tolist(),
        }
        return _result(
            result_type, levels, answers + cut_short, begun, kept, request.model, settings
        )

    def solve_on(legs: Legs, options: Options) -> Found:
        walking = Walking(legs, options)
        begun.clear()
        answers.clear()
        for number, each in enumerate(levels.ravel()):
            own = legs.replace(goal=goal.at(each, legs.model))
            begun.append(Level(walking, own, Runs(options.for_run(number), sizes), is_for_time))
            answers.append(begun[-1].solve())
        if not paths:
            return result([])
        # The highest level is unfinished until it has its paths.
        complete, highest = answers.copy(), levels.argmax()
        answers[highest] = answers[highest].flagged(interrupted=True)
        kept = _paths(levels, complete, paths, options, sizes)
        answers[:] = complete
        return result(kept)

    def solve(stable: Request, options: Options) -> Found:
        model, legs_type = stable.started_model, kind_of(stable.model).legs
        assert legs_type is not None
        legs = legs_type(model.replace(observables={}), goal)
        with contextlib.suppress(UnfollowedError):
            return solve_on(on_the_best_loop(legs, options), options)
        return solve_on(on_the_best_loop(legs, options, may_follow=False), options)

    name = "first_passage_time" if is_for_time else "hitting_probability"
    with (
        journal_at(checkpoint, name, request.problem(), options.key) as journal,
        in_stages(options.progress) as stages,
        handing_back(lambda _: result([])),
    ):
        shared = dataclasses.replace(options, checkpoint=journal, stages=stages)
        if sizes.tolerance:
            found = with_a_stable_step(request, lambda stable: solve(stable, shared))
        else:
            found = solve(request, shared)
        stages.end(f"error {np.max(found.relative_stderr):.1%}")
    flags.warn(
        found.labels(), found.causes, flags.PASSAGE_ADVICE, budgets=found.settings["budget_needed"]
    )
    return found


def _paths(
    levels: np.ndarray, answers: list[Answer], count: int, options: Options, sizes: Sizes
) -> list[Path]:
    for place in np.argsort(-levels.ravel()):
        if (answer := answers[place]).design is not None:
            own = dataclasses.replace(options.for_run(levels.size), clones=answer.clones)
            return sample_paths(answer.design, own, count, sizes.budget / answer.clones)
    return []


def _result(
    result_type: type[Found],
    levels: np.ndarray,
    answers: list[Answer],
    begun: list[Level],
    paths: list[Path],
    model: Process,
    settings: dict[str, Any],
) -> Found:
    def by_level(values: Any, dtype: Any = float) -> Any:
        return np.array(list(values), dtype).reshape(levels.shape)[()]

    def listed(values: Any) -> Any:
        return np.array(list(values), object).reshape(levels.shape).tolist()

    verdicts = {name: np.array([name in x.causes for x in answers]) for name in flags.ADVICE}
    settings = settings | {
        name: listed(getattr(x, name) for x in answers)
        for name in ("clones", "replicas", "budget_needed")
    }
    tops = [x.top for x in begun] + [np.nan] * (levels.size - len(begun))
    settings |= {"model": type(model).__name__, "highest": listed(tops)}
    settings |= {"loop": begun[0].legs.loop if begun else None, "precision": real_dtype().name}
    settings |= {"backend": default_devices()[0].platform, "libraries": archive.library_versions()}
    settings |= model.order_of_the_state()
    settings["cycles"] = listed(bool(x.design and x.design.has_cycles) for x in answers)
    if dt := time_step_of(model):
        settings["dt"] = listed(x.design.legs.tick_time if x.design else dt for x in answers)
    return result_type(
        levels[()],
        by_level(x.log_value for x in answers),
        by_level(x.relative_stderr for x in answers),
        by_level(flags.causes(verdicts), str),
        by_level(x.dt_bias for x in answers) if dt else None,
        paths,
        sum(each.runs.ticks for each in begun),
        settings,
    )
