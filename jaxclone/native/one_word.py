"""The channels of a small two-level lattice, made from the user's rules, for ``one_word_loop``."""

import jax.numpy as jnp
import numpy as np

from jaxclone.base.pytrees import Array
from jaxclone.native import one_word_loop
from jaxclone.native.compiler import bridge
from jaxclone.native.interface import Outcome, Tilt
from jaxclone.native.one_word_loop import LANES, Counts, Given, Made
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.rule import Rule

_ONES = 2**64 - 1


def _word(flags: np.ndarray) -> int:
    return sum(1 << site for site in np.flatnonzero(flags).tolist())


class OneWord:
    """Clones are shaped (clones, 2), as the halves of their words."""

    def __init__(self, model: Lattice, tilt: Tilt):
        self.model, self.tilt, grid = model, tilt, model.grid
        self.offsets = sorted({offset for rule in model.rules for offset in rule.offsets})
        geometry, rotations = [], []
        centre = next((n for n, offset in enumerate(self.offsets) if not np.any(offset)), None)
        for number, sources in enumerate(map(grid.neighbours, self.offsets)):
            places = np.where(sources < 0, -1, (np.arange(grid.size) - sources) % 64)
            distinct = [] if number == centre else np.unique(places[places >= 0]).tolist()
            geometry.append(_word((sources < 0) & (grid.outside == 1)))
            geometry += [word for each in distinct for word in (each, _word(places == each))]
            rotations.append(len(distinct))
        written = set().union(*(rule.written() for rule in model.rules))
        changed = tuple(sorted(map(self.offsets.index, written)))
        self.counts = Counts(tuple(rotations), centre, changed, tilt.occupied)
        parts = [self._channels(number, rule) for number, rule in enumerate(model.rules)]
        rates, effects, needs = map(jnp.concatenate, zip(*parts, strict=True))
        # A NaN would spread even from a channel that cannot act. This overflows only if it can.
        sound = jnp.all(jnp.isfinite(rates), axis=1, keepdims=True)
        rates = jnp.where(sound, rates, jnp.finfo(rates.dtype).max)
        dead = jnp.all(rates == 0, axis=1)
        order = jnp.argsort(jnp.where(dead, -1, rates[:, 0]))
        channels = rates[order], effects[order], needs[order]
        self.tables = bridge.wide(geometry), jnp.sum(dead, dtype=jnp.int32), *channels

    def _channels(self, number: int, rule: Rule) -> tuple[Array, Array, np.ndarray]:
        old = np.indices((2,) * len(rule.offsets)).reshape(len(rule.offsets), -1)
        rates, new = rule.rates(list(old)), jnp.stack(rule.updated(list(old)))
        rates = jnp.where(jnp.all((new == 0) | (new == 1), axis=0) | (rates == 0), rates, jnp.nan)
        places = np.array([self.offsets.index(offset) for offset in rule.offsets])
        flips = jnp.sum(jnp.where(new != old, 2**16 << places[:, None], 0), 0, dtype=jnp.int32)
        needs = np.zeros((old.shape[1], 1 + 2 * len(self.offsets)), np.uint64)
        needs[:, 0], needs[:, 2::2] = _word(self.model.grid.allowed(rule)), _ONES
        needs[:, 1 + 2 * places], needs[:, 2 + 2 * places] = (old.T == 0) * np.uint64(_ONES), 0
        return jnp.stack(self.tilt.of(number, rates), axis=1), flips + number, bridge.wide(needs)

    def run(self, clones: Array, remaining: Array, seed: Array, controls: Array) -> Outcome:
        tasks = len(clones) // (2 * LANES)  # Fewer clones are not worth waking a thread for.
        rows = one_word_loop.scratch_rows(len(self.model.rules), len(self.tables[2]))
        scratch = bridge.scratch(tasks, rows, LANES)
        made = Made(*Outcome.blank(clones, self.model), scratch)  # type: ignore[call-arg]
        given = Given(remaining, seed, controls, *self.tables)
        return Outcome(*bridge.call(one_word_loop.advance, given, made, tasks, self.counts)[:3])
