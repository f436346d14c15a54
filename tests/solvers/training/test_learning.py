"""Training guides."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import (
    REFERENCE,
    assert_within,
    build,
    principal,
    queue,
    served,
    tilted_triangle,
    triangle,
    winding,
)

import jaxclone as jc
from jaxclone.run.options import Options
from jaxclone.run.request import Request
from jaxclone.run.sampler import Sample
from jaxclone.simulate.kinds.interface import kind_of
from jaxclone.simulate.problem import Problem
from jaxclone.solvers.training import learn_guide
from jaxclone.solvers.training.family_choice import starting_parameters
from jaxclone.solvers.training.objective import Objective, Units
from jaxclone.solvers.training.whitening import sketch, whitening

m = jc.models
own_table = jc.guides.Function(lambda table, x: table[x], np.zeros(3))


def diagonalised(name):
    return next(row for row in REFERENCE["diagonalised"] if row["model"] == name)


@pytest.mark.slow
@pytest.mark.unreliable
def test_a_learned_guide_cuts_the_variance_twentyfold():
    row = REFERENCE["bethe"][0]
    model, k = m.exclusion(**row["params"]), [0.0, 1.0]
    guide = jc.learn_guide(model, "current", k, key=0)
    assert guide.helps.tolist() == [False, True] and guide.loss.shape[1] >= 7
    assert not guide.loss[0].any() and guide.loss[1, -1] < guide.loss[1, 0] / 10
    plain, guided = (
        jc.scgf(model, "current", k, clones=512, time=400.0, guide=g) for g in (None, guide)
    )
    assert guided.value[0] == 0 and plain.bias[1] / guided.bias[1] > 20
    assert_within(guided.value[1], row["scgf"][2], guided.stderr[1], precise_to=1e-3)
    assert "trapped" not in " ".join(guided.causes)


@pytest.mark.slow
@pytest.mark.unreliable
def test_a_small_table_is_solved_and_exposes_a_trapped_run():
    guide, truth = jc.learn_guide(queue, served, 1.0, clones=256), jc.exact.scgf(queue, served, 1.0)
    assert guide.helps and guide.loss[-1] < 1e-8 * guide.loss[0]
    run = {"clones": 256, "time": 400.0, "guide": guide}
    result = jc.scgf(queue, served, 1.0, **run)
    assert result.value == pytest.approx(truth, rel=1e-5) and result.reliable

    # So few unguided clones hardly ever hold the long queue that matters.
    guide = guide._with(helps=np.False_)
    run |= {"clones": 16, "replicas": 16, "guide": guide}
    with pytest.warns(jc.ReliabilityWarning, match="warm_start"):
        assert jc.scgf(queue, served, 1.0, self_check=False, **run).value < truth - 0.03
    # What was found at one k, or for one observable, says nothing of another.
    assert "trapped" not in jc.scgf(queue, served, 0.5, self_check=False, **run).causes
    other = Request.read(queue, "activity", 1.0, guide)
    assert other.floor() == -np.inf

    driven = guide.warm_start().dynamics(queue, served)
    starts = jax.vmap(driven.start)(jax.random.split(jax.random.key(0), 200))
    assert set(starts.tolist()) <= set(guide.phase.states.ravel().tolist()) and starts.mean() > 5


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.adam(0.01)], ids=["default", "adam"])
def test_a_batch_of_k_learns_the_eigenfunctions(optimizer):
    k, options = [0.6, -0.8, 1.5], Options(64, batched=True)
    method = learn_guide.read_method(optimizer)
    guide = learn_guide.learn(Request.read(triangle, winding, k), options, own_table, method).guide
    assert guide.helps.all() and not guide.diverged.any()
    for each, table, floor in zip(k, guide.parameters, guide.phase.floor, strict=True):
        values, vectors = np.linalg.eig(tilted_triangle(each))
        right = np.log(np.abs(vectors[:, values.real.argmax()]))
        np.testing.assert_allclose(table - table[0], right - right[0], atol=5e-3)
        assert 0 < principal(tilted_triangle(each)) - floor < 0.02


@pytest.mark.slow
def test_divergence_is_reported_and_leaves_the_last_good_guide():
    own, reckless = jc.Guide(lambda table, x: table[x], np.zeros(3)), optax.sgd(1e4)
    with pytest.warns(UserWarning) as caught:
        guide = jc.learn_guide(
            triangle, winding, 0.6, family=own, optimizer=reckless, clones=64, rounds=2, steps=5
        )
    messages = " ".join(str(warning.message) for warning in caught)
    assert "diverged" in messages and "does not help" in messages
    assert guide.diverged and not guide.helps and not guide.parameters.any()


def test_whitening_makes_the_loss_round():
    generator, scales = np.random.default_rng(0), np.array([30.0, 1.0, 0.2])
    mixing = np.linalg.qr(generator.normal(size=(3, 3)))[0] * scales
    states, weights = 5 + generator.normal(size=(4096, 3)) @ mixing.T, generator.random(4096)
    # Nothing jumps, so the gradient of the residual is minus the state.
    still = jc.JumpProcess(lambda key: jnp.zeros(3), lambda x: jnp.zeros(1), lambda x, event: x)
    objective = Objective(still, still.resolve("activity"), jc.guides.Function(jnp.dot))
    rows = jax.jit(
        lambda sample: sketch(objective, jnp.ones(1), jnp.zeros(3), sample, Units(1, 1))
    )(Sample(states, weights))
    transform = jax.vmap(whitening(np.asarray(rows), 4096).change)(jnp.eye(3))
    curvatures = np.linalg.eigvalsh(transform @ (mixing @ mixing.T) @ transform.T)
    # The edges of the Marchenko-Pastur law, with a margin.
    assert np.all(np.abs(1 / np.sqrt(curvatures) - 1) < 2 * np.sqrt(3 / len(rows)))


def test_the_default_family_follows_the_phase():
    fluid, lump = np.full((4, 16), 2), np.tile(32 * (np.arange(16) == 0), (4, 1))

    def chosen(model, *states):
        guides, states = kind_of(model).guides, np.array(states)
        family = guides.family(Problem(model, (), None), None, states)
        start = starting_parameters(family, model, None, len(states))
        return family, guides.default_start(family, start, states)

    inclusion = m.inclusion(16, 32, 1.0, 0.7)
    assert type(chosen(inclusion, fluid)[0]) is jc.guides.Pairs
    assert type(chosen(inclusion, lump)[0]) is jc.guides.Occupations
    assert chosen(inclusion, fluid, lump)[1][2].tolist() == [1, 0]
    assert chosen(m.zero_range(16, 32, 1.0, 0.7), fluid)[1][2].tolist() == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "tables"}, "family='tables'"),
        ({"family": "occupations"}, "needs a Lattice"),
        ({"family": jc.Guide(lambda _, x: 0.0)}, "no parameters"),
        ({"optimizer": "adam"}, "optimizer='adam'"),
        ({"rounds": 0}, "rounds=0"),
        ({"steps": 2.5}, "steps=2.5"),
        ({"clones": 1}, "clones=1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.learn_guide(triangle, winding, 0.6, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inclusion", "open_exclusion", "zero_range", "contact"])
@pytest.mark.unreliable
def test_default_guides_give_the_diagonalised_values(name):
    row = diagonalised(name)
    model, observable, k = build(row), row["observable"], [row["k"][0], row["k"][-1]]
    guide = jc.learn_guide(model, observable, k)
    plain = jc.scgf(model, observable, k, clones=512, time=400.0)
    # One guided run may miss the rare excursions that carry its mean, and then understates its own
    # error. From 12 replicas on, the error comes from their spread.
    result = jc.scgf(model, observable, k, clones=512, time=400.0, guide=guide, replicas=16)
    # The guide's own ``gain`` comes from brief runs, in which one rare excursion can decide it.
    assert guide.helps.all() and np.all(plain.stderr**2 > 10 * 16 * result.stderr**2)
    assert_within(result.value, [row["scgf"][0], row["scgf"][-1]], result.stderr, precise_to=1e-3)


@pytest.mark.slow
def test_a_family_that_is_undefined_beyond_the_states():
    def log_r(p, n):
        return p[0] * n + p[1] * jnp.log(n + 1.0) + p[2] * jnp.log(21.0 - n)

    guide = jc.learn_guide(queue, served, 1.0, family=jc.Guide(log_r, np.zeros(3)), clones=128)
    assert guide.gain > 50 and not guide.diverged


@pytest.mark.slow
def test_a_table_avoids_states_that_kill():
    survival = jc.Observable(per_time=lambda n: jnp.where(n > 5, -jnp.inf, 0.0))
    guide = jc.learn_guide(queue, survival, 1.0, clones=128, rounds=4)
    result = jc.scgf(queue, survival, 1.0, clones=128, time=50.0, guide=guide)
    assert result.value == pytest.approx(jc.exact.scgf(queue, survival, 1.0), rel=1e-4)
    assert not guide.diverged


@pytest.mark.slow
def test_a_network_for_a_users_model():
    guide = jc.learn_guide(queue, served, 1.0, family="network", clones=256)
    result = jc.scgf(queue, served, 1.0, clones=256, time=1000.0, guide=guide)
    assert_within(result.value, jc.exact.scgf(queue, served, 1.0), result.stderr, precise_to=1e-3)


@pytest.mark.slow
def test_a_chain_in_discrete_time():
    ring = m.ring_walk(sites=7, p=0.7)
    own = jc.Guide(lambda table, x: table[x], np.zeros(7))
    guide = jc.learn_guide(ring, "occupation", 0.9, family=own)
    result = jc.scgf(ring, "occupation", 0.9, clones=16, time=200, guide=guide)
    assert result.value == pytest.approx(jc.exact.scgf(ring, "occupation", 0.9), abs=1e-4)


@pytest.mark.slow
@pytest.mark.unreliable
def test_the_inactive_phase_of_the_east_model():
    # One localised excitation is left, so a ring of 16 sites has the same SCGF.
    model, truth = m.east(64, 0.3), jc.exact.scgf(m.east(16, 0.3), "activity", -0.1)
    guide = jc.learn_guide(model, "activity", -0.1)
    cold, warm = (
        jc.scgf(model, "activity", -0.1, clones=512, time=5000.0, guide=each)
        for each in (guide, guide.warm_start())
    )
    assert "trapped" in cold.causes and warm.reliable and warm.settings["warm_start"]
    assert_within(warm.value, truth, warm.stderr, precise_to=5e-5)
    assert jc.scgf(model, "activity", -0.1, tolerance=1e-3).value == pytest.approx(truth, abs=1e-3)


@pytest.mark.exhaustive
def test_the_condensate_of_the_inclusion_process():
    model = m.inclusion(64, 128, 1.0, 0.7)
    guide = jc.learn_guide(model, "current", 0.1).warm_start()
    result = jc.scgf(model, "current", 0.1, clones=512, time=8.0, guide=guide)
    # The limit of the bounds in benchmarks/truncation.py, which is good to 0.02.
    assert_within(result.value, 132.35, np.hypot(result.stderr, 0.02), precise_to=0.06)


@pytest.mark.slow
def test_training_at_a_single_k_from_a_given_start():
    own = jc.Guide(lambda table, x: table[x], np.zeros(3))
    assert jc.learn_guide(triangle, winding, 0.6, family=own, start=1, clones=64).gain > 100
