import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from support import (
    REFERENCE,
    assert_unbiased,
    assert_within,
    principal,
    queue,
    served,
    tilted_triangle,
    triangle,
    winding,
)

import jaxclone as jc

m = jc.models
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


@pytest.mark.parametrize(
    ("family", "model"),
    [
        (jc.guides.Pairs(), m.inclusion(5, 7, 1.0, 0.7)),
        (jc.guides.Pairs(), m.open_exclusion(6, 0.6, 0.9, 0.7, 0.1, 0.2)),
        (jc.guides.Clusters(), m.east(9, 0.5)),
        (jc.guides.Clusters(width=3, levels=3), m.zero_range(4, 9, 1.0, 0.7)),
    ],
)
def test_incremental_ratios_equal_the_definition(family, model):
    generator = np.random.default_rng(0)
    raw = jax.tree.map(lambda x: 0.1 * generator.normal(size=x.shape), family.init(model, None))

    @jax.jit
    def both(state):
        parameters = family.prepare(model, raw)
        events, rates = model.moves(state)
        memory, event = family.remember(model, parameters, state), jnp.argmax(rates)
        arguments = model, parameters, memory, state
        quick = family.log_ratios(*arguments, events), family.update(*arguments, event)
        after = family.remember(model, parameters, model.after(state, event))
        return rates > 0, quick, (jc.guides.Family.log_ratios(family, *arguments, events), after)

    for seed in range(3):
        possible, quick, plain = both(model.start(jax.random.key(seed)))
        np.testing.assert_allclose(quick[0][possible], plain[0][possible], atol=1e-4)
        np.testing.assert_allclose(quick[1], plain[1], atol=1e-4)


def test_a_learned_guide_cuts_the_variance_twentyfold():
    row = REFERENCE["bethe"][0]
    model, k = m.exclusion(**row["params"]), [0.0, 1.0]
    guide = jc.learn_guide(model, "current", k, key=0)
    assert guide.helps.tolist() == [False, True] and guide.loss.shape == (2, 11)
    plain, guided = (
        jc.scgf(model, "current", k, clones=512, time=400.0, guide=g) for g in (None, guide)
    )
    assert guided.value[0] == 0 and plain.bias[1] / guided.bias[1] > 20
    assert_within(guided.value[1], row["scgf"][2], guided.stderr[1], precise_to=1e-3)


@pytest.mark.parametrize("family", [None, pytest.param("network", marks=pytest.mark.slow)])
def test_guides_for_a_users_model(family):
    guide = jc.learn_guide(queue, served, -0.5, family=family, clones=256, rounds=6)
    assert guide.helps and guide.gain > 20
    result = jc.scgf(queue, served, -0.5, clones=256, time=200.0, guide=guide)
    assert_within(
        result.value, jc.exact.scgf(queue, served, -0.5), result.stderr + 1e-6, precise_to=1e-3
    )


def test_divergence_is_reported_and_leaves_the_last_good_guide():
    own = jc.Guide(lambda table, x: table[x], np.zeros(3))
    with pytest.warns(UserWarning) as caught:
        guide = jc.learn_guide(
            triangle,
            winding,
            0.6,
            family=own,
            optimizer=optax.sgd(1e4),
            clones=64,
            rounds=2,
            steps=5,
        )
    messages = " ".join(str(warning.message) for warning in caught)
    assert "diverged" in messages and "does not help" in messages
    assert guide.diverged and not guide.helps and not guide.parameters.any()
