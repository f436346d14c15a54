"""The native halves of a tick for a lattice with no table. Between them, JAX evaluates the rules.

A clone is its values and a tree whose lowest slots are its events. All clones are kept from one
call to the next, in blocks of a vector's width. A *window* is the values around an event's site.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxclone.native import clocks, trees
from jaxclone.native.buffers import Buffer
from jaxclone.native.handler import buffers, next_task
from jaxclone.native.inlining import inlined, keep_loops_rolled
from jaxclone.native.numbers import FLOAT, WIDTH, as_bits, where
from jaxclone.native.trees import descend, level_above, renew

_FIRST_SLOT, _SLOT = trees.TOP.start, trees.place(1, 0)
#: The stages of ``advance``. They share one function, to be compiled once.
START, CHOOSE, JUMP = range(3)


class Sizes(NamedTuple):
    sites: Any
    depth: Any
    first_event: Any
    slots: Any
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
    places: Any
    chosen: Any  # the cell of each lane's event, or -1
    rates: Any
    totals: Any
    clocks: Any
    trees: Any


def block_rows(sizes: Sizes) -> list[Any]:
    return [1, 1, 4, 1, clocks.ROWS, 2 * sizes.slots]


def advance(job: Any, worker: Any, known: Any) -> int:
    keep_loops_rolled()
    given, made = _prepare(job, known)
    sizes, count, events = given.sizes, made.rules.size, given.allowed.size
    stage, number = given.stage[0], next_task(job)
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
                low, end = sizes.first_event, sizes.first_event + events
                while low > _FIRST_SLOT:
                    low, end = level_above(low, end)
                    for slot in range(low, end):
                        renew(block.trees, slot * _SLOT, lane)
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
                        slot = sizes.first_event + event
                        for _ in range(sizes.depth):
                            slot = level_above(slot, slot + 1)[0]
                            renew(block.trees, slot * _SLOT, lane)
        if stage != JUMP:
            jumps, slots, target = _tick(made, block, number)
            for _ in range(sizes.depth):
                slots, target = descend(block.trees, block.places, block.rates, slots, target)
            _keep(block, slots)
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
    return given._replace(sizes=Sizes(*(given.sizes[n] for n in range(len(Sizes._fields))))), made


@inlined
def _block(given: Given, made: Made, number: Any) -> _Block:
    # Not aligned as a thread's scratch is, since XLA may move it between calls.
    rows = block_rows(given.sizes)
    whole = made.blocks.view(np.int64).part(number * sum(rows) * WIDTH, sum(rows) * WIDTH)
    parts = whole.split(rows)
    return _Block(*parts[:2], *(part.view(np.float64) for part in parts[2:]))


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
    place = trees.place(given.sizes.first_event + event, lane)
    block.trees[place] = given.rates[source]
    block.trees[place + 1] = given.rates[source + given.rates.size // 2]


@inlined
def _add(made: Made, block: _Block, clone: Any, lane: Any, site: Any, change: Any) -> None:
    _row(made, clone)[site] += change
    block.totals[lane] += change


@inlined
def _tick(made: Made, block: _Block, number: Any) -> Any:
    draw, top = clocks.exponential(block.clocks, made.sums.dtype), trees.Top(block.trees)
    jumps = clocks.tick(block.clocks, draw, top.rate, top.excess, block.totals.row(0))
    for place, row in enumerate(clocks.SUMS):
        made.sums.set_row(place * (made.rules.size // WIDTH) + number, block.clocks.row(row))
    return as_bits(jumps), *top.find(clocks.uniform(block.clocks) * top.rate)


@inlined
def _keep(block: _Block, slots: Any) -> None:
    block.places.set_row(0, slots)


@inlined
def _choose(given: Given, made: Made, block: _Block, clone: Any, lane: Any) -> None:
    event = block.places[lane] - given.sizes.first_event
    made.rules[clone] = rule = event // given.sizes.sites
    made.fired[rule * made.rules.size + clone] += 1
    block.chosen[lane] = given.cells[event - rule * given.sizes.sites]


@inlined
def _show(given: Given, made: Made, clone: Any, cell: Any, offset: Any) -> None:
    site = given.sites[cell + given.window[offset]]
    value = _row(made, clone)[where(site < 0, 0, site)]
    made.windows[offset * made.rules.size + clone] = where(site < 0, given.sizes.outside, value)
