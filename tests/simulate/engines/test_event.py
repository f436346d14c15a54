"""Each event algorithm's law against its N-particle generator, written out from the paper."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from support import (
    FLOWS,
    GAINS,
    RATES,
    assert_unbiased,
    assert_within,
    small_inclusion,
    triangle,
    winding,
)

import jaxclone as jc

s = jc.selection
N, TIME, REPLICAS = 3, 0.8, 8000


def plus(x):
    return max(x, 0.0)


def mean_field(rate):
    """Mutation, and clone i copying clone j at rate(V_i, V_j, all V) / N."""

    def transitions(x, jumps, v):
        for i, y in itertools.product(range(N), range(3)):
            yield {i: y}, jumps[x[i], y]
        for i, j in itertools.product(range(N), repeat=2):
            yield {i: x[j]}, rate(v[i], v[j], v) / N

    return transitions


def residual(old, new, v):
    surplus = np.maximum(v - v.mean(), 0).mean()
    return plus(v.mean() - old) * plus(new - v.mean()) / surplus if surplus > 1e-12 else 0.0


def cloning(level, law, branches=False):
    """Also yields each event's cloning factor."""

    def transitions(x, jumps, v):
        for i, y in itertools.product(range(N), range(3)):
            for size, chance in law(plus(v[i] - level) / jumps[x[i]].sum()):
                pool = N + size * branches
                for victims in itertools.combinations(range(pool), size):
                    copies = dict.fromkeys(victims, x[i])
                    changes = {i: y} | copies if branches else copies | {i: y}
                    yield changes, jumps[x[i], y] * chance / math.comb(pool, size), 1 + size / N
        for i, j in itertools.product(range(N), repeat=2):
            if i != j or not branches:
                yield {i: x[j]}, plus(level - v[i]) / (N - branches), 1 - 1 / N

    return transitions


def two_point(mean):
    return (int(mean), 1 - mean % 1), (int(mean) + 1, mean % 1)


def algorithm_two(x, jumps, v):
    """For Q > 1, selection is tied to the jump of the fitter clone."""
    for i, y, j in itertools.product(range(N), range(3), range(N)):
        chance = plus(v[i] - v[j]) / jumps[x[i]].sum()
        yield {j: x[i]} | {i: y}, jumps[x[i], y] * chance / N
        yield {i: y}, jumps[x[i], y] * (1 - chance) / N


def check_law(kernel, transitions, observable, k):
    """Returns the exact means of both normalisers under the generator, relative to the truth."""
    gains, flows = (GAINS, FLOWS) if observable is winding else (np.ones((3, 3)), np.zeros(3))
    jumps = RATES * np.exp(k * gains)
    potentials = jumps.sum(axis=1) - RATES.sum(axis=1) + k * flows
    generator, factors, means = np.zeros((3**N, 3**N)), np.zeros((3**N, 3**N)), np.zeros(3**N)
    for row, x in enumerate(itertools.product(range(3), repeat=N)):
        means[row] = potentials[list(x)].mean()
        for changes, rate, *factor in transitions(x, jumps, potentials[list(x)]):
            column = np.ravel_multi_index([changes.get(i, x[i]) for i in range(N)], (3,) * N)
            generator[row, column] += rate
            generator[row, row] -= rate
            factors[row, column] += rate * (factor[0] - 1 if factor else 0)

    def from_the_start(matrix):
        return scipy.linalg.expm(TIME * matrix)[0]

    result = jc.scgf(
        triangle, observable, k, clones=N, time=TIME, burn_in=0.0, replicas=REPLICAS,
        engine="event", selection=kernel, keep_population=True, key=7,
    )  # fmt: skip
    counts = np.bincount(np.ravel_multi_index(result.population.T, (3,) * N), minlength=3**N)
    assert scipy.stats.chisquare(counts, from_the_start(generator) * REPLICAS).pvalue > 1e-4
    truth = from_the_start(jumps + np.diag(potentials - jumps.sum(axis=1))).sum()
    average, factor = from_the_start(generator + np.diag(means)).sum() / truth, None
    assert_unbiased(np.exp(result.log_normalizer) / truth, average, precise_to=0.01)
    if isinstance(kernel, s.Cloning):
        factor = (
            np.exp(TIME * kernel.level.value) * from_the_start(generator + factors).sum() / truth
        )
        assert_unbiased(
            np.exp(result.cloning_factor.log_normalizer) / truth, factor, precise_to=0.025
        )
    return average, factor


@pytest.mark.parametrize(
    ("kernel", "rate"),
    [
        (s.KillClone(0.0), lambda old, new, v: plus(-old) + plus(new)),
        (s.KillClone(2.0), lambda old, new, v: plus(2 - old) + plus(new - 2)),
        (
            s.KillClone("median"),
            lambda old, new, v: plus(np.median(v) - old) + plus(new - np.median(v)),
        ),
        (s.Pairwise(), lambda old, new, v: plus(new - old)),
        (s.Residual(), residual),
        (
            s.Rate(lambda old, new: jax.nn.softplus(new - old)),
            lambda old, new, v: np.logaddexp(0, new - old),
        ),
    ],
)
@pytest.mark.slow
@pytest.mark.unreliable
def test_mean_field_laws(kernel, rate):
    assert check_law(kernel, mean_field(rate), winding, 0.6)[0] == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("level", [-2.0, pytest.param(0.0, marks=pytest.mark.slow), 1.5])
@pytest.mark.unreliable
def test_cloning_law_and_both_estimators(level):
    average, factor = check_law(s.Cloning(level), cloning(level, two_point), winding, 0.6)
    assert average == pytest.approx(1) and 1e-4 < abs(factor - 1) < 0.1
    branching = s.Cloning(level, unbiased="factor")
    assert check_law(branching, cloning(level, two_point, True), winding, 0.6)[1] == pytest.approx(
        1
    )


@pytest.mark.slow
@pytest.mark.unreliable
def test_a_users_clone_sizes():
    def none_or_three(key, mean):
        return 3 * jax.random.bernoulli(key, mean / 3)

    law = cloning(0.0, lambda mean: ((0, 1 - mean / 3), (3, mean / 3)))
    check_law(s.Cloning(0.0, sizes=none_or_three), law, winding, 0.6)


@pytest.mark.slow
@pytest.mark.unreliable
def test_rejection_laws():
    check_law(s.Rejection(), mean_field(lambda old, new, v: plus(new - old)), "activity", -0.7)
    check_law(s.Rejection(), algorithm_two, "activity", 0.9)


@pytest.mark.slow
def test_algorithms_compared_on_a_lattice_gas():
    algorithms = {
        name: {"engine": "event", "selection": kernel}
        for name, kernel in (("rejection", s.Rejection()), ("cloning", s.Cloning(0.0)))
    }
    comparison = jc.compare(
        small_inclusion, "current", [-0.4, 0.5], algorithms, clones=200, time=60.0
    )
    assert list(comparison.results) == ["rejection", "cloning", "cloning cloning factor"]
    for result in comparison.results.values():
        assert_within(
            result.value - result.bias,
            [-0.9005142721, 3.8466990006],
            result.stderr,
            precise_to=0.06,
        )
    assert np.all(comparison["rejection"].selections < comparison["cloning"].selections / 2)
    assert "rejection" in str(comparison)


@pytest.mark.slow
def test_selection_counts_follow_the_intensity():
    settings = {"clones": 200, "time": 60.0, "replicas": 2, "keep_population": True}
    result = jc.scgf(
        small_inclusion, "current", -0.4, engine="event", selection=s.Cloning(0.0), **settings
    )
    # With c = 0 and V < 0, S1 is -N mean(V), whose integral is the normaliser's logarithm.
    expected = -200 * result.log_normalizer
    assert np.all(np.abs(result.selections - expected) < 4 * np.sqrt(expected))
    np.testing.assert_allclose(
        s.intensities(result.potentials).S1, -result.potentials.sum(-1), rtol=1e-5
    )


@pytest.mark.slow
def test_refusals():
    small = {
        "clones": N,
        "time": TIME,
        "burn_in": 0.0,
        "replicas": REPLICAS,
        "engine": "event",
    }
    with pytest.raises(ValueError, match="clone event would exceed the population"):
        jc.scgf(triangle, winding, 0.6, selection=s.Cloning(-50.0), **small)
    with pytest.raises(ValueError, match=r"Lemma 2\.4"):
        jc.scgf(
            triangle, winding, 0.6, selection=s.Rate(lambda old, new: jnp.abs(new - old)), **small
        )
    only_one_way = jc.Observable(lambda x, y: 1.0 * (y == 0))
    with pytest.raises(ValueError, match="proportional to the exit rate"):
        jc.scgf(triangle, only_one_way, 0.6, selection=s.Rejection(), clones=4, engine="event")
