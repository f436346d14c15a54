"""Locating a kink, on curves whose kink is known."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ROOT

import jaxclone as jc

SAVED = jc.load(ROOT / "tests" / "format_1" / "scgf.npz")
#: The phases k^2 + k - 1 and k^2 + 5 k cross at k = -1/4, where their slopes are 1/2 and 9/2.
PHASES = np.array([[1, 1, -1], [1, 5, 0]])


def sampled(k, with_rival=False):
    k = np.array(k, float)
    values = np.array([np.polyval(phase, k) for phase in PHASES])
    slopes = np.array([np.polyval(np.polyder(phase), k) for phase in PHASES])
    top, points, small = values.argmax(axis=0), np.arange(k.size), np.full(k.size, 1e-4)
    rival = {"value": values[1 - top, points], "stderr": small, "mean": slopes[1 - top, points]}
    return dataclasses.replace(
        SAVED.map_points(lambda x: x[0 * points]),
        k=k,
        value=values[top, points],
        mean=slopes[top, points],
        variance=2 + 0 * k,
        stderr=small,
        mean_stderr=small,
        causes=np.full(k.size, ""),
        rival=rival if with_rival else None,
    )


def test_tangents_bracket_a_transition_and_both_branches_pin_it_down(tmp_path):
    rough = sampled([0.5, -1, -0.4, 0]).transitions()
    assert (rough.k_low, rough.k_high, rough.reliable) == ([-0.4], [0], [True])
    assert rough.k == pytest.approx([-0.25], abs=0.02)
    fine = sampled([0.5, -1, -0.4, 0], with_rival=True).transitions()
    np.testing.assert_allclose(
        [fine.k, fine.a_low, fine.a_high], [[-0.25], [0.5], [4.5]], atol=1e-3
    )
    fine.save(tmp_path / "saved")
    assert str(jc.load(tmp_path / "saved")) == str(fine)


def test_a_rival_shows_a_kink_that_a_large_curvature_would_hide():
    for with_rival in (False, True):
        result = dataclasses.replace(sampled([-0.4, 0], with_rival), variance=np.array([2, 50.0]))
        assert result.transitions().k.size == with_rival


def test_a_smooth_curve_has_none():
    found = sampled([0, 0.5, 1], with_rival=True).transitions()
    assert found.k.size == 0 and "No transition" in str(found)
    assert sampled([0, 0.5, 1]).rate_function().coexistence.shape == (0, 2)


def test_the_plots_mark_the_transition_and_the_coexistence():
    result = sampled([-1, -0.4, 0, 0.5], with_rival=True)
    np.testing.assert_allclose(result.rate_function().coexistence, [[0.2, 5]])
    lines = {line.get_label(): line for line in result.plot().lines}
    assert lines["transition"].get_xdata()[0] == pytest.approx(-0.25, abs=1e-3)
    np.testing.assert_array_equal(lines["lower phase"].get_ydata(), result.rival["value"])
    (band,) = result.rate_function().plot().patches
    assert band.get_label() == "coexistence" and band.get_width() == pytest.approx(4.8)
    plt.close("all")


def test_the_typical_phase_passes_through_zero_and_the_error_sets_the_digits():
    """The tangents alone would cross at k = 0.28, on the wrong side of 0."""
    found = sampled([-0.5, 1.5]).transitions()
    assert abs(found.k + 0.25) <= found.k_error < 0.03
    assert str(found).splitlines()[2].split()[:2] == [
        f"{found.k[0]:.3f}",
        f"{found.k_error[0]:.3f}",
    ]
