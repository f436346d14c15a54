"""Graphs, against generators that are written out by hand."""

import itertools

import graphs
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support import assert_within

import jaxclone as jc

o = jc.observables
SMALL = nx.MultiDiGraph([("c", "a"), ("a", "b"), ("a", "b"), ("b", "c"), ("b", "b"), (7, (0, 1))])
SMALL.add_edge("a", "c", weight=0.3)
SMALL.add_node("alone")
spark = jc.NodeRule(lambda own, around: 0.2 * (1 - own), graphs.flip)
RULES = [graphs.infect, graphs.swap, graphs.recover, spark]


def by_hand(k):
    """The SCGF of those rules on that graph, for the hops and the time that node "b" is up."""
    nodes = list(SMALL)
    states = list(itertools.product((0, 1), repeat=len(nodes)))
    matrix = np.diag([k[1] * state[nodes.index("b")] for state in states])
    for row, state in enumerate(states):
        values = dict(zip(nodes, state, strict=True))
        moves = [({x: 1 - values[x]}, 1.0 if values[x] else 0.2, 0) for x in nodes]
        for x, y, weight in SMALL.edges(data="weight", default=1.0):
            moves.append(({y: 1}, 0.4 * weight * values[x] * (1 - values[y]), 0))
            moves.append(({x: values[y], y: values[x]}, weight * (values[x] != values[y]), 1))
        for changes, rate, hops in moves:
            matrix[row, states.index(tuple((values | changes).values()))] += rate * np.exp(
                k[0] * hops
            )
            matrix[row, row] -= rate
    return np.linalg.eigvals(matrix).real.max()


def complete(nodes, infection, field=0.0):
    """The number of infected nodes of a complete graph is a chain by itself."""
    n = np.arange(nodes + 1.0)
    rates = np.diag(((infection * n + field) * (nodes - n))[:-1], 1) + np.diag(n[1:], -1)
    return jc.JumpProcess.from_matrix(rates, start=nodes)


def test_the_exact_answer_is_that_of_the_generator_by_hand():
    found = jc.exact.scgf(graphs.on(SMALL, RULES), ["hops", o.occupation("b")], [0.3, -0.7])
    assert found == pytest.approx(by_hand([0.3, -0.7]), 1e-6)


@pytest.mark.every_stack
@pytest.mark.parametrize(
    "options",
    [
        {},
        *(
            pytest.param(x, marks=pytest.mark.slow)
            for x in ({"loop": "array"}, {"engine": "event"})
        ),
    ],
    ids=str,
)
def test_each_back_end(options, tmp_path):
    asked = graphs.on(SMALL, RULES), ["hops", o.occupation("b")], [0.3, -0.7]
    result = jc.scgf(*asked, time=300.0 if not options.get("engine") else 60.0, **options)
    assert result.settings["loop"] == ("array" if options else "native")
    assert_within(result.value, by_hand([0.3, -0.7]), result.stderr, precise_to=0.015)
    result.save(tmp_path / "saved")
    assert jc.load(tmp_path / "saved").settings["nodes"] == ["c", "a", "b", 7, [0, 1], "alone"]


@pytest.mark.slow
def test_a_measure_keeps_the_labels_in_its_columns():
    """Alone, a node is up for 0.25 / 1.25 of the time. The other has a neighbour to infect it."""
    model = jc.models.sis(nx.DiGraph([(1, 0)]), 5.0, field=0.25)
    result = jc.scgf(model, "activity", 0.0, measure={"up": lambda state: state}, time=200.0)
    columns = result.columns()
    assert_within(columns["final_up_1"], 0.2, columns["final_up_1_stderr"], precise_to=0.005)
    assert columns["final_up_0"] > 0.3


def test_all_forms_of_a_graph_agree():
    weights = nx.to_numpy_array(SMALL)
    table = pd.DataFrame(weights, list("uvwxyz"), list("uvwxyz")).iloc[:, ::-1]
    forms = SMALL, weights, scipy.sparse.coo_matrix(weights), table
    state = np.array([1, 0, 1, 1, 0, 0])
    models = [jc.Graph(each, RULES, lambda key: state) for each in forms]
    rates = [jax.jit(each.rates)(state) for each in models]
    np.testing.assert_allclose(rates, [rates[0]] * 4)
    assert models[3].nodes == tuple("uvwxyz") and models[0].index((0, 1)) == 4
    assert rates[0][models[0].event(1, "a", "b")] == 2 and rates[0][models[0].event(3, "alone")] > 0
    loop = nx.Graph([(0, 0), (0, 1)])
    assert jc.models.sis(loop, 1.0).around(jnp.array([1, 0])).tolist() == [[1, 1], [0, 1]]


def test_numbers_as_labels_are_not_places():
    model, state = jc.models.sis(nx.Graph([(2, 0), (0, 1)]), 1.0), jnp.array([1, 0, 0])
    asked = [o.occupation(2), o.occupation({0, 1}), o.node_terms(model, jnp.exp, weights={0: 3.0})]
    assert [each.h(state) for each in model.resolve(asked)] == [1, 0, 3]


@pytest.mark.slow
@pytest.mark.parametrize(
    "rate",
    [
        lambda own, x: jnp.tanh(x[1] - x[0]) + 1.5 + jnp.log1p(x[2]) + jnp.expm1(-x[0]) / 3,
        lambda own, x: (
            jnp.minimum(1, jnp.exp(x[own] - x.max())) + (x[1] - 3) ** 2.0 / (1 + x[0]) ** 3
        ),
        lambda own, x: (
            0.1 + ((x[1] >= 2) & ~(x[0] == 1)) + jnp.sqrt(x[1:].prod()) + x[2].astype(int)
        ),
    ],
    ids=["smooth", "bounded", "thresholds"],
)
def test_the_native_loop_works_out_any_formula(rate):
    """The rule changes nothing, so the growth is the potential of the start."""
    graph, start = graphs.awkward(), np.arange(40) % 3
    model = jc.Graph(graph, [jc.NodeRule(rate, lambda own: own)], lambda key: start, levels=3)
    exits = float(jax.jit(model.rates)(start).sum())
    result = jc.scgf(model, "activity", 1.0, time=5.0, clones=16, loop="native")
    assert result.value == pytest.approx(exits * np.expm1(1), 1e-5)


@pytest.mark.slow
def test_a_rule_that_the_native_loop_lacks_gets_a_warning():
    odd = jc.NodeRule(lambda own, around: 2 + jnp.sin(around[1]), graphs.flip)
    with pytest.warns(UserWarning, match="without JAX's sin. So the array program runs"):
        result = jc.scgf(graphs.on(nx.empty_graph(130), [odd]), "activity", 0.5, time=1.0, clones=8)
    assert result.value == pytest.approx(260 * np.expm1(0.5), 1e-5)


@pytest.mark.slow
def test_an_extinction_time_in_odd_units():
    unit, weights = 1e-9, 1e7 * np.pi * (1 - np.eye(40))
    model = jc.models.sis(weights, 0.06 * unit / (1e7 * np.pi), unit)
    result = jc.first_passage_time(model, lambda s: -s.sum(), 0, tolerance=0.05)
    truth = jc.exact.first_passage_time(complete(40, 0.06), jnp.negative, 0) / unit
    assert result.settings["loop"] == "native" and result.settings["cycles"]
    assert_within(result.value / truth, 1, result.relative_stderr, precise_to=0.06)


@pytest.mark.slow
def test_the_phase_in_which_the_epidemic_has_died_out_is_found():
    model = jc.models.sis(nx.complete_graph(40), 0.08, field=1e-4)
    truth = jc.exact.scgf(complete(40, 0.08, 1e-4), "activity", -0.02)
    with pytest.warns(jc.ReliabilityWarning):
        plain = jc.scgf(model, "activity", -0.02)
    assert "trapped" in plain.causes and plain.value < truth - 0.5
    assert jc.scgf(model, "activity", -0.02, tolerance=0.01).value == pytest.approx(truth, abs=0.01)


@pytest.mark.slow
def test_a_guide_is_learned_and_runs_in_the_native_loop(tmp_path):
    model = jc.models.sis(nx.complete_graph(60), 0.05, field=0.1)
    truth = jc.exact.scgf(complete(60, 0.05, 0.1), jc.Observable(per_time=lambda n: n), 1.0)
    jc.learn_guide(model, "occupation", 1.0, rounds=4).save(tmp_path / "guide")
    guide = jc.load(tmp_path / "guide")
    result = jc.scgf(model, "occupation", 1.0, guide=guide, time=40.0)
    assert guide.gain > 50 and result.settings["loop"] == "native"
    assert_within(result.value, truth, result.stderr, precise_to=0.003)


@pytest.mark.slow
def test_a_sweep_a_checkpoint_and_a_probability(tmp_path):
    graph, count = nx.complete_graph(5), jc.Observable(per_time=lambda n: n)
    grid, saved = {"graph": graph, "infection": [0.3, 0.6], "field": 0.2}, tmp_path / "run"
    result = jc.sweep(jc.models.sis, "occupation", 0.3, grid, time=400.0, checkpoint=saved)
    truths = [jc.exact.scgf(complete(5, each, 0.2), count, 0.3) for each in grid["infection"]]
    assert_within(result.value, truths, result.stderr, precise_to=0.003)
    again = jc.sweep(jc.models.sis, "occupation", 0.3, grid, time=400.0, checkpoint=saved)
    np.testing.assert_array_equal(again.value, result.value)
    with pytest.raises(ValueError, match="edges"):
        other = grid | {"graph": nx.path_graph(5)}
        jc.sweep(jc.models.sis, "occupation", 0.3, other, time=400.0, checkpoint=saved)
    tail = jc.probability(jc.models.sis(graph, 0.0), "recoveries", below=0.1, time=5.0)
    assert_within(tail.log_value, -25, tail.relative_stderr + 1e-4, precise_to=0.04)


def run(graph=SMALL, rules=RULES, init=lambda key: np.ones(6, int), observable="activity", **more):
    return jc.scgf(jc.Graph(graph, rules, init, **more), observable, 0.1, time=5.0, clones=16)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: run(graph="ring"), TypeError, "graph='ring' is not a graph"),
        (lambda: run(graph=np.ones((2, 3))), ValueError, r"graph has shape \(2, 3\)"),
        (lambda: run(graph=-np.eye(6)), ValueError, r"graph\[0, 0\]=-1"),
        (lambda: run(graph=nx.Graph()), ValueError, "no nodes"),
        (lambda: run(nx.Graph([(0, 1, {"weight": "2"})])), ValueError, "weight='2' on the edge"),
        (lambda: run(nx.empty_graph(6), [graphs.swap]), ValueError, "no edges"),
        (lambda: run(rules=graphs.swap), TypeError, "pass a list of jaxclone.NodeRule"),
        (lambda: run(init=lambda key: np.ones(6)), ValueError, "return 6 integers"),
        (lambda: run(levels=1), ValueError, "levels=1 is not allowed"),
        (lambda: run(observable=o.occupation("d")), ValueError, "sites='d' is not in the graph"),
        (lambda: jc.NodeRule(lambda own: 1, graphs.flip), TypeError, r"take \(own, around\)"),
        (lambda: jc.models.sis(SMALL, -1), ValueError, "infection=-1"),
        (lambda: jc.models.sis(SMALL, 1).event(0, "a", "b"), TypeError, "does not suit rule 0"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (
            jc.NodeRule(lambda own, x: 1.0, lambda own: own + 1),
            "update leaves levels=2, for rule 0",
        ),
        (jc.NodeRule(lambda own, x: x[1] / x.sum(), graphs.flip), "nan for rule 0 at the node 7"),
        (jc.EdgeRule(lambda a, b: -1.0, lambda a, b: (b, a)), "for rule 0 from 'c' to 'a'"),
    ],
)
def test_a_bad_rule_is_named_with_its_node(rule, message):
    with pytest.raises(ValueError, match=message):
        run(rules=[rule])
