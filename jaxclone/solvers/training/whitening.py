"""Coordinates in which the training loss is round.

Its curvature spans many orders of magnitude, and the flattest directions are the slow modes that
matter most. In raw parameters an optimiser would need thousands of steps to reach them.

A random sketch of the loss's Gauss-Newton matrix gives coordinates in which L-BFGS needs few steps.
A ridge keeps to one direction for every 16 states. It holds a ring's far couplings closer to their
shared shapes than the near ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxclone._core.pytrees import Array, Numbers, PyTree, dot, real_dtype, take
from jaxclone.run.sampler import Sample
from jaxclone.solvers.training.objective import Objective, Units

_MOST_ROWS = 1024
_MOST_ENTRIES = 2**23
_STATES_PER_DIRECTION = 16


class Whitening(NamedTuple):
    """Maps coordinates z to a change of the parameters, which costs ``ridge`` times its square."""

    basis: Numbers
    scales: Numbers
    rest: Numbers  # the scale of all directions outside the basis
    ridge: Numbers

    def change(self, z: Array) -> Array:
        return dot(self.basis, self.scales * dot(z, self.basis)) + self.rest * z


def _rows(parameters: int, states: int) -> int:
    return max(1, min(_MOST_ROWS, 8 * parameters + 64, _MOST_ENTRIES // parameters, states // 4))


def blank_whitening(parameters: int, states: int) -> Whitening:
    """An empty whitening, of the shapes that ``whitening`` will give."""
    rank = min(_rows(parameters, states), parameters)
    shapes = (parameters, rank), (rank,), (), ()
    return Whitening(*(np.zeros(shape, real_dtype()) for shape in shapes))


def sketch(
    objective: Objective, k: Array, parameters: PyTree, sample: Sample, units: Units
) -> Array:
    """A short matrix S for which S' S estimates the covariance of the residuals' gradients.

    Each row is a sum of gradients with random signs, over its own few states. So all the rows cost
    about as much as one gradient over the sample.
    """
    flat, unravel = ravel_pytree(parameters)
    count = sample.weights.size
    rows = _rows(flat.size, count)
    generator, size = np.random.default_rng(0), count // rows
    members = generator.permutation(count)[: rows * size].reshape(rows, size)
    states, weights = take(sample, members)
    weights = weights / jnp.maximum(jnp.sum(weights), 1e-30)
    factors = jnp.sqrt(weights) * generator.choice([-1, 1], members.shape)
    # Factors that sum to zero take out the mean gradient.
    totals = jnp.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
    factors -= weights * factors.sum(axis=1, keepdims=True) / totals

    def row(own: tuple[PyTree, Array]) -> Array:
        def mixed(flat: Array) -> Array:
            return jnp.sum(own[1] * objective.residuals(k, unravel(flat), own[0], units))

        return jax.grad(mixed)(flat) * objective.spreads(parameters)

    batch = max(size for size in range(1, 17) if rows % size == 0)
    return jax.lax.map(row, (states, factors), batch_size=batch) * np.sqrt(size / max(size - 1, 1))


def whitening(rows: np.ndarray, states: int) -> Whitening:
    """Make the coordinates from a ``sketch`` of that many states.

    It runs on the host, since it needs float64.
    """
    rows = np.nan_to_num(rows.astype(np.float64), posinf=0, neginf=0)
    tall = rows.shape[0] >= rows.shape[1]
    curvatures, basis = np.linalg.eigh(rows.T @ rows if tall else rows @ rows.T)
    top = curvatures[-1] if curvatures[-1] > 0 else 1.0
    curvatures = np.maximum(curvatures, 0)
    # A prior that a parameter changes by about 1, unless even that is barely felt.
    ridge = np.clip(1 / states, 1e-9 * top, 1e-3 * top)
    # Directions beyond what the sample can determine would be fitted to its noise.
    while np.sum(curvatures / (curvatures + ridge)) > max(states / _STATES_PER_DIRECTION, 16):
        ridge *= 1.5
    scales, rest = 1 / np.sqrt(curvatures + ridge), 0.0
    if not tall:
        basis = rows.T @ basis / np.sqrt(curvatures + 1e-15 * top)
        rest = scales.max()
    parts = basis, scales - rest, rest, ridge
    return Whitening(*(np.asarray(part, real_dtype()) for part in parts))
