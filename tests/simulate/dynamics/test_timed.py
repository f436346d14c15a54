"""Jump processes that depend on time, against time-ordered products and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driven import pump, pump_propagator, pump_scgf, pumped
from support import assert_unbiased, assert_within

import jaxclone as jc
from jaxclone.simulate.dynamics.quadrature import integrate

slow = pytest.mark.slow


@slow
@pytest.mark.every_stack
@pytest.mark.unreliable
def test_a_pump_is_averaged_over_whole_periods():
    k, occupied = [-1.0, 1.5], {"n": lambda state: state}
    result = jc.scgf(pump(0.3), pumped, k, clones=8192, time=110.0, measure=occupied)
    assert result.settings["period"] == pytest.approx(2 * np.pi / 0.3) and result.reliable.all()
    assert_within(result.value, [pump_scgf(x, 0.3) for x in k], result.stderr, precise_to=3e-3)
    slopes = [(pump_scgf(x + 1e-3, 0.3) - pump_scgf(x - 1e-3, 0.3)) / 2e-3 for x in k]
    assert_within(result.mean, slopes, result.mean_stderr, precise_to=0.03)
    plain = jc.scgf(pump(0.3), pumped, k, clones=8192, time=30.0, measure=occupied)
    assert ["short" in each for each in plain.causes] == [True, True]


@slow
@pytest.mark.parametrize("options", [{}, pytest.param({"batched": True}, marks=slow)])
@pytest.mark.unreliable
def test_the_normaliser_is_unbiased_with_a_guide_and_an_h_that_jumps(options):
    def h(state, t):
        return state * (t > 0.7) * 1.5 - t / 2

    both = jc.Observable(lambda state, event, t: pumped.g(state, event), h, time_dependent=True)
    sizes = {"clones": 8, "replicas": 2000, "time": 2.0}
    result = jc.scgf(pump(2.0), both, 0.8, guide=lambda state: 0.4 * state, **sizes, **options)
    truth = pump_propagator(0.8, 2.0, 2.0, h)[0].sum()
    assert_unbiased(np.exp(result.log_normalizer), truth, precise_to=0.015 * truth)


@slow
@pytest.mark.parametrize("engine", ["lockstep", "uniformized"])
def test_rates_that_switch_on_and_off(engine, x64):
    def rates(state, t):
        return jnp.array([3.0 * (t % 2.5 < 1)])

    model = jc.JumpProcess(lambda key: 0, rates, lambda n, _: n, time_dependent=True, rate_bound=3)
    k = np.array([-2.0, 2.5])
    result = jc.scgf(model, "activity", k, engine=engine)
    assert_within(result.value, 1.2 * np.expm1(k), result.stderr, precise_to=5e-3)


@slow
def test_marks_that_depend_on_time():
    model = jc.MarkedJumpProcess(
        lambda key: 0.0,
        lambda x, t: 1 + jnp.cos(t),
        lambda key, x, t: jnp.cos(t) + jax.random.normal(key) / 2,
        lambda x, event: x,
        time_dependent=True,
        rate_bound=2.5,
    )
    result = jc.scgf(model, jc.Observable(lambda x, event: event), 0.5, time=400.0)
    wave = np.cos(np.arange(64) * np.pi / 32)
    truth = np.mean((1 + wave) * np.expm1(wave / 2 + 1 / 32))
    assert_within(result.value, truth, result.stderr, precise_to=3e-3)


@slow
@pytest.mark.unreliable
def test_observables_that_depend_on_time_on_a_model_that_does_not():
    lattice = jc.models.exclusion(4, 1, 1.0)
    gated = jc.Observable(lambda state, event, t: jnp.sin(t), time_dependent=True)
    result = jc.scgf(lattice, gated, 1.0)
    assert_within(result.value, np.i0(1.0) - 1, result.stderr, precise_to=3e-3)
    ramp = jc.feynman_kac(lattice, lambda state, t: t * state.sum(), time=3.0, time_dependent=True)
    assert ramp.log_normalizer[0, 0] == pytest.approx(4.5) and not ramp.reliable


@slow
def test_a_sweep_over_the_frequency_and_a_checkpoint_that_grows(tmp_path):
    for time in (80.0, 160.0):
        options = {"clones": 8192, "time": time, "checkpoint": tmp_path / "run"}
        result = jc.sweep(pump, pumped, [1.0], {"frequency": [0.5, 3.0]}, **options)
        truth = [[pump_scgf(1.0, 0.5)], [pump_scgf(1.0, 3.0)]]
        assert_within(result.value, truth, result.stderr, precise_to=3e-3)
    np.testing.assert_allclose(result.settings["period"], [[4 * np.pi], [2 * np.pi / 3]])


@slow
def test_what_cannot_be_right_is_refused():
    with pytest.raises(ValueError, match=r"rate_bound is 3 in the state 0, whose exit rate is 3\."):
        jc.scgf(pump(rate_bound=3.0), pumped, 0.5)
    with pytest.raises(ValueError, match=r"period=3, but the model does not repeat"):
        jc.scgf(pump(period=3), pumped, 0.5)
    with pytest.raises(ValueError, match=r"too long for float32 .* period="):
        jc.scgf(pump(), pumped, 0.5, time=1e7)


@slow
def test_a_given_period_keeps_the_phase_exact_for_ever():
    population = jc.init(model := pump(period=2 * np.pi), pumped, 0.5, clones=4096, key=0)
    late = population._replace(clock=jnp.array([2.0**24 * np.float32(2 * np.pi), 0]))
    first, second = (jc.step(model, pumped, 0.5, each)[1] for each in (population, late))
    assert first.log_growth == second.log_growth != 0


def test_integrals_of_smooth_and_of_stepping_functions():
    start, span = jnp.array([0.0, 3.0, 100.0, 5.0]), jnp.array([20.0, 0.01, 2.0, 0.0])
    found = integrate(lambda t: jnp.stack([jnp.cos(3 * t), 1.0 * (t > 7)], axis=1), start, span)
    start, end = np.float64(start), np.float64(start) + np.float64(span)
    truth = (np.sin(3 * end) - np.sin(3 * start)) / 3, np.maximum(end, 7) - np.maximum(start, 7)
    np.testing.assert_allclose(found, truth, rtol=1e-4, atol=3e-5)
