"""A lattice's dynamics on the native loops."""

import jax.numpy as jnp
import numpy as np

from jaxclone.base import streams
from jaxclone.base.pytrees import Array
from jaxclone.dynamics.bits import pack_bits, unpack_bits
from jaxclone.dynamics.blocks import narrowest
from jaxclone.dynamics.problem import Problem
from jaxclone.native.compiler.numbers import WIDTH
from jaxclone.native.coverage import Coverage, fits_one_word
from jaxclone.native.interface import NativeDynamics, Outcome
from jaxclone.native.lattices.one_word import OneWord
from jaxclone.native.lattices.pieces import Pieces
from jaxclone.native.lattices.tabled import Tabled
from jaxclone.native.lattices.untabled import Untabled


class LatticeRows(NativeDynamics):
    """A clone is its values, and a spare vector so that no access passes its end."""

    def __init__(self, problem: Problem):
        super().__init__(problem)
        self.pieces = Pieces(problem)
        self.model = self.pieces.model

    def pack(self, states: Array) -> Array:
        dtype = narrowest(self.model.largest_value, (np.uint8, np.int16))
        return jnp.pad(states.reshape(len(states), -1).astype(dtype), ((0, 0), (0, WIDTH)))

    def unpack(self, clones: Array) -> Array:
        return clones[:, : self.model.sites].reshape(-1, *self.model.grid.shape).astype(jnp.int32)


class NativeLattice(LatticeRows):
    def __init__(self, problem: Problem):
        super().__init__(problem)
        self.one_word = fits_one_word(self.pieces)
        self.tile = int(np.clip(2**18 >> self.model.sites.bit_length(), 64, 4096))
        # Building a tree costs O(sites), which an interval should have the jumps to pay for.
        self.most_ticks = int(np.clip(self.model.sites, 256, 2048))

    def prepare(self, coverage: Coverage, beyond: bool) -> None:
        self.loop: OneWord | Tabled | None = None
        if self.one_word:
            self.loop = OneWord(self.pieces, self.tally)
        elif coverage.base:
            self.loop = Tabled(self.pieces, self.tally, coverage.low, coverage.base)
        self.untabled = Untabled(self.pieces, self.tally) if beyond else None
        self.compiles_fast = not beyond

    def pack(self, states: Array) -> Array:
        return pack_bits(states, 2) if self.one_word else super().pack(states)

    def unpack(self, clones: Array) -> Array:
        shape = self.model.grid.shape
        return unpack_bits(clones, shape) if self.one_word else super().unpack(clones)

    def run(self, clones: Array, remaining: Array, seed: Array, controls: Array) -> Outcome:
        if self.loop is not None:
            outcome = self.loop.run(clones, remaining, seed, controls)
        else:
            sums = jnp.pad(remaining[None], ((0, self.tally.sums - 1), (0, 0)))
            outcome = Outcome(clones, sums, jnp.zeros(len(clones), jnp.int32))
        if self.untabled is None:
            return outcome
        return self.untabled.finish(outcome, streams.derive(seed, 0, 1)[0], controls)
