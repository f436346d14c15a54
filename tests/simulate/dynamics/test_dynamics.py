"""Each array path against the plain definition, one jump at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from lattices import CASES, random_levels
from support import in_tiers

import jaxclone as jc
from jaxclone._core.streams import Draw
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.support import dynamics_on

m = jc.models
STATES, DRAWS = 3, 2**15
_LARGE = {"exclusion, long and odd", "inclusion, long", "grid of bits", "open grid of bits"}


@pytest.mark.parametrize("case", in_tiers(CASES, CASES.keys() - _LARGE))
def test_rates_potentials_and_jumps_match_the_plain_model(case):
    kind, model, observable = CASES[case]
    observables = model.resolve(observable)
    problem = Problem(model, observables, np.array([0.4, -0.2][: len(observables)], "f4"))
    assert type(dynamics_on(None, problem)).__name__ == kind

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
        dynamics = dynamics_on(None, problem)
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


@pytest.mark.slow
def test_a_gas_that_fills_up_starts_within_its_capacity():
    gas = jc.LatticeGas(6, 3, lambda n, m: n * (1 - m), 0.7)
    expected = jc.exact.scgf(m.exclusion(6, 3, 0.7), "current", 0.5)
    assert jc.exact.scgf(gas, "current", 0.5) == pytest.approx(expected, abs=1e-10)


def test_rules_that_leave_their_levels_are_refused():
    grows = jc.Lattice(4, [jc.Rule([0], lambda n: 1.0, lambda n: n + 1)], random_levels((4,), 2))
    with pytest.raises(ValueError, match=r"rule 0 takes the values \[1\] to \[2\].*levels=2"):
        jc.scgf(grows, "activity", 0.1)
