"""All clones jump together, each on its own exact clock, and stop at a common time.

Each clone draws its own exponential waiting times until it reaches the interval's end. There is no
time step, and no bound on the rates. The interval depends only on the past, or ends at a stopping
time, so the normaliser is unbiased.

One Poisson clock shared by a population would waste fewer ticks, and its normaliser is unbiased
too. But its waiting times are noise that all clones have in common, so the logarithm keeps a bias
that no number of clones removes; docs/benchmarks.md measures it. Private clocks also let each clone
run a whole interval in the cache.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, real, where
from jaxclone._core.reductions import over_clones
from jaxclone.selection.kernel import Kernel, Span
from jaxclone.simulate.dynamics.protocol import Dynamics, Lanes
from jaxclone.simulate.engines.array_loop import advance
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.engines.population import Engine, Fault, Move, Population, Replay, Timing

# The spread is -log(effective sample size / clones).
TARGET_SPREAD = 0.5
SELECT_ABOVE_SPREAD = 0.15
FIRST_TICK_LIMIT, TICK_LIMIT = 4, 2**12
LAST_TICK_LIMIT = 2**20
#: The least and the most by which one interval's length is multiplied to give the next.
INTERVAL_FACTORS = 0.25, 1.5
#: An interval with no more ticks than this says too little about their rate to limit the next.
FEW_TICKS = 8


class Chosen(NamedTuple):
    """The selection with which a step begins."""

    spread: Array
    due: Array
    parents: Array
    weights: Array  # after it

    def move(self, timing: Timing, **motion: PyTree) -> Move:
        """The whole move, from this selection and the motion after it.

        ``timing`` is the next step's, but for the sums since the last selection.
        """
        return Move(
            parents=self.parents,
            weights=self.weights,
            duration=timing.duration,
            selections=self.parents != jnp.arange(self.parents.size),
            timing=timing._replace(
                unselected_time=jnp.where(self.due, 0, timing.unselected_time),
                unselected_growth=jnp.where(self.due, 0, timing.unselected_growth),
            ),
            **motion,
        )


def select_if_uneven(kernel: Kernel, layout: Layout, population: Population, seed: Array) -> Chosen:
    weights, timing = population.weights, population.timing
    if layout.selects_natively(kernel):
        from jaxclone.simulate.engines.native import stages

        found = stages.select_if_uneven(seed, weights)
        return Chosen(found.number, found.selected, found.parents, found.weights)
    spread = jnp.log(over_clones(sums=[weights**2])[0] / layout.clones)

    def select() -> Array:
        span = Span(timing.unselected_time, timing.unselected_growth)
        return kernel.ancestors(streams.as_key(seed), weights, span).astype(jnp.int32)

    due = spread > SELECT_ABOVE_SPREAD
    parents = lax.cond(due, select, lambda: jnp.arange(layout.clones, dtype=jnp.int32))
    return Chosen(spread, due, parents, jnp.where(due, 1, weights))


def next_interval(timing: Timing, spread: Array) -> Array:
    """Long enough to waste few ticks, short enough to keep the weights even.

    It depends on the past alone, so the normaliser stays unbiased. It grows more slowly than it
    shrinks, because quiet steps say little about rare large weights.
    """
    factor = jnp.clip(jnp.sqrt(TARGET_SPREAD / jnp.maximum(spread, 1e-6)), *INTERVAL_FACTORS)
    interval = timing.duration * factor
    return jnp.where(factor >= 1, jnp.maximum(interval, timing.interval), interval)


def most_ticks(dynamics: Dynamics, layout: Layout) -> int:
    """Huge populations take fewer ticks a step, so that a step stays short in wall time."""
    return min(dynamics.most_ticks, max(32, 2**25 // layout.clones))


def lockstep(
    dynamics: Dynamics,
    kernel: Kernel,
    layout: Layout,
    population: Population,
    seeds: Array,
    horizon: Array,
    replay: Replay | None = None,
) -> Move:
    """A caller who passes the last move's ``replay`` takes over the repeating of intervals."""
    timing, chosen = population.timing, select_if_uneven(kernel, layout, population, seeds[0])
    interval = next_interval(timing, chosen.spread)
    limited = timing.duration * most_ticks(dynamics, layout) / real(timing.ticks)
    interval = jnp.where(timing.ticks > FEW_TICKS, jnp.minimum(interval, limited), interval)
    # The first step knows no time scale, so it runs until some clone has made a few jumps.
    first = timing.interval == 0
    interval = jnp.where(first, jnp.inf, interval)
    usual = max(TICK_LIMIT, 2 * most_ticks(dynamics, layout))
    limit = jnp.where(first, FIRST_TICK_LIMIT, usual).astype(jnp.int32)
    planned = Replay(jnp.array(True), jnp.minimum(interval, horizon), limit)
    attempt = functools.partial(_attempt, dynamics, layout, population, chosen, seeds[1])
    if replay is None:
        fast = dynamics.compiles_fast
        blank = None if fast else _blank_lanes(dynamics, layout, population.clones)
        replay, lanes, ticks = _until_all_end(attempt, planned, blank)
    else:
        replay, lanes, ticks = attempt(where(replay.due, replay, planned))
    duration = replay.duration
    cut_short = first | (duration < jnp.minimum(interval, horizon))
    interval = jnp.where(cut_short, duration, interval)
    jumps = lanes.ticks if lanes.rejected is None else lanes.ticks - lanes.rejected
    log_weights, increments, jumps = layout.collect((lanes.log_weights, lanes.increments, jumps))
    return chosen.move(
        timing._replace(interval=interval, duration=duration, ticks=ticks),
        clones=lanes.clones,
        log_weights=log_weights,
        increments=jnp.stack(increments),
        jumps=jumps,
        fault=jnp.where(ticks >= LAST_TICK_LIMIT, Fault.EXPLODED, Fault.NONE),
        replay=replay,
    )


#: How to go on, the lanes at their ends, and the most ticks that any has made.
_Attempt = tuple[Replay, Lanes, Array]


def _attempt(
    dynamics: Dynamics,
    layout: Layout,
    population: Population,
    chosen: Chosen,
    seed: Array,
    plan: Replay,
) -> _Attempt:
    """Run the parents' copies for the plan's duration, unless one reaches its limit of ticks first.

    That moment is a stopping time, so replaying the same random numbers up to it is exact.
    """
    (_, duration, limit), clones = plan, population.clones

    def copies() -> PyTree:
        return layout.copy(clones, chosen.parents, dynamics.clone_axis)

    # Between devices a copy is worth avoiding. On one, the attempt needs a copy in any case.
    start = lax.cond(chosen.due, copies, lambda: clones) if layout.devices > 1 else copies()
    remaining = jnp.where(layout.lane_numbers() < layout.clones, duration, 0)
    timed = dynamics.during(population.clock, duration)
    lanes = advance(timed, layout, start, remaining, seed, limit)
    ticks, unfinished = map(layout.largest, over_clones(maxima=[lanes.ticks, lanes.remaining]))
    again = (unfinished > 0) & (limit < LAST_TICK_LIMIT)
    reached = duration - unfinished + 4 * jnp.finfo(duration.dtype).eps * duration
    # A moment far earlier than the end is known only roughly, so find it again.
    next_limit = jnp.where(reached < 1e-4 * duration, limit, limit * 16)
    duration = jnp.where(again, jnp.minimum(reached, duration), duration)
    return Replay(again, duration, next_limit), lanes, jnp.minimum(ticks + 1, limit)


def _until_all_end(
    attempt: Callable[[Replay], _Attempt], plan: Replay, blank: Lanes | None
) -> _Attempt:
    # Without blank lanes it is compiled twice, but no step has to fill a blank population.
    first = attempt(plan) if blank is None else (plan, blank, jnp.int32(0))
    return lax.while_loop(lambda last: last[0].due, lambda last: attempt(last[0]), first)


def _blank_lanes(dynamics: Dynamics, layout: Layout, clones: PyTree) -> Lanes:
    zeros, none = jnp.zeros(layout.lanes), jnp.zeros(layout.lanes, jnp.int32)
    blank, rejected = jax.tree.map(jnp.zeros_like, clones), none if dynamics.thins else None
    return Lanes(blank, zeros, zeros, [zeros] * dynamics.k.size, none, rejected)


LOCKSTEP = Engine("lockstep", lockstep, replays=True)
