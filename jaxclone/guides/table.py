"""One value of log r for each state of a finite model."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core.pytrees import Array, Numbers, PyTree, real
from jaxclone._core.storage import archive
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.guides.family import Family
from jaxclone.processes.process import Process


def _words(state: PyTree) -> Array:
    def of(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            bits = jax.lax.bitcast_convert_type(leaf.astype(np.float32), np.uint32)
            # Round numbers end in zero bits, which a product would push out of the word.
            return jnp.where(leaf == 0, 0, bits ^ (bits >> 16))
        return leaf.astype(np.int32).astype(np.uint32)

    return jnp.concatenate([jnp.ravel(of(jnp.asarray(leaf))) for leaf in jax.tree.leaves(state)])


def draw_multipliers(width: int) -> np.ndarray:
    """The multipliers that ``hashes_of`` needs for states with that many entries."""
    return np.random.default_rng(0).integers(2**32, size=(2, width), dtype=np.uint32) | 1


def hashes_of(state: PyTree, multipliers: Numbers) -> Array:
    words = _words(state)
    if words.size != multipliers.shape[1]:
        raise ValueError(
            f"guide is a table of states with {multipliers.shape[1]} entries, but this model's "
            f"have {words.size}; make a guide for this model."
        )
    return jnp.sum(words * multipliers, axis=1, dtype=np.uint32)


def _all_hashes(states: PyTree, multipliers: Array) -> Array:
    return jax.vmap(hashes_of, (0, None))(states, multipliers)


@archive.storable("table_family")
class Table(Family):
    """Finds a state by two 32-bit hashes. A state that is not listed has log r = 0.

    Args:
        states: the states, stacked on a first axis, in the order of the parameters.
    """

    _static = ("probes",)
    _stored = "multipliers", "order", "first", "second", "probes"

    def __init__(self, states: PyTree):
        width = jax.eval_shape(jax.vmap(_words), states).shape[1]
        self.multipliers = draw_multipliers(width)
        hashes = Jitted(states).call(_all_hashes, self.multipliers)
        self.order = np.argsort(hashes[:, 0]).astype(np.int32)
        self.first, self.second = hashes[self.order].T
        self.probes = int(np.unique(self.first, return_counts=True)[1].max())

    def lists_the_states_of(self, other: "Table") -> bool:
        return np.array_equal([self.first, self.second], [other.first, other.second])

    def init(self, model: Process, key: Array) -> PyTree:
        return jnp.zeros(self.order.size)

    def log_r(self, model: Process, parameters: PyTree, state: PyTree) -> Array:
        hashes = hashes_of(state, self.multipliers)
        first, second, order = map(jnp.asarray, (self.first, self.second, self.order))
        place, value = jnp.searchsorted(first, hashes[0], method="scan_unrolled"), real(0.0)
        for probe in range(self.probes):
            at = jnp.minimum(place + probe, first.size - 1)
            found = (first[at] == hashes[0]) & (second[at] == hashes[1])
            value = jnp.where(found, real(parameters)[order[at]], value)
        return value
