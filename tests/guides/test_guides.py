import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from lattices import CASES
from support import (
    REFERENCE,
    ROOT,
    assert_unbiased,
    assert_within,
    build,
    principal,
    tilted_triangle,
    triangle,
    winding,
)

import jaxclone as jc
from jaxclone.guides.family import Sum

m, g = jc.models, jc.guides
TRUTH = principal(tilted_triangle(0.6))
poor = jc.Guide(lambda slope, x: slope * x, 0.5)


@pytest.mark.parametrize("engine", ["lockstep", "event"])
def test_the_exact_guide_is_exact_with_two_clones(engine):
    guide = jc.exact.doob(triangle, winding, [0.6, -0.8])
    result = jc.scgf(
        triangle, winding, [0.6, -0.8], clones=2, time=20.0, guide=guide, engine=engine
    )
    np.testing.assert_allclose(result.value, [TRUTH, principal(tilted_triangle(-0.8))], rtol=1e-5)
    assert result.reliable.all()


def test_the_exact_guide_of_a_chain_and_its_doob_transform():
    ring = m.ring_walk(sites=5, p=0.7)
    guide, truth = (
        jc.exact.doob(ring, "occupation", 0.9),
        jc.exact.eigenvectors(ring, "occupation", 0.9),
    )
    assert jc.scgf(ring, "occupation", 0.9, clones=2, time=20, guide=guide).value == pytest.approx(
        truth.value, rel=1e-5
    )
    driven = jc.exact.eigenvectors(guide.dynamics(ring, "occupation"), "occupation", 0.0)
    assert driven.final(lambda x: x == 0) == pytest.approx(truth.bulk(lambda x: x == 0), abs=1e-9)


@pytest.mark.parametrize("engine", ["lockstep", "event"])
@pytest.mark.unreliable
@pytest.mark.slow
def test_a_poor_guide_leaves_the_normaliser_unbiased(engine):
    start = np.array([0.2, 0.5, 0.3])
    model = jc.JumpProcess.from_matrix(tilted_triangle(0.0), start=start)
    result = jc.scgf(
        model,
        winding,
        0.6,
        clones=2,
        time=1.0,
        replicas=10_000,
        guide=poor,
        engine=engine,
    )
    truth = start @ scipy.linalg.expm(tilted_triangle(0.6)).sum(axis=1)
    assert_unbiased(np.exp(result.log_normalizer) / truth, 1, precise_to=0.015)


@pytest.mark.slow
def test_averages_and_the_lower_bound_under_a_poor_guide():
    measure, truth = {"x": lambda x: x}, jc.exact.eigenvectors(triangle, winding, 0.6)
    result = jc.scgf(
        triangle, winding, 0.6, clones=1000, time=100.0, replicas=12, guide=poor, measure=measure
    )
    assert_within(result.value, TRUTH, result.stderr, precise_to=0.003)
    assert_within(
        result.final["x"], truth.final(measure["x"]), result.final_stderr["x"], precise_to=0.003
    )
    assert_within(
        result.bulk["x"], truth.bulk(measure["x"]), result.bulk_stderr["x"], precise_to=0.01
    )

    r = np.exp(0.5 * np.arange(3))
    guided = tilted_triangle(0.6) * r / r[:, None]
    steady = scipy.linalg.null_space((guided - np.diag(guided.sum(axis=1))).T)[:, 0]
    bound = jc.lower_bound(triangle, winding, 0.6, poor)
    assert_within(
        bound.value, steady @ guided.sum(axis=1) / steady.sum(), bound.stderr, precise_to=0.01
    )
    assert bound.value < TRUTH
    driven = poor.dynamics(triangle, winding, 0.6)
    np.testing.assert_allclose(driven.rates(jnp.array(1)), guided[1] * [1, 0, 1], rtol=1e-5)


def reservoirs(sites):
    """Three levels, with a rule that reaches over both edges."""
    hop = jc.Rule((0, 1), lambda a, b: a * (2.0 - b), lambda a, b: (a - 1, b + 1))
    swap = jc.Rule((-1, 1), lambda a, b: 1.0 + a, lambda a, b: (b, a))
    init = lambda key: jax.random.randint(key, (sites,), 0, 3)  # noqa: E731
    return jc.Lattice(sites, [hop, swap], init, levels=3, periodic=False, outside=1)


def open_grid():
    hop = jc.Rule([(0, 0), (0, 1)], lambda a, b: a * (1.0 - b), lambda a, b: (b, a))
    init = lambda key: jax.random.bernoulli(key, 0.5, (3, 4))  # noqa: E731
    return jc.Lattice((3, 4), [hop], init, periodic=False)


@pytest.mark.parametrize(
    ("family", "model"),
    [
        (g.Pairs(), m.inclusion(5, 7, 1.0, 0.7)),
        (g.Pairs(), m.open_exclusion(12, 0.6, 0.9, 0.7, 0.1, 0.2)),
        pytest.param(g.Pairs(), open_grid(), marks=pytest.mark.slow),
        (g.Clusters(), m.east(19, 0.5)),
        pytest.param(g.Clusters(), m.fredrickson_andersen(2, 0.5), marks=pytest.mark.slow),
        pytest.param(
            g.Clusters(width=3, levels=3), m.zero_range(4, 9, 1.0, 0.7), marks=pytest.mark.slow
        ),
        (g.Clusters(width=2), reservoirs(11)),
        (g.Clusters(), open_grid()),
        pytest.param(g.Clusters(3), CASES["grid of bits"][1], marks=pytest.mark.slow),
        pytest.param(g.Occupations(), m.inclusion(3, 9, 1.0, 0.7), marks=pytest.mark.slow),
        (Sum(g.Occupations(levels=4), g.Pairs()), m.zero_range(14, 30, 1.0, 0.7)),
    ],
)
def test_incremental_ratios_equal_the_definition(family, model):
    generator = np.random.default_rng(0)
    raw = jax.tree.map(lambda x: x + 0.1 * generator.normal(size=x.shape), family.init(model, None))

    def both(key):
        state, parameters = model.start(key), family.prepare(model, raw)
        events, rates = model.moves(state)
        event = jax.random.categorical(key, jnp.log(rates > 0))
        memory = family.update(
            model, parameters, family.remember(model, parameters, state), state, event
        )
        arguments = model, parameters, memory, model.after(state, event), events
        possible = model.rates(arguments[3]) > 0
        return possible, family.log_ratios(*arguments), g.Family.log_ratios(family, *arguments)

    possible, quick, plain = jax.jit(jax.vmap(both))(jax.random.split(jax.random.key(0), 100))
    assert np.abs(plain[possible]).max() > 0.01
    np.testing.assert_allclose(quick[possible], plain[possible], atol=2e-4)


@pytest.mark.slow
def test_a_random_local_guide_leaves_the_answer_unchanged():
    row = next(row for row in REFERENCE["diagonalised"] if row["model"] == "east")
    table = 0.15 * np.random.default_rng(0).normal(size=8)
    guide = jc.Guide(g.Clusters(width=3), table)
    result = jc.scgf(build(row), "activity", 0.5, clones=2048, time=300.0, guide=guide)
    assert_within(result.value - result.bias, row["scgf"][2], result.stderr, precise_to=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [pytest.param(x, marks=pytest.mark.slow) for x in ({}, {"engine": "event"})]
    + [{"batched": True}],
    ids=str,
)
@pytest.mark.unreliable
def test_guides_on_an_open_lattice_with_two_observables(options):
    question = m.open_exclusion(8, 0.6, 0.9, 0.7, 0.1, 0.2), ["current", "occupation"], [0.3, -0.2]
    truth = jc.exact.scgf(*question)
    exact = jc.scgf(*question, clones=2, time=20.0, guide=jc.exact.doob(*question), **options)
    assert exact.value == pytest.approx(truth, rel=1e-4)
    rough = jc.Guide(g.Clusters(width=2), 0.2 * np.random.default_rng(0).normal(size=4))
    result = jc.scgf(*question, clones=512, time=500.0, guide=rough, **options)
    assert_within(result.value - result.bias, truth, result.stderr, precise_to=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("exclusion", g.Pairs()),
        ("open_exclusion", g.Pairs()),
        ("zero_range", Sum(g.Occupations(), g.Pairs())),
        ("east", g.Clusters()),
        ("contact", g.Clusters()),
        ("inclusion", g.Occupations()),
    ],
)
@pytest.mark.unreliable
def test_each_lattice_family_gives_a_bound(name, family):
    row = next(row for row in REFERENCE["diagonalised"] if row["model"] == name)
    model = build(row)
    flat = jc.Guide(family, family.init(model, None))
    bound = jc.lower_bound(model, row["observable"], row["k"][-1], flat)
    assert 0 < bound.value - 4 * bound.stderr < row["scgf"][-1]


def test_a_warm_start_is_refused_without_states_that_fit():
    with pytest.raises(ValueError, match="learn_guide"):
        poor.warm_start()
    guide = jc.load(ROOT / "tests" / "format_2" / "sum_guide.npz")
    with pytest.raises(ValueError, match=r"shapes \[\(6,\)\].*\[\(7,\)\]"):
        jc.scgf(m.zero_range(7, 7, 3.0, 0.9), "current", 0.4, guide=guide)
