"""The walks of ``diagnostics/walks.py`` on a lattice that has a ``SiteTable``.

A step here reads only the rates that its move may change, so it costs the same at any size.
"""

from typing import Generic, NamedTuple

import numpy as np

from jaxclone._core.pytrees import PyTree
from jaxclone.simulate.native.compiler.buffers import Buffer, Held
from jaxclone.simulate.native.compiler.loops import Variable, each, repeatedly, when
from jaxclone.simulate.native.compiler.numbers import (
    FLOAT,
    Number,
    absolute,
    is_finite,
    minimum,
    where,
)
from jaxclone.simulate.native.compiler.routines import Call, named_buffers, run_on_the_host
from jaxclone.simulate.survey.site_table import SiteTable, Tables
from jaxclone.simulate.survey.tabled_states import State

#: An aim has the weights of the exit rate, the total, the moment and the tilted h.
_OWN = "limits", "ways", "aims", "affected_starts", "affected"
_Given = named_buffers([*Tables._fields, *_OWN])


class _Made(NamedTuple, Generic[Held]):
    digits: Held  # (walkers, sites + 2)
    cursors: Held
    idle: Held
    values: Held  # (walkers, slots): the rates, and the terms of the tilted h
    tried: Held  # room for the values of the affected slots after a move


class _Walker(NamedTuple):
    state: State
    values: Buffer
    aim: Buffer

    @staticmethod
    def numbered(call: Call, walker: Number) -> "_Walker":
        def own(buffer: Buffer) -> Buffer:
            width = buffer.size // call.given.ways.size
            return buffer.part(walker * width, width)

        state = State(Tables._make(call.given[: -len(_OWN)]), own(call.made.digits))
        return _Walker(state, own(call.made.values), own(call.given.aims))


def walk(
    table: SiteTable,
    k: np.ndarray,
    walkers: PyTree,
    ways: np.ndarray,
    aims: np.ndarray,
    steps: int,
    most_idle: int,
) -> PyTree:
    """The walkers after up to that many steps, or once all have been idle for that long."""
    if walkers.idle.min() >= most_idle:
        return walkers
    tables, affected = table.at(k), table.affected
    own = (
        np.array([steps, most_idle]),
        np.ascontiguousarray(ways),
        np.ascontiguousarray(aims, float),
    )
    lists = (np.asarray(each, np.int32) for each in (affected.indptr, affected.indices))
    rooms = np.empty((len(ways), tables.firsts.size)), np.empty(tables.firsts.size)
    # The first look at its state counts as a step that brought a walker no nearer.
    made = _Made(table.digits(walkers.state), walkers.cursor.copy(), walkers.idle + 1, *rooms)
    run_on_the_host(_walk, _Given._make([*tables, *own, *lists]), made)
    return walkers._make([table.states(made.digits), made.cursors, made.idle])


def _walk(call: Call) -> None:
    given, made, taken = call.given, call.made, Variable(0)
    for number in each(0, given.ways.size):
        state, values, _ = _Walker.numbered(call, number)
        for slot in each(0, state.slots):
            values[slot] = state.value(slot, state.row(slot))
    with repeatedly() as go_on_if:
        least_idle = Variable(2**31)
        for number in each(0, given.ways.size):
            least_idle.value = minimum(least_idle.value, made.idle[number])
        go_on_if((taken.value < given.limits[0]) & (least_idle.value < given.limits[1]))
        taken.value += 1
        for number in each(0, given.ways.size):
            walker = _Walker.numbered(call, number)
            event = _next_event(walker, made.cursors[number], given.ways[number])
            made.idle[number] += 1
            with when(event >= 0):
                made.cursors[number] = event
                made.idle[number] = where(_try(call, walker, event), 0, made.idle[number])


def _next_event(walker: _Walker, cursor: Number, way: Number) -> Number:
    """The first that can happen, in the direction of the sweep; -1 if there is none."""
    events = walker.state.events
    event, left = Variable(cursor), Variable(events)
    with repeatedly() as go_on_if:
        ahead = event.value + way
        event.value = where(ahead < 0, events - 1, where(ahead < events, ahead, 0))
        left.value -= 1
        found = walker.values[event.value] > 0
        go_on_if(~found & (left.value > 0))
    return where(found, event.value, -1)


def _try(call: Call, walker: _Walker, event: Number) -> Number:
    """Take the move if it serves the aim. Whether it came nearer to that."""
    (state, values, aim), given, tried = walker, call.given, call.made.tried
    row, (gain, size, h) = state.row(event), map(Variable, [0.0] * 3)

    def add(term: Number) -> None:
        gain.value += term
        size.value += absolute(term)

    middle = (state.digits.size - 3).to(FLOAT) / 2
    for site, step in state.changes(event, row):
        state.digits[site] += step
        add((aim[1] + aim[2] * (site.to(FLOAT) - middle)) * step.to(FLOAT))
    first, end = given.affected_starts[event], given.affected_starts[event + 1]
    for place in each(first, end):
        slot = given.affected[place]
        tried[place - first] = new = state.value(slot, state.row(slot))
        change, is_event = new - values[slot], slot < state.events
        add(where(is_event, aim[0] * where(new >= 0, change, np.nan), 0.0))
        h.value += where(is_event, 0.0, change)
    add(aim[3] * h.value)
    least, most = (gain.value + sign * 1e-5 * size.value for sign in (-1, 1))
    # Domain walls must slide to meet, which changes no rate.
    level = ~(aim[0] == 0) & (most >= 0)
    taken = is_finite(least) & ((least > 0) | level)
    for place in each(first, where(taken, end, first)):
        values[given.affected[place]] = tried[place - first]
    with when(~taken):
        for site, step in state.changes(event, row):
            state.digits[site] -= step
    return taken & (least > 0)
