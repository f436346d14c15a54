"""A clone as the codes of its leaves: to them and back, and what a jump does to them.

``codes`` is indexed by the leaves' slots.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxclone.simulate.native.compiler.buffers import Buffer
from jaxclone.simulate.native.compiler.loops import each, fold
from jaxclone.simulate.native.compiler.numbers import (
    FLOAT_32,
    INTEGER,
    INTEGER_32,
    WIDTH,
    Index,
    Number,
    as_bits,
    lane_numbers,
    number,
    where,
)
from jaxclone.simulate.native.descent import takes_the_second
from jaxclone.simulate.native.lattices.tabled_memory import Counts, Given


def row_width(sites: Index) -> Any:
    """The width of a stored clone.

    Lattices of about one size have the same, and so share a program. A spare vector keeps every
    access within the row.
    """
    return (sites + 63) // 64 * 64 + WIDTH


def values_of(clones: Buffer, sites: Index, clone: Index) -> Buffer:
    return clones.part(clone * row_width(sites), row_width(sites))


def _by_leaf(given: Given, codes: Buffer) -> Buffer:
    return codes.part(given.shape.first_leaf, codes.size - given.shape.first_leaf)


def encode(given: Given, counts: Counts, values: Buffer, digits: Buffer, codes: Buffer) -> Number:
    """Returns whether the table has all the values. ``digits`` is room to work in."""
    sizes, codes = given.sizes, _by_leaf(given, codes)

    def read(vector: Number, outside: Number) -> list[Number]:
        site = vector * WIDTH
        part = values.read(site, element=INTEGER_32)
        there = lane_numbers().to(INTEGER_32) < sizes.sites - site
        inside = ~there | (part >= sizes.low) & (part < sizes.low + sizes.base)
        digits[site] = where(there & inside, part - sizes.low, 0)
        return [outside | as_bits(~inside)]

    (outside,) = fold(read, (sizes.sites + WIDTH - 1) // WIDTH, [0])
    # Each run writes a whole vector, whose surplus the next one overwrites.
    for run in each(0, given.leaf_runs.size, 2 + counts.reach):
        code: Any = 0
        for offset in reversed(range(counts.reach)):
            digit = digits.read(given.leaf_runs[run + 2 + offset], element=INTEGER_32)
            code = code * sizes.base + digit
        codes[given.leaf_runs[run]] = counts.row * code + given.leaf_runs[run + 1]
    return outside == 0


def decode(given: Given, codes: Buffer, values: Buffer, wanted: Number) -> None:
    codes = _by_leaf(given, codes)
    for run in each(0, where(wanted, given.site_runs.size, 0), 5):
        site, count, leaf, first_code, worth = (given.site_runs[run + field] for field in range(5))
        base, present = given.sizes.base, lane_numbers().to(INTEGER_32) < count
        own = where(present, codes.read(leaf, element=INTEGER_32) - first_code, 0)
        higher = _quotient(own, worth)
        found = higher - _quotient(higher, base) * base + given.sizes.low
        values[site] = where(present, found, values.read(site, element=INTEGER_32))


def _quotient(codes: Number, divisor: Number) -> Number:
    """Exact below 2^21. No processor divides integers in vectors."""
    return ((codes.to(FLOAT_32) + 0.5) * (1 / divisor.to(FLOAT_32))).to(INTEGER_32)


def leaf_pair(given: Given, counts: Counts, slot: Index, code: Index) -> Number:
    """A leaf's tilted rate and its excess."""
    pair = counts.pair(given.table, code)
    return pair * given.factors[slot] if counts.scaled else pair


def outcome_at(given: Given, counts: Counts, slot: Index, code: Index, remainder: Number) -> Number:
    """The outcome of the rule into whose share of the leaf's rate the remainder falls."""
    if counts.scaled and counts.rules > 1:
        remainder = remainder / given.factors[slot]
    rule: Any = 0
    for later in range(1, counts.rules):
        rule = where(remainder >= given.table[counts.start_place(code, later)], later, rule)
    return given.table.view(np.int32)[counts.outcome_place(code, rule)]


def outcome_drawn(given: Given, counts: Counts, code: Index, narrow_clocks: Buffer) -> Number:
    """An outcome with the law of ``outcome_at``, from new draws.

    Each rule in turn may take the place of all before it.
    """
    rule = number(0)
    for later in range(1, counts.rules):
        rates = given.table.part(counts.start_place(code, later), 1).view(np.float32)
        taken = takes_the_second(narrow_clocks, rates.stored(0, 1), rates.stored(1, 1))
        rule = where(taken[0], later, rule)
    return given.table.view(np.int32)[counts.outcome_place(code, rule)]


def gains_of(given: Given, counts: Counts, outcome: Index) -> list[Number]:
    words = given.outcomes.part(outcome + counts.columns, counts.outcome - counts.columns)
    return words.view(counts.dtype).scalars(counts.tally.observables)


def take(
    given: Given, counts: Counts, codes: Buffer, record_at: Index, outcome_at: Index
) -> Iterator[tuple[Number, Number, Number]]:
    """Change the codes, and give each linked slot with its old and new code; the rules' first."""
    links, codes = counts.links + counts.term_links, codes.view(np.uint32)
    record = given.records.part(record_at, given.sizes.record)
    outcome = given.outcomes.part(outcome_at, counts.columns)
    columns = (record[field] for field in range(len(links), counts.first_parent))
    # Reads come first, as a processor may hold one back until it knows where earlier writes go.
    slots = record.scalars(len(links))
    changes = [outcome[next(columns) if column is None else column] for column in links]
    for slot, added in zip(slots, changes, strict=True):
        old = codes[slot]
        codes[slot] = new = old.to(INTEGER_32) + added.to(INTEGER_32)
        yield slot, old, new.to(INTEGER, signed=False)
