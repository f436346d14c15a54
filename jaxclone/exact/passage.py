"""Exact hitting probabilities and mean first-passage times, in float64."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csgraph

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, ArrayLike, PyTree, Shaped, length
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.exact import evolution
from jaxclone.exact.absorption import Absorbing
from jaxclone.exact.generator import Edges, Generator, Matrix
from jaxclone.exact.states import (
    AT_HOME,
    GOES_ON,
    IN_THE_TARGET,
    MAX_STATES,
    explore,
    host_precision,
    in_the_state,
)
from jaxclone.processes.goal import Goal, read_end
from jaxclone.processes.process import Process, require_model


def hitting_probability(
    model: Process,
    coordinate: Callable[[PyTree], ArrayLike],
    level: ArrayLike,
    *,
    time: float | None = None,
    before: Callable[[PyTree], ArrayLike] | None = None,
    start: PyTree = None,
    max_states: int = MAX_STATES,
) -> Shaped:
    """What ``jaxclone.hitting_probability`` estimates, shaped like the levels.

    Only the states on this side of the target and of home count towards ``max_states``. Paths
    begin in the state ``start``, or as the model's do.

    Example:
        >>> import jaxclone as jc
        >>> counts = jc.models.reaction_network([[1], [-1]], rates=[1.0, 0.025], start=[40])
        >>> print(f"{jc.exact.hitting_probability(counts, lambda n: n[0], 80, time=100):.6e}")
        2.985961e-07
    """
    read_end(before, time)
    asked = model, coordinate, before, start, max_states
    if time is None:
        return _for_each_level(_Chain.chance_of_hitting, level, *asked)
    time = require_model(model).timeline.read_end(time)
    if model.timeline.discrete:
        return _for_each_level(lambda chain: chain.chance_in_steps(int(time)), level, *asked)
    return _for_each_level(lambda chain: chain.chance_in_time(time), level, *asked)


def first_passage_time(
    model: Process,
    coordinate: Callable[[PyTree], ArrayLike],
    level: ArrayLike,
    *,
    start: PyTree = None,
    max_states: int = MAX_STATES,
) -> Shaped:
    """What ``jaxclone.first_passage_time`` estimates. It is inf if a path may never arrive."""
    return _for_each_level(_Chain.mean_time, level, model, coordinate, None, start, max_states)


class _Chain(NamedTuple):
    """A model's moves until its paths end. A chain's rates are its probabilities."""

    sources: np.ndarray
    targets: np.ndarray
    rates: np.ndarray
    is_target: np.ndarray
    law: np.ndarray  # of the start

    def _reached(self, origins: np.ndarray, backwards: bool = False) -> np.ndarray:
        size, first = self.law.size, np.flatnonzero(origins)
        sources, targets = self[1::-1] if backwards else self[:2]
        ends = np.append(sources, np.full(first.size, size)), np.append(targets, first)
        graph = Matrix((np.ones(ends[0].size), ends), (size + 1,) * 2)
        return np.isin(np.arange(size), csgraph.breadth_first_order(graph, size)[0])

    def _log_mean(self, kept: np.ndarray, costs: np.ndarray) -> float:
        """The log of the mean integral of the costs, until a path leaves the kept states."""
        if not self.law[kept].any():
            return -np.inf
        within, numbers = kept[self.sources] & kept[self.targets], np.cumsum(kept) - 1
        slack = self._rates_into(~kept)[kept]
        links = numbers[self.sources[within]], numbers[self.targets[within]], self.rates[within]
        return Absorbing(*links, slack).log_mean(costs[kept], self.law[kept])

    def _rates_into(self, states: np.ndarray) -> np.ndarray:
        return np.bincount(self.sources, self.rates * states[self.targets], self.law.size)

    def chance_of_hitting(self) -> float:
        may_hit = self._reached(self.is_target, backwards=True) & ~self.is_target
        later = np.exp(self._log_mean(may_hit, self._rates_into(self.is_target)))
        return min(self.law[self.is_target].sum() + later, 1.0)

    def mean_time(self) -> float:
        visited = self._reached(self.law > 0)
        if (visited & ~self._reached(self.is_target, backwards=True)).any():
            return np.inf
        return np.exp(self._log_mean(visited & ~self.is_target, np.ones(self.law.size)))

    def _edges(self) -> Edges:
        return Edges(*self[:3], *np.zeros((2, self.rates.size)))

    def chance_in_steps(self, steps: int) -> float:
        """A state with no moves loses its mass in the next step, so all others get a loop."""
        idle = np.flatnonzero(~self.is_target & ~np.isin(np.arange(self.law.size), self.sources))
        # Mass that rounding loses would count as hits.
        own = self._replace(rates=self.rates / np.bincount(self.sources, self.rates)[self.sources])
        edges = Edges(*map(np.append, own._edges(), (idle, idle, *np.outer([1, 0, 0], idle >= 0))))
        with np.errstate(divide="ignore"):
            return -np.expm1(evolution.evolve_chain(edges, np.log(self.law), steps + 1).log_mass)

    def chance_in_time(self, time: float) -> float:
        at_once, law = self.law[self.is_target].sum(), self.law * ~self.is_target
        if not law.any():
            return 1.0
        whole = Generator.of(self._edges(), *np.zeros((2, law.size)))
        generator = whole.without(self.is_target[whole.edges.targets])
        with np.errstate(divide="ignore"):
            log_mass = evolution.evolve(generator, np.log(law / law.sum()), time).log_mass
        return at_once - law.sum() * np.expm1(log_mass)


def _ends(_: None, goal: Goal, states: PyTree) -> tuple[Array, Array]:
    heights, is_home = jax.vmap(goal.height)(states), jax.vmap(goal.is_home)(states)
    outside = jnp.where(is_home, AT_HOME, GOES_ON)
    return jnp.where(heights >= goal.bar, IN_THE_TARGET, outside), heights


def _for_each_level(
    solve: Callable[[_Chain], float],
    level: ArrayLike,
    model: Process,
    coordinate: Callable[[PyTree], ArrayLike],
    before: Callable[[PyTree], ArrayLike] | None,
    start: PyTree,
    max_states: int,
) -> Shaped:
    levels = checks.finite_array("level", level)
    if require_model(model).time_dependent:
        raise ValueError(
            "time_dependent=True has no exact passage; use the function outside exact."
        )
    with host_precision():
        goal, jitted = Goal(model, coordinate, before), Jitted()
        goals = [goal.at(each, model) for each in levels.ravel()]

    def ends(goal: Goal, states: PyTree) -> np.ndarray:
        found, heights = jitted.call(_ends, goal, states)
        for row in np.flatnonzero(np.isnan(heights))[:1]:
            raise ValueError(f"coordinate gave NaN {in_the_state(states, row)}; keep it a number.")
        return found

    space = explore(model, (), max_states, start, functools.partial(ends, goals[levels.argmax()]))
    if space.log_law is None:
        raise ValueError(
            "start=None needs the law of the model's random init, but log_initial is missing or "
            "does not sum to 1 over the states found; pass start=state."
        )
    size, law, rates = length(space.states), np.exp(space.log_law), space.rates

    def chain(goal: Goal) -> _Chain:
        with host_precision():
            found = ends(goal, space.states)
        # A start at home becomes a state of its own, to which no move leads.
        leaving = np.flatnonzero((found == AT_HOME) & (law > 0))
        numbers, own_law = np.arange(size), np.append(law, law[leaving])
        numbers[leaving], own_law[leaving] = size + np.arange(leaving.size), 0
        found = np.append(found, np.full(leaving.size, GOES_ON))
        kept = found[numbers[space.sources]] == GOES_ON
        moves = numbers[space.sources[kept]], space.targets[kept].astype(int), rates[kept]
        return _Chain(*moves, found == IN_THE_TARGET, own_law)

    return np.reshape([solve(chain(each)) + 0.0 for each in goals], levels.shape)[()]
