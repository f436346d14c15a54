"""Lattices of two-state sites, 32 to a word."""

import copy
import functools
import itertools
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, real
from jaxclone._core.weighted_search import SumTree, draw_row, row_of, rows_of, select, total
from jaxclone.processes.lattice import Lattice
from jaxclone.simulate.dynamics.lattice import LatticeDynamics
from jaxclone.simulate.dynamics.protocol import Jump, TiltedRates, poison_negative
from jaxclone.simulate.problem import Problem

_ONES = np.uint32(0xFFFFFFFF)
_MOST_PATTERNS = 64
#: Up to this many words are arrays of their own. A GPU then runs a whole tick as one kernel.
_MOST_APART = 4

#: An array with a row for each word, or a list of those rows.
Words = Any
_each = jax.tree.map


def _words(flags: np.ndarray) -> Words:
    """Pack one flag for each site into words."""
    padded = np.append(flags, np.zeros(-len(flags) % 32, bool))
    return _apart(np.packbits(padded, bitorder="little").view("<u4")[:, None])


def _apart(words: Any) -> Words:
    return rows_of(words) if len(words) <= _MOST_APART else words


def _fetch(words: Words, sources: np.ndarray) -> Words:
    """Words whose bit x is bit ``sources[x]`` of the given ones, or 0 where that is -1."""
    sites, count = np.arange(len(sources)), len(words)
    if np.array_equal(sources, sites):
        return words
    # Bits that come from the same distance in words, and in bits, move together.
    hops = np.stack([(sources // 32 - sites // 32) % count, sources % 32 - sites % 32], axis=1)
    fetched = _each(jnp.zeros_like, words)
    for rows, bits in np.unique(hops[sources >= 0], axis=0).tolist():
        if isinstance(words, list):
            moved = words[rows:] + words[:rows]
        else:
            moved = words[(np.arange(count) + rows) % count] if rows else words
        wanted = _words((sources >= 0) & (hops == (rows, bits)).all(axis=1))
        fetched = _each(functools.partial(_shift_in, bits), fetched, moved, wanted)
    return fetched


def _shift_in(bits: int, into: Array, word: Array, wanted: Array) -> Array:
    return into | (word >> bits if bits >= 0 else word << -bits) & wanted


def _all(*words: Array) -> Array:
    return functools.reduce(operator.and_, words)


def _count(word: Array) -> Array:
    return lax.population_count(word).astype(jnp.int32)


def pack_bits(states: Any, words: int) -> Any:
    """Pack the states into bits, shaped (clones, words)."""
    if isinstance(states, np.ndarray):
        octets = np.packbits(states.reshape(len(states), -1) != 0, axis=1, bitorder="little")
        padded = np.zeros((len(states), 4 * words), np.uint8)
        padded[:, : octets.shape[1]] = octets
        return padded.view("<u4")
    flat = states.reshape(len(states), -1).astype(np.uint32)
    grouped = jnp.pad(flat, ((0, 0), (0, 32 * words - flat.shape[1]))).reshape(len(flat), -1, 32)
    return jnp.sum(grouped << np.arange(32, dtype=np.uint32), axis=-1, dtype=np.uint32)


def unpack_bits(words: Array, shape: tuple[int, ...]) -> Array:
    bits = (words[:, :, None] >> np.arange(32, dtype=np.uint32)) & 1
    return bits.reshape(len(bits), -1)[:, : math.prod(shape)].reshape(-1, *shape).astype(jnp.int32)


def nth_set_bit(word: Array, n: Array) -> Array:
    """The place of the n-th lowest set bit of ``word``, counting from 0."""
    twos = word - ((word >> 1) & 0x55555555)
    fours = (twos & 0x33333333) + ((twos >> 2) & 0x33333333)
    eights = (fours + (fours >> 4)) & 0x0F0F0F0F
    place = jnp.zeros_like(word)
    levels = (eights + (eights >> 8), 16, 31), (eights, 8, 15), (fours, 4, 7), (twos, 2, 3)
    for counts, width, mask in (*levels, (word, 1, 1)):
        below = (counts >> place) & mask
        place, n = jnp.where(n >= below, place + width, place), jnp.where(n >= below, n - below, n)
    return place


class Bits(LatticeDynamics):
    """A channel is a rule with one pattern of values, so all its sites have the same rate.

    Its sites are found with a few bitwise operations and counted with ``population_count``.
    """

    @staticmethod
    def suits(model: Lattice) -> bool:
        patterns = sum(2 ** len(rule.offsets) for rule in model.rules)
        return model.levels == 2 and patterns <= _MOST_PATTERNS and not model.overlaps_itself

    def __init__(self, problem: Problem[Lattice]):
        super().__init__(problem)
        rules, rates = [], []
        #: For each channel, the value that it needs and whether it flips, at each offset.
        self.patterns: list[dict[Any, int]] = []
        self.flips: list[dict[Any, Any]] = []
        for number, rule in enumerate(self.model.rules):
            old = np.array(list(itertools.product((0, 1), repeat=len(rule.offsets)))).T
            with jax.ensure_compile_time_eval():
                new = rule.updated(list(old))
            known = not any(isinstance(values, jax.core.Tracer) for values in new)
            table = np.stack(new) if known else jnp.stack(new)
            pattern_rates = poison_negative(rule.rates(list(old)))
            for column in range(old.shape[1]):
                # check_definition has shown that a pattern which would leave {0, 1} has rate 0.
                if known and not np.isin(table[:, column], (0, 1)).all():
                    continue
                rules.append(number)
                rates.append(pattern_rates[column])
                self.patterns.append(dict(zip(rule.offsets, old[:, column], strict=True)))
                flips = table[:, column] != old[:, column]
                self.flips.append(dict(zip(rule.offsets, flips, strict=True)))
        if not rules:
            raise ValueError("rules never keep the values within levels=2; check their updates.")
        self.allowed = [_words(self.grid.allowed(self.model.rules[rule])) for rule in rules]
        self.rule_of, self.rates = rules, rates
        self.set_channels(rules, rates)
        self.tile = 1024 if len(rules) * self.grid.size <= 1024 else 256

    def for_accelerators(self) -> "Bits":
        other = copy.copy(self)
        other.unroll = 4
        return other if self.grid.size <= 32 * _MOST_APART else self

    def pack(self, states: Array) -> Array:
        return pack_bits(states, -(-self.grid.size // 32)).T

    def unpack(self, clones: Array) -> Array:
        return unpack_bits(clones.T, self.grid.shape)

    def begin(self, clones: Array) -> Words:
        return _apart(clones)

    def end(self, clones: Words) -> Array:
        return jnp.asarray(clones)

    def _neighbours(self, clones: Words, offset: Any) -> Words:
        sources = self.grid.neighbours(offset)
        beyond = _words((sources < 0) & (self.grid.outside == 1))
        return _each(operator.or_, _fetch(clones, sources), beyond)

    def tilted_rates(self, clones: Words) -> TiltedRates:
        seen = {at: self._neighbours(clones, at) if any(at) else clones for at in self.offsets}

        def sites(channel: int) -> Words:
            needs = self.patterns[channel].items()
            matches = [seen[at] if value else _each(operator.inv, seen[at]) for at, value in needs]
            return _each(_all, *matches, self.allowed[channel])

        masks = [sites(channel) for channel in range(len(self.patterns))]
        counts = _each(_count, masks)
        totals = [SumTree(count).total for count in counts]
        occupation = SumTree(_each(_count, clones)).total
        return self.channel_rates(totals, occupation, (masks, counts, totals))

    def survey(self, clones: Array) -> tuple[Array, list[Array], Array]:
        totals = self.tilted_rates(self.begin(clones)).detail[1][2]
        bounds = [jnp.zeros(clones.shape[1])] * len(self.model.rules)
        for rule, rate, count in zip(self.rule_of, self.rates, totals, strict=True):
            bounds[rule] = jnp.maximum(bounds[rule], jnp.where(count > 0, rate, 0))
        excess = total(each * real(n) for each, n in zip(self.excesses, totals, strict=True))
        return excess, bounds, SumTree(_count(clones)).total

    def read(self, sites: Array, places: Array) -> Array:
        return (super().read(sites, places >> 5) >> (places & 31)) & 1

    def add(self, sites: Array, places: Array, changes: Array) -> Array:
        return super().add(sites, places >> 5, changes << (places & 31))

    def choose(self, rates: TiltedRates, draw: streams.Draw) -> Array:
        channel = draw_row(rates.detail[0], draw)
        masks, counts, totals = (select(each, channel) for each in rates.detail[1])
        within = streams.fine(draw.stirred().first) * totals
        word, rank = SumTree(counts).locate(jnp.minimum(within.astype(jnp.int32), totals - 1))
        place = nth_set_bit(row_of(masks, word), rank.astype(np.uint32)).astype(jnp.int32)
        return self.event(channel, 32 * word + place)

    def jump(self, clones: Words, events: Array, active: Array) -> Jump:
        (channel, site), words = self.read_event(events), len(clones)
        chosen = jnp.where(active, site, -1)
        rows = _apart(np.arange(words, dtype=np.int32)[:, None])
        bit = np.uint32(1) << (chosen & 31).astype(np.uint32)
        anchor = _each(lambda row: jnp.where(row == chosen >> 5, bit, 0), rows)
        for at in self.offsets:
            flips = [each.get(at, np.False_) for each in self.flips]
            known = all(isinstance(flip, np.bool_) for flip in flips)
            if known and not any(flips):
                continue
            flipped = _fetch(anchor, self.grid.neighbours(tuple(-step for step in at)))
            if not (known and all(flips)):
                ones = select([jnp.where(flip, _ONES, 0) for flip in flips], channel)
                flipped = _each(functools.partial(_all, ones), flipped)
            clones = _each(operator.xor, clones, flipped)
        return Jump(clones, self.increments(channel, active))
