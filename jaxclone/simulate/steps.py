"""The loop over one population's steps, which a compiled call runs."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxclone._core import compensated
from jaxclone._core.pytrees import Array, PyTree, anywhere, flatten, like, real, where
from jaxclone.simulate.engines.population import Fault, Info, Population, Replay, unstarted
from jaxclone.simulate.stepper import Stepper

#: The steps between two waits for the host, where no loop of ticks makes a GPU wait in any case.
FUSED_BLOCK = 16


def take_steps(
    stepper: Stepper, population: Population, controls: Array, most: int, batched: bool = False
) -> tuple[Array, Population, Info]:
    """The steps taken, the population, and a record of up to ``most``.

    ``controls`` are the pair ``until``, the longest step, the lag and the most steps for this call.
    """
    blank = unstarted(stepper.problem, 0, jnp)[1]
    loop = _in_one_flat_loop if batched else _one_by_one
    records = jnp.zeros((most, _words(blank).size), np.uint32)
    with jax.named_scope("steps"):
        taken, population, records = loop(stepper, population, controls, records)
    return taken, population, jax.vmap(functools.partial(_from_words, blank))(records)


def _goes_on(count: Array, population: Population, controls: Array) -> Array:
    left = compensated.difference(controls[:2], population.clock)
    return (count < controls[4]) & (left > 0) & (population.fault == Fault.NONE)


def _words(tree: PyTree) -> Array:
    """All the bits of a tree as one vector, which one kernel can write."""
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


def _one_by_one(
    stepper: Stepper, population: Population, controls: Array, records: Array
) -> tuple[Array, Population, Array]:
    def step(carried: PyTree) -> PyTree:
        count, population, records = carried
        population, info = stepper.step(population, controls[:2], controls[2], controls[3])
        records = lax.dynamic_update_index_in_dim(records, _words(info), count, 0)
        return count + 1, population, records

    start = jnp.int32(0), population, records
    return lax.while_loop(lambda carried: _goes_on(*carried[:2], controls), step, start)


class _Numbers(NamedTuple):
    """All that the flat loop carries, but for the clones and the records."""

    active: Array
    taken: Array
    replay: Replay
    population: Population

    @staticmethod
    def of(taken: Array, replay: Replay, population: Population, controls: Array) -> "_Numbers":
        active = _goes_on(taken, population, controls)
        return _Numbers(active, taken, replay, population._replace(clones=None))


def _in_one_flat_loop(
    stepper: Stepper, population: Population, controls: Array, records: Array
) -> tuple[Array, Population, Array]:
    """Take the steps on an accelerator, which waits for its host at each test of a loop.

    A replay is one more turn of this loop, and all populations of a batch turn together. One that
    has ended, or whose attempt is void, stays as it was.
    """
    no_replay = Replay(jnp.array(False), real(0.0), jnp.int32(0))
    first = _Numbers.of(jnp.int32(0), no_replay, population, controls)

    def turn(carried: PyTree) -> PyTree:
        words, clones, records = carried
        active, taken, replay, old = _from_words(first, words)
        old = old._replace(clones=clones)
        # With no time to go, a population that has stopped keeps no other waiting for its ticks.
        until = jnp.where(active, controls[:2], old.clock)
        new, info, replay = stepper.attempt(old, until, controls[2], controls[3], replay)
        replay = like(no_replay, replay)
        kept = active & ~replay.due
        records = records.at[jnp.where(kept, taken, len(records))].set(_words(info), mode="drop")
        population = where(kept, new, old)
        numbers = _Numbers.of(taken + kept, replay, population, controls)
        return _words(numbers), population.clones, records

    def turns(carried: PyTree) -> PyTree:
        return lax.scan(lambda x, _: (turn(x), None), carried, length=FUSED_BLOCK)[0]

    start = _words(first), population.clones, records
    body = turns if stepper.dynamics.native else turn
    words, clones, records = lax.while_loop(lambda x: anywhere(x[0][0] > 0), body, start)
    last = _from_words(first, words)
    return last.taken, last.population._replace(clones=clones), records
