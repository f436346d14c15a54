"""What 32 bits cannot hold is an error, and a rare event keeps its probability."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_within

import jaxclone as jc
from jaxclone._core import streams
from jaxclone._core.tracing import overflow
from jaxclone._core.weighted_search import SumTree, draw_row
from jaxclone.processes import ranges
from jaxclone.simulate.problem import Problem

SMALL = {"clones": 16, "time": 1.0}


def process(start, rate=lambda s: 1.0, jump=lambda s, e: s):
    return jc.JumpProcess(lambda key: start, lambda s: jnp.array([rate(s)]), jump)


def chain(start, step):
    return jc.MarkovChain(lambda key: start, step, lambda x, y: 0.0)


def check(model, observable=(), **measures):
    states = jax.vmap(model.start)(jax.random.split(jax.random.key(0), 4))
    ranges.check(Problem(model, observable, None, None, measures).subject, jax.device_get(states))


def product_in_a_loop(n):
    return jax.lax.fori_loop(0, 3, lambda i, ways: ways * (n - i), 1) / 1e9


PAIR = np.array([1_000_000, 5_000], np.int32)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (process(PAIR, lambda s: s[0] * s[1] / 1e6), "integer overflows in the rates"),
        (process(PAIR, lambda s: s @ s / 1e6), "integer overflows in the rates"),
        (process(PAIR, lambda s: jnp.prod(s) / 1e6), "integer overflows in the rates"),
        (
            jc.JumpProcess(
                lambda key: PAIR, lambda s: jnp.array([1e12, s[0] * s[1] / 1e9]), lambda s, e: s
            ),
            "rates",
        ),
        (process(2000, product_in_a_loop), "integer overflows in the rates"),
        (process(np.int8(127), jump=lambda s, e: s + 1), "integer overflows in the next state"),
        (process(np.full(2, 2**31 - 1, "i4"), jump=lambda s, e: s.at[e].add(1)), "the next state"),
        (process(2e7, jump=lambda x, e: x + 1), "the next state is too large"),
        (process(np.array([-3e7, 0], "f4"), jump=lambda x, e: x.at[e].add(3)), "too large"),
        (process(2**25, jump=lambda n, e: (n + 1.0).astype(int)), "too large"),
        (chain(2e7, lambda key, x: x + jax.random.bernoulli(key, 0.2)), "too large"),
        (chain(1e8, lambda key, x: x + jax.random.normal(key)), "too large"),
        (chain(70_000, lambda key, n: n + jax.random.bernoulli(key, n * n / 6e9)), "overflows"),
        (
            jc.Lattice(
                2,
                [jc.Rule([0], lambda n: n**3 / 1e9, lambda n: (n,))],
                lambda key: PAIR,
                levels=None,
            ),
            "integer overflows in the rates",
        ),
    ],
)
def test_numbers_out_of_range_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        check(model)


@pytest.mark.every_stack
def test_observables_and_measures_are_checked_too():
    with pytest.raises(ValueError, match="overflows in the potential"):
        check(process(70_000), (jc.Observable(per_time=lambda n: n**2),))
    with pytest.raises(ValueError, match="overflows in a function in measure"):
        check(process(2000), cube=product_in_a_loop)


@pytest.mark.parametrize(
    "model",
    [
        process(PAIR, lambda s: 1.0 * s[0] * s[1] + 3),
        process(70_000, lambda n: jnp.where(n < 1000, n * n, 1.0)),
        process(np.uint32(12345), jump=lambda s, e: s * np.uint32(2654435761)),
        process(6.02e23, jump=lambda x, e: 1.01 * x + x / 7),
        process(0.99999994, jump=lambda x, e: x + 0.1 * (1 - x)),
        process(np.complex64(1j), jnp.abs, lambda z, e: 1j * z),
        process(2**30, lambda n: n / 2**30, lambda n, e: n + 1),
        chain(1e9, lambda key, x: x + 0.01 * x * jax.random.normal(key)),
        chain(
            5, lambda key, n: jax.random.poisson(key, 1.0 * n) + jax.random.randint(key, (), 0, 3)
        ),
    ],
)
def test_sound_arithmetic_passes(model):
    check(model)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (process(46_000, lambda n: 5e3 + (n * n > 0), lambda n, e: n + 1), "integer overflows"),
        (process(2.0**24 - 50, lambda x: 100.0, lambda x, e: x + 1), "too large"),
    ],
)
def test_a_run_is_watched_as_it_goes(model, message):
    assert jc.scgf(model, "activity", 0.0, clones=16, time=0.05).jumps > 0
    with pytest.raises(ValueError, match=message):
        jc.scgf(model, "activity", 0.0, **SMALL)


@pytest.mark.slow
def test_every_entry_point_is_watched():
    stuck, squares = chain(2e7, lambda key, x: x + 1), process(PAIR, lambda s: s[0] * s[1] / 1e6)
    for call in (
        lambda: jc.eigen(stuck, jnp.sin, clones=8, horizon=2),
        lambda: jc.tail_probability(stuck, jnp.sin, threshold=0, steps=2, method="plain"),
        lambda: jc.exact.scgf(squares, "activity", 0.1),
        lambda: jc.learn_guide(squares, "activity", 0.1),
    ):
        with pytest.raises(ValueError, match=r"too large|overflows"):
            call()
    population = jax.jit(lambda k: jc.init(squares, "activity", k, clones=4, key=0))(0.1)
    assert population.fault > 0 and np.isnan(population.log_normalizer)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (process(np.int64(2**33 + 5)), "init holds the 64-bit number 8589934597"),
        (process(np.array([1, 3 * 10**9])), "init holds the 64-bit number 3000000000"),
        (process(3 * 10**9), "init.*int32"),
        (process(np.float64(2**24 + 1)), "init holds the 64-bit number 16777217"),
        (process(np.float64(1e-60)), "init holds the 64-bit number 1e-60"),
        (process(1.0, lambda x: x / np.int64(5 * 10**9 + 77)), "rates holds the 64-bit number"),
    ],
)
@pytest.mark.every_stack
def test_a_64_bit_number_is_not_cut_down(model, message):
    with pytest.raises(ValueError, match=message):
        jc.scgf(model, "activity", 0.1, **SMALL)


@pytest.mark.parametrize(
    "init",
    [
        lambda key: jax.random.categorical(key, jnp.zeros(3)),
        lambda key: jax.random.binomial(key, 5, 0.3),
        lambda key: jnp.nan_to_num(jax.random.logistic(key)),
    ],
    ids=["categorical", "binomial", "nan_to_num"],
)
@pytest.mark.every_stack
@pytest.mark.unreliable
@pytest.mark.slow
def test_a_start_may_use_the_limits_of_its_dtype(init):
    poisson = jc.JumpProcess(init, lambda s: jnp.ones(1), lambda s, e: s)
    assert jc.scgf(poisson, "activity", 0.1, **SMALL).value == pytest.approx(np.expm1(0.1), 1e-5)


def test_a_model_that_cannot_be_checked_runs_with_a_warning(monkeypatch):
    monkeypatch.setattr(overflow, "three_ways", None)
    with pytest.warns(UserWarning, match="cannot be checked for overflow"):
        check(process(3, lambda n: n / 17))


def test_float64_holds_them(x64):
    model = process(np.array([10**6, 5000]), lambda s: s[0] * s[1] / 1_005_000)
    truth = 5e9 / 1_005_000 * np.expm1(1e-3)
    assert jc.scgf(model, "activity", 1e-3, clones=16, time=0.1).value == pytest.approx(truth)


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("share", [1e-8, 1e-12])
def test_a_rare_row_has_its_share_of_all_the_draws(place, share):
    """Counted over every first word near the row, and a grid of second words."""
    weights = np.insert([0.3, 0.7], place, share).astype(np.float32)
    middle = int(weights[:place].sum(dtype=float) * 2**30 * (1 - 2.0**-21))
    first = (np.arange(max(middle - 150, 0), min(middle + 150, 2**30)) * 4).astype(np.uint32)
    second = ((np.arange(2**15) + 0.5) * 2**17).astype(np.uint32)
    draw = streams.Draw(*np.broadcast_arrays(first[:, None], second))
    chosen = jax.jit(draw_row)(list(weights), draw)
    assert int(np.sum(chosen == place)) / 2**45 == pytest.approx(share, rel=0.03)


def test_the_stages_of_a_choice_are_independent():
    weights = np.random.default_rng(0).exponential(size=700) * (np.arange(700) % 5 > 0)
    words = np.random.default_rng(1).integers(2**32, size=(2, 2**21), dtype=np.uint32)
    # Even among the draws that a rare first stage leaves.
    for first in (words[0], np.full(2**21, 12345, np.uint32)):
        draw = streams.Draw(first, words[1]).stirred()
        counts = np.bincount(
            jax.jit(lambda w, d: SumTree(w).choose(d))(weights, draw), minlength=700
        )
        expected = 2**21 * weights / weights.sum()
        assert np.all(np.abs(counts - expected) <= 5 * np.sqrt(expected))


def test_short_waits_and_small_chances_are_resolved():
    waits = streams.exponential(
        np.full(3, 2**32 - 1, np.uint32), np.array([2**8, 2**20, 2**31], "u4")
    )
    np.testing.assert_allclose(waits, 2.0 ** np.array([-55, -43, -32]), rtol=1e-6)
    keys = jax.random.split(jax.random.key(0), 10**5)
    chosen = jax.vmap(streams.categorical, (0, None))(keys, np.log([0.2, 1e-30, 0.8]))
    assert_within(np.mean(chosen == 0), 0.2, 0.4 / 10**2.5, precise_to=0.002)
    assert not np.any(chosen == 1)


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 1])
def test_a_rare_event_beside_a_fast_one(place):
    rates = jax.tree_util.Partial(lambda rates, n: rates, np.roll([2e-3, 1e5], place))
    jump = jax.tree_util.Partial(lambda place, n, e: n + (e == place), place)
    model = jc.JumpProcess(lambda key: 0, rates, jump)
    count = jc.feynman_kac(model, lambda n: 0.0, time=1.0, clones=4096, replicas=2).population.sum()
    assert abs(count - 16.4) < 3.5 * 16.4**0.5
