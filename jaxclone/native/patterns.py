"""Where a lattice's rules act, and how a jump in one place changes the patterns in others.

A *stencil* is a set of rules that read the same offsets at the same sites, and a *leaf* is a
stencil at one site. A leaf's *pattern* is the values that it reads. Its *code*, the pattern's row
in the tables, has those values as digits.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxclone.processes.lattice import Lattice
from jaxclone.processes.rule import Point


@dataclasses.dataclass(frozen=True)
class Stencil:
    rules: tuple[int, ...]
    offsets: tuple[Point, ...]
    writes: tuple[int, ...]  # places among the offsets
    reads: np.ndarray  # (offsets, leaves): sites, and -1 beyond an open edge

    @staticmethod
    def all_of(model: Lattice) -> list["Stencil"]:
        """Those that act somewhere."""
        alike: dict[Any, list[int]] = {}
        for number, rule in enumerate(model.rules):
            alike.setdefault((tuple(sorted(rule.offsets)), rule.at), []).append(number)
        stencils = []
        for (offsets, _), numbers in alike.items():
            changed = set().union(*(model.rules[number].written() for number in numbers))
            writes = tuple(place for place, offset in enumerate(offsets) if offset in changed)
            acts = model.grid.allowed(model.rules[numbers[0]])
            reads = np.stack([model.grid.neighbours(offset)[acts] for offset in offsets])
            stencils.append(Stencil(tuple(numbers), offsets, writes, reads))
        return [stencil for stencil in stencils if stencil.reads.size]


class Links:
    """The geometry of the tabled loop, for codes whose digits run from 0 to ``base - 1``.

    A jump at a leaf adds to the code of each leaf that it is *linked* to. What it adds is its
    changes at the offsets times some weights. Few distinct weights occur, and each is a *column*.

    Attributes:
        first_codes: for each leaf, the first code of its stencil.
        reads: (leaves, most offsets): a site, ``BEYOND`` an open edge, or ``UNUSED``.
        targets, columns: (leaves, most links). A leaf with fewer adds zero to itself.
        total_columns: for each leaf, the column that gives the change in the sum of all values.
        weights: for each stencil, (offsets, columns).
        owners, owner_places: for each site, a leaf that reads it, or -1; and at which offset.
    """

    BEYOND, UNUSED = -1, -2

    def __init__(self, stencils: Sequence[Stencil], sites: int, base: int):
        sizes = [base ** len(stencil.offsets) for stencil in stencils]
        counts = [stencil.reads.shape[1] for stencil in stencils]
        self.first_codes = np.repeat(np.cumsum([0, *sizes[:-1]]), counts)
        self.leaves, reach = sum(counts), max(len(stencil.offsets) for stencil in stencils)
        self.reads = np.full((self.leaves, reach), self.UNUSED)
        for stencil, end in zip(stencils, np.cumsum(counts), strict=True):
            self.reads[end - stencil.reads.shape[1] : end, : len(stencil.offsets)] = stencil.reads.T

        place, leaf = np.nonzero(self.reads.T >= 0)
        site = self.reads[leaf, place]
        self.owners, self.owner_places = np.full(sites, -1), np.zeros(sites, int)
        read, first = np.unique(site, return_index=True)
        self.owners[read], self.owner_places[read] = leaf[first], place[first]
        # The last row, which BEYOND picks, is empty: what is written there is dropped.
        digits = scipy.sparse.csr_array((base**place, (site, leaf)), (sites + 1, self.leaves))
        *linked, self.weights = zip(*(_link(stencil, digits) for stencil in stencils), strict=True)
        lengths, targets, columns, self.total_columns = map(np.concatenate, linked)
        used = np.arange(max(lengths.max(), 1)) < lengths[:, None]
        self.targets, self.columns = np.indices(used.shape)[0], np.zeros(used.shape, int)
        self.targets[used], self.columns[used] = targets, columns


def _link(stencil: Stencil, digits: Any) -> tuple[np.ndarray, ...]:
    """From ``digits[site, leaf]``, the worth of a site's value in a leaf's code."""
    reach, count = stencil.reads.shape
    touched = {place: digits[stencil.reads[place]] for place in stencil.writes}
    union = sum(touched.values(), scipy.sparse.csr_array((count, digits.shape[1]), dtype=int))
    sources, targets = union.nonzero()
    # Those of the links, then those of the sum of the values, then zeros, which become column 0.
    weights, links = np.zeros((reach, sources.size + count + 1), int), sources.size
    for place, worth in touched.items():
        weights[place, :links] = worth[sources, targets] if links else 0
        weights[place, links:-1] = stencil.reads[place] >= 0
    # One offset at a time, as sorting whole columns is slow on a large lattice.
    columns = np.zeros(weights.shape[1], int)
    for row in weights:
        _, first, columns = np.unique(columns * (row.max() + 1) + row, True, True)
    lengths = np.bincount(sources, minlength=count)
    order = np.lexsort((columns[:links], sources))
    return lengths, targets[order], columns[order], columns[links:-1], weights[:, first]
