"""The channels of a small two-level lattice, made from the user's rules, for ``one_word_loop``."""

import jax.numpy as jnp
import numpy as np

from jaxclone.base.pytrees import Array, dot
from jaxclone.native.clocks import Tally
from jaxclone.native.compiler import bridge
from jaxclone.native.interface import Made, Outcome, tilted
from jaxclone.native.lattices import one_word_loop
from jaxclone.native.lattices.one_word_loop import LANES, Counts, Given
from jaxclone.native.lattices.pieces import Piece, Pieces

_ONES = 2**64 - 1


def _word(flags: np.ndarray) -> int:
    return sum(1 << site for site in np.flatnonzero(flags).tolist())


class OneWord:
    """Clones are shaped (clones, 2), as the halves of their words."""

    def __init__(self, pieces: Pieces, tally: Tally):
        self.pieces, grid = pieces, pieces.model.grid
        self.offsets = sorted(
            {at for each in pieces.moves + pieces.terms for at in each.rule.offsets}
        )
        geometry, rotations = [], []
        centre = next((n for n, offset in enumerate(self.offsets) if not np.any(offset)), None)
        for number, sources in enumerate(map(grid.neighbours, self.offsets)):
            places = np.where(sources < 0, -1, (np.arange(grid.size) - sources) % 64)
            distinct = [] if number == centre else np.unique(places[places >= 0]).tolist()
            geometry.append(_word((sources < 0) & (grid.outside == 1)))
            geometry += [word for each in distinct for word in (each, _word(places == each))]
            rotations.append(len(distinct))
        written = set().union(*(piece.rule.written() for piece in pieces.moves))
        changed = tuple(sorted(map(self.offsets.index, written)))
        weighted = any(term.rule.factors is not None for term in pieces.terms)
        self.counts = Counts(tuple(rotations), centre, changed, tally, weighted)
        channels = map(jnp.concatenate, zip(*map(self._channels, pieces.moves), strict=True))
        rates, gains, effects, needs = channels
        # A NaN would spread even from a channel that cannot act. This overflows only if it can.
        sound = jnp.all(jnp.isfinite(rates), axis=1, keepdims=True)
        rates = jnp.where(sound, rates, jnp.finfo(rates.dtype).max)
        dead = jnp.all(rates == 0, axis=1)
        order = jnp.argsort(jnp.where(dead, -1, rates[:, 0]))
        unused, *terms = self._terms()
        skipped = jnp.stack([jnp.sum(dead, dtype=jnp.int32), unused])
        in_order = (each[order] for each in (rates, gains, effects, needs))
        self.tables = bridge.wide(geometry), skipped, *in_order, *terms

    def _patterns(self, piece: Piece) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All that the piece can read, its offsets' places, and what each pattern needs."""
        reach = len(piece.rule.offsets)
        old = np.indices((2,) * reach).reshape(reach, -1)
        places = np.array([self.offsets.index(offset) for offset in piece.rule.offsets])
        needs = np.zeros((old.shape[1], 1 + 2 * len(self.offsets)), np.uint64)
        needs[:, 0], needs[:, 2::2] = _word(piece.sites), _ONES
        needs[:, 1 + 2 * places], needs[:, 2 + 2 * places] = (old.T == 0) * np.uint64(_ONES), 0
        return old, places, bridge.wide(needs)

    def _channels(self, piece: Piece) -> tuple[Array, Array, Array, np.ndarray]:
        old, places, needs = self._patterns(piece)
        rates, exponent, gains, steps = self.pieces.tabulate(piece, list(old), 0, 2)
        flips = jnp.sum(jnp.abs(jnp.stack(steps)) << places[:, None], 0, dtype=jnp.int32)
        return jnp.stack(tilted(rates, exponent), axis=1), gains, flips, needs

    def _terms(self) -> tuple[Array, ...]:
        """How many of the terms' channels add nothing; and their tables, with those first."""
        if not self.pieces.terms:
            return jnp.int32(0), jnp.zeros(0), jnp.zeros(0, np.uint32), jnp.zeros(0)
        parts = map(self._term_channels, self.pieces.terms)
        tables = list(map(jnp.concatenate, zip(*parts, strict=True)))
        used = jnp.any(tables[0] != 0, axis=1)
        return jnp.sum(~used, dtype=jnp.int32), *(table[jnp.argsort(used)] for table in tables)

    def _term_channels(self, term: Piece) -> tuple[Array, np.ndarray, Array]:
        (old, _, needs), timed = self._patterns(term), np.arange(self.counts.tally.timed)
        values = jnp.where(timed == term.number, term.rule.rates(list(old))[:, None], 0)
        weights = jnp.zeros(64).at[: term.sites.size].set(term.rule.scaled(jnp.ones(())))
        sums = dot(weights.reshape(16, 4), np.arange(16) >> np.arange(4)[:, None] & 1)
        return values, needs, jnp.broadcast_to(sums, (len(needs), 16, 16))

    def run(self, clones: Array, remaining: Array, seed: Array, controls: Array) -> Outcome:
        tasks = len(clones) // (2 * LANES)  # Fewer clones are not worth waking a thread for.
        given = Given(remaining, seed, controls, *self.tables)
        rows = one_word_loop.scratch_rows(self.counts.tally, given.effects.size)
        scratch = bridge.scratch(tasks, rows, LANES)
        return Made.run(one_word_loop.advance, given, clones, scratch, tasks, self.counts)
