"""The distance of a condition from holding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxclone._core.tracing.distances import distance_to_true

CONDITIONS = {
    "a disc": (lambda x: jnp.linalg.norm(x) < 1, 4.0),
    "an empty system": (lambda x: jnp.all(x == 0), 7.0),
    "a box": (lambda x: (x[0] <= 2) & (x[1] >= -1), 4.0),
    "either": (lambda x: jnp.any(x > 5) | (x[0] < 0), 2.0),
    "negated, in a jit": (jax.jit(lambda x: ~(x.sum() > -3)), 2.0),
}


@pytest.mark.every_stack
@pytest.mark.parametrize("name", CONDITIONS)
def test_the_distance_has_the_sign_of_the_condition(name):
    condition, expected = CONDITIONS[name]
    points = jnp.array([[3, -4], *np.random.default_rng(0).integers(-6, 7, (500, 2))], float)
    distances = jax.vmap(lambda x: distance_to_true(condition, x))(points)
    assert distances[0] == pytest.approx(expected)
    assert np.all(np.where(jax.vmap(condition)(points), distances <= 0, distances >= 0))


def test_a_condition_that_is_looked_up_has_none():
    assert distance_to_true(lambda n: jnp.array([True, False])[n], jnp.array(0)) is None
