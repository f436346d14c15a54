"""Lattices of every kind, with the array path that each takes."""

import jax
import jax.numpy as jnp
from support import triangle, winding

import jaxclone as jc

m = jc.models


def random_levels(shape, levels):
    return lambda key: jax.random.randint(key, shape, 0, levels)


CROSS = [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)]


spread = jc.Rule(
    CROSS, lambda s, *n: jnp.where(s > 0, 1.0, 0.1 + sum(n)), lambda s, *n: (1 - s, *n)
)


swap = jc.Rule([(0, 0), (1, -1)], lambda a, b: 1.0 + a, lambda a, b: (b, a), counts={"swaps": 2.0})


cycle = jc.Rule([-2, 0], lambda a, b: 0.5 + a, lambda a, b: (a, (b + 1) % 3), at=[0, 3, -1])


trade = jc.Rule([0, 1], lambda a, b: 1.0 * (a > b), lambda a, b: (b, a), counts={"swaps": 1.0})


def constrained_grid(side, c, unit=1.0):
    """The East model on a torus."""
    rate = jax.tree_util.Partial(_facilitated, c, unit)
    flip = jc.Rule([(0, 0), (-1, 0), (0, -1)], rate, lambda spin, *near: (1 - spin, *near))
    return jc.Lattice((side, side), [flip], lambda key: jnp.ones((side, side), int))


def _facilitated(c, unit, spin, *near):
    return unit * jnp.where(spin == 0, c, 1 - c) * sum(near)


CASES = {
    "inclusion": ("AttractingGas", m.inclusion(16, 30, 0.37, 0.7), "current"),
    "inclusion on two sites": ("AttractingGas", m.inclusion(2, 255, 1.0, 1.0), "current"),
    "inclusion, crowded": ("AttractingGas", m.inclusion(3, 900, 2.5, 0.0), "activity"),
    "inclusion, long": ("AttractingGas", m.inclusion(131, 20, 1.0, 0.3), "current"),
    "zero range": ("Blocks", m.zero_range(7, 300, 3.0, 0.9), "current"),
    "unequal left and right totals": (
        "Blocks",
        jc.LatticeGas(9, 12, lambda n, m: n**1.5 / (1 + m), 0.6),
        "current",
    ),
    "exclusion": ("Bits", m.exclusion(64, 32, 0.7), "current"),
    "exclusion on two sites": ("Bits", m.exclusion(2, 1, 0.3), "current"),
    "exclusion, long and odd": ("Bits", m.exclusion(601, 40, 1.0), "activity"),
    "open exclusion": ("Bits", m.open_exclusion(33, 0.6, 0.9, 0.7, 0.1, 0.2), "current"),
    "two spins": ("Bits", m.fredrickson_andersen(2, 0.3), "activity"),
    "ising": ("Bits", m.glauber_ising(37, 0.5, field=0.2), ["activity", "occupation"]),
    "grid of bits": ("Bits", jc.Lattice((5, 7), [spread, swap], random_levels((5, 7), 2)), "swaps"),
    "open grid of bits": (
        "Bits",
        jc.Lattice((3, 12), [spread, swap], random_levels((3, 12), 2), periodic=False, outside=1),
        "activity",
    ),
    "open chain of three levels": (
        "Blocks",
        jc.Lattice(
            11, [cycle, trade], random_levels((11,), 3), levels=3, periodic=False, outside=2
        ),
        ["swaps", "occupation"],
    ),
    "unbounded grid": (
        "Blocks",
        jc.Lattice((4, 3), [swap], random_levels((4, 3), 9), levels=None),
        "swaps",
    ),
    "general, many events": (
        "General",
        m.exclusion(150, 60, 0.7),
        jc.observables.occupation([1, 5]),
    ),
    "general, a matrix": ("General", triangle, winding),
}
