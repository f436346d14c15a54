"""Exact hitting probabilities and mean times."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from passages import births, births_truth, by_linear_algebra, first, own

import jaxclone as jc
from jaxclone.exact.absorption import Absorbing

exact = jc.exact


def walk(up=0.5, start=0):
    """A chain on all the integers."""
    chances = jnp.array([up, 1 - up])
    return jc.MarkovChain(
        lambda key: jnp.array(start),
        lambda key, x: x + jnp.where(jax.random.bernoulli(key, up), 1, -1),
        moves=lambda x: (x + jnp.array([1, -1]), chances),
    )


def test_published_answers_keep_their_digits():
    counts = jc.models.reaction_network([[1], [-1]], [1.0, 0.025], [40])
    assert exact.hitting_probability(counts, first, 80, time=100) == pytest.approx(
        2.985961e-7, 1e-6
    )
    queues = jc.JumpProcess(
        lambda key: jnp.array([1, 0]),
        lambda n: jnp.array([0.1, 0.45 * (n[0] > 0), 0.45 * (n[1] > 0)]),
        lambda n, event: n + jnp.array([[1, 0], [-1, 1], [0, -1]])[event],
    )
    overflow = exact.hitting_probability(queues, jnp.sum, 50, before=lambda n: n.sum() == 0)
    assert overflow / 3.801225e-31 == pytest.approx(1, 1e-6)
    epidemic = jc.JumpProcess(
        lambda key: jnp.array(100),
        lambda n: jnp.array([0.02 * n * (100 - n), 1.0 * n]),
        lambda n, event: n + 1 - 2 * event,
    )
    assert exact.first_passage_time(epidemic, jnp.negative, 0) == pytest.approx(1.280970e8, 1e-6)


@pytest.mark.slow
def test_the_toggle_switch_is_certified():
    steps = jnp.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    switch = jc.JumpProcess(
        lambda key: jnp.array([100, 0]),
        lambda n: jnp.concatenate([100 / (1 + (n[::-1] / 40) ** 3) * (n < 180), n]),
        lambda n, event: n + steps[event],
    )
    found = exact.first_passage_time(switch, lambda n: n[1] - n[0], 80)
    assert found == pytest.approx(2.028344e7, 1e-6)


@pytest.mark.parametrize("ends", [{}, {"time": 7.0}, {"home": [6]}, {"time": 7.0, "home": [6]}])
def test_a_curve_of_levels_agrees_with_dense_algebra(ends):
    levels, asked = np.array([[22, 12], [15, 18]]), {"time": ends["time"]} if "time" in ends else {}
    asked |= {"before": lambda n: n[0] == 6} if "home" in ends else {}
    solve = exact.hitting_probability if ends else exact.first_passage_time
    truth = np.vectorize(lambda level: births_truth(level, **ends))(levels)
    np.testing.assert_allclose(solve(births(), first, levels, **asked), truth, 1e-7)


def test_a_chain_obeys_the_reflection_principle_and_the_gamblers_ruin():
    chance = exact.hitting_probability(walk(), own, 80, time=100, before=lambda x: x <= -100)
    assert chance / (scipy.stats.binom.sf([89, 90], 100, 0.5).sum()) == pytest.approx(1, 1e-9)
    # It starts at home, so the first step must go up. Beyond home the states have no end.
    chance = exact.hitting_probability(walk(0.2), own, 300, before=lambda x: x <= 0)
    assert chance / (0.2 * 3 / (4.0**300 - 1)) == pytest.approx(1, 1e-9)


def test_starts_in_the_target_and_targets_out_of_reach():
    rates = np.array([[0, 1.0, 0, 0], [0, 0, 3.0, 1.0], [0, 0, 0, 0], [0, 0, 0, 0]])
    model = jc.JumpProcess.from_matrix(rates, start=np.array([0.5, 0.25, 0, 0.25]))
    never = {"before": lambda n: n < 0}
    found = exact.hitting_probability(model, own, [0, 1, 3, 4], **never)
    np.testing.assert_allclose(found, [1, 1, 0.25 + 0.75 / 4, 0])
    soon = exact.hitting_probability(model, own, [0, 1, 4], time=2.0)
    np.testing.assert_allclose(soon, [1, 1 - 0.5 * np.exp(-2), 0])
    times = exact.first_passage_time(model, own, [0, 1, 2, 3])
    np.testing.assert_allclose(times, [0, 0.5, 0.5 + 0.75 / 4, np.inf])
    assert exact.first_passage_time(model, own, 2, start=1) == pytest.approx(0.25)


@pytest.mark.slow
def test_a_lattice_of_many_states_is_solved_without_factors():
    """The spins are independent, so their number is a chain of its own."""
    flip = jc.Rule((0,), lambda spin: 0.5 + spin, lambda spin: (1 - spin,))
    model = jc.Lattice(14, [flip], lambda key: jnp.zeros(14, int))
    counts = np.diag(0.5 * np.arange(14, 0, -1), 1) + np.diag(1.5 * np.arange(1, 15), -1)
    found = exact.first_passage_time(model, jnp.mean, 12 / 14)
    assert found == pytest.approx(by_linear_algebra(counts, 0, [12, 13, 14]), 1e-7)


@given(st.integers(0, 2**16))
def test_refinement_and_elimination_agree(seed):
    generator = np.random.default_rng(seed)
    links = np.array(list(itertools.permutations(range(6), 2))).T
    chain = Absorbing(*links, np.exp(generator.normal(0, 2, 30)), 1e-6 * generator.random(6))
    costs, law = generator.random(6), generator.dirichlet(np.ones(6))
    assert chain._by_refinement(costs, law) == pytest.approx(
        chain._by_elimination(costs, law), abs=1e-8
    )


def test_bad_questions_are_refused():
    with pytest.raises(ValueError, match="set no end"):
        exact.hitting_probability(births(), first, 20)
    with pytest.raises(ValueError, match="too many states"):
        exact.first_passage_time(walk(), own, 5, max_states=3000)
    with pytest.raises(ValueError, match="coordinate gave NaN"):
        exact.first_passage_time(births(), lambda n: jnp.sqrt(n[0] - 5.0), 4)
