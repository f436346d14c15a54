import jax
import numpy as np
import pytest
from support import take_the_branch

from jaxclone.selection import running_sums, sampling

SIZES = [1, 2, 128, 129, 2048, 16385]


@pytest.mark.parametrize("size", SIZES)
def test_sums_by_blocks_wrap_round_as_a_plain_running_sum_does(size):
    rows = np.random.default_rng(size).integers(2**24, size=(2, size), dtype=np.int32)
    found = jax.jit(running_sums.sums_by_blocks)(list(rows))
    np.testing.assert_array_equal(found, np.cumsum(rows, axis=1, dtype=np.int32))


@pytest.mark.parametrize("search", [running_sums.search_by_blocks, running_sums.search_by_halves])
@pytest.mark.parametrize("size", SIZES)
def test_a_search_never_finds_a_clone_of_no_weight(search, size):
    weights = np.random.default_rng(size).choice([0, 0, 1, 3], size)
    weights[size // 3] = 2
    ends = np.cumsum(weights, dtype=np.int32)
    positions = np.arange(ends[-1], dtype=np.int32)
    found = jax.jit(search)(ends, positions)
    np.testing.assert_array_equal(found, np.repeat(np.arange(size), weights))


@pytest.mark.parametrize("size", [700, 2**18])
def test_every_form_of_replacing_draws_the_same_ancestors(size, monkeypatch):
    # Eighths add up exactly in any order. Most clones die, which is nearest to an overflow.
    generator = np.random.default_rng(0)
    survival = generator.choice(np.float32([2**-24, 1]), size, p=[0.99, 0.01])
    fill = (survival == 1) * generator.integers(8, size=size).astype(np.float32) / 8

    def ancestors():
        return jax.jit(lambda key: sampling.replace(key, survival, fill))(jax.random.key(0))

    usual = ancestors()
    assert np.all(survival[usual] == 1)
    take_the_branch(monkeypatch, "default")
    np.testing.assert_array_equal(ancestors(), usual)
    monkeypatch.setattr(sampling, "_SUMMED_IN_HALVES", 0)
    np.testing.assert_array_equal(ancestors(), usual)
