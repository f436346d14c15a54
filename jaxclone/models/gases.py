"""Lattice gases."""

import jax.numpy as jnp

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, Formula
from jaxclone.models.spins import coin_start
from jaxclone.processes.gas import Attraction, LatticeGas, hop_rules
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.rule import Rule


def inclusion(sites: int, particles: int, d: float, p: float) -> LatticeGas:
    """The inclusion process on a ring: rate(n, m) = n (d + m), a share p of it rightward."""
    return LatticeGas(sites, particles, Attraction(checks.number("d", d, 0)), p)


def exclusion(sites: int, particles: int, p: float) -> LatticeGas:
    """Exclusion on a ring: rate(n, m) = n (1 - m). p = 1 is the TASEP and p = 0.5 the SSEP."""
    return LatticeGas(sites, particles, _excluded, p, capacity=1)


def zero_range(sites: int, particles: int, b: float, p: float) -> LatticeGas:
    """The zero-range process on a ring: rate(n, m) = 1 + b / n for n > 0."""
    return LatticeGas(sites, particles, Formula(_zero_range, b=checks.number("b", b, -1)), p)


def open_exclusion(
    sites: int, p: float, alpha: float, beta: float, gamma: float, delta: float
) -> Lattice:
    """Exclusion between two reservoirs. The current counts all ``sites + 1`` bonds.

    Particles enter at ``alpha`` and leave at ``gamma`` on the left; they leave at ``beta`` and
    enter at ``delta`` on the right. Each site starts full with probability 1/2.
    """
    sites = checks.integer("sites", sites, 1)

    def reservoir(name: str, rate: float, site: int, change: int, current: int) -> Rule:
        rates = Formula(_exchange, change, rate=checks.number(name, rate, 0))
        return Rule((0,), rates, Formula(_add, change), at=[site], counts={"current": current})

    rules = [
        *hop_rules(Formula(_excluded), checks.number("p", p, 0, 1)),
        reservoir("alpha", alpha, site=0, change=1, current=1),
        reservoir("gamma", gamma, site=0, change=-1, current=-1),
        reservoir("beta", beta, site=-1, change=-1, current=1),
        reservoir("delta", delta, site=-1, change=1, current=-1),
    ]
    return Lattice(sites, rules, periodic=False, **coin_start(sites))


def _excluded(n: Array, m: Array) -> Array:
    return n * (1 - m)


def _zero_range(n: Array, m: Array, *, b: Array) -> Array:
    return 1 + b / jnp.maximum(n, 1)


def _exchange(change: int, n: Array, *, rate: Array) -> Array:
    return rate * (1 - n if change > 0 else n)


def _add(change: int, n: Array) -> tuple[Array]:
    return (n + change,)
