"""Tilted dynamics in discrete time."""

import jax
import jax.numpy as jnp

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, real, take
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.observable import all_g, all_h
from jaxclone.processes.process import same_kind
from jaxclone.simulate.dynamics.protocol import Dynamics, Jump
from jaxclone.simulate.problem import Problem


class ChainDynamics(Dynamics[MarkovChain]):
    """A step is ``log_potential`` of the old state, then ``move``.

    Where the moves are listed, or the observable supplies it, this is the adapted pair (2.8)-(2.9)
    of Angeli's thesis. Otherwise the chain moves untilted and exp(k g) goes into the weight.
    """

    tile = None

    def __init__(self, problem: Problem[MarkovChain]):
        super().__init__(problem)
        self.model, self.log_r = problem.model, problem.log_r()
        self.observables = problem.observables
        self.pair = self.observables[0].adapted if len(self.observables) == 1 else None
        self.listed = self.model.has_moves and self.pair is None
        self.idle_events = int(self.listed)

    def tilted_moves(self, state: PyTree, step: Array) -> tuple[PyTree, Array, Array]:
        """The next states, their probabilities and the logarithm of each one's tilt."""
        targets, probabilities = self.model.moves(state, step)
        exponent = jax.vmap(lambda y: self.tilted(all_g(self.observables, state, y, step)))(targets)
        if (guide := self.problem.guide) is not None:
            parameters = guide.family.prepare(self.model, guide.parameters)
            exponent += guide.family.log_ratios(self.model, parameters, (), state, targets)
        sound = jnp.all(probabilities >= 0) & (jnp.abs(probabilities.sum() - 1) < 1e-4)
        exponent = jnp.where(probabilities > 0, exponent, -jnp.inf)
        return targets, probabilities, jnp.where(sound, exponent, jnp.nan)

    def log_potential(self, state: PyTree, step: Array) -> Array:
        return self._log_mean_weight(state, step) * self.problem.selects

    def pending_weights(self, clones: PyTree, step: Array) -> Array:
        return jax.vmap(self.log_potential, (-1, None))(clones, step)

    def _log_mean_weight(self, state: PyTree, step: Array) -> Array:
        if self.pair is not None:
            return real(self.pair[0](self.k[0], state))
        own = self.tilted(all_h(self.observables, state, step))
        if not self.listed:
            return own
        _, probabilities, exponent = self.tilted_moves(state, step)
        top = jnp.max(exponent)
        mean = jnp.sum(probabilities * jnp.exp(exponent - top)) / jnp.sum(probabilities)
        return own + jnp.where(top == -jnp.inf, top, top + jnp.log(mean))

    def move(self, key: Array, state: PyTree, step: Array) -> Jump:
        if self.listed:
            targets, probabilities, exponent = self.tilted_moves(state, step)
            moved = take(targets, streams.categorical(key, jnp.log(probabilities) + exponent))
        elif self.pair is not None:
            moved = same_kind("adapted step", state, self.pair[1](key, self.k[0], state))
        else:
            moved = self.model.draw(key, state, step)
        increments = all_g(self.observables, state, moved, step)
        log_weight = real(0.0) if self.listed else self.log_r(moved) - self.log_r(state)
        if not self.listed and self.pair is None:
            log_weight += self.tilted(increments)
        if not self.problem.selects:
            return Jump(moved, 0 * increments + self._log_mean_weight(state, step), log_weight)
        return Jump(moved, increments + all_h(self.observables, state, step), log_weight)
