"""The hot loop: every lane jumps on its own clock until its time is used up."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxclone.base import cpu, streams
from jaxclone.base.trees import Array, PyTree, anywhere
from jaxclone.dynamics.protocol import Dynamics
from jaxclone.engines.layout import Layout, columns
from jaxclone.selection.sampling import running_sum


class Lanes(NamedTuple):
    clones: PyTree
    remaining: Array
    log_weights: Array
    gains: list[Array]
    jumps: Array


def run_lanes(
    dynamics: Dynamics, layout: Layout, lanes: Lanes, numbers: Array, seed: Array, limit: Array
) -> tuple[Lanes, Array]:
    """The lanes at their ends, or after ``limit`` jumps; and the most ticks that one took.

    Each tile goes through the whole interval while it is in the cache. One that waited for its
    last clone would idle for over a third of its ticks. So where clones are small, tiles leave
    their last quarter of stragglers, which are then gathered into further tiles.
    """
    width, tiles = layout.tile, layout.tiles

    def run_tiles(work: Any, first: Any, last: Any, stragglers: Any) -> Any:
        def run(number: Array, lanes: Lanes) -> Lanes:
            start = number * width
            tile, own = jax.tree.map(
                lambda x: lax.dynamic_slice_in_dim(x, start, width, -1), (lanes, work[1])
            )
            tile = _run_tile(dynamics, tile, own, seed, limit, stragglers)
            return _paste(lanes, tile, start)

        return lax.fori_loop(first, last, run, work[0]), work[1]

    def with_stragglers() -> Lanes:
        room = -(-tiles // 4) * width

        def gather(work: Any, chosen: Array) -> Any:
            late = _running(work[0], limit)[: layout.lanes]
            places = jnp.where(late, running_sum(late.astype(jnp.int32)) - 1, room)
            # Spare places repeat lane 0, and so write back the same values for it.
            chosen = chosen.at[places].set(jnp.arange(layout.lanes, dtype=jnp.int32), mode="drop")
            return _paste(work, cpu.stage(lambda: columns(work, chosen)), layout.lanes), chosen

        # One loop for both rounds, so that the ticks are compiled once.
        def one_round(number: Array, carried: Any) -> Any:
            first = number == 0
            work = run_tiles(
                carried[0], number * tiles, tiles + number * (room // width), first * (width // 4)
            )
            return lax.cond(first, gather, lambda *kept: kept, work, carried[1])

        work = jax.tree.map(lambda x: jnp.concatenate([x, x[..., :room]], -1), (lanes, numbers))
        (ended, _), chosen = lax.fori_loop(0, 2, one_round, (work, jnp.zeros(room, jnp.int32)))
        return jax.tree.map(lambda x: _return_stragglers(x, chosen), ended)

    if tiles == 1:
        ended = cpu.fuse(lambda: _run_tile(dynamics, lanes, numbers, seed, limit, 0))
    elif tiles < 4 or not dynamics.compact:
        ended = cpu.fuse(lambda: run_tiles((lanes, numbers), 0, tiles, 0)[0])
    else:
        ended = cpu.fuse(with_stragglers)
    return ended, jnp.minimum(jnp.max(ended.jumps) + 1, limit)


def _running(lanes: Lanes, limit: Array) -> Array:
    return (lanes.remaining > 0) & (lanes.jumps < limit)


def _paste(whole: PyTree, part: PyTree, start: Any) -> PyTree:
    return jax.tree.map(lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, -1), whole, part)


def _return_stragglers(values: Array, chosen: Array) -> Array:
    """The first lanes of ``values``, with its last ones written to the places ``chosen``."""

    def put(row: Array) -> Array:
        home, tail = row[: -chosen.size], row[-chosen.size :]
        return home.at[chosen].set(tail, mode="promise_in_bounds", wrap_negative_indices=False)

    return lax.map(put, values.reshape(-1, values.shape[-1])).reshape(*values.shape[:-1], -1)


def _run_tile(
    dynamics: Dynamics, lanes: Lanes, numbers: Array, seed: Array, limit: Array, stragglers: Any
) -> Lanes:
    def tick(lanes: Lanes) -> Lanes:
        # Draws are numbered by clone and jump, so they do not depend on how lanes are arranged.
        timing, choice = streams.two_words(seed, numbers, lanes.jumps)
        survey = dynamics.survey(lanes.clones)
        # A bad or killing potential makes the wait NaN, so the clone stops where it is.
        rate = survey.exit_rate + 0 * survey.potential
        wait = cpu.stage(lambda: streams.exponential(timing) / rate)
        active = (wait < lanes.remaining) & (lanes.jumps < limit)
        held = jnp.where(active, wait, jnp.where(lanes.jumps < limit, lanes.remaining, 0))
        jump = dynamics.jump(lanes.clones, survey, choice, active)
        log_weights = lanes.log_weights + survey.potential * held
        if any(flow is not None for flow in survey.flows):
            log_weights = jnp.where(held > 0, log_weights, lanes.log_weights)
        if dynamics.weighted:
            log_weights += jump.log_weight
        gains = [
            total + gain if flow is None else total + gain + jnp.where(held > 0, flow * held, 0)
            for total, gain, flow in zip(lanes.gains, jump.gains, survey.flows, strict=True)
        ]
        return Lanes(jump.clones, lanes.remaining - held, log_weights, gains, lanes.jumps + active)

    def unfinished(lanes: Lanes) -> Any:
        return anywhere(jnp.sum(_running(lanes, limit), dtype=jnp.int32) > stragglers)

    return lax.while_loop(unfinished, tick, lanes)
