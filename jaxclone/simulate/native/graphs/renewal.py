"""Renewing a list of leaves, which belong to the trees of all the lanes, and the sums above them.

It goes level by level. The addresses for a level are worked out a vector at a time, which leaves
only loads, additions and stores for the loops that take the entries one by one.
"""

from typing import NamedTuple

from jaxclone.simulate.native import sum_trees
from jaxclone.simulate.native.compiler.buffers import Buffer
from jaxclone.simulate.native.compiler.loops import Variable, each
from jaxclone.simulate.native.compiler.numbers import Number, as_bits, as_count, interleave
from jaxclone.simulate.native.sum_trees import Trees


class Lists(NamedTuple):
    changed: Buffer  # slot * lanes + lane, with slots counted from the start of their level
    sources: Buffer  # where the children of each entry begin, in pairs from the start of ``lower``
    targets: Buffer  # where each entry is written
    pairs: Buffer  # the new contents of the leaves


class Renewal(NamedTuple):
    trees: Trees
    lists: Lists

    def _address(self, slots: Number, places: Number) -> Number:
        return (places & (self.trees.lanes - 1)) * self.trees.shape.stride + slots

    def offer(self, first: Number, places: Number, rates: Number, excess: Number) -> None:
        """List a vector of new leaves. A place is a leaf's number times the lanes, plus a lane."""
        slots = places // self.trees.lanes + self.trees.shape.first_leaf
        self.lists.targets[first] = self._address(slots, places)
        self.lists.pairs[2 * first] = interleave(rates, excess)

    def _write_leaves(self, places: Buffer, count: Number) -> Number:
        """Returns how many have changed, which it lists."""
        lower, lists, changed = self.trees.lower, self.lists, Variable(0)
        for entry in each(0, count):
            target, pair = 2 * lists.targets[entry], lists.pairs.stored(2 * entry, 2)
            is_the_same = as_bits(lower.stored(target, 2) == pair) == 3
            lower[target], lists.changed[changed.value] = pair, places.stored(entry)
            changed.value += as_count(~is_the_same)
        return changed.value

    def _rise(self, count: Number, level: Number, above: Number | None) -> None:
        """Replace each changed entry by its parent. Those are the first slots of the two levels."""
        lists, lanes = self.lists, self.trees.lanes
        for first in each(0, count, lanes):
            places = lists.changed.stored(first, lanes)
            parents, lane = places // (lanes * sum_trees.FAN), places & (lanes - 1)
            lists.changed[first] = parents * lanes + lane
            lists.sources[first] = self._address(level + sum_trees.FAN * parents, places)
            lists.targets[first] = (
                2 * lanes * parents + lane
                if above is None
                else self._address(above + parents, places)
            )

    def finish(self, places: Buffer, count: Number) -> None:
        """Write that many of the leaves that were offered, and renew the sums above them."""
        trees, lists = self.trees, self.lists
        changed, level = self._write_leaves(places, count), Variable(trees.shape.first_leaf)
        for _ in each(1, trees.shape.depth):
            above = trees.shape.parent(level.value)
            self._rise(changed, level.value, above)
            level.value = above
            for entry in each(0, changed):
                pair = sum_trees.sum_from(trees, lists.sources[entry])
                trees.lower[2 * lists.targets[entry]] = pair
        self._rise(changed, level.value, None)
        for entry in each(0, changed):
            pair = sum_trees.sum_from(trees, lists.sources[entry])
            sum_trees.put_top(trees, 0, lists.targets[entry], pair)
