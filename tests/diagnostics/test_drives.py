"""Periods that do not hold, drives that a time step misses, and biases like the root of dt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import assert_within

import jaxclone as jc
from jaxclone._core import periods
from jaxclone.run.checkpoints import fingerprint

slow, EPS = pytest.mark.slow, float(np.finfo(np.float32).eps)
POSITION = jc.Observable(per_time=lambda x: x)


def counter(rate, bound, **more):
    def rates(n, t):
        return jnp.atleast_1d(jnp.asarray(rate(t)))

    return jc.JumpProcess(
        lambda key: 0, rates, lambda n, e: n, time_dependent=True, rate_bound=bound, **more
    )


def pushed(force, dt):
    return jc.Diffusion(lambda key: 0.0, lambda x, t: force(t) - x, 1.0, dt, time_dependent=True)


def in_float32(function, unit):
    return lambda times: function(times.astype(np.float32) / np.float32(unit))[:, None] * 1.0


def wave(t):
    return np.cos(np.float32(2 * np.pi) * t)


REPEATING = [wave, lambda t: t % 1 < 0.3, lambda t: t % 1 < 0.002, lambda t: np.exp(50 * wave(t))]


@pytest.mark.parametrize("unit", [1e-9, 1.0, 3e7])
def test_only_a_real_break_of_a_period_is_found(unit):
    def found(function, length, period=1.0):
        return periods.first_break(in_float32(function, unit), period * unit, length * unit, EPS)

    for length in (3.0, 700.0, 1e5, 1e8):
        assert [found(function, length) for function in REPEATING] == [None] * 4
    assert found(wave, 1e4, period=1.0002) is None
    assert found(lambda t: wave(t) * np.where(abs(t - 601) < 1, 0.9, 1), 700) / unit == (
        pytest.approx(600, abs=0.1)
    )
    assert found(lambda t: wave(t) + t / 1e4, 700) / unit == pytest.approx(400, rel=0.05)
    assert found(wave, 700, period=1.1) is not None


@pytest.mark.parametrize("unit", [1e-9, 1.0, 3e7])
def test_only_what_is_faster_than_a_step_slips_between_steps(unit):
    def slips(function, step, length=100.0):
        return periods.slips_between(in_float32(function, unit), step * unit, length * unit, EPS)

    for function in (wave, REPEATING[1], lambda t: t > 50, lambda t: t, lambda t: 0 * t):
        assert not any(slips(function, step) for step in (0.05, 1e-3, 1e-6))
    assert not slips(REPEATING[2], 2e-4) and slips(REPEATING[2], 0.01)
    assert all(slips(wave, step) for step in (0.5, 1.0, 7.3))
    assert slips(lambda t: wave(t / 300) + wave(t) / 20, 1.0, 1000.0)


@slow
def test_an_observable_need_not_share_the_period_of_its_model():
    model = counter(lambda t: 1 + jnp.cos(t), 2.0, period=2 * np.pi)
    late = jc.Observable(lambda n, e, t: 1.0 * (t > 20), time_dependent=True)
    mean = 20 + np.sin(40) - np.sin(20)
    tail = jc.probability(model, late, below=0.25, time=40.0)
    assert_within(tail.value, scipy.stats.poisson.cdf(9, mean), tail.stderr, precise_to=2e-4)


@slow
@pytest.mark.parametrize("size", [1.0, 1e-9], ids=["common", "rare"])
def test_a_period_that_breaks_later_is_refused(size):
    def rates(t):
        return [1 + jnp.cos(2 * np.pi * t) / 2, size * jnp.where((t > 13) & (t < 17), 0.1, 1.0)]

    with pytest.raises(ValueError, match=r"period=1, but the model does not repeat .* t=13;"):
        jc.probability(counter(rates, 2.5, period=1.0), "activity", above=1.5, time=40.0)


@slow
def test_a_tolerance_shortens_a_step_that_equals_the_period():
    model = pushed(lambda t: 5 * jnp.cos(20 * jnp.pi * t), 0.1)
    result = jc.scgf(model, POSITION, 0.5, tolerance=1e-2)
    assert result.settings["dt"] < 0.05
    assert_within(result.value, 0.125, result.stderr, precise_to=5e-3)


@slow
@pytest.mark.unreliable
def test_a_pulse_between_the_steps_is_flagged():
    def kick(t):
        return jnp.where((t % 1 > 0.503) & (t % 1 < 0.507), 250.0, 0.0)

    gated = jc.Observable(per_time=lambda x, t: x + kick(t), time_dependent=True)
    for model, observable in (pushed(kick, 0.01), POSITION), (pushed(jnp.cos, 0.01), gated):
        result = jc.scgf(model, observable, [0.0, 0.5], time=80.0, clones=256)
        assert ["timestep" in each for each in result.causes] == [False, True]
        assert result.dt_bias[1] == np.inf
    tail = jc.probability(pushed(kick, 0.01), POSITION, above=1.5, time=4.0, clones=256)
    assert "timestep" in tail.causes


@slow
def test_the_chance_to_cross_a_level_has_a_bias_like_the_root_of_dt():
    model = jc.Diffusion(lambda key: 0.0, lambda x: 0.0, 1.0, dt=0.01)
    beyond = jc.Observable(per_time=lambda x: 1.0 * (x > 1))
    tail = jc.probability(model, beyond, above=0.0, time=1.0, key=7)
    assert tail.settings["dt"] < 1e-3
    assert_within(tail.value, 2 * scipy.stats.norm.sf(1), tail.stderr, precise_to=0.01)


def coin(frequency):
    def moves(x, n):
        heads = 0.5 + 0.4 * jnp.cos(frequency * n)
        return jnp.arange(2), jnp.array([1 - heads, heads])

    def step(key, x, n):
        return jax.random.choice(key, 2, p=moves(x, n)[1])

    return jc.MarkovChain(lambda key: 0, step, moves=moves, time_dependent=True)


@slow
@pytest.mark.unreliable
@pytest.mark.parametrize(
    "model",
    [
        coin,
        lambda w: counter(lambda t: 1 + jnp.cos(w * t), 2.0),
        lambda w: pushed(lambda t: jnp.cos(w * t), 0.1),
    ],
    ids=["chain", "jumps", "diffusion"],
)
def test_after_an_upgrade_a_checkpoint_still_knows_its_frequency(model, tmp_path, monkeypatch):
    run = {"clones": 64, "time": 50, "checkpoint": tmp_path / "run", "self_check": False}
    before = jc.scgf(model(1.0), POSITION, 0.5, **run)
    monkeypatch.setattr(fingerprint, "tracer", lambda: "a later version")
    with pytest.raises(ValueError, match="depends on time in another way"):
        jc.scgf(model(1.01), POSITION, 0.5, **run)
    assert jc.scgf(model(1.0), POSITION, 0.5, **run).value == before.value


@slow
def test_a_chain_that_depends_on_time_has_no_bound_and_learns_no_guide(monkeypatch):
    with pytest.raises(ValueError, match="time_dependent=True rules out a lower bound"):
        jc.lower_bound(coin(np.pi), POSITION, 1.0, None)
    for name in ("exact_guide", "learn_guide"):
        monkeypatch.setattr(f"jaxclone.solvers.tolerance.searches.{name}", None)
    result = jc.scgf(coin(np.pi), POSITION, 1.0, tolerance=2e-3)
    truth = np.log1p(np.array([0.9, 0.1]) * np.expm1(1)).mean()
    assert result.value == pytest.approx(truth, abs=2e-3)
