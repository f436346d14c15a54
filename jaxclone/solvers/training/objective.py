"""What training lowers.

The flow d log r / dt = (L_k r) / r leads any r to the principal eigenfunction, for which that
potential is constant. A round fits one implicit Euler step of it, by lowering the variance of

    (L_k r) / r - (log r - log r_old) / step.

The variance of the potential alone is the limit of an infinite step. It hardly feels an error in a
slow mode, which is what biases cloning, and it is as low in a metastable phase as in the true one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxclone._core.pytrees import Array, ArrayLike, PyTree, dot, length, take, where
from jaxclone.guides.family import Family, Guiding
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.observable import Observable, all_g, all_h
from jaxclone.processes.process import Process
from jaxclone.simulate.dynamics.diffusive import Diffusive
from jaxclone.simulate.problem import Problem

_DRAWS = 32
#: States that are evaluated at once, which bounds the memory of a gradient.
_CHUNK = 256
_EXPLORERS = slice(7, None, 8)
_EXPLORER_WEIGHT = 1 / 8


class Sample(NamedTuple):
    """States of the guided population, on a first axis."""

    states: PyTree
    weights: Array


class Units(NamedTuple):
    spread: ArrayLike  # the standard deviation of the old potential
    rate: ArrayLike  # 1 / step


class Assessment(NamedTuple):
    loss: Array  # the variance of the potential over the population
    explored_loss: Array  # the same, with the states just outside it
    sample: Sample  # what to fit
    log_r: Array


def variance(values: Array, weights: Array) -> Array:
    share = weights / jnp.maximum(jnp.sum(weights), 1e-30)
    values = jnp.where(weights > 0, values, 0)
    return jnp.sum(share * (values - jnp.sum(share * values)) ** 2)


def _moves(model: Any, key: Array, state: PyTree) -> tuple[PyTree, Array]:
    """All the moves, or an equally weighted sample of a continuum."""
    if model.has_moves:
        return model.moves(state)
    keys = jax.random.split(key, _DRAWS)
    events, rates = jax.vmap(lambda key: take(model.possible_events(key, state, 0), 0))(keys)
    return events, rates / _DRAWS


def _in_chunks(function: Callable[[PyTree], Any], rows: PyTree) -> Any:
    if length(rows) <= _CHUNK:
        return jax.vmap(function)(rows)
    return jax.lax.map(jax.checkpoint(function), rows, batch_size=_CHUNK)


class Objective(NamedTuple):
    model: Process
    observables: tuple[Observable, ...]
    family: Family

    def evaluate(self, k: Array, parameters: PyTree, states: PyTree) -> tuple[Array, Array]:
        """The guided potential and log r of each state."""
        model, observables, family = self
        prepared = family.prepare(model, parameters)
        if isinstance(model, Diffusion):
            guided = Diffusive(Problem(model, observables, k, Guiding(family, parameters)))
            return _in_chunks(lambda state: (guided.potential(state), guided.log_r(state)), states)

        def log_ratios(state: PyTree, events: PyTree, rates: Array) -> Array:
            if type(family).log_ratios is not Family.log_ratios:
                memory = family.remember(model, prepared, state)
                return family.log_ratios(model, prepared, memory, state, events)

            # An impossible event may lead where log r, and so its gradient, is not defined.
            def ahead(event: PyTree, rate: Array) -> Array:
                return family.log_r(
                    model, prepared, where(rate > 0, model.after(state, event), state)
                )

            return jax.vmap(ahead)(events, rates) - family.log_r(model, prepared, state)

        def one(keyed: tuple[Array, PyTree]) -> tuple[Array, Array]:
            key, state = keyed
            events, rates = _moves(model, key, state)
            exponent = jax.vmap(lambda event: dot(k, all_g(observables, state, event)))(events)
            exponent += log_ratios(state, events, rates)
            exponent = jnp.where(rates > 0, exponent, 0)
            if isinstance(model, MarkovChain):
                moving = jax.nn.logsumexp(exponent, b=rates)
            else:
                moving = jnp.sum(rates * (jnp.exp(exponent) - 1))
            potential = moving + dot(k, all_h(observables, state))
            return potential, family.log_r(model, prepared, state)

        return _in_chunks(one, (jax.random.split(jax.random.key(0), length(states)), states))

    def spreads(self, parameters: PyTree) -> Array:
        """The units in which the default optimiser moves the flattened parameters."""
        return ravel_pytree(self.family._spreads(self.model, parameters))[0]

    def explored(self, sample: Sample) -> Sample:
        """With every eighth state moved on by one unguided jump, and given a small weight.

        A guide that walls its population in has a constant potential inside, at too low a value.
        The states just outside show that.
        """

        def successor(key: Array, state: PyTree) -> PyTree:
            events, rates = _moves(self.model, key, state)
            event = take(events, jax.random.categorical(key, jnp.log(rates)))
            return where(rates.sum() > 0, self.model.after(state, event), state)

        explorers = take(sample.states, _EXPLORERS)
        moved = jax.vmap(successor)(
            jax.random.split(jax.random.key(1), length(explorers)), explorers
        )
        states = jax.tree.map(lambda old, new: old.at[_EXPLORERS].set(new), sample.states, moved)
        return Sample(states, sample.weights.at[_EXPLORERS].multiply(_EXPLORER_WEIGHT))

    def assess(self, k: Array, parameters: PyTree, sample: Sample) -> Assessment:
        states, weights = self.explored(sample)
        potentials, log_r = self.evaluate(k, parameters, states)
        weights = jnp.where(potentials == -jnp.inf, 0, weights)
        loss = variance(potentials, weights.at[_EXPLORERS].set(0))
        # Even at no weight, a state that overflows would make the gradient NaN.
        usable = jnp.abs(potentials) < 1e15
        weights = jnp.where(usable, weights, 0)
        chosen = jnp.where(usable, jnp.arange(usable.size), jnp.argmax(weights))
        states, log_r = take((states, log_r), chosen)
        return Assessment(loss, variance(potentials, weights), Sample(states, weights), log_r)

    def residuals(self, k: Array, parameters: PyTree, states: PyTree, units: Units) -> Array:
        """Those of the Euler step, but for the old log r."""
        potentials, log_r = self.evaluate(k, parameters, states)
        return (potentials - units.rate * log_r) / units.spread
