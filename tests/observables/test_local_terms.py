"""Observables that are sums of local terms, and rates with a factor for each site."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_within, principal, queue

import jaxclone as jc

o = jc.observables
chain = jc.models.open_exclusion(5, 0.7, 0.9, 0.7, 0.1, 0.2)
STATE = jnp.array([1, 0, 1, 1, 0])


def test_terms_add_up_as_stated():
    pairs = o.site_terms(chain, (0, 1), lambda a, b: a - 2 * b, weights=[1, 10, 100, 1000, 7])
    ends = o.site_terms(chain, [0], lambda a: a + 0.5, at=[0, -1])
    hops = o.jump_terms(chain, 1, lambda a, b: 3 * a + b, at=[1, 2])
    total = sum([pairs, ends, hops, hops])
    assert pairs.h(STATE) == 1 - 20 - 100 + 1000 and ends.h(STATE) == 2
    assert total.h(STATE) == 883 and hops.per_time is None and (ends + ends).per_jump is None
    assert [total.g(STATE, event) for event in (1, 5, 6, 7, 8)] == [0, 0, 2, 8, 0]


def test_one_particle_in_a_disordered_ring_has_the_eigenvalue_of_its_matrix():
    factors, heights = np.array([1, 0.2, 3, 1, 0.5]), np.array([0, 1, -1, 0.5, 2])
    model = jc.LatticeGas(5, 1, lambda n, m: 1.0, 0.8, factors=factors)
    observable = o.site_terms(model, [0], lambda n: n, weights=heights) + o.bond_current(model, 1)
    right, k = np.roll(np.eye(5), 1, axis=1), 0.4
    tilts = np.exp(k * (np.arange(5) == 1))
    exits = 0.8 * factors + 0.2 * np.roll(factors, 1)
    forward, back = (
        (rates[:, None] * right) for rates in (0.8 * factors * tilts, 0.2 * factors / tilts)
    )
    truth = principal(forward + back.T + np.diag(k * heights - exits))
    assert jc.exact.scgf(model, observable, k) == pytest.approx(truth, rel=1e-6)
    result = jc.scgf(model, observable, k, time=2000.0)
    assert result.settings["loop"] == "native"
    assert_within(result.value - result.bias, truth, result.stderr, precise_to=1e-3)


@pytest.mark.slow
def test_a_sweep_varies_a_slow_bond():
    def ring(slow):
        return jc.LatticeGas(4, 2, lambda n, m: 1 - m, 1.0, capacity=1, factors=[slow, 1, 1, 1])

    result = jc.sweep(ring, "current", 0.3, {"slow": [0.2, 0.6]}, time=1000.0)
    truth = [jc.exact.scgf(ring(slow), "current", 0.3) for slow in (0.2, 0.6)]
    assert_within(result.value - result.bias, truth, result.stderr, precise_to=1e-3)


def test_entropy_production_counts_the_factors():
    up = jc.Rule([0], lambda a: 1 - a, lambda a: (1,), factors=[2.0, 3.0])
    down = jc.Rule([0], lambda a: a, lambda a: (0,), factors=[5.0, 7.0])
    entropy = o.entropy_production(jc.Lattice(2, [up, down], lambda key: jnp.zeros(2, int)))
    assert entropy.g(jnp.array([0, 0]), 1) == pytest.approx(np.log(3 / 7))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: o.site_terms(queue, [0], abs), "has no sites"),
        (lambda: o.site_terms(chain, [0], 3), "per_time=3 is not a function"),
        (lambda: o.site_terms(chain, [(0, 0)], abs), "does not suit shape"),
        (lambda: o.site_terms(chain, [0], abs, at=[5]), "is off a lattice"),
        (lambda: o.site_terms(chain, [0], abs, weights=[1, 2]), r"weights has shape \(2,\)"),
        (lambda: o.site_terms(chain, [0], abs).h(STATE[:4]), r"made for a lattice of shape \(5,\)"),
        (lambda: o.site_terms(chain, [0], jnp.atleast_1d).h(STATE), "per_time returned shape"),
        (lambda: o.jump_terms(chain, 6, abs), "rule=6.*from 0 to 5"),
        (lambda: jc.Rule([0], abs, abs, factors=[1, -2]), "factors has the entry -2"),
        (lambda: jc.Rule([0], abs, abs, factors=[1, np.nan]), "factors=.*finite"),
        (lambda: jc.LatticeGas(3, 1, max, 0.5, factors=[1, 2]), r"factors has shape \(2,\)"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
