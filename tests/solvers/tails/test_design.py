"""How a probability's runs are sized, against fake trials whose variance falls with the clones."""

import types

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxclone.run.sizing import Size
from jaxclone.solvers.tails import design
from jaxclone.solvers.tails.estimates import REPLICAS, Group


def sized(variance_of_one_clone, tolerance, budget):
    """The group at the end, and the number of trials that it took."""
    group = Group(1.0, [None], [0], np.array([tolerance]), Size(design.CLONES, REPLICAS, 64.0))
    for trials in range(1, 10):
        variance = np.array([variance_of_one_clone / group.size.clones])
        trial = types.SimpleNamespace(variance=variance, log_value=np.zeros(1))
        group, is_final = design._sized(group, trial, budget)
        if is_final:
            return group, trials
    raise AssertionError("the trials do not end")


@given(st.floats(0, 5), st.floats(0.01, 0.3))
def test_the_runs_meet_the_tolerance_with_replicas_that_are_not_skewed(log_variance, tolerance):
    group, _ = sized(10**log_variance, tolerance, budget=1e15)
    each = 10**log_variance / group.size.clones
    assert each <= 0.5 and np.sqrt(each / group.replicas) <= tolerance
    assert group.replicas == REPLICAS or np.sqrt(each / group.replicas) > tolerance / 2


def test_a_large_variance_is_measured_again_before_it_is_believed():
    assert sized(100.0, 0.05, 1e15)[1] == 1 and sized(1e5, 0.05, 1e15)[1] > 1


@given(st.floats(7, 10))
def test_the_runs_keep_within_the_budget(log_budget):
    group, _ = sized(1e4, 1e-4, budget=10**log_budget)
    assert 10**log_budget / 4 < group.size.cost <= 10**log_budget
