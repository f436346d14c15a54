"""Probabilities at a finite time, against closed forms and a chain that counts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driven import OU, poisson, tasep_tail
from scipy import stats
from support import assert_unbiased, assert_within

import jaxclone as jc

slow = pytest.mark.slow
#: A small model is steered by default; see test_routes.py.
tilted = functools.partial(jc.probability, self_check=False)


def assert_right(tail, log_truth, precise_to=0.05):
    assert np.all(tail.reliable)
    assert_within(tail.log_value, log_truth, tail.relative_stderr, precise_to=precise_to)


@slow
@pytest.mark.every_stack
@pytest.mark.parametrize("steer", [False, True])
def test_poisson_tails_from_the_certain_to_the_tiny(steer):
    counts = np.array([[-10, 2, 10], [15, 52, 400]])
    tail = jc.probability(poisson(1.0), "activity", above=counts / 10, time=10, self_check=steer)
    truth = stats.poisson.logsf(counts, 10)
    truth[1, 2] = np.logaddexp.reduce(stats.poisson.logpmf(np.arange(401, 500), 10))
    assert_right(tail, truth)
    assert tail.value[0, 0] == 1 and tail.value[1, 2] == 0 and tail.value.shape == (2, 3)
    a = counts[1] / 10
    np.testing.assert_allclose(tail.rate[1], a * np.log(a) - a + 1, rtol=0.03)
    assert tail.plot().get_ylabel().startswith(r"$\log_{10}")


@slow
def test_lower_tails_and_a_level_that_cannot_be_reached(tmp_path):
    with pytest.warns(jc.ReliabilityWarning, match="below=0: no path was found"):
        tail = jc.probability(poisson(1.0), "activity", below=[0, 0.01, 0.3], time=100)
    assert tail.causes.tolist() == ["unreached", "", ""] and tail.value[0] == tail.stderr[0] == 0
    truth = stats.poisson.logcdf([0, 29], 100)
    assert_within(tail.log_value[1:], truth, tail.relative_stderr[1:], precise_to=0.05)
    tail.save(tmp_path / "tail")
    assert jc.load(tmp_path / "tail").to_csv() == tail.to_csv() and "nan" not in tail.to_csv()
    ax = tail.plot(rate=lambda a: a * np.log(a) - a + 1)
    assert ax.get_yscale() == "log" and ax.lines[-1].get_ydata()[-1] == pytest.approx(
        1.94e-15, 0.01
    )


@slow
@pytest.mark.parametrize("engine", ["lockstep", pytest.param("event", marks=slow)])
def test_a_tasep_against_the_chain_that_counts(engine):
    counts, sizes = [25, 60], {"clones": 256, "replicas": 64} if engine == "event" else {}
    model, levels = jc.models.exclusion(6, 3, 1.0), np.divide(counts, 10)
    tail = tilted(model, "current", above=levels, time=10, engine=engine, **sizes)
    assert_right(tail, np.log(tasep_tail(6, 3, 10, counts)), precise_to=0.08)


@slow
def test_a_gaussian_tail_of_a_diffusion():
    spread = np.sqrt(10 - 1 + np.exp(-10))
    tail = jc.probability(OU(), "position", below=-9.26 * spread / 10, time=10)
    assert_right(tail, stats.norm.logsf(9.26))
    assert tail.settings["guided"] and tail.value.shape == ()


@slow
@pytest.mark.unreliable
def test_a_long_step_is_flagged_or_shortened():
    asked = {"above": 6 * np.sqrt(9 + np.exp(-10)) / 10, "time": 10}
    assert jc.probability(OU(dt=0.5), "position", clones=4096, **asked).causes == "timestep"
    tail = jc.probability(OU(dt=0.5), "position", **asked)
    assert tail.settings["dt"] < 0.25
    assert_right(tail, stats.norm.logsf(6), precise_to=0.06)


@slow
def test_other_kinds_of_model(x64):
    walk = jc.MarkovChain(lambda key: 0.0, lambda key, x: x + jax.random.normal(key))
    tail = jc.probability(walk, jc.Observable(lambda x, y: y - x), above=0.7, time=100)
    assert_right(tail, stats.norm.logsf(7))
    ramp = jc.JumpProcess(
        lambda key: 0,
        lambda _, t: jnp.array([t]),
        lambda n, _: n,
        time_dependent=True,
        rate_bound=4,
    )
    assert_right(jc.probability(ramp, "activity", above=10, time=4), stats.poisson.logsf(40, 8))
    marks = jc.MarkedJumpProcess(
        lambda key: 0.0, lambda x: 1.0, lambda key, x: jax.random.normal(key), lambda x, _: x
    )
    tail = jc.probability(marks, jc.Observable(lambda x, mark: mark), above=1.0, time=30)
    counts = np.arange(1, 200)
    assert_right(tail, np.log(stats.poisson.pmf(counts, 30) @ stats.norm.sf(30 / counts**0.5)))


@slow
def test_a_tie_at_zero_is_on_neither_side():
    walk = jc.JumpProcess(lambda key: 0, lambda _: jnp.array([0.7, 0.3]), lambda x, _: x)
    steps = jc.Observable(lambda x, event: (1 - 2 * event) * np.log(0.7 / 0.3))
    assert_right(tilted(walk, steps, below=0, time=40), stats.skellam.logcdf(-1, 28, 12))
    assert_right(jc.probability(walk, steps, above=0, time=40), stats.skellam.logsf(0, 28, 12))


@slow
def test_an_event_that_no_untilted_clone_sees():
    tail = tilted(poisson(1e-12), "activity", above=[0, 3], time=1)
    assert_right(tail, stats.poisson.logpmf([1, 4], 1e-12))


@slow
@pytest.mark.unreliable
def test_the_end_of_a_bounded_range_with_a_guide():
    model, away = jc.JumpProcess.from_matrix([[0, 1], [1, 0]]), jc.Observable(per_time=lambda x: x)
    tail = tilted(model, away, below=[1e-5, 0, -1], time=20, guide=lambda x: -0.5 * x)
    assert tail.causes.tolist() == ["", "unreached", "unreached"]
    assert_within(tail.log_value[0], -20 + 4e-3, tail.relative_stderr[0], precise_to=0.05)


@slow
@pytest.mark.unreliable
def test_it_is_unbiased_with_few_clones_and_its_intervals_cover():
    model, truth = jc.models.exclusion(6, 3, 1.0), tasep_tail(6, 3, 3, [15])[0]
    few = tilted(model, "current", above=5, time=3, clones=4, replicas=20000)
    assert_within(few.value, truth, few.stderr, precise_to=0.03 * truth)
    tails = [tilted(model, "current", above=5, time=3, clones=256, key=n) for n in range(200)]
    assert 0.9 <= np.mean([abs(x.value - truth) <= 1.96 * x.stderr for x in tails]) <= 0.99
    assert_unbiased(np.array([x.value for x in tails]), truth, precise_to=0.005 * truth)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "above=None and below=None name no tail"),
        ({"above": 1, "below": 2}, "pass one of the two"),
        ({"above": np.nan}, "above=nan is not allowed"),
        ({"below": 1, "time": 0}, "time=0 is not allowed"),
        ({"below": 1, "replicas": 1}, "replicas=1 is not allowed"),
        ({"below": 1, "tolerance": 5}, "tolerance=5 is not allowed"),
        ({"below": 1, "clones": 64, "budget": 1e6}, "pass tolerance too"),
        ({"below": 1, "burn_in": 1}, "burn_in is not an option here"),
        ({"below": 1, "observable": ["activity"] * 2}, "is a list"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.probability(poisson(1.0), **{"observable": "activity", "time": 5} | arguments)
