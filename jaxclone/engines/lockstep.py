"""All clones jump together, each on its own exact clock, and stop at a common time.

Clocks are private because waiting times that are shared make noise that no number of clones
averages away, and so a bias in the logarithm (see docs/architecture.md).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxclone.base import cpu, streams
from jaxclone.base.trees import Array, PyTree, real
from jaxclone.dynamics.protocol import Dynamics
from jaxclone.engines.layout import Layout
from jaxclone.engines.population import Fault, Move, Pace, Population
from jaxclone.selection.kernel import Kernel, Span

# The spread is -log(effective sample size / clones).
_TARGET_SPREAD = 0.4
_SELECT_ABOVE_SPREAD = 0.15
_TICK_LIMIT = 2**12
_LAST_TICK_LIMIT = 2**20


class _Lanes(NamedTuple):
    clones: PyTree
    remaining: Array
    log_weights: Array
    gains: list[Array]
    jumps: Array


def lockstep(
    dynamics: Dynamics,
    kernel: Kernel,
    layout: Layout,
    population: Population,
    seeds: Array,
    horizon: Array,
) -> Move:
    weights, pace = population.weights, population.pace
    spread = jnp.log(jnp.mean(weights**2))
    everyone = jnp.arange(layout.clones, dtype=jnp.int32)

    def select() -> tuple[PyTree, Array]:
        span = Span(pace.unselected_time, pace.unselected_growth)
        parents = kernel.ancestors(streams.as_key(seeds[0]), weights, span).astype(jnp.int32)
        return layout.copy(population.clones, parents), parents

    due = spread > _SELECT_ABOVE_SPREAD
    clones, parents = lax.cond(due, select, lambda: (population.clones, everyone))
    # The first step knows no time scale, so it runs until some clone has made a few jumps.
    first = pace.ticks == 0
    interval = jnp.where(first, jnp.inf, _next_interval(pace, spread, layout.clones))
    limit = jnp.where(first, 4, _TICK_LIMIT).astype(jnp.int32)
    duration, lanes, ticks = _evolve(
        dynamics, layout, clones, seeds[1], jnp.minimum(interval, horizon), limit
    )
    cut_short = first | (duration < jnp.minimum(interval, horizon))
    log_weights, gains, jumps = layout.collect((lanes.log_weights, lanes.gains, lanes.jumps))
    return Move(
        clones=lanes.clones,
        parents=parents,
        weights=jnp.where(due, 1, weights),
        log_weights=log_weights,
        gains=jnp.stack(gains),
        duration=duration,
        jumps=jumps,
        selections=jnp.sum(parents != everyone, dtype=jnp.int32),
        pace=Pace(
            jnp.where(cut_short, duration, interval),
            duration,
            ticks,
            jnp.where(due, 0, pace.unselected_time),
            jnp.where(due, 0, pace.unselected_growth),
        ),
        fault=jnp.where(ticks >= _LAST_TICK_LIMIT, Fault.EXPLODED, Fault.NONE),
    )


def _next_interval(pace: Pace, spread: Array, clones: int) -> Array:
    """Long enough to waste few ticks, short enough to keep the weights even.

    It depends on the past alone, so the normaliser stays unbiased. It grows more slowly than it
    shrinks, because quiet steps say little about rare large weights.
    """
    factor = jnp.clip(jnp.sqrt(_TARGET_SPREAD / jnp.maximum(spread, 1e-6)), 0.25, 1.5)
    interval = pace.duration * factor
    interval = jnp.where(factor >= 1, jnp.maximum(interval, pace.interval), interval)
    # Huge populations take fewer ticks a step, so that a step stays short in wall time.
    most_ticks = min(256, max(32, 2**25 // clones))
    limited = pace.duration * most_ticks / real(pace.ticks)
    return jnp.where(pace.ticks > 8, jnp.minimum(interval, limited), interval)


def _evolve(
    dynamics: Dynamics, layout: Layout, clones: PyTree, seed: Array, duration: Array, limit: Array
) -> tuple[Array, _Lanes, Array]:
    """Run for ``duration``, or only until the first clone has made ``limit`` jumps.

    That moment is a stopping time, so replaying the same random numbers up to it is exact.
    """
    numbers, working = layout.lane_numbers(), dynamics.begin(clones)
    zeros = jnp.zeros(layout.lanes)

    def fresh(duration: Array) -> _Lanes:
        remaining = jnp.where(numbers < layout.clones, duration, 0)
        gains = [zeros] * dynamics.k.size
        return _Lanes(working, remaining, zeros, gains, jnp.zeros_like(numbers))

    def attempt(carried: Any) -> Any:
        duration, limit, _, _, _ = carried
        lanes, ticks = _run_tiles(dynamics, layout, fresh(duration), numbers, seed, limit)
        ticks, unfinished = layout.largest(ticks), layout.largest(jnp.max(lanes.remaining))
        again = (unfinished > 0) & (limit < _LAST_TICK_LIMIT)
        reached = duration - unfinished + 4 * jnp.finfo(duration.dtype).eps * duration
        # A moment far earlier than the end is known only roughly, so find it again.
        limit = jnp.where(reached < 1e-4 * duration, limit, limit * 16)
        duration = jnp.where(again, jnp.minimum(reached, duration), duration)
        return duration, limit, again, lanes, ticks

    first = duration, limit, True, fresh(duration), jnp.int32(0)
    duration, _, _, lanes, ticks = lax.while_loop(lambda carried: carried[2], attempt, first)
    return duration, lanes._replace(clones=dynamics.end(lanes.clones)), ticks


def _run_tiles(
    dynamics: Dynamics, layout: Layout, lanes: _Lanes, numbers: Array, seed: Array, limit: Array
) -> tuple[_Lanes, Array]:
    """Take each tile through the whole interval while it is in the cache."""
    if layout.tiles == 1:
        return cpu.fuse(lambda: _run_tile(dynamics, lanes, numbers, seed, limit))

    def cut(tree: PyTree, start: Array) -> PyTree:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, layout.tile, -1), tree)

    def run(number: Array, carried: Any) -> Any:
        start, (lanes, most) = number * layout.tile, carried
        tile, ticks = _run_tile(dynamics, *cut((lanes, numbers), start), seed, limit)
        paste = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=-1)
        return jax.tree.map(paste, lanes, tile), jnp.maximum(most, ticks)

    return cpu.fuse(lambda: lax.fori_loop(0, layout.tiles, run, (lanes, jnp.int32(0))))


def _run_tile(
    dynamics: Dynamics, lanes: _Lanes, numbers: Array, seed: Array, limit: Array
) -> tuple[_Lanes, Array]:
    def tick(carried: tuple[_Lanes, Array]) -> tuple[_Lanes, Array]:
        lanes, count = carried
        timing, choice = streams.two_words(seed, numbers, count)
        survey = dynamics.survey(lanes.clones)
        # A bad or killing potential makes the wait NaN, so the clone stops where it is.
        wait = cpu.stage(
            lambda: streams.exponential(timing) / (survey.exit_rate + 0 * survey.potential)
        )
        active = wait < lanes.remaining
        held = jnp.where(active, wait, lanes.remaining)
        jump = dynamics.jump(lanes.clones, survey, choice, active)
        log_weights = lanes.log_weights + survey.potential * held
        if any(flow is not None for flow in survey.flows):
            log_weights = jnp.where(held > 0, log_weights, lanes.log_weights)
        gains = [
            total + gain if flow is None else total + gain + jnp.where(held > 0, flow * held, 0)
            for total, gain, flow in zip(lanes.gains, jump.gains, survey.flows, strict=True)
        ]
        if dynamics.weighted:
            log_weights += jump.log_weight
        moved = _Lanes(
            jump.clones, lanes.remaining - held, log_weights, gains, lanes.jumps + active
        )
        return moved, count + 1

    def unfinished(carried: tuple[_Lanes, Array]) -> Array:
        return (jnp.sum(carried[0].remaining) > 0) & (carried[1] < limit)

    return lax.while_loop(unfinished, tick, (lanes, jnp.int32(0)))
