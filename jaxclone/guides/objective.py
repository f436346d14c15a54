"""Fitting a guide: the exact eigenfunction makes the guided potential constant."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxclone.base.trees import Array, PyTree, real, where
from jaxclone.guides.family import Family
from jaxclone.processes.chain import MarkovChain
from jaxclone.processes.observable import Observable, all_g, all_h
from jaxclone.processes.process import Process

_DRAWS = 32


class Fit(NamedTuple):
    parameters: PyTree
    optimizer_state: PyTree
    loss_before: Array
    loss_after: Array
    diverged: Array


class _Search(NamedTuple):
    taken: Array
    idle: Array  # steps since the held-out loss last fell noticeably
    parameters: PyTree
    state: PyTree
    loss: Array
    best: PyTree
    least: Array


def _moves(model: Any, key: Array, state: PyTree) -> tuple[PyTree, Array]:
    """All the moves, or an equally weighted sample of a continuum."""
    if model.has_moves:
        return model.moves(state)
    events = jax.vmap(model.draw, (0, None))(jax.random.split(key, _DRAWS), state)
    total = 1.0 if isinstance(model, MarkovChain) else model.exit_rate(state)
    return events, jnp.full(_DRAWS, real(total) / _DRAWS)


def fit(
    model: Process,
    observables: tuple[Observable, ...],
    family: Family,
    optimizer: Any,
    steps: int,
    k: Array,
    parameters: PyTree,
    optimizer_state: PyTree,
    states: PyTree,
    weights: Array,
) -> Fit:
    """Lower the variance of (L_k r) / r over weighted states.

    The last quarter of them is held out, and the parameters that do best there are returned.
    """

    def fixed(key: Array, state: PyTree) -> PyTree:
        events, rates = _moves(model, key, state)
        tilts = jax.vmap(lambda event: k @ all_g(observables, state, event))(events)
        return state, events, rates, jnp.where(rates > 0, tilts, 0), k @ all_h(observables, state)

    samples = jax.vmap(fixed)(jax.random.split(jax.random.key(0), weights.size), states)
    weights = jnp.where(jnp.isfinite(samples[-1]), weights, 0)
    held_out = jnp.arange(weights.size) >= weights.size * 3 // 4

    def potentials(parameters: PyTree) -> Array:
        prepared = family.prepare(model, parameters)

        def one(state: PyTree, events: PyTree, rates: Array, tilts: Array, own: Array) -> Array:
            memory = family.remember(model, prepared, state)
            ratios = family.log_ratios(model, prepared, memory, state, events)
            tilted = jnp.sum(rates * jnp.exp(tilts + jnp.where(rates > 0, ratios, 0)))
            return own + (
                jnp.log(tilted) if isinstance(model, MarkovChain) else tilted - rates.sum()
            )

        return jnp.where(weights > 0, jax.vmap(one)(*samples), 0)

    def variance(values: Array, share: Array) -> Array:
        share = share / jnp.maximum(jnp.sum(share), 1e-30)
        return jnp.sum(share * (values - jnp.sum(share * values)) ** 2)

    before = variance(potentials(parameters), weights)
    unit = jnp.where(before > 0, before, 1)

    def losses(parameters: PyTree) -> tuple[Array, Array]:
        values = potentials(parameters)
        return variance(values, weights * ~held_out) / unit, variance(
            values, weights * held_out
        ) / unit

    def step(search: _Search) -> _Search:
        parameters = search.parameters
        (loss, check), gradient = jax.value_and_grad(losses, has_aux=True)(parameters)
        # The held-out loss decides, but not against a rise in the other.
        better = (check < search.least) & (loss < 2)
        best, least = where(better, (parameters, check), (search.best, search.least))
        idle = jnp.where(better & (check < 0.995 * search.least), 0, search.idle + 1)
        updates, state = optimizer.update(
            gradient,
            search.state,
            parameters,
            value=loss,
            grad=gradient,
            value_fn=lambda p: losses(p)[0],
        )
        parameters = optax.apply_updates(parameters, updates)
        return _Search(search.taken + 1, idle, parameters, state, loss, best, least)

    def goes_on(search: _Search) -> Array:
        return (search.taken <= steps) & (search.idle <= steps // 5) & jnp.isfinite(search.loss)

    zero = jnp.int32(0)
    start = _Search(zero, zero, parameters, optimizer_state, real(1.0), parameters, real(jnp.inf))
    end = jax.lax.while_loop(goes_on, step, start)
    after = variance(potentials(end.best), weights)
    # Once the loss is down to rounding, a step that fails is no divergence.
    diverged = ~(end.loss < 10) & (after > 1e-6 * before) & (before != 0)
    return Fit(end.best, end.state, before, after, diverged)
