"""``start=``."""

import dataclasses

import numpy as np
import pytest
from support import assert_unbiased, assert_within, small_inclusion, triangle, winding

import jaxclone as jc

m = jc.models
EAST, LONE = m.east(64, 0.2), np.arange(64) == 0


@pytest.mark.every_stack
def test_a_run_starts_in_a_phase_and_hands_it_on():
    settings = {"clones": 256, "time": 2000, "self_check": False}
    first = jc.scgf(EAST, "activity", -0.5, start=LONE, keep_population=True, **settings)
    second = jc.scgf(EAST, "activity", [-0.5, -0.2], start=first, **settings)
    assert first.settings["warm_start"] and second.settings["warm_start"]
    assert_within(first.value, -0.12888, first.stderr, precise_to=1e-3)
    assert_within(second.value, [-0.12888, -0.07156], second.stderr, precise_to=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("guide", [None, lambda x: 0.5 * x])
@pytest.mark.unreliable
def test_the_normaliser_is_that_of_an_even_draw_from_the_states(guide):
    asked, starts = (triangle, winding, 0.8), [1, 2, 2]
    result = jc.scgf(*asked, start=starts, guide=guide, time=1.0, clones=1024, replicas=64)
    exact = [jc.exact.finite_time(*asked, 1.0, start=x).log_normalizer for x in starts]
    assert_unbiased(np.exp(result.log_normalizer), np.exp(exact).mean(), precise_to=0.1)


@pytest.mark.slow
@pytest.mark.unreliable
def test_each_point_of_a_sweep_takes_its_own_population():
    def frozen(rate, size):
        return jc.JumpProcess(
            lambda key: np.zeros(size, int), lambda x: rate * np.ones(1), lambda x, e: x
        )

    level = jc.Observable(per_time=lambda x: 1.0 * x[0])
    grid, settings = {"rate": [1.0, 2.0], "size": [1, 2]}, {"clones": 8, "time": 5.0}
    first = jc.sweep(
        frozen, level, [1.0, 2.0], grid | {"size": 1}, keep_population=True, **settings
    )
    labels = np.array([[3, 4], [5, 6]])
    first = dataclasses.replace(first, population=first.population + labels[..., None, None, None])
    second = jc.sweep(frozen, level, [1.9, 1.1], grid | {"size": 1}, start=first, **settings)
    np.testing.assert_allclose(second.value, labels[:, ::-1] * [1.9, 1.1], rtol=1e-5)
    with pytest.raises(ValueError, match=r"start is a sweep over \['rate'\]; pass start.sel"):
        jc.scgf(frozen(1.0, 1), level, 1.0, start=first)
    with pytest.raises(ValueError, match=r"(?s)start=.*does not fit the model"):
        jc.sweep(frozen, level, 1.0, grid, start=[7], **settings)


@pytest.mark.slow
@pytest.mark.unreliable
def test_the_other_functions_take_a_start(tmp_path):
    settings = {"start": LONE, "clones": 64, "time": 50.0}
    paths = jc.trajectories(EAST, "activity", -0.5, **settings)
    assert paths.states[..., 0].all() and not paths.states[..., 20:].any()
    bound = jc.lower_bound(EAST, "activity", -0.5, None, **settings)
    assert -0.5 < bound.value < -0.12
    jc.scgf(EAST, "activity", -0.5, checkpoint=tmp_path / "run", **settings)
    with pytest.raises(ValueError, match="is from another run"):
        other = settings | {"start": np.roll(LONE, 1)}
        jc.scgf(EAST, "activity", -0.5, checkpoint=tmp_path / "run", **other)


def test_a_start_that_does_not_fit_is_refused():
    def run(start):
        return jc.scgf(small_inclusion, "current", 0.5, time=20.0, start=start)

    with pytest.raises(ValueError, match=r"start has the state \[1 1 1 1 1\].*number of particles"):
        run([[6, 0, 0, 0, 0], [1, 1, 1, 1, 1]])
    for bad in ([3, 3], [0.5, 5.5, 0, 0, 0], np.zeros((0, 5), int), "warm"):
        with pytest.raises(ValueError, match=r"(?s)start=.*does not fit the model"):
            run(bad)
    with pytest.raises(ValueError, match="keep_population=True"):
        run(run(None))
