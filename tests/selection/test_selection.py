import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxclone import selection
from jaxclone._core import streams
from jaxclone.selection import sampling
from jaxclone.selection.kernel import Span

MCKEAN = {
    **{f"kill-clone {c}": selection.KillClone(c) for c in (0.3, "mean", "median", "min", "max")},
    "pairwise": selection.Pairwise(),
    "residual": selection.Residual(),
}
KERNELS = MCKEAN | {
    name: getattr(selection, name)() for name in ("Systematic", "Stratified", "Multinomial")
}
DRAWS = 40_000


@functools.cache
def sampler(name):
    keys = jax.random.split(jax.random.key(1), DRAWS)
    return jax.jit(
        lambda w, span: jax.vmap(lambda key: KERNELS[name].ancestors(key, w, span))(keys)
    )


@pytest.mark.parametrize("name", KERNELS)
def test_expected_offspring_equal_the_weights(name):
    for weights in ([0.0, 0.3, 2.9, 1.0, 0.6, 2.2, 0.0], [1.0] * 7, [0.0] * 6 + [7.0]):
        ancestors = np.asarray(sampler(name)(np.array(weights), Span()))
        copies = (ancestors[:, :, None] == np.arange(7)).sum(axis=1)
        assert np.all(
            np.abs(copies.mean(axis=0) - weights) <= 4.5 * copies.std(axis=0) / DRAWS**0.5 + 1e-6
        )
        assert not copies[:, np.equal(weights, 0)].any()


@pytest.mark.parametrize("name", MCKEAN)
def test_resampling_tends_to_the_papers_rate(name):
    potentials, time = np.array([-1.0, 0.1, 2.0, 0.5, -0.4, 1.2, 0.0]), 0.02
    weights = np.exp(time * potentials)
    ancestors = np.asarray(
        sampler(name)(weights / weights.mean(), Span(time, np.log(weights.mean())))
    )
    replaced = (ancestors != np.arange(7)).mean(axis=0)
    rates = np.array(MCKEAN[name].rate(potentials[:, None], potentials[None], potentials))
    if "kill-clone" in name:
        # Its donors are drawn whatever the vacancy, so only the margins of the rate carry over.
        rates = np.outer(rates.sum(axis=1), rates.sum(axis=0)) / rates.sum()
    np.fill_diagonal(rates, 0)
    expected = time * rates.mean(axis=1)
    assert np.all(
        np.abs(replaced - expected) <= 4.5 * np.sqrt(expected / DRAWS) + 0.08 * expected + 3e-4
    )


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("draw", [0.0, 1 - 2.0**-24])
def test_extreme_draws_never_copy_a_zero_weight(name, draw, monkeypatch):
    monkeypatch.setattr(streams, "uniform", lambda bits: jnp.full(bits.shape, draw))
    weights = jnp.array([0, 0, 0.1, 3.3, 0, 0.7, 4.9, 0, 0])
    ancestors = jax.jit(lambda: KERNELS[name].ancestors(jax.random.key(0), weights))()
    assert np.all(weights[ancestors] > 0)


def test_a_million_clones_get_their_share():
    weights = np.random.default_rng(0).exponential(size=2**20) * (np.arange(2**20) % 3 > 0)
    weights /= weights.mean()
    ancestors = jax.jit(selection.Systematic().ancestors)(jax.random.key(0), weights)
    copies = np.bincount(ancestors, minlength=weights.size)
    assert np.abs(copies - weights).max() < 1.01 and not copies[weights == 0].any()


@given(
    st.lists(st.sampled_from([0.0, 1e-30, 1e-3, 1.0, 1e4]), min_size=6, max_size=6),
    st.integers(0, 2**31 - 1),
)
def test_independent_draws_have_positive_weight(weights, seed):
    weights = np.array([0.0, *weights[:3], 0.5, *weights[3:], 0.0], "f4")
    assert np.all(weights[jax.jit(sampling.independent)(jax.random.key(seed), weights)] > 0)


@given(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=30), st.floats(-1e3, 1e3))
def test_intensities_are_ordered_and_follow_their_definitions(potentials, level):
    s1, s2, s3 = selection.intensities(potentials, level)
    assert s3 <= s2 + 1e-7 and s2 <= s1 + 1e-7
    gaps = np.subtract.outer(potentials, potentials)
    assert s2 == pytest.approx(np.maximum(gaps, 0).sum() / len(potentials), abs=1e-7)
    assert s1 + 1e-7 >= selection.intensities(potentials, "median").S1
