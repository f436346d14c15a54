"""First-passage problems, with their answers by other methods."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxclone as jc


def first(state):
    return state[0]


def own(state):
    return state


def births(unit=1.0):
    """Births at rate 1 and deaths at n / 10, from 10, as a reaction network."""
    return jc.models.reaction_network([[1], [-1]], [1 / unit, 0.1 / unit], [10])


def births_matrix(size=61):
    return np.diag(np.ones(size - 1), 1) + np.diag(0.1 * np.arange(1, size), -1)


def by_linear_algebra(rates, start, target, *, home=(), time=None):
    """The chance of a hit; or with neither end, the mean time. The start must not be at home."""
    generator = rates - np.diag(rates.sum(axis=1))
    inside = np.setdiff1d(np.arange(len(rates)), [*target, *home])
    within, hits = generator[np.ix_(inside, inside)], rates[np.ix_(inside, target)].sum(axis=1)
    if time is None:
        values = np.linalg.solve(-within, hits if len(home) else np.ones(inside.size))
    else:
        bordered = np.block([[within, hits[:, None]], [np.zeros(inside.size + 1)]])
        values = scipy.linalg.expm(time * bordered)[:-1, -1]
    return values[np.searchsorted(inside, start)]


def births_truth(level, *, home=(), time=None):
    return by_linear_algebra(births_matrix(), 10, np.arange(level, 61), home=home, time=time)


def detour():
    """The road along y = 0 is steep. That through y = 12 is 1e16 times likelier, but begins by
    making no progress in x."""
    steps = jnp.array([[1, 0], [-1, 0], [0, 1], [0, -1]])

    def rates(state):
        x, y = state
        onward, back = 0.12 * (y == 0) + 0.9 * (y == 12), (x > 0) & (y % 12 == 0)
        return jnp.array([onward, 1.0 * back, 0.45 * (x == 0) * (y < 12), 1.0 * (x == 0) * (y > 0)])

    return jc.JumpProcess(lambda key: jnp.array([0, 0]), rates, lambda n, event: n + steps[event])


def three_wells(left_barrier):
    """A walk from the middle well, at 32, with a far deeper well on the left."""
    energy = np.interp(np.arange(61), [0, 10, 22, 32, 45, 60], [3, -9, left_barrier, 0, 10, 0])
    rates = np.diag(np.exp(-np.diff(energy) / 2), 1) + np.diag(np.exp(np.diff(energy) / 2), -1)
    return jc.JumpProcess.from_matrix(rates, start=32)
