"""The loop for a reaction network.

After a jump, each lane renews the rates that read a changed species. But up to 64 reactions, and
under a guide, which changes every rate, it is faster to renew all of them for all lanes at once.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import numpy as np

from jaxclone.simulate.native import clocks, sum_trees
from jaxclone.simulate.native.clocks import Tally
from jaxclone.simulate.native.compiler.buffers import Buffer, Held, forget_reads
from jaxclone.simulate.native.compiler.functions import exp2
from jaxclone.simulate.native.compiler.loops import each, each_lane, fold
from jaxclone.simulate.native.compiler.numbers import (
    INTEGER,
    Index,
    Number,
    as_bits,
    number,
    stack,
    where,
)
from jaxclone.simulate.native.compiler.routines import Call
from jaxclone.simulate.native.descent import Descent
from jaxclone.simulate.native.interface import Made
from jaxclone.simulate.native.lanes import in_lanes
from jaxclone.simulate.native.sum_trees import Shape, Trees


class Counts(NamedTuple):
    """What the loop is unrolled over."""

    dtype: np.dtype
    tally: Tally
    order: int  # molecules that a reaction needs
    limits: int  # species that it raises, if they have a capacity
    changes: int
    deep: bool
    guided: bool
    lanes: int


class Given(NamedTuple, Generic[Held]):
    remaining: Held
    seed: Held
    controls: Held
    shape: Any
    needs: Held  # (reactions, order, 2): a species, and how many of it are taken already
    changes: Held  # (reactions + 1, changes, 2): a species, and what is added
    watched: Held  # the species that each h counts
    dependent_starts: Held
    dependents: Held
    most: Held  # of each species
    limits: Held  # (reactions, limits, 2): a species, and the most at which there is room
    constants: Held  # (reactions, 3): tilted, the excess, and untilted
    gains: Held  # (reactions + 1, observables)
    # A table guide finds a state by two hashes, which are linear in the counts.
    multipliers: Held  # (species + 1, 2)
    hash_changes: Held  # (reactions + 1, 2)
    first_hashes: Held  # of the listed states, rising
    second_hashes: Held
    buckets: Held  # where each value of the first hash's top bits starts
    search: Held  # the bits below those; the most steps in a bucket; the most equal first hashes
    log_r: Held  # to the base 2


class _Space(NamedTuple):
    owners: Buffer
    chosen: Buffer
    overflowed: Buffer
    hashes: Buffer  # (2, lanes)
    molecules: Buffer  # (species + 1, lanes)
    clocks: Buffer
    trees: Trees


def scratch_rows(species: Index, shape: Shape, counts: Counts) -> list[Index]:
    return [1, 1, 1, 1, species // 2 + 1, counts.tally.rows, *Trees.rows(shape, counts.dtype)]


def _prepare(given: Given, made: Made, counts: Counts, worker: Index) -> tuple[Given, Made, _Space]:
    shape = Shape(*given.shape.scalars(4))
    shape = shape if counts.deep else shape._replace(depth=0, first_leaf=0)
    rows = scratch_rows(given.most.size, shape, counts)
    parts = made.scratch.share(worker, rows, counts.lanes).cleared().split(rows)
    integers = [part.view(np.int32) for part in parts[:5]]
    trees = Trees.inside(parts[6:], shape, counts.dtype)
    space = _Space._make([*integers, clocks.in_room(parts[5], counts.dtype), trees])
    space.molecules.set_row(given.most.size, 1)
    return given._replace(shape=shape), made, space


def _reactions(given: Given) -> Number:
    return given.constants.size // 3


def _ways(
    given: Given, counts: Counts, reaction: Index, count: Callable[[Index], Number]
) -> Number:
    """The number of ways in which the reaction can happen; not above 0 if there are none."""
    needs, real = given.needs.part(2 * counts.order * reaction, 2 * counts.order), given.constants
    left = ((count(needs[2 * n]) - needs[2 * n + 1]).to(real.element) for n in range(counts.order))
    ways = functools.reduce(operator.mul, left)
    for n in range(counts.limits):
        species, most = (given.limits[2 * (counts.limits * reaction + n) + m] for m in range(2))
        ways = where(count(species) > most, 0, ways)
    return ways


def _rates(given: Given, reaction: Index, ways: Number, columns: int = 2) -> list[Number]:
    constants = (given.constants.stored(3 * reaction + n) for n in range(columns))
    return [where(ways > 0, ways * constant, 0) for constant in constants]


def _renew_one(given: Given, space: _Space, counts: Counts, lane: Index, reaction: Index) -> None:
    lanes = counts.lanes
    ways = _ways(given, counts, reaction, lambda species: space.molecules[species * lanes + lane])
    slot = given.shape.first_leaf + reaction
    sum_trees.put_lower(space.trees, slot, lane, stack(_rates(given, reaction, ways)))


def _renew_all(given: Given, space: _Space, counts: Counts) -> None:
    here = _log_r(given, space, _reactions(given)) if counts.guided else None
    for reaction in each(0, _reactions(given)):
        ways = _ways(given, counts, reaction, space.molecules.row)
        rates, excess, plain = _rates(given, reaction, ways, 3)
        if here is not None:
            rates = where(rates == 0, 0, rates * exp2(_log_r(given, space, reaction) - here))
            excess = rates - plain
        space.trees.top.set_row(2 * reaction, rates)
        space.trees.top.set_row(2 * reaction + 1, excess)


def _log_r(given: Given, space: _Space, reaction: Index) -> Number:
    """The value of log r after the reaction."""
    first, second = (space.hashes.row(n) + given.hash_changes[2 * reaction + n] for n in range(2))
    shift, steps, probes = given.search.scalars(3)
    wide, last = first.to(INTEGER, signed=False), given.log_r.size - 1

    def capped(places: Number) -> Number:
        return where(places > last, last, places)

    def step(_: Number, places: Number) -> list[Number]:
        listed = given.first_hashes.gather(places).to(INTEGER, signed=False)
        return [capped(where(listed < wide, places + 1, places))]

    (start,) = fold(step, steps, [capped(given.buckets.gather(first >> shift))])

    def probe(n: Number, value: Number) -> list[Number]:
        places = capped(start + n)
        found = given.first_hashes.gather(places) == first
        found &= given.second_hashes.gather(places) == second
        return [where(found, given.log_r.gather(places), value)]

    return fold(probe, probes, [(0 * start).to(given.log_r.element)])[0]


def _tick(given: Given, made: Made, space: _Space, counts: Counts) -> Number:
    if not counts.deep:
        _renew_all(given, space, counts)
    for timed in range(counts.tally.timed):
        watched = space.molecules.row(given.watched[timed])
        clocks.put(space.clocks, counts.tally.flow(timed), None, watched)
    rate, excess = sum_trees.totals(space.trees)
    excess = where(space.overflowed.row(0) > 0, np.nan, excess)
    draw = clocks.exponential(space.clocks, counts.dtype)
    jumps = clocks.tick(space.clocks, counts.tally, draw, rate, excess)
    slots = sum_trees.find(space.trees, Descent(space.clocks))
    space.chosen.set_row(0, where(jumps, slots - given.shape.first_leaf, _reactions(given)))
    forget_reads()
    for lane in each_lane(counts.lanes):
        _react(given, space, counts, lane, space.chosen[lane])
    for lane in each_lane(counts.lanes, 1) if counts.deep else ():
        reaction = space.chosen[lane]
        for place in each(given.dependent_starts[reaction], given.dependent_starts[reaction + 1]):
            _renew_one(given, space, counts, lane, dependent := given.dependents[place])
            sum_trees.sum_up(space.trees, lane, *[given.shape.first_leaf + dependent] * 2)
    return as_bits(jumps)


def _react(given: Given, space: _Space, counts: Counts, lane: Index, reaction: Index) -> None:
    changes = given.changes.part(2 * counts.changes * reaction, 2 * counts.changes)
    fields, highest = changes.scalars(2 * counts.changes), number(0)
    for species, added in zip(fields[::2], fields[1::2], strict=True):
        count = space.molecules[species * counts.lanes + lane] + added
        space.molecules[species * counts.lanes + lane] = count
        highest = where(count > highest, count, highest)
    if not counts.limits:  # All species then have the same limit, which is that of int32.
        space.overflowed[lane] |= (highest > given.most[0]).to(INTEGER, signed=False)
    for observable in range(counts.tally.observables):
        gain = given.gains[reaction * counts.tally.observables + observable]
        clocks.add(space.clocks, counts.tally.gain(observable), lane, gain)
    for n in range(2 * counts.guided):
        space.hashes[n * counts.lanes + lane] += given.hash_changes[2 * reaction + n]


def _admit(
    given: Given, made: Made, space: _Space, counts: Counts, lane: Index, clone: Index
) -> None:
    species, first = given.most.size, given.shape.first_leaf
    space.owners[lane] = clone
    space.overflowed[lane] = space.hashes[lane] = space.hashes[counts.lanes + lane] = 0
    for kind in each(0, species):
        space.molecules[kind * counts.lanes + lane] = count = made.clones[clone * species + kind]
        space.overflowed[lane] |= (count > given.most[kind]).to(INTEGER, signed=False)
        for n in range(2 * counts.guided):
            space.hashes[n * counts.lanes + lane] += count * given.multipliers[2 * kind + n]
    if counts.deep:
        for reaction in each(0, _reactions(given)):
            _renew_one(given, space, counts, lane, reaction)
        sum_trees.sum_up(space.trees, lane, first, first + _reactions(given) - 1)
    stream, jumps, time = given.controls[0] + clone, given.controls[1], given.remaining[clone]
    clocks.start(space.clocks, counts.tally, lane, given.seed, stream, jumps, time)
    clocks.set_bounds(space.clocks, counts.tally, lane, given, clone)


def _discharge(given: Given, made: Made, space: _Space, counts: Counts, lane: Index) -> None:
    clone, species = space.owners[lane], given.most.size
    clocks.report(made, space.clocks, counts.tally, lane, clone)
    for kind in each(0, species):
        made.clones[clone * species + kind] = space.molecules[kind * counts.lanes + lane]


def advance(call: Call) -> None:
    in_lanes(call, _prepare, _admit, _tick, _discharge, call.counts.lanes)
