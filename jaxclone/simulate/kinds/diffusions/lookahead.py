"""A guide for a diffusion that knows how much time is left.

Without one, clones are selected for the A that they have gained, though much of it is decided by
where they were long before. To first order in k, the best log r(x, t) is k times the mean of the A
still to come. That is fitted here, on untilted paths. It is exact for a Gaussian A.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxclone._core import streams
from jaxclone._core.pytrees import Array, Numbers, PyTree, Scalar, flat, real, real_dtype
from jaxclone._core.reductions import total
from jaxclone._core.sines import cosine, sine
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.guides.family import Family
from jaxclone.processes.diffusion import Diffusion
from jaxclone.simulate.kinds.diffusions.paths import follow
from jaxclone.simulate.problem import Problem

_MOST_COORDINATES = 8
_PATHS, _KNOTS = 4096, 128


class Lookahead(Family[Diffusion]):
    """Linear in time between knots, and 0 at the end. Its one parameter is k."""

    def __init__(self, time: Scalar, centre: Numbers, weights: Numbers):
        self.time, self.centre, self.weights = time, centre, weights

    def log_r(self, model: Diffusion, parameters: PyTree, state: PyTree) -> Array:
        place = jnp.clip(model.now / self.time, 0, 1) * _KNOTS
        # A sum is worked out once, whereas XLA would look two rows up again for each clone.
        shares = jnp.maximum(1 - jnp.abs(place - jnp.arange(_KNOTS + 1)), 0)
        now = parameters * jnp.sum(shares[:, None, None] * real(self.weights), axis=0)
        first, second = _features(model, state, self.centre)
        return total(now[0] * first + now[1] * second)


def _features(model: Diffusion, state: PyTree, centre: Numbers) -> tuple[Array, Array]:
    """Each coordinate and its square, or its sine and cosine where it repeats."""
    x = flat(state) - centre
    if model.wrap is None:
        return x, x**2
    repeats, angles = model.lengths(state) < jnp.inf, 2 * np.pi * x / model.lengths(state)
    return jnp.where(repeats, sine(angles), x), jnp.where(repeats, cosine(angles), x**2)


def _paths(problem: Problem[Diffusion], seed: Array, steps: Array, dt: Array) -> tuple[Array, ...]:
    """The centre; the features at each knot; and the A from each knot to the next."""
    model = problem.model.replace(dt=dt)

    def path(key: Array) -> tuple[PyTree, Array]:
        def stretch(state: PyTree, knot: Array) -> tuple[PyTree, tuple[PyTree, Array]]:
            between = knot * steps, (knot + 1) * steps
            end, gains = follow(problem.replace(model=model), key, state, between)
            return end, (state, gains[0])

        return jax.lax.scan(stretch, model.start(key), jnp.arange(_KNOTS, dtype=jnp.int32))[1]

    states, gains = jax.vmap(path, out_axes=1)(streams.keys_for(seed, jnp.arange(_PATHS)))
    centre = jax.vmap(jax.vmap(flat))(states).mean(axis=(0, 1))
    features = jax.vmap(jax.vmap(lambda x: jnp.concatenate(_features(model, x, centre))))(states)
    return centre, features, gains


def fit_lookahead(problem: Problem[Diffusion], time: float, seed: np.ndarray) -> Lookahead | None:
    """A regression, from the last knot back. None for many coordinates, or paths that blow up."""
    if problem.model.size > _MOST_COORDINATES:
        return None
    steps = int(np.ceil(time / _KNOTS / float(problem.model.dt)))
    dt = real_dtype().type(time / _KNOTS / steps)
    centre, features, gains = Jitted(problem).call(_paths, seed, np.int32(steps), dt)
    if not (np.isfinite(features).all() and np.isfinite(gains).all()):
        return None
    weights, to_come = np.zeros((_KNOTS + 1, features.shape[-1])), np.zeros(_PATHS)
    for knot in reversed(range(_KNOTS)):
        here = features[knot] - features[knot].mean(axis=0, dtype=float)
        scale = np.where(np.ptp(here, axis=0) > 0, here.std(axis=0), np.inf)
        # What the paths cannot tell, as at a fixed start, stays as it is at the next knot.
        rest = gains[knot] + to_come - here @ weights[knot + 1]
        weights[knot] = weights[knot + 1] + np.linalg.lstsq(here / scale, rest, 1e-4)[0] / scale
        to_come = here @ weights[knot]
    return Lookahead(time, centre, weights.reshape(_KNOTS + 1, 2, -1))
