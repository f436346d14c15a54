"""The array program's hot loop: every lane jumps on its own clock until its time is used up.

On an accelerator, ticks run in blocks of 16, which saves kernels and waits for the host. ``python
-m benchmarks gpu`` shows the effect of a change. On a CPU, clones pass through one *tile* of lanes
that fits in the cache.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, anywhere, take
from jaxclone.simulate.dynamics.protocol import Dynamics, Lanes
from jaxclone.simulate.engines.layout import Layout, pick_clones
from jaxclone.simulate.engines.tick import Tile, draw, take_event, wait_and_choose


def advance(
    dynamics: Dynamics, layout: Layout, clones: PyTree, remaining: Array, seed: Array, limit: Array
) -> Lanes:
    """Advance this device's lanes to their ends, or until they have made ``limit`` ticks."""
    numbers, zeros = layout.lane_numbers(), jnp.zeros_like(remaining)
    if dynamics.native:
        lanes = dynamics.advance(clones, remaining, numbers[0], seed, limit)
        return _handed_on(dynamics, layout, lanes, seed, limit)
    # XLA would make equal zeros once, and then spend a kernel on each copy.
    increments = [0 * (remaining + n) for n in range(dynamics.k.size)]
    none = jnp.zeros_like(numbers)
    rejected = none if dynamics.thins else None
    lanes = Lanes(dynamics.begin(clones), remaining, zeros, increments, none, rejected)
    tile = Tile(lanes, numbers, dynamics.no_event(none), jnp.zeros(numbers.shape, bool))
    if layout.tiles > 1:
        lanes = _in_turns(dynamics, layout.tile, tile, seed, limit)
    elif layout.block == 1:
        lanes = _on_a_cpu(dynamics, tile, seed, limit).lanes
    else:
        lanes = lax.platform_dependent(
            cpu=lambda: _on_a_cpu(dynamics, tile, seed, limit, layout.block).lanes,
            default=lambda: _on_an_accelerator(dynamics, tile, seed, limit, layout),
        )
    return lanes._replace(clones=dynamics.end(lanes.clones))


def _handed_on(
    dynamics: Dynamics, layout: Layout, lanes: Lanes, seed: Array, limit: Array
) -> Lanes:
    """Finish the lanes that a native loop left at the edge of its table.

    Waits have no memory, so they are drawn anew. To draw the whole interval anew would keep only
    those of the first draws that stay in the table, and so bias the normaliser.
    """
    if (other := dynamics.successor) is None:
        return lanes
    waiting, clones = jnp.where(lanes.running(limit), lanes.remaining, 0), lanes.clones
    seed = streams.derive(seed, 0, 1)[0]
    more = advance(other, layout, other.pack(dynamics.unpack(clones)), waiting, seed, limit)

    def added(first: Array, second: Array) -> Array:
        return jnp.where(waiting > 0, first + second, first)

    return Lanes(
        dynamics.pack(other.unpack(more.clones)),
        jnp.where(waiting > 0, more.remaining, lanes.remaining),
        *jax.tree.map(added, lanes[2:5], more[2:5]),
    )


def _in_blocks(
    tick: Callable[[PyTree], PyTree],
    running: Callable[[PyTree], Array],
    start: PyTree,
    block: int,
    left: PyTree = 0,
    unroll: int = 1,
) -> PyTree:
    """Tick in blocks until only ``left`` lanes are still running."""

    def unfinished(carried: PyTree) -> Array:
        return anywhere(jnp.sum(running(carried), dtype=jnp.int32) > left)

    def ticks(carried: PyTree) -> PyTree:
        return lax.scan(lambda x, _: (tick(x), None), carried, length=block, unroll=unroll)[0]

    with jax.named_scope("ticks"):
        return lax.while_loop(unfinished, tick if block == 1 else ticks, start)


def _on_an_accelerator(
    dynamics: Dynamics, tile: Tile, seed: Array, limit: Array, layout: Layout
) -> Lanes:
    """One kernel can have many results there, so the less that a tick carries the better."""
    dynamics, seed_words = dynamics.for_accelerators(), tuple(seed)

    def tick(lanes: Lanes) -> Lanes:
        own = tile._replace(lanes=lanes, numbers=layout.lane_numbers())
        chosen = wait_and_choose(dynamics, own, draw(own, seed_words, lanes.ticks), limit)
        return take_event(dynamics, chosen)

    block, unroll = layout.block, dynamics.unroll
    return _in_blocks(tick, lambda x: x.running(limit), tile.lanes, block, unroll=unroll)


def _on_a_cpu(
    dynamics: Dynamics, tile: Tile, seed: Array, limit: Array, block: int = 1, left: PyTree = 0
) -> Tile:
    """An event is taken one tick after it is chosen, and random bits are drawn one tick ahead.

    What a loop carries is stored, whereas XLA may work out anything else again for each use.
    """

    def words(ticks: Array) -> Array:
        return jnp.where(np.array([[True], [False]]), *draw(tile, seed, ticks))

    def tick(carried: tuple[Tile, Array]) -> tuple[Tile, Array]:
        tile, drawn = carried
        lanes = take_event(dynamics, tile)
        tile = wait_and_choose(dynamics, tile._replace(lanes=lanes), drawn, limit)
        return tile, words(lanes.ticks + 1)

    start = tile, words(tile.lanes.ticks + tile.due)
    return _in_blocks(tick, lambda carried: carried[0].running(limit), start, block, left)[0]


def _in_turns(dynamics: Dynamics, width: int, everyone: Tile, seed: Array, limit: Array) -> Lanes:
    """Pass the clones through one tile that fits in a CPU's cache.

    Lanes that have ended take the next clones.

    A tile that waited for its last clone would idle for a third of its ticks.
    """
    count, axis = everyone.numbers.size, dynamics.working_axis

    def by_lane(function: Callable[..., Array], *lanes: Lanes) -> Lanes:
        clones = jax.tree.map(lambda *x: function(axis, *x), *(each.clones for each in lanes))
        rest = jax.tree.map(lambda *x: function(0, *x), *(each[1:] for each in lanes))
        return Lanes(clones, *rest)

    def turn(carried: PyTree) -> PyTree:
        ended, tile, taken = carried
        free = ~tile.running(limit)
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
        left = jnp.where(taken < count, 3 * width // 4, 0)
        tile = _on_a_cpu(dynamics, tile, seed, limit, left=left)
        return by_lane(write, ended, tile.lanes), tile, taken

    def first(axis: int, leaf: Array) -> Array:
        return lax.slice_in_dim(leaf, 0, width, axis=axis)

    idle = by_lane(first, everyone.lanes)._replace(remaining=jnp.zeros(width))
    start = everyone.lanes, Tile(idle, *take(everyone[1:], slice(width))), jnp.int32(0)
    return lax.while_loop(lambda carried: carried[2] < count, turn, start)[0]
