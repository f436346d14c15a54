"""The generator that is written out for a CPU gives JAX's own numbers."""

import chex
import jax
import numpy as np
import pytest

from jaxclone._core.tracing import jaxprs
from jaxclone._core.tracing.random_bits import with_generator_written_out


def draws(key):
    first, second, third = jax.random.split(key, 3)
    small = jax.random.bits(third, (3,), np.uint8), jax.random.bits(jax.random.key(0, impl="rbg"))
    return jax.random.bits(first), jax.random.uniform(second, (2, 3)), small


@pytest.mark.every_stack
@pytest.mark.parametrize("double", [False, True])
def test_the_draws_are_the_same(double, request):
    if double:
        request.getfixturevalue("x64")
    keys, written_out = jax.random.split(jax.random.key(1), 5), with_generator_written_out(draws)
    chex.assert_trees_all_equal(*(jax.jit(jax.vmap(each))(keys) for each in (written_out, draws)))
    normal = with_generator_written_out(jax.random.normal)
    assert not jaxprs.draws_numbers(jax.make_jaxpr(normal)(keys[0]))
