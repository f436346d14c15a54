"""Jumps on a continuum, whose tilt goes into the weights."""

import jax
import jax.numpy as jnp

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, where
from jaxclone.processes.jump import MarkedJumpProcess
from jaxclone.simulate.dynamics.protocol import Dynamics, Jump, TiltedRates, poison_negative
from jaxclone.simulate.problem import Problem


class Marked(Dynamics[MarkedJumpProcess]):
    """Jumps at the original rates, each with the weight exp(k g) r(y) / r(x)."""

    tile = 1024
    weighted = True

    def __init__(self, problem: Problem[MarkedJumpProcess]):
        super().__init__(problem)
        self.model, self.log_r = problem.model, problem.log_r()

    def tilted_rates(self, clones: PyTree) -> TiltedRates:
        def read(state: PyTree) -> PyTree:
            per_time = [each.per_time and each.h(state) for each in self.problem.observables]
            return poison_negative(self.model.exit_rate(state)), per_time

        rates, per_time = jax.vmap(read, -1)(clones)
        return self.summarise(rates, 0, per_time, None)

    def choose(self, rates: TiltedRates, draw: streams.Draw) -> Array:
        """Random bits, from which ``jump`` draws the event."""
        return draw.first.astype(jnp.int32)

    def jump(
        self, clones: PyTree, events: Array, active: Array, times: Array | None = None
    ) -> Jump:
        def take(state: PyTree, word: Array, time: PyTree) -> PyTree:
            event = self.model.at(time).draw_event(streams.as_key(jnp.stack([word, ~word])), state)
            moved = self.model.after(state, event)
            increments = [each.g(state, event, time) for each in self.problem.observables]
            log_weight = self.tilted(increments) + self.log_r(moved) - self.log_r(state)
            return moved, (increments, log_weight)

        moved, earned = jax.vmap(take, -1, -1)(clones, events.astype(jnp.uint32), times)
        increments, log_weight = jax.tree.map(lambda value: jnp.where(active, value, 0), earned)
        return Jump(where(active, moved, clones), increments, log_weight)
