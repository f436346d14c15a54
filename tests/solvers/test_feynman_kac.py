"""Potentials, killing, marked jumps and discrete time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import FLOWS, RATES, assert_unbiased, assert_within, principal, triangle

import jaxclone as jc

GENERATOR = RATES - np.diag(RATES.sum(axis=1))
P = np.array([[0.1, 0.6, 0.3], [0.5, 0.0, 0.5], [0.2, 0.2, 0.6]])
INDICATORS = {"state": lambda x: x == jnp.arange(3)}


def table(values):
    return jax.tree_util.Partial(_look_up, np.asarray(values, float))


def _look_up(values, x):
    return jnp.asarray(values)[x]


@pytest.mark.parametrize("engine", ["lockstep", pytest.param("event", marks=pytest.mark.slow)])
@pytest.mark.parametrize("potential", [FLOWS, [0.0, 0.5, -np.inf]], ids=["smooth", "killing"])
@pytest.mark.unreliable
def test_measures_are_unbiased_with_few_clones(engine, potential):
    times, alive = [0.0, 0.4, 1.5], np.isfinite(potential)
    result = jc.feynman_kac(
        triangle, table(potential), time=1.5, times=times, measure=INDICATORS,
        clones=3, replicas=4000, engine=engine,
    )  # fmt: skip
    matrix = (GENERATOR + np.diag(np.where(alive, potential, 0))) * np.outer(alive, alive)
    truth = [scipy.linalg.expm(time * matrix)[0] for time in times]
    assert_within(result.nu["state"], truth, result.nu_stderr["state"] + 1e-6, precise_to=0.02)
    assert np.isfinite(result.mu["state"]).all()
    # The event engine replaces a killed clone at once, so only the other can die out.
    assert result.extinct.any() == (engine == "lockstep" and not alive.all())


def test_quasi_stationary_distribution():
    result = jc.feynman_kac(
        triangle, table([0, 0, -np.inf]), time=300.0, measure=INDICATORS, clones=1000
    )
    values, vectors = np.linalg.eig(GENERATOR[:2, :2].T)
    law = vectors[:, values.argmax()] / vectors[:, values.argmax()].sum()
    assert_within(result.value, values.max(), result.stderr, precise_to=0.005)
    assert_within(
        result.run.final["state"][:2], law, result.run.final_stderr["state"][:2], precise_to=0.003
    )
    assert not result.weights[result.population == 2].any()


def test_extinction_is_reported():
    with pytest.warns(jc.ReliabilityWarning, match="died out"):
        result = jc.feynman_kac(
            triangle, table([-np.inf, 0, 0]), time=300.0, measure=INDICATORS, clones=1000
        )
    assert result.value == -np.inf and result.extinct.all() and not result.reliable
    assert not result.nu["state"].any() and "extinct" in str(result)


@pytest.mark.parametrize("engine", ["lockstep", "event"])
@pytest.mark.slow
def test_compound_poisson(engine):
    process = jc.MarkedJumpProcess(
        init=lambda key: 0.0,
        rate=lambda x: 2.0,
        draw=lambda key, x: 0.5 + jax.random.normal(key),
        jump=lambda x, size: x + size,
    )
    k = np.array([-0.8, 0.5])
    result = jc.scgf(
        process, jc.Observable(lambda x, size: size), k, clones=300, time=300.0, engine=engine
    )
    growth = np.exp(0.5 * k + k**2 / 2)
    assert_within(result.value - result.bias, 2 * (growth - 1), result.stderr, precise_to=0.015)
    assert_within(result.mean, 2 * (0.5 + k) * growth, result.mean_stderr, precise_to=0.2)


@pytest.mark.slow
def test_thesis_examples():
    k, settings = (
        np.array([-0.7, 0.9]),
        {"clones": 500, "time": 400, "selection": jc.selection.Multinomial()},
    )
    walk = jc.scgf(jc.models.random_walk(p=0.3), "displacement", k, **settings)
    np.testing.assert_allclose(walk.value, np.log(0.3 * np.exp(k) + 0.7 * np.exp(-k)), rtol=1e-5)
    gaussian = jc.scgf(jc.models.gaussian_walk(), "displacement", k, **settings)
    np.testing.assert_allclose(gaussian.value, k**2 / 2, rtol=1e-5)
    assert_within(gaussian.mean, k, gaussian.mean_stderr, precise_to=0.05)

    ring, shift = jc.models.ring_walk(sites=5, p=0.7), np.roll(np.eye(5), 1, axis=1)
    truth = [
        np.log(principal((0.7 * shift + 0.3 * shift.T) * np.exp(each * (np.arange(5) == 0))))
        for each in k
    ]
    np.testing.assert_allclose(jc.exact.scgf(ring, "occupation", k), truth, atol=1e-11)
    result = jc.scgf(ring, "occupation", k, **settings)
    assert_within(result.value, truth, result.stderr, precise_to=0.002)


def test_plain_weights_on_a_continuous_chain():
    result = jc.scgf(jc.models.truncated_ar1(c=2.0), "clipped", 1.0, clones=1000, time=500)
    assert_within(result.value, 0.4323076952093091, result.stderr, precise_to=0.003)


@pytest.mark.slow
@pytest.mark.unreliable
def test_a_chains_normaliser_is_unbiased_with_two_clones():
    chain, observable = (
        jc.MarkovChain.from_matrix(P),
        jc.Observable(lambda x, y: 1.0 * (y > x), table(FLOWS)),
    )
    result = jc.scgf(chain, observable, 0.6, clones=2, time=4, replicas=10_000)
    matrix = P * np.exp(0.6 * (np.triu(np.ones((3, 3)), 1) + FLOWS[:, None]))
    truth = np.linalg.matrix_power(matrix, 4)[0].sum()
    assert jc.exact.finite_time(chain, observable, 0.6, 4).log_normalizer == pytest.approx(
        np.log(truth)
    )
    assert_unbiased(np.exp(result.log_normalizer) / truth, 1, precise_to=0.01)


@pytest.mark.slow
@pytest.mark.unreliable
def test_time_dependent_prediction_and_updated_measures_match_the_kalman_filter():
    data = jnp.array([0.5, -1.0, 2.0, 0.3])
    chain = jc.MarkovChain(
        lambda key: jax.random.normal(key),
        lambda key, x, n: x / (n + 2) + jax.random.normal(key),
        time_dependent=True,
    )
    result = jc.feynman_kac(
        chain, lambda x, n: jax.scipy.stats.norm.logpdf(data[n], x), time=3, times=range(4),
        measure={"x": lambda x: x}, time_dependent=True, clones=2000, replicas=30,
    )  # fmt: skip
    mean, variance, evidence, predicted, updated = 0.0, 1.0, 1.0, [], []
    for n, y in enumerate(np.asarray(data)):
        predicted.append(mean)
        evidence *= np.exp(-((y - mean) ** 2) / (2 * variance + 2)) / np.sqrt(
            2 * np.pi * (variance + 1)
        )
        mean, variance = mean + variance / (variance + 1) * (y - mean), variance / (variance + 1)
        updated.append(mean)
        mean, variance = mean / (n + 2), variance / (n + 2) ** 2 + 1
    assert_within(result.mu["x"], predicted, result.mu_stderr["x"], precise_to=0.01)
    assert_within(result.updated.mu["x"], updated, result.updated.mu_stderr["x"], precise_to=0.01)
    assert_unbiased(np.exp(result.updated.log_normalizer[:, -1]) / evidence, 1, precise_to=0.02)


@pytest.mark.slow
def test_convergence_orders():
    ring = jc.models.ring_walk(sites=3, p=0.7)
    by_clones = jc.convergence(
        ring,
        "occupation",
        2.0,
        clones=[8, 32],
        times=[100],
        burn_in=20,
        replicas=3000,
        selection=jc.selection.Multinomial(),
    )
    assert by_clones.orders["spread_vs_clones"] == pytest.approx(-0.5, abs=0.1)
    assert by_clones.orders["bias_vs_clones"] == pytest.approx(-1, abs=0.2)
    by_time = jc.convergence(
        ring, "occupation", 2.0, clones=[2048], times=[10, 20, 40], replicas=20
    )
    assert by_time.orders["bias_vs_time"] == pytest.approx(-1, abs=0.1)


V = np.array([0.0, 0.6, -0.5])


@pytest.mark.slow
def test_a_tolerance_with_no_time_gives_the_limit(tmp_path):
    values, vectors = np.linalg.eig((GENERATOR + np.diag(V)).T)
    law = np.abs(vectors[:, values.real.argmax()])
    found = jc.feynman_kac(triangle, table(V), tolerance=1e-3, measure=INDICATORS, replicas=2)
    found.save(tmp_path / "limit")
    for each in (found, jc.load(tmp_path / "limit")):
        assert each.reliable and each.value == pytest.approx(values.real.max(), abs=1e-3)
        mu, stderr = each.mu["state"][-1], each.mu_stderr["state"][-1]
        assert_within(mu, law / law.sum(), stderr, precise_to=3e-3)
        assert "eigenvalue" in str(each)
    with pytest.raises(ValueError, match="pass time"):
        _ = found.nu


@pytest.mark.slow
@pytest.mark.parametrize("growing", [False, True])
@pytest.mark.unreliable
def test_a_tolerance_holds_for_the_measures_at_fixed_times(growing):
    potential = (lambda x, t: t * jnp.asarray(V)[x]) if growing else table(V)
    asked = {"time": 2.0, "times": [0.5, 2.0], "measure": INDICATORS, "time_dependent": growing}
    found = jc.feynman_kac(triangle, potential, tolerance=3e-3, start=0, **asked)
    nu, laws = np.eye(3)[0], []
    for time in np.arange(0.005, 2, 0.01):
        nu = nu @ scipy.linalg.expm(0.01 * (GENERATOR + np.diag(V) * (time if growing else 1)))
        laws.append(nu / nu.sum())
    truth = np.array(laws)[[49, -1]]
    assert_within(found.mu["state"], truth, found.mu_stderr["state"], precise_to=3e-3 / 2.2)
    if not growing:
        assert found.reliable
        assert found.value == pytest.approx(principal(GENERATOR + np.diag(V)), abs=3e-3)
    starved = jc.feynman_kac(triangle, potential, tolerance=1e-4, budget=1e6, **asked)
    assert "budget" in starved.causes and starved.settings["budget_needed"] > 1e8


@pytest.mark.slow
def test_measures_that_miss_the_phase_of_the_eigenvalue_are_flagged():
    steep = jc.JumpProcess.from_matrix(np.diag(np.full(29, 0.1), 1) + np.diag(np.ones(29), -1))
    reward = table(2.0 * (np.arange(30) == 29) + 0.1 * (np.arange(30) == 0))
    with pytest.warns(jc.ReliabilityWarning, match="the SCGF is higher"):
        assert jc.feynman_kac(steep, reward, time=300.0, tolerance=0.01).value > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "time=None"),
        ({"tolerance": 0.1, "times": [1.0]}, "time=None"),
        ({"tolerance": 0.1, "time": 1.0, "times": [2.0]}, r"times=\[2.0\]"),
        ({"tolerance": -1.0}, "tolerance=-1.0"),
        ({"time": 1.0, "budget": 1e6}, "pass tolerance too"),
    ],
)
def test_bad_wishes(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.feynman_kac(triangle, table(V), **options)
