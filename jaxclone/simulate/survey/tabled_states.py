"""One state of a ``SiteTable``'s lattice, in a traced routine."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxclone.simulate.native.compiler.buffers import Buffer
from jaxclone.simulate.native.compiler.loops import Variable, each, when
from jaxclone.simulate.native.compiler.numbers import Number
from jaxclone.simulate.survey.site_table import Tables


class State(NamedTuple):
    tables: Tables
    digits: Buffer

    @property
    def events(self) -> Number:
        return self.tables.sizes[0]

    @property
    def slots(self) -> Number:
        return self.tables.firsts.size

    def row(self, slot: Number) -> Number:
        """The row of the tables for the pattern that the slot now reads."""
        tables, reach = self.tables, self.tables.sizes[2]
        row, worth = Variable(tables.firsts[slot]), Variable(1)
        for place in each(slot * reach, slot * reach + reach):
            row.value += worth.value * self.digits[tables.reads[place]]
            worth.value *= tables.sizes[1]
        return row.value

    def value(self, slot: Number, row: Number) -> Number:
        """An event's rate, or what a term adds to the tilted h."""
        return self.tables.rates[row] * self.tables.factors[slot]

    def changes(self, event: Number, row: Number) -> Iterator[tuple[Number, Number]]:
        """A loop over the sites that an event writes to, with what it adds at each."""
        tables, reach = self.tables, self.tables.sizes[2]
        for offset in each(0, reach):
            site = tables.reads[event * reach + offset]
            with when(site < self.digits.size - 2):
                yield site, tables.steps[row * reach + offset]
