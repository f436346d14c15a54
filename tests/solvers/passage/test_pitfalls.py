"""First passages that are easy to get wrong, and the results' own form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from passages import births, births_truth, detour, first, own, three_wells
from support import assert_within

import jaxclone as jc
from jaxclone.solvers.passage import trials

SOON = {"time": 20.0, "tolerance": 0.1}


@pytest.mark.slow
@pytest.mark.unreliable
@pytest.mark.parametrize("ends", [{"time": 5.0}, {"before": lambda n: n[0] <= 9}], ids=list)
def test_two_clones_are_unbiased(ends):
    result = jc.hitting_probability(births(), first, 16, clones=2, replicas=20_000, **ends)
    truth = births_truth(16, time=ends.get("time"), home=range(10) if "before" in ends else ())
    assert truth < 0.1
    assert_within(result.value / truth, 1, result.relative_stderr, precise_to=0.04)


@pytest.mark.slow
@pytest.mark.parametrize(
    "ends", [{"before": lambda n: n.sum() == 0}, {"time": 300.0}, {}], ids=list
)
def test_the_detour_that_the_coordinate_hides_is_found(ends):
    name = "hitting_probability" if ends else "first_passage_time"
    result = getattr(jc, name)(detour(), first, 24, tolerance=0.07, **ends)
    truth = getattr(jc.exact, name)(detour(), first, 24, **ends)
    assert_within(result.value / truth, 1, result.relative_stderr, precise_to=0.08)


@pytest.mark.slow
def test_a_score_that_misses_the_detour_is_flagged(monkeypatch):
    """Here the scout finds the detour, but the last explorations are made to ignore it."""
    scouted = trials.Explorer._scouted

    def forgetful(self, own):
        scouted(self, own)
        return own._replace(axes=None), own.pace

    monkeypatch.setattr(trials.Explorer, "_scouted", forgetful)
    question, home = (detour(), first, 24), {"before": lambda n: n.sum() == 0}
    with pytest.warns(jc.ReliabilityWarning, match="two different coordinates disagree"):
        result = jc.hitting_probability(*question, **home, replicas=16)
    assert result.value < jc.exact.hitting_probability(*question, **home) / 30


@pytest.mark.slow
def test_a_deep_well_beside_the_start_is_flagged():
    assert jc.exact.first_passage_time(three_wells(13), own, 55) > 1e8
    with pytest.warns(jc.ReliabilityWarning, match="another long-lived well"):
        assert jc.first_passage_time(three_wells(13), own, 55, tolerance=0.1).value < 1e6


def test_few_ancestors_and_a_short_budget_are_flagged():
    with pytest.warns(jc.ReliabilityWarning, match=r"about budget=\S+ would do"):
        result = jc.hitting_probability(births(), first, 30, time=20.0, tolerance=0.003, budget=1e7)
    assert result.causes == "budget" and result.settings["budget_needed"] > 5e7
    with pytest.warns(jc.ReliabilityWarning, match="a few ancestors"):
        jc.hitting_probability(births(), first, 55, time=20.0, replicas=2)


def test_a_start_in_the_target_and_a_target_that_is_not_rare():
    result = jc.hitting_probability(births(), first, [3, 10, 10.5], **SOON)
    np.testing.assert_allclose(result.value[:2], 1, 1e-6)
    assert not result.stderr[:2].any() and result.reliable.all()
    assert_within(result.value[2], births_truth(11, time=20.0), result.stderr[2], precise_to=0.02)
    at_once = jc.first_passage_time(births(), first, 10)
    assert (at_once.value, at_once.stderr, at_once.rate, at_once.reliable) == (0, 0, np.inf, True)


@pytest.mark.slow
def test_a_target_out_of_reach_and_a_state_that_cannot_be_left():
    capped = jc.models.reaction_network([[1], [-1]], [1.0, 0.1], [10], capacity=20)
    with pytest.warns(jc.ReliabilityWarning, match="no path reached the level"):
        never = jc.hitting_probability(capped, first, 21, **SOON)
    assert (never.value, never.settings["highest"]) == (0, 20)
    with pytest.warns(jc.ReliabilityWarning, match="no path reached the level"):
        assert jc.first_passage_time(capped, first, 21).rate == 0
    growth = jc.models.reaction_network([[1], [-1]], [1.0, 2.0], [1], reactants=[[1], [1]])
    with pytest.warns(jc.ReliabilityWarning, match="a state that it never leaves"):
        assert jc.first_passage_time(growth, first, 20).value == np.inf
    # A path that comes to rest has failed, though it is not at home.
    chance = jc.hitting_probability(growth, first, 20, before=lambda n: n[0] < 0, tolerance=0.05)
    assert_within(chance.value * (2**20 - 1), 1, chance.relative_stderr, precise_to=0.06)


@pytest.mark.slow
def test_paths_reach_the_target_at_the_times_that_they_should():
    result = jc.hitting_probability(births(), first, [20, 30], paths=24, **SOON)
    assert len(result.paths) == 24
    for path in result.paths:
        np.testing.assert_array_equal(path.coordinate, path.states[:, 0])
        assert path.coordinate[0] == 10 and path.coordinate[-1] == 30 > path.coordinate[:-1].max()
        assert path.times[0] == 0 and np.all(np.diff(path.times) > 0) and path.times[-1] <= 20
    shares = [
        births_truth(30, time=x.times[-1]) / births_truth(30, time=20.0) for x in result.paths
    ]
    assert_within(np.mean(shares), 0.5, np.sqrt(1 / 12 / 24), precise_to=0.06)
    (last_cycle,) = jc.first_passage_time(births(), first, 32, paths=1, tolerance=0.1).paths
    assert last_cycle.coordinate[0] < 25 and last_cycle.coordinate[-1] == 32


def test_results_print_save_and_plot(tmp_path):
    result = jc.hitting_probability(births(), first, [30, 20], paths=1, **SOON)
    assert str(result).startswith("P(the level is reached by T=20)")
    assert result.to_csv().splitlines()[1].startswith(f"30.0,{float(result.value[0])!r},")
    result.save(tmp_path / "saved")
    loaded = jc.load(tmp_path / "saved")
    assert str(loaded) == str(result) and type(loaded) is type(result)
    np.testing.assert_array_equal(loaded.paths[0].states, result.paths[0].states)
    ax = loaded.plot(exact=lambda levels: [births_truth(int(x), time=20.0) for x in levels])
    np.testing.assert_allclose(
        ax.lines[0].get_xydata(), [[20, result.value[1]], [30, result.value[0]]]
    )
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"time": None}, ValueError, "set no end"),
        ({"time": -1.0}, ValueError, "time=-1.0 is not allowed"),
        ({"coordinate": 3}, TypeError, "coordinate=3 is not a function"),
        ({"coordinate": own}, ValueError, r"coordinate returned shape \(1,\)"),
        ({"coordinate": lambda n: max(n[0], 0)}, TypeError, "coordinate .* tests a traced value"),
        ({"before": first}, ValueError, "before returned int32"),
        ({"before": 0}, TypeError, "before=0 is not a function"),
        ({"level": np.nan}, ValueError, "level=nan is not allowed"),
        ({"tolerance": 1.5}, ValueError, "tolerance=1.5 is not allowed"),
        ({"clones": 1}, ValueError, "clones=1 is not allowed"),
        ({"clones": 2**27}, MemoryError, "clones=134217728 needs"),
        ({"paths": -1}, ValueError, "paths=-1 is not allowed"),
        ({"burn_in": 1.0}, TypeError, "burn_in=1.0 is not an option"),
        ({"selection": jc.selection.Rejection()}, ValueError, "acts one event at a time"),
        ({"model": "births"}, TypeError, "is not a model"),
    ],
    ids=lambda each: next(iter(each)) if isinstance(each, dict) else "",
)
def test_bad_arguments_are_refused(changes, error, message):
    asked = {"model": births(), "coordinate": first, "level": 30, "memory": 1e9, **SOON}
    with pytest.raises(error, match=message):
        jc.hitting_probability(**asked | changes)


@pytest.mark.slow
def test_bad_numbers_on_the_way_are_named():
    def counter(rate):
        return jc.JumpProcess(lambda key: jnp.array(0), lambda n: rate(n)[None], lambda n, e: n + 1)

    with pytest.raises(ValueError, match=r"rates gave the rate -0\.5 for event 0 in the state 21"):
        jc.hitting_probability(counter(lambda n: jnp.minimum(1.0, 20.5 - n)), own, 30, time=5.0)
    with pytest.raises(ValueError, match=r"coordinate gave NaN in the state \[20\]"):
        jc.hitting_probability(births(), lambda n: jnp.where(n[0] == 20, jnp.nan, n[0]), 30, **SOON)
    with pytest.raises(ValueError, match="An integer overflows"):
        jc.hitting_probability(counter(lambda n: 1.0 + (n**8 % 2)), own, 30, time=5.0)
    stiff = jc.Diffusion(lambda key: jax.random.normal(key), lambda x: -(x**3), 1.0, dt=2.0)
    with pytest.raises(ValueError, match="smaller dt"):
        jc.hitting_probability(stiff, lambda x: jnp.sin(x), 2.0, time=1e3, replicas=8)
