"""``jc.init`` and ``jc.step``."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from support import assert_unbiased, queue, small_inclusion, tilted_triangle, triangle, winding

import jaxclone as jc


def advance(k, population):
    return jc.step(triangle, winding, k, population, until=1.0)


def run(k, key):
    start = jc.init(triangle, winding, k, clones=4, key=key)
    population, records = jax.lax.scan(lambda each, _: advance(k, each), start, length=40)
    return population.log_normalizer, population.time, records.duration.sum()


@pytest.mark.every_stack
@pytest.mark.slow
class TestJittedAndPlain(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_steps_compose_with_vmap_and_scan(self):
        keys = jax.random.split(jax.random.key(0), 4000)
        found = self.variant(jax.vmap(run))(jnp.full(4000, 0.6), keys)
        logs, times, durations = jax.device_get(found)
        assert np.all(times == 1.0) and np.allclose(durations, 1.0, atol=1e-5)
        truth = scipy.linalg.expm(tilted_triangle(0.6))[0].sum()
        assert_unbiased(np.exp(logs), truth, precise_to=0.02)

    @chex.variants(with_jit=True, without_jit=True)
    def test_a_step_keeps_the_shapes_and_types(self):
        start = jc.init(triangle, winding, 0.6, clones=4, key=0)
        end, record = self.variant(advance)(0.6, start)
        chex.assert_trees_all_equal_shapes_and_dtypes(start, end)
        assert end.time == record.duration > 0 and end.log_normalizer == record.log_growth

    @chex.variants(with_jit=True, without_jit=True)
    def test_wrong_shapes_are_named(self):
        start = jc.init(triangle, winding, 0.6, clones=4, key=0)
        with pytest.raises(ValueError, match=r"k has shape \(2,\); pass one k"):
            self.variant(advance)(jnp.zeros(2), start)
        several = jax.tree.map(lambda leaf: leaf[None], start)
        for other in several, jc.init(small_inclusion, "current", 0.6, clones=4, key=0):
            with pytest.raises(ValueError, match=r"population has other shapes.*init made"):
                self.variant(advance)(0.6, other)


@pytest.mark.slow
def test_a_new_k_or_parameter_needs_no_new_trace():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(model, k, population):
        return jc.step(model, "current", k, population)[0]

    population = jc.init(jc.models.exclusion(8, 4, 0.5), "current", 0.0, clones=8, key=0)
    for k, p in (0.1, 0.6), (0.2, 0.7), (0.3, 0.8):
        population = step(jc.models.exclusion(8, 4, p), k, population)
    assert population.steps == 3 and population.fault == 0


def test_checks_hold_when_a_user_switches_off_chex():
    rounded = jc.JumpProcess(queue.init, queue.rates, lambda n, event: n + 0.5)
    chex.disable_asserts()
    try:
        with pytest.raises(ValueError, match="jump changed"):
            jc.init(rounded, "activity", 0.1, clones=4, key=0)
        chex.assert_rank(0, 1)
    finally:
        chex.enable_asserts()
