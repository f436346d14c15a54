"""Each array path against the plain definition, one jump at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from support import triangle, winding

import jaxclone as jc
from jaxclone.base.streams import Draw
from jaxclone.dynamics import dynamics_type, tilt
from jaxclone.dynamics.problem import Problem

m = jc.models
STATES, DRAWS = 3, 2**15


def random_levels(shape, levels):
    return lambda key: jax.random.randint(key, shape, 0, levels)


CROSS = [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)]
spread = jc.Rule(
    CROSS, lambda s, *n: jnp.where(s > 0, 1.0, 0.1 + sum(n)), lambda s, *n: (1 - s, *n)
)
swap = jc.Rule([(0, 0), (1, -1)], lambda a, b: 1.0 + a, lambda a, b: (b, a), counts={"swaps": 2.0})
cycle = jc.Rule([-2, 0], lambda a, b: 0.5 + a, lambda a, b: (a, (b + 1) % 3), at=[0, 3, -1])
trade = jc.Rule([0, 1], lambda a, b: 1.0 * (a > b), lambda a, b: (b, a), counts={"swaps": 1.0})

CASES = {
    "inclusion": ("AttractingGas", m.inclusion(16, 30, 0.37, 0.7), "current"),
    "inclusion on two sites": ("AttractingGas", m.inclusion(2, 255, 1.0, 1.0), "current"),
    "inclusion, crowded": ("AttractingGas", m.inclusion(3, 900, 2.5, 0.0), "activity"),
    "inclusion, long": ("AttractingGas", m.inclusion(131, 20, 1.0, 0.3), "current"),
    "zero range": ("Blocks", m.zero_range(7, 300, 3.0, 0.9), "current"),
    "unequal left and right totals": (
        "Blocks",
        jc.LatticeGas(9, 12, lambda n, m: n**1.5 / (1 + m), 0.6),
        "current",
    ),
    "exclusion": ("Bits", m.exclusion(64, 32, 0.7), "current"),
    "exclusion on two sites": ("Bits", m.exclusion(2, 1, 0.3), "current"),
    "exclusion, long and odd": ("Bits", m.exclusion(601, 40, 1.0), "activity"),
    "open exclusion": ("Bits", m.open_exclusion(33, 0.6, 0.9, 0.7, 0.1, 0.2), "current"),
    "two spins": ("Bits", m.fredrickson_andersen(2, 0.3), "activity"),
    "ising": ("Bits", m.glauber_ising(37, 0.5, field=0.2), ["activity", "occupation"]),
    "grid of bits": ("Bits", jc.Lattice((5, 7), [spread, swap], random_levels((5, 7), 2)), "swaps"),
    "open grid of bits": (
        "Bits",
        jc.Lattice((3, 12), [spread, swap], random_levels((3, 12), 2), periodic=False, outside=1),
        "activity",
    ),
    "open chain of three levels": (
        "Blocks",
        jc.Lattice(
            11, [cycle, trade], random_levels((11,), 3), levels=3, periodic=False, outside=2
        ),
        ["swaps", "occupation"],
    ),
    "unbounded grid": (
        "Blocks",
        jc.Lattice((4, 3), [swap], random_levels((4, 3), 9), levels=None),
        "swaps",
    ),
    "general, many events": (
        "General",
        m.exclusion(150, 60, 0.7),
        jc.observables.occupation([1, 5]),
    ),
    "general, a matrix": ("General", triangle, winding),
}


@pytest.mark.parametrize("case", CASES)
def test_rates_potentials_and_jumps_match_the_plain_model(case):
    kind, model, observable = CASES[case]
    observables = model.resolve(observable)
    problem = Problem(model, observables, np.array([0.4, -0.2][: len(observables)], "f4"))
    assert dynamics_type(problem).__name__ == kind

    @jax.jit
    def plain(key):
        state = model.start(key)
        return state, problem.inspect(key, state)

    # The extreme draws are among these, and must not choose an event of rate zero.
    words = np.random.default_rng(0).integers(2**32, size=(2, DRAWS), dtype=np.uint32)
    words[:, :4] = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]) * (2**32 - 1)
    active = np.arange(DRAWS) != 7

    @jax.jit
    def run(state):
        dynamics = tilt(problem)
        states = jnp.broadcast_to(state, (DRAWS, *state.shape))
        clones = dynamics.begin(dynamics.pack(states))
        rates = dynamics.tilted_rates(clones)
        once = dynamics.jump(clones, dynamics.choose(rates, Draw(*words)), active)
        moved = dynamics.end(once.clones)
        halo_kept = jnp.array_equal(moved, dynamics.pack(dynamics.unpack(moved)))
        return (
            rates.exit_rate[0],
            rates.potential[0],
            dynamics.unpack(moved),
            once.increments,
            halo_kept,
        )

    for seed in range(STATES):
        state, found = jax.device_get(plain(jax.random.key(seed)))
        rates = found["rates"] * np.exp(found["g"] @ problem.k)
        exit_rate, potential, moved, increments, halo_kept = jax.device_get(run(state))
        assert halo_kept and np.array_equal(moved[7], state)
        assert exit_rate == pytest.approx(rates.sum(), rel=1e-5)
        expected = rates.sum() - found["rates"].sum() + found["h"] @ problem.k
        assert potential == pytest.approx(expected, abs=1e-5 * float(rates.sum()))
        weights = np.random.default_rng(0).random(state.size + len(observables))

        def outcomes(targets, g, weights=weights):
            return (np.hstack([targets.reshape(len(g), -1), g]) @ weights).round(7)

        possible, places = np.unique(outcomes(found["targets"], found["g"]), return_inverse=True)
        expected = np.bincount(places, rates / rates.sum()) * active.sum()
        seen = outcomes(moved[active], np.transpose(increments)[active])
        assert np.isin(seen, possible[expected > 0]).all()
        counts = np.bincount(np.searchsorted(possible, seen), minlength=possible.size)
        counts, expected = counts[expected > 0], expected[expected > 0]
        assert np.all(np.abs(counts - expected) <= 5 * np.sqrt(expected) + 2)
        assert np.sum((counts - expected) ** 2 / expected) < scipy.stats.chi2.isf(1e-6, counts.size)


def test_a_gas_that_fills_up_starts_within_its_capacity():
    gas = jc.LatticeGas(6, 3, lambda n, m: n * (1 - m), 0.7)
    expected = jc.exact.scgf(m.exclusion(6, 3, 0.7), "current", 0.5)
    assert jc.exact.scgf(gas, "current", 0.5) == pytest.approx(expected, abs=1e-10)


def test_rules_that_leave_their_levels_are_refused():
    grows = jc.Lattice(4, [jc.Rule([0], lambda n: 1.0, lambda n: n + 1)], random_levels((4,), 2))
    with pytest.raises(ValueError, match=r"rule 0 takes the values \[1\] to \[2\].*levels=2"):
        jc.scgf(grows, "activity", 0.1)
