"""A lattice's dynamics on the native loops."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone.base import streams
from jaxclone.base.pytrees import Array, real
from jaxclone.dynamics.bits import pack_bits, unpack_bits
from jaxclone.dynamics.blocks import narrowest
from jaxclone.dynamics.problem import Problem
from jaxclone.dynamics.protocol import Dynamics, Lanes
from jaxclone.dynamics.search import total
from jaxclone.native.compiler.numbers import WIDTH
from jaxclone.native.coverage import Coverage, fits_one_word
from jaxclone.native.interface import Outcome, Tilt
from jaxclone.native.one_word import OneWord
from jaxclone.native.tabled import Tabled
from jaxclone.native.untabled import Untabled
from jaxclone.processes.lattice import Lattice, RuleCounts
from jaxclone.processes.observable import all_h


class NativeLattice(Dynamics):
    """Clones are rows, so that selection copies each in one piece."""

    clone_axis, native = 0, True

    def __init__(self, problem: Problem):
        super().__init__(problem)
        assert isinstance(problem.model, Lattice)
        self.model, self.one_word = problem.model, fits_one_word(problem.model)
        self.counters = [each for each in problem.observables if isinstance(each, RuleCounts)]
        exponents = self.tilted([real(counter.counts) for counter in self.counters])
        self.tilt = Tilt(exponents, any(counter.occupation for counter in self.counters))
        self.tile = int(np.clip(2**18 >> self.model.sites.bit_length(), 64, 4096))
        # Building a tree costs O(sites), which an interval should have the jumps to pay for.
        self.most_ticks = int(np.clip(self.model.sites, 256, 2048))

    def prepare(self, coverage: Coverage, beyond: bool) -> None:
        """Make the tables, outside any loop. Unless ``beyond``, a clone that leaves them is NaN."""
        self.loop: OneWord | Tabled | None = None
        if self.one_word:
            self.loop = OneWord(self.model, self.tilt)
        elif coverage.base:
            self.loop = Tabled(self.model, self.tilt, coverage.low, coverage.base)
        self.untabled = Untabled(self.model, self.tilt) if beyond else None
        self.compiles_fast = not beyond

    def pack(self, states: Array) -> Array:
        if self.one_word:
            return pack_bits(states, 2)
        dtype = narrowest(self.model.largest_value, (np.uint8, np.int16))
        return jnp.pad(states.reshape(len(states), -1).astype(dtype), ((0, 0), (0, WIDTH)))

    def unpack(self, clones: Array) -> Array:
        shape = self.model.grid.shape
        if self.one_word:
            return unpack_bits(clones, shape)
        return clones[:, : self.model.sites].reshape(-1, *shape).astype(jnp.int32)

    def potentials(self, clones: Array) -> Array:
        rules = np.repeat(np.arange(len(self.model.rules)), self.model.sites)

        def of(clone: Array) -> Array:
            state = self.unpack(clone[None])[0]
            tilted, excess = map(jnp.sum, self.tilt.of(rules, self.model.rates(state)))
            return excess + 0 * tilted + self.tilted(list(all_h(self.problem.observables, state)))

        return lax.map(of, clones, batch_size=self.tile)

    def advance(
        self, clones: Array, remaining: Array, first: Any, seed: Array, limit: Array
    ) -> Lanes:
        count, spare = len(clones), -len(clones) % WIDTH
        clones, remaining = jnp.pad(clones, ((0, spare), (0, 0))), jnp.pad(remaining, (0, spare))
        controls = jnp.array([first, limit], jnp.int32)
        if self.loop is not None:
            outcome = self.loop.run(clones, remaining, seed, controls)
        else:
            none = jnp.zeros((len(self.model.rules), len(clones)), jnp.int32)
            outcome = Outcome(clones, jnp.pad(remaining[None], ((0, 2), (0, 0))), none)
        if self.untabled is not None:
            other_seed = streams.derive(seed, 0, 1)[0]
            outcome = self.untabled.finish(outcome, other_seed, controls)
        stuck, fired = outcome.stuck(limit)[:count], list(outcome.fired[:, :count])
        remaining, excess, occupation = outcome.sums[:, :count]
        per_time = [occupation if counter.occupation else None for counter in self.counters]
        increments = [
            total(each * real(n) for each, n in zip(real(counter.counts), fired, strict=True))
            + (0 if h is None else h)
            for counter, h in zip(self.counters, per_time, strict=True)
        ]
        log_weights = jnp.where(stuck, jnp.nan, excess + self.tilted(per_time))
        remaining = jnp.where(stuck, 0, remaining)
        return Lanes(outcome.clones[:count], remaining, log_weights, increments, total(fired))
