"""Extreme models and sizes, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_within, principal, queue, served, small_inclusion, triangle

import jaxclone as jc

m = jc.models


def two_states(up, down):
    return jc.JumpProcess.from_matrix([[0, up], [down, 0]])


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_rates_of_any_scale(scale):
    result = jc.scgf(
        two_states(scale, 3 * scale), "activity", [0.5, -1.0], clones=100, time=500 / scale
    )
    truth = [scale * principal([[-1, np.exp(k)], [3 * np.exp(k), -3]]) for k in result.k]
    assert_within(result.value - result.bias, truth, result.stderr, precise_to=0.01 * scale)


def test_a_time_of_a_million_in_float32():
    result = jc.scgf(two_states(1.0, 1.0), "activity", [0.1, 0.0], clones=100, time=1e6)
    np.testing.assert_allclose(result.log_normalizer[:, 0], [1e6 * np.expm1(0.1), 0], rtol=1e-6)
    expected = 100 * 1e6 * (np.exp(0.1) + 1)
    assert abs(result.jumps - expected) < 4 * np.sqrt(expected)


@pytest.mark.unreliable
def test_absorbing_states():
    result = jc.scgf(
        two_states(1.0, 0.0), "activity", [0.7, -0.7], clones=100, time=50.0, replicas=30
    )
    np.testing.assert_allclose(result.value, 0, atol=1e-5)
    normalisers = np.exp(result.log_normalizer)
    assert_within(
        normalisers.mean(1), np.exp(result.k), normalisers.std(1) / 30**0.5, precise_to=0.05
    )


@pytest.mark.slow
def test_a_slow_start_before_fast_jumps():
    model = jc.JumpProcess.from_matrix([[0, 1e-2, 0], [0, 0, 1e3], [0, 1e3, 0]])
    result = jc.scgf(model, "activity", 0.0, clones=16, time=100.0, burn_in=0.0, replicas=20)
    assert_within(result.mean, 1e3 * np.exp(-1), result.mean_stderr, precise_to=40)


@pytest.mark.slow
@pytest.mark.unreliable
def test_a_million_clones():
    result = jc.scgf(triangle, "activity", [0.5], clones=2**20, time=1.0, burn_in=0.0)
    truth = jc.exact.finite_time(triangle, "activity", result.k, 1.0).log_normalizer
    # One clone's log-weight varies by less than 0.3, so the error is below 0.3 / 1024.
    np.testing.assert_allclose(result.log_normalizer[:, 0], truth, atol=4 * 0.3 / 1024)


@pytest.mark.parametrize("model", [m.exclusion(5, 5, 0.7), m.inclusion(3, 0, 1.0, 0.7)])
def test_full_and_empty_lattices(model):
    result = jc.scgf(model, "current", [0.5, -0.5], clones=10, time=10.0)
    assert not result.value.any() and result.jumps == 0 and result.reliable.all()


@pytest.mark.slow
def test_pytree_states():
    model = jc.JumpProcess(
        init=lambda key: {"on": jnp.array(False), "pair": (jnp.zeros(2, jnp.int8), 0.5)},
        rates=lambda s: jnp.array([jnp.where(s["on"], 3.0, 1.0)]),
        jump=lambda s, e: {"on": ~s["on"], "pair": (1 - s["pair"][0], -s["pair"][1])},
    )
    result = jc.scgf(model, "activity", 0.5, clones=777, time=200.0, keep_population=True)
    truth = principal([[-1, np.exp(0.5)], [3 * np.exp(0.5), -3]])
    assert_within(result.value, truth, result.stderr, precise_to=0.005)
    assert jc.exact.scgf(model, "activity", 0.5) == pytest.approx(truth)
    assert result.population["pair"][0].shape == (1, 777, 2)


def _spoiled_rates(bad, n):
    return jnp.array([jnp.where(n == 5, bad, 1.0), 0.5 * (n > 0)])


@pytest.mark.parametrize("bad", [-1.0, np.nan, np.inf])
@pytest.mark.parametrize("engine", ["lockstep", "event"])
def test_a_bad_rate_met_in_mid_run(bad, engine):
    model = jc.JumpProcess(queue.init, jax.tree_util.Partial(_spoiled_rates, bad), queue.jump)
    with pytest.raises(ValueError, match=f"rates gave the rate {bad} for event 0 in the state 5"):
        jc.scgf(model, served, [0.0, 0.2], clones=16, time=100.0, engine=engine)


def test_an_explosion_is_reported():
    model = jc.JumpProcess(lambda key: 1.0, lambda n: jnp.array([n**2]), lambda n, event: n + 1)
    with pytest.raises(ValueError, match="time no longer advances"):
        jc.scgf(model, "activity", 0.0, clones=2, time=100.0)


def test_a_k_that_overflows():
    with pytest.raises(ValueError, match=r"k=200.*overflows float32"):
        jc.scgf(two_states(1.0, 1.0), "activity", [0.1, 200.0], clones=100)


def with_jump(jump):
    return jc.JumpProcess(queue.init, queue.rates, jump)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"burn_in": 10.0, "time": 10.0}, r"burn_in=10.0.*time=10.0"),
        ({"time": -1.0}, "time=-1.0"),
        ({"clones": 0}, "clones=0"),
        ({"clones": 2.5}, "clones=2.5"),
        ({"clones": 10**12}, r"clones=1000000000000 needs.*memory"),
        ({"replicas": 0}, "replicas=0"),
        ({"k": [0.1, np.nan]}, r"k=\[0.1, nan\]"),
        ({"k": []}, r"k=\[\]"),
        ({"k": 1e60}, r"k=.*overflows"),
        ({"key": "seed"}, "key='seed'"),
        ({"observable": "curent"}, r"observable='curent'.*'activity', 'current'"),
        ({"observable": ["current", "activity"]}, "last axis of length 2"),
        ({"engine": "fast"}, "engine='fast'.*'lockstep', 'event'"),
        ({"selection": jc.selection.Cloning()}, "engine='event'"),
        ({"selection": jc.selection.Systematic(), "engine": "event"}, "engine='lockstep'"),
        (
            {"selection": lambda key, w: jnp.full(w.size, w.argmax())},
            "copies must equal the weights",
        ),
        ({"budget": 1e6}, "tolerance"),
        ({"model": "inclusion"}, "model='inclusion'"),
        ({"model": with_jump(lambda n, e: n + 0.5)}, r"jump changed.*int32\[\] to float32\[\]"),
        ({"model": with_jump(lambda n, e: jnp.array([n, n]))}, r"jump changed.*int32\[2\]"),
    ],
)
def test_bad_arguments(changes, message):
    arguments = {"model": small_inclusion, "observable": "activity", "k": 0.1} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        jc.scgf(**arguments)
