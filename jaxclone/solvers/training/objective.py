"""What training lowers.

The flow d log r / dt = (L_k r) / r leads any r to the principal eigenfunction, for which that
potential is constant. A round fits one implicit Euler step of it, by lowering the variance of

    (L_k r) / r - (log r - log r_old) / step.

The variance of the potential alone is the limit of an infinite step. It hardly feels an error in a
slow mode, which is what biases cloning, and it is as low in a metastable phase as in the true one.

A step's length is 1 / (the spread that the last fit left). Longer steps throw a condensate out of
its phase.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxclone._core.pytrees import Array, Numbers, PyTree, length, take, where
from jaxclone.guides.family import Family, Guiding
from jaxclone.processes.observable import Observable
from jaxclone.processes.process import Process
from jaxclone.run.sampler import Sample
from jaxclone.simulate.kinds.interface import kind_of, sampled_moves
from jaxclone.simulate.problem import Problem

#: States that are evaluated at once, which bounds the memory of a gradient.
_CHUNK = 256
EXPLORERS = slice(7, None, 8)
EXPLORER_WEIGHT = 1 / 8


class Units(NamedTuple):
    spread: Numbers  # the standard deviation of the old potential
    rate: Numbers  # 1 / step


class Assessment(NamedTuple):
    loss: Any  # the variance of the potential over the population
    explored_loss: Any  # the same, with the states just outside it
    sample: Any  # what to fit
    log_r: Any


class Fitted(NamedTuple):
    parameters: PyTree
    memory: Any  # for the next round's fit
    last_loss: Any  # where the fit ended; NaN if it broke down
    misfit: Any  # the spread of the residuals, in the units of the potential


class Fits(Protocol):
    """A way to take a round's step. All arguments have a first axis over a batch's k."""

    #: The rounds over which progress is judged. Training takes at least twice as many.
    patience: int

    def compile(self, k: np.ndarray, parameters: PyTree, sample: Sample, fits: bool) -> None: ...

    def assess(self, k: np.ndarray, parameters: PyTree, sample: Sample) -> Assessment: ...

    def fit(
        self, k: np.ndarray, parameters: PyTree, seen: Assessment, units: Units, memory: Any
    ) -> Fitted: ...


def variance(values: Numbers, weights: Array) -> Array:
    share = weights / jnp.maximum(jnp.sum(weights), 1e-30)
    values = jnp.where(weights > 0, values, 0)
    return jnp.sum(share * (values - jnp.sum(share * values)) ** 2)


def _in_chunks(function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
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
        guide = Guiding(family, parameters)
        potential = kind_of(model).guides.potential(Problem(model, observables, k), guide)
        log_r = guide.log_r(model)

        def one(keyed: tuple[Array, PyTree]) -> tuple[Array, Array]:
            return potential(*keyed), log_r(keyed[1])

        return _in_chunks(one, (jax.random.split(jax.random.key(0), length(states)), states))

    def spreads(self, parameters: PyTree) -> Array:
        """The units in which the default optimiser moves the flattened parameters."""
        return ravel_pytree(self.family._spreads(self.model, parameters))[0]

    def explored(self, sample: Sample) -> Sample:
        """The sample with every eighth state moved on by one unguided jump, and given a small
        weight.

        A guide that walls its population in has a constant potential inside, at too low a value.
        The states just outside show that.
        """

        def successor(key: Array, state: PyTree) -> PyTree:
            events, rates = sampled_moves(self.model, key, state)
            event = take(events, jax.random.categorical(key, jnp.log(rates)))
            return where(rates.sum() > 0, self.model.after(state, event), state)

        explorers = take(sample.states, EXPLORERS)
        moved = jax.vmap(successor)(
            jax.random.split(jax.random.key(1), length(explorers)), explorers
        )
        states = jax.tree.map(lambda old, new: old.at[EXPLORERS].set(new), sample.states, moved)
        return Sample(states, sample.weights.at[EXPLORERS].multiply(EXPLORER_WEIGHT))

    def assess(self, k: Array, parameters: PyTree, sample: Sample) -> Assessment:
        states, weights = self.explored(sample)
        potentials, log_r = self.evaluate(k, parameters, states)
        weights = jnp.where(potentials == -jnp.inf, 0, weights)
        loss = variance(potentials, weights.at[EXPLORERS].set(0))
        # Even at no weight, a state that overflows would make the gradient NaN.
        usable = jnp.abs(potentials) < 1e15
        weights = jnp.where(usable, weights, 0)
        chosen = jnp.where(usable, jnp.arange(usable.size), jnp.argmax(weights))
        states, log_r = take((states, log_r), chosen)
        return Assessment(loss, variance(potentials, weights), Sample(states, weights), log_r)

    def residuals(self, k: Array, parameters: PyTree, states: PyTree, units: Units) -> Array:
        """The residuals of the Euler step, but for the term of the old log r."""
        potentials, log_r = self.evaluate(k, parameters, states)
        return (potentials - units.rate * log_r) / units.spread
