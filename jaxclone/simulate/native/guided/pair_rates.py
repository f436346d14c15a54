"""What a pair guide does to a clone at each jump. ``pair_tables.py`` has the two ways.

Pairs change every rate at every jump. For hops on two levels, the rates are multiplied by a stored
row. Otherwise the fields are updated and the rates are exponentiated anew: a rule's steps may
depend on the state, and with more levels a ratio could underflow and never come back.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

from jaxclone.simulate.native.compiler.buffers import Buffer
from jaxclone.simulate.native.compiler.functions import exp2
from jaxclone.simulate.native.compiler.loops import Variable, each, when
from jaxclone.simulate.native.compiler.numbers import (
    WIDE_REGISTERS,
    WIDTH,
    Index,
    Number,
    full,
    multiply_add,
    where,
)
from jaxclone.simulate.native.descent import pairwise_sum
from jaxclone.simulate.native.guided import columns
from jaxclone.simulate.native.guided.memory import Clone, Counts, Given, Record, Space

_STRIDE = 4 if WIDE_REGISTERS else 2


def _in_strides(counts: Counts, first: Index, blocks: Index) -> Iterator[tuple[Number, int]]:
    """Starts and lengths of vectors that cover those blocks. Long ones hide the wait for exp."""
    whole = first + blocks // _STRIDE * _STRIDE
    parts = [(first, whole, _STRIDE), (whole, first + blocks, 1)]
    # A GPU hides the wait behind other threads, and has no registers to spare.
    for start, stop, stride in parts if counts.lanes > 1 else [(first, first + blocks, 1)]:
        for block in each(start, stop, stride):
            yield block * WIDTH, stride * WIDTH


def add_couplings(
    given: Given, counts: Counts, clone: Clone, moved: list[tuple[Number, Number]]
) -> None:
    """Renew the fields, from pairs of a site and what it gained."""
    moved = [(given.coupling_starts[site], amount) for site, amount in moved]
    for cell, length in _in_strides(counts, 0, given.sizes.used_blocks):
        fields = clone.fields.stored(cell, length)
        for start, amount in moved:
            fields = multiply_add(given.couplings.stored(start + cell, length), amount, fields)
        clone.fields[cell] = fields


def with_own_couplings(
    given: Given, slot: Index, added: Sequence[Number], exponent: Number
) -> Number:
    """Add the part of the events' exponents that the fields miss."""
    for pair, (a, b) in enumerate(itertools.combinations_with_replacement(added, 2)):
        coupling = given.own_couplings.stored(pair * given.sizes.slots + slot, a.count)
        exponent = multiply_add(a * b, coupling, exponent)
    return exponent


def _with_fields(
    clone: Clone, record: Record, slot: Index, added: Sequence[Number], exponent: Number
) -> Number:
    for step, amount in zip(record.writes, added, strict=True):
        fields = clone.fields.stored(slot + record.shift + step, amount.count)
        exponent = multiply_add(amount, fields, exponent)
    return exponent


def _by_write(given: Given, counts: Counts, rows: Buffer, slot: Index, length: int) -> list[Number]:
    return [rows.stored(n * given.sizes.slots + slot, length) for n in range(counts.writes)]


def begin(given: Given, space: Space, counts: Counts, lane: Index, values: Buffer) -> None:
    """Make a new clone's fields, from the sites that are not empty; and if steady, its ratios."""
    clone, count = Clone.of(given, space, counts, lane), Variable(0)
    for block in each(0, given.sizes.used_blocks):
        clone.fields.set_row(block, given.field.row(block))
    for site in each(0, given.sizes.sites):
        space.occupied[count.value] = site
        count.value += where(values[site] == 0, 0, 1)
    for first in each(0, count.value, 4):
        sites = [space.occupied[first + n] for n in range(4)]
        held = [where(first + n < count.value, values[site], 0) for n, site in enumerate(sites)]
        add_couplings(given, counts, clone, list(zip(sites, held, strict=True)))
    space.last[lane] = given.sizes.slots
    for reader in each(0, given.sizes.rules) if counts.steady else ():
        record = Record.of(given, counts, reader)
        blocks = where(given.live[reader] > 0, record.blocks, 0)
        for slot in each(record.first_slot, record.first_slot + blocks * WIDTH, WIDTH):
            added = _by_write(given, counts, given.amounts, slot, WIDTH)
            exponent = with_own_couplings(given, slot, added, full(0.0))
            clone.ratios[slot] = exp2(_with_fields(clone, record, slot, added, exponent))


def tilt_all(given: Given, space: Space, counts: Counts, lane: Index) -> None:
    """Make all tilted rates anew, and their tree."""
    clone = Clone.of(given, space, counts, lane)
    excess = Variable(full(0.0).to(clone.excess.element))
    for reader in each(0, given.sizes.rules):
        with when(given.live[reader] > 0):
            record = Record.of(given, counts, reader)
            tilt = _tilting(given, counts, clone, record, reader, space.last[lane])
            first = record.first_slot // WIDTH
            for slot, length in _in_strides(counts, first, record.blocks):
                tilted = tilt(slot, length)
                clone.tilted[given.shape.first_leaf * WIDTH + slot] = tilted
                above = tilted - clone.rates.stored(slot, length)
                excess.value += pairwise_sum(
                    [above[n : n + WIDTH] for n in range(0, length, WIDTH)]
                )
            columns.sum_up([clone.tilted], given.shape, first, first + record.blocks - 1)
    clone.excess.set_row(0, excess.value)


def _tilting(
    given: Given, counts: Counts, clone: Clone, record: Record, reader: Index, jump: Number
) -> Callable[[Index, int], Number]:
    """A function from a slot and a length to a rule's tilted rates after the jump."""

    def exponentiate(slot: Index, length: int) -> Number:
        added = _by_write(given, counts, clone.added, slot, length)
        exponent = _with_fields(clone, record, slot, added, clone.local.stored(slot, length))
        return clone.rates.stored(slot, length) * exp2(exponent)

    if not counts.steady:
        return exponentiate
    shift = given.multiplier_starts[jump * given.sizes.rules + reader] - record.first_slot

    def multiply(slot: Index, length: int) -> Number:
        ratios = clone.ratios.stored(slot, length) * given.multipliers.stored(slot + shift, length)
        clone.ratios[slot] = ratios
        return clone.local.stored(slot, length) * ratios

    return multiply
