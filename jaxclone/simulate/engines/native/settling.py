"""The end of a step, in a traced routine: the weights, the ancestral sums and the clock.

``engines/settling.py`` and ``lineage.extend`` define what it computes, and the tests compare them.
"""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, PyTree, real_dtype
from jaxclone.simulate.engines.lineage import COLLAPSED_KINSHIP
from jaxclone.simulate.engines.native.selection import reweigh
from jaxclone.simulate.engines.native.sweeps import Sum, number_in_order, stretches
from jaxclone.simulate.engines.population import Fault, Info, Lineage, Population, Timing
from jaxclone.simulate.native.compiler.buffers import Buffer, Held
from jaxclone.simulate.native.compiler.loops import Variable, each, when
from jaxclone.simulate.native.compiler.numbers import (
    FLOAT,
    Index,
    Number,
    as_count,
    is_finite,
    stack,
    where,
)


class State(NamedTuple, Generic[Held]):
    """A ``Population`` without its clones, as flat buffers."""

    weights: Held
    seed: Held
    steps: Held
    clock: Held
    growth: Held
    interval: Held
    duration: Held
    ticks: Held
    unselected_time: Held
    unselected_growth: Held
    sums: Held
    covariance: Held
    age: Held
    family: Held
    origin: Held
    fault: Held
    totals: PyTree  # empty unless they are kept

    @staticmethod
    def of(population: Population) -> "State":
        totals = jnp.zeros(0) if population.totals is None else population.totals
        return State._make([*jax.tree.leaves(population._replace(clones=(), totals=None)), totals])

    def population(self, clones: Index) -> Population:
        timing, lineage = Timing._make(self[5:10]), Lineage._make(self[10:15])
        totals = self.totals if self.totals.size else None
        return Population._make([clones, *self[:5], timing, lineage, self.fault, totals])


class Record(NamedTuple, Generic[Held]):
    """The fields of ``Info`` that settling makes, as flat buffers."""

    elapsed: Held
    log_growth: Held
    collapses: Held
    line_mean: Held
    line_covariance: Held
    counts: Held

    @staticmethod
    def shapes(lineage: Lineage, *steps: int) -> "Record":
        """The shapes of a record for the populations of that lineage."""
        *first, _, lines, _ = lineage.sums.shape
        shapes = (), (), (), (lines,), lineage.covariance.shape[-2:], (3,)
        dtypes = *[real_dtype()] * 5, np.int32
        pairs = zip(shapes, dtypes, strict=True)
        return Record._make(jax.ShapeDtypeStruct((*first, *steps, *a), b) for a, b in pairs)

    def info(self, log_factor: Array, final_mean: Array) -> Info:
        return Info._make([*self[:2], log_factor, *self[2:5], final_mean, self.counts])


class Moved(NamedTuple):
    """What an engine did. The first three are buffers, and the others scalars."""

    parents: Buffer
    log_weights: Buffer
    increments: Buffer  # the observables, then the measures
    duration: Number
    log_growth: Any
    fault: Number
    jumps: Number
    selections: Number


def row_of(buffer: Buffer, row: Index, width: Index) -> Buffer:
    return buffer.part(row * width, width)


def time_left(state: State, until: Buffer) -> Number:
    return (until.stored(0) - state.clock.stored(0)) + (until.stored(1) - state.clock.stored(1))


def _compensated(high: Number, low: Number, increment: Number) -> tuple[Number, Number]:
    """Add to a compensated pair, as ``compensated.add`` does."""
    total = high + increment
    arrived = total - high
    low = low + ((high - (total - arrived)) + (increment - arrived))
    rounded, finite = total + low, is_finite(total)
    return where(finite, rounded, total), where(finite, low - (rounded - total), 0)


def _add_to_pair(pair: Buffer, increment: Number) -> None:
    pair[0], pair[1] = _compensated(pair.stored(0), pair.stored(1), increment)


def settle(
    state: State,
    moved: Moved,
    record: Record,
    seed: Sequence[Number],
    limits: tuple[Buffer, Number],
    samples: Buffer,
    room: Buffer,
) -> None:
    """The state has the weights and timing that the engine left, and changes in place.

    ``seed`` is the next step's, ``limits`` are ``until`` and ``lag``, and ``samples`` are from
    ``lineage.sampled_clones``. ``room`` has two reals for each clone.
    """
    (until, lag), duration = limits, moved.duration
    growth, bad = reweigh(state.weights, moved.log_weights)
    growth += moved.log_growth
    fault = where(growth == -np.inf, Fault.EXTINCT, moved.fault)
    broken = (bad | ~(growth < np.inf)) & ~(moved.fault == Fault.EXTINCT)
    fault = where(broken, Fault.BAD_NUMBER, fault)
    growth = where(fault == Fault.EXTINCT, -np.inf, growth)
    _extend_sums(state, moved, record, room)
    _follow_families(state, moved.parents, record, samples, room.view(np.int32))
    _restart_sums(state, state.age.stored(0) + duration, lag)
    _extend_totals(state, moved, room)
    # After a bad number, the NaN weights show which clones met it.
    for clone in each(0, where(fault == Fault.BAD_NUMBER, state.weights.size, 0)):
        state.weights[clone] = 0 * moved.log_weights[clone] + 1
    arrived = duration >= time_left(state, until)
    _add_to_pair(state.clock, duration)
    state.clock[0] = where(arrived, until.stored(0, 2), state.clock.stored(0, 2))
    _add_to_pair(state.growth, growth)
    state.unselected_time[0] += duration
    state.unselected_growth[0] += growth
    state.seed[0] = stack(seed)
    state.steps[0] += 1
    state.fault[0] = where(state.fault[0] > 0, state.fault[0], fault)
    record.elapsed[0], record.log_growth[0] = duration, growth
    record.counts[0] = stack([moved.jumps >> 8, moved.jumps & 255, moved.selections])


def _extend_sums(state: State, moved: Moved, record: Record, room: Buffer) -> None:
    count, lines, weights = state.weights.size, record.line_mean.size, state.weights
    for row in each(0, 2 * lines):
        line = where(row < lines, row, row - lines)
        sums, added = row_of(state.sums, row, count), row_of(moved.increments, line, count)
        total = Sum()
        for stretch in stretches(count):
            inherited = sums.gather(stretch.of(moved.parents)) + stretch.of(added)
            room[stretch.start] = new = where(stretch.of(weights) > 0, inherited, 0)
            total.add(new * stretch.of(weights))
        mean = (total.value / count).to(sums.element)
        for stretch in stretches(count):
            sums[stretch.start] = stretch.of(room) - mean
        with when(row < lines):
            record.line_mean[row] = mean
    square = record.line_covariance.size
    observables = Variable(1)
    for side in each(1, lines + 1):
        observables.value = where(side * side == square, side, observables.value)
    for entry in each(0, 2 * square):
        older, side = entry < square, observables.value
        first_row, place = where(older, 0, lines), where(older, entry, entry - square)
        rows = place // side, place - place // side * side
        left, right = (row_of(state.sums, first_row + row, count) for row in rows)
        total = Sum()
        for stretch in stretches(count):
            total.add(stretch.of(left) * stretch.of(right) * stretch.of(weights))
        covariance = (total.value / count).to(weights.element)
        with when(older):
            record.line_covariance[entry] = covariance - state.covariance.stored(entry)
        state.covariance[entry] = covariance


def _follow_families(
    state: State, parents: Buffer, record: Record, samples: Buffer, room: Buffer
) -> None:
    family, kin = state.family, Variable(0)
    inherited = [(x, row_of(room, n, family.size)) for n, x in enumerate((family, state.origin))]
    for clone in each(0, family.size):
        parent = parents[clone]
        for values, copies in inherited:
            copies[clone] = values.stored(parent)
    for values, copies in inherited:
        values.copy_from(copies)
    for pair in each(1, samples.size):
        kin.value += as_count(family[samples[pair - 1]] == family[samples[pair]])
    collapsed = kin.value.to(FLOAT) >= (samples.size - 1).to(FLOAT) * COLLAPSED_KINSHIP
    record.collapses[0] = as_count(collapsed)
    with when(collapsed):
        number_in_order(family)


def _restart_sums(state: State, age: Number, lag: Number) -> None:
    state.age[0] = where(age >= lag, 0, age)
    with when(age >= lag):
        for pair in (state.sums, state.covariance):
            older, younger = (row_of(pair, row, pair.size // 2) for row in range(2))
            older.copy_from(younger)
            younger.cleared()


def _extend_totals(state: State, moved: Moved, room: Buffer) -> None:
    totals, count = state.totals, state.totals.size // 2
    for clone in each(0, count):
        high, low = (totals.stored(moved.parents[clone] + part) for part in (0, count))
        room[clone], room[count + clone] = _compensated(high, low, moved.increments.stored(clone))
    totals.copy_from(room)
