"""A finite chain that stands for a model, and the row of that chain for each state.

A small model has a row for each state. A large one is *lumped*: states share a row if they are as
far from another phase, and gain A as fast. The lumped chain is only a guide, so its errors add
variance and no bias.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import (
    Array,
    Node,
    Numbers,
    PyTree,
    concatenated,
    flat,
    length,
    like,
    real,
    real_dtype,
    take,
)
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.exact.states import explore
from jaxclone.guides.table import Table
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process
from jaxclone.simulate.kinds.interface import kind_of
from jaxclone.solvers.tails.routes.odds import MOST_STATES, Graph

_SHELLS, _PACES = 48, 65
#: Finding the pace after each move reads all the moves again, so it is left out with more.
_MOST_EVENTS_FOR_PACE = 64
_MOST_NUMBERS = 2**14  # in all the states to which one state leads
_WALKERS, _CHUNK = 8, 256
_CALM_ROUNDS, _MOST_ROUNDS, _COUNTED_ROUNDS = 12, 256, 24


class Rows(Node):
    """Finds the row of a state."""

    def of(self, model: Process, observable: Observable, state: PyTree) -> Array:
        raise NotImplementedError


class Lumped(NamedTuple):
    graph: Graph
    rows: Rows
    cost: float  # of a steered jump, in plain ones
    #: The states in which paths start and the logarithms of their chances, if those are known.
    start: tuple[PyTree, np.ndarray] | None = None


class _OneEach(Rows):
    def __init__(self, table: Table):
        self.table = table

    def of(self, model: Process, observable: Observable, state: PyTree) -> Array:
        return self.table.log_r(model, np.arange(self.table.order.size), state).astype(jnp.int32)


def _events(model: Process) -> int:
    return jax.eval_shape(lambda state: model.moves(state)[1], model.state_shape()).size


def whole(model: Process, observable: Observable) -> Lumped | None:
    """The model itself, if it has few states and none that kills."""
    if kind_of(model).guides.estimated_states(model) > MOST_STATES:
        return None
    try:
        space = explore(model, (observable,), MOST_STATES)
    except ValueError:  # That includes a model with too many states.
        return None
    if not np.isfinite(space.h).all():
        return None
    edges = space.sources, space.targets, space.rates, space.g[:, 0]
    graph = Graph(*edges, space.h[:, 0], space.starts)
    start = None
    if space.log_law is not None:
        states = jax.tree.map(np.asarray, like(model.state_shape(), space.states))
        start = take(states, space.starts), space.log_law[space.starts]
    return Lumped(graph, _OneEach(Table(space.states)), 2 + _events(model) / 4, start)


def _pace(model: Process, observable: Observable, state: PyTree) -> Array:
    """The mean rate at which A grows in that state."""
    events, rates = model.moves(state)
    gains = jax.vmap(observable.g, (None, 0))(state, events)
    return jnp.sum(jnp.where(rates > 0, rates * gains, 0)) + observable.h(state)


class _Shells(Rows):
    """A shell is the states at about one distance from ``centre``. It is cut up by their pace."""

    def __init__(self, centre: Numbers, thickness: float, pace: float | None, rows: Numbers):
        self.centre, self.thickness, self.pace, self.rows = centre, thickness, pace, rows

    def of(self, model: Process, observable: Observable, state: PyTree) -> Array:
        shell = jnp.round(jnp.abs(flat(state) - self.centre).sum() / self.thickness)
        shell, part = jnp.clip(shell, 0, _SHELLS - 1).astype(jnp.int32), real(0.0)
        if self.pace is not None:
            part = jnp.round(jnp.arcsinh(10 * _pace(model, observable, state) / self.pace) / 0.15)
        part = jnp.clip(part + _PACES // 2, 0, _PACES - 1).astype(jnp.int32)
        return jnp.asarray(self.rows)[shell, part]


def _some_starts(subject: tuple[Process, Observable], rivals: PyTree) -> tuple[PyTree, Array]:
    """Starting states, and the largest pace in those and in the rival phase."""
    starts = jax.vmap(subject[0].start)(jax.random.split(streams.example_key(), _CHUNK))
    paces = (jax.vmap(functools.partial(_pace, *subject))(x).mean() for x in (starts, rivals))
    return starts, jnp.maximum(*map(jnp.abs, paces))


class _Moves(NamedTuple):
    """All that some states can do. Arrays have the states first, and then their moves."""

    row: PyTree
    h: PyTree
    rates: PyTree
    g: PyTree
    targets: PyTree
    target_rows: PyTree


def _moves(subject: tuple[Process, Observable], shells: Rows, states: PyTree) -> _Moves:
    model, observable = subject
    row = functools.partial(shells.of, *subject)

    def of(state: PyTree) -> _Moves:
        events, rates = model.moves(state)
        targets = jax.vmap(model.after, (None, 0))(state, events)
        gains = jax.vmap(observable.g, (None, 0))(state, events)
        own = row(state), observable.h(state)
        return _Moves(*own, rates, gains, targets, jax.vmap(row)(targets))

    return jax.vmap(of)(states)


def around(model: Process, observable: Observable, rivals: PyTree) -> Lumped | None:
    """The model in shells round a state of another phase, unless it is too large for that.

    A few walkers in each row, however rare, give its mean rates.
    """
    events, jitted = _events(model), Jitted((model, observable))
    if events * model.size > _MOST_NUMBERS:
        return None
    starts, pace = jitted.call(_some_starts, rivals)
    points, others = (
        np.hstack([x.reshape(len(x), -1).real for x in jax.tree.leaves(each)]).astype(real_dtype())
        for each in (starts, rivals)
    )
    centre = others[np.abs(others - np.median(others, axis=0)).sum(axis=1).argmin()]
    thickness = max(1.5 * np.abs(points - centre).sum(axis=1).max(), 1e-30) / _SHELLS
    thickness = np.ceil(thickness) if np.all(np.append(points, centre) % 1 == 0) else thickness
    paced = events <= _MOST_EVENTS_FOR_PACE and 0 < pace < np.inf
    numbers = np.arange(_SHELLS * _PACES, dtype=np.int32).reshape(_SHELLS, _PACES)
    shells = _Shells(centre, float(thickness), float(pace) if paced else None, numbers)

    def moves(states: PyTree) -> _Moves:
        count = length(states)
        chunks = np.minimum(np.arange(-(-count // _CHUNK) * _CHUNK), count - 1).reshape(-1, _CHUNK)
        found = concatenated(jitted.call(_moves, shells, take(states, x)) for x in chunks)
        return take(found, slice(count))

    try:
        graph = _walk(moves, starts)
    except FloatingPointError:
        return None
    seen = np.unique(graph.sources)
    # A row that no walker was in is taken for the nearest that one was in.
    (shell, part), (seen_shell, seen_part) = np.divmod(numbers, _PACES), np.divmod(seen, _PACES)
    gaps = 4 * np.abs(shell[..., None] - seen_shell) + np.abs(part[..., None] - seen_part)
    rows = np.argmin(gaps, axis=-1).astype(np.int32)
    renamed = {x: rows.ravel()[getattr(graph, x)] for x in ("sources", "targets", "starts")}
    graph = graph._replace(h=graph.h[seen], **renamed)
    return Lumped(graph, shells.replace(rows=rows), 2 + events / 4 * (1 + paced * events / 16))


def _walk(moves: Callable[[PyTree], _Moves], states: PyTree) -> Graph:
    """The lumped chain, once the walkers have ceased to find new rows.

    All rows weigh alike, as they do on a rare path. With their true weights, a row would hold only
    the states that are reached from the likelier side.
    """
    generator, size, found = np.random.default_rng(0), _SHELLS * _PACES, moves(states)
    first, known, calm, counted = np.unique(found.row), 0, 0, list[tuple[np.ndarray, ...]]()
    stays, h = np.zeros(size), np.zeros(size)
    for number in itertools.count():
        here, move = np.nonzero(found.rates)
        rates, gains = found.rates[here, move].astype(float), found.g[here, move].astype(float)
        if not (np.all(rates > 0) and np.isfinite(rates.sum() + gains.sum() + found.h.sum())):
            raise FloatingPointError
        exits, reached = np.bincount(here, rates, found.row.size), found.target_rows[here, move]
        rows = np.unique(found.row).size
        calm, known = (calm + 1) * (rows <= known), max(rows, known)
        if counted or calm >= _CALM_ROUNDS or number >= _MOST_ROUNDS:
            # A walker stands for a visit, and a slow state is held for longer.
            held = _shares(found.row, 1 / np.maximum(exits, 1e-3 * exits.mean() + 1e-300))
            stays += np.bincount(found.row, held, size)
            h += np.bincount(found.row, held * found.h, size)
            # An edge of rate 0 lists a row that nothing leaves.
            idle = found.row, found.row, 0 * held, 0 * held
            counted += [(found.row[here], reached, held[here] * rates, gains), idle]
            if len(counted) == 2 * _COUNTED_ROUNDS:
                break
        weights = np.append(np.ones(exits.size), rates / exits[here])
        chosen = _thinned(np.append(found.row, reached), weights, generator)
        states = take(concatenated([states, take(found.targets, (here, move))]), chosen)
        found = moves(states)
    sources, targets, rates, gains = map(np.concatenate, zip(*counted, strict=True))
    h = h / np.maximum(stays, 1e-300)
    return Graph(sources, targets, rates / stays[sources], gains, h, first)


def _shares(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each weight, as a share of all those in its row."""
    return weights / np.bincount(rows, weights)[rows]


def _thinned(rows: np.ndarray, weights: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """The same number of walkers from each row, drawn by weight."""
    order, count = np.argsort(rows, kind="stable"), np.unique(rows).size * _WALKERS
    marks = (np.arange(count) + generator.uniform(0.001, 0.999)) / _WALKERS
    return order[np.searchsorted(np.cumsum(_shares(rows, weights)[order]), marks)]
