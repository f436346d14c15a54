"""Eigenfunctions, tails and control."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from scipy.special import logsumexp
from support import REFERENCE, assert_unbiased, assert_within, output_of, python

import jaxclone as jc

AR1 = jc.models.truncated_ar1(c=2.0)
P = np.array([[0.1, 0.6, 0.3], [0.5, 0.0, 0.5], [0.2, 0.2, 0.6]])


def clipped(x):
    return jnp.clip(x, -1, 1)


def ar1_quadrature(alpha):
    x, weights = np.polynomial.legendre.leggauss(400)
    kernel = np.exp(-((2 * x[None] - x[:, None]) ** 2) / 2) * weights
    kernel *= (np.exp(alpha * np.clip(2 * x, -1, 1)) / kernel.sum(axis=1))[:, None]
    return np.log(np.linalg.eigvals(kernel).real.max())


@pytest.fixture(scope="module")
def pair():
    return jc.eigen(AR1, clipped, tilts=[1.0, 6.0, 16.0], clones=500, horizon=50, replicas=12)


def test_reference_eigenpairs(pair):
    rows = REFERENCE["truncated_ar1_eigen"]
    truth = [row["log_eigenvalue"] for row in rows] + [ar1_quadrature(16.0)]
    assert_within(pair.log_eigenvalue, truth, pair.stderr, precise_to=0.004)
    points = np.array(rows[0]["x"])
    h, stderr = pair.eigenfunction(points), pair.eigenfunction_stderr(points)
    assert_within(h[:2], [row["h"] for row in rows], stderr[:2], precise_to=0.01 * h[:2])
    assert np.all(h[2] > 0) and pair.eigenmeasure.shape == (3, 12 * 500)


def test_lemma_four_holds_to_rounding(pair):
    particles = pair.particles
    np.testing.assert_allclose(np.exp(particles.log_h).mean(axis=-1), 1, rtol=2e-4)
    states, log_h = (np.asarray(x[1, 0], np.float64) for x in (particles.states, particles.log_h))
    log_q = 6 * np.clip(states[3], -1, 1)[:, None] + scipy.stats.truncnorm.logpdf(
        states[4][None],
        -2 - states[3][:, None] / 2,
        2 - states[3][:, None] / 2,
        states[3][:, None] / 2,
    )
    log_lambda = particles.log_lambda[1, 0, 49 + 3]
    assert log_lambda == pytest.approx(
        np.log(np.exp(6 * np.clip(states[3], -1, 1)).mean()), abs=1e-5
    )
    kernel = log_lambda + log_q - logsumexp(log_q, axis=0)
    np.testing.assert_allclose(
        logsumexp(kernel + log_h[4], axis=1), log_lambda + log_h[3], atol=1e-4
    )
    np.testing.assert_allclose(
        particles.evaluate(states[3], slice(3, 4))[1, 0, 0], log_h[3], atol=1e-4
    )


def test_the_twisted_chain_has_the_tilted_mean(pair):
    slope = (ar1_quadrature(1.001) - ar1_quadrature(0.999)) / 0.002
    paths = pair.sample(0.0, steps=40, paths=600)
    assert paths.shape == (3, 600, 41) and not paths[:, :, 0].any()
    assert_unbiased(np.clip(paths[0, :, 10:], -1, 1).mean(axis=1), slope, precise_to=0.01)
    mean, stderr = pair.average(clipped, twisted=True)
    assert_within(mean[0], slope, stderr[0], precise_to=0.005)


@pytest.mark.slow
def test_finite_states_on_the_batched_path(x64):
    log_g = np.array([0.0, 1.0, -1.0])
    pair = jc.eigen(
        jc.MarkovChain.from_matrix(P),
        lambda x: jnp.asarray(log_g)[x],
        replicas=12,
        horizon=30,
        batched=True,
    )
    truth = jc.exact.eigenvectors(
        jc.MarkovChain.from_matrix(P), jc.Observable(None, lambda x: jnp.asarray(log_g)[x]), 1.0
    )
    assert_within(pair.log_eigenvalue, truth.value, pair.stderr, precise_to=0.003)
    assert_within(
        pair.eigenfunction(truth.states),
        truth.right,
        pair.eigenfunction_stderr(truth.states),
        precise_to=0.01,
    )


@pytest.mark.slow
def test_twenty_thousand_clones_fit_in_two_gigabytes():
    code = (
        "import jaxclone as jc;"
        "jc.eigen(jc.models.truncated_ar1(), abs, clones=20_000, horizon=1);"
        "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    )
    try:
        open("/proc/self/status").close()
    except OSError:
        pytest.skip("needs Linux to read the peak memory")
    assert int(output_of(python("-c", code))) < 1e6


@pytest.mark.parametrize(
    "row", REFERENCE["truncated_ar1_tail"][::2], ids=lambda row: str(row["steps"])
)
@pytest.mark.slow
def test_reference_tails(row):
    # By symmetry the lower tail has the same probability; the first row takes it.
    sign, side = (-1, "lower") if row["steps"] == 10 else (1, "upper")
    tail = jc.tail_probability(
        AR1, clipped, threshold=sign * row["delta"], steps=row["steps"], start=0.0, tail=side
    )
    stderr = np.hypot(tail.stderr, 0.0025 * tail.value)
    assert_within(tail.value, row["probability"], stderr, precise_to=0.05 * row["probability"])
    assert tail.reliable and sign * tail.tilt > 0


@pytest.mark.slow
def test_plain_monte_carlo_and_thresholds_that_are_not_rare_or_not_reachable():
    settings = {"steps": 10, "start": 0.0}
    plain = jc.tail_probability(AR1, clipped, threshold=0.8, method="plain", **settings)
    assert_within(plain.value, 0.00289, plain.stderr, precise_to=2e-4)
    common = jc.tail_probability(AR1, clipped, threshold=-0.8, **settings)
    assert common.tilt == 0
    assert_within(common.value, 1 - 0.00289, common.stderr, precise_to=2e-4)
    with pytest.warns(jc.ReliabilityWarning, match="cannot be reached"):
        never = jc.tail_probability(AR1, clipped, threshold=1.0, replicas=2, **settings)
    assert never.value == 0 and never.log_value == -np.inf and not never.reliable


@pytest.mark.slow
def test_a_binomial_tail_far_below_float32():
    coin = jc.MarkovChain.from_matrix([[0.9, 0.1], [0.9, 0.1]])
    tail = jc.tail_probability(
        coin, lambda x: x, threshold=0.7, steps=100, start=0, clones=512, replicas=32
    )
    truth = scipy.stats.binom.logsf(70, 100, 0.1)
    assert truth < np.log(1e-45)
    assert_within(tail.log_value, truth, tail.relative_stderr, precise_to=0.25)
    assert tail.tilt == pytest.approx(np.log(0.7 * 0.9 / (0.3 * 0.1)), abs=0.15)


@pytest.mark.slow
def test_finite_horizon_control_matches_riccati():
    tau, horizon = 0.5, 6
    a, b = np.array([[1, tau], [0, 1]]), np.array([[tau, tau**2 / 2], [0, tau]])
    q = np.diag([0.3, 0.1])
    solution = jc.control(
        jc.models.double_integrator(tau=tau), lambda x: x @ q @ x / 2,
        terminal_cost=lambda x: x @ x / 4,
        horizon=horizon, clones=1500, replicas=16,
    )  # fmt: skip
    curvature, offset = np.eye(2) / 2, 0.0
    for _ in range(horizon):
        damping = np.linalg.inv(np.eye(2) + b @ b.T @ curvature)
        offset -= np.log(np.linalg.det(damping)) / 2
        closed_loop, curvature = damping @ a, q + a.T @ curvature @ damping @ a
    points = np.array([[0.0, 0.0], [1.0, -0.5], [-1.5, 0.5]])
    value, stderr = solution.value_with_error(points)
    assert_within(
        value, np.sum(points @ curvature * points, axis=1) / 2 + offset, stderr, precise_to=0.05
    )
    assert_within(
        solution.cost,
        np.trace(curvature @ np.diag([3, 1])) / 2 + offset,
        solution.stderr,
        precise_to=0.1,
    )
    np.testing.assert_allclose(
        solution.value_function(points, horizon), np.sum(points**2, axis=1) / 4
    )
    first_steps = solution.simulate(points[1], paths=1600)[:, 1].reshape(100, 16, 2).mean(axis=0)
    assert_unbiased(first_steps.T, closed_loop @ points[1], precise_to=0.04)


def cir_law(x, theta=2.0, mu=10.0, sigma=20.0, dt=0.01):
    scale = 4 * theta / (sigma**2 * -np.expm1(-theta * dt))
    return scipy.stats.ncx2(
        4 * theta * mu / sigma**2, scale * x * np.exp(-theta * dt), scale=1 / scale
    )


@pytest.mark.parametrize("terms", [{}, {"sigma": 1.0, "dt": 0.1}, {"sigma": 3.0, "dt": 1.0}])
def test_cir_density_is_stable(terms):
    x = np.array([1e-6, 0.5, 10.0, 28.0, 400.0])[:, None]
    y = cir_law(x, **terms).ppf([0.01, 0.3, 0.7, 0.999999])
    density = jax.jit(jnp.vectorize(jc.models.cox_ingersoll_ross(**terms).log_density))(x, y)
    np.testing.assert_allclose(density, cir_law(x, **terms).logpdf(y), atol=2e-3)


@pytest.mark.slow
def test_average_cost_cir_matches_quadrature():
    def cost(x):
        return 2.0 * (x <= 6) + 1.0 * (x >= 14)

    solution = jc.control(
        jc.models.cox_ingersoll_ross(), cost, horizon=60, average=True, clones=256, replicas=12
    )
    edges = np.r_[0, np.geomspace(1e-6, 0.1, 20)[:-1], np.arange(0.1, 80, 0.1).round(6)]
    cells, points = (edges[1:] + edges[:-1]) / 2, np.array([4.0, 8.0, 10.0, 16.0])

    def kernel(x):
        return np.exp(-cost(x))[:, None] * np.diff(cir_law(x[:, None]).cdf(edges), axis=1)

    matrix, left, right = kernel(cells), np.ones(cells.size), np.ones(cells.size)
    for _ in range(300):
        left, right = (
            left @ matrix / (left @ matrix).sum(),
            matrix @ right / (left @ matrix @ right),
        )
    eigenvalue = (left @ matrix).sum()
    assert_within(solution.cost, -np.log(eigenvalue), solution.stderr, precise_to=0.005)
    value, stderr = solution.value_with_error(points)
    assert_within(
        value,
        -np.log(kernel(points) @ right / (left @ right) / eigenvalue),
        stderr,
        precise_to=0.03,
    )
    assert np.mean(cost(solution.simulate(10.0, paths=24, steps=100))) < 0.3


def test_refusals():
    with pytest.raises(ValueError, match="log_density=None"):
        jc.eigen(jc.MarkovChain(AR1.init, AR1.step), clipped)
    for value, message in ((np.nan, "NaN"), (-np.inf, "zero for every clone")):
        with pytest.raises(ValueError, match=f"log_potential.*{message}"):
            jc.eigen(AR1, jax.tree_util.Partial(jnp.add, value), clones=8, horizon=2)
    with pytest.raises(ValueError, match="tail='both'"):
        jc.tail_probability(AR1, clipped, threshold=0.5, steps=5, tail="both")
