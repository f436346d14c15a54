"""One tick of the array program: each running lane waits, chooses an event and takes it.

A tick has two halves, whose order depends on the platform. On a CPU, XLA may repeat a search in
each of its consumers, but it stores what a loop carries. So there an event is taken one tick after
it is chosen, and random bits are drawn one tick ahead. Both orders give the same paths.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree
from jaxclone.simulate.dynamics.protocol import Dynamics, Lanes


class Tile(NamedTuple):
    """Lanes that tick together."""

    lanes: Lanes
    numbers: Array
    event: PyTree
    due: Array  # whether each lane is yet to take its event

    def running(self, limit: Array) -> Array:
        return self.due | self.lanes.running(limit)


def draw(tile: Tile, seed: PyTree, ticks: Array) -> tuple[Array, Array]:
    """Draws are numbered by clone and tick, so they do not depend on how lanes are arranged."""
    return streams.threefry(seed, tile.numbers.astype(np.uint32), ticks.astype(np.uint32))


def wait_and_choose(dynamics: Dynamics, tile: Tile, words: PyTree, limit: Array) -> Tile:
    (timing, choice), lanes = words, tile.lanes
    dynamics = dynamics.at(lanes.remaining)
    rates, may_tick = dynamics.tilted_rates(lanes.clones), lanes.ticks < limit
    # A bad or killing potential makes the wait NaN, so the clone stops where it is.
    wait = streams.exponential(timing, choice) / (rates.exit_rate + 0 * rates.potential)
    due = (wait < lanes.remaining) & may_tick
    held = jnp.where(due, wait, jnp.where(may_tick, lanes.remaining, 0))

    def integrate(total: Array, rate: Array | None) -> Array:
        return total if rate is None else total + jnp.where(held > 0, rate * held, 0)

    lanes = lanes._replace(
        remaining=lanes.remaining - held,
        log_weights=integrate(lanes.log_weights, rates.potential),
        increments=list(map(integrate, lanes.increments, rates.per_time)),
    )
    for observable, integral in dynamics.integrals(lanes.clones, held).items():
        lanes.increments[observable] += integral
        lanes = lanes._replace(log_weights=lanes.log_weights + dynamics.k[observable] * integral)
    event = dynamics.choose(rates, streams.Draw(choice, timing).stirred())
    return Tile(lanes, tile.numbers, event, due)


def take_event(dynamics: Dynamics, tile: Tile) -> Lanes:
    lanes = tile.lanes
    jump = dynamics.at(lanes.remaining).jump(lanes.clones, tile.event, tile.due)
    return Lanes(
        jump.clones,
        lanes.remaining,
        lanes.log_weights + jump.log_weight if dynamics.weighted else lanes.log_weights,
        [total + g for total, g in zip(lanes.increments, jump.increments, strict=True)],
        lanes.ticks + tile.due,
        lanes.rejected + jump.rejected if dynamics.thins else None,
    )
