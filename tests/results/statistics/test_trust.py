"""Bias, diagnostics, tolerances and the physics that is read off ancestral lines."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from support import assert_within, small_inclusion, triangle, winding

import jaxclone as jc
from jaxclone.results.statistics import flags, series

TASEP = jc.models.exclusion(sites=16, particles=8, p=1.0)


@pytest.mark.slow
@pytest.mark.unreliable
def test_bias_correction_and_extrapolation():
    truth = jc.exact.scgf(TASEP, "current", 1.0)
    runs = [
        jc.scgf(TASEP, "current", 1.0, clones=n, time=1500.0, burn_in=20.0, replicas=40, key=n)
        for n in (16, 64)
    ]
    for run in runs:
        assert truth - run.value > 10 * run.stderr and "bias" in run.causes
        assert abs(run.value - run.bias - truth) < 0.25 * (truth - run.value)
    limit = jc.extrapolate(runs)
    # Terms in 1 / N^2 remain.
    assert abs(limit.value - truth) < min(0.25 * (truth - runs[0].value), truth - runs[1].value)
    with pytest.raises(ValueError, match="vary one"):
        jc.extrapolate([runs[0], runs[0]])


@pytest.mark.parametrize(
    ("model", "k", "clones"),
    [
        (jc.models.inclusion(64, 128, 1.0, 0.7), 0.1, 2048),
        (jc.models.exclusion(256, 128, 1.0), 1.0, 512),
    ],
)
@pytest.mark.slow
def test_known_failures_are_flagged_with_one_warning(model, k, clones):
    with pytest.warns(jc.ReliabilityWarning, match="more clones") as caught:
        result = jc.scgf(model, "current", [k, k], clones=clones, time=20.0)
    assert not result.reliable.any() and len(caught) == 1 and caught[0].filename == __file__


def test_converged_runs_are_quiet():
    result = jc.scgf(
        small_inclusion, "current", np.repeat([-0.4, 0.1], 100), clones=256, time=150.0
    )
    assert result.reliable.mean() >= 0.95


def correlated(correlation, shape):
    keep = np.exp(-1 / correlation)
    noise = np.random.default_rng(0).normal(size=(*shape[:-1], shape[-1] + 1000))
    return scipy.signal.lfilter([np.sqrt(1 - keep**2)], [1, -keep], noise)[..., 1000:]


@pytest.mark.parametrize("correlation", [0.1, 2.0, 10.0])
def test_error_bars_allow_for_correlation(correlation):
    value, stderr, _ = series.estimate(correlated(correlation, (4000, 1, 256)))
    assert 0.92 < np.mean(np.abs(value) < 1.96 * stderr) < 0.98


def test_each_cause_is_told_apart():
    def rate(cause, values, collapses=0.0):
        zeros = np.zeros(len(values))
        return flags.examine(values, zeros, zeros + 1, zeros + collapses)[cause].mean()

    calm = correlated(1.5, (300, 4, 256))
    assert max(rate(cause, calm) for cause in ("drift", "short", "collapse", "replicas")) < 0.02
    assert rate("drift", calm + 3 * np.exp(-np.arange(256) / 20)) > 0.95
    assert rate("short", correlated(200.0, (300, 1, 256))) > 0.8
    assert rate("replicas", calm + np.array([0, 0, 0, 1.0])[:, None]) > 0.95
    assert rate("collapse", calm, collapses=100.0) > 0.95


@pytest.mark.slow
def test_slopes_curvatures_and_the_rate_function():
    k, step = np.linspace(-1.0, 0.5, 7), 1e-3
    result = jc.scgf(small_inclusion, "current", k, clones=256, time=150.0, replicas=12)
    below, middle, above = jc.exact.scgf(
        small_inclusion, "current", k + step * np.array([[-1], [0], [1]])
    )
    slope, curvature = (above - below) / (2 * step), (above - 2 * middle + below) / step**2
    assert_within(result.mean, slope, result.mean_stderr, precise_to=0.1)
    assert_within(result.variance, curvature, result.variance_stderr, precise_to=0.12 * curvature)

    rate, fine = result.rate_function(), np.linspace(-1.2, 0.7, 400)
    scgf = jc.exact.scgf(small_inclusion, "current", fine)

    def legendre(a):
        return np.max(np.outer(a, fine) - scgf, axis=1)

    assert_within(rate.value, legendre(rate.a), rate.stderr + 2e-4, precise_to=0.01)
    between = (rate.a[1:] + rate.a[:-1]) / 2
    np.testing.assert_allclose(rate(between), legendre(between), atol=0.01)
    assert not rate.hull.any()
    with pytest.raises(ValueError, match="sampled slopes"):
        rate(rate.a.max() + 0.1)


@pytest.mark.slow
def test_a_kink_is_marked_as_convex_hull():
    # A fast pair of states and a slow pair, joined weakly: the SCGF nearly has a corner at 0.
    rates = [[0, 10, 0.05, 0], [10, 0, 0, 0], [0.05, 0, 0, 1], [0, 0, 1, 0]]
    result = jc.scgf(
        jc.JumpProcess.from_matrix(rates),
        "activity",
        [-0.4, -0.2, 0.2, 0.4],
        clones=2000,
        time=200.0,
    )
    assert result.rate_function().hull.tolist() == [False, True, False, False]


@pytest.mark.slow
def test_final_and_bulk_averages_and_vector_tilts():
    observables, k = [winding, "activity"], np.array([[0.8, -0.3], [-0.5, 0.2]])
    measure = {"state": lambda x: x == jnp.arange(3)}
    result = jc.scgf(
        triangle, observables, k, clones=1000, time=200.0, replicas=12, measure=measure
    )
    truth = jc.exact.eigenvectors(triangle, observables, k)
    final, bulk = truth.final(measure["state"]), truth.bulk(measure["state"])
    assert np.abs(final - bulk).max() > 0.05
    assert_within(result.value, truth.value, result.stderr, precise_to=0.002)
    assert_within(result.final["state"], final, result.final_stderr["state"], precise_to=0.002)
    assert_within(result.bulk["state"], bulk, result.bulk_stderr["state"], precise_to=0.005)
    above, below = jc.exact.scgf(
        triangle, observables, k[:, None] + np.array([1e-4, -1e-4]).reshape(2, 1, 1, 1) * np.eye(2)
    )
    assert_within(result.mean, (above - below) / 2e-4, result.mean_stderr, precise_to=0.02)
    assert result.variance.shape == (2, 2, 2) and "bulk_state_2" in result.to_csv()


@pytest.mark.slow
@pytest.mark.unreliable
def test_gallavotti_cohen_symmetry_by_cloning():
    model = jc.models.open_exclusion(sites=4, p=0.6, alpha=0.9, beta=0.7, gamma=0.3, delta=0.2)
    result = jc.scgf(
        model, jc.observables.entropy_production(model), [0.3, -1.3], clones=500, time=2000.0
    )
    assert_within(*result.value, np.hypot(*result.stderr), precise_to=0.02 * result.value[0])
