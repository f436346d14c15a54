"""Events that the state triggers. They take no time, so they are part of a reaction's jump.

An event fires when its trigger turns from false to true. After a jump nothing is left waiting, so
the triggers' earlier values are those of the state before it, and need no room in the state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core.pytrees import Array, Node, Numbers, real_dtype
from jaxclone._core.tracing.user_functions import GivenFunction
from jaxclone.models.sbml.expressions import Formulas, Value
from jaxclone.processes.mass_action import react

#: One jump may set off each event this many times, on average.
_MOST_FIRINGS = 16


class Event(NamedTuple):
    trigger: Value
    priority: Value
    assigned: dict[int, Value]  # by the entry of the state
    starts_true: bool  # whether the trigger counts as having been true before the start
    persists: bool  # whether it still fires if the trigger turns false while it waits
    reads_early: bool  # whether its values are those of the moment at which it was triggered


class _Cascade(NamedTuple):
    state: Array
    triggers: Array
    waiting: Array
    values: Array  # of each assignment, as of when its event was triggered
    fired: Array
    is_broken: Array


class Events(Node):
    """``sums`` and ``offsets`` give the whole state from its entries that no rule sets.

    If a count turns negative or the events never end, the state becomes -1 everywhere.
    """

    _static = ("owners", "entries", "flags")

    def __init__(self, events: Sequence[Event], sums: np.ndarray, offsets: np.ndarray):
        self.triggers = Formulas([each.trigger for each in events])
        self.priorities = Formulas([each.priority for each in events])
        self.values = Formulas([x for each in events for x in each.assigned.values()])
        self.owners = tuple(n for n, each in enumerate(events) for _ in each.assigned)
        self.entries = tuple(entry for each in events for entry in each.assigned)
        self.flags = tuple(each[3:] for each in events)
        self.sums, self.offsets = sums.astype(np.int32), offsets.astype(np.int32)

    def _noticed(self, so_far: _Cascade) -> _Cascade:
        """Bring the triggers, and the events that wait, up to date with the state."""
        triggers, persists = self.triggers(so_far.state) != 0, np.array(self.flags)[:, 1]
        new, waiting = triggers & ~so_far.triggers, so_far.waiting & (triggers | persists)
        values = jnp.where(new[np.array(self.owners)], self.values(so_far.state), so_far.values)
        broken = so_far.is_broken | jnp.any(new & waiting)
        return _Cascade(so_far.state, triggers, waiting | new, values, so_far.fired, broken)

    def _fired(self, so_far: _Cascade) -> _Cascade:
        """Fire the waiting event of the highest priority; of several, the first in the file."""
        state, owners = so_far.state, np.array(self.owners)
        chosen = jnp.argmax(jnp.where(so_far.waiting, self.priorities(state), -jnp.inf))
        values = jnp.where(np.array(self.flags)[owners, 2], so_far.values, self.values(state))
        acts = (owners == chosen) & so_far.waiting[chosen]
        fits = (values > -0.5) & (values < min(0.25 / np.finfo(real_dtype()).eps, 2**30))
        fits &= jnp.abs(values - jnp.round(values)) <= 1e-5 * (1 + values)
        for entry, act, value in zip(self.entries, acts, jnp.round(values), strict=True):
            state = jnp.where(
                act & (np.arange(state.size) == entry), value.astype(state.dtype), state
            )
        return so_far._replace(
            state=jnp.sum(self.sums * state, axis=1, dtype=state.dtype) + self.offsets,
            waiting=so_far.waiting & (np.arange(len(self.flags)) != chosen),
            fired=so_far.fired + 1,
            is_broken=so_far.is_broken | jnp.any(acts & ~fits),
        )

    def settled(self, state: Array, earlier_triggers: Numbers) -> Array:
        count, none = len(self.flags), jnp.array(False)
        blank = jnp.zeros(count, bool), jnp.zeros(len(self.owners)), jnp.int32(0), none
        cascade = self._noticed(_Cascade(jnp.asarray(state), jnp.asarray(earlier_triggers), *blank))
        if count == 1:  # An event's own trigger is true already, so it cannot set itself off.
            cascade = self._fired(cascade)
        else:
            cascade = lax.while_loop(
                lambda x: x.waiting.any() & (x.fired < _MOST_FIRINGS * count),
                lambda x: self._noticed(self._fired(x)),
                cascade,
            )
        return jnp.where(cascade.is_broken | cascade.waiting.any(), -1, cascade.state)


def start_with_events(key: Array, *, counts: Array, events: Events) -> Array:
    return events.settled(counts, np.array(events.flags)[:, 0])


def react_with_events(state: Array, event: Array, *, changes: Numbers, events: Events) -> Array:
    return events.settled(react(state, event, changes=changes), events.triggers(state) != 0)


def is_broken(state: Array) -> Array:
    return jnp.all(state == -1)


def rates_unless_broken(state: Array, *, rates: GivenFunction) -> Array:
    return jnp.where(is_broken(state), jnp.nan, rates(state))
