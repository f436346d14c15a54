"""A lattice's dynamics on the native loops."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, Numbers, PyTree
from jaxclone.guides.family import Guiding
from jaxclone.processes.lattice import Lattice
from jaxclone.simulate.dynamics.bits import pack_bits, unpack_bits
from jaxclone.simulate.dynamics.blocks import narrowest
from jaxclone.simulate.native.coverage import Coverage
from jaxclone.simulate.native.handles import Loop, Orders
from jaxclone.simulate.native.interface import NativeDynamics, Outcome
from jaxclone.simulate.native.lattices.codes import row_width
from jaxclone.simulate.native.lattices.one_word import OneWord
from jaxclone.simulate.native.lattices.pattern_table import PatternTable
from jaxclone.simulate.native.lattices.pieces import Pieces
from jaxclone.simulate.native.lattices.tabled import Tabled
from jaxclone.simulate.native.lattices.untabled import Untabled
from jaxclone.simulate.problem import Problem

#: A function from k, and the guide at that k, to the loop.
LoopMaker = Callable[[np.ndarray, Guiding | None], Loop]


class LatticeRows(NativeDynamics[Lattice]):
    """A clone is its values, followed by zeros."""

    def __init__(self, problem: Problem[Lattice], coverage: Coverage):
        super().__init__(problem, coverage)
        self.model = problem.model
        self.stored = np.dtype(narrowest(self.model.largest_value, (np.uint8, np.int16)))

    @functools.cached_property
    def pieces(self) -> Pieces:
        return Pieces(self.problem)

    def pack(self, states: Numbers) -> PyTree:
        pad: Any = np.pad if isinstance(states, np.ndarray) else jnp.pad
        spare = row_width(self.model.sites) - self.model.sites
        return pad(states.reshape(len(states), -1).astype(self.stored), ((0, 0), (0, spare)))

    def unpack(self, clones: PyTree) -> PyTree:
        return clones[:, : self.model.sites].reshape(-1, *self.model.grid.shape).astype(np.int32)


class NativeLattice(LatticeRows):
    """A lattice with no guide.

    Its tables are made on the host, so a lattice of another size compiles nothing for them.
    """

    def __init__(self, problem: Problem[Lattice], coverage: Coverage):
        super().__init__(problem, coverage)
        self.tile = int(np.clip(2**18 >> self.model.sites.bit_length(), 64, 4096))
        # Building a tree costs O(sites), which an interval should have the jumps to pay for.
        self.most_ticks = int(np.clip(self.model.sites, 256, 2048))

    def loop_maker(self, table: PatternTable, clones: int) -> LoopMaker:
        one_word, fused = self.coverage.one_word, self.coverage.fused
        tables = OneWord(table, fused) if one_word else Tabled(table, self.stored, self.lanes)
        return lambda k, _: tables.loop(k)

    def use(self, handle: PyTree, beyond: bool) -> None:
        super().use(handle, beyond)
        self.untabled = Untabled(self.pieces, self.tally) if beyond else None
        self.compiles_fast = not beyond

    def pack(self, states: Numbers) -> PyTree:
        return pack_bits(states, 2) if self.coverage.one_word else super().pack(states)

    def unpack(self, clones: PyTree) -> PyTree:
        shape = self.model.grid.shape
        return unpack_bits(clones, shape) if self.coverage.one_word else super().unpack(clones)

    def run(self, clones: Array, orders: Orders) -> Outcome:
        if self.coverage.base:
            outcome = super().run(clones, orders)
        else:
            sums = jnp.pad(orders.remaining[None], ((0, self.tally.sums - 1), (0, 0)))
            outcome = Outcome(clones, sums, jnp.zeros(len(clones), jnp.int32))
        if self.untabled is None:
            return outcome
        return self.untabled.finish(outcome, streams.derive(orders.seed, 0, 1)[0], orders.controls)
