"""Guides that are learned for diffusions."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from driven import OU, on_a_ring, ou_square
from support import assert_within

import jaxclone as jc

slow = pytest.mark.slow
CURRENT = jc.Observable(per_displacement=lambda x: 1.0)


@pytest.mark.slow
@pytest.mark.unreliable
def test_the_variance_falls_near_the_edge_of_the_domain(tmp_path):
    k, model = 0.48, OU()
    jc.learn_guide(model, "square", k).save(tmp_path / "guide")
    guide, sizes = jc.load(tmp_path / "guide"), {"clones": 512, "replicas": 16, "self_check": False}
    plain, guided = (jc.scgf(model, "square", k, guide=each, **sizes) for each in (None, guide))
    assert plain.replica_values.var() > 20 * guided.replica_values.var()
    assert_within(guided.value, ou_square(k, 0.01), guided.stderr, precise_to=3e-4)
    drift = guide.dynamics(model, "square").drift(1.5)
    assert drift == pytest.approx(-1.5 * np.sqrt(1 - 2 * k), rel=0.02)
    with pytest.raises(ValueError, match=r"infinite at k=0\.6"):
        jc.learn_guide(model, "square", 0.6)


@slow
def test_with_an_optimiser_of_ones_own():
    guide = jc.learn_guide(OU(), "square", 0.45, optimizer=optax.adam(0.01), rounds=8)
    assert guide.helps and guide.loss[-1] < guide.loss[0] / 100


@slow
def test_a_coordinate_that_repeats_is_found_out():
    model = jc.Diffusion(lambda key: 0, lambda x: 1 + jnp.sin(x), 0.7, 0.004)
    guide = jc.learn_guide(model, CURRENT, -1.0)
    assert guide.helps and guide.family.circles == (0,)
    result = jc.scgf(model, CURRENT, -1.0, guide=guide, self_check=False)
    truth = on_a_ring(-1.0, lambda x: 1 + np.sin(x), lambda x: 0.7, lambda x: 1.0)
    assert_within(result.value, truth, result.stderr, precise_to=3e-4)


@slow
def test_a_guide_that_would_change_the_answer_is_not_used():
    # A log r that is linear in the centre of mass cancels the tilt, and leaves no variance.
    pair = jc.Diffusion(lambda key: jnp.zeros(2), lambda x: 1 + x[::-1] - x, 1.0, 0.01)
    first = jc.Observable(per_displacement=lambda x: jnp.array([1.0, 0.0]))
    with pytest.warns(UserWarning, match="does not help"):
        assert not jc.learn_guide(pair, first, -0.5).helps
