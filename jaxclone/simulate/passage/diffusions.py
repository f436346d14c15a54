"""Legs of a diffusion, whose crossings between two steps are counted.

A step that begins and ends at the distances d0 and d1 from an edge has touched it with the chance
exp(-2 d0 d1 / v), where v is the step's variance across the edge. That is the law of a Brownian
bridge. Without it, the bias would go as the root of dt.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, flat, real
from jaxclone._core.reductions import total
from jaxclone.processes.diffusion import Diffusion
from jaxclone.simulate.dynamics.diffusive import dithered
from jaxclone.simulate.passage.legs import Ending
from jaxclone.simulate.passage.steps import StepLegs


class DiffusionLegs(StepLegs[Diffusion]):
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
        model, goal = self.model.at(self.plain_problem().time_on(clock)), self.goal
        noise = model.noise_at(state)
        counters = np.arange(-(-noise.sources // 2), dtype=np.uint32)
        pairs = streams.two_normals(*streams.threefry(seed, counters, np.uint32(0)))
        normals = jnp.concatenate([pairs.real, pairs.imag])[: noise.sources]
        moved = model.drift_at(state) * length + noise.displacement(jnp.sqrt(length) * normals)
        after = model.after(state, dithered(moved, flat(state), normals[0]))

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
