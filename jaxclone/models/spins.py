"""Rings of two-state sites that flip one at a time."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import checks
from jaxclone._core.pytrees import Array, Formula, PyTree, Scalar, real
from jaxclone.observables.local import Local, Terms, reading
from jaxclone.processes.host_starts import Draw, on_the_host
from jaxclone.processes.lattice import Lattice
from jaxclone.processes.rule import Rule


def east(sites: int, c: float) -> Lattice:
    """The East model: a spin flips up at c and down at 1 - c, times its left neighbour."""
    return _constrained(sites, c, (0, -1))


def fredrickson_andersen(sites: int, c: float) -> Lattice:
    """The East model with both neighbours: a spin's rates are multiplied by their sum."""
    return _constrained(sites, c, (0, -1, 1))


def contact(sites: int, infection: float, field: float) -> Lattice:
    """The contact process: 1 to 0 at rate 1; 0 to 1 at infection * (ill neighbours) + field.

    All sites start infected.
    """
    sites = checks.integer("sites", sites, 2)
    rate = Formula(
        _contact,
        infection=checks.number("infection", infection, 0),
        field=checks.number("field", field, 0),
    )
    return Lattice(sites, [Rule((0, -1, 1), rate, _flip)], Formula(_all_up, sites))


def glauber_ising(sites: int, beta: float, coupling: float = 1.0, field: float = 0.0) -> Lattice:
    """The Ising ring with Glauber's rates 1 / (1 + exp(beta * energy change)).

    The values n = 0, 1 stand for the spins s = 2 n - 1, and the energy is
    -coupling * sum(s_x s_{x+1}) - field * sum(s_x). It also offers the time integrals
    ``"energy"`` and ``"magnetisation"``. Spins start independent and unbiased.
    """
    sites = checks.integer("sites", sites, 2)
    terms = {
        "coupling": checks.number("coupling", coupling),
        "field": checks.number("field", field),
    }
    rate = Formula(_glauber, beta=checks.number("beta", beta, 0), **terms)
    observables = {
        "energy": _Energy(per_time=Formula(_energy, **terms)),
        "magnetisation": _Magnetisation(per_time=_magnetisation),
    }
    rules = [Rule((0, -1, 1), rate, _flip)]
    return Lattice(sites, rules, observables=observables, **coin_start(sites))


def coin_start(sites: int) -> dict[str, PyTree]:
    """The arguments that start a lattice with independent fair bits."""
    return {"init": Formula(_coins, sites), "log_initial": _log_coins}


def _constrained(sites: int, c: float, offsets: tuple[int, ...]) -> Lattice:
    sites, c = checks.integer("sites", sites, 2), checks.number("c", c, 0, 1)
    rules = [Rule(offsets, Formula(_facilitated, c=c), _flip)]
    return Lattice(
        sites, rules, Formula(_seeded, sites, c=c), log_initial=Formula(_log_seeded, c=c)
    )


def _flip(spin: Array, *neighbours: Array) -> tuple[Array, ...]:
    return (1 - spin, *neighbours)


def _facilitated(spin: Array, *neighbours: Array, c: Scalar) -> Array:
    return jnp.where(spin == 0, c, 1 - c) * sum(neighbours)


def _contact(spin: Array, left: Array, right: Array, *, infection: Scalar, field: Scalar) -> Array:
    return jnp.where(spin == 0, infection * (left + right) + field, 1)


def _glauber(
    n: Array, left: Array, right: Array, *, beta: Scalar, coupling: Scalar, field: Scalar
) -> Array:
    change = 2 * (2 * n - 1) * (coupling * 2 * (left + right - 1) + field)
    return jax.nn.sigmoid(-beta * change)


def _energy(state: Array, *, coupling: Scalar, field: Scalar) -> Array:
    spins = 2 * state - 1
    return -coupling * jnp.sum(spins * jnp.roll(spins, 1)) - field * jnp.sum(spins)


def _magnetisation(state: Array) -> Array:
    return jnp.sum(2 * state - 1)


def _bond_energy(n: Array, right: Array, *, coupling: Scalar, field: Scalar) -> Array:
    return -(2 * n - 1) * (coupling * (2 * right - 1) + field)


class _Energy(Local):
    per_time: Formula

    def terms(self, model: Lattice) -> Terms | None:
        bond = reading((0, 1), functools.partial(_bond_energy, **self.per_time.parameters))
        return Terms((), [bond]) if model.grid.periodic and len(model.grid.shape) == 1 else None


class _Magnetisation(Local):
    per_time: Formula

    def terms(self, model: Lattice) -> Terms | None:
        return Terms((), [reading([(0,) * len(model.grid.shape)], _magnetisation)])


@on_the_host(lambda sites: lambda _, count: np.ones((count, sites), np.int32))
def _all_up(sites: int, key: Array) -> Array:
    return jnp.ones(sites, jnp.int32)


@on_the_host(lambda sites: lambda generator, count: generator.integers(2, size=(count, sites)))
def _coins(sites: int, key: Array) -> Array:
    return jax.random.bernoulli(key, 0.5, (sites,))


def _log_coins(state: Array) -> float:
    return -state.size * math.log(2)


def _seeded_on_the_host(sites: int, *, c: Scalar) -> Draw:
    def draw(generator: np.random.Generator, count: int) -> np.ndarray:
        forced = np.arange(sites) == generator.integers(sites, size=(count, 1))
        return ((generator.random((count, sites)) < c) | forced).astype(np.int32)

    return draw


@on_the_host(_seeded_on_the_host)
def _seeded(sites: int, key: Array, *, c: Scalar) -> Array:
    """Equilibrium spins with one random site forced up, since all down never moves."""
    draws = jax.random.uniform(key, (sites + 1,))
    return (draws[1:] < c) | (jnp.arange(sites) == (draws[0] * sites).astype(int) % sites)


def _log_seeded(state: Array, *, c: Scalar) -> Array:
    up = real(jnp.sum(state))
    xlogy = jax.scipy.special.xlogy
    log_others = xlogy(jnp.maximum(up - 1, 0), c) + xlogy(state.size - up, 1 - c)
    return jnp.log(up / state.size) + log_others
