"""The native halves of a tick for a lattice with no table. Between them, JAX evaluates the rules.

A clone is its values and a tree whose leaves are its events. All clones are kept from one
call to the next, in blocks of a vector's width. A *window* is the values around an event's site.
"""

from typing import Any, Generic, NamedTuple

import numpy as np

from jaxclone.simulate.native import clocks, sum_trees
from jaxclone.simulate.native.clocks import Tally
from jaxclone.simulate.native.compiler.buffers import Buffer, Held
from jaxclone.simulate.native.compiler.jobs import next_task
from jaxclone.simulate.native.compiler.loops import each, repeatedly, when
from jaxclone.simulate.native.compiler.numbers import WIDTH, Index, as_bits, stack, where
from jaxclone.simulate.native.compiler.routines import Call
from jaxclone.simulate.native.descent import Descent
from jaxclone.simulate.native.sum_trees import Shape, Trees, sum_up

#: The stages of ``advance``. They share one function, to be compiled once.
START, CHOOSE, JUMP = range(3)


class Sizes(NamedTuple):
    sites: Index
    outside: Index  # the value beyond an open edge


class Given(NamedTuple, Generic[Held]):
    stage: Held
    # Tilted rates and their excess. START: (2, clones, events). CHOOSE: (2, affected, clones).
    rates: Held
    # START: (clones, 2), of their numbers and most jumps. JUMP: (written, clones), to add.
    integers: Held
    # What to add to each sum of g and then to each h, by clone: at the START, and to CHOOSE.
    added: Held
    remaining: Held
    seed: Held
    sizes: Any
    shape: Any
    cells: Held  # of each site, on the lattice with a margin round it
    sites: Held  # in each cell, or -1 beyond an open edge
    window: Held  # the steps between cells to each offset, the written ones first
    affected: Held  # (affected, 2): a rule, and the step to a site where its rate may have changed
    allowed: Held  # for each event


class Made(NamedTuple, Generic[Held]):
    """The buffers that the loop changes in place."""

    clones: Held
    sums: Held
    jumps: Held
    events: Held  # those chosen, or -1
    windows: Held  # (offsets, clones)
    blocks: Held


class _Block(NamedTuple):
    slots: Buffer
    chosen: Buffer  # the cell of each lane's event, or -1
    clocks: Buffer
    trees: Trees


def block_rows(shape: Shape, dtype: np.dtype, tally: Tally) -> list[Index]:
    return [1, 1, tally.rows, sum(Trees.rows(shape, dtype))]


def advance(call: Call) -> None:
    given, made, tally = call.given, call.made, call.counts
    given = given._replace(
        sizes=Sizes(*given.sizes.scalars(2)), shape=Shape(*given.shape.scalars(4))
    )
    stage = given.stage[0]
    with repeatedly() as go_on_if:
        number = next_task(call.job)
        go_on_if(number * WIDTH < made.events.size)
        block, first = _block(given, made, tally, number), number * WIDTH
        for lane in each(0, WIDTH):
            clone, cell = first + lane, block.chosen[lane]
            with when(stage == START):
                _start(given, block, tally, clone, lane)
            with when((stage == JUMP) & (cell >= 0)):
                _jump(given, made, clone, cell)
            with when((stage == CHOOSE) & (cell >= 0)):
                _renew(given, made, block, clone, lane)
        with when(~(stage == JUMP)):
            jumps = _tick(given, made, block, tally, number)
            for lane in each(0, WIDTH):
                block.chosen[lane], made.events[first + lane] = -1, -1
                with when(jumps >> lane & 1 > 0):
                    _choose(given, made, block, first + lane, lane)
        for lane in each(0, WIDTH):
            for offset in each(0, where(block.chosen[lane] >= 0, given.window.size, 0)):
                _show(given, made, first + lane, block.chosen[lane], offset)


def _block(given: Given, made: Made, tally: Tally, number: Index) -> _Block:
    # Not aligned as a thread's scratch is, since XLA may move it between calls.
    rows = block_rows(given.shape, made.sums.dtype, tally)
    whole = made.blocks.view(np.int64).part(number * sum(rows) * WIDTH, sum(rows) * WIDTH)
    slots, chosen, times, room = whole.split(rows)
    real = made.sums.dtype
    trees = Trees.inside(room.split(Trees.rows(given.shape, real)), given.shape, real)
    return _Block(slots, chosen, times.view(np.float64), trees)


def _start(given: Given, block: _Block, tally: Tally, clone: Index, lane: Index) -> None:
    number, jumps = given.integers[2 * clone], given.integers[2 * clone + 1]
    clocks.start(block.clocks, tally, lane, given.seed, number, jumps, given.remaining[clone])
    events, first_leaf = given.allowed.size, given.shape.first_leaf
    for event in each(0, events):
        _set_rate(given, block, event, lane, clone * events + event)
    sum_up(block.trees, lane, first_leaf, first_leaf + events - 1)


def _jump(given: Given, made: Made, clone: Index, cell: Index) -> None:
    count = made.events.size
    for offset in each(0, given.integers.size // count):
        site = given.sites[cell + given.window[offset]]
        with when(site >= 0):
            _row(made, clone)[site] += given.integers[offset * count + clone]


def _renew(given: Given, made: Made, block: _Block, clone: Index, lane: Index) -> None:
    """The rates that the last jump may have changed."""
    for row in each(0, given.affected.size // 2):
        site = given.sites[block.chosen[lane] + given.affected[2 * row + 1]]
        event = given.affected[2 * row] * given.sizes.sites + site
        with when(site >= 0), when(given.allowed[event] > 0):
            _set_rate(given, block, event, lane, row * made.events.size + clone)
            leaf = given.shape.first_leaf + event
            sum_up(block.trees, lane, leaf, leaf)


def _row(made: Made, clone: Index) -> Buffer:
    width = made.clones.size // made.events.size
    return made.clones.part(clone * width, width)


def _set_rate(given: Given, block: _Block, event: Index, lane: Index, source: Index) -> None:
    pair = stack([given.rates[source], given.rates[source + given.rates.size // 2]])
    sum_trees.put_lower(block.trees, given.shape.first_leaf + event, lane, pair)


def _tick(given: Given, made: Made, block: _Block, tally: Tally, number: Index) -> Any:
    blocks = made.events.size // WIDTH
    rows = [*map(tally.gain, range(tally.observables)), *map(tally.flow, range(tally.timed))]
    for place, row in enumerate(rows):
        added = given.added.read((place * blocks + number) * WIDTH)
        block.clocks.set_row(row, block.clocks.row(row) + added)
    draw = clocks.exponential(block.clocks, made.sums.dtype)
    jumps = clocks.tick(block.clocks, tally, draw, *sum_trees.totals(block.trees))
    clocks.report(made, block.clocks, tally, None, number * WIDTH)
    block.slots.set_row(0, sum_trees.find(block.trees, Descent(block.clocks)))
    return as_bits(jumps)


def _choose(given: Given, made: Made, block: _Block, clone: Index, lane: Index) -> None:
    made.events[clone] = event = block.slots[lane] - given.shape.first_leaf
    block.chosen[lane] = given.cells[event - event // given.sizes.sites * given.sizes.sites]


def _show(given: Given, made: Made, clone: Index, cell: Index, offset: Index) -> None:
    site = given.sites[cell + given.window[offset]]
    value = _row(made, clone)[where(site < 0, 0, site)]
    made.windows[offset * made.events.size + clone] = where(site < 0, given.sizes.outside, value)
