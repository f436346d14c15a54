"""The exact solver where plain linear algebra fails, against 80 digits or closed forms."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import principal

import jaxclone as jc
from jaxclone.exact import evolution
from jaxclone.exact.elimination import Elimination


def at(values):
    """The observable with this h in each state."""
    table = jax.tree_util.Partial(lambda values, x: values[x], np.asarray(values, float))
    return jc.Observable(per_time=table)


def birth_death(up, down, **start):
    return jc.JumpProcess.from_matrix(
        scipy.sparse.diags_array([up, down], offsets=[1, -1]), **start
    )


def in_order(result, vector):
    return vector[np.argsort(result.states)]


def precisely(rates, h):
    """The tilted generator in mpmath."""
    matrix = mpmath.matrix(rates.tolist())
    for row, own in enumerate(h):
        matrix[row, row] = mpmath.mpf(own) - mpmath.fsum(np.delete(rates[row], row).tolist())
    return matrix


def precise_eigenpair(rates, h):
    with mpmath.workdps(80):
        values, left, right = mpmath.eig(precisely(rates, h), left=True)
        top = max(range(len(h)), key=lambda index: values[index].real)
        left, right = left[top, :], right[:, top]
        left = left / mpmath.fsum(left)
        right = right / (left * right)[0]
        return float(values[top].real), *([float(x.real) for x in v] for v in (left, right))


def double_well(depth):
    up = np.r_[np.full(depth - 1, 0.1), 0.9, np.ones(depth)]
    return up, np.r_[np.ones(depth), np.full(depth, 0.1)]


@pytest.mark.parametrize("depth", [14, 400])
def test_the_weights_of_two_deep_wells(depth):
    pair = jc.exact.eigenvectors(birth_death(*double_well(depth)), "activity", 0.0)
    assert pair.final(lambda x: x < depth) == pytest.approx(0.1, rel=1e-9)


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from([1e-12, 1e-3, 1.0]), st.sampled_from([-1, 0, 1]))
def test_stiff_chains_are_right(seed, size, sign):
    generator = np.random.default_rng(seed)
    present = (generator.random((6, 6)) < 0.3) | np.roll(np.eye(6, dtype=bool), 1, 1)
    rates = 10 ** generator.uniform(-9, 5, (6, 6)) * present * (1 - np.eye(6))
    h = size * generator.normal(size=6) * (generator.random(6) < 0.5)
    h = sign * np.abs(h) if sign else h
    rates = np.where(rates > 0, rates, 0)
    # Every row is padded to the same length, so that one program serves for all.
    model = jc.JumpProcess(
        lambda key: 0, jax.tree_util.Partial(lambda rates, x: rates[x], rates), lambda x, y: y
    )
    pair, (value, left, right) = (
        jc.exact.eigenvectors(model, at(h), 1.0),
        precise_eigenpair(rates, h),
    )
    assert pair.value == pytest.approx(value, rel=1e-7, abs=1e-60)
    np.testing.assert_allclose(in_order(pair, pair.left), left, rtol=1e-6)
    np.testing.assert_allclose(in_order(pair, pair.right), right, rtol=1e-6)
    time = 10 ** generator.uniform(-2, 10)
    with mpmath.workdps(80):
        truth = float(mpmath.log(mpmath.fsum(mpmath.expm(time * precisely(rates, h))[0, :])))
    found = jc.exact.finite_time(model, at(h), 1.0, time).log_normalizer
    assert found == pytest.approx(truth, rel=1e-7, abs=1e-14)


@pytest.mark.parametrize("h", [-np.inf, -0.3, 0.3])
def test_an_exponentially_small_eigenvalue_keeps_its_digits(h):
    size = 60
    up, down = np.full(size, 0.1), np.ones(size)
    # To first order in the last state's weight, from the flux through each bond.
    law = 0.9 * 0.1 ** np.arange(size + 1)
    escape = law[-2] * 0.1 * 0.9
    truth = -escape if h == -np.inf else escape * h / (0.9 - h)
    value = jc.exact.scgf(birth_death(up, down), at(np.r_[np.zeros(size), h]), 1.0)
    assert value == pytest.approx(truth, rel=1e-7)


@pytest.mark.slow
def test_a_slow_switch_beside_thirteen_fast_ones():
    def rates(s):
        return jnp.append(jnp.full(12, 1e7), jnp.where(s[12] == 0, 1e-5, 1e-2))

    model = jc.JumpProcess(
        lambda key: jnp.zeros(13, int), rates, lambda s, e: s.at[e].set(1 - s[e])
    )
    value = jc.exact.scgf(model, jc.Observable(per_jump=lambda s, e: e == 12), 0.1)
    truth = principal([[-1e-5, 1e-5 * np.exp(0.1)], [1e-2 * np.exp(0.1), -1e-2]])
    assert value == pytest.approx(truth, rel=1e-7)


def test_wells_that_rounding_could_tip_either_way_are_refused():
    up = np.r_[np.full(30, 0.1), np.ones(30)]
    model, h = birth_death(up, up[::-1]), at(np.abs(np.arange(61) - 30) / 30)
    matrix = np.diag(up, 1) + np.diag(up[::-1], -1)
    truth = principal(matrix + np.diag(np.abs(np.arange(61) - 30) / 30 - matrix.sum(axis=1)))
    assert jc.exact.scgf(model, h, 1.0) == pytest.approx(truth, rel=1e-7)
    with pytest.raises(ValueError, match=r"At k=1.0.*eigenvectors may be off"):
        jc.exact.eigenvectors(model, h, 1.0)


def test_large_models_have_certified_eigenvectors():
    # Independent spins, so both vectors are products.
    one = np.array([[-0.3, 0.3 * np.exp(0.4)], [np.exp(0.4), -1.0]])
    values, left, right = scipy.linalg.eig(one, left=True)
    left, right = (np.abs(x[:, values.real.argmax()]) for x in (left, right))
    pair = jc.exact.eigenvectors(jc.models.contact(13, 0.0, 0.3), "activity", 0.4)
    assert pair.value == pytest.approx(13 * values.real.max(), rel=1e-10)
    up = pair.states.sum(axis=1)
    for found, vector in ((pair.log_left, left), (pair.log_right, right)):
        assert np.ptp(found - up * np.log(vector[1] / vector[0])) < 1e-7


@pytest.mark.parametrize("size", [30, 400])
def test_elimination_solves_both_ways(size):
    generator = np.random.default_rng(0)
    rates = generator.random((size, size)) * (generator.random((size, size)) < 5 / size)
    rates = (rates + np.roll(np.eye(size), 1, 1)) * (1 - np.eye(size))
    slack, given = generator.random((2, size))
    chain = Elimination(*np.nonzero(rates), np.log(rates[rates > 0]), np.log(slack))
    matrix = np.diag(slack + rates.sum(axis=1)) - rates
    assert (chain.core.size > 0) == (size > 100)
    np.testing.assert_allclose(matrix @ np.exp(chain.solve(np.log(given))), given, atol=1e-11)
    np.testing.assert_allclose(np.exp(chain.solve(np.log(given), True)) @ matrix, given, atol=1e-11)


RUIN = (np.eye(11, k=1) + np.eye(11, k=-1)) / 2
RUIN[[0, 10]] = np.eye(11)[[0, 10]]


@pytest.mark.parametrize(
    ("model", "k", "wins"),
    [
        (jc.MarkovChain.from_matrix(RUIN, start=2), 0.0, 0.2),
        (jc.MarkovChain.from_matrix(RUIN, start=np.r_[0.5, np.zeros(8), 0.5, 0]), 0.0, 0.45),
        # Each step inside costs a factor 1 / cosh(1).
        (
            jc.MarkovChain.from_matrix(RUIN, start=2),
            -np.log(np.cosh(1)),
            np.sinh(2) / (np.sinh(2) + np.sinh(8)),
        ),
    ],
)
def test_tied_classes_are_weighed_by_the_start(model, k, wins):
    pair = jc.exact.eigenvectors(model, at(np.r_[0, np.ones(9), 0]), k)
    assert pair.value == 0
    for average in (pair.final, pair.bulk):
        assert average(lambda x: x == 10) == pytest.approx(wins, rel=1e-9)


def test_tied_classes_in_a_row_and_with_an_unknown_start():
    counter = birth_death(np.ones(4), np.zeros(4))
    pair = jc.exact.eigenvectors(counter, at([0, 0, 0, 0, -np.inf]), 1.0)
    assert pair.value == -1 and pair.final(lambda x: x) == pytest.approx(3)
    assert pair.bulk(lambda x: x) == pytest.approx(1.5)
    coin = jc.JumpProcess(jax.random.bernoulli, lambda x: jnp.zeros(1), lambda x, e: x)
    assert jc.exact.scgf(coin, jc.Observable(per_time=lambda x: x), 2.0) == 2
    with pytest.raises(ValueError, match=r"2 classes.*log_initial"):
        jc.exact.eigenvectors(coin, "activity", 1.0)


def test_a_class_behind_a_state_that_kills_does_not_count():
    assert jc.exact.scgf(birth_death([2.0, 1.0], [0.0, 0.0]), at([0, -np.inf, 5]), 1.0) == -2


@pytest.mark.parametrize("rare", [1e-3, 1e-200])
def test_an_unlikely_start_counts(rare):
    model = birth_death([0.0], [1.0], start=[1 - rare, rare])
    assert jc.exact.scgf(model, at([0, 3]), 1.0) == 2
    truth = np.logaddexp(np.log1p(-1.5 * rare), np.log(1.5 * rare) + 2 * 300)
    found = jc.exact.finite_time(model, at([0, 3]), 1.0, 300.0).log_normalizer
    assert found == pytest.approx(truth, rel=1e-12)


@pytest.mark.slow
def test_a_rare_draw_of_init_is_found_or_its_absence_is_an_error():
    def model(chance, known=True):
        return jc.JumpProcess(
            lambda key: jax.random.bernoulli(key, chance),
            lambda x: jnp.zeros(1),
            lambda x, e: x,
            log_initial=(lambda x: jnp.log(jnp.where(x, chance, 0.9999))) if known else None,
        )

    h = jc.Observable(per_time=lambda x: x)
    found = jc.exact.finite_time(model(1e-4), h, 1.0, 10.0).log_normalizer
    assert found == pytest.approx(np.log(0.9999 + 1e-4 * np.exp(10)))
    with pytest.raises(ValueError, match=r"log_initial sums to 0.9999"):
        jc.exact.scgf(model(1e-30), h, 1.0)
    with pytest.raises(ValueError, match="start=state"):
        jc.exact.finite_time(model(1e-30, known=False), h, 1.0, 10.0)
    with pytest.raises(ValueError, match=r"start=0.5"):
        jc.exact.finite_time(birth_death([1.0], [1.0]), h, 1.0, 10.0, start=0.5)


@pytest.mark.parametrize("dense_states", [0, 3000])
def test_finite_times_on_a_path_of_tiny_probability(dense_states, monkeypatch):
    monkeypatch.setattr(evolution, "_MOST_DENSE_STATES", dense_states)
    rates, h = np.diag(np.full(7, 1e-6), 1) + np.diag(np.ones(7), -1), np.r_[np.zeros(7), 9.0]
    with mpmath.workdps(80):
        truth = float(mpmath.log(mpmath.fsum(mpmath.expm(20 * precisely(rates, h))[0, :])))
    found = jc.exact.finite_time(jc.JumpProcess.from_matrix(rates), at(h), 1.0, 20.0)
    assert truth > 10 and found.log_normalizer == pytest.approx(truth, rel=1e-10)
    # The last state's h is not in a chain's sum.
    chain = jc.MarkovChain.from_matrix([[0.75, 0.25], [0.5, 0.5]])
    killed = jc.exact.finite_time(chain, at([0.5, -np.inf]), 1.0, 11)
    assert killed.log_normalizer == pytest.approx(5.5 + 10 * np.log(0.75))
    assert killed.final(lambda x: x) == pytest.approx(0.25)


@pytest.mark.parametrize("h", [[-300.0, -900.0], [1e-13, 3e-13], [200.0, -100.0]])
def test_a_chain_whose_eigenvalue_is_tiny_near_one_or_huge(h):
    flip = jc.MarkovChain.from_matrix([[0, 1], [1, 0]])
    assert jc.exact.scgf(flip, at(h), 1.0) == pytest.approx(np.mean(h), rel=1e-9, abs=0)


@pytest.mark.slow
def test_the_toggle_switch_needs_no_elimination(monkeypatch):
    """Its decay rate is 1 / the mean time to switch, less the short time to relax."""

    def rates(n):
        made = 100 / (1 + (n[::-1] / 40) ** 3) * (n < 180)
        return jnp.concatenate([made, n])

    steps = jnp.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    switch = jc.JumpProcess(lambda key: jnp.array([100, 0]), rates, lambda n, e: n + steps[e])
    survival = jc.Observable(per_time=lambda n: jnp.where(n[1] - n[0] >= 80, -jnp.inf, 0.0))
    monkeypatch.delattr(Elimination, "__init__")
    assert -1 / jc.exact.scgf(switch, survival, 1.0) == pytest.approx(2.028344e7, rel=2e-6)
