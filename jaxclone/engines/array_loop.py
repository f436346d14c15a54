"""The array program's hot loop: every lane jumps on its own clock until its time is used up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone.base import streams
from jaxclone.base.pytrees import Array, PyTree, anywhere
from jaxclone.dynamics.protocol import Dynamics, Lanes
from jaxclone.engines.layout import Layout, pick_clones


class _Tile(NamedTuple):
    """Lanes that tick together.

    An event is taken one tick after it is chosen, and random bits are drawn one tick ahead. What a
    loop carries is stored, whereas XLA may work out anything else again for each use.
    """

    lanes: Lanes
    numbers: Array
    event: Array
    due: Array  # whether each lane is yet to take its event


def advance(
    dynamics: Dynamics, layout: Layout, clones: PyTree, remaining: Array, seed: Array, limit: Array
) -> Lanes:
    """This device's lanes at their ends, or after ``limit`` jumps."""
    numbers, zeros = layout.lane_numbers(), jnp.zeros_like(remaining)
    if dynamics.native:
        return dynamics.advance(clones, remaining, numbers[0], seed, limit)  # type: ignore[attr-defined]
    increments = [zeros] * dynamics.k.size
    lanes = Lanes(dynamics.begin(clones), remaining, zeros, increments, jnp.zeros_like(numbers))
    tile = _Tile(lanes, numbers, jnp.zeros_like(numbers), jnp.zeros(numbers.shape, bool))
    if layout.tiles == 1:
        lanes = _run(dynamics, tile, seed, limit, 0).lanes
    else:
        lanes = _in_turns(dynamics, layout.tile, tile, seed, limit)
    return lanes._replace(clones=dynamics.end(lanes.clones))


def _running(tile: _Tile, limit: Array) -> Array:
    return tile.due | ((tile.lanes.remaining > 0) & (tile.lanes.jumps < limit))


def _run(dynamics: Dynamics, tile: _Tile, seed: Array, limit: Array, left: Any) -> _Tile:
    """Until only ``left`` lanes are still running."""

    def draw(jumps: Array) -> Array:
        # Draws are numbered by clone and jump, so they do not depend on how lanes are arranged.
        words = streams.threefry(seed, tile.numbers.astype(np.uint32), jumps.astype(np.uint32))
        return jnp.where(np.array([[True], [False]]), *words)

    def tick(carried: tuple[_Tile, Array]) -> tuple[_Tile, Array]:
        (lanes, numbers, event, due), (timing, choice) = carried
        jump = dynamics.jump(lanes.clones, event, due)
        rates, jumps = dynamics.tilted_rates(jump.clones), lanes.jumps + due
        # A bad or killing potential makes the wait NaN, so the clone stops where it is.
        wait = streams.exponential(timing, choice) / (rates.exit_rate + 0 * rates.potential)
        due = (wait < lanes.remaining) & (jumps < limit)
        held = jnp.where(due, wait, jnp.where(jumps < limit, lanes.remaining, 0))
        log_weights = lanes.log_weights + jnp.where(held > 0, rates.potential * held, 0)
        if dynamics.weighted:
            log_weights += jump.log_weight
        terms = zip(lanes.increments, jump.increments, rates.per_time, strict=True)
        increments = [
            total + g if h is None else total + g + jnp.where(held > 0, h * held, 0)
            for total, g, h in terms
        ]
        lanes = Lanes(jump.clones, lanes.remaining - held, log_weights, increments, jumps)
        event = dynamics.choose(rates, streams.Draw(choice, timing).stirred())
        return _Tile(lanes, numbers, event, due), draw(jumps + 1)

    def unfinished(carried: tuple[_Tile, Array]) -> Array:
        return anywhere(jnp.sum(_running(carried[0], limit), dtype=jnp.int32) > left)

    return lax.while_loop(unfinished, tick, (tile, draw(tile.lanes.jumps + tile.due)))[0]


def _in_turns(dynamics: Dynamics, width: int, everyone: _Tile, seed: Array, limit: Array) -> Lanes:
    """Through one tile that fits in a CPU's cache. Lanes that have ended take the next clones.

    A tile that waited for its last clone would idle for a third of its ticks.
    """
    count, axis = everyone.numbers.size, dynamics.working_axis

    def by_lane(function: Any, *lanes: Lanes) -> Lanes:
        clones = jax.tree.map(lambda *x: function(axis, *x), *(each.clones for each in lanes))
        rest = jax.tree.map(lambda *x: function(0, *x), *(each[1:] for each in lanes))
        return Lanes(clones, *rest)

    def turn(carried: Any) -> Any:
        ended, tile, taken = carried
        free = ~_running(tile, limit)
        places = taken + jnp.cumsum(free, dtype=jnp.int32) - 1
        takes, places = free & (places < count), jnp.clip(places, 0, count - 1)

        def refill(axis: int, old: Array, waiting: Array) -> Array:
            flags = takes if axis else takes.reshape(-1, *[1] * (old.ndim - 1))
            return jnp.where(flags, pick_clones(waiting, places, axis), old)

        def write(axis: int, whole: Array, part: Array) -> Array:
            rows = tile.numbers - everyone.numbers[0]
            target = whole.at[..., rows] if axis else whole.at[rows]
            return target.set(part, mode="promise_in_bounds", wrap_negative_indices=False)

        taken += jnp.sum(takes, dtype=jnp.int32)
        lanes = by_lane(refill, tile.lanes, everyone.lanes)
        tile = tile._replace(lanes=lanes, numbers=refill(0, tile.numbers, everyone.numbers))
        tile = _run(dynamics, tile, seed, limit, jnp.where(taken < count, 3 * width // 4, 0))
        return by_lane(write, ended, tile.lanes), tile, taken

    def first(axis: int, leaf: Array) -> Array:
        return lax.slice_in_dim(leaf, 0, width, axis=axis)

    idle = by_lane(first, everyone.lanes)._replace(remaining=jnp.zeros(width))
    start = everyone.lanes, _Tile(idle, *(leaf[:width] for leaf in everyone[1:])), jnp.int32(0)
    return lax.while_loop(lambda carried: carried[2] < count, turn, start)[0]
