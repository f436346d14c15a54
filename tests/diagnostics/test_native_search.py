"""The search on a lattice's table, against the search on its plain definition."""

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from lattices import CASES
from support import principal

import jaxclone as jc
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.diagnostics import walks
from jaxclone.diagnostics.native.sweeps import sweep
from jaxclone.simulate.native.lattices.pattern_table import PatternTables
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems, Varying
from jaxclone.simulate.survey import definition as surveys
from jaxclone.simulate.survey.definition import table_for
from jaxclone.simulate.survey.point import Point

gas = jc.LatticeGas(7, 9, lambda n, m: n * (2 + m), 0.75, factors=[1, 2, 0.5, 0, 1, 4, 1])
wave = jc.observables.site_terms(gas, (0, 1), lambda a, b: a * b, weights=np.arange(7) - 3)
PROBLEMS = {
    "factors and weights": (gas, [jc.observables.bond_current(gas, 1), wave]),
    "an open chain": CASES["open chain of three levels"][1:],
    "an open grid": (CASES["open grid of bits"][1], ["swaps", "occupation"]),
}


def table_of(problem):
    return table_for(
        PatternTables(Jitted()), Problems(problem.replace(k=Varying(problem.k[None]))), 0
    )


def listed(seen):
    """For each state, the slot, target, entry and exponent of each move that it can make."""
    fields = seen.slots, seen.targets, seen.entries, seen.exponents
    rows = zip(*fields, strict=True)
    return [sorted(move for move in zip(*row, strict=True) if move[2]) for row in rows]


@pytest.mark.parametrize(
    "case", [pytest.param(x, marks=[pytest.mark.slow] * (n > 0)) for n, x in enumerate(PROBLEMS)]
)
def test_a_table_gives_the_same_walks_and_the_same_moves(case, monkeypatch):
    model, observables = PROBLEMS[case]
    problem = Problem(model, model.resolve(observables), np.array([0.5, -0.25], "f4"))
    plain, tabled = (Point(Jitted(), problem, x) for x in (None, table_of(problem)))
    keys = jax.random.split(jax.random.key(0), walks.WALKERS)
    starts = np.asarray(jax.jit(jax.vmap(model.start))(keys))
    (states, cut_short), other = (walks.walk(point, starts, 300) for point in (plain, tabled))
    assert tabled.table and len(states) > 2 * walks.WALKERS and cut_short == other[1]
    np.testing.assert_array_equal(states, other[0])

    first = surveys.survey(plain, states)
    slots = first.slots[np.arange(len(states)), first.entries.argmax(axis=1)]
    slots = np.where(first.entries.any(axis=1), slots, -1)
    wanted, found = (surveys.survey(point, states, slots) for point in (plain, tabled))
    np.testing.assert_array_equal(found.states, wanted.states)
    np.testing.assert_array_equal(found.hashes, wanted.hashes)
    np.testing.assert_allclose(found[2:6], wanted[2:6], rtol=1e-5, atol=1e-4)
    for moves, expected in zip(listed(found), listed(wanted), strict=True):
        assert [x[:2] for x in moves] == [x[:2] for x in expected]
        np.testing.assert_allclose([x[2:] for x in moves], [x[2:] for x in expected], rtol=1e-5)

    # A wide state has only its fastest moves followed, but all of them count in its exit rate.
    monkeypatch.setattr(surveys, "_most_moves", lambda width: 1)
    narrow = surveys.survey(tabled, states, slots)
    rates = [each.entries * np.exp(-each.exponents) for each in (narrow, found)]
    np.testing.assert_allclose(rates[0][:, 0], rates[1].max(axis=1))
    np.testing.assert_array_equal(narrow.potential, found.potential)


def test_there_is_no_table_where_a_state_could_leave_it():
    model = CASES["unbounded grid"][1]
    assert table_of(Problem(model, model.resolve("swaps"), np.ones(1))) is None


@given(st.integers(2, 30), st.integers(0, 1000), st.sampled_from([1e-9, 1.0, 1e9]))
def test_sweeps_find_the_eigenvector_in_any_units(size, seed, unit):
    generator = np.random.default_rng(seed)
    hops = np.roll(np.eye(size), 1, axis=1) + generator.random((size, size)) ** 8
    diagonal = generator.normal(size=size) - hops.sum(axis=1)
    right = sweep(scipy.sparse.csr_array(unit * hops), unit * diagonal, unit * 1e-6)
    sums, truth = hops @ right / right + diagonal, principal(hops + np.diag(diagonal))
    np.testing.assert_allclose(sums, truth, atol=1e-6, rtol=0)


def test_sweeps_give_up_on_a_slow_chain():
    hops = scipy.sparse.csr_array(np.eye(400, k=1) + np.eye(400, k=-1))
    assert sweep(hops, np.full(400, -2.0), 1e-9) is None
