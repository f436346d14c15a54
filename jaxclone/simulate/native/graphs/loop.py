"""The loop for a graph. Each node is one leaf of a tree, which holds the sum of its rates.

A jump changes the sums of the node's neighbours, which go into a queue. Their rates are then worked
out a vector at a time, and the trees are renewed level by level. Those are flat loops for all lanes
together, so a processor need not guess each node's degree again and again.

Clones enter a whole vector at a time, which divides the cost of their first sums by its width.
"""

import functools
import operator
from collections.abc import Sequence

import numpy as np

from jaxclone.simulate.native import clocks, sum_trees
from jaxclone.simulate.native.compiler.buffers import Buffer, forget_reads
from jaxclone.simulate.native.compiler.jobs import next_task
from jaxclone.simulate.native.compiler.loops import Variable, each, each_lane, repeatedly, when
from jaxclone.simulate.native.compiler.numbers import (
    FLOAT,
    INTEGER_32,
    Index,
    Number,
    as_bits,
    as_count,
    full,
    lowest_bit,
    minimum,
    number,
    stack,
    where,
)
from jaxclone.simulate.native.compiler.routines import Call
from jaxclone.simulate.native.descent import Descent
from jaxclone.simulate.native.graphs.evaluation import node_rates
from jaxclone.simulate.native.graphs.memory import Counts, Given, Sizes, space_in
from jaxclone.simulate.native.graphs.renewal import Renewal
from jaxclone.simulate.native.sum_trees import Shape

#: With more values, a table is read lane by lane.
_FEW_LEVELS = 4


class _Loop:
    def __init__(self, call: Call):
        sizes, shape = Sizes(*call.given.sizes.scalars(2)), Shape(*call.given.shape.scalars(4))
        self.given: Given = call.given._replace(sizes=sizes, shape=shape)
        self.counts: Counts = call.counts
        self.made, self.lanes, self.tally = call.made, self.counts.lanes, self.counts.tally
        self.nodes, self.shape, self.real = sizes.nodes, shape, self.given.tilts.element
        self.space = space_in(self.made.scratch, call.worker, self.given, self.counts)
        self.queued = Variable(0)

    def _by_value(self, table: Buffer, row: int, values: Number) -> Number:
        levels = self.counts.levels
        if levels > _FEW_LEVELS:
            return table.gather(values + row * levels)
        found = full(table.stored(row * levels), self.lanes)
        for value in range(1, levels):
            found = where(values == value, table.stored(row * levels + value), found)
        return found

    def _tilt(self, row: int, nodes: Number, values: Number) -> Number:
        counts = self.counts
        if not counts.by_node:
            return self._by_value(self.given.tilts, row, values)
        return self.given.tilts.gather(
            (nodes * (2 * counts.channels) + row) * counts.levels + values
        )

    def _rates(self, nodes: Number, values: Number, sums: Sequence[Number]) -> list[list[Number]]:
        """For a vector of nodes: each channel's tilted rate, and its excess over the plain one."""
        counts, given, sums = self.counts, self.given, [each.to(self.real) for each in sums]
        around = dict(zip(counts.formulas.values_read, sums, strict=False))
        plain = node_rates(
            counts.formulas, around, lambda row: self._by_value(given.constants, row, values)
        )
        for channel in range(counts.node_rules, counts.channels):
            weight = sums[len(around) + (channel - counts.node_rules) % counts.levels]
            rate = self._by_value(given.edge_rates, channel, values)
            plain.append(where(weight == 0, 0, weight * rate))
        plain = [where(rate < 0, np.nan, rate) for rate in plain]
        return [
            [
                where(rate == 0, 0, rate * self._tilt(2 * channel + part, nodes, values))
                for channel, rate in enumerate(plain)
            ]
            for part in range(2)
        ]

    def _exit_rates(self, nodes: Number, values: Number, sums: Sequence[Number]) -> list[Number]:
        return [functools.reduce(operator.add, each) for each in self._rates(nodes, values, sums)]

    def _links(self, node: Index) -> tuple[Number, Number]:
        return self.given.starts[node], self.given.starts[node + 1]

    def _weight(self, link: Index, direction: int) -> Number:
        weight = self.given.weights.stored(link * self.counts.directions + direction)
        return weight.to(FLOAT) if self.counts.sum_dtype == np.float64 else weight

    def _admit(self, first: Number, present: Number) -> None:
        """Lanes beyond the clones that are ``present`` repeat the last, and make no jump."""
        given, space, lanes, tally = self.given, self.space, self.lanes, self.tally
        width = self.made.clones.size // given.remaining.size
        for lane in each_lane(lanes, 1):
            clone = first + minimum(lane, present - 1)
            for node in each(0, self.nodes):
                space.values[node * lanes + lane] = self.made.clones[clone * width + node]
            stream, jumps = given.controls[0] + clone, where(lane < present, given.controls[1], 0)
            clocks.start(
                space.clocks, tally, lane, given.seed, stream, jumps, given.remaining[clone]
            )
            clocks.set_bounds(space.clocks, tally, lane, given, clone)

    def _make_sums(self) -> None:
        """The sums of weights, and each h."""
        given, space, tally = self.given, self.space, self.tally
        for sums in space.sums:
            sums.cleared()
        for node in each(0, self.nodes):
            values = space.values.row(node)
            for link in each(*self._links(node)):
                other = given.others[link]
                for sums, (value, direction) in zip(space.sums, self.counts.sums, strict=True):
                    added = where(values == value, self._weight(link, direction), 0)
                    sums.set_row(other, sums.row(other) + added)
            for timed in range(tally.timed):
                weight = given.term_weights.stored(timed * self.nodes + node)
                with when(~(weight == 0)):
                    term = self._by_value(given.terms, timed, values) * weight
                    clocks.add(space.clocks, tally.flow(timed), None, term)

    def _plant_trees(self) -> None:
        space, lanes = self.space, self.lanes
        for node in each(0, self.nodes):
            nodes, sums = full(node.to(INTEGER_32), lanes), [x.row(node) for x in space.sums]
            rates, excess = self._exit_rates(nodes, space.values.row(node), sums)
            for place in range(lanes):
                pair = stack([rates[place], excess[place]])
                sum_trees.put_lower(space.trees, self.shape.first_leaf + node, place, pair)
        leaves = self.shape.first_leaf, self.shape.first_leaf + self.nodes - 1
        for lane in each_lane(lanes, 1):
            sum_trees.sum_up(space.trees, lane, *leaves)

    def _discharge(self, first: Number, present: Number) -> None:
        width = self.made.clones.size // self.given.remaining.size
        for lane in each(0, present) if self.lanes > 1 else [number(0)]:
            clocks.report(self.made, self.space.clocks, self.tally, lane, first + lane)
            row = self.made.clones.part((first + lane) * width, self.nodes)
            for node in each(0, self.nodes):
                row[node] = self.space.values[node * self.lanes + lane]

    def _choose(self) -> Number:
        """Wait, and choose each lane's event. Returns the lanes that jump, as bits."""
        space, counts = self.space, self.counts
        rate, excess = sum_trees.totals(space.trees)
        draw = clocks.exponential(space.clocks, counts.dtype)
        jumps = clocks.tick(space.clocks, self.tally, draw, rate, excess)
        slots = sum_trees.find(space.trees, Descent(space.clocks))
        nodes = where(jumps, slots - self.shape.first_leaf, 0)
        space.chosen.set_row(0, nodes)
        if counts.channels > 1:
            places = nodes * self.lanes + stack([number(n, INTEGER_32) for n in range(self.lanes)])
            sums = [each.gather(places) for each in space.sums]
            rates = self._rates(nodes, space.values.gather(places), sums)[0]
            rates += [0 * rate] * (2 ** (counts.channels - 1).bit_length() - counts.channels)
            space.chosen.set_row(1, Descent(space.clocks).choose(rates))
        if counts.edge_rules:
            space.draws.set_row(0, clocks.uniform(space.clocks, space.draws.element))
        return as_bits(jumps)

    def _queue(self, lane: Index, node: Index, sums: Sequence[Number]) -> None:
        queue, place = self.space.queue, self.queued.value
        queue.places[place] = node * self.lanes + lane
        queue.values[place] = self.space.values.stored(node * self.lanes + lane)
        for queued, kept in zip(queue.sums, sums, strict=True):
            queued[place] = kept
        self.queued.value = place + 1

    def _set(self, lane: Index, node: Number, new: Number) -> None:
        """Give a node a new value. If a node is queued twice, the later entry is the right one."""
        given, space, place = self.given, self.space, node * self.lanes + lane
        old, space.values[place] = space.values[place], new
        self._queue(lane, node, [each.stored(place) for each in space.sums])
        for timed in range(self.tally.timed):
            weight = given.term_weights.stored(timed * self.nodes + node)
            with when(~(weight == 0)):
                terms = (given.terms.stored(timed * self.counts.levels + x) for x in (old, new))
                changes = clocks.changes(space.clocks, *(weight * term for term in terms))
                clocks.add(space.clocks, self.tally.flow(timed), lane, *changes)
        if not space.sums:
            return
        signs = [as_count(new == x.value) - as_count(old == x.value) for x in self.counts.sums]
        signs = [each.to(space.sums[0].element) for each in signs]
        for link in each(*self._links(node)):
            other, renewed = given.others[link], []
            for sums, sign, kind in zip(space.sums, signs, self.counts.sums, strict=True):
                renewed.append(
                    sums.stored(other * self.lanes + lane)
                    + sign * self._weight(link, kind.direction)
                )
                sums[other * self.lanes + lane] = renewed[-1]
            self._queue(lane, other, renewed)

    def _other_end(self, lane: Index, node: Number, value: Number) -> Number:
        """Draw one of the node's edges to a node with that value, by its weight."""
        space, sums = self.space, self.space.sums[-self.counts.levels :]
        weight = sums[0].stored(node * self.lanes + lane)
        for level in range(1, len(sums)):
            weight = where(value == level, sums[level].stored(node * self.lanes + lane), weight)
        left, found = Variable(space.draws.stored(lane) * weight), Variable(node)
        for link in each(*self._links(node)):
            other, own = self.given.others[link], self._weight(link, 0)
            suits = (
                (space.values[other * self.lanes + lane] == value) & (own > 0) & ~(other == node)
            )
            found.value = where(suits & (left.value >= 0), other, found.value)
            left.value -= where(suits, own, 0)
        return found.value

    def _jump(self, lane: Index) -> None:
        given, space, counts = self.given, self.space, self.counts
        node, channel = space.chosen[lane], space.chosen[self.lanes + lane]
        outcome = 2 * (channel * counts.levels + space.values[node * self.lanes + lane])
        gains = (node * (counts.channels * counts.by_node) + channel) * self.tally.observables
        for observable in range(self.tally.observables):
            clocks.add(
                space.clocks, self.tally.gain(observable), lane, given.gains[gains + observable]
            )
        if counts.edge_rules:
            with when(channel >= counts.node_rules):
                value = channel - counts.node_rules
                value -= value // counts.levels * counts.levels
                self._set(lane, self._other_end(lane, node, value), given.outcomes[outcome + 1])
        self._set(lane, node, given.outcomes[outcome])

    def _renew(self) -> None:
        """Renew the leaves of the nodes in the queue, and all that is above those that changed."""
        queue, renewal = self.space.queue, Renewal(self.space.trees, self.space.lists)
        # Beyond the queue's end are nodes and values of earlier ticks, which are safe to look up.
        for first in each(0, self.queued.value, self.lanes):
            places, values, *sums = (
                part.stored(first, self.lanes) for part in (queue.places, queue.values, *queue.sums)
            )
            renewal.offer(first, places, *self._exit_rates(places // self.lanes, values, sums))
        renewal.finish(queue.places, self.queued.value)

    def run(self, first: Number) -> None:
        """Advance the vector of clones that begins with that one."""
        present = minimum(self.given.remaining.size - first, self.lanes)
        self._admit(first, present)
        self._make_sums()
        self._plant_trees()
        with repeatedly() as tick_if:
            waiting, self.queued.value = Variable(self._choose()), 0
            tick_if(waiting.value > 0)
            forget_reads()
            with repeatedly() as jump_if:
                jump_if(waiting.value > 0)
                self._jump(lowest_bit(waiting.value) if self.lanes > 1 else number(0))
                waiting.value &= waiting.value - 1
            self._renew()
        self._discharge(first, present)


def advance(call: Call) -> None:
    loop = _Loop(call)
    if loop.lanes == 1:
        loop.run(call.worker)
        return
    with repeatedly() as go_on_if:
        first = next_task(call.job) * loop.lanes
        go_on_if(first < call.given.remaining.size)
        loop.run(first)
