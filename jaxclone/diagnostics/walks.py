"""Walks by a model's own moves to its extreme states, near which rival phases tend to lie.

A walker tries the possible events in the order of their numbers, and takes those that serve its
aim. On a lattice that sweeps across the sites, which leaves no defects behind, where random moves
would freeze them in.

Annealing would need exponentially long to remove the East model's last frozen spins, whereas two
sweeps fill and empty it in O(sites) moves. The walks compile beside the run, which keeps their cost
low.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import (
    Array,
    Numbers,
    PyTree,
    concatenated,
    real,
    real_dtype,
    take,
    where,
)
from jaxclone.processes.observable import all_h
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.survey.point import Point

#: A walker raises (+1) or lowers (-1) one of these. The tilted h comes last.
_EXIT_RATE, _TOTAL, _MOMENT, _H = range(4)
#: For each of a walker's two legs: the direction of its sweeps, and its aim.
_ROUTES: tuple[tuple[tuple[int, int, int], ...], ...] = (
    # A constrained model can be emptied only once it is full, and against the way that it fills.
    ((-1, _TOTAL, +1), (+1, _TOTAL, -1)),
    ((+1, _TOTAL, +1), (-1, _TOTAL, -1)),
    ((+1, _TOTAL, -1), (-1, _TOTAL, +1)),
    ((-1, _TOTAL, -1), (+1, _TOTAL, +1)),
    ((+1, _MOMENT, +1), (+1, _EXIT_RATE, -1)),
    ((-1, _MOMENT, -1), (-1, _EXIT_RATE, +1)),
    ((+1, _EXIT_RATE, -1), (+1, _EXIT_RATE, +1)),
    ((-1, _H, +1), (-1, _H, -1)),
)
WALKERS = len(_ROUTES)


class _Walker(NamedTuple):
    state: PyTree
    cursor: Numbers  # the number of the last event tried
    idle: Numbers  # the steps since it came nearer to its aim


class _Outlook(NamedTuple):
    """What a walker knows of its state. With no rates, it looks again before it moves."""

    events: PyTree
    rates: Array
    h: Array  # times k


def _most_idle(events: int) -> int:
    """A walker gives up once it has tried every event twice in vain."""
    return 2 * events + 64


def _walk(problem: Problem, walkers: _Walker, ways: Array, aims: Array, steps: Array) -> _Walker:
    model = problem.model

    def look(key: Array, state: PyTree) -> _Outlook:
        h = jnp.sum(problem.k * all_h(problem.observables, state))
        return _Outlook(*model.possible_events(key, state, 0), h)

    def step(key: Array, walker: _Walker, here: _Outlook, way: Array, aim: Array) -> PyTree:
        count = here.rates.size
        ahead = (jnp.arange(count, dtype=jnp.int32) - walker.cursor) * way - 1
        ahead = jnp.where(ahead < 0, ahead + count, ahead)
        distance = jnp.min(jnp.where(here.rates > 0, ahead, count))
        moves, cursor = distance < count, (walker.cursor + way * (distance + 1)) % count
        target = where(moves, model.after(walker.state, take(here.events, cursor)), walker.state)
        there = look(key, target)
        least, most = _gain(aim, (walker.state, here), (target, there))
        # Domain walls must slide to meet, which changes no rate.
        level = (aim[_EXIT_RATE] != 0) & (most >= 0)
        taken = jnp.isfinite(least) & (~moves | (least > 0) | level)
        if not model.has_moves:
            here = here._replace(rates=0 * here.rates)
        state, here = where(taken, (target, there), (walker.state, here))
        idle = jnp.where(moves & taken & (least > 0), 0, walker.idle + 1)
        return _Walker(state, jnp.where(moves, cursor, walker.cursor), idle), here

    def goes_on(carried: PyTree) -> Array:
        made, walkers, here = carried
        return (made <= steps) & (jnp.min(walkers.idle) < _most_idle(here.rates.shape[1]))

    def advance(carried: PyTree) -> PyTree:
        made, walkers, here = carried
        key = jax.random.fold_in(streams.example_key(), steps + made)
        return made + 1, *jax.vmap(step, (None, 0, 0, 0, 0))(key, walkers, here, ways, aims)

    shapes = jax.eval_shape(look, streams.example_key(), take(walkers.state, 0))
    blank = jax.tree.map(lambda leaf: jnp.zeros((WALKERS, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.while_loop(goes_on, advance, (jnp.int32(0), walkers, blank))[1]


def _gain(aim: Array, *ends: tuple[PyTree, _Outlook]) -> Array:
    """What a move gains, less and plus its rounding. It is not finite if the target is unsound."""
    (old, here), (new, there) = ends
    changes = jax.tree.map(lambda a, b: jnp.ravel(real(b) - real(a)), old, new)
    moved = jnp.concatenate(jax.tree.leaves(changes))
    places = np.arange(moved.size) - (moved.size - 1) / 2
    rates = jnp.where(there.rates >= 0, there.rates - here.rates, jnp.nan)
    parts = aim[_EXIT_RATE] * rates, (aim[_TOTAL] + aim[_MOMENT] * places) * moved
    terms = jnp.concatenate([*parts, aim[_H] * (there.h - here.h)[None]])
    return jnp.sum(terms + np.array([[-1e-5], [1e-5]]) * jnp.abs(terms), axis=1)


def _walked(
    point: Point, walkers: _Walker, ways: np.ndarray, aims: np.ndarray, steps: int
) -> _Walker:
    if point.table is None:
        return point.call(_walk, walkers, ways, aims, np.int32(steps))
    from jaxclone.diagnostics.native import walks

    limits = steps, _most_idle(point.table.events)
    return walks.walk(point.table, point.problem.k, walkers, ways, aims, *limits)


def walk(point: Point, starts: PyTree, steps: int) -> tuple[PyTree, bool]:
    """The ``starts``, one for each walker, and states on the way; and if ``steps`` ended a leg."""
    passed, zeros, cut_short = [starts], np.zeros(len(_ROUTES), np.int32), False
    for ways, quantities, signs in np.array(_ROUTES, np.int32).transpose(1, 2, 0):
        aims = (np.eye(4)[quantities] * signs[:, None]).astype(real_dtype())
        walkers, made = _Walker(passed[-1], zeros, zeros), 0
        while made < steps:
            stretch = min(max(made, 16), steps - made)
            before, walkers = walkers, _walked(point, walkers, ways, aims, stretch)
            made += stretch
            if np.array_equal(before.idle, walkers.idle) and walkers.idle.all():
                break
            passed.append(walkers.state)
        else:
            cut_short = True
    return distinct(concatenated(passed)), cut_short


def distinct(states: PyTree) -> PyTree:
    rows = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(states)])
    return take(states, np.sort(np.unique(rows, True, axis=0)[1]))
