"""The default engine against independent truth."""

import jax
import numpy as np
import pytest
import scipy.linalg
from support import (
    REFERENCE,
    assert_unbiased,
    assert_within,
    build,
    principal,
    small_inclusion,
    tilted_triangle,
    triangle,
    winding,
)

import jaxclone as jc

ROWS = REFERENCE["diagonalised"]
K = [-0.8, 0.6]
TRUTH = [principal(tilted_triangle(k)) for k in K]


def keep_the_fit(key, weights):
    """A user's kernel in two lines."""
    survival = weights / weights.max()
    return jc.selection.replace(key, survival, weights - survival)


@pytest.mark.parametrize("row", [ROWS[i] for i in (0, 2, 4, 6)], ids=lambda row: row["model"])
@pytest.mark.every_stack
def test_reference_values(row):
    result = jc.scgf(build(row), row["observable"], row["k"], clones=1024, time=800.0, key=1)
    assert result.value.shape == result.stderr.shape == (len(row["k"]),)
    precision = 0.03 * np.abs(row["scgf"]) + 1e-4
    assert_within(result.value - result.bias, row["scgf"], result.stderr, precise_to=precision)


s = jc.selection


@pytest.mark.parametrize(
    "kernel",
    [
        s.KillClone(0.5),
        s.KillClone("median"),
        s.Pairwise(),
        s.Systematic(),
        pytest.param(s.Stratified(), marks=pytest.mark.slow),
        pytest.param(s.Multinomial(), marks=pytest.mark.slow),
        keep_the_fit,
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_every_kernel_converges(kernel):
    result = jc.scgf(triangle, winding, K, clones=1000, time=400.0, selection=kernel, key=2)
    assert_within(result.value, TRUTH, result.stderr, precise_to=0.005)
    assert result.selections.min() > 0


@pytest.mark.parametrize("kernel", [None, s.KillClone(0.0)], ids=["default", "KillClone"])
@pytest.mark.unreliable
def test_the_normaliser_is_unbiased_with_two_clones(kernel):
    result = jc.scgf(
        triangle, winding, K, clones=2, time=2.0, replicas=10_000, selection=kernel, key=3
    )
    truth = np.array([scipy.linalg.expm(2.0 * tilted_triangle(k))[0].sum() for k in K])
    assert result.log_normalizer.shape == (2, 10_000) and result.selections.sum() > 1000
    assert_unbiased(np.exp(result.log_normalizer) / truth[:, None], 1, precise_to=0.015)


@pytest.mark.slow
@pytest.mark.unreliable
def test_single_run_intervals_cover_the_replicas_mean():
    result = jc.scgf(
        small_inclusion, "current", [-0.4, 0.5], clones=256, time=40.0, replicas=200, key=4
    )
    gaps = np.abs(result.replica_values - result.value[:, None])
    coverage = np.mean(gaps <= 1.96 * result.replica_stderr, axis=1)
    assert np.all((coverage >= 0.90) & (coverage <= 0.99)), coverage


@pytest.mark.unreliable
def test_keys_zero_tilt_and_shapes():
    def run(k, key):
        return jc.scgf(small_inclusion, "current", k, clones=256, time=5.0, replicas=2, key=key)

    first, again, other = (run([[0.0, 0.3]], key) for key in (5, jax.random.key(5), 6))
    np.testing.assert_array_equal(first.series, again.series)
    assert first.jumps == again.jumps and first.value[0, 1] != other.value[0, 1]
    assert first.value[0, 0] == first.stderr[0, 0] == 0 and not first.log_normalizer[0, 0].any()
    assert first.log_normalizer.shape == (1, 2, 2) and run(0.3, 0).value.shape == ()
    assert "value" in str(first) and "<table>" in first._repr_html_()


def test_a_tiny_tilt_keeps_its_digits():
    result = jc.scgf(small_inclusion, "current", [1e-7, -1e-7], clones=256, time=100.0)
    truth = jc.exact.scgf(small_inclusion, "current", result.k)
    assert_within(result.value, truth, result.stderr, precise_to=2e-9)


@pytest.mark.slow
def test_the_batched_path_gives_the_threaded_ones_answers():
    threaded, batched = (
        jc.scgf(
            small_inclusion,
            "current",
            [-0.4, 0.5],
            clones=256,
            time=100.0,
            replicas=2,
            batched=flag,
            loop="array",
        )
        for flag in (False, True)
    )
    assert_within(batched.value, [-0.9005142721, 3.8466990006], batched.stderr, precise_to=0.02)
    # They draw the same numbers, and part only once rounding changes a jump.
    np.testing.assert_allclose(batched.series[..., 0], threaded.series[..., 0], rtol=0.02)


@pytest.mark.every_stack
def test_float64(x64):
    result = jc.scgf(small_inclusion, "current", [-0.4, 0.5], clones=256, time=100.0)
    assert result.settings["precision"] == "float64"
    assert_within(result.value, [-0.9005142721, 3.8466990006], result.stderr, precise_to=0.02)
