"""The population as one Markov process: one jump or replacement at a time, as in the papers."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, Scalar, anywhere, real, where
from jaxclone._core.weighted_search import SumTree, draw_row
from jaxclone.selection.cloning import Cloning, two_point
from jaxclone.selection.kernel import Kernel
from jaxclone.selection.resamplers import Systematic
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.engines.clone_rows import (
    CloneRows,
    before_writing,
    from_rows,
    get,
    mutate,
    put,
    to_rows,
)
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.engines.population import Engine, Fault, Move, Population, reweigh


class Ended(NamedTuple):
    """The clones after a step of events."""

    clones: PyTree
    parents: Array
    increments: Array
    sound: Array

    @staticmethod
    def of(dynamics: Dynamics, rows: CloneRows) -> "Ended":
        sound = rows.potential < jnp.inf
        return Ended(from_rows(dynamics, rows), rows.parents, rows.increments.T, sound)


class Totals(NamedTuple):
    """The running totals of one step."""

    remaining: Array
    elapsed: Array
    log_growth: Array
    log_factor: Array
    jumps: Array
    selections: Array
    fault: Array

    @staticmethod
    def start(horizon: Array, fault: Scalar = Fault.NONE) -> "Totals":
        zero, none = jnp.zeros_like(horizon), jnp.int32(0)
        return Totals(horizon, zero, zero, zero, none, none, jnp.int32(fault))

    def wait(self, bits: Array, rate: Array) -> tuple["Totals", Array, Array]:
        """Pass the time to the next event. Also: how long that was, and whether it happens."""
        left = jnp.where(self.fault == Fault.NONE, self.remaining, 0)
        wait = streams.exponential(bits) / rate
        happens = wait < left
        held = jnp.where(happens, wait, left)
        moved = self._replace(remaining=self.remaining - held, elapsed=self.elapsed + held)
        return moved, held, happens

    def fail(self, condition: Array, fault: Fault) -> "Totals":
        fails = condition & (self.fault == Fault.NONE)
        return self._replace(fault=jnp.where(fails, fault, self.fault))

    def as_move(self, ended: Ended, before: Population, horizon: Array) -> Move:
        first = jnp.arange(ended.parents.size) == 0
        return Move(
            clones=ended.clones,
            parents=ended.parents,
            weights=jnp.ones_like(before.weights),
            log_weights=jnp.where(ended.sound, 0, jnp.nan),
            increments=ended.increments,
            duration=jnp.where(self.remaining > 0, self.elapsed, horizon),
            jumps=first * self.jumps,
            selections=first * self.selections,
            timing=before.timing,
            log_growth=self.log_growth,
            log_factor=self.log_factor,
            fault=self.fault,
        )


def run_events(one: Callable[[Array, PyTree], PyTree], start: PyTree, clones: int) -> PyTree:
    """Apply ``one(number, carried)`` until the time is up; ``Totals`` come last in ``carried``.

    A step has enough events to pay for its own O(N) work, yet few enough to sum in float32.
    """
    most = min(max(clones, 32), 2**14)

    def goes_on(loop: PyTree) -> Array:
        number, (*_, totals) = loop
        return (number < most) & anywhere((totals.remaining > 0) & (totals.fault == Fault.NONE))

    def turn(loop: PyTree) -> PyTree:
        return loop[0] + 1, one(*loop)

    with jax.named_scope("ticks"):
        return lax.while_loop(goes_on, turn, (jnp.int32(0), start))[1]


def event(
    dynamics: Dynamics,
    kernel: Kernel,
    layout: Layout,
    population: Population,
    seeds: Array,
    horizon: Array,
) -> Move:
    everyone = jnp.arange(layout.clones, dtype=jnp.int32)
    rows = to_rows(dynamics, population.clones, everyone)
    # Only a start can be weighted, by a guide, or killed: even it out.
    weights, growth = reweigh(
        population.weights, jnp.where(rows.potential == -jnp.inf, -jnp.inf, 0)
    )

    def even_out() -> CloneRows:
        parents = Systematic().ancestors(streams.as_key(seeds[0]), weights)
        return lax.map(rows.row, parents)

    rows = lax.cond((jnp.ptp(weights) > 0), even_out, lambda: rows)
    totals = Totals.start(horizon).fail(growth == -jnp.inf, Fault.EXTINCT)
    totals = totals._replace(log_growth=growth, log_factor=growth)

    def one(number: Array, carried: tuple[CloneRows, Totals]) -> tuple[CloneRows, Totals]:
        return _event(dynamics, kernel, *carried, streams.derive(seeds[1], number, 10))

    rows, totals = run_events(one, (rows, totals), layout.clones)
    return totals.as_move(Ended.of(dynamics, rows), population, horizon)


def _choose(weights: Array, words: Array) -> tuple[Array, Array]:
    tree = SumTree(weights)
    return tree.choose(streams.Draw(words[0], words[1])), tree.total


def _event(
    dynamics: Dynamics, kernel: Kernel, rows: CloneRows, totals: Totals, words: Array
) -> tuple[CloneRows, Totals]:
    count, potentials = rows.potential.size, rows.potential
    outflow = kernel.outflow(potentials)
    index, total = _choose(rows.exit_rate + outflow, words[7])
    mean = SumTree(potentials).total / count
    totals = totals.fail(~jnp.isfinite(mean), Fault.BAD_NUMBER)
    totals = totals.fail(~(total < jnp.inf), Fault.BAD_SELECTION)
    totals, held, happens = totals.wait(words[0, 1], total)
    totals = totals._replace(log_growth=totals.log_growth + jnp.where(held > 0, mean * held, 0))
    if any(observable.per_time for observable in dynamics.problem.observables):
        rows = rows._replace(
            increments=rows.increments + jnp.where(held > 0, rows.per_time * held, 0)
        )

    row, replaced_at = before_writing(lambda: (rows.row(index), get(outflow, index)), index)
    mutates = draw_row([row.exit_rate, replaced_at], streams.Draw(words[0, 0], words[1, 0])) == 0
    proposes, mutates = happens & ~mutates, happens & mutates

    def propose() -> tuple[Array, Array, Array]:
        rates = kernel.rate(row.potential, potentials, potentials)
        donor, summed = _choose(rates, words[8])
        accepted = streams.uniform(words[2, 0]) * replaced_at * count < summed
        return donor, accepted, jnp.min(rates) >= 0

    donor, selects, valid = lax.cond(proposes, propose, lambda: (index, False, True))
    totals = totals.fail(~valid, Fault.BAD_SELECTION)
    if isinstance(kernel, Cloning):
        totals, size = _count_clones(kernel, rows, totals, row, words[3], held, mutates, selects)
        donor = _another(index, words[1, 1], count) if kernel.branches else donor
    moved, log_weight = mutate(dynamics, row, words[9], mutates)
    totals = totals._replace(jumps=totals.jumps + mutates, selections=totals.selections + selects)
    moved = before_writing(lambda: where(selects, rows.row(donor), moved), donor)
    rows = rows.with_row(index, moved)
    if isinstance(kernel, Cloning):
        pool, spared = (count + size, -1) if kernel.branches else (count, index)
        rows = _overwrite(rows, row, size, words[6], pool, spared)
    if dynamics.weighted or any(each.per_time for each in dynamics.problem.observables):
        log_weight = jnp.where(mutates & (moved.potential == -jnp.inf), -jnp.inf, log_weight)
        rows, totals = _absorb_weight(
            rows, totals, index, log_weight, words[4:6], dynamics.weighted
        )
    return rows, totals


def _another(index: Array, bits: Array, count: int) -> Array:
    return (index + 1 + streams.below(bits, count - 1)) % count


def _count_clones(
    kernel: Cloning,
    rows: CloneRows,
    totals: Totals,
    row: CloneRows,
    seed: Array,
    held: Array,
    mutates: Array,
    killed: Array,
) -> tuple[Totals, Array]:
    """The size of a clone event in (3.22), and the cloning factor (3.27)."""
    count, level = rows.potential.size, kernel.level.of(rows.potential)
    surplus = jnp.maximum(rows.potential - level, 0)
    # This also catches a clone above the level that never jumps, and so could never clone.
    too_large = jnp.any(surplus > count * rows.exit_rate * (1 + 1e-6))
    mean = jnp.where(mutates, jnp.maximum(row.potential - level, 0) / row.exit_rate, 0)
    size = real(kernel.sizes(streams.as_key(seed), mean))
    totals = totals.fail(too_large | ~(size <= count), Fault.CLONE_EVENT_TOO_LARGE)
    size = jnp.where(mutates & (size <= count), size, 0).astype(jnp.int32)
    log_factor = totals.log_factor + level * held + jnp.log1p(real(size - killed) / count)
    return totals._replace(log_factor=log_factor, selections=totals.selections + size), size


def _overwrite(
    rows: CloneRows, row: CloneRows, size: Array, seed: Array, pool: Scalar, spared: Scalar
) -> CloneRows:
    """Copy a row over ``size`` distinct places of a pool, all sets equally likely (Floyd).

    Nothing happens at the place ``spared``, or at those beyond the population.
    """
    count = rows.potential.size

    def one(last: Array, carried: tuple[CloneRows, Array]) -> tuple[CloneRows, Array]:
        rows, taken = carried
        drawn = streams.below(streams.derive(seed, last, 1)[0, 0], last + 1)

        def read() -> tuple[Array, Array, CloneRows]:
            victim = jnp.where(get(taken, drawn), last, drawn)
            place = jnp.minimum(victim, count - 1)
            untouched = (victim == spared) | (victim >= count)
            return victim, place, where(untouched, rows.row(place), row)

        victim, place, new = before_writing(read, drawn)
        return rows.with_row(place, new), put(taken, victim, jnp.array(True))

    return lax.fori_loop(pool - size, jnp.int32(pool), one, (rows, jnp.zeros(2 * count, bool)))[0]


def _absorb_weight(
    rows: CloneRows, totals: Totals, index: Array, log_weight: Array, words: Array, may_grow: bool
) -> tuple[CloneRows, Totals]:
    """Select at once for one clone's weight F, so that the population stays unweighted.

    A clone that is killed, with F = 0, copies one of the others, as in a Fleming-Viot system.
    """
    count, excess = rows.potential.size, jnp.expm1(log_weight)
    totals = totals.fail(~(excess < jnp.inf), Fault.BAD_NUMBER)
    excess = jnp.where(excess < jnp.inf, excess, 0)
    mean, growth = 1 + excess / count, jnp.log1p(excess / count)
    dies = streams.uniform(words[0, 0]) * mean >= 1 + excess
    other = _another(index, words[0, 1], count)
    row = before_writing(lambda: rows.row(jnp.where(dies, other, index)), other)
    rows, size = rows.with_row(index, row), jnp.int32(0)
    if may_grow:
        seeds = streams.derive(words[1], 0, 2)
        size = two_point(streams.as_key(seeds[0]), jnp.maximum(excess, 0) / mean).astype(jnp.int32)
        rows = _overwrite(rows, row, jnp.minimum(size, count), seeds[1], count, -1)
    return rows, totals._replace(
        log_growth=totals.log_growth + growth,
        log_factor=totals.log_factor + growth,
        selections=totals.selections + dies + size,
    )


EVENT = Engine("event", event, by_events=True)
