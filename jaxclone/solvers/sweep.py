"""Grids of model parameters."""

import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxclone._core import checks
from jaxclone._core.pytrees import ArrayLike, Node, PyTree
from jaxclone._core.storage import writing
from jaxclone.processes.adjacency import is_networkx
from jaxclone.processes.observable import Measured, Observed
from jaxclone.processes.process import Process
from jaxclone.processes.states import starting_among
from jaxclone.results.scgf import Result, merge
from jaxclone.results.table import under_a_free_name
from jaxclone.run import memory
from jaxclone.run.batch import Batch, collect
from jaxclone.run.checkpoints.slots import file_at
from jaxclone.run.driving import with_a_true_period
from jaxclone.run.execution import handing_back
from jaxclone.run.options import Options
from jaxclone.run.plan import Plan
from jaxclone.run.request import Request
from jaxclone.run.timetable import find_periods, read_times
from jaxclone.simulate.kinds.interface import time_step_of
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems, Varying
from jaxclone.solvers.pipeline import answer, concluded
from jaxclone.solvers.tolerance.meeting import meet_tolerance_for_each, read_wishes
from jaxclone.solvers.tolerance.phases import side_by_side


class FactoryCall(Node):
    """Calls the user's factory while it is traced, so that values it captures can vary."""

    _static = ("factory", "fixed", "observable", "measure")

    def __init__(
        self,
        factory: Callable[..., Process],
        fixed: tuple[tuple[str, PyTree], ...],
        observable: Callable[[], Observed],
        measure: Callable[[], Measured | None],
        parameters: PyTree,
        k: PyTree,
        starts: PyTree,
        dt_factor: PyTree,
    ):
        self.factory, self.fixed, self.parameters = factory, fixed, parameters
        self.observable, self.measure, self.k, self.starts = observable, measure, k, starts
        self.dt_factor = dt_factor  # None for a model with no time step

    def build(self) -> Problem:
        model: Any = self.factory(**dict(self.fixed), **self.parameters)
        model = model if self.starts is None else starting_among(model, self.starts)
        model = model if self.dt_factor is None else model.replace(dt=model.dt * self.dt_factor)
        return Problem(model, model.resolve(self.observable()), self.k, None, self.measure())


def sweep(
    model: Callable[..., Process],
    observable: Observed,
    k: ArrayLike,
    parameters: Mapping[str, PyTree],
    *,
    time: float | None = None,
    tolerance: float | None = None,
    budget: float | None = None,
    measure: Measured | None = None,
    checkpoint: writing.Path | None = None,
    keep_population: bool = False,
    start: PyTree = None,
    self_check: bool = True,
    **options: Any,
) -> Result:
    """The SCGF over a grid of model parameters and k.

    Models of one shape are compiled once and run as one computation, in as many batches as memory
    needs. Parameters that change shapes, such as ``sites``, are looped over.

    Args:
        model: a function that makes the model from keywords, such as ``jaxclone.models.inclusion``.
        observable, k: as for ``scgf``; k is a number or a list.
        time, measure, keep_population, self_check: as for ``scgf``.
        tolerance, budget: as for ``scgf``. The models are then solved one after another.
        parameters: its keywords. Each list is an axis of the result; a single value stays fixed.
        checkpoint: as for ``scgf``. Further shapes, or with ``tolerance`` further models, go to
            this path with ``.1``, ``.2``, ... added.
        start: as for ``scgf``. Each model takes its own part of an earlier sweep's population.
        options: as for ``scgf``: clones, burn_in, key, replicas, selection, engine, memory, ...

    Example:
        >>> import jaxclone as jc
        >>> grid = {"sites": 10, "particles": 5, "p": [0.5, 0.7, 1.0]}
        >>> result = jc.sweep(jc.models.exclusion, "current", [0.2, 0.5], grid, time=20.0)
        >>> result.value.shape, list(result.axes)
        ((3, 2), ['p', 'k'])
    """
    if not callable(model) or not isinstance(parameters, Mapping):
        raise TypeError(
            f"model={model!r} and parameters={parameters!r} do not make a grid; pass a function "
            "such as jaxclone.models.inclusion, and a dict of its keywords."
        )
    axes = {name: np.asarray(values) for name, values in parameters.items() if _is_an_axis(values)}
    for name, values in axes.items():
        if len(values) == 0 or values.dtype.kind == "O":
            raise ValueError(
                f"parameters[{name!r}]={parameters[name]!r} cannot be an axis; pass one or more "
                "numbers or strings."
            )
    memory.require_room_for_records(math.prod(map(len, axes.values())))
    rows = itertools.product(*(values.tolist() for values in axes.values()))
    grid = [dict(parameters) | dict(zip(axes, row, strict=True)) for row in rows]
    wishes = read_wishes(tolerance, budget, options.get("clones"), time, self_check)

    def ask(point: dict[str, PyTree]) -> Request:
        return Request.read(model(**point), observable, k, None, measure, _part_of(start, point))

    requests = _ask_each(ask, grid)
    first, count = requests[0], len(requests[0].tilts)
    if len(first.shape) > 1:
        raise ValueError(f"k has shape {first.shape}; in a sweep, pass a number or a flat list.")
    replicas = checks.integer("replicas", options.get("replicas", 1), 1)
    memory.require_room_for_records(len(grid) * count, replicas)
    for request in requests:
        request.model.check_definition()

    def factory_call(members: list[int], tilts: np.ndarray) -> FactoryCall:
        traced = {name for name, values in axes.items() if values.dtype.kind == "f"}
        fixed = tuple(item for item in grid[members[0]].items() if item[0] not in traced)
        values = {name: _each([grid[m][name] for m in members], count) for name in traced}
        asked = lambda: observable, lambda: measure
        rest = _starts(requests, members), 1.0 if time_step_of(first.model) else None
        return FactoryCall(model, fixed, *asked, values, Varying(tilts), *rest)

    common = Options.read(time=Options.time if time is None else time, **options)
    common = dataclasses.replace(common, keep_population=keep_population)
    if keep_population and len({str(each.model.state_shape()) for each in requests}) > 1:
        raise ValueError(
            "keep_population=True needs states of one shape, but these models' differ; sweep one "
            "size at a time."
        )
    labels, named = _labels(axes, first), _named(model, parameters)
    shape = tuple(len(values) for values in labels.values())
    if wishes:

        def on_the_grid(flat: Result) -> Result:
            shaped = side_by_side([flat], shape, **named)
            return dataclasses.replace(shaped, axes=labels)

        with handing_back(lambda partial: partial and on_the_grid(partial)):
            result = on_the_grid(meet_tolerance_for_each(requests, common, wishes, checkpoint))
        result._warn()
        return result
    common = dataclasses.replace(
        common, checkpoint=file_at(checkpoint), merged_populations=len(grid) * count * replicas
    )
    runs, places, periods = [], [], list[Any]([None] * len(grid))
    alike = _of_one_shape(requests, grid, factory_call)
    for number, (members, problems, period) in enumerate(_of_one_period(alike, common)):
        own = dataclasses.replace(common, period=period)
        if number:
            slot = own.checkpoint and own.checkpoint.beside(str(number))
            own = dataclasses.replace(own.for_run(number), checkpoint=slot)
        tilts = np.tile(first.tilts, (len(members), 1))
        part = dataclasses.replace(first, shape=(len(tilts),), tilts=tilts)
        runs.append((part, Plan.of(problems, own)))
        places.append((np.array(members)[:, None] * count + np.arange(count)).ravel())
        for member in members if period < np.inf else ():
            periods[member] = period

    def merged(parts: list[Result]) -> Result:
        settings = parts[0].settings | named
        own = {"dt": [time_step_of(each.model) for each in requests], "period": periods}
        for each in settings.keys() & own.keys():
            found = np.repeat(np.array(own[each], object), count).reshape(shape)
            settings[each] = found.tolist() if len(set(own[each])) > 1 else own[each][0]
        return merge(parts, places, shape, axes=labels, settings=settings)

    parts: list[Result] = []

    def so_far(partial: Result | None) -> Result:
        begun = parts if partial is None else [*parts, partial]
        waiting = [x.summarise(plan, collect(Batch.all_of(plan))) for x, plan in runs[len(begun) :]]
        return merged(begun + waiting)

    with handing_back(so_far):
        for request, plan in runs:
            parts.append(answer(request, plan, self_check).result)
    return concluded(merged(parts), runs[0][1], self_check)


def _is_a_graph(value: object) -> bool:
    return is_networkx(value) or scipy.sparse.issparse(value)


def _is_an_axis(value: Any) -> bool:
    return not _is_a_graph(value) and np.ndim(value) > 0


def _labels(axes: dict[str, np.ndarray], first: Request) -> dict[str, np.ndarray]:
    """The result's axes. The tilt keeps the name k."""
    other_k = next(iter(under_a_free_name("k", "parameter_", {"k", *axes}, (), 0)))
    labels = {name if name != "k" else other_k: x for name, x in axes.items()}
    if first.shape:
        labels["k"] = first.tilts if first.vector else first.tilts[:, 0]
    return labels


def _named(model: Callable[..., Process], parameters: Mapping[str, PyTree]) -> dict[str, Any]:
    """The settings that say what was swept."""
    given = {
        name: os.fspath(x) if isinstance(x, os.PathLike) else np.asarray(x).tolist()
        for name, x in parameters.items()
        if not (callable(x) or _is_a_graph(x))
    }
    return {"model": getattr(model, "__name__", "model"), "parameters": given}


def _part_of(start: PyTree, point: dict[str, PyTree]) -> PyTree:
    """An earlier sweep, at this point's values of the parameters that it ran over."""
    swept = (start.axes or {}).keys() - {"k"} if isinstance(start, Result) else set()
    return start.sel(**{name: point[name] for name in swept & point.keys()}) if swept else start


def _starts(requests: list[Request], members: list[int]) -> PyTree:
    """The starting states, with a row for each point of those models; or None."""
    count = len(requests[0].tilts)

    def join(*leaves: np.ndarray) -> PyTree:
        return Varying(np.concatenate([np.broadcast_to(x, (count, *x.shape[1:])) for x in leaves]))

    return jax.tree.map(join, *(requests[member].starts for member in members))


def _ask_each(
    ask: Callable[[dict[str, PyTree]], Request], grid: list[dict[str, PyTree]]
) -> list[Request]:
    first = ask(grid[0])
    before = first.digest() if len(grid) > 1 else None
    others = list(map(ask, grid[1:]))
    if others and first.digest() != before:
        raise ValueError(
            f"The model made for {grid[0]} changed when the others were made, as its functions "
            "read a variable that they share; let each capture the arguments of its own call."
        )
    return [first, *others]


def _each(values: list[PyTree], repeats: int) -> Varying:
    return Varying(np.repeat(np.array(values), repeats, axis=0))


def _group(items: Iterable[int], key: Callable[[int], Hashable]) -> list[list[int]]:
    found: dict[Hashable, list[int]] = {}
    for item in items:
        found.setdefault(key(item), []).append(item)
    return list(found.values())


def _of_one_period(
    alike: list[tuple[list[int], Problems]], options: Options
) -> Iterator[tuple[list[int], Problems, float]]:
    """A plan's windows hold whole periods, so each period needs a plan, though no new program."""
    for members, declared in alike:
        problems = with_a_true_period(declared, read_times(declared.problem(0), options)[1])
        periods = find_periods(problems, options)
        for period in dict.fromkeys(periods):
            own = np.compress(periods[:: problems.count // len(members)] == period, members)
            yield own.tolist(), problems.part(np.flatnonzero(periods == period)), period


def _of_one_shape(
    requests: list[Request],
    grid: list[dict[str, PyTree]],
    factory_call: Callable[[list[int], np.ndarray], FactoryCall],
) -> list[tuple[list[int], Problems]]:
    """The sets of grid points that one compiled program can run."""
    unstacked = [
        Problem(each.model, each.observables, None, None, each.measure) for each in requests
    ]
    tilts = requests[0].tilts

    def form(member: int) -> Hashable:
        leaves, structure = jax.tree.flatten(unstacked[member])
        return structure, tuple(map(np.shape, leaves))

    def stacked(members: list[int]) -> Problems:
        def join(*leaves: Any) -> PyTree:
            same = all(np.array_equal(leaf, leaves[0]) for leaf in leaves)
            return leaves[0] if same else _each(list(leaves), len(tilts))

        problem = jax.tree.map(join, *(unstacked[member] for member in members))
        if (starts := _starts(requests, members)) is not None:
            problem = problem.replace(model=starting_among(problem.model, starts))
        return Problems(problem.replace(k=Varying(np.tile(tilts, (len(members), 1)))))

    def discrete_values(member: int) -> str:
        return repr(
            [x for x in grid[member].values() if _is_a_graph(x) or np.asarray(x).dtype.kind != "f"]
        )

    alike = _group(range(len(grid)), form)
    found = [(members, stacked(members)) for members in alike if len(members) > 1]
    # Models made of new closures each time look unrelated, but the factory itself may trace.
    for members in _group((members[0] for members in alike if len(members) == 1), discrete_values):
        if len(members) > 1:
            problems = Problems(factory_call(members, np.tile(tilts, (len(members), 1))))
            try:
                _ = problems.identity
                found.append((members, problems))
                continue
            except (TypeError, ValueError):
                pass  # It needs concrete values, and each model has already been made from them.
        found += [([member], stacked([member])) for member in members]
    return found
