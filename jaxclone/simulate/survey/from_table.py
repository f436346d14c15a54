"""What ``survey.py`` asks of a model's plain definition, read from a ``SiteTable`` instead."""

from collections.abc import Iterable, Sequence
from typing import Generic, NamedTuple

import numpy as np

from jaxclone._core.pytrees import PyTree
from jaxclone.simulate.native.compiler.buffers import Held
from jaxclone.simulate.native.compiler.loops import Variable, each, when
from jaxclone.simulate.native.compiler.numbers import Index, Number, maximum
from jaxclone.simulate.native.compiler.routines import Call, named_buffers, run_on_the_host
from jaxclone.simulate.survey.site_table import SiteTable, Tables
from jaxclone.simulate.survey.tabled_states import State

_Given = named_buffers([*Tables._fields, "events", "multipliers", "low"])


class _Made(NamedTuple, Generic[Held]):
    digits: Held
    hashes: Held
    h: Held
    longest: Held  # the most events that any state can take
    # Each of these has room for all of a state's events, and lists those that can happen.
    rates: Held
    rows: Held
    slots: Held
    targets: Held


def survey(
    table: SiteTable, k: np.ndarray, parents: np.ndarray, events: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Survey the states after those events.

    Return the states, their hashes and k h, and then for each event that they can take its rate, k
    g, number and target. Rows that have fewer end with rates of 0.
    """
    count, shape = len(events), (len(events), table.events)
    made = _Made(
        *(table.digits(parents), np.zeros((count, 2), np.uint32), np.zeros(count), np.ones(1, int)),
        *(np.zeros(shape), np.zeros(shape, np.int32), np.zeros(shape, np.int32)),
        np.zeros((*shape, 2), np.uint32),
    )
    given = _Given._make([*table.at(k), events, table.multipliers, np.array([table.low])])
    run_on_the_host(_survey, given, made)
    rates, rows, slots, targets = (each[:, : made.longest[0]] for each in made[4:])
    exponents = np.sum(table.gains.take(rows, axis=0) * k, axis=-1)
    listed = rates, exponents, slots.copy(), targets.copy()
    return table.states(made.digits), made.hashes, made.h, *listed


def _survey(call: Call) -> None:
    given, made = call.given, call.made
    width = made.digits.size // made.h.size
    for number in each(0, made.h.size):
        state = State(Tables._make(given[:-3]), made.digits.part(number * width, width))
        with when((event := given.events[number]) >= 0):
            for site, step in state.changes(event, state.row(event)):
                state.digits[site] += step
        own = _hashes(
            [0, 0], given, ((x, state.digits[x] + given.low[0]) for x in each(0, width - 2))
        )
        made.hashes[2 * number], made.hashes[2 * number + 1] = own
        listed = Variable(0)
        for slot in each(0, state.slots):
            row = state.row(slot)
            value, place = state.value(slot, row), number * state.events + listed.value
            with when(slot >= state.events):
                made.h[number] += value
            with when((slot < state.events) & ~(value == 0)):
                made.rates[place], made.rows[place], made.slots[place] = value, row, slot
                target = _hashes(own, given, state.changes(slot, row))
                made.targets[2 * place], made.targets[2 * place + 1] = target
                listed.value += 1
        made.longest[0] = maximum(made.longest[0], listed.value)


def _hashes(
    start: Sequence[Index], given: PyTree, added: Iterable[tuple[Number, Number]]
) -> list[Number]:
    """The hashes after adding to some sites. They are those of ``hashes_of``, which are linear."""
    hashes = list(map(Variable, start))
    for site, amount in added:
        for half, total in enumerate(hashes):
            total.value += amount * given.multipliers[2 * site + half]
    return [total.value for total in hashes]
