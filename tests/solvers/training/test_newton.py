"""Fitting lattice guides on the host."""

import jax
import numpy as np
import pytest
from lattices import CASES, constrained_grid, random_levels
from support import REFERENCE, assert_within, in_tiers

import jaxclone as jc
from jaxclone._core.tracing.jitted import Jitted
from jaxclone.guides.family import Sum
from jaxclone.run.request import Request
from jaxclone.simulate.kinds.interface import kind_of
from jaxclone.simulate.native.lattices.pattern_table import PatternTables
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems
from jaxclone.simulate.survey.definition import patterns_for
from jaxclone.solvers.training.family_choice import carried, starting_parameters
from jaxclone.solvers.training.newton.features import features_of, has_features
from jaxclone.solvers.training.newton.moves import after_one_jump, moves_of, tilts_per_time
from jaxclone.solvers.training.objective import Objective
from jaxclone.solvers.training.rounds import _improving, _Round

m, g = jc.models, jc.guides
uneven_hop = jc.Rule([0, 1], lambda a, b: a * (1 - b), lambda a, b: (b, a), factors=np.arange(9.0))
FAMILIES = {
    "clusters and pairs on a grid": (*CASES["grid of bits"][1:], Sum(g.Clusters(2), g.Pairs())),
    "clusters and an h": (m.glauber_ising(11, 0.5), ["activity", "energy"], g.Clusters(4)),
    "clusters on an open grid": (*CASES["open grid of bits"][1:], g.Clusters(3)),
    "fewer levels than the chain": (*CASES["open chain of three levels"][1:], g.Clusters(3, 2)),
    "disorder": (jc.Lattice(9, [uneven_hop], random_levels((9,), 2)), "activity", g.Clusters(3)),
    "pairs on a long ring": (m.exclusion(50, 20, 0.7), "current", g.Pairs()),
    "pairs of many levels": (m.inclusion(5, 7, 1.0, 0.7), "current", g.Pairs()),
}


def table_of(model, observable, k):
    request = Request.read(model, observable, k)
    return request, patterns_for(PatternTables(Jitted()), Problems(request.problem()), 0)


@pytest.mark.parametrize("case", in_tiers(FAMILIES, ["clusters and pairs on a grid"]))
def test_the_hosts_potentials_and_slopes_are_those_of_the_definition(case):
    model, observable, family = FAMILIES[case]
    request, table = table_of(model, observable, 0.4 if np.ndim(observable) == 0 else [0.4, -0.2])
    k, generator = request.tilts[0], np.random.default_rng(0)
    states = np.asarray(jax.jit(jax.vmap(model.start))(jax.random.split(jax.random.key(0), 20)))
    values, blank = states.reshape(20, -1), jax.tree.map(np.asarray, family.init(model, None))
    moves = moves_of(table, k, values)
    features = features_of(family, model, values, moves)
    start, step = (0.02 * features.prior @ generator.normal(size=len(features.prior)) for _ in "ab")
    parameters = features.changed(blank, start)
    moved = jax.tree.map(np.subtract, features.changed(parameters, step), parameters)

    def defined(parameters):
        return Objective(model, request.observables, family).evaluate(k, parameters, states)

    both = jax.jit(lambda *arguments: jax.jvp(defined, *arguments))((parameters,), (moved,))
    (potentials, _), (slopes, log_r_slopes) = both
    pairs = list(zip(moves, features.log_ratios(parameters), strict=True))
    rates = [each.rates * np.exp(each.exponents + ratios) for each, ratios in pairs]
    excess = sum(
        np.bincount(x.states, own - x.rates, 20) for x, own in zip(moves, rates, strict=True)
    )
    assert has_features(family, model) and np.std(slopes) > 1e-3
    np.testing.assert_allclose(excess + tilts_per_time(table, k, values), potentials, atol=1e-3)
    np.testing.assert_allclose(features.flows(rates) @ step, slopes, atol=1e-3)
    assert np.ptp(features.values @ step - log_r_slopes) < 1e-3


def test_explorers_jump_at_the_models_rates():
    table = table_of(m.east(4, 0.2), "activity", 1.0)[1]
    jumped = after_one_jump(table, np.tile(np.array([1, 1, 0, 0], np.int32), (4000, 1)))
    # The second spin flips down at 0.8, and the third up at 0.2.
    assert {*map(tuple, jumped.tolist())} == {(1, 0, 0, 0), (1, 1, 1, 0)}
    assert_within(jumped[:, 2].mean(), 0.2, np.sqrt(0.16 / 4000), precise_to=0.01)


def test_few_levels_get_richer_families():
    def chosen(model):
        problem = Problem(model, model.resolve("activity"), np.ones(1))
        return kind_of(model).guides.family(problem, None, np.ones((1, 4, model.sites), int))

    assert chosen(m.east(100, 0.2)).width == 8 and chosen(constrained_grid(6, 0.3)).width == 3
    assert [type(x) for x in chosen(m.exclusion(30, 9, 0.7)).families] == [g.Clusters, g.Pairs]
    assert type(chosen(m.open_exclusion(30, 0.6, 0.9, 0.7, 0.1, 0.2))) is g.Pairs


@pytest.mark.parametrize("periodic", [True, False])
def test_couplings_keep_their_distance_on_a_lattice_of_another_size(periodic):
    hop = jc.Rule([0, 1], lambda a, b: a * (1 - b), lambda a, b: (b, a))
    small, large = (
        jc.Lattice(n, [hop], random_levels((n,), 2), periodic=periodic) for n in (8, 20)
    )
    name, tilts = "couplings" if periodic else "by_gap", np.array([[0.5], [1.0]])
    parameters = starting_parameters(g.Pairs(), small, None, 2)
    parameters[name][1, [1, -1, 2]], parameters["tails"][1] = [3, 4, 5], 7
    guide = jc.Guide.for_tilts(g.Pairs(), parameters, (2,), tilts)
    start = starting_parameters(g.Pairs(), large, None, 1)
    found = carried(guide, np.array([[0.9]]), start)
    assert jax.tree.map(np.shape, found) == jax.tree.map(np.shape, start)
    assert found[name][0, [1, -1, 2]].tolist() == [3, 4, 5] and found[name].sum() == 12
    assert np.all(found["tails"] == 7)


@pytest.mark.slow
def test_a_guide_is_carried_to_a_larger_ring_and_a_nearby_k():
    small = jc.learn_guide(m.exclusion(24, 12, 1.0), "current", 0.9)
    row = REFERENCE["bethe"][1]
    model = m.exclusion(**row["params"])
    fresh, guide = (
        jc.learn_guide(model, "current", 1.0, family=x, rounds=1) for x in (None, small)
    )
    assert guide.loss[-1] < fresh.loss[-1] / 2 and guide.helps
    result = jc.scgf(model, "current", 1.0, clones=512, time=200.0, guide=guide.warm_start())
    assert_within(result.value, row["scgf"][2], result.stderr, precise_to=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_clusters_on_a_grid_in_any_unit_of_time(unit):
    model, k = constrained_grid(4, 0.3, unit), [-0.5, 0.3]
    guide = jc.learn_guide(model, "activity", k)
    assert np.all(guide.loss[:, -1] < guide.loss[:, 0] / 20)
    asked = {"clones": 128, "time": 200 / unit, "replicas": 12, "guide": guide.warm_start()}
    result = jc.scgf(model, "activity", k, **asked)
    truth = jc.exact.scgf(constrained_grid(4, 0.3), "activity", k) * unit
    assert_within(result.value, truth, result.stderr, precise_to=2e-4 * unit)


def test_training_goes_on_while_the_growth_climbs_after_an_overshoot():
    def goes_on(*last_growths):
        losses, growths = [157, 51, 30, 2.9, 1.9, 1.4, 1.5], [507, 517, 540, *last_growths]
        history = [
            _Round(None, *np.array([[x], [x], [y]])) for x, y in zip(losses, growths, strict=True)
        ]
        return _improving(history, 3)[0]

    assert goes_on(533.4, 533.7, 534.1, 534.3)
    assert not goes_on(533.4, 533.7, 533.3, 533.5)
