"""A plain run's check for a better phase."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import small_inclusion

import jaxclone as jc
from jaxclone.diagnostics import self_check

m = jc.models
EAST = m.east(64, 0.2)


def wells(start, depth=6.0):
    """A chain with no listed moves, in a double well that it does not leave."""

    def step(key, x):
        return x + 0.02 * depth * (x - x**3) / (1 + x**2) + 0.06 * jax.random.normal(key)

    return jc.MarkovChain(lambda key: start, step)


@pytest.mark.every_stack
def test_a_trapped_run_is_flagged_with_the_better_value_and_is_otherwise_unchanged():
    k, truth = [-0.5, -0.2], np.array([-0.12888, -0.07156])
    with pytest.warns(jc.ReliabilityWarning, match=r"k=-0.5 \(at least -0.128.*tolerance="):
        checked = jc.scgf(EAST, "activity", k, clones=64, time=1000)
    assert all("trapped" in causes for causes in checked.causes) and "at least" in str(checked)
    assert np.all(checked.floor < truth + 1e-5) and np.all(checked.floor > truth - 2e-4)
    plain = jc.scgf(EAST, "activity", k, clones=64, time=1000, self_check=False)
    assert np.all(plain.floor == -np.inf) and "trapped" not in str(plain)
    for name in ("value", "stderr", "series", "log_normalizer", "mean", "jumps"):
        np.testing.assert_array_equal(getattr(plain, name), getattr(checked, name))


@pytest.mark.slow
@pytest.mark.unreliable
def test_the_active_phase_is_refuted_just_beyond_the_transition_and_not_before_it():
    result = jc.scgf(m.east(50, 0.5), "activity", [-0.01, -0.005, -0.002, 0.1], time=500)
    assert ["trapped" in causes for causes in result.causes] == [True, True, False, False]
    assert result.reliable[2:].all()
    assert np.all(result.floor[:2] < [-0.05716, -0.04797]) and result.floor[1] > -0.051


@pytest.mark.slow
@pytest.mark.unreliable
def test_phases_that_are_too_close_to_tell_apart_are_flagged(monkeypatch):
    monkeypatch.setattr("jaxclone.diagnostics.findings._MOST_STATES", 256)
    assert jc.scgf(m.east(50, 0.5), "activity", -0.004, time=2000).causes == "transition"


@pytest.mark.slow
@pytest.mark.unreliable
def test_walks_go_further_for_a_run_that_looks_sound_or_else_say_so(monkeypatch):
    def run():
        return jc.scgf(m.east(100, 0.5), "activity", -0.005, time=500)

    # As on a far longer ring, where the first walks end long before it has been emptied.
    monkeypatch.setattr(
        "jaxclone.diagnostics.landmarks.Landmarks._steps_for", lambda _, n: n / 2**23
    )
    for numbers, causes in ((2**36, "trapped"), (2**27, "transition")):
        monkeypatch.setattr("jaxclone.diagnostics.landmarks._MOST_NUMBERS", numbers)
        assert run().causes == causes


@pytest.mark.slow
@pytest.mark.unreliable
def test_a_sweep_checks_each_model_against_its_own_bound():
    def east(c):
        rule = jc.Rule((0, -1), lambda a, b: b * jnp.where(a, 1 - c, c), lambda a, b: (1 - a, b))
        return jc.Lattice(48, [rule], lambda key: jnp.arange(48) % 16 == 0)

    result = jc.sweep(east, "activity", [-1.0, 0.0], {"c": [0.1, 0.2]}, clones=128, time=300)
    assert result.causes.tolist() == [["trapped", ""]] * 2
    np.testing.assert_allclose(result.floor[:, 0], [-0.08656, -0.17334], atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.unreliable
def test_a_probe_finds_a_phase_that_no_set_of_states_holds(batched):
    position = jc.Observable(per_time=lambda x: x)
    result = jc.scgf(
        wells(-1.0), position, [-0.002, 0.002], clones=128, time=20000, batched=batched
    )
    # The wells are mirror images, so the SCGF is even.
    assert result.causes.tolist() == ["", "trapped"] and result.value[1] < 0
    assert 0.7 * result.value[0] < result.floor[1] < result.value[0]


@pytest.mark.slow
def test_a_slow_way_back_from_a_far_state_is_not_taken_for_a_phase():
    # From a long queue, customers are served at the full rate for longer than the run lasts.
    endless = jc.JumpProcess(
        lambda key: 0, lambda n: jnp.array([1.0, 1.3 * (n > 0)]), lambda n, event: n + 1 - 2 * event
    )
    served = jc.Observable(per_jump=lambda n, event: 1.0 * (event == 1))
    result = jc.scgf(endless, served, 0.03, time=20000, clones=256)
    assert result.reliable and result.floor < np.expm1(0.03)


@pytest.mark.slow
def test_states_in_which_the_model_overflows_are_no_evidence():
    # Far above where any clone goes, the state wraps round to values that look very good.
    narrow = jc.JumpProcess(
        lambda key: jnp.int8(0),
        lambda n: jnp.array([1.0, 4.0 * (n > 0)]) * (n >= 0),
        lambda n, event: n + (1 - 2 * event).astype(jnp.int8),
    )
    assert jc.scgf(narrow, "activity", -0.1, time=2000, clones=256).reliable


def test_converged_runs_raise_no_alarm_and_bad_input_is_refused():
    k = np.repeat([-0.4, 0.0, 0.5], 8)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = jc.scgf(small_inclusion, "current", k, time=50.0)
    assert np.all(result.floor <= jc.exact.scgf(small_inclusion, "current", k))
    assert np.isfinite(result.floor[k != 0]).all()
    with pytest.raises(ValueError, match="self_check='no'"):
        jc.scgf(small_inclusion, "current", 0.1, self_check="no")


def test_an_interrupted_check_keeps_the_run(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    whole = jc.scgf(small_inclusion, "current", 0.5, time=20.0)
    monkeypatch.setattr(self_check.SelfCheck, "examine", interrupt)
    with pytest.raises(jc.Interrupted) as caught:
        jc.scgf(small_inclusion, "current", 0.5, time=20.0)
    assert caught.value.result.value == whole.value and "interrupted" in caught.value.result.causes
