"""First passages of every kind of model, against answers by other methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats
from passages import births, births_matrix, births_truth, first, own
from support import assert_within

import jaxclone as jc

LOOSE = {"tolerance": 0.05}


def assert_right(result, truth, precise_to=0.06):
    assert np.all(result.reliable)
    assert_within(result.value / truth, 1, result.relative_stderr, precise_to=precise_to)


@pytest.mark.every_stack
def test_a_deadline_on_the_native_loop():
    result = jc.hitting_probability(births(), first, 30, time=20.0)
    assert result.settings["loop"] == "native" and births_truth(30, time=20.0) < 1e-5
    assert_right(result, births_truth(30, time=20.0), 0.03)


def test_a_mean_time_by_cycles_and_a_short_one_by_plain_simulation():
    result = jc.first_passage_time(births(), first, [14, 32], **LOOSE)
    assert result.settings["cycles"] == [False, True]
    assert_right(result, np.array([births_truth(14), births_truth(32)]))
    np.testing.assert_allclose(result.rate * result.value, 1)
    np.testing.assert_allclose(result.rate_stderr / result.rate, result.stderr / result.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"loop": "native"}, {"loop": "array"}, {"batched": True}], ids=str
)
def test_a_home_on_each_back_end_and_in_odd_units(options):
    asked = {"before": lambda n: n[0] <= 8, **options, **LOOSE}
    result = jc.hitting_probability(births(1e-12), lambda n: 1e-20 * n[0] - 3e-19, 4.5e-20, **asked)
    assert result.settings["loop"] == options.get("loop", "array")
    assert_right(result, births_truth(35, home=range(9)))


@pytest.mark.slow
def test_a_matrix_takes_any_coordinate_and_home_with_a_deadline_in_float64(x64):
    model = jc.JumpProcess.from_matrix(births_matrix(), start=10)
    asked = {"time": 15.0, "before": lambda n: n % 40 == 7, "selection": jc.selection.Systematic()}
    result = jc.hitting_probability(
        model, lambda n: jnp.exp(1.0 * n), np.exp(30.0), **asked, **LOOSE
    )
    assert result.settings["loop"] == "native"
    assert_right(result, births_truth(30, home=[7], time=15.0))


@pytest.mark.slow
def test_a_far_deadline_is_taken_in_two_parts():
    """From 28, most hits come in a burst at first. From 10, they come at a constant rate."""
    for start in (10, 28):
        asked = {"time": 1e5, "start": np.array([start])}
        result = jc.hitting_probability(births(), first, 38, **asked, **LOOSE)
        assert result.settings["cycles"] == (start == 10) and result.jumps < 5e8
        assert_right(result, jc.exact.hitting_probability(births(), first, 38, **asked))


@pytest.mark.slow
@pytest.mark.parametrize("sites", [12, 80])
def test_a_lattice_follows_a_sum_over_its_sites(sites):
    """The spins are independent, so the count of those that agree with a pattern is a chain."""
    pattern, level = np.arange(sites) % 2, int(0.9 * sites)
    flip = jc.Rule((0,), lambda spin: 1.0 + 0 * spin, lambda spin: (1 - spin,))
    model = jc.Lattice(sites, [flip], lambda key: jnp.zeros(sites, int))
    counts = np.diag(np.arange(sites, 0, -1.0), 1) + np.diag(np.arange(1.0, sites + 1), -1)
    chain = jc.JumpProcess.from_matrix(counts, start=sites // 2)
    result = jc.hitting_probability(
        model, lambda s: jnp.mean(s == pattern), level / sites, time=2.0, **LOOSE
    )
    assert result.settings["loop"] == "native"
    assert_right(result, jc.exact.hitting_probability(chain, own, level, time=2.0))


@pytest.mark.slow
def test_a_coordinate_that_only_seems_linear_goes_to_the_array_program():
    def bent(n):
        return jnp.where(n[0] > 27, 2 * n[0] - 27, n[0])

    result = jc.hitting_probability(births(), bent, 33, time=20.0, **LOOSE)
    assert result.settings["loop"] == "array"
    assert_right(result, births_truth(30, time=20.0))
    with pytest.raises(ValueError, match="loop='native' needs a coordinate that is a weighted sum"):
        jc.hitting_probability(births(), lambda n: n[0] ** 2, 900, time=20.0, loop="native")


@pytest.mark.slow
def test_a_large_lattice_warns_when_it_leaves_the_native_loop():
    model, walls = jc.models.glauber_ising(32, 0.0), lambda s: jnp.sum(s != jnp.roll(s, 1))
    with pytest.warns(UserWarning, match="the array program runs"):
        result = jc.hitting_probability(model, walls, 22, time=1e-6, tolerance=0.1)
    # In so short a time only the start counts, whose bonds are fair coins of even parity.
    assert_right(result, 2 * scipy.stats.binom.pmf(np.arange(22, 33, 2), 32, 0.5).sum(), 0.12)


@pytest.mark.slow
def test_marked_jumps_pass_many_levels_at_once():
    """The walk only rises, so it has hit by a time if the sum of its jumps is past the level."""
    model = jc.MarkedJumpProcess(
        lambda key: 0.0, lambda x: 1.0, lambda key, x: jax.random.exponential(key), jnp.add
    )
    counts = np.arange(1, 200)
    truth = scipy.stats.poisson.pmf(counts, 10.0) @ scipy.stats.gamma.sf(40.0, counts)
    assert_right(jc.hitting_probability(model, own, 40.0, time=10.0, **LOOSE), truth)


@pytest.mark.slow
def test_rates_that_depend_on_time():
    model = jc.JumpProcess(
        lambda key: jnp.array(0),
        lambda n, t: jnp.array([1 + jnp.sin(t)]),
        lambda n, event: n + 1,
        time_dependent=True,
        rate_bound=2.0,
    )

    def mean_count(t):
        return t + 1 - np.cos(t)

    result = jc.hitting_probability(model, own, 25, time=9.0, **LOOSE)
    assert_right(result, scipy.stats.poisson.sf(24, mean_count(9.0)))
    mean = scipy.integrate.quad(lambda t: scipy.stats.poisson.cdf(2, mean_count(t)), 0, 60)[0]
    assert_right(jc.first_passage_time(model, own, 3), mean, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("listed", [False, True])
def test_a_chain_that_must_hurry(listed):
    model = jc.MarkovChain(
        lambda key: jnp.array(0),
        lambda key, x: x + jnp.where(jax.random.bernoulli(key), 1, -1),
        moves=(lambda x: (x + jnp.array([1, -1]), jnp.array([0.5, 0.5]))) if listed else None,
    )
    result = jc.hitting_probability(model, own, 80, time=100, **LOOSE)
    assert_right(result, scipy.stats.binom.sf([89, 90], 100, 0.5).sum())


@pytest.mark.slow
@pytest.mark.every_stack
def test_a_diffusions_crossings_between_steps_are_counted():
    """With a constant drift they make any step exact. Without them these would be far off."""
    unit, fixed = 1e-9, {"clones": 1024, "replicas": 96}
    model = jc.Diffusion(lambda key: 0.5 * unit, lambda x: 0 * x - unit, unit, dt=0.1)
    ruin = jc.hitting_probability(model, own, 6 * unit, before=lambda x: x <= 0, **fixed)
    assert_right(ruin, np.expm1(1) / np.expm1(12), 0.025)
    tails = scipy.stats.norm.sf(np.array([7.5, 3.5]) / np.sqrt(2))
    by_then = jc.hitting_probability(model, own, 6 * unit, time=2.0, **fixed)
    assert_right(by_then, tails[0] + np.exp(-11) * tails[1], 0.035)


@pytest.mark.slow
def test_a_diffusions_step_is_shortened_or_flagged():
    model = jc.Diffusion(lambda key: 0.0, jnp.negative, 1.0, dt=0.04)
    truth = np.sqrt(np.pi) * scipy.integrate.quad(lambda z: scipy.special.erfcx(-z), 0, 4)[0]
    result = jc.first_passage_time(model, own, 4.0, **LOOSE)
    assert result.settings["dt"] < 0.02
    assert_right(result, truth, 0.08)
    with pytest.warns(jc.ReliabilityWarning, match="bias of the time step"):
        coarse = jc.first_passage_time(model, own, 4.0, replicas=64)
    assert (
        coarse.dt_bias == pytest.approx(np.log(coarse.value / truth), abs=0.12)
        and coarse.dt_bias < -0.1
    )
