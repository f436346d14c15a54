"""The loop over one population's steps, which a compiled call runs."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxclone.base import compensated
from jaxclone.base.pytrees import Array, PyTree, anywhere, flatten, like, real, where
from jaxclone.engines.population import Fault, Info, Population, Replay, unstarted
from jaxclone.engines.stepper import Stepper

#: The steps between two waits for the host, where no loop of ticks makes a GPU wait in any case.
FUSED_BLOCK = 16


def take_steps(
    stepper: Stepper, population: Population, controls: Array, most: int, batched: bool = False
) -> Any:
    """The steps taken, the population, and a record of up to ``most``.

    ``controls`` are the pair ``until``, the longest step, the lag and the most steps for this call.
    """
    with jax.named_scope("steps"):
        return (_in_one_flat_loop if batched else _one_by_one)(stepper, population, controls, most)


def _goes_on(count: Array, population: Population, controls: Array) -> Array:
    left = compensated.difference(controls[:2], population.clock)
    return (count < controls[4]) & (left > 0) & (population.fault == Fault.NONE)


def _one_by_one(stepper: Stepper, population: Population, controls: Array, most: int) -> Any:
    def step(carried: Any) -> Any:
        count, population, records = carried
        population, info = stepper.step(population, controls[:2], controls[2], controls[3])
        rows = (ravel_pytree(part)[0] for part in (info[:-1], info[-1]))
        put = functools.partial(lax.dynamic_update_index_in_dim, index=count, axis=0)
        return count + 1, population, tuple(map(put, records, rows))

    # A step writes one row of floats and one of integers, rather than a row of each field.
    *blank, counts = unstarted(stepper.problem, 0, jnp)[1]
    floats, unravel = ravel_pytree(blank)
    records = tuple(jnp.zeros((most, x.size), x.dtype) for x in (floats, counts))
    start = jnp.int32(0), population, records
    ended = lax.while_loop(lambda carried: _goes_on(*carried[:2], controls), step, start)
    count, population, (floats, counts) = ended
    return count, population, Info._make([*jax.vmap(unravel)(floats), counts])


def _words(tree: PyTree) -> Array:
    """All its bits as one vector, which one kernel can write."""
    leaves = (x.astype(np.uint32) if x.dtype == bool else x for x in jax.tree.leaves(tree))
    return jnp.concatenate([lax.bitcast_convert_type(x, np.uint32).ravel() for x in leaves])


def _from_words(template: PyTree, words: Array) -> PyTree:
    (leaves, structure), found, start = flatten(template), [], 0
    for leaf in leaves:
        wide = leaf.dtype.itemsize == 8
        bits = words[start : start + (leaf.size << wide)].reshape(*leaf.shape, *[2] * wide)
        found.append(bits > 0 if leaf.dtype == bool else lax.bitcast_convert_type(bits, leaf.dtype))
        start += bits.size
    return structure.unflatten(found)


def _apart(population: Population) -> tuple[Population, Any]:
    """The population without the arrays that have an entry for each clone, and those arrays."""
    lines, none = population.lineage, cast(Any, None)
    bare = lines._replace(sums=none, family=none, origin=none)
    rest = population._replace(clones=none, weights=none, totals=none, lineage=bare)
    own = population.clones, population.weights, population.totals
    return rest, (*own, lines.sums, lines.family, lines.origin)


def _joined(rest: Population, by_clone: Any) -> Population:
    clones, weights, totals, sums, family, origin = by_clone
    lines = rest.lineage._replace(sums=sums, family=family, origin=origin)
    return rest._replace(clones=clones, weights=weights, totals=totals, lineage=lines)


def _in_one_flat_loop(stepper: Stepper, population: Population, controls: Array, most: int) -> Any:
    """For an accelerator, which waits for its host at each test of a loop.

    A replay is one more turn of this loop, and all populations of a batch turn together. One that
    has ended, or whose attempt is void, stays as it was.
    """
    rest, by_clone = _apart(population)
    no_replay = Replay(jnp.array(False), real(0.0), jnp.int32(0))
    small = _goes_on(jnp.int32(0), population, controls), jnp.int32(0), no_replay, rest
    blank = unstarted(stepper.problem, 0, jnp)[1]

    def turn(carried: Any) -> Any:
        words, by_clone, records = carried
        active, count, replay, rest = _from_words(small, words)
        old = _joined(rest, by_clone)
        # With no time to go, a population that has stopped keeps no other waiting for its ticks.
        until = jnp.where(active, controls[:2], old.clock)
        new, info, replay = stepper.attempt(old, until, controls[2], controls[3], replay)
        replay = like(no_replay, replay)
        kept = active & ~replay.due
        records = records.at[jnp.where(kept, count, most)].set(_words(info), mode="drop")
        population, count = where(kept, new, old), count + kept
        rest, by_clone = _apart(population)
        active = _goes_on(count, population, controls)
        return _words((active, count, replay, rest)), by_clone, records

    start = _words(small), by_clone, jnp.zeros((most, _words(blank).size), np.uint32)

    def turns(carried: Any) -> Any:
        return lax.scan(lambda x, _: (turn(x), None), carried, length=FUSED_BLOCK)[0]

    body = turns if stepper.dynamics.native else turn
    words, by_clone, records = lax.while_loop(lambda x: anywhere(x[0][0] > 0), body, start)
    _, count, _, rest = _from_words(small, words)
    return count, _joined(rest, by_clone), jax.vmap(functools.partial(_from_words, blank))(records)
