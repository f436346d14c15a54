"""Legs of a model that moves in steps of a fixed length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, anywhere, flat, real, take, where
from jaxclone._core.tracing.random_bits import with_generator_written_out
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.process import Model
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.passage.legs import Ending, Legs, Limits, Motion, Walkers

#: A span that is this share of a step longer than a whole number of them is only rounding.
_SLACK = 0.01


class _Lanes(NamedTuple):
    """The clones are on the last axis, along which a CPU's vectors run."""

    states: PyTree
    ticks: Array
    endings: Array
    runs: Array


class StepLegs(Legs[Model]):
    """A subclass gives ``step`` and ``tick_time``."""

    def step_length(self) -> Array:
        return real(self.tick_time)

    def step(
        self, seed: PyTree, state: PyTree, clock: Array, length: Array
    ) -> tuple[PyTree, Array]:
        """The next state, and an ``Ending`` that it would not show. ``seed`` is two words."""
        raise NotImplementedError

    def move(self, walkers: Walkers, limits: Limits, layout: Layout, seed: Array) -> Motion:
        dt, goal, numbers = self.step_length(), self.goal, layout.lane_numbers().astype(np.uint32)
        step = with_generator_written_out(self.step) if layout.native else self.step
        needed, clocks = jnp.ceil(limits.spans / dt - _SLACK), walkers.clocks.T
        most = jnp.minimum(needed, limits.ticks)

        def tick(carried: tuple[Array, PyTree, _Lanes]) -> tuple[Array, PyTree, _Lanes]:
            count, words, lanes = carried
            elapsed = real(count) * dt
            now = clocks + jnp.array([[0], [1]]) * elapsed
            lengths = jnp.where(count + 1 < needed, dt, limits.spans - elapsed)
            states, endings = jax.vmap(step, -1, -1)(tuple(words), lanes.states, now, lengths)
            states = where(lanes.runs & (endings != Ending.BROKEN), states, lanes.states)
            endings = jnp.where(lanes.runs, endings, lanes.endings).astype(jnp.int32)
            runs = lanes.runs & (endings == Ending.GOES_ON) & (count + 1 < most)
            runs &= jax.vmap(goal.height, -1)(states) < limits.ceilings
            runs &= ~jax.vmap(goal.is_home, -1)(states)
            return (
                count + 1,
                draw(count + 1),
                _Lanes(states, lanes.ticks + lanes.runs, endings, runs),
            )

        def draw(count: Array) -> Array:
            """What a loop carries is stored. XLA may draw anything else anew for each use."""
            words = streams.threefry(seed, numbers, count.astype(np.uint32))
            return jnp.where(np.array([[True], [False]]), *words)

        def goes_on(carried: tuple[Array, PyTree, _Lanes]) -> Array:
            return anywhere(carried[2].runs.any())

        none, zero = jnp.zeros(numbers.shape, jnp.int32), jnp.int32(0)
        states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), walkers.states)
        start = zero, draw(zero), _Lanes(states, none, none, most > 0)
        lanes = lax.while_loop(goes_on, tick, start)[2]
        states = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), lanes.states)
        ticks = lanes.ticks
        return Motion(states, real(ticks) * dt, ticks, ticks > 0, ticks >= needed, lanes.endings)


class ChainLegs(StepLegs[MarkovChain]):
    @property
    def tick_time(self) -> float:
        return 1.0

    def step(
        self, seed: PyTree, state: PyTree, clock: Array, length: Array
    ) -> tuple[PyTree, Array]:
        model, number = self.model, clock.astype(int).sum()
        if not model.has_moves:
            return model.draw(streams.as_key(jnp.stack(seed)), state, number), jnp.int32(0)
        targets, chances = model.moves(state, number)
        running = jnp.cumsum(chances)
        chosen = jnp.argmax(running > streams.finest(streams.Draw(*seed)) * running[-1])
        is_sound = jnp.all(chances >= 0) & (jnp.abs(running[-1] - 1) < 1e-4)
        stays = jax.vmap(lambda target: jnp.all(flat(target) == flat(state)))(targets)
        is_stuck = jnp.all(stays | (chances == 0)) & (not model.time_dependent)
        return take(targets, chosen), jnp.where(is_sound, is_stuck * Ending.EXPIRED, Ending.BROKEN)
