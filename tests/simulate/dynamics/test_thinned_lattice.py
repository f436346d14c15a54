"""The uniformized tick of every kind of lattice, against the plain definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from lattices import CASES, CROSS, random_levels
from support import in_tiers

import jaxclone as jc
from jaxclone._core.streams import Draw
from jaxclone.simulate.dynamics.thinned import thin
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.support import dynamics_on

DRAWS, FOLLOWED, TICKS = 2**16, 16, 60
heap = jc.Rule(
    CROSS, lambda s, *n: 1.0 + s * n[0] % 3, lambda s, a, b, c, d: (s, a + 1, b, c - 2, d)
)
LATTICES = {name: case[1:] for name, case in CASES.items() if case[0] != "General"} | {
    "a rule that meets itself": (
        jc.Lattice((2, 2), [heap], random_levels((2, 2), 5), levels=None),
        ["activity", "occupation"],
    ),
    "an open grid with no outside": (
        jc.Lattice((4, 5), [heap], random_levels((4, 5), 5), levels=None, periodic=False),
        ["activity", "occupation"],
    ),
}
QUICK = "inclusion on two sites", "a rule that meets itself"


@pytest.mark.parametrize("case", in_tiers(LATTICES, QUICK))
def test_ticks_have_the_tilted_rates_and_keep_the_potential(case):
    model, observable = LATTICES[case]
    observables = model.resolve(observable)
    problem = Problem(model, observables, np.array([0.4, -0.2][: len(observables)], "f4"))
    generator = np.random.default_rng(0)

    def words(*shape):
        drawn = generator.integers(2**32, size=(*shape[:-1], 2, shape[-1]), dtype=np.uint32)
        drawn[..., :4] = np.array([[0, 0, 1, 1], [0, 1, 0, 1]]) * (2**32 - 1)
        return drawn

    def ticks(state, words):
        plain = dynamics_on(None, problem)
        dynamics, count = thin(plain), words.shape[-1]

        def tick(clones, own):
            event = dynamics.choose(dynamics.tilted_rates(clones), Draw(*own))
            jump = dynamics.jump(clones, event, np.arange(count) != 7)
            return jump.clones, (jump.rejected, jump.increments)

        start = dynamics.begin(plain.pack(jnp.broadcast_to(state, (count, *state.shape))))
        end, record = jax.lax.scan(tick, start, words)
        states, stored = plain.unpack(dynamics.end(end)), dynamics.end(end)
        kept = dynamics.tilted_rates(end).potential, jnp.stack(end.bounds, axis=1)
        clock = dynamics.tilted_rates(start).exit_rate[0]
        return clock, states, record, kept, jnp.array_equal(stored, plain.pack(states))

    @jax.jit
    def run(key, once, often):
        state = model.start(key)
        followed = ticks(state, often)
        later = jax.vmap(problem.inspect, (None, 0))(key, followed[1])
        return state, problem.inspect(key, state), ticks(state, once), followed, later

    ran = jax.device_get(run(jax.random.key(1), words(1, DRAWS), words(TICKS, FOLLOWED)))
    state, found, (clock, moved, ((rejected,), increments), _, _), followed, later = ran

    # One tick gives each outcome the chance (its tilted rate) / (the clock's rate).
    weights = generator.random(state.size + len(observables))

    def outcomes(targets, g):
        return (np.hstack([targets.reshape(len(g), -1), g]) @ weights).round(7)

    taken = ~rejected & (np.arange(DRAWS) != 7)
    assert np.all(moved[~taken] == state) and not np.array(increments)[:, 0, ~taken].any()
    rates = found["rates"] * np.exp(found["g"] @ problem.k)
    possible, places = np.unique(outcomes(found["targets"], found["g"]), return_inverse=True)
    expected = np.bincount(places, rates / clock) * (DRAWS - 1)
    seen = outcomes(moved[taken], np.array(increments)[:, 0, taken].T)
    assert np.isin(seen, possible[expected > 0]).all()
    counts = np.bincount(np.searchsorted(possible, seen), minlength=possible.size)
    counts, expected = counts[expected > 0], expected[expected > 0]
    assert abs(counts.sum() - expected.sum()) <= 4 * expected.sum() ** 0.5
    assert np.sum((counts - expected) ** 2 / expected) < scipy.stats.chi2.isf(1e-6, counts.size)

    # After many, the potential and the bounds are still those of the state.
    _, _, (rejected, _), (potentials, bounds), halo_kept = followed
    tilted = later["rates"] * np.exp(later["g"] @ problem.k)
    truth = (tilted - later["rates"]).sum(axis=1) + later["h"] @ problem.k
    np.testing.assert_allclose(potentials, truth, atol=2e-5 * (1 + rates.sum()))
    highest = later["rates"].reshape(FOLLOWED, len(model.rules), -1).max(axis=2)
    assert halo_kept and np.all(bounds >= highest * (1 - 1e-6)) and not rejected[:, 8:].all()
