"""``tolerance=``."""

import re
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from support import REFERENCE, assert_within, queue, served, small_inclusion, triangle, winding
from tqdm import tqdm

import jaxclone as jc
from jaxclone._core import progress
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.diagnostics import self_check
from jaxclone.run.request import Request
from jaxclone.simulate.kinds.interface import kind_of
from jaxclone.simulate.native.lattices.pattern_table import PatternTables
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.survey.definition import patterns_for
from jaxclone.solvers.tolerance import long_waves, searches
from jaxclone.solvers.training import scouting


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(searches, "exact_guide", lambda *arguments: None)


def test_a_small_model_is_answered_by_its_exact_guide():
    result = jc.scgf(queue, served, [0.1, 1.0], tolerance=1e-4)
    assert result.settings["guided"] == [True, True] and result.reliable.all()
    np.testing.assert_allclose(result.value, jc.exact.scgf(queue, served, [0.1, 1.0]), atol=1e-5)
    assert result.jumps < 2e7


@pytest.mark.slow
def test_a_model_with_too_many_states_has_no_exact_guide():
    for model in (jc.models.exclusion(20, 10, 1.0), jc.models.reaction_network([[1]], [1.0], [0])):
        assert searches.exact_guide(Request.read(model, "activity", 0.1)) is None


@pytest.mark.slow
def test_a_tolerance_takes_a_guide_only_where_it_pays(as_if_large):
    k = [0.1, 1.0]
    result = jc.scgf(queue, served, k, tolerance=2e-3, budget=3e8)
    assert result.settings["guided"] == [False, True] and result.reliable.all()
    np.testing.assert_allclose(result.value, jc.exact.scgf(queue, served, k), atol=2e-3)


@pytest.mark.slow
def test_a_tolerance_is_met_or_the_result_is_marked(as_if_large):
    k = np.linspace(-1.0, 0.6, 20)
    result = jc.scgf(small_inclusion, "current", k, tolerance=0.02, key=1)
    assert (
        np.mean(np.abs(result.value - jc.exact.scgf(small_inclusion, "current", k)) < 0.02) >= 0.9
    )
    assert (
        result.reliable.all()
        and result.log_normalizer.shape == (20, 1)
        and "clones=" in str(result)
    )
    with pytest.warns(jc.ReliabilityWarning, match="budget"):
        starved = jc.scgf(small_inclusion, "current", [0.5, -0.4], tolerance=1e-5, budget=1e6)
    assert not starved.reliable.any() and starved.jumps <= 2 * 1.1e6


@pytest.mark.slow
def test_a_cheap_run_goes_on_until_it_has_seen_the_rare_excursions(as_if_large):
    rates, needs = [3.2 / 50, 1 / 50**2, 20, 2.6], [[2], [3], [0], [1]]
    bistable = jc.models.reaction_network([[1], [-1], [1], [-1]], rates, [10], needs, 200)
    k, asked = np.linspace(-0.025, -0.015, 10), {"tolerance": 1e-2, "self_check": False}
    result = jc.scgf(bistable, "species_0", k, **asked)
    assert np.all(result.settings["time"] >= 200 * result.correlation_time)
    truth = jc.exact.scgf(bistable, "species_0", k)
    assert_within(result.value, truth, result.stderr, precise_to=2e-3)
    # That is a precaution, and no reason to run out of budget.
    assert jc.scgf(bistable, "species_0", k, budget=1e7, **asked).reliable.all()


@pytest.mark.slow
def test_training_takes_over_the_scouting_and_the_time_scale(as_if_large, monkeypatch):
    kind = kind_of(jc.models.east(4, 0.5))
    scouts, scales = Mock(wraps=scouting.with_samplers), Mock(wraps=kind.time_scale)
    monkeypatch.setattr(scouting, "with_samplers", scouts)
    monkeypatch.setattr(kind, "time_scale", scales)
    # So that a guide seems cheap.
    monkeypatch.setattr(searches, "_TRAINING_JUMPS", 1e4)
    model, k = jc.models.exclusion(16, 8, 1.0), [0.0, 1.0]
    result = jc.scgf(model, "current", k, tolerance=2e-3)
    assert result.settings["guided"] == [False, True] and result.reliable.all()
    assert scouts.call_count == scales.call_count == 1
    np.testing.assert_allclose(result.value, jc.exact.scgf(model, "current", k), atol=2e-3)


@pytest.mark.every_stack
def test_a_tolerance_finds_the_inactive_phase_and_keeps_its_population():
    k, truth = [-0.5, -0.2], [-0.12888, -0.07156]
    result = jc.scgf(jc.models.east(64, 0.2), "activity", k, tolerance=2e-3, keep_population=True)
    assert result.reliable.all() and result.settings["warm_start"][0]
    assert_within(result.value, truth, result.stderr, precise_to=1e-3)
    assert result.population.shape == (2, 1, 256, 64) and np.median(result.population.sum(-1)) <= 2


@pytest.mark.slow
def test_both_branches_are_resolved_near_a_first_order_transition():
    k = [-0.01, -0.005, -0.002, 0.0]
    result = jc.scgf(jc.models.east(50, 0.5), "activity", k, tolerance=2e-3)
    assert result.reliable.all()
    assert_within(result.value[:2], [-0.05716, -0.047966], result.stderr[:2], precise_to=1e-3)
    # The active phase has the activity 2 c^2 (1 - c) for each site.
    assert result.rival["value"][1] == pytest.approx(-0.005 * 12.5, abs=2e-3)
    found = result.transitions()
    assert found.k == pytest.approx([-0.0035], abs=3e-4) and found.a_low < 3 < 12 < found.a_high


@pytest.mark.slow
def test_under_an_exact_guide_the_mean_is_that_of_the_right_phase():
    rates, needs = [3.2 / 100, 1e-4, 40, 2.6], [[2], [3], [0], [1]]
    bistable = jc.models.reaction_network([[1], [-1], [1], [-1]], rates, [20], needs, 500)
    result = jc.scgf(bistable, "species_0", 0.002, tolerance=1e-3)
    slope = np.diff(jc.exact.scgf(bistable, "species_0", [0.0019, 0.0021]))[0] / 2e-4
    assert slope > 150 and result.mean == pytest.approx(slope, rel=0.03)


@pytest.mark.slow
def test_a_phase_is_followed_to_the_next_k(monkeypatch):
    # Only at the first k does the evidence lead to the inactive phase.
    examine = self_check.SelfCheck.examine

    def blinkered(self, plan, points, *rest):
        found = zip(points, examine(self, plan, points, *rest), strict=True)
        return [self_check.Evidence() if point else evidence for point, evidence in found]

    monkeypatch.setattr(self_check.SelfCheck, "examine", blinkered)
    monkeypatch.setattr(searches, "_LEAST_SCOUTED_SITES", 1000)
    east, spread = jc.models.east(64, 0.2), np.arange(64) % 16 == 0
    result = jc.scgf(east, "activity", [-1.0, -0.5], tolerance=2e-3, start=spread)
    assert_within(result.value, [-0.17334, -0.12888], result.stderr, precise_to=1e-3)


@pytest.mark.slow
def test_a_jam_is_found_on_a_long_ring():
    result = jc.scgf(jc.models.exclusion(400, 200, 1.0), "current", -1.0, tolerance=5e-3)
    # One particle, at the front of the jam, is free to move.
    assert result.reliable
    assert_within(result.value, -1.0, result.stderr, precise_to=2e-3)


@pytest.mark.slow
def test_a_rounded_transition_is_a_mixture_of_its_phases():
    model = jc.models.fredrickson_andersen(16, 0.5)
    result = jc.scgf(model, "activity", -0.02, tolerance=2e-3)
    assert result.reliable
    truth = jc.exact.scgf(model, "activity", -0.02)
    assert_within(result.value, truth, result.stderr, precise_to=1e-3)


@pytest.mark.slow
def test_the_budget_that_the_warning_names_is_enough_and_not_lavish():
    asked = {"tolerance": 1e-3, "guide": lambda x: 0.0 * x}
    with pytest.warns(jc.ReliabilityWarning, match=r"k=0.5 \(about budget=.* would do\)") as caught:
        starved = jc.scgf(triangle, winding, [0.0, 0.5], budget=1e6, **asked)
    none, needed = starved.settings["budget_needed"]
    assert none is None and f"{needed:.2g}" in str(caught[0].message)
    enough = jc.scgf(triangle, winding, 0.5, budget=needed, **asked)
    assert enough.reliable and needed < 10 * enough.jumps


def test_the_progress_bar_names_the_stage_and_the_error(capsys, monkeypatch):
    monkeypatch.setattr(progress, "tqdm", lambda **given: tqdm(**given | {"mininterval": 0}))
    jc.scgf(queue, served, [0.1, 1.0], tolerance=1e-4, progress=True)
    shown = capsys.readouterr().err
    assert re.search(r"run 2, 256 guided clones.*error [\d.e-]+, tolerance 0.0001, 0 of 2", shown)
    assert "2 of 2 k met" in shown and shown.count("\n") == 1


def test_a_sweep_meets_a_tolerance_for_each_model():
    grid, k = {"sites": 5, "p": [0.5, 0.7]}, [0.2, 0.5]
    result = jc.sweep(jc.models.ring_walk, "occupation", k, grid, tolerance=1e-4)
    assert result.reliable.all() and np.shape(result.settings["clones"]) == (2, 2)
    for p in grid["p"]:
        truth = jc.exact.scgf(jc.models.ring_walk(5, p), "occupation", k)
        np.testing.assert_allclose(result.sel(p=p).value, truth, atol=1e-4)


@pytest.mark.slow
def test_a_long_ring_is_solved_from_a_warm_start():
    row = REFERENCE["bethe"][2]
    result = jc.scgf(jc.models.exclusion(**row["params"]), "current", 1.0, tolerance=0.01)
    assert result.reliable and result.settings["guided"] and result.settings["warm_start"]
    assert_within(result.value, row["scgf"][-1], result.stderr, precise_to=4e-3)


def weakly_driven(sites, field):
    return jc.models.exclusion(sites, sites // 2, 1 / (1 + np.exp(-2 * field / sites)))


def test_the_forecast_of_long_waves_has_the_hydrodynamic_threshold():
    """Bodineau and Derrida: at half filling, a wave forms once -q (2 E + q) exceeds 4 pi^2."""
    sites, field, generator = 400, 10.0, np.random.default_rng(0)
    request = Request.read(weakly_driven(sites, field), "current", 0.0)
    table = patterns_for(PatternTables(Jitted()), Problems(request.problem()), 0)
    uniform = generator.permuted(np.tile(np.arange(sites) % 2, (64, 1)), axis=1)

    def forecast(q, states=uniform):
        return long_waves.instability(table, np.array([q / sites]), states, 0.0)

    assert long_waves.is_a_closed_gas(table)
    for q in (-1.0, -4.0):
        assert forecast(q) == pytest.approx(-q * (2 * field + q) / (4 * np.pi**2), rel=0.03)
    assert forecast(4.0) == forecast(-4.0, np.sort(uniform)) == 0


@pytest.mark.slow
def test_a_band_is_found_where_plain_clones_stay_uniform():
    def hop(step, rate):
        exclusion = jax.tree_util.Partial(lambda rate, a, b: rate * a * (1 - b), rate)
        return jc.Rule([(0, 0), step], exclusion, lambda a, b: (b, a), counts={"current": step[1]})

    side, field, k = 12, 10 / 12, -0.5
    hops = [hop((0, way), np.exp(way * field) / 2) for way in (1, -1)]
    hops += [hop((way, 0), 0.5) for way in (1, -1)]
    gas = jc.Lattice(
        (side, side),
        hops,
        lambda key: jax.random.permutation(key, np.arange(144) < 43).reshape(12, 12),
    )
    # A uniform state has about this potential, and a loose tolerance would accept it at once.
    uniform = 43 * 101 / 143 * (np.cosh(field + k) - np.cosh(field))
    result = jc.scgf(gas, "current", k, tolerance=0.3)
    assert result.reliable and result.settings["guided"] and result.value > uniform + 1
    with pytest.warns(jc.ReliabilityWarning):
        assert not jc.scgf(gas, "current", k, tolerance=0.3, budget=5e7).reliable
