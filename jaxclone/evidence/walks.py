"""Walks by a model's own moves to its extreme states, near which rival phases tend to lie.

A walker tries the possible events in the order of their numbers, and takes those that serve its
aim. On a lattice that sweeps across the sites, which leaves no defects behind, where random moves
would freeze them in.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone.base import streams
from jaxclone.base.pytrees import Array, PyTree, concatenated, real, real_dtype, take, where
from jaxclone.dynamics.problem import Problem
from jaxclone.evidence.point import Point
from jaxclone.processes.observable import all_h

#: A walker raises (+1) or lowers (-1) one of these. The tilted h comes last.
_EXIT_RATE, _TOTAL, _MOMENT, _H = range(4)
#: For each walker: the direction of its sweeps, and its aim in each of two legs.
_ROUTES: Any = (
    # A constrained model can be emptied, from the right side, only once it is full.
    (+1, (_TOTAL, +1), (_TOTAL, -1)),
    (-1, (_TOTAL, +1), (_TOTAL, -1)),
    (+1, (_TOTAL, -1), (_TOTAL, +1)),
    (-1, (_TOTAL, -1), (_TOTAL, +1)),
    (+1, (_MOMENT, +1), (_EXIT_RATE, -1)),
    (-1, (_MOMENT, -1), (_EXIT_RATE, +1)),
    (+1, (_EXIT_RATE, -1), (_EXIT_RATE, +1)),
    (-1, (_H, +1), (_H, -1)),
)
WALKERS = len(_ROUTES)


class _Walker(NamedTuple):
    state: PyTree
    cursor: Any  # the number of the last event tried
    idle: Any  # the steps since it came nearer to its aim


def _features(problem: Problem, key: Array, state: PyTree) -> tuple[Array, Any, Array]:
    """What a walker may aim at, with the state's events and rates."""
    events, rates = problem.model.possible_events(key, state, 0)
    values = jnp.concatenate([jnp.ravel(real(leaf)) for leaf in jax.tree.leaves(state)])
    places = np.arange(values.size) - (values.size - 1) / 2
    h = jnp.sum(problem.k * all_h(problem.observables, state))
    return jnp.stack([jnp.sum(rates), jnp.sum(values), jnp.sum(places * values), h]), events, rates


def _walk(problem: Problem, walkers: _Walker, ways: Array, aims: Array, steps: Array) -> _Walker:
    def look(key: Array, state: PyTree, aim: Array) -> tuple[Array, Any, Array]:
        features, events, rates = _features(problem, key, state)
        sound = jnp.all(jnp.isfinite(features)) & jnp.all(rates >= 0)
        return jnp.where(sound, jnp.sum(aim * features), jnp.nan), events, rates

    def step(key: Array, walker: _Walker, seen: Any, way: Array, aim: Array) -> Any:
        score, events, rates = seen
        ahead = (jnp.arange(rates.size) - walker.cursor) * way - 1
        ahead = jnp.where(ahead < 0, ahead + rates.size, ahead)
        distance = jnp.min(jnp.where(rates > 0, ahead, rates.size))
        cursor = ((walker.cursor + way * (distance + 1)) % rates.size).astype(jnp.int32)
        target = problem.model.after(walker.state, take(events, cursor))
        there = look(key, target, aim)
        # Domain walls must slide to meet, which changes no rate.
        level = (aim[_EXIT_RATE] != 0) & (there[0] >= score - 1e-6 * jnp.abs(score))
        nearer = there[0] > score + 1e-6 * jnp.abs(score) * jnp.abs(aim[_EXIT_RATE])
        taken = (distance < rates.size) & (nearer | level)
        state, seen = where(taken, (target, there), (walker.state, seen))
        if not problem.model.has_moves:
            seen = look(key, state, aim)
        return _Walker(state, cursor, jnp.where(taken & nearer, 0, walker.idle + 1)), seen

    def goes_on(carried: Any) -> Array:
        count, walkers, seen = carried
        return (count < steps) & jnp.any(walkers.idle < 2 * seen[2].shape[1] + 32)

    def advance(carried: Any) -> Any:
        count, walkers, seen = carried
        key = jax.random.fold_in(streams.example_key(), steps + count)
        return count + 1, *jax.vmap(step, (None, 0, 0, 0, 0))(key, walkers, seen, ways, aims)

    seen = jax.vmap(look, (None, 0, 0))(streams.example_key(), walkers.state, aims)
    return jax.lax.while_loop(goes_on, advance, (jnp.int32(0), walkers, seen))[1]


def _starts(problem: Problem) -> PyTree:
    keys = jax.random.split(streams.example_key(), len(_ROUTES))
    return jax.vmap(problem.model.start)(keys)


def draw_starts(point: Point) -> PyTree:
    """One for each walker."""
    return point.call(_starts)


def walk(point: Point, starts: PyTree, steps: int) -> PyTree:
    """The ``starts`` and other states on the way, with at most ``steps`` steps in each leg."""
    passed, zeros = [starts], np.zeros(len(_ROUTES), np.int32)
    ways = np.array([route[0] for route in _ROUTES], np.int32)
    for leg in (1, 2):
        aims = np.array(
            [np.eye(4)[route[leg][0]] * route[leg][1] for route in _ROUTES], real_dtype()
        )
        walkers, made = _Walker(passed[-1], zeros, zeros), 0
        while made < steps:
            stretch = min(max(made, 16), steps - made)
            before, walkers = walkers, point.call(_walk, walkers, ways, aims, np.int32(stretch))
            made += stretch
            if np.array_equal(before.idle, walkers.idle) and walkers.idle.all():
                break
            passed.append(walkers.state)
    states = concatenated(passed)
    rows = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(states)])
    return take(states, np.sort(np.unique(rows, True, axis=0)[1]))
