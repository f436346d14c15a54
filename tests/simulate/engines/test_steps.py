"""An accelerator's loop over steps, with all its own forms, against the CPU's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import queue, served, small_inclusion, take_the_branch

import jaxclone as jc
from jaxclone._core.settings import float64
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.engines.population import Fault
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.stepper import Stepper
from jaxclone.simulate.steps import take_steps
from jaxclone.simulate.support import choose_engine

MOST, BUDGET = 16, 9
chain = jc.MarkovChain(jax.random.normal, lambda key, x: x / 2 + jax.random.normal(key))
position = jc.Observable(per_time=lambda x: x)


def both_loops(monkeypatch, model, observable, engine, tilts, until, measures=None):
    def run(k, batched):
        problem = Problem(model, model.resolve(observable), k[None], measures=measures)
        stepper = Stepper(problem, *choose_engine(problem, engine, None), Layout.plan(200))
        controls = jnp.array([until, 0.0, np.inf, until / 3, BUDGET])
        return take_steps(stepper, stepper.init(jnp.ones(2, np.uint32)), controls, MOST, batched)

    apart = jax.lax.map(lambda k: run(k, False), jnp.array(tilts))
    take_the_branch(monkeypatch, "default")
    together = jax.jit(jax.vmap(lambda k: run(k, True)))(jnp.array(tilts))
    return jax.device_get((apart, together))


def assert_alike(apart, together):
    for ours, theirs in zip(*map(jax.tree.leaves, (apart, together)), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "observable", "engine", "until", "double"),
    [
        (queue, served, "lockstep", 4.0, False),
        (small_inclusion, "current", "lockstep", 0.5, True),
        (small_inclusion, "current", "uniformized", 0.5, True),
        (jc.models.driven_particle(), "current", "lockstep", 0.8, True),
        (chain, position, "lockstep", 5.0, True),
    ],
)
def test_populations_that_turn_together_take_the_steps_that_each_takes_alone(
    model, observable, engine, until, double, monkeypatch
):
    measures = {"state": lambda x: x} if double else None
    with float64(double):
        apart, together = both_loops(
            monkeypatch, model, observable, engine, [0.0, 0.6, 2.0], until, measures
        )
    steps, populations, records = together
    assert populations.clock[0, 0] == until and records.counts[2, :, 2].sum() > 0
    assert np.array_equal(np.count_nonzero(records.duration, axis=1), steps)
    if model is queue:  # One arrives early, and another runs out of steps.
        assert steps[0] < steps[2] == BUDGET
    assert_alike(apart, together)


@pytest.mark.slow
def test_a_fault_stops_its_own_population_alone(monkeypatch):
    apart, together = both_loops(monkeypatch, queue, served, "lockstep", [0.3, 1e3], 4.0)
    assert together[1].fault.tolist() == [Fault.NONE, Fault.BAD_NUMBER]
    assert together[1].clock[0, 0] == 4.0
    assert_alike(apart, together)
