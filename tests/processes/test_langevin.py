"""Particles with inertia, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import assert_within

import jaxclone as jc

heat = jc.observables.heat


def chain(masses, dt):
    """Unit masses and springs between walls, with baths at the temperatures 2 and 1 at its ends."""
    friction, temperature = np.zeros(masses), np.linspace(2, 1, masses)
    friction[[0, -1]] = 1

    def force(x):
        return jnp.diff(jnp.pad(x, 1), 2)

    return jc.Langevin(lambda key: jnp.zeros(masses), force, friction, temperature, dt)


def chain_scgf(masses, k):
    """The formula of Kundu, Sabhapandit and Dhar, J. Stat. Mech. (2011) P03007."""
    springs = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    baths, w = np.diag(np.isin(np.arange(masses), [0, masses - 1])), np.linspace(0, 12, 12001)
    inverse = springs - np.multiply.outer(w**2, np.eye(masses)) - 1j * np.multiply.outer(w, baths)
    passed = 4 * w**2 * np.abs(np.linalg.inv(inverse)[:, 0, -1]) ** 2
    return -np.trapezoid(np.log(1 - 2 * passed * k * (k + 0.5)), w) / (2 * np.pi)


def spring(dt=0.1, **changes):
    usual = {"init": lambda key: 0.0, "force": jnp.negative, "friction": 1.0, "temperature": 1.0}
    return jc.Langevin(**usual | changes, dt=dt)


@pytest.mark.slow
@pytest.mark.every_stack
@pytest.mark.parametrize("masses", [2, 10])
def test_the_heat_current_of_a_chain(masses):
    model, k = chain(masses, 0.1), np.array([-0.2, 0.2])
    result = jc.scgf(model, heat(model, at=0), k, time=1200.0, clones=256)
    truths = [chain_scgf(masses, each) for each in k]
    assert_within(result.value, truths, result.stderr, precise_to=0.002)


@pytest.mark.slow
def test_entropy_production_and_a_heat_whose_scgf_is_infinite():
    """In the long run the entropy is the heat from the hot bath times 1 / 1 - 1 / 2."""
    model = chain(2, 0.1)
    result = jc.scgf(model, "entropy_production", [-0.3, 0.3], time=1500.0)
    truths = [chain_scgf(2, each) for each in (-0.15, 0.15)]
    assert_within(result.value, truths, result.stderr, precise_to=0.002)
    with pytest.warns(jc.ReliabilityWarning, match="infinite"):
        assert jc.scgf(model, heat(model, 0), 0.8).value == np.inf


@pytest.mark.slow
def test_a_sweep_over_the_springs_as_an_accelerator_runs_it(tmp_path):
    """For a pair, the mean current is (T1 - T2) / 2 times s / (2 + s), with springs s."""

    def pair(s):
        return jc.Langevin(
            lambda key: jnp.zeros(2), lambda x: s * (x[::-1] - 2 * x), 1, [2, 1], 0.1
        )

    springs, options = np.array([0.5, 2.0]), {"time": 200.0, "batched": True, "self_check": False}
    asked = pair, heat(pair(1.0), [True, False]), 0.0, {"s": springs}
    result = jc.sweep(*asked, checkpoint=tmp_path / "run", **options)
    assert_within(result.mean, springs / (2 + springs) / 2, result.mean_stderr, precise_to=0.005)
    again = jc.sweep(*asked, checkpoint=tmp_path / "run", **options)
    np.testing.assert_array_equal(again.mean, result.mean)


@pytest.mark.slow
def test_work_on_a_ring_in_si_units():
    """The displacement is Gaussian, with the mean force / friction and twice T / friction."""
    force, friction, temperature, mass = 1e-13, 2e-8, 4e-21, 4e-12
    model = jc.Langevin(
        lambda key: 0.0, lambda x: force, friction, temperature, 2e-5, mass, wrap=1e-6
    )
    k = 0.5 / temperature
    result = jc.scgf(model, "work", k, time=0.3)
    truth = k * force**2 / friction * (1 + k * temperature)
    assert_within(result.value / truth, 1, result.stderr / truth, precise_to=0.02)


@pytest.mark.slow
def test_the_bias_is_estimated_at_second_order(x64):
    """A free particle's steps diffuse (dt / 2) / tanh(dt / 2) times as fast as it does."""
    moved, dt = jc.Observable(per_displacement=lambda s: (1.0, 0.0)), 0.4
    with pytest.warns(jc.ReliabilityWarning, match="time step"):
        result = jc.scgf(spring(dt, force=jnp.zeros_like), moved, 0.5, time=8000.0)
    bias = 0.25 * (dt / 2 / np.tanh(dt / 2) - 1)
    assert_within(result.value, 0.25 + bias, result.stderr, precise_to=5e-4)
    assert result.dt_bias == pytest.approx(bias, rel=0.25)


@pytest.mark.slow
def test_a_guide_and_its_control_force():
    """For k x^2 on a spring, lambda is half the sum of the changes in the two relaxation rates."""
    square, k = jc.Observable(per_time=lambda s: s[0] ** 2), 0.12
    truth = (1 - np.sqrt(2 * np.sqrt(1 - 4 * k) - 1)) / 2
    guide = jc.learn_guide(spring(), square, k, rounds=5)
    result = jc.scgf(spring(), square, k, guide=guide, time=300.0)
    assert guide.gain > 10 and result.value == pytest.approx(truth, abs=0.003)
    driven = jc.scgf(guide.dynamics(spring(0.02), square), square, 0.0, time=300.0)
    slope = 1 / np.sqrt(1 - 4 * k) / (1 - 2 * truth)
    assert driven.mean == pytest.approx(slope, rel=0.1)


@pytest.mark.slow
def test_the_other_well_is_found():
    model = spring(
        0.05, init=lambda key: -1.0, force=lambda x: 16 * x * (1 - x**2), temperature=0.2
    )
    with pytest.warns(jc.ReliabilityWarning):
        result = jc.scgf(model, jc.Observable(per_time=lambda s: s[0]), 0.2)
    assert "trapped" in result.causes and result.floor > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("friction", [1.0, 0.02])
def test_kramers_escape(friction):
    """The rate is that of Mel'nikov and Meshkov, but for terms in T / barrier."""
    well = {"init": lambda key: -1.0, "force": lambda x: x - x**3, "temperature": 0.0125}
    result = jc.first_passage_time(
        spring(friction=friction, **well), lambda s: s[0], 0.8, tolerance=0.08
    )
    loss, squares = friction * 4 / 3 / 0.0125, np.linspace(0, 10, 2001) ** 2 + 0.25
    depletion = np.exp(np.trapezoid(np.log1p(-np.exp(-loss * squares)) / squares, dx=0.005) / np.pi)
    rate = depletion * (np.hypot(1, friction / 2) - friction / 2) / np.sqrt(2) / np.pi * np.exp(-20)
    assert_within(result.rate / rate, 1, result.relative_stderr, precise_to=0.09)
    assert result.jumps < 2e9


@pytest.mark.slow
def test_a_tail_under_a_force_that_depends_on_time():
    """Under the force cos(t), a free particle's position is Gaussian."""
    model = spring(0.05, force=lambda x, t: jnp.cos(t), time_dependent=True)
    moved, end = jc.Observable(per_displacement=lambda s: (1.0, 0.0)), 4.0
    mean = (np.sin(end) - np.cos(end) + np.exp(-end)) / 2
    spread = np.sqrt(2 * end - 3 + 4 * np.exp(-end) - np.exp(-2 * end))
    tail = jc.probability(model, moved, above=2.5, time=end, tolerance=0.04)
    truth = scipy.stats.norm.logsf(2.5 * end, mean, spread)
    assert_within(tail.log_value, truth, tail.relative_stderr, precise_to=0.05)


def test_the_state_and_the_first_law():
    model = jc.Langevin(
        lambda key: {"a": jnp.ones(2), "b": 2.0},
        lambda x: jax.tree.map(jnp.negative, x),
        {"a": [1.0, 0.0], "b": 2.0},
        1.0,
        0.1,
        mass=3.0,
    )
    x, v = model.start(jax.random.key(0))
    assert x["b"] == 2 and not np.any(v["a"])
    moving, step = (x, {"a": jnp.ones(2), "b": 1.0}), jnp.array([0.1, 0, 0.2, 0.5, 0, -1])
    offered = model.named_observables()
    gained = offered["heat"].g(moving, step) + offered["work"].g(moving, step)
    assert gained == pytest.approx(1.5 * (1.5**2 - 1) - 1.5)
    assert heat(model, {"a": False, "b": True}).g(moving, step) == pytest.approx(-1.5 + 0.42)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: spring(friction=-1), ValueError, "friction=-1 is not allowed"),
        (lambda: spring(mass=0), ValueError, "mass=0 is not allowed; pass numbers above 0"),
        (lambda: spring(friction=[1, 2]), ValueError, r"friction has shape \(2,\)"),
        (lambda: spring(temperature=jnp.cos), TypeError, "temperature=.* is not numeric"),
        (lambda: jc.scgf(spring(force=lambda x: [x, x]), "work", 1), ValueError, "force returned"),
        (lambda: heat(chain(4, 0.1), 1), ValueError, "at=1 has no friction"),
        (lambda: heat(chain(4, 0.1), 4), ValueError, "at=4 does not index x"),
        (lambda: heat(jc.models.double_well()), TypeError, "has no baths"),
        (lambda: jc.observables.entropy_production(spring(temperature=0)), ValueError, "infinite"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.slow
def test_a_bad_force_and_a_long_step_are_named():
    with pytest.raises(ValueError, match="force is NaN or infinite in the state"):
        jc.scgf(spring(force=lambda x: jnp.sqrt(1 - x)), "work", 0.1, self_check=False)
    with pytest.raises(ValueError, match="smaller dt"):
        jc.scgf(spring(3.0), "work", 0.0, time=3000.0, self_check=False)
