"""Running a lattice whose patterns are too many for a table, still at O(log sites) a jump.

JAX evaluates the changed rates between two native calls. A clone of the tabled loop stops on
reaching a pattern from which a jump could leave the table. This loop takes it on with fresh draws,
which is exact as waits have no memory. It is compiled only when first needed. With a guide or
``Rejection()``, the array program repeats the call instead, and runs from then on.
"""

import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core.pytrees import Array, Numbers, real_dtype
from jaxclone.processes.lattice import rule_rates
from jaxclone.processes.rule import Point, Rule
from jaxclone.simulate.native import sum_trees
from jaxclone.simulate.native.clocks import Tally
from jaxclone.simulate.native.compiler import bridge
from jaxclone.simulate.native.compiler.numbers import WIDTH
from jaxclone.simulate.native.interface import Outcome, tilted
from jaxclone.simulate.native.lattices.pieces import Pieces
from jaxclone.simulate.native.lattices.untabled_loop import (
    CHOOSE,
    JUMP,
    START,
    Given,
    Made,
    Sizes,
    advance,
    block_rows,
)

#: The memory for the trees of the clones that run together.
_MOST_BYTES = 2**22


def _plus(first: Point, second: Point, sign: int = 1) -> Point:
    return tuple(a + sign * b for a, b in zip(first, second, strict=True))


class Untabled:
    def __init__(self, pieces: Pieces, tally: Tally):
        self.pieces, self.tally, model, grid = pieces, tally, pieces.model, pieces.model.grid
        self.model, self.written = model, sorted(set().union(*map(Rule.written, model.rules)))
        #: Each rule with each displacement, from a jump's site, at which it reads a written site.
        self.affected = [(n, gap) for n, rule in enumerate(model.rules) for gap in self._gaps(rule)]
        readers = [*model.rules, *(term.rule for term in pieces.terms)]
        read = [_plus(g, at) for rule in readers for g in self._gaps(rule) for at in rule.offsets]
        own = itertools.chain(*(rule.offsets for rule in model.rules))
        self.window = list(dict.fromkeys([*self.written, *own, *read]))

        margin = np.abs([*self.window, *(gap for _, gap in self.affected)]).max(axis=0)
        padded = (grid.shape + 2 * margin).tolist()
        strides = np.cumprod([1, *padded[:0:-1]])[::-1]
        allowed = np.concatenate([grid.allowed(rule) for rule in model.rules])
        shape = sum_trees.Shape.of(allowed.size, depth=1)
        self.block_rows = sum(block_rows(shape, real_dtype(), tally))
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

    def _gaps(self, rule: Rule) -> list[Point]:
        """The offsets from a jump to the events of the rule that it can change, with no
        site twice."""
        gaps, grid = (
            {_plus(w, at, -1) for w in self.written for at in rule.offsets},
            self.model.grid,
        )
        by_site = {tuple(np.mod(g, grid.shape)) if grid.periodic else g: g for g in sorted(gaps)}
        return list(by_site.values())

    def finish(self, outcome: Outcome, seed: Array, controls: Array) -> Outcome:
        """Go on with the clones that are stuck. Waits have no memory, so they are drawn anew."""
        stuck, count = outcome.stuck(controls[1]), len(outcome.clones)
        most = max(1, _MOST_BYTES // (8 * WIDTH * self.block_rows))
        width = WIDTH * min(most, count // WIDTH)
        waiting = jnp.nonzero(stuck, size=count + width, fill_value=count)[0].astype(jnp.int32)

        def run(number: Array, outcome: Outcome) -> Outcome:
            chosen = lax.dynamic_slice_in_dim(waiting, number * width, width)
            rows = jnp.minimum(chosen, count - 1)
            sums, made_before = outcome.sums[:, rows], outcome.jumps[rows]
            jumps = jnp.where(chosen < count, controls[1] - made_before, 0)
            starts = jnp.stack([controls[0] + rows, jumps], axis=1).astype(jnp.int32)
            made = self._run(outcome.clones[rows], sums[0], seed, starts)
            return Outcome(
                outcome.clones.at[chosen].set(made.clones, mode="drop"),
                outcome.sums.at[:, chosen].set(made.sums + sums.at[0].set(0), mode="drop"),
                outcome.jumps.at[chosen].set(made.jumps + made_before, mode="drop"),
            )

        return lax.fori_loop(0, -(-jnp.sum(stuck, dtype=jnp.int32) // width), run, outcome)

    def _run(self, clones: Array, time: Array, seed: Array, starts: Array) -> Made[Array]:
        model, count, tally = self.model, len(clones), self.tally
        no_rates, no_integers = np.zeros((0, 0, 0), real_dtype()), np.zeros((0, 0), np.int32)

        def call(
            stage: int, made: Made[Array], rates: Numbers, integers: Numbers, added: Numbers
        ) -> Made[Array]:
            given = Given(np.int32(stage), rates, integers, added, time, seed, *self.geometry)
            # A tick is short, so another thread is worth waking only for many clones.
            return bridge.call(advance, given, made, 0 if stage == JUMP else count // 256, tally)

        def tick(before: Made[Array]) -> Made[Array]:
            changes, gains = self._effects(before)
            after = call(JUMP, before, no_rates, changes, no_rates.reshape(0, 0))
            added = jnp.vstack([gains, self._flow_changes(before, after)])
            return call(CHOOSE, after, self._rates(after), no_integers, added)

        states = clones[:, : model.sites].reshape(count, *model.grid.shape).astype(jnp.int32)
        rates, added = jax.vmap(self._whole, out_axes=1)(states)
        made = Made(
            clones,
            jnp.zeros((tally.sums, count), real_dtype()),
            jnp.zeros(count, jnp.int32),
            jnp.zeros(count, jnp.int32),
            jnp.zeros((len(self.window), count), jnp.int32),
            jnp.zeros(bridge.room(count * self.block_rows).shape, np.uint32),
        )
        made = call(START, made, rates, starts, added)
        return lax.while_loop(lambda made: jnp.any(made.events >= 0), tick, made)

    def _tilted(self, number: int, values: list[Array], sites: Numbers) -> Array:
        rates, exponent, _ = self.pieces.weigh(number, values, sites)
        return jnp.stack(tilted(self.model.rules[number].scaled(rates, sites), exponent))

    def _whole(self, state: Array) -> tuple[Array, Array]:
        """One state's tilted rates with their excess, and what it starts the tally with."""
        model, grid, parts = self.model, self.model.grid, []
        for number, rule in enumerate(model.rules):
            values = [model.read(state, sites) for sites in model.footprint(rule)]
            rates = self._tilted(number, values, np.arange(model.sites))
            parts.append(jnp.where(grid.allowed(rule), rates, 0))
        added = jnp.zeros(sum(self.tally))
        for term in self.pieces.terms:
            flow = jnp.sum(rule_rates(grid, term.rule, state))
            added = added.at[self.tally.observables + term.number].add(flow)
        return jnp.hstack(parts), added

    def _read(self, made: Made[Array], offsets: Iterable[Point]) -> list[Array]:
        return [made.windows[self.window.index(offset)] for offset in offsets]

    def _around(self, made: Made[Array], rule: Rule) -> tuple[list[Array], Array]:
        """What the rule reads at each of its gaps; and the sites there, or -1."""
        gaps = self._gaps(rule)
        values = [jnp.stack(self._read(made, (_plus(g, at) for g in gaps))) for at in rule.offsets]
        neighbours = jnp.stack([self.model.grid.neighbours(gap) for gap in gaps])
        return values, neighbours[:, made.events % self.model.sites]

    def _effects(self, made: Made[Array]) -> tuple[Array, Array]:
        """What the chosen events add at each written offset, and to each observable."""
        rules, sites = jnp.divmod(made.events, self.model.sites)
        changes = dict.fromkeys(self.written, jnp.zeros_like(rules))
        gains = jnp.zeros((self.tally.observables, rules.size))
        for number, rule in enumerate(self.model.rules):
            old, fires = self._read(made, rule.offsets), rules == number
            gains = jnp.where(fires, jnp.stack(self.pieces.gains(number, old, sites)), gains)
            for offset, before, after in zip(rule.offsets, old, rule.updated(old), strict=True):
                if offset in changes:
                    changes[offset] = jnp.where(fires, after - before, changes[offset])
        return jnp.array(list(changes.values()), jnp.int32).reshape(-1, rules.size), gains

    def _flow_changes(self, before: Made[Array], after: Made[Array]) -> Array:
        changes = jnp.zeros((self.tally.timed, before.events.size))
        for term in self.pieces.terms if self.written else ():
            (old, sites), (new, _) = (self._around(made, term.rule) for made in (before, after))
            change = term.rule.scaled(term.rule.rates(new) - term.rule.rates(old), sites)
            counts = (before.events >= 0) & (sites >= 0) & jnp.asarray(term.sites)[sites]
            changes = changes.at[term.number].add(jnp.where(counts, change, 0).sum(axis=0))
        return changes

    def _rates(self, made: Made[Array]) -> Array:
        rules = enumerate(self.model.rules if self.written else ())
        parts = [self._tilted(number, *self._around(made, rule)) for number, rule in rules]
        return jnp.concatenate([jnp.zeros((2, 0, made.events.size)), *parts], axis=1)
