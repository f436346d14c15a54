"""The native halves of a tick for a lattice with no table. Between them, JAX evaluates the rules.

A clone is its values and a tree whose leaves are its events. All clones are kept from one
call to the next, in blocks of a vector's width. A *window* is the values around an event's site.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxclone.native import clocks, sum_trees
from jaxclone.native.clocks import Tally
from jaxclone.native.compiler.buffers import Buffer
from jaxclone.native.compiler.handler import buffers, next_task
from jaxclone.native.compiler.inlining import inlined, keep_loops_rolled
from jaxclone.native.compiler.numbers import WIDTH, as_bits, stack, where
from jaxclone.native.sum_trees import Shape, Trees, sum_up

#: The stages of ``advance``. They share one function, to be compiled once.
START, CHOOSE, JUMP = range(3)


class Sizes(NamedTuple):
    sites: Any
    outside: Any  # the value beyond an open edge


class Given(NamedTuple):
    stage: Any
    # Tilted rates and their excess. START: (2, clones, events). CHOOSE: (2, affected, clones).
    rates: Any
    # START: (clones, 2), of their numbers and most jumps. JUMP: (written, clones), to add.
    integers: Any
    # What to add to each sum of g and then to each h, by clone: at the START, and to CHOOSE.
    added: Any
    remaining: Any
    seed: Any
    sizes: Any
    shape: Any
    cells: Any  # of each site, on the lattice with a margin round it
    sites: Any  # in each cell, or -1 beyond an open edge
    window: Any  # the steps between cells to each offset, the written ones first
    affected: Any  # (affected, 2): a rule, and the step to a site where its rate may have changed
    allowed: Any  # for each event


class Made(NamedTuple):
    """All are changed in place."""

    clones: Any
    sums: Any
    jumps: Any
    events: Any  # those chosen, or -1
    windows: Any  # (offsets, clones)
    blocks: Any


class _Block(NamedTuple):
    slots: Any
    chosen: Any  # the cell of each lane's event, or -1
    clocks: Any
    trees: Any


def block_rows(shape: Shape, dtype: np.dtype, tally: Tally) -> list[Any]:
    return [1, 1, tally.rows, sum(Trees.rows(shape, dtype))]


def advance(job: Any, worker: Any, known: Any) -> int:
    keep_loops_rolled()
    given, made = _prepare(job, known)
    sizes, count, events = given.sizes, made.events.size, given.allowed.size
    stage, first_leaf, number = given.stage[0], given.shape.first_leaf, next_task(job)
    while number * WIDTH < count:
        block, first = _block(given, made, known, number), number * WIDTH
        for lane in range(WIDTH):
            clone, cell = first + lane, block.chosen[lane]
            if stage == START:
                _start(given, block, known, clone, lane)
                for event in range(events):
                    _set_rate(given, block, event, lane, clone * events + event)
                sum_up(block.trees, lane, first_leaf, first_leaf + events - 1)
            elif cell >= 0 and stage == JUMP:
                for offset in range(given.integers.size // count):
                    site = given.sites[cell + given.window[offset]]
                    if site >= 0:
                        _add(made, clone, site, given.integers[offset * count + clone])
            elif cell >= 0:
                for row in range(given.affected.size // 2):
                    site = given.sites[cell + given.affected[2 * row + 1]]
                    event = given.affected[2 * row] * sizes.sites + site
                    if site >= 0 and given.allowed[event]:
                        _set_rate(given, block, event, lane, row * count + clone)
                        sum_up(block.trees, lane, first_leaf + event, first_leaf + event)
        if stage != JUMP:
            jumps = _tick(given, made, block, known, number)
            for lane in range(WIDTH):
                block.chosen[lane], made.events[first + lane] = -1, -1
                if jumps >> lane & 1:
                    _choose(given, made, block, first + lane, lane)
        for lane in range(WIDTH):
            if block.chosen[lane] >= 0:
                for offset in range(given.window.size):
                    _show(given, made, first + lane, block.chosen[lane], offset)
        number = next_task(job)
    return 1


@inlined
def _prepare(job: Any, known: Any) -> tuple[Given, Made]:
    given, made = buffers(job, known)
    sizes, shape = Sizes(*given.sizes.scalars(2)), Shape(*given.shape.scalars(4))
    return given._replace(sizes=sizes, shape=shape), made


@inlined
def _block(given: Given, made: Made, known: Any, number: Any) -> _Block:
    # Not aligned as a thread's scratch is, since XLA may move it between calls.
    rows = block_rows(given.shape, made.sums.dtype, known.value.counts)
    whole = made.blocks.view(np.int64).part(number * sum(rows) * WIDTH, sum(rows) * WIDTH)
    slots, chosen, times, room = whole.split(rows)
    trees = Trees.inside(room, given.shape, made.sums.dtype)
    return _Block(slots, chosen, times.view(np.float64), trees)


@inlined
def _start(given: Given, block: _Block, known: Any, clone: Any, lane: Any) -> None:
    number, jumps = given.integers[2 * clone], given.integers[2 * clone + 1]
    tally, time = known.value.counts, given.remaining[clone]
    clocks.start(block.clocks, tally, lane, given.seed, number, jumps, time)


def _row(made: Made, clone: Any) -> Buffer:
    width = made.clones.size // made.events.size
    return made.clones.part(clone * width, width)


@inlined
def _set_rate(given: Given, block: _Block, event: Any, lane: Any, source: Any) -> None:
    pair = stack([given.rates[source], given.rates[source + given.rates.size // 2]])
    sum_trees.put_lower(block.trees, given.shape.first_leaf + event, lane, pair)


@inlined
def _add(made: Made, clone: Any, site: Any, change: Any) -> None:
    _row(made, clone)[site] += change


@inlined
def _tick(given: Given, made: Made, block: _Block, known: Any, number: Any) -> Any:
    tally, blocks = known.value.counts, made.events.size // WIDTH
    rows = [*map(tally.gain, range(tally.observables)), *map(tally.flow, range(tally.timed))]
    for place, row in enumerate(rows):
        added = given.added.read((place * blocks + number) * WIDTH)
        block.clocks.set_row(row, block.clocks.row(row) + added)
    draw = clocks.exponential(block.clocks, made.sums.dtype)
    jumps = clocks.tick(block.clocks, tally, draw, *sum_trees.totals(block.trees))
    clocks.report(made, block.clocks, tally, None, number * WIDTH)
    block.slots.set_row(0, sum_trees.find(block.trees, clocks.uniform(block.clocks))[0])
    return as_bits(jumps)


@inlined
def _choose(given: Given, made: Made, block: _Block, clone: Any, lane: Any) -> None:
    made.events[clone] = event = block.slots[lane] - given.shape.first_leaf
    block.chosen[lane] = given.cells[event - event // given.sizes.sites * given.sizes.sites]


@inlined
def _show(given: Given, made: Made, clone: Any, cell: Any, offset: Any) -> None:
    site = given.sites[cell + given.window[offset]]
    value = _row(made, clone)[where(site < 0, 0, site)]
    made.windows[offset * made.events.size + clone] = where(site < 0, given.sizes.outside, value)
