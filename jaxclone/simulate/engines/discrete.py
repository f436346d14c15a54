"""Discrete time: weigh, select and move, at every step (Algorithm 1 of Angeli's thesis)."""

import jax
import jax.numpy as jnp

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, real
from jaxclone._core.tracing.random_bits import with_generator_written_out
from jaxclone.selection.kernel import Kernel, Span
from jaxclone.simulate.dynamics.chain import ChainDynamics
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.engines.population import Engine, Fault, Move, Population, reweigh


def _weigh_and_select(
    kernel: Kernel, layout: Layout, seed: Array, weights: Array, potentials: Array
) -> tuple[Array, Array, Array]:
    """The parents, the log of the growth, and whether the numbers were sound enough to select."""
    if layout.selects_natively(kernel):
        from jaxclone.simulate.engines.native import stages

        return stages.weigh_and_select(seed, weights, potentials)[1:4]
    weights, growth = reweigh(weights, potentials)
    sound = jnp.isfinite(growth) & jnp.all(potentials < jnp.inf)
    parents = kernel.ancestors(streams.as_key(seed), weights, Span(1.0, growth))
    return jnp.where(sound, parents, jnp.arange(layout.clones)).astype(jnp.int32), growth, sound


def discrete(
    dynamics: ChainDynamics,
    kernel: Kernel,
    layout: Layout,
    population: Population,
    seeds: Array,
    horizon: Array,
) -> Move:
    step, everyone = population.steps.astype(int), jnp.arange(layout.clones, dtype=jnp.int32)
    potentials = layout.collect(dynamics.pending_weights(population.clones, step))
    parents, growth, sound = _weigh_and_select(
        kernel, layout, seeds[0], population.weights, potentials
    )
    clones = layout.copy(population.clones, parents)
    keys = streams.as_key(layout.seeds(seeds[1], layout.lane_numbers()))
    move = with_generator_written_out(dynamics.move) if layout.native else dynamics.move
    jump = jax.vmap(move, (0, -1, None), -1)(keys, clones, step)
    log_weights, increments = layout.collect((jump.log_weight, jump.increments))
    # After a bad number the states stay put, so that the error can name the one at fault.
    moves = sound & jnp.all(log_weights < jnp.inf)
    return Move(
        clones=jax.tree.map(lambda new, old: jnp.where(moves, new, old), jump.clones, clones),
        parents=parents,
        weights=jnp.ones_like(population.weights),
        log_weights=jnp.where(jnp.all(potentials < jnp.inf), log_weights, potentials),
        increments=jnp.asarray(increments),
        duration=real(1.0),
        jumps=jnp.ones_like(everyone),
        selections=parents != everyone,
        timing=population.timing,
        log_growth=growth,
        fault=jnp.where(growth == -jnp.inf, Fault.EXTINCT, Fault.NONE),
    )


DISCRETE = Engine("lockstep", discrete)
