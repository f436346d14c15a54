"""What all the native loops are given, and what they give back."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxclone.base.pytrees import Array, real_dtype
from jaxclone.dynamics.protocol import poison_negative
from jaxclone.processes.lattice import Lattice


class Tilt(NamedTuple):
    exponents: Array  # k . g, for each rule
    occupied: bool  # whether an observable integrates the sum of the values

    def of(self, rule: Any, rates: Array) -> tuple[Array, Array]:
        """A rule's tilted rates, and their excess over the original ones."""
        rates, exponent = poison_negative(rates), self.exponents[rule]
        tilted, excess = rates * jnp.exp(exponent), rates * jnp.expm1(exponent)
        return jnp.where(rates == 0, 0, tilted), jnp.where(rates == 0, 0, excess)


class Outcome(NamedTuple):
    """Clones after a loop. One that met a rate which is not finite has time left."""

    clones: Array
    sums: Array  # (3, clones): the time left, and the integrals of the excess and the occupation
    fired: Array  # (rules, clones): the jumps by each rule

    def stuck(self, limit: Array) -> Array:
        return (self.sums[0] > 0) & (sum(self.fired) < limit)

    @staticmethod
    def blank(clones: Array, model: Lattice) -> tuple[Any, Any, Any]:
        """The results of a loop that changes the clones in place."""
        sums = jax.ShapeDtypeStruct((3, len(clones)), real_dtype())
        return clones, sums, jax.ShapeDtypeStruct((len(model.rules), len(clones)), jnp.int32)
