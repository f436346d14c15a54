"""The native routines of a step, against the JAX code that defines them."""

import dataclasses
import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support import assert_unbiased, small_inclusion, triangle, winding

import jaxclone as jc
from jaxclone._core import streams
from jaxclone._core.devices import fetch
from jaxclone._core.pytrees import real, real_dtype
from jaxclone.run.batch import Batch
from jaxclone.run.native.steps import NativeSteps
from jaxclone.run.options import Options
from jaxclone.run.plan import Plan
from jaxclone.run.request import Request
from jaxclone.simulate.engines.native import stages
from jaxclone.simulate.engines.population import Fault, Move, reweigh, unstarted
from jaxclone.simulate.engines.settling import settle
from jaxclone.simulate.native.compiler import bridge
from jaxclone.simulate.problem import Problem
from jaxclone.simulate.problems import Problems, Varying

SEED = np.array([3, 4], np.uint32)


def natively(function, *examples):
    with bridge.collecting() as routines:
        program = jax.jit(function).lower(*examples).compile()
    for routine in routines:
        routine.address()
    return lambda *arguments: jax.device_get(program(*arguments))


@functools.cache
def selections(count, dtype):
    """Many of them, each with a seed of its own."""

    def select(weights, logs):
        def of(seed):
            return stages.weigh_and_select(seed, weights, logs)[:4]

        return jax.lax.map(of, streams.derive(SEED, 0, 2000))

    return natively(select, *np.ones((2, count), dtype))


@pytest.mark.every_stack
@given(arrays("f4", 19, elements=st.sampled_from([-np.inf, -200, -3, -0.5, 0, 0.25, 1, 2, 60])))
def test_each_clone_expects_its_weight_in_copies_and_survivors_stay(logs):
    weights, parents, growth, sound = selections(19, "f4")(np.ones(19, "f4"), logs)
    if logs.max() == -np.inf:
        assert growth[0] == -np.inf and not sound.any() and np.all(parents == np.arange(19))
        return
    wanted = np.exp(logs - logs.max(), dtype=float)
    assert growth[0] == pytest.approx(logs.max() + np.log(wanted.mean()), abs=2e-5)
    wanted /= wanted.mean()
    np.testing.assert_allclose(weights[0], wanted, rtol=1e-5, atol=1e-30)
    copies = (parents[:, :, None] == np.arange(19)).sum(axis=1)
    # No clone's copies vary by more than 1, so this is 4.5 standard errors.
    assert np.all(np.abs(copies.mean(axis=0) - wanted) < 0.1) and not copies[:, wanted == 0].any()
    assert np.all(parents[:, wanted >= 1] == np.flatnonzero(wanted >= 1))


def test_seeds_are_those_of_the_same_generator():
    numbers = np.arange(21) * 9999
    found = natively(stages.seeds, SEED, numbers, 7)(SEED, numbers, 7)
    np.testing.assert_array_equal(found, streams.in_pairs(SEED, numbers, 7))


def test_two_clones_are_selected_without_bias():
    parents = selections(2, "f4")(np.ones(2, "f4"), np.log([0.3, 1.7], dtype="f4"))[1]
    assert_unbiased((parents == 0).sum(axis=1), 0.3, precise_to=0.011)


@pytest.mark.parametrize("count", [5, 300])
def test_the_same_seed_picks_the_same_parents_as_the_kernel(count):
    logs = np.random.default_rng(0).normal(size=count).astype("f4")
    parents = selections(count, "f4")(np.ones(count, "f4"), logs)[1]
    weights, keys = reweigh(jnp.ones(count), logs)[0], streams.as_key(streams.derive(SEED, 0, 2000))
    wanted = jax.jit(jax.vmap(jc.selection.Residual().ancestors, (0, None)))(keys, weights)
    # Rounding moves a boundary now and then.
    assert np.mean(np.all(parents == wanted, axis=1)) > 0.98


@pytest.mark.parametrize(("double", "size"), [(False, 1e-20), (True, 1e-200)])
def test_a_tiny_tilt_keeps_its_digits(double, size, request):
    if double:
        request.getfixturevalue("x64")
    logs = (size * np.arange(19)).astype(real_dtype())
    growth = selections(19, real_dtype())(np.ones_like(logs), logs)[2][0]
    assert growth / size == pytest.approx(9, rel=1e-13 if double else 1e-6)


def with_whole_counts(info):
    """The jumps may be split between their two words in any way."""
    return info._replace(counts=(info.jumps, info.counts[..., 2]))


def a_step(generator, count, spoiled):
    problem = Problem(small_inclusion, small_inclusion.resolve(["current"] * 2), np.zeros(2))
    problem = problem.replace(keeps_totals=True, measures={"m": lambda state: state[:3]})

    def drawn(leaf):
        floats = generator.random(leaf.shape)
        return (floats if leaf.dtype.kind == "f" else 3 * floats).astype(leaf.dtype)

    population = jax.tree.map(drawn, unstarted(problem, count)[0])
    population = population._replace(fault=np.int32(0), clock=real([2.0, 1e-9]))
    weights, logs = generator.random(count), generator.normal(size=count)
    weights[1], logs[: len(spoiled)] = 0, spoiled
    counts = generator.integers(count, size=(3, count), dtype=np.int32)
    numbers = real(weights / weights.mean()), real(logs), real(generator.normal(size=(5, count)))
    timing, duration = population.timing, real(generator.random())
    move = Move(None, counts[0], *numbers, duration, 99 * counts[1], counts[2], timing, real(0.5))
    return population, move, SEED, real([2.5, 0.0]), real(1.0)


@pytest.mark.parametrize("double", [False, True])
def test_settling_agrees_with_its_definition(double, request):
    if double:
        request.getfixturevalue("x64")
    generator, count, plain = np.random.default_rng(0), 27, jax.jit(settle)
    native, faults = natively(stages.settle, *a_step(generator, count, [])), []
    for spoiled in [[]] * 12 + [[-np.inf], [-np.inf] * count, [np.nan], [np.inf], [0, np.nan]]:
        step = a_step(generator, count, spoiled)
        found, wanted = ((a, with_whole_counts(b)) for a, b in (native(*step), plain(*step)))
        faults.append(found[0].fault)
        if wanted[0].fault == Fault.BAD_NUMBER:  # Only these are read afterwards.
            found, wanted = ((each[0].fault, each[0].weights) for each in (found, wanted))
        error = 1e-12 if double else 2e-5
        chex.assert_trees_all_close(found, wanted, rtol=error, atol=error)
    assert faults[-5:] == [Fault.NONE, Fault.EXTINCT, *[Fault.BAD_NUMBER] * 3]


CASES = {
    "one word": (jc.models.glauber_ising(9, 0.4), ["activity", "energy"], [0.3, -0.2], {}),
    "a table": (small_inclusion, ["current"], [0.5], {"keeps_totals": True}),
    "no selection": (triangle, [winding], [0.4], {"selects": False}),
}


@pytest.mark.parametrize("case", CASES)
def test_whole_native_steps_are_those_of_the_engine_in_jax(case):
    model, observables, k, fields = CASES[case]
    problem = Request.read(model, observables, k).problem().replace(**fields)
    plan, ended = Plan.of(Problems(problem.replace(k=Varying([k]))), Options(clones=21)), []
    batch, place = Batch.all_of(plan)[0].loaded(), plan.placement
    in_jax = dataclasses.replace(place, layout=dataclasses.replace(place.layout, native=False))
    own = plan.compiled
    for steps in (own, NativeSteps(plan.problems, own.engine, own.kernel, in_jax)):
        controls = steps.controls(until=6.0, longest=1.0, lag=2.0, steps=100)
        taken, population, records = fetch(steps.advance(*batch.live, controls))
        busy_lanes = population._replace(clones=population.clones[:, :21])
        ended.append((taken, busy_lanes, with_whole_counts(records)))
    assert ended[0][0] > 6 and bool(ended[0][2].counts[1].sum()) == problem.selects
    chex.assert_trees_all_close(*ended, rtol=1e-3, atol=1e-3)
