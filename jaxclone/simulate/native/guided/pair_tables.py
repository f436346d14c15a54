"""A pair guide as the guided loop reads it.

A jump changes the fields, and so the ratio r(y) / r(x) of every event. In general the loop adds to
the fields and exponentiates anew. But if each rule adds the same to its sites in all states, as a
hop does, the guide is *steady*: a jump multiplies each ratio by a number that a table can hold.
"""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, Numbers
from jaxclone.guides.couplings import Circulant
from jaxclone.guides.pairs import PairTerms
from jaxclone.processes.lattice import Lattice
from jaxclone.simulate.native.compiler.numbers import WIDTH
from jaxclone.simulate.native.guided.cells import Cells, Reader

TO_BASE_2 = 1 / math.log(2)
#: Except on a ring, the table of a steady guide has the square of this many entries.
_MOST_STEADY_SLOTS = 2048 + 8 * WIDTH


class PairTables(NamedTuple):
    field: Numbers  # by cell
    couplings: Numbers  # of each site with every cell, from its ``coupling_starts``
    coupling_starts: Numbers
    own_couplings: Numbers  # (pairs of writes, slots)
    amounts: Numbers  # if steady, (writes, slots)
    multipliers: Numbers  # if steady: on a rule's ratios, from ``multiplier_starts``
    multiplier_starts: Numbers  # (slots + 1, rules), by the jump's slot; the last leads to ones


def _fixed_amounts(reader: Reader) -> list[int] | None:
    steps = reader.pieces[0].rule.steps(2)
    if steps is None or np.ptp(steps, axis=1).any():
        return None
    return [int(steps[reader.offsets.index(at), 0]) for at in reader.writes]


def pair_tables(model: Lattice, cells: Cells, writes: int, pairs: PairTerms | None) -> PairTables:
    none, no_starts = jnp.zeros(0), np.zeros(0, np.int32)
    if pairs is None:
        return PairTables(none, none, no_starts, none, none, none, no_starts)
    written = np.hstack([cells.written_by(n, writes) for n in range(len(cells.readers))])
    sites, couplings = cells.site_in[written], pairs.couplings
    own = [
        couplings.between(sites[a], sites[b]) * (0.5 if a == b else 1.0)
        for a, b in itertools.combinations_with_replacement(range(writes), 2)
    ]
    rows, starts = couplings.rows(cells.site_in[: cells.used_blocks * WIDTH])
    tables = PairTables(
        field=pairs.field[cells.site_in] * TO_BASE_2,
        couplings=rows * TO_BASE_2,
        coupling_starts=starts.astype(np.int32),
        own_couplings=jnp.hstack(own) * TO_BASE_2,
        amounts=none,
        multipliers=none,
        multiplier_starts=no_starts,
    )
    ring = isinstance(couplings, Circulant) and couplings.profile.ndim == 1
    # With more levels a ratio might underflow, and a product would never bring it back.
    if model.levels != 2 or not (ring or sites.shape[1] <= _MOST_STEADY_SLOTS):
        return tables
    amounts = np.zeros(written.shape, int)
    for number, fixed in enumerate(map(_fixed_amounts, cells.rules)):
        if fixed is None:
            return tables
        slots = cells.slots(number, np.flatnonzero(cells.rules[number].sites))
        amounts[: len(fixed), slots] = np.reshape(fixed, (-1, 1))
    amounts *= cells.inside[written]
    tabulate = _round_a_ring if ring else _for_all_slots
    exponents, starts = tabulate(cells, couplings, sites, amounts)
    starts = np.pad(starts, ((0, 1), (0, 0)), constant_values=exponents.size)
    return tables._replace(
        amounts=jnp.asarray(amounts, rows.dtype),
        multipliers=jnp.append(jnp.exp(exponents), jnp.ones(sites.shape[1])),
        multiplier_starts=starts.astype(np.int32),
    )


def _for_all_slots(
    cells: Cells, couplings: Any, sites: np.ndarray, amounts: np.ndarray
) -> tuple[Array, np.ndarray]:
    """What each jump adds to the log of each ratio, and where that starts for each rule."""
    matrix = couplings.rows(np.arange(cells.grid.size))[0].reshape(cells.grid.size, -1)
    for _ in range(2):
        matrix = sum(matrix[own].T * amount for own, amount in zip(sites, amounts, strict=True))
    slots = sites.shape[1]
    return matrix, slots * np.arange(slots)[:, None] + cells.first_slots[: len(cells.rules)]


def _round_a_ring(
    cells: Cells, couplings: Any, sites: np.ndarray, amounts: np.ndarray
) -> tuple[Array, np.ndarray]:
    """The couplings on a ring: a row for each two rules, by the distance from the jump to the
    event.
    """
    size, rules = cells.grid.size, len(cells.rules)
    firsts, distances = cells.first_slots[:rules], np.arange(-size, cells.blocks[0] * WIDTH)
    ends = list(zip(sites[:, firsts], amounts[:, firsts], strict=True))
    exponents: Any = sum(
        couplings.between(jump[:, None, None], (event[:, None] + distances) % size)
        * np.outer(moved, moves)[..., None]
        for (jump, moved), (event, moves) in itertools.product(ends, ends)
    )
    rule, site = np.divmod(np.arange(sites.shape[1]), cells.blocks[0] * WIDTH)
    rows = rules * rule[:, None] + np.arange(rules)
    return exponents, rows * distances.size + size - site[:, None]
