"""Algorithms 1 and 2 of Angeli, Grosskinsky, Johansen and Pizzoferrato (2019).

They need V = (Q - 1) w, with w the original exit rate. A sum tree over the clones' rates picks
one in O(log N). Waiting times are true exponentials, where the paper takes their means.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, like, where
from jaxclone._core.weighted_search import draw_row
from jaxclone.selection.kernel import Kernel
from jaxclone.simulate.dynamics.protocol import Dynamics
from jaxclone.simulate.engines.clone_rows import (
    CloneRows,
    before_writing,
    get,
    mutate,
    put,
    to_rows,
)
from jaxclone.simulate.engines.event import Ended, Totals, run_events
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.engines.population import Engine, Fault, Move, Population


def _build(rates: Array) -> Array:
    """A binary heap of sums: node n has the children 2 n and 2 n + 1, and the root is 1."""
    levels = [jnp.pad(rates, (0, (1 << (rates.size - 1).bit_length()) - rates.size))]
    while levels[0].size > 1:
        levels.insert(0, levels[0].reshape(-1, 2).sum(axis=1))
    return jnp.concatenate([levels[0], *levels])


def _pick(tree: Array, draw: streams.Draw) -> Array:
    def descend(_: Array, carried: tuple[Array, streams.Draw]) -> tuple[Array, streams.Draw]:
        node, draw = carried
        turn = draw_row([get(tree, 2 * node), get(tree, 2 * node + 1)], draw)
        return 2 * node + turn, draw.stirred()

    leaves = tree.size // 2
    return lax.fori_loop(0, leaves.bit_length() - 1, descend, (jnp.int32(1), draw))[0] - leaves


def _set(tree: Array, index: Array, rate: Array) -> Array:
    def ascend(_: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tree, node, value = carried
        tree = put(tree, node, value)
        return tree, node >> 1, value + get(tree, node ^ 1)

    leaves = tree.size // 2
    return lax.fori_loop(0, leaves.bit_length(), ascend, (tree, index + leaves, rate))[0]


def _natively(dynamics: Any, population: Population, seed: Array, horizon: Array) -> Move:
    events = dynamics.events(population.clones, seed, horizon)
    (left, passed, growth), (jumps, selections, proportional) = events.times, events.counts
    totals = Totals.start(horizon)._replace(
        remaining=left, elapsed=passed, log_growth=growth, jumps=jumps, selections=selections
    )
    # The step ends when a clone reaches the table's edge. A successor can take the next one.
    sound = jnp.isfinite(events.rates) | ((dynamics.successor is not None) & (jumps > 0))
    ended = Ended(events.clones, events.parents, events.increments, sound)
    totals = totals.fail(proportional <= 0, Fault.NOT_PROPORTIONAL)
    return totals.as_move(ended, population, horizon)


def rejection(
    dynamics: Dynamics,
    kernel: Kernel,
    layout: Layout,
    population: Population,
    seeds: Array,
    horizon: Array,
) -> Move:
    if dynamics.native:
        move = _natively(dynamics, population, seeds[1], horizon)
        if (other := dynamics.successor) is None:
            return move

        def by_arrays() -> Move:
            plain = population._replace(clones=other.pack(dynamics.unpack(population.clones)))
            made = rejection(other, kernel, layout, plain, seeds, horizon)
            return like(move, made._replace(clones=dynamics.pack(other.unpack(made.clones))))

        move = jax.tree.map(jnp.asarray, move)
        return lax.cond(jnp.isnan(move.log_weights).any(), by_arrays, lambda: move)
    count = layout.clones
    rows = to_rows(dynamics, population.clones, jnp.arange(count, dtype=jnp.int32))
    # V / (tilted exit rate) = 1 - 1 / Q. Events come at max(1, 1 / Q) times the tilted rates.
    moving = jnp.sum(rows.exit_rate)
    ratio = jnp.where(moving > 0, jnp.sum(rows.potential) / moving, 0)
    speed = jnp.maximum(1, 1 - ratio)

    def checked(totals: Totals, clones: CloneRows) -> Totals:
        totals = totals.fail(~jnp.all(jnp.isfinite(clones.potential)), Fault.BAD_NUMBER)
        gap = jnp.abs(clones.potential - ratio * clones.exit_rate)
        return totals.fail(jnp.any(gap > 1e-4 * speed * clones.exit_rate), Fault.NOT_PROPORTIONAL)

    def one(
        number: Array, carried: tuple[CloneRows, Array, Totals]
    ) -> tuple[CloneRows, Array, Totals]:
        rows, tree, totals = carried
        words = streams.derive(seeds[1], number, 5)
        second = streams.below(words[1, 0], count)

        def read() -> tuple[Array, Array, CloneRows, CloneRows]:
            first = jnp.minimum(_pick(tree, streams.Draw(words[3, 0], words[3, 1])), count - 1)
            return tree[1], first, rows.row(first), rows.row(second)

        total, first, picked, partner = before_writing(read, second)
        totals, held, happens = totals.wait(words[0, 0], speed * total)
        growth = jnp.where(held > 0, ratio * total / count * held, 0)
        gap = picked.exit_rate - partner.exit_rate
        accept = streams.uniform(words[1, 1]) * picked.exit_rate
        mutates = happens & (streams.fine(words[2, 0]) * speed < 1)
        copies_partner = happens & ~mutates & (accept < gap)
        overwrites_partner = happens & (ratio > 0) & (accept < ratio * gap)

        def overwrite(_: Array, carried: tuple[CloneRows, Array]) -> tuple[CloneRows, Array]:
            return carried[0].with_row(second, picked), _set(carried[1], second, picked.exit_rate)

        # A loop of no or one turn is a branch that XLA runs without copying the population.
        rows, tree = lax.fori_loop(0, overwrites_partner.astype(jnp.int32), overwrite, (rows, tree))
        moved = where(copies_partner, partner, mutate(dynamics, picked, words[4], mutates)[0])
        totals = checked(totals, moved)._replace(
            log_growth=totals.log_growth + growth,
            jumps=totals.jumps + mutates,
            selections=totals.selections + (copies_partner | overwrites_partner),
        )
        return rows.with_row(first, moved), _set(tree, first, moved.exit_rate), totals

    start = rows, _build(rows.exit_rate), checked(Totals.start(horizon), rows)
    rows, _, totals = run_events(one, start, count)
    return totals.as_move(Ended.of(dynamics, rows), population, horizon)


REJECTION = Engine("rejection", rejection, by_events=True)
