"""Whether a diffusion's SCGF is infinite, which a finite population need not show; and if it kills.

A noise u(t) has the probability exp(-C), with the cost C = integral of u^2 / 2. So E[exp(k A)] is
infinite if k A - C grows without bound when some u is scaled up. Only paths that a noise really
drives are tried, so a conserved quantity or a wall gives no false alarm.
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, PyTree, dot, real, real_dtype
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.observable import all_h
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.survey.point import Point

_PIECES = 1024
#: Each has 4 times the amplitude of the one before.
_COSTS = 16.0 ** np.arange(9)
_DISTANCES = 1e3, 1e7
_AGREEMENT = 0.02


def diverges(point: Point[Diffusion], multiples: np.ndarray, time: float) -> np.ndarray:
    """Whether the SCGF is infinite at each of those positive multiples of the point's k.

    ``time`` is that of the run.
    """
    if not _may_outgrow_its_cost(point):
        return np.zeros(multiples.size, bool)
    model = point.problem.model
    shape = 1 + np.random.default_rng(0).normal(size=(_PIECES, model.noises))
    piece, dt = 16 * max(time / _PIECES, float(model.dt)), float(model.dt)
    while piece > dt and not _is_resolved(point, shape, piece):
        piece = max(piece / 4, dt)
    shapes = [np.ones_like(shape), -np.ones_like(shape)]
    # A function that has no derivative is left with those two.
    with contextlib.suppress(ValueError, TypeError, NotImplementedError):
        shapes.append(_best_shape(point, [shape, -shape], piece))
    return np.any([_runs_away(point, each, piece, multiples) for each in shapes], axis=0)


def kills(point: Point[Diffusion]) -> bool:
    """Whether h is -inf somewhere round the start."""
    return bool(point.call(_kills))


def _kills(problem: Problem[Diffusion]) -> Array:
    model = problem.model
    x, unravel = ravel_pytree(model.start(streams.example_key()))
    offsets = np.random.default_rng(0).normal(size=(256, x.size)) * np.logspace(-3, 3, 256)[:, None]
    h = jax.vmap(lambda y: all_h(problem.observables, model.wrapped(unravel(y)), 0.0))
    return jnp.any(h(x + real(offsets)) == -jnp.inf)


def _far_values(problem: Problem[Diffusion]) -> Array:
    """At each distance from the start: the highest k h, and the largest entry of k g."""
    model = problem.model
    x, unravel = ravel_pytree(model.start(streams.example_key()))
    ways = np.random.default_rng(0).normal(size=(16, x.size))

    def at(offset: Array, time: Array) -> Array:
        state = model.wrapped(unravel(x + offset))
        pairs = zip(problem.k, problem.observables, strict=True)
        pull = sum(k * each.field(state, time) for k, each in pairs if each.per_displacement)
        gain = dot(problem.k, all_h(problem.observables, state, time))
        return jnp.stack([gain, jnp.max(jnp.abs(pull))])

    offsets, times = (
        real([[*ways, *-ways]]) * real(_DISTANCES)[:, None, None],
        1.37 ** jnp.arange(32.0),
    )
    return jnp.nanmax(jax.vmap(jax.vmap(at), (0, None))(offsets, times - 1), axis=1)


def _may_outgrow_its_cost(point: Point[Diffusion]) -> bool:
    """Whether k A grows fast enough to diverge.

    With a constant noise, h must outgrow the distance.
    """
    model = point.problem.model
    near, far = point.call(_far_values).astype(float)
    powers = np.array([1.5 if model.has_constant_noise else 0.25, 0.25])
    grown = far > np.abs(near) * (_DISTANCES[1] / _DISTANCES[0]) ** powers
    return bool(np.any(grown | (far == np.inf)))


def _path(problem: Problem[Diffusion], noises: Array, piece: Array, cuts: Array | int) -> Array:
    """The values of k A and of the integral of |k dA|, under a noise that is constant in each
    piece.
    """
    model = problem.model
    start, unravel = ravel_pytree(model.start(streams.example_key()))

    def slopes(x: Array, time: Array, noise: Array) -> tuple[Array, Array]:
        state, now = model.wrapped(unravel(x)), model.at(time)
        velocity = now.drift_at(state) + now.noise_at(state).displacement(noise)
        gain = dot(problem.k, all_h(problem.observables, state, time))
        for k, each in zip(problem.k, problem.observables, strict=True):
            gain += k * dot(each.field(state, time), velocity) if each.per_displacement else 0
        return velocity, jnp.stack([gain, jnp.abs(gain)])

    def through(carried: PyTree, given: tuple[Array, Array]) -> PyTree:
        (began, noise), step = given, piece / cuts

        def heun(cut: Array, carried: PyTree) -> PyTree:
            first = slopes(carried[0], began + cut * step, noise)
            second = slopes(carried[0] + step * first[0], began + (cut + 1) * step, noise)
            return jax.tree.map(lambda x, a, b: x + step * (a + b) / 2, carried, first, second)

        return lax.fori_loop(0, cuts, heun, carried), None

    return lax.scan(through, (start, jnp.zeros(2)), (piece * jnp.arange(_PIECES), noises))[0][1]


def _at_cost(shape: Array, piece: Array, cost: Array) -> Array:
    return shape * jnp.sqrt(2 * cost / piece / jnp.sum(shape**2))


def _paths(
    problem: Problem[Diffusion], shape: Array, piece: Array, cuts: Array, costs: Array
) -> Array:
    def at(cost: Array) -> Array:
        return _path(problem, _at_cost(shape, piece, cost), piece, cuts)

    return jax.vmap(at, out_axes=1)(costs)


def _gains(
    point: Point[Diffusion], shape: np.ndarray, piece: float, cuts: int, costs: np.ndarray = _COSTS
) -> np.ndarray:
    """What ``_path`` gives for each of the costs, with each piece cut into that many steps."""
    arguments = shape.astype(real_dtype()), real_dtype().type(piece), np.int32(cuts)
    return point.call(_paths, *arguments, costs.astype(real_dtype())).astype(float)


def _is_resolved(point: Point[Diffusion], shape: np.ndarray, piece: float) -> bool:
    coarse, fine = (_gains(point, shape, piece, cuts)[:, 2] for cuts in (1, 4))
    with np.errstate(invalid="ignore"):
        return bool(np.all(np.abs(coarse - fine) <= _AGREEMENT * fine[1]) and fine[1] < np.inf)


def _slope(
    problem: Problem[Diffusion], shape: Array, piece: Array, cost: Array
) -> tuple[Array, Array]:
    def loss(shape: Array) -> Array:
        return -_path(problem, _at_cost(shape, piece, cost), piece, 1)[0] / cost

    return jax.value_and_grad(loss)(shape)


def _best_shape(point: Point[Diffusion], starts: list[np.ndarray], piece: float) -> np.ndarray:
    """The noise that gains the most, at a high cost at which the steps are still stable."""
    gains = np.array([_gains(point, each, piece, 1)[0, :7] for each in starts])
    level, kind = max(int(np.isfinite(gains).all(axis=0).sum()) - 2, 0), real_dtype().type
    start, unit = starts[np.argmax(gains[:, level])], np.abs(gains[:, level]).max() / _COSTS[level]

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        shape = flat.reshape(start.shape).astype(kind)
        value, slope = point.call(_slope, shape, kind(piece), kind(_COSTS[level]))
        if not (np.isfinite(value) and np.isfinite(slope).all() and unit > 0):
            return 1e30, 0 * flat
        return float(value) / unit, slope.ravel().astype(float) / unit

    limits = {"maxfun": 100, "maxiter": 80, "gtol": 0, "ftol": 1e-6}
    found = scipy.optimize.minimize(
        loss, start.ravel(), jac=True, method="L-BFGS-B", options=limits
    )
    return found.x.reshape(start.shape)


def _runs_away(
    point: Point[Diffusion], shape: np.ndarray, piece: float, multiples: np.ndarray
) -> np.ndarray:
    """Whether k A - C is huge and still accelerating, at the highest costs that can be followed."""
    costs, found, usual = _COSTS, np.zeros(multiples.size, bool), None
    for _ in range(3):
        rough, gains = (_gains(point, shape, piece, cuts, costs)[0] for cuts in (4, 8))
        with np.errstate(invalid="ignore"):
            sound = np.isfinite(gains) & (np.abs(rough - gains) <= _AGREEMENT * np.abs(gains))
        tops, surplus = (
            np.flatnonzero(sound[1:] & sound[:-1]) + 1,
            multiples[:, None] * gains - costs,
        )
        usual = 1 + np.abs(surplus[:, 0]) if usual is None else usual
        for top in tops[-1:]:
            least = np.max(
                [6 * surplus[:, top - 1], 1e3 * usual], axis=0, initial=1e-3 * costs[top]
            )
            found |= (surplus[:, top] > least) & ~np.any(surplus[:, top:] < 0, axis=1)
        # An exponential growth may go from nothing to an overflow between two of the costs.
        last = np.argmin(np.isfinite(gains))
        if found.all() or not last:
            break
        costs = np.geomspace(costs[last - 1], costs[last], costs.size)
    return found
