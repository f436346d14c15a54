"""Both back ends, through the public calls, against exact answers."""

import dataclasses
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import ROOT, assert_unbiased, assert_within, queue, served, small_inclusion

import jaxclone as jc
from jaxclone._core.storage import archive

m, Partial = jc.models, jax.tree_util.Partial
LOOPS = pytest.mark.parametrize("loop", ["native", "array"])
slow = pytest.mark.slow


def _rate(table, *values):
    return jnp.asarray(table)[values]


def _update(table, *values):
    return tuple(jnp.asarray(table)[values])


def _start(state, key):
    return state


@LOOPS
@pytest.mark.parametrize(
    ("shape", "levels", "offsets", "edges"),
    [
        ((4,), 3, [(0, 1), (-1, 1)], {}),
        pytest.param(
            (6,),
            2,
            [(0, 2), (1, 0, -1)],
            {"periodic": False, "outside": 1},
            marks=pytest.mark.slow,
        ),
        pytest.param((2, 2), 3, [[(0, 0), (0, 1)], [(1, 0)]], {"periodic": False}, marks=slow),
    ],
)
@settings(max_examples=4)
@given(data=st.data())
@pytest.mark.unreliable
@pytest.mark.slow
def test_random_rules_agree_with_the_matrix_exponential(loop, shape, levels, offsets, edges, data):
    def values(shape):
        return data.draw(
            arrays("i4", shape, elements=st.integers(0, levels - 1), fill=st.nothing())
        )

    def rule(offsets, count):
        patterns, rates = (levels,) * len(offsets), st.sampled_from([1.0, 0.0, 0.25, 2.0])
        rate = Partial(_rate, data.draw(arrays("f4", patterns, elements=rates, fill=st.nothing())))
        update = Partial(_update, values((*patterns, len(offsets))))
        return jc.Rule(offsets, rate, update, counts={"tally": count})

    rules = [rule(*pair) for pair in zip(offsets, (1.0, -0.5), strict=True)]
    model = jc.Lattice(shape, rules, Partial(_start, values(shape)), levels=levels, **edges)
    question = model, ["tally", "occupation"], [0.4, -0.3]
    result = jc.scgf(*question, clones=256, time=1.5, replicas=40, loop=loop)
    truth = jc.exact.finite_time(*question, time=1.5).log_normalizer
    ratios = np.exp(result.log_normalizer - truth)
    assert result.settings["loop"] == loop
    # The floor is for rules under which all paths have the same weight, up to rounding.
    assert_within(ratios.mean(), 1, ratios.std(ddof=1) / 40**0.5 + 1e-5, precise_to=0.02)


@pytest.mark.parametrize(
    ("model", "time", "loop"),
    [
        pytest.param(small_inclusion, 1.0, "native", marks=pytest.mark.every_stack),
        pytest.param(m.exclusion(6, 3, 0.8), 4.0, "native", marks=slow),
        pytest.param(small_inclusion, 1.0, "array", marks=slow),
    ],
)
@pytest.mark.unreliable
def test_the_normaliser_is_unbiased_with_two_clones(model, time, loop):
    k = [-0.6, 0.7]
    result = jc.scgf(model, "current", k, clones=2, time=time, replicas=4000, loop=loop)
    truth = jc.exact.finite_time(model, "current", k, time=time).log_normalizer
    assert result.selections.sum() > 100
    assert_unbiased(np.exp(result.log_normalizer - truth[:, None]), 1, precise_to=0.03)


@pytest.mark.slow
@pytest.mark.every_stack
def test_a_condensate_that_outgrows_its_table(tmp_path):
    """Free particles, whose SCGF is known. With 64 clones the table ends at 127."""
    model = jc.LatticeGas(3, 380, lambda n, m: n, 0.7, init=lambda key: jnp.array([127, 127, 126]))
    options = {"clones": 64, "time": 2.0, "replicas": 2, "checkpoint": tmp_path / "run"}
    with pytest.warns(UserWarning, match="left the table's range, 0 to 127"):
        result = jc.scgf(model, "current", 0.5, keep_population=True, **options)
    growth = 0.7 * np.exp(0.5) + 0.3 * np.exp(-0.5)
    np.testing.assert_allclose(result.log_normalizer, 2.0 * 380 * (growth - 1), rtol=1e-5)
    jumps = 64 * 2 * 2.0 * 380 * growth
    assert abs(result.jumps - jumps) < 4 * jumps**0.5 and result.settings["loop"] == "native"
    assert np.all(result.population.sum(axis=-1) == 380)
    # Each particle is on a uniform site by now, so the occupations are binomial.
    assert abs(result.population.var() / (380 * 2 / 9) - 1) < 4 * (2 / 256) ** 0.5


@slow
@pytest.mark.unreliable
def test_a_growing_population_agrees_with_its_closed_form():
    """Births at the rate 1 + n: the count by time t is geometric, and passes any table."""
    birth = jc.Rule([0, 1], lambda n, _: 1.0 + n, lambda n, other: (n + 1, other))
    model = jc.Lattice(2, [birth], lambda key: jnp.zeros(2, int), levels=None)
    with pytest.warns(UserWarning, match="left the table's range"):
        result = jc.scgf(model, "activity", -0.004, clones=16, time=4.5, replicas=200)
    truth = (np.exp(-4.5) / (1 - (1 - np.exp(-4.5)) * np.exp(-0.004))) ** 2
    assert_unbiased(np.exp(result.log_normalizer), truth, precise_to=0.005)


def _spoiled(bad, n, m):
    return jnp.where(n == 5, bad, 1.0 * n)


@LOOPS
def test_errors_name_their_cause(loop):
    def run(bad, k):
        model = jc.LatticeGas(3, 6, Partial(_spoiled, bad), 0.7, init=lambda key: jnp.full(3, 2))
        return jc.scgf(model, "current", k, clones=16, loop=loop)

    for bad in (-1.0, np.nan, np.inf):
        with pytest.raises(ValueError, match=r"rates gave the rate .* in the state \[.*5"):
            run(bad, 0.2)
    with pytest.raises(ValueError, match=r"k=200.*overflows float32"):
        run(1.0, 200.0)


def _spoiled_pair(bad, a, b):
    return jnp.where(a * b == 1, bad, 1.0 * (a > b))


def test_a_bad_rate_in_one_word_matters_only_where_it_can_act():
    def run(bad, start):
        hop = jc.Rule((0, 1), Partial(_spoiled_pair, bad), lambda a, b: (b, a))
        model = jc.Lattice(4, [hop], Partial(lambda start, key: start, jnp.array(start)))
        return jc.scgf(model, "activity", -0.3, clones=16, time=50.0, loop="native")

    for bad in (-1.0, np.nan, np.inf):
        assert run(bad, [1, 0, 0, 0]).value == pytest.approx(np.expm1(-0.3), rel=1e-5)
        with pytest.raises(ValueError, match="rates gave the rate"):
            run(bad, [1, 0, 1, 0])


@slow
@LOOPS
def test_a_start_outside_the_levels_is_refused(loop):
    model = jc.LatticeGas(3, 6, lambda n, m: n, 0.7, init=lambda key: jnp.array([-250, 256, 0]))
    with pytest.raises(ValueError, match="init gave a configuration outside"):
        jc.scgf(model, "current", 0.1, clones=16, loop=loop)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"loop": "c"}, "loop='c'.*'native', 'array'"),
        ({"model": queue, "observable": served}, "loop='native' needs a Lattice"),
        ({"batched": True}, "needs batched=False"),
        ({"engine": "event"}, "needs engine='lockstep'"),
        ({"guide": lambda state: 0.0}, "no guide, or one of pairs"),
        ({"observable": jc.Observable(per_time=jnp.max)}, "local ones from jaxclone.observables"),
        (
            {
                "model": m.reaction_network([[1]], [1.0], [0]),
                "observable": jc.Observable(lambda n, event: n[0]),
            },
            "reads only the event",
        ),
    ],
)
def test_the_native_loop_says_what_it_needs(arguments, message):
    usual = {"model": small_inclusion, "observable": "current", "k": 0.1, "loop": "native"}
    with pytest.raises(ValueError, match=message):
        jc.scgf(**usual | arguments)


def test_a_format_2_checkpoint_extends_and_one_with_impossible_states_is_refused(tmp_path):
    path = shutil.copy(ROOT / "tests" / "format_2" / "exclusion.checkpoint", tmp_path)
    question = m.exclusion(8, 4, 0.7), "current", [-0.4, 0.5]
    stored = archive.read(path)
    spoiled = stored.population | {"clones": [7 * stored.population["clones"][0]]}
    archive.write(tmp_path / "spoiled", dataclasses.replace(stored, population=spoiled))
    with pytest.raises(ValueError, match="hold the values 0 to 7, but the model's are 0 to 1"):
        jc.scgf(*question, clones=100, time=500.0, checkpoint=tmp_path / "spoiled")
    result = jc.scgf(*question, clones=100, time=500.0, checkpoint=path)
    assert result.settings["burn_in"] == 4.0
    truth = jc.exact.scgf(*question)
    assert_within(result.value - result.bias, truth, result.stderr, precise_to=0.005)


@slow
@pytest.mark.unreliable
def test_a_format_2_checkpoint_of_wide_integers_extends(tmp_path):
    path = shutil.copy(ROOT / "tests" / "format_2" / "zero_range.checkpoint", tmp_path)
    model = m.zero_range(3, 300, 3.0, 0.9)
    options = {"clones": 32, "time": 40.0, "checkpoint": path, "keep_population": True}
    result = jc.scgf(model, "current", 0.5, **options)
    assert result.settings["burn_in"] == 4.0 and np.all(result.population.sum(axis=-1) == 300)
    # So early there is no selection, and the normaliser is a mean of independent weights.
    truth = jc.exact.finite_time(model, "current", 0.5, time=40.0).log_normalizer
    assert result.selections.sum() == 0
    stderr = result.weights.std(ddof=1) / result.weights.mean() / 32**0.5
    assert_within(result.log_normalizer, truth, stderr, precise_to=0.02)


@slow
@pytest.mark.unreliable
@pytest.mark.filterwarnings("ignore:Some values have left the table's range, -22 to 67")
@pytest.mark.parametrize("way", ["guide", "rejection"])
def test_runs_that_leave_the_table_are_as_likely_as_they_should_be(way, monkeypatch):
    """Four counts of rate 1. To draw a run anew once it has left would square that chance."""
    rise = jc.Rule([0, 1], lambda n, _: 1.0, lambda n, other: (n + 1, other))
    model = jc.Lattice(2, [rise], lambda key: jnp.full(2, 63), levels=None)
    options = {"engine": "event", "selection": jc.selection.Rejection()}
    if way == "guide":
        family = jc.guides.Occupations()
        options = {"guide": jc.Guide(family, family.init(model, jax.random.key(0)))}
    options |= {"clones": 2, "time": 2.0, "burn_in": 0, "keep_population": True, "loop": "native"}

    def ends(key):
        return jc.scgf(model, "activity", 1e-6, key=key, self_check=False, **options).population

    found = np.array(list(map(ends, range(120))))
    stays = np.exp(-2) * (1 + 2 + 2 + 4 / 3)
    assert_unbiased(1.0 * (found.max(axis=(1, 2, 3)) >= 67), 1 - stays**4, precise_to=0.05)
    assert_unbiased(found.ravel() - 63, 2, precise_to=0.07)
    monkeypatch.setattr("jaxclone.run.advance._CALL_SECONDS", 0)
    np.testing.assert_array_equal(list(map(ends, range(6))), found[:6])
