import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from support import RATES, REFERENCE, build, principal, tilted_triangle, triangle, winding

import jaxclone as jc


@pytest.mark.parametrize("row", REFERENCE["diagonalised"], ids=lambda row: row["model"])
def test_reference_values(row):
    values = jc.exact.scgf(build(row), row["observable"], row["k"])
    assert values.dtype == np.float64 and not jax.config.jax_enable_x64
    np.testing.assert_allclose(values, row["scgf"], atol=1e-8)


def test_eigenvectors_and_finite_time_match_dense_algebra():
    pair = jc.exact.eigenvectors(triangle, winding, 0.7)
    matrix = tilted_triangle(0.7)[np.ix_(pair.states, pair.states)]
    assert pair.value == pytest.approx(principal(matrix), abs=1e-12)
    np.testing.assert_allclose(pair.left @ matrix, pair.value * pair.left, atol=1e-11)
    np.testing.assert_allclose(matrix @ pair.right, pair.value * pair.right, atol=1e-11)
    assert pair.left.sum() == pytest.approx(1) and pair.left @ pair.right == pytest.approx(1)
    finite = jc.exact.finite_time(triangle, winding, [0.7, 0.0], 1.5)
    expected = np.log(scipy.linalg.expm(1.5 * matrix)[0].sum())
    np.testing.assert_allclose(finite.log_normalizer, [expected, 0], atol=1e-11)
    assert jc.exact.finite_time(triangle, winding, 0.7, 1e6).value == pytest.approx(
        pair.value, abs=1e-5
    )


def test_matrix_forms_agree():
    generator = scipy.sparse.csr_matrix(RATES - np.diag(RATES.sum(axis=1)))
    value = jc.exact.scgf(jc.JumpProcess.from_matrix(generator), winding, -0.4)
    assert value == pytest.approx(principal(tilted_triangle(-0.4)), abs=1e-12)


@pytest.mark.slow
def test_a_hundred_thousand_states():
    # 92,378 states; at k = log(q / p) the Gallavotti-Cohen symmetry makes the SCGF vanish.
    model = jc.models.exclusion(sites=19, particles=9, p=0.7)
    assert jc.exact.scgf(model, "current", np.log(3 / 7)) == pytest.approx(0, abs=1e-8)


def test_a_long_biased_chain_whose_eigenvector_overflows():
    size, k = 10_000, 0.4
    walk = jc.JumpProcess(
        lambda key: jnp.array(0),
        lambda n: jnp.array([1.0 * (n < size - 1), 4.0 * (n > 0)]),
        lambda n, event: n + 1 - 2 * event,
    )
    exits = np.r_[1.0, np.full(size - 2, 5.0), 4.0]
    symmetric = -exits, np.full(size - 1, 2 * np.exp(k))
    expected = scipy.linalg.eigvalsh_tridiagonal(*symmetric, "i", (size - 1, size - 1))[0]
    assert jc.exact.scgf(walk, "activity", k) == pytest.approx(expected, abs=1e-7)


def test_reducible_chains_take_the_best_class():
    model = jc.JumpProcess.from_matrix([[0, 1, 0.1], [1, 0, 0], [0, 0, 0]])
    inner = principal([[-1.1, np.e], [np.e, -1]])
    pair = jc.exact.eigenvectors(model, "activity", [-1.0, 1.0])
    np.testing.assert_allclose(pair.value, [0, inner], atol=1e-10)
    assert pair.left[0, 2] == pytest.approx(1)


@pytest.mark.parametrize("bond", [-1, 1, 2])
def test_every_bond_carries_the_same_current(bond):
    model = jc.models.open_exclusion(sites=3, p=0.7, alpha=0.9, beta=0.7, gamma=0.1, delta=0.2)
    through_one = jc.exact.scgf(model, jc.observables.bond_current(model, bond), 4 * 0.2)
    assert through_one == pytest.approx(jc.exact.scgf(model, "current", 0.2), abs=1e-10)


@pytest.mark.parametrize(
    "model",
    [jc.models.east(5, 0.3), jc.models.inclusion(3, 4, 0.5, 0.7), jc.models.exclusion(5, 2, 1.0)],
)
@pytest.mark.slow
def test_the_law_of_a_random_start(model):
    law = jc.exact.finite_time(model, "activity", 0.0, 1e-9)
    starts = np.asarray(jax.jit(jax.vmap(model.start))(jax.random.split(jax.random.key(2), 20_000)))
    seen = (starts[:, None] == law.states).all(axis=-1).mean(axis=0)
    assert np.all(np.abs(seen - law.law) <= 4.5 * np.sqrt(law.law / 20_000))


def test_refusals():
    unbounded = jc.models.reaction_network([[1], [-1]], [2.0, 1.0], start=[0])
    for model in (jc.models.inclusion(64, 128, 1.0, 0.7), unbounded):
        with pytest.raises(ValueError, match="max_states=50,000"):
            jc.exact.scgf(model, "activity", 0.1, max_states=50_000)
    with pytest.raises(ValueError, match=r"k=1000.*overflow"):
        jc.exact.scgf(triangle, "activity", 1000.0)
    random_start = jc.JumpProcess(
        lambda key: jax.random.randint(key, (), 0, 2), lambda x: jnp.ones(1), lambda x, e: 1 - x
    )
    with pytest.raises(ValueError, match="start=state"):
        jc.exact.finite_time(random_start, "activity", 0.1, 1.0)
