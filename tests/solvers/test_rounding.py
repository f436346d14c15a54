"""Units and sizes that float32 would spoil."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_within

import jaxclone as jc

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("unit", [4.11e-21, 6e23])
def test_a_variance_does_not_depend_on_the_unit(unit, tmp_path):
    flips, k = jc.JumpProcess.from_matrix([[0, 2], [2, 0]]), np.array([-0.5, 0.0, 0.3])
    energy, run = jc.Observable(lambda x, y: unit), {"checkpoint": tmp_path / "run"}
    jc.scgf(flips, energy, k / unit, time=100.0, **run)
    result = jc.scgf(flips, energy, k / unit, time=200.0, **run)
    for name, power in ("mean", 1), ("variance", 2):
        found, error = (getattr(result, name + x) / unit**power for x in ("", "_stderr"))
        assert_within(found, 2 * np.exp(k), error, precise_to=0.15)
    with pytest.warns(UserWarning, match="whose square float32 cannot hold"):
        jc.scgf(flips, jc.Observable(lambda x, y: unit), 0.0, time=5.0)


@pytest.mark.unreliable
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_coordinate_moves_by_steps_that_are_below_its_rounding(unit):
    cooling = jc.Diffusion(lambda key: 300 * unit, lambda x: -0.002 * (x - 299 * unit), 0.0, 0.001)
    run = {"clones": 256, "time": 100.0, "keep_population": True, "self_check": False}
    ends = jc.scgf(cooling, jc.Observable(per_time=jnp.sum), 0.0, **run).population / unit
    assert ends.mean(dtype=float) - 299 == pytest.approx(np.exp(-0.2), abs=1e-3)


def test_a_time_that_is_added_to_a_large_date_is_refused():
    def ask(date):
        def rates(n, t):
            return jnp.array([20 * jnp.cos(np.pi * ((date + t) % 1)) ** 8])

        own = {"time_dependent": True, "rate_bound": 20.0}
        model = jc.JumpProcess(lambda key: 0, rates, lambda n, event: n, **own)
        return jc.probability(model, "activity", above=16.0, time=0.5)

    with pytest.raises(ValueError, match="float32 rounds away the dependence on time"):
        ask(2460000.05)
    tail = ask(0.05)
    assert_within(tail.value, 9.542e-5, tail.stderr, precise_to=4e-6)


def test_a_caller_may_forbid_the_promotion_of_ranks():
    with jax.numpy_rank_promotion("raise"):
        model = jc.Diffusion(lambda key: jnp.zeros(2), lambda x: 0 * x, jnp.ones((2, 1)), 0.05)
        along = jc.Observable(per_displacement=lambda x: jnp.ones(2))
        tail = jc.probability(model, along, above=6.0, time=1.0, clones=256)
    assert_within(tail.value, 1.35e-3, tail.stderr, precise_to=1e-4)
