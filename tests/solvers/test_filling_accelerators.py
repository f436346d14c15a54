"""On an accelerator, ``tolerance=`` and ``probability`` keep to few shapes, and fill them."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from support import assert_within, queue, served

import jaxclone as jc
from jaxclone._core import devices
from jaxclone.run import execution
from jaxclone.run.sizing import Size
from jaxclone.solvers.tolerance import searches
from jaxclone.solvers.tolerance.batches import together, widening
from jaxclone.solvers.tolerance.search import Search

LANES = 2**14


@pytest.fixture
def runs(monkeypatch):
    """The CPU passes for an accelerator. Each run's points, clones, populations and batch size."""
    found, to_the_end = [], execution._to_the_end

    def note(runs, *rest):
        plan = runs[0].plan
        found.append(
            (plan.problems.count, plan.clones, plan.populations, plan.placement.batch_size)
        )
        to_the_end(runs, *rest)

    monkeypatch.setitem(devices._LANES, "cpu", LANES)
    monkeypatch.setattr(execution, "_to_the_end", note)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("loop", ["array", "native"])
def test_all_points_share_each_run_and_its_shape_outlasts_them(runs, loop, request, monkeypatch):
    if loop == "native":
        request.getfixturevalue("stand_in")
    monkeypatch.setattr(searches, "exact_guide", lambda *arguments: None)
    monkeypatch.setitem(devices._LANES, "cpu", 4096)
    model, k = jc.models.exclusion(7, 3, 0.7), [-0.3, 0.01, 0.2, 0.7]
    result = jc.scgf(model, "current", k, tolerance=3e-3, batched=True, loop=loop)
    np.testing.assert_allclose(result.value, jc.exact.scgf(model, "current", k), atol=3e-3)
    assert runs[0] == (4, 1024, 4, 4) and runs[-1][0] < 4, runs
    assert {each[1::2] for each in runs} == {(1024, 4)}, runs
    assert [each[0] for each in runs] == sorted((each[0] for each in runs), reverse=True)
    assert result.settings["budget"] == 4 * 2e9 and result.settings["loop"] == loop


@pytest.mark.slow
@pytest.mark.unreliable
def test_a_budget_or_clones_that_are_given_still_hold(runs):
    starved = jc.scgf(queue, served, 0.3, tolerance=1e-9, budget=1e6, guide=lambda n: 0.0 * n)
    assert runs[0][1] == 256 and starved.jumps <= 1e6 and "budget" in starved.causes
    runs.clear()
    jc.scgf(queue, served, 0.3, tolerance=0.1, clones=256, guide=lambda n: 0.0 * n)
    assert runs[0][1] == 256


@pytest.mark.slow
@pytest.mark.parametrize("loop", ["array", "native"])
def test_pilots_trials_and_estimates_of_a_probability_have_one_shape(runs, loop, request):
    if loop == "native":
        request.getfixturevalue("stand_in")
    flips, counts = jc.JumpProcess.from_matrix([[0, 1], [1, 0]]), np.array([15.5, 25.5, 40.5])
    asked = {"above": counts / 10, "time": 10, "tolerance": 0.05, "batched": True, "loop": loop}
    tail = jc.probability(flips, "activity", self_check=False, **asked)
    truth = scipy.stats.poisson.logsf(counts, 10)
    assert_within(tail.log_value, truth, tail.relative_stderr, precise_to=0.05)
    assert len(runs) > 3 and {each[1::2] for each in runs} == {(1024, 16)}, runs


@pytest.mark.parametrize(
    ("lanes", "populations", "room", "wanted"),
    [
        (0, 1, np.inf, 1),
        (2**17, 1, np.inf, 64),
        (2**17, 9, np.inf, 16),
        (2**17, 1, 5, 4),
        (2**17, 900, 9, 1),
    ],
)
def test_the_first_run_is_as_wide_as_the_device_and_the_budget_allow(
    lanes, populations, room, wanted
):
    assert widening(lanes, populations, room) == wanted


sizes = st.tuples(st.sampled_from([256, 1024, 4096]), st.floats(1, 1e3), st.floats(1, 1e3))


@given(st.lists(sizes, min_size=1, max_size=8), st.floats(7, 11))
def test_joining_a_run_never_shrinks_a_search_or_overdraws_its_budget(wishes, log_budget):
    left = 10**log_budget
    each = [Search(n, left, Size(*wish)) for n, wish in enumerate(wishes)]
    costs = [search.size.cost for search in each]
    found = together(each)
    assert sorted(search.point for run in found for search in run) == list(range(len(each)))
    assert all(
        len({(search.size.clones, search.size.length) for search in run}) == 1 for run in found
    )
    for search, wish, cost in zip(each, wishes, costs, strict=True):
        assert search.size.clones >= wish[0] and search.size.length >= wish[1]
        assert search.size.cost <= max(cost, left / 4)
