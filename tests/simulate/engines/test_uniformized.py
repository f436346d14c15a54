"""The uniformized engine against independent truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.tree_util import Partial
from support import (
    RATES,
    assert_unbiased,
    assert_within,
    principal,
    queue,
    served,
    small_inclusion,
    tilted_triangle,
    triangle,
    winding,
)

import jaxclone as jc

m, s, slow = jc.models, jc.selection, pytest.mark.slow
K, TASEP = [-0.8, 0.6], m.exclusion(10, 5, 1.0)


def scgf(*problem, **options):
    return jc.scgf(*problem, engine="uniformized", **options)


def bounded_triangle(bound):
    def rates(x):
        return jnp.asarray(RATES)[x]

    return jc.JumpProcess(lambda key: jnp.array(0), rates, lambda x, y: y, rate_bound=bound)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(bounded_triangle(2.3), marks=pytest.mark.every_stack),
        pytest.param(bounded_triangle(lambda x: 9.0 - x), marks=slow),
        pytest.param(triangle, marks=slow),
    ],
    ids=["a tight bound", "a function", "a matrix"],
)
@pytest.mark.unreliable
def test_the_normaliser_is_unbiased_with_two_clones(model):
    result = scgf(model, winding, K, clones=2, time=2.0, replicas=10_000, key=3)
    truth = np.array([scipy.linalg.expm(2.0 * tilted_triangle(k))[0].sum() for k in K])
    assert result.selections.sum() > 1000
    assert_unbiased(np.exp(result.log_normalizer) / truth[:, None], 1, precise_to=0.015)


@pytest.mark.parametrize(
    ("model", "observable", "k", "time"),
    [
        (small_inclusion, "current", [-0.6, 0.7], 1.0),
        pytest.param(
            m.open_exclusion(5, 0.6, 0.9, 0.7, 0.1, 0.2),
            ["current", "occupation"],
            [[0.5, -0.3], [-0.4, 0.2]],
            2.0,
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.unreliable
@pytest.mark.slow
def test_a_lattices_normaliser_is_unbiased_with_two_clones(model, observable, k, time):
    result = scgf(model, observable, k, clones=2, time=time, replicas=4000, batched=True)
    truth = jc.exact.finite_time(model, observable, k, time=time).log_normalizer
    assert result.selections.sum() > 100
    assert_unbiased(np.exp(result.log_normalizer - truth[:, None]), 1, precise_to=0.03)


@pytest.mark.every_stack
@pytest.mark.slow
def test_the_tasep_on_which_a_shared_clock_is_biased():
    """A shared clock gives 5.3346, which is 8 of these error bars away."""
    result = scgf(TASEP, "current", 1.0, clones=2048, time=400.0, replicas=6)
    assert result.settings["engine"] == "uniformized" and result.settings["loop"] == "array"
    assert_within(result.value - result.bias, 5.34240917, result.stderr, precise_to=0.001)
    # Rejected ticks are not jumps. A particle and a hole meet on about 3 of the 10 bonds.
    assert 2.5 < result.jumps / (6 * 2048 * 400 * np.e) < 3.5


@pytest.mark.parametrize("kernel", [s.KillClone(0.5), s.Pairwise(), s.Systematic()])
@slow
def test_other_kernels(kernel):
    result = scgf(bounded_triangle(3.0), winding, K, clones=1000, time=400.0, selection=kernel)
    truth = [principal(tilted_triangle(k)) for k in K]
    assert_within(result.value, truth, result.stderr, precise_to=0.005)


@slow
@pytest.mark.parametrize(
    ("model", "observable"), [(bounded_triangle(2.3), winding), (m.exclusion(6, 3, 0.8), "current")]
)
@pytest.mark.unreliable
def test_a_poor_guide_that_takes_the_rates_past_the_bound(model, observable):
    def guide(state):
        return 0.7 * jnp.sin(2.0 * jnp.ravel(state)[0])

    result = scgf(model, observable, K, guide=guide, clones=8, time=2.0, replicas=1500)
    truth = jc.exact.finite_time(model, observable, K, time=2.0).log_normalizer
    assert_unbiased(np.exp(result.log_normalizer - truth[:, None]), 1, precise_to=0.02)


@slow
def test_marked_jumps():
    def model(bound):
        def draw(key, x):
            return jax.random.normal(key)

        return jc.MarkedJumpProcess(lambda key: 0.0, lambda x: 2.0, draw, jnp.add, rate_bound=bound)

    moved = jc.Observable(lambda x, step: step)
    result = scgf(model(5.0), moved, 0.4, time=800.0)
    assert_within(result.value, 2 * np.expm1(0.4**2 / 2), result.stderr, precise_to=0.003)
    with pytest.raises(ValueError, match=r"rate_bound is 1\.5 in the state 0\.0, whose exit rate"):
        scgf(model(1.5), moved, 0.4, time=200.0)


@slow
def test_a_sweep_with_measures_resumes_from_its_checkpoint(tmp_path):
    def sweep(time):
        return jc.sweep(
            m.zero_range,
            "current",
            0.4,
            {"sites": 4, "particles": 5, "b": [0.0, 3.0], "p": 0.8},
            engine="uniformized",
            measure={"empty": lambda state: state[0] == 0},
            time=time,
            burn_in=10.0,
            checkpoint=tmp_path / "run",
        )

    first, longer = sweep(50.0), sweep(150.0)
    assert longer.jumps == pytest.approx(3 * first.jumps, rel=0.02)
    for row, b in enumerate((0.0, 3.0)):
        truth = jc.exact.eigenvectors(m.zero_range(4, 5, b, 0.8), "current", 0.4)
        assert_within(longer.value[row], truth.value, longer.stderr[row], precise_to=0.003)
        empty = truth.left[truth.states[:, 0] == 0].sum() / truth.left.sum()
        found = longer.final["empty"][row], empty, longer.final_stderr["empty"][row]
        assert_within(*found, precise_to=0.005)


@pytest.mark.slow
def test_pure_steps_take_the_engine():
    model = m.exclusion(6, 3, 0.8)

    def run(key):
        def step(population, _):
            return jc.step(model, "current", 0.7, population, until=2.0, engine="uniformized")

        start = jc.init(model, "current", 0.7, clones=4, key=key)
        end = jax.lax.scan(step, start, length=20)[0]
        return end.log_normalizer, end.time

    logs, times = jax.device_get(jax.jit(jax.vmap(run))(jnp.arange(2000)))
    truth = jc.exact.finite_time(model, "current", 0.7, time=2.0).log_normalizer
    assert np.all(times == 2.0)
    assert_unbiased(np.exp(logs - truth), 1, precise_to=0.01)


@pytest.mark.unreliable
def test_a_bound_that_is_exceeded_names_the_state():
    def run(bound):
        model = jc.JumpProcess(
            queue.init, lambda n: jnp.array([1.0, 0.5 * n]), queue.jump, rate_bound=bound
        )
        return scgf(model, served, [0.0, 0.2], clones=16, time=100.0)

    with pytest.raises(
        ValueError, match=r"rate_bound is 3 in the state 5, whose exit rate is 3\.5"
    ):
        run(3)
    with pytest.warns(UserWarning, match="Fewer than 1 in 500 ticks"):
        assert run(5000).jumps > 0
    for bad in (0, -1.0, np.inf, "high", [1.0, 2.0]):
        with pytest.raises((TypeError, ValueError), match=r"rate_bound=.* a finite number above 0"):
            run(bad)
    with pytest.raises(ValueError, match=r"rate_bound returned shape \(2,\)"):
        run(lambda n: jnp.ones(2))
    with pytest.raises(ValueError, match="engine='uniformized' needs continuous time"):
        scgf(m.random_walk(0.5), "displacement", 0.1)


def _spoiled(bad, n, _):
    return jnp.where(n == 5, bad, 1.0 * n)


@slow
@pytest.mark.unreliable
def test_a_lattices_errors_name_their_cause():
    def run(bad, k):
        model = jc.LatticeGas(3, 6, Partial(_spoiled, bad), 0.7, init=lambda key: jnp.full(3, 2))
        return scgf(model, "current", k, clones=16)

    for bad in (-1.0, np.nan, np.inf):
        with pytest.raises(ValueError, match=r"rates gave the rate .* in the state \[.*5"):
            run(bad, 0.2)
    with pytest.raises(ValueError, match=r"k=200.*overflows float32"):
        run(1.0, 200.0)
    with pytest.warns(UserWarning, match="reads all 256 sites"):
        scgf(m.exclusion(256, 3, 1.0), jc.observables.occupation(0), 0.1, clones=2, time=1.0)


@slow
@pytest.mark.unreliable
def test_rates_that_outgrow_any_bound_and_lattices_that_stop(x64):
    birth = jc.Rule([0], lambda n: 1.0 + n, lambda n: (n + 1,))
    growing = jc.Lattice(2, [birth], lambda key: jnp.zeros(2, int), levels=None)
    result = scgf(growing, "activity", -0.004, clones=16, time=4.5, replicas=200)
    truth = (np.exp(-4.5) / (1 - (1 - np.exp(-4.5)) * np.exp(-0.004))) ** 2
    assert_unbiased(np.exp(result.log_normalizer), truth, precise_to=0.005)

    decay = jc.Rule([0], lambda n: 1.0 * n, lambda n: (0 * n,))
    dying = jc.Lattice(3, [decay], lambda key: jnp.ones(3, int))
    result = scgf(dying, "activity", 0.3, clones=16, time=1e9, replicas=400)
    assert result.jumps == pytest.approx(3 * 16 * 400, rel=0.1)
    assert_unbiased(np.exp(result.log_normalizer), np.exp(0.9), precise_to=0.03)


def test_a_rate_may_be_infinite_at_a_level_that_never_occurs():
    turn = jc.Rule([0], lambda level: 1.0 / level, lambda level: (level % 3 + 1,))
    model = jc.Lattice(3, [turn], lambda key: jnp.ones(3, int), levels=None)
    result = scgf(model, "activity", 0.5, clones=256, time=400.0)
    # Each site cycles by itself through the rates 1, 1/2 and 1/3.
    one_site = np.diag([1, 1 / 2, 1 / 3]) @ (np.exp(0.5) * np.roll(np.eye(3), 1, 1) - np.eye(3))
    assert_within(result.value, 3 * principal(one_site), result.stderr, precise_to=0.003)
