import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ROOT

import jaxclone as jc


def saved(name):
    return jc.load(ROOT / "tests" / "format_1" / f"{name}.npz")


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def labelled(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_scgf_shows_errors_the_exact_curve_and_unreliable_points(ax):
    result = dataclasses.replace(saved("scgf"), causes=np.array(["", "bias"]))
    assert result.plot(ax, exact=[1.0, 2.0]) is ax
    assert labelled(ax, "unreliable").get_xdata().tolist() == [result.k[1]]
    assert labelled(ax, "exact").get_ydata().tolist() == [1.0, 2.0]
    bars = np.array(ax.containers[0].lines[2][0].get_segments())
    np.testing.assert_allclose(np.ptp(bars[:, :, 1], axis=1), 2 * 1.96 * result.stderr)


def test_a_sweep_has_a_curve_for_each_model(ax):
    saved("sweep").plot(ax)
    assert [container.get_label() for container in ax.containers] == ["p = 0.6", "p = 0.7"]


def test_the_convex_hull_is_dashed(ax):
    rate = dataclasses.replace(saved("rate_function"), hull=np.array([True, False]))
    assert labelled(rate.plot(ax), "convex hull only").get_linestyle() == "--"


def test_series(ax):
    result = saved("scgf")
    np.testing.assert_array_equal(
        jc.plot.series(result, ax).lines[1].get_ydata(), result.series[1, 0]
    )


def test_trajectory(ax):
    paths = saved("trajectories")
    np.testing.assert_array_equal(paths.plot(ax, index=1).images[0].get_array(), paths.states[1, 0])


def test_eigenfunction(ax):
    pair, x = (
        saved("eigen").attach(jc.models.truncated_ar1(), lambda x: x.clip(-1, 1)),
        np.linspace(-2, 2, 5),
    )
    np.testing.assert_allclose(pair.plot(x, ax).lines[0].get_ydata(), pair.log_eigenfunction(x))
