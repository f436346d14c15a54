import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.extend.random import threefry_2x32

from jaxclone._core import compensated, sines, streams
from jaxclone._core.reductions import over_clones


def test_threefry_is_jaxs_own():
    seed, counters = np.array([123, 2**32 - 5], np.uint32), np.arange(64, dtype=np.uint32) ** 5
    ours = streams.threefry(seed, counters[:32], counters[32:])
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(seed, counters))
    rolled = streams.derive(jnp.asarray(seed), 7, 5)
    unrolled = streams.threefry(seed, np.arange(5, dtype=np.uint32), np.full(5, 7, np.uint32))
    np.testing.assert_array_equal(rolled.T, unrolled)


def test_draws_stay_in_range_at_the_extreme_bits():
    bits = jnp.array([0, 1, 2**32 - 1], jnp.uint32)
    assert streams.uniform(bits)[0] == 0 and streams.uniform(bits).max() < 1
    assert np.all(np.isfinite(streams.exponential(bits)) & (streams.exponential(bits) >= 0))


def test_exponential_draws_are_minus_the_logarithm():
    bits = np.geomspace(2, 2**32 - 1, 5000).astype(np.uint32)
    expected = -np.log(((bits >> 1) + 0.5) / 2**31)
    np.testing.assert_allclose(jax.jit(streams.exponential)(bits), expected, rtol=3e-7, atol=1e-7)


def test_a_compensated_sum_keeps_small_terms():
    add = jax.jit(
        lambda: jax.lax.fori_loop(
            0, 10**5, lambda _, s: compensated.add(s, 1e-3), jnp.array([1e6, 0])
        )
    )
    assert np.asarray(add(), np.float64).sum() == pytest.approx(1e6 + 100, abs=1e-3)


@pytest.mark.parametrize("clones", [2, 65, 2**20 + 1])
def test_reductions_over_clones_keep_float32_accurate(clones):
    values = np.full((2, clones), 1.0003, "f4") * np.array([[1], [-1]], "f4")
    counts = np.broadcast_to(np.arange(clones, dtype="i4") % 7 - 9, values.shape)
    found = jax.jit(lambda *both: over_clones(sums=both, maxima=both))(values, counts)
    np.testing.assert_allclose(found[0], values.sum(axis=1, dtype=float), rtol=3e-6)
    np.testing.assert_array_equal(found[1:], [counts.sum(1), values.max(1), counts.max(1)])


def test_two_normals_are_independent_and_gaussian():
    numbers = np.arange(2**20, dtype=np.uint32)
    pairs = np.asarray(streams.two_normals(*streams.threefry(np.uint32([1, 2]), numbers, numbers)))
    for values in pairs.real, pairs.imag, (pairs.real + pairs.imag) / 2**0.5:
        assert scipy.stats.kstest(values, "norm").pvalue > 1e-3
        assert abs(np.mean(values**2) - 1) < 4 * 2**0.5 / 2**10
        assert abs(np.mean(values**4) - 3) < 4 * 96**0.5 / 2**10


def test_the_polynomial_sine():
    angles = np.linspace(-20, 20, 4001, dtype="f4")
    np.testing.assert_allclose(sines.sine(angles), np.sin(angles), atol=3e-6)
    np.testing.assert_allclose(sines.cosine(angles), np.cos(angles), atol=3e-6)
