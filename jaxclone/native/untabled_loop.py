"""The native halves of a tick for a lattice with no table. Between them, JAX evaluates the rules.

A clone is its values and a tree whose leaves are its events. All clones are kept from one
call to the next, in blocks of a vector's width. A *window* is the values around an event's site.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxclone.native import clocks, sum_trees
from jaxclone.native.compiler.buffers import Buffer
from jaxclone.native.compiler.handler import buffers, next_task
from jaxclone.native.compiler.inlining import inlined, keep_loops_rolled
from jaxclone.native.compiler.numbers import FLOAT, WIDTH, as_bits, stack, where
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
    fired: Any
    rules: Any  # of the chosen events, or -1
    windows: Any  # (offsets, clones)
    blocks: Any


class _Block(NamedTuple):
    slots: Any
    chosen: Any  # the cell of each lane's event, or -1
    totals: Any
    clocks: Any
    trees: Any


def block_rows(shape: Shape, dtype: np.dtype) -> list[Any]:
    return [1, 1, 1, clocks.ROWS, sum(Trees.rows(shape, dtype))]


def advance(job: Any, worker: Any, known: Any) -> int:
    keep_loops_rolled()
    given, made = _prepare(job, known)
    sizes, count, events = given.sizes, made.rules.size, given.allowed.size
    stage, first_leaf, number = given.stage[0], given.shape.first_leaf, next_task(job)
    while number * WIDTH < count:
        block, first = _block(given, made, number), number * WIDTH
        for lane in range(WIDTH):
            clone, cell = first + lane, block.chosen[lane]
            if stage == START:
                _start(given, block, clone, lane)
                for site in range(sizes.sites):
                    block.totals[lane] += _value(made, clone, site)
                for event in range(events):
                    _set_rate(given, block, event, lane, clone * events + event)
                sum_up(block.trees, lane, first_leaf, first_leaf + events - 1)
            elif cell >= 0 and stage == JUMP:
                for offset in range(given.integers.size // count):
                    site = given.sites[cell + given.window[offset]]
                    if site >= 0:
                        _add(made, block, clone, lane, site, given.integers[offset * count + clone])
            elif cell >= 0:
                for row in range(given.affected.size // 2):
                    site = given.sites[cell + given.affected[2 * row + 1]]
                    event = given.affected[2 * row] * sizes.sites + site
                    if site >= 0 and given.allowed[event]:
                        _set_rate(given, block, event, lane, row * count + clone)
                        sum_up(block.trees, lane, first_leaf + event, first_leaf + event)
        if stage != JUMP:
            jumps = _tick(made, block, number)
            for lane in range(WIDTH):
                block.chosen[lane], made.rules[first + lane] = -1, -1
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
def _block(given: Given, made: Made, number: Any) -> _Block:
    # Not aligned as a thread's scratch is, since XLA may move it between calls.
    rows = block_rows(given.shape, made.sums.dtype)
    whole = made.blocks.view(np.int64).part(number * sum(rows) * WIDTH, sum(rows) * WIDTH)
    slots, chosen, totals, times, room = whole.split(rows)
    trees = Trees.inside(room, given.shape, made.sums.dtype)
    return _Block(slots, chosen, totals.view(np.float64), times.view(np.float64), trees)


@inlined
def _start(given: Given, block: _Block, clone: Any, lane: Any) -> None:
    number, jumps = given.integers[2 * clone], given.integers[2 * clone + 1]
    clocks.start(block.clocks, lane, given.seed, number, jumps, given.remaining[clone])


def _row(made: Made, clone: Any) -> Buffer:
    width = made.clones.size // made.rules.size
    return made.clones.part(clone * width, width)


@inlined
def _value(made: Made, clone: Any, site: Any) -> Any:
    return _row(made, clone)[site].to(FLOAT)


@inlined
def _set_rate(given: Given, block: _Block, event: Any, lane: Any, source: Any) -> None:
    pair = stack([given.rates[source], given.rates[source + given.rates.size // 2]])
    sum_trees.put_lower(block.trees, given.shape.first_leaf + event, lane, pair)


@inlined
def _add(made: Made, block: _Block, clone: Any, lane: Any, site: Any, change: Any) -> None:
    _row(made, clone)[site] += change
    block.totals[lane] += change


@inlined
def _tick(made: Made, block: _Block, number: Any) -> Any:
    draw = clocks.exponential(block.clocks, made.sums.dtype)
    rate, excess = sum_trees.totals(block.trees)
    jumps = clocks.tick(block.clocks, draw, rate, excess, block.totals.row(0))
    for place, row in enumerate(clocks.SUMS):
        made.sums.set_row(place * (made.rules.size // WIDTH) + number, block.clocks.row(row))
    block.slots.set_row(0, sum_trees.find(block.trees, clocks.uniform(block.clocks))[0])
    return as_bits(jumps)


@inlined
def _choose(given: Given, made: Made, block: _Block, clone: Any, lane: Any) -> None:
    event = block.slots[lane] - given.shape.first_leaf
    made.rules[clone] = rule = event // given.sizes.sites
    made.fired[rule * made.rules.size + clone] += 1
    block.chosen[lane] = given.cells[event - rule * given.sizes.sites]


@inlined
def _show(given: Given, made: Made, clone: Any, cell: Any, offset: Any) -> None:
    site = given.sites[cell + given.window[offset]]
    value = _row(made, clone)[where(site < 0, 0, site)]
    made.windows[offset * made.rules.size + clone] = where(site < 0, given.sizes.outside, value)
