"""Tails that are reached through another phase, against chains that count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from driven import poisson, tasep_tail
from scipy import integrate, stats
from support import assert_within

import jaxclone as jc
from jaxclone.processes.timeline import Timeline, WholeSteps
from jaxclone.solvers.tails.routes import lumps, odds

slow = pytest.mark.slow


def switch(counts, second=1.0, joule=1.0):
    """A counter of rate 1 switches for good, at the rate 1e-8, to 10. Its state may count too."""
    steps = jnp.array([[0, counts], [1, 0]])
    model = jc.JumpProcess(
        lambda key: jnp.zeros(2, int),
        lambda x: jnp.array([1.0 + 9 * x[0], 1e-8 * (1 - x[0])]) / second,
        lambda x, event: x + steps[event],
    )
    return model, jc.Observable(lambda x, event: joule * (event == 0))


def switch_tail(count):
    switched = integrate.quad(lambda t: stats.poisson.sf(count, t + 10 * (10 - t)), 0, 10)[0]
    return stats.poisson.sf(count, 10) + 1e-8 * switched


def assert_steered_to(tail, truth, precise_to=0.03):
    assert np.all(tail.reliable) and np.all(tail.settings["steered"])
    assert_within(tail.log_value, np.log(truth), tail.relative_stderr, precise_to=precise_to)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("unit", [1.0, 3e-21])
def test_the_odds_of_a_walk_are_its_closed_form(discrete, unit):
    both = np.zeros(2, int)
    gains, bounds = unit * np.array([1.0, -1.0]), np.array([-3.5, 20.0, 37.2])
    graph = odds.Graph(both, both, np.array([0.3, 0.7]), gains, np.zeros(1), both[:1])
    solved = odds.solve(
        graph, WholeSteps() if discrete else Timeline(), 40.0, unit * bounds, unit * 45
    )
    whole = np.floor(bounds)
    downs = np.arange(200)
    truth = stats.poisson.sf(whole[:, None] + downs, 12) @ stats.poisson.pmf(downs, 28)
    truth = stats.binom.sf((whole + 40) // 2, 40, 0.3) if discrete else truth
    assert solved.is_exact
    np.testing.assert_allclose(solved.chances, truth, rtol=1e-5)


@slow
@pytest.mark.every_stack
def test_a_contact_process_that_falls_quiet():
    """The truth is that of the chain of 256 states that also counts its jumps."""
    tail = jc.probability(jc.models.contact(8, 8.0, 0.1), "activity", below=3.0, time=20.0)
    assert_steered_to(tail, 1.097e-10)
    assert tail.value <= np.exp(-20 * tail.rate) * (1 + 1e-9)


@slow
@pytest.mark.parametrize("counts", [False, True], ids=["solved", "lumped"])
def test_both_routes_of_a_switch_count_in_any_units(counts, x64):
    """Up to 20 the usual route carries the tail, at 32 both do, and beyond that the switch."""
    second, joule, totals = 1e-9, 4.11e-21, np.array([20, 32, 40, 130])
    asked = {"above": totals * joule / (10 * second), "time": 10 * second}
    tail = jc.probability(*switch(counts, second, joule), **asked)
    truth = np.log(list(map(switch_tail, totals)))
    assert np.all(tail.reliable) and all(tail.settings["steered"][1:])
    assert_within(tail.log_value, truth, tail.relative_stderr, precise_to=0.04)


@slow
def test_the_small_chance_that_a_sure_event_fails():
    tail = jc.probability(*switch(False), below=4.05, time=10)
    assert_within(-np.expm1(tail.log_value), switch_tail(40), tail.stderr, precise_to=2e-9)


@slow
def test_a_route_that_cannot_be_sampled_is_flagged(monkeypatch):
    monkeypatch.setattr(lumps, "_MOST_NUMBERS", 0)
    with pytest.warns(jc.ReliabilityWarning, match="likelier route"):
        tail = jc.probability(*switch(True), above=[0.5, 4.0], time=10)
    assert tail.causes.tolist() == ["", "route"]


@slow
def test_steering_is_unbiased_with_two_clones_and_a_random_start():
    model, truth = jc.models.exclusion(6, 3, 1.0), tasep_tail(6, 3, 3, [15])[0]
    tail = jc.probability(model, "current", above=5, time=3, clones=2, replicas=2048)
    assert_steered_to(tail, truth, precise_to=0.01)


@slow
def test_a_rare_start_of_a_chain_is_drawn_with_its_true_share():
    """One coin in 1e12 is loaded. States 0 and 1 are the fair coin's faces."""
    moves = np.kron(np.eye(2), np.ones((2, 1))) @ [[0.9, 0.1, 0, 0], [0, 0, 0.2, 0.8]]
    coins = jc.MarkovChain.from_matrix(moves, start=[1, 0, 1e-12, 0])
    tail = jc.probability(coins, jc.Observable(per_time=lambda x: x % 2), above=0.6, time=100)
    assert_steered_to(tail, stats.binom.sf(60, 99, 0.1) + 1e-12 * stats.binom.sf(60, 99, 0.8))


@slow
def test_the_time_in_a_state_that_is_hard_to_enter():
    entering = jc.JumpProcess.from_matrix([[0, 1e-9], [0, 0]])
    tail = jc.probability(entering, jc.Observable(per_time=lambda x: x), above=[0.2, 0.9], time=50)
    assert_steered_to(tail, 1e-9 * 50 * np.array([0.8, 0.1]))


@slow
def test_a_tilt_that_missed_the_route_neither_shows_nor_widens_the_error():
    """A walk over a barrier of 12. The truth is from the chain that counts its waits."""
    energy, sites = 12 * np.sin(np.linspace(0, np.pi, 9)) ** 2, np.arange(9)
    rates = (abs(sites[:, None] - sites) == 1) * np.minimum(1, np.exp(energy[:, None] - energy))
    right = jc.Observable(per_time=lambda x: x > 4)
    tail = jc.probability(jc.JumpProcess.from_matrix(rates), right, above=0.5, time=30)
    assert_steered_to(tail, 2.58e-5)
    assert abs(tail.tilt) < 100


@slow
def test_a_rate_far_below_the_others():
    tail = jc.probability(poisson(1e-12), "activity", above=[0, 3], time=1)
    assert_steered_to(tail, stats.poisson.pmf([1, 4], 1e-12))


@slow
@pytest.mark.unreliable
def test_another_well_of_a_diffusion_counts_only_if_there_is_time_to_pay_for_it():
    def causes(time):
        wells = jc.Diffusion(lambda key: -1.0, lambda x: x - x**3, 0.15, 0.02)
        position = jc.Observable(per_time=lambda x: x)
        return jc.probability(wells, position, above=-0.9, time=time, clones=256).causes

    assert "route" not in causes(1.0) and "route" in causes(100.0)


@slow
@pytest.mark.unreliable
def test_a_result_says_what_its_model_could_not_be_checked_for(tmp_path):
    walk = jc.MarkovChain(lambda key: 0.0, lambda key, x: x + jax.random.normal(key))
    result = jc.scgf(walk, jc.Observable(lambda x, y: y - x), 0.2, clones=64)
    result.save(tmp_path / "walk")
    for text in str(jc.load(tmp_path / "walk")), result._repr_html_():
        assert "Not checked for phases that a short run does not find" in text
    timed = jc.Observable(lambda n, event, t: t < 1, time_dependent=True)
    tail = jc.probability(poisson(1.0), timed, above=2, time=2, clones=64)
    assert tail.settings["unchecked"] == ["other phases, as there is a dependence on time"]
    assert "Not checked" not in str(jc.scgf(poisson(1.0), "activity", 0.2))
