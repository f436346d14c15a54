"""The end of a step, once an engine has moved the clones: the weights, the sums and the clock."""

import jax.numpy as jnp

from jaxclone._core import compensated
from jaxclone._core.pytrees import Array, Scalar, real
from jaxclone._core.reductions import over_clones
from jaxclone.simulate.engines import lineage
from jaxclone.simulate.engines.layout import pick_clones
from jaxclone.simulate.engines.population import Fault, Info, Move, Population, weigh


def settle(
    population: Population, move: Move, seed: Array, until: Array, lag: Scalar
) -> tuple[Population, Info]:
    """The population after the move, and the step's record.

    ``seed`` is the next step's. The move's increments have the measures' after their own.

    The record's ``final_mean`` is left empty.
    """
    weighed = weigh(move.weights, move.log_weights)
    weights, growth = weighed.weights, weighed.growth + move.log_growth
    fault = jnp.where(growth == -jnp.inf, Fault.EXTINCT, move.fault)
    tallies = ~(move.log_weights < jnp.inf), move.jumps >> 8, move.jumps & 255, move.selections
    bad, *counts = over_clones(sums=[each.astype(jnp.int32) for each in tallies])
    broken = (bad > 0) | ~(growth < jnp.inf)
    fault = jnp.where(broken & (move.fault != Fault.EXTINCT), Fault.BAD_NUMBER, fault)
    growth = jnp.where(fault == Fault.EXTINCT, -jnp.inf, growth)
    lines, added = lineage.extend(
        population.lineage, move.parents, move.increments, weighed, move.duration, lag
    )
    arrived = move.duration >= compensated.difference(until, population.clock)
    totals = population.totals
    if totals is not None:
        totals = compensated.add(pick_clones(totals, move.parents), move.increments[0])
    advanced = Population(
        clones=move.clones,
        # After a bad number, the NaN weights show which clones met it.
        weights=jnp.where(fault == Fault.BAD_NUMBER, 0 * move.log_weights + 1, weights),
        seed=seed,
        steps=population.steps + 1,
        clock=jnp.where(arrived, until, compensated.add(population.clock, move.duration)),
        growth=compensated.add(population.growth, growth),
        timing=move.timing._replace(
            unselected_time=move.timing.unselected_time + move.duration,
            unselected_growth=move.timing.unselected_growth + growth,
        ),
        lineage=lines,
        fault=jnp.where(population.fault > 0, population.fault, fault).astype(jnp.int32),
        totals=totals,
    )
    return advanced, Info(
        duration=move.duration,
        log_growth=growth,
        log_factor=real(move.log_factor),
        collapses=real(added.collapsed),
        line_mean=added.mean,
        line_covariance=added.covariance,
        final_mean=jnp.zeros(0),
        counts=jnp.stack(counts),
    )
