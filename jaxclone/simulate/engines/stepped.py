"""Diffusions: select if the weights call for it, then take a number of time steps.

The selection and the choice of the interval are the lockstep engine's.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, Scalar, flat, take, where
from jaxclone._core.reductions import parted
from jaxclone.selection.kernel import Kernel
from jaxclone.simulate.dynamics.diffusive import Diffusive, Walker
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.engines.lockstep import next_interval, select_if_uneven
from jaxclone.simulate.engines.population import Engine, Fault, Move, Population

#: On an accelerator every interval is a loop of this length, so the host is never waited for.
FIXED_STEPS = 32
#: The most steps in an interval on a CPU. More would cost its sums their digits.
_MOST_STEPS = 256
#: A stop that is this share of a step further than a whole number of them is only rounding.
_SLACK = 0.01
_RUNAWAY = 1e15


class _Moved(NamedTuple):
    state: PyTree
    log_weight: Array
    increments: list[Array]


def stepped(
    dynamics: Diffusive,
    kernel: Kernel,
    layout: Layout,
    population: Population,
    seeds: Array,
    horizon: Array,
) -> Move:
    timing, dt = population.timing, dynamics.dt
    chosen = select_if_uneven(kernel, layout, population, seeds[0])
    # Huge populations take fewer steps at a time, so that an interval stays short in wall time.
    most = int(np.clip(2**26 // (layout.clones * dynamics.size), 16, _MOST_STEPS))
    most = most if layout.block == 1 else FIXED_STEPS
    interval = jnp.clip(next_interval(timing, chosen.spread), dt, most * dt)
    wanted, enough = jnp.round(interval / dt), jnp.ceil(horizon / dt - _SLACK)
    steps = jnp.minimum(wanted, jnp.maximum(enough, horizon > 0)).astype(jnp.int32)
    duration = jnp.where(enough <= wanted, horizon, wanted * dt)
    clones = layout.copy(population.clones, chosen.parents)
    dynamics = dynamics.during(population.clock, duration)
    walkers = _in_tiles(dynamics, layout, clones, seeds[1], steps)
    moved = jax.vmap(functools.partial(_finish, dynamics), -1, -1)(clones, walkers)
    lost = layout.largest(dynamics.loses_steps(take(walkers, np.s_[..., :64])).astype(jnp.int32))
    log_weights, increments = layout.collect((moved.log_weight, moved.increments))
    return chosen.move(
        timing._replace(interval=interval, duration=duration, ticks=steps),
        clones=moved.state,
        log_weights=log_weights,
        increments=jnp.stack(increments),
        jumps=jnp.full(layout.clones, steps),
        fault=lost * Fault.OUT_OF_RANGE,
    )


def _finish(dynamics: Diffusive, start: PyTree, walker: Walker) -> _Moved:
    state, log_weight = dynamics.state_of(walker), dynamics.log_weight(walker)
    # An h that overflows must not pass for one that kills.
    killed = jnp.where(jnp.abs(flat(state)).max() < _RUNAWAY, -jnp.inf, jnp.nan)
    ended = dynamics.began + dynamics.duration
    guided = log_weight + (dynamics.log_r(state, ended) - dynamics.log_r(start, dynamics.began))
    return _Moved(state, jnp.where(log_weight == -jnp.inf, killed, guided), walker.increments)


def _in_tiles(
    dynamics: Diffusive, layout: Layout, clones: PyTree, seed: Array, steps: Array
) -> Walker:
    def run(tile: tuple[PyTree, Array]) -> Walker:
        return _walk(dynamics, *tile, seed, steps, fixed=layout.block > 1)

    def split(leaf: Array) -> Array:
        return jnp.moveaxis(leaf.reshape(*leaf.shape[:-1], layout.tiles, -1), -2, 0)

    def join(tiles: Array) -> Array:
        return jnp.moveaxis(tiles, 0, -2).reshape(*tiles.shape[1:-1], -1)

    everyone = clones, layout.lane_numbers().astype(np.uint32)
    if layout.tiles == 1:
        return run(everyone)
    return jax.tree.map(join, lax.map(run, jax.tree.map(split, everyone)))


def _walk(
    dynamics: Diffusive, clones: PyTree, numbers: Array, seed: Array, steps: Array, fixed: bool
) -> Walker:
    """All the steps are of length dt but the last, which ends the interval."""
    dt, duration, noises = dynamics.dt, dynamics.duration, dynamics.model.draws

    def elapsed(step: Array) -> Array:
        return jnp.where(step < steps, step * dt, duration)

    def length(step: Array) -> Array:
        within = jnp.where(step < steps - 1, dt, duration - elapsed(step))
        return jnp.where(step < 0, 0, within)

    def draw(step: Scalar) -> PyTree:
        """Draws are numbered by clone and step, so do not depend on how lanes are arranged."""
        pairs = np.arange(-(-noises // 2), dtype=np.uint32)
        counters = jnp.uint32(step // 2 if noises == 1 else step) * np.uint32(pairs.size) + pairs

        def of(counter: Array) -> Array:
            return streams.two_normals(*streams.threefry(seed, numbers, counter[..., None]))

        return jax.tree.map(of, parted(counters))

    def normals(drawn: PyTree, step: Array) -> PyTree:
        if noises == 1:
            return [jnp.where(step % 2, drawn[0].imag, drawn[0].real)]
        if isinstance(drawn, list):
            return [part for pair in drawn for part in (pair.real, pair.imag)][:noises]
        return jnp.concatenate([drawn.real, drawn.imag])[:noises]

    def turn(step: Array, carried: tuple[Walker, PyTree]) -> tuple[Walker, PyTree]:
        (walkers, drawn), each = carried, jax.vmap(dynamics.step, (-1, -1, None, None, None), -1)
        times = dynamics.began + elapsed(step), length(step - 1), length(step)
        moved = each(walkers, normals(drawn, step), *times)
        if fixed:
            return where(step <= steps, moved, walkers), draw(step + 1)
        if noises == 1:
            return moved, lax.cond(step % 2, lambda: draw(step + 1), lambda: drawn)
        return moved, draw(step + 1)

    start = jax.vmap(dynamics.walker, -1, -1)(clones), draw(0)
    with jax.named_scope("ticks"):
        return lax.fori_loop(0, (FIXED_STEPS if fixed else steps) + 1, turn, start)[0]


STEPPED = Engine("lockstep", stepped)
