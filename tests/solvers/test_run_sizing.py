"""How ``tolerance=`` sizes its runs, against a fake runner whose errors follow the usual laws."""

import dataclasses
import types

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxclone.run.sizing import Size
from jaxclone.solvers.tolerance.search import Search


@dataclasses.dataclass
class FakeRunner:
    """The truth is 0. One clone's estimate has the variance ``noise`` / time."""

    noise: float = 1.0
    correlation_time: float = 1.0
    jump_rate: float = 1.0
    least_clones: int = 0  # with fewer, the population collapses
    slow_mode: float = 0.0  # an error that fades as 1 / time, and that no diagnostic shows

    def __call__(self, clones, time):
        stderr, bias = np.sqrt(self.noise / clones / time), -self.noise / clones / 2
        fired = {
            "short": time < 20 * self.correlation_time,
            "bias": -bias > stderr,
            "collapse": clones < self.least_clones,
        }
        value = bias + self.slow_mode / time
        at_one_k = {
            "value": value,
            "stderr": stderr,
            "bias": bias,
            "correlation_time": self.correlation_time,
            "causes": " ".join(name for name in fired if fired[name]),
            "_ceiling": value + 4 * stderr - 2 * bias,
        }
        return types.SimpleNamespace(
            **{name: np.array([x]) for name, x in at_one_k.items()},
            dt_bias=None,
            jumps=int(self.jump_rate * clones * time),
            settings={"clones": clones, "time": time},
        )


def searched(runner, tolerance, budget=1e15, compiling=0.0):
    """The search at its end, and the clones and time of each of its runs."""
    search, runs = Search(0, budget, Size(256, 10 * runner.correlation_time)), []
    while not (search.met or search.stopped):
        runs.append(search.size[:2])
        search.review(runner(*runs[-1]), None, tolerance, 1.0, compiling)
        if not (search.met or search.stopped):
            search.fit_budget()
    return search, np.array(runs)


@given(st.floats(-3, -1), st.floats(-1, 0.5), st.sampled_from([0.0, 3e8]))
def test_a_tolerance_is_met_in_a_few_growing_runs(log_tolerance, log_noise, compiling):
    tolerance = 10**log_tolerance
    search, runs = searched(FakeRunner(10**log_noise), tolerance, compiling=compiling)
    assert search.met and 2.2 * search.stderr + 2 * abs(search.result.bias[0]) <= tolerance
    assert 2 <= len(runs) <= 7 and np.all(np.diff(runs, axis=0) >= 0)
    assert np.all(np.isin(runs[:, 0], 256 * 4 ** np.arange(5)))


def test_the_sizes_do_not_depend_on_the_unit_of_time():
    usual = searched(FakeRunner(), 1e-3)[1]
    for unit in (1e-6, 1e6):
        runs = searched(FakeRunner(1 / unit, unit, 1 / unit), 1e-3 / unit)[1]
        np.testing.assert_allclose(runs / [1, unit], usual, rtol=1e-3)


@given(st.floats(4, 9))
def test_the_budget_is_never_passed_and_a_starved_search_says_so(log_budget):
    search, _ = searched(FakeRunner(), 1e-6, budget=10**log_budget)
    assert not search.met and 0.1 * 10**log_budget < search.jumps <= 10**log_budget


def test_a_collapse_is_met_with_more_clones():
    search, runs = searched(FakeRunner(least_clones=10_000), 0.1)
    assert search.met and runs[-1, 0] == 16_384


def test_a_run_is_not_the_last_while_a_shorter_one_disagrees():
    plain, slow = (searched(FakeRunner(slow_mode=x), 0.05)[0] for x in (0.0, 2.0))
    assert slow.met and abs(slow.value) < 0.05
    assert slow.result.settings["time"] > plain.result.settings["time"]


def test_time_is_preferred_to_clones_where_those_need_compiling():
    free, dear = (searched(FakeRunner(), 1e-3, compiling=x)[1][-1] for x in (0.0, 3e8))
    assert dear[0] < free[0] and dear[1] > free[1]


def test_guided_runs_follow_on_and_a_guide_that_they_outgrow_is_trained_again():
    search = Search(0, 1e15, Size(256, 100.0))
    search.review(FakeRunner()(256, 100.0), "plain", 1e-4, 1.0, 0.0)
    search.note_training(0.0, "trained", -np.inf)
    search.take_learned_guide("guide", 0.01, 1.0, 256, 100.0)
    assert search.start == "trained" and not search.has_outgrown_its_guide
    for noise, outgrown in ((0.02, False), (0.1, True)):
        search.review(FakeRunner(noise)(256, 100.0), f"after {noise}", 1e-4, 1.0, 0.0)
        assert search.start == f"after {noise}" and search.has_outgrown_its_guide == outgrown
    search.review(FakeRunner(0.02, correlation_time=10.0)(256, 100.0), "on", 1e-4, 1.0, 0.0)
    assert search.has_outgrown_its_guide
