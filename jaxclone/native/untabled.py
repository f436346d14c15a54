"""Running a lattice whose patterns are too many for a table, still at O(log sites) a jump."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone.base.pytrees import Array, real_dtype
from jaxclone.native import sum_trees
from jaxclone.native.compiler import bridge
from jaxclone.native.compiler.numbers import WIDTH
from jaxclone.native.interface import Outcome, Tilt
from jaxclone.native.untabled_loop import (
    CHOOSE,
    JUMP,
    START,
    Given,
    Made,
    Sizes,
    advance,
    block_rows,
)
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.rule import Point

#: For the trees of the clones that run together.
_MOST_BYTES = 2**22


def _plus(first: Point, second: Point, sign: int = 1) -> Point:
    return tuple(a + sign * b for a, b in zip(first, second, strict=True))


class Untabled:
    def __init__(self, model: Lattice, tilt: Tilt):
        self.model, self.tilt, grid = model, tilt, model.grid
        self.written = sorted(set().union(*(rule.written() for rule in model.rules)))
        #: Each rule with each displacement, from a jump's site, at which it reads a written site.
        self.affected = [
            (number, gap)
            for number, rule in enumerate(model.rules)
            for gap in sorted({_plus(w, at, -1) for w in self.written for at in rule.offsets})
        ]
        read = [_plus(gap, at) for n, gap in self.affected for at in model.rules[n].offsets]
        own = itertools.chain(*(rule.offsets for rule in model.rules))
        self.window = list(dict.fromkeys([*self.written, *own, *read]))

        margin = np.abs([*self.window, *(gap for _, gap in self.affected)]).max(axis=0)
        padded = (grid.shape + 2 * margin).tolist()
        strides = np.cumprod([1, *padded[:0:-1]])[::-1]
        allowed = np.concatenate([grid.allowed(rule) for rule in model.rules])
        shape = sum_trees.Shape.of(allowed.size, depth=1)
        self.block_rows = sum(block_rows(shape, real_dtype()))
        geometry = (
            Sizes(model.sites, grid.outside or 0),
            shape,
            (grid.coordinates() + margin) @ strides,
            grid.site_at(np.indices(padded).reshape(len(padded), -1).T - margin),
            self.window @ strides,
            np.reshape([(number, gap @ strides) for number, gap in self.affected], (-1, 2)),
            allowed,
        )
        self.geometry = [np.asarray(each, np.int32) for each in geometry]

    def finish(self, outcome: Outcome, seed: Array, controls: Array) -> Outcome:
        """Go on with the clones that are stuck. Waits have no memory, so they are drawn anew."""
        stuck, count = outcome.stuck(controls[1]), len(outcome.clones)
        most = max(1, _MOST_BYTES // (8 * WIDTH * self.block_rows))
        width = WIDTH * min(most, count // WIDTH)
        waiting = jnp.nonzero(stuck, size=count + width, fill_value=count)[0].astype(jnp.int32)

        def run(number: Array, outcome: Outcome) -> Outcome:
            chosen = lax.dynamic_slice_in_dim(waiting, number * width, width)
            rows = jnp.minimum(chosen, count - 1)
            sums, fired = outcome.sums[:, rows], outcome.fired[:, rows]
            jumps = jnp.where(chosen < count, controls[1] - sum(fired), 0)
            starts = jnp.stack([controls[0] + rows, jumps], axis=1).astype(jnp.int32)
            made = self._run(outcome.clones[rows], fired, sums[0], seed, starts)
            return Outcome(
                outcome.clones.at[chosen].set(made.clones, mode="drop"),
                outcome.sums.at[:, chosen].set(made.sums + sums.at[0].set(0), mode="drop"),
                outcome.fired.at[:, chosen].set(made.fired, mode="drop"),
            )

        return lax.fori_loop(0, -(-jnp.sum(stuck, dtype=jnp.int32) // width), run, outcome)

    def _run(self, clones: Array, fired: Array, time: Array, seed: Array, starts: Array) -> Made:
        model, count = self.model, len(clones)
        no_rates, no_integers = np.zeros((0, 0, 0), real_dtype()), np.zeros((0, 0), np.int32)

        def call(
            stage: int, made: Made, rates: Any = no_rates, integers: Any = no_integers
        ) -> Made:
            given = Given(np.int32(stage), rates, integers, time, seed, *self.geometry)
            # A tick is short, so another thread is worth waking only for many clones.
            return bridge.call(advance, given, made, 0 if stage == JUMP else count // 256)

        def tick(made: Made) -> Made:
            made = call(JUMP, made, integers=self._changes(made))
            return call(CHOOSE, made, rates=self._rates(made))

        states = clones[:, : model.sites].reshape(count, *model.grid.shape).astype(jnp.int32)
        rules = np.repeat(np.arange(len(model.rules)), model.sites)
        rates = jnp.stack(self.tilt.of(rules, jax.vmap(model.rates)(states)))
        made = Made(
            clones,
            jnp.zeros((3, count), real_dtype()),
            fired,
            jnp.zeros(count, jnp.int32),
            jnp.zeros((len(self.window), count), jnp.int32),
            jnp.zeros(bridge.room(count * self.block_rows).shape, np.uint32),
        )
        made = call(START, made, rates, starts)
        return lax.while_loop(lambda made: jnp.any(made.rules >= 0), tick, made)

    def _read(self, made: Made, offsets: Any) -> list[Array]:
        return [made.windows[self.window.index(offset)] for offset in offsets]

    def _changes(self, made: Made) -> Array:
        changes = dict.fromkeys(self.written, jnp.zeros_like(made.rules))
        for number, rule in enumerate(self.model.rules):
            old = self._read(made, rule.offsets)
            for offset, before, after in zip(rule.offsets, old, rule.updated(old), strict=True):
                if offset in changes:
                    changes[offset] = jnp.where(
                        made.rules == number, after - before, changes[offset]
                    )
        return jnp.array(list(changes.values()), jnp.int32).reshape(-1, made.rules.size)

    def _rates(self, made: Made) -> Array:
        parts = [jnp.zeros((2, 0, made.rules.size), real_dtype())]
        for number, pairs in itertools.groupby(self.affected, lambda pair: pair[0]):
            rule, gaps = self.model.rules[number], [gap for _, gap in pairs]
            values = [
                jnp.stack(self._read(made, (_plus(g, at) for g in gaps))) for at in rule.offsets
            ]
            parts.append(jnp.stack(self.tilt.of(number, rule.rates(values))))
        return jnp.concatenate(parts, axis=1)
