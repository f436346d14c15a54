"""Along which coordinates a diffusion repeats, and so what a guide may depend on.

A log r that grows along a coordinate on which the clones wander off is no longer a factor at the
ends of a path: it would change the SCGF.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxclone._core import checks, periods, streams
from jaxclone._core.pytrees import Array, PyTree, dot, flat, real_dtype
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.guides import Smooth
from jaxclone.processes.diffusion import Diffusion
from jaxclone.processes.observable import all_h
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.survey.point import Point

_MOST_SEARCHED = 64


def smooth_family(family: Smooth, problem: Problem[Diffusion], states: PyTree) -> Smooth:
    """Fit the family's features to the ``states`` that were scouted, shaped (points,
    clones, ...)."""
    points = np.hstack([x.reshape(x.shape[0] * x.shape[1], -1) for x in jax.tree.leaves(states)])
    point, real = Point(Jitted(), problem), real_dtype()
    lengths, anchors = point.call(_lengths).astype(float), points[:: -(-len(points) // 3)]
    for axis in np.flatnonzero(np.isinf(lengths))[:_MOST_SEARCHED]:
        way = np.eye(1, lengths.size, axis, dtype=real)[0]

        def signal(places: np.ndarray, way: np.ndarray = way) -> np.ndarray:
            values = point.call(_along, anchors * (1 - way), way, places.astype(real))
            return np.nan_to_num(values.astype(float), posinf=1, neginf=-1)

        span = 4 * float(np.abs(points[:, axis]).max()) or 1.0
        if not np.ptp(signal(np.linspace(-span, span, periods.SAMPLES)), axis=0).any():
            lengths[axis] = 0
        elif found := periods.find_period(signal, span, float(np.finfo(real).eps)):
            lengths[axis] = found
    return family.fitted_to(points.astype(float), lengths)


def warn_if_a_function_does_not_wrap(point: Point[Diffusion]) -> None:
    if point.problem.model.wrap is None:
        return
    for name, (here, there) in point.call(_a_turn_apart).items():
        gaps, sizes = np.nan_to_num(np.abs(here - there)), np.nan_to_num(np.abs(here))
        # A wall or a step may fall between the two by rounding, but not for many.
        if np.mean(np.any(gaps > 0.01 * sizes.max(axis=0), axis=1)) > 0.05:
            checks.warn(
                f"{name} does not repeat after wrap, and gets coordinates from 0 to wrap, so an "
                "angle just below 0 counts as nearly a whole turn. For one about 0, use "
                "(x + wrap / 2) % wrap - wrap / 2; if this is as meant, use x % wrap."
            )


def _a_turn_apart(problem: Problem[Diffusion]) -> dict[str, tuple[Array, Array]]:
    model, lengths = problem.model, _lengths(problem)
    turns = jnp.where(lengths < jnp.inf, lengths, 0)

    def values(state: PyTree) -> dict[str, Array]:
        fields = [each.field(state) for each in problem.observables if each.per_displacement]
        own = {"drift": model.drift_at(state), "noise": flat(model.noise_at(state))}
        return own | {"the observable": flat([all_h(problem.observables, state), fields])}

    def of(key: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        (x, unravel), draws = (
            ravel_pytree(model.start(key)),
            jax.random.uniform(key, (2, turns.size)),
        )
        x = jnp.where(turns > 0, turns * draws[0], x)
        return values(unravel(x)), values(unravel(x - turns * (draws[1] < 0.5)))

    here, there = jax.vmap(of)(jax.random.split(streams.example_key(), 64))
    return {name: (here[name], there[name]) for name in here}


def _lengths(problem: Problem[Diffusion]) -> Array:
    return problem.model.lengths(jax.tree.map(jnp.zeros_like, problem.state_shape()))


def _along(problem: Problem[Diffusion], anchors: Array, way: Array, places: Array) -> Array:
    """For each place on the lines through the anchors, a number that any function changes."""
    model = problem.model
    unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, problem.state_shape()))[1]

    def of(anchor: Array, place: Array) -> Array:
        state = unravel(anchor + place * way)
        fields = [each.field(state) for each in problem.observables if each.per_displacement]
        parts = model.drift_at(state), model.noise_at(state), all_h(problem.observables, state)
        values = flat([parts, fields])
        return dot(values, np.random.default_rng(0).uniform(0.5, 1.5, values.size))

    return jax.lax.map(lambda x: jax.vmap(of, (0, None))(anchors, x), places, batch_size=256)
