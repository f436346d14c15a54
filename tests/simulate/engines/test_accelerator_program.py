"""The form of the hot loop that accelerators get, run and read on a CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattices import CASES
from support import queue, served, take_the_branch

import jaxclone as jc
from jaxclone._core.tracing import jaxprs
from jaxclone.simulate.dynamics.thinned import thin
from jaxclone.simulate.engines import array_loop
from jaxclone.simulate.engines.layout import Layout
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.support import dynamics_on

bounded = jc.JumpProcess(queue.init, queue.rates, queue.jump, rate_bound=4.0)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "observable", "thinned"),
    [
        (*CASES["inclusion"][1:], False),
        pytest.param(*CASES["open chain of three levels"][1:], False, marks=pytest.mark.slow),
        pytest.param(*CASES["unbounded grid"][1:], False, marks=slow),
        pytest.param(*CASES["exclusion"][1:], False, marks=slow),
        pytest.param(*CASES["open exclusion"][1:], True, marks=slow),
        pytest.param(bounded, served, True, marks=slow),
    ],
)
def test_it_makes_the_same_paths_as_the_cpus(model, observable, thinned, monkeypatch):
    observables, layout = model.resolve(observable), Layout.plan(200)
    problem = Problem(model, observables, np.array([0.4, -0.2][: len(observables)], "f4"))

    def run(key):
        plain = dynamics_on(None, problem)
        clones = plain.pack(jax.vmap(model.start)(jax.random.split(key, layout.lanes)))
        remaining, seed = jnp.linspace(0, 3, layout.lanes), jnp.ones(2, np.uint32)
        dynamics = thin(plain) if thinned else plain
        return array_loop.advance(dynamics, layout, clones, remaining, seed, jnp.int32(21))

    found = []
    for branch in "cpu", "default":
        take_the_branch(monkeypatch, branch)
        found.append(jax.device_get(jax.jit(lambda key: run(key))(jax.random.key(0))))
    assert found[0].ticks.min() == 0 and found[0].ticks.max() > 10
    for ours, theirs in zip(*map(jax.tree.leaves, found), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "engine"),
    [
        (jc.models.inclusion(64, 128, 1.0, 0.7), "lockstep"),
        (jc.models.exclusion(64, 32, 0.7), "lockstep"),
        (jc.models.exclusion(4096, 32, 0.7), "uniformized"),
        (bounded, "uniformized"),
        (bounded, "event"),
    ],
)
def test_steps_export_with_ticks_in_blocks(model, engine):
    def step(k, key):
        population = jc.init(model, "activity", k, clones=2048, key=key)
        return jc.step(model, "activity", k, population, engine=engine)[0].log_normalizer

    arguments, whole = (jnp.zeros(4), jnp.zeros((4, 2), jnp.uint32)), jax.jit(jax.vmap(step))
    text = jax.export.export(whole, platforms=["cuda", "tpu"])(*arguments).mlir_module()
    assert "stablehlo.while" in text and not re.search("callback|f64|custom_call", text)
    if engine != "event":
        equations = jaxprs.equations(whole.trace(*arguments).jaxpr)
        loops = [
            x for x in equations if str(x.source_info.name_stack).rstrip(")").endswith("ticks")
        ]
        bodies = [x.params["body_jaxpr"] for x in loops if x.primitive.name == "while"]
        lengths = [x.params.get("length") for body in bodies for x in body.eqns]
        assert lengths.count(16) == len(bodies) > 0
