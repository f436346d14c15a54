"""Legs of a diffusion, whose crossings between two steps are counted.

A step that begins and ends at the distances d0 and d1 from an edge has touched it with the chance
exp(-2 d0 d1 / v), where v is the step's variance across the edge. That is the law of a Brownian
bridge. Without it, the bias would go as the root of dt.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, flat, real
from jaxclone._core.reductions import total
from jaxclone._core.tracing.identity import varies
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.goal import Goal
from jaxclone.processes.langevin import Langevin
from jaxclone.simulate.dynamics.diffusive import dithered
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.passage.legs import Ending, Limits, Motion, Walkers
from jaxclone.simulate.passage.steps import StepLegs

Stepped = TypeVar("Stepped", bound=Diffusion)
#: Gauss's rule with this many points gives a potential from its force, exactly up to degree 8.
_GAUSS_POINTS = 4


class DiffusionLegs(StepLegs[Stepped]):
    @property
    def tick_time(self) -> float:
        return float(self.model.dt)

    def step_length(self) -> Array:
        return real(self.model.dt)

    def step_order(self) -> float:
        goal = self.goal
        distance = jax.eval_shape(goal.distance_home, self.model.state_shape())
        return 0.5 if goal.home is not None and distance is None else 1.0

    def step(
        self, seed: PyTree, state: PyTree, clock: Array, length: Array
    ) -> tuple[PyTree, Array]:
        time, goal = self.plain_problem().time_on(clock), self.goal
        model = self.model.at(time)
        noise, counters = model.noise_at(state), np.arange(-(-model.draws // 2), dtype=np.uint32)
        pairs = streams.two_normals(*streams.threefry(seed, counters, np.uint32(0)))
        normals = jnp.concatenate([pairs.real, pairs.imag])[: model.draws]
        moved = model.stride(state, length, normals)[0]
        after = model.after(state, dithered(moved, flat(state), normals[0]))
        after, rest = model.at(time + length).arrive(after, length)
        moved = moved if rest is None else moved + rest

        def touches(distance: Callable[[PyTree], Array], bits: Array) -> Array:
            (first, gradient), second = jax.value_and_grad(distance)(state), distance(after)
            # In units of the first distance, no square leaves the range of a float.
            spread = noise.kicks(flat(gradient) / first) * jnp.sqrt(length)
            return (first > 0) & (2 * second / first < streams.exponential(bits) * total(spread**2))

        hit = touches(lambda x: goal.bar - goal.height(x), seed[0])
        ending = hit * Ending.HIT
        if goal.distance_home(state) is not None:
            ending += (~hit & touches(lambda x: -goal.nearness_home(x), seed[1])) * Ending.HOME
        return after, jnp.where(jnp.isfinite(total(moved)), ending, Ending.BROKEN)


class LangevinLegs(DiffusionLegs[Langevin]):
    """A position has no noise of its own, so it hardly ever crosses and returns within a step."""

    def features(self, state: PyTree) -> Array:
        """They include the energy. With little friction it is the slow variable, which decides.

        The potential is the work along a straight line from a start.
        """
        model, (x, unravel) = self.model, ravel_pytree(state[0])
        way = x - flat(model.start(streams.example_key())[0])
        points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        forces = (model.force_at(unravel(x - float(1 - each) / 2 * way)) for each in points)
        mean_force = sum(
            float(share) / 2 * force for share, force in zip(weights, forces, strict=True)
        )
        energy = total(model.each("mass", state[0]) * flat(state[1]) ** 2 / 2 - mean_force * way)
        return jnp.append(super().features(state), jnp.where(jnp.isfinite(energy), energy, 0))

    def _reads_velocities(self) -> bool:
        x, v = self.model.state_shape()
        return varies(_standing, (self.goal, x), v)

    def step_order(self) -> float:
        return super().step_order() if self._reads_velocities() else 2.0

    def move(self, walkers: Walkers, limits: Limits, layout: Layout, seed: Array) -> Motion:
        """On average, a hit came in the middle of the step after which it was seen."""
        motion = super().move(walkers, limits, layout, seed)
        hit = motion.moved & (jax.vmap(self.goal.height)(motion.states) >= self.goal.bar)
        return motion._replace(durations=motion.durations - hit * self.step_length() / 2)


def _standing(known: tuple[Goal, PyTree], v: PyTree) -> tuple[Array, Array]:
    goal, x = known
    return goal.height((x, v)), goal.is_home((x, v))
