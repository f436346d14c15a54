"""Whole steps of the lockstep engine as one native routine, around the loop of a handle.

It follows ``engines/lockstep.py`` and ``NativeDynamics.advance`` line by line, and the tests
compare them. The model, its size, the observables and the number of clones are all data here, so
it is compiled once for each precision, and XLA has nothing to compile but the call.
"""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import jax
import numpy as np

from jaxclone._core.pytrees import Array, real_dtype
from jaxclone.simulate.engines import lockstep as policy
from jaxclone.simulate.engines.native import selection, settling
from jaxclone.simulate.engines.native.settling import Moved, Record, State, row_of
from jaxclone.simulate.engines.native.sweeps import Largest, Sum, fill, stretches
from jaxclone.simulate.engines.population import Fault, Population
from jaxclone.simulate.native.compiler import bridge
from jaxclone.simulate.native.compiler.buffers import Buffer, Held
from jaxclone.simulate.native.compiler.loops import Variable, each, repeatedly, when
from jaxclone.simulate.native.compiler.numbers import (
    INTEGER,
    Number,
    as_count,
    maximum,
    minimum,
    square_root,
    stack,
    where,
)
from jaxclone.simulate.native.compiler.routines import Call, named_buffers
from jaxclone.simulate.native.handles import Orders, run_loop


class Given(NamedTuple, Generic[Held]):
    handles: Held  # one for each population
    k: Held  # (populations, observables)
    controls: Held  # as ``CompiledSteps.controls`` makes them
    settings: Held  # the most ticks in an interval, and whether the problem selects
    timed: Held  # for each observable, its place among those that have an h, or -1
    samples: Held  # from ``lineage.sampled_clones``


class _Room(NamedTuple, Generic[Held]):
    """The populations of a call use it in turn."""

    spare: Held  # as large as one population's clones
    parents: Held
    remaining: Held
    outcome: Held  # ``Outcome.sums``
    jumps: Held
    orders: Held  # the loop's seed and its controls
    integers: Held
    reals: Held


#: The buffers have one more field, with the bytes of each number that a clone stores.
_Sized = named_buffers([*Given._fields, "itemsize"])
_FIELDS = "clones", "taken", *State._fields, *Record._fields, *_Room._fields
_Made = named_buffers(_FIELDS)


def _part(kind: Any, made: Any) -> Any:
    return kind._make(getattr(made, name) for name in kind._fields)


def run_steps(
    given: Given[Array], populations: Population, most_steps: int
) -> tuple[Array, Population, Record[Array]]:
    """Advance populations that lie on a first axis.

    Return the steps taken, the populations and each step's record.
    """
    (rows, count), shape, real = populations.weights.shape, jax.ShapeDtypeStruct, real_dtype()
    clones, observables = populations.clones, given.k.shape[1]
    row_bytes = clones.shape[2] * clones.dtype.itemsize
    room = _Room(
        spare=shape((count * row_bytes,), np.uint8),
        parents=shape((count,), np.int32),
        remaining=shape((count,), real),
        outcome=shape((2 + 2 * observables, count), real),
        jumps=shape((count,), np.int32),
        orders=shape((4,), np.int32),
        integers=shape((2 * count + 2,), np.int32),
        reals=shape((2 * count,), real),
    )
    records = Record.shapes(populations.lineage, most_steps)
    made = _Made._make([clones, shape((rows,), np.int32), *State.of(populations), *records, *room])
    sized = _Sized._make([*given, np.int32(clones.dtype.itemsize)])
    made = bridge.call(_run, sized, made, untyped=["clones"])
    return made.taken, _part(State, made).population(made.clones), _part(Record, made)


def _share(buffers: Any, row: Number, rows: Number) -> Any:
    """That row of each buffer."""
    return type(buffers)._make(row_of(buffer, row, buffer.size // rows) for buffer in buffers)


def _run(call: Call) -> None:
    given, made, rows = call.given, call.made, call.made.taken.size
    room, itemsize = _part(_Room, made), given.itemsize[0]
    # Its size was counted in the type that it stores, which this routine does not know.
    stored = Buffer(made.clones.data, made.clones.size * itemsize, made.clones.dtype)
    most_steps = made.elapsed.size // rows
    for buffer in _part(Record, made):
        buffer.cleared()
    for row in each(0, rows):
        state, taken = _share(_part(State, made), row, rows), Variable(0)
        clones = stored.part(row * (stored.size // rows), room.spare.size)
        handle, k = given.handles.view(np.int64)[row], row_of(given.k, row, given.timed.size)
        step = _Step(call.job, given, room, state, clones, itemsize, handle, k)
        with repeatedly() as go_on_if:
            left = settling.time_left(state, given.controls)
            within = (taken.value < given.controls[4].to(INTEGER)) & (taken.value < most_steps)
            go_on_if(within & (left > 0) & (state.fault[0] == Fault.NONE))
            place = row * most_steps + taken.value
            step.take(left, _share(_part(Record, made), place, rows * most_steps))
            taken.value += 1
        made.taken[row] = taken.value


class _Step(NamedTuple):
    """The buffers of one population."""

    job: Number
    given: Any
    room: _Room
    state: State
    clones: Buffer  # as bytes
    itemsize: Number
    handle: Number
    k: Buffer

    def take(self, left: Number, record: Record) -> None:
        given, room, state = self.given, self.room, self.state
        seed = [state.seed.stored(0), state.seed.stored(1)]
        seeds = [selection.derive(seed, state.steps.stored(0), place) for place in range(3)]
        spread, due = selection.select_if_uneven(
            seeds[0], state.weights, room.parents, room.integers
        )
        for sums in (state.unselected_time, state.unselected_growth):
            sums[0] = where(due, 0, sums.stored(0))
        # The first step knows no time scale, so it runs until some clone has made a few jumps.
        first = state.interval[0] == 0
        interval = where(first, np.inf, self._next_interval(spread))
        wanted = minimum(interval, minimum(left, given.controls.stored(2)))
        limit = where(
            first, policy.FIRST_TICK_LIMIT, maximum(2 * given.settings[0], policy.TICK_LIMIT)
        )
        duration, ticks, jumps = self._evolve(seeds[1], wanted, limit)
        state.interval[0] = where(first | (duration < wanted), duration, interval)
        state.duration[0], state.ticks[0] = duration, ticks
        replaced, count = Variable(0), state.weights.size
        for clone in each(0, where(due, count, 0)):
            replaced.value += as_count(~(room.parents[clone] == clone))
        outcome = row_of(room.outcome, 1, count), room.outcome.part(2 * count, self.k.size * count)
        fault = where(ticks >= policy.LAST_TICK_LIMIT, Fault.EXPLODED, Fault.NONE)
        moved = Moved(room.parents, *outcome, duration, 0.0, fault, jumps, replaced.value)
        limits = given.controls, given.controls.stored(3)
        settling.settle(state, moved, record, seeds[2], limits, given.samples, room.reals)

    def _next_interval(self, spread: Number) -> Number:
        state, (least, most) = self.state, policy.INTERVAL_FACTORS
        last, ticks = state.duration.stored(0), state.ticks[0]
        factor = square_root(policy.TARGET_SPREAD / maximum(spread, 1e-6))
        factor = minimum(maximum(factor, least), most)
        interval = last * factor
        interval = where(factor >= 1, maximum(interval, state.interval.stored(0)), interval)
        limited = last * self.given.settings[0] / ticks
        return where(ticks > policy.FEW_TICKS, minimum(interval, limited), interval)

    def _evolve(self, seed: Sequence[Number], wanted: Number, first_limit: Number) -> list[Number]:
        """The duration, the most ticks of any clone and the jumps of all."""
        room, duration, limit = self.room, Variable(wanted), Variable(first_limit)
        room.orders[0] = stack(seed)
        orders = Orders(room.remaining, room.orders.part(0, 2), room.orders.part(2, 2))
        copies = Buffer(room.spare.data, room.spare.size // self.itemsize, room.spare.dtype)
        with repeatedly() as again_if:
            self._copy_parents()
            fill(room.remaining, duration.value)
            room.orders[2], room.orders[3] = 0, limit.value
            run_loop(self.job, self.handle, orders, [copies, room.outcome, room.jumps])
            ticks, unfinished, jumps = self._read_outcome(limit.value)
            again_if((unfinished > 0) & (limit.value < policy.LAST_TICK_LIMIT))
            tried = duration.value
            reached = tried - unfinished + 4 * float(np.finfo(room.remaining.dtype).eps) * tried
            # A moment far earlier than the end is known only roughly, so find it again.
            limit.value = where(reached < 1e-4 * tried, limit.value, limit.value * 16)
            duration.value = minimum(reached, tried)
        self.clones.copy_from(room.spare)
        self._add_integrals()
        return [duration.value, minimum(ticks + 1, limit.value), jumps]

    def _copy_parents(self) -> None:
        spare, parents = self.room.spare, self.room.parents
        width = spare.size // parents.size
        for clone in each(0, where(width == 8, parents.size, 0)):
            spare.view(np.int64)[clone] = self.clones.view(np.int64)[parents[clone]]
        for clone in each(0, where(width == 8, 0, parents.size)):
            row_of(spare, clone, width).copy_from(row_of(self.clones, parents[clone], width))

    def _read_outcome(self, limit: Number) -> list[Number]:
        """The most ticks, the most time left and all the jumps. Stuck clones get the weight NaN."""
        room, count = self.room, self.room.jumps.size
        remaining, log_weights = (row_of(room.outcome, row, count) for row in range(2))
        ticks, left, jumps = Largest(0, room.jumps.element), Largest(0.0, remaining.element), Sum(0)
        for stretch in stretches(count):
            made, time = stretch.of(room.jumps), stretch.of(remaining)
            stuck = (time > 0) & (made < limit)
            log_weights[stretch.start] = where(stuck, np.nan, stretch.of(log_weights))
            ticks.add(made)
            left.add(where(stuck, 0, time))
            jumps.add(made)
        return [ticks.value.to(INTEGER), left.value, jumps.value]

    def _add_integrals(self) -> None:
        """Add the integral of each h to its observable and to the weight."""
        outcome, count, observables = self.room.outcome, self.room.jumps.size, self.k.size
        log_weights, selects = row_of(outcome, 1, count), self.given.settings[1] > 0
        for observable in each(0, observables):
            place, increments = self.given.timed[observable], row_of(outcome, 2 + observable, count)
            with when(place >= 0):
                integrals = row_of(outcome, 2 + observables + place, count)
                for stretch in stretches(count):
                    weighed = self.k.stored(observable) * stretch.of(integrals)
                    increments[stretch.start] = stretch.of(increments) + stretch.of(integrals)
                    log_weights[stretch.start] = stretch.of(log_weights) + weighed
        # Clones that are not selected have their potential as every observable.
        with when(~selects):
            for observable in each(0, observables):
                row_of(outcome, 2 + observable, count).copy_from(log_weights)
            for clone in each(0, count):
                log_weights[clone] *= 0
