"""The walks, the restricted generator and convexity, against known states and exact values."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import principal, tilted_triangle, triangle, winding

import jaxclone as jc
from jaxclone._core.pytrees import take
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.diagnostics import convexity, walks
from jaxclone.diagnostics.restriction import Restriction
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.survey.definition import survey
from jaxclone.simulate.survey.point import Point

m = jc.models


def point_of(model, observable, k):
    return Point(Jitted(), Problem(model, model.resolve(observable), np.array([k], np.float32)))


def walked(point, steps=4096):
    keys = jax.random.split(jax.random.key(0), walks.WALKERS)
    return walks.walk(point, np.asarray(jax.vmap(point.problem.model.start)(keys)), steps)[0]


def bounds(point, states, sizes):
    seen = survey(point, states)
    restriction = Restriction(point, take(seen, [np.argmax(seen.diagonal)]))
    found = []
    for size in sizes:
        restriction.grow(size)
        restriction.solve(1e-7)
        found.append(restriction.bound)
    return np.array(found), restriction


@pytest.mark.every_stack
def test_the_east_model_is_emptied_but_for_one_spin_and_bounded_from_there():
    point = point_of(m.east(64, 0.2), "activity", -0.2)
    states = walked(point, steps=2 * 64)
    assert states.sum(axis=1).min() == 1 and states.sum(axis=1).max() == 64
    found, restriction = bounds(point, states, [1, 4, 256])
    assert found[0] == pytest.approx(-0.2) and np.all(np.diff(found) > 0)
    assert found[-1] == pytest.approx(-0.07156, abs=1e-5)
    assert np.median(restriction.typical_states(64).sum(axis=1)) == 1


@pytest.mark.slow
def test_walks_pile_particles_up_and_conserve_them():
    states = walked(point_of(m.zero_range(12, 30, 4.0, 0.6), "current", -1.0))
    assert np.all(states.sum(axis=1) == 30) and states.max() == 30 and states.min() == 0
    states = walked(point_of(m.exclusion(40, 15, 1.0), "current", -1.0))
    clusters = np.sum(states > np.roll(states, 1, axis=1), axis=1)
    assert np.all(states.sum(axis=1) == 15) and clusters.min() == 1


@pytest.mark.slow
def test_walks_do_not_pass_a_state_that_kills():
    line = jc.JumpProcess(lambda key: 0, lambda n: jnp.ones(2), lambda n, event: n + 2 * event - 1)
    wall = jc.Observable(per_time=lambda n: jnp.where(jnp.abs(n) == 50, -jnp.inf, 9.0 * (n > 50)))
    point = point_of(line, wall, 1.0)
    states = walked(point)
    assert (states.min(), states.max()) == (-49, 49)
    found, restriction = bounds(point, np.array([0]), [256])
    assert restriction.closed and found[0] == pytest.approx(2 * np.cos(np.pi / 100) - 2, abs=1e-6)


@pytest.mark.parametrize("k", [-1.5, 0.7])
def test_all_the_states_give_the_scgf_and_its_slope(k):
    (found,), restriction = bounds(point_of(triangle, winding, k), np.array([0]), [16])
    low, middle, high = (principal(tilted_triangle(k + step)) for step in (-1e-4, 0, 1e-4))
    assert restriction.closed and found == pytest.approx(middle, abs=1e-5)
    assert restriction.slope == pytest.approx(k * (high - low) / 2e-4, rel=1e-3)


@pytest.mark.slow
def test_a_chain_in_float64(x64):
    steps = np.array([[0.5, 0.5, 0.0], [0.1, 0.0, 0.9], [0.3, 0.3, 0.4]])
    both = jc.Observable(per_jump=lambda x, y: 1.0 * (y > x), per_time=lambda x: 0.5 * x)
    point = point_of(jc.MarkovChain.from_matrix(steps), both, 0.75)
    gains = np.triu(np.ones((3, 3)), 1) + 0.5 * np.arange(3)[:, None]
    truth = np.log(principal(steps * np.exp(0.75 * gains)))
    assert bounds(point, np.array([0]), [16])[0][0] == pytest.approx(truth, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "observable", "k"),
    [
        (m.exclusion(12, 6, 1.0), "current", -0.7),
        (m.inclusion(5, 9, 0.3, 0.7), "current", 0.4),
        (m.contact(10, 2.0, 0.05), "occupation", -0.3),
    ],
)
def test_the_bounds_rise_to_the_scgf_and_never_pass_it(model, observable, k):
    point, truth = point_of(model, observable, k), jc.exact.scgf(model, observable, k)
    found, _ = bounds(point, walked(point), [1, 4, 16, 64, 256, 2048])
    assert found.max() < truth + 1e-5 and found[-1] > truth - 1e-5


def curve(k, value, mean, stderr=1e-3):
    k, mean, errors = np.array(k, float)[:, None], np.array(mean)[:, None], np.full(len(k), stderr)
    return convexity.Curve(k, np.array(value), errors, mean, errors[:, None], errors > 0)


@hypothesis.given(
    st.lists(st.floats(-3, 3), min_size=1, max_size=8), st.floats(-5, 5), st.floats(0, 5)
)
def test_a_convex_curve_refutes_none_of_its_points(k, drift, kink):
    k = np.array(k)
    value, mean = np.cosh(k) + drift * k + kink * np.abs(k), np.sinh(k) + drift + kink * np.sign(k)
    assert np.all(convexity.floors(curve(k, value, mean)) <= value)


def test_tangents_and_chords_refute_a_point_that_is_too_low():
    # k times the mean at k = 0, less a tenth for doubts about that mean.
    assert convexity.floors(curve([0, 1], [0, 0.5], [2, 1]))[1] == pytest.approx(1.8, abs=0.01)
    # With a chord that agrees, nothing need be taken off.
    found = convexity.floors(curve([0, 1, 2], [0, 10, 19.5], [10, 10, 10]))
    assert found[2] == pytest.approx(20, abs=0.02)
